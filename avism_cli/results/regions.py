"""Places in a run's box as the user names them: regions, and the coordinates of the box or of the converted table."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.grid import Array, Grid, Point
from ..model.units import Scale, Unit, plain
from ..sources.spec import TableSpec


@dataclass(frozen=True)
class Box:
    """A rectangular region. It wraps in a periodic box.

    Parameters
    ----------
    low, high : three floats
        The x, y and z of two opposite corners, in comoving Mpc.

    Examples
    --------
    >>> octant = output.voids(region=avism_cli.Box((0, 0, 0), (75, 75, 75)))
    """

    low: Point
    high: Point

    def __post_init__(self) -> None:
        _in_mpc(self)


@dataclass(frozen=True)
class Sphere:
    """A spherical region. It wraps in a periodic box.

    Parameters
    ----------
    centre : three floats
        The x, y and z of the centre, in comoving Mpc.
    radius : float
        In comoving Mpc.

    Examples
    --------
    >>> near = output.voids(region=avism_cli.Sphere((0, 0, 0), 50))
    """

    centre: Point
    radius: float

    def __post_init__(self) -> None:
        _in_mpc(self)


def _in_mpc(region: Box | Sphere) -> None:
    for name, value in vars(region).items():
        object.__setattr__(region, name, plain(value, name, "length"))


def cells_around(region: Box | Sphere, grid: Grid) -> list[Array]:
    """List the cells along x, y and z of the smallest block that has every cell whose centre is in the region.

    In a periodic box, the indices can lie beyond the faces.
    """
    if isinstance(region, Sphere):
        low, high = np.subtract(region.centre, region.radius), np.add(region.centre, region.radius)
    else:
        low, high = np.array(region.low, float), np.array(region.high, float)
    first, last = np.ceil(grid.index(low) - 1e-9), np.floor(grid.index(high) + 1e-9)
    if grid.periodic:  # no cell is listed twice
        is_whole = last - first + 1 >= grid.cells
        first, last = np.where(is_whole, 0, first), np.where(is_whole, grid.cells - 1, last)
    else:
        first, last = first.clip(0, grid.cells), last.clip(-1, grid.cells - 1)
    return [np.arange(int(start), int(end) + 1) for start, end in zip(first, last, strict=True)]


def block_of(field: Array, cells: list[Array]) -> Array:
    """Take a block of cells. It is a view of the field unless it crosses a face."""
    if all(len(each) and 0 <= each[0] <= each[-1] < len(field) for each in cells):
        return field[tuple(slice(each[0], each[-1] + 1) for each in cells)]
    return field[np.ix_(*(each % len(field) for each in cells))]


def ids_within(region: Box | Sphere, grid: Grid, labels: Array) -> Array:
    """List the voids that have a cell centre in the region."""
    cells = cells_around(region, grid)
    labels = block_of(labels, cells)
    if isinstance(region, Sphere):
        offsets = (grid.centres[each % grid.cells] - centre for each, centre in zip(cells, region.centre, strict=True))
        x, y, z = (grid.wrapped(offset) ** 2 for offset in offsets)
        labels = labels[x[:, None, None] + y[:, None] <= region.radius**2 - z]
    ids = np.unique(labels)
    return ids[ids > 0]


@dataclass(frozen=True)
class Placement:
    """A position in the box is `to_mpc` times the position in the table, plus the `offset`."""

    offset: Point = (0.0, 0.0, 0.0)
    scale: Scale = field(default_factory=Scale)  # Mpc or Mpc/h, for a table without a unit of its own
    table_unit: Unit | None = None
    grid: Grid | None = None  # if it is given, positions are wrapped into its box on the way back to the table

    @classmethod
    def of_converted_table(cls, origin: TableSpec, grid: Grid, scale: Scale) -> Placement:
        """Give the placement that a converter has stored. Sky coordinates become positions around the observer."""
        origin = origin.of_table
        if origin.is_on_sky:
            return cls(origin.offset, scale, None, grid)
        name = (origin.length_unit or f"{origin.to_mpc:.9g} Mpc").replace("mpc", "Mpc")
        return cls(origin.offset, scale, Unit("length", origin.to_mpc, text=name), grid)

    @property
    def to_mpc(self) -> float:
        return self.table_unit.size if self.table_unit else 1 / self.scale.per_mpc

    @property
    def unit_name(self) -> str:
        return self.table_unit.text if self.table_unit else self.scale.length

    def from_box(self, values: Array, axis: int) -> Array:
        """Convert the coordinates along one axis of the box to those of the table."""
        if self.grid:
            values = self.grid.wrapped(values) - self.offset[axis]
        return values / self.to_mpc if self.table_unit else self.scale.converted(values, "Mpc")
