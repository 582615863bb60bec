"""What stops a cube: for each cell, one bit per direction in which the step is blocked."""

import numpy as np

from ...model.grid import Array, Grid
from ...model.inputs import Fields
from ...model.parameters import Limits
from ...runtime import threads
from ...runtime.kernels.jit import helper, kernel
from ..structures.blocks import Block, blocks, window

# Bit i stands for the step DIRECTIONS[i], given as (z, y, x). The order matters beside a mask.
DIRECTIONS = ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0))
HEMMED_IN = 1 << 6

Step = tuple[int, int, int]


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
                inside, earlier = mask[_row(1, z, y, step, 1)], np.uint8((1 << direction) - 1)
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
