"""The order of the steps that put particles on the grids of all levels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ..model.grid import Array, Grid, Part, refine
from ..model.inputs import Particles
from ..model.parameters import Schemes
from ..runtime.progress import stage
from . import gaussian, tsc
from .divergence import divergence
from .sph import searches, tree
from .sph.deposit import deposit
from .sph.tree import reorder

Kept = TypeVar("Kept")


class Smoother(Protocol):
    def measure_volumes(self) -> None:
        """Find each particle's volume, which weights its velocity."""

    def visit_cells(self, grid: Grid) -> list[Array]:
        """Find the cells' neighbours, which sets their supports. Returns the velocity if the volumes are known."""

    def complete_supports(self) -> None:
        """Give a support to each particle that no cell counts as a neighbour."""

    def deposit(self, grid: Grid) -> Array:
        """Share each particle's mass among the cells within its support."""


def smooth(
    smoother: Smoother, grids: Sequence[Grid], schemes: Schemes, keep: Callable[[list[Array], Grid], Kept]
) -> Iterator[tuple[Array | None, Kept]]:
    """For each grid, the mass and what `keep` makes of the velocity before the mass takes its memory.

    The mass is None and the velocity is empty unless their scheme is SPH.
    """
    if schemes.velocity == "sph":
        smoother.measure_volumes()
    for grid in grids:
        kept = keep(smoother.visit_cells(grid), grid)
        if schemes.density == "sph":
            smoother.complete_supports()
        yield smoother.deposit(grid) if schemes.density == "sph" else None, kept


