"""Triangular-shaped clouds.

The grid is cut into pencils along x. Particles are sorted by pencil, a batch at a time, and each pencil is summed in
float64 in a block that fits the cache. Blocks overlap by a cell, so they are added to the grid in four rounds, like
the colours of a chessboard. No order depends on the number of threads.
"""

from functools import partial
from itertools import product

import numpy as np

from ..model import Array, Grid, Particles
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import LANE, accumulate, load, multiply_add
from ..runtime.progress import track
from .bricks import Lattice, lattice_of

# A cell has five sums: mass, cloud weight, and the weighted vx, vy, vz. Three cells of a row fill the lanes.
_SUMS = 5
_ONLY = np.array([(which == LANE % _SUMS) & (LANE < 3 * _SUMS) for which in range(_SUMS)], np.float32)
# A cloud's share of those three cells, as a polynomial in its offset from the middle one: rows for 1, t and t^2.
_SHARE = np.array([[0.125, 0.75, 0.125, 0], [-0.5, 0, 0.5, 0], [0.5, -1, 0.5, 0]], np.float32)
_SHARE = np.ascontiguousarray(_SHARE[:, LANE.astype(int) // _SUMS])


def cloud_sums(particles: Particles, grid: Grid, with_velocity: bool) -> list[Array]:
    """Each cell's mass, followed on request by its cloud weight and weighted velocity components."""
    lattice = lattice_of(grid)
    fields = [np.zeros(grid.shape, np.float32) for _ in range(_SUMS if with_velocity else 1)]
    velocity = np.empty((3, 0), np.float32) if particles.velocity is None else particles.velocity
    side = 2 * max(1, grid.cells // 16)  # even, so that the colours alternate across a periodic face too
    edges = np.arange(side + 1) * grid.cells // side
    pencil_of_cell = np.arange(side).repeat(np.diff(edges))

    piece = max(2**15, 64 * side**2)
    batch = piece * -(-min(len(particles), max(2**22, grid.cells**3 // 2)) // piece)
    rows = np.empty((batch, 7), np.float32)

    def sort(first: int, part: slice) -> Array:
        starts = np.zeros(side**2 + 2, np.int64)
        starts[0] = part.start - first
        source = particles.position, velocity, particles.mass
        _sort_by_pencil(source, part.start, part.stop, lattice, pencil_of_cell, starts, rows)
        return starts

    def add(starts: Array, pencil: tuple[int, int]) -> None:
        z, y = pencil
        ranges = starts[:, z * side + y : z * side + y + 2].copy()
        if (ranges[:, 0] < ranges[:, 1]).any():
            block = np.zeros((edges[z + 1] - edges[z] + 2, edges[y + 1] - edges[y] + 2, grid.cells + 3, _SUMS))
            _add_clouds(rows, ranges, lattice, grid.periodic, (edges[z], edges[y]), block)
            for which, field in enumerate(fields):
                _add_block(block, which, (edges[z], edges[y]), grid.periodic, field)

    batches = threads.spans(len(particles), max(batch, 1))
    for part in track(batches, len(batches), "clouds"):
        starts = np.array(threads.each(partial(sort, part.start), threads.spans(part.stop, piece, part.start)))
        for z, y in product((0, 1), repeat=2):
            threads.each(partial(add, starts), list(product(range(z, side, 2), range(y, side, 2))))
    return fields


def mean_velocity(weight: Array, weighted: list[Array]) -> list[Array]:
    """Divide in place. A cell that no cloud reaches stays at 0."""
    reached = weight > 0
    return [np.divide(component, weight, out=component, where=reached) for component in weighted]


@helper
def _nearest(coordinate: float, lattice: Lattice) -> tuple[int, np.float32]:
    """The nearest cell, and the offset from its centre in cells."""
    place = (np.float64(coordinate) - lattice.first) * (1 / np.float64(lattice.step))
    cell = min(int(place + 0.5), lattice.cells - 1)
    return cell, np.float32(place - cell)


@helper
def _pencil(position: Array, particle: int, lattice: Lattice, pencil_of_cell: Array) -> int:
    y, z = _nearest(position[1, particle], lattice)[0], _nearest(position[2, particle], lattice)[0]
    return pencil_of_cell[np.uint64(z)] * (pencil_of_cell[-1] + 1) + pencil_of_cell[np.uint64(y)]


@kernel
def _sort_by_pencil(
    source: tuple[Array, Array, Array],
    first: int,
    last: int,
    lattice: Lattice,
    pencil_of_cell: Array,
    starts: Array,
    rows: Array,
) -> None:
    """A counting sort into `rows` from `starts[0]` on. Pencil p ends up in starts[p] .. starts[p + 1]."""
    position, velocity, mass = source
    for i in range(np.uint64(first), np.uint64(last)):
        starts[np.uint64(_pencil(position, i, lattice, pencil_of_cell) + 2)] += 1
    for pencil in range(1, len(starts)):
        starts[pencil] += starts[pencil - 1]
    for i in range(np.uint64(first), np.uint64(last)):
        cursor = np.uint64(_pencil(position, i, lattice, pencil_of_cell) + 1)
        row = rows[np.uint64(starts[cursor])]
        starts[cursor] += 1
        for axis in range(3):
            row[axis], row[3 + axis] = position[axis, i], velocity[axis, i] if velocity.size else np.float32(0)
        row[6] = mass[i]


@helper
def _shares(offset: np.float32) -> tuple[float, float, float]:
    t = np.float64(offset)
    return 0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2


@helper
def _share_inside(cell: int, offset: np.float32, cells: int) -> float:
    return 1 - _shares(offset)[0] if cell == 0 else 1 - _shares(offset)[2] if cell == cells - 1 else 1.0


@kernel
def _add_clouds(
    rows: Array, ranges: Array, lattice: Lattice, periodic: bool, corner: tuple[int, int], block: Array
) -> None:
    """The block has a border of one cell, and one more cell per row for the unused lane."""
    row_stride = block.shape[2] * _SUMS
    plane_stride = block.shape[1] * row_stride
    for first, last in ranges:
        for i in range(first, last):
            row = rows[np.uint64(i)]
            (x, tx), (y, ty), (z, tz) = _nearest(row[0], lattice), _nearest(row[1], lattice), _nearest(row[2], lattice)
            carried = multiply_add(row[6], load(_ONLY[0], 0), load(_ONLY[1], 0))
            for axis in range(3):
                carried = multiply_add(row[3 + axis], load(_ONLY[2 + axis], 0), carried)
            carried *= multiply_add(multiply_add(load(_SHARE[2], 0), tx, load(_SHARE[1], 0)), tx, load(_SHARE[0], 0))
            if not periodic:
                cells = lattice.cells
                carried /= _share_inside(x, tx, cells) * _share_inside(y, ty, cells) * _share_inside(z, tz, cells)
            start = (z - corner[0]) * plane_stride + (y - corner[1]) * row_stride + x * _SUMS
            for k, z_share in enumerate(_shares(tz)):
                for j, y_share in enumerate(_shares(ty)):
                    accumulate(block, start + k * plane_stride + j * row_stride, carried, z_share * y_share)


@kernel
def _add_block(block: Array, which: int, corner: tuple[int, int], periodic: bool, field: Array) -> None:
    """What lies beyond a face wraps round, or in an open box is left out."""
    cells = len(field)
    for k in range(block.shape[0]):
        for j in range(block.shape[1]):
            z, y = corner[0] + k - 1, corner[1] + j - 1
            if periodic or (0 <= z < cells and 0 <= y < cells):
                sums, row = block[k, j], field[z % cells, y % cells]
                for x in range(cells):
                    row[x] += sums[x + 1, which]
                if periodic:
                    row[cells - 1] += sums[0, which]
                    row[0] += sums[cells + 1, which]
