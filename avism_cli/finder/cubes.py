"""Seeds, and the cubes that are kept of them.

A list of cubes is a uint16 array with one row each: the centre's z, y, x in the frame, and the half-width.
"""

import numpy as np

from ..model.grid import Array
from ..model.inputs import Fields
from ..model.parameters import Thresholds
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import prefetch
from .frame import Frame, wrap
from .growth import half_widths, keep_within_parents
from .method import Rules
from .ranking import rank
from .walls import find_parent_borders, find_walls

HALF_WIDTH = 3
_GROWS, _PASSED_OVER = 1, 2  # what a cell can be as a seed


def grow_cubes(
    fields: Fields, thresholds: Thresholds, frame: Frame, rules: Rules, parents: Array | None, searched: Array
) -> Array:
    """The kept cubes in the order of their IDs. `searched` tells for each parent's ID whether its seeds may grow."""
    widths = half_widths(find_walls(fields, thresholds, frame, fields.mask if rules.mask_opens_walls else None), frame)
    if parents is not None:
        keep_within_parents(widths, find_parent_borders(parents, frame), frame)
    divergence, seeds = _list_seeds(fields, thresholds.centre, frame, rules, parents, searched, widths)
    del widths
    words = seeds.view(np.uint64).ravel()
    if rules.ties_by_fields:  # then seeds that yield no cube have no say
        growing = seeds[:, HALF_WIDTH] > 0
        divergence, words = divergence[growing], words[growing]
        seeds = words.view(np.uint16).reshape(-1, 4)
    rank(divergence, words)
    if rules.ties_by_fields:
        _order_ties(seeds, divergence, fields.density, frame)
    covered = np.zeros(((frame.size + 63) // 64, frame.size, frame.size), np.uint64)  # [x // 64, z, y], bit x % 64
    return seeds[len(seeds) - _keep_uncovered(seeds, covered) :][::-1].copy()


def rank_cubes(cubes: Array, rules: Rules) -> Array:
    """The cubes' indices, largest first."""
    if rules.ties_by_fields:  # the order of IDs is that of the seeds' divergence
        return np.argsort(~cubes[:, HALF_WIDTH], kind="stable")
    return rank(cubes[:, HALF_WIDTH].astype(np.float32), np.arange(len(cubes), dtype=np.uint64)).astype(np.int64)


def _list_seeds(
    fields: Fields, centre: float, frame: Frame, rules: Rules, parents: Array | None, searched: Array, widths: Array
) -> tuple[Array, Array]:
    """The seeds' divergence and their cubes, in storage order.

    A seed that yields no cube is listed with a half-width of 0, since it still sways the quicksort's order of ties.
    """
    roles, sources, parts = np.empty(fields.grid.shape, np.uint8), frame.sources(), threads.slabs(frame.size)

    def mark(part: slice) -> None:
        roles[part] = (fields.density[part] < np.float32(centre) + np.float32(1)) & (fields.divergence[part] > 0)
        if parents is not None:
            roles[part] *= np.where(searched[parents[part]], np.uint8(_GROWS), np.uint8(_PASSED_OVER)) * (
                parents[part] > 0
            )

    def fill(index: int) -> None:
        own, planes = slice(starts[index], starts[index + 1]), (parts[index].start, parts[index].stop)
        margin = 2 if rules.drops_at_edge else 0
        _fill_seeds(roles, fields.divergence, sources, widths, margin, planes, divergence[own], seeds[own])

    threads.each(mark, threads.slabs(frame.cells))
    starts = np.cumsum([0, *threads.each(lambda part: _count_seeds(roles, sources, part.start, part.stop), parts)])
    divergence, seeds = np.empty(starts[-1], np.float32), np.empty((starts[-1], 4), np.uint16)
    threads.each(fill, range(len(parts)), "seeds")
    return divergence, seeds


def _order_ties(seeds: Array, divergence: Array, density: Array, frame: Frame) -> None:
    """Among seeds of equal divergence, rank the emptier one higher. The seeds are in ascending order."""
    equal = divergence[1:] == divergence[:-1]
    tied = np.flatnonzero(np.append(equal, False) | np.append(False, equal)) if len(seeds) else np.empty(0, int)
    words = seeds.view(np.uint64).ravel()
    emptiness = -frame.at(density, words[tied].view(np.uint16).reshape(-1, 4))
    words[tied] = words[
        tied[np.argsort(divergence[tied] + 1j * emptiness, kind="stable")]
    ]  # by real part, then imaginary


@kernel
def _count_seeds(roles: Array, sources: Array, first_plane: int, end_plane: int) -> int:
    count = 0
    for z in sources[0, first_plane:end_plane]:
        for y in sources[1]:
            row, columns = roles[z, y], sources[2]
            for x in range(len(columns)):
                count += row[np.uint64(columns[x])] > 0
    return count


@kernel
def _fill_seeds(
    roles: Array,
    divergence: Array,
    sources: Array,
    widths: Array,
    margin: int,
    planes: tuple[int, int],
    keys: Array,
    seeds: Array,
) -> None:
    """A cube that would come within `margin` cells of the frame's edge is dropped."""
    size, count = len(widths), np.uint64(0)
    for z in range(planes[0], planes[1]):
        for y in range(size):
            row, divergences = roles[sources[0, z], sources[1, y]], divergence[sources[0, z], sources[1, y]]
            row_clearance = min(z, y, size - 1 - z, size - 1 - y)
            for x in range(size):
                source = np.uint64(sources[2, x])
                if row[source]:
                    width = widths[z, y, x]
                    if row[source] != _GROWS or (margin and width + margin > min(row_clearance, x, size - 1 - x)):
                        width = 0
                    keys[count] = divergences[source]
                    seeds[count, 0], seeds[count, 1], seeds[count, 2], seeds[count, HALF_WIDTH] = z, y, x, width
                    count += np.uint64(1)


@kernel
def _keep_uncovered(seeds: Array, covered: Array) -> int:
    """From the last seed to the first, keep those that no kept cube covers. They gather at the end of the list."""
    size, kept = covered.shape[1], 0
    for i in range(len(seeds) - 1, -1, -1):
        z, y, x, _ = unpack(seeds, max(i - 32, 0))
        prefetch(covered[x >> 6, z], y)
        z, y, x, width = unpack(seeds, i)
        if width == 0 or covered[x >> 6, z, y] >> np.uint64(x & 63) & np.uint64(1):
            continue
        kept += 1
        for column in range(4):
            seeds[len(seeds) - kept, column] = seeds[i, column]
        for first, end in pieces(x - width, x + width + 1, size):
            for word in range(first >> 6, (end + 63) >> 6):
                bits = _bits_below(end - 64 * word) & ~_bits_below(first - 64 * word)
                for k in range(z - width, z + width + 1):
                    for j in range(y - width, y + width + 1):
                        covered[word, wrap(k, size), wrap(j, size)] |= bits
    return kept


@helper
def _bits_below(count: int) -> np.uint64:
    return ~np.uint64(0) if count >= 64 else (np.uint64(1) << np.uint64(max(count, 0))) - np.uint64(1)


@helper
def unpack(cubes: Array, index: int) -> tuple[int, int, int, int]:
    row = cubes[index]
    return int(np.int64(row[0])), int(np.int64(row[1])), int(np.int64(row[2])), int(np.int64(row[HALF_WIDTH]))


@helper
def pieces(first: int, end: int, size: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The part of first..end that is inside the frame, and the part that wraps round, which is mostly empty."""
    return (max(first, 0), min(end, size)), (first + size, size) if first < 0 else (0, max(end - size, 0))
