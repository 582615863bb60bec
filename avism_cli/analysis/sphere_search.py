"""The largest free sphere whose centre lies in one block, by branch and bound.

A *node* is a cube of centres with an interval of radii. A tracer within the smallest radius of all those centres lies
in every sphere of the node. If such tracers alone weigh more than the largest sphere may hold, the node is dropped.
Otherwise it is halved in x, y, z and the radius, which gives sixteen children, one for each lane. A child inherits only
the tracers that some of its spheres hold and others do not, so its work shrinks with its size.

The search of a block reads the spheres that have been taken, and writes only that block's result.
"""

from typing import NamedTuple

import numpy as np

from ..model.grid import Array
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import (
    Lanes,
    bits,
    largest,
    load,
    multiply_add,
    positive_part,
    smallest,
    some,
    spread,
    store,
    trailing_zeros,
    where,
)
from .pairs import Cells, list_stretches
from .sphere_coverage import FIELDS, Band, interpolate

LEVELS = 7  # of halving; the last leaves the centre and the radius uncertain by 0.3% of the radius
LAST_STEP = 1.03  # the radius at the best centre is then made exact, if it lies within this factor
UNSEARCHED = np.inf  # as a block's radius; a block that holds no sphere has 0

# For x, y, z and the radius: whether each child has the upper half of its parent.
_UPPER_HALF = (np.arange(WIDTH) >> np.arange(4)[:, None] & 1).astype(np.float32)
_UNIT_VOLUME, _ROOT_3 = 4 / 3 * np.pi, 3**0.5 * (1 + 1e-5)
# Moving a sphere gains tracers on one side while it loses them on the other. So a node is judged by the tracers that
# stay inside when its spheres move by this share of their range. A share of 1 is a strict bound and takes thrice as
# long.
_LIKELY = 0.55
_WORTHWHILE = 1.005  # a node is searched only if it could beat the best radius by this factor
_ROUNDING = 1e-6  # of a float32 distance, as a share of it

# The rows of a node: for each child its centre, its smallest radius, the weight that all its spheres hold, and its
# rank.
_X, _Y, _Z, _LOW, _HELD, _RANK, _ROWS = range(7)


class SphereLimits(NamedTuple):
    """What makes a sphere acceptable."""

    density: float  # the most weight per volume that it may hold, as a share of the expected density
    min_inside: float
    coverage: Array  # see `sphere_coverage.py`; it is empty in a periodic box, where the expected density is 1
    screens_at: int = LEVELS  # a level on which any node that may hold a sphere ends the search


class Workspace(NamedTuple):
    """One task's work space. Positions are relative to the centre of the block."""

    tracers: Array  # (n, 4): x, y, z and weight; the list of each level follows that of the level above
    doubtful: Array  # (n,): for each of those, the children that inherit it, as bits
    ends: Array  # where each level's list ends
    nodes: Array  # (levels, rows, lanes)
    neighbours: Array  # (m, 4): the spheres that have been taken near the block
    sampled: Array  # (fields, lanes): the coverage at each child
    stretches: Array
    images: Array

    @classmethod
    def of(cls, tracers: int, spheres: int, stretches: int) -> "Workspace":
        return cls(
            np.empty((tracers, 4), np.float32),
            np.empty(tracers, np.uint16),
            np.zeros(LEVELS + 1, np.int64),
            np.empty((LEVELS, _ROWS, WIDTH), np.float32),
            np.empty((spheres, 4), np.float32),
            np.empty((FIELDS, WIDTH), np.float32),
            np.empty((stretches, 2), np.int64),
            np.empty((stretches, 3)),
        )


