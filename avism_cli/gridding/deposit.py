"""The SPH density: each particle's mass shared among the cells within its support.

A first pass adds up each particle's weights. In the second, each task owns a tile of cells and takes the particles
that reach it in leaf order, so a cell's sum is the same for any number of threads.
"""

from itertools import product

import numpy as np

from ..model import Array, Grid
from ..runtime import threads
from ..runtime.jit import helper, kernel
from ..runtime.lanes import WIDTH, Lanes, accumulate, aligned, load, spread, store, total, where
from .bricks import BRICK_X, BRICK_Y, BRICK_Z, LANE_X, LANE_Y, LANE_Z, Lattice, centres, lattice_of, spline
from .tree import LEAF, enclose

Span = tuple[int, int]  # the first cell and the one after the last
Block = tuple[Span, Span, Span]  # in x, y and z

_TILE = 32  # cells a side


def deposit(position: Array, mass: Array, support: Array, grid: Grid, wraps: bool) -> Array:
    """The mass in each cell. The particles are in leaf order. If `wraps`, a cell is seen at its nearest image."""
    lattice, field = lattice_of(grid), np.zeros(grid.shape, np.float32)
    weights = np.empty_like(mass)

    def weigh(part: slice) -> None:
        _weigh(position, support, lattice, wraps, part.start, part.stop, weights, _row_scratch(grid.cells))

    threads.each(weigh, threads.spans(len(mass), 2**13), "density weights")
    reach = enclose(position, support)
    images = list(product((0, -grid.cells, grid.cells) if wraps else (0,), repeat=3))
    bricks = (_TILE // BRICK_Z, _TILE // BRICK_Y, _TILE // BRICK_X)

    def fill(tile: tuple[slice, ...]) -> None:
        sums, scratch = aligned(_TILE**3, np.float64), _row_scratch(_TILE)
        for image in images:
            x, y, z = ((part.start + shift, part.stop + shift) for part, shift in zip(tile[::-1], image, strict=True))
            _fill(position, mass, support, weights, reach, lattice, wraps, (x, y, z), sums, scratch)
        if sums.any():  # pages that no particle reaches are never touched, and take no memory
            cells = sums.reshape(*bricks, BRICK_Z, BRICK_Y, BRICK_X).transpose(0, 3, 1, 4, 2, 5).reshape((_TILE,) * 3)
            field[tile] = cells[tuple(slice(part.stop - part.start) for part in tile)]

    threads.each(fill, list(product(threads.spans(grid.cells, _TILE), repeat=3)), "density")
    return field


def _row_scratch(cells: int) -> Array:
    return aligned((cells // BRICK_X + 2) * WIDTH)


@kernel
def _weigh(
    position: Array, support: Array, lattice: Lattice, wraps: bool, first: int, last: int, weights: Array, row: Array
) -> None:
    for i in range(first, last):
        point = position[0, i], position[1, i], position[2, i]
        window = _window(point, support[i], lattice, wraps)
        weights[i] = total(_smooth(point, support[i], lattice, window, window, row, None, 0.0))


@kernel
def _fill(
    position: Array,
    mass: Array,
    support: Array,
    weights: Array,
    reach: Array,
    lattice: Lattice,
    wraps: bool,
    tile: Block,
    sums: Array,
    row: Array,
) -> None:
    node, first_leaf = 1, len(reach) // 2
    while node:
        touches = _touches(reach[node], tile, lattice)
        if touches and node < first_leaf:
            node *= 2
            continue
        if touches:
            start = (node - first_leaf) * LEAF
            for i in range(start, min(start + LEAF, len(mass))):
                point = position[0, i], position[1, i], position[2, i]
                if weights[i] > 0:
                    window = _overlap(_window(point, support[i], lattice, wraps), tile)
                    _smooth(point, support[i], lattice, window, tile, row, sums, mass[i] / np.float64(weights[i]))
                else:
                    _add_to_home(point, mass[i], lattice, tile, sums)
        while node & 1:  # up past the subtrees that are done, then over to the next
            node >>= 1
        node += node > 0


@helper
def _touches(box: Array, tile: Block, lattice: Lattice) -> bool:
    for axis in range(3):
        first, last = (
            tile[axis][0] - 1,
            tile[axis][1] + 0.5,
        )  # the margin takes in particles that are at home in the tile
        if box[axis] > lattice.first + last * lattice.step or box[3 + axis] < lattice.first + first * lattice.step:
            return False
    return True


@helper
def _window(point: tuple[float, float, float], support: float, lattice: Lattice, wraps: bool) -> Block:
    """The cells that can have a share."""
    return (
        _span(point[0], support, lattice, wraps),
        _span(point[1], support, lattice, wraps),
        _span(point[2], support, lattice, wraps),
    )


@helper
def _span(coordinate: float, support: float, lattice: Lattice, wraps: bool) -> Span:
    per_cell = 1 / np.float64(lattice.step)
    centre, radius = (np.float64(coordinate) - lattice.first) * per_cell, support * per_cell
    first, end = int(np.ceil(centre - radius)), int(np.floor(centre + radius)) + 1
    if radius < 0.25:  # avism.x looks no further than the home cell for so small a support
        home = _home(coordinate, lattice)
        first, end = max(first, home), min(end, home + 1)
    lowest = int(np.ceil(centre - lattice.cells / 2)) if wraps else 0
    return max(first, lowest), min(end, lowest + lattice.cells)


@helper
def _home(coordinate: float, lattice: Lattice) -> int:
    return min(int((coordinate - lattice.first) / lattice.dx), lattice.cells - 1)


@helper
def _overlap(a: Block, b: Block) -> Block:
    return (
        (max(a[0][0], b[0][0]), min(a[0][1], b[0][1])),
        (max(a[1][0], b[1][0]), min(a[1][1], b[1][1])),
        (max(a[2][0], b[2][0]), min(a[2][1], b[2][1])),
    )


@helper
def _add_to_home(point: tuple[float, float, float], mass: float, lattice: Lattice, tile: Block, sums: Array) -> None:
    x, y, z = _home(point[0], lattice), _home(point[1], lattice), _home(point[2], lattice)
    if tile[0][0] <= x < tile[0][1] and tile[1][0] <= y < tile[1][1] and tile[2][0] <= z < tile[2][1]:
        x, y, z = x - tile[0][0], y - tile[1][0], z - tile[2][0]
        lane = (z % BRICK_Z * BRICK_Y + y % BRICK_Y) * BRICK_X + x % BRICK_X
        sums[_row_start(y // BRICK_Y, z // BRICK_Z) + x // BRICK_X * WIDTH + lane] += mass


@helper
def _row_start(brick_y: int, brick_z: int) -> int:
    return (brick_z * (_TILE // BRICK_Y) + brick_y) * (_TILE // BRICK_X) * WIDTH


@helper
def _smooth(
    point: tuple[float, float, float],
    support: float,
    lattice: Lattice,
    window: Block,
    tile: Block,
    row: Array,
    sums: Array | None,
    factor: float,
) -> Lanes:
    """Sum the weights of the window's cells, or add them times `factor` to `sums`, which holds the tile."""
    weights = spread(0)
    (x0, x1), (y0, y1), (z0, z1) = window
    if x0 >= x1 or y0 >= y1 or z0 >= z1 or support == 0:
        return weights
    inverse_support = spread(np.float32(1) / support)
    left, front, bottom = tile[0][0], tile[1][0], tile[2][0]
    first, end = (x0 - left) // BRICK_X, (x1 - 1 - left) // BRICK_X + 1
    for brick_x in range(first, end):
        store(row, brick_x * WIDTH, _offset2(lattice, left + brick_x * BRICK_X + load(LANE_X, 0), point[0], window[0]))
    for brick_z in range((z0 - bottom) // BRICK_Z, (z1 - 1 - bottom) // BRICK_Z + 1):
        z2 = _offset2(lattice, bottom + brick_z * BRICK_Z + load(LANE_Z, 0), point[2], window[2])
        for brick_y in range((y0 - front) // BRICK_Y, (y1 - 1 - front) // BRICK_Y + 1):
            yz2 = z2 + _offset2(lattice, front + brick_y * BRICK_Y + load(LANE_Y, 0), point[1], window[1])
            for brick_x in range(first, end):
                weight = spline(yz2 + load(row, brick_x * WIDTH), inverse_support)
                if sums is None:
                    weights += weight
                else:
                    accumulate(sums, _row_start(brick_y, brick_z) + brick_x * WIDTH, weight, factor)
    return weights


@helper
def _offset2(lattice: Lattice, index: Lanes, coordinate: float, span: Span) -> Lanes:
    """Squared distances along one axis; out of reach for cells outside the span."""
    offset = centres(lattice, index) - coordinate
    return where((index >= span[0]) & (index < span[1]), offset * offset, 1e30)
