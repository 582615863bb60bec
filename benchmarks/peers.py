"""Time Pylians' void finder and abacusutils' TSC beside ours, on the same arrays in memory."""

import logging
import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import MAS_library
import numpy as np
import void_library
from abacusnbody.analysis.tsc import tsc_parallel
from make_workload import WORKLOADS, cosmic_web, lognormal_grid
from validation import Tracers

import avism_cli
from avism_cli.gridding import tsc
from avism_cli.model.grid import Grid
from avism_cli.model.inputs import Particles
from avism_cli.runtime import threads as threading


def _side_by_side(title: str, ours: Callable[[], object], theirs: Callable[[], object]) -> None:
    """The first turn compiles, and does not count."""
    seconds: list[list[float]] = [[], []]
    for _ in range(4):
        for times, call in zip(seconds, (ours, theirs), strict=True):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    own, other = (statistics.median(times[1:]) for times in seconds)
    click.echo(f"{title}: ours {own:.2f} s, theirs {other:.2f} s, ratio {other / own:.2f}", err=True)


def _spheres(simulation: Path, threads: int) -> None:
    """Both start from the positions. Pylians tries radii in steps of 4%, up to that of our largest sphere."""
    tracers, os.environ["NUMBA_NUM_THREADS"] = Tracers(simulation, 300_000), str(threads)
    found = avism_cli.find_voids_in_particles(tracers.position, box=tracers.box, cells=32, periodic=True)
    radii = {"ours": avism_cli.spheres(found, min_radius=16)["radius"]}
    tried = np.float32(16) * np.float32(1.04) ** np.arange(np.log(radii["ours"][0] / 16) / np.log(1.04) + 1, dtype="f4")

    def pylians(cells: int) -> None:
        mass = np.zeros((cells,) * 3, np.float32)
        MAS_library.MA((tracers.position + tracers.box / 2).astype("f4", order="C"), mass, tracers.box, "CIC")
        voids = void_library.void_finder(mass / mass.mean() - 1, tracers.box, -0.7, tried, threads, threads)
        radii[f"Pylians on {cells}^3 cells"] = voids.void_radius

    for cells in (128, 256):
        title = f"spheres above 16 Mpc, Pylians on {cells}^3 cells"
        _side_by_side(title, lambda: avism_cli.spheres(found, min_radius=16), partial(pylians, cells))
    for name, each in radii.items():
        click.echo(f"  {name}: {len(each)} spheres, {np.count_nonzero(each >= 20)} of them above 20 Mpc", err=True)


@click.command(help=__doc__)
@click.option("--threads", default=2, show_default=True)
@click.option("--simulation", type=click.Path(exists=True, path_type=Path), help="A folder from make_universe.py.")
def main(threads: int, simulation: Path | None) -> None:
    logging.disable()
    _, cells, box, _ = WORKLOADS["grid-256"]
    delta, *velocity = lognormal_grid(cells, box, np.random.default_rng(1))
    radii = np.arange(4, 24, dtype="f4") * np.float32(box / cells)  # from its manual's least up to our largest voids
    _side_by_side(
        "voids of grid-256, Pylians",
        lambda: avism_cli.find_voids_in_fields(
            delta, velocity, box=box, periodic=True, method="avism", threads=threads
        ),
        lambda: void_library.void_finder(np.ascontiguousarray(delta), box, -0.7, radii, threads, threads),
    )
    if simulation:
        _spheres(simulation, threads)

    side, cells, box, _ = WORKLOADS["tsc-256"]
    position, velocity, mass = map(np.ascontiguousarray, cosmic_web(side, box, np.random.default_rng(1)))
    grid, rows = Grid(cells, box, True), np.ascontiguousarray(position.T) + np.float32(box / 2)

    def our_clouds(flow: np.ndarray | None) -> None:
        with threading.using(threads):
            sums = tsc.new_sums(grid, flow is not None)
            tsc.add_clouds(Particles(position, flow, mass), grid, sums, may_reorder=False)

    def their_clouds(*weights: np.ndarray | None) -> None:
        for each in weights:
            tsc_parallel(rows, cells, box, weights=each, nthread=threads)

    _side_by_side("mass of tsc-256, abacusutils", lambda: our_clouds(None), lambda: their_clouds(mass))
    _side_by_side(
        "all five sums, abacusutils", lambda: our_clouds(velocity), lambda: their_clouds(mass, None, *velocity)
    )


if __name__ == "__main__":
    main()
