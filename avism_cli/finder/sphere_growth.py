"""The void cells of the method `isotropic`: those inside a sphere around any seed. This step is not in AVISM's paper.

1. A cell is a wall if it does not expand, if it is dense, or if the density's gradient is steep there.
2. Every underdense cell that is no wall is a seed. Its sphere reaches to a quarter of a cell short of the nearest wall.
3. A cell is void if it lies inside any sphere.

Steps 2 and 3 are both the minimum, over all cells, of a value plus the squared distance. That minimum separates into
one pass along each axis. It is taken in whole numbers, and each line has one task, so threads cannot change it.
"""

from functools import partial

import numpy as np

from ..model.grid import Array, Planes
from ..model.inputs import Fields
from ..model.parameters import Limits
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import wide
from .frame import HALF_WIDTH, Block, Frame, Groups, blocks, by_size, window, wrap
from .runs import Runs, fetch_run, group_runs, join_planes

MAX_RADIUS = 180  # cells, so that the sum of two squares has 16 bits
_FAR = MAX_RADIUS**2
# For each squared distance to a wall, the smallest squared distance that lies outside the sphere.
_BEYOND = np.ceil(np.square((np.sqrt(np.arange(_FAR + 1)) - 0.25).clip(0))).astype(np.uint16)


def wall_distances(fields: Fields, thresholds: Limits, parents: Array | None, searched: Array) -> Array:
    """Each cell's squared distance in cells to the nearest wall.

    Whatever lies outside an open box, the mask or the `searched` parents is wall, and so are the parents' borders.
    """
    grid, distances = fields.grid, np.zeros(fields.density.shape, np.uint16)
    rise = 2 * float(grid.dx) * thresholds.gradient  # over two cells
    limits = (
        np.float32(thresholds.divergence),
        np.float32(thresholds.edge) + np.float32(1),
        np.float32(rise * abs(rise)),
    )

    def mark(block: Block) -> None:
        if fields.mask is not None and not fields.mask[block].any():
            return
        density = window(fields.density, grid, block, 1, np.nan)
        if fields.mask is not None:
            density[~window(fields.mask, grid, block, 1, False)] = np.nan
        _mark_walls(density, fields.divergence, limits, (block[0].start, block[1].start), distances)
        if parents is not None:
            distances[block] *= _well_inside(window(parents, grid, block, 1, 0), searched)

    threads.each(mark, blocks(distances), "walls")
    _add_distances(distances, grid.periodic, 0)
    return distances


def distances_from(is_target: Planes, periodic: bool, reach: int = MAX_RADIUS) -> Array:
    """Each cell's squared distance in cells to the nearest target, up to the square of `reach`, which sets the cost."""
    distances, far = np.empty((len(is_target), *is_target[0:1].shape[1:]), np.uint16), np.uint16(reach**2)
    threads.each(lambda part: np.multiply(~is_target[part], far, distances[part]), threads.slabs(len(distances)))
    _add_distances(distances, periodic, reach**2)
    return distances


def void_runs(distances: Array, fields: Fields, thresholds: Limits, frame: Frame) -> Runs:
    """The cells inside the spheres, with the label 1. This uses the distances up."""
    size = frame.size
    limit = _seed_limit(thresholds)
    counts = np.zeros(frame.size**2 + 1, np.int64)
    threads.each(
        lambda part: _place_spheres(distances[part].reshape(-1), fields.density[part].reshape(-1), limit, _BEYOND),
        threads.slabs(len(distances)),
    )
    _add_distances(distances, fields.grid.periodic, _FAR)

    def list_plane(z: int) -> tuple[Array, Array]:
        ends, labels = np.empty(size**2 + 1, np.int16), np.empty(size**2 + 1, np.int8)
        count = _list_runs(distances, frame.stored, z, ends, labels, counts[1:])
        return ends[:count].copy(), labels[:count].copy()

    return join_planes(size, counts, threads.each(list_plane, range(size)))


