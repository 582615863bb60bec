"""Merging cubes into voids.

The rule visits the cubes in turn, but its result is two minima and a look-up, which threads can take in any order:

1. A cube's recruiter is the cube of the earliest turn within merging reach, which may be itself.
2. A cell belongs with the earliest recruiter of the cubes that cover it.
3. A cube that is its own recruiter joins the void of the nearest cell whose recruiter came before it, or founds one.
   Every other cube has its recruiter's void.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import absolute, bits, load, lower_to, maximum, prefetch, spread, trailing_zeros
from .frame import Frame, around, final_label, take, unpack
from .runs import SIDE, Runs, Tiles, corner_of, each_tile, encode, make_tiles, paint, reached

_CUBE, _DISTANCE, _CELL, _RECRUITER = range(4)  # the columns of a list of nearest cells


class Merged(NamedTuple):
    """Cubes go by their turns. A label is a void's place in rank order, from 1."""

    founders: Array
    labels: Array  # each cube's
    recruiters: Array
    runs: Runs  # the cells' labels


def merge(cubes: Array, parents: Array, frame: Frame) -> Merged:
    """The cubes are in rank order. Those of different `parents` never merge; that list is empty if all have one."""
    tiles, recruiters = make_tiles(cubes, frame), np.empty(len(cubes), np.int32)
    parts = threads.spans(len(cubes), 2**17)
    threads.each(lambda part: np.copyto(recruiters[part], np.arange(part.start, part.stop)), parts)

    def recruit(first: int, end: int, canvas: Array) -> None:
        places, room = np.empty(-(-frame.size // SIDE) + 2, np.int64), 32 * frame.size
        while needed := _recruit(tiles, first, end, parents, places, *_new_entries(room), recruiters):
            room = 2 * needed

    def look(first: int, end: int, canvas: Array) -> Array:
        rows = np.empty((4 * frame.size, 4), np.int64)
        while (count := _look(tiles, first, end, parents, recruiters, canvas, rows)) > len(rows):
            rows = np.empty((count, 4), np.int64)
        return rows[:count].copy()

    each_tile(tiles, recruit, "merging")
    nearest = np.concatenate(each_tile(tiles, look, "joining"))
    founders, labels = _assign(nearest, recruiters)
    return Merged(founders, labels, recruiters, encode(tiles, recruiters, labels))


def _new_entries(room: int) -> tuple[Array, Array]:
    """Room for the z, y, x and reach of so many cubes, and for their turns."""
    return np.empty((4, room + WIDTH), np.float32), np.empty(room, np.int32)


def _assign(nearest: Array, recruiters: Array) -> tuple[Array, Array]:
    """The founders' turns, and each cube's label. Only the few cubes that are their own recruiters go in order."""
    parts, links = threads.spans(len(recruiters), 2**17), np.empty_like(recruiters)

    def own_recruiters(part: slice) -> Array:
        links[part] = recruiters[part]
        return part.start + np.flatnonzero(recruiters[part] == np.arange(part.start, part.stop))

    leaders = np.concatenate([np.empty(0, np.int64), *threads.each(own_recruiters, parts)])
    _join(take(nearest, np.argsort(nearest[:, _CUBE])), links)
    founders, labels = leaders[links[leaders] == leaders], np.empty_like(recruiters)
    labels[founders] = np.arange(1, len(founders) + 1)
    threads.each(lambda part: _label(links, part.start, part.stop, labels), parts)
    return founders, labels


@kernel
def _recruit(
    tiles: Tiles, first: int, end: int, parents: Array, places: Array, boxes: Array, turns: Array, recruiters: Array
) -> int:
    """Two cubes merge if they overlap once each has another layer, so they share a stretch of some tile.

    Returns 0, or the room for entries that was lacking.
    """
    size, count = tiles.size, len(places) - 2
    for tile in range(first, end):
        members = tiles.near.members[tiles.near.starts[tile] : tiles.near.starts[tile + 1]]
        places[:] = 0
        for index, turn in enumerate(members):
            prefetch(tiles.cubes[members[min(index + 16, len(members) - 1)]], 0)
            prefetch(recruiters, turn)
            _, _, x, width = unpack(tiles.cubes, turn)
            for i in range(*reached(x, width + 1, size)):
                places[i + 2] += 1
        for i in range(2, len(places)):
            places[i] += places[i - 1]
        if places[-1] > len(turns):
            return places[-1]
        for turn in members:
            z, y, x, width = unpack(tiles.cubes, turn)
            for i in range(*reached(x, width + 1, size)):
                at = np.uint64(places[i + 1])
                boxes[0, at] = z
                boxes[1, at] = y
                boxes[2, at] = x
                boxes[3, at] = width + 1
                turns[at] = turn
                places[i + 1] += 1
        for i in range(count):
            for entry in range(places[i] + 1, places[i + 1]):
                lower_to(recruiters, turns[entry], _earliest(boxes, turns, places[i], entry, parents))
    return 0


@helper
def _earliest(boxes: Array, turns: Array, first: int, entry: int, parents: Array) -> int:
    """The first turn from `first` on that merges with the entry. At the latest that is its own."""
    while True:
        gap = spread(0)
        for axis in range(3):
            apart = absolute(load(boxes[axis], first) - boxes[axis, np.uint64(entry)])
            gap = maximum(gap, apart)
        close = bits(gap <= load(boxes[3], first) + boxes[3, np.uint64(entry)])
        while close:
            other = turns[np.uint64(first + trailing_zeros(close))]
            if not len(parents) or parents[other] == parents[turns[entry]]:
                return other
            close &= close - 1
        first += WIDTH


@kernel
def _look(tiles: Tiles, first: int, end: int, parents: Array, recruiters: Array, canvas: Array, rows: Array) -> int:
    """List the nearest earlier cells that each tile has for the cubes that are their own recruiters."""
    count = 0
    for tile in range(first, end):
        paint(tiles, tile, recruiters, canvas)
        for turn in tiles.near.members[tiles.near.starts[tile] : tiles.near.starts[tile + 1]]:
            if recruiters[turn] == turn:
                count = _nearest_cells(tiles, tile, turn, parents, canvas, rows, count)
    return count


@helper
def _nearest_cells(tiles: Tiles, tile: int, turn: int, parents: Array, canvas: Array, rows: Array, count: int) -> int:
    """Among those within or beside the cube. Past the end of `rows`, they are only counted."""
    z, y, x, width = unpack(tiles.cubes, turn)
    z0, y0 = corner_of(tiles, tile)
    size = tiles.size
    start, least, (first, end) = count, 1 << 62, around(x, width + 1, size)
    for k in range(*around(z, width + 1, size)):
        for j in range(*around(y, width + 1, size)) if 0 <= k - z0 < SIDE else range(0):
            across = (k - z) ** 2 + (j - y) ** 2
            if across > least or not 0 <= j - y0 < SIDE:
                continue
            row = canvas[k - z0, j - y0]
            for i in range(first, end):
                recruiter, distance2 = row[np.uint64(i)], across + (i - x) ** 2
                if (
                    recruiter < turn
                    and distance2 <= least
                    and (not len(parents) or parents[recruiter] == parents[turn])
                ):
                    count = start if distance2 < least and count <= len(rows) else count
                    least = distance2
                    if count < len(rows):
                        rows[count, _CUBE] = turn
                        rows[count, _DISTANCE] = distance2
                        rows[count, _RECRUITER] = recruiter
                        rows[count, _CELL] = (k * 4 * size + j) * 4 * size + i
                    count += 1
    return count


@kernel
def _join(nearest: Array, links: Array) -> None:
    """Link each cube in the list to the founder of its nearest cell's void. A tie goes by storage order."""
    best = (0, 0)
    for row in range(len(nearest)):
        cube, founder = nearest[row, _CUBE], final_label(links, nearest[row, _RECRUITER])
        merit = nearest[row, _DISTANCE], nearest[row, _CELL]
        if row == 0 or cube != nearest[row - 1, _CUBE] or merit < best:
            links[cube], best = founder, merit


@kernel
def _label(links: Array, first: int, end: int, labels: Array) -> None:
    """The founders have theirs already."""
    for turn in range(first, end):
        labels[turn] = labels[final_label(links, turn)]
