"""How far a cube would grow from every cell, in time proportional to the number of cells.

As a cube grows, its +x face sweeps a pyramid. That pyramid is its apex and the nine pyramids of the cells ahead. So the
depth of the first blocked cell is 0 at a blocked cell, and otherwise one more than the least of the nine. One sweep
through the frame gives that depth everywhere, and the least over the six directions is the half-width.
"""

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from .frame import Frame
from .walls import HEMMED_IN


def half_widths(walls: Array, frame: Frame) -> Array:
    """For each cell, the layers that a cube gains before a face meets a wall. It never overlaps itself."""
    widest = (frame.size - 1) // 2
    # Sweeps run along whole rows, so for the x directions the planes are turned over first.
    result = np.full(frame.shape, widest, np.uint16)
    _turn_planes(walls)
    _sweep_both_ways(walls, 0, 1, frame, result)
    _turn_planes(walls)
    _turn_planes(result)
    _sweep_both_ways(walls, 2, 1, frame, result)
    _sweep_both_ways(walls, 4, 0, frame, result)
    return result


def keep_within_parents(widths: Array, borders: Array, frame: Frame) -> None:
    """Lower `widths` so that no face steps into a cell of another parent than the seed's."""
    depth = half_widths(borders, frame)

    def lower(part: slice) -> None:
        np.minimum(widths[part], (depth[part] + 1) * (borders[part] < HEMMED_IN), out=widths[part])

    threads.each(lower, threads.slabs(frame.size))


def _turn_planes(cube: Array) -> None:
    def turn(part: slice) -> None:
        cube[part] = cube[part].transpose(0, 2, 1).copy()

    threads.each(turn, threads.slabs(len(cube)))


def _sweep_both_ways(walls: Array, first_bit: int, axis: int, frame: Frame, result: Array) -> None:
    """The two sweeps run side by side. Each crosses one half of the frame at a time, so they never share a plane."""
    size, widest = frame.size, (frame.size - 1) // 2
    strides = (size, 1) if axis == 0 else (1, size)
    halves = np.array_split(np.arange(size), 2)
    legs = [[half[::-1].copy() for half in halves[::-1]], halves]  # a sweep runs against its direction
    depths = np.full((2, 2, size + 2, size + 2), widest, np.uint16)

    def sweep(job: tuple[int, int]) -> None:
        way, leg = job
        rows = walls.reshape(-1, size), result.reshape(-1, size)
        _sweep(*rows, np.uint8(1 << (first_bit + way)), legs[way][leg], strides, frame.wraps, *depths[way])

    # Around a wrapped frame, the half that lies ahead of the start comes first as well, to carry its walls over.
    for leg in (1, 0, 1) if frame.wraps else (0, 1):
        threads.each(sweep, [(0, leg), (1, leg)])


@kernel
def _sweep(
    walls: Array,
    result: Array,
    bit: np.uint8,
    planes: Array,
    strides: tuple[int, int],
    wraps: bool,
    depth: Array,
    least_of_three: Array,
) -> None:
    """`depth` is the previous plane's, with a border of one cell."""
    size = walls.shape[1]
    for plane in planes:
        for row in range(1, size + 1):
            if wraps:
                depth[row, 0], depth[row, size + 1] = depth[row, size], depth[row, 1]
            _least(depth[row], depth[row, 1:], depth[row, 2:], least_of_three[row, :size])
        if wraps:
            for x in range(size):
                least_of_three[0, x], least_of_three[size + 1, x] = least_of_three[size, x], least_of_three[1, x]
        for row in range(size):
            place = plane * strides[0] + row * strides[1]
            blocked, best, current = walls[place], result[place], depth[row + 1, 1 : size + 1]
            _least(least_of_three[row], least_of_three[row + 1], least_of_three[row + 2], current)
            for x in range(size):
                current[x] = np.uint16(0) if np.uint8(blocked[x] & bit) else np.uint16(current[x] + 1)
                best[x] = min(best[x], current[x])


@helper
def _least(a: Array, b: Array, c: Array, least: Array) -> None:
    for x in range(len(least)):
        least[x] = min(a[x], b[x], c[x])
