"""Splitting the void cells along the ridges of the smoothed density. This step is ours, and not in AVISM's paper.

1. A piece is a connected part of one basin's void cells, within one parent.
2. Pieces that touch are joined, from the lowest saddle point up, if that point is shallow.
3. A piece whose radius is below the smoothing, or that holds no cube's centre, goes to the one that it touches most.

So each void is connected. Its founding cube is the first in rank order whose centre it holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..model.inputs import Fields
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import wide
from .cleanup import Sets, connect, root_of
from .descent import basin_runs, smoothed_logarithm
from .frame import Frame, final_label, unpack, wrap
from .merging import Merged
from .runs import Runs, rename, run_at

ONE, OTHER, AREA, SADDLE = range(4)  # the columns of a list of contacts

_SLOTS = 2**14

# A saddle point is shallow if it lies less than this share of the way from the higher minimum to the mean, in ln.
_SHALLOW = 0.05

# From the runs labelled by piece, the smoothed field and the number of labels, the cubes in rank order.
CubeChoice = Callable[[Runs, Array, int], Array]


def find_contacts(runs: Runs, field: Array, wraps: bool, corner: tuple[int, int, int] = (0, 0, 0)) -> Array:
    """Rows for each label and each other that it touches towards +x, +y or +z. A pair can have several rows.

    A label's rows with itself count its cells, and have its minimum as their saddle point. The field starts at the
    cell `corner`, and covers all labelled cells.
    """

    def list_in(part: slice) -> Array:
        room, planes = 4 * _SLOTS, (part.start, part.stop)
        while True:
            rows = np.zeros((room, 4))
            count = _list_contacts(runs, field, corner, wraps, planes, np.zeros(_SLOTS, np.int64), rows)
            if count < room:
                return rows[1 : count + 1].copy()
            room *= 4

    return np.concatenate(threads.each(list_in, threads.spans(runs.size, 4), "contacts"))


@kernel
def _list_contacts(
    runs: Runs,
    field: Array,
    corner: tuple[int, int, int],
    wraps: bool,
    planes: tuple[int, int],
    slots: Array,
    rows: Array,
) -> int:
    """Fill `rows` from the second on. Returns how many, or the length of `rows` if that is too little."""
    size, count, x0 = runs.size, 0, corner[2]
    for row in range(planes[0] * size, planes[1] * size):
        z, y = divmod(row, size)
        start = runs.row_start[row]
        stop = runs.row_start[row + 1]
        if count + 4 * size >= len(rows):
            return len(rows)
        if stop - start == 1 and not runs.label[start]:
            continue
        here = field[z - corner[0], y - corner[1]]
        for run in range(start, stop):
            label, low, high = runs.label[run], wide(runs.first[run]), wide(runs.end[run])
            if label:
                count = _note(label, label, high - low, _lowest(here, here, low - x0, high - x0), slots, rows, count)
                other = runs.label[run + 1] if high < size else runs.label[start] if wraps else 0
                if other and other != label:
                    count = _note(
                        label, other, 1, max(here[high - 1 - x0], here[wrap(high, size) - x0]), slots, rows, count
                    )
        for k, j in ((z, y + 1), (z + 1, y)):
            if wraps or (k - corner[0] < len(field) and j - corner[1] < field.shape[1]):
                there = field[wrap(k, size) - corner[0], wrap(j, size) - corner[1]]
                a = np.uint64(start)
                b = np.uint64(runs.row_start[wrap(k, size) * size + wrap(j, size)])
                x = 0
                while x < size:
                    label = runs.label[a]
                    other = runs.label[b]
                    high = wide(min(runs.end[a], runs.end[b]))
                    if (label != other) & (label != 0) & (other != 0):
                        count = _note(
                            label, other, high - x, _lowest(here, there, x - x0, high - x0), slots, rows, count
                        )
                    a = a + np.uint64(runs.end[a] == high)
                    b = b + np.uint64(runs.end[b] == high)
                    x = high
    return count


@helper
def _lowest(here: Array, there: Array, first: int, end: int) -> np.float32:
    lowest = np.float32(np.inf)
    for x in range(np.uint64(first), np.uint64(end)):
        lowest = min(lowest, max(here[x], there[x]))
    return lowest


@helper
def _note(one: int, other: int, area: int, height: np.float32, slots: Array, rows: Array, count: int) -> int:
    """A slot remembers the last row of the pairs that fall on it. A pair that was pushed out starts a new row."""
    slot = np.uint64((one * 2654435761 + other * 40503) >> 7 & (_SLOTS - 1))
    row = np.uint64(slots[slot])
    if rows[row, ONE] != one or rows[row, OTHER] != other:
        count += 1
        slots[slot], row = count, np.uint64(count)
        rows[row, ONE], rows[row, OTHER], rows[row, SADDLE] = one, other, height
    rows[row, AREA] += area
    rows[row, SADDLE] = min(rows[row, SADDLE], height)
    return count


class _Pieces(NamedTuple):
    cells: Array
    minimum: Array  # of the smoothed field
    parent: Array


def split_by_basins(
    runs: Runs, cubes_of: CubeChoice, fields: Fields, frame: Frame, parents: Array | None, smoothing: float
) -> tuple[Merged, Array, Array]:
    """The voids that the labelled cells of `runs` form, the cubes, and each void's parent. `smoothing` is in Mpc."""
    sigma = smoothing / float(fields.grid.dx)
    field = smoothed_logarithm(fields, frame, sigma)
    runs = basin_runs(runs, field, fields.grid, parents, frame)
    pieces, contacts = _measure_pieces(runs, field, frame, parents)
    count = len(pieces.cells)
    cubes = cubes_of(runs, field, count)
    del field

    homes = np.empty(len(cubes), np.int32)
    threads.each(lambda part: _labels_at(runs, cubes[part], homes[part]), threads.shares(len(cubes), 2**12))
    first_cube = np.full(count, len(cubes))
    np.minimum.at(first_cube, homes, np.arange(len(cubes)))
    merged_into, min_cells = np.arange(count), 4 / 3 * np.pi * sigma**3

    def are_siblings(one: Array, other: Array) -> Array:
        return (one != other) & (pieces.parent[one] == pieces.parent[other])

    def is_shallow(one: Array, other: Array, saddle: Array) -> Array:
        minimum = np.maximum(pieces.minimum[one], pieces.minimum[other])
        return are_siblings(one, other) & (saddle - minimum <= _SHALLOW * np.maximum(-minimum, 0))

    # Joining only lowers minima and enlarges pieces. So the serial joins need only the pairs that qualify beforehand.
    shallow = _chosen(contacts, is_shallow)
    _join_shallow(_lowest_first(shallow), _SHALLOW, pieces, first_cube, merged_into)
    is_small = ((pieces.cells < min_cells) | (first_cube == len(cubes)))[merged_into]
    small = _chosen(contacts, lambda one, other, _: are_siblings(one, other) & (is_small[one] | is_small[other]))
    _join_small(_summed(small, merged_into), min_cells, len(cubes), pieces, first_cube, merged_into)

    voids = np.flatnonzero((merged_into == np.arange(count)) & (first_cube < len(cubes)))
    voids = voids[voids > 0][np.argsort(first_cube[voids[voids > 0]])]
    labels = np.zeros(count, np.int32)
    labels[voids] = np.arange(1, len(voids) + 1)
    rename(runs, labels[merged_into])
    return (
        Merged(first_cube[voids], labels[merged_into][homes], np.empty(0, np.int32), runs),
        cubes,
        pieces.parent[voids],
    )


