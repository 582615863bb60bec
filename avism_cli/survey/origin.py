"""`origin.json`: how a converter placed a catalogue in the box, so that analysis can go there and back."""

import json
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..formats.files import stored_json
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Cosmology, DarkEnergy
from ..runtime import threads
from .line_of_sight import LineOfSight
from .reconstruction import ReconstructionSettings
from .sky import unit_vectors

FORMAT = 1
MAX_REDSHIFT = 20.0


@dataclass(frozen=True)
class Origin:
    """A position in the box is `to_mpc * (x, y, z) + offset`. In a survey, `offset` is where the observer sits."""

    kind: Literal["cartesian", "redshift", "cz"]  # the last two have the columns RA, Dec and that
    columns: str
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    to_mpc: float = 1.0
    cosmology: Cosmology = Cosmology()
    # The first version of this file has none of these.
    redshift: float | None = None  # of a box
    redshift_range: tuple[float, float] = (0.0, MAX_REDSHIFT)  # of a survey
    angle_unit: str | None = None
    weight: str | None = None  # a column or a formula
    velocity: str | None = None  # the columns, or "reconstructed"
    to_km_s: float = 1.0
    length_unit: str | None = None  # of the table
    even_randoms: bool = False  # they were made here, and are free of noise
    sight: LineOfSight | None = None  # of the displacement, if the tracers were moved to real space
    w0: float = -1.0
    wa: float = 0.0
    table: str | None = None  # its file's name, if each table has become a snapshot of its own
    reconstruction: ReconstructionSettings | None = None  # the second version of this file has a `sight` without it
    equal_masses: bool = False  # the table of a box had no masses
    sources: list[str] | None = None  # the ends of the paths of all its tables, long enough to tell them from others
    # Only a light cone that was given as x, y and z has these. `to_mpc` and `length_unit` are then those of its table.
    position: str | None = None  # the columns
    observer: tuple[float, float, float] | None = None  # in Mpc from the origin of the table

    @property
    def is_on_sky(self) -> bool:
        return self.kind != "cartesian"

    @property
    def of_table(self) -> "Origin":
        """The origin by which Cartesian rows are placed. It differs only for a light cone."""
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

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Origin":
        """Make the origin from its JSON. A key that the file lacks has its default."""
        x, y, z = map(float, stored["offset"])
        low, high = map(float, stored.get("redshift_range", cls.redshift_range))
        values = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        values |= {
            "offset": (x, y, z),
            "to_mpc": float(stored["to_mpc"]),
            "cosmology": Cosmology(**stored["cosmology"]),
            "redshift_range": (low, high),
            "observer": tuple(stored["observer"]) if stored.get("observer") else None,
            "sight": LineOfSight.of(stored["sight"]) if stored.get("sight") else None,
            "reconstruction": ReconstructionSettings(**stored["reconstruction"])
            if stored.get("reconstruction")
            else None,
        }
        return cls(**values)

    def as_stored(self) -> dict[str, Any]:
        stored = asdict(self) | {"sight": self.sight and self.sight.as_stored()}
        if self.position is None:
            del stored["position"], stored["observer"]
        return stored

    def from_sky(self, ra: Array, dec: Array, redshift: Array) -> Array:
        """Give positions (3, n) in a survey's box, from RA and Dec in degrees and the redshift."""
        self.distance(0.0)  # the threads then find the table of distances ready

        def place(part: slice) -> Array:
            return unit_vectors(ra[part], dec[part]) * self.distance(redshift[part]) + np.array(self.offset)[:, None]

        return threads.filled(np.empty((3, len(ra))), place)

    def distance(self, redshift: Any) -> Array:
        return np.interp(redshift, *_distance_table(self.cosmology, self.dark_energy))

    def redshift_at(self, distance: Any) -> Array:
        return np.interp(distance, *_distance_table(self.cosmology, self.dark_energy)[::-1])

    def to_sky(self, position: Array) -> tuple[Array, Array, Array]:
        """Give RA and Dec in degrees, and redshift, of positions (3, n) in a survey's box."""
        x, y, z = position - np.array(self.offset)[:, None]
        ra, dec = np.degrees(np.arctan2(y, x) % (2 * np.pi)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        return ra, dec, self.redshift_at(np.sqrt(x * x + y * y + z * z))


def render_origins(origins: list[Origin]) -> str:
    """Make the text of origin.json for snapshots 1, 2 and so on. "snapshots" has what differs from the first."""
    first, *others = map(Origin.as_stored, origins)
    differences = {
        str(number): {key: value for key, value in other.items() if value != first.get(key)}
        for number, other in enumerate(others, 2)
    }
    return json.dumps({"format": FORMAT, **first, **({"snapshots": differences} if others else {})}, indent=1) + "\n"


def read_origin(path: Path, snapshot: int = 1) -> Origin | None:
    if not path.exists():
        return None
    with stored_json(path, FORMAT, "the file is damaged; convert the catalogue again") as stored:
        return Origin.of(stored | stored.get("snapshots", {}).get(str(snapshot), {}))


@cache
def _distance_table(cosmology: Cosmology, dark_energy: DarkEnergy) -> tuple[Array, Array]:
    from scipy import special

    if cosmology.omega_matter > 1:
        raise AvismError(
            f"Omega_m is {cosmology.omega_matter:g}, but distances are those of a flat universe; "
            f"give an {Option('omega-matter')} of at most 1"
        )
    redshifts = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 20001))
    if dark_energy.is_constant and cosmology.omega_matter < 1:
        # The integral has a closed form, which spares the import of astropy.cosmology, which takes most of a second.
        # It is rounded as in astropy: among 1e8 coordinates, a change in the last bit would alter some as float32.
        ratio = ((1 - cosmology.omega_matter) / cosmology.omega_matter) ** (1 / 3)
        x = ratio / (1 + redshifts)
        integral = 2 * np.sqrt(x) * special.hyp2f1(1 / 6, 1 / 2, 7 / 6, -(x**3))
        hubble_distance = 299792458 / (100 * cosmology.hubble) * 1e-3
        return redshifts, hubble_distance / np.sqrt(ratio * cosmology.omega_matter) * (integral[0] - integral)
    from astropy import cosmology as models

    matter = 100 * cosmology.hubble, cosmology.omega_matter
    if dark_energy.is_constant:
        model = models.FlatLambdaCDM(*matter)
    else:
        model = models.Flatw0waCDM(*matter, w0=dark_energy.w0, wa=dark_energy.wa)
    return redshifts, model.comoving_distance(redshifts).value
