"""Exact neighbours from a part of the particles. MPI ranks and runs within a memory budget both work this way.

A region is searched among its own particles and a layer of ghosts round it. Each search ends with a sphere that holds
its neighbours. If no sphere reaches a particle that was left out, the neighbours are exact. Otherwise the layer is
widened, and the region is searched again.

For a snapshot on disk, a region is halved until its buckets fit in memory together with its layer of ghosts. So regions
are small where particles are dense.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..model.grid import Array, Grid, Part
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from .buckets import Buckets

Spheres = Callable[[], tuple[Array, Array]]  # makes centres (3, n) and radii; a negative radius is no sphere

SLACK = 1e-5  # of the box, for the rounding of distances

_GROUP = 256  # spheres that share a bounding box

log = logging.getLogger("avism")


def first_layer(grid: Grid, particles: int, neighbours: int) -> float:
    """The width in Mpc to try first: the neighbour radius at 1% of the mean density. Most voids are denser."""
    radius = np.cbrt(100 * neighbours * grid.box**3 / particles / (4 / 3 * np.pi))
    return max(float(radius), float(grid.dx))


def widened(layer: Array | float, needed: Array | float) -> Array:
    """A search among too few particles overstates its reach, so no layer grows more than threefold at once."""
    return np.clip(1.25 * needed, layer, 3 * layer)


def gaps(box: Array, boxes: Array, grid: Grid) -> Array:
    """The distances from one box to many. A box is its low x, y, z and its high x, y, z."""
    below, above = boxes[:, :3] - box[3:], box[:3] - boxes[:, 3:]
    gap = np.maximum(below, above)
    if grid.periodic:
        gap = np.minimum(gap, grid.box + np.minimum(below, above))
    return np.linalg.norm(gap.clip(0), axis=1)


def reached(spheres: Sequence[Spheres], boxes: Array, grid: Grid) -> Array:
    """Which of the boxes any sphere reaches. Threads only ever set a flag, so their order does not matter."""
    flags, period = np.zeros(len(boxes), bool), grid.box if grid.periodic else 0.0

    def mark(make: Spheres) -> None:
        centres, radii = make()
        _mark(np.ascontiguousarray(centres), radii, boxes, period, SLACK * grid.box, flags, np.empty(6))

    threads.each(mark, spheres if len(boxes) else [])
    return flags


@kernel
def _mark(centres: Array, radii: Array, boxes: Array, period: float, slack: float, flags: Array, around: Array) -> None:
    for first in range(0, len(radii), _GROUP):
        end, widest = min(first + _GROUP, len(radii)), -1.0
        for axis in range(3):
            around[axis], around[3 + axis] = np.inf, -np.inf
        for i in range(first, end):
            if radii[i] >= 0:
                widest = max(widest, radii[i])
                for axis in range(3):
                    around[axis] = min(around[axis], centres[axis, i])
                    around[3 + axis] = max(around[3 + axis], centres[axis, i])
        for index in range(len(boxes) if widest >= 0 else 0):
            box = boxes[index]
            if not flags[index] and _gap2(box, around[:3], around[3:], period) <= (widest + slack) ** 2:
                for i in range(first, end):
                    if radii[i] >= 0 and _gap2(box, centres[:, i], centres[:, i], period) <= (radii[i] + slack) ** 2:
                        flags[index] = True
                        break


@helper
def _gap2(box: Array, low: Array, high: Array, period: float) -> float:
    total = 0.0
    for axis in range(3):
        below, above = box[axis] - high[axis], low[axis] - box[3 + axis]
        gap = min(max(below, above), period + min(below, above)) if period else max(below, above)
        total += max(gap, 0.0) ** 2
    return total


@dataclass(frozen=True)
class OwnBuckets:
    """A region whose particles look for their neighbours."""

    own: Array
    boxes: Array  # of all buckets

    @property
    def size(self) -> int:
        return len(self.own)

    @property
    def box(self) -> Array:
        return np.append(self.boxes[self.own, :3].min(axis=0), self.boxes[self.own, 3:].max(axis=0))

    def halves(self) -> list["OwnBuckets"]:
        centres = self.boxes[self.own, :3] + self.boxes[self.own, 3:]
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        return [OwnBuckets(half, self.boxes) for half in np.array_split(self.own[order], 2)]


@dataclass(frozen=True)
class OwnCells:
    """A region whose cells look for their neighbours."""

    part: Part
    grid: Grid

    @property
    def own(self) -> Array:
        return np.empty(0, np.int64)

    @property
    def size(self) -> int:
        return int(np.prod([each.stop - each.start for each in self.part]))

    @property
    def box(self) -> Array:
        return self.grid.centres[
            [[each.start for each in self.part[::-1]], [each.stop - 1 for each in self.part[::-1]]]
        ].ravel()

    def halves(self) -> list["OwnCells"]:
        axis = int(np.argmax([each.stop - each.start for each in self.part]))
        first, end = self.part[axis].start, self.part[axis].stop
        middle = first + (end - first) // 2 // (step := 8 if end - first >= 16 else 1) * step  # at whole bricks
        halves = []
        for span in (slice(first, middle), slice(middle, end)):
            z, y, x = (span if at == axis else each for at, each in enumerate(self.part))
            halves.append(OwnCells((z, y, x), self.grid))
        return halves


Region = TypeVar("Region", OwnBuckets, OwnCells)


@dataclass(frozen=True)
class Searched:
    """A region's search among some buckets. `keep` stores its results, and is called if they are exact."""

    spheres: list[Spheres]
    widest: float
    keep: Callable[[], None]


