"""The parts of a box that its tracers leave empty. `FilledRegion` finds them, for every converter and for a run.

A zoom, a slab or a cone leaves the space outside the tracers' hull empty. Inside the hull, a void can be as empty as a
place without data, and only its shape or its size tells the two apart. A missing file leaves a block with flat faces,
and with the usual density right beside them. A light cone's shell leaves a ball. Any other shape counts if it is larger
than any void: a cube that should hold many objects is slid through the box, and the empty ones are added up.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..sources.tracers import even_points_in_box, sampled

_PER_CUBE, _MIN_SIDE = 100, 14.0  # the objects that a cube should hold, and its minimum side in Mpc
_THIN = 0.2  # of the box
_CELLS_PER_CUBE, _MAX_FINE_CELLS = 4, 128
# In Mpc. Within a neighbourhood of this side, voids leave less empty than a ball of this radius.
_NEIGHBOURHOOD, _LARGEST_EMPTY_RADIUS = 120.0, 45.0

_MAX_FOR_BALL = 2**15
_MIN_EXPECTED = 150  # of the sampled objects, in a ball or a block
_LARGEST_VOID = 60.0  # Mpc; no real void is quite empty out to this radius
_SHELL = 1.1  # out to this multiple of the radius, the density must be usual
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)], np.float32)

PROBES = 20000  # points that measure a share of a volume
_MAX_OBJECTS, _PER_CELL, _MAX_CELLS, _MAX_TRIES = 2**17, 25, 16, 12
_LAYER = 0.1  # the thickness of the layer beside a face, as a share of the block's shortest side
_STRAY = 0.02  # of the expected objects, which may lie just within a block's rim
_USUAL = 0.5  # of the mean density, which a ball's shell and the layers beside most faces must have
_MAX_GLANCED = 2**18  # objects; so many leave no large block empty even in a deep void
_MIN_OBJECTS = 1000  # with fewer, nothing can be said of a box
_MOSTLY_EMPTY = 0.6  # the galaxies of a small box leave fewer of its blocks empty
_PER_BLOCK = 100  # objects; no void leaves a block empty that should hold so many
# The hull is the space between the tracers' extremes along these directions.
_DIRECTIONS = np.array([step for step in product(range(-2, 3), repeat=3) if step > (0, 0, 0)], np.float32)


class EmptySpace(NamedTuple):
    cells: Array  # flags [x, y, z], with a margin of one cell
    grid: Grid
    deep_cells: Array  # those that no object is near

    def contains(self, position: Array) -> Array:
        return self.cells[tuple(self.grid.cell(position))]

    def __str__(self) -> str:
        return f"{self.cells.mean():.0%} of the box is empty, in a region that is larger than any void"


def find_empty_space(position: Array, box: float, share: float = 1.0) -> EmptySpace | None:
    """Find the space that some positions (3, n) in this `share` of the box leave empty. It may cross the faces."""
    side = max(box * np.cbrt(share * _PER_CUBE / position.shape[1]), _MIN_SIDE)
    grid = Grid(min(int(_CELLS_PER_CUBE * box / side), _MAX_FINE_CELLS), box, True)
    if grid.cells < 2 * _CELLS_PER_CUBE:
        return None
    is_occupied = np.zeros(grid.shape, bool)
    is_occupied[tuple(grid.cell(position))] = True
    is_empty = _covered_by(window_sums(is_occupied, _CELLS_PER_CUBE) == 0, _CELLS_PER_CUBE)
    width = min(round(_NEIGHBOURHOOD / grid.spacing), grid.cells)
    if width > _CELLS_PER_CUBE:
        is_large = window_sums(is_empty, width) * grid.spacing**3 > 4 / 3 * np.pi * _LARGEST_EMPTY_RADIUS**3
        is_empty &= _covered_by(is_large, width)
    if not is_empty.any():
        return None
    empty_around = np.roll(window_sums(is_empty, 3), 1, (0, 1, 2))
    return EmptySpace(empty_around > 0, grid, empty_around == 27)


def window_sums(flags: Array, width: int) -> Array:
    """Count the flagged cells in the cube of this width that starts at each cell of a periodic grid."""
    sums = flags
    for _ in range(3):
        running = np.cumsum(np.concatenate([sums, sums[:width]]), axis=0, dtype=np.int32)
        sums = np.roll(running[width:] - running[:-width], 1, axis=0).transpose(1, 2, 0)
    return sums


def _covered_by(corners: Array, width: int) -> Array:
    """Flag the cells in the cubes of this width that start at the flagged corners."""
    return np.roll(window_sums(corners, width), width - 1, (0, 1, 2)) > 0 if corners.any() else corners


class Hollow(NamedTuple):
    centre: Array
    radius: float
    share: float  # of the hull

    def contains(self, position: Array) -> Array:
        return _distances(position, self.centre) < self.radius

    def __str__(self) -> str:
        return f"a ball of radius {self.radius:.4g} Mpc is empty, and takes {self.share:.0%} of the objects' volume"


def find_hollow(position: Array, probes: Array, start: Array | None, origin: Array, fills_box: bool) -> Hollow | None:
    """Find the hollow among some positions (3, n), if there is one. The `probes` (3, m) fill their hull evenly.

    The search begins at an empty place, if there is such a `start`. The `origin` of the table is the likeliest centre.
    """
    sample = position[:, sampled(position, _MAX_FOR_BALL)]
    sample, probes = sample.astype(np.float32), probes.astype(np.float32)

    def around(centre: Array, objects: Array = sample) -> Hollow:
        radius = float(_distances(objects, centre).min())
        return Hollow(centre, radius, float(np.mean(_distances(probes, centre) < radius)))

    best = at_origin = around(origin)
    if start is not None:
        best, step = around(start), float(np.ptp(probes, axis=1).max()) / 8
        for _ in range(100):
            moved = max((around(best.centre + step * each) for each in _STEPS), key=lambda hollow: hollow.share)
            best, step = (moved, step) if moved.share > best.share else (best, step / 2)
            if step < 1e-3 * best.radius:
                break
    is_at_origin = at_origin.share >= 0.9 * best.share
    hollow = around(origin if is_at_origin else best.centre, position)
    if hollow.share * sample.shape[1] < _MIN_EXPECTED * (1 - hollow.share):
        return None
    if is_at_origin and not fills_box:
        return hollow
    found = np.mean(_distances(sample, hollow.centre) < _SHELL * hollow.radius)
    expected = (np.mean(_distances(probes, hollow.centre) < _SHELL * hollow.radius) - hollow.share) / (1 - hollow.share)
    return hollow if hollow.radius > _LARGEST_VOID and found > _USUAL * expected else None


def _distances(position: Array, centre: Array) -> Array:
    x, y, z = (values - float(place) for values, place in zip(position, centre, strict=True))
    return np.sqrt(x * x + y * y + z * z)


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


class FilledRegion:
    """The hull of some positions (3, n) in a box around the origin, without the `gaps` that have been left out."""

    def __init__(self, position: Array, box: float) -> None:
        self._position, self._count, self._box = position, position.shape[1], box
        self.gaps: list[Gap | Hollow | EmptySpace] = []

    @cached_property
    def _extremes(self) -> list[tuple[float, float]]:
        projections = (direction @ self._position for direction in _DIRECTIONS)
        return [(along.min(), along.max()) for along in projections]

    def contains(self, position: Array) -> Array:
        """Say which positions (3, ...) lie in the region."""
        points = position.reshape(3, -1)
        rows = np.arange(points.shape[1])
        for direction, (low, high) in zip(_DIRECTIONS, self._extremes, strict=True):
            along = direction @ points
            is_within = (along >= low) & (along <= high)
            if not is_within.all():
                points, rows = points.compress(is_within, 1), rows[is_within]
        inside = np.zeros(position.shape[1:], bool)
        inside.ravel()[rows] = ~np.any([gap.contains(points) for gap in self.gaps], axis=0)
        return inside

    def share_outside(self, probes: Array | None = None) -> float:
        """Give the share of a volume that lies outside the region, or 0 if chance alone would leave that much.

        The volume is the box, or else the one that the `probes` (3, n) fill evenly.
        """
        if probes is None:
            probes = even_points_in_box(PROBES, self._box)
        share = 1 - float(self.contains(probes).mean())
        return share if share > 0.06 + 4 * np.log(self._count) ** 2 / self._count else 0.0

    def _share_in_empty_blocks(self) -> float:
        """Give the share of the box in empty blocks that are too large for any void, or 0 if that is below 5%."""
        sample = self._position[:, sampled(self._position, 2**16)]
        side = min(int(np.cbrt(sample.shape[1] / _PER_BLOCK)), 8)
        if side < 2:
            return 0.0
        x, y, z = Grid(side, self._box, False).cell(sample)
        share = float(np.mean(np.bincount((z * side + y) * side + x, minlength=side**3) == 0))
        return share if share > 0.05 else 0.0

    def describe_empty_part(self) -> str | None:
        """Say which part of the box the objects leave empty, if no void explains it. A full box is quickly told."""
        if self._count < _MIN_OBJECTS:
            return None
        position = self._position[:, :: max(self._count // _MAX_GLANCED, 1)]
        box = self._box
        grid = Grid(min(int(2 * np.cbrt(self._count / _PER_CELL)), 24), box, False)
        x, y, z = (grid.cell(axis) for axis in position)
        is_occupied = np.zeros(grid.shape, bool)
        is_occupied.ravel()[(x * grid.cells + y) * grid.cells + z] = True
        if window_sums(is_occupied, 2).all():
            return None
        # Early on, particles still lie near their initial lattice, which ends half a spacing from each face.
        probes = even_points_in_box(PROBES, box * (1 - 1 / np.cbrt(self._count)))
        in_blocks = self._share_in_empty_blocks()
        if share := self.share_outside(probes) or (in_blocks if in_blocks > _MOSTLY_EMPTY else 0):
            return f"{share:.0%} of the box is empty"
        found = next(iter(self.find_gaps()), None) or find_empty_space(self._position, box)
        return None if found is None else str(found)

    def find_empty_space(self) -> EmptySpace | None:
        """Find the space that no void explains, unless the region leaves nearly all of it out already."""
        share = 1 - self.share_outside()
        # A thin slab would be lost in the margin of cells that suit the density of the whole box.
        found = find_empty_space(self._position, self._box, share if share < _THIN else 1.0)
        if found is None:
            return None
        probes = found.grid.centres[np.array(np.nonzero(found.deep_cells))]
        return found if self.contains(probes[:, :: probes.shape[1] // PROBES + 1]).any() else None

    def find_hollow(self, origin: Array, fills_box: bool) -> Hollow | None:
        """Find an empty ball that no void explains. `origin` is that of the table."""
        position = self._sample
        grid = Grid(max(min(int(np.cbrt(position.shape[1] / _PER_CELL)), _MAX_CELLS), 2), self._box, True)
        empty = _empty_cells(position, grid)
        if fills_box and empty.size == 0:
            return None
        empty = empty[:, self.contains(empty)]
        probes = even_points_in_box(2**16, self._box)
        probes = probes[:, self.contains(probes)][:, :PROBES]
        if probes.size == 0:
            return None
        return find_hollow(self._position, probes, empty[:, 0] if empty.size else None, origin, fills_box)

    @cached_property
    def _sample(self) -> Array:
        return self._position[:, sampled(self._position, _MAX_OBJECTS)]

    def find_gaps(self, only_in_hull: bool = False) -> list[Gap]:
        """Find the empty blocks that clustering cannot explain. Each is grown from an empty cell of a coarse grid."""
        position, box = self._sample, self._box
        grid = Grid(min(int(np.cbrt(position.shape[1] / _PER_CELL)), _MAX_CELLS), box, True)
        seeds = _empty_cells(position, grid) if grid.cells >= 3 else np.empty((3, 0))
        if seeds.size == 0:
            return []
        even = even_points_in_box(2**16, box)
        gaps = list[Gap]()
        margin = 0.3 * grid.spacing
        if only_in_hull:
            seeds, even = seeds[:, self.contains(seeds)], even[:, self.contains(even)]
        for _ in range(_MAX_TRIES):
            if seeds.size == 0:
                break
            block = _grown(Gap(seeds[:, 0], np.full(3, 0.499 * grid.spacing), box), position)
            # A face that stopped while it was small can lie beyond the gap's edge, and hold the others back.
            for _ in range(2):
                block = _grown(block._replace(half_sides=block.half_sides - margin), position, margin)
            share = float(block.contains(even).mean())
            is_large = share * position.shape[1] >= _MIN_EXPECTED
            is_empty = block.contains(position).mean() < _STRAY * share < _STRAY
            if is_large and is_empty and _has_sharp_faces(block, position, even):
                gaps.append(block._replace(expected=self._count * share / (1 - share)))
            seeds = seeds[:, ~block.contains(seeds)]
        return gaps


def _empty_cells(position: Array, grid: Grid) -> Array:
    """Give the centres (3, n) of the cells without an object. Those with the most empty neighbours come first."""
    empty = np.ones(grid.shape, bool)
    empty[tuple(grid.cell(position))] = False
    neighbours = np.sum([np.roll(empty, step, (0, 1, 2)) for step in product((-1, 0, 1), repeat=3)], axis=0)
    return grid.position(np.array(np.nonzero(empty)))[:, np.argsort(-neighbours[empty], kind="stable")]


def _grown(block: Gap, position: Array, margin: float = 0.0) -> Gap:
    """Move all faces outwards in small steps, each until it meets an object that is not within `margin` of its rim."""
    offsets = block.offsets(position)
    ends = np.array([-block.half_sides, block.half_sides])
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
    """Say how far the points that lie in front of a face are from it."""
    for other in {0, 1, 2} - {axis}:
        offsets = offsets[:, (offsets[other] - ends[0, other]) % box < ends[1, other] - ends[0, other]]
    return (offsets[axis] - ends[side, axis]) * (2 * side - 1) % box


def _has_sharp_faces(block: Gap, position: Array, even: Array) -> bool:
    ends = np.array([-block.half_sides, block.half_sides])
    layer = 2 * _LAYER * block.half_sides.min()
    samples, ratios = [block.offsets(position), block.offsets(even)], []
    for side, axis in product(range(2), np.flatnonzero(block.half_sides < 0.45 * block.box).tolist()):
        found, expected = (
            np.count_nonzero(_ahead(each, ends, side, axis, block.box) < layer) / each.shape[1] for each in samples
        )
        if expected * position.shape[1] >= 5:
            ratios.append(found / expected)
    return len(ratios) >= 2 and bool(np.quantile(ratios, 0.25) > _USUAL)
