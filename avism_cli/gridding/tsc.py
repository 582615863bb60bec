"""Triangular-shaped clouds.

The grid is cut into pencils along x. Particles are sorted by pencil, a batch at a time, and each pencil is summed in
float64 in a block that fits the cache. Blocks overlap by a cell, so they are added to the grid in four rounds, like
the colours of a chessboard. No order depends on the number of threads.
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..model.grid import Array, Grid, Part
from ..model.inputs import Particles
from ..runtime import memory, threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import (
    accumulate_first_twelve,
    accumulate_last_four,
    aligned,
    load,
    multiply_add,
    prefetch,
)
from ..runtime.progress import track
from .sph.bricks import Lattice, lattice_of

# A cell has five sums: the mass, and a flow of cloud weight and weighted vx, vy, vz. The lanes hold the flows of three
# cells of a row, and then their masses. Flows and masses are stored apart, so that every flow is an aligned vector.
_SUMS, _FLOW = 5, 4
_SUM_OF_LANE = np.array([1, 2, 3, 4] * 3 + [0, 0, 0, -1])
_CELL_OF_LANE = np.array([0] * _FLOW + [1] * _FLOW + [2] * _FLOW + [0, 1, 2, 3])
_ONLY = np.array([which == _SUM_OF_LANE for which in range(_SUMS)], np.float32)
# A cloud at the offset t from the middle cell gives each of the three the share a + b (t + c)^2. Rows: a, b, c.
_SHARE = np.array([[0, 0.75, 0, 0], [0.5, -1, 0.5, 0], [-0.5, 0, 0.5, 0]], np.float32)
_SHARE = np.ascontiguousarray(_SHARE[:, _CELL_OF_LANE])
_GROUP = 256  # particles whose cells and shares are worked out together, in vectors


Columns = tuple[Array, ...]  # x, y, z, then vx, vy, vz, which may be empty, and the mass


def new_sums(grid: Grid, with_velocity: bool, part: Part | None = None) -> Array:
    """Zeros for each cell's mass, and on request for its cloud weight and weighted velocity components.

    With a `part` of an open box, they are for that block alone, which then has no velocity.
    """
    shape = [each.stop - each.start for each in part or grid.whole]
    return np.zeros((_SUMS if with_velocity else 1, *shape), np.float32)


def add_clouds(
    particles: Particles,
    grid: Grid,
    fields: Array,
    may_reorder: bool,
    batch: int | None = None,
    part: Part | None = None,
) -> None:
    """Add to `new_sums`. Unless it may reorder the particles, it sorts a copy of each batch."""
    lattice, (first_z, first_y, first_x) = lattice_of(grid), (each.start for each in part or grid.whole)
    side = 2 * max(1, grid.cells // 16)  # even, so that the colours alternate across a periodic face too
    edges = np.arange(side + 1) * grid.cells // side
    pencil_of_cell = np.arange(side, dtype=np.uint32).repeat(np.diff(edges))
    piece = max(2**14, 64 * side**2)

    def sort(source: Columns, target: Columns, part: slice) -> Array:
        starts = np.zeros(side**2 + 2, np.int64)
        scratch = np.empty((2, part.stop - part.start), np.uint32)
        _sort_by_pencil(source, part.start, lattice, pencil_of_cell, scratch, starts, target)
        return starts + part.start

    def add(columns: Columns, starts: Array, pencil: tuple[int, int]) -> None:
        z, y = pencil
        ranges = starts[:, z * side + y : z * side + y + 2].copy()
        if (ranges[:, 0] < ranges[:, 1]).any():
            shape = edges[z + 1] - edges[z] + 2, edges[y + 1] - edges[y] + 2, grid.cells + 3
            flow_row = _FLOW * shape[2] if len(fields) > 1 else 0
            block = np.zeros(shape), aligned(shape[0] * shape[1] * flow_row, np.float64).reshape(*shape[:2], flow_row)
            scratch = np.empty((3, _GROUP), np.int32), np.empty((3, _GROUP), np.float32), np.empty((6, _GROUP))
            _add_clouds(columns, ranges, lattice, grid.periodic, (edges[z], edges[y]), block, scratch)
            _add_block(block, (edges[z] - first_z, edges[y] - first_y, first_x), grid.periodic, fields)

    velocity = np.empty((3, 0), np.float32) if particles.velocity is None else particles.velocity
    batches = threads.spans(len(particles), batch or grid.batch)
    for rows in track(batches, len(batches), "clouds"):
        source = tuple(column[rows] for column in (*particles.position, *velocity, particles.mass))
        target = source if may_reorder else tuple(map(np.empty_like, source))
        starts = np.array(threads.each(partial(sort, source, target), threads.spans(rows.stop - rows.start, piece)))
        for z, y in product((0, 1), repeat=2):
            threads.each(partial(add, target, starts), list(product(range(z, side, 2), range(y, side, 2))))


def mean_velocity(flow: list[Array]) -> list[Array]:
    """Divide the sums that follow the mass, in place. A cell that no cloud reaches stays at 0."""

    def divide(part: slice) -> None:
        for component in flow[1:]:
            np.divide(component[part], flow[0][part], out=component[part], where=flow[0][part] > 0)

    threads.each(divide, threads.spans(len(flow[0]), 4) if flow else [])
    return flow[1:]


def release_velocity(mass: Array | None) -> None:
    """The mass of `new_sums` is a view, which would keep the velocity's sums in memory while the voids are found."""
    if mass is not None and mass.base is not None and mass.base.shape == (_SUMS, *mass.shape):
        memory.give_back(mass.base[1:])


