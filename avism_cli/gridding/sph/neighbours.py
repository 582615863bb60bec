"""Exact nearest neighbours for sixteen nearby points at once, one in each lane.

The points walk the tree together, nearer child first. Each has a bound, the squared distance beyond which nothing
can be its neighbour, and a particle joins their common list if it is within any bound. As the list fills, the bounds
are tightened and it is weeded. So the list stays short even where a halo lies beside a void.

    radius2 = find(tree, search, points, wanted, k, least, True)
    count = first_batch(tree, search, points, radius2)
    while count:
        ...  # search.members[:count] and search.distances hold every neighbour, among some other particles
        count = next_batch(tree, search, points, radius2)
"""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper
from ...runtime.kernels.operations import (
    Lanes,
    Mask,
    absolute,
    aligned,
    how_many,
    largest,
    load,
    maximum,
    minimum,
    multiply_add,
    next_up,
    positive_part,
    prefetch,
    raise_to,
    root,
    some,
    spread,
    store,
    where,
)
from .kth_nearest import narrow
from .tree import LEAF, Tree

Points = tuple[Lanes, Lanes, Lanes]

NOWHERE = -1.0  # the squared radius of a lane that wants no neighbours
FAR = 1e30
_DEPTH = 64
_PENDING, _LISTED = 0, 1


class Search(NamedTuple):
    """One thread's working memory."""

    members: Array  # the list of particles
    distances: Array  # the squared distances of each member, in lanes
    spare: Array  # as long as `distances`
    stack: Array  # nodes still to visit
    gaps: Array  # the squared distances of each one's box, in lanes
    last: Array  # x, y, z and radius of the points of the last search
    state: Array  # the stack's height; the list's length, or 0 if it lacks some neighbour


def new_search(neighbours: int) -> Search:
    # Sixteen points have fewer than 16 k particles strictly inside their radii, so weeding can always make room.
    capacity = (WIDTH + 2) * neighbours + 2048
    return Search(
        np.empty(capacity, np.int64),
        aligned(capacity * WIDTH),
        aligned(capacity * WIDTH),
        np.empty(_DEPTH, np.int64),
        aligned(_DEPTH * WIDTH),
        np.repeat(np.array([[0], [0], [0], [FAR]], np.float32), WIDTH, axis=1),
        np.zeros(2, np.int64),
    )


@helper
def find(tree: Tree, search: Search, points: Points, wanted: Mask, k: int, least: np.float32, listing: bool) -> Lanes:
    """Each wanted point's squared distance to its k-th nearest particle, or `least` if that is greater.

    It is infinite where the tree has fewer than k particles. With `listing`, the neighbours are kept for the batches.
    """
    certain = where(wanted, maximum(_bound_from_last(search, points), least), NOWHERE)
    radius2 = _search_within(tree, search, points, certain, k, least, listing)
    _remember(search, points, radius2)
    return where(radius2 < FAR, radius2, np.inf)