@helper
def block_centre(band: Band, block: int) -> tuple[float, float, float]:
    nx, ny, _ = band.counts
    return (
        band.corner[0] + (block % nx + 0.5) * band.side,
        band.corner[1] + (block // nx % ny + 0.5) * band.side,
        band.corner[2] + (block // (nx * ny) + 0.5) * band.side,
    )


@kernel
def search_blocks(
    blocks: Array, band: Band, limits: SphereLimits, cells: Cells, taken: Array, scratch: Workspace, best: Array
) -> int:
    """Bring `best` (blocks, 4) up to date with the spheres (n, 4) that are `taken`. Its rows are x, y, z and radius.

    Returns how many of the blocks are done. That is fewer than all if the scratch has too little room for tracers.
    """
    reach = LAST_STEP * band.high + _ROOT_3 * band.side / 2
    for done, block in enumerate(blocks):
        sphere, centre = best[block], block_centre(band, block)
        neighbours = scratch.neighbours[: _gather_spheres(taken, centre, reach, scratch.neighbours)]
        x, y, z = sphere[0] - centre[0], sphere[1] - centre[1], sphere[2] - centre[2]
        if sphere[3] <= _free_radius(neighbours, x, y, z) < np.inf or (sphere[3] < UNSEARCHED and not len(neighbours)):
            continue
        radius = 0.0
        if _may_hold_sphere(band, limits, centre, neighbours):
            if not _gather_tracers(cells, centre, reach, scratch):
                return done
            x, y, z, radius = _best_leaf(band, limits, centre, neighbours, scratch)
            if radius < 0:
                return done
            if radius > 0 and limits.screens_at == LEVELS:
                radius = _exact_radius(band, limits, centre, neighbours, scratch, (x, y, z), radius)
        sphere[0] = centre[0] + x
        sphere[1] = centre[1] + y
        sphere[2] = centre[2] + z
        sphere[3] = radius
    return len(blocks)


@helper
def _gather_spheres(taken: Array, centre: tuple[float, float, float], reach: float, neighbours: Array) -> int:
    count = 0
    for row in range(len(taken)):
        x, y, z = taken[row, 0] - centre[0], taken[row, 1] - centre[1], taken[row, 2] - centre[2]
        if x * x + y * y + z * z < (reach + taken[row, 3]) ** 2:
            neighbours[count, 0], neighbours[count, 1], neighbours[count, 2] = x, y, z
            neighbours[count, 3] = taken[row, 3]
            count += 1
    return count


@helper
def _free_radius(neighbours: Array, x: float, y: float, z: float) -> float:
    """The radius at which a sphere around this centre touches one that has been taken."""
    free = np.inf
    for other in neighbours:
        free = min(free, np.sqrt((other[0] - x) ** 2 + (other[1] - y) ** 2 + (other[2] - z) ** 2) - other[3])
    return free


@helper
def _may_hold_sphere(band: Band, limits: SphereLimits, centre: tuple[float, float, float], neighbours: Array) -> bool:
    """A quick test, before any tracer is read."""
    if _free_radius(neighbours, 0.0, 0.0, 0.0) + _ROOT_3 * band.side / 2 < band.low:
        return False
    return not len(limits.coverage) or interpolate(limits.coverage, band, centre, band.high)[1] > 0


@helper
def _gather_tracers(cells: Cells, centre: tuple[float, float, float], reach: float, scratch: Workspace) -> bool:
    """Make the block's own list. Returns whether there was room for it."""
    tracers, rows, count = scratch.tracers, cells.rows, 0
    for stretch in range(list_stretches(cells, centre, reach, scratch.stretches, scratch.images)):
        first, end = scratch.stretches[stretch, 0], scratch.stretches[stretch, 1]
        if 2 * (count + end - first) > len(tracers):
            return False
        x0, y0, z0 = scratch.images[stretch, 0], scratch.images[stretch, 1], scratch.images[stretch, 2]
        for tracer in rows[first:end]:
            x = tracer[0] - x0
            y = tracer[1] - y0
            z = tracer[2] - z0
            row = tracers[np.uint64(count)]
            row[0], row[1], row[2], row[3] = x, y, z, tracer[3]
            count += x * x + y * y + z * z < reach * reach
    scratch.ends[1] = count
    return True


@helper
def _best_leaf(
    band: Band, limits: SphereLimits, centre: tuple[float, float, float], neighbours: Array, scratch: Workspace
) -> tuple[float, float, float, float]:
    """The centre and radius of the largest sphere on the last level. The radius is 0 for none, and -1 for no room."""
    nodes, ends = scratch.nodes, scratch.ends
    best_x = best_y = best_z = best = 0.0
    _halve(band, limits, centre, neighbours, scratch, 0, (0.0, 0.0, 0.0, band.low, 0.0))
    level = 0
    while level >= 0:
        ranks = load(nodes[level, _RANK], 0)
        if largest(ranks) < 0:
            level -= 1
            continue
        child = trailing_zeros(bits(ranks == largest(ranks)))
        x, y, z, low, held = nodes[level, :_RANK, child]
        nodes[level, _RANK, child] = -1
        if level == limits.screens_at:
            return x, y, z, low
        if level == LEVELS - 1:
            if low > best:
                best_x, best_y, best_z, best = x, y, z, low
            level -= 1
        elif low + (band.high - band.low) / (2 << level) > best * _WORTHWHILE:
            if 2 * ends[level + 1] - ends[level] > len(scratch.tracers):
                return 0.0, 0.0, 0.0, -1.0
            _inherit(scratch, level, child)
            level += 1
            _halve(band, limits, centre, neighbours, scratch, level, (x * 1.0, y * 1.0, z * 1.0, low * 1.0, held * 1.0))
    return best_x, best_y, best_z, best


@helper
def _inherit(scratch: Workspace, level: int, child: int) -> None:
    first, end = scratch.ends[level], scratch.ends[level + 1]
    parents, doubtful, own = scratch.tracers[first:end], scratch.doubtful[first:end], scratch.tracers[end:]
    count = np.uint64(0)
    for row in range(len(parents)):
        x, y, z, weight = parents[row, 0], parents[row, 1], parents[row, 2], parents[row, 3]
        own[count, 0], own[count, 1], own[count, 2], own[count, 3] = x, y, z, weight
        count += np.uint64(doubtful[row] >> child & 1)
    scratch.ends[level + 2] = end + np.int64(count)


@helper
def _halve(
    band: Band,
    limits: SphereLimits,
    centre: tuple[float, float, float],
    neighbours: Array,
    scratch: Workspace,
    level: int,
    parent: tuple[float, float, float, float, float],
) -> None:
    """Fill in the children of a node. Those that can hold no sphere get a negative rank."""
    side = band.side / (2 << level)
    width = (band.high - band.low) / (2 << level)
    node = scratch.nodes[level]
    x = (load(_UPPER_HALF, 0) - 0.5) * side + parent[0]
    y = (load(_UPPER_HALF, WIDTH) - 0.5) * side + parent[1]
    z = (load(_UPPER_HALF, 2 * WIDTH) - 0.5) * side + parent[2]
    low = load(_UPPER_HALF, 3 * WIDTH) * width + parent[3]
    slack = _ROOT_3 * side / 2  # how far a child's spheres can be from its centre
    if level == LEVELS - 1:  # a leaf stands for one sphere, which must be acceptable in spite of rounding
        side, width, slack = 0.0, 0.0, -4 * _ROUNDING * band.high
    high = low + width
    inner, outer = positive_part(low - slack), high + slack
    inner2, outer2, held = inner * inner, outer * outer, spread(0)
    core = low - max(_LIKELY * slack, 0) - min(slack, 0)
    core2, likely = core * core, spread(0)
    first, end = scratch.ends[level], scratch.ends[level + 1]
    tracers, doubtful = scratch.tracers[first:end], scratch.doubtful[first:end]
    for row in range(len(tracers)):
        distance2 = _norm2(x - tracers[row, 0], y - tracers[row, 1], z - tracers[row, 2])
        held = where(distance2 < inner2, held + tracers[row, 3], held)
        likely = where(distance2 < core2, likely + tracers[row, 3], likely)
        doubtful[row] = bits((distance2 >= inner2) & (distance2 < outer2))
    likely += parent[4]
    held += parent[4]
    store(node[_X], 0, x)
    store(node[_Y], 0, y)
    store(node[_Z], 0, z)
    store(node[_LOW], 0, low)
    store(node[_HELD], 0, held)

    allowed = high * high * high * (_UNIT_VOLUME * limits.density * (1 - 10 * _ROUNDING))
    if len(limits.coverage):
        expected, inside = _most_coverage(band, limits, centre, node, side, width, scratch.sampled)
        allowed = where(inside >= limits.min_inside, allowed * expected, 0)
    possible = likely < allowed
    if some(possible):
        for other in neighbours:
            gap = positive_part(low + (other[3] - slack))
            possible = possible & (_norm2(x - other[0], y - other[1], z - other[2]) >= gap * gap)
    # The larger radii come first, and among them the emptier spheres, so that a good sphere soon rules out the others.
    store(node[_RANK], 0, where(possible, load(_UPPER_HALF, 3 * WIDTH) + 1 - likely / allowed, -1))


@helper
def _most_coverage(
    band: Band,
    limits: SphereLimits,
    centre: tuple[float, float, float],
    node: Array,
    side: float,
    width: float,
    sampled: Array,
) -> tuple[Lanes, Lanes]:
    """The most that the expected density and the share inside can be in each child.

    The children's centres are one child apart, so half the range of their values is the change within a child, as far
    as that change is linear. The curvature of a sphere's share beyond an edge is at most 1.5 / radius^2 on each axis.
    """
    for lane in range(WIDTH):
        place = centre[0] + node[_X, lane], centre[1] + node[_Y, lane], centre[2] + node[_Z, lane]
        sampled[0, lane], sampled[1, lane] = interpolate(limits.coverage, band, place, node[_LOW, lane] + width / 2)
    expected, inside = load(sampled, 0), load(sampled, WIDTH)
    if side == 0:
        return expected, inside
    curved = 3 * 1.5 / 2 * (side / 2 / band.low) ** 2
    return (
        expected * (1 + curved) + (largest(expected) - smallest(expected)) / 2,
        inside + (curved + (largest(inside) - smallest(inside)) / 2),
    )


@helper
def _norm2(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return multiply_add(x, x, multiply_add(y, y, z * z))


@helper
def _exact_radius(
    band: Band,
    limits: SphereLimits,
    centre: tuple[float, float, float],
    neighbours: Array,
    scratch: Workspace,
    at: tuple[float, float, float],
    known: float,
) -> float:
    """The largest radius at this centre, given one that is `known` to be acceptable.

    The contrast falls as a sphere grows, and jumps up at each tracer. So the sphere is shrunk from tracer to tracer.
    """
    place = (centre[0] + at[0], centre[1] + at[1], centre[2] + at[2])
    tracers = scratch.tracers
    radius = min(LAST_STEP * known, _free_radius(neighbours, at[0], at[1], at[2]) * (1 - _ROUNDING), band.high * 1.03)
    if len(limits.coverage):
        within, beyond = (
            interpolate(limits.coverage, band, place, known)[1],
            interpolate(limits.coverage, band, place, radius)[1],
        )
        if beyond < min(limits.min_inside, within):
            radius = known + (radius - known) * max(within - limits.min_inside, 0) / (within - beyond)
    held, shell, count = 0.0, tracers[scratch.ends[1] :], 0
    for tracer in tracers[: scratch.ends[1]]:
        distance = np.sqrt((tracer[0] - at[0]) ** 2 + (tracer[1] - at[1]) ** 2 + (tracer[2] - at[2]) ** 2)
        if distance * (1 - _ROUNDING) < radius:
            held += tracer[3]
            if distance > known:
                shell[count, 0], shell[count, 1] = distance, tracer[3]
                count += 1
    while count:
        expected = interpolate(limits.coverage, band, place, radius)[0] if len(limits.coverage) else 1.0
        if held <= limits.density * expected * _UNIT_VOLUME * radius**3:
            break
        last = 0
        for row in range(count):
            last = row if shell[row, 0] > shell[last, 0] else last
        radius = min(radius, shell[last, 0] * (1 - _ROUNDING))
        held = held - shell[last, 1]
        count = count - 1
        shell[last, 0], shell[last, 1] = shell[count, 0], shell[count, 1]
    return radius
