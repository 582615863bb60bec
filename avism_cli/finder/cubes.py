"""The seeds of the frame, and the cubes that are kept: in rank order, each seed's that no earlier kept cube covers.

Growth is worked out on the box, where a periodic one simply wraps. A padded frame differs only for a cube that reaches
its last three layers, and `half_width` sees to that.

Threads take the ranking's pieces from the top. Each strikes out the seeds that are covered so far, which is most, and
sorts only as far as the others need. One thread then checks those in order and marks their cubes. A mark always comes
from a cube that outranks every piece still at work, so it makes no difference how early a thread sees it.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..model.inputs import Fields
from ..model.parameters import Limits, Rules
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import nonzero, prefetch, trailing_zeros, wide
from .frame import HALF_WIDTH, Frame, unpack
from .growth import DIRECTIONS, find_parent_borders, find_walls, half_widths, keep_within_parents, steep_rise
from .ranking import Piece, new_lists, sort_piece, split_into_pieces

_MARGIN = 2  # a cube that comes within so many cells of the frame's edge is dropped


class Growth(NamedTuple):
    widths: Array  # for the box: 0 for a cell that is no seed, and otherwise 1 more than its half-width
    sources: Array  # each frame cell's index in `widths`
    steep: Array  # for each direction, the running sums of the cells two layers from the edge that face a steep rise


def find_seeds(
    fields: Fields, thresholds: Limits, frame: Frame, rules: Rules, parents: Array | None, searched: Array
) -> tuple[Growth, Array, Array]:
    """Also the seeds' divergence and their `cell_number`, in storage order.

    A seed that does not grow has the number 0, and is listed only where it sways the quicksort's order of ties.
    """
    grid, widest = fields.grid, (frame.size - 1) // 2
    walls = find_walls(fields, thresholds, fields.mask if rules.avism_x else None)
    widths = half_widths(walls, grid.periodic, widest)
    del walls
    if parents is not None:
        keep_within_parents(widths, find_parent_borders(parents, grid), grid.periodic, widest)

    # How often each cell of the box is in the frame. That varies only where the fields cover the whole box.
    copies = np.array([np.bincount(source) for source in frame.sources], np.uint16)
    counts = np.zeros(grid.cells, np.int64)
    family = (np.empty((0, 0, 0), np.int32) if parents is None else parents, searched)
    limit = np.float32(thresholds.centre) + np.float32(1)

    def mark(part: slice) -> None:
        values = fields.density, fields.divergence
        _mark(values, limit, family, copies, (part.start, part.stop), widths, counts[fields.part[0]])

    threads.each(mark, threads.shares(len(widths)))
    starts = np.append(0, counts[frame.sources[0]].cumsum())
    keys, numbers = new_lists(int(starts[-1]), bitmap_words(frame.size) * 64)
    padded = np.lib.stride_tricks.as_strided(widths, (widths.size + WIDTH,), (widths.itemsize,))

    def fill(part: slice) -> None:
        _list(
            padded,
            fields.divergence.reshape(-1),
            frame.stored,
            widths.shape,
            (part.start, part.stop),
            starts[part.start],
            keys,
            numbers,
        )

    threads.each(fill, threads.shares(frame.size), "seeds")
    fields.release_divergence()  # the numbers then take its place, and the peak of memory is a fifth lower
    threads.each(fill, threads.shares(frame.size), "seeds")
    steep = (
        _steep_faces(fields, frame, steep_rise(thresholds, grid)) if frame.padding else np.empty((0, 0, 0), np.int32)
    )
    return Growth(widths, frame.stored, steep), keys, numbers


def bitmap_words(size: int) -> int:
    return 1 + size * (-(-size // 8)) ** 2


@helper
def cell_number(z: int, y: int, x: int, size: int) -> int:
    """A cell's bit in a map whose words are squares of 8 x 8 cells, stacked along z, so that a cube touches few."""
    return (1 + ((y >> 3) * ((size + 7) >> 3) + (x >> 3)) * size + z) << 6 | (y & 7) << 3 | x & 7


@helper
def cell_of(number: int, size: int) -> tuple[int, int, int]:
    column, z = divmod(np.uint32((number >> 6) - 1), np.uint32(size))
    y, x = divmod(np.uint32(column), np.uint32((size + 7) >> 3))
    return wide(z), wide(y) << 3 | number >> 3 & 7, wide(x) << 3 | number & 7