@helper
def _nearest(coordinate: float, lattice: Lattice) -> tuple[Any, np.float32]:
    """The nearest cell, and the offset from its centre in cells."""
    place = (np.float64(coordinate) - lattice.first) * (1 / np.float64(lattice.step))
    cell = np.int32(min(place + 0.5, lattice.cells - 1.0))  # 32 bits, which every CPU converts in vectors
    return cell, np.float32(place - cell)


@kernel
def _sort_by_pencil(
    source: Columns, first: int, lattice: Lattice, pencil_of_cell: Array, scratch: Array, starts: Array, target: Columns
) -> None:
    """A counting sort of a piece, perhaps in place. Counted from `first`, pencil p gets starts[p] .. starts[p + 1]."""
    pencils, order, side = scratch[0], scratch[1], pencil_of_cell[-1] + 1
    for axis in (1, 2):
        coordinates, cells = source[axis][first:], scratch[axis - 1]
        for i in range(len(cells)):
            cells[i] = _nearest(coordinates[i], lattice)[0]
    for i in range(len(pencils)):
        pencils[i] = pencil_of_cell[scratch[1, i]] * side + pencil_of_cell[scratch[0, i]]
        starts[pencils[i] + np.uint32(2)] += 1
    for pencil in range(1, len(starts)):
        starts[pencil] += starts[pencil - 1]
    for i, pencil in enumerate(pencils):
        order[np.uint64(starts[pencil + np.uint32(1)])] = i
        starts[pencil + np.uint32(1)] += 1
    copy = pencils.view(np.float32)
    for column in range(len(source)):
        before, after = source[column][first : first + len(order)], target[column][first : first + len(order)]
        for i in range(len(before)):
            copy[i] = before[i]
        for i in range(len(after)):
            after[i] = copy[order[i]]


@helper
def _shares(offset: np.float32) -> tuple[float, float, float]:
    t = np.float64(offset)
    return 0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2


@helper
def _share_inside(cell: int, offset: np.float32, cells: int) -> float:
    return 1 - _shares(offset)[0] if cell == 0 else 1 - _shares(offset)[2] if cell == cells - 1 else 1.0


