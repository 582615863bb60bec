"""A run's input in memory: what the readers hand to the gridding, and the gridding to the finder."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .errors import AvismError
from .grid import Array, Grid, Padded, Part, Planes
from .parameters import LIGHT_SPEED

_MAX_COPIED = 2**28  # bytes

BYTES_PER_PARTICLE = 56  # in the step that needs most, with the tree and a block of cells
MIN_HELD, MAX_HELD = 2**15, 2**26  # particles; holding more than this gains nothing

_LARGEST_BUCKET, _MIN_BUCKETS = 4096, 256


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
        self.position = np.empty((3, 0), np.float32)
        self.velocity = None
        self.mass = np.empty(0, np.float32)


@dataclass(frozen=True)
class Mesh:
    """1 + delta and three velocity components in c on a block of cells. A field that is not wanted is None.

    Those of a uniform grid stay in their file until they are asked for.
    """

    density: Planes | None
    velocity: Sequence[Planes] | None
    corner: tuple[int, int, int] = (0, 0, 0)  # of a refined patch: its first cell's [z, y, x] at its own level
    divergence: Planes | None = None  # in c/Mpc, if it is given in place of the velocity


@dataclass(frozen=True)
class Snapshot:
    """All that is read for one snapshot: particles, a mesh or both, and a survey's mask and randoms."""

    redshift: float
    particles: Particles | None = None
    mesh: Mesh | None = None
    patches: tuple[list[Mesh], ...] | None = None  # of levels 1, 2, ... in MASCLET input; None in any other
    mask: Array | None = None  # at the first level's size
    randoms: Particles | None = None


@dataclass
class Fields:
    """What the finder works on: 1 + delta, the velocity divergence in c/Mpc, and where a survey has data.

    A survey fills little of its cube, so its arrays hold only a block around the mask, which starts at the cell
    `corner`. Beyond that block the density is 0.
    """

    grid: Grid
    density: Array
    divergence: Array
    mean_density: float  # physical, in Msun/Mpc^3
    redshift: float
    mask: Array | None = None
    corner: tuple[int, int, int] = (0, 0, 0)  # z, y, x
    divergence_outside: float = 0.0
    await_writing: Callable[[], object] = lambda: None  # of the divergence

    @property
    def part(self) -> Part:
        z, y, x = (slice(first, first + count) for first, count in zip(self.corner, self.density.shape, strict=True))
        return z, y, x

    @property
    def whole_density(self) -> Planes:
        return Padded(self.density, self.part, self.grid.cells, 0.0)

    @property
    def whole_divergence(self) -> Planes:
        return Padded(self.divergence, self.part, self.grid.cells, self.divergence_outside)

    def release_divergence(self) -> None:
        """Give up the array, and see to it that its memory is free unless the caller has kept it."""
        self.await_writing()
        self.divergence = np.empty((0, 0, 0), np.float32)


class Share(NamedTuple):
    """Which of so many equal parts of the particles to read, and how to get the arrays for them."""

    part: int = 0
    parts: int = 1
    allocate: Callable[[int, bool], Particles] = Particles.empty

    def of(self, count: int) -> slice:
        return slice(count * self.part // self.parts, count * (self.part + 1) // self.parts)


@dataclass(frozen=True)
class Source:
    """One snapshot's input, which has been found and checked, but not yet read."""

    files: list[Path]
    redshift: float
    load: Callable[[Share], Snapshot]
    particles: int = 0
    randoms: int = 0
    mesh_values: int = 0  # how many float32 numbers the mesh and its patches hold
    filled: float = 1.0  # the share of the box that lies inside a survey's mask
    stored: float = 1.0  # the share for which the fields are held in memory
    # For a survey, whose `load` reads everything: these read the particles or the randoms alone.
    load_tracers: Callable[[Share], Snapshot] | None = None
    load_randoms: Callable[[Share], Particles] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def recorded(self) -> dict[str, float]:
        """What a run's record keeps of its input."""
        counts = {"tracers": int(self.particles), "randoms": int(self.randoms)}
        return {"redshift": float(self.redshift), **counts, "filled": float(self.filled)}


@dataclass(frozen=True)
class KeptParticles:
    """A copy of the particles if that is cheap. Otherwise the caller's own arrays, with a checksum of their values."""

    copy: Particles | None
    # The positions (n, 3) in Mpc, the velocities in km/s or None, and the masses or one mass for all.
    borrowed: tuple[Array, Array | None, Array] | None = None
    checksum: int = 0

    @classmethod
    def of(cls, particles: Particles, given: tuple[Array, Array | None, Array] | None = None) -> "KeptParticles":
        """Keep some particles. `given` are the caller's arrays that the particles were made from."""
        if given is None or 4 * len(particles) * len(particles.columns) <= _MAX_COPIED:
            return cls(_copied(particles))
        return cls(None, given, _checksum(particles))

    def particles(self) -> Particles:
        """New arrays, which the caller may use up."""
        if self.copy is not None:
            return _copied(self.copy)
        assert self.borrowed is not None
        position, velocity, mass = self.borrowed
        speeds = None if velocity is None else np.array(velocity.T, np.float32, order="C") / LIGHT_SPEED
        particles = Particles(np.array(position.T, np.float32, order="C"), speeds, np.full(len(position), mass, "f4"))
        if _checksum(particles) != self.checksum:
            raise AvismError(
                "the arrays that the voids were found in have changed since, and were too large to copy; "
                "find the voids again, and measure or save them before you reuse the arrays"
            )
        return particles


def _copied(particles: Particles) -> Particles:
    velocity = None if particles.velocity is None else particles.velocity.copy()
    return replace(particles, position=particles.position.copy(), velocity=velocity, mass=particles.mass.copy())


def _checksum(particles: Particles) -> int:
    checksum = 0
    for column in particles.columns:
        checksum = zlib.crc32(column.data, checksum)
    return checksum


@dataclass(frozen=True)
class SlabSizes:
    """For a snapshot of so many `particles`, of which `capacity` fit in memory. Nothing here depends on the threads."""

    particles: int
    capacity: int

    @property
    def bucket(self) -> int:
        """The particles that are read from a scratch file together. It is a power of two."""
        return min(_LARGEST_BUCKET, 1 << (self.capacity // _MIN_BUCKETS).bit_length() - 1)

    @property
    def room(self) -> int:
        """The buckets that fit in memory."""
        return self.capacity // self.bucket

    @property
    def slab(self) -> int:
        """The particles of a slab. Thin slabs are sorted sooner, and two buckets of thickness are enough."""
        return min(self.capacity - 2 * self.bucket, max(2**22, int(32 * self.particles ** (2 / 3))))

    @property
    def slabs(self) -> int:
        return -(-self.particles // self.slab)

    def batches(self, largest: int) -> int:
        """Count the batches in which the input is read. A batch leaves room for a sorted copy and for buffers."""
        return -(-self.particles // min(self.capacity // 2, largest))

    def disk(self, with_velocity: bool) -> int:
        """Give the bytes of the scratch files: position, mass and support, and perhaps velocity and volume."""
        return (self.particles + self.bucket) * (36 if with_velocity else 20)
