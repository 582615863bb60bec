"""Labels as runs of equal cells along x. The clean-up works on these, which are ten or more times fewer than cells."""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from .frame import Frame


class Runs(NamedTuple):
    """Every cell is in one run, unlabelled cells too. Row (z, y) of the frame has the number z * size + y."""

    size: int
    row_start: Array  # the runs of row r are row_start[r] .. row_start[r + 1]
    first: Array  # x of the run's first cell
    end: Array  # x after its last
    label: Array


def encode(labels: Array, renamed: Array) -> Runs:
    """A run's label is `renamed[label]`."""
    size = len(labels)
    rows, parts = labels.reshape(-1, size), threads.spans(size * size, max(1, 2**18 // size))
    row_start = np.zeros(size * size + 1, np.int64)
    threads.each(lambda part: _count_runs(rows[part], row_start[1:][part]), parts)
    count = np.cumsum(row_start, out=row_start)[-1]
    runs = Runs(size, row_start, np.empty(count, np.int16), np.empty(count, np.int16), np.empty(count, np.int32))
    threads.each(lambda part: _list_runs(rows, part.start, part.stop, renamed, runs), parts)
    return runs


def count_cells(runs: Runs, frame: Frame, labels: int) -> Array:
    """For each of so many labels, its cells inside the box."""
    cells = np.zeros(labels, np.int64)
    _count_cells(runs, frame.padding, cells)
    return cells


def decode(runs: Runs, frame: Frame, ids: Array, density: Array) -> tuple[Array, Array]:
    """The box's map, with `ids[label]` in each cell, and the sum of the density for each label."""
    box, sums, sources = np.zeros(density.shape, np.int32), np.zeros(len(runs.label)), frame.sources()

    def paint(planes: slice) -> None:
        _decode(runs, sources, frame.padding, (planes.start, planes.stop), ids, density, box, sums)

    threads.each(paint, threads.slabs(frame.cells))
    return box, np.bincount(runs.label, sums, len(ids))


@helper
def run_at(runs: Runs, row: int, x: int) -> int:
    low, high = runs.row_start[row], runs.row_start[row + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if runs.end[middle] <= x else (low, middle)
    return low


@kernel
def _count_runs(rows: Array, counts: Array) -> None:
    for row in range(len(rows)):
        cells, following, count = rows[row], rows[row, 1:], 1
        for x in range(len(following)):
            count += cells[x] != following[x]
        counts[row] = count


@kernel
def _list_runs(rows: Array, first_row: int, end_row: int, renamed: Array, runs: Runs) -> None:
    for row in range(first_row, end_row):
        cells, run, first = rows[row], runs.row_start[row], 0
        for x in range(1, runs.size + 1):
            if x == runs.size or cells[x] != cells[x - 1]:
                runs.first[run], runs.end[run], runs.label[run] = first, x, renamed[cells[x - 1]]
                run, first = run + 1, x


@helper
def _in_box(runs: Runs, run: int, padding: int) -> tuple[int, int]:
    """The first of the run's cells that is not in the padding, and how many are not."""
    first = max(runs.first[run], padding)
    return first, max(min(runs.end[run], runs.size - padding) - first, 0)


@kernel
def _count_cells(runs: Runs, padding: int, cells: Array) -> None:
    for z in range(padding, runs.size - padding):
        for run in range(runs.row_start[z * runs.size + padding], runs.row_start[(z + 1) * runs.size - padding]):
            cells[runs.label[run]] += _in_box(runs, run, padding)[1]
    cells[0] = 0


@kernel
def _decode(
    runs: Runs,
    sources: Array,
    padding: int,
    planes: tuple[int, int],
    ids: Array,
    density: Array,
    box: Array,
    sums: Array,
) -> None:
    for z in range(padding + planes[0], padding + planes[1]):
        for y in range(padding, runs.size - padding):
            row, box_row = z * runs.size + y, (sources[0, z], sources[1, y])
            densities, targets = density[box_row], box[box_row]
            for run in range(runs.row_start[row], runs.row_start[row + 1]):
                void, total = ids[runs.label[run]], 0.0
                if void:
                    first, count = _in_box(runs, run, padding)
                    for x in sources[2, first : first + count]:
                        targets[np.uint64(x)] = void
                        total += densities[np.uint64(x)]
                    sums[run] = total
