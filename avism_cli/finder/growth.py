"""How far a cube would grow from every cell, in time proportional to the number of cells.

Each cell has one bit per direction in which a step is blocked. As a cube grows, its +x face sweeps a pyramid. That
pyramid is its apex and the nine pyramids of the cells ahead. So the depth of the first blocked cell is 0 at a blocked
cell, and otherwise one more than the least of the nine. One sweep through the box gives that depth everywhere, and the
least over the six directions is the half-width.

Each thread sweeps a slab of its own. It starts some planes early with depths of 0, and earlier still if a depth has
then grown all the way. So it enters its slab with the true depths.
"""

import numpy as np

from ..model.grid import Array, Grid
from ..model.inputs import Fields
from ..model.parameters import Limits
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import prefetch, transpose_block
from .frame import Block, blocks, window

# Bit i stands for the step DIRECTIONS[i], given as (z, y, x). The order matters beside a mask.
DIRECTIONS = ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0))
HEMMED_IN = 1 << 6

Step = tuple[int, int, int]

_FIRST_LEAD = 16  # planes
_ALL_BITS = np.uint16(0xFFFF)


def find_walls(fields: Fields, thresholds: Limits, mask: Array | None) -> Array:
    """Steps into a dense or contracting cell, up a steep slope, or out of an open box. `mask` opens some again."""
    grid, walls = fields.grid, np.empty(fields.density.shape, np.uint8)
    limits = (
        np.float32(thresholds.divergence),
        np.float32(thresholds.edge) + np.float32(1),
        steep_rise(thresholds, grid),
    )

    def mark(block: Block) -> None:
        corner = block[0].start, block[1].start
        density, divergence = (
            window(fields.density, grid, block, 3, np.nan),
            window(fields.divergence, grid, block, 1, 0),
        )
        _mark_walls(density, divergence, limits, corner, walls)
        if mask is not None:
            _open_beside_mask(window(mask, grid, block, 1, True), corner, walls)

    threads.each(mark, blocks(walls), "walls")
    return walls


def find_parent_borders(parents: Array, grid: Grid) -> Array:
    """Per direction, whether any of the nine cells ahead of the next one has another parent than that one.

    A cell is also HEMMED_IN if one of its six neighbours has another parent.
    """
    borders = np.zeros(parents.shape, np.uint8)

    def mark(block: Block) -> None:
        _mark_borders(window(parents, grid, block, 2, -1), (block[0].start, block[1].start), borders)

    threads.each(mark, blocks(parents), "parents' borders")
    return borders


def steep_rise(thresholds: Limits, grid: Grid) -> np.float32:
    """The least rise over two cells that avism.x, dividing in float64 and rounding to float32, takes as steep."""

    def steep(rise: np.float32) -> bool:
        return bool(np.float32(float(rise) / (2 * float(grid.dx))) >= np.float32(thresholds.gradient))

    with np.errstate(over="ignore", under="ignore"):
        low, high = -np.finfo(np.float32).max, np.finfo(np.float32).max
        while low < (middle := np.float32((float(low) + float(high)) / 2)) < high:
            low, high = (low, middle) if steep(middle) else (middle, high)
    return high


@helper
def _row(margin: int, z: int, y: int, step: Step, count: int) -> tuple[int, int, slice]:
    """Where a window has the row that lies `count` steps from the block's row (z, y)."""
    return margin + z + count * step[0], margin + y + count * step[1], slice(margin + count * step[2], None)


