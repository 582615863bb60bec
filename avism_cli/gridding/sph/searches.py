"""The SPH stages that search for neighbours: particles' volumes, and cells' velocities."""

from itertools import product

import numpy as np

from ...model.grid import Array, Grid, Part
from ...runtime import threads
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.operations import (
    LANE,
    Lanes,
    counted,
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
from .blocks import SIDE, new_nearby, visit_blocks
from .bricks import BRICK_X, BRICK_Y, BRICK_Z, Pencil, any_inside, brick_at, keep_brick, keep_radii, lattice_of, spline
from .bricks import UNKNOWN as UNKNOWN
from .neighbours import (
    NOWHERE,
    Points,
    Search,
    claim_neighbours,
    find,
    first_batch,
    forget_last,
    new_search,
    next_batch,
)
from .tree import LEAF, Tree


def measure_particles(tree: Tree, mass: Array, neighbours: int, radius: Array, volume: Array | None) -> None:
    """Where `radius` is UNKNOWN, fill in the distance to the last neighbour, and the particle's volume in Mpc^3."""
    volumes = np.empty(0, np.float32) if volume is None else volume
    # Equal masses, as of dark matter, need not be added up for each particle. This sum rounds as theirs would.
    are_equal = len(volumes) and mass.min() == mass.max()
    masses = mass, np.full(neighbours, mass[0]).cumsum()[-1] if are_equal else np.float32(0)

    def measure(part: slice) -> None:
        if radius[part].min() < 0:
            scratch = np.zeros((4, WIDTH), np.float32)
            _measure(tree, new_search(neighbours), neighbours, masses, radius, volumes, part.start, part.stop, scratch)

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
    planes, rows, columns = part
    shape = [each.stop - each.start for each in part]
    field = np.zeros((3 if flow else 0, *shape), np.float32)
    radius = np.full(shape if with_radii else (0, 0, 0), UNKNOWN)
    lattice, corner = lattice_of(grid), (planes.start, rows.start, columns.start)

    def visit(across: tuple[slice, slice]) -> None:
        z, y = across
        pencil = Pencil(lattice, inside, (z.start, y.start, columns.start), (z.stop, y.stop, columns.stop), corner)
        search, scratch = new_search(neighbours), np.empty((3, WIDTH), np.float32)
        if flow:
            _visit(tree, search, neighbours, pencil, flow, (support, field, radius), scratch)
        else:
            visit_blocks(tree, search, new_nearby(search), neighbours, pencil, (support, radius), scratch[0])

    pencils = product(threads.spans(planes.stop, SIDE, planes.start), threads.spans(rows.stop, SIDE, rows.start))
    threads.each(visit, [each for each in pencils if mask is None or mask[each].any()], "cell neighbours")
    threads.each(
        lambda part: np.sqrt(support[part], support[part], where=support[part] > 0), threads.spans(len(support), 2**18)
    )
    return list(field), radius


@kernel
def _measure(
    tree: Tree,
    search: Search,
    k: int,
    masses: tuple[Array, np.float32],
    radius: Array,
    volume: Array,
    first: int,
    last: int,
    scratch: Array,
) -> None:
    """`masses` are those of the particles, and that of any k of them or else 0."""
    mass, of_any = masses
    must_add = len(volume) > 0 and of_any == 0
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
        radius2 = find(tree, search, points, wanted, k, np.float32(0), must_add)
        store(scratch[0], 0, root(radius2))
        store(scratch[1], 0, spread(of_any))
        if must_add:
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
            distance2 = load(search.distances, i * WIDTH)
            weight = mass[np.uint64(search.members[i])]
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
    pencil: Pencil,
    flow: tuple[Array, Array],
    results: tuple[Array, Array, Array],
    scratch: Array,
) -> None:
    """The results are the particles' squared supports, the cells' velocities, and their radii if those are wanted."""
    (first_z, first_y, first_x), (end_z, end_y, end_x) = pencil.first, pencil.end
    volume, velocity = flow
    support2, field, radius = results
    least = pencil.lattice.dx * pencil.lattice.dx
    for x0 in range(first_x, end_x, BRICK_X):
        if not any_inside(pencil, x0, BRICK_X):
            forget_last(search)  # as a search for no point would, on which the order of the next one's list depends
            continue
        for z0 in range(first_z, end_z, BRICK_Z):
            for y0 in range(first_y, end_y, BRICK_Y):
                points, wanted = brick_at(pencil, (z0, y0, x0), scratch[0])
                radius2 = find(tree, search, points, wanted, k, least, True)
                furthest2 = claim_neighbours(tree, search, points, radius2, support2)
                _mean_velocity(tree, search, points, furthest2, volume, velocity, scratch)
                for axis in range(3):
                    keep_brick(scratch[axis], pencil, (z0, y0, x0), field[axis])
                keep_radii(radius2, pencil, (z0, y0, x0), scratch[0], radius)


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
            particle = np.uint64(search.members[i])
            distance2 = load(search.distances, i * WIDTH)
            weight = where(distance2 < support2, spline(distance2, inverse_support) * volume[particle], 0)
            weights += weight
            vx = multiply_add(weight, velocity[0, particle], vx)
            vy = multiply_add(weight, velocity[1, particle], vy)
            vz = multiply_add(weight, velocity[2, particle], vz)
        count = next_batch(tree, search, points, support2)
    for axis, component in enumerate((vx, vy, vz)):
        store(mean[axis], 0, where(weights > 0, component / weights, 0))
