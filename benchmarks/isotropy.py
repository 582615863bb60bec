"""Measure how far a sparse survey's voids depend on the cell size and on the direction of the grid.

SURVEY is a folder with galaxies.fits and randoms.fits. If the galaxies have a column Z_REAL, their true shifts along
the line of sight are also compared with the reconstructed ones.
"""

import logging
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.model.parameters import Method
from avism_cli.sources.tracers import unit_vectors

TURN = Rotation.from_euler("zx", [45, 35], degrees=True).as_matrix()


def rotated(table: Table) -> dict[str, Array]:
    x, y, z = TURN @ unit_vectors(np.array(table["RA"], float), np.array(table["DEC"], float))
    return {"RA": np.degrees(np.arctan2(y, x)) % 360, "DEC": np.degrees(np.arcsin(z)), "Z": table["Z"]}


def _run(galaxies: Any, randoms: Any, folder: Path, **options: Any) -> avism_cli.Output:
    avism_cli.run(avism_cli.convert_survey(galaxies, folder, randoms=randoms, **options))
    return avism_cli.Output(folder)


def _in_voids(output: avism_cli.Output, points: Array) -> Array:
    """For points (3, n) around the observer."""
    return avism_cli.members(output, points.T + output.origin.offset)[:, 0] > 0


def _grids(galaxies: Table, randoms: Table, method: Method, scratch: Path) -> None:
    """Random points measure the void volume that two grids share."""
    plain = _run(galaxies, randoms, scratch / "plain", method=method)
    cells, points = plain.level().cells, np.random.default_rng(0).uniform(-0.5, 0.5, (3, 4 * 10**6)) * plain.level().box
    points -= np.array(plain.origin.offset)[:, None]
    runs = {
        "default grid": (plain, points),
        "cells of 2/3 the size": (
            _run(galaxies, randoms, scratch / "fine", method=method, cells=(cells - 6) * 3 // 2 + 6),
            points,
        ),
        "sky rotated": (
            _run(rotated(galaxies), rotated(randoms), scratch / "rotated", method=method),
            TURN @ points,
        ),
    }
    first = _in_voids(plain, points)
    for name, (output, places) in runs.items():
        voids, second = output.voids(), _in_voids(output, places)
        commonest = np.unique(voids["volume"], return_counts=True)[1].max() / len(voids)
        click.echo(
            f"{method:<10}{name:<23}{output.level().cells:4} cells, {len(voids):5} voids, "
            f"median radius {np.median(voids['radius']):.1f} Mpc, commonest volume {commonest:.1%}, "
            f"void volume shared {(first & second).sum() / (first | second).sum():.1%}"
        )


def _shifts(galaxies: Table, randoms: Table, scratch: Path, smoothing: float | None) -> None:
    options = {"bias": 2, "reconstruction_smoothing": smoothing}
    output = _run(galaxies, randoms, scratch, cells=32, **options)
    origin = output.origin
    seen = origin.from_sky(*(np.array(galaxies[name]) for name in ("RA", "DEC", "Z")))
    report_shifts("survey", origin.distance(galaxies["Z"]) - origin.distance(galaxies["Z_REAL"]), output, seen)


def report_shifts(title: str, true: Array, output: avism_cli.Output, seen: Array) -> None:
    """`true` are the shifts in Mpc of tracers that are `seen` at these positions in the run's box."""
    ours = output.origin.sight.sample(output.shifts, seen)
    click.echo(
        f"{title}: the true shifts have a slope of {true @ ours / (ours @ ours):.2f} against ours; the error is "
        f"{np.sqrt(np.mean((true - ours) ** 2)):.2f} Mpc, and {np.sqrt(np.mean(true**2)):.2f} without correction"
    )


@click.command(help=__doc__)
@click.argument("survey", type=click.Path(exists=True, path_type=Path))
@click.option("--method", "methods", multiple=True, default=("avism", "isotropic"))
@click.option("--reconstruction-smoothing", "smoothing", type=float)
def main(survey: Path, methods: tuple[Method, ...], smoothing: float | None) -> None:
    logging.disable()
    galaxies, randoms = (Table.read(survey / f"{name}.fits") for name in ("galaxies", "randoms"))
    for method in methods:
        with tempfile.TemporaryDirectory() as scratch:
            _grids(galaxies, randoms, method, Path(scratch))
    if "Z_REAL" in galaxies.colnames:
        with tempfile.TemporaryDirectory() as scratch:
            _shifts(galaxies, randoms, Path(scratch), smoothing)


if __name__ == "__main__":
    main()
