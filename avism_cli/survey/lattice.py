"""Points that fill a volume evenly. Unlike random ones, they add next to no noise to an expected density."""

import numpy as np

from ..model.grid import Array

_ROOT = 1.2207440846057596  # of x^4 = x + 1, whose inverse powers are steps that never fall into a pattern


def even_points(count: int) -> Array:
    """(3, count) in the unit cube."""
    return (0.5 + _ROOT ** -np.arange(1, 4)[:, None] * np.arange(count)) % 1
