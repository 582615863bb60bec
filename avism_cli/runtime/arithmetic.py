"""Rounding that the match with avism.x depends on."""

import numpy as np

from .jit import helper


@helper
def fused(a: float | np.float32, b: float | np.float32, c: float | np.float32) -> np.float32:
    """a * b + c with the product not rounded, as the compiler of avism.x has it."""
    return np.float32(np.float64(a) * np.float64(b) + np.float64(c))
