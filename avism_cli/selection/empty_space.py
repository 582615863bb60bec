"""Empty space of any shape among a box's objects, such as an unobserved cylinder, that is too large for a void.

A cube is slid through the box. It is large enough to hold many objects, so it is hardly ever empty in a real void.
Where the empty cubes cover a large volume, nothing was observed.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid

_PER_CUBE, _MIN_SIDE = 100, 14.0  # the objects that a cube should hold, and its minimum side in Mpc
_CELLS_PER_CUBE, _MAX_CELLS = 4, 128
# In Mpc. Within a neighbourhood of this side, voids leave less empty than a ball of this radius.
_NEIGHBOURHOOD, _LARGEST_EMPTY_RADIUS = 120.0, 45.0


class EmptySpace(NamedTuple):
    cells: Array  # flags [x, y, z]
    grid: Grid

    def contains(self, position: Array) -> Array:
        return self.cells[tuple(self.grid.cell(position))]

    def __str__(self) -> str:
        return f"{self.cells.mean():.0%} of the box is empty, in a region that is larger than any void"


def find_empty_space(position: Array, box: float) -> EmptySpace | None:
    """Find the space that some positions (3, n) leave empty, with a margin of one cell. It may cross the faces."""
    side = max(box * np.cbrt(_PER_CUBE / position.shape[1]), _MIN_SIDE)
    grid = Grid(min(int(_CELLS_PER_CUBE * box / side), _MAX_CELLS), box, True)
    if grid.cells < 2 * _CELLS_PER_CUBE:
        return None
    is_occupied = np.zeros(grid.shape, bool)
    is_occupied[tuple(grid.cell(position))] = True
    is_empty = _covered_by(window_sums(is_occupied, _CELLS_PER_CUBE) == 0, _CELLS_PER_CUBE)
    width = min(round(_NEIGHBOURHOOD / grid.spacing), grid.cells)
    if width > _CELLS_PER_CUBE:
        is_large = window_sums(is_empty, width) * grid.spacing**3 > 4 / 3 * np.pi * _LARGEST_EMPTY_RADIUS**3
        is_empty &= _covered_by(is_large, width)
    if not is_empty.any():
        return None
    return EmptySpace(np.roll(window_sums(is_empty, 3), 1, (0, 1, 2)) > 0, grid)


def window_sums(flags: Array, width: int) -> Array:
    """Count the flagged cells in the cube of this width that starts at each cell of a periodic grid."""
    sums = flags
    for _ in range(3):
        running = np.cumsum(np.concatenate([sums, sums[:width]]), axis=0, dtype=np.int32)
        sums = np.roll(running[width:] - running[:-width], 1, axis=0).transpose(1, 2, 0)
    return sums


def _covered_by(corners: Array, width: int) -> Array:
    """Flag the cells in the cubes of this width that start at the flagged corners."""
    return np.roll(window_sums(corners, width), width - 1, (0, 1, 2)) > 0 if corners.any() else corners