@dataclass(frozen=True)
class Task:
    """What to grid onto. The mask has the first grid's size. `wraps` carries the SPH deposit across periodic faces."""

    grids: list[Grid]
    schemes: Schemes
    mask: Array | None
    wraps: bool
    part: Part | None = None  # of the first grid, if the density is wanted only inside the mask, which this block holds
    inside_only: bool = False  # whether the divergence beside the mask is taken from the cells inside it
    width: float = 0.0  # in Mpc, of the Gaussian that smooths the clouds; 0 for plain clouds

    def part_on(self, grid: Grid) -> Part:
        factor = grid.cells // self.grids[0].cells
        z, y, x = (slice(each.start * factor, each.stop * factor) for each in self.part or self.grids[0].whole)
        return z, y, x

    def edge_on(self, grid: Grid) -> Array | None:
        """The mask, if the divergence is to stay inside it."""
        return self.mask_on(grid) if self.inside_only else None

    def new_sums(self, grid: Grid) -> Array | None:
        """Zeros to which the clouds are added, if the schemes have clouds."""
        if "tsc" not in (self.schemes.density, self.schemes.velocity):
            return None
        return tsc.new_sums(grid, self.schemes.velocity == "tsc", self.part_for_clouds(grid))

    def finish(self, sums: "Sums", grid: Grid) -> "Gridded":
        """Turn the sums of all particles into the mass and the divergence. This uses the sums up."""
        mass, velocity = sums.mass, sums.velocity
        if sums.clouds is not None:
            if self.width:
                with stage("smoothing"):
                    gaussian.smooth_clouds(sums.clouds, grid, self.width)
            cloud_mass, *flow = sums.clouds
            mass = cloud_mass if self.schemes.density == "tsc" else mass
            velocity = tsc.mean_velocity(flow) or velocity
        with stage("divergence"):
            expansion = divergence(velocity, grid, self.edge_on(grid)) if velocity else None
        tsc.release_velocity(mass)
        return Gridded(mass, expansion)

    def part_for_clouds(self, grid: Grid) -> Part | None:
        """The block for which the clouds of a Gaussian are summed, if that is not the whole grid."""
        return self.part_on(grid) if self.part and self.width else None

    def mask_on(self, grid: Grid) -> Array | None:
        return None if self.mask is None else refine(self.mask, grid.cells // len(self.mask))


@dataclass(frozen=True)
class Sums:
    """What the particles add to one grid: the mass and the velocity's components from SPH, and the sums of TSC."""

    mass: Array | None
    velocity: list[Array]
    clouds: Array | None


@dataclass(frozen=True)
class Gridded:
    """Each cell's mass in Msun, and the divergence. Either is None if the schemes do not ask for it.

    The mass may be that of the task's part alone.
    """

    mass: Array | None
    divergence: Array | None


Gridder = Callable[[Particles, Task], list[Gridded]]


class Domain:
    """The part of the box that this process grids. Here it is all of it; `ranks.Slab` is one rank's part."""

    is_whole = True

    def planes(self, grid: Grid) -> slice:
        return slice(0, grid.cells)

    def reordered(self, order: Array) -> None:
        """Take note that the particles have been sorted."""

    def zero_ghosts(self, values: Array) -> Array:
        """The values, or a copy with 0 for the particles that another rank answers for."""
        return values

    def without_ghosts(self, particles: Particles) -> Particles:
        return particles

    def confirm(self, heights: Array, radii: Array) -> None:
        """Make sure that searches at these z coordinates had all the particles within their radii to choose from."""

    def copy_to_ghosts(self, values: Array) -> None:
        """Give each copy of a particle its owner's value."""

    def raise_to_ghosts(self, values: Array) -> None:
        """Give each particle the greatest value of its copies."""

    def combine(self, deposited: Array, grid: Grid) -> Array:
        """The sum of what all ranks have deposited in this one's planes."""
        return deposited


def grid_particles(particles: Particles, task: Task) -> list[Gridded]:
    """Grid a whole box. This uses the particles up."""
    levels = sum_particles(particles, task, Domain())
    particles.release()
    return [task.finish(levels.pop(0), grid) for grid in task.grids]


def grid_in_batches(batches: Iterable[Particles], task: Task) -> list[Gridded]:
    """Grid a whole box with TSC alone, which needs only one batch of the particles in memory at a time."""
    clouds = [task.new_sums(grid) for grid in task.grids]
    for particles in batches:
        add_batch(particles, task, clouds)
        particles.release()
    return [task.finish(Sums(None, [], clouds.pop(0)), grid) for grid in task.grids]


def add_batch(particles: Particles, task: Task, clouds: list[Array | None]) -> None:
    """Add the clouds of a batch to the sums of each grid. This reorders the particles."""
    for grid, sums in zip(task.grids, clouds, strict=True):
        if sums is not None:
            with stage("clouds"):
                is_last = grid is task.grids[-1]
                tsc.add_clouds(particles, grid, sums, is_last, len(particles), task.part_for_clouds(grid))


def sum_particles(particles: Particles, task: Task, domain: Domain) -> list[Sums]:
    """For each grid, SPH's fields in the domain's planes, and the clouds of its particles. This reorders them."""
    smoothed: Iterable[tuple[Array | None, list[Array]]] = [(None, [])] * len(task.grids)
    if task.schemes.uses_sph:
        smoothed = smooth(_Smoother(particles, task, domain), task.grids, task.schemes, lambda velocity, _: velocity)
    levels = []
    for grid, (mass, velocity) in zip(task.grids, smoothed, strict=True):
        clouds = task.new_sums(grid)
        if clouds is not None:
            with stage("clouds"):
                is_last = grid is task.grids[-1]
                tsc.add_clouds(domain.without_ghosts(particles), grid, clouds, is_last, part=task.part_for_clouds(grid))
        levels.append(Sums(mass, velocity, clouds))
    return levels


class _Smoother:
    """SPH. The tree and the particles' volumes serve every level."""

    def __init__(self, particles: Particles, task: Task, domain: Domain) -> None:
        self._particles, self._task, self._domain = particles, task, domain
        with stage("tree"):
            first = task.grids[0]
            self._tree, order = tree.build(particles.position, first.box if first.periodic else 0)
            reorder(particles.columns[3:], order)
            domain.reordered(order)
            del order
        self._flow: tuple[Array, Array] | None = None
        self._support: Array = np.empty(0, np.float32)

    def measure_volumes(self) -> None:
        if self._particles.velocity is not None:
            volume = np.zeros_like(self._particles.mass)
            self._measure(self._domain.zero_ghosts(np.full_like(volume, searches.UNKNOWN)), volume)
            self._domain.copy_to_ghosts(volume)
            self._flow = volume, self._particles.velocity

    def visit_cells(self, grid: Grid) -> list[Array]:
        domain = self._domain
        neighbours = self._task.schemes.neighbours
        inside = self._task.mask_on(grid)
        with stage("cell neighbours"):
            support = np.full_like(self._particles.mass, searches.UNKNOWN)
            part = domain.planes(grid), *grid.whole[1:]
            velocity, radii = searches.visit_cells(
                self._tree, grid, part, inside, neighbours, support, self._flow, not domain.is_whole
            )
            if not domain.is_whole:
                domain.confirm(grid.centres[part[0]], radii.max(axis=(1, 2)))
        if self._task.schemes.density == "sph":
            self._support = support
        return velocity

    def complete_supports(self) -> None:
        self._domain.raise_to_ghosts(self._support)
        self._support = self._domain.zero_ghosts(self._support)
        self._measure(self._support, None)

    def deposit(self, grid: Grid) -> Array:
        task, domain, inside = self._task, self._domain, self._task.mask_on(grid)
        mass = domain.zero_ghosts(self._particles.mass)
        support = self._support
        self._support = np.empty(0, np.float32)
        with stage("density"):
            wanted = (task.part_on(grid), inside) if task.part and inside is not None and domain.is_whole else None
            return domain.combine(deposit(self._tree.position, mass, support, grid, task.wraps, wanted), grid)

    def _measure(self, radius: Array, volume: Array | None) -> None:
        with stage("particle neighbours"):
            unknown = None if self._domain.is_whole else radius < 0
            searches.measure_particles(self._tree, self._particles.mass, self._task.schemes.neighbours, radius, volume)
            if unknown is not None:
                self._domain.confirm(self._tree.position[2], np.where(unknown, radius, searches.UNKNOWN))
