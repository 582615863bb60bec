"""Cleaning up the voids.

Padding makes two copies of a void near a periodic face, and these twins are joined. A hole is a connected set of
unlabelled cells that voids enclose, and it is filled.

Runs of one label that share a face are joined in a union-find forest. A set is open if it reaches the edge of a frame
that does not wrap. A task touches only the runs of its slabs. The sets do not depend on the order of joining, and a
root is its set's first run.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import wide
from .frame import Frame, Groups, final_label, index_type, wrap
from .runs import Runs, fetch_run, group_runs, run_at

_FIRST, _END, _RUN, _RUN_LABEL = range(4)  # the columns of a plane's list of runs

_LABEL, _CELLS = 0, 1  # the columns of an overlap; the label of cells that stay on the frame may be 0


class Sets(NamedTuple):
    parent: Array
    is_open: Array  # for a root


def connect(runs: Runs, wraps: bool, labelled: bool) -> Sets:
    """The sets of the labelled runs, or else of the unlabelled ones."""
    count, slabs = len(runs.label), threads.shares(runs.size, 2)
    sets = Sets(np.empty(count, index_type(count)), np.empty(count, bool))
    room = 2, int(np.diff(runs.row_start[:: runs.size]).max()) + 1, 4  # for the runs of two planes

    def connect_seam(z: int) -> None:
        _connect_seam(runs, labelled, z, sets, np.empty(room, np.int64))

    threads.each(
        lambda slab: _connect_slab(runs, labelled, wraps, slab.start, slab.stop, sets, np.empty(room, np.int64)), slabs
    )
    seams = [slab.start for slab in slabs]
    while len(seams) > 1:
        threads.each(connect_seam, seams[1::2])
        seams = seams[::2]
    if wraps:
        connect_seam(0)
    return sets


@helper
def root_of(sets: Sets, run: int) -> int:
    """The root of a run's set. This only reads, so threads can share the sets."""
    root = wide(sets.parent[np.uint64(sets.parent[np.uint64(run)])])
    while sets.parent[np.uint64(root)] != root:
        root = sets.parent[np.uint64(root)]
    return root


@kernel
def _connect_slab(
    runs: Runs, labelled: bool, wraps: bool, first_plane: int, end_plane: int, sets: Sets, planes: Array
) -> None:
    size, before = runs.size, 0
    for z in range(first_plane, end_plane):
        label = -1
        for run in range(np.uint64(runs.row_start[z * size]), np.uint64(runs.row_start[(z + 1) * size])):
            follows = (runs.first[run] > 0) & (runs.label[run] == label)
            label = runs.label[run]
            sets.parent[run], sets.is_open[run] = wide(run) - follows, False
        listed = planes[z & 1]
        count = _list_runs(runs, labelled, z, listed)
        if z > first_plane:
            _unite_overlaps(planes[1 - (z & 1)], before, listed, count, 0, sets)
        _unite_overlaps(listed, count, listed, count, size, sets)
        if wraps:
            _unite_overlaps(listed, count, listed, count, size - size * size, sets)
        for y in range(size):
            first, last = runs.row_start[z * size + y], runs.row_start[z * size + y + 1] - 1
            if wraps and runs.label[first] == runs.label[last]:
                _unite(sets, last, first)
            on_edge = min(y, z) == 0 or max(y, z) == size - 1
            for run in range(first, first if wraps else last + 1, 1 if on_edge else max(last - first, 1)):
                sets.is_open[_root(sets, run)] = True
        before = count


@kernel
def _connect_seam(runs: Runs, labelled: bool, z: int, sets: Sets, planes: Array) -> None:
    """Join a plane to the one below it."""
    below, above = (
        _list_runs(runs, labelled, wrap(z - 1, runs.size), planes[0]),
        _list_runs(runs, labelled, z, planes[1]),
    )
    _unite_overlaps(planes[0], below, planes[1], above, 0, sets)


