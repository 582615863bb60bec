"""`Tracers`: the one type for a set of galaxies, haloes, particles or random points.

The gridding has its own `Particles`, which are float32 and are sorted in place.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..runtime import threads

log = logging.getLogger("avism")

# Roots of x^(n + 1) = x + 1. In n dimensions, their inverse powers are steps that never fall into a pattern.
_ROOTS = {3: 1.2207440846057596, 4: 1.1673039782614187}
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # mixes the bits of a position


@dataclass(frozen=True)
class Tracers:
    """Points with weights. The origin is the centre of the box, or the observer while a survey is converted."""

    position: Array  # (3, n), in comoving Mpc
    weight: Array
    velocity: Array | None = None  # (3, n), in km/s
    weight_formula: str = "none"  # such as "mass" or "w1*w2"; "none" if all weights are 1
    table: Array | None = None  # the number of the table that each tracer comes from
    mean_density: float = 1.0  # their mean 1 + delta, which is not 1 where delta is relative to the cosmic mean

    @classmethod
    def unweighted(cls, position: Array) -> "Tracers":
        return cls(position, np.ones(position.shape[1]))

    @classmethod
    def joined(cls, parts: list["Tracers"]) -> "Tracers":
        """Join the tracers of several tables. A quantity that one table lacks is left out for all."""
        return cls(
            join_arrays([part.position for part in parts]),
            join_arrays([part.weight for part in parts]),
            join_arrays([part.velocity for part in parts]),
            ", ".join(dict.fromkeys(part.weight_formula for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def columns(self) -> list[Array]:
        """x, y, z, then vx, vy, vz if there are velocities, then the weight. The input files have this order."""
        return [*self.position, *(() if self.velocity is None else self.velocity), self.weight]

    @property
    def expected_weight(self) -> float:
        """The total weight that their volume would hold if delta were 0."""
        return self.weight.sum() / self.mean_density

    @cached_property
    def distance(self) -> Array:
        x, y, z = self.position
        return threads.filled(np.empty(len(self)), lambda part: np.sqrt(x[part] ** 2 + y[part] ** 2 + z[part] ** 2))

    @cached_property
    def directions(self) -> Array:
        """Unit vectors (3, n) from the origin."""
        directions = self.position / np.maximum(self.distance, 1e-30)
        directions[0, self.distance == 0] = 1
        return directions

    def where(self, rows: Array | slice) -> "Tracers":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        velocity, table = (None if values is None else values[..., rows] for values in (self.velocity, self.table))
        position, weight = kept_rows(self.position, rows), kept_rows(self.weight, rows)
        return replace(self, position=position, weight=weight, velocity=velocity, table=table)

    def with_total(self, total: float) -> "Tracers":
        """Scale the weights to this sum."""
        return replace(self, weight=self.weight * (total / self.weight.sum(dtype=float)))

    def sample(self, limit: int) -> "Tracers":
        """Take all the tracers, or a random half, third and so on, so that about `limit` are left at most."""
        return self.where(sampled(self.position, len(self) // (len(self) // limit + 1)))

    def without_repeats(self, may_merge: bool) -> "Tracers":
        """Merge the tracers that share a position, if over 1% do. Such tracers are one another's only neighbours.

        Rows that a join has repeated would add noise, so they are refused unless the user has said how to count them.
        """
        x, y, z = np.ascontiguousarray(self.position, np.float32).view(np.uint32)
        hashes = (x.astype(np.uint64) << np.uint64(32) | y) * _HASH_FACTOR + z
        hashes.sort()
        if np.diff(hashes).all():  # this test is far quicker than np.unique
            return self
        places = np.ascontiguousarray(self.position.T, np.float32).view("V12").ravel()
        _, first_rows, place_of_row = np.unique(places, return_index=True, return_inverse=True)
        repeats = len(self) - len(first_rows)
        merging = repeats > 0.01 * len(self)
        found = f"{repeats} of {len(self)} objects repeat the position of another"
        if merging and not may_merge:
            raise AvismError(
                f"{found}; remove the repeated rows. If each row is an object of its own, give {Option('weight')}, "
                "which can be none"
            )
        if repeats:
            log.info("%s, and are %s", found, "merged, with their weights added" if merging else "kept")
        if not merging:
            return self
        order, weight = np.argsort(first_rows), np.bincount(place_of_row, self.weight)
        merged = replace(self.where(first_rows[order]), weight=weight[order])
        if self.velocity is None:
            return merged
        momenta = np.array([np.bincount(place_of_row, self.weight * component) for component in self.velocity])
        return replace(merged, velocity=(momenta / np.maximum(weight, 1e-300))[:, order])


def random_keys(position: Array) -> Array:
    """Give each point (3, n) a random 32-bit number that depends on its place alone, and not on its row."""

    def keys(part: slice) -> Array:
        x, y, z = np.ascontiguousarray(position[:, part], np.float32).view(np.uint32)
        mixed = ((x.astype(np.uint64) << np.uint64(32) | y) * _HASH_FACTOR >> np.uint64(29) ^ z) * _HASH_FACTOR
        return mixed >> np.uint64(32)

    return threads.filled(np.empty(position.shape[1], np.uint32), keys)


def sampled(position: Array, limit: int) -> Array | slice:
    """Choose the rows of about `limit` of the points (3, n). The same points are chosen in any order of the rows."""
    count = position.shape[1]
    if count <= limit:
        return slice(None)
    rows = np.flatnonzero(random_keys(position) < 2**32 * limit // count)
    return rows if len(rows) else slice(limit)  # then nearly all points are at one place


def kept_rows(values: Array, rows: Array | slice) -> Array:
    """Give `values[..., rows]`. Many flagged rows are gathered on all threads."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
        return values
    if isinstance(rows, slice) or rows.dtype != bool or len(rows) < 2**20:
        return values[..., rows]
    parts = threads.spans(len(rows), 2**17)
    starts = np.cumsum([0, *(np.count_nonzero(rows[part]) for part in parts)])
    chosen = np.empty((*values.shape[:-1], starts[-1]), values.dtype)

    def gather(index: int) -> None:
        chosen[..., starts[index] : starts[index + 1]] = values[..., parts[index]].compress(rows[parts[index]], -1)

    threads.each(gather, range(len(parts)))
    return chosen


def join_arrays(parts: list[Any]) -> Any:
    """Join arrays along their last axis. The result is None if any part is None."""
    if any(part is None for part in parts):
        return None
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def even_points(count: int, first: int = 0, dimensions: int = 3) -> Array:
    """Give quasi-random points (dimensions, count) in the unit cube, from number `first` of an endless sequence.

    Any stretch of the sequence fills the cube evenly, so the points add almost no noise to an expected density.
    """
    steps = _ROOTS[dimensions] ** -np.arange(1, dimensions + 1)
    points = 0.5 + steps[:, None] * np.arange(first, first + count)
    return points - np.floor(points)


def even_points_in_box(count: int, box: float) -> Array:
    return (even_points(count) - 0.5) * box


def unit_vectors(longitude: Array, latitude: Array) -> Array:
    """Give unit vectors (3, n) from longitudes and latitudes in degrees."""
    longitude, latitude = np.radians(longitude), np.radians(latitude)
    from_axis = np.cos(latitude)
    return np.array([from_axis * np.cos(longitude), from_axis * np.sin(longitude), np.sin(latitude)])
