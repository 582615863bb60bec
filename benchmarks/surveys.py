"""Observe a simulation's last snapshot in three ways, and score the survey tools against its real space."""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from isotropy import report_shifts

import avism_cli
from avism_cli.analysis.comparison import match_voids
from avism_cli.model.grid import Array
from avism_cli.model.inputs import Share
from avism_cli.model.parameters import LIGHT_SPEED
from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.inputs import open_snapshot
from avism_cli.runfolder.origin import Origin
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.sky import galactic_height

_TRACERS, _GAP = 300_000, 8.0  # degrees on either side of the Galactic plane
_SKY = Origin("redshift", "")


def _run(convert: Callable[..., Path], table: Any, folder: Path, **options: Any) -> avism_cli.Output:
    avism_cli.run(convert(table, folder, **options))
    return avism_cli.Output(folder)


def _on_sky(position: Array) -> dict[str, Array]:
    return dict(zip(("ra", "dec", "z"), _SKY.to_sky(position), strict=True))


def _report(title: str, real: Array, *others: Array) -> None:
    before, after = (match_voids(real, labels).shared for labels in others)
    click.echo(f"{title}: void cells in common with real space {before:.1%}, reconstructed {after:.1%}")


def _box(position: Array, shift: Array, box: float, scratch: Path) -> None:
    def labels(name: str, position: Array, **options: Any) -> Array:
        table = dict(zip("xyz", (position + box / 2) % box, strict=True))
        return (
            _run(
                avism_cli.convert_particles, table, scratch / name, box=box, length_unit="mpc", periodic=True, **options
            )
            .map()
            .labels
        )

    seen = position + shift * np.array([[0], [0], [1]])
    _report(
        "box",
        labels("real", position),
        labels("seen", seen),
        labels("moved", seen, bias=1, line_of_sight="z"),
    )
    report_shifts("box", shift[2], avism_cli.Output(scratch / "moved"), (seen + box / 2) % box - box / 2)


def _wedge(position: Array, shift: Array, box: float, scratch: Path) -> None:
    """An octant, seen from near the box's corner. All three runs have the same randoms, and so the same grid."""
    position = position + box / 2
    directions = position / np.linalg.norm(position, axis=0)
    seen = position + directions * (shift * directions).sum(axis=0)

    def within(points: Array) -> dict[str, Array]:
        distance = np.linalg.norm(points, axis=0)
        return _on_sky(points[:, (distance > 0.2 * box) & (distance < 0.95 * box)])

    randoms = within(np.random.default_rng(2).uniform(0, box, (3, 8 * _TRACERS)))
    runs = {"real": (position, {}), "seen": (seen, {}), "moved": (seen, {"bias": 1})}
    outputs = (
        _run(avism_cli.convert_survey, within(points), scratch / name, randoms=randoms, cells=100, **options)
        for name, (points, options) in runs.items()
    )
    _report("wedge", *(output.map().labels for output in outputs))
    moved, distance = avism_cli.Output(scratch / "moved"), np.linalg.norm(seen, axis=0)
    kept, offset = (distance > 0.2 * box) & (distance < 0.95 * box), np.array(moved.origin.offset)[:, None]
    report_shifts("wedge", (shift * directions).sum(axis=0)[kept], moved, seen[:, kept] + offset)


def _flux_limited(position: Array, box: float, scratch: Path) -> None:
    """All the sky but the Galactic plane, with a density that falls off as in 2MRS, through the box's images."""
    random, parts = np.random.default_rng(3), []
    for image in np.ndindex(3, 3, 3):
        points = position + (np.array(image)[:, None] - 1) * box
        distance = np.linalg.norm(points, axis=0)
        parts.append(points[:, random.random(len(distance)) < np.exp(-distance / 48)])
    points = np.hstack(parts)
    table = _on_sky(points[:, galactic_height(points / np.linalg.norm(points, axis=0)) > np.sin(np.radians(_GAP))])
    avism_cli.run(avism_cli.convert_survey(table, scratch))
    output = avism_cli.Output(scratch)
    voids, members = avism_cli.export(output), avism_cli.members_of_table(output, table)
    searched = members["environment"].astype(str) != "outside"
    click.echo(f"flux-limited: {searched.sum()} of {len(members)} galaxies kept, {len(voids)} voids")
    click.echo(f"  galaxies in voids: {np.mean(members['void_level_0'][searched] > 0):.1%} of those kept")
    for prefix in ("", "geometric_"):
        heights = galactic_height(unit_vectors(voids[f"{prefix}ra"], voids[f"{prefix}dec"]))
        in_gap, in_tail = heights < np.sin(np.radians(_GAP)), voids[f"{prefix}redshift"] > table["z"][searched].max()
        click.echo(f"  {prefix}centres in the gap: {in_gap.sum()}, in the tail: {in_tail.sum()}")


@click.command(help=__doc__)
@click.argument("simulation", type=click.Path(exists=True, path_type=Path))
def main(simulation: Path) -> None:
    logging.disable()
    config = read_config(simulation / "config/voids.dat")
    particles = open_snapshot(config, simulation, config.snapshots[-1]).load(Share()).particles
    assert particles is not None and particles.velocity is not None
    picked = np.random.default_rng(1).choice(len(particles), _TRACERS, replace=False)
    position, shift = (
        particles.position[:, picked].astype(float),
        particles.velocity[:, picked] * LIGHT_SPEED / (100 * config.hubble),
    )
    with tempfile.TemporaryDirectory() as scratch:
        _box(position, shift, config.box, Path(scratch) / "box")
        _wedge(position, shift, config.box, Path(scratch) / "wedge")
        _flux_limited(particles.position, config.box, Path(scratch) / "flux")


if __name__ == "__main__":
    main()