@helper
def _list_runs(runs: Runs, labelled: bool, z: int, listed: Array) -> int:
    """A plane's labelled or unlabelled runs, with their cells counted through the plane. Returns how many."""
    count = np.uint64(0)
    for run in range(np.uint64(runs.row_start[z * runs.size]), np.uint64(runs.row_start[(z + 1) * runs.size])):
        row = (runs.row[run] - z * runs.size) * runs.size
        listed[count, _FIRST] = row + runs.first[run]
        listed[count, _END] = row + runs.end[run]
        listed[count, _RUN] = run
        listed[count, _RUN_LABEL] = runs.label[run]
        count += np.uint64((runs.label[run] != 0) == labelled)
    return wide(count)


@helper
def _unite_overlaps(lower: Array, lowers: int, upper: Array, uppers: int, shift: int, sets: Sets) -> None:
    """Join the runs of one label that overlap once the lower ones are shifted by so many cells."""
    a = b = np.uint64(0)
    while wide(a) < lowers and wide(b) < uppers:
        lower_end, upper_end = lower[a, _END] + shift, upper[b, _END]
        one, other = np.uint64(lower[a, _RUN]), np.uint64(upper[b, _RUN])
        overlap = (lower[a, _FIRST] + shift < upper_end) & (upper[b, _FIRST] < lower_end)
        if overlap & (lower[a, _RUN_LABEL] == upper[b, _RUN_LABEL]) & (sets.parent[one] != sets.parent[other]):
            _unite(sets, wide(one), wide(other))
        a, b = a + np.uint64(lower_end <= upper_end), b + np.uint64(upper_end <= lower_end)


@helper
def _unite(sets: Sets, a: int, b: int) -> None:
    root_a, root_b = _root(sets, a), _root(sets, b)
    older, younger = min(root_a, root_b), max(root_a, root_b)  # the older root stays, which keeps the trees shallow
    sets.parent[younger] = older
    sets.is_open[older] |= sets.is_open[younger]


@helper
def _root(sets: Sets, run: int) -> int:
    """A run's root. The way there is halved for next time."""
    while sets.parent[run] != run:
        sets.parent[run] = sets.parent[sets.parent[run]]
        run = sets.parent[run]
    return run


def join_twins(runs: Runs, frame: Frame, grid: Grid, centres: Array) -> Array:
    """For each label, the one that it becomes: its twin's, 0 if it lies wholly in the padding, or itself.

    Labels count the voids in rank order from 1. `centres` has their geometric centres z, y, x in float32 Mpc.
    Threads find what each void falls on once it is shifted. Only the verdicts depend on the order.
    """
    half = np.float32(grid.box) / np.float32(2)
    shifts = frame.cells * ((centres < -half).astype(np.int64) - (centres > half))
    # Truncated towards 0, so a centre below the box rounds up.
    twin_cells = ((centres - grid.first) / grid.dx).astype(np.int64) + frame.padding + shifts

    inside, planes = np.zeros(len(centres), bool), threads.shares(frame.cells)
    threads.each(lambda part: _mark_inside(runs, frame.padding, part.start, part.stop, inside), planes)
    merged_into = np.where(inside, np.arange(len(centres), dtype=np.int32), 0)
    groups = group_runs(runs, (merged_into > 0) & shifts.any(axis=1))
    outside = np.flatnonzero((merged_into > 0) & shifts.any(axis=1))
    lengths = np.zeros(len(outside) + 1, np.int64)

    def overlaps_of(part: slice) -> Array:
        rows, tally = np.empty((32 * (part.stop - part.start), 2), np.int64), np.zeros((2, len(merged_into)), np.int64)
        while (count := _list_overlaps(runs, groups, outside[part], shifts, tally, rows, lengths[1:][part])) > len(
            rows
        ):
            rows = np.empty((count, 2), np.int64)
        return rows[:count]

    overlaps = np.concatenate(threads.each(overlaps_of, threads.shares(len(outside), 8) or [slice(0, 0)]))
    known = (outside, lengths.cumsum(), overlaps)
    tally = np.zeros((2, len(merged_into)), np.int64)
    _join(runs, groups, (shifts, twin_cells), known, tally, np.arange(len(merged_into)), merged_into)
    return merged_into