def _number_pieces(runs: Runs, wraps: bool) -> Array:
    """Label the runs by piece, in storage order from 1. Returns each piece's first run."""
    sets = connect(runs, wraps, labelled=True)

    def roots(part: slice) -> Array:
        own = sets.parent[part] == np.arange(part.start, part.stop)
        return part.start + np.flatnonzero(own & (runs.label[part] > 0))

    parts = threads.spans(len(runs.label), 2**17)
    firsts = np.concatenate(threads.each(roots, parts))
    runs.label[firsts] = np.arange(1, len(firsts) + 1)
    threads.each(lambda part: _relabel(runs, sets, part.start, part.stop), parts)
    return firsts


def _measure_pieces(runs: Runs, field: Array, frame: Frame, parents: Array | None) -> tuple[_Pieces, Array]:
    """Number the pieces. Also returns their contacts."""
    firsts = _number_pieces(runs, frame.wraps)
    count = len(firsts) + 1
    pieces = _Pieces(np.zeros(count, np.int64), np.full(count, np.inf), np.zeros(count, np.int32))
    if parents is not None:
        cells = np.stack([*divmod(runs.row[firsts], runs.size), runs.first[firsts]], axis=1)
        pieces.parent[1:] = frame.at(parents, cells)

    contacts = find_contacts(runs, field, frame.wraps, frame.corner)
    own = _chosen(contacts, lambda one, other, _: one == other)
    np.add.at(pieces.cells, own[:, ONE].astype(np.int64), own[:, AREA].astype(np.int64))
    np.minimum.at(pieces.minimum, own[:, ONE].astype(np.int64), own[:, SADDLE])
    return pieces, contacts


