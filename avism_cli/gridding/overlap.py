"""Sharing the cells of an adaptive mesh among those of a uniform grid, by the volume that they have in common.

Mass and momentum are conserved exactly. One thread adds the cells in their order, so the sums are reproducible.
"""

import math

import numpy as np

from ..model.grid import Array
from ..runtime.kernels.jit import helper, kernel


def add_cells(sums: Array, centres: Array, widths: Array, amounts: Array) -> None:
    """Add `amounts` (quantities, n) to `sums` [quantity, z, y, x].

    The cubic cells have `centres` (3, n) and `widths` (n,), in a box that runs from 0 to 1.
    """
    cells = sums.shape[1]
    corners = np.ascontiguousarray((centres - widths / 2) * cells)
    _add_cells(sums, corners, np.ascontiguousarray(widths * cells), np.ascontiguousarray(amounts))


@helper
def _share(low: float, width: float, cell: int) -> float:
    return max(min(low + width, cell + 1.0) - max(low, float(cell)), 0.0) / width


@kernel
def _add_cells(sums: Array, corners: Array, widths: Array, amounts: Array) -> None:
    """Corners and widths are in units of the grid's cells."""
    cells = sums.shape[1]
    for index in range(len(widths)):
        x, y, z, width = corners[0, index], corners[1, index], corners[2, index], widths[index]
        for k in range(math.floor(z), math.ceil(z + width)):
            for j in range(math.floor(y), math.ceil(y + width)):
                across = _share(z, width, k) * _share(y, width, j)
                for i in range(math.floor(x), math.ceil(x + width)):
                    share = across * _share(x, width, i)
                    for quantity in range(len(amounts)):
                        sums[quantity, k % cells, j % cells, i % cells] += share * amounts[quantity, index]