@kernel
def _mark_inside(runs: Runs, padding: int, first: int, end: int, inside: Array) -> None:
    size, beyond = runs.size, runs.size - padding
    for z in range(padding + first, padding + end):
        for run in range(runs.row_start[z * size + padding], runs.row_start[z * size + beyond]):
            if (runs.end[run] > padding) & (runs.first[run] < beyond) & (not inside[runs.label[run]]):
                inside[runs.label[run]] = True


@kernel
def _list_overlaps(
    runs: Runs, groups: Groups, voids: Array, shifts: Array, tally: Array, rows: Array, lengths: Array
) -> int:
    """Past the end of `rows`, they are only counted."""
    count = 0
    for index, void in enumerate(voids):
        lengths[index] = _fall_on(runs, groups, void, shifts[void], tally)
        for label in tally[_LABEL, : lengths[index]]:
            if count < len(rows):
                rows[count, _LABEL], rows[count, _CELLS] = label, tally[_CELLS, label]
            tally[_CELLS, label], count = 0, count + 1
    return count


@kernel
def _join(
    runs: Runs,
    groups: Groups,
    moves: tuple[Array, Array],
    known: tuple[Array, Array, Array],
    tally: Array,
    ring: Array,
    merged_into: Array,
) -> None:
    """`ring` leads from a void through all that it has taken over."""
    (shifts, twin_cells), (outside, starts, overlaps) = moves, known
    for index, void in enumerate(outside):
        cell = twin_cells[void]
        twin = final_label(merged_into, runs.label[run_at(runs, cell[0] * runs.size + cell[1], cell[2])])
        if twin in (0, void):
            continue
        staying = shared = 0
        for label, cells in overlaps[starts[index] : starts[index + 1]]:
            staying = staying + cells
            shared = shared + cells * (final_label(merged_into, label) == twin)
        part = ring[void]
        while part != void:
            for label in tally[_LABEL, : _fall_on(runs, groups, part, shifts[void], tally)]:
                cells, tally[_CELLS, label] = tally[_CELLS, label], 0
                staying = staying + cells
                shared = shared + cells * (final_label(merged_into, label) == twin)
            part = ring[part]
        if np.float32(shared) / np.float32(staying) > np.float32(0.4):  # the match with avism.x depends on float32
            merged_into[void], ring[void], ring[twin] = twin, ring[twin], ring[void]
    for void in range(len(merged_into)):
        merged_into[void] = final_label(merged_into, void)


@helper
def _fall_on(runs: Runs, groups: Groups, void: int, shift: Array, tally: Array) -> int:
    """Count the void's shifted cells by the label that they fall on, and list those labels. Returns how many."""
    size, count = runs.size, 0
    for entry in range(groups.starts[void], groups.starts[void + 1]):
        z, y, x, end = fetch_run(runs, groups, entry)
        z, y, x, end = z + shift[0], y + shift[1], max(x + shift[2], 0), min(end + shift[2], size)
        if 0 <= z < size and 0 <= y < size and x < end:
            other = run_at(runs, z * size + y, x)
            while x < end:
                label = runs.label[other]
                if tally[_CELLS, label] == 0:
                    tally[_LABEL, count], count = label, count + 1
                tally[_CELLS, label] += min(runs.end[other], end) - x
                x, other = runs.end[other], other + 1
    return count


def fill_holes(runs: Runs) -> None:
    """Give each cell of a hole the first label in the +x direction."""
    sets = connect(runs, wraps=False, labelled=False)
    starts = runs.row_start[:: runs.size]
    threads.each(lambda slab: _fill(runs, starts[slab.start], starts[slab.stop], sets), threads.shares(runs.size))


@kernel
def _fill(runs: Runs, first: int, end: int, sets: Sets) -> None:
    """A hole never ends a row, so the next run is in the same slab."""
    for run in range(end - 1, first - 1, -1):
        if (runs.label[run] == 0) & (not sets.is_open[np.uint64(root_of(sets, run))]):
            runs.label[run] = runs.label[run + 1]
