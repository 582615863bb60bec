"""Time commands in turns with an earlier commit's, and check that both write the same bytes."""

import filecmp
import shutil
import subprocess
import tempfile
from pathlib import Path

import click
import numpy as np
from make_workload import WORKLOADS, write_workload
from measure import AVISM, ROOT, Measured, as_series, earlier_source, folder_option, measure, median, warm_up, workload
from parallelism import measure as work_and_span

from avism_cli.model.grid import Array

_STANDARD = ("grid-256", "grid-512", "tsc-256", "sph-128", "sph-256", "sph-dense", "sph-sparse")
_OUTPUTS = ("voids00001", "map00001")
_RECOMMENDED = ("--method", "isotropic", "--density-scheme", "gaussian")  # earlier commits need to be told
_TABLE_ROWS = 5_000_000


class _Contest:
    def __init__(self, earlier: str, threads: int, repeats: int) -> None:
        self._sources, self._threads, self._repeats = {"earlier": earlier, "now": str(ROOT)}, threads, repeats
        self.is_warm = False  # whether both sides have compiled their kernels

    def time(self, title: str, place: Path, *arguments: str | Path, cold: bool = False) -> Array:
        """The seconds of both sides. A cold run has an empty cache.

        The folder to write is "earlier" or "now". It stands for {} in the arguments, or else it is the last.
        """
        turns = []
        for turn in range(self._repeats + (not cold and not self.is_warm)):  # a first turn compiles
            # A run is slowed by the files that the run before it has written, so the sides go first in turn.
            runs = {
                side: self._run(side, place, arguments, cold) for side in sorted(self._sources, reverse=turn % 2 > 0)
            }
            turns.append([runs[side] for side in self._sources])
        turns = turns[-self._repeats :]
        then, now = (median(list(runs)) for runs in zip(*turns, strict=True))
        ratios = [first.seconds / second.seconds for first, second in turns]
        click.echo(
            f"{title}: {then.seconds:.2f} s / {now.seconds:.2f} s = {then.seconds / now.seconds:.2f}; pairs from "
            f"{min(ratios):.2f} to {max(ratios):.2f}; {then.peak / 1e6:.0f} MB and {now.peak / 1e6:.0f} MB"
        )
        if now.stages:
            click.echo(f"  earlier: {then.stages}\n  now:     {now.stages}")
        return np.array([then.seconds, now.seconds])

    def _run(self, side: str, place: Path, arguments: tuple[str | Path, ...], cold: bool) -> Measured:
        if any("{}" in str(each) for each in arguments):
            arguments = tuple(str(each).replace("{}", side) for each in arguments)
            if "-o" in arguments:
                (place / arguments[-1]).unlink(missing_ok=True)
        else:
            shutil.rmtree(place / side, ignore_errors=True)
            arguments = (*arguments, side)
        variables = {"PYTHONPATH": self._sources[side], "NUMBA_NUM_THREADS": str(self._threads)}
        with tempfile.TemporaryDirectory() as empty:
            cache = {"NUMBA_CACHE_DIR": empty} if cold else {}
            return measure([*AVISM, *arguments], place, **variables, **cache)


def _require_same(place: Path, files: tuple[str, ...]) -> None:
    for file in files:
        if not filecmp.cmp(place / "earlier" / file, place / "now" / file, shallow=False):
            raise click.ClickException(f"{file} differs between the folders earlier and now in {place}")
    for side in ("earlier", "now"):
        shutil.rmtree(place / side)


def _write_example(_: str, place: Path) -> None:
    subprocess.run([*AVISM, "init", place], check=True, capture_output=True)


def _write_table(_: str, place: Path) -> None:
    random, columns = np.random.default_rng(1), [(0, 1000)] * 3 + [(-900, 900)] * 3 + [(1e11, 1e14)]
    place.mkdir(parents=True)
    rows = np.transpose([random.uniform(low, high, _TABLE_ROWS) for low, high in columns])
    np.savetxt(place / "haloes.csv", rows, "%.7g", ",", header="x,y,z,vx,vy,vz,mass", comments="")


