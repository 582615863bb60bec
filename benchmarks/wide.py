"""Time every command on every kind of input, so that the slowest way through the product shows.

Each row is a whole process with a warm compile cache. It gives the median of the wall time, and the peak memory.
"""

import shlex
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click
import make_inputs as inputs
from measure import AVISM, ROOT, Measured, earlier_source, folder_option, measure, median, warm_up, workload

_METHOD = "--method isotropic --density-scheme gaussian"  # earlier commits need to be told
_BOX = "--box BOX --length-unit mpc --periodic"
_SURVEY = [
    f"convert survey galaxies.fits OUT --redshift Z --randoms randoms.fits {_METHOD}",
    "run OUT/config/voids.dat",
    "export OUT -o OUT/a.fits",
    "export OUT --tracers -o OUT/b.fits",
    "export OUT --map OUT/a.vtkhdf",
    "stats OUT",
    "members OUT galaxies.fits -o OUT/c.fits",
    "correlate OUT -o OUT/d.fits",
    "spheres OUT -o OUT/e.fits",
    "noise OUT --trials 3",
    "plot OUT -o OUT/a.png",
    "view OUT -o OUT/a.html",
    "compare OUT OUT/a.fits -o OUT/f.fits",
]
_EACH = f"convert particles --each MOCKS OUT --position 1-3 --box 250 --length-unit mpc --periodic {_METHOD}"
_IN_PYTHON = "python import avism_cli as a, numpy as np; "
_GROUPS: dict[str, tuple[Callable[[Path, int], None], list[str]]] = {
    "patch": (
        partial(inputs.survey, "patch"),
        [
            *_SURVEY,
            f"{_IN_PYTHON}from astropy.table import Table; t = Table.read('galaxies.fits'); "
            "a.export(a.find_voids_in_survey(t['RA'], t['DEC'], t['Z'], method='isotropic', "
            "density_scheme='gaussian'))",
        ],
    ),
    "boss": (partial(inputs.survey, "boss"), _SURVEY),
    "box": (
        inputs.box,
        [
            "run config/voids.dat --snapshots 9,10 --output-dir OUT",
            "export OUT --snapshot 10 --tracers -o OUT/a.fits",
            "stats OUT --snapshot 10",
            "correlate OUT --snapshot 10 -o OUT/b.fits",
            "correlate OUT --snapshot 10 --projected -o OUT/c.fits",
            "spheres OUT --snapshot 10 -o OUT/d.fits",
            "track OUT --flows -o OUT/e.fits",
            "plot OUT --snapshot 10 -o OUT/a.png",
            "view OUT --snapshot 10 -o OUT/a.html",
        ],
    ),
    "text": (
        inputs.text,
        [
            f"convert particles haloes.txt OUT {_BOX} {_METHOD}",
            "run OUT/config/voids.dat",
            "members OUT haloes.txt -o OUT/a.csv",
            "members OUT haloes.txt -o OUT/a.fits",
        ],
    ),
    "grid": (
        inputs.grid,
        [
            f"convert grid delta.npy OUT --velocity velocity.npy --axes xyz {_BOX} --method isotropic",
            "run OUT/config/voids.dat",
            f"{_IN_PYTHON}a.find_voids_in_fields(np.load('delta.npy'), np.load('velocity.npy'), box=BOX, "
            "periodic=True, method='isotropic')",
        ],
    ),
    "arepo": (
        inputs.arepo,
        [
            "convert snapshot snap_099.0.hdf5 OUT --method isotropic",
            "run OUT/config/voids.dat",
            "run OUT/config/voids.dat --set max_level=1 --output-dir OUT/levels",
        ],
    ),
    "masclet": (inputs.masclet, ["run config/voids.dat --output-dir OUT"]),
    "mocks": (
        inputs.mocks,
        [
            _EACH,
            f"{_EACH} --force",
            "run OUT/config/voids.dat --no-map",
            "correlate OUT --snapshots all --shells 5 -o OUT/a.fits",
        ],
    ),
    "slab": (inputs.slab, [f"convert particles slab.npy OUT --position 1-3 --length-unit mpc --open {_METHOD}"]),
}


def _time(row: str, place: Path, scale: int, source: str, side: str) -> Measured:
    mocks = " ".join(sorted(path.name for path in place.glob("mock_*")))
    row = row.replace("OUT", side).replace("BOX", str(inputs.box_of(scale))).replace("MOCKS", mocks)
    program, _, code = row.partition(" ")
    command = [sys.executable, "-c", code] if program == "python" else [*AVISM, *shlex.split(row)]
    return measure(command, place, PYTHONPATH=source, NUMBA_NUM_THREADS="2")


def _input(name: str, scale: int, folder: Path) -> Path:
    return workload(f"wide-{name}-{scale}", folder, partial(_write, _GROUPS[name][0], scale))


def _write(writer: Callable[[Path, int], None], scale: int, _: str, place: Path) -> None:
    place.mkdir(parents=True, exist_ok=True)
    writer(place, scale)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(_GROUPS)))
@click.option("--against", metavar="COMMIT", help="Also time this commit, and give its cost over today's.")
@click.option(
    "--larger",
    is_flag=True,
    help="Also time ten times the input, and give the ratio. For box it is eight times, and for boss it is desi.",
)
@click.option("--repeats", default=3, show_default=True)
@folder_option
def main(names: tuple[str, ...], against: str | None, larger: bool, repeats: int, folder: Path) -> None:
    warm_up()
    with ExitStack() as stack:
        sides = {"now": (str(ROOT), 1)}
        sides |= {"earlier": (stack.enter_context(earlier_source(against)), 1)} if against else {}
        sides |= {"larger": (str(ROOT), 10)} if larger else {}
        for name in names or _GROUPS:
            rows = _GROUPS[name][1]
            places = {side: _input(name, scale, folder) for side, (_, scale) in sides.items()}
            turns = []
            for _ in range(repeats):
                turns.append(
                    [
                        {side: _time(row, places[side], scale, source, side) for side, (source, scale) in sides.items()}
                        for row in rows
                    ]
                )
                for side, place in places.items():
                    shutil.rmtree(place / side)
            for row, runs in zip(rows, zip(*turns, strict=True), strict=True):
                _report(name, row, {side: median([run[side] for run in runs]) for side in sides})


def _report(name: str, row: str, runs: dict[str, Measured]) -> None:
    now = runs.pop("now")
    line = f"{name:8}{now.seconds:6.2f} s {now.peak / 1e6:5.0f} MB"
    for side, run in runs.items():
        line += f" | {side} {run.seconds:6.2f} s {run.peak / 1e6:5.0f} MB"
        line += f" = {run.seconds / now.seconds:5.2f}, {run.peak / now.peak:4.1f}"
    click.echo(f"{line} | {row.removeprefix(_IN_PYTHON)[:50]}")


if __name__ == "__main__":
    main()
