"""The basins of the density, whose logarithm is smoothed with a Gaussian.

Each void cell is sent down the steepest of its 26 slopes, to a minimum. One array of `ways` has first each cell's step,
and later its basin, as a greater number. A step's number tells both its direction and on which faces of the box it
starts, so that a table gives its length in memory even if it wraps.
"""

from itertools import chain, product

import numpy as np

from ..model.grid import Array, Grid
from ..model.inputs import Fields
from ..runtime import threads
from ..runtime.blur import blur, gaussian_taps
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import load, maximum, spread, store, where, wide
from .frame import Block, Frame, blocks, window
from .runs import Runs, join_planes

OUTSIDE = np.float32(1000)  # about the value beyond a mask, where it falls towards the inside

_LEAST_DENSITY = np.float32(1e-3)  # an empty cell, or a delta below -1, would have no logarithm
_REACH = 4  # standard deviations

_STEPS = np.array(list(product((-1, 0, 1), repeat=3)))
_STAY = 13  # the step (0, 0, 0)
_MINIMUM = -1
_FAR_OUTSIDE = len(_STEPS) ** 2  # the first basin, for whatever lies far outside a mask
_PER_LENGTH = (1 / np.maximum(np.linalg.norm(_STEPS, axis=1), 1)).astype(np.float32)
_MARGIN = 2  # one cell for the steps, and room for a vector's overshoot


def smoothed_logarithm(fields: Fields, frame: Frame, sigma: float) -> Array:
    """`sigma` is in cells. Cells outside a mask or an open box have no weight. This releases the divergence."""
    size, reach = len(fields.density), int(min(np.ceil(_REACH * sigma), frame.size))
    taps, field = gaussian_taps(sigma, reach), np.empty_like(fields.density)

    def fill(z: int) -> None:
        plane = np.roll(fields.density[(z + frame.origin[0]) % size], np.negative(frame.origin[1:]), (0, 1))
        np.log(np.maximum(plane, _LEAST_DENSITY, out=plane), out=field[z])
        if fields.mask is not None:
            field[z] *= fields.mask[z]

    threads.each(fill, range(size))
    _blur(field, taps, frame)
    fields.release_divergence()  # which waits for its writing, so it comes as late as the peak of memory allows
    if fields.mask is not None:
        inside, weight = fields.mask, fields.mask.astype(np.float32)
        _blur(weight, taps, frame)

        def divide(part: slice) -> None:
            field[part] = np.where(
                inside[part], field[part] / np.maximum(weight[part], 1e-30), OUTSIDE - 100 * weight[part]
            )

        threads.each(divide, threads.slabs(size))
    return field


def _blur(field: Array, taps: Array, frame: Frame) -> None:
    """Smooth in place, with 0 beyond the array."""
    reach = len(taps) // 2
    places = np.arange(-reach, frame.size + reach)
    in_box = (places >= 0) & (places < frame.size) | frame.wraps
    scale = (1 / np.convolve(in_box, taps, "valid")).astype(np.float32)

    sources, scales = [], []
    for size, first in zip(field.shape, frame.corner, strict=True):
        own = places[: size + 2 * reach]
        sources.append(own % size if frame.wraps else np.where((own >= 0) & (own < size), own, -1))
        scales.append(scale[first : first + size])
    blur(field, taps, sources, scales)


def basin_runs(runs: Runs, field: Array, grid: Grid, parents: Array | None, frame: Frame) -> Runs:
    """The labelled runs, cut up by basin and by parent. A label then stands for such a pair; 0 is still no void."""
    size = runs.size
    ways = _find_ways(field, grid).reshape(-1)
    offsets = _offsets(field.shape)
    family = np.empty((0, 0, 0), np.int32) if parents is None else parents
    row_start = np.zeros(size**2 + 1, np.int64)

    def cut_up(z: int) -> tuple[Array, Array]:
        ends, pairs = np.empty(size**2, np.int16), np.empty(size**2, np.int64)
        count = _cut_up(
            runs, ways, offsets, family, frame.stored, frame.corner, field.shape, z, ends, pairs, row_start[1:]
        )
        return ends[:count].copy(), pairs[:count].astype(np.int32 if parents is None else np.int64)

    # Paths cross many planes, so threads that work side by side would fight over the same cells.
    slabs = threads.each(lambda part: list(map(cut_up, range(part.start, part.stop))), threads.shares(size), "basins")
    planes = list(chain(*slabs))
    ways = np.empty(0)  # the largest array goes before the runs come
    known = None if parents is None else np.unique(np.concatenate([[0], *threads.each(_pairs_in, planes)]))
    return join_planes(size, row_start, planes, known)


def _pairs_in(plane: tuple[Array, Array]) -> Array:
    return np.unique(plane[1])


def _offsets(shape: tuple[int, ...]) -> Array:
    starts = np.array(list(product(*((0, 1, size - 1) for size in shape))))[:, None]
    return (((starts + _STEPS) % shape - starts) @ [shape[1] * shape[2], shape[2], 1]).reshape(-1)


