"""The cubes that are kept: in rank order, each seed's that no earlier kept cube covers.

Threads take the ranking's pieces from the top. Each strikes out the seeds that are covered so far, which is most, and
sorts only as far as the others need. One thread then checks those in order and marks their cubes. A mark always comes
from a cube that outranks every piece still at work, so it makes no difference how early a thread sees it.
"""

import numpy as np

from ...model.grid import Array
from ...model.inputs import Fields
from ...model.methods import Rules
from ...model.parameters import Limits
from ...runtime import threads
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.words import prefetch
from ..structures.frame import HALF_WIDTH, Frame, unpack
from .ranking import Piece, sort_piece, split_into_pieces
from .seeds import Growth, bitmap_words, cell_number, cell_of, find_seeds, half_width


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
