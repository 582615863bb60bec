"""Merging cubes into voids.

Each step depends on all before it, so this runs on one thread. Its time goes into waiting for memory, so what the
next cubes need is asked for ahead.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import prefetch
from ..runtime.progress import track
from .buckets import Buckets, file_cubes, prefetch_neighbours, take_neighbours
from .cubes import pieces, unpack
from .frame import Frame, around, wrap


class Merged(NamedTuple):
    labels: Array  # the frame's cells, by their void's ID, which is that of its founding cube
    voids: Array  # each cube's
    recruiters: Array  # for each cube, the one that brought it into its void, which may be itself


def merge(cubes: Array, order: Array, parents: Array, frame: Frame, lowest_id_wins: bool) -> Merged:
    """Visit the cubes in `order`, largest first. Those of different `parents` never merge."""
    buckets, taken = file_cubes(cubes, parents, frame.size), np.empty(len(cubes), np.int32)
    labels = np.empty(frame.shape, np.int32)
    threads.each(lambda part: labels[part].fill(0), threads.slabs(frame.size))
    merged = Merged(labels, np.zeros(len(cubes), np.int32), np.arange(len(cubes), dtype=np.int32))
    parts = threads.spans(len(order), 2**14)
    for part in track(parts, len(parts), "merging"):
        _merge(cubes, order[part], parents, frame.wraps, lowest_id_wins, buckets, taken, merged)
    return merged


@kernel
def _merge(
    cubes: Array,
    order: Array,
    parents: Array,
    wraps: bool,
    lowest_id_wins: bool,
    buckets: Buckets,
    taken: Array,
    merged: Merged,
) -> None:
    labels, voids, recruiters = merged
    for turn, cube in enumerate(order):
        if turn + 6 < len(order):  # each of these needs what the one before it asked for two turns ago
            _prefetch_cube(cubes, parents, voids, order[turn + 6])
            prefetch_neighbours(buckets, unpack(cubes, order[turn + 4]), wraps, False)
            prefetch_neighbours(buckets, unpack(cubes, order[turn + 2]), wraps, True)
        if voids[cube] == 0:
            voids[cube] = _nearest_void(cubes, cube, parents, wraps, lowest_id_wins, labels) or cube + 1
        # A cube that has just got its void is still filed, and so is painted with its neighbours.
        neighbours = taken[: take_neighbours(buckets, unpack(cubes, cube), parents[cube], wraps, taken)]
        for other in neighbours:
            voids[other], recruiters[other] = voids[cube], cube
            _prefetch_cells(cubes, other, labels)
        for other in neighbours:
            _paint(cubes, other, voids[cube], labels)


@helper
def _nearest_void(cubes: Array, cube: int, parents: Array, wraps: bool, lowest_id_wins: bool, labels: Array) -> int:
    """The void of the same parent that has a cell nearest to the centre, within or beside the cube; or 0."""
    z, y, x, width = unpack(cubes, cube)
    size, void, least = len(labels), 0, 1 << 62
    for k in range(*around(z, width + 1, size, wraps)):
        for j in range(*around(y, width + 1, size, wraps)):
            row = labels[wrap(k, size), wrap(j, size)]
            for i in range(*around(x, width + 1, size, wraps)):
                label = row[wrap(i, size)]
                if label and parents[label - 1] == parents[cube]:
                    distance2 = (k - z) ** 2 + (j - y) ** 2 + (i - x) ** 2
                    if distance2 < least or (lowest_id_wins and distance2 == least and label < void):
                        void, least = label, distance2
    return void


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


@helper
def _prefetch_cube(cubes: Array, parents: Array, voids: Array, cube: int) -> None:
    prefetch(cubes[cube], 0)
    prefetch(parents, cube)
    prefetch(voids, cube)


@helper
def _prefetch_cells(cubes: Array, cube: int, labels: Array) -> None:
    z, y, x, width = unpack(cubes, cube)
    if width <= 3:  # the hardware foresees the rows of a larger cube by itself
        for k in range(z - width, z + width + 1):
            for j in range(y - width, y + width + 1):
                prefetch(labels[wrap(k, len(labels)), wrap(j, len(labels))], x)