def _find_ways(field: Array, grid: Grid) -> Array:
    """Each cell's step. The minima have their basins already."""
    ways = np.empty(field.shape, np.int32)

    def find(block: Block) -> Array:
        corner = (block[0].start, block[1].start)
        chosen = np.empty(field.shape[2] + WIDTH, np.float32)
        _steepest(window(field, grid, block, _MARGIN, np.inf), field, corner, chosen, ways)
        z, y, x = np.unravel_index(np.flatnonzero(ways[block] == _MINIMUM), ways[block].shape)
        return np.stack([z + corner[0], y + corner[1], x])

    minima = np.concatenate(threads.each(find, blocks(field), "slopes"), axis=1)
    ways[tuple(minima)] = _FAR_OUTSIDE + 1 + np.arange(minima.shape[1])
    return ways


@kernel
def _steepest(near: Array, field: Array, corner: tuple[int, int], chosen: Array, ways: Array) -> None:
    """`near` is a block's window. Of equal slopes the first is taken."""
    planes, rows, columns = near.shape
    for z in range(planes - 2 * _MARGIN):
        for y in range(rows - 2 * _MARGIN):
            start = ((z + _MARGIN) * rows + y + _MARGIN) * columns + _MARGIN
            for x in range(0, field.shape[2], WIDTH):
                here, best, way = load(near, start + x), spread(0), spread(_STAY)
                for step in range(len(_STEPS)):
                    offset = (_STEPS[step, 0] * rows + _STEPS[step, 1]) * columns + _STEPS[step, 2]
                    slope = (here - load(near, start + x + offset)) * _PER_LENGTH[step]
                    way, best = where(slope > best, step, way), maximum(slope, best)
                store(chosen, x, way)
            _number_steps(chosen, field, corner[0] + z, corner[1] + y, ways)


@helper
def _number_steps(chosen: Array, field: Array, z: int, y: int, ways: Array) -> None:
    row, size = ways[z, y], ways.shape[2]
    faces = 9 * _face(z, len(ways)) + 3 * _face(y, ways.shape[1])
    for x in range(size):
        step = wide(chosen[x]) if chosen[x] != _STAY else _level_step(field, z, y, x)
        if step != _STAY:
            row[x] = (faces + _face(x, size)) * len(_STEPS) + step
        else:
            row[x] = _MINIMUM if field[z, y, x] < OUTSIDE / 2 else _FAR_OUTSIDE


@helper
def _face(index: int, size: int) -> int:
    """0 for the first cell, 2 for the last, and 1 between."""
    return wide(index > 0) + wide(index == size - 1)


@helper
def _level_step(field: Array, z: int, y: int, x: int) -> int:
    """On level ground, a step leads back in storage order, so no path loops."""
    for step in range(_STAY if field[z, y, x] < OUTSIDE / 2 else 0):
        k, j, i = z + _STEPS[step, 0], y + _STEPS[step, 1], x + _STEPS[step, 2]
        if min(k, j, i) >= 0 and j < field.shape[1] and i < field.shape[2] and field[k, j, i] == field[z, y, x]:
            return step
    return _STAY


@kernel
def _cut_up(
    runs: Runs,
    ways: Array,
    offsets: Array,
    parents: Array,
    sources: Array,
    corner: tuple[int, int, int],
    shape: tuple[int, int, int],
    z: int,
    ends: Array,
    pairs: Array,
    counts: Array,
) -> int:
    """List the ends of a plane's new runs, and their parents and basins in one number. Count each row's."""
    size, count = runs.size, 0
    for y in range(size):
        row, before, last = z * size + y, count, -1
        start = ((z - corner[0]) * shape[1] + y - corner[1]) * shape[2] - corner[2]
        for run in range(runs.row_start[row], runs.row_start[row + 1]):
            for x in range(runs.first[run] if runs.label[run] else runs.end[run] - 1, runs.end[run]):
                parent = wide(runs.label[run] != 0)
                if parent and len(parents):
                    parent = wide(parents[sources[0, z], sources[1, y], sources[2, x]])
                pair = (parent - 1) << 32 | _basin(ways, offsets, start + x) if parent else 0
                count, last = count + (pair != last), pair
                ends[np.uint64(count - 1)], pairs[np.uint64(count - 1)] = x + 1, pair
        counts[row] = count - before
    return count


@helper
def _basin(ways: Array, offsets: Array, cell: int) -> int:
    """A path ends at any cell whose basin is known, and its cells get that. Threads that race all write the same."""
    end, basin = cell, ways[np.uint64(cell)]
    step = basin
    while basin < _FAR_OUTSIDE:
        end += offsets[np.uint64(basin)]
        basin = ways[np.uint64(end)]
    while step < _FAR_OUTSIDE:
        ways[np.uint64(cell)] = basin
        cell += offsets[np.uint64(step)]
        step = ways[np.uint64(cell)]
    return wide(basin)
