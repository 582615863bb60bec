"""Filling the pockets of unlabelled cells that voids enclose.

Gaps, which are stretches of unlabelled runs, are joined in a union-find forest where they share a face. A set is open,
and so no hole, if it reaches the frame's edge or, in a wrapped frame, if it winds round the box and meets itself.

A task touches only the runs of its slabs. The sets, and so the result, do not depend on the order of joining.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.arithmetic import wide
from ..runtime.jit import helper, kernel
from ..runtime.words import lower_to
from .frame import wrap
from .grouping import index_type
from .runs import Runs, run_at

_OPEN = -1
_NO_VOID = np.iinfo(np.int32).max
_TURN_X, _TURN_Y, _TURN_Z = 1, 1 << 10, 1 << 20  # turns round the three axes, counted in one number
_FIRST, _END, _RUN = range(3)  # the columns of a list of gaps


class _Sets(NamedTuple):
    parent: Array
    turns: Array  # how often the way from a run to its parent crosses the box's faces
    owner: Array  # for a root: _OPEN, or the least label that borders its set


def fill_holes(runs: Runs, wraps: bool, lowest_label_wins: bool) -> None:
    """A hole's cells take the least label that borders it, or else each the first label in the +x direction."""
    count, slabs, starts = len(runs.label), threads.shares(runs.size, 2), runs.row_start[:: runs.size]
    sets = _Sets(np.empty(count, index_type(count)), np.empty(count, np.int32), np.empty(count, np.int32))
    room = 2, int(np.diff(starts).max()) + 1, 3  # for the gaps of two planes

    def enclosed(slab: slice) -> Array:
        found = np.empty((starts[slab.stop] - starts[slab.start], 2), np.int64)  # mostly never touched
        return found[: _list_enclosed(runs, lowest_label_wins, starts[slab.start], sets, found)].copy()

    threads.each(lambda slab: _connect_slab(runs, wraps, slab.start, slab.stop, sets, np.empty(room, np.int64)), slabs)
    seams = [slab.start for slab in slabs]
    while len(seams) > 1:
        threads.each(lambda z: _connect_seam(runs, z, sets, np.empty(room, np.int64)), seams[1::2])
        seams = seams[::2]
    if wraps:
        _connect_seam(runs, 0, sets, np.empty(room, np.int64))
    threads.each(lambda found: _fill(runs, lowest_label_wins, found, sets), threads.each(enclosed, slabs))


@kernel
def _connect_slab(runs: Runs, wraps: bool, first_plane: int, end_plane: int, sets: _Sets, planes: Array) -> None:
    size, before = runs.size, 0
    for z in range(first_plane, end_plane):
        for run in range(runs.row_start[z * size], runs.row_start[(z + 1) * size]):
            follows_gap = (runs.first[run] > 0) & (runs.label[run - 1] == 0)
            sets.parent[run], sets.turns[run], sets.owner[run] = (
                run - (follows_gap & (runs.label[run] == 0)),
                0,
                _NO_VOID,
            )
        gaps = planes[z & 1]
        count = _list_gaps(runs, z, gaps)
        if z > first_plane:
            _unite_overlaps(planes[1 - (z & 1)], before, gaps, count, 0, 0, sets)
        _unite_overlaps(gaps, count, gaps, count, size, 0, sets)
        if wraps:
            _unite_overlaps(gaps, count, gaps, count, size - size * size, _TURN_Y, sets)
        for y in range(size):
            first, last = runs.row_start[z * size + y], runs.row_start[z * size + y + 1] - 1
            if wraps and runs.label[first] == runs.label[last] == 0:
                _unite(sets, last, first, _TURN_X)
            on_edge = min(y, z) == 0 or max(y, z) == size - 1
            for run in range(first, first if wraps else last + 1, 1 if on_edge else max(last - first, 1)):
                sets.owner[_root(sets, run)[0]] = _OPEN
        before = count


@kernel
def _connect_seam(runs: Runs, z: int, sets: _Sets, planes: Array) -> None:
    """Join a plane to the one below it."""
    below, above = _list_gaps(runs, wrap(z - 1, runs.size), planes[0]), _list_gaps(runs, z, planes[1])
    _unite_overlaps(planes[0], below, planes[1], above, 0, 0 if z else _TURN_Z, sets)


