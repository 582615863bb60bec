"""Gridding a snapshot that does not fit in memory, from scratch files.

The steps are those of `particles.py`: the particles' volumes, the cells' neighbours, and the deposit. Each step goes
through the box region by region. It leaves its value for each particle in a scratch file, so no search is made twice.
The regions depend on the memory budget and not on the threads, so the threads cannot change the result.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.inputs import Particles, SlabSizes
from ..runtime import threads
from ..runtime.progress import Countdown, stage
from .buckets import BucketFile, Buckets
from .particles import Gridded, Sums, Task, add_batch, grid_in_batches, smooth
from .regions import OwnBuckets, OwnCells, RegionSearch, Searched, pieces
from .sph import searches
from .sph.deposit import deposit
from .sph.tree import Tree, of_sorted

_SPHERES = 2**16  # that one task compares with the buckets


class Crowded(AvismError):
    """The neighbours of one cell or particle do not fit into the memory of a slab."""


def grid_from_disk(
    read: Callable[[], Iterable[Particles]], sizes: SlabSizes, folder: Path, task: Task
) -> list[Gridded]:
    """`read` goes through the input in batches. It is called twice, or once for TSC alone."""
    schemes = task.schemes
    if not schemes.uses_sph:
        return grid_in_batches(read(), task)
    clouds = [task.new_sums(grid) for grid in task.grids]

    def adding_clouds() -> Iterator[Particles]:
        for batch in read():
            add_batch(batch, task, clouds)
            yield batch

    def with_clouds_on(velocity: list[Array], grid: Grid) -> Gridded:
        return task.finish(Sums(None, velocity, clouds.pop(0)), grid)

    with Buckets(folder, sizes, schemes.velocity == "sph") as buckets:
        buckets.fill(adding_clouds(), read(), task.grids[0].box)
        levels = smooth(_BucketSmoother(buckets, task), task.grids, schemes, with_clouds_on)
        return [level if mass is None else Gridded(mass, level.divergence) for mass, level in levels]


class _BucketSmoother:
    """SPH on buckets. The particles' volumes serve every level."""

    def __init__(self, buckets: Buckets, task: Task) -> None:
        self._buckets = buckets
        self._task = task
        self._neighbours = task.schemes.neighbours
        self._all = OwnBuckets(np.arange(len(buckets)), buckets.boxes)
        self._support = buckets.new_file()
        self._volume: BucketFile | None = None

    def measure_volumes(self) -> None:
        self._volume = self._buckets.new_file()
        self._measure(self._all, self._volume)

    def visit_cells(self, grid: Grid) -> list[Array]:
        buckets, mask = self._buckets, self._task.mask_on(grid)
        velocity = np.zeros((0 if self._volume is None else 3, *grid.shape), np.float32)
        for part in threads.spans(len(buckets), buckets.sizes.room):
            own = np.arange(part.start, part.stop)
            self._support.write(own, [np.full(buckets.rows(own), searches.UNKNOWN)])

        def search(region: OwnCells, held: Array) -> Searched:
            if mask is not None and not mask[region.part].any():
                return Searched([], -1.0, partial(countdown.advance, region.size))
            tree, _, flow = self._load(held, with_flow=True)
            with stage("cell neighbours"):
                support = np.full(buckets.rows(held), searches.UNKNOWN)
                found, radius = searches.visit_cells(
                    tree, grid, region.part, mask, self._neighbours, support, flow, True
                )

            def keep() -> None:
                self._raise_supports(held, support)
                for component, values in zip(velocity, found, strict=True):
                    component[region.part] = values
                countdown.advance(region.size)

            planes = [partial(_cell_spheres, region, radius, plane) for plane in range(len(radius))]
            return Searched(list(planes), float(radius.max()), keep)

        def crowded(cell: OwnCells, reach: Array, radius: float) -> None:
            if radius > 1.0001 * grid.dx:
                self._refuse(cell, reach, radius)
            velocity[(slice(None), *cell.part)] = self._visit_crowd(cell, reach)[: len(velocity), None, None, None]
            countdown.advance(1)

        countdown = Countdown(f"cell neighbours on {grid.cells} cells a side", grid.cells**3)
        regions = RegionSearch(buckets, grid, self._neighbours, search, crowded)
        for region in pieces(OwnCells(grid.whole, grid), buckets.sizes.capacity // 2):
            regions.run(region)
        return list(velocity)

    def complete_supports(self) -> None:
        if len(unclaimed := self._with_unknown_supports()):
            self._measure(OwnBuckets(unclaimed, self._buckets.boxes), None)

    def deposit(self, grid: Grid) -> Array:
        buckets, task, mask = self._buckets, self._task, self._task.mask_on(grid)
        wanted = (task.part_on(grid), mask) if task.part and mask is not None else None
        field = None
        countdown = Countdown("density", len(buckets))
        for region in pieces(self._all, buckets.sizes.room):
            with stage("scratch files"):
                held = buckets.in_tree_order(region.own)
                particles, support = buckets.load(held), buckets.load_values(self._support, held)
            with stage("density"):
                field = deposit(particles.position, particles.mass, support, grid, task.wraps, wanted, field)
            del particles, support
            countdown.advance(region.size)
        assert field is not None
        return field

    def _measure(self, whole: OwnBuckets, volumes: BucketFile | None) -> None:
        """Write every particle's volume to `volumes`; or without that file, fill in the unknown supports."""
        buckets = self._buckets

        def search(region: OwnBuckets, held: Array) -> Searched:
            tree, mass, _ = self._load(held, with_flow=False)
            is_own = np.isin(held, region.own)
            own_rows = is_own.repeat(buckets.sizes.bucket)[: len(mass)]
            radius = np.zeros_like(mass)
            radius[own_rows] = searches.UNKNOWN if volumes else buckets.load_values(self._support, held[is_own])
            unknown, volume = radius < 0, np.empty_like(mass) if volumes else None
            with stage("particle neighbours"):
                searches.measure_particles(tree, mass, self._neighbours, radius, volume)

            def spheres(part: slice) -> tuple[Array, Array]:
                return tree.position[:, part], np.where(unknown[part], radius[part], searches.UNKNOWN)

            def keep() -> None:
                with stage("scratch files"):
                    (volumes or self._support).write(held[is_own], [(radius if volume is None else volume)[own_rows]])
                countdown.advance(region.size)

            parts = [partial(spheres, part) for part in threads.spans(len(mass), _SPHERES) if unknown[part].any()]
            return Searched(list(parts), float(radius.max(where=unknown, initial=0)), keep)

        countdown = Countdown("particle neighbours", whole.size)
        regions = RegionSearch(buckets, self._task.grids[0], self._neighbours, search, self._refuse)
        for region in pieces(whole, buckets.sizes.room):
            regions.run(region)

    def _load(self, held: Array, with_flow: bool) -> tuple[Tree, Array, tuple[Array, Array] | None]:
        """The buckets' tree and masses, and on request their volumes and velocities if there are any."""
        volumes = self._volume if with_flow else None
        flow = None
        grid = self._task.grids[0]
        with stage("scratch files"):
            particles = self._buckets.load(held, volumes is not None)
            if volumes and particles.velocity is not None:
                flow = self._buckets.load_values(volumes, held), particles.velocity
        with stage("tree"):
            return of_sorted(particles.position, grid.box if grid.periodic else 0), particles.mass, flow

    def _raise_supports(self, held: Array, support: Array) -> None:
        with stage("scratch files"):
            np.maximum(support, self._buckets.load_values(self._support, held), out=support)
            self._support.write(held, [support])

    def _with_unknown_supports(self) -> Array:
        buckets, least = self._buckets, []
        for part in threads.spans(len(buckets), buckets.sizes.room):
            support = buckets.load_values(self._support, np.arange(part.start, part.stop))
            least.append(np.minimum.reduceat(support, np.arange(0, len(support), buckets.sizes.bucket)))
        return np.flatnonzero(np.concatenate(least) < 0)

    def _visit_crowd(self, cell: OwnCells, reach: Array) -> Array:
        """The velocity of a cell that has more particles within one cell's side than fit in memory.

        All of those are its neighbours, so they can be taken a part at a time.
        """
        parts = [reach[part] for part in threads.spans(len(reach), self._buckets.sizes.room // 2)]
        grid, furthest, sums = cell.grid, 0.0, np.zeros(4)
        for held in parts:
            tree = self._load(held, with_flow=False)[0]
            support = np.full(self._buckets.rows(held), searches.UNKNOWN)
            if searches.visit_cells(tree, grid, cell.part, None, 1, support, None, True)[1].item() <= grid.dx:
                furthest = max(furthest, float(support.max()))
                self._raise_supports(held, support)
        for held in parts if furthest and self._volume else ():
            tree, _, flow = self._load(held, with_flow=True)
            assert flow is not None
            for rows in threads.spans(len(flow[0]), 2**12):
                offset = grid.wrapped(tree.position[:, rows] - cell.box[:3, None])
                outer = (1 - np.linalg.norm(offset, axis=0) / furthest).clip(0)
                weight = (outer**3 - 4 * (outer - 0.5).clip(0) ** 3) * flow[0][rows]  # `bricks.spline`
                sums += [*(flow[1][:, rows] @ weight), weight.sum()]
        return sums[:3] / sums[3] if sums[3] else np.zeros(3)

    def _refuse(self, region: OwnBuckets | OwnCells, reach: Array, radius: float) -> None:
        x, y, z = (region.box[:3] + region.box[3:]) / 2
        raise Crowded(
            f"near ({x:.6g}, {y:.6g}, {z:.6g}) Mpc, more particles are equally near than fit in memory; remove "
            "particles that repeat a position"
        )


def _cell_spheres(region: OwnCells, radius: Array, plane: int) -> tuple[Array, Array]:
    z, y, x = (region.grid.centres[each] for each in region.part)
    centres = np.array(np.broadcast_arrays(x, y[:, None], z[plane]), np.float32)
    return centres.reshape(3, -1), radius[plane].ravel()
