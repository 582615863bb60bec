"""A snapshot's results as analysis sees them, whether they are in files or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from .. import __version__
from ..model.catalogue import CUBE, Context, Found, Level, Map
from ..model.errors import AvismError
from ..model.grid import Array, Grid, refine
from ..survey.origin import Origin
from .listings import as_stored
from .noise import Noise
from .regions import Box, Sphere, cells_around, ids_within


class Results(ABC):
    """Where a method takes a `level`, that is the level's number, and the default is the first."""

    name: str  # for messages and titles
    snapshot: int
    levels: list[Level]
    _record: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Results of {self.name}; {'; '.join(map(str, self.levels))}>"

    def level(self, level: int | None = None) -> Level:
        return self.levels[self._index(level)]

    def voids(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """The catalogue as a structured array; with a region, the voids that have a cell centre in it."""
        voids = self.level(level).voids
        return voids if region is None else voids[np.isin(voids["id"], self._ids(level, region))]

    def cubes(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """The cubes as a structured array; with a region, those of the voids in it."""
        cubes = self._cubes[self._index(level)]
        if region is None:
            return cubes
        return cubes[np.isin(np.where(cubes["void"] < 0, cubes["id"], cubes["void"]), self._ids(level, region))]

    def map(self, level: int | None = None, region: Box | Sphere | None = None) -> Map:
        """The memory-mapped fields; with a region, the smallest block of cells around it."""
        whole = self._maps[self._index(level)]
        if region is None:
            return whole
        block = cells_around(region, self.level(level))
        return Map(whole.labels[block], whole.delta[block], whole.divergence[block])

    def mask(self, level: int | None = None) -> Array | None:
        """For a survey, which cells [x, y, z] are inside it."""
        return None if (mask := mask_of(self, level)) is None else mask.copy("F")

    @cached_property
    def periodic(self) -> bool:
        """Where no record or config says, from the map: avism.x leaves the faces of an open box free of voids."""
        if "periodic" in self.settings:
            return bool(self.settings["periodic"])
        return any(np.moveaxis(self.map().labels, axis, 0)[face].any() for axis in range(3) for face in (0, -1))

    @cached_property
    def has_velocities(self) -> bool:
        """False if the divergence comes from linear theory, and so is a multiple of delta in a unit of its own."""
        fields, planes = self.map(), slice(None, None, max(1, self.levels[0].cells ** 3 // 2**22))
        delta, divergence = fields.delta[..., planes], fields.divergence[..., planes]
        return not np.allclose(divergence * delta.min(), delta * divergence.max(), 1e-3, 1e-8)

    def _ids(self, level: int | None, region: Box | Sphere) -> Array:
        return ids_within(region, self.level(level), self.map(level).labels)

    def _index(self, level: int | None) -> int:
        numbers = [known.number for known in self.levels]
        if level is not None and level not in numbers:
            raise AvismError(f"{self.name}: there is no level {level}; choose from {numbers}")
        return 0 if level is None else numbers.index(level)

    @property
    def redshift(self) -> float | None:
        """None for the output of avism.x, which does not state it."""
        return self._record.get("redshift")

    @property
    def version(self) -> str | None:
        """Of the program that found them, if that was this one."""
        return self._record.get("version", __version__ if self._record else None)

    @cached_property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box."""
        return Origin.of(self._record["origin"]) if self._record.get("origin") else None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Those that decided the result, by Config's names; empty if they are not known."""
        return self._record.get("settings", {})

    @cached_property
    def shifts(self) -> Array | None:
        """The displacement along the line of sight by which the tracers were moved to real space."""
        return None

    def noise(self, level: int | None = None) -> Noise | None:
        """What `noise` has found, for this level's voids."""
        stored = (self._noise() or {}).get(str(self.level(level).number))
        return None if stored is None else Noise.of(stored)

    def keep_noise(self, levels: dict[str, Any]) -> None:
        self._record["noise"] = {**self._record.get("noise", {}), **levels}

    def _noise(self) -> dict[str, Any] | None:
        return self._record.get("noise")

    @cached_property
    @abstractmethod
    def _maps(self) -> list[Map]: ...

    @cached_property
    @abstractmethod
    def _cubes(self) -> list[Array]: ...

    @cached_property
    @abstractmethod
    def _mask(self) -> Array | None:
        """Indexed [z, y, x], and no finer than the first level."""


class _InMemory(Results):
    """The catalogue is rounded as its file would be, so that every table is the same from either."""

    def __init__(self, found: list[Found]) -> None:
        self._found, self.context = found, found[0].context or Context({}, None)
        self.name, self.snapshot, self._record = "a run in memory", 1, self.context.record
        self.levels = [as_stored(each.level) for each in found]

    @cached_property
    def _maps(self) -> list[Map]:
        return [found.map for found in self._found]

    @cached_property
    def _cubes(self) -> list[Array]:
        return [np.empty(0, CUBE) if found.cubes is None else found.cubes for found in self._found]

    @cached_property
    def _mask(self) -> Array | None:
        return self.context.mask

    @cached_property
    def shifts(self) -> Array | None:
        return self.context.shifts


class _Cut(Results):
    """Other results, with only the voids whose false rate is at most so much."""

    def __init__(self, whole: Results, limit: float) -> None:
        self._whole, self.levels, self._kept = whole, [], {}
        self.name, self.snapshot, self._record = whole.name, whole.snapshot, whole._record
        self.settings, self.periodic = whole.settings, whole.periodic
        for level in whole.levels:
            if (noise := whole.noise(level.number)) is None:
                raise AvismError(
                    f"{whole.name}: a cut on the false rate needs this run's noise; run `avism noise` first"
                )
            kept = noise.false_rate <= limit
            voids = level.voids[np.isin(level.voids["id"], noise.ids[kept])]
            self.levels.append(
                replace(level, voids=voids, filling_fraction=float(voids["volume"].sum() / level.box**3))
            )
            # The noise is cut at the same significance, which leaves the false rates as they are.
            passing = noise.noise_significance >= noise.significance[kept].min(initial=np.inf)
            self._kept[str(level.number)] = Noise(
                noise.ids[kept],
                noise.significance[kept],
                noise.trials,
                noise.noise_radius[passing],
                noise.noise_significance[passing],
            ).stored()

    def _noise(self) -> dict[str, Any] | None:
        return self._kept

    @cached_property
    def origin(self) -> Origin | None:
        return self._whole.origin

    @cached_property
    def shifts(self) -> Array | None:
        return self._whole.shifts

    @cached_property
    def _maps(self) -> list[Map]:
        maps = []
        for level, whole in zip(self.levels, self._whole._maps, strict=True):
            kept = np.zeros(self._whole.voids(level.number)["id"].max(initial=0) + 1, np.int32)
            kept[level.voids["id"]] = level.voids["id"]
            maps.append(replace(whole, labels=kept[whole.labels.T].T))
        return maps

    @cached_property
    def _cubes(self) -> list[Array]:
        return self._whole._cubes

    @cached_property
    def _mask(self) -> Array | None:
        return self._whole._mask


AnyResults = Results | Found | Sequence[Found]


def grid_of(results: Results, level: int | None = None) -> Grid:
    return Grid(results.level(level).cells, results.level(level).box, results.periodic)


def mask_of(results: Results, level: int | None = None) -> Array | None:
    """As `Results.mask`, but not a copy where none is needed. It must not be changed."""
    mask = results._mask
    return None if mask is None else refine(mask, results.level(level).cells // len(mask)).T


def as_results(given: AnyResults) -> Results:
    return given if isinstance(given, Results) else _InMemory(as_levels(given))


def significant(results: AnyResults, false_rate: float = 0.05) -> Results:
    """The results with only the voids whose false rate is at most this, for any analysis. Needs `noise` first."""
    if not 0 <= false_rate <= 1:
        raise AvismError(f"the false rate is {false_rate:g}; give a share from 0 to 1, such as 0.05")
    return _Cut(as_results(results), false_rate)


def uncut(results: Results) -> Results:
    return uncut(results._whole) if isinstance(results, _Cut) else results


def as_levels(given: Found | Sequence[Found]) -> list[Found]:
    found = list(given) if isinstance(given, list | tuple) else [cast(Found, given)]
    if not found or not all(isinstance(each, Found) for each in found):
        raise AvismError(
            f"expected a Found or a list of them, not {type(given).__name__}; open a run's files with Output(folder)"
        )
    for coarse, fine in pairwise(each.level for each in found):
        if (fine.number, fine.cells, fine.box) != (coarse.number + 1, 2 * coarse.cells, coarse.box):
            raise AvismError(f"{fine!r} is not the level after {coarse!r}; pass one run's levels in their order")
    return found
