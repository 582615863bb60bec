"""Where a survey would have found galaxies, and how many, if there were no structure. The observer is at the origin."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.grid import Array, Grid
from ..runtime import threads
from ..sources.tracers import even_points
from .footprint import NarrowHoles
from .sky import EdgeTest, SkyMap, centres_of, galactic_height, pixel_area, pixels_of, search_tree

_SHELLS = 200
_SMOOTHING = 0.1  # of the survey's depth: wider than its voids, so that they stay out of n(z)
# Voids cannot be seen below this many galaxies per Mpc^3, unless the whole sample is nearly as sparse.
_SPARSE, _SPARSE_SHARE = 3e-4, 0.2
_BATCH = 2**20
_SIDES = (16, 4, 1)  # of the blocks of a mask, in cells


@dataclass(frozen=True)
class AngularSelection:
    """The completeness is the product of the maps. Only what is also in `searched` is searched for voids."""

    maps: tuple[SkyMap, ...]
    searched: SkyMap | None = None
    min_height: float = 0.0  # the sine of the minimum Galactic latitude
    vetoes: tuple[SkyMap, ...] = ()  # the completeness is 0 where one of these is positive

    def at(self, directions: Array) -> Array:
        values = np.ones(directions.shape[1])
        if self.min_height:
            values[galactic_height(directions) < self.min_height] = 0
        for each in self.maps:
            live = slice(None) if values.all() else np.flatnonzero(values)
            values[live] *= each.at(directions[:, live])
        for each in self.vetoes:
            live = np.flatnonzero(values)
            values[live] *= each.at(directions[:, live]) <= 0
        return values

    @property
    def given_maps(self) -> tuple[SkyMap, ...]:
        """The maps without the estimated footprint, which comes first if there is one."""
        return self.maps if self.searched is None else self.maps[1:]

    def is_searched(self, directions: Array) -> Array:
        inside = np.ones(directions.shape[1], bool) if self.searched is None else self.searched.at(directions) > 0
        # The map that is searched lies within the estimated footprint, since both come from the same objects.
        others = replace(self, maps=self.given_maps)
        if others.maps or others.vetoes or others.min_height:
            inside[inside] = others.at(directions[:, inside]) > 0
        return inside

    def outline(self, angle: float) -> "AngularSelection":
        """Give the selection without the detail that is much smaller than this angle in radians."""
        outlines = [each.outline(angle) for each in self.vetoes]
        vetoes = tuple(outline for outline in outlines if len(outline.pixels))
        return replace(self, maps=tuple(each.outline(angle) for each in self.maps), vetoes=vetoes)

    def edge_test(self) -> EdgeTest:
        borders = [each.border for each in (*self.maps, *self.vetoes, self.searched) if each is not None]
        trees = [(search_tree(border[0].T), border[1]) for border in borders]

        def test(directions: Array, angles: Array) -> Array:
            clear = np.ones(len(angles), bool)
            if self.min_height:
                clear &= np.abs(galactic_height(directions) - self.min_height) > angles
            for tree, slack in trees:
                clear &= (
                    tree.query(directions.T, distance_upper_bound=angles.max(initial=0) + slack)[0] > angles + slack
                )
            return clear

        return test

    @cached_property
    def _samples(self) -> tuple[Array, float]:
        """Directions that cover the first map evenly, and the area that each stands for."""
        first = self.maps[0]
        factor = 2 ** max(math.ceil(math.log(2**15 / len(first.pixels), 4)), 0)
        if factor > 1 and first.nside & (first.nside - 1) == 0:
            nested = pixels_of(centres_of(first.pixels, first.nside, first.order), first.nside)
            pixels = (factor**2 * nested[:, None] + np.arange(factor**2)).ravel()
            first = SkyMap(first.nside * factor, pixels, np.ones(len(pixels)), "nested", first.frame)
        step = len(first.pixels) // _BATCH * 2 + 1
        return replace(first, pixels=first.pixels[::step]).centres, step * pixel_area(first.nside)

    @cached_property
    def directions(self) -> Array:
        return self._samples[0][:, self.at(self._samples[0]) > 0]

    @cached_property
    def area(self) -> float:
        """The area in steradians, weighted by the completeness."""
        return float(self.at(self.directions).sum() * self._samples[1])


@dataclass(frozen=True)
class RadialSelection:
    """Smooth models in equal shells: galaxies per Mpc^3 where the survey is complete, and their mean weight."""

    edges: Array
    density: Array
    weight: Array

    @classmethod
    def of(cls, distance: Array, weight: Array, area: float) -> "RadialSelection":
        edges = np.linspace(distance.min(), distance.max(), _SHELLS + 1)
        volumes = area * np.diff(edges**3) / 3
        counts, sums = (
            _smooth_density(np.histogram(distance, edges, weights=each)[0], volumes) for each in (None, weight)
        )
        return cls(edges, counts * len(distance) / (counts @ volumes), sums / np.maximum(counts, 1e-300))

    def shell_of(self, distance: Array) -> Array:
        return (self.edges.searchsorted(distance) - 1).clip(0, len(self.density) - 1)

    def angular_spacing(self, distance: Array) -> Array:
        """Give the mean spacing of the galaxies at these distances, as an angle in radians."""
        return 1 / np.maximum(np.cbrt(self.density[self.shell_of(distance)]) * distance, 1e-9)

    def sparse_from(self, median: float, unit: float) -> float | None:
        """Find the distance, beyond the median, at which the sample becomes too sparse to show voids, or None."""
        middle = int(self.shell_of(np.array(median)))
        thin = np.flatnonzero(self.density[middle:] < min(_SPARSE / unit**3, _SPARSE_SHARE * self.density[middle]))
        return float(self.edges[middle + thin[0]]) if len(thin) else None


def _smooth_density(counts: Array, volumes: Array) -> Array:
    """Fit a local exponential around each shell. A plain average would flatten a flux-limited survey's decline."""
    offsets = (np.arange(len(counts)) - np.arange(len(counts))[:, None]) / len(counts)
    window = np.exp(-0.5 * (offsets / _SMOOTHING) ** 2)
    weighted = window @ counts + 1e-300
    mean_offset = (window * offsets) @ counts / weighted
    low, high = np.full(len(counts), -60.0), np.full(len(counts), 60.0)
    for _ in range(30):  # bisect for the slope that gives the observed mean distance
        slope = (low + high) / 2
        expected = window * volumes * np.exp(slope[:, None] * offsets)
        too_far = (expected * offsets).sum(axis=1) / expected.sum(axis=1) > mean_offset
        low, high = np.where(too_far, low, slope), np.where(too_far, slope, high)
    return weighted / expected.sum(axis=1)