@helper
def half_width(growth: Growth, z: int, y: int, x: int) -> int:
    """The half-width of the cube that grows from a seed in the frame, or 0 if the cube is dropped."""
    sources, last = growth.sources, growth.sources.shape[1] - 1
    width = wide(growth.widths[sources[0, z], sources[1, y], sources[2, x]]) - 1
    room = min(z, y, x, last - z, last - y, last - x) - _MARGIN
    if width <= room:
        return width
    # Two layers from the edge, avism.x lets a single steep rise stop a cube, which is then kept.
    for direction in range(len(growth.steep) * (room > 0)):
        along, a, b = (x, z, y) if direction < 2 else (y, z, x) if direction < 4 else (z, y, x)
        if (along if direction & 1 else last - along) == room + _MARGIN:
            sums = growth.steep[direction]
            a0 = a - room
            a1 = a + room + 1
            b0 = b - room
            b1 = b + room + 1
            if sums[a1, b1] - sums[a0, b1] - sums[a1, b0] + sums[a0, b0]:
                return room
    return 0


def _steep_faces(fields: Fields, frame: Frame, rise: np.float32) -> Array:
    sums = np.zeros((len(DIRECTIONS), frame.size + 1, frame.size + 1), np.int32)

    def add(direction: int) -> None:
        axis = 2 - direction // 2
        layers = frame.sources[axis, [0, 2] if direction & 1 else [-1, -3]]
        edge, inner = (np.moveaxis(fields.density, axis, 0)[layer] for layer in layers)
        rows, columns = np.delete(frame.sources, axis, 0)
        sums[direction, 1:, 1:] = (edge - inner >= rise)[rows][:, columns].cumsum(0, np.int32).cumsum(1, np.int32)

    threads.each(add, range(len(DIRECTIONS)))
    return sums


@kernel
def _mark(
    values: tuple[Array, Array],
    limit: np.float32,
    family: tuple[Array, Array],
    copies: Array,
    planes: tuple[int, int],
    widths: Array,
    counts: Array,
) -> None:
    """Turn half-widths into `Growth.widths`, and count the seeds that each plane gives a plane of the frame."""
    parents, searched = family
    along_x = copies[2]
    for z in range(planes[0], planes[1]):
        counts[z] = 0
        for y in range(widths.shape[1]):
            density = values[0][z, y]
            divergence = values[1][z, y]
            row = widths[z, y]
            count = np.uint16(0)
            for x in range(len(row)):
                row[x] = np.uint16(row[x] + 1) if (density[x] < limit) & (divergence[x] > 0) else np.uint16(0)
            for x in range(len(row) if len(parents) else 0):
                parent = parents[z, y, x]
                row[x] = 0 if parent == 0 else row[x] if searched[parent] else min(row[x], 1)
            for x in range(len(row)):
                count = np.uint16(count + (along_x[x] if row[x] else np.uint16(0)))
            counts[z] += count * copies[1, y]


@kernel
def _list(
    widths: Array,
    divergence: Array,
    sources: Array,
    shape: tuple[int, int, int],
    planes: tuple[int, int],
    count: int,
    keys: Array,
    numbers: Array,
) -> None:
    """Fill in the keys, or, once the divergence is gone, the numbers."""
    size, values = sources.shape[1], len(divergence) > 0
    for z in range(planes[0], planes[1]):
        for y in range(size):
            if not (0 <= sources[0, z] < shape[0] and 0 <= sources[1, y] < shape[1]):
                continue
            row_start = (sources[0, z] * shape[1] + sources[1, y]) * shape[2]
            x = max(-sources[2, 0], 0)
            while x < size and sources[2, x] < shape[2]:
                source = sources[2, x]
                length, seeds = min(63, size - x, shape[2] - source), 0
                for offset in range(0, length, WIDTH):
                    seeds |= nonzero(widths, row_start + source + offset) << offset
                seeds &= (1 << length) - 1
                while seeds:
                    step = trailing_zeros(seeds)
                    cell = np.uint64(row_start + source + step)
                    if values:
                        keys[np.uint64(count)] = divergence[cell]
                    else:
                        numbers[np.uint64(count)] = cell_number(z, y, x + step, size) * (widths[cell] > 1)
                    count, seeds = count + 1, seeds & (seeds - 1)
                x += length


