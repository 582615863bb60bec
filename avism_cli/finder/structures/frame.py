"""The grid that the finder works on: the box itself, or a periodic box with padding or with another origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.grid import Array
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper

HALF_WIDTH = 3  # a list of cubes is a uint16 array with a row for each: the centre's z, y, x in the frame, and this


@dataclass(frozen=True)
class Frame:
    """Frame cell i is box cell `(i + origin) % cells` on each axis. No field is ever stored at the frame's size."""

    cells: int
    origin: tuple[int, int, int] = (0, 0, 0)  # z, y, x
    padding: int = 0
    wraps: bool = False
    corner: tuple[int, int, int] = (0, 0, 0)  # the box cell at which the fields' arrays start

    @property
    def size(self) -> int:
        return self.cells + 2 * self.padding

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.size,) * 3

    @cached_property
    def sources(self) -> Array:
        """For z, y and x, the box cell of each frame cell."""
        return (np.arange(self.size) + np.array(self.origin)[:, None]) % self.cells

    @cached_property
    def stored(self) -> Array:
        """Each frame cell's index in the fields' arrays. Far from a mask, the index lies outside the arrays."""
        return self.sources - np.array(self.corner)[:, None]

    def at(self, field: Array, cells: Array) -> Array:
        """A box field's values at frame cells, given as rows that start with z, y, x."""
        return field[tuple(source[cells[:, axis]] for axis, source in enumerate(self.stored))]


@helper
def wrap(index: int, size: int) -> int:
    """`index % size` for an index that is less than one period outside."""
    return index + size if index < 0 else index - size if index >= size else index


@helper
def around(centre: int, reach: int, size: int) -> tuple[int, int]:
    """The cells within `reach` of the centre, as a range that is cut at the frame's edge."""
    return max(centre - reach, 0), min(centre + reach + 1, size)


@helper
def unpack(cubes: Array, index: int) -> tuple[int, int, int, int]:
    row = cubes[index]
    return wide(row[0]), wide(row[1]), wide(row[2]), wide(row[HALF_WIDTH])
