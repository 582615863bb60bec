"""Ranking by the quicksort of avism.x.

Most cubes tie in size and periodic images tie in divergence, and the order within a tie decides which void gets which
cells. So the match with avism.x depends on making exactly its swaps.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import WIDTH, bits, load

_ONE_TASK = 2**16  # a range of this length is sorted to the end by one thread


def rank(keys: Array, items: Array) -> Array:
    """Sort float32 `keys` and 64-bit `items` together in place. Returns a view of the items, greatest key first."""

    def advance(bounds: tuple[int, int]) -> list[tuple[int, int]]:
        low, high = bounds
        if high - low < _ONE_TASK:
            _sort(keys, items, low, high, np.empty((64, 2), np.int64))
            return []
        left_end, right_start = _split(keys, items, low, high)
        return [(low, left_end), (right_start, high)]

    ranges = [(0, len(keys) - 1)]
    while ranges:  # the ranges are disjoint, so the order in which threads take them changes nothing
        ranges.sort(key=lambda bounds: bounds[0] - bounds[1])
        ranges = [part for parts in threads.each(advance, ranges) for part in parts]
    return items[::-1]


@kernel
def _split(keys: Array, items: Array, low: int, high: int) -> tuple[int, int]:
    return _partition(keys, items, low, high)


@kernel
def _sort(keys: Array, items: Array, low: int, high: int, stack: Array) -> None:
    stack[0, 0], stack[0, 1], height = low, high, 1
    while height:
        height -= 1
        low, high = stack[height, 0], stack[height, 1]
        while high - low >= 7:
            left_end, right_start = _partition(keys, items, low, high)
            if left_end - low > high - right_start:  # the longer part waits, which bounds the stack
                stack[height, 0], stack[height, 1], low = low, left_end, right_start
            else:
                stack[height, 0], stack[height, 1], high = right_start, high, left_end
            height += 1
        for last in range(low + 1, high + 1):
            place = last
            while place > low and keys[place - 1] > keys[place]:
                _swap(keys, items, place - 1, place)
                place -= 1


@helper
def _partition(keys: Array, items: Array, low: int, high: int) -> tuple[int, int]:
    """Returns where the lower part ends and where the upper part starts."""
    _swap(keys, items, (low + high) // 2, low + 1)
    for first, second in ((low + 1, high), (low, high), (low + 1, low)):
        if keys[first] > keys[second]:
            _swap(keys, items, first, second)
    pivot = keys[low]
    i, j = _swap_in_blocks(keys, items, low + 1, high, pivot)
    while True:
        i += 1
        while keys[np.uint64(i)] < pivot:
            i += 1
        j -= 1
        while keys[np.uint64(j)] > pivot:
            j -= 1
        if j < i:
            _swap(keys, items, low, j)
            return j - 1, i
        _swap(keys, items, i, j)


@helper
def _swap_in_blocks(keys: Array, items: Array, i: int, j: int, pivot: float) -> tuple[int, int]:
    """Make the same swaps as the loop in `_partition` while i and j are far apart, but with fewer branches.

    That loop swaps the n-th key from the left that stops i with the n-th from the right that stops j. So the stops of
    a block on each side can be found first, as bits, and paired afterwards.
    """
    while j - i > 2 * WIDTH:
        size = min(4, (j - i - 1) // (2 * WIDTH)) * WIDTH
        left_start, right_start, left, right = i + 1, j - size, 0, 0
        for offset in range(0, size, WIDTH):
            left |= bits(load(keys, left_start + offset) >= pivot) << offset
            right |= bits(load(keys, right_start + offset) <= pivot) << offset
        while left and right:
            i, j = left_start + trailing_zeros(left), right_start + 63 - leading_zeros(right)
            _swap(keys, items, i, j)
            left, right = left & (left - 1), right ^ (1 << (j - right_start))
        i, j = i if left else left_start + size - 1, j if right else right_start
    return i, j


@helper
def _swap(keys: Array, items: Array, first: int, second: int) -> None:
    a, b = np.uint64(first), np.uint64(second)
    keys[a], keys[b] = keys[b], keys[a]
    items[a], items[b] = items[b], items[a]
