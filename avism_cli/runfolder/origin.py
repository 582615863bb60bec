"""`origin.json`: how a converter placed a catalogue in the box, so that analysis can go there and back."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..model.cosmology import MAX_REDSHIFT
from ..model.parameters import Cosmology
from ..sources.files import stored_json
from ..sources.spec import TableSpec
from ..survey.reconstruction import ReconstructionSettings
from ..survey.sky import LineOfSight

FORMAT = 1


@dataclass(frozen=True)
class SkyCoverage:
    """How a survey's sky was chosen, and how densely it is sampled."""

    area: float  # in square degrees, weighted by the completeness
    source: str  # "mask", or the points from which it was estimated: "randoms" or "galaxies"
    vetoes: int
    min_latitude: float  # Galactic, in degrees
    distances: list[float]  # from the observer in Mpc, and the mean spacing of the galaxies at each
    spacings: list[float]


@dataclass(frozen=True)
class Origin(TableSpec):
    """The spec of the converted table, and what the converter did after it had read that table."""

    even_randoms: bool = False  # they were made here, and are free of noise
    equal_masses: bool = False  # the table of a box had no masses
    sight: LineOfSight | None = None  # of the displacement, if the tracers were moved to real space
    reconstruction: ReconstructionSettings | None = None  # a stored folder can have a `sight` without it
    min_mass: float | None = None  # in Msun
    subhaloes: bool | None = None  # as the user chose
    footprint: SkyCoverage | None = None
    redshift_extent: tuple[float, float] | None = None  # of a survey's galaxies, as they were observed
    table: str | None = None  # its file's name, if each table has become a snapshot of its own
    sources: list[str] | None = None  # the ends of the paths of all its tables, long enough to tell them from others

    @property
    def redshift_limits(self) -> tuple[float | None, float | None]:
        """The extent of a survey's galaxies, or else the limits that they were cut to, if there were any."""
        low, high = self.redshift_range
        return self.redshift_extent or (low or None, high if high < MAX_REDSHIFT else None)

    @property
    def may_flatten_voids(self) -> bool:
        """Whether the reconstruction was smoothed for positions. That is so in the folders that do not say."""
        return self.sight is not None and (self.reconstruction is None or self.reconstruction.aim == "positions")

    @property
    def overrides_units(self) -> bool:
        """Whether the converter ignored the units that its table states. Such folders have no redshift of the box."""
        return not self.is_on_sky and self.redshift is None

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
            "redshift_extent": tuple(stored["redshift_extent"]) if stored.get("redshift_extent") else None,
            "footprint": SkyCoverage(**stored["footprint"]) if stored.get("footprint") else None,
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
