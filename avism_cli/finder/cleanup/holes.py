"""Filling the pockets of unlabelled cells that voids enclose: the connected sets that are not open."""

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.words import lower_to
from ..structures.connection import NO_VOID, OPEN, Sets, connect, root_of
from ..structures.frame import wrap
from ..structures.runs import Runs, run_at


def fill_holes(runs: Runs, wraps: bool, lowest_label_wins: bool) -> None:
    """A hole's cells take the least label that borders it, or else each the first label in the +x direction."""
    sets, starts = connect(runs, wraps, labelled=False), runs.row_start[:: runs.size]

    def enclosed(slab: slice) -> Array:
        found = np.empty((starts[slab.stop] - starts[slab.start], 2), np.int64)  # mostly never touched
        return found[: _list_enclosed(runs, lowest_label_wins, starts[slab.start], sets, found)].copy()

    threads.each(
        lambda found: _fill(runs, lowest_label_wins, found, sets), threads.each(enclosed, threads.shares(runs.size))
    )


@kernel
def _list_enclosed(runs: Runs, with_owners: bool, first: int, sets: Sets, found: Array) -> int:
    """The runs of holes and their roots."""
    count = 0
    for run in range(first, first + len(found)):
        root = root_of(sets, run)
        if (runs.label[run] == 0) & (sets.owner[np.uint64(root)] != OPEN):
            found[count, 0], found[count, 1], count = run, root, count + 1
            if with_owners:
                lower_to(sets.owner, root, _least_neighbour(runs, run))
    return count


@helper
def _least_neighbour(runs: Runs, run: int) -> int:
    """Of a hole's run, which can lie on the frame's edge only if that wraps."""
    size, (z, y), first, end = runs.size, divmod(wide(runs.row[run]), runs.size), runs.first[run], runs.end[run]
    least = NO_VOID
    for x in (wrap(first - 1, size), wrap(wide(end), size)):
        least = min(least, runs.label[run_at(runs, z * size + y, x)] or NO_VOID)
    for dz, dy in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        row = wrap(z + dz, size) * size + wrap(y + dy, size)
        for other in range(run_at(runs, row, first), run_at(runs, row, end - 1) + 1):
            least = min(least, runs.label[other] or NO_VOID)
    return least


@kernel
def _fill(runs: Runs, lowest_label_wins: bool, found: Array, sets: Sets) -> None:
    for run, root in found[::-1]:
        runs.label[run] = sets.owner[root] if lowest_label_wins else runs.label[run + 1]
