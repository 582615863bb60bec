"""Points that fill a volume evenly. Unlike random ones, they add next to no noise to an expected density."""

import numpy as np

from ..model.grid import Array

# Roots of x^(n + 1) = x + 1. In n dimensions, their inverse powers are steps that never fall into a pattern.
_ROOTS = {3: 1.2207440846057596, 4: 1.1673039782614187}


def even_points(count: int, first: int = 0, dimensions: int = 3) -> Array:
    """(dimensions, count) in the unit cube. Any stretch of the sequence is even."""
    steps = _ROOTS[dimensions] ** -np.arange(1, dimensions + 1)
    points = 0.5 + steps[:, None] * np.arange(first, first + count)
    return points - np.floor(points)
