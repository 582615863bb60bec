"""Operations for kernels: on sixteen float32 numbers at once, on words in memory, and on scalars with exact rounding.

The gridding loops are short and ragged, and a compiler vectorises those poorly. With `Lanes` they are written as
plain arithmetic, and LLVM maps each operation to the vector instructions that the CPU has. The width is fixed, so
sums are taken in the same order on all of them. A scalar operand stands for sixteen copies of itself. A comparison
gives a `Mask`. `compiler/lane_instructions.py` writes the instructions of each operation.

`compiler/word_instructions.py` describes each operation on words. Numba lacks these, or vectorises them poorly.
"""

from functools import partial
from typing import Any

import numpy as np

from ...model.grid import Array
from .calling import WIDTH as WIDTH
from .jit import helper, operation

LANE = np.arange(WIDTH, dtype=np.float32)  # each lane's own number

Lanes = Any
Mask = Any

_on_lanes = partial(operation, "lanes")

# Between lanes and a contiguous array, whose elements are counted in storage order.
load = _on_lanes("load")  # (array, start)
store = _on_lanes("store")  # (array, start, lanes)
accumulate = _on_lanes("accumulate")  # (array, start, lanes, factor): add factor * lanes to float64 numbers
accumulate_first_twelve = _on_lanes("accumulate_first_twelve")
accumulate_last_four = _on_lanes("accumulate_last_four")

# Lane by lane.
spread = _on_lanes("spread")  # a scalar in every lane
absolute = _on_lanes("absolute")
root = _on_lanes("root")
next_up = _on_lanes("next_up")  # the next float32 above a finite number that is not negative
positive_part = _on_lanes("positive_part")
negative_part = _on_lanes("negative_part")
maximum = _on_lanes("maximum")
minimum = _on_lanes("minimum")
multiply_add = _on_lanes("multiply_add")  # a * b + c
where = _on_lanes("where")

# Counting in integers is twice as fast. Start from `spread(0)`, `tally` each mask, and read the result with `counted`.
tally = _on_lanes("tally")
counted = _on_lanes("counted")

# Across the lanes.
total = _on_lanes("total")
largest = _on_lanes("largest")
smallest = _on_lanes("smallest")
bits = _on_lanes("bits")  # a mask as an integer, with lane 0 in the lowest bit
how_many = _on_lanes("how_many")
some = _on_lanes("some")

_on_words = partial(operation, "words")

# On the bits of one integer.
leading_zeros = _on_words("leading_zeros")
trailing_zeros = _on_words("trailing_zeros")
bit_count = _on_words("bit_count")

# On a few neighbouring elements of an array at once.
nonzero = _on_words("nonzero")
changes = _on_words("changes")
fill_row = _on_words("fill_row")
lower_row = _on_words("lower_row")
transpose_block = _on_words("transpose_block")
swap_fours = _on_words("swap_fours")

# On one element, safe among threads.
lower_to = _on_words("lower_to")
raise_to = _on_words("raise_to")
prefetch = _on_words("prefetch")


def aligned(count: int, dtype: type = np.float32) -> Array:
    """Zeros that start on a cache line, so that no load or store straddles two."""
    size = np.dtype(dtype).itemsize
    memory: Array = np.zeros(count + 64 // size, dtype)
    start = -memory.ctypes.data % 64 // size
    return memory[start : start + count]


@helper
def wide(integer: Any) -> int:
    """As an int64. Numba's own `int` keeps a narrow or unsigned type, whose arithmetic would wrap or turn to floats."""
    return int(np.int64(integer))


@helper
def fused(a: float | np.float32, b: float | np.float32, c: float | np.float32) -> np.float32:
    """a * b + c with the product not rounded, as the compiler of avism.x has it."""
    return np.float32(np.float64(a) * np.float64(b) + np.float64(c))


@helper
def float_above(number: np.float32) -> np.float32:
    """As `np.nextafter` towards infinity, for which Numba would call a library of its own."""
    if not number < np.inf:
        return number
    word = np.float32(number + np.float32(0)).view(np.int32)  # adding 0 turns -0 into 0
    return np.int32(word + 1 if word >= 0 else word - 1).view(np.float32)
