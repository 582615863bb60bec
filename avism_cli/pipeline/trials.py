"""Running a catalogue's settings on Poisson catalogues, to see which of its voids sparse sampling alone would give."""

import logging
import threading
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import cast, get_args

import numpy as np

from ..analysis.headers import header_of
from ..finder.frame import take
from ..gridding.particles import Gridded, Task, grid_particles
from ..model.catalogue import Level
from ..model.errors import AvismError
from ..model.grid import Array, Grid, Planes, bounding_part, refine
from ..model.inputs import Particles, Snapshot, Source
from ..model.parameters import Method
from ..model.units import Scale, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run
from ..results.table import ResultTable
from ..runfolder.config import Config
from ..runfolder.noise import Noise, stored_noise
from ..runfolder.origin import Origin
from ..runtime import memory, progress, together
from ..runtime import threads as thread_pool
from ..runtime.kernels.jit import kernel
from ..sources.tracers import Tracers
from .budget import peak_memory
from .stages import find_labels, grid_snapshot

log = logging.getLogger("avism")


MAX_TRIALS = 1000

_SHELLS = 20
_LEAD = 16  # partial sums that wait for their turn
_COLUMNS = [("level", int), ("id", int), ("significance", float), ("false_rate", float)]


@public()
def noise(
    output: AnyRun, *, trials: int = 5, seed: int = 0, threads: int | None = None, overwrite: bool = False
) -> ResultTable:
    """Compare the voids with those that the same settings find in Poisson catalogues.

    The result is stored with the run, where `export`, `size_function` and `select` find it.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run whose input was particles or galaxies.
    trials : int
        The number of Poisson catalogues, from 1 to 1000.
    seed : int
        The seed of their random numbers.
    threads : int, optional
        The number of threads. The default is that of `run`.
    overwrite : bool
        Replace the noise that is stored with this run.

    Returns
    -------
    ResultTable
        A row for each void, with its `level`, `id`, `significance` and `false_rate`. The significance is the void's
        deficit of tracers, divided by the Poisson error of their expected number. The false rate is an upper bound on
        the share of chance voids among those that are at least as significant.

    Examples
    --------
    >>> rates = avism_cli.noise("survey", trials=10)["false_rate"]
    """
    run = as_run(output).uncut
    if not 1 <= trials <= MAX_TRIALS or seed < 0:
        raise AvismError(f"expected 1 to {MAX_TRIALS} trials and a seed of 0 or more, but found {trials} and {seed}")
    config = replace(run.config, write_cubes=False, cosmic_mean=False)  # a trial has no structure, at any scale
    if config.has_mesh:
        raise AvismError(f"{run.name}: noise is for tracers, and this run's input is a grid; it has no false rates")
    if config.method not in get_args(Method):
        raise AvismError(
            f"{run.name}: its method {config.method} has been removed, so no trials can be run; find the voids again "
            "with `avism run --method isotropic`"
        )
    run.require_room_for_noise(overwrite)
    with thread_pool.using_chosen(threads):
        snapshot = run.read_input()
        poisson = _PoissonCatalogues(snapshot, config, run.origin)
        config = replace(config, has_velocity=poisson.has_velocity)
        memory.require(80 * (len(poisson.tracers) + len(snapshot.randoms or ())), "the trials", "use fewer tracers")
        found: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

        def trial(number: int) -> list[tuple[int, Array, Array]]:
            drawn, counts = poisson.draw(np.random.default_rng([seed, number]))
            with progress.about(None):  # what a trial says of its voids could be mistaken for news of the data's
                fields = grid_snapshot(drawn, config, source, run.origin, for_randoms=poisson.grid_randoms)
                levels = [
                    (each.level.number, each.level.voids, counts.significance(each.level, each.labels))
                    for each in find_labels(fields, config)
                ]
            log.info("%d voids", len(levels[0][1]))
            return levels

        counts = len(poisson.tracers), len(snapshot.randoms or ())
        source = Source([], snapshot.redshift, lambda _: snapshot, *counts, filled=run.selection.share)
        sharing = together.Sharing.of(trials, thread_pool.count(), peak_memory(config, source, 1))
        names = [f"trial {n + 1} of {trials}" for n in range(trials)]
        for number, voids, significances in chain.from_iterable(together.each(trial, range(trials), names, sharing)):
            found[number].append((voids, significances))
        own = {level.number: poisson.counts.significance(level, run.labels(level.number).T) for level in run.levels}

    stored = {}
    for level in run.levels:
        voids, significances = map(np.concatenate, zip(*found[level.number], strict=True))
        stored[str(level.number)] = stored_noise(level.voids["id"], own[level.number], trials, voids, significances)
    run.keep_noise(stored)
    noises = {int(number): Noise.of(each) for number, each in stored.items()}
    for result in noises.values():
        if result.significance.max(initial=-np.inf) > result.noise_significance.max(initial=-np.inf):
            lowest = result.false_rate.min()
            log.info("%d trials cannot show a false rate below %.2g; more --trials can lower it", trials, lowest)
    rows = [
        (number, *row)
        for number, each in noises.items()
        for row in zip(each.ids, each.significance, each.false_rate, strict=True)
    ]
    return ResultTable.of(np.array(rows, _COLUMNS), descriptions("noise"), {}, header_of(run, Scale()))