def deepest_seeds(fields: Fields, thresholds: Limits, frame: Frame, runs: Runs, smoothed: Array, labels: int) -> Array:
    """For each label that has a seed, the one of the lowest smoothed density, as a cube of one cell. Lowest first."""
    groups = group_runs(runs, np.arange(labels) > 0)
    seeds, depths = np.zeros((labels, 4), np.uint16), np.full(labels, np.inf, np.float32)
    values, limit = (fields.density, smoothed), _seed_limit(thresholds)

    def find(part: slice) -> None:
        _find_deepest(runs, groups, values, limit, frame.stored, frame.corner, (part.start, part.stop), seeds, depths)

    threads.each(find, by_size(groups))
    return seeds[np.argsort(depths, kind="stable")[: np.isfinite(depths).sum()]]


def inscribe_cubes(seeds: Array, distances: Array, frame: Frame) -> None:
    """Give each seed the half-width of the largest cube inside its sphere."""
    seeds[:, HALF_WIDTH] = np.sqrt((_BEYOND[frame.at(distances, seeds)] - 1) // 3)


def _seed_limit(thresholds: Limits) -> np.float32:
    return np.float32(thresholds.centre) + np.float32(1)


def _well_inside(parents: Array, searched: Array) -> Array:
    """From a block's window: whether a cell is in a parent that is searched, and beside no other parent."""
    middle = (slice(1, -1),) * 3
    own = parents[middle]
    inside = (own > 0) & searched[own]
    for axis in range(3) if len(searched) > 2 else ():
        for side in (slice(None, -2), slice(2, None)):
            other = parents[(*middle[:axis], side, *middle[axis + 1 :])]
            inside &= (other == own) | (other == 0)
    return inside


def _add_distances(field: Array, wraps: bool, beyond: int) -> None:
    """Lower each value to the minimum, over all cells, of that cell's value plus its squared distance."""

    def along(axis: int, part: slice) -> None:
        copy = np.full((field.shape[min(axis, 1)] + 1, field.shape[2] + 2 * MAX_RADIUS), beyond, np.uint16)
        if axis == 2:
            _lower_along_rows(field[part].reshape(-1, field.shape[2]), wraps, copy[0])
        else:
            _lower_across_rows(field, axis, part.start, part.stop, wraps, copy)

    for axis in range(3):
        threads.each(partial(along, axis), threads.shares(field.shape[int(axis == 0)]), "spheres")


@kernel
def _mark_walls(
    density: Array, divergence: Array, limits: tuple[np.float32, ...], corner: tuple[int, int], distances: Array
) -> None:
    """`density` is a block's window, with NaN where there are no data."""
    least_divergence, edge, steep2 = limits
    for z in range(density.shape[0] - 2):
        for y in range(density.shape[1] - 2):
            flow, row = divergence[corner[0] + z, corner[1] + y], distances[corner[0] + z, corner[1] + y]
            left, here, right = density[z + 1, y + 1], density[z + 1, y + 1, 1:], density[z + 1, y + 1, 2:]
            front, back = density[z + 1, y, 1:], density[z + 1, y + 2, 1:]
            below, above = density[z, y + 1, 1:], density[z + 2, y + 1, 1:]
            for x in range(len(row)):
                rise2 = _rise2(left[x], here[x], right[x]) + _rise2(front[x], here[x], back[x])
                rise2 += _rise2(below[x], here[x], above[x])
                row[x] = np.uint16(_FAR * ((flow[x] > least_divergence) & (here[x] < edge) & (rise2 < steep2)))


@helper
def _rise2(before: np.float32, here: np.float32, after: np.float32) -> float:
    """The squared rise over two cells, taken from one side where the other has no data.

    It is a float64, so that the sum over the axes does not depend on their order.
    """
    first, second = here - before, after - here
    rise = (first if first == first else second) + (second if second == second else first)
    return np.float64(rise * rise if rise == rise else np.float32(0))


@kernel
def _place_spheres(distances: Array, density: Array, limit: np.float32, beyond: Array) -> None:
    """A cell is inside a seed's sphere if this value plus their squared distance is below `_FAR`."""
    for i in range(len(distances)):
        distances[i] = _FAR - beyond[np.uint64(distances[i])] * (density[i] < limit)


@kernel
def _lower_along_rows(rows: Array, wraps: bool, line: Array) -> None:
    """`line` has room for a row between two margins, which hold the value beyond an open face."""
    size = rows.shape[1]
    furthest = min(size // 2 if wraps else size, MAX_RADIUS)
    for index in range(len(rows)):
        row, middle = rows[index], line[MAX_RADIUS:]
        lowest, highest = _copy(row, middle)
        lowest = lowest if wraps else min(lowest, line[0])
        for step in range(1, furthest + 1):
            if lowest + step * step >= highest:
                break
            if wraps:
                line[MAX_RADIUS - step], middle[size + step - 1] = middle[size - step], middle[step - 1]
            highest = _lower(row, line[MAX_RADIUS - step :], middle[step:], step)


@kernel
def _lower_across_rows(field: Array, axis: int, first: int, end: int, wraps: bool, copy: Array) -> None:
    """`copy` has room for the rows of one sheet, and then a row with the value beyond an open face."""
    size = len(copy) - 1
    furthest = min(size // 2 if wraps else size, MAX_RADIUS)
    for index in range(first, end):
        lowest = np.uint16(_FAR) if wraps else copy[size, 0]
        for j in range(size):
            low, copy[j, -1] = _copy(field[j, index] if axis == 0 else field[index, j], copy[j])
            lowest = min(lowest, low)
        for j in range(size):
            row = field[j, index] if axis == 0 else field[index, j]
            highest = copy[j, -1]
            for step in range(1, furthest + 1):
                if lowest + step * step >= highest:
                    break
                before = wrap(j - step, size) if wraps else j - step if j >= step else size
                after = wrap(j + step, size) if wraps else min(j + step, size)
                highest = _lower(row, copy[before], copy[after], step)


@helper
def _copy(row: Array, target: Array) -> tuple[np.uint16, np.uint16]:
    """Returns the row's minimum and maximum."""
    lowest, highest = np.uint16(_FAR), np.uint16(0)
    for x in range(len(row)):
        target[x], lowest, highest = row[x], min(lowest, row[x]), max(highest, row[x])
    return lowest, highest


@helper
def _lower(row: Array, before: Array, after: Array, step: int) -> np.uint16:
    """Take in the cells that lie `step` away. Returns the row's new maximum."""
    highest, distance2 = np.uint16(0), np.uint16(step * step)
    for x in range(len(row)):
        value = min(row[x], np.uint16(min(before[x], after[x]) + distance2))
        row[x], highest = value, max(highest, value)
    return highest


@kernel
def _list_runs(field: Array, stored: Array, z: int, ends: Array, labels: Array, counts: Array) -> int:
    """List the ends and labels of the runs in one plane of the frame, and count each row's."""
    size, count = stored.shape[1], 0
    first = max(-stored[2, 0], 0)
    for y in range(size):
        start, last = count, False
        if 0 <= stored[0, z] < field.shape[0] and 0 <= stored[1, y] < field.shape[1]:
            row = field[stored[0, z], stored[1, y]]
            for x in range(first, first + len(row)):
                inside = row[np.uint64(stored[2, np.uint64(x)])] < _FAR
                ends[np.uint64(count)], labels[np.uint64(count)] = x, last
                count, last = count + ((inside != last) & (x > 0)), inside
            if last and first + len(row) < size:
                ends[count], labels[count], count, last = first + len(row), 1, count + 1, False
        ends[count], labels[count], count = size, last, count + 1
        counts[z * size + y] = count - start
    return count


@kernel
def _find_deepest(
    runs: Runs,
    groups: Groups,
    values: tuple[Array, Array],
    limit: np.float32,
    stored: Array,
    corner: tuple[int, int, int],
    labels: tuple[int, int],
    seeds: Array,
    depths: Array,
) -> None:
    """No void cell is a wall, so each one that is underdense enough is a seed. Of equal ones, the first is taken."""
    for label in range(labels[0], labels[1]):
        for entry in range(groups.starts[label], groups.starts[label + 1]):
            z, y, first, end = fetch_run(runs, groups, entry)
            density, smoothed = values[0][stored[0, z], stored[1, y]], values[1][z - corner[0], y - corner[1]]
            for x in range(first, end):
                depth = smoothed[np.uint64(x - corner[2])]
                if depth < depths[label] and density[wide(stored[2, x])] < limit:
                    depths[label] = depth
                    seeds[label, 0] = z
                    seeds[label, 1] = y
                    seeds[label, 2] = x
