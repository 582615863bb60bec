"""Exact nearest neighbours for the cells of a small block, from one list of the particles near that block.

Where a grid has many cells for each particle, most of a search is the walk through the tree. Here the tree is walked
once for a block of 8^3 cells. Each brick of the block picks its candidates from that list, sixteen at a time, within a
radius that is guessed from the brick before. If the guess is too small for a cell, it is raised and tried again.

The candidates are in another order than `neighbours.find` lists them, so this serves only what no order can change.
"""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper, kernel
from ...runtime.kernels.operations import (
    Lanes,
    aligned,
    bits,
    largest,
    load,
    maximum,
    positive_part,
    raise_to,
    some,
    spread,
    store,
    trailing_zeros,
    where,
)
from .bricks import BRICK_X, BRICK_Y, BRICK_Z, Cell, Lattice, Pencil, any_inside, brick_at, centres, keep_radii
from .kth_nearest import narrow
from .neighbours import FAR, NOWHERE, Points, Search, claim_neighbours, distance2_to, find, norm2
from .tree import LEAF, Tree

Corner = tuple[np.float32, np.float32, np.float32]
Box = tuple[Corner, Corner]  # the lowest and the highest x, y and z of some cells' centres

SIDE = 8  # cells
_BRICK = BRICK_Z, BRICK_Y, BRICK_X
# The first cells z, y, x of a block's bricks, in an order in which each brick touches the one before.
_PATH: Array = np.array([(3 - z if x else z, 3 - y if z % 2 else y, x) for x, z, y in np.ndindex(2, 4, 4)]) * _BRICK
# Factors for squared radii. The guess for a brick is that of the last one times 1 + _SCATTER / sqrt(k).
_SCATTER, _NEXT_GUESS, _SPARE = 1.1, np.float32(1.3), np.float32(1.1)
_NO_LIST = -1  # in place of the length of a list that cannot be used
_RUN = 3 * WIDTH  # entries whose flags share one integer


class Nearby(NamedTuple):
    """One thread's list of the particles near a block."""

    position: Array  # (3, n)
    particles: Array
    support2: Array  # for each, the squared distance to the furthest cell that it is a neighbour of; or -1


def new_nearby(search: Search) -> Nearby:
    """It has less room than the search, so that the candidates of a brick always fit."""
    room = len(search.members) // _RUN * _RUN
    return Nearby(aligned(3 * room).reshape(3, room), np.empty(room, np.int64), np.empty(room, np.float32))


@kernel
def visit_blocks(
    tree: Tree, search: Search, nearby: Nearby, k: int, pencil: Pencil, results: tuple[Array, Array], scratch: Array
) -> None:
    """The pencil is one block wide. The results are the particles' squared supports, and the cells' radii if wanted.

    A brick for which there is no guess or no list is searched in the tree.
    """
    first_z, first_y, first_x = pencil.first
    support2, radii = results
    lattice = pencil.lattice
    least, guess2 = lattice.dx * lattice.dx, np.float32(np.inf)
    for x0 in range(first_x, pencil.end[2], SIDE):
        block = _box(lattice, (first_z, first_y, x0), (SIDE, SIDE, SIDE))
        count = 0
        reach2 = np.float32(0)
        for z, y, x in _PATH[: len(_PATH) if any_inside(pencil, x0, SIDE) else 0]:
            first = first_z + z, first_y + y, x0 + x
            points, wanted = brick_at(pencil, first, scratch)
            while some(wanted):
                if reach2 < guess2 < FAR and count != _NO_LIST:
                    _hand_over(nearby, count, support2)
                    reach2 = _SPARE * guess2
                    count = _gather(tree, block, reach2, nearby)
                if count == _NO_LIST or guess2 >= FAR:
                    radius2 = find(tree, search, points, wanted, k, least, True)
                    claim_neighbours(tree, search, points, radius2, support2)
                else:
                    picked = _pick(nearby, count, _box(lattice, first, _BRICK), points, guess2, search)
                    bound = where(wanted, guess2, NOWHERE)
                    radius2 = narrow(search.distances, picked, k, bound, least, True, search.spare)
                    if some(radius2 >= guess2):
                        guess2 *= _NEXT_GUESS
                        continue
                    _claim(search, picked, radius2, nearby)
                guess2 = np.float32(1 + _SCATTER / np.sqrt(k)) * largest(radius2)
                keep_radii(radius2, pencil, first, scratch, radii)
                break
        _hand_over(nearby, count, support2)


