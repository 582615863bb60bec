"""Joining runs of one label that share a face, in a union-find forest.

A set is open if it reaches the edge of a frame that does not wrap. A task touches only the runs of its slabs. The sets
do not depend on the order of joining, and a root is its set's first run.
"""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper, kernel
from .frame import wrap
from .grouping import index_type
from .runs import Runs

_FIRST, _END, _RUN, _LABEL = range(4)  # the columns of a plane's list of runs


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
            follows, label = (runs.first[run] > 0) & (runs.label[run] == label), runs.label[run]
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
        listed[count, _FIRST], listed[count, _END], listed[count, _RUN] = (
            row + runs.first[run],
            row + runs.end[run],
            run,
        )
        listed[count, _LABEL] = runs.label[run]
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
        if overlap & (lower[a, _LABEL] == upper[b, _LABEL]) & (sets.parent[one] != sets.parent[other]):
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
