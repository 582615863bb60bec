"""`input_data/origin.json`: how a converter placed a catalogue in the box, so that analysis can go there and back."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..model.errors import AvismError, import_extra, reading
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED, Cosmology

FORMAT = 1
PATH = "input_data/origin.json"
MAX_REDSHIFT = 20.0


@dataclass(frozen=True)
class Origin:
    """A position in the box is `to_mpc * (x, y, z) + offset`. In a survey, `offset` is where the observer sits."""

    kind: Literal["cartesian", "redshift", "cz"]  # the last two have the columns RA, Dec and that
    columns: str
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    to_mpc: float = 1.0
    cosmology: Cosmology = Cosmology()

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Origin":
        x, y, z = map(float, stored["offset"])
        return cls(
            stored["kind"], stored["columns"], (x, y, z), float(stored["to_mpc"]), Cosmology(**stored["cosmology"])
        )

    def to_box(self, columns: Array) -> Array:
        """From the catalogue's three columns (3, n) to comoving Mpc in the box."""
        if self.kind == "cartesian":
            return columns * self.to_mpc + np.array(self.offset)[:, None]
        ra, dec, redshift = columns[0], columns[1], columns[2] / (float(LIGHT_SPEED) if self.kind == "cz" else 1)
        _require_within("Dec", dec, -90, 90, "degrees")
        _require_within("RA", ra, -360, 360, "degrees")
        _require_within(
            "the redshift", redshift, 0, MAX_REDSHIFT, "(cut the table with --min-redshift, or use --cz for km/s)"
        )
        grid, distances = self._distance_table()
        coordinates = import_extra("astropy.coordinates", "astro")
        vectors = coordinates.spherical_to_cartesian(
            np.interp(redshift, grid, distances), np.radians(dec), np.radians(ra)
        )
        return np.array(vectors) + np.array(self.offset)[:, None]

    def to_sky(self, position: Array) -> tuple[Array, Array, Array]:
        """RA and Dec in degrees, and redshift, of positions (3, n) in a survey's box."""
        coordinates = import_extra("astropy.coordinates", "astro")
        distance, dec, ra = coordinates.cartesian_to_spherical(*(position - np.array(self.offset)[:, None]))
        grid, distances = self._distance_table()
        return ra.degree, dec.degree, np.interp(distance.value, distances, grid)

    def render(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)}, indent=1) + "\n"

    def _distance_table(self) -> tuple[Array, Array]:
        import_extra("scipy", "astro")
        model = import_extra("astropy.cosmology", "astro").FlatLambdaCDM(
            100 * self.cosmology.hubble, self.cosmology.omega_matter
        )
        redshifts = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 20001))
        return redshifts, model.comoving_distance(redshifts).value


def read_origin(run_folder: Path) -> Origin | None:
    path = run_folder / PATH
    if not path.exists():
        return None
    with reading(path):
        try:
            stored: dict[str, Any] = json.loads(path.read_bytes())
            if stored["format"] > FORMAT:
                raise AvismError("a later version of avism wrote this; upgrade")
            return Origin.of(stored)
        except (ValueError, KeyError, TypeError):
            raise AvismError("the file is damaged; convert the catalogue again") from None


def _require_within(name: str, values: Array, low: float, high: float, advice: str) -> None:
    outside = np.flatnonzero((values < low) | (values > high))
    if len(outside):
        raise AvismError(
            f"row {outside[0] + 1}: {name} is {values[outside[0]]:g}, but must be from {low:g} to {high:g} {advice}"
        )
