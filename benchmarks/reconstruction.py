"""Measure the reconstruction for `isotropy`. SURVEY is a folder that make_survey.py has written."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np
from astropy.table import Table
from measure import AVISM, ROOT, earlier_source, measure, warm_up

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.runfolder.origin import read_origin
from avism_cli.survey import reconstruction, solver

_survey = click.argument("survey", type=click.Path(exists=True, path_type=Path, resolve_path=True))
_PYRECON = """
import time
import numpy as np
from pyrecon import IterativeFFTReconstruction

given = np.load("given.npz")
galaxies, randoms, smoothing = given["galaxies"], given["randoms"], float(given["smoothing"])

def solve(cells_per_smoothing, rounds):
    start = time.perf_counter()
    cells = (given["sides"] * cells_per_smoothing / smoothing / 8).round().astype(int) * 8
    solver = IterativeFFTReconstruction(
        f=float(given["growth"]), bias=2, nmesh=cells, boxsize=given["sides"], boxcenter=given["centre"], dtype="f4",
        fft_engine="fftw", fft_plan="estimate",
    )
    solver.assign_data(galaxies)
    solver.assign_randoms(randoms)
    solver.set_density_contrast(smoothing_radius=smoothing)
    solver.run(niterations=rounds)
    return solver.read_shifts(galaxies, field="rsd"), time.perf_counter() - start

converged = solve(2.5, 3)[0]
for cells in (1.1, 1.6):
    shifts, seconds = solve(cells, 3)
    error = np.linalg.norm(shifts - converged) / np.linalg.norm(converged)
    print(f"pyrecon, {cells} cells per smoothing length: {seconds:.1f} s, {error:.1%} from its converged shifts")
"""


@click.group(help=__doc__)
def main() -> None:
    logging.disable()


def _shifts(survey: Path, folder: Path) -> tuple[Array, Array]:
    """The galaxies' reconstructed and true shifts along the line of sight."""
    origin, galaxies = read_origin(folder / "input_data/origin.json"), Table.read(survey / "galaxies.fits")
    seen = origin.from_sky(*(np.array(galaxies[name]) for name in ("RA", "DEC", "Z")))
    true = origin.distance(galaxies["Z"]) - origin.distance(galaxies["Z_REAL"])
    return origin.sight.sample(np.load(folder / "input_data/displacement.npy"), seen), true


@main.command()
@_survey
@click.option("--against", "commit", help="An earlier commit to measure too.")
def cost(survey: Path, commit: str | None) -> None:
    """What the reconstruction adds to `convert survey`, and how far its shifts are from the true ones."""
    warm_up()
    command = [*AVISM, "convert", "survey", survey / "galaxies.fits", "run", "--randoms", survey / "randoms.fits"]
    command += ["--method", "isotropic", "--force"]
    options = ["--bias", "2", "--reconstruction-smoothing", "isotropy"]
    with ExitStack() as stack:
        place = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = {commit: stack.enter_context(earlier_source(commit))} if commit else {}
        for name, source in (sources | {"now": str(ROOT)}).items():
            plain, moved = (measure(command + more, place, PYTHONPATH=source) for more in ([], options))
            shifts, true = _shifts(survey, place / "run")
            click.echo(
                f"{name}: it adds {moved.seconds - plain.seconds:.1f} s to {plain.seconds:.1f} s, in "
                f"{moved.peak / 1e9:.2f} GB; the shifts are {np.sqrt(np.mean((shifts - true) ** 2)):.3f} Mpc off"
            )


@main.command()
@_survey
@click.option("--python", help="An interpreter for which pyrecon is installed, to time that too.")
def accuracy(survey: Path, python: str | None) -> None:
    """The shifts against those of cells a third of the size, and of a far smaller tolerance."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def shifts(bias: float) -> Array:
            options = {"bias": bias, "reconstruction_smoothing": "isotropy", "cells": 128, "overwrite": True}
            avism_cli.convert_survey(survey / "galaxies.fits", folder, randoms=survey / "randoms.fits", **options)
            return _shifts(survey, folder)[0]

        for bias in (1, 2):
            with patch.object(reconstruction, "_CELLS_PER_SMOOTHING", 3.0), patch.object(solver, "_TOLERANCE", 2e-3):
                converged = shifts(bias)
            error = np.linalg.norm(shifts(bias) - converged) / np.linalg.norm(converged)
            click.echo(f"bias {bias}: {error:.1%} from the converged shifts")
        if python:
            origin = read_origin(folder / "input_data/origin.json")
            tables = {name: Table.read(survey / f"{name}.fits") for name in ("galaxies", "randoms")}
            given = {
                name: origin.from_sky(*(np.array(table[each], float) for each in ("RA", "DEC", "Z"))).T - origin.offset
                for name, table in tables.items()
            }
            given |= {"sides": origin.sight.extent, "centre": np.negative(origin.offset)}
            np.savez(
                folder / "given",
                **given,
                smoothing=origin.reconstruction.smoothing,
                growth=origin.reconstruction.growth,
            )
            click.echo(measure([python, "-c", _PYRECON], folder, OMP_NUM_THREADS="2").log)


if __name__ == "__main__":
    main()