def _chosen(contacts: Array, wanted: Callable[[Array, Array, Array], Array]) -> Array:
    """The contacts for which `wanted` is true. It takes their two labels and the heights of their saddle points."""

    def choose(part: slice) -> Array:
        rows = contacts[part]
        return rows[wanted(rows[:, ONE].astype(np.int64), rows[:, OTHER].astype(np.int64), rows[:, SADDLE])]

    return np.concatenate([contacts[:0], *threads.each(choose, threads.spans(len(contacts), 2**15))])


def _lowest_first(contacts: Array) -> Array:
    """The contacts by the heights of their saddle points, and then by their labels.

    This order is that of `np.lexsort`, but sorting by ranks is several times as fast.
    """
    pairs = contacts[:, ONE].astype(np.int64) << 32 | contacts[:, OTHER].astype(np.int64)
    height_rank, pair_rank = threads.each(
        lambda keys: np.unique(keys, return_inverse=True)[1], [contacts[:, SADDLE], pairs]
    )
    return contacts[np.argsort(height_rank * len(contacts) + pair_rank)]


def _summed(contacts: Array, merged_into: Array) -> Array:
    """The pairs of joined pieces that touch, from the largest area down."""
    ends = np.sort(merged_into[contacts[:, :2].astype(np.int64)], axis=1)
    keys, which = np.unique(ends[:, 0] << 32 | ends[:, 1], return_inverse=True)
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)[
        np.argsort(-np.bincount(which, contacts[:, AREA]), kind="stable")
    ]


@kernel
def _relabel(runs: Runs, sets: Sets, first: int, end: int) -> None:
    for run in range(first, end):
        runs.label[run] = runs.label[root_of(sets, run)] if runs.label[run] else 0


@kernel
def _labels_at(runs: Runs, cubes: Array, labels: Array) -> None:
    for cube in range(len(cubes)):
        z, y, x, _ = unpack(cubes, cube)
        labels[cube] = runs.label[run_at(runs, z * runs.size + y, x)]


@kernel
def _join_shallow(contacts: Array, shallow: float, pieces: _Pieces, first_cube: Array, merged_into: Array) -> None:
    """Minima only sink, so a pair that stays apart at its lowest saddle point does so at its other rows too."""
    for contact in contacts:
        a, b = final_label(merged_into, int(contact[ONE])), final_label(merged_into, int(contact[OTHER]))
        minimum = max(pieces.minimum[a], pieces.minimum[b])
        if contact[SADDLE] - minimum <= shallow * max(-minimum, 0):
            _join(a, b, pieces, first_cube, merged_into)
    for piece in range(len(merged_into)):
        merged_into[piece] = final_label(merged_into, piece)


@kernel
def _join_small(
    pairs: Array, min_cells: float, cubes: int, pieces: _Pieces, first_cube: Array, merged_into: Array
) -> None:
    for one, other in pairs:
        a, b = final_label(merged_into, one), final_label(merged_into, other)
        if min(pieces.cells[a], pieces.cells[b]) < min_cells or max(first_cube[a], first_cube[b]) == cubes:
            _join(a, b, pieces, first_cube, merged_into)
    for piece in range(len(merged_into)):
        merged_into[piece] = final_label(merged_into, piece)


@helper
def _join(a: int, b: int, pieces: _Pieces, first_cube: Array, merged_into: Array) -> None:
    """The larger takes over the smaller, which keeps the paths short."""
    if a != b:
        a, b = (a, b) if pieces.cells[a] >= pieces.cells[b] else (b, a)
        merged_into[b], pieces.cells[a] = a, pieces.cells[a] + pieces.cells[b]
        pieces.minimum[a], first_cube[a] = min(pieces.minimum[a], pieces.minimum[b]), min(first_cube[a], first_cube[b])
