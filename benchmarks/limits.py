"""Measure how the cost grows with awkward input, threads and ranks; the largest grid, the start and vector widths."""

import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from hard_inputs import ORDINARY, write_hard_input
from make_workload import write_workload
from measure import AVISM, Measured, as_series, estimate, folder_option, measure, median, run_avism, warm_up, workload
from parallelism import measure as work_and_span

from avism_cli.runtime.threads import using
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.mangle import PolygonIndex, read_polygons

_REPEATS = 3


def _ratio(title: str, runs: list[tuple[Path, int]]) -> None:
    """The two runs take turns, so that a change in the machine's speed falls on both."""
    times = [[run_avism(place, threads=threads) for place, threads in runs] for _ in range(_REPEATS)]
    first, second = (median(list(column)) for column in zip(*times, strict=True))
    click.echo(
        f"{title:<32}{first.seconds:6.2f} s / {second.seconds:5.2f} s = {first.seconds / second.seconds:.2f}"
        f"   {first.peak / 1e6:.0f} MB"
    )


def _run_cold(place: Path, method: str) -> Measured:
    """With the input on disk, and after a pause in which a virtual machine's host takes the free memory back."""
    shutil.rmtree(place / "output_files", ignore_errors=True)
    with (place / "input_data/bin_file_grid00001").open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    time.sleep(15)
    return run_avism(place, "--method", method)


def largest(folder: Path) -> None:
    """It needs 17 GB of memory and 31 GB of disk, so it runs only by name. Remove grid-1024 afterwards."""
    small, large = (workload(name, folder, write_workload) for name in ("grid-512", "grid-1024"))
    for method in ("avism", "isotropic"):
        runs = [_run_cold(place, method) for place in (small, large, small, small)]
        warm = median([run_avism(small, "--method", method) for _ in range(_REPEATS)]).seconds
        run, cold = runs.pop(1), median(runs).seconds
        expected = estimate(large, "--method", method, "--threads", "2")
        click.echo(f"{method}, grid-1024: {run.seconds:.0f} s, {run.peak / 1e9:.1f} GB (estimate {expected})")
        for title, seconds in [("as cold", cold), ("run again at once", warm)]:
            click.echo(f"  grid-512, {title}: {seconds:.1f} s, ratio {run.seconds / seconds:.1f}")


def spheres(folder: Path) -> None:
    for name in ("grid-256", "grid-512"):
        place = workload(name, folder, write_workload)
        turns = [[run_avism(place, "--method", method) for method in ("isotropic", "avism")] for _ in range(_REPEATS)]
        runs = (median(list(column)) for column in zip(*turns, strict=True))
        costs = " and ".join(f"{run.seconds:.2f} s, {run.peak / 1e6:.0f} MB" for run in runs)
        click.echo(f"{name}, isotropic and avism: {costs}")


def hard(folder: Path) -> None:
    for name, ordinary in ORDINARY.items():
        places = workload(name, folder, write_hard_input), workload(ordinary, folder, write_workload)
        _ratio(f"{name} / {ordinary}", [(place, 2) for place in places])


def threads(folder: Path) -> None:
    place = workload("sph-256", folder, write_workload)
    _ratio("sph-256, 1 thread / 2 threads", [(place, 1), (place, 2)])


def node(folder: Path) -> None:
    for name, method in [
        ("grid-512", "avism"),
        ("grid-512", "isotropic"),
        ("sph-256", "avism"),
    ]:
        command, place = [*AVISM, "run", "--threads", "64", "--method", method], workload(name, folder, write_workload)
        work, span = max((work_and_span(command, place) for _ in range(_REPEATS)), key=lambda pair: pair[0] / pair[1])
        click.echo(f"{name}, {method}: {work:.1f} s of work, {span:.2f} s on 64 cores, {work / span:.1f} times faster")


