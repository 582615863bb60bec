"""Which labels touch, over what area, and at what height of a field the lowest saddle point between them lies."""

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper, kernel
from ..structures.frame import wrap
from ..structures.runs import Runs

ONE, OTHER, AREA, SADDLE = range(4)  # the columns of a list of contacts

_SLOTS = 2**14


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
        (z, y), start, stop = divmod(row, size), runs.row_start[row], runs.row_start[row + 1]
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
                a, b, x = np.uint64(start), np.uint64(runs.row_start[wrap(k, size) * size + wrap(j, size)]), 0
                while x < size:
                    label, other, high = runs.label[a], runs.label[b], wide(min(runs.end[a], runs.end[b]))
                    if (label != other) & (label != 0) & (other != 0):
                        count = _note(
                            label, other, high - x, _lowest(here, there, x - x0, high - x0), slots, rows, count
                        )
                    a, b, x = a + np.uint64(runs.end[a] == high), b + np.uint64(runs.end[b] == high), high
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