def grow_cubes(
    fields: Fields, thresholds: Limits, frame: Frame, rules: Rules, parents: Array | None, searched: Array
) -> Array:
    """The kept cubes in the order of their IDs. `searched` tells for each parent's ID whether its seeds may grow."""
    growth, keys, numbers = find_seeds(fields, thresholds, frame, rules, parents, searched)
    covered = np.empty(bitmap_words(frame.size), np.uint64)
    threads.each(lambda part: covered[part].fill(0), threads.spans(len(covered), 2**18))

    def candidates_of(piece: Piece) -> Array:
        _strike_covered(numbers[piece.low : piece.end], covered)
        own = sort_piece(keys, numbers, piece)
        candidates = np.empty((own.stop - own.start, 4), np.uint16)
        return candidates[: _list_candidates(numbers[own], growth, candidates)]

    lists = threads.in_turn(candidates_of, split_into_pieces(keys, numbers)[::-1], 2 * threads.count(), "cubes")
    kept = [cubes[: _keep_uncovered(cubes, frame.size, covered)].copy() for cubes in lists]
    starts = np.cumsum([0, *map(len, kept)])
    cubes = np.empty((starts[-1], 4), np.uint16)
    threads.each(lambda index: np.copyto(cubes[starts[index] : starts[index + 1]], kept[index]), range(len(kept)))
    return cubes


@kernel
def _strike_covered(numbers: Array, covered: Array) -> None:
    for i in range(len(numbers)):
        prefetch(covered, numbers[min(i + 64, len(numbers) - 1)] >> 6)
        numbers[i] = numbers[i] * (not _is_set(covered, wide(numbers[i])))


@kernel
def _list_candidates(numbers: Array, growth: Growth, cubes: Array) -> int:
    """From the last seed to the first, those whose cubes are not dropped. Returns how many."""
    count, size, sources = 0, growth.sources.shape[1], growth.sources
    for i in range(len(numbers) - 1, -1, -1):
        z, y, x = cell_of(wide(numbers[max(i - 24, 0)]), size)
        prefetch(growth.widths[sources[0, z], sources[1, y]], sources[2, x])
        (z, y, x), row = cell_of(wide(numbers[i]), size), cubes[count]
        row[0], row[1], row[2], row[HALF_WIDTH] = z, y, x, half_width(growth, z, y, x)
        count += row[HALF_WIDTH] > 0
    return count


@kernel
def _keep_uncovered(cubes: Array, size: int, covered: Array) -> int:
    """The kept cubes gather at the start of the list."""
    kept = 0
    for i in range(len(cubes)):
        z, y, x, _ = unpack(cubes, min(i + 24, len(cubes) - 1))
        for dy, dx in ((0, 0), (0, 1), (1, 0)):
            prefetch(covered, cell_number(z, _across(y, size) if dy else y, _across(x, size) if dx else x, size) >> 6)
        z, y, x, width = unpack(cubes, i)
        if _is_set(covered, cell_number(z, y, x, size)):
            continue
        for column in range(4):
            cubes[kept, column] = cubes[i, column]
        kept += 1
        _cover((z - width, z + width + 1), (y - width, y + width + 1), (x - width, x + width + 1), size, covered)
    return kept


@helper
def _across(index: int, size: int) -> int:
    """A cell that lies in the next square of the map if a small cube round `index` reaches into that."""
    return min(max(index + (2 if index & 4 else -2), 0), size - 1)


@helper
def _is_set(covered: Array, number: int) -> bool:
    return bool(covered[np.uint64(number >> 6)] >> np.uint64(number & 63) & np.uint64(1))


@helper
def _cover(planes: tuple[int, int], rows: tuple[int, int], columns: tuple[int, int], size: int, covered: Array) -> None:
    for y in range(rows[0] & -8, rows[1], 8):
        in_rows = np.uint64(0x0101010101010101) >> np.uint64(8 * max(y + 8 - rows[1], 0) + 8 * max(rows[0] - y, 0))
        in_rows <<= np.uint64(8 * max(rows[0] - y, 0))
        for x in range(columns[0] & -8, columns[1], 8):
            square = in_rows * np.uint64((1 << min(columns[1] - x, 8)) - (1 << max(columns[0] - x, 0)))
            word, end = cell_number(planes[0], y, x, size) >> 6, cell_number(planes[1], y, x, size) >> 6
            while word < end:
                covered[np.uint64(word)] |= square
                word += 1
