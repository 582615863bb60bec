"""The labels of the frame as runs of equal cells along x, which are ten or more times fewer than the cells.

They are painted tile by tile. A tile has whole rows, and lists the cubes that come near it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import changes, fill_row, lower_row, prefetch, trailing_zeros, wide
from .frame import Frame, Groups, by_size, place, scatter, unpack

SIDE = 16  # planes, and rows
BLANK = np.iinfo(np.int32).max


class Tiles(NamedTuple):
    cubes: Array  # in rank order; a cube's place in it is its turn
    size: int
    near: Groups  # for each tile, the turns of the cubes that have a cell in it or beside it


def make_tiles(cubes: Array, frame: Frame) -> Tiles:
    def visit(part: slice, places: Array, members: Array) -> None:
        _file(cubes, frame.size, part.start, part.stop, places, members)

    starts, members = scatter(len(cubes), 1 + (-(-frame.size // SIDE)) ** 2, visit)
    return Tiles(cubes, frame.size, Groups(starts[1:], members))


def each_tile(tiles: Tiles, task: Callable[[int, int, Array], Any], label: str) -> list[Any]:
    """`task` takes a range of tiles, and a canvas to paint them on."""

    def run(part: slice) -> Any:
        return task(part.start, part.stop, np.empty((SIDE, SIDE, tiles.size + WIDTH + 1), np.int32))

    return threads.each(run, threads.spans(len(tiles.near.starts) - 1, max(1, tiles.size // 128)), label)


@helper
def corner_of(tiles: Tiles, tile: int) -> tuple[int, int]:
    z, y = divmod(tile, (tiles.size + SIDE - 1) // SIDE)
    return z * SIDE, y * SIDE


@helper
def reached(centre: int, reach: int, size: int) -> tuple[int, int]:
    """The stretches of SIDE cells along an axis that lie within reach."""
    return max(centre - reach, 0) // SIDE, min(centre + reach, size - 1) // SIDE + 1


@helper
def paint(tiles: Tiles, tile: int, values: Array, canvas: Array) -> None:
    """Give each cell the least of the values of the cubes that cover it, or BLANK."""
    z0, y0 = corner_of(tiles, tile)
    members = tiles.near.members
    canvas[:] = BLANK
    end = tiles.near.starts[tile + 1]
    for entry in range(tiles.near.starts[tile], end):
        ahead = members[min(entry + 8, end - 1)]
        prefetch(tiles.cubes[ahead], 0)
        prefetch(values, ahead)
        (z, y, x, width), value = unpack(tiles.cubes, members[entry]), values[members[entry]]
        planes, rows = (z - width - z0, z + width + 1 - z0), (y - width - y0, y + width + 1 - y0)
        _paint_box(planes, rows, (x - width, x + width + 1), value, canvas)


@helper
def _paint_box(
    planes: tuple[int, int], rows: tuple[int, int], columns: tuple[int, int], value: int, canvas: Array
) -> None:
    for x in range(columns[0], columns[1], WIDTH):
        for k in range(max(planes[0], 0), min(planes[1], SIDE)):
            for j in range(max(rows[0], 0), min(rows[1], SIDE)):
                lower_row(canvas, (k * SIDE + j) * canvas.shape[2] + x, columns[1] - x, value)


@kernel
def _file(cubes: Array, size: int, first: int, end: int, places: Array, members: Array) -> None:
    count = (size + SIDE - 1) // SIDE
    for turn in range(first, end):
        z, y, _, width = unpack(cubes, turn)
        for k in range(*reached(z, width + 1, size)):
            for j in range(*reached(y, width + 1, size)):
                place(turn, 1 + k * count + j, places, members)


class Runs(NamedTuple):
    """Every cell is in one run, unlabelled cells too. Row (z, y) of the frame has the number z * size + y."""

    size: int
    row_start: Array  # the runs of row r are row_start[r] .. row_start[r + 1]
    row: Array
    first: Array  # x of the run's first cell
    end: Array  # x after its last
    label: Array


def new_runs(size: int, counts: Array) -> Runs:
    """Room for runs. `counts` has a 0 and then how many each row has, and becomes `row_start`."""
    total = np.cumsum(counts, out=counts)[-1]
    return Runs(size, counts, *(np.empty(total, kind) for kind in (np.int32, np.int16, np.int16, np.int32)))


def join_planes(size: int, counts: Array, planes: list[tuple[Array, Array]], known: Array | None = None) -> Runs:
    """Join the planes' lists of ends and labels. With `known`, a label becomes its index in that sorted array."""
    runs = new_runs(size, counts)

    def fill(z: int) -> None:
        (ends, labels), starts = planes[z], runs.row_start[z * size : (z + 1) * size + 1]
        own = slice(starts[0], starts[-1])
        runs.row[own] = np.arange(z * size, (z + 1) * size).repeat(np.diff(starts))
        runs.first[own], runs.end[own] = np.append(0, ends[:-1] % size), ends
        runs.label[own] = labels if known is None else known.searchsorted(labels)

    threads.each(fill, range(size))
    return runs