def _on_a_node(survey: Path, scratch: Path, source: str) -> str:
    """Estimate the seconds of the four steps on 64 cores."""
    tables = survey / "galaxies.fits", "node", "--randoms", survey / "randoms.fits"
    steps = [("convert", "survey", *tables, *_RECOMMENDED, "--force")]
    steps += [
        ("run", "node/config/voids.dat"),
        ("export", "node", "-o", "node/v.csv"),
        ("correlate", "node", "-o", "node/xi.csv"),
    ]
    shutil.rmtree(scratch / "node", ignore_errors=True)
    start = "env", f"PYTHONPATH={source}", "NUMBA_NUM_THREADS=64", *AVISM
    spans = [work_and_span([*start, *step], scratch)[1] for step in steps]
    return f"{' + '.join(f'{span:.2f}' for span in spans)} = {sum(spans):.2f} s"


def _survey(contest: _Contest, survey: Path, scratch: Path, compare: bool) -> None:
    """From the table to the exported catalogue and the correlation."""
    tables = [survey / "galaxies.fits", "--randoms", survey / "randoms.fits"] if survey.is_dir() else [survey]
    seconds = contest.time("convert survey", scratch, "convert", "survey", *_RECOMMENDED, *tables)
    seconds += contest.time("run", scratch, "run", "{}/config/voids.dat")
    seconds += contest.time("export", scratch, "export", "{}", "-o", "{}/voids.csv")
    click.echo(f"{survey.name} in all: {seconds[0]:.2f} s / {seconds[1]:.2f} s = {seconds[0] / seconds[1]:.2f}")
    contest.time("correlate, both on the earlier run", scratch, "correlate", "earlier", "-o", "{}/xi.csv")
    if compare:
        _require_same(scratch, tuple(f"output_files/{name}" for name in _OUTPUTS))


@click.command(help=__doc__)
@click.argument("commit")
@click.argument("names", nargs=-1, type=click.Choice([*WORKLOADS, "first-run", "csv"]))
@click.option(
    "--survey",
    multiple=True,
    type=click.Path(exists=True, path_type=Path, resolve_path=True),
    help="A table, or a folder with galaxies.fits and randoms.fits, to convert, run and export.",
)
@click.option("--changed", is_flag=True, help="The results are meant to differ, so their bytes are not compared.")
@click.option("--node", is_flag=True, help="Also estimate each survey's times on 64 cores, the earlier side first.")
@click.option("--snapshots", default=1, show_default=True, help="Run each workload as a series of so many.")
@click.option("--threads", default=2, show_default=True)
@click.option("--repeats", type=click.IntRange(1), default=11, show_default=True, help="Times are medians of so many.")
@folder_option
def main(
    commit: str,
    names: tuple[str, ...],
    survey: tuple[Path, ...],
    changed: bool,
    node: bool,
    snapshots: int,
    threads: int,
    repeats: int,
    folder: Path,
) -> None:
    warm_up()
    with earlier_source(commit) as earlier:
        contest = _Contest(earlier, threads, repeats)
        for each in survey:
            with tempfile.TemporaryDirectory() as scratch:
                _survey(contest, each, Path(scratch), not changed)
                for source in (earlier, str(ROOT)) if node else ():
                    click.echo(f"on 64 cores: {_on_a_node(each, Path(scratch), source)}")
            contest.is_warm = True
        contest.is_warm = False
        for name in names or (() if survey else _STANDARD):
            if name == "csv":
                place = workload(name, folder, _write_table)
                contest.time(
                    name,
                    place,
                    "convert",
                    "particles",
                    *["--box", "1000", "--length-unit", "mpc", "--periodic", "haloes.csv"],
                )
                _require_same(place, ("input_data/bin_file_part00001",))
            else:
                cold = name == "first-run"
                place = workload(name, folder, _write_example if cold else write_workload)
                contest.time(name, place, "run", *as_series(place, snapshots), "--output-dir", cold=cold)
                _require_same(place, () if changed else _OUTPUTS)


if __name__ == "__main__":
    main()
