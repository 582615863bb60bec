"""Joining the two copies that padding makes of a void near a periodic face."""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..runtime.jit import helper, kernel
from .frame import Frame
from .runs import Runs, count_cells, run_at

_END = -1


class _Chains(NamedTuple):
    """Each void's runs as a linked list, so that one void takes over another's in a single step."""

    head: Array
    tail: Array
    following: Array
    row: Array


def join_twins(runs: Runs, frame: Frame, grid: Grid, centres: Array) -> Array:
    """For each label, the one that it becomes: its twin's, 0 if it lies wholly in the padding, or itself.

    Labels count the voids in rank order from 1. `centres` has their geometric centres z, y, x in float32 Mpc.
    """
    half = np.float32(grid.box) / np.float32(2)
    shifts = frame.cells * ((centres < -half).astype(np.int64) - (centres > half))
    # Truncated towards 0, so a centre below the box rounds up.
    twin_cells = ((centres - grid.first) / grid.dx).astype(np.int64) + frame.padding + shifts

    heirs = np.where(count_cells(runs, frame, len(centres)), np.arange(len(centres), dtype=np.int32), 0)
    count, ends = len(runs.label), np.full((2, len(centres)), _END)
    chains = _Chains(ends[0], ends[1], np.empty(count, np.int64), np.empty(count, np.int32))
    _link(runs, chains)
    _join(runs, shifts, twin_cells, chains, heirs)
    return heirs


@kernel
def _link(runs: Runs, chains: _Chains) -> None:
    for row in range(runs.size**2):
        for run in range(runs.row_start[row], runs.row_start[row + 1]):
            void = runs.label[run]
            if void:
                if chains.head[void] == _END:
                    chains.tail[void] = run
                chains.following[run], chains.row[run], chains.head[void] = chains.head[void], row, run


@kernel
def _join(runs: Runs, shifts: Array, twin_cells: Array, chains: _Chains, heirs: Array) -> None:
    for void in range(1, len(heirs)):
        shift, cell = shifts[void], twin_cells[void]
        if heirs[void] == 0 or not (shift[0] or shift[1] or shift[2]):
            continue
        twin = _heir(heirs, runs.label[run_at(runs, cell[0] * runs.size + cell[1], cell[2])])
        if twin and twin != void and _overlap(runs, chains, heirs, void, twin, shift) > np.float32(0.4):
            heirs[void] = twin
            chains.following[chains.tail[twin]], chains.tail[twin] = chains.head[void], chains.tail[void]
    for void in range(len(heirs)):
        heirs[void] = _heir(heirs, void)


@helper
def _heir(heirs: Array, void: int) -> int:
    while heirs[void] != void:
        void = heirs[void]
    return void


@helper
def _overlap(runs: Runs, chains: _Chains, heirs: Array, void: int, twin: int, shift: Array) -> np.float32:
    """Of the void's shifted cells that stay on the frame, the share that are the twin's."""
    size, staying, shared = runs.size, 0, 0
    run = chains.head[void]
    while run != _END:
        z, y = chains.row[run] // size + shift[0], chains.row[run] % size + shift[1]
        x, end = max(runs.first[run] + shift[2], 0), min(runs.end[run] + shift[2], size)
        if 0 <= z < size and 0 <= y < size and x < end:
            staying += end - x
            other = run_at(runs, z * size + y, x)
            while x < end:
                if _heir(heirs, runs.label[other]) == twin:
                    shared += min(runs.end[other], end) - x
                x, other = runs.end[other], other + 1
        run = chains.following[run]
    return np.float32(shared) / np.float32(staying)  # the match with avism.x depends on float32 here