def pieces(region: Region, most: int) -> Iterator[Region]:
    """The region cut into parts of at most this size."""
    if region.size <= most:
        yield region
    else:
        for half in region.halves():
            yield from pieces(half, most)


class RegionSearch(Generic[Region]):
    """`search` is given a region and the buckets to hold, in the order of their tree.

    `crowded` is given a single cell or bucket whose spheres reach more buckets than fit in memory, and those buckets.
    """

    def __init__(
        self,
        buckets: Buckets,
        grid: Grid,
        neighbours: int,
        search: Callable[[Region, Array], Searched],
        crowded: Callable[[Region, Array, float], None],
    ) -> None:
        self._buckets, self._grid, self._room = buckets, grid, buckets.sizes.room
        self._search: Callable[[Region, Array], Searched] = search
        self._crowded: Callable[[Region, Array, float], None] = crowded
        self._layer = first_layer(grid, buckets.sizes.particles, neighbours)
        self._fewest = neighbours // buckets.sizes.bucket + 2

    def run(self, region: Region, needed: Array | None = None) -> None:
        """`needed` are buckets that are known to hold all the region's neighbours."""
        distance = gaps(region.box, self._buckets.boxes, self._grid)
        closest = distance.min()
        distance[region.own] = -1
        nearest = np.argsort(distance, kind="stable")
        if needed is None:
            wanted = nearest[: max(np.count_nonzero(distance <= closest + self._layer), self._fewest)]
            # Beside a halo, no halving would bring the whole layer down to size. The search shows what is needed.
            halve = len(wanted) > self._room and np.count_nonzero(distance <= 0) > self._room // 8
        else:
            wanted = nearest[np.isin(nearest, np.append(needed, region.own))]
            halve = False
        if halve and region.size > 1:
            for half in region.halves():
                self.run(half)
            return

        if (failure := self._try(region, wanted[: self._room], distance)) is None:
            return
        reach, widest = failure
        if needed is None:
            log.debug("a search went beyond the ghost layer; widening it")
            self._layer = float(widened(self._layer, distance[reach].max() - closest))
        if len(reach) <= self._room or (region.size == 1 and (needed is None or len(reach) < len(needed))):
            self.run(region, reach)
        elif region.size > 1:
            for half in region.halves():
                self.run(half, reach)
        else:
            self._crowded(region, reach, widest)

    def _try(self, region: Region, held: Array, distance: Array) -> tuple[Array, float] | None:
        """Search, and keep the results if they are exact. If not, return the buckets reached and the widest radius."""
        searched = self._search(region, self._buckets.in_tree_order(held))
        boxes = self._buckets.boxes
        near = np.flatnonzero(distance <= searched.widest + 2 * SLACK * self._grid.box)
        if not reached(searched.spheres, boxes[np.setdiff1d(near, held)], self._grid).any():
            searched.keep()
            return None
        return np.union1d(near[reached(searched.spheres, boxes[near], self._grid)], region.own), searched.widest
