"""How much of a sphere lies inside a survey or an open box, and the density of tracers that is expected in it.

Both change smoothly as the sphere moves or grows. They are tabulated at the two radii of a band, on nodes a fifth of a
radius apart, and interpolated. The nodes have nothing to do with the run's cells. A task owns the planes it writes.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid, Point, bounding_part
from ..runtime import memory, threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import load, multiply_add, spread, store
from ..sources.tracers import Tracers
from ..survey.selection import Selection

FIELDS = 2  # the expected density, and the share inside
_PER_BLOCK = 4  # nodes along a block's side
_BYTES_PER_NODE = 28
RATIO = 1.25  # of a band's largest radius to its smallest
_SIDE = 0.86  # of a block, in radii: then the block and the band leave a sphere about equally uncertain


class Band(NamedTuple):
    """Radii from `low` to `high`. The blocks are cubes that start at `corner`. Lengths are in Mpc, and axes x, y, z."""

    low: float
    high: float
    corner: tuple[float, float, float]
    side: float
    counts: tuple[int, int, int]

    @classmethod
    def of(cls, low: float, high: float, corner: Array, extent: Array) -> "Band":
        """Make a band. The blocks cover the `extent`, and fit its longest side exactly, as a periodic box needs."""
        side = float(extent.max() / np.ceil(extent.max() / (_SIDE * low)))
        x, y, z = corner.tolist()
        nx, ny, nz = np.ceil(extent / side - 1e-9).astype(int).tolist()
        return cls(float(low), float(high), (x, y, z), side, (nx, ny, nz))

    @property
    def blocks(self) -> int:
        return self.counts[0] * self.counts[1] * self.counts[2]


@dataclass(frozen=True)
class MaskBlock:
    """The smallest block of cells that holds a selection's mask. A box without a mask is one cell."""

    grid: Grid
    mask: Array  # [z, y, x]
    corner: Array  # x, y, z in Mpc

    @classmethod
    def of(cls, selection: Selection) -> "MaskBlock":
        grid, mask = selection.grid, selection.mask
        if mask is None:
            return cls(Grid(1, grid.box, grid.periodic), np.ones((1, 1, 1), bool), np.full(3, -grid.box / 2))
        part = bounding_part(mask, 0)
        return cls(grid, mask[part], np.array([cells.start for cells in part[::-1]]) * grid.spacing - grid.box / 2)

    @property
    def extent(self) -> Array:
        return np.array(self.mask.shape[::-1]) * self.grid.spacing

    @cached_property
    def runs(self) -> Array:
        """The mask's unbroken rows of cells (n, 4): z, y, the first x, and the x after the last."""
        runs = []
        for z, plane in enumerate(self.mask):
            y, x = np.nonzero(np.diff(plane, axis=1, prepend=False, append=False))
            runs.append(np.stack([np.full(len(y) // 2, z), y[::2], x[::2], x[1::2]], axis=1))
        return np.concatenate(runs)

    @cached_property
    def volume(self) -> float:
        return np.count_nonzero(self.mask) * self.grid.spacing**3


def tabulate(region: MaskBlock, randoms: Tracers | None, band: Band) -> Array:
    """Make the table [z, y, x, field, radius]. The density is in units of its mean over the region.

    Without randoms, the tracers are expected evenly in the mask.
    """
    if region.grid.periodic:
        return np.empty((0, 0, 0, FIELDS, 2), np.float32)
    step = band.side / _PER_BLOCK
    nx, ny, nz = (_PER_BLOCK * blocks + 1 for blocks in band.counts)
    memory.require(_BYTES_PER_NODE * nx * ny * nz, "spheres so small", "give a greater minimum radius")
    balls = [_ball(radius / step) for radius in (band.low, band.high)]

    # Each node first gets what lies in the cube around it. A row starts and ends with a margin of zeros.
    margin = len(balls[1]) // 2
    inside = expected = np.zeros((nz, ny, nx + 2 * margin + 2 * WIDTH), np.float32)
    tasks = [partial(_add_runs, region.runs, region.grid.spacing / step, inside[:, :, margin : margin + nx])]
    if randoms is not None:
        expected = np.zeros_like(inside)
        position = np.ascontiguousarray(randoms.position, np.float32)
        weight = np.ascontiguousarray(randoms.weight, np.float32)
        scratch = np.empty((3, 512), np.uint32)
        nodes = expected[:, :, margin : margin + nx]
        tasks.append(partial(_add_randoms, position, weight, band.corner, step, scratch, nodes))
    threads.each(lambda task: task(), tasks)
    per_weight = 1.0 if randoms is None else region.volume / step**3 / expected.sum(dtype=float)
    extents = np.empty((nz, ny, 2), np.int32)
    threads.each(lambda z: _find_extents(inside[z], expected[z], extents[z]), range(nz))
    table = np.zeros((nz, ny, nx, FIELDS, 2), np.float32)

    def average(z: int) -> None:
        scratch = np.empty((2, inside.shape[2] + 2 * WIDTH), np.float32)
        for field, (values, factor) in enumerate([(expected, per_weight), (inside, 1.0)]):
            for radius, ball in enumerate(balls):
                weights, plane = ball * np.float32(factor), table[z, :, :, field, radius]
                _average_in_balls(values, extents, weights, (z, margin), scratch, plane)

    threads.each(average, range(nz))
    return table


@kernel
def _add_runs(runs: Array, cell: float, shares: Array) -> None:
    """Add to each node the share of its cube that the runs fill. `cell` is the side of their cells in steps."""
    for z, y, first, end in runs:
        for k in _nodes_reached(z * cell, (z + 1) * cell, shares.shape[0]):
            for j in _nodes_reached(y * cell, (y + 1) * cell, shares.shape[1]):
                across = _overlap(z * cell, (z + 1) * cell, k) * _overlap(y * cell, (y + 1) * cell, j)
                for i in _nodes_reached(first * cell, end * cell, shares.shape[2]):
                    shares[k, j, i] += across * _overlap(first * cell, end * cell, i)


@helper
def _nodes_reached(low: float, high: float, nodes: int) -> range:
    return range(int(low + 0.5), min(int(high + 0.5) + 1, nodes))


@helper
def _overlap(low: float, high: float, node: int) -> float:
    return min(high, node + 0.5) - max(low, node - 0.5)


@kernel
def _add_randoms(position: Array, weight: Array, corner: Point, step: float, nodes: Array, sums: Array) -> None:
    """`nodes` (3, n) is scratch, in which the nodes of a group of points are worked out in vectors."""
    for first in range(0, len(weight), nodes.shape[1]):
        weights = weight[first : first + nodes.shape[1]]
        for axis in range(3):
            coordinates, own, last = position[axis, first:], nodes[axis], sums.shape[2 - axis] - 1.0
            for point in range(len(weights)):
                own[point] = np.int32(min(max((coordinates[point] - corner[axis]) * (1 / step) + 0.5, 0.0), last))
        for point in range(len(weights)):
            sums[nodes[2, point], nodes[1, point], nodes[0, point]] += weights[point]


def _ball(radius: float) -> Array:
    """Make weights that average over a sphere of so many steps. A cube on its surface counts in part."""
    reach = int(radius + 0.5)
    distance = np.linalg.norm(np.indices((2 * reach + 1,) * 3) - reach, axis=0)
    weights = np.clip(radius + 0.5 - distance, 0, 1)
    return (weights / weights.sum()).astype(np.float32)


@kernel
def _find_extents(plane: Array, other: Array, extents: Array) -> None:
    """For each row, the first and the end of the part outside which both planes are 0."""
    for y in range(len(plane)):
        first, end = plane.shape[1], 0
        for x in range(plane.shape[1]):
            is_filled = (plane[y, x] != 0) | (other[y, x] != 0)
            first, end = min(first, x if is_filled else plane.shape[1]), max(end, x + 1 if is_filled else 0)
        extents[y, 0], extents[y, 1] = first, end


@kernel
def _average_in_balls(
    values: Array, extents: Array, ball: Array, start: tuple[int, int], scratch: Array, plane: Array
) -> None:
    """Around each node of one plane, whose z and first x are `start`. Nodes that nothing reaches are left as they are.

    Up to eight rows lie equally far from a node's row, and so have the same weights. They are added up first.
    """
    (nz, ny, _), (z, margin), reach = values.shape, start, len(ball) // 2
    rows, sums = scratch[0], scratch[1]
    for y in range(ny):
        first, end = values.shape[2], 0
        for k in range(max(z - reach, 0), min(z + reach + 1, nz)):
            for j in range(max(y - reach, 0), min(y + reach + 1, ny)):
                first, end = min(first, extents[k, j, 0]), max(end, extents[k, j, 1])
        first, end = max(first - reach, margin), min(end + reach, margin + plane.shape[1])
        if first >= end:
            continue
        sums[:] = 0
        for a in range(reach + 1):
            for b in range(a + 1):
                weights = ball[reach + a, reach + b, reach:]
                if weights[0] > 0:
                    _add_mirrored_rows(values, (z, y), (a, b), (first - reach, end + reach), rows)
                    for x in range(first, end, WIDTH):
                        total = load(rows, x) * weights[0]
                        for tap in range(1, reach + 1):
                            total = multiply_add(load(rows, x - tap) + load(rows, x + tap), weights[tap], total)
                        store(sums, x, load(sums, x) + total)
        for x in range(first, end):
            plane[y, x - margin] = sums[x]


@helper
def _add_mirrored_rows(
    values: Array, middle: tuple[int, int], steps: tuple[int, int], span: tuple[int, int], rows: Array
) -> None:
    """Sum a span of the rows that lie so many steps from the `middle` z and y, with either sign and in either order."""
    (nz, ny, _), (z, y), (a, b) = values.shape, middle, steps
    for x in range(span[0], span[1] + WIDTH, WIDTH):
        store(rows, x, spread(0))
    for swap in range(1 + (a != b)):
        along_z, along_y = (b, a) if swap else (a, b)
        for k in range(z - along_z, z + along_z + 1, max(2 * along_z, 1)):
            for j in range(y - along_y, y + along_y + 1, max(2 * along_y, 1)):
                if 0 <= k < nz and 0 <= j < ny:
                    row = values[k, j]
                    for x in range(span[0], span[1], WIDTH):
                        store(rows, x, load(rows, x) + load(row, x))


def coverage_at(table: Array, band: Band, centres: Array, radii: Array | float) -> Array:
    """Give the expected density and the share inside (2, n) of spheres around the centres (n, 3)."""
    values, centres = np.ones((FIELDS, len(centres))), np.ascontiguousarray(centres)
    radii = np.full(len(centres), radii)
    if len(table):
        parts = threads.spans(len(centres), 2**16)
        threads.each(lambda part: _interpolate_each(table, band, centres, radii, part.start, part.stop, values), parts)
    return values


@kernel
def _interpolate_each(
    table: Array, band: Band, centres: Array, radii: Array, first: int, end: int, values: Array
) -> None:
    for row in range(first, end):
        place = centres[row, 0], centres[row, 1], centres[row, 2]
        values[0, row], values[1, row] = interpolate(table, band, place, radii[row])


@helper
def interpolate(table: Array, band: Band, place: tuple[float, float, float], radius: float) -> tuple[float, float]:
    """The expected density in a sphere, and its share inside the region."""
    x, u = _node_before(place[0] - band.corner[0], band.side, table.shape[2])
    y, v = _node_before(place[1] - band.corner[1], band.side, table.shape[1])
    z, w = _node_before(place[2] - band.corner[2], band.side, table.shape[0])
    expected_low = expected_high = inside_low = inside_high = np.float32(0)
    for k, along_z in ((z, 1 - w), (z + np.uint64(1), w)):
        for j, along_y in ((y, 1 - v), (y + np.uint64(1), v)):
            for i, along_x in ((x, 1 - u), (x + np.uint64(1), u)):
                share, node = np.float32(along_x * along_y * along_z), table[k, j, i]
                expected_low, expected_high = expected_low + share * node[0, 0], expected_high + share * node[0, 1]
                inside_low, inside_high = inside_low + share * node[1, 0], inside_high + share * node[1, 1]
    towards_high = (radius - band.low) / (band.high - band.low)
    return (
        float(expected_low + towards_high * (expected_high - expected_low)),
        float(inside_low + towards_high * (inside_high - inside_low)),
    )


@helper
def _node_before(offset: float, side: float, nodes: int) -> tuple[np.uint64, float]:
    place = offset * (_PER_BLOCK / side)
    node = min(max(int(place), 0), nodes - 2)
    return np.uint64(node), place - node
