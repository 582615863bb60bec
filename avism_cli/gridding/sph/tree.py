"""A k-d tree whose particles are stored in leaf order.

The tree is a complete binary heap: node 1 is the root, node i has the children 2i and 2i + 1, and the second half of
the nodes are the leaves. Leaf j holds particles 16j to 16j + 15, so the only thing stored is each node's box.

Each node is halved along its widest axis by quickselect. The order decides how every later sum rounds, so it is that of
one fixed partition: each particle in turn swaps with the first that is not below the pivot. Large nodes work out its
outcome on many threads. Smaller ones are copied to rows of x, y, z and an index, which move as one vector.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.operations import (
    LANE,
    bit_count,
    float_above,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    swap_fours,
    trailing_zeros,
    where,
    wide,
)
from ...runtime.progress import track

LEAF = WIDTH
_ROWS = 2**22  # particles in a node that is copied to rows
_SUBTREE = 2**15  # particles that one task sorts all the way down, in its core's cache
_SAMPLE = 255  # the most keys that a pivot is chosen from
_PIECE = 2**16
_COLUMN = LANE % 4


def sort_into_leaves(position: Array, size: int) -> Array:
    """Sort the particles in place, for a root of `size` places. Returns the index that each particle had before."""
    count = position.shape[1]
    order: Array = np.empty(count, np.int32 if count < 2**31 else np.int64)
    threads.each(lambda part: np.copyto(order[part], np.arange(part.start, part.stop)), threads.spans(count, _PIECE))
    if size > _ROWS:
        spare = np.empty_like(order), np.empty_like(order)
        while size > _ROWS:
            for first in range(0, count - size // 2, size):
                _halve_together(position, order, first, min(first + size, count), first + size // 2, spare)
            size //= 2
        del spare
    rows = np.empty((min(count, size * -(-threads.count() // 8)), 4), np.float32)
    for part in track(waves := threads.spans(count, max(len(rows), 1)), len(waves), "sorting particles"):
        _sort_rows(position, order, part, size, rows[: part.stop - part.start])
    return order


def reorder(columns: list[Array], order: Array, spare: Array | None = None) -> None:
    """Put `column[order]` in each column's place. `spare` has room for one."""
    room = np.empty_like(order) if spare is None else spare
    parts = threads.spans(len(order), _PIECE * 4)

    def move(column: Array) -> None:
        gathered = room.view(column.dtype)
        threads.each(lambda part: _gather(column, order[part], gathered[part]), parts)
        threads.each(lambda part: np.copyto(column[part], gathered[part]), parts)

    for column in columns:
        move(column)


