"""The small types that the stages hand to each other.

Inside the package a field is a C-ordered array indexed [z, y, x], which is the files' order, and a set of vectors
has the shape (3, n) with x first. Only the public API turns fields round to [x, y, z].
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Scheme = Literal["tsc", "sph"]
Method = Literal["avism", "stable"]

LIGHT_SPEED = np.float32(299792.458)  # km/s
MIN_CELLS, MAX_CELLS = 4, 2048  # a side; the finder's 16-bit coordinates and 32-bit IDs set the upper limit


@dataclass(frozen=True)
class Grid:
    """A cube of `box` comoving Mpc, centred on the origin, with `cells` cells a side.

    The match with avism.x depends on the float32 steps by which the spacing is derived.
    """

    cells: int
    box: float
    periodic: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.cells,) * 3

    @property
    def first(self) -> np.float32:
        """The centre of cell 0."""
        box = np.float32(self.box)
        return -(box - box / np.float32(self.cells)) / np.float32(2)

    @property
    def step(self) -> np.float32:
        """From one cell's centre to the next, when particles are gridded."""
        return np.float32(-2) * self.first / np.float32(self.cells - 1)

    @property
    def dx(self) -> np.float32:
        """The side of a cell. It can differ from `step` in its last bits."""
        return (self.first + self.step) - self.first

    @property
    def padding(self) -> int:
        """The cells by which avism.x extends a periodic box on every side."""
        box = np.float32(self.box)
        return max(self.cells // 8, int(min(np.float32(50), box / np.float32(2)) / (box / np.float32(self.cells))))

    @property
    def batch(self) -> int:
        """The particles that TSC takes at once: enough to be worth a pass over the grid."""
        return max(2**22, self.cells**3 // 2)

    def position(self, index: Any) -> Array:
        """The coordinate in Mpc that the output files give a cell index, which may be fractional or outside the box."""
        return float(self.first) + np.asarray(index, np.float64) * float(self.dx)


@dataclass(frozen=True)
class Cosmology:
    """A flat universe of matter and a cosmological constant."""

    hubble: float = 0.678
    omega_matter: float = 0.31

    @property
    def background_density(self) -> float:
        """The mean comoving density of matter in Msun/Mpc^3, with avism.x's value of the critical density."""
        return 2.7844e11 * self.omega_matter * self.hubble**2


@dataclass(frozen=True)
class Thresholds:
    """What counts as a void: the finder block of voids.dat."""

    centre: float = -0.6  # delta below which a cell can seed a cube
    edge: float = 10.0  # delta at which growth stops
    gradient: float = 0.25  # gradient of delta, per Mpc, at which growth stops
    divergence: float = 0.0  # in c/Mpc; growth stops below it
    min_radius: float = 3.0  # Mpc
    min_parent_radius: float = 3.0  # Mpc; smaller voids are not searched for sub-voids


@dataclass(frozen=True)
class Schemes:
    """How particles are put on a grid."""

    density: Scheme | None = "sph"  # None for a field that is not wanted
    velocity: Scheme | None = "sph"
    neighbours: int = 32

    @property
    def uses_sph(self) -> bool:
        return "sph" in (self.density, self.velocity)

    @property
    def for_randoms(self) -> "Schemes":
        return Schemes(self.density, None, min(8 * self.neighbours, 256))


@dataclass
class Particles:
    """Float32 positions (3, n) in comoving Mpc, velocities (3, n) in units of c, and masses (n,) in Msun."""

    position: Array
    velocity: Array | None
    mass: Array

    @classmethod
    def empty(cls, count: int, with_velocity: bool) -> "Particles":
        velocity = np.empty((3, count), np.float32) if with_velocity else None
        return cls(np.empty((3, count), np.float32), velocity, np.empty(count, np.float32))

    def __len__(self) -> int:
        return len(self.mass)

    @property
    def columns(self) -> list[Array]:
        """x, y, z, then vx, vy, vz if present, then mass."""
        return [*self.position, *(() if self.velocity is None else self.velocity), self.mass]

    def release(self) -> None:
        """Give up the arrays, so that their memory is free whoever else refers to this object."""
        self.position, self.velocity, self.mass = np.empty((3, 0), np.float32), None, np.empty(0, np.float32)


@dataclass(frozen=True)
class Mesh:
    """1 + delta and three velocity components in c on a block of cells. A field that is not wanted is None."""

    density: Array | None
    velocity: list[Array] | None
    corner: tuple[int, int, int] = (0, 0, 0)  # of a refined patch: its first cell's [z, y, x] at its own level


@dataclass(frozen=True)
class Snapshot:
    """All that is read for one snapshot: particles, a mesh or both, and a survey's mask and randoms."""

    redshift: float
    particles: Particles | None = None
    mesh: Mesh | None = None
    patches: tuple[list[Mesh], ...] | None = None  # of levels 1, 2, ... in MASCLET input; None in any other
    mask: Array | None = None  # at the first level's size
    randoms: Particles | None = None


@dataclass(frozen=True)
class Fields:
    """What the finder works on: 1 + delta, the velocity divergence in c/Mpc, and where a survey has data."""

    grid: Grid
    density: Array
    divergence: Array
    mean_density: float  # physical, in Msun/Mpc^3
    redshift: float
    mask: Array | None = None


def refine(field: Array, factor: int) -> Array:
    """Repeat each cell `factor` times along every axis."""
    if factor == 1:
        return field
    for axis in (2, 1, 0):
        field = field.repeat(factor, axis)
    return field