@kernel
def _mark_walls(
    density: Array, divergence: Array, limits: tuple[np.float32, ...], corner: tuple[int, int], walls: Array
) -> None:
    """Beyond an open box the density is NaN. Each comparison is put so that it then gives the rule for the edge."""
    least_divergence, edge, steep = limits
    for z in range(divergence.shape[0] - 2):
        for y in range(divergence.shape[1] - 2):
            bits = walls[corner[0] + z, corner[1] + y]
            bits[:] = 0
            for direction, step in enumerate(DIRECTIONS):
                here, one = density[_row(3, z, y, step, 0)], density[_row(3, z, y, step, 1)]
                two, three = density[_row(3, z, y, step, 2)], density[_row(3, z, y, step, 3)]
                flow, bit = divergence[_row(1, z, y, step, 1)], np.uint8(1 << direction)
                for x in range(len(bits)):
                    slope = (two[x] - here[x] >= steep) & (not three[x] - one[x] < steep)
                    blocked = (flow[x] < least_divergence) | (not one[x] < edge) | slope
                    bits[x] |= bit if blocked else np.uint8(0)


@kernel
def _open_beside_mask(mask: Array, corner: tuple[int, int], walls: Array) -> None:
    for z in range(mask.shape[0] - 2):
        for y in range(mask.shape[1] - 2):
            bits = walls[corner[0] + z, corner[1] + y]
            for direction, step in enumerate(DIRECTIONS):
                inside = mask[_row(1, z, y, step, 1)]
                earlier = np.uint8((1 << direction) - 1)
                for x in range(len(bits)):
                    bits[x] &= np.uint8(255) if inside[x] else earlier


@kernel
def _mark_borders(parents: Array, corner: tuple[int, int], borders: Array) -> None:
    for z in range(parents.shape[0] - 4):
        for y in range(parents.shape[1] - 4):
            bits = borders[corner[0] + z, corner[1] + y]
            for direction, step in enumerate(DIRECTIONS):
                following = parents[_row(2, z, y, step, 1)]
                _mark_differences(bits, following, parents[_row(2, z, y, step, 0)], HEMMED_IN)
                for a in range(-1, 2):
                    for b in range(-1, 2):
                        across = (0, a, b) if step[0] else (a, 0, b) if step[1] else (a, b, 0)
                        ahead = 2 * step[0] + across[0], 2 * step[1] + across[1], 2 * step[2] + across[2]
                        _mark_differences(bits, following, parents[_row(2, z, y, ahead, 1)], 1 << direction)


@helper
def _mark_differences(bits: Array, a: Array, b: Array, bit: int) -> None:
    for x in range(len(bits)):
        bits[x] |= np.uint8(bit) if a[x] != b[x] else np.uint8(0)


def half_widths(walls: Array, wraps: bool, widest: int) -> Array:
    """For each cell, the layers that a cube gains before a face meets a wall, up to `widest`."""
    result = np.empty(walls.size + WIDTH, np.uint16)[:-WIDTH].reshape(walls.shape)  # with room for a vector's overshoot
    # Sweeps run along whole rows, so for the x directions the planes are transposed first. Square ones stay in place.
    shape, square = (len(walls), walls.shape[2], walls.shape[1]), walls.shape[1] == walls.shape[2]
    across = (walls, result) if square else (np.empty(shape, np.uint8), np.empty(shape, np.uint16))
    threads.each(lambda part: across[1][part].fill(widest), threads.shares(len(walls)))
    _transpose_planes(walls, across[0])
    _sweep_both_ways(across[0], 0, 1, wraps, widest, across[1])
    _transpose_planes(across[1], result)
    if square:
        _transpose_planes(walls, walls)
    _sweep_both_ways(walls, 2, 1, wraps, widest, result)
    _sweep_both_ways(walls, 4, 0, wraps, widest, result)
    return result


def keep_within_parents(widths: Array, borders: Array, wraps: bool, widest: int) -> None:
    """Lower `widths` so that no face steps into a cell of another parent than the seed's."""
    depth = half_widths(borders, wraps, widest)

    def lower(part: slice) -> None:
        np.minimum(widths[part], (depth[part] + 1) * (borders[part] < HEMMED_IN), out=widths[part])

    threads.each(lower, threads.slabs(len(widths)))