@helper
def _box(lattice: Lattice, first: Cell, shape: Cell) -> Box:
    last = first[0] + shape[0] - 1, first[1] + shape[1] - 1, first[2] + shape[2] - 1
    return _centre(lattice, first), _centre(lattice, last)


@helper
def _centre(lattice: Lattice, cell: Cell) -> Corner:
    """Rounded as the centres of a brick are."""
    z, y, x = spread(cell[0]), spread(cell[1]), spread(cell[2])
    return largest(centres(lattice, x)), largest(centres(lattice, y)), largest(centres(lattice, z))


@helper
def _gather(tree: Tree, block: Box, reach2: np.float32, nearby: Nearby) -> int:
    """List the particles within reach of a block, and count them. There is no list at a crowd or a periodic face."""
    outermost = max(-min(block[0]), max(block[1])) + np.sqrt(reach2)
    if tree.period and outermost > 0.499 * tree.period:
        return _NO_LIST
    node, first_leaf, count = 1, len(tree.boxes) // 2, 0
    while node:
        is_near = _box_gap2(tree.boxes[node], block) <= 1.001 * reach2
        if is_near and node < first_leaf:
            node *= 2
            continue
        if is_near:
            if count + LEAF + _RUN > len(nearby.particles):
                return _NO_LIST
            count = _add_leaf(tree, (node - first_leaf) * LEAF, block, reach2, nearby, count)
        node = (node + 1) >> trailing_zeros(node + 1)  # up past the subtrees that are done, then over to the next
        node *= node > 1
    nearby.position[0, count : count + _RUN] = np.inf
    nearby.support2[:count] = -1
    return count


@helper
def _add_leaf(tree: Tree, start: int, block: Box, reach2: np.float32, nearby: Nearby, count: int) -> int:
    size = min(LEAF, tree.position.shape[1] - start)
    chosen = bits(_gaps2(tree.position, start, block) <= reach2) if size == LEAF else 2**size - 1
    for lane in range(size):  # writing each either way avoids a branch
        at, particle = np.uint64(count), np.uint64(start + lane)
        for axis in range(3):
            nearby.position[axis, at] = tree.position[axis, particle]
        nearby.particles[at] = particle
        count += chosen >> lane & 1
    return count


@helper
def _pick(nearby: Nearby, count: int, brick: Box, points: Points, reach2: np.float32, search: Search) -> int:
    """Put the candidates of a brick in the search's list, as places in `nearby`, with their squared distances."""
    picked = 0
    for first in range(0, count, _RUN):
        chosen = 0
        for step in range(0, _RUN, WIDTH):
            chosen |= bits(_gaps2(nearby.position, first + step, brick) <= reach2) << step
        while chosen:
            place = first + trailing_zeros(chosen)
            search.members[np.uint64(picked)] = place
            store(search.distances, picked * WIDTH, distance2_to(nearby.position, place, points, np.float32(0)))
            picked, chosen = picked + 1, chosen & (chosen - 1)
    return picked


@helper
def _claim(search: Search, picked: int, radius2: Lanes, nearby: Nearby) -> None:
    """Raise the squared supports of the candidates that are within the cells' radii."""
    for i in range(picked):
        distance2 = load(search.distances, i * WIDTH)
        place = np.uint64(search.members[i])
        nearby.support2[place] = max(nearby.support2[place], largest(where(distance2 <= radius2, distance2, -1)))


@helper
def _hand_over(nearby: Nearby, count: int, support2: Array) -> None:
    """Raise the squared supports of all threads to those in the list."""
    for place in range(count):
        if nearby.support2[place] > support2[np.uint64(nearby.particles[place])]:
            raise_to(support2, nearby.particles[place], nearby.support2[place])


@helper
def _gaps2(position: Array, start: int, box: Box) -> Lanes:
    """Squared distances from sixteen particles to a box. They round so that they never exceed those to its cells."""
    row = position.shape[1]
    return norm2(
        _gap(load(position, start), box[0][0], box[1][0]),
        _gap(load(position, start + row), box[0][1], box[1][1]),
        _gap(load(position, start + 2 * row), box[0][2], box[1][2]),
    )


@helper
def _gap(coordinates: Lanes, low: np.float32, high: np.float32) -> Lanes:
    return positive_part(maximum(low - coordinates, coordinates - high))


@helper
def _box_gap2(node: Array, box: Box) -> np.float32:
    total = np.float32(0)
    for axis in range(3):
        total += max(box[0][axis] - node[3 + axis], node[axis] - box[1][axis], np.float32(0)) ** 2
    return total
