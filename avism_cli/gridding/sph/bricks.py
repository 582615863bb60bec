"""The smoothing kernel of SPH, on a grid that is cut into bricks of 4 x 2 x 2 cells, one cell per lane.

A particle's spline is worked out a brick at a time, over the window of cells that it reaches. A tile is a block of
cells that is stored brick by brick. Coordinates here are in the order x, y, z.
"""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array, Grid
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper
from ...runtime.kernels.operations import (
    LANE,
    Lanes,
    Mask,
    absolute,
    aligned,
    fused,
    load,
    maximum,
    minimum,
    multiply_add,
    negative_part,
    positive_part,
    root,
    spread,
    store,
    total,
    where,
)

Cell = tuple[int, int, int]  # z, y, x

UNKNOWN = np.float32(-1)  # a radius or support that is still to be found
BRICK_X, BRICK_Y, BRICK_Z = 4, 2, 2
LANE_X, LANE_Y, LANE_Z = LANE % BRICK_X, LANE // BRICK_X % BRICK_Y, LANE // (BRICK_X * BRICK_Y)
_CUBE_ROOT_OF_4 = 4 ** (1 / 3)

Point = tuple[float, float, float]
Span = tuple[int, int]  # the first cell and the one after the last
Block = tuple[Span, Span, Span]

TILE = (128, 16, 16)  # long in x, along which the innermost loop runs
_BRICKS_X, _BRICKS_Y, _BRICKS_Z = TILE[0] // BRICK_X, TILE[1] // BRICK_Y, TILE[2] // BRICK_Z
_WIDE = 6  # cells; from this support on, it pays to leave out the corners of the window
_SAMPLES = 14  # per support; a sum along the whole spline with so many is its integral to about a part in a million
_TAIL = 0.95  # of the support; a face beyond this cuts off less than that part


class Lattice(NamedTuple):
    """A `Grid` in the form that compiled code takes."""

    cells: int
    first: np.float32
    step: np.float32
    dx: np.float32


class Pencil(NamedTuple):
    """The cells of one task, from `first` to before `end`. The arrays of its results start at the cell `corner`."""

    lattice: Lattice
    mask: Array  # empty if every cell is wanted
    first: Cell
    end: Cell
    corner: Cell


def lattice_of(grid: Grid) -> Lattice:
    return Lattice(grid.cells, grid.first, grid.step, grid.dx)


@helper
def centres(lattice: Lattice, index: Lanes) -> Lanes:
    return multiply_add(index, lattice.step, lattice.first)


@helper
def any_inside(pencil: Pencil, first_x: int, length: int) -> bool:
    """Whether any cell is wanted in a stretch of the pencil."""
    found = len(pencil.mask) == 0
    for z in range(pencil.first[0], 0 if found else pencil.end[0]):
        for y in range(pencil.first[1], pencil.end[1]):
            for x in range(first_x, min(first_x + length, pencil.end[2])):
                found |= pencil.mask[z, y, x]
    return found


@helper
def brick_at(pencil: Pencil, first: Cell, scratch: Array) -> tuple[tuple[Lanes, Lanes, Lanes], Mask]:
    """The centres x, y, z of the brick that starts at a cell, and which of its cells are wanted."""
    for lane in range(WIDTH):
        z, y, x = cell = _cell(first, lane)
        scratch[lane] = _is_before(cell, pencil.end) and (not len(pencil.mask) or pencil.mask[z, y, x])
    points = (
        centres(pencil.lattice, first[2] + load(LANE_X, 0)),
        centres(pencil.lattice, first[1] + load(LANE_Y, 0)),
        centres(pencil.lattice, first[0] + load(LANE_Z, 0)),
    )
    return points, load(scratch, 0) > 0


@helper
def keep_brick(values: Array, pencil: Pencil, first: Cell, field: Array) -> None:
    """Copy the sixteen values of a brick to their cells."""
    for lane in range(WIDTH):
        z, y, x = cell = _cell(first, lane)
        if _is_before(cell, pencil.end):
            field[z - pencil.corner[0], y - pencil.corner[1], x - pencil.corner[2]] = values[lane]


@helper
def keep_radii(radius2: Lanes, pencil: Pencil, first: Cell, scratch: Array, radii: Array) -> None:
    """Copy the radii of a brick's searches to their cells, unless `radii` is empty."""
    if len(radii):
        store(scratch, 0, where(radius2 >= 0, root(radius2), UNKNOWN))
        keep_brick(scratch, pencil, first, radii)


@helper
def _cell(first: Cell, lane: int) -> Cell:
    return first[0] + lane // (BRICK_X * BRICK_Y), first[1] + lane // BRICK_X % BRICK_Y, first[2] + lane % BRICK_X


@helper
def _is_before(cell: Cell, end: Cell) -> bool:
    return cell[0] < end[0] and cell[1] < end[1] and cell[2] < end[2]


