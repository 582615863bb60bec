"""Scalar arithmetic in compiled code whose types and rounding must be exact."""

from typing import Any

import numpy as np

from .jit import helper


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
