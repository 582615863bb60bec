"""The SPH stages that search for neighbours: particles' volumes, and cells' velocities."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.grid import Array, Grid, Part
from ...runtime import threads
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.lanes import (
    LANE,
    WIDTH,
    Lanes,
    counted,
    largest,
    load,
    maximum,
    multiply_add,
    root,
    some,
    spread,
    store,
    tally,
    where,
)
from ...runtime.kernels.words import raise_to
from .bricks import BRICK_X, BRICK_Y, BRICK_Z, LANE_X, LANE_Y, LANE_Z, Lattice, centres, lattice_of, spline
from .leaves import LEAF
from .neighbours import NOWHERE, Points, Search, find, first_batch, forget_last, new_search, next_batch
from .tree import Tree

UNKNOWN = np.float32(-1)  # a radius or support that is still to be found
_STEADY, _HOPE = 64, 1.1  # neighbours; and the factor from the last cells' squared radius to the first try


class _Results(NamedTuple):
    """The results for a block of cells that starts at `corner`. An array that is not wanted is empty."""

    velocity: Array
    radius: Array
    corner: tuple[int, int, int]


def measure_particles(tree: Tree, mass: Array, neighbours: int, radius: Array, volume: Array | None) -> None:
    """Where `radius` is UNKNOWN, fill in the distance to the last neighbour, and the particle's volume in Mpc^3."""
    volumes = np.empty(0, np.float32) if volume is None else volume

    def measure(part: slice) -> None:
        if radius[part].min() < 0:
            scratch = np.zeros((4, WIDTH), np.float32)
            _measure(tree, new_search(neighbours), neighbours, mass, radius, volumes, part.start, part.stop, scratch)

    threads.each(measure, threads.spans(len(mass), 1024 * LEAF), "particle neighbours")


def visit_cells(
    tree: Tree,
    grid: Grid,
    part: Part,
    mask: Array | None,
    neighbours: int,
    support: Array,
    flow: tuple[Array, Array] | None,
    with_radii: bool = False,
) -> tuple[list[Array], Array]:
    """Find the neighbours of a block of cells, and give each neighbour its `support`: how far its furthest cell is.

    Returns the three components of the cells' velocity, if `flow` gives the particles' volumes and velocities. On
    request it also returns the radius that each cell has searched, which is UNKNOWN outside the mask.

    A task owns its cells, and a maximum is the same in any order, so threads cannot change the result.
    """
    inside = np.empty((0, 0, 0), bool) if mask is None else mask
    volume, velocity = flow or (np.empty(0, np.float32), np.empty((3, 0), np.float32))
    planes, rows, columns = part
    shape = [each.stop - each.start for each in part]
    field = np.zeros((3 if flow else 0, *shape), np.float32)
    radius = np.full(shape if with_radii else (0, 0, 0), UNKNOWN)
    lattice, results = lattice_of(grid), _Results(field, radius, (planes.start, rows.start, columns.start))

    def visit(pencil: tuple[slice, slice]) -> None:
        z, y = pencil
        extent = (z.start, z.stop), (y.start, y.stop), (columns.start, columns.stop)
        search, scratch = new_search(neighbours), np.empty((4, WIDTH), np.float32)
        _visit(tree, search, neighbours, lattice, inside, extent, support, volume, velocity, results, scratch)

    pencils = product(threads.spans(planes.stop, 8, planes.start), threads.spans(rows.stop, 8, rows.start))
    threads.each(visit, [each for each in pencils if mask is None or mask[each].any()], "cell neighbours")
    threads.each(
        lambda part: np.sqrt(support[part], support[part], where=support[part] > 0), threads.spans(len(support), 2**18)
    )
    return list(field), radius


@kernel
def _measure(
    tree: Tree, search: Search, k: int, mass: Array, radius: Array, volume: Array, first: int, last: int, scratch: Array
) -> None:
    for start in range(first, last, LEAF):
        size = min(LEAF, last - start)
        for lane in range(WIDTH):
            particle = start + min(lane, size - 1)
            for axis in range(3):
                scratch[axis, lane] = tree.position[axis, particle]
            scratch[3, lane] = radius[particle]
        wanted = (load(scratch[3], 0) < 0) & (load(LANE, 0) < size)
        if not some(wanted):
            continue
        points = load(scratch[0], 0), load(scratch[1], 0), load(scratch[2], 0)
        radius2 = find(tree, search, points, wanted, k, np.float32(0), 0.0)
        store(scratch[0], 0, root(radius2))
        if len(volume):
            store(scratch[1], 0, _neighbour_mass(tree, search, points, where(radius2 > 0, radius2, NOWHERE), k, mass))
        for lane in range(size):
            if radius[start + lane] < 0:
                radius[start + lane] = reach = scratch[0, lane]
                if len(volume):
                    share = mass[start + lane] / scratch[1, lane] if scratch[1, lane] > 0 else 0.0
                    volume[start + lane] = share * (4 / 3 * np.pi) * reach * reach * reach


@helper
def _neighbour_mass(tree: Tree, search: Search, points: Points, radius2: Lanes, k: int, mass: Array) -> Lanes:
    """The mass of the k nearest. Particles tied for the last places share them, so their order does not matter."""
    closer_mass = closer = tied_mass = tied = spread(0)
    count = first_batch(tree, search, points, radius2)
    while count:
        for i in range(count):
            distance2, weight = load(search.distances, i * WIDTH), mass[np.uint64(search.members[i])]
            closer_mass += where(distance2 < radius2, weight, 0)
            closer = tally(closer, distance2 < radius2)
            tied_mass += where(distance2 == radius2, weight, 0)
            tied = tally(tied, distance2 == radius2)
        count = next_batch(tree, search, points, radius2)
    return closer_mass + (k - counted(closer)) * tied_mass / maximum(counted(tied), 1)


