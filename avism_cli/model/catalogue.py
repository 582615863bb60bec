"""What the finder returns and the output files hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .errors import AvismError
from .grid import Array, Grid, Planes
from .inputs import KeptParticles

# The columns of voidsNNNNN and of cubesNNNNN, in order.
VOID = np.dtype(
    [
        ("id", "i4"),
        *((name, "f8") for name in ("x", "y", "z", "geometric_x", "geometric_y", "geometric_z")),
        *((name, "f8") for name in ("volume", "radius", "density", "ellipticity", "inverse_porosity")),
        ("parent", "i4"),
        ("parent_radius", "f8"),
        ("mass", "f8"),
    ]
)
CUBE = np.dtype(
    [
        ("id", "i4"),
        ("void", "i4"),
        *((f"{end}_{axis}", "i4") for axis in "xyz" for end in ("first", "last")),
        *((f"{side}_{axis}", "f8") for axis in "xyz" for side in ("low", "high")),
    ]
)


@dataclass(frozen=True)
class Map:
    """The gridded fields of one level. Each array is indexed [x, y, z].

    Parameters
    ----------
    labels : array of int32
        The ID of each cell's void, or 0.
    delta : array of float32
        The density contrast.
    divergence : array of float32
        The velocity divergence in c/Mpc.

    Examples
    --------
    >>> filled = (avism_cli.Output("demo").map().labels > 0).mean()
    """

    labels: Array
    delta: Array
    divergence: Array

    def __repr__(self) -> str:
        return f"<Map of {' x '.join(map(str, np.shape(self.labels)))} cells: labels, delta, divergence>"


@dataclass(frozen=True)
class Level:
    """The void catalogue of one grid.

    Parameters
    ----------
    number : int
        The level's number.
    cells : int
        The number of cells along each side.
    box : float
        The side of the box in comoving Mpc.
    voids : structured array
        A row for each void, in comoving Mpc and Msun: `id`; the centre `x`, `y`, `z`; the geometric centre
        `geometric_x`, `geometric_y`, `geometric_z`; `volume`; `radius`; `density`, which is the mean of 1 + delta;
        `ellipticity`; `inverse_porosity`; `parent`, an ID on the level before; `parent_radius`; and `mass`.
    cube_count : int
        The number of cubes.
    parent_count : int
        The number of voids on the level before.
    filling_fraction : float
        The share of the box that lies in voids.
    mean_density : float
        The mean physical density in Msun/Mpc^3.

    Examples
    --------
    >>> radii = avism_cli.Output("demo").level().voids["radius"]
    """

    number: int
    cells: int
    box: float
    voids: Array
    cube_count: int
    parent_count: int
    filling_fraction: float
    mean_density: float  # physical, in Msun/Mpc^3

    def __str__(self) -> str:
        radii = self.voids["radius"]
        sizes = f", radii {radii.min():.2f} to {radii.max():.2f} Mpc" if len(radii) else ""
        return f"level {self.number}: {len(radii)} voids, filling fraction {self.filling_fraction:.4f}{sizes}"

    def __repr__(self) -> str:
        return f"<Level of {self.cells}^3 cells in {self.box:g} Mpc, {self}>"

    @property
    def cell_centres(self) -> Array:
        """The coordinates of the cells' centres along any axis, in Mpc."""
        return Grid(self.cells, self.box, False).centres


@dataclass(frozen=True)
class LabelledLevel:
    """One level as it leaves the finder, with its map of IDs [z, y, x]."""

    level: Level
    labels: Planes
    cubes: Array | None


@dataclass(frozen=True)
class Provenance:
    """What analysis must know of a run beyond its voids."""

    record: dict[str, Any]  # as runNNNNN.json has it
    mask: Array | None  # [z, y, x], at the size of the run's first level
    tracers: KeptParticles | None = None
    randoms: KeptParticles | None = None
    shifts: Array | None = None  # by which a reconstruction moved the tracers
    survey: Any = None  # in which further mocks can be placed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"survey": None}  # it is large, and not every mask can be pickled


@dataclass(frozen=True)
class Found:
    """One level of a run in memory, as the `find_voids` functions return it.

    Parameters
    ----------
    level : Level
        The catalogue.
    map : Map
        The gridded fields.
    cubes : structured array, optional
        A row for each cube: its `id`; its `void`; its first and last cell, counted from 1, as `first_x`, `last_x`
        and so on; and its faces in Mpc, as `low_x`, `high_x` and so on.
    context : object, optional
        The run's settings, mask and input, for the analyses. It is internal.

    Examples
    --------
    >>> (found,) = avism_cli.find_voids_in_fields(delta, box=300, periodic=True)
    >>> radii = found.level.voids["radius"]
    """

    level: Level
    map: Map
    cubes: Array | None = None
    context: Provenance | None = field(default=None, compare=False)

    def voids(self, level: int | None = None) -> Array:
        """Give the voids, as `Output.voids` does.

        Parameters
        ----------
        level : int, optional
            The number of this level.

        Returns
        -------
        structured array
            A row for each void, with the columns that `Level` describes.

        Examples
        --------
        >>> radii = found[0].voids()["radius"]
        """
        return Levels([self]).voids(level)

    def __repr__(self) -> str:
        return f"<Found on {self.level.cells}^3 cells in {self.level.box:g} Mpc, {self.level}>"


class Levels(list[Any]):
    """A `Found` or a `Level` for each level, the coarsest first."""

    def voids(self, level: int | None = None) -> Array:
        """Give the voids of one level, as `Output.voids` does. The default is the first level."""
        levels = [each.level if isinstance(each, Found) else each for each in self]
        for each in levels:
            if level in (None, each.number):
                return each.voids
        raise AvismError(f"there is no level {level}; choose from {[each.number for each in levels]}")


@dataclass(frozen=True)
class Ellipsoid:
    """A void of the mock: its centre and semi-axes in Mpc, largest first, and a unit vector along each as a row."""

    centre: Array
    semi_axes: Array
    directions: Array

    def depth(self, points: Array) -> Array:
        """Give the scaled radius of points (..., 3), which is 0 at the centre and 1 on the surface."""
        return np.linalg.norm((points - self.centre) @ self.directions.T / self.semi_axes, axis=-1)


def geometric_centres(voids: Array, axes: str = "xyz") -> Array:
    return np.stack([voids[f"geometric_{axis}"] for axis in axes], axis=-1)


def sphere_radius(volume: Array) -> Array:
    return np.cbrt(volume * 3 / (4 * np.pi))


def table_of(columns: Mapping[str, Array]) -> Array:
    table = np.empty(
        len(next(iter(columns.values()))), [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    )
    for name, values in columns.items():
        table[name] = values
    return table
