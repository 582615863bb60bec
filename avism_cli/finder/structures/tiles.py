"""The frame cut into tiles of whole rows, each with the cubes that come near it, and painting a tile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.words import lower_row, prefetch
from .frame import Frame, unpack
from .grouping import Groups, place, scatter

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