@kernel
def _visit(
    tree: Tree,
    search: Search,
    k: int,
    lattice: Lattice,
    mask: Array,
    extent: tuple[tuple[int, int], tuple[int, int], tuple[int, int]],
    support: Array,
    volume: Array,
    velocity: Array,
    results: _Results,
    scratch: Array,
) -> None:
    (first_z, end_z), (first_y, end_y), (first_x, end_x) = extent
    hope = 0.0
    for x0 in range(first_x, end_x, BRICK_X):
        if len(mask) and not _any_inside(mask, (first_z, end_z), (first_y, end_y), x0):
            forget_last(search)  # as a search for no point would, on which the order of the next one's list depends
            continue
        for z0 in range(first_z, end_z, BRICK_Z):
            for y0 in range(first_y, end_y, BRICK_Y):
                for lane in range(WIDTH):
                    x, y, z = _cell(x0, y0, z0, lane)
                    scratch[0, lane] = x < end_x and y < end_y and z < end_z and (not len(mask) or mask[z, y, x])
                points = (
                    centres(lattice, x0 + load(LANE_X, 0)),
                    centres(lattice, y0 + load(LANE_Y, 0)),
                    centres(lattice, z0 + load(LANE_Z, 0)),
                )
                radius2 = find(tree, search, points, load(scratch[0], 0) > 0, k, lattice.dx * lattice.dx, hope)
                # With many neighbours, the next cells have much the same radii. A velocity's sum needs the list's
                # order.
                if k >= _STEADY and not len(results.velocity) and some(radius2 > 0):
                    hope = min(_HOPE * largest(radius2), 1e30)
                furthest2 = _claim_neighbours(tree, search, points, radius2, support)
                if len(results.velocity):
                    _mean_velocity(tree, search, points, furthest2, volume, velocity, scratch)
                if len(results.velocity) or len(results.radius):
                    store(scratch[3], 0, where(radius2 >= 0, root(radius2), UNKNOWN))
                    _keep(scratch, (z0, y0, x0), (end_z, end_y, end_x), results)


@helper
def _keep(scratch: Array, first: tuple[int, int, int], end: tuple[int, int, int], results: _Results) -> None:
    """Copy a brick's velocities and radii from their lanes."""
    for lane in range(WIDTH):
        x, y, z = _cell(first[2], first[1], first[0], lane)
        if x < end[2] and y < end[1] and z < end[0]:
            z, y, x = z - results.corner[0], y - results.corner[1], x - results.corner[2]
            for axis in range(len(results.velocity)):
                results.velocity[axis, z, y, x] = scratch[axis, lane]
            if len(results.radius):
                results.radius[z, y, x] = scratch[3, lane]


@helper
def _any_inside(mask: Array, planes: tuple[int, int], rows: tuple[int, int], x0: int) -> bool:
    found = False
    for z in range(*planes):
        for y in range(*rows):
            for x in range(x0, min(x0 + BRICK_X, len(mask))):
                found |= mask[z, y, x]
    return found


@helper
def _cell(x0: int, y0: int, z0: int, lane: int) -> tuple[int, int, int]:
    return x0 + lane % BRICK_X, y0 + lane // BRICK_X % BRICK_Y, z0 + lane // (BRICK_X * BRICK_Y)


@helper
def _claim_neighbours(tree: Tree, search: Search, points: Points, radius2: Lanes, support: Array) -> Lanes:
    """Raise the neighbours' squared supports. Returns each cell's squared distance to the furthest of them."""
    furthest2 = spread(NOWHERE)
    count = first_batch(tree, search, points, radius2)
    while count:
        for i in range(count):
            distance2 = load(search.distances, i * WIDTH)
            claimed = where(distance2 <= radius2, distance2, NOWHERE)
            furthest2 = maximum(furthest2, claimed)
            particle = np.uint64(search.members[i])
            if some(claimed > support[particle]):
                raise_to(support, particle, largest(claimed))
        count = next_batch(tree, search, points, radius2)
    return furthest2


@helper
def _mean_velocity(
    tree: Tree, search: Search, points: Points, support2: Lanes, volume: Array, velocity: Array, mean: Array
) -> None:
    """Write the three components to `mean`, as 0 where no neighbour has any weight."""
    inverse_support = 1 / root(maximum(support2, 1e-30))
    weights = vx = vy = vz = spread(0)
    count = first_batch(tree, search, points, support2)
    while count:
        for i in range(count):
            particle, distance2 = np.uint64(search.members[i]), load(search.distances, i * WIDTH)
            weight = where(distance2 < support2, spline(distance2, inverse_support) * volume[particle], 0)
            weights += weight
            vx = multiply_add(weight, velocity[0, particle], vx)
            vy = multiply_add(weight, velocity[1, particle], vy)
            vz = multiply_add(weight, velocity[2, particle], vz)
        count = next_batch(tree, search, points, support2)
    for axis, component in enumerate((vx, vy, vz)):
        store(mean[axis], 0, where(weights > 0, component / weights, 0))
