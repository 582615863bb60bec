"""Reading a user's cubes of density and velocity as the fields of one snapshot, and checking their values."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.cosmology import velocity_per_displacement
from ..model.errors import AvismError, Option, quote, reading
from ..model.grid import MAX_CELLS, Array, Grid
from ..model.parameters import Cosmology
from ..model.units import Unit
from ..runtime import memory
from ..sources.records import require_finite
from ..sources.tables.opening import name_of, open_arrays

log = logging.getLogger("avism")

_POSSIBLE_FLOW = (0.1, 10.0)  # as a share of linear theory's


class GridFields(NamedTuple):
    fields: list[Array]  # delta and any velocities, as cubes [z, y, x]
    mask: Array | None  # of the cells that count, if not all do
    padding: list[int]  # the cells that are added before the user's first cell, along x, y and z


@dataclass(frozen=True)
class CubeReader:
    """How the user's arrays become the fields of one snapshot."""

    has_momenta: bool  # as the files of Manticore do
    quantity: str | None
    axes: str
    periodic: bool
    cosmology: Cosmology
    grid_of: Callable[[int], Grid]  # for the cells along a side
    radius: float | None  # in Mpc

    def read(self, sources: list[Any], velocity: list[Any], redshift: float) -> GridFields:
        name = name_of(sources[0])
        if len(sources) > 1:
            log.info("the %d cubes are averaged; --each would make each of them a snapshot", len(sources))
        if self.has_momenta:
            field, *momenta = (_mean([_part(each, key) for each in sources]) for key in ("density", "p0", "p1", "p2"))
            _require_alike(name, field, momenta)
            flow = [np.divide(momentum, field, out=np.zeros_like(field), where=field > 0) for momentum in momenta]
        else:
            field = _mean(sources)
            flow = _velocity(velocity, self.cosmology.hubble, redshift)
            _require_alike(name, field, flow)
            if flow and len(sources) > 1:
                log.info(
                    "the mean of %d densities is mixed with one velocity; it should be their mean too", len(sources)
                )
        if field.shape != (max(field.shape),) * 3 and self.periodic:
            raise AvismError(
                f"{name}: its shape is {field.shape}, and only a cube can wrap, since padding would part opposite "
                f"faces; give {Option('open')}, and the grid is padded and masked"
            )
        fields, mask, padding = _as_cubes(
            [each.transpose([self.axes.index(axis) for axis in "zyx"]) for each in (field, *flow)]
        )
        grid = self.grid_of(len(fields[0]))
        if self.radius is not None:
            mask = _ball(grid, self.radius) if mask is None else mask & _ball(grid, self.radius)
        with reading(name):
            field, *flow = (_finite(each, mask) for each in fields)
            delta = self._as_delta(field, mask)
            if flow:
                _require_plausible_flow(
                    delta, flow, mask, grid, velocity_per_displacement(self.cosmology, max(redshift, 0))
                )
        return GridFields([delta, *flow], mask, padding)

    def _as_delta(self, field: Array, mask: Array | None) -> Array:
        inside = field if mask is None else field[mask]
        if self.has_momenta or self.quantity == "density":
            if inside.min() < 0 or inside.max() == 0:
                raise AvismError("a density cannot be negative or all zero; is this delta?")
            return field / float(inside.mean(dtype=np.float64)) - 1
        if inside.min() >= 0 and self.quantity is None:
            raise AvismError(
                f"its values are nowhere negative, as those of a density are; give {Option('quantity', 'density')} or "
                f"{Option('quantity', 'delta')}"
            )
        return field


def _finite(field: Array, mask: Array | None) -> Array:
    """Refuse values that are not finite, except outside the mask, where they become 0."""
    if mask is not None:
        field = np.where(mask | np.isfinite(field), field, 0)
    require_finite(field, "the grid, counted with x fastest,")
    return field


