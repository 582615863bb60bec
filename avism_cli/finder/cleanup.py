"""Cleaning up the voids.

Padding makes two copies of a void near a periodic face, and these twins are joined. A hole is a connected set of
unlabelled cells that voids enclose, and it is filled.
"""

import numpy as np

from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from .structures.connection import Sets, connect, root_of
from .structures.frame import Frame
from .structures.grouping import Groups, final_label
from .structures.runs import Runs, fetch_run, group_runs, run_at

_LABEL, _CELLS = 0, 1  # the columns of an overlap; the label of cells that stay on the frame may be 0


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
    known, tally = (outside, lengths.cumsum(), overlaps), np.zeros((2, len(merged_into)), np.int64)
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
            staying, shared = staying + cells, shared + cells * (final_label(merged_into, label) == twin)
        part = ring[void]
        while part != void:
            for label in tally[_LABEL, : _fall_on(runs, groups, part, shifts[void], tally)]:
                cells, tally[_CELLS, label] = tally[_CELLS, label], 0
                staying, shared = staying + cells, shared + cells * (final_label(merged_into, label) == twin)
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
    sets, starts = connect(runs, wraps=False, labelled=False), runs.row_start[:: runs.size]
    threads.each(lambda slab: _fill(runs, starts[slab.start], starts[slab.stop], sets), threads.shares(runs.size))


@kernel
def _fill(runs: Runs, first: int, end: int, sets: Sets) -> None:
    """A hole never ends a row, so the next run is in the same slab."""
    for run in range(end - 1, first - 1, -1):
        if (runs.label[run] == 0) & (not sets.is_open[np.uint64(root_of(sets, run))]):
            runs.label[run] = runs.label[run + 1]
