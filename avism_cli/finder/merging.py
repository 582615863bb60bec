"""Merging cubes into voids. Each step depends on all before it, so this runs on one thread."""

from typing import NamedTuple

import numpy as np

from ..model import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.progress import track
from .cubes import pieces, unpack
from .frame import Frame, wrap

_BUCKET = 8  # cells a side, about


class _Waiting(NamedTuple):
    """The cubes that may still lack a void, by the bucket that holds their centre. Buckets shrink as they are read."""

    of_cell: Array  # a cell's bucket along one axis
    start: Array  # [z, y, x]: where the bucket's cubes start in `cubes`
    length: Array
    cubes: Array


class Merged(NamedTuple):
    labels: Array  # the frame's cells, by their void's ID, which is that of its founding cube
    voids: Array  # each cube's
    recruiters: Array  # for each cube, the one that brought it into its void, which may be itself


def merge(cubes: Array, order: Array, parents: Array, frame: Frame, lowest_id_wins: bool) -> Merged:
    """Visit the cubes in `order`. Those of different `parents` never merge."""
    side = max(1, frame.size // _BUCKET)
    of_cell = np.arange(frame.size) * side // frame.size
    bucket = np.ravel_multi_index(tuple(of_cell[cubes[:, axis]] for axis in range(3)), (side,) * 3)
    count = np.bincount(bucket, minlength=side**3).reshape((side,) * 3)
    waiting = _Waiting(of_cell, count.cumsum().reshape(count.shape) - count, count, np.argsort(bucket))

    merged = Merged(
        np.empty(frame.shape, np.int32), np.zeros(len(cubes), np.int32), np.arange(len(cubes), dtype=np.int32)
    )
    threads.each(lambda part: merged.labels[part].fill(0), threads.slabs(frame.size))
    parts = threads.spans(len(order), 2**14)
    for part in track(parts, len(parts), "merging"):
        _merge(cubes, order[part], parents, frame.wraps, lowest_id_wins, waiting, merged)
    return merged


@kernel
def _merge(
    cubes: Array, order: Array, parents: Array, wraps: bool, lowest_id_wins: bool, waiting: _Waiting, merged: Merged
) -> None:
    labels, voids, _ = merged
    for cube in order:
        if voids[cube] == 0:
            voids[cube] = _nearest_void(cubes, cube, parents, wraps, lowest_id_wins, labels) or cube + 1
            _paint(cubes, cube, voids[cube], labels)
        _recruit(cubes, cube, parents, wraps, waiting, merged)


@helper
def _nearest_void(cubes: Array, cube: int, parents: Array, wraps: bool, lowest_id_wins: bool, labels: Array) -> int:
    """The void of the same parent that has a cell nearest to the centre, within or beside the cube; or 0."""
    z, y, x, width = unpack(cubes, cube)
    size, void, least = len(labels), 0, 1 << 62
    for k in range(*_around(z, width + 1, size, wraps)):
        for j in range(*_around(y, width + 1, size, wraps)):
            row = labels[wrap(k, size), wrap(j, size)]
            for i in range(*_around(x, width + 1, size, wraps)):
                label = row[wrap(i, size)]
                if label and parents[label - 1] == parents[cube]:
                    distance2 = (k - z) ** 2 + (j - y) ** 2 + (i - x) ** 2
                    if distance2 < least or (lowest_id_wins and distance2 == least and label < void):
                        void, least = label, distance2
    return void


@helper
def _around(centre: int, reach: int, size: int, wraps: bool) -> tuple[int, int]:
    return (centre - reach, centre + reach + 1) if wraps else (max(centre - reach, 0), min(centre + reach + 1, size))


@helper
def _recruit(cubes: Array, cube: int, parents: Array, wraps: bool, waiting: _Waiting, merged: Merged) -> None:
    """Bring every cube nearby that has no void yet into this one's. None of them is larger than this one."""
    z, y, x, width = unpack(cubes, cube)
    labels, voids, recruiters = merged
    size, side = len(labels), len(waiting.length)
    for k in range(*_buckets(waiting, z, 2 * width + 2, wraps)):
        for j in range(*_buckets(waiting, y, 2 * width + 2, wraps)):
            for i in range(*_buckets(waiting, x, 2 * width + 2, wraps)):
                bucket = wrap(k, side), wrap(j, side), wrap(i, side)
                if waiting.length[bucket] == 0:
                    continue
                start = end = waiting.start[bucket]
                for other in waiting.cubes[start : start + waiting.length[bucket]]:
                    if voids[other]:
                        continue
                    other_z, other_y, other_x, other_width = unpack(cubes, other)
                    apart = max(
                        _apart(z, other_z, size, wraps),
                        _apart(y, other_y, size, wraps),
                        _apart(x, other_x, size, wraps),
                    )
                    if apart <= width + other_width + 2 and parents[other] == parents[cube]:
                        voids[other], recruiters[other] = voids[cube], cube
                        _paint(cubes, other, voids[cube], labels)
                    else:
                        waiting.cubes[end] = other
                        end += 1
                waiting.length[bucket] = end - start


@helper
def _buckets(waiting: _Waiting, centre: int, reach: int, wraps: bool) -> tuple[int, int]:
    size, side = len(waiting.of_cell), len(waiting.length)
    first, end = _around(centre, reach, size, wraps)
    if end - first >= size:
        return 0, side
    return (
        waiting.of_cell[wrap(first, size)] - (side if first < 0 else 0),
        waiting.of_cell[wrap(end - 1, size)] + (side if end > size else 0) + 1,
    )


@helper
def _apart(a: int, b: int, size: int, wraps: bool) -> int:
    return min(abs(a - b), size - abs(a - b)) if wraps else abs(a - b)


@helper
def _paint(cubes: Array, cube: int, void: int, labels: Array) -> None:
    z, y, x, width = unpack(cubes, cube)
    size = len(labels)
    for first, end in pieces(x - width, x + width + 1, size):
        if first < end:
            for k in range(z - width, z + width + 1):
                for j in range(y - width, y + width + 1):
                    row = labels[wrap(k, size), wrap(j, size), first:end]
                    for i in range(len(row)):
                        row[i] = row[i] or np.int32(void)
