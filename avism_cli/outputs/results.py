"""A snapshot's results as analysis sees them, whether they are in files or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from .. import __version__
from ..model.catalogue import CUBE, Found, Level, Map, Provenance
from ..model.errors import AvismError
from ..model.grid import Array, Grid, refine
from ..survey.origin import Origin
from .listings import as_stored
from .noise_file import Noise
from .regions import Box, Sphere, cells_around, ids_within
from .shapes_file import PackedLabels

Value = TypeVar("Value")


class FinishedRun(ABC):
    """A finished run, whether its results are in files or in memory."""

    name: str  # for messages and titles
    snapshot: int
    levels: list[Level]
    _record: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Results of {self.name}; {'; '.join(map(str, self.levels))}>"

    def level(self, level: int | None = None) -> Level:
        """Give the catalogue of one level, with the facts of its grid.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        Level
            Its voids, its cells and its filling fraction.
        """
        return self.levels[self._index(level)]

    def voids(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the voids of one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the voids that have the centre of a cell in this region.

        Returns
        -------
        structured array
            A row for each void, with the columns that `Level` describes.
        """
        voids = self.level(level).voids
        return voids if region is None else voids[np.isin(voids["id"], self._ids(level, region))]

    def cubes(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the cubes of one level. The run must have been made with the setting write_cubes.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the cubes of the voids in this region.

        Returns
        -------
        structured array
            A row for each cube, with the columns that `Found` describes.
        """
        cubes = self._cubes[self._index(level)]
        if region is None:
            return cubes
        return cubes[np.isin(np.where(cubes["void"] < 0, cubes["id"], cubes["void"]), self._ids(level, region))]

    def map(self, level: int | None = None, region: Box | Sphere | None = None) -> Map:
        """Give the gridded fields of one level. Those in a file are memory-mapped.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the smallest block of cells that holds this region.

        Returns
        -------
        Map
            Each cell's void, density contrast and divergence.
        """
        whole = self._maps[self._index(level)]
        if region is None:
            return whole
        block = cells_around(region, self.level(level))
        return Map(whole.labels[block], whole.delta[block], whole.divergence[block])

    def mask(self, level: int | None = None) -> Array | None:
        """Give a survey's mask on one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        array of bool, or None
            True for the cells [x, y, z] inside the survey. A run without a mask gives None.
        """
        return None if (mask := mask_of(self, level)) is None else mask.copy("F")

    @cached_property
    def periodic(self) -> bool:
        """Whether the box is periodic. If no record or config says, it is periodic if voids reach its faces."""
        if "periodic" in self.settings:
            return bool(self.settings["periodic"])
        return any(np.moveaxis(self.map().labels, axis, 0)[face].any() for axis in range(3) for face in (0, -1))

    @cached_property
    def has_velocities(self) -> bool:
        """False if the divergence comes from linear theory, and so is a multiple of delta in a unit of its own."""
        if not has_map(self):
            return bool(self.settings["has_velocity"])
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
        """The snapshot's redshift. It is None for the output of avism.x, which does not state it."""
        return self._record.get("redshift")

    @property
    def version(self) -> str | None:
        """The version of avism that found the voids. It is None for the output of avism.x."""
        return self._record.get("version", __version__ if self._record else None)

    @cached_property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box."""
        return Origin.of(self._record["origin"]) if self._record.get("origin") else None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings that decided the result, by name. They are empty if they are not known."""
        return self._record.get("settings", {})

    @cached_property
    def shifts(self) -> Array | None:
        """The displacement along the line of sight by which the tracers were moved to real space."""
        return None

    def noise(self, level: int | None = None) -> Noise | None:
        """Give what `avism_cli.noise` has stored for one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        object, or None
            It has the arrays `ids`, `significance` and `false_rate`. It is None if no trials have been run.
        """
        stored = (self._noise() or {}).get(str(self.level(level).number))
        return None if stored is None else Noise.of(stored)

    def keep_noise(self, levels: dict[str, Any]) -> None:
        """:meta private:"""
        self._record["noise"] = {**self._record.get("noise", {}), **levels}

    def _noise(self) -> dict[str, Any] | None:
        return self._record.get("noise")

    @property
    def _uncut(self) -> "FinishedRun":
        return self

    @cached_property
    def _remembered(self) -> dict[Hashable, Any]:
        return dict(self._shapes[1])

    @cached_property
    def _shapes(self) -> tuple[dict[int, PackedLabels], dict[Hashable, Any]]:
        """The labels and the measurements that a run without a map has kept."""
        return {}, {}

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


class RunInMemory(FinishedRun):
    """The catalogue is rounded as its file would be, so that every table is the same from either."""

    def __init__(self, found: list[Found]) -> None:
        self._found, self.provenance = found, found[0].context or Provenance({}, None)
        self.name, self.snapshot, self._record = "a run in memory", 1, self.provenance.record
        self.levels = [as_stored(each.level) for each in found]

    @cached_property
    def _maps(self) -> list[Map]:
        return [found.map for found in self._found]

    @cached_property
    def _cubes(self) -> list[Array]:
        return [np.empty(0, CUBE) if found.cubes is None else found.cubes for found in self._found]

    @cached_property
    def _mask(self) -> Array | None:
        return self.provenance.mask

    @cached_property
    def shifts(self) -> Array | None:
        return self.provenance.shifts


def grid_of(results: FinishedRun, level: int | None = None) -> Grid:
    return Grid(results.level(level).cells, results.level(level).box, results.periodic)


def mask_of(results: FinishedRun, level: int | None = None) -> Array | None:
    """As `FinishedRun.mask`, but not a copy where none is needed. It must not be changed."""
    mask = results._mask
    return None if mask is None else refine(mask, results.level(level).cells // len(mask)).T


def has_map(results: FinishedRun) -> bool:
    return not results._uncut._shapes[0]


def labels_of(results: FinishedRun, level: int | None = None, cells: Array | None = None) -> Array:
    """The labels [x, y, z], or those of the `cells` (3, n). A run without a map has them too."""
    if has_map(results):
        labels = results.map(level).labels
        return labels if cells is None else labels[tuple(cells)]
    packed = results._uncut._shapes[0][results.level(level).number]
    labels = packed.whole() if cells is None else packed.at(cells)
    return labels if results is results._uncut else np.where(np.isin(labels, results.voids(level)["id"]), labels, 0)


def has_equal_masses(results: FinishedRun) -> bool:
    """Whether the run is known to be of particles in memory that were given no masses."""
    return bool(results._record.get("equal_masses"))


def uncut(results: FinishedRun) -> FinishedRun:
    """The results with all their voids."""
    return results._uncut


def remembered(results: FinishedRun, key: Hashable, measure: Callable[[], Value]) -> Value:
    """A measurement of the uncut results, which is made only once."""
    known = results._uncut._remembered
    if key not in known:
        known[key] = measure()
    return known[key]


def as_levels(given: Found | Sequence[Found]) -> list[Found]:
    found = list(given) if isinstance(given, list | tuple) else [cast(Found, given)]
    if not found or not all(isinstance(each, Found) for each in found):
        raise AvismError(
            f"expected a run's folder, an Output, or what a find_voids function returns, not {type(given).__name__}"
        )
    for coarse, fine in pairwise(each.level for each in found):
        if (fine.number, fine.cells, fine.box) != (coarse.number + 1, 2 * coarse.cells, coarse.box):
            raise AvismError(f"{fine!r} is not the level after {coarse!r}; pass one run's levels in their order")
    return found