def encode(tiles: Tiles, values: Array, labels: Array) -> Runs:
    """Paint the cubes' values. A cell's label is `labels[value]`, or 0 where no cube is."""
    size, row_start = tiles.size, np.zeros(tiles.size**2 + 1, np.int64)

    def list_runs(first: int, end: int, canvas: Array) -> tuple[int, int, Array]:
        listed = np.empty(((end - first) * SIDE**2 * size + 1, 2), np.int32)  # mostly never touched
        return first, end, listed[: _list_runs(tiles, first, end, values, labels, canvas, listed, row_start[1:])].copy()

    lists = each_tile(tiles, list_runs, "painting")
    runs = new_runs(size, row_start)

    def place_runs(part: slice) -> None:
        for first, end, listed in lists[part]:
            _place_runs(tiles, first, end, listed, runs)

    threads.each(place_runs, threads.shares(len(lists)))
    return runs


def rename(runs: Runs, labels: Array) -> None:
    threads.each(lambda part: _rename(runs.label[part], labels), threads.shares(len(runs.label), 2**16))


def group_runs(runs: Runs, wanted: Array, padding: int = 0) -> Groups:
    """The runs of each wanted label that have a cell within the padding."""

    def visit(part: slice, places: Array, members: Array) -> None:
        _file_runs(runs, wanted, padding, part.start, part.stop, places, members)

    return scatter(len(runs.label), len(wanted), visit)


def count_cells(runs: Runs, labels: int, frame: Frame, density: Array) -> tuple[Array, Array]:
    """For each label, its cells inside the box, and the sum of their density.

    A task owns its labels, and adds up their runs in storage order.
    """
    groups = group_runs(runs, np.arange(labels) > 0, frame.padding)
    cells, sums = np.zeros(labels, np.int64), np.zeros(labels)

    def add(part: slice) -> None:
        _add_cells(runs, groups, frame.stored, frame.padding, density, (part.start, part.stop), cells, sums)

    threads.each(add, by_size(groups))
    return cells, sums


@dataclass(frozen=True)
class Labels:
    """The box's map of IDs [z, y, x], made a few planes at a time as they are asked for."""

    runs: Runs
    frame: Frame
    ids: Array  # for each label

    def __len__(self) -> int:
        return self.frame.cells

    def __getitem__(self, planes: slice) -> Array:
        wanted = np.arange(self.frame.cells)[planes]
        block = np.empty((len(wanted), self.frame.cells, self.frame.cells), np.int32)
        line = np.empty(self.frame.size + WIDTH, np.int32)
        _decode(self.runs, self.frame.sources, self.frame.padding, wanted, self.ids, line, block)
        return block


