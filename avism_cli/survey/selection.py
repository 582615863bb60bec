"""`Selection`: the volume that is searched for voids, and the density of tracers that is expected in it.

A converter makes a selection from a survey's selection function, or from the region that a table fills. It stores the
mask and the randoms. A finished run gives the same selection back to every analysis.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array, Grid
from ..runtime import memory, threads
from ..sources.tracers import Tracers, even_points, even_points_in_box
from .filling import PROBES, FilledRegion

RANDOMS_PER_TRACER = 8  # randoms are gridded with 8 times the neighbours, so this smooths them as much as the tracers
_MAX_CHECKED = 2**17  # tracers
_RANDOMS_PER_BLOCK, _MIN_DENSITY = 100, 0.1  # the latter is a share of the usual density


@dataclass(frozen=True)
class Selection:
    grid: Grid
    mask: Array | None = None  # [z, y, x]; None if the whole box is searched
    observer: tuple[float, float, float] | None = None  # in Mpc; None unless the tracers are seen on the sky
    randoms: Tracers | None = None  # None if the tracers are expected evenly, or if the randoms have not been read
    distances: tuple[float, float] = (0.0, np.inf)  # from the observer, if the user has chosen a range of redshifts

    @classmethod
    def of_region(
        cls, region: FilledRegion, grid: Grid, count: int, share: float, cosmic_density: float | None
    ) -> "Selection":
        """Make the selection of `count` tracers that are expected evenly in a region with this share of the box.

        With a `cosmic_density` in Msun per Mpc^3, the weights of the randoms are masses that make up that density.
        """
        require_mask_memory(grid)
        centres = grid.position(np.arange(grid.cells))
        planes = (np.array(np.broadcast_arrays(centres, centres[:, None], z)) for z in centres)
        mask = np.array(list(map(region.contains, planes)))
        require_some_cells(mask)
        memory.require(60 * RANDOMS_PER_TRACER * count, "masking this volume", "cut the table down to a cube")
        in_box = int(RANDOMS_PER_TRACER * count / share)
        weight = cosmic_density * grid.box**3 / in_box if cosmic_density else 1.0

        def in_region(part: slice) -> Array:
            points = (even_points(part.stop - part.start, part.start) - 0.5) * grid.box
            return points[:, region.contains(points)]

        points = np.hstack(threads.each(in_region, threads.spans(in_box, 2**16)))
        return cls(grid, mask, randoms=Tracers(points, np.full(points.shape[1], weight)))

    @property
    def share(self) -> float:
        """The share of the box that lies inside the mask."""
        return 1.0 if self.mask is None else np.count_nonzero(self.mask) / self.mask.size

    @property
    def volume(self) -> float:
        """The searched volume in Mpc^3, within the range of distances."""
        near, far = self.distances
        if self.mask is None or self.observer is None or np.isinf(far):
            return self.grid.box**3 * self.share
        x2, y2, z2 = ((self.grid.centres - place) ** 2 for place in self.observer)
        cells = 0
        for plane, height2 in zip(self.mask, z2, strict=True):
            distance2 = (x2 + y2[:, None] + height2)[plane]
            cells += int(np.count_nonzero((distance2 >= near**2) & (distance2 < far**2)))
        if cells == 0:
            raise AvismError(f"no part of the survey lies in that {Option('redshift-range')}; choose another")
        return self.grid.box**3 * (cells / self.mask.size)

    def contains(self, position: Array) -> Array:
        """Say which positions (3, n) lie in the box and its mask."""
        mask = None if self.mask is None else np.ravel(self.mask)

        def look_up(part: slice) -> Array:
            inside = self.grid.contains(position[:, part])
            if mask is None:
                return inside
            x, y, z = self.grid.cell(np.where(inside, position[:, part], 0))
            return inside & mask.take((z * self.grid.cells + y).astype(np.intp) * self.grid.cells + x)

        return threads.filled(np.empty(position.shape[1], bool), look_up)

    def within_distances(self, position: Array) -> Array:
        """Say which positions (n, 3) lie in the range of distances."""
        distance = np.linalg.norm(position - (self.observer or 0), axis=1)
        return (distance >= self.distances[0]) & (distance < self.distances[1])

    def is_beside_mask(self, position: Array) -> Array:
        """Say which positions (3, n) lie in a cell of the mask, or in one of the 26 cells around such a cell."""
        beside, mask = self.grid.contains(position), self.mask
        if mask is not None:
            cells = self.grid.cell(position[:, beside]).T[:, ::-1]
            steps = product((-1, 0, 1), repeat=3)
            neighbours = (mask[tuple((cells + step).clip(0, len(mask) - 1).T)] for step in steps)
            beside[beside] = reduce(np.logical_or, neighbours)
        return beside

    def distance_from_edge(self, centres: Array) -> Array:
        """Give the distance of points (n, 3) from the nearest cell outside the mask, less half a cell, or else 0."""
        from scipy.spatial import cKDTree

        mask, grid = self.mask, self.grid
        assert mask is not None

        def plane(z: int) -> Array:
            return np.pad(mask[z] if 0 <= z < grid.cells else np.zeros_like(mask[0]), 1)

        def cells_on_border(z: int) -> Array:
            here, beside = plane(z), plane(z - 1) | plane(z + 1)
            for axis, step in product((0, 1), (-1, 1)):
                beside |= np.roll(here, step, axis)
            y, x = np.nonzero(beside & ~here)
            return np.array([x - 1, y - 1, np.full_like(x, z)])

        border = grid.position(np.hstack(threads.each(cells_on_border, range(-1, grid.cells + 1))))
        distance = cKDTree(border.T).query(centres)[0] - grid.spacing / 2
        return np.where(mask.T[tuple(grid.cell(centres.T))], distance.clip(0), 0.0)

    def restrict(self, tracers: Tracers) -> Tracers:
        """Keep the tracers in the searched volume. A periodic box wraps them all into it."""
        if self.grid.periodic:
            return replace(tracers, position=self.grid.wrapped(tracers.position))
        return tracers.where(self.contains(tracers.position))

    def even_randoms(self, tracer_count: int) -> Tracers:
        """Make randoms for tracers that are expected evenly. They fill the whole box, until they are restricted."""
        count = int(min(max(4 * tracer_count, 2**20) / self.share, 2**24))
        return Tracers.unweighted(even_points_in_box(count, self.grid.box))

    def as_volumes(self, tracers: Tracers) -> Tracers:
        """Give each tracer, as its weight, the volume in Mpc^3 that it stands for at the density of the randoms."""
        side, density = self._coarse_density
        total = tracers.weight.sum(dtype=float)

        def volumes(part: slice) -> Array:
            x, y, z = self.grid.cell(tracers.position[:, part]) // side
            return tracers.weight[part] / (total * density[z, y, x])

        return replace(tracers, weight=threads.filled(np.empty(len(tracers), np.float32), volumes))

    @cached_property
    def _coarse_density(self) -> tuple[int, Array]:
        """The side of a block in cells, and for each block the randoms' share per Mpc^3 of its part in the mask."""
        from scipy.ndimage import correlate

        assert self.randoms is not None and self.mask is not None
        randoms = self.randoms.sample(2**20).with_total(1)
        randoms = randoms.where(self.contains(randoms.position))
        side = np.cbrt(_RANDOMS_PER_BLOCK * np.count_nonzero(self.mask) / len(randoms))
        step = max(int(side / 4), 1)  # a few cells of each block are enough to tell its part in the mask
        probes = max(round(side / step), 1)
        inside = self.mask[step // 2 :: step, step // 2 :: step, step // 2 :: step]
        blocks = -(-self.grid.cells // (probes * step))
        inside = np.pad(inside, (0, blocks * probes - len(inside))).reshape((blocks, probes) * 3)
        volume = inside.sum(axis=(1, 3, 5)) * (step * self.grid.spacing) ** 3
        block_of_each = np.ravel_multi_index(
            tuple(self.grid.cell(randoms.position[::-1]) // (probes * step)), volume.shape
        )
        share = np.bincount(block_of_each, randoms.weight, volume.size).reshape(volume.shape)
        share, volume = (correlate(each, np.ones((3, 3, 3)), mode="constant") for each in (share, volume))
        usual = np.median(share[volume > 0] / volume[volume > 0]) or 1 / self.volume
        density = np.divide(share, volume, out=np.full(volume.shape, usual), where=volume > 0)
        return probes * step, np.maximum(density, _MIN_DENSITY * usual)

    def require_filled_by(self, tracers: Tracers) -> None:
        """Refuse tracers that fill only a part of the box, or of the volume of the randoms if there are any."""
        tracers = tracers.where(tracers.weight > 0)
        region = FilledRegion(tracers.sample(_MAX_CHECKED).position, self.grid.box)
        probes = None if self.randoms is None else self.randoms.position[:, :: len(self.randoms) // PROBES | 1]
        outside = region.share_outside(probes)
        found = f"{outside:.0%} of it is empty" if outside else None
        if found is None and self.randoms is None:
            found = region.describe_empty_part()
        if found:
            raise AvismError(
                f"the tracers fill only a part of the volume: {found}; check {Option('columns')}, {Option('scale')} "
                f"and {Option('shift')}, add any missing rows or files, or give {Option('randoms')} for their part"
            )


def require_mask_memory(grid: Grid) -> None:
    memory.require(2 * grid.cells**3, "the mask", f"give fewer {Option('cells')}")


def require_some_cells(mask: Array) -> None:
    if not mask.any():
        raise AvismError(f"no cell's centre lies inside the data's volume; give more {Option('cells')}")
