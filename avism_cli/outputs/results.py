"""A snapshot's results as analysis sees them, whether they are in files or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from ..model.catalogue import CUBE, Context, Found, Level, Map
from ..model.errors import AvismError
from ..model.grid import Array, refine
from ..survey.origin import Origin
from .listings import as_stored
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
        cells = self.level(level).cells
        return None if self._mask is None else refine(self._mask, cells // len(self._mask)).copy().T

    @cached_property
    def periodic(self) -> bool:
        """Where no record or config says, from the map: avism.x leaves the faces of an open box free of voids."""
        if "periodic" in self._settings:
            return bool(self._settings["periodic"])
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

    @cached_property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box."""
        return Origin.of(self._record["origin"]) if self._record.get("origin") else None

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return self._record.get("settings", {})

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
        self._found, self._context = found, found[0].context or Context({}, None)
        self.name, self.snapshot, self._record = "a run in memory", 1, self._context.record
        self.levels = [as_stored(each.level) for each in found]

    @cached_property
    def _maps(self) -> list[Map]:
        return [found.map for found in self._found]

    @cached_property
    def _cubes(self) -> list[Array]:
        return [np.empty(0, CUBE) if found.cubes is None else found.cubes for found in self._found]

    @cached_property
    def _mask(self) -> Array | None:
        return self._context.mask


AnyResults = Results | Found | Sequence[Found]


def as_results(given: AnyResults) -> Results:
    return given if isinstance(given, Results) else _InMemory(as_levels(given))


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