@helper
def run_at(runs: Runs, row: int, x: int) -> int:
    low, high = runs.row_start[row], runs.row_start[row + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if runs.end[middle] <= x else (low, middle)
    return low


@helper
def fetch_run(runs: Runs, groups: Groups, entry: int) -> tuple[int, int, int, int]:
    """The z, y, first x and end of a group's member. The runs of one label lie far apart, so the next are asked for."""
    ahead = groups.members[min(entry + 12, len(groups.members) - 1)]
    run = np.uint64(groups.members[entry])
    prefetch(runs.row, ahead)
    prefetch(runs.first, ahead)
    prefetch(runs.end, ahead)
    z, y = divmod(np.uint32(runs.row[run]), np.uint32(runs.size))
    return wide(z), wide(y), wide(runs.first[run]), wide(runs.end[run])


@kernel
def _list_runs(
    tiles: Tiles, first: int, end: int, values: Array, labels: Array, canvas: Array, listed: Array, counts: Array
) -> int:
    """List each run's end and label, tile by tile, and count each row's."""
    size, count = tiles.size, 0
    for tile in range(first, end):
        paint(tiles, tile, values, canvas)
        z0, y0 = corner_of(tiles, tile)
        for k in range(min(SIDE, size - z0)):
            for j in range(min(SIDE, size - y0)):
                row, before, last = canvas[k, j], count, -1
                row[size] = -1
                for start in range(0, size, 3 * WIDTH):
                    ends = 0
                    for offset in range(0, min(3 * WIDTH, size - start), WIDTH):
                        ends |= changes(row, start + offset) << offset
                    ends &= (1 << min(3 * WIDTH, size - start)) - 1
                    while ends:
                        x = start + trailing_zeros(ends)
                        value = row[np.uint64(x)]
                        label = labels[np.uint64(value)] if value != BLANK else 0
                        count += label != last
                        listed[np.uint64(count - 1), 0] = x + 1
                        listed[np.uint64(count - 1), 1] = label
                        ends, last = ends & (ends - 1), label
                counts[(z0 + k) * size + y0 + j] = count - before
    return count


@kernel
def _place_runs(tiles: Tiles, first: int, end: int, listed: Array, runs: Runs) -> None:
    size, count = runs.size, np.uint64(0)
    for tile in range(first, end):
        z0, y0 = corner_of(tiles, tile)
        for z in range(z0, min(z0 + SIDE, size)):
            for row in range(z * size + y0, z * size + min(y0 + SIDE, size)):
                x = 0
                for run in range(np.uint64(runs.row_start[row]), np.uint64(runs.row_start[row + 1])):
                    runs.row[run], runs.first[run], x = row, x, listed[count, 0]
                    runs.end[run], runs.label[run] = x, listed[count, 1]
                    count += np.uint64(1)


@kernel
def _file_runs(runs: Runs, wanted: Array, padding: int, first: int, end: int, places: Array, members: Array) -> None:
    size, beyond = runs.size, runs.size - padding
    for z in range(max(runs.row[first] // size, padding), min(runs.row[end - 1] // size + 1, beyond)):
        low, high = max(runs.row_start[z * size + padding], first), min(runs.row_start[z * size + beyond], end)
        for run in range(np.uint64(low), np.uint64(high)):
            inside = (runs.end[run] > padding) & (runs.first[run] < beyond)
            place(wide(run), runs.label[run] * (wanted[np.uint64(runs.label[run])] & inside), places, members)


@kernel
def _rename(old: Array, labels: Array) -> None:
    for run in range(len(old)):
        old[run] = labels[np.uint64(old[run])]


@kernel
def _add_cells(
    runs: Runs,
    groups: Groups,
    sources: Array,
    padding: int,
    density: Array,
    labels: tuple[int, int],
    cells: Array,
    sums: Array,
) -> None:
    beyond = runs.size - padding
    for label in range(labels[0], labels[1]):
        for entry in range(groups.starts[label], groups.starts[label + 1]):
            if entry + 10 < len(groups.members):
                z, y, first, _ = fetch_run(runs, groups, entry + 10)
                prefetch(density[sources[0, z], sources[1, y]], sources[2, first])
            z, y, first, end = fetch_run(runs, groups, entry)
            first, end = max(first, padding), min(end, beyond)
            row, total = density[sources[0, z], sources[1, y]], 0.0
            for x in sources[2, first:end]:
                total += row[np.uint64(x)]
            cells[label] += end - first
            sums[label] += total


@kernel
def _decode(runs: Runs, sources: Array, padding: int, planes: Array, ids: Array, line: Array, block: Array) -> None:
    """A row of the frame is written in whole vectors, each run over the last one's overshoot, and then copied."""
    cells, first = block.shape[1], sources[2, padding]
    for index, plane in enumerate(planes):
        z = padding + (plane - sources[0, padding]) % cells
        for y in range(padding, padding + cells):
            row = z * runs.size + y
            for run in range(np.uint64(runs.row_start[row]), np.uint64(runs.row_start[row + 1])):
                void = ids[np.uint64(runs.label[run])]
                for x in range(wide(runs.first[run]), runs.end[run], WIDTH):
                    fill_row(line, x, void)
            target = block[index, sources[1, y]]
            for source, part in ((line[padding:], target[first:]), (line[padding + cells - first :], target[:first])):
                for x in range(len(part)):
                    part[x] = source[x]
