"""The centres and shapes of voids. All is in frame cells, with coordinates in the order z, y, x and a row per label.

In a wrapped frame a void is first unwrapped: on each axis the box is cut where the void is absent or thinnest, and the
cells below the cut count as one period further on.
"""

import numpy as np

from ..model.grid import Array
from ..runtime.jit import helper, kernel
from .cubes import HALF_WIDTH, unpack
from .frame import Frame, wrap
from .runs import Runs

UNDEFINED = -99.0


def find_cuts(cubes: Array, cube_labels: Array, count: int, frame: Frame) -> tuple[Array, Array]:
    """Where to cut each void on each axis, and whether it reaches all the way round the box on any."""
    cuts, spans = np.zeros((count, 3), np.int64), np.zeros(count, bool)
    if frame.wraps:
        starts = np.append(0, np.bincount(cube_labels, minlength=count).cumsum())
        _find_cuts(cubes[np.argsort(cube_labels)], starts, np.empty(frame.size, np.int64), cuts, spans)
    return cuts, spans


def geometric_centres(cubes: Array, cube_labels: Array, cuts: Array, frame: Frame) -> Array:
    """The mean of each void's cube centres, weighted by the cubes' whole volumes."""
    volume = (2.0 * cubes[:, HALF_WIDTH] + 1) ** 3
    unwrapped = cubes[:, :3] + frame.size * (cubes[:, :3] < cuts[cube_labels])
    sums = [np.bincount(cube_labels, volume * axis, len(cuts)) for axis in unwrapped.T]
    return np.stack(sums, axis=1) / np.maximum(np.bincount(cube_labels, volume, len(cuts)), 1)[:, None]


def measure_shapes(runs: Runs, centres: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Each void's cell count, ellipticity and inverse porosity."""
    cells, moments = np.zeros(len(centres), np.int64), np.zeros((len(centres), 3, 3))
    _add_moments(runs, centres, cuts, cells, moments)
    with np.errstate(divide="ignore", invalid="ignore"):
        c, b, a = np.sqrt(5 * np.linalg.eigvalsh(moments / np.maximum(cells, 1)[:, None, None]).clip(0)).T
        inverse_porosity = cells / (4 / 3 * np.pi * a * b * c)
        defined = inverse_porosity <= 1
        return cells, np.where(defined, 1 - c / a, UNDEFINED), np.where(defined, inverse_porosity, UNDEFINED)


@kernel
def _find_cuts(cubes: Array, starts: Array, thickness: Array, cuts: Array, spans: Array) -> None:
    size = len(thickness)
    for void in range(1, len(cuts)):
        for axis in range(3):
            thickness[:] = 0
            for cube in range(starts[void], starts[void + 1]):
                place = unpack(cubes, cube)
                centre, width = place[axis], place[HALF_WIDTH]
                for plane in range(centre - width, centre + width + 1):
                    thickness[wrap(plane, size)] += (2 * width + 1) ** 2
            cuts[void, axis], length = _longest_valley(thickness)
            spans[void] |= thickness[cuts[void, axis]] > 0 or length == 1  # cubes merge across a gap of one cell


@helper
def _longest_valley(thickness: Array) -> tuple[int, int]:
    """The middle and the length of the longest stretch of planes that have the least thickness."""
    size, least = len(thickness), thickness[0]
    for value in thickness:
        least = min(least, value)
    middle = longest = length = 0
    for plane in range(2 * size):
        length = length + 1 if thickness[wrap(plane, size)] == least else 0
        if longest < length <= size:
            middle, longest = wrap(plane - length // 2, size), length
    return middle, longest


@kernel
def _add_moments(runs: Runs, centres: Array, cuts: Array, cells: Array, moments: Array) -> None:
    """Add up the lower triangle of d d^T, with d measured from the void's centre."""
    size = runs.size
    for row in range(size**2):
        z, y = divmod(row, size)
        for run in range(runs.row_start[row], runs.row_start[row + 1]):
            void = runs.label[run]
            if void == 0:
                continue
            cut, centre, moment = cuts[void], centres[void], moments[void]
            dz, dy = z + size * (z < cut[0]) - centre[0], y + size * (y < cut[1]) - centre[1]
            first, end = np.int64(runs.first[run]), np.int64(runs.end[run])
            for low, high in ((first + size, min(end, cut[2]) + size), (max(first, cut[2]), end)):
                if low < high:
                    count, dx = high - low, (low + high - 1) / 2 - centre[2]
                    cells[void] += count
                    moment[0, 0] += count * dz * dz
                    moment[1, 0] += count * dy * dz
                    moment[1, 1] += count * dy * dy
                    moment[2, 0] += count * dx * dz
                    moment[2, 1] += count * dx * dy
                    moment[2, 2] += count * (dx * dx + (count * count - 1) / 12)
