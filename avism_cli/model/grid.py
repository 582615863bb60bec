"""The cubic grid, and the arrays that live on it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MIN_CELLS, MAX_CELLS = 4, 2048  # a side; the finder's 16-bit coordinates and 32-bit IDs set the upper limit


@dataclass(frozen=True)
class Grid:
    """A cube of `box` comoving Mpc, centred on the origin, with `cells` cells a side.

    The match with avism.x depends on the float32 steps by which the spacing is derived.
    """

    cells: int
    box: float
    periodic: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.cells,) * 3

    @property
    def first(self) -> np.float32:
        """The centre of cell 0."""
        box = np.float32(self.box)
        return -(box - box / np.float32(self.cells)) / np.float32(2)

    @property
    def step(self) -> np.float32:
        """From one cell's centre to the next, when particles are gridded."""
        return np.float32(-2) * self.first / np.float32(self.cells - 1)

    @property
    def dx(self) -> np.float32:
        """The side of a cell. It can differ from `step` in its last bits."""
        return (self.first + self.step) - self.first

    @property
    def padding(self) -> int:
        """The cells by which avism.x extends a periodic box on every side."""
        box = np.float32(self.box)
        return max(self.cells // 8, int(min(np.float32(50), box / np.float32(2)) / (box / np.float32(self.cells))))

    @property
    def batch(self) -> int:
        """The particles that TSC takes at once: enough to be worth a pass over the grid."""
        return max(2**22, self.cells**3 // 2)

    def position(self, index: Any) -> Array:
        """The coordinate in Mpc that the output files give a cell index, which may be fractional or outside the box."""
        return float(self.first) + np.asarray(index, np.float64) * float(self.dx)


class Planes(Protocol):
    """A field [z, y, x] that is read or worked out a few planes at a time. An array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, planes: slice, /) -> Array: ...


def refine(field: Array, factor: int) -> Array:
    """Repeat each cell `factor` times along every axis."""
    if factor == 1:
        return field
    for axis in (2, 1, 0):
        field = field.repeat(factor, axis)
    return field