@kernel
def _add_clouds(
    columns: Columns,
    ranges: Array,
    lattice: Lattice,
    periodic: bool,
    corner: tuple[int, int],
    block: tuple[Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """The block's masses and flows have a border of one cell, and one more cell per row for the unused lane."""
    vx, vy, vz, mass = columns[3:]
    masses, flows = block
    cell, offset, share = scratch
    row_stride = masses.shape[2]
    plane_stride = masses.shape[1] * masses.shape[2]
    cells = lattice.cells
    for piece, (start, stop) in enumerate(ranges):
        ahead = ranges[min(piece + 1, len(ranges) - 1)]
        for line in range(ahead[0], ahead[1], WIDTH):
            for column in columns:
                if len(column):
                    prefetch(column, line)
        for first in range(start, stop, _GROUP):
            count = min(_GROUP, stop - first)
            _locate(columns, first, count, lattice, scratch)
            for n in range(np.uint64(count)):
                i, x, y, z = np.uint64(first) + n, cell[0, n], cell[1, n], cell[2, n]
                carried = multiply_add(mass[i], load(_ONLY[0], 0), load(_ONLY[1], 0))
                if len(vx):
                    for axis, component in enumerate((vx[i], vy[i], vz[i])):
                        carried = multiply_add(component, load(_ONLY[2 + axis], 0), carried)
                shifted = offset[0, n] + load(_SHARE[2], 0)
                carried *= multiply_add(load(_SHARE[1], 0), shifted * shifted, load(_SHARE[0], 0))
                if not periodic and (min(x, y, z) == 0 or max(x, y, z) == cells - 1):
                    inside = _share_inside(x, offset[0, n], cells) * _share_inside(y, offset[1, n], cells)
                    carried /= inside * _share_inside(z, offset[2, n], cells)
                home = (z - corner[0]) * plane_stride + (y - corner[1]) * row_stride + x
                y_shares, z_shares = (share[0, n], share[1, n], share[2, n]), (share[3, n], share[4, n], share[5, n])
                for k, z_share in enumerate(z_shares):
                    for j, y_share in enumerate(y_shares):
                        accumulate_last_four(
                            masses, home + k * plane_stride + j * row_stride, carried, z_share * y_share
                        )
                if not flows.size:
                    continue
                for k, z_share in enumerate(z_shares):
                    for j, y_share in enumerate(y_shares):
                        place = _FLOW * (home + k * plane_stride + j * row_stride)
                        accumulate_first_twelve(flows, place, carried, z_share * y_share)


@helper
def _locate(columns: Columns, first: int, count: int, lattice: Lattice, scratch: tuple[Array, Array, Array]) -> None:
    """For a group of particles: the nearest cells, the offsets from them, and the three shares along y and along z."""
    cell, offset, share = scratch
    for axis in range(3):
        coordinates, cells, offsets = columns[axis][first:], cell[axis], offset[axis]
        for n in range(count):
            cells[n], offsets[n] = _nearest(coordinates[n], lattice)
    for axis in range(2):
        offsets, below, middle, above = offset[1 + axis], share[3 * axis], share[3 * axis + 1], share[3 * axis + 2]
        for n in range(count):
            below[n], middle[n], above[n] = _shares(offsets[n])


@kernel
def _add_block(block: tuple[Array, Array], corner: tuple[int, int, int], periodic: bool, fields: Array) -> None:
    """What lies beyond a face wraps round, or in an open box is left out.

    `corner` has the block's z and y in the fields, and the x of the grid at which the fields start.
    """
    (masses, flows), (_, depth, height, _) = block, fields.shape
    for k in range(masses.shape[0]):
        for j in range(masses.shape[1]):
            z, y = corner[0] + k - 1, corner[1] + j - 1
            if periodic or (0 <= z < depth and 0 <= y < height):
                _add_masses(masses[k, j, corner[2] :], periodic, fields[0, z % depth, y % height])
                if len(fields) > 1:
                    _add_flows(flows[k, j], periodic, fields[1:], z % depth, y % height)


@helper
def _add_masses(sums: Array, periodic: bool, row: Array) -> None:
    cells, inside = len(row), sums[1:]
    for x in range(cells):
        row[x] += np.float32(inside[x])
    if periodic:
        row[cells - 1] += sums[0]
        row[0] += sums[cells + 1]


@helper
def _add_flows(sums: Array, periodic: bool, fields: Array, z: int, y: int) -> None:
    """One loop takes all four sums of a cell, so that the compiler can separate them in vectors."""
    weight, vx, vy, vz = fields[0, z, y], fields[1, z, y], fields[2, z, y], fields[3, z, y]
    cells, inside = len(weight), sums[_FLOW:]
    for x in range(cells):
        weight[x] += np.float32(inside[_FLOW * x])
        vx[x] += np.float32(inside[_FLOW * x + 1])
        vy[x] += np.float32(inside[_FLOW * x + 2])
        vz[x] += np.float32(inside[_FLOW * x + 3])
    if periodic:
        for which in range(_FLOW):
            fields[which, z, y, cells - 1] += sums[which]
            fields[which, z, y, 0] += sums[_FLOW * (cells + 1) + which]
