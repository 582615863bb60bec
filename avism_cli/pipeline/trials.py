"""Running a catalogue's settings on Poisson catalogues, to see which of its voids sparse sampling alone would give."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, cast, get_args

import numpy as np

from ..analysis.headers import header_of
from ..model.catalogue import Level, Provenance
from ..model.errors import AvismError
from ..model.grid import Array, Grid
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
from ..sources.tracers import Tracers
from .budget import peak_memory
from .stages import find_in_memory, grid_snapshot

log = logging.getLogger("avism")


MAX_TRIALS = 1000

_SHELLS = 20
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
        random = np.random.default_rng(seed)
        config = replace(config, has_velocity=poisson.has_velocity)
        memory.require(200 * (len(poisson.tracers) + len(snapshot.randoms or ())), "the trials", "use fewer tracers")
        found: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

        def trial(draw: tuple[Snapshot, Any]) -> list[tuple[int, Array, Array]]:
            drawn, counts = draw
            with progress.about(None):  # what a trial says of its voids could be mistaken for news of the data's
                levels = find_in_memory(grid_snapshot(drawn, config, source, run.origin), config, Provenance({}, None))
            log.info("%d voids", len(levels[0].level.voids))
            return [
                (each.level.number, each.level.voids, counts.significance(each.level, each.map.labels))
                for each in levels
            ]

        counts = len(poisson.tracers), len(snapshot.randoms or ())
        source = Source([], snapshot.redshift, lambda _: snapshot, *counts, filled=run.selection.share)
        sharing = together.Sharing.of(trials, thread_pool.count(), peak_memory(config, source, 1))
        draws = (poisson.draw(random) for _ in range(trials))
        names = [f"trial {n + 1} of {trials}" for n in range(trials)]
        for number, voids, significances in chain.from_iterable(together.each(trial, draws, names, sharing)):
            found[number].append((voids, significances))

    stored = {}
    for level in run.levels:
        own = poisson.counts.significance(level, run.labels(level.number))
        voids, significances = map(np.concatenate, zip(*found[level.number], strict=True))
        stored[str(level.number)] = stored_noise(level.voids["id"], own, trials, voids, significances)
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
    randoms: Tracers | None  # each weight is the share of all tracers that the random point stands for
    mask: Array | None

    def significance(self, level: Level, labels: Array) -> Array:
        """Give each void's deficit of tracers, in units of the Poisson error of their expected number."""

        def weight_in_voids(points: Tracers) -> tuple[Array, float]:
            """Give the sum for each void, and the sum for the whole volume that was searched."""
            x, y, z = Grid(level.cells, level.box, False).cell(points.position)
            weight = points.weight
            if self.mask is not None:
                factor = level.cells // len(self.mask)
                weight = weight * self.mask[z // factor, y // factor, x // factor]
            sums = np.bincount(labels[x, y, z], weight, level.voids["id"].max(initial=0) + 1)
            return sums[level.voids["id"]], float(sums.sum())

        observed, total = weight_in_voids(self.tracers)
        shares, whole = (level.voids["volume"], level.box**3) if self.randoms is None else weight_in_voids(self.randoms)
        expected = total * shares / whole
        return (expected - observed) / np.sqrt(np.maximum(expected, 1e-30) * np.mean(self.tracers.weight**2))


class _PoissonCatalogues:
    """Catalogues with the tracers' number, selection and weights, and without structure."""

    def __init__(self, snapshot: Snapshot, config: Config, origin: Origin | None) -> None:
        self._snapshot, self._config, self._origin = snapshot, config, origin
        self.tracers = cast(Particles, snapshot.particles)
        self._on_sky = snapshot.randoms is not None and (origin is None or origin.is_on_sky)
        # Weights can depend on the distance, so a new tracer takes its weight from a real one in the same shell.
        distance, self._edges = self._distance(self.tracers.position), np.empty(0)
        if self._on_sky and origin:
            self._edges = np.quantile(distance, np.linspace(0, 1, _SHELLS + 1)[1:-1])
        shells = self._edges.searchsorted(distance)
        self._per_shell = np.bincount(shells, minlength=len(self._edges) + 1)
        self._by_shell = np.argsort(shells, kind="stable")
        self._means = np.bincount(shells, self.tracers.mass, len(self._per_shell)) / np.maximum(self._per_shell, 1)
        # Measured velocities are dealt out anew. Reconstructed ones follow the density, as linear theory does.
        self.has_velocity = self.tracers.velocity is not None and not (origin and origin.has_reconstructed_velocities)
        self.counts = self._to_count(self.tracers, snapshot.randoms)

    def draw(self, random: np.random.Generator) -> tuple[Snapshot, _Counts]:
        count = len(self.tracers)
        randoms = self._snapshot.randoms
        half = self._config.box / 2
        if randoms is None:
            position = random.uniform(-half, half, (3, count)).astype(np.float32)
        else:
            position = self._near(randoms, random.choice(len(randoms), count, p=self._chances(randoms)), random)
            noisy = not (self._origin and self._origin.even_randoms)  # then their own noise is drawn anew too
            picked = random.integers(0, len(randoms), len(randoms)) if noisy else np.arange(len(randoms))
            randoms = Particles(
                self._near(randoms, picked, random) if noisy else randoms.position.copy(), None, randoms.mass[picked]
            )
        shells = self._edges.searchsorted(self._distance(position))
        within = (random.random(count) * self._per_shell[shells]).astype(np.int64)
        donors = self._by_shell[((self._per_shell.cumsum() - self._per_shell)[shells] + within).clip(max=count - 1)]
        velocity = cast(Array, self.tracers.velocity).take(donors, axis=1) if self.has_velocity else None
        tracers = Particles(position, velocity, self.tracers.mass[donors])
        return replace(self._snapshot, particles=tracers, randoms=randoms), self._to_count(tracers, randoms)

    def _to_count(self, tracers: Particles, randoms: Particles | None) -> _Counts:
        """Copy the points, since gridding sorts its input. In a box, tracers count alike whatever their masses."""
        weight = self._relative(tracers) if self._on_sky else np.ones(len(tracers))
        expected = None if randoms is None else Tracers(randoms.position.copy(), self._chances(randoms))
        return _Counts(Tracers(tracers.position.copy(), weight), expected, self._snapshot.mask)

    def _chances(self, randoms: Particles) -> Array:
        relative = self._relative(randoms)
        return relative / relative.sum()

    def _relative(self, points: Particles) -> Array:
        return points.mass / np.maximum(self._means[self._edges.searchsorted(self._distance(points.position))], 1e-30)

    def _distance(self, position: Array) -> Array:
        return np.linalg.norm(position - np.array(self._origin.offset if self._origin else (0, 0, 0))[:, None], axis=0)

    def _near(self, randoms: Particles, picked: Array, random: np.random.Generator) -> Array:
        """Scatter points around some randoms. Each random point stands for a small volume round it."""
        filled = 1.0 if self._snapshot.mask is None else self._snapshot.mask.mean()
        spacing, half = self._config.box * np.cbrt(filled / len(randoms)), self._config.box / 2
        moved = randoms.position[:, picked] + random.uniform(-spacing / 2, spacing / 2, (3, len(picked)))
        return np.ascontiguousarray(moved.clip(-half, half), np.float32)
