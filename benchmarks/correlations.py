"""Score `correlate` on many independent boxes: its errors against their scatter, and the outflow against theory."""

import logging
from pathlib import Path

import click
import numpy as np
from make_workload import cosmic_web

import avism_cli
from avism_cli.model.inputs import Share
from avism_cli.model.parameters import LIGHT_SPEED
from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.inputs import open_snapshot

_BOX, _SIDE, _TRACERS = 600.0, 96, 150_000


def _errors(boxes: int) -> None:
    tables: dict[str, list[avism_cli.ResultTable]] = {"pairs": [], "voids": []}
    for seed in range(boxes):
        random = np.random.default_rng(seed)
        position, velocity, _ = cosmic_web(_SIDE, _BOX, random)
        picked = random.choice(_SIDE**3, _TRACERS, replace=False)
        options = {"box": _BOX, "cells": 96, "periodic": True, "neighbours": 16, "method": "isotropic", "smoothing": 10}
        found = avism_cli.find_voids_in_particles(position.T[picked], velocity.T[picked], **options)
        for stacking, results in tables.items():
            results.append(avism_cli.correlate(found, stacking=stacking))
    for stacking, results in tables.items():
        click.echo(f"--stacking {stacking}: the jackknife's error over the scatter of {boxes} boxes, shell by shell")
        report_errors(results)


def report_errors(tables: list[avism_cli.ResultTable]) -> None:
    mean = avism_cli.average(tables)
    for name in (name for name in mean.dtype.names or () if name.endswith("_error")):
        ratio = np.sqrt(np.mean([table[name] ** 2 for table in tables], axis=0)) / mean[name]
        click.echo(f"  {name:<22}" + " ".join(f"{value:.2f}" for value in ratio))


def _outflow(simulation: Path) -> None:
    """Linear theory gives v = -f H r Delta / 3 at redshift 0, where Delta is the mean contrast inside r."""
    config = read_config(simulation / "config/voids.dat")
    particles = open_snapshot(config, simulation, config.snapshots[-1]).load(Share()).particles
    assert particles is not None and particles.velocity is not None
    found = avism_cli.find_voids_in_particles(
        particles.position.T,
        particles.velocity.T * LIGHT_SPEED,
        box=config.box,
        cells=128,
        periodic=True,
        method="isotropic",
    )
    for stacking in ("pairs", "voids"):
        table = avism_cli.correlate(found, absolute=True, reach=40, shells=20, stacking=stacking)
        edges = np.linspace(0, 40, 21)
        inside = np.cumsum(table["xi0"] * np.diff(edges**3)) - table["xi0"] * (edges[1:] ** 3 - table["r"] ** 3)
        theory = -(config.omega_matter**0.55) * 100 * config.hubble * inside / table["r"] ** 2 / 3
        click.echo(
            f"--stacking {stacking}, with a median radius of {np.median(found[0].level.voids['radius']):.1f} Mpc"
        )
        for name, values in {"r in Mpc": table["r"], "outflow": table["radial_velocity"], "theory": theory}.items():
            click.echo(f"  {name:<10}" + "".join(f"{value:6.0f}" for value in values))


@click.command(help=__doc__)
@click.option("--boxes", default=100, show_default=True)
@click.option(
    "--simulation", type=click.Path(exists=True, path_type=Path), help="The run folder of an N-body simulation."
)
@click.option("--mocks", type=click.Path(exists=True, path_type=Path), help="A finished run folder of survey mocks.")
def main(boxes: int, simulation: Path | None, mocks: Path | None) -> None:
    logging.disable()
    if boxes:
        _errors(boxes)
    if simulation:
        _outflow(simulation)
    if mocks:
        numbers = read_config(mocks / "config/voids.dat").snapshots
        click.echo(f"the jackknife's error over the scatter of {len(numbers)} mocks, shell by shell")
        report_errors([avism_cli.correlate(avism_cli.Output(mocks, number)) for number in numbers])


if __name__ == "__main__":
    main()
