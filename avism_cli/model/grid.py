"""The cubic grid, and the arrays that live on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Point = tuple[float, float, float]  # x, y and z
Part = tuple[slice, slice, slice]  # a block of a grid's cells [z, y, x]

MIN_CELLS, MAX_CELLS = 4, 2048  # a side; the finder's 16-bit coordinates and 32-bit IDs set the upper limit

MASK_MARGIN = 4  # cells around a mask that are stored, since the finder's stencils reach three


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
    def whole(self) -> Part:
        return (slice(0, self.cells),) * 3

    @property
    def first(self) -> np.float32:
        """The centre of cell 0."""
        box = np.float32(self.box)
        return -(box - box / np.float32(self.cells)) / np.float32(2)

    @property
    def step(self) -> np.float32:
        """The distance from one cell's centre to the next, when particles are gridded."""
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
        """Convert a cell index to Mpc as the output files do. It may be fractional, or outside the box."""
        return float(self.first) + np.asarray(index, np.float64) * float(self.dx)

    @property
    def spacing(self) -> float:
        """The side of a cell in Mpc, without the rounding of `dx`. Analysis uses this."""
        return self.box / self.cells

    @property
    def centres(self) -> Array:
        """The centres of the cells along any axis, in Mpc."""
        return (np.arange(self.cells) + 0.5) * self.spacing - self.box / 2

    def index(self, position: Array) -> Array:
        """Give the fractional cell index of coordinates in Mpc. It is a whole number at a cell's centre."""
        return (position + self.box / 2) / self.spacing - 0.5

    def contains(self, position: Array) -> Array:
        """Say which positions (3, n) lie in the box. A periodic box contains all."""
        return np.asarray((np.abs(position) <= self.box / 2).all(axis=0) | self.periodic)

    def cell(self, position: Array) -> Array:
        """Give the index of the cell that holds each coordinate. Beyond an open box, it is that of the nearest cell."""
        share = position / position.dtype.type(self.box) + position.dtype.type(0.5)
        share = share - np.floor(share) if self.periodic else share.clip(0, 1)
        return np.minimum((share * self.cells).astype(np.int32), self.cells - 1)

    def wrapped(self, position: Array) -> Array:
        return position - self.box * np.floor(position / self.box + 0.5) if self.periodic else position


class Planes(Protocol):
    """A field [z, y, x] that is read or worked out a few planes at a time. An array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, planes: slice, /) -> Array: ...


@dataclass(frozen=True)
class Computed:
    """A cubic field whose planes a function works out when they are asked for."""

    cells: int
    of_planes: Callable[[slice], Array]

    def __len__(self) -> int:
        return self.cells

    def __getitem__(self, planes: slice) -> Array:
        return self.of_planes(planes)


@dataclass(frozen=True)
class Padded:
    """A cubic field of which only a `part` is stored. Every other cell has the value `outside`."""

    values: Array
    part: Part
    cells: int
    outside: float

    def __len__(self) -> int:
        return self.cells

    def __getitem__(self, planes: slice) -> Array:
        if self.values.shape == (self.cells,) * 3:
            return self.values[planes]
        (first, end, _), (z, y, x) = planes.indices(self.cells), self.part
        block = np.full((end - first, self.cells, self.cells), self.outside, self.values.dtype)
        low = max(first, z.start)
        high = min(end, z.stop)
        if low < high:
            block[low - first : high - first, y, x] = self.values[low - z.start : high - z.start]
        return block


def bounding_part(mask: Array, margin: int) -> Part:
    """Find the block that holds all the cells of a mask, and so many more on each side."""
    across = np.asarray(mask.any(axis=0))
    filled = map(np.flatnonzero, (mask.any(axis=(1, 2)), across.any(axis=1), across.any(axis=0)))
    z, y, x = (slice(max(int(at[0]) - margin, 0), min(int(at[-1]) + 1 + margin, len(mask))) for at in filled)
    return z, y, x


def refine(field: Array, factor: int) -> Array:
    """Repeat each cell `factor` times along every axis."""
    if factor == 1:
        return field
    for axis in (2, 1, 0):
        field = field.repeat(factor, axis)
    return field
