"""Ranking by the quicksort of avism.x.

Most cubes tie in size and periodic images tie in divergence, and the order within a tie decides which void gets which
cells. So the match with avism.x depends on making exactly its swaps.

A partition swaps the n-th key from the left that is not below the pivot with the n-th from the right that is not above
it. Those stops can be counted or found as bits before any is moved, so threads and vectors can share the work.

Keys are float32 and items unsigned integers, both from `new_lists`. An item of 0 only takes up room: it sways the
others' order, but its own place does not matter.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import bits, how_many, leading_zeros, load, nonzero, trailing_zeros, wide
from .frame import index_type

_ONE_TASK = 2**17  # a range of this length is sorted to the end by one thread
_BLOCK = 2**16  # keys whose stops are counted together
_WORD = 64

Range = tuple[int, int]  # the first and the last place


class Piece(NamedTuple):
    """Places whose keys are none of them above those of a later piece. Only low..high are still to be sorted."""

    low: int
    high: int
    end: int


def new_lists(count: int, greatest_item: int) -> tuple[Array, Array]:
    """Keys and items, followed by room for a vector's overshoot."""
    return np.empty(count + _WORD, np.float32), np.empty(
        count + _WORD, np.uint32 if greatest_item < 2**32 else np.uint64
    )


def rank(keys: Array) -> Array:
    """The indices of the keys, greatest first."""
    count = len(keys)
    own, items = new_lists(count, count)
    order: Array = np.empty(count, index_type(count))

    def fill(part: slice) -> None:
        own[part], items[part] = keys[part], np.arange(part.start + 1, part.stop + 1)

    def finish(piece: Piece) -> None:
        sort_piece(own, items, piece)
        order[::-1][piece.low : piece.end] = items[piece.low : piece.end] - 1

    threads.each(fill, threads.spans(count, _ONE_TASK))
    threads.each(finish, split_into_pieces(own, items))
    return order


