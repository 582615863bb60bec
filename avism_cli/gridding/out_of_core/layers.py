"""Exact neighbours from a part of the particles. MPI ranks and runs within a memory budget both work this way.

A region is searched among its own particles and a layer of ghosts round it. Each search ends with a sphere that holds
its neighbours. If no sphere reaches a particle that was left out, the neighbours are exact. Otherwise the layer is
widened, and the region is searched again.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...model.grid import Array, Grid
from ...runtime import threads
from ...runtime.kernels.jit import helper, kernel

Spheres = Callable[[], tuple[Array, Array]]  # makes centres (3, n) and radii; a negative radius is no sphere

SLACK = 1e-5  # of the box, for the rounding of distances

_GROUP = 256  # spheres that share a bounding box


def first_layer(grid: Grid, particles: int, neighbours: int) -> float:
    """The width in Mpc to try first: the neighbour radius at 1% of the mean density. Most voids are denser."""
    radius = np.cbrt(100 * neighbours * grid.box**3 / particles / (4 / 3 * np.pi))
    return max(float(radius), float(grid.dx))


def widened(layer: Array | float, needed: Array | float) -> Array:
    """A search among too few particles overstates its reach, so no layer grows more than threefold at once."""
    return np.clip(1.25 * needed, layer, 3 * layer)


def gaps(box: Array, boxes: Array, grid: Grid) -> Array:
    """The distances from one box to many. A box is its low x, y, z and its high x, y, z."""
    below, above = boxes[:, :3] - box[3:], box[:3] - boxes[:, 3:]
    gap = np.maximum(below, above)
    if grid.periodic:
        gap = np.minimum(gap, grid.box + np.minimum(below, above))
    return np.linalg.norm(gap.clip(0), axis=1)


def reached(spheres: Sequence[Spheres], boxes: Array, grid: Grid) -> Array:
    """Which of the boxes any sphere reaches. Threads only ever set a flag, so their order does not matter."""
    flags, period = np.zeros(len(boxes), bool), grid.box if grid.periodic else 0.0

    def mark(make: Spheres) -> None:
        centres, radii = make()
        _mark(np.ascontiguousarray(centres), radii, boxes, period, SLACK * grid.box, flags, np.empty(6))

    threads.each(mark, spheres if len(boxes) else [])
    return flags


@kernel
def _mark(centres: Array, radii: Array, boxes: Array, period: float, slack: float, flags: Array, around: Array) -> None:
    for first in range(0, len(radii), _GROUP):
        end, widest = min(first + _GROUP, len(radii)), -1.0
        for axis in range(3):
            around[axis], around[3 + axis] = np.inf, -np.inf
        for i in range(first, end):
            if radii[i] >= 0:
                widest = max(widest, radii[i])
                for axis in range(3):
                    around[axis] = min(around[axis], centres[axis, i])
                    around[3 + axis] = max(around[3 + axis], centres[axis, i])
        for index in range(len(boxes) if widest >= 0 else 0):
            box = boxes[index]
            if not flags[index] and _gap2(box, around[:3], around[3:], period) <= (widest + slack) ** 2:
                for i in range(first, end):
                    if radii[i] >= 0 and _gap2(box, centres[:, i], centres[:, i], period) <= (radii[i] + slack) ** 2:
                        flags[index] = True
                        break


@helper
def _gap2(box: Array, low: Array, high: Array, period: float) -> float:
    total = 0.0
    for axis in range(3):
        below, above = box[axis] - high[axis], low[axis] - box[3 + axis]
        gap = min(max(below, above), period + min(below, above)) if period else max(below, above)
        total += max(gap, 0.0) ** 2
    return total
