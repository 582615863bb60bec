"""A k-d tree whose particles are stored in leaf order.

The tree is a complete binary heap: node 1 is the root, node i has the children 2i and 2i + 1, and the second half of
the nodes are the leaves. Leaf j holds particles 16j to 16j + 15, so the only thing stored is each node's box.
"""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.jit import kernel
from .leaves import LEAF, sort_into_leaves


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
