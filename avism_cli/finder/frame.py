"""What all steps of the finder share: the frame, its blocks of whole rows, and a stable counting sort.

The frame is the grid that the finder works on: the box itself, or a periodic box with padding or with another origin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import wide

HALF_WIDTH = 3  # a list of cubes is a uint16 array with a row for each: the centre's z, y, x in the frame, and this

Block = tuple[slice, slice]  # planes and rows


@dataclass(frozen=True)
class Frame:
    """Frame cell i is box cell `(i + origin) % cells` on each axis. No field is ever stored at the frame's size."""

    cells: int
    origin: tuple[int, int, int] = (0, 0, 0)  # z, y, x
    padding: int = 0
    wraps: bool = False
    corner: tuple[int, int, int] = (0, 0, 0)  # the box cell at which the fields' arrays start

    @property
    def size(self) -> int:
        return self.cells + 2 * self.padding

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.size,) * 3

    @cached_property
    def sources(self) -> Array:
        """For z, y and x, the box cell of each frame cell."""
        return (np.arange(self.size) + np.array(self.origin)[:, None]) % self.cells

    @cached_property
    def stored(self) -> Array:
        """Each frame cell's index in the fields' arrays. Far from a mask, the index lies outside the arrays."""
        return self.sources - np.array(self.corner)[:, None]

    def at(self, field: Array, cells: Array) -> Array:
        """A box field's values at frame cells, given as rows that start with z, y, x."""
        return field[tuple(source[cells[:, axis]] for axis, source in enumerate(self.stored))]


@helper
def wrap(index: int, size: int) -> int:
    """`index % size` for an index that is less than one period outside."""
    return index + size if index < 0 else index - size if index >= size else index


@helper
def around(centre: int, reach: int, size: int) -> tuple[int, int]:
    """The cells within `reach` of the centre, as a range that is cut at the frame's edge."""
    return max(centre - reach, 0), min(centre + reach + 1, size)


@helper
def unpack(cubes: Array, index: int) -> tuple[int, int, int, int]:
    row = cubes[index]
    return wide(row[0]), wide(row[1]), wide(row[2]), wide(row[HALF_WIDTH])


def blocks(field: Array) -> list[Block]:
    """Tasks that are under way together lie in different planes, and so touch different pages."""
    return [(planes, rows) for rows in threads.spans(field.shape[1], 32) for planes in threads.spans(len(field), 32)]


def window(field: Array, grid: Grid, block: Block, margin: int, beyond: float) -> Array:
    """A copy of the block and a margin, so that a stencil needs no special case at an edge."""
    shape = *(part.stop - part.start + 2 * margin for part in block), field.shape[2] + 2 * margin
    copy = np.empty(shape, field.dtype)
    _copy_cells(field, (block[0].start, block[1].start), margin, grid.periodic, field.dtype.type(beyond), copy)
    return copy


@kernel
def _copy_cells(field: Array, corner: tuple[int, int], margin: int, wraps: bool, beyond: float, copy: Array) -> None:
    planes, rows, size = field.shape
    for k in range(copy.shape[0]):
        for j in range(copy.shape[1]):
            z, y, target = corner[0] + k - margin, corner[1] + j - margin, copy[k, j]
            if not (wraps or (0 <= z < planes and 0 <= y < rows)):
                target[:] = beyond
                continue
            row, middle = field[wrap(z, planes), wrap(y, rows)], target[margin:]
            for x in range(size):
                middle[x] = row[x]
            for x in range(margin):
                target[x], middle[size + x] = (row[size - margin + x], row[x]) if wraps else (beyond, beyond)


class Groups(NamedTuple):
    starts: Array  # the items with key k are members[starts[k] : starts[k + 1]], in their own order
    members: Array


def index_type(count: int) -> type:
    return np.int32 if count < 2**31 else np.int64


def scatter(items: int, bins: int, visit: Callable[[slice, Array, Array], None]) -> Groups:
    """`visit(part, places, members)` goes through some items, and calls `place` for each bin that one belongs in.

    It is called twice: to count, with no room for members, and to fill. Each part has its own places in every bin.
    """
    parts = threads.shares(items, max(2 * bins, 2**14), 1)
    places, kind = np.zeros((len(parts), bins), np.int64), index_type(items)
    threads.each(lambda index: visit(parts[index], places[index], np.empty(0, kind)), range(len(parts)))
    starts = np.zeros(bins + 1, np.int64)
    _first_places(places, starts)
    places[:, 0] = starts[-1] + 16 * np.arange(len(parts))
    members = np.empty(starts[-1] + 16 * len(parts), kind)
    threads.each(lambda index: visit(parts[index], places[index], members), range(len(parts)))
    return Groups(starts, members[: starts[-1]])


def group(keys: Array, bins: int) -> Groups:
    """Group items by their int32 keys. Items with the key 0 are left out."""
    return scatter(len(keys), bins, lambda part, places, members: _visit(keys, part.start, part.stop, places, members))


def by_size(groups: Groups) -> list[slice]:
    """Ranges of keys that have about equally many members."""
    total, bins = int(groups.starts[-1]), len(groups.starts) - 1
    cuts = groups.starts.searchsorted([part.start for part in threads.shares(total, 2**12)]).tolist()
    return [slice(first, end) for first, end in pairwise(sorted({0, *cuts, bins}))]


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` on many threads."""
    taken = np.empty((len(indices), *values.shape[1:]), values.dtype)
    threads.each(lambda part: values.take(indices[part], 0, taken[part], "wrap"), threads.spans(len(indices), 2**17))
    return taken


@helper
def place(item: int, key: int, places: Array, members: Array) -> None:
    """Bin 0 takes nothing. Its items all go to one spare place, which saves a branch that cannot be foreseen."""
    if len(members):
        members[np.uint64(places[np.uint64(key)])] = item
    places[np.uint64(key)] += key != 0


@kernel
def _visit(keys: Array, first: int, end: int, places: Array, members: Array) -> None:
    for item in range(first, end):
        place(item, keys[np.uint64(item)], places, members)


@kernel
def _first_places(places: Array, starts: Array) -> None:
    """Turn each part's counts into the places where that part writes."""
    for counts in places:
        for key in range(len(counts)):
            counts[key], starts[key + 1] = starts[key + 1], starts[key + 1] + counts[key]
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for counts in places:
        for key in range(len(counts)):
            counts[key] += starts[key]


@helper
def final_label(merged_into: Array, void: int) -> int:
    """The end of a chain of voids that were each taken over by the next."""
    while merged_into[void] != void:
        void = merged_into[void]
    return void
