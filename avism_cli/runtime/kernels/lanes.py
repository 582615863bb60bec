"""Sixteen float32 numbers as one value in compiled code.

The gridding loops are short and ragged, and a compiler vectorises those poorly. With `Lanes` they are written as
plain arithmetic, and LLVM maps each operation to the vector instructions that the CPU has. The width is fixed, so
sums are taken in the same order on all of them. A scalar operand stands for sixteen copies of itself. A comparison
gives a `Mask`. `compiler/lane_instructions.py` writes the instructions of each operation.
"""

from functools import partial
from typing import Any

import numpy as np

from ...model.grid import Array
from .calling import WIDTH as WIDTH
from .jit import operation

LANE = np.arange(WIDTH, dtype=np.float32)  # each lane's own number

Lanes = Any
Mask = Any

_operation = partial(operation, "lanes")

# Between lanes and a contiguous array, whose elements are counted in storage order.
load = _operation("load")  # (array, start)
store = _operation("store")  # (array, start, lanes)
accumulate = _operation("accumulate")  # (array, start, lanes, factor): add factor * lanes to float64 numbers
accumulate_first_twelve = _operation("accumulate_first_twelve")
accumulate_last_four = _operation("accumulate_last_four")

# Lane by lane.
spread = _operation("spread")  # a scalar in every lane
absolute = _operation("absolute")
root = _operation("root")
next_up = _operation("next_up")  # the next float32 above a finite number that is not negative
positive_part = _operation("positive_part")
negative_part = _operation("negative_part")
maximum = _operation("maximum")
minimum = _operation("minimum")
multiply_add = _operation("multiply_add")  # a * b + c
where = _operation("where")

# Counting in integers is twice as fast. Start from `spread(0)`, `tally` each mask, and read the result with `counted`.
tally = _operation("tally")
counted = _operation("counted")

# Across the lanes.
total = _operation("total")
largest = _operation("largest")
smallest = _operation("smallest")
bits = _operation("bits")  # a mask as an integer, with lane 0 in the lowest bit
how_many = _operation("how_many")
some = _operation("some")


def aligned(count: int, dtype: type = np.float32) -> Array:
    """Zeros that start on a cache line, so that no load or store straddles two."""
    size = np.dtype(dtype).itemsize
    memory: Array = np.zeros(count + 64 // size, dtype)
    start = -memory.ctypes.data % 64 // size
    return memory[start : start + count]
