"""The SPH density: each particle's mass shared among the cells within its support.

A first pass adds up each particle's weights. In the second, each task owns a tile of cells and takes the particles
that reach it in leaf order, so a cell's sum is the same for any number of threads.
"""

import math
from itertools import product

import numpy as np

from ...model.grid import Array, Grid, Part
from ...runtime import threads
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.operations import accumulate, aligned, load, spread, store
from .bricks import (
    TILE,
    Block,
    Lattice,
    Scratch,
    add_weights,
    lattice_of,
    lone_cell,
    new_scratch,
    place_in_tile,
    sum_weights,
    window,
)
from .tree import LEAF, enclose

_LEAST_WEIGHT = 1e-15  # less is the rounding error of a cell that lies exactly on the support
_LEAVES_PER_FLUSH = 64  # sums are taken in float32, which is twice as fast, and moved to float64 this often


def deposit(
    position: Array,
    mass: Array,
    support: Array,
    grid: Grid,
    wraps: bool,
    wanted: tuple[Part, Array] | None = None,
    earlier: Array | None = None,
) -> Array:
    """The mass in each cell. The particles are in leaf order. If `wraps`, a cell is seen at its nearest image.

    With `wanted`, a block and a mask, the result is that block, and is right only inside the mask. The mass is added
    to the `earlier` result for other particles, if there is one.
    """
    block, mask = wanted or (grid.whole, None)
    field = np.zeros([part.stop - part.start for part in block], np.float32) if earlier is None else earlier
    lattice, weights = lattice_of(grid), np.empty_like(mass)

    def weigh(part: slice) -> None:
        _weigh(position, support, lattice, wraps, part.start, part.stop, weights, new_scratch(grid.cells))

    threads.each(weigh, threads.spans(len(mass), 2**13), "density weights")
    reach = enclose(position, support)
    low, high = grid.index(reach[1].reshape(2, 3).astype(float)).tolist()
    shifts = (0, -grid.cells, grid.cells) if wraps else (0,)

    def images(part: slice, axis: int) -> list[tuple[int, int]]:
        spans = [(part.start + shift, part.stop + shift) for shift in shifts]
        return [(first, end) for first, end in spans if first - 2 <= high[axis] and end + 2 >= low[axis]]

    def fill(tile: tuple[slice, ...]) -> None:
        reached = list(product(*map(images, tile, range(3))))
        if not reached or (mask is not None and not mask[tile[::-1]].any()):
            return
        sums = aligned(math.prod(TILE), np.float32), aligned(math.prod(TILE), np.float64)
        scratch = new_scratch(max(TILE))
        for x, y, z in reached:
            _fill((position, mass, support, weights), reach, lattice, wraps, (x, y, z), *sums, scratch)
        x0, y0, z0 = (own.start - whole.start for own, whole in zip(tile, block[::-1], strict=True))
        _add_tile(sums[1], (x0, y0, z0), field)

    threads.each(fill, list(product(*(threads.spans(grid.cells, side) for side in TILE))), "density")
    return field


@kernel
def _add_tile(sums: Array, first: tuple[int, int, int], field: Array) -> None:
    """The tile starts at the cell x, y, z of the field, and may reach beyond it.

    Pages that no particle reaches are never touched, and take no memory.
    """
    x0, y0, z0 = first
    for z in range(max(-z0, 0), min(TILE[2], field.shape[0] - z0)):
        for y in range(max(-y0, 0), min(TILE[1], field.shape[1] - y0)):
            row = field[z0 + z, y0 + y]
            for x in range(max(-x0, 0), min(TILE[0], len(row) - x0)):
                place = np.uint64(place_in_tile(x, y, z))
                if sums[place] != 0:
                    row[np.uint64(x0 + x)] += sums[place]


@kernel
def _weigh(
    position: Array,
    support: Array,
    lattice: Lattice,
    wraps: bool,
    first: int,
    last: int,
    weights: Array,
    scratch: Scratch,
) -> None:
    for i in range(first, last):
        weights[i] = sum_weights((position[0, i], position[1, i], position[2, i]), support[i], lattice, wraps, scratch)


@kernel
def _fill(
    particles: tuple[Array, Array, Array, Array],
    reach: Array,
    lattice: Lattice,
    wraps: bool,
    tile: Block,
    recent: Array,
    sums: Array,
    scratch: Scratch,
) -> None:
    position, mass, support, weights = particles
    node, first_leaf, leaves = 1, len(reach) // 2, 0
    while node:
        touches = _touches(reach[node], tile, lattice)
        if touches and node < first_leaf:
            node *= 2
            continue
        if touches:
            start = (node - first_leaf) * LEAF
            for i in range(start, min(start + LEAF, len(mass))):
                point = position[0, i], position[1, i], position[2, i]
                if weights[i] > _LEAST_WEIGHT:
                    cells = window(point, support[i], lattice, wraps)
                    add_weights(point, support[i], lattice, cells, tile, scratch, recent, mass[i] / weights[i])
                else:
                    _add_to_cell(lone_cell(point, support[i], lattice), mass[i], tile, sums)
            leaves += 1
            if leaves % _LEAVES_PER_FLUSH == 0:
                _flush(recent, sums)
        while node & 1:  # up past the subtrees that are done, then over to the next
            node >>= 1
        node += node > 0
    if leaves:
        _flush(recent, sums)


@helper
def _flush(recent: Array, sums: Array) -> None:
    for start in range(0, len(recent), WIDTH):
        accumulate(sums, start, load(recent, start), 1.0)
        store(recent, start, spread(0))


@helper
def _touches(box: Array, tile: Block, lattice: Lattice) -> bool:
    for axis in range(3):
        first, last = tile[axis][0] - 1, tile[axis][1] + 0.5  # the margin takes in particles whose home is in the tile
        if box[axis] > lattice.first + last * lattice.step or box[3 + axis] < lattice.first + first * lattice.step:
            return False
    return True


@helper
def _add_to_cell(cell: tuple[int, int, int], mass: float, tile: Block, sums: Array) -> None:
    x, y, z = cell
    if tile[0][0] <= x < tile[0][1] and tile[1][0] <= y < tile[1][1] and tile[2][0] <= z < tile[2][1]:
        sums[place_in_tile(x - tile[0][0], y - tile[1][0], z - tile[2][0])] += mass
