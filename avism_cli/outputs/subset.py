"""A run's results with only some of their voids."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.catalogue import Map
from ..model.grid import Array
from ..survey.origin import Origin
from .noise_file import Noise
from .results import FinishedRun


@dataclass(frozen=True)
class Cuts:
    """How the voids were chosen."""

    conditions: tuple[str, ...] = ()
    distances: tuple[float, float] = (0.0, np.inf)  # in Mpc from the observer; the volume is cut to these too
    by_position: bool = False  # whether a condition chooses by position, which leaves the volume as it is
    of_voids: bool = False  # whether there is any cut besides the range of distances

    def within_distances(self, position: Array, origin: Origin | None) -> Array:
        """For positions (n, 3)."""
        distance = np.linalg.norm(position - (origin.offset if origin else 0), axis=1)
        return (distance >= self.distances[0]) & (distance < self.distances[1])

    def __str__(self) -> str:
        several = len(self.conditions) > 1
        return " and ".join(f"({each})" if several else each for each in self.conditions) or "none"


class Subset(FinishedRun):
    """`kept` flags the voids of each level of the `whole`, and `noises` are those of the voids that are kept."""

    def __init__(self, whole: FinishedRun, kept: list[Array], cuts: Cuts, noises: list[Noise | None]) -> None:
        self._whole, self._noises, self.cuts = whole, noises, cuts
        self.name, self.snapshot, self._record = whole.name, whole.snapshot, whole._record
        self.settings, self.periodic = whole.settings, whole.periodic
        self.levels = [
            replace(level, voids=level.voids[rows], filling_fraction=level.voids["volume"][rows].sum() / level.box**3)
            for level, rows in zip(whole.levels, kept, strict=True)
        ]

    def noise(self, level: int | None = None) -> Noise | None:
        return self._noises[self._index(level)]

    @property
    def _uncut(self) -> FinishedRun:
        return self._whole

    @cached_property
    def has_velocities(self) -> bool:
        return self._whole.has_velocities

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
            new_ids = np.zeros(level.voids["id"].max(initial=0) + 2, np.int32)  # the last entry serves all higher IDs
            new_ids[level.voids["id"]] = level.voids["id"]
            labels = np.empty(whole.labels.shape, np.int32)
            for plane, old_ids in zip(labels, whole.labels.T, strict=True):
                new_ids.take(old_ids, mode="clip", out=plane)
            maps.append(replace(whole, labels=labels.T))
        return maps

    @cached_property
    def _cubes(self) -> list[Array]:
        return self._whole._cubes

    @cached_property
    def _mask(self) -> Array | None:
        return self._whole._mask


def cuts_of(results: FinishedRun) -> Cuts:
    return results.cuts if isinstance(results, Subset) else Cuts()


def kept_rows(results: FinishedRun, level: int | None = None) -> Array:
    """Flags the voids of the uncut level that are in these results."""
    return np.isin(results._uncut.voids(level)["id"], results.voids(level)["id"])
