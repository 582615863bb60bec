"""Time the count of void-tracer pairs beside SciPy's list of them, and score the mock's shapes."""

import json
import logging
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from scipy.spatial import cKDTree

import avism_cli
from avism_cli.analysis.pairs import Spheres, count_pairs
from avism_cli.model.grid import Grid
from avism_cli.runfolder.layout import MOCK_TRUTH
from avism_cli.runtime import threads
from avism_cli.sources.tracers import Tracers


def _pairs() -> None:
    random, box = np.random.default_rng(1), 1000.0
    position, centres = random.uniform(0, box, (10**7, 3)), random.uniform(0, box, (10**4, 3))
    reaches, sights = 3 * random.uniform(10, 25, 10**4), np.tile([0.0, 0.0, 1.0], (10**4, 1))
    with threads.using(2):
        for count in (100, len(position)):  # the first turn loads the kernels
            start = time.perf_counter()
            tracers = Tracers(position[:count].T - box / 2, np.ones(count))
            sums = count_pairs(tracers, Spheres(centres - box / 2, reaches, sights), Grid(4, box, True), 15)
    middle = time.perf_counter()
    tree = cKDTree(position, boxsize=box, balanced_tree=False)
    built, listed = time.perf_counter(), 0
    for part in threads.spans(len(centres), 500):
        listed += sum(map(len, tree.query_ball_point(centres[part], reaches[part], workers=2, return_sorted=False)))
    click.echo(f"{sums[..., 0].sum():.0f} pairs counted in {middle - start:.1f} s")
    click.echo(
        f"{listed} listed by cKDTree in {time.perf_counter() - built:.1f} s, after {built - middle:.1f} s to build it"
    )


def _shapes(folder: Path) -> None:
    avism_cli.run(avism_cli.make_mock(folder))
    output, truth = avism_cli.Output(folder), json.loads((folder / MOCK_TRUTH).read_text())["voids"]
    by_id = {void["id"]: void for void in avism_cli.export(output)}
    voids = np.array([by_id[number] for number in avism_cli.score_mock(output)["id"]])
    sizes, directions = (np.array([void[name] for void in truth]) for name in ("semi_axes", "directions"))
    for index, axis in enumerate("abc"):
        ratio = voids[axis] / sizes[:, index]
        cosine = np.abs(sum(voids[f"{axis}_{part}"] * directions[:, index, j] for j, part in enumerate("xyz")))
        click.echo(
            f"{axis}: {ratio.mean():.2f} +- {ratio.std():.2f} of the true one; its ratio to a is off by"
            f" {np.abs(voids[axis] / voids['a'] - sizes[:, index] / sizes[:, 0]).mean():.3f},"
            f" its direction by a median of {np.degrees(np.arccos(np.median(cosine))):.1f} degrees"
        )


@click.command(help=__doc__)
def main() -> None:
    logging.disable()
    _pairs()
    with tempfile.TemporaryDirectory() as folder:
        _shapes(Path(folder))


if __name__ == "__main__":
    main()