def _transpose_planes(source: Array, target: Array) -> None:
    """The two may be the same array."""
    threads.each(
        lambda part: _transpose(source[part], target[part], np.empty_like(source[0])), threads.shares(len(source))
    )


def _sweep_both_ways(walls: Array, first_bit: int, axis: int, wraps: bool, widest: int, result: Array) -> None:
    size, (_, height, width) = walls.shape[axis], walls.shape
    strides = (height, 1) if axis == 0 else (1, height)
    rows = (walls.reshape(-1, width), result.reshape(-1, width))

    def sweep(slab: slice) -> None:
        depth, spare = np.full((2, walls.shape[1 - axis] + 2, width + 2), widest, np.uint16)
        lead = _FIRST_LEAD
        for way, (start, step) in enumerate([(slab.stop - 1, -1), (slab.start, 1)]):  # against the direction
            arguments = *rows, np.uint8(1 << (first_bit + way)), strides, wraps, depth, spare
            room = widest if wraps else min(widest, start if step > 0 else size - 1 - start)
            while True:
                depth[1:-1, 1:-1] = widest if lead >= room else 0
                _sweep(*arguments, (start - step * np.arange(min(lead, room), 0, -1)) % size, False)
                if lead >= room or depth[1:-1, 1:-1].max() < lead:
                    break
                lead *= 2
            _sweep(*arguments, start + step * np.arange(slab.stop - slab.start), True)

    threads.each(sweep, threads.shares(size, _FIRST_LEAD, 1))


@kernel
def _transpose(planes: Array, targets: Array, copy: Array) -> None:
    (height, width), side = copy.shape, 16 // copy.itemsize
    whole_y, whole_x = height - height % side, width - width % side
    for index in range(len(planes)):
        plane, target = planes[index], targets[index]
        for y in range(height):
            row, kept = plane[y], copy[y]
            for x in range(width):
                kept[x] = row[x]
        for x in range(0, whole_x, side):
            for y in range(0, whole_y, side):
                transpose_block(copy, y * width + x, width, target, x * height + y, height)
        for x in range(width):
            for y in range(whole_y if x < whole_x else 0, height):
                target[x, y] = copy[y, x]


@kernel
def _sweep(
    walls: Array,
    result: Array,
    bit: np.uint8,
    strides: tuple[int, int],
    wraps: bool,
    depth: Array,
    least_of_three: Array,
    planes: Array,
    counts: bool,
) -> None:
    """`depth` is the previous plane's, with a border of one cell. The result is lowered only if the sweep `counts`."""
    height, size = len(depth) - 2, walls.shape[1]
    for plane in planes:
        for row in range(1, height + 1):
            if wraps:
                depth[row, 0], depth[row, size + 1] = depth[row, size], depth[row, 1]
            _least(depth[row], depth[row, 1:], depth[row, 2:], least_of_three[row, :size])
        if wraps:
            for x in range(size):
                least_of_three[0, x], least_of_three[height + 1, x] = least_of_three[height, x], least_of_three[1, x]
        for row in range(height):
            place = plane * strides[0] + row * strides[1]
            for x in range(0, size, 32):  # rows lie too far apart for the hardware to foresee them
                ahead = plane * strides[0] + min(row + 4, height - 1) * strides[1]
                prefetch(walls[ahead], x)
                prefetch(result[ahead], x * counts)
            blocked = walls[place]
            best = result[place]
            current = depth[row + 1, 1 : size + 1]
            _least(least_of_three[row], least_of_three[row + 1], least_of_three[row + 2], current)
            for x in range(size):
                current[x] = np.uint16(current[x] + 1) & (np.uint16(0) if np.uint8(blocked[x] & bit) else _ALL_BITS)
            for x in range(size * counts):
                best[x] = min(best[x], current[x])


@helper
def _least(a: Array, b: Array, c: Array, least: Array) -> None:
    for x in range(len(least)):
        least[x] = min(a[x], b[x], c[x])
