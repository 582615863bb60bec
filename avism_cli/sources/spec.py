"""`TableSpec`: how the rows of a table become positions, velocities and masses in avism's units.

`describe` makes one from a table, and `read_rows` follows it. A converter stores it with the run, and it then supplies
the `Defaults` for every further table that is placed in that run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..model.cosmology import MAX_REDSHIFT, distance_table
from ..model.grid import Array, Point
from ..model.parameters import Cosmology, DarkEnergy
from ..model.units import Unit
from ..runtime import threads
from .formulas import Weighting
from .metadata import Metadata
from .sky_columns import SkyColumns
from .tracers import unit_vectors

# A cone has x, y and z around an observer. With "either", the table shows whether it is on the sky or a cone.
TableFrame = Literal["box", "sky", "cone", "either"]


@dataclass(frozen=True)
class TableSpec:
    """A position in the box is `to_mpc * (x, y, z) + offset`. In a survey, `offset` is where the observer sits."""

    kind: Literal["cartesian", "redshift", "cz"]  # the last two have the columns RA, Dec and that
    columns: str
    offset: Point = (0.0, 0.0, 0.0)
    to_mpc: float = 1.0
    length_unit: str | None = None  # as the table spells it
    angle_unit: str | None = None  # of angles that state none
    # Only a light cone that is given as x, y and z has these. `to_mpc` is then that of these columns.
    position: str | None = None
    observer: Point | None = None  # in Mpc from the origin of the table

    velocity: str | None = None  # the columns, or "reconstructed"
    to_km_s: float = 1.0
    mass: str | None = None
    to_msun: float = 1.0
    mass_is_logarithm: bool = False
    weight: str | None = None  # a column or a formula

    cosmology: Cosmology = Cosmology()
    w0: float = -1.0
    wa: float = 0.0
    redshift: float | None = None  # of a box
    redshift_range: tuple[float, float] = (0.0, MAX_REDSHIFT)  # of a survey

    @property
    def is_on_sky(self) -> bool:
        return self.kind != "cartesian"

    @property
    def of_table(self) -> "TableSpec":
        """The spec by which Cartesian rows are placed. It differs only for a light cone."""
        if self.position is None or self.observer is None:
            return self
        x, y, z = np.subtract(self.offset, self.observer).tolist()
        return replace(self, kind="cartesian", columns=self.position, offset=(x, y, z))

    @property
    def has_reconstructed_velocities(self) -> bool:
        """Whether the velocities are a model, and were not measured."""
        return self.velocity == "reconstructed"

    @property
    def dark_energy(self) -> DarkEnergy:
        return DarkEnergy(self.w0, self.wa)

    def from_sky(self, ra: Array, dec: Array, redshift: Array) -> Array:
        """Give positions (3, n) in a survey's box, from RA and Dec in degrees and the redshift."""
        self.distance(0.0)  # the threads then find the table of distances ready

        def place(part: slice) -> Array:
            return unit_vectors(ra[part], dec[part]) * self.distance(redshift[part]) + np.array(self.offset)[:, None]

        return threads.filled(np.empty((3, len(ra))), place)

    def to_sky(self, position: Array) -> tuple[Array, Array, Array]:
        """Give RA and Dec in degrees, and redshift, of positions (3, n) in a survey's box."""
        x, y, z = position - np.array(self.offset)[:, None]
        ra, dec = np.degrees(np.arctan2(y, x) % (2 * np.pi)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        return ra, dec, self.redshift_at(np.sqrt(x * x + y * y + z * z))

    def distance(self, redshift: Any) -> Array:
        return np.interp(redshift, *distance_table(self.cosmology, self.dark_energy))

    def redshift_at(self, distance: Any) -> Array:
        return np.interp(distance, *distance_table(self.cosmology, self.dark_energy)[::-1])


@dataclass(frozen=True)
class TableOptions:
    """What the user gave as options for a table. None means that the table decides, and "none" leaves a column out."""

    frame: TableFrame = "box"
    position: str | None = None  # three columns in that frame
    sky: SkyColumns = field(default_factory=SkyColumns)
    velocity: str | None = None
    mass: str | None = None
    weighting: Weighting = field(default_factory=Weighting)
    names: Sequence[str] = ()  # the columns that the user wants copied

    length_unit: str | None = None
    mass_unit: str | None = None
    scale: float | None = None  # Mpc per unit of length, whatever the table states
    observer: Sequence[float] | None = None  # of a light cone, in the table's unit of length
    hubble: float | None = None
    omega_matter: float | None = None
    redshift: float | None = None
    dark_energy: DarkEnergy = DarkEnergy()

    redshift_range: tuple[float, float] = (-np.inf, np.inf)
    min_mass: float | None = None
    subhaloes: bool | None = None  # None takes what a halo finder lists
    is_for_run: bool = False  # the table is placed in a finished run, so it keeps the rows that a halo finder flags


@dataclass(frozen=True)
class Defaults:
    """What holds where neither the user nor the table says anything. A column counts only if the table has it."""

    position: str | None = None
    sky: SkyColumns = field(default_factory=SkyColumns)
    velocity: str | None = None
    mass: str | None = None
    units: Mapping[str, Unit] = field(default_factory=dict)  # by their kinds
    universe: Metadata = field(default_factory=Metadata)
    observer: Point | None = None  # in Mpc from the origin of the table
    is_binding: bool = False  # whether the cosmology is settled, so that the table's own does not replace it

    @classmethod
    def of(cls, spec: TableSpec) -> "Defaults":
        """Give the defaults by which a further table is read like the one that has this spec."""
        position, sky = spec.position, SkyColumns()
        if not spec.is_on_sky:
            position = spec.columns
        elif position is None:
            sky = SkyColumns.stored(spec.columns, spec.kind, spec.angle_unit)
        sizes = [("length", spec.to_mpc, "Mpc"), ("velocity", spec.to_km_s, "km/s"), ("mass", spec.to_msun, "Msun")]
        return cls(
            position,
            sky,
            None if spec.has_reconstructed_velocities else spec.velocity,
            spec.mass,
            {kind: Unit(kind, size, text=f"{size:.7g} {name}") for kind, size, name in sizes},
            Metadata(spec.cosmology.hubble, spec.cosmology.omega_matter, spec.redshift),
            spec.observer,
            is_binding=True,
        )