def split_into_pieces(keys: Array, items: Array) -> list[Piece]:
    """Make the upper partitions. Ranges are disjoint, so the order in which threads take them changes nothing."""
    count = len(keys) - _WORD
    ranges = [(0, count - 1)]
    too_long = max(count // (2 * threads.count()), 8 * _BLOCK) if threads.count() > 1 else count
    while long := [(low, high) for low, high in ranges if high - low > too_long]:
        ranges = [each for each in ranges if each not in long] + _split_together(keys, items, long)

    ranges.sort(key=lambda bounds: bounds[0] - bounds[1])
    ranges = sorted(
        part for parts in threads.each(partial(_split_down, keys, items), ranges, "ranking") for part in parts
    )
    ends = [low for low, _ in ranges[1:]] + [count]
    return [Piece(low, high, end) for (low, high), end in zip(ranges, ends, strict=True)]


def sort_piece(keys: Array, items: Array, piece: Piece) -> slice:
    """The items other than 0 gather at the piece's start, in ascending order. Returns where they are."""
    _sort(keys, items, piece.low, piece.high, np.empty((64, 2), np.int64))
    return slice(piece.low, _gather(keys, items, piece.low, piece.end))


def _split_down(keys: Array, items: Array, whole: Range) -> list[Range]:
    pending, short = [whole], []
    while pending:
        low, high = pending.pop()
        if high - low < _ONE_TASK:
            short.append((low, high))
            continue
        pivot = np.float32(_choose_pivot(keys, items, low, high))
        left_end, right_start = _finish(keys, items, low, low + 1, high, pivot)
        pending += [(low, left_end), (right_start, high)]
    return short


def _split_together(keys: Array, items: Array, ranges: list[Range]) -> list[Range]:
    """Partition each range on several threads. Every task gets a stretch on each side, with equally many stops."""
    pivots = [np.float32(_choose_pivot(keys, items, low, high)) for low, high in ranges]
    stops = [np.zeros((2, (high - low - 2) // _BLOCK), np.int64) for low, high in ranges]
    length = max(1, sum(each.shape[1] for each in stops) // (2 * threads.count()))

    def count(job: tuple[int, slice]) -> None:
        index, blocks = job
        _count_stops(keys, ranges[index][0] + 2, pivots[index], blocks.start, blocks.stop, stops[index])

    def cut(index: int) -> list[list[int]]:
        cuts = np.empty((stops[index].shape[1] // length + 2, 2), np.int64)
        return cuts[: _find_cuts(keys, *ranges[index], pivots[index], stops[index], -(-length // 2), cuts)].tolist()

    def swap(job: tuple[int, list[int], list[int]]) -> None:
        index, (i, j), (last_i, last_j) = job
        _swap_stretches(keys, items, i, last_i, j, last_j, pivots[index])

    def finish(index: int) -> list[Range]:
        (low, high), (i, j) = ranges[index], cuts[index][-1]
        left_end, right_start = _finish(keys, items, low, i, j, pivots[index])
        return [(low, left_end), (right_start, high)]

    threads.each(
        count, [(index, part) for index, each in enumerate(stops) for part in threads.spans(each.shape[1], length)]
    )
    cuts = threads.each(cut, range(len(ranges)))
    threads.each(swap, [(index, *pair) for index, own in enumerate(cuts) for pair in pairwise(own)])
    return [part for parts in threads.each(finish, range(len(ranges))) for part in parts]


@kernel
def _count_stops(keys: Array, start: int, pivot: np.float32, first: int, end: int, stops: Array) -> None:
    for block in range(first, end):
        part, left, right = keys[start + block * _BLOCK :], np.int32(0), np.int32(0)
        for i in range(_BLOCK):
            left, right = np.int32(left + (part[i] >= pivot)), np.int32(right + (part[i] <= pivot))
        stops[0, block], stops[1, block] = left, right


@kernel
def _find_cuts(keys: Array, low: int, high: int, pivot: np.float32, stops: Array, step: int, cuts: Array) -> int:
    """Places i and j that have passed equally many stops, with i at the end of every `step`-th block."""
    start, upper = low + 2, stops.shape[1]
    cuts[0, 0], cuts[0, 1], count = low + 1, high, 1
    owed = 0  # the stops that i has passed, less those above the blocks that are left for j
    for place in range(start + upper * _BLOCK, high):
        owed -= keys[place] <= pivot
    for block in range(stops.shape[1]):
        owed += stops[0, block]
        while upper > block + 1 and owed > stops[1, upper - 1]:
            upper -= 1
            owed -= stops[1, upper]
        if upper <= block + 2:
            break
        if owed > 0 and (block + 1) % step == 0 and count < len(cuts) - 1 + (upper <= block + 2 + step):
            j, due = start + upper * _BLOCK, owed
            while due > WIDTH:
                j -= WIDTH
                due -= how_many(load(keys, j) <= pivot)
            while due:
                j -= 1
                due -= keys[j] <= pivot
            cuts[count, 0], cuts[count, 1], count = start + (block + 1) * _BLOCK - 1, j, count + 1
    return count


@kernel
def _swap_stretches(keys: Array, items: Array, i: int, last_i: int, j: int, last_j: int, pivot: np.float32) -> None:
    """Pair the stops in i + 1 .. last_i with those in last_j .. j - 1."""
    left = right = left_start = right_start = 0
    while True:
        while not left and i < last_i:
            left_start, size = i + 1, min(_WORD, last_i - i)
            left, i = _stops(keys, left_start, size, pivot)[0], i + size
        while not right and j > last_j:
            size = min(_WORD, j - last_j)
            right_start = j = j - size
            right = _stops(keys, right_start, size, pivot)[1]
        if not (left and right):
            return
        while left and right:
            top = 63 - leading_zeros(right)
            _swap(keys, items, left_start + trailing_zeros(left), right_start + top)
            left, right = left & (left - 1), right ^ (1 << top)


@kernel
def _choose_pivot(keys: Array, items: Array, low: int, high: int) -> np.float32:
    return _median_of_three(keys, items, low, high)


@kernel
def _finish(keys: Array, items: Array, low: int, i: int, j: int, pivot: np.float32) -> tuple[int, int]:
    return _partition(keys, items, low, i, j, pivot)


@kernel
def _sort(keys: Array, items: Array, low: int, high: int, stack: Array) -> None:
    """Partition down to ranges of seven, or of one item. What is left to do is a stable sort."""
    stack[0, 0], stack[0, 1], height = low, high, 1
    while height:
        height -= 1
        low, high = stack[height, 0], stack[height, 1]
        while high - low >= 7 and _has_two_items(items, low, high):
            left_end, right_start = _partition(
                keys, items, low, low + 1, high, _median_of_three(keys, items, low, high)
            )
            if left_end - low > high - right_start:  # the longer part waits, which bounds the stack
                stack[height, 0], stack[height, 1], low = low, left_end, right_start
            else:
                stack[height, 0], stack[height, 1], high = right_start, high, left_end
            height += 1


@helper
def _has_two_items(items: Array, low: int, high: int) -> bool:
    seen = False
    for start in range(low, high + 1, _WORD):
        found = 0
        for offset in range(0, _WORD, WIDTH):
            found |= nonzero(items, start + offset) << offset
        found &= _lowest_bits(high + 1 - start)
        if found & (found - 1) or (found and seen):
            return True
        seen |= found != 0
    return False


@kernel
def _gather(keys: Array, items: Array, low: int, end: int) -> int:
    """Drop the items of 0, and sort the others by insertion. Returns where they end."""
    last = np.uint64(low)
    for place in range(np.uint64(low), np.uint64(end)):
        keys[last], items[last] = keys[place], items[place]
        last += np.uint64(items[place] != 0)
    for start in range(low + 1, wide(last)):
        place = start
        while place > low and keys[place - 1] > keys[place]:
            _swap(keys, items, place - 1, place)
            place -= 1
    return wide(last)


@helper
def _median_of_three(keys: Array, items: Array, low: int, high: int) -> np.float32:
    _swap(keys, items, (low + high) // 2, low + 1)
    for first, second in ((low + 1, high), (low, high), (low + 1, low)):
        _swap(keys, items, first, second if keys[np.uint64(first)] > keys[np.uint64(second)] else first)
    return keys[low]


@helper
def _partition(keys: Array, items: Array, low: int, i: int, j: int, pivot: np.float32) -> tuple[int, int]:
    """Go on from i and j. Returns where the lower part ends and where the upper part starts."""
    while j - i - 1 > _WORD:
        size = min(_WORD, (j - i - 1) // 2)
        left_start, right_start = i + 1, j - size
        left, right = _stops(keys, left_start, size, pivot)[0], _stops(keys, right_start, size, pivot)[1]
        while left and right:
            i, j = left_start + trailing_zeros(left), right_start + 63 - leading_zeros(right)
            _swap(keys, items, i, j)
            left, right = left & (left - 1), right ^ (1 << (j - right_start))
        i, j = i if left else left_start + size - 1, j if right else right_start

    start = i + 1
    left, right = _stops(keys, start, j - start, pivot)
    while True:
        a, b = start + trailing_zeros(left), start + 63 - leading_zeros(right)
        if a > b:
            break
        _swap(keys, items, a, b)
        i, j, left, right = a, b, left & (left - 1), right ^ (1 << (b - start))
    i, j = (i + 1, j - 1) if i == j else (min(a, j), max(b, i))
    _swap(keys, items, low, j)
    return j - 1, i


@helper
def _stops(keys: Array, start: int, count: int, pivot: np.float32) -> tuple[int, int]:
    """For up to 64 keys, a bit for each that stops i, and one for each that stops j."""
    left = right = 0
    for offset in range(0, _WORD, WIDTH):
        lanes = load(keys, start + offset)
        left, right = left | bits(lanes >= pivot) << offset, right | bits(lanes <= pivot) << offset
    return left & _lowest_bits(count), right & _lowest_bits(count)


@helper
def _lowest_bits(count: int) -> int:
    return -1 if count >= _WORD else (1 << count) - 1


@helper
def _swap(keys: Array, items: Array, first: int, second: int) -> None:
    a, b = np.uint64(first), np.uint64(second)
    keys[a], keys[b] = keys[b], keys[a]
    items[a], items[b] = items[b], items[a]