def _require_plausible_flow(delta: Array, flow: list[Array], mask: Array | None, grid: Grid, rate: float) -> None:
    """Hold the divergence against linear theory, in which it is -`rate` times delta. A sample of cells suffices."""
    places = np.arange(1, grid.cells - 1, max(grid.cells // 48, 1))
    cells = np.array(np.meshgrid(places, places, places)).reshape(3, -1)
    steps = np.eye(3, dtype=int)[::-1, :, None]  # along x, y and z
    if mask is not None:
        cells = cells[:, np.all([mask[tuple(cells + step)] for step in (*steps, *-steps)], axis=0)]
    differences = [
        each[tuple(cells + step)] - each[tuple(cells - step)] for each, step in zip(flow, steps, strict=True)
    ]
    inflow = -np.sum(differences, axis=0) / (2 * grid.spacing)
    contrast = np.log1p(delta[tuple(cells)].clip(-0.9))
    if len(contrast) < 1000 or not (inflow.std() and contrast.std()) or abs(np.corrcoef(inflow, contrast)[0, 1]) < 0.5:
        return
    ratio = np.polyfit(contrast, inflow, 1)[0] / rate
    if not _POSSIBLE_FLOW[0] < ratio < _POSSIBLE_FLOW[1]:
        raise AvismError(
            f"the velocities are {ratio:.2g} times those of linear theory; save them in km/s, and check "
            f"{Option('box')} and {Option('length-unit')}"
        )


def _part(source: Any, name: str) -> Any:
    return Path(f"{source}:{name}") if isinstance(source, Path) else source[name]


def _mean(sources: list[Any]) -> Array:
    total = _load(sources[0], 3)[0]
    for source in sources[1:]:
        cube = _load(source, 3)[0]
        _require_alike(name_of(source), total, [cube])
        total = np.add(total, cube, dtype=np.float64)
    return (total / len(sources)).astype(np.float32)


def _velocity(sources: list[Any], hubble: float, redshift: float) -> list[Array]:
    if len(sources) not in (0, 1, 3):
        raise AvismError(f"give {Option('velocity')} once, for an array of all three components, or three times")
    arrays = []
    for source in sources:
        array, unit = _load(source, 4 if len(sources) == 1 else 3)
        if unit and unit.kind != "velocity":
            raise AvismError(f"{name_of(source)}: its unit {quote(unit.text)} is no known velocity; write it as km/s")
        arrays.append(unit.convert(array, hubble, redshift) if unit else array)
    if len(arrays) != 1:
        return arrays
    if 3 not in (array.shape[0], array.shape[3]):
        raise AvismError(
            f"{name_of(source)}: the velocity has the shape {array.shape}, not (3, N, N, N) or (N, N, N, 3)"
        )
    return list(arrays[0] if len(array) == 3 else np.moveaxis(arrays[0], 3, 0))


def _load(source: Any, dimensions: int) -> tuple[Array, Unit | None]:
    """Read the array, and its unit as a velocity's."""
    with open_arrays(source) as arrays:
        if arrays is None:
            raise AvismError("this is not npy, npz, HDF5 or FITS; save the cube in one of those")
        fitting = [array for array in arrays if len(array.shape) == dimensions]
        if len(fitting) != 1:
            present = ", ".join(f"{quote(array.name)} {array.shape}" for array in arrays[:20])
            remedy = "name one as FILE:NAME"
            if not fitting:
                remedy = "save one alone, as with numpy.save('cube.npy', numpy.load(FILE)[0]) for a stack of cubes"
            raise AvismError(f"expected one array with {dimensions} axes, but there are: {present}; {remedy}")
        (array,) = fitting
        if max(array.shape) > MAX_CELLS:
            raise AvismError(f"the shape {array.shape} is beyond the limit of {MAX_CELLS} cells a side")
        memory.require(40 * max(array.shape) ** 3, "a grid of this size", "coarsen it first")
        values = np.ma.asanyarray(array.values(...))
        if values.dtype.kind not in "iuf":
            raise AvismError(f"the array holds {values.dtype}, not numbers")
        filled = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values
        with np.errstate(over="ignore"):
            return np.array(filled, np.float32), array.unit("velocity")


def _require_alike(path: Path, field: Array, others: list[Array]) -> None:
    if any(other.shape != field.shape for other in others):
        shapes = ", ".join(str(cube.shape) for cube in (field, *others))
        raise AvismError(f"{path}: the grids must have one shape, but their shapes are {shapes}")


def _as_cubes(fields: list[Array]) -> GridFields:
    """Pad fields [z, y, x] with unequal sides to cubes, and mask the padding."""
    shape = fields[0].shape
    if len(set(shape)) == 1:
        return GridFields(fields, None, [0, 0, 0])
    missing = [max(shape) - cells for cells in shape]
    padding = [(cells // 2, cells - cells // 2) for cells in missing]
    before = [cells // 2 for cells in missing[::-1]]
    log.info(
        "the %d x %d x %d cells are taken as cubic, and --box as their longest side; "
        "they start at the cell %d, %d, %d of a cube, whose rest is masked",
        *(*shape[::-1], *before),
    )
    # The padding repeats the outermost cells, so that no gradient is made up at the edge.
    padded = [np.pad(field, padding, mode="edge") for field in fields]
    return GridFields(padded, np.pad(np.ones(shape, bool), padding), before)


def _ball(grid: Grid, radius: float) -> Array:
    squares = grid.position(np.arange(grid.cells)) ** 2
    mask = np.array([height + squares[:, None] + squares <= radius * abs(radius) for height in squares])
    if not mask.any():
        raise AvismError(f"no cell lies within a radius of {radius:g} Mpc; give a larger {Option('radius')}")
    return mask
