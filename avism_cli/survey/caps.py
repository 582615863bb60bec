"""The caps of a survey: its separate parts of the sky, each with its own number of randoms per galaxy."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.errors import import_extra
from ..model.grid import Array
from ..runtime import threads
from .points import Points

_SIDE = 48  # of a grid around the unit sphere. Its cells span 2.4 degrees, so a gap of 8 degrees always parts two caps.
_FEWEST = 100  # galaxies; a smaller part of the sky counts to the nearest cap
_SAMPLE, _BATCH = 10**6, 2**16


@dataclass(frozen=True)
class Caps:
    count: int
    _of_cell: Array

    @classmethod
    def of(cls, galaxies: Points, randoms: Points) -> "Caps":
        ndimage = import_extra("scipy.ndimage", "astro")
        counts, covered = (
            np.bincount(_cells(each.sample(_SAMPLE).position), minlength=_SIDE**3).reshape((_SIDE,) * 3)
            for each in (galaxies, randoms)
        )
        parts = ndimage.label(covered > 0, np.ones((3, 3, 3)))[0]
        large = np.flatnonzero(np.bincount(parts.ravel(), counts.ravel())[1:] >= _FEWEST) + 1
        if len(large) < 2:
            return cls(1, np.zeros(_SIDE**3, np.int16))
        nearest = ndimage.distance_transform_edt(~np.isin(parts, large), return_distances=False, return_indices=True)
        return cls(len(large), large.searchsorted(parts[tuple(nearest)]).astype(np.int16).ravel())

    def containing(self, points: Points) -> Array:
        """Each point's cap, numbered from 0."""
        if self.count == 1:
            return np.zeros(len(points), np.int16)
        parts = threads.spans(len(points), _BATCH)
        return np.concatenate(threads.each(lambda part: self._of_cell[_cells(points.position[:, part])], parts))


def _cells(position: Array) -> Array:
    directions = position / np.maximum(np.linalg.norm(position, axis=0), 1e-30)
    x, y, z = ((directions + 1) * (_SIDE / 2)).astype(np.int32).clip(0, _SIDE - 1)
    return (x * _SIDE + y) * _SIDE + z


def nearest_table(galaxies: Points, randoms: Points) -> Array:
    """For each galaxy, the table of the nearest random point."""
    sample = randoms.sample(_SAMPLE)
    nearest = import_extra("scipy.spatial", "astro").cKDTree(sample.position.T).query(galaxies.position.T)[1]
    return np.zeros(len(galaxies), np.int16) if sample.table is None else sample.table[nearest]


def scaled(galaxies: Points, randoms: Points, groups: tuple[Array, Array]) -> tuple[Points, Array]:
    """The randoms, weighted so that each group has its galaxies' share of the total; and the factors.

    `groups` number the galaxies' and the randoms' groups. A group without galaxies keeps its weights, so that it shows.
    """
    count = max(each.max() for each in groups) + 1
    found, expected = np.bincount(groups[0], galaxies.weight, count), np.bincount(groups[1], randoms.weight, count)
    both = (found > 0) & (expected > 0)
    factors = np.divide(found / found.sum(), expected / expected.sum(), out=np.ones(count), where=both)
    weight = factors[groups[1]]
    weight *= randoms.weight
    return replace(randoms, weight=weight), factors