@dataclass(frozen=True)
class SelectionFunction:
    angular: AngularSelection
    radial: RadialSelection

    @property
    def outline(self) -> Array:
        """Points (3, n) whose extremes along any axis are those of the survey."""
        return np.hstack([self.angular.directions * distance for distance in self.radial.edges[[0, -1]]])

    @property
    def volume(self) -> float:
        return float(self.angular.area * np.diff(self.radial.edges[[0, -1]] ** 3)[0] / 3)

    def mask(self, grid: Grid, observer: Array) -> Array:
        """Find the cells [z, y, x] whose centres lie where voids are looked for. Narrow holes are among them.

        Looking up the sky is slow, so a block of cells is divided only if an edge of the survey may pass through it.
        """
        (near, far), mask = self.radial.edges[[0, -1]], np.zeros(grid.shape, bool)
        angular = self.angular.outline(grid.spacing / far)
        is_far_from_edge, spacing = angular.edge_test(), self.radial.angular_spacing
        holes = NarrowHoles.find(angular.is_searched, is_far_from_edge, spacing(self.radial.edges))

        def look_up(directions: Array, distance: Array, reach: float) -> tuple[Array, Array]:
            """Flag the blocks that lie wholly on the searched sky, and those that lie wholly off it."""
            searched = angular.is_searched(directions)
            if reach == 0:
                masked = np.flatnonzero(~searched)
                searched[masked] = holes.contain(directions[:, masked], spacing(distance[masked]))
                return searched, ~searched
            angles = np.arcsin(np.minimum(reach / distance, 1))
            angles[~searched] += np.minimum(spacing(distance[~searched]), holes.widths[-1])  # it may lie in a hole
            is_even = is_far_from_edge(directions, angles) & (distance > reach)
            return is_even & searched, is_even & ~searched

        def fill(planes: slice) -> None:
            blocks = -(-grid.cells // _SIDES[0])
            slab = np.zeros((_SIDES[0], blocks * _SIDES[0], blocks * _SIDES[0]), bool)
            corners = _SIDES[0] * np.indices((blocks, blocks, 1)).reshape(3, -1)
            on_sky = np.zeros(blocks**2, bool)
            for side, smaller in zip(_SIDES, (*_SIDES[1:], 1), strict=True):
                x, y, z = place = (
                    grid.position(corners + np.array([[0], [0], [planes.start]]) + (side - 1) / 2) - observer[:, None]
                )
                distance = np.sqrt(x * x + y * y + z * z)
                reach = (side - 1) * grid.spacing * 0.867
                is_left = (distance + reach >= max(near, 1e-9)) & (distance - reach <= far)
                rows = np.flatnonzero(is_left & ~on_sky)
                beyond = np.maximum(distance[rows], 1e-9)
                on_sky[rows], is_off_sky = look_up(place[:, rows] / beyond, beyond, reach)
                is_left[rows[is_off_sky]] = False
                is_inside = is_left & on_sky & (distance - reach >= near) & (distance + reach <= far)
                i, j, k = corners[:, is_inside] // side
                slab.reshape(-1, side, len(slab[0]) // side, side, len(slab[0]) // side, side)[k, :, j, :, i] = True
                rows = np.flatnonzero(is_left & ~is_inside)
                steps = smaller * np.indices((side // smaller,) * 3).reshape(3, 1, -1)
                corners, on_sky = (corners[:, rows, None] + steps).reshape(3, -1), on_sky[rows].repeat(steps.shape[2])
            for plane, values in zip(mask[planes], slab, strict=False):
                if len(rows := np.flatnonzero(values.any(axis=1))):  # the pages of empty rows are never touched
                    plane[rows[0] : rows[-1] + 1] = values[rows[0] : min(rows[-1] + 1, grid.cells), : grid.cells]

        threads.each(fill, threads.spans(grid.cells, _SIDES[0]), "mask")
        return mask

    def share_in_holes(self, mask: Array, grid: Grid, observer: Array) -> float:
        """Estimate the share of a mask's cells that lie in narrow holes."""
        step = grid.cells // 128 + 1
        position = grid.position(step * np.array(np.nonzero(mask[::step, ::step, ::step])[::-1])) - observer[:, None]
        in_holes = self.angular.at(position / np.linalg.norm(position, axis=0)) == 0
        return np.count_nonzero(in_holes) / max(len(in_holes), 1)

    def even_points(self, count: int, seed: int) -> tuple[Array, Array]:
        """Make about so many positions (3, n) with the expected density, and their weights.

        An even lattice fills the survey's part of the unit ball. It is stretched along the radius to follow n(z), and
        thinned by its fourth coordinate to follow the completeness. The seed picks the stretch of the lattice.
        """
        directions, edges = self.angular.directions, self.radial.edges
        axes = np.linalg.eigh(directions @ directions.T)[1].T  # along which the part's bounding box is tight
        rotated = axes @ directions
        low, high = rotated.min(axis=1).clip(max=0), rotated.max(axis=1).clip(min=0)
        low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
        needed = int(count * np.prod(high - low) / (self.angular.area / 3))
        uneven = any((each.values < 1).any() for each in self.angular.maps)
        within = np.append(0, np.cumsum(self.radial.density * np.diff(edges**3)))

        def place(part: slice) -> Array:
            lattice = even_points(part.stop - part.start, part.start + 1009 * seed % 2**30, 4 if uneven else 3)
            points = axes.T @ (low[:, None] + (high - low)[:, None] * lattice[:3])
            radius = np.linalg.norm(points, axis=0)
            kept = np.flatnonzero((radius > 0) & (radius < 1))
            kept = kept[self.angular.at(points[:, kept] / radius[kept]) > (lattice[3, kept] if uneven else 0)]
            distance = np.cbrt(np.interp(radius[kept] ** 3 * within[-1], within, edges**3))
            return points[:, kept] * (distance / radius[kept])

        position = np.hstack(threads.each(place, threads.spans(needed, 2**16)))
        return position, self.radial.weight[self.radial.shell_of(np.linalg.norm(position, axis=0))]
