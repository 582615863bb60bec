"""Running a catalogue's settings on Poisson catalogues, to see which of its voids sparse sampling alone would give."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, cast

import numpy as np

from ..analysis.headers import header_of
from ..analysis.scale import Scale
from ..analysis.sources_of_run import config_of, input_of
from ..config import Config
from ..folder.layout import output_name
from ..formats.arguments import public
from ..formats.tables.result import ResultTable
from ..model.catalogue import Level, Provenance
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.inputs import Particles, Snapshot
from ..outputs.any_run import AnyRun, as_results
from ..outputs.noise_file import Noise, stored_noise
from ..outputs.output import Output
from ..outputs.results import labels_of, uncut
from ..readers import Source
from ..runtime import memory, progress, together
from ..runtime import threads as threading
from ..runtime.drafts import require_writable
from ..survey.origin import Origin
from .estimate import peak_memory
from .pipeline import find_in_memory, grid_snapshot

log = logging.getLogger("avism")


MAX_TRIALS = 1000

_SHELLS = 20
_COLUMNS = [("level", int), ("id", int), ("significance", float), ("false_rate", float)]


@public()
def noise(output: AnyRun, *, trials: int = 5, seed: int = 0, threads: int | None = None) -> ResultTable:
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
    results = uncut(as_results(output))
    if not 1 <= trials <= MAX_TRIALS or seed < 0:
        raise AvismError(f"expected 1 to {MAX_TRIALS} trials and a seed of 0 or more, but found {trials} and {seed}")
    config = replace(config_of(results), write_cubes=False)
    if config.has_mesh:
        raise AvismError(f"{results.name}: noise is for tracers, and this run's input is a grid; it has no false rates")
    if isinstance(results, Output):
        require_writable(results.folder / output_name("noise", results.snapshot))
    with threading.using_chosen(threads):
        snapshot = input_of(results)
        null, random = _Null(snapshot, config, results.origin), np.random.default_rng(seed)
        config = replace(config, has_velocity=null.has_velocity)
        memory.require(200 * (len(null.tracers) + len(snapshot.randoms or ())), "the trials", "use fewer tracers")
        found: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

        def trial(draw: tuple[Snapshot, Any]) -> list[tuple[int, Array, Array]]:
            drawn, census = draw
            with progress.about(None):  # what a trial says of its voids could be mistaken for news of the data's
                levels = find_in_memory(grid_snapshot(drawn, config), config, Provenance({}, None))
            log.info("%d voids", len(levels[0].level.voids))
            return [
                (each.level.number, each.level.voids["radius"], census.significance(each.level, each.map.labels))
                for each in levels
            ]

        source = Source([], snapshot.redshift, lambda _: snapshot, len(null.tracers), len(snapshot.randoms or ()))
        sharing = together.Sharing.of(trials, threading.count(), peak_memory(config, source, 1))
        draws, names = (null.draw(random) for _ in range(trials)), [f"trial {n + 1} of {trials}" for n in range(trials)]
        for number, radii, significances in chain.from_iterable(together.each(trial, draws, names, sharing)):
            found[number].append((radii, significances))

    stored = {}
    for level in results.levels:
        own = null.census.significance(level, labels_of(results, level.number))
        radii, significances = map(np.concatenate, zip(*found[level.number], strict=True))
        stored[str(level.number)] = stored_noise(level.voids["id"], own, trials, radii, significances)
    results.keep_noise(stored)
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
    return ResultTable.of(np.array(rows, _COLUMNS), {}, header_of(results, Scale()))


@dataclass(frozen=True)
class _Census:
    """Tracers with weights whose mean is 1, and randoms, if any, with the share of all tracers that each stands for."""

    position: Array
    weight: Array
    randoms: tuple[Array, Array] | None
    mask: Array | None

    def significance(self, level: Level, labels: Array) -> Array:
        def tally(position: Array, weight: Array) -> tuple[Array, float]:
            """Each void's sum, and that of the whole volume that was searched."""
            x, y, z = Grid(level.cells, level.box, False).cell(position)
            if self.mask is not None:
                factor = level.cells // len(self.mask)
                weight = weight * self.mask[z // factor, y // factor, x // factor]
            sums = np.bincount(labels[x, y, z], weight, level.voids["id"].max(initial=0) + 1)
            return sums[level.voids["id"]], float(sums.sum())

        (observed, total), (shares, whole) = tally(self.position, self.weight), (level.voids["volume"], level.box**3)
        if self.randoms is not None:
            shares, whole = tally(*self.randoms)
        expected = total * shares / whole
        return (expected - observed) / np.sqrt(np.maximum(expected, 1e-30) * np.mean(self.weight**2))


class _Null:
    """Catalogues with the tracers' number, selection and weights, and without structure."""

    def __init__(self, snapshot: Snapshot, config: Config, origin: Origin | None) -> None:
        self._snapshot, self._config, self.tracers = snapshot, config, cast(Particles, snapshot.particles)
        self._origin, self._on_sky = (
            origin,
            snapshot.randoms is not None and (origin is None or origin.kind != "cartesian"),
        )
        # Weights can depend on the distance, so a new tracer takes its own from one at about the same.
        distance = self._distance(self.tracers.position)
        self._edges = (
            np.quantile(distance, np.linspace(0, 1, _SHELLS + 1)[1:-1]) if self._on_sky and origin else np.empty(0)
        )
        shells = self._edges.searchsorted(distance)
        self._counts, self._by_shell = (
            np.bincount(shells, minlength=len(self._edges) + 1),
            np.argsort(shells, kind="stable"),
        )
        self._means = np.bincount(shells, self.tracers.mass, len(self._counts)) / np.maximum(self._counts, 1)
        # Measured velocities are dealt out anew. Reconstructed ones follow the density, as linear theory does.
        self.has_velocity = self.tracers.velocity is not None and not (origin and origin.velocity == "reconstructed")
        self.census = self._census(self.tracers, snapshot.randoms)

    def draw(self, random: np.random.Generator) -> tuple[Snapshot, _Census]:
        count, randoms, half = len(self.tracers), self._snapshot.randoms, self._config.box / 2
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
        within = (random.random(count) * self._counts[shells]).astype(np.int64)
        donors = self._by_shell[((self._counts.cumsum() - self._counts)[shells] + within).clip(max=count - 1)]
        velocity = cast(Array, self.tracers.velocity).take(donors, axis=1) if self.has_velocity else None
        tracers = Particles(position, velocity, self.tracers.mass[donors])
        return replace(self._snapshot, particles=tracers, randoms=randoms), self._census(tracers, randoms)

    def _census(self, tracers: Particles, randoms: Particles | None) -> _Census:
        """It holds copies, since gridding sorts its input. In a box, tracers count alike whatever their masses."""
        weight = self._relative(tracers) if self._on_sky else np.ones(len(tracers))
        expected = None if randoms is None else (randoms.position.copy(), self._chances(randoms))
        return _Census(tracers.position.copy(), weight, expected, self._snapshot.mask)

    def _chances(self, randoms: Particles) -> Array:
        relative = self._relative(randoms)
        return relative / relative.sum()

    def _relative(self, points: Particles) -> Array:
        return points.mass / np.maximum(self._means[self._edges.searchsorted(self._distance(points.position))], 1e-30)

    def _distance(self, position: Array) -> Array:
        return np.linalg.norm(position - np.array(self._origin.offset if self._origin else (0, 0, 0))[:, None], axis=0)

    def _near(self, randoms: Particles, picked: Array, random: np.random.Generator) -> Array:
        """Each random point stands for a small volume round it."""
        filled = 1.0 if self._snapshot.mask is None else self._snapshot.mask.mean()
        spacing, half = self._config.box * np.cbrt(filled / len(randoms)), self._config.box / 2
        moved = randoms.position[:, picked] + random.uniform(-spacing / 2, spacing / 2, (3, len(picked)))
        return np.ascontiguousarray(moved.clip(-half, half), np.float32)
