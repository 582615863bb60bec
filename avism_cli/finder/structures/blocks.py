"""A field cut into blocks of whole rows, for stencils."""

import numpy as np

from ...model.grid import Array, Grid
from ...runtime import threads
from ...runtime.kernels.jit import kernel
from .frame import wrap

Block = tuple[slice, slice]  # planes and rows


def blocks(field: Array) -> list[Block]:
    """Tasks that are under way together lie in different planes, and so touch different pages."""
    return [(planes, rows) for rows in threads.spans(field.shape[1], 32) for planes in threads.spans(len(field), 32)]


def window(field: Array, grid: Grid, block: Block, margin: int, beyond: float) -> Array:
    """A copy of the block and a margin, so that a stencil needs no special case at an edge."""
    shape = *(part.stop - part.start + 2 * margin for part in block), field.shape[2] + 2 * margin
    copy = np.empty(shape, field.dtype)
    _copy_cells(field, (block[0].start, block[1].start), margin, grid.periodic, field.dtype.type(beyond), copy)
    return copy


@kernel
def _copy_cells(field: Array, corner: tuple[int, int], margin: int, wraps: bool, beyond: float, copy: Array) -> None:
    planes, rows, size = field.shape
    for k in range(copy.shape[0]):
        for j in range(copy.shape[1]):
            z, y, target = corner[0] + k - margin, corner[1] + j - margin, copy[k, j]
            if not (wraps or (0 <= z < planes and 0 <= y < rows)):
                target[:] = beyond
                continue
            row, middle = field[wrap(z, planes), wrap(y, rows)], target[margin:]
            for x in range(size):
                middle[x] = row[x]
            for x in range(margin):
                target[x], middle[size + x] = (row[size - margin + x], row[x]) if wraps else (beyond, beyond)
