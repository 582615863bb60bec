"""Filling the pockets of unlabelled cells that voids enclose.

Unlabelled runs that share a face are joined in a union-find forest. A set is open, and so no hole, if it reaches the
frame's edge or, in a wrapped frame, if it winds round the box and meets itself.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.jit import helper, kernel
from .frame import wrap
from .grouping import index_type
from .runs import Runs

_OPEN = -1
_NO_VOID = np.iinfo(np.int32).max
_TURN_X, _TURN_Y, _TURN_Z = 1, 1 << 10, 1 << 20  # turns round the three axes, counted in one number


class _Sets(NamedTuple):
    parent: Array
    turns: Array  # how often the way from a run to its parent crosses the box's faces
    owner: Array  # for a root: _OPEN, or the least label that borders its set


def fill_holes(runs: Runs, wraps: bool, lowest_label_wins: bool) -> None:
    """A hole's cells take the least label that borders it, or else each the first label in the +x direction."""
    count, slabs = len(runs.label), threads.spans(runs.size, 4)
    sets = _Sets(np.empty(count, index_type(count)), np.empty(count, np.int32), np.empty(count, np.int32))
    # A task touches only the runs of its slabs. The sets, and so the result, do not depend on the order of joining.
    threads.each(lambda slab: _connect_slab(runs, wraps, slab.start, slab.stop, sets), slabs)
    seams = [slab.start for slab in slabs]
    while len(seams) > 1:
        threads.each(lambda z: _connect_seam(runs, z, sets), seams[1::2])
        seams = seams[::2]
    if wraps:
        _connect_seam(runs, 0, sets)
    starts = runs.row_start[:: runs.size]
    threads.each(lambda slab: _fill(runs, lowest_label_wins, starts[slab.start], starts[slab.stop], sets), slabs)


@kernel
def _connect_slab(runs: Runs, wraps: bool, first_plane: int, end_plane: int, sets: _Sets) -> None:
    size = runs.size
    for run in range(runs.row_start[first_plane * size], runs.row_start[end_plane * size]):
        sets.parent[run], sets.turns[run], sets.owner[run] = run, 0, _NO_VOID
    for z in range(first_plane, end_plane):
        for y in range(size):
            row = z * size + y
            first, last = runs.row_start[row], runs.row_start[row + 1] - 1
            for run in range(first, last):
                _touch(runs, sets, run, run + 1, 0)
            if wraps:
                _touch(runs, sets, last, first, _TURN_X)
            else:
                on_edge = min(y, z) == 0 or max(y, z) == size - 1
                for run in range(first, last + 1, 1 if on_edge else max(last - first, 1)):
                    sets.owner[_root(sets, run)[0]] = _OPEN
            if y or wraps:
                _touch_rows(runs, sets, z * size + wrap(y - 1, size), row, 0 if y else _TURN_Y)
            if z > first_plane:
                _touch_rows(runs, sets, row - size, row, 0)


@kernel
def _connect_seam(runs: Runs, z: int, sets: _Sets) -> None:
    """Join a plane to the one below it."""
    for y in range(runs.size):
        _touch_rows(runs, sets, wrap(z - 1, runs.size) * runs.size + y, z * runs.size + y, 0 if z else _TURN_Z)


@helper
def _touch_rows(runs: Runs, sets: _Sets, lower_row: int, upper_row: int, turn: int) -> None:
    lower, upper = runs.row_start[lower_row], runs.row_start[upper_row]
    while upper < runs.row_start[upper_row + 1]:
        _touch(runs, sets, lower, upper, turn)
        lower_end, upper_end = runs.end[lower], runs.end[upper]
        lower, upper = lower + (lower_end <= upper_end), upper + (upper_end <= lower_end)


@helper
def _touch(runs: Runs, sets: _Sets, a: int, b: int, turn: int) -> None:
    """Two runs share a face, and the step from a to b makes this turn."""
    if runs.label[a] and runs.label[b]:
        return
    if runs.label[a] or runs.label[b]:
        root = _root(sets, b if runs.label[a] else a)[0]
        sets.owner[root] = min(sets.owner[root], runs.label[a] or runs.label[b])
        return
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
def _fill(runs: Runs, lowest_label_wins: bool, first: int, end: int, sets: _Sets) -> None:
    """The sets are only read, since other threads share them."""
    for run in range(end - 1, first - 1, -1):
        if runs.label[run] == 0:
            root = run
            while sets.parent[root] != root:
                root = sets.parent[root]
            if _OPEN < sets.owner[root] < _NO_VOID:
                runs.label[run] = sets.owner[root] if lowest_label_wins else runs.label[run + 1]
