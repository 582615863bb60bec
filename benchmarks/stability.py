"""Measure how many void cells keep their void when the input is shifted, turned or disturbed, for each method."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from make_workload import WORKLOADS, cosmic_web, lognormal_grid, write_workload
from measure import folder_option, median, run_avism, warm_up, workload

import avism_cli
from avism_cli.analysis.comparison import match_voids
from avism_cli.finder.level import find_level
from avism_cli.model.grid import Array, Grid
from avism_cli.model.inputs import Fields
from avism_cli.model.parameters import RULES, Method
from avism_cli.runfolder.config import Config

_METHODS: tuple[Method, ...] = ("fortran", "avism", "isotropic")
_SHIFT, _AXES = np.array([37, 11, 70]), (0, 1, 2)


def _grid_trials(method: Method) -> Iterator[tuple[str, Array, Array]]:
    """Each trial's name, the undisturbed labels, and the disturbed ones moved back."""
    _, cells, box, _ = WORKLOADS["grid-128"]
    delta, vx, vy, vz = lognormal_grid(cells, box, np.random.default_rng(1))

    def find(delta: Array, *velocity: Array) -> avism_cli.Map:
        return avism_cli.find_voids_in_fields(delta, velocity, box=box, periodic=True, method=method)[0].map

    plain = find(delta, vx, vy, vz)
    shifted = find(*(np.roll(field, _SHIFT, _AXES) for field in (delta, vx, vy, vz)))
    yield "grid-128 shifted by whole cells", plain.labels, np.roll(shifted.labels, -_SHIFT, _AXES)
    yield "grid-128 mirrored", plain.labels, find(*(field[::-1] for field in (delta, -vx, vy, vz))).labels[::-1]
    yield "grid-128 with x and z swapped", plain.labels, find(*(field.T for field in (delta, vz, vy, vx))).labels.T

    noise = np.random.default_rng(2).standard_normal(delta.shape, "f4") * np.float32(1e-4) * plain.divergence.std()
    fields = Fields(
        Grid(cells, box, True),
        np.ascontiguousarray(delta.T + 1),
        np.ascontiguousarray(plain.divergence.T + noise),
        1.0,
        0.0,
    )
    noisy = find_level(fields, 0, Config().thresholds, RULES[method], None, False)
    yield "grid-128, noise of 1e-4 in divergence", plain.labels, noisy.labels[:].T


def _particle_trials(method: Method) -> Iterator[tuple[str, Array, Array]]:
    side, cells, box, _ = WORKLOADS["sph-128"]
    position, velocity, mass = cosmic_web(side, box, np.random.default_rng(1))
    moved = (position.T + (_SHIFT / cells + 0.5) * box) % box - box / 2
    plain, shifted = (
        avism_cli.find_voids_in_particles(points, velocity.T, mass, box=box, cells=cells, periodic=True, method=method)[
            0
        ]
        for points in (position.T, moved)
    )
    yield "sph-128 shifted by whole cells", plain.map.labels, np.roll(shifted.map.labels, -_SHIFT, _AXES)


def _mock_voids_found() -> list[int]:
    with tempfile.TemporaryDirectory() as folder:
        config, found = avism_cli.make_mock(folder), []
        for method in _METHODS:
            avism_cli.run(config, method=method, overwrite=True)
            found.append(int((avism_cli.score_mock(avism_cli.Output(folder))["id"] > 0).sum()))
        return found


def _row(title: str, *cells: object) -> None:
    click.echo(f"{title:<42}" + "".join(f"{cell!s:>10}" for cell in cells))


@click.command(help=__doc__)
@folder_option
def main(folder: Path) -> None:
    warm_up()
    # These come first, since memory that this process has held would count towards the runs' peaks.
    place = workload("grid-256", folder, write_workload)
    times = [[run_avism(place, "--method", method, "--output-dir", method) for method in _METHODS] for _ in range(5)]

    _row("void cells that keep their void", *_METHODS)
    for trials in (_grid_trials, _particle_trials):
        for results in zip(*map(trials, _METHODS), strict=True):
            _row(results[0][0], *(f"{match_voids(plain, other).kept:.3%}" for _, plain, other in results))

    outputs, medians = (
        [avism_cli.Output(place / method) for method in _METHODS],
        [median(list(runs)) for runs in zip(*times, strict=True)],
    )
    _row("grid-256, seconds", *(f"{run.seconds:.2f}" for run in medians))
    _row("grid-256, MB", *(f"{run.peak / 1e6:.0f}" for run in medians))
    _row("grid-256, voids", *(len(output.voids()) for output in outputs))
    _row(
        "grid-256, void cells shared with avism",
        *(f"{avism_cli.compare(each, outputs[1])['void_cells_shared'][0]:.4%}" for each in outputs),
    )
    _row("mock, voids found of 50", *_mock_voids_found())
    for method in _METHODS:
        shutil.rmtree(place / method)


if __name__ == "__main__":
    main()
