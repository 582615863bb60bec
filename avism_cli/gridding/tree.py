"""A k-d tree whose particles are stored in leaf order.

The tree is a complete binary heap: node 1 is the root, node i has the children 2i and 2i + 1, and the second half of
the nodes are the leaves. Leaf j holds particles 16j to 16j + 15, so the only thing stored is each node's box.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import WIDTH, largest, load, maximum, minimum, smallest

LEAF = WIDTH
_SUBTREE = 2**15  # particles that one task sorts all the way down, in its core's cache
_SAMPLE = 255  # the most keys that a pivot is chosen from


class Tree(NamedTuple):
    position: Array  # (3, n), in leaf order
    boxes: Array  # (nodes, 6): low x, y, z, then high x, y, z; inside out for an empty node
    period: np.float32  # the side of a periodic box, or 0


def build(position: Array, period: float) -> tuple[Tree, Array]:
    """Sort `position` in place. Returns the tree, and the index that each particle had before."""
    count = position.shape[1]
    order = np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)

    def split(size: int, smallest_size: int, start: int) -> None:
        _split_down(position, order, start, size, smallest_size, np.empty(_SAMPLE, np.float32))

    size = _leaf_slots(count) * LEAF
    while size > _SUBTREE:
        threads.each(partial(split, size, size // 2), range(0, count, size))
        size //= 2
    threads.each(partial(split, size, LEAF), range(0, count, size), "sorting particles")
    return Tree(position, enclose(position, np.empty(0, np.float32)), np.float32(period)), order


def reorder(columns: list[Array], order: Array) -> None:
    """Bring other properties of the particles into leaf order, in place."""
    gathered, parts = np.empty(len(order), np.float32), threads.spans(len(order), 2**18)

    def move(column: Array) -> None:
        threads.each(lambda part: _gather(column, order[part], gathered[part]), parts)
        threads.each(lambda part: np.copyto(column[part], gathered[part]), parts)

    for column in columns:
        move(column)


def enclose(position: Array, radius: Array) -> Array:
    """Each node's box around its particles, taken as spheres unless `radius` is empty."""
    slots = _leaf_slots(position.shape[1])
    boxes = np.empty((2 * slots, 6), np.float32)
    leaves = boxes[slots:]
    threads.each(
        lambda part: _enclose_leaves(position, radius, leaves, part.start, part.stop), threads.spans(slots, 2**14)
    )
    _enclose_children(boxes)
    return boxes


def _leaf_slots(count: int) -> int:
    return 1 << (max(count - 1, 0) // LEAF).bit_length()


@kernel
def _gather(values: Array, order: Array, gathered: Array) -> None:
    for i in range(len(order)):
        gathered[i] = values[order[i]]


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
def _enclose_children(boxes: Array) -> None:
    for node in range(len(boxes) // 2 - 1, 0, -1):
        for axis in range(3):
            boxes[node, axis] = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
            boxes[node, 3 + axis] = max(boxes[2 * node, 3 + axis], boxes[2 * node + 1, 3 + axis])


@kernel
def _split_down(position: Array, order: Array, start: int, size: int, smallest_size: int, sample: Array) -> None:
    """Halve the node of `size` places at `start` along its widest axis, and its halves in turn."""
    stop = min(start + size, len(order))
    while size > smallest_size:
        for first in range(start, stop, size):
            last = min(first + size, stop)
            if first + size // 2 < last:
                axis = _widest_axis(position, first, last)
                columns = position[axis], position[(axis + 1) % 3], position[(axis + 2) % 3], order
                _select(columns, first, last, first + size // 2, sample)
        size //= 2


@helper
def _widest_axis(position: Array, first: int, last: int) -> int:
    stride = max(WIDTH, (last - first) // 64)  # a sample will do for a large node
    widest, greatest = 0, np.float32(-1)
    for axis in range(3):
        low = high = load(position[axis], last - WIDTH)
        for start in range(first, last - WIDTH, stride):
            values = load(position[axis], start)
            low, high = minimum(low, values), maximum(high, values)
        extent = largest(high) - smallest(low)
        if extent > greatest:
            widest, greatest = axis, extent
    return widest


@helper
def _select(columns: tuple[Array, Array, Array, Array], first: int, last: int, middle: int, sample: Array) -> None:
    """Quickselect: no key before `middle` ends up greater than one from there on. The keys are the first column."""
    while first < middle < last:
        pivot = _pivot(columns[0], first, last, middle, sample)
        cut = _partition(columns, first, last, pivot)
        if cut == first:  # the pivot is the least key, so set aside all that equal it
            cut = _partition(columns, first, last, np.nextafter(pivot, np.float32(np.inf)))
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
def _partition(columns: tuple[Array, Array, Array, Array], first: int, last: int, pivot: np.float32) -> int:
    """Move the keys below the pivot to the front, without a branch to mispredict. Returns where they end."""
    keys, second, third, order = columns
    cut = np.uint64(first)
    for i in range(np.uint64(first), np.uint64(last)):
        key = keys[i]
        keys[i], keys[cut] = keys[cut], key
        second[i], second[cut] = second[cut], second[i]
        third[i], third[cut] = third[cut], third[i]
        order[i], order[cut] = order[cut], order[i]
        cut += np.uint64(key < pivot)
    return int(np.int64(cut))
