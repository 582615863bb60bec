"""What must hold of a catalogue as a whole before voids are looked for in it."""

import logging
from itertools import product
from typing import Any

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..survey.lattice import even_points
from ..survey.sky import search_tree

log = logging.getLogger("avism")


_GAP = 0.5  # of the other rows' range: a row that lies so far beyond them is a stray
_ODD = 0x9E3779B97F4A7C15  # mixes the bits of a position


def strays(values: Array, low: float | None = None) -> Array:
    """The few rows that lie far above all others, whose range starts at `low` or at their least."""
    ordered = np.sort(values)
    top = ordered[-max(len(values) // 10, 2) - 1 :]
    start = ordered[len(values) // 10] if low is None else low
    gaps = np.flatnonzero(np.diff(top) > _GAP * (top[:-1] - start))
    return np.flatnonzero(values > top[gaps[0]]) if len(gaps) and top[0] > start else np.empty(0, int)


def merge_repeats(position: Array, weight: Array, others: Array) -> tuple[Array, Array, Array]:
    """Objects at one place are one another's only neighbours. Many such become one, with their summed weight."""
    x, y, z = np.ascontiguousarray(position, np.float32).view(np.uint32)
    if np.diff(np.sort((x.astype(np.uint64) << np.uint64(32) | y) * np.uint64(_ODD) + z)).all():  # far quicker
        return position, weight, others
    places = np.ascontiguousarray(position.T, np.float32).view("V12").ravel()
    _, first, which = np.unique(places, return_index=True, return_inverse=True)
    repeats = len(places) - len(first)
    merging = repeats > 0.01 * len(places)
    if repeats:
        outcome = "merged, with their weights added" if merging else "kept"
        log.warning("%d of %d objects repeat the position of another, and are %s", repeats, len(places), outcome)
    if not merging:
        return position, weight, others
    order, total = np.argsort(first), np.bincount(which, weight)
    means = np.array([np.bincount(which, weight * values) / np.maximum(total, 1e-300) for values in others])
    return position[:, first[order]], total[order], means.reshape(len(others), len(first))[:, order]


def among_randoms(position: Array, randoms: Array) -> Array:
    """Which objects are about as near to a random point as the random points there are to each other."""
    randoms, workers = randoms[:, :: randoms.shape[1] // 10**6 + 1], threads.count()
    tree, order = search_tree(randoms.T[_in_blocks(randoms)]), _in_blocks(position)
    distance, nearest = tree.query(position.T[order], workers=workers)
    # The random's eighth neighbour, counting itself, must be at least half as far. A short search settles nearly all.
    near = np.zeros(len(distance), bool)
    for reach in (np.quantile(distance, 0.99) / 2, np.inf):
        rows = np.flatnonzero(~near & (distance <= 2 * reach))
        eighth = tree.query(tree.data[nearest[rows]], [8], distance_upper_bound=reach, workers=workers)[0][:, 0]
        near[rows] = distance[rows] <= 2 * eighth
    result = np.empty_like(near)
    result[order] = near
    return result


def _in_blocks(position: Array) -> Array:
    """An order in which neighbours mostly follow each other, which makes searches several times as fast."""
    low = position.min(axis=1, keepdims=True)
    x, y, z = ((position - low) * (39.9 / max(np.ptp(position, axis=1).max(), 1e-30))).astype(np.uint16)
    return np.argsort((x * 40 + y) * 40 + z, kind="stable")


class Hull:
    """A convex shape round points (3, n): the space between their extremes along a few dozen directions."""

    def __init__(self, position: Array) -> None:
        self._directions = np.array([step for step in product(range(-2, 3), repeat=3) if step > (0, 0, 0)], np.float32)
        self.gaps: list[Any] = []  # blocks that are left out, as `find_gaps` gives them
        self._ranges = [(along.min(), along.max()) for along in (step @ position for step in self._directions)]

    def contains(self, position: Array) -> Array:
        inside = np.ones(position.shape[1:], bool)
        for step, (low, high) in zip(self._directions, self._ranges, strict=True):
            along = np.tensordot(step, position, 1)
            inside &= (along >= low) & (along <= high)
        for gap in self.gaps:
            inside &= ~gap.contains(position)
        return inside


def unfilled_share(hull: Hull, count: int, box: float) -> float:
    """The share of the box outside the hull, or 0 if so many objects leave that much by chance."""
    return uncovered_share(hull, count, (even_points(20000) - 0.5) * box)


def uncovered_share(hull: Hull, count: int, points: Array) -> float:
    """The same share for the volume that the points (3, n) fill."""
    share = 1 - float(hull.contains(points).mean())
    return share if share > 0.06 + 4 * np.log(count) ** 2 / count else 0.0


def warn_of_gaps(position: Array, hull: Hull, box: float) -> None:
    """Voids leave few blocks empty that would hold a hundred objects; a shell or a cone with a gap leaves many."""
    side = min(int(np.cbrt(position.shape[1] / 100)), 16)
    if side >= 4:
        counts = np.histogramdd(position.T, side, [(-box / 2, box / 2)] * 3)[0]
        inside = hull.contains((np.indices(counts.shape) + 0.5) * box / side - box / 2)
        if inside.any() and (empty := (counts[inside] == 0).mean()) > 0.15:
            log.warning(
                "%.0f%% of the volume among the objects is empty in blocks of %.3g Mpc, and will count as void; "
                "for a part of the sky, use `avism convert survey`",
                100 * empty,
                box / side,
            )