@helper
def _list_gaps(runs: Runs, z: int, gaps: Array) -> int:
    """A plane's unlabelled runs, with their cells counted through the plane. Returns how many."""
    count = np.uint64(0)
    for run in range(np.uint64(runs.row_start[z * runs.size]), np.uint64(runs.row_start[(z + 1) * runs.size])):
        row = (runs.row[run] - z * runs.size) * runs.size
        gaps[count, _FIRST], gaps[count, _END], gaps[count, _RUN] = row + runs.first[run], row + runs.end[run], run
        count += np.uint64(runs.label[run] == 0)
    return wide(count)


@helper
def _unite_overlaps(lower: Array, lowers: int, upper: Array, uppers: int, shift: int, turn: int, sets: _Sets) -> None:
    """Join the gaps that overlap once the lower ones are shifted by so many cells."""
    a = b = np.uint64(0)
    while a < lowers and b < uppers:
        lower_end, upper_end = lower[a, _END] + shift, upper[b, _END]
        one, other = np.uint64(lower[a, _RUN]), np.uint64(upper[b, _RUN])
        overlap = (lower[a, _FIRST] + shift < upper_end) & (upper[b, _FIRST] < lower_end)
        if overlap & ((sets.parent[one] != sets.parent[other]) | (sets.turns[one] != sets.turns[other] + turn)):
            _unite(sets, wide(one), wide(other), turn)
        a, b = a + np.uint64(lower_end <= upper_end), b + np.uint64(upper_end <= lower_end)


@helper
def _unite(sets: _Sets, a: int, b: int, turn: int) -> None:
    """The step from a to b makes this turn."""
    (root_a, turns_a), (root_b, turns_b) = _root(sets, a), _root(sets, b)
    turns = turn + turns_b - turns_a  # from root_a to root_b
    if root_a == root_b:
        if turns:
            sets.owner[root_a] = _OPEN
        return
    if root_a < root_b:  # the older root stays, which keeps the trees shallow
        root_a, root_b, turns = root_b, root_a, -turns
    sets.parent[root_a], sets.turns[root_a] = root_b, turns
    sets.owner[root_b] = min(sets.owner[root_a], sets.owner[root_b])


@helper
def _root(sets: _Sets, run: int) -> tuple[int, int]:
    """A run's root and the turns on the way there. The way is halved for next time."""
    turns = 0
    while sets.parent[run] != run:
        parent = sets.parent[run]
        sets.turns[run] += sets.turns[parent]
        sets.parent[run] = sets.parent[parent]
        turns += sets.turns[run]
        run = sets.parent[run]
    return run, turns


@kernel
def _list_enclosed(runs: Runs, with_owners: bool, first: int, sets: _Sets, found: Array) -> int:
    """The runs of holes and their roots. Other threads share the sets, so no way is halved here."""
    count = 0
    for run in range(first, first + len(found)):
        root = wide(sets.parent[np.uint64(sets.parent[np.uint64(run)])])
        while sets.parent[np.uint64(root)] != root:
            root = sets.parent[np.uint64(root)]
        if (runs.label[run] == 0) & (sets.owner[np.uint64(root)] != _OPEN):
            found[count, 0], found[count, 1], count = run, root, count + 1
            if with_owners:
                lower_to(sets.owner, root, _least_neighbour(runs, run))
    return count


@helper
def _least_neighbour(runs: Runs, run: int) -> int:
    """Of a hole's run, which can lie on the frame's edge only if that wraps."""
    size, (z, y), first, end = runs.size, divmod(wide(runs.row[run]), runs.size), runs.first[run], runs.end[run]
    least = _NO_VOID
    for x in (wrap(first - 1, size), wrap(wide(end), size)):
        least = min(least, runs.label[run_at(runs, z * size + y, x)] or _NO_VOID)
    for dz, dy in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        row = wrap(z + dz, size) * size + wrap(y + dy, size)
        for other in range(run_at(runs, row, first), run_at(runs, row, end - 1) + 1):
            least = min(least, runs.label[other] or _NO_VOID)
    return least


@kernel
def _fill(runs: Runs, lowest_label_wins: bool, found: Array, sets: _Sets) -> None:
    for run, root in found[::-1]:
        runs.label[run] = sets.owner[root] if lowest_label_wins else runs.label[run + 1]