def _sort_rows(position: Array, order: Array, part: slice, size: int, rows: Array) -> None:
    def split(size: int, smallest_size: int, start: int) -> None:
        _split_down(rows, start, size, smallest_size, np.empty(_SAMPLE, np.float32))

    def copy(back: bool, piece: slice) -> None:
        _copy_rows(position, part.start, rows, piece.start, piece.stop, back)

    pieces = threads.spans(len(rows), _PIECE)
    threads.each(partial(copy, False), pieces)
    while size > _SUBTREE:
        threads.each(partial(split, size, size // 2), range(0, len(rows), size))
        size //= 2
    threads.each(partial(split, size, LEAF), range(0, len(rows), size))
    threads.each(partial(copy, True), pieces)
    before = order[part].copy()
    threads.each(lambda piece: before.take(rows.view(np.int32)[piece, 3], out=order[part][piece], mode="wrap"), pieces)


def _halve_together(
    position: Array, order: Array, first: int, last: int, middle: int, spare: tuple[Array, Array]
) -> None:
    """`_select` for one large node."""
    starts = np.append(np.arange(first, last - WIDTH, max(WIDTH, (last - first) // 64)), last - WIDTH)
    keys = position[np.ptp(position[:, (starts[:, None] + np.arange(WIDTH)).ravel()], axis=1).argmax()]

    def partition(pivot: np.float32) -> int:
        own, sources = keys[first:last], spare[0][: last - first]
        below, words = np.empty(len(own) // 64 + 1, np.int64), threads.spans(len(own) // 64 + 1, _PIECE // 16)
        before = np.zeros(len(below) + 1, np.int64)
        threads.each(lambda part: _mark_below(own, pivot, part.start, part.stop, below, before), words)
        np.cumsum(before, out=before)
        threads.each(lambda part: _find_sources(below, before, part.start, part.stop, sources), words)
        reorder([*position[:, first:last], order[first:last]], sources, spare[1])
        return first + int(before[-1])

    while first < middle < last:
        pivot = np.float32(_pivot_of(keys, first, last, middle, np.empty(_SAMPLE, np.float32)))
        cut = partition(pivot)
        if cut == first:
            first = min(partition(np.nextafter(pivot, np.float32(np.inf))), middle)
        else:
            first, last = (cut, last) if cut <= middle else (first, cut)


@kernel
def _mark_below(keys: Array, pivot: np.float32, first: int, end: int, below: Array, counts: Array) -> None:
    """A bit for each key that is below the pivot, in words of 64, and how many each word has."""
    for word in range(first, end):
        part, marks = keys[64 * word : 64 * word + 64], 0
        for i in range(len(part)):
            marks |= wide(part[i] < pivot) << i
        below[word], counts[word + 1] = marks, bit_count(marks)


@kernel
def _find_sources(below: Array, before: Array, first: int, end: int, sources: Array) -> None:
    """Where each place's particle comes from in `_partition`.

    Those below the pivot keep their order. Any later place gets what stood at the cut when its own turn came: the
    particle before it if that stayed there, or else what the cut's place had got in its own turn.
    """
    cut = before[-1]
    for word in range(first, end):
        marks = below[word]
        for place in range(np.uint64(before[word]), np.uint64(before[word + 1])):
            sources[place], marks = 64 * word + trailing_zeros(marks), marks & (marks - 1)

        low, high = max(64 * word, cut), min(64 * word + 64, len(sources))
        for place in range(low, high):
            sources[np.uint64(place)] = (place if place > cut else len(sources)) - 1
        # Rounds over the places that are still in doubt, since a chain's end is a branch that cannot be foreseen.
        doubtful = (-1 if high - low == 64 else (1 << high - low) - 1) if low < high else 0
        while doubtful:
            rest, doubtful = doubtful, 0
            while rest:
                bit, rest = trailing_zeros(rest), rest & (rest - 1)
                source = wide(sources[np.uint64(low + bit)])
                moved = below[np.uint64(source >> 6)] >> (source & 63) & 1
                sources[np.uint64(low + bit)] = source + moved * (_cut_at(below, before, source) - source)
                doubtful |= moved << bit


@helper
def _cut_at(below: Array, before: Array, place: int) -> int:
    word = np.uint64(place >> 6)
    return before[word] + bit_count(below[word] & ((1 << (place & 63)) - 1))


@kernel
def _pivot_of(keys: Array, first: int, last: int, middle: int, sample: Array) -> np.float32:
    return _pivot(keys, first, last, middle, sample)


@kernel
def _gather(values: Array, order: Array, gathered: Array) -> None:
    for i in range(len(order)):
        gathered[i] = values[np.uint64(order[i])]


@kernel
def _copy_rows(position: Array, start: int, rows: Array, first: int, last: int, back: bool) -> None:
    x, y, z = (position[0, start:], position[1, start:], position[2, start:])
    indices = rows.view(np.int32)
    for i in range(np.uint64(first), np.uint64(last)):
        if back:
            x[i], y[i], z[i] = rows[i, 0], rows[i, 1], rows[i, 2]
        else:
            rows[i, 0], rows[i, 1], rows[i, 2], indices[i, 3] = x[i], y[i], z[i], i


@kernel
def _split_down(rows: Array, start: int, size: int, smallest_size: int, sample: Array) -> None:
    """Halve the node of `size` places at `start` along its widest axis, and its halves in turn."""
    stop = min(start + size, len(rows))
    while size > smallest_size:
        for first in range(start, stop, size):
            last = min(first + size, stop)
            if first + size // 2 < last:
                _select(rows, _widest_axis(rows, first, last), first, last, first + size // 2, sample)
        size //= 2


@helper
def _widest_axis(rows: Array, first: int, last: int) -> int:
    stride = max(WIDTH, (last - first) // 64)  # a sample will do for a large node
    low = high = load(rows, 4 * last - WIDTH)
    for start in range(first, last - WIDTH + stride, stride):
        for quarter in range(4):
            values = load(rows, 4 * min(start, last - WIDTH) + quarter * WIDTH)
            low, high = minimum(low, values), maximum(high, values)
    widest, greatest = 0, np.float32(-1)
    for axis in range(3):
        own = load(_COLUMN, 0) == axis
        extent = largest(where(own, high, -np.inf)) - smallest(where(own, low, np.inf))
        widest, greatest = axis if extent > greatest else widest, max(extent, greatest)
    return widest


@helper
def _select(rows: Array, axis: int, first: int, last: int, middle: int, sample: Array) -> None:
    """Quickselect: no key before `middle` ends up greater than one from there on."""
    while first < middle < last:
        pivot = _pivot(rows[:, axis], first, last, middle, sample)
        cut = _partition(rows, axis, first, last, pivot)
        if cut == first:  # the pivot is the least key, so set aside all that equal it
            cut = _partition(rows, axis, first, last, float_above(pivot))
            first = min(cut, middle)
        elif cut <= middle:
            first = cut
        else:
            last = cut


@helper
def _pivot(keys: Array, first: int, last: int, middle: int, sample: Array) -> np.float32:
    """A key close to the one that belongs at `middle`."""
    count = last - first
    if count < 128:
        a, b, c = keys[first], keys[first + count // 2], keys[last - 1]
        return max(min(a, b), min(max(a, b), c))
    size = min(int(np.sqrt(count)) // 2, len(sample))
    for i in range(size):
        key, place = keys[first + i * (count // size)], i
        while place and sample[place - 1] > key:
            sample[place] = sample[place - 1]
            place -= 1
        sample[place] = key
    # Leaning towards the centre leaves `middle` in the smaller part.
    return sample[1 + (middle - first) * (size - 2) // count]


@helper
def _partition(rows: Array, axis: int, first: int, last: int, pivot: np.float32) -> int:
    """Move the keys below the pivot to the front, without a branch to mispredict. Returns where they end."""
    cut = first
    for i in range(first, last):
        below = rows[np.uint64(i), np.uint64(axis)] < pivot
        swap_fours(rows, 4 * i, 4 * cut)
        cut += below
    return cut


class Tree(NamedTuple):
    position: Array  # (3, n), in leaf order
    boxes: Array  # (nodes, 6): low x, y, z, then high x, y, z; inside out for an empty node
    period: np.float32  # the side of a periodic box, or 0


def build(position: Array, period: float) -> tuple[Tree, Array]:
    """Sort `position` in place. Returns the tree, and the index that each particle had before."""
    order = sort_particles(position)
    return of_sorted(position, period), order


def sort_particles(position: Array) -> Array:
    return sort_into_leaves(position, _leaf_slots(position.shape[1]) * LEAF)


def of_sorted(position: Array, period: float) -> Tree:
    """The tree of particles in their present order. Searches are exact in any order, and fast in a sorted one."""
    return Tree(position, enclose(position, np.empty(0, np.float32)), np.float32(period))


def enclose(position: Array, radius: Array) -> Array:
    """Each node's box around its particles, taken as spheres unless `radius` is empty."""
    slots = _leaf_slots(position.shape[1])
    boxes = np.empty((2 * slots, 6), np.float32)
    length = min(slots, 2**13)

    def fill(part: slice) -> None:
        _enclose_leaves(position, radius, boxes[slots:], part.start, part.stop)
        _enclose_children(boxes, slots + part.start, length)

    threads.each(fill, threads.spans(slots, length))
    _enclose_children(boxes, slots // length, slots // length)
    return boxes


def _leaf_slots(count: int) -> int:
    return 1 << (max(count - 1, 0) // LEAF).bit_length()


@kernel
def _enclose_leaves(position: Array, radius: Array, leaves: Array, first: int, last: int) -> None:
    for leaf in range(first, last):
        for axis in range(3):
            low, high = np.float32(np.inf), np.float32(-np.inf)
            for i in range(leaf * LEAF, min((leaf + 1) * LEAF, position.shape[1])):
                reach = radius[i] if len(radius) else np.float32(0)
                low, high = min(low, position[axis, i] - reach), max(high, position[axis, i] + reach)
            leaves[leaf, axis], leaves[leaf, 3 + axis] = low, high


@kernel
def _enclose_children(boxes: Array, first: int, count: int) -> None:
    """The nodes above these, up to their common ancestor."""
    while count > 1:
        first, count = first // 2, count // 2
        for node in range(first, first + count):
            for axis in range(3):
                boxes[node, axis] = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
                boxes[node, 3 + axis] = max(boxes[2 * node, 3 + axis], boxes[2 * node + 1, 3 + axis])