def series(folder: Path) -> None:
    for name in ("grid-256", "tsc-256", "sph-128"):
        place, gains = workload(name, folder, write_workload), []
        command = [*AVISM, "run", "--threads", "64", "--output-dir", "series", *as_series(place, 16)]
        for options in ([], ["--at-once", "1"]):
            runs = (work_and_span([*command, *options], place) for _ in range(_REPEATS))
            gains.append(", ".join(f"{work / span:.1f}" for work, span in runs))
        shutil.rmtree(place / "series")
        click.echo(f"16 snapshots of {name} on 64 cores: {gains[0]} times faster; one at a time {gains[1]}")


def polygons(_: Path) -> None:
    """50,000 squares of about a degree, of which every tenth is a later hole, against 1e7 directions."""
    random = np.random.default_rng(1)
    centres = unit_vectors(random.uniform(0, 360, 50_000), np.degrees(np.arcsin(random.uniform(-0.9, 0.9, 50_000)))).T
    east = np.cross([0, 0, 1], centres) / np.hypot(*centres[:, :2].T)[:, None]
    north, half = np.cross(centres, east), np.radians(random.uniform(0.2, 0.8, (len(centres), 1)))
    axes = np.stack([centres * np.sin(half) + side * np.cos(half) for side in (east, -east, north, -north)], axis=1)
    directions = random.normal(size=(3, 10**7))
    directions /= np.linalg.norm(directions, axis=0)
    with tempfile.NamedTemporaryFile("w") as file, using(2):
        for number, own in enumerate(axes):
            print(f"polygon {number} ( 4 caps, {int(number % 10 > 0)} weight):", file=file)
            print(*(f"{x} {y} {z} 1" for x, y, z in own), sep="\n", file=file, flush=True)
        began = time.perf_counter()
        found = PolygonIndex(read_polygons(Path(file.name))).find(directions)
        seconds = time.perf_counter() - began
    expected = [np.append(-1, np.flatnonzero((axes @ each >= 0).all(axis=1)))[-1] for each in directions.T[:5000]]
    click.echo(f"{seconds:.1f} s; {np.mean(found >= 0):.0%} lie in a polygon")
    click.echo(f"{np.count_nonzero(found[:5000] != expected)} of 5000 differ from brute force")


def vectors(folder: Path) -> None:
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}
    for name in ("sph-128", "tsc-256", "grid-256"):
        place = workload(name, folder, write_workload)
        runs = [[measure([*AVISM, "run"], place, **width) for width in (narrow, {})] for _ in range(1 + _REPEATS)]
        slow, fast = (median(list(column[1:])).seconds for column in zip(*runs, strict=True))
        click.echo(f"{name}, 256 bits / this CPU's: {slow:.2f} s / {fast:.2f} s = {slow / fast:.2f}")


def ranks(folder: Path) -> None:
    place = workload("sph-256", folder, write_workload)
    launcher = (
        shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}") or "mpiexec"
    )
    runs = run_avism(place), measure([launcher, "-n", "4", *AVISM, "run", "--split-snapshot"], place)
    for title, run in zip(("serial", "4 ranks"), runs, strict=True):
        peaks = re.findall(r"peak memory so far (.*)", run.log)[0]
        click.echo(f"sph-256, {title}: {run.seconds:.1f} s; peak memory during gridding {peaks}")


def start(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        place, cache = Path(name), {"NUMBA_CACHE_DIR": f"{name}/cache"}
        measure([*AVISM, "init", "."], place)
        click.echo(f"first run, compiling  {measure([*AVISM, 'run'], place, **cache).seconds:.2f} s")
        for title, argument in [("warm run", "run"), ("--help", "--help")]:
            click.echo(
                f"{title:<22}{median([measure([*AVISM, argument], place, **cache) for _ in range(5)]).seconds:.2f} s"
            )


_PARTS = {
    part.__name__: part for part in (largest, spheres, hard, threads, node, series, polygons, ranks, start, vectors)
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@folder_option
def main(parts: tuple[str, ...], folder: Path) -> None:
    warm_up()
    for part in parts or [name for name in _PARTS if name != "largest"]:
        _PARTS[part](folder)
        click.echo()


if __name__ == "__main__":
    main()
