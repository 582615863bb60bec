"""The one type that stands for a snapshot, whichever code wrote it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ...model.parameters import Cosmology
from ...model.units import Unit
from ...runtime import threads
from ..metadata import Metadata

GAS, DARK_MATTER, MATTER = 0, 1, -1  # the kinds of particle have Gadget's numbers; the last stands for them all
KINDS = {"dm": DARK_MATTER, "gas": GAS, "matter": MATTER}
_KIND_NAMES = {GAS: "gas", DARK_MATTER: "dark matter", MATTER: "matter", 4: "stars", 5: "black holes", 6: "neutrinos"}
BATCH = 2**19  # particles
MPC = Unit("length", text="Mpc")


class SnapshotUnits(NamedTuple):
    """The units of a snapshot's blocks. The length is None if a header does not state it."""

    length: Unit | None = MPC
    velocity: Unit = Unit("velocity", text="km/s")
    mass: Unit = Unit("mass", text="Msun")


OUR_UNITS = SnapshotUnits()


class Block(NamedTuple):
    """Particles, or the leaf cells of a mesh, in the snapshot's units. An array may be read only when it is sliced."""

    rows: int
    position: Any  # (rows, 3); the range of unsigned integers is the box
    velocity: Any  # (rows, 3), or None
    mass: Any  # (rows,), or one float for all; 0.0 if the file states none
    width: Array | None = None  # (rows,), of the cells, in comoving Mpc


class Batch(NamedTuple):
    """Particles or cells in avism's units."""

    position: Array  # (3, n), in comoving Mpc
    velocity: Array  # (3, n), peculiar, in km/s; it has no rows if there are no velocities
    mass: Array  # (n,), in Msun
    width: Array | None = None  # (n,), of the cells, in comoving Mpc


class Part(NamedTuple):
    """One kind of particle in one file, or all that a library reads in one pass."""

    path: Path
    particles: int
    open: Callable[[], AbstractContextManager[Iterable[Block]]]
    group: str = ""  # such as PartType1, in Gadget's family
    has_velocity: bool = True
    has_mass: bool = True
    kind: int = DARK_MATTER  # this is set only where kinds are joined


@dataclass(frozen=True)
class OpenSnapshot:
    """A snapshot whose headers have been read. Its particles are read when they are asked for."""

    code: str
    path: Path
    name: str  # which may end in the snapshot's number
    files: list[Path]  # which no output may replace
    metadata: Metadata
    parts: list[Part]
    units: SnapshotUnits = OUR_UNITS
    centred: bool = False  # whether positions run from -L/2 to L/2, and not from 0 to L
    base_cells: int = 0  # along a side of the coarsest grid, if the blocks hold cells
    stated_total: int | None = None  # of the particles, if the parts may be only some of the snapshot's
    default_mass: float = 0.0  # in Msun, of a particle whose file states none
    # If `avism run` can read the files where they are: the config's HDF5 reader, and the files that it opens.
    reader: str | None = None
    links: tuple[Path, ...] = ()

    @property
    def particles(self) -> int:
        return sum(part.particles for part in self.parts)

    @property
    def redshift(self) -> float:
        return self.metadata.redshift or 0.0

    @property
    def cosmology(self) -> Cosmology:
        return Cosmology(cast(float, self.metadata.hubble), cast(float, self.metadata.omega_matter))

    @property
    def box(self) -> float:
        """The side of the box in comoving Mpc."""
        return cast(float, self.metadata.box) * self.factor(self.metadata.box_unit or self.units.length)

    def with_length(self, unit: Unit | None) -> "OpenSnapshot":
        """Give the same snapshot, with its positions and its box taken in this unit."""
        return replace(self, units=self.units._replace(length=unit), metadata=replace(self.metadata, box_unit=unit))

    def batches(self, kind: int = MATTER) -> Iterator[Batch]:
        """List all particles, or those of one of the joined kinds."""
        for part in (part for part in self.parts if kind in (MATTER, part.kind)):
            with part.open() as blocks:
                for block in blocks:
                    yield from (self.batch(block, rows) for rows in threads.spans(block.rows, BATCH))

    def batch(self, block: Block, rows: slice, with_velocity: bool = True) -> Batch:
        """Read some rows of a block, and convert them to avism's units."""
        position = block.position[rows]
        to_mpc = self.factor(self.units.length)
        count = rows.stop - rows.start
        if position.dtype.kind == "u":
            to_mpc = self.box / 2.0 ** (8 * position.itemsize)
        velocity = block.velocity[rows] if with_velocity and block.velocity is not None else np.empty((count, 0))
        to_km_s, to_msun = self.factor(self.units.velocity), self.factor(self.units.mass)
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(block.mass, float):
                mass = np.broadcast_to(block.mass * to_msun or self.default_mass, count)
            else:
                mass = np.multiply(block.mass[rows], to_msun, dtype=float)
            return Batch(
                np.multiply(position, to_mpc, dtype=float).T,
                np.multiply(velocity, to_km_s, dtype=float).T,
                mass,
                None if block.width is None else block.width[rows],
            )

    def factor(self, unit: Unit | None) -> float:
        """Give the factor from one of `units` to avism's.

        The bytes of a run depend on its dividing by a square root.
        """
        assert unit is not None
        return unit.factor(self.metadata.hubble or 1.0) / math.sqrt(1 + max(self.redshift, 0.0)) ** (2 * unit.a)

    def require_all(self, found: int) -> None:
        """Refuse blocks that held another number of particles than the snapshot has."""
        if found != self.particles:
            raise AvismError(f"the files hold {found} of the {self.particles} particles; copy them all")


def kind_name(kind: int) -> str:
    return _KIND_NAMES.get(kind, f"particles of type {kind}")


def kind_of(part_type: str) -> int:
    if part_type not in KINDS:
        raise AvismError(f"there is no part type {part_type!r}; choose dm or gas, or matter for all")
    return KINDS[part_type]


def one_pass(path: Path, particles: int, blocks: Callable[[], Iterator[Block]]) -> list[Part]:
    """Give the parts of a snapshot that is read from its start to its end."""
    return [Part(path, particles, lambda: nullcontext(blocks()))]
