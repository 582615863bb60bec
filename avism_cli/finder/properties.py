"""The geometric centres and the shapes of voids, in frame cells, with the order z, y, x and a row per label.

In a wrapped frame a void is first unwrapped: on each axis the box is cut where the void is absent or thinnest, and the
cells below the cut count as one period further on.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import fused, prefetch, wide
from .frame import HALF_WIDTH, Frame, Groups, by_size, unpack, wrap
from .merging import Merged
from .runs import Runs, fetch_run

_CLOSE = 0.01  # cells; rounding moves no centre this far
UNDEFINED = -99.0


class Centres(NamedTuple):
    places: Array
    cuts: Array
    spans: Array  # whether it reaches all the way around the box on any axis


def find_centres(cubes: Array, groups: Groups) -> Centres:
    """The mean of each void's cube centres, weighted by their whole volumes. `groups` has its cubes."""
    count = len(groups.starts) - 1
    centres = Centres(np.zeros((count, 3)), np.zeros((count, 3), np.int64), np.zeros(count, bool))

    def find(part: slice) -> None:
        _find_centres(cubes, groups, part.start, part.stop, centres.places)

    threads.each(find, by_size(groups))
    return centres


def find_centroids(runs: Runs, groups: Groups, frame: Frame) -> Centres:
    """The mean of each void's cells. `groups` has its runs."""
    count = len(groups.starts) - 1
    centres = Centres(np.zeros((count, 3)), np.zeros((count, 3), np.int64), np.zeros(count, bool))

    def find(part: slice) -> None:
        _find_centroids(runs, groups, frame.wraps, part.start, part.stop, np.empty((3, frame.size), np.int64), centres)

    threads.each(find, by_size(groups))
    return centres


def rounded_centres(centres: Array, cubes: Array, ids: Array, merged: Merged, groups: Groups, grid: Grid) -> Array:
    """From indices of the padded frame to float32 Mpc, with the rounding errors of avism.x.

    A void's twin is looked for in the cell `trunc((centre - x0) / dx)`. The centre of a symmetric void lies exactly on
    a step of that function, or on a face of the box, so its last bit decides. The match with avism.x therefore depends
    on taking the same running float32 mean, over the cubes in the order in which they joined.
    """
    index = centres - grid.padding
    positions, volumes = grid.position(index).astype(np.float32), np.zeros(len(centres), np.float32)
    on_edge = (np.abs(2 * index - np.rint(2 * index)) < 2 * _CLOSE).any(axis=1)

    def work_out(part: slice) -> None:
        members = groups.members[groups.starts[part.start] : groups.starts[part.stop]]
        chosen = members[on_edge[part].repeat(np.diff(groups.starts[part.start : part.stop + 1]))]
        recruiters = merged.recruiters[chosen]
        distance2 = np.square(cubes[chosen, :3].astype(np.int64) - cubes[recruiters, :3]).sum(axis=1)
        chosen = chosen[
            np.lexsort((ids[chosen], distance2, recruiters))
        ]  # a cube takes in its neighbours nearest first
        _running_means(cubes[chosen], merged.labels[chosen], grid.padding, grid.first, grid.dx, volumes, positions)

    threads.each(work_out, by_size(groups))
    return positions


@kernel
def _find_centres(cubes: Array, groups: Groups, first: int, end: int, places: Array) -> None:
    for void in range(first, end):
        members = groups.members[groups.starts[void] : groups.starts[void + 1]]
        for cube in members:
            prefetch(cubes[cube], 0)
        for axis in range(3 if len(members) else 0):
            total = volumes = 0
            for cube in members:
                volume = (2 * wide(cubes[cube, HALF_WIDTH]) + 1) ** 3
                total += volume * wide(cubes[cube, axis])
                volumes += volume
            places[void, axis] = total / volumes


@kernel
def _find_centroids(
    runs: Runs, groups: Groups, wraps: bool, first: int, end: int, thickness: Array, centres: Centres
) -> None:
    size = runs.size
    for void in range(first, end):
        thickness[:] = 0
        for entry in range(groups.starts[void], groups.starts[void + 1]):
            z, y, low, high = fetch_run(runs, groups, entry)
            thickness[0, z] += high - low
            thickness[1, y] += high - low
            for x in range(low, high):
                thickness[2, x] += 1
        for axis in range(3):
            cut, total, cells = _longest_valley(thickness[axis]) if wraps else 0, 0, 0
            for plane in range(size):
                total, cells = (
                    total + thickness[axis, plane] * (plane + size * (plane < cut)),
                    cells + thickness[axis, plane],
                )
            centres.places[void, axis] = total / max(cells, 1)
            centres.cuts[void, axis] = cut
            centres.spans[void] |= wraps and thickness[axis, cut] > 0


@helper
def _longest_valley(thickness: Array) -> int:
    """The middle of the longest stretch of planes that have the least thickness."""
    size, least = len(thickness), thickness[0]
    for value in thickness:
        least = min(least, value)
    middle = longest = length = 0
    for plane in range(2 * size):
        length = length + 1 if thickness[wrap(plane, size)] == least else 0
        if longest < length <= size:
            middle, longest = wrap(plane - length // 2, size), length
    return middle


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


def measure_shapes(runs: Runs, groups: Groups, centres: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Each void's cell count, ellipticity and inverse porosity. A task owns its voids."""
    cells, moments = np.zeros(len(centres), np.int64), np.zeros((len(centres), 3, 3))
    variances = np.empty((len(centres), 3))

    def measure(part: slice) -> None:
        _add_moments(runs, groups, centres, cuts, part.start, part.stop, cells, moments)
        variances[part] = np.linalg.eigvalsh(moments[part] / np.maximum(cells[part], 1)[:, None, None])

    threads.each(measure, by_size(groups))
    with np.errstate(divide="ignore", invalid="ignore"):
        c, b, a = np.sqrt(5 * variances.clip(0)).T
        inverse_porosity = cells / (4 / 3 * np.pi * a * b * c)
        defined = inverse_porosity <= 1
        return cells, np.where(defined, 1 - c / a, UNDEFINED), np.where(defined, inverse_porosity, UNDEFINED)


@kernel
def _add_moments(
    runs: Runs,
    groups: Groups,
    centres: Array,
    cuts: Array,
    first_void: int,
    end_void: int,
    cells: Array,
    moments: Array,
) -> None:
    """Add up the lower triangle of d d^T, with d measured from the void's centre."""
    size = runs.size
    for void in range(first_void, end_void):
        for entry in range(groups.starts[void], groups.starts[void + 1]):
            z, y, first, end = fetch_run(runs, groups, entry)
            cut, centre, moment = cuts[void], centres[void], moments[void]
            dz, dy = z + size * (z < cut[0]) - centre[0], y + size * (y < cut[1]) - centre[1]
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
