"""The regions by which a user asks for a part of a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formats.arguments import plain
from ..model.grid import Array, Grid, Point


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
