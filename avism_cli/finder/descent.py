"""Sending each void cell down the steepest of its 26 slopes, to a minimum of the smoothed density."""

from itertools import product

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.arithmetic import wide
from ..runtime.jit import helper, kernel
from .frame import wrap
from .runs import Runs
from .smoothing import OUTSIDE

_STEPS = np.array(list(product((-1, 0, 1), repeat=3)))
_STAY = 13  # the step (0, 0, 0)
_PER_LENGTH = (1 / np.maximum(np.linalg.norm(_STEPS, axis=1), 1)).astype(np.float32)


def basin_runs(runs: Runs, field: Array, wraps: bool, parents: Array | None, sources: Array) -> Runs:
    """The labelled runs, cut up by basin and by parent. A label then stands for such a pair; 0 is still no void."""
    size, parts = runs.size, threads.shares(runs.size)
    steps, basins = np.empty(field.shape, np.uint8), np.empty(field.shape, np.int32)

    def find_steps(part: slice) -> Array:
        _steepest(field, wraps, part.start, part.stop, np.empty((10, size + 2), np.float32), steps)
        basins[part] = 0
        return np.flatnonzero((steps[part] == _STAY) & (field[part] < OUTSIDE / 2)) + part.start * size**2

    minima = np.concatenate(threads.each(find_steps, parts, "slopes"))
    basins.reshape(-1)[minima] = np.arange(2, len(minima) + 2)  # 1 is for whatever lies far outside a mask
    family, row_start = np.empty((0, 0, 0), np.int32) if parents is None else parents, np.zeros(size**2 + 1, np.int64)

    def cut_up(part: slice) -> Array:
        listed = np.empty(((part.stop - part.start) * size**2, 3), np.int32)  # mostly never touched
        return listed[
            : _cut_up(runs, steps, basins, family, sources, part.start, part.stop, listed, row_start[1:])
        ].copy()

    end, basin, parent = np.concatenate(threads.each(cut_up, threads.spans(size, 2), "basins")).T
    label = basin.copy()
    if parents is not None:
        label = np.unique(np.append(0, basin.astype(np.int64) << 32 | parent), return_inverse=True)[1][1:].astype(
            np.int32
        )
    first = np.append(0, end[:-1] % size).astype(np.int16)
    return Runs(
        size,
        row_start.cumsum(),
        np.arange(size**2, dtype=np.int32).repeat(row_start[1:]),
        first,
        end.astype(np.int16),
        label,
    )


@kernel
def _steepest(field: Array, wraps: bool, first: int, end: int, rows: Array, steps: Array) -> None:
    """Of equal slopes the first is taken. On level ground, a step leads back in storage order, so no path loops."""
    size, best = len(field), rows[9]
    for z in range(first, end):
        for y in range(size):
            for index in range(9):
                k, j, copy = z + index // 3 - 1, y + index % 3 - 1, rows[index]
                copy[:] = np.inf
                if wraps or (0 <= k < size and 0 <= j < size):
                    row, middle = field[wrap(k, size), wrap(j, size)], copy[1:]
                    for x in range(size):
                        middle[x] = row[x]
                    if wraps:
                        copy[0], copy[size + 1] = row[size - 1], row[0]
            here, chosen = field[z, y], steps[z, y]
            best[:], chosen[:] = 0, _STAY
            for step in range(len(_STEPS)):
                there, per_length = rows[step // 3, step % 3 :], _PER_LENGTH[step]
                for x in range(size):
                    slope = (here[x] - there[x]) * per_length
                    chosen[x], best[x] = np.uint8(step) if slope > best[x] else chosen[x], max(best[x], slope)
            for x in range(size):
                for step in range(_STAY * ((chosen[x] == _STAY) & (here[x] < OUTSIDE / 2))):
                    dz, dy, dx = _STEPS[step]
                    if (
                        min(z + dz, y + dy, x + dx) >= 0
                        and max(y + dy, x + dx) < size
                        and field[z + dz, y + dy, x + dx] == here[x]
                    ):
                        chosen[x] = step
                        break


@kernel
def _cut_up(
    runs: Runs,
    steps: Array,
    basins: Array,
    parents: Array,
    sources: Array,
    first: int,
    end: int,
    listed: Array,
    counts: Array,
) -> int:
    """List each new run's end, basin and parent, and count each row's."""
    size, count = runs.size, 0
    for row in range(first * size, end * size):
        (z, y), before, last = divmod(row, size), count, (-1, -1)
        for run in range(runs.row_start[row], runs.row_start[row + 1]):
            for x in range(runs.first[run] if runs.label[run] else runs.end[run] - 1, runs.end[run]):
                parent = wide(parents[sources[0, z], sources[1, y], sources[2, x]]) if len(parents) else 1
                pair = (_basin(steps, basins, z, y, x), parent) if runs.label[run] and parent else (0, 0)
                count, last = count + (pair != last), pair
                listed[count - 1, 0], listed[count - 1, 1], listed[count - 1, 2] = x + 1, pair[0], pair[1]
        counts[row] = count - before
    return count


@helper
def _basin(steps: Array, basins: Array, z: int, y: int, x: int) -> int:
    """A path ends at any cell whose basin is known. Threads that race there all write the same."""
    size, k, j, i = len(steps), z, y, x
    while basins[k, j, i] == 0 and steps[k, j, i] != _STAY:
        dz, dy, dx = _STEPS[steps[k, j, i]]
        k, j, i = wrap(k + dz, size), wrap(j + dy, size), wrap(i + dx, size)
    basin = max(wide(basins[k, j, i]), 1)
    while basins[z, y, x] == 0 and steps[z, y, x] != _STAY:
        basins[z, y, x] = basin
        dz, dy, dx = _STEPS[steps[z, y, x]]
        z, y, x = wrap(z + dz, size), wrap(y + dy, size), wrap(x + dx, size)
    return basin
