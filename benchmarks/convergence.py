"""Score the methods on a simulation, whose ten snapshots list their particles in one order, and on a survey."""

import logging
import tempfile
from pathlib import Path

import click
import numpy as np

import avism_cli
from avism_cli.analysis.comparison import match_voids
from avism_cli.model.grid import Array
from avism_cli.model.parameters import Method
from avism_cli.results.output import as_run

_METHODS: tuple[Method, ...] = ("avism", "isotropic")


def _in_matching_void(a: Array, b: Array) -> str:
    """Of the cells that are void in both."""
    matching = match_voids(a, b)
    return f"{matching.kept / matching.shared:.1%}"


def _members(output: avism_cli.Output) -> Array:
    particles = as_run(output).read_input().particles
    assert particles is not None
    return avism_cli.members(output, particles.position.T)[:, 0]


def _true_descendants(folder: Path) -> str:
    """The share of voids whose descendant is the void that gets most of their particles."""
    before, after = (_members(avism_cli.Output(folder, number)) for number in (9, 10))
    (first, second), counts = np.unique([before, after], axis=1, return_counts=True)
    merged_into = {first[index]: second[index] for index in np.argsort(counts, kind="stable") if second[index]}
    table = avism_cli.track(folder)
    return (
        f"{np.mean([merged_into.get(row['id'], 0) == row['descendant'] for row in table[table['snapshot'] == 9]]):.1%}"
    )


def _simulation(config: Path, method: Method, scratch: Path) -> dict[str, str]:
    avism_cli.run(config, snapshots=[9, 10], method=method, output_dir=scratch)
    for cells in (96, 192):
        avism_cli.run(config, snapshots=[10], method=method, output_dir=scratch / str(cells), settings={"cells": cells})
    coarse, fine = (avism_cli.Output(scratch / str(cells)) for cells in (96, 192))
    return {
        "snapshots 9 and 10": _in_matching_void(
            *(avism_cli.Output(scratch, number).map().labels for number in (9, 10))
        ),
        "96 and 192 cells": _in_matching_void(
            coarse.map().labels.repeat(2, 0).repeat(2, 1).repeat(2, 2), fine.map().labels
        ),
        "voids there": ", ".join(str(len(each.voids())) for each in (coarse, fine)),
        "median radii, Mpc": ", ".join(f"{np.median(each.voids()['radius']):.1f}" for each in (coarse, fine)),
        "true descendants": _true_descendants(scratch),
    }


def _survey(table: Path, method: Method, scratch: Path) -> dict[str, str]:
    avism_cli.run(avism_cli.convert_survey(table, scratch, method=method))
    voids = avism_cli.export(avism_cli.Output(scratch), units="mpc/h")
    parts = {"survey's voids, median Mpc/h": voids, "with mask_share < 0.1": voids[voids["mask_share"] < 0.1]}
    return {name: f"{len(part)}, {np.median(part['radius']):.1f}" for name, part in parts.items()}


@click.command(help=__doc__)
@click.option("--simulation", type=click.Path(exists=True, path_type=Path), help="Its run folder.")
@click.option("--survey", type=click.Path(exists=True, path_type=Path), help="A table of galaxies.")
@click.option("--method", "methods", type=click.Choice(_METHODS), multiple=True, default=_METHODS)
def main(simulation: Path | None, survey: Path | None, methods: tuple[Method, ...]) -> None:
    logging.disable()
    for method in methods:
        with tempfile.TemporaryDirectory() as scratch:
            rows = _simulation(simulation / "config/voids.dat", method, Path(scratch)) if simulation else {}
            rows |= _survey(survey, method, Path(scratch) / "survey") if survey else {}
        for name, value in rows.items():
            click.echo(f"{method:<11}{name:<32}{value}")


if __name__ == "__main__":
    main()
