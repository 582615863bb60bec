"""Smoothing a field with a Gaussian, in one pass along each axis. The gridding and the finder both use it.

Each line has one task, and every cell's sum is taken in the same order wherever it lies, so threads cannot change it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..model.grid import Array
from . import threads
from .kernels.calling import WIDTH
from .kernels.jit import kernel
from .kernels.operations import load, spread, store


def gaussian_taps(sigma: float, reach: int) -> Array:
    """Give the weights of the cells from -reach to reach, whose sum is 1. `sigma` is in cells."""
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 0.1)) ** 2)
    return (taps / taps.sum()).astype(np.float32)


def blur(field: Array, taps: Array, sources: Sequence[Array], scales: Sequence[Array]) -> None:
    """Smooth a float32 field in place.

    For each axis, `sources` gives the cell that stands at each place from the taps' reach before the field to that
    reach beyond it, or -1 for a value of 0. `scales` gives a factor for each cell along that axis.
    """

    def along(axis: int, part: slice) -> None:
        rows, columns = field.shape[min(axis, 1)], field.shape[2] + len(taps) - 1 + 2 * WIDTH
        scratch = np.zeros((rows + 1, columns), np.float32), np.empty(columns, np.float32)
        _blur_lines(field, axis, part.start, part.stop, taps, sources[axis], scales[axis], *scratch)

    for axis in range(3):
        threads.each(partial(along, axis), threads.shares(field.shape[int(axis == 0)]), "smoothing")


@kernel
def _blur_lines(
    field: Array, axis: int, first: int, end: int, taps: Array, sources: Array, scale: Array, copy: Array, sums: Array
) -> None:
    """`copy` has room for the rows of one sheet, and then a row of zeros for what lies beyond the array."""
    size, rows, columns = field.shape[2], len(copy) - 1, copy.shape[1]
    for index in range(first, end):
        for j in range(rows):
            row, kept = field[j, index] if axis == 0 else field[index, j], copy[j]
            for x in range(len(sources) if axis == 2 else 0):
                kept[x] = row[np.uint64(sources[x])] if sources[x] >= 0 else 0
            for x in range(0 if axis == 2 else size):
                kept[x] = row[x]
        for j in range(rows):
            for x in range(0, size, 2 * WIDTH):  # two sums at once, since each addition waits for the one before
                left = right = spread(0)
                for tap in range(len(taps)):
                    source = j if axis == 2 else sources[np.uint64(j + tap)]
                    start = (source if source >= 0 else rows) * columns + x + (tap if axis == 2 else 0)
                    left += load(copy, start) * taps[tap]
                    right += load(copy, start + WIDTH) * taps[tap]
                store(sums, x, left)
                store(sums, x + WIDTH, right)
            row = field[j, index] if axis == 0 else field[index, j]
            for x in range(size):
                row[x] = sums[x] * scale[x if axis == 2 else j]