@dataclass(frozen=True)
class _Counts:
    """The tracers of one catalogue, which are counted in its voids."""

    tracers: Tracers  # with weights whose mean is 1
    randoms: Tracers | None  # each weight is in proportion to the number of tracers that the point stands for
    mask: Array | None

    def significance(self, level: Level, labels: Planes) -> Array:
        """Give each void's deficit of tracers, in units of the Poisson error of their expected number."""
        grid, ids = Grid(level.cells, level.box, False), level.voids["id"]
        factor = 1 if self.mask is None else level.cells // len(self.mask)
        part = grid.whole if self.mask is None else bounding_part(self.mask, 0)
        z, y, x = (slice(factor * each.start, min(factor * each.stop, level.cells)) for each in part)
        # The label 0 is for the searched cells outside voids, and -1 for the cells that were not searched.
        block = np.empty((z.stop - z.start, y.stop - y.start, x.stop - x.start), np.int32)

        def copy(planes: slice) -> None:
            own = block[planes.start - z.start : planes.stop - z.start]
            own[:] = labels[planes][:, y, x]
            if self.mask is not None:
                own[~refine(self.mask[planes.start // factor, part[1], part[2]][None], factor)] = -1

        thread_pool.each(copy, thread_pool.spans(z.stop, factor, z.start))

        def weight_in_voids(points: Tracers) -> tuple[Array, float]:
            """Give the sum for each void, and the sum for the whole volume that was searched."""

            def add(rows: slice) -> Array:
                cells, sums = grid.cell(points.position[:, rows]), np.zeros(ids.max(initial=0) + 1)
                _add_by_label(cells, points.weight[rows], block, (z.start, y.start, x.start), sums)
                return sums

            sums = reduce(np.add, thread_pool.in_turn(add, thread_pool.spans(len(points), 2**17), _LEAD))
            return sums[ids], float(sums.sum())

        observed, total = weight_in_voids(self.tracers)
        shares, whole = (level.voids["volume"], level.box**3) if self.randoms is None else weight_in_voids(self.randoms)
        expected = total * shares / whole
        variance = np.maximum(expected, 1e-30) * np.mean(self.tracers.weight**2, dtype=float)
        return (expected - observed) / np.sqrt(variance)


@kernel
def _add_by_label(cells: Array, weight: Array, block: Array, corner: tuple[int, int, int], sums: Array) -> None:
    """`cells` are x, y, z (3, n) in the grid, and the `block` of labels starts at its cell `corner` z, y, x."""
    depth, height, width = block.shape
    for point in range(len(weight)):
        z, y, x = cells[2, point] - corner[0], cells[1, point] - corner[1], cells[0, point] - corner[2]
        if 0 <= z < depth and 0 <= y < height and 0 <= x < width and 0 <= block[z, y, x] < len(sums):
            sums[block[z, y, x]] += weight[point]


class _PoissonCatalogues:
    """Catalogues with the tracers' number, selection and weights, and without structure."""

    def __init__(self, snapshot: Snapshot, config: Config, origin: Origin | None) -> None:
        self._snapshot, self._config, self._origin = snapshot, config, origin
        self.tracers, randoms = cast(Particles, snapshot.particles), snapshot.randoms
        self._on_sky = randoms is not None and (origin is None or origin.is_on_sky)
        # Weights can depend on the distance, so a new tracer takes its weight from a real one in the same shell.
        self._edges = np.empty(0)
        if self._on_sky and origin:
            self._edges = np.quantile(self._distance(self.tracers.position), np.linspace(0, 1, _SHELLS + 1)[1:-1])
        shells = self._shells(self.tracers.position)
        self._per_shell = np.bincount(shells, minlength=len(self._edges) + 1)
        self._by_shell = np.argsort(shells, kind="stable")
        means = np.bincount(shells, self.tracers.mass, len(self._per_shell)) / np.maximum(self._per_shell, 1)
        self._means = np.maximum(means, 1e-30).astype(np.float32)
        # Measured velocities are dealt out anew. Reconstructed ones follow the density, as linear theory does.
        self.has_velocity = self.tracers.velocity is not None and not (origin and origin.has_reconstructed_velocities)

        expected = None
        if randoms is not None:
            expected = Tracers(randoms.position, randoms.mass / self._means[self._shells(randoms.position)])
            self._summed_chances = np.cumsum(expected.weight, dtype=float)
            filled = 1.0 if snapshot.mask is None else np.count_nonzero(snapshot.mask) / snapshot.mask.size
            self._random_spacing = np.float32(config.box * np.cbrt(filled / len(randoms)))
        self.counts = _Counts(self._to_count(self.tracers, shells), expected, snapshot.mask)
        # Even randoms have no noise of their own to draw anew, so they serve every trial.
        self._has_even_randoms = bool(origin and origin.even_randoms)
        self._gridded_randoms: list[Gridded] = []
        self._gridding = threading.Lock()

    def draw(self, random: np.random.Generator) -> tuple[Snapshot, _Counts]:
        """Make one catalogue. Rows are picked in ascending order, in which they are read fastest."""
        count, randoms, expected = len(self.tracers), self._snapshot.randoms, self.counts.randoms
        if randoms is None or expected is None:
            position = random.uniform(-self._config.box / 2, self._config.box / 2, (3, count)).astype(np.float32)
        else:
            chances = np.sort(random.random(count)) * self._summed_chances[-1]
            position = self._near(randoms, self._summed_chances.searchsorted(chances), random)
            if self._has_even_randoms:
                randoms = Particles(randoms.position, None, randoms.mass)
            else:
                picked = np.sort(random.integers(0, len(randoms), len(randoms), np.min_scalar_type(len(randoms))))
                expected = Tracers(self._near(randoms, picked, random), take(expected.weight, picked))
                randoms = Particles(expected.position.copy(), None, take(randoms.mass, picked))
        shells = self._shells(position)
        within = (random.random(count) * self._per_shell[shells]).astype(np.int64)
        donors = self._by_shell[((self._per_shell.cumsum() - self._per_shell)[shells] + within).clip(max=count - 1)]
        velocity = cast(Array, self.tracers.velocity).take(donors, axis=1) if self.has_velocity else None
        tracers = Particles(position, velocity, self.tracers.mass[donors])
        counts = _Counts(self._to_count(tracers, shells), expected, self._snapshot.mask)
        return replace(self._snapshot, particles=tracers, randoms=randoms), counts

    def grid_randoms(self, randoms: Particles, task: Task) -> list[Gridded]:
        if not self._has_even_randoms:
            return grid_particles(randoms, task)
        with self._gridding:
            if not self._gridded_randoms:
                self._gridded_randoms = grid_particles(
                    Particles(randoms.position.copy(), None, randoms.mass.copy()), task
                )
        return [Gridded(np.array(level.mass), None) for level in self._gridded_randoms]

    def _to_count(self, tracers: Particles, shells: Array) -> Tracers:
        """Copy the points, since gridding sorts its input. In a box, tracers count alike whatever their masses."""
        weight = tracers.mass / self._means[shells] if self._on_sky else np.ones(len(tracers), np.float32)
        return Tracers(tracers.position.copy(), weight)

    def _shells(self, position: Array) -> Array:
        shells = np.zeros(position.shape[1], np.uint8)
        if len(self._edges):
            thread_pool.filled(shells, lambda part: self._edges.searchsorted(self._distance(position[:, part])))
        return shells

    def _distance(self, position: Array) -> Array:
        return np.linalg.norm(position - np.array(self._origin.offset if self._origin else (0, 0, 0))[:, None], axis=0)

    def _near(self, randoms: Particles, picked: Array, random: np.random.Generator) -> Array:
        """Scatter points around some randoms. Each random point stands for a small volume round it."""
        seed, half = random.integers(2**63), np.float32(self._config.box / 2)

        def scatter(part: slice) -> Array:
            steps = np.random.default_rng([seed, part.start]).random((3, part.stop - part.start), np.float32) - 0.5
            return (randoms.position.take(picked[part], axis=1) + self._random_spacing * steps).clip(-half, half)

        return thread_pool.filled(np.empty((3, len(picked)), np.float32), scatter)