@helper
def spline(distance2: Lanes, inverse_support: Lanes) -> Lanes:
    """The cubic spline, without branches and up to a constant factor, which every use divides out."""
    outer = positive_part(multiply_add(root(distance2), 0 - inverse_support, 1))
    inner = negative_part(multiply_add(outer, -_CUBE_ROOT_OF_4, _CUBE_ROOT_OF_4 / 2))
    return multiply_add(inner * inner, inner, outer * outer * outer)


class Scratch(NamedTuple):
    x2: Array  # for each brick along x, its squared distances along that axis
    y2: Array
    first: Array  # for each row of bricks, the part of it that the sphere reaches
    end: Array


class _Axis(NamedTuple):
    """One axis of a window. Bricks of `brick` cells, each `stride` apart, begin at the cell `start`."""

    coordinate: float
    span: Span
    start: int
    stride: int
    brick: int


def new_scratch(cells: int) -> Scratch:
    return Scratch(
        *(aligned(size + WIDTH) for size in (cells * WIDTH // BRICK_X, cells * WIDTH // BRICK_Y, cells, cells))
    )


@helper
def place_in_tile(x: int, y: int, z: int) -> int:
    lane = (z % BRICK_Z * BRICK_Y + y % BRICK_Y) * BRICK_X + x % BRICK_X
    return _brick_start(x // BRICK_X, y // BRICK_Y, z // BRICK_Z) + lane


@helper
def _brick_start(x: int, y: int, z: int) -> int:
    return ((z * _BRICKS_Y + y) * _BRICKS_X + x) * WIDTH


@helper
def _home(coordinate: float, lattice: Lattice) -> int:
    """The cell whose centre is at or below the coordinate."""
    return min(int((coordinate - lattice.first) / lattice.dx), lattice.cells - 1)


@helper
def lone_cell(point: Point, support: np.float32, lattice: Lattice) -> tuple[int, int, int]:
    """The cell that takes all of a particle with no cell inside its support: its home, as a rule.

    Often the nearest cell lies exactly on the support. The match with avism.x depends on these float32 steps, which
    round about one such cell in eight to the inside.
    """
    (x, dx), (y, dy), (z, dz) = _nearest(point[0], lattice), _nearest(point[1], lattice), _nearest(point[2], lattice)
    distance = np.sqrt(fused(dx, dx, dy * dy) + dz * dz)
    if support >= 0.25 * lattice.dx and distance * (np.float32(1) / support) < 1:
        return x, y, z
    return _home(point[0], lattice), _home(point[1], lattice), _home(point[2], lattice)


@helper
def _nearest(coordinate: float, lattice: Lattice) -> tuple[int, np.float32]:
    """The nearest cell, and the offset from its centre in Mpc."""
    cell = min(int((coordinate - lattice.first) / lattice.step + 0.5), lattice.cells - 1)
    return cell, np.float32(coordinate) - fused(cell, lattice.step, lattice.first)


@helper
def window(point: Point, support: float, lattice: Lattice, wraps: bool) -> Block:
    """The cells that can have a share. If it wraps, they can lie outside the box."""
    return (
        _span(point[0], support, lattice, wraps),
        _span(point[1], support, lattice, wraps),
        _span(point[2], support, lattice, wraps),
    )


@helper
def _span(coordinate: float, support: float, lattice: Lattice, wraps: bool) -> Span:
    per_cell = 1 / np.float64(lattice.step)
    centre = (np.float64(coordinate) - lattice.first) * per_cell
    radius = support * per_cell
    first, end = int(np.ceil(centre - radius)), int(np.floor(centre + radius)) + 1
    if radius < 0.25:  # avism.x looks no further than the home cell for so small a support
        first, end = max(first, _home(coordinate, lattice)), min(end, _home(coordinate, lattice) + 1)
    lowest = int(np.ceil(centre - lattice.cells / 2)) if wraps else 0
    return max(first, lowest), min(end, lowest + lattice.cells)


@helper
def sum_weights(point: Point, support: float, lattice: Lattice, wraps: bool, scratch: Scratch) -> float:
    """For a very wide particle, every few cells will do along an axis on which no face cuts the spline."""
    spans = window(point, support, lattice, wraps)
    x = _Axis(point[0], spans[0], spans[0][0], _stride(point[0], support, lattice, wraps), BRICK_X)
    y = _Axis(point[1], spans[1], spans[1][0], _stride(point[1], support, lattice, wraps), BRICK_Y)
    z = _Axis(point[2], spans[2], spans[2][0], _stride(point[2], support, lattice, wraps), BRICK_Z)
    return total(_sweep(x, y, z, support, lattice, scratch, None, 0.0)) * (x.stride * y.stride * z.stride)


@helper
def _stride(coordinate: float, support: float, lattice: Lattice, wraps: bool) -> int:
    room = lattice.step / 2 - lattice.first - (0 if wraps else abs(coordinate))
    if support < 2 * _SAMPLES * lattice.step or _TAIL * support > room:
        return 1
    return int(support / (_SAMPLES * lattice.step))


@helper
def add_weights(
    point: Point,
    support: float,
    lattice: Lattice,
    spans: Block,
    tile: Block,
    scratch: Scratch,
    sums: Array,
    factor: float,
) -> None:
    """Add the weights, times `factor`, to the cells of the window that are in the tile."""
    x = _Axis(point[0], _overlap(spans[0], tile[0]), tile[0][0], 1, BRICK_X)
    y = _Axis(point[1], _overlap(spans[1], tile[1]), tile[1][0], 1, BRICK_Y)
    z = _Axis(point[2], _overlap(spans[2], tile[2]), tile[2][0], 1, BRICK_Z)
    _sweep(x, y, z, support, lattice, scratch, sums, factor)


@helper
def _overlap(a: Span, b: Span) -> Span:
    return max(a[0], b[0]), min(a[1], b[1])


@helper
def _sweep(
    x: _Axis, y: _Axis, z: _Axis, support: float, lattice: Lattice, scratch: Scratch, sums: Array | None, factor: float
) -> Lanes:
    """Return the weights' sum; or, given a tile's `sums`, add them to it."""
    weights = spread(0)
    if support == 0 or x.span[0] >= x.span[1] or y.span[0] >= y.span[1] or z.span[0] >= z.span[1]:
        return weights
    inverse_support = spread(np.float32(1) / support)
    wide = support > _WIDE * lattice.step
    along_x, along_y = _bricks(x), _bricks(y)
    for brick in range(*along_x):
        store(scratch.x2, brick * WIDTH, _offset2(lattice, x, brick, LANE_X))
    for brick in range(*along_y):
        store(scratch.y2, brick * WIDTH, _offset2(lattice, y, brick, LANE_Y))
    for brick_z in range(*_bricks(z)):
        z2, plane = _offset2(lattice, z, brick_z, LANE_Z), spread(0)
        if wide:
            _find_chords(lattice, x, y, support * support - _gap2(lattice, z, spread(brick_z)), scratch)
        for brick_y in range(*along_y):
            yz2 = z2 + load(scratch.y2, brick_y * WIDTH)
            first, end = (int(scratch.first[brick_y]), int(scratch.end[brick_y])) if wide else along_x
            for brick_x in range(first, end):
                weight = spline(yz2 + load(scratch.x2, brick_x * WIDTH), inverse_support)
                if sums is None:
                    plane += weight
                else:
                    start = _brick_start(brick_x, brick_y, brick_z)
                    store(sums, start, multiply_add(weight, factor, load(sums, start)))
        weights += plane
    return weights


@helper
def _bricks(axis: _Axis) -> Span:
    first, last = axis.span[0] - axis.start, axis.span[1] - 1 - axis.start
    if axis.stride > 1:
        first, last = first // axis.stride, last // axis.stride
    return first // axis.brick, last // axis.brick + 1


@helper
def _offset2(lattice: Lattice, axis: _Axis, brick: int, lanes: Array) -> Lanes:
    """A brick's squared distances along one axis; out of reach for cells outside the span."""
    index = multiply_add(load(lanes, 0), axis.stride, axis.start + brick * axis.brick * axis.stride)
    offset = centres(lattice, index) - axis.coordinate
    return where((index >= axis.span[0]) & (index < axis.span[1]), offset * offset, 1e30)


@helper
def _gap2(lattice: Lattice, axis: _Axis, bricks: Lanes) -> Lanes:
    """The squared distance along one axis to each brick's nearest cell, or less."""
    half = (axis.brick - 1) * axis.stride / 2
    middle = centres(lattice, multiply_add(bricks, axis.brick * axis.stride, axis.start + half))
    gap = maximum(absolute(middle - axis.coordinate) - half * lattice.step, 0)
    return gap * gap


@helper
def _find_chords(lattice: Lattice, x: _Axis, y: _Axis, radius2: Lanes, scratch: Scratch) -> None:
    """For the rows of one plane, the bricks that a disc reaches, with a little to spare."""
    per_brick, (first, end) = 1 / (lattice.step * x.stride * x.brick), _bricks(x)
    middle = (x.coordinate - lattice.first - x.start * lattice.step) * per_brick
    for row in range(_bricks(y)[0], _bricks(y)[1], WIDTH):
        half2 = radius2 - _gap2(lattice, y, row + load(LANE, 0))
        half = root(maximum(half2, 0)) * per_brick
        store(scratch.first, row, maximum(middle + 0.9 / x.brick - half, first))
        store(scratch.end, row, where(half2 > 0, minimum(middle + 1.01 + half, end), 0))
