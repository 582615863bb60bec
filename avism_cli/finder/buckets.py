"""The cubes that have no void yet, filed by where their centres are, so that a cube's neighbours are quickly found."""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime.jit import helper, kernel
from ..runtime.lanes import prefetch
from .cubes import HALF_WIDTH, unpack
from .frame import around, wrap

_SIDE = 8  # of a bucket, in cells, about
_INDEX, _PARENT = 4, 5  # an entry is a cube's row followed by these


class Buckets(NamedTuple):
    of_cell: Array  # a cell's bucket along one axis
    ranges: Array  # [z, y, x]: the bucket's first entry, and the one after its last
    entries: Array


def file_cubes(cubes: Array, parents: Array, size: int) -> Buckets:
    side = max(1, size // _SIDE)
    ranges, entries = np.zeros((side, side, side, 2), np.int32), np.empty((len(cubes), 6), np.int32)
    buckets = Buckets(np.arange(size) * side // size, ranges, entries)
    _file(cubes, parents, buckets)
    return buckets


@kernel
def _file(cubes: Array, parents: Array, buckets: Buckets) -> None:
    for cube in range(len(cubes)):
        buckets.ranges[_bucket_of(cubes, cube, buckets)][1] += 1
    start = 0
    for bucket in np.ndindex(buckets.ranges.shape[:3]):
        span = buckets.ranges[bucket]
        span[0], span[1], start = start, start, start + span[1]
    for cube in range(len(cubes)):
        span = buckets.ranges[_bucket_of(cubes, cube, buckets)]
        for column, value in enumerate((*unpack(cubes, cube), cube, np.int64(parents[cube]))):
            buckets.entries[span[1], column] = value
        span[1] += 1


@helper
def _bucket_of(cubes: Array, cube: int, buckets: Buckets) -> tuple[int, int, int]:
    return buckets.of_cell[cubes[cube, 0]], buckets.of_cell[cubes[cube, 1]], buckets.of_cell[cubes[cube, 2]]


@helper
def take_neighbours(buckets: Buckets, cube: tuple[int, int, int, int], parent: int, wraps: bool, taken: Array) -> int:
    """Move to `taken` every cube of this parent that is near enough to merge, and is no larger. Returns how many."""
    z, y, x, width = cube
    size, side, entries, count = len(buckets.of_cell), len(buckets.ranges), buckets.entries, 0
    for k in range(*_reached(buckets, z, 2 * width + 2, wraps)):
        for j in range(*_reached(buckets, y, 2 * width + 2, wraps)):
            for i in range(*_reached(buckets, x, 2 * width + 2, wraps)):
                span = buckets.ranges[wrap(k, side), wrap(j, side), wrap(i, side)]
                for place in range(span[1] - 1, span[0] - 1, -1):
                    entry, separation = entries[place], 0
                    for axis in range(3):
                        apart = abs(cube[axis] - entry[axis])
                        separation = max(separation, min(apart, size - apart) if wraps else apart)
                    if separation <= width + entry[HALF_WIDTH] + 2 and entry[_PARENT] == parent:
                        taken[count] = entry[_INDEX]
                        count += 1
                        span[1] -= 1
                        for column in range(6):
                            entry[column] = entries[span[1], column]
    return count


@helper
def prefetch_neighbours(buckets: Buckets, cube: tuple[int, int, int, int], wraps: bool, entries: bool) -> None:
    """Ask ahead for the ranges that `take_neighbours` will read, or, once those have arrived, for their entries."""
    z, y, x, width = cube
    side, (first, end) = len(buckets.ranges), _reached(buckets, x, 2 * width + 2, wraps)
    for k in range(*_reached(buckets, z, 2 * width + 2, wraps)):
        for j in range(*_reached(buckets, y, 2 * width + 2, wraps)):
            row = buckets.ranges[wrap(k, side), wrap(j, side)]
            if not entries:
                prefetch(row[wrap(first, side)], 0)
                continue
            for i in range(first, end):
                start, stop = row[wrap(i, side)]
                prefetch(buckets.entries[stop - 1 if start < stop else 0], 0)


@helper
def _reached(buckets: Buckets, centre: int, reach: int, wraps: bool) -> tuple[int, int]:
    size, side = len(buckets.of_cell), len(buckets.ranges)
    first, end = around(centre, reach, size, wraps)
    if end - first >= size:
        return 0, side
    return (
        buckets.of_cell[wrap(first, size)] - (side if first < 0 else 0),
        buckets.of_cell[wrap(end - 1, size)] + (side if end > size else 0) + 1,
    )
