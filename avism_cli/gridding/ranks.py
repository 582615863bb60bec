"""Gridding one snapshot on several MPI ranks.

Each rank owns a slab of z planes and the particles in it. The slabs hold about equal numbers of particles. For SPH it
also gets ghosts: copies of the other ranks' particles in a layer around the slab, as `regions.py` describes. If any
search reaches beyond its layer, all ranks start again with wider layers. Rank 0 gathers the grids once the particles
are gone.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid
from ..model.inputs import Particles
from ..runtime import threads
from ..runtime.mpi import Team
from ..runtime.progress import stage
from .particles import Domain, Gridded, Sums, Task, sum_particles
from .regions import SLACK, first_layer, widened

log = logging.getLogger("avism")

_PER_CELL = 0.1  # the load of a cell, as a share of a particle's
_BINS = 2**14  # along z, in which the particles are counted to foresee the ghosts


class _TooThin(Exception):
    """Raised on all ranks together."""


class TooMany(Exception):
    """A rank would have to hold `count` particles. Raised on all ranks together."""

    def __init__(self, count: int) -> None:
        self.count = count


class Capacity(NamedTuple):
    """The particles that a rank may hold, and how many of them one plane of the first grid counts for."""

    particles: int = 0
    per_plane: float = 0.0


def grid_in_slabs(team: Team, capacity: Capacity, particles: Particles, task: Task) -> list[Gridded]:
    """Grid the particles of all ranks, using them up. Only rank 0 gets anything back.

    No rank holds more than its `capacity`, with the ghosts and the planes of its slab.
    """
    slab = Slab(team, task.grids[0], capacity)
    with stage("exchange"):
        own = slab.adopt(particles, task.schemes.neighbours if task.schemes.uses_sph else 0)
    while True:
        with stage("exchange"):
            held = slab.add_ghosts(own)
        try:
            levels = sum_particles(held, task, slab)
            break
        except _TooThin:
            log.info("a search went beyond the ghost layers; widening them")
        own = slab.without_ghosts(held)
        held.release()
    held.release()
    slab.forget()

    with stage("gathering"):
        levels = [slab.gather(levels.pop(0), grid) for grid in task.grids]
    return [task.finish(levels.pop(0), grid) for grid in task.grids] if team.rank == 0 else []


class Slab(Domain):
    """One rank's planes, and the bookkeeping of its ghosts."""

    is_whole = False

    def __init__(self, team: Team, coarse: Grid, capacity: Capacity) -> None:
        self._team = team
        self._coarse = coarse
        self._capacity = min(team.gather(capacity.particles))
        self._per_plane = capacity.per_plane
        self._counts = np.zeros(_BINS, int)
        self._cuts = np.arange(team.size + 1) * coarse.cells // team.size
        self._faces = (self._cuts / coarse.cells - 0.5) * coarse.box
        self._layers = np.zeros(team.size)  # each rank's ghost layer, in Mpc
        self._ample = np.zeros(team.size)  # the layers that would be tried first if the memory had no limit
        self.forget()

    def forget(self) -> None:
        self._lent: list[Array] = []  # for each rank, the own particles that it has ghosts of
        self._borrowed: list[Array] = []  # for each rank, the ghosts of its particles
        self._owned = np.empty(0, bool)

    def adopt(self, particles: Particles, neighbours: int) -> Particles:
        """Cut the box into slabs of about as many particles, and send every particle to the rank of its slab.

        Without `neighbours` to search for, there are no ghosts.
        """
        grid, size = self._coarse, self._team.size
        self._counts = self._count(particles, Grid(_BINS, grid.box, grid.periodic))
        # A cell costs memory and time too, so an empty part of the box does not all go to one rank.
        load = np.append(0, np.cumsum(self._count(particles, grid) + _PER_CELL * grid.cells**2))
        for rank in range(1, size):
            even = int(np.abs(load - load[-1] * rank / size).argmin())
            self._cuts[rank] = min(max(even, self._cuts[rank - 1] + 1), grid.cells - (size - rank))
        self._faces = (self._cuts / grid.cells - 0.5) * grid.box
        self._ample[:] = first_layer(grid, int(self._counts.sum()), neighbours) if neighbours else 0
        if self._held(self._layers).max() > self._capacity:
            raise TooMany(self._held(self._ample).max())
        self._layers = self._affordable(self._ample)
        inner_faces = self._faces[1:-1].astype(np.float32)
        owner = np.searchsorted(inner_faces, particles.position[2], "right").astype(np.uint16)
        return self._receive(particles, [_indices(owner == rank) for rank in range(self._team.size)])[0]

    def add_ghosts(self, own: Particles) -> Particles:
        rank, height = self._team.rank, own.position[2]
        lent = [_indices(self._distance(height, other) < layer) for other, layer in enumerate(self._layers)]
        lent[rank] = np.arange(len(own), dtype=lent[rank].dtype)
        del height
        held, places = self._receive(own, lent)
        self._owned = np.zeros(len(held), bool)
        self._owned[places[rank]] = True
        none = np.empty(0, np.int64)
        self._lent = [none if other == rank else indices + places[rank].start for other, indices in enumerate(lent)]
        self._borrowed = [
            none if other == rank else np.arange(part.start, part.stop) for other, part in enumerate(places)
        ]
        return held

    def gather(self, sums: Sums, grid: Grid) -> Sums:
        """Give rank 0 the sums of the whole box. This uses the sums of every rank up."""
        velocity = [self._joined(sums.velocity.pop(0), grid) for _ in range(len(sums.velocity))]
        mass = None if sums.mass is None else self._joined(sums.mass, grid)
        if sums.clouds is not None:
            self._add_on_first_rank(sums.clouds)
        return Sums(mass, velocity, sums.clouds if self._team.rank == 0 else None)

    def planes(self, grid: Grid) -> slice:
        return self._planes_of(self._team.rank, grid)

    def reordered(self, order: Array) -> None:
        place = np.empty_like(order)
        place[order] = np.arange(len(order), dtype=order.dtype)
        self._lent, self._borrowed = ([place[indices] for indices in lists] for lists in (self._lent, self._borrowed))
        self._owned = self._owned[order]

    def zero_ghosts(self, values: Array) -> Array:
        return np.where(self._owned, values, np.float32(0))

    def without_ghosts(self, particles: Particles) -> Particles:
        if self._owned.all():
            return Particles(particles.position, particles.velocity, particles.mass)
        own = Particles.empty(int(self._owned.sum()), particles.velocity is not None)
        for target, column in zip(own.columns, particles.columns, strict=True):
            target[:] = column[self._owned]
        return own

    def confirm(self, heights: Array, radii: Array) -> None:
        rank, box, searched = self._team.rank, self._coarse.box, radii >= 0
        lowest = float((heights - radii).min(where=searched, initial=np.inf))
        highest = float((heights + radii).max(where=searched, initial=-np.inf))
        if not self._coarse.periodic:
            lowest, highest = max(lowest, -box / 2), min(highest, box / 2)
        needed = min(max(self._faces[rank] - lowest, highest - self._faces[rank + 1]), box) + SLACK * box
        needs = np.array(self._team.gather(needed))
        if (needs > self._layers).any():
            # Ranks that are nearly short widen too, since the searches still to come may need more.
            wanted = widened(self._layers, needs)
            layers = np.maximum(self._affordable(wanted), self._layers)
            if ((needs > self._layers) & (layers < np.minimum(needs, 1.05 * self._layers))).any():
                raise TooMany(self._held(np.maximum(wanted, self._ample)).max())
            self._layers = layers
            raise _TooThin

    def copy_to_ghosts(self, values: Array) -> None:
        for indices, arrived in self._pass_on(values, self._lent, self._borrowed):
            values[indices] = arrived

    def raise_to_ghosts(self, values: Array) -> None:
        for indices, arrived in self._pass_on(values, self._borrowed, self._lent):
            values[indices] = np.maximum(values[indices], arrived)

    def combine(self, deposited: Array, grid: Grid) -> Array:
        total = np.zeros_like(deposited[self.planes(grid)])
        reached = np.flatnonzero([plane.any() for plane in deposited])
        reached_by = self._team.gather(reached)

        def within(planes: Array, rank: int) -> Array:
            part = self._planes_of(rank, grid)
            return planes[(planes >= part.start) & (planes < part.stop)]

        for to, source in self._team.rounds():
            planes = within(reached_by[source], self._team.rank)
            arrived = np.empty((len(planes), *total.shape[1:]), np.float32)
            self._team.swap(deposited[within(reached, to)], to, arrived, source)
            for plane, values in zip(planes - self.planes(grid).start, arrived, strict=True):
                total[plane] += values
        return total

    def _joined(self, part: Array, grid: Grid) -> Array:
        """The whole field on rank 0, and an empty array elsewhere."""
        whole = np.empty(grid.shape if self._team.rank == 0 else 0, np.float32)
        for to, source in self._team.rounds():
            arriving = whole[self._planes_of(source, grid)] if self._team.rank == 0 else whole
            self._team.swap(part if to == 0 else part[:0], to, arriving, source)
        return whole

    def _add_on_first_rank(self, clouds: Array) -> None:
        """Add the planes that the clouds of the other ranks have reached, one at a time."""
        rank, arrived = self._team.rank, np.empty_like(clouds[:, 0], order="C")
        nothing = arrived[:0]
        reached_by = self._team.gather([z for z in range(clouds.shape[1]) if clouds[:2, z].any()])
        for source in range(1, self._team.size) if rank == 0 else [rank]:
            for z in reached_by[source]:
                if rank == 0:
                    self._team.swap(nothing, source, arrived, source)
                    clouds[:, z] += arrived
                else:
                    self._team.swap(np.ascontiguousarray(clouds[:, z]), 0, nothing, 0)

    def _count(self, particles: Particles, grid: Grid) -> Array:
        """The particles of all ranks in each plane."""
        own = np.zeros(grid.cells, int)
        for part in threads.spans(len(particles), 2**18):
            own += np.bincount(grid.cell(particles.position[2, part]), minlength=grid.cells)
        return np.sum(self._team.gather(own), axis=0)

    def _held(self, layers: Array) -> Array:
        """The number of particles that each rank would hold with these ghost layers. Its planes count too."""
        heights = Grid(_BINS, self._coarse.box, False).centres
        counts = [self._counts[self._distance(heights, rank) <= each].sum() for rank, each in enumerate(layers)]
        return counts + np.diff(self._cuts) * self._per_plane

    def _affordable(self, layers: Array) -> Array:
        """The layers, made thinner where a rank could not hold them. Dense slabs mostly need only thin layers."""
        for _ in range(300):
            if not (too_many := self._held(layers) > self._capacity).any():
                break
            layers = np.where(too_many, 0.97 * layers, layers)
        return layers

    def _planes_of(self, rank: int, grid: Grid) -> slice:
        factor = grid.cells // self._coarse.cells
        return slice(int(self._cuts[rank]) * factor, int(self._cuts[rank + 1]) * factor)

    def _distance(self, height: Array, rank: int) -> Array:
        """The distance from each z to a rank's slab, which is 0 inside the slab."""
        low, high = self._faces[rank : rank + 2].tolist()
        from_middle = np.abs(height - (low + high) / 2)
        if self._coarse.periodic:
            np.minimum(from_middle, self._coarse.box - from_middle, out=from_middle)
        return np.maximum(from_middle - (high - low) / 2, 0)

    def _receive(self, particles: Particles, leaving: list[Array]) -> tuple[Particles, list[slice]]:
        """Send each rank its list of particles and release them. Returns what arrives, and where each rank's lie."""
        counts = [row[self._team.rank] for row in self._team.gather([len(indices) for indices in leaving])]
        places = [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts).tolist(), strict=True)]
        arrived = Particles.empty(sum(counts), particles.velocity is not None)
        for column, target in zip(particles.columns, arrived.columns, strict=True):
            for to, source in self._team.rounds():
                self._team.swap(column[leaving[to]], to, target[places[source]], source)
        particles.release()
        return arrived, places

    def _pass_on(self, values: Array, leaving: list[Array], arriving: list[Array]) -> Iterator[tuple[Array, Array]]:
        for to, source in self._team.rounds():
            arrived = np.empty(len(arriving[source]), values.dtype)
            self._team.swap(values[leaving[to]], to, arrived, source)
            yield arriving[source], arrived


def _indices(chosen: Array) -> Array:
    return np.flatnonzero(chosen).astype(np.int32 if len(chosen) < 2**30 else np.int64)
