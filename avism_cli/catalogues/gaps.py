"""Empty blocks of a box that show a missing file or a cut, and that clustering cannot explain.

A void can be as empty as such a block. But a void is rounded and its density rises slowly, so the largest empty block
inside it has few objects next to its faces. A missing part has flat faces, with the usual density right beside them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..survey.lattice import even_points
from .sanity import Hull

_MOST_OBJECTS, _PER_CELL, _MOST_CELLS, _MOST_TRIED = 2**17, 25, 16, 12
_FEWEST_EXPECTED = 150  # objects in a block
_LAYER = 0.1  # the thickness of the layer beside a face, as a share of the block's shortest side
_STRAY = 0.02  # of the expected objects, which may lie just within a block's rim
_USUAL = 0.5  # of the mean density, which the layers beside most faces must have


class Gap(NamedTuple):
    """A block, which may reach across the faces of the box."""

    centre: Array
    half_sides: Array
    box: float
    expected: float = 0.0  # the number of objects in it

    def offsets(self, position: Array) -> Array:
        centre = self.centre.reshape(3, *[1] * (position.ndim - 1))
        return (position - centre + self.box / 2) % self.box - self.box / 2

    def contains(self, position: Array) -> Array:
        x, y, z = np.abs(self.offsets(position))
        return (x <= self.half_sides[0]) & (y <= self.half_sides[1]) & (z <= self.half_sides[2])

    def __str__(self) -> str:
        sides = " x ".join(f"{2 * half:.3g}" for half in self.half_sides)
        place = ", ".join(f"{each:.3g}" for each in (self.centre + self.box / 2) % self.box)
        return (
            f"{self.expected:.0f} objects are expected in a block of {sides} Mpc around ({place}) Mpc from the corner "
            "of the box, and none is there"
        )


def find_gaps(position: Array, hull: Hull | None, box: float) -> list[Gap]:
    """The gaps among positions (3, n) in a box around the origin. With a `hull`, only its inside counts."""
    count = position.shape[1]
    if count > _MOST_OBJECTS:
        position = position[:, np.random.default_rng(0).integers(0, count, _MOST_OBJECTS)]
    grid = Grid(min(int(np.cbrt(position.shape[1] / _PER_CELL)), _MOST_CELLS), box, True)
    if grid.cells < 3:
        return []
    empty = np.ones(grid.shape, bool)
    empty[tuple(grid.cell(position))] = False
    seeds = grid.position(np.array(np.nonzero(empty)))
    if seeds.size == 0:
        return []
    around = sum(np.roll(empty, step, (0, 1, 2)).astype(int) for step in product((-1, 0, 1), repeat=3))
    seeds = seeds[:, np.argsort(-np.asarray(around)[empty], kind="stable")]
    even, gaps, margin = (even_points(2**16) - 0.5) * box, list[Gap](), 0.3 * grid.spacing
    if hull:
        seeds, even = seeds[:, hull.contains(seeds)], even[:, hull.contains(even)]
    for _ in range(_MOST_TRIED):
        if seeds.size == 0:
            break
        block = _grown(Gap(seeds[:, 0], np.full(3, 0.499 * grid.spacing), box), position)
        # A face that stopped while it was small can lie beyond the gap's edge, and hold the others back.
        for _ in range(2):
            block = _grown(block._replace(half_sides=block.half_sides - margin), position, margin)
        share = float(block.contains(even).mean())
        is_empty = block.contains(position).mean() < _STRAY * share < _STRAY
        if share * position.shape[1] >= _FEWEST_EXPECTED and is_empty and _has_sharp_faces(block, position, even):
            gaps.append(block._replace(expected=count * share / (1 - share)))
        seeds = seeds[:, ~block.contains(seeds)]
    return gaps


def _grown(block: Gap, position: Array, margin: float = 0.0) -> Gap:
    """Move all faces outwards in small steps, each until it meets an object that is not within `margin` of its rim."""
    offsets, ends = block.offsets(position), np.array([-block.half_sides, block.half_sides])
    step, moving = block.box / 48, list(product(range(2), range(3)))
    while moving:
        for side, axis in list(moving):
            rim = np.outer([1, -1], np.arange(3) != axis) * np.minimum(margin, (ends[1] - ends[0]) / 4)
            ahead = _ahead(offsets, ends + rim, side, axis, block.box)
            room = min(ahead.min(initial=np.inf) * 0.999, block.box - (ends[1, axis] - ends[0, axis]))
            ends[side, axis] += min(room, step) * (2 * side - 1)
            if room <= step:
                moving.remove((side, axis))
    return Gap(block.centre + ends.mean(axis=0), (ends[1] - ends[0]) / 2, block.box)


def _ahead(offsets: Array, ends: Array, side: int, axis: int, box: float) -> Array:
    """How far the points that lie in front of a face are from it."""
    for other in {0, 1, 2} - {axis}:
        offsets = offsets[:, (offsets[other] - ends[0, other]) % box < ends[1, other] - ends[0, other]]
    return (offsets[axis] - ends[side, axis]) * (2 * side - 1) % box


def _has_sharp_faces(block: Gap, position: Array, even: Array) -> bool:
    ends, layer = np.array([-block.half_sides, block.half_sides]), 2 * _LAYER * block.half_sides.min()
    samples, ratios = [block.offsets(position), block.offsets(even)], []
    for side, axis in product(range(2), np.flatnonzero(block.half_sides < 0.45 * block.box).tolist()):
        found, expected = (
            np.count_nonzero(_ahead(each, ends, side, axis, block.box) < layer) / each.shape[1] for each in samples
        )
        if expected * position.shape[1] >= 5:
            ratios.append(found / expected)
    return len(ratios) >= 2 and bool(np.quantile(ratios, 0.25) > _USUAL)
