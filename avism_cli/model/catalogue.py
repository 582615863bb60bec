"""What the finder returns and the output files hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .grid import Array, Grid, Planes
from .inputs import Snapshot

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
    """One level's void IDs (0 outside voids), density contrast and divergence (c/Mpc), each indexed [x, y, z]."""

    labels: Array
    delta: Array
    divergence: Array

    def __repr__(self) -> str:
        return f"<Map of {' x '.join(map(str, np.shape(self.labels)))} cells: labels, delta, divergence>"


@dataclass(frozen=True)
class Level:
    """The voids of one level, as a structured array in comoving Mpc and Msun. `density` is the mean of 1 + delta."""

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
        """In Mpc, along any axis."""
        return Grid(self.cells, self.box, False).centres


@dataclass(frozen=True)
class Finding:
    """One level as it leaves the finder, with its map of IDs [z, y, x]."""

    level: Level
    labels: Planes
    cubes: Array | None


@dataclass(frozen=True)
class Context:
    """What analysis must know of a run beyond its voids."""

    record: dict[str, Any]  # as runNNNNN.json has it
    mask: Array | None  # [z, y, x], at the size of the run's first level
    load: Callable[[], Snapshot] | None = None  # gives the input again
    shifts: Array | None = None  # by which a reconstruction moved the tracers


@dataclass(frozen=True)
class Found:
    """One level of results in memory. `cubes` is a structured array."""

    level: Level
    map: Map
    cubes: Array | None = None
    context: Context | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return f"<Found on {self.level.cells}^3 cells in {self.level.box:g} Mpc, {self.level}>"


@dataclass(frozen=True)
class Ellipsoid:
    """A void of the mock: its centre and semi-axes in Mpc, largest first, and a unit vector along each as a row."""

    centre: Array
    semi_axes: Array
    directions: Array

    def depth(self, points: Array) -> Array:
        """For points (..., 3): 0 at the centre and 1 on the surface."""
        return np.linalg.norm((points - self.centre) @ self.directions.T / self.semi_axes, axis=-1)


def geometric_centres(voids: Array, axes: str = "xyz") -> Array:
    return np.stack([voids[f"geometric_{axis}"] for axis in axes], axis=-1)


def sphere_radius(volume: Array) -> Array:
    return np.cbrt(volume * 3 / (4 * np.pi))
