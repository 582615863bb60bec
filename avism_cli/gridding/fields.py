"""From a snapshot to the fields of every level: which source gives what, and how the density is normalised."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..model.cosmology import velocity_per_displacement
from ..model.errors import AvismError
from ..model.grid import MASK_MARGIN, Array, Grid, bounding_part
from ..model.inputs import Fields, Snapshot
from ..model.parameters import LIGHT_SPEED, Cosmology
from ..runtime import threads
from ..runtime.progress import stage
from . import mesh
from .divergence import linear_divergence
from .gaussian import TracerWeights, Widening
from .particles import Gridded, Gridder, Task, grid_particles

_SURVEY_RANGE = 1e-4, 1e3  # of 1 + delta
_EMPTY = 0.03  # 1 + delta at which the Gaussian holds less than one tracer


class NoMass(AvismError):
    """The grid holds no mass to normalise by."""


def make_fields(
    snapshot: Snapshot,
    task: Task,
    cosmology: Cosmology,
    gridder: Gridder = grid_particles,
    for_randoms: Gridder | None = None,
    cosmic_mean: bool = False,
    weights: TracerWeights | None = None,
) -> list[Fields]:
    """The fields on each of the task's grids. This uses the snapshot up.

    With `cosmic_mean`, the randoms have the cosmic mean density. Otherwise the mean of 1 + delta in a mask is made 1.
    With the tracers' `weights`, the Gaussian widens where the tracers are sparse.
    """
    nothing = [Gridded(None, None)] * len(task.grids)
    if snapshot.randoms is not None and task.mask is not None and task.schemes.velocity != "tsc":
        task = replace(task, part=bounding_part(task.mask, MASK_MARGIN))  # beyond which both fields are constant
    data = nothing if snapshot.particles is None else gridder(snapshot.particles, task)
    randoms = nothing
    if snapshot.randoms is not None:
        randoms = (for_randoms or gridder)(snapshot.randoms, replace(task, schemes=task.schemes.for_randoms))
    with stage("fields"):
        # Not strict: of ranks that share a snapshot, all but the first have no grids.
        levels = zip(task.grids, data, randoms, strict=False)
        return [_level(snapshot, task, cosmology, cosmic_mean, weights, *level) for level in levels]


def _level(
    snapshot: Snapshot,
    task: Task,
    cosmology: Cosmology,
    cosmic_mean: bool,
    weights: TracerWeights | None,
    grid: Grid,
    data: Gridded,
    randoms: Gridded,
) -> Fields:
    part, mean_density = task.part_on(grid), cosmology.background_density

    def cropped(field: Array | None) -> Array | None:
        return (
            np.ascontiguousarray(field[part])
            if task.part and field is not None and field.shape == grid.shape
            else field
        )

    mask = cropped(task.mask_on(grid))
    data = Gridded(cropped(data.mass), cropped(data.divergence))
    randoms = Gridded(cropped(randoms.mass), None)
    gas, gas_divergence = None, None
    if snapshot.mesh is not None:
        gas, gas_divergence = mesh.on_grid(snapshot.mesh, snapshot.patches or (), grid, task.edge_on(grid))

    if data.mass is not None and randoms.mass is not None and mask is not None:
        widening = weights and Widening.of(randoms.mass, mask, weights, part, (task.grids[0], grid), task.width)
        density = _against_randoms(data.mass, randoms.mass, mask, cosmic_mean, widening)
    elif gas is not None and snapshot.patches is None:  # a uniform grid is taken as it is
        density = gas
    else:
        background_mass = cosmology.background_density * (grid.box / grid.cells) ** 3
        masses = [each for each in (data.mass, None if gas is None else gas * background_mass) if each is not None]
        density = reduce(np.add, masses)
        mean_density *= _divide_by_mean(density, density) / background_mass

    known = [each for each in (data.divergence, gas_divergence) if each is not None]
    divergence = reduce(np.minimum, known) if known else linear_divergence(density, cosmology, snapshot.redshift)
    if task.width and data.divergence is not None:
        rate = velocity_per_displacement(cosmology, snapshot.redshift) / float(LIGHT_SPEED)
        _expand_where_empty(divergence, density, mask, rate)
    outside = 0.0 if known else linear_divergence(np.zeros((1, 1, 1), np.float32), cosmology, snapshot.redshift).item()
    corner = part[0].start, part[1].start, part[2].start
    mean_density *= (1 + snapshot.redshift) ** 3
    return Fields(grid, density, divergence, mean_density, snapshot.redshift, mask, corner, outside)


def _expand_where_empty(divergence: Array, density: Array, mask: Array | None, rate: float) -> None:
    """Give an empty region, where no velocity is measured, the divergence of linear theory. `rate` is in c/Mpc."""

    def fill(part: slice) -> None:
        is_empty = density[part] < _EMPTY
        if mask is not None:
            is_empty &= mask[part]
        divergence[part][is_empty] = rate * (1 - density[part][is_empty])

    threads.each(fill, threads.slabs(len(density)))


def _divide_by_mean(field: Array, sample: Array) -> float:
    mean = float(sample.mean(dtype=np.float64))
    if not 0 < mean < np.inf:
        raise NoMass(
            f"the mean mass of a cell is {mean:g}; check for masses that are all zero, or a mask that misses the data"
        )
    threads.each(lambda part: np.divide(field[part], mean, field[part]), threads.slabs(len(field)))
    return mean


def _against_randoms(data: Array, randoms: Array, mask: Array, cosmic_mean: bool, widening: Widening | None) -> Array:
    """The density. This uses the data and the randoms up."""
    starts = np.cumsum([0, *threads.each(lambda z: np.count_nonzero(mask[z]), range(len(mask)))])
    sample = np.empty(starts[-1], data.dtype)
    density = np.empty_like(data) if widening and widening.steps.any() else data

    def divide(part: slice) -> None:
        with np.errstate(over="ignore"):
            ratio = np.divide(data[part], randoms[part], out=np.zeros_like(data[part]), where=randoms[part] > 0)
        ratio.clip(*_SURVEY_RANGE, out=density[part])
        density[part] *= mask[part]

    def inside(field: Array) -> Array:
        """`field[mask]`, gathered on all threads."""
        threads.each(lambda z: np.copyto(sample[starts[z] : starts[z + 1]], field[z][mask[z]]), range(len(mask)))
        return sample

    if not cosmic_mean:
        for field in (data, randoms):
            _divide_by_mean(field, inside(field))
    threads.each(divide, threads.slabs(len(data)))
    if widening:
        widening.apply(density, data, randoms, mask)
    if not cosmic_mean:
        _divide_by_mean(density, inside(density))
    return density