@helper
def _search_within(
    tree: Tree, search: Search, points: Points, radius2: Lanes, k: int, least: np.float32, listing: bool
) -> Lanes:
    """Lower the squared radii to those of the k-th particles. The bounds tighten as the list fills."""
    room = len(search.members) - LEAF
    bound = where(radius2 >= 0, next_up(maximum(radius2, 0)), 0)
    count, limit, whole = 0, k + k // 2 + LEAF, True
    _start(search)
    while True:
        count = _collect(tree, search, points, bound, count, limit)
        finished = search.state[_PENDING] == 0
        full = count >= room
        radius2 = narrow(search.distances, count, k, radius2, least, finished or full, search.spare)
        bound = minimum(bound, next_up(maximum(radius2, 0)))
        count = _weed(search, count, bound) if listing or not finished else 0
        if finished:
            search.state[_LISTED] = count if whole else 0
            return radius2
        if full and count > room - k:
            # A crowd within `least`, or tied at the radius, cannot change the answer. Leave it to the batches.
            bound, whole = where(radius2 > least, radius2, 0), False
            count = _weed(search, count, bound)
        limit = min(count + count // 2 + k, room)


@helper
def _remember(search: Search, points: Points, radius2: Lanes) -> None:
    for axis in range(3):
        store(search.last[axis], 0, points[axis])
    store(search.last[3], 0, where(radius2 >= 0, root(radius2), FAR))


@helper
def forget_last(search: Search) -> None:
    store(search.last[3], 0, spread(FAR))


@helper
def _bound_from_last(search: Search, points: Points) -> Lanes:
    """A sphere that takes in one of the last search's spheres has at least k particles."""
    radius = spread(FAR)
    for lane in range(WIDTH):
        radius = minimum(radius, root(distance2_to(search.last, lane, points, np.float32(0))) + search.last[3, lane])
    return minimum(radius * radius * 1.01, FAR)


@helper
def first_batch(tree: Tree, search: Search, points: Points, radius2: Lanes) -> int:
    """Start on the particles within the radii. Mostly `find` has left them all in the list."""
    if search.state[_LISTED]:
        return search.state[_LISTED]
    _start(search)
    return next_batch(tree, search, points, radius2)


@helper
def next_batch(tree: Tree, search: Search, points: Points, radius2: Lanes) -> int:
    if search.state[_PENDING] == 0:
        return 0
    bound = where(radius2 >= 0, next_up(minimum(radius2, FAR)), 0)
    return _collect(tree, search, points, bound, 0, len(search.members) - LEAF)


@helper
def claim_neighbours(tree: Tree, search: Search, points: Points, radius2: Lanes, support2: Array) -> Lanes:
    """Raise the neighbours' squared supports. Returns each cell's squared distance to the furthest of them."""
    furthest2 = spread(NOWHERE)
    count = first_batch(tree, search, points, radius2)
    while count:
        for i in range(count):
            distance2 = load(search.distances, i * WIDTH)
            claimed = where(distance2 <= radius2, distance2, NOWHERE)
            furthest2 = maximum(furthest2, claimed)
            particle = np.uint64(search.members[i])
            if some(claimed > support2[particle]):
                raise_to(support2, particle, largest(claimed))
        count = next_batch(tree, search, points, radius2)
    return furthest2


@helper
def _start(search: Search) -> None:
    search.stack[0] = 1
    store(search.gaps, 0, spread(0))
    search.state[_PENDING] = 1


@helper
def _collect(tree: Tree, search: Search, points: Points, bound: Lanes, count: int, limit: int) -> int:
    """Walk on, listing the particles below any bound, until the list reaches `limit` or the tree ends."""
    x, y, z = points
    outermost = maximum(absolute(x), maximum(absolute(y), absolute(z))) + root(bound)
    period = tree.period if some(outermost > 0.499 * tree.period) else np.float32(0)
    first_leaf = len(tree.boxes) // 2
    pending = search.state[_PENDING]
    while pending and count < limit:
        pending -= 1
        node = search.stack[pending]
        if not some(load(search.gaps, pending * WIDTH) < bound):
            continue
        while node < first_leaf:
            _prefetch_below(tree, node)
            left, right = _gaps2(tree.boxes, node, points, period)
            if not some(right < bound):  # high in the tree these branches are foreseen, so the steps overlap
                node = 2 * node
                if not some(left < bound):
                    break
            elif not some(left < bound):
                node = 2 * node + 1
            else:
                flip = how_many((right < left) & (right < bound)) > how_many((left < right) & (left < bound))
                search.stack[pending], node = 2 * node + 1 - flip, 2 * node + flip
                store(search.gaps, pending * WIDTH, where(spread(flip) > 0, left, right))
                pending += 1
        else:
            start = (node - first_leaf) * LEAF
            size = min(LEAF, tree.position.shape[1] - start)
            if period or size < LEAF:
                count = _list_leaf(tree, search, start, size, points, period, bound, count)
            else:  # most leaves get straight code, with no loop and no question about the period
                count = _list_leaf(tree, search, start, LEAF, points, np.float32(0), bound, count)
    search.state[_PENDING] = pending
    return count


@helper
def _list_leaf(
    tree: Tree, search: Search, start: int, size: int, points: Points, period: np.float32, bound: Lanes, count: int
) -> int:
    rest = start + size - size % 4
    for i in range(start, rest, 4):
        distances = (
            distance2_to(tree.position, i, points, period),
            distance2_to(tree.position, i + 1, points, period),
            distance2_to(tree.position, i + 2, points, period),
            distance2_to(tree.position, i + 3, points, period),
        )
        count = _append_four(search, count, (i, i + 1, i + 2, i + 3), distances, bound)
    for i in range(rest, start + size):
        count = _append(search, count, i, distance2_to(tree.position, i, points, period), bound)
    return count


@helper
def _prefetch_below(tree: Tree, node: int) -> None:
    """What the step after this one needs: the grandchildren's boxes, or the children's particles."""
    first_leaf, last = len(tree.boxes) // 2, tree.position.shape[1] - 1
    if 2 * node < first_leaf:
        prefetch(tree.boxes, 24 * node)
        prefetch(tree.boxes, 24 * node + 23)
    else:
        for axis in range(3):
            for leaf in range(3):
                prefetch(tree.position[axis], min((2 * node + leaf - first_leaf) * LEAF, last))


@helper
def _gaps2(boxes: Array, node: int, points: Points, period: np.float32) -> tuple[Lanes, Lanes]:
    """To both children. Most searches are far from a periodic face, and get code that never asks."""
    if period:
        return _gap2(boxes, 2 * node, points, period), _gap2(boxes, 2 * node + 1, points, period)
    return _gap2(boxes, 2 * node, points, np.float32(0)), _gap2(boxes, 2 * node + 1, points, np.float32(0))


@helper
def _weed(search: Search, count: int, bound: Lanes) -> int:
    """Keep the members that are below any bound."""
    kept, rest, listed = 0, count - count % 4, search.distances
    for i in range(0, rest, 4):
        members = _member(search, i), _member(search, i + 1), _member(search, i + 2), _member(search, i + 3)
        distances = (
            load(listed, i * WIDTH),
            load(listed, (i + 1) * WIDTH),
            load(listed, (i + 2) * WIDTH),
            load(listed, (i + 3) * WIDTH),
        )
        kept = _append_four(search, kept, members, distances, bound)
    for i in range(rest, count):
        kept = _append(search, kept, _member(search, i), load(listed, i * WIDTH), bound)
    return kept


@helper
def _member(search: Search, index: int) -> int:
    return search.members[np.uint64(index)]


@helper
def _append(search: Search, count: int, particle: int, distance2: Lanes, bound: Lanes) -> int:
    """List the particle if it is below any bound. Writing it either way avoids a branch."""
    search.members[np.uint64(count)] = particle
    store(search.distances, count * WIDTH, distance2)
    return count + some(distance2 < bound)


@helper
def _append_four(
    search: Search, count: int, particles: tuple[int, ...], distances: tuple[Lanes, ...], bound: Lanes
) -> int:
    """Append four particles that have all been read beforehand.

    Some systems forbid a read to pass an earlier write whose address is not yet known, as a defence against Spectre.
    There, reading and appending one particle at a time makes the whole search about 1.3 times as slow.
    """
    for i in range(4):
        count = _append(search, count, particles[i], distances[i], bound)
    return count


@helper
def distance2_to(position: Array, particle: int, points: Points, period: np.float32) -> Lanes:
    i = np.uint64(particle)
    x, y, z = points[0] - position[0, i], points[1] - position[1, i], points[2] - position[2, i]
    if period:
        x, y, z = _around(x, period), _around(y, period), _around(z, period)
    return norm2(x, y, z)


@helper
def _around(offset: Lanes, period: np.float32) -> Lanes:
    return minimum(absolute(offset), period - absolute(offset))


@helper
def _gap2(boxes: Array, node: int, points: Points, period: np.float32) -> Lanes:
    """Squared distances to a node's box. They round as `distance2_to` does, so they never exceed a particle's."""
    box = boxes[np.uint64(node)]
    return norm2(
        _gap(box[0], box[3], points[0], period),
        _gap(box[1], box[4], points[1], period),
        _gap(box[2], box[5], points[2], period),
    )


@helper
def _gap(low: np.float32, high: np.float32, point: Lanes, period: np.float32) -> Lanes:
    below, above = low - point, point - high
    gap = maximum(below, above)
    if period:
        gap = minimum(gap, period + minimum(below, above))
    return positive_part(gap)


@helper
def norm2(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return multiply_add(z, z, multiply_add(y, y, x * x))  # in the order of avism.x, for `windows.lone_cell`
