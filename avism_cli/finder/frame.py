"""The grid that the finder works on: the box itself, or a periodic box with padding or with another origin."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel

Block = tuple[slice, slice]  # planes and rows of the frame, each row whole


@dataclass(frozen=True)
class Frame:
    """Frame cell i is box cell `(i + origin) % cells` on each axis. No field is ever stored at the frame's size."""

    cells: int
    origin: tuple[int, int, int] = (0, 0, 0)  # z, y, x
    padding: int = 0
    wraps: bool = False

    @property
    def size(self) -> int:
        return self.cells + 2 * self.padding

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.size,) * 3

    def sources(self, margin: int = 0) -> Array:
        """For z, y and x, the box cell of each frame cell from -margin on, or -1 beyond the frame's edge."""
        index = np.arange(-margin, self.size + margin)
        sources = (index + np.array(self.origin)[:, None]) % self.cells
        return sources if self.wraps else np.where((index >= 0) & (index < self.size), sources, -1)

    def window(self, field: Array, block: Block, margin: int, beyond: float) -> Array:
        """A copy of a box field over the block and a margin, so that a stencil needs no special case at an edge."""
        z, y, x = self.sources(margin)
        z, y = (source[part.start : part.stop + 2 * margin] for source, part in zip((z, y), block, strict=True))
        copy = np.empty((len(z), len(y), len(x)), field.dtype)
        _copy_cells(field, z, y, x, field.dtype.type(beyond), copy)
        return copy

    def each_block(self, task: Callable[[Block], None], label: str) -> None:
        sides = threads.spans(self.size, 32)
        threads.each(task, list(product(sides, sides)), label)

    def at(self, field: Array, cells: Array) -> Array:
        """A box field's values at frame cells, given as rows that start with z, y, x."""
        return field[tuple(source[cells[:, axis]] for axis, source in enumerate(self.sources()))]


@helper
def wrap(index: int, size: int) -> int:
    """`index % size` for an index that is less than one period outside."""
    return index + size if index < 0 else index - size if index >= size else index


@helper
def around(centre: int, reach: int, size: int, wraps: bool) -> tuple[int, int]:
    """The cells within `reach` of the centre, as a range that is cut at the frame's edge unless it wraps."""
    return (centre - reach, centre + reach + 1) if wraps else (max(centre - reach, 0), min(centre + reach + 1, size))


@kernel
def _copy_cells(field: Array, z: Array, y: Array, x: Array, beyond: float, copy: Array) -> None:
    for k in range(len(z)):
        for j in range(len(y)):
            target = copy[k, j]
            if z[k] < 0 or y[j] < 0:
                target[:] = beyond
                continue
            row = field[z[k], y[j]]
            for i in range(len(x)):
                target[i] = beyond if x[i] < 0 else row[np.uint64(x[i])]
