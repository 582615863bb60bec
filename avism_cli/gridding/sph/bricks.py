"""What the SPH stages share: the smoothing kernel, and the grid cut into bricks of 4 x 2 x 2 cells, one per lane."""

from typing import NamedTuple

import numpy as np

from ...model.grid import Grid
from ...runtime.kernels.jit import helper
from ...runtime.kernels.lanes import LANE, Lanes, multiply_add, negative_part, positive_part, root

BRICK_X, BRICK_Y, BRICK_Z = 4, 2, 2
LANE_X, LANE_Y, LANE_Z = LANE % BRICK_X, LANE // BRICK_X % BRICK_Y, LANE // (BRICK_X * BRICK_Y)
_CUBE_ROOT_OF_4 = 4 ** (1 / 3)


class Lattice(NamedTuple):
    """A `Grid` in the form that compiled code takes."""

    cells: int
    first: np.float32
    step: np.float32
    dx: np.float32


def lattice_of(grid: Grid) -> Lattice:
    return Lattice(grid.cells, grid.first, grid.step, grid.dx)


@helper
def centres(lattice: Lattice, index: Lanes) -> Lanes:
    return multiply_add(index, lattice.step, lattice.first)


@helper
def spline(distance2: Lanes, inverse_support: Lanes) -> Lanes:
    """The cubic spline, without branches and up to a constant factor, which every use divides out."""
    outer = positive_part(multiply_add(root(distance2), 0 - inverse_support, 1))
    inner = negative_part(multiply_add(outer, -_CUBE_ROOT_OF_4, _CUBE_ROOT_OF_4 / 2))
    return multiply_add(inner * inner, inner, outer * outer * outer)
