"""Geometric centres with the rounding errors of avism.x.

A void's twin is looked for in the cell `trunc((centre - x0) / dx)`. The centre of a symmetric void lies exactly on a
step of that function, or on a face of the box, so its last bit decides. The match with avism.x therefore depends on
taking the same running float32 mean, over the cubes in the order in which they joined.
"""

import numpy as np

from ..model.grid import Array, Grid
from ..runtime.arithmetic import fused
from ..runtime.jit import helper, kernel
from .cubes import unpack

_CLOSE = 0.01  # cells; rounding moves no centre this far


def rounded_centres(
    centres: Array, cubes: Array, order: Array, cube_labels: Array, recruiters: Array, grid: Grid
) -> Array:
    """From indices of the padded frame to float32 Mpc. Only centres on a knife's edge are worked out anew."""
    index = centres - grid.padding
    positions = grid.position(index).astype(np.float32)
    on_edge = (np.abs(2 * index - np.rint(2 * index)) < 2 * _CLOSE).any(axis=1)
    chosen = np.flatnonzero(on_edge[cube_labels])

    turn = np.empty_like(order)
    turn[order] = np.arange(len(order))
    # A cube takes in its neighbours nearest first.
    distance2 = np.square(cubes[chosen, :3].astype(np.int64) - cubes[recruiters[chosen], :3]).sum(axis=1)
    chosen = chosen[np.lexsort((distance2, turn[recruiters[chosen]]))]
    volumes = np.zeros(len(centres), np.float32)
    _running_means(cubes[chosen], cube_labels[chosen], grid.padding, grid.first, grid.dx, volumes, positions)
    return positions


@kernel
def _running_means(
    cubes: Array, labels: Array, padding: int, first: np.float32, dx: np.float32, volumes: Array, means: Array
) -> None:
    for cube, void in enumerate(labels):
        z, y, x, width = unpack(cubes, cube)
        volume = np.float32(1)
        for index in (x, y, z):
            low, high = _faces(index - padding, width, first, dx)
            volume *= high - low
        before, after = volumes[void], volumes[void] + volume
        for axis, index in enumerate((z, y, x)):
            low, high = _faces(index - padding, width, first, dx)
            centre = (low + high) / np.float32(2)
            means[void, axis] = fused(means[void, axis], before, centre * volume) / after if before else centre
        volumes[void] = after


@helper
def _faces(index: int, width: int, first: np.float32, dx: np.float32) -> tuple[np.float32, np.float32]:
    half = dx / np.float32(2)
    return fused(index - width, dx, first) - half, fused(index + width, dx, first) + half
