"""The conventions of each halo finder: how its catalogues are recognised, and what their columns and headers mean.

The presets at the end add what is known about the catalogues of public simulations.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array
from ..model.units import Unit, named_unit, nearest_round
from .metadata import Metadata
from .spec import Defaults, TableOptions
from .tables.table import Column, Table

PresetName = Literal["uchuu", "tng-haloes", "tng-galaxies"]


class FinderHeader(NamedTuple):
    """What a finder's header states in a way of its own."""

    metadata: Metadata
    units: tuple[Unit, ...] = ()


@dataclass(frozen=True)
class HaloFinder:
    """Where a quantity lists several columns, the first that the table has is taken."""

    name: str
    marks: str  # the columns by which a catalogue is recognised
    position: str
    velocity: tuple[str, ...]
    mass: tuple[str, ...]
    key: str | None = None  # of the header, which a catalogue must have too
    host: tuple[str, ...] = ()  # the column that tells distinct haloes from subhaloes
    is_distinct: Callable[[Array], Array] = lambda host: host < 0
    has_subhaloes: bool = True
    flag: str | None = None  # a column that, where present, is 0 for objects that are not real
    usual_units: tuple[Unit, ...] = ()  # that the format defines, and its files do not state
    read_header: Callable[[Metadata, Path], FinderHeader] = lambda metadata, path: FinderHeader(metadata)


def _ahf(metadata: Metadata, path: Path) -> FinderHeader:
    """Read what AHF states.

    The redshift is in the file's name alone. The box and the cosmology are in the log that has the same prefix.
    """
    if not (name := re.fullmatch(r"(.+?)(?:\.\d{4})?\.z(-?\d+\.\d+)\.AHF_.*", path.name)):
        return FinderHeader(metadata)
    own = re.compile(re.escape(name[1]) + r"(\.0+)?\.log")  # with MPI, that of the first rank
    logs = [file for file in path.parent.iterdir() if own.fullmatch(file.name)]
    hubble, omega_matter, box = (_logged(logs, key) for key in ("Hubble parameter", "simu.omega0", "simu.boxsize"))
    return FinderHeader(
        Metadata(hubble, omega_matter, float(name[2]), box, named_unit("mpc/h", "length") if box else None)
    )


def _velociraptor(metadata: Metadata, path: Path) -> FinderHeader:
    """Read VELOCIraptor's header.

    Values are physical, or else comoving and multiplied by h. `Time` is the scale factor.
    """
    if not _number(metadata, "Cosmological_Sim"):
        raise AvismError("this VELOCIraptor catalogue is not of a cosmological run; voids need a comoving box")
    h, a = (-1, 0) if _number(metadata, "Comoving_or_Physical") else (0, -1)
    length = _unit("length", _number(metadata, "Length_unit_to_kpc") / 1000, h, a)
    mass = _unit("mass", _number(metadata, "Mass_unit_to_solarmass"), h)
    hubble, omega_matter = (_optional(metadata, name) for name in ("h_val", "Omega_m"))
    stated = Metadata(hubble, omega_matter, _redshift(metadata, "Time"), _optional(metadata, "Period"), length)
    return FinderHeader(stated, (length, mass, _unit("velocity", _number(metadata, "Velocity_to_kms"))))


def _hbt(metadata: Metadata, path: Path) -> FinderHeader:
    """Read what HBT states.

    The box is in Parameters.log, above the snapshots. The header's `HubbleParam` is H(z), and does not give h. HBT
    takes over the units of a SWIFT snapshot, Mpc and 1e10 Msun. In its own terms, both are then multiples of h.
    """
    if "Units/LengthInMpch" not in metadata.keys:
        return FinderHeader(metadata)
    length = _unit("length", _number(metadata, "LengthInMpch"), -1)
    box = _logged([folder / "Parameters.log" for folder in path.absolute().parents[:2]], "BoxSize")
    mass = _unit("mass", _number(metadata, "MassInMsunh"), -1)
    velocity = _unit("velocity", _number(metadata, "VelInKmS"))
    of_swift = 0.3 < length.size < 1 and math.isclose(mass.size, 1e10 * length.size, rel_tol=1e-3)
    hubble = round(length.size, 6) if of_swift else None
    stated = Metadata(hubble, _optional(metadata, "OmegaM0"), _redshift(metadata, "ScaleFactor"), box, length)
    return FinderHeader(stated, (length, mass, velocity))


_KM_S = Unit("velocity", text="km/s")

ROCKSTAR = HaloFinder(
    "Rockstar or consistent-trees",
    marks="x,y,z,vx,mvir,id",
    position="x,y,z",
    velocity=("vx,vy,vz",),
    mass=("Mvir",),
    host=("pid", "upid"),
)
GROUPS = HaloFinder(
    "the FoF groups of Arepo or Gadget-4",
    marks="GroupPos",
    position="GroupPos",
    velocity=("GroupVel",),
    mass=("GroupMass", "Group_M_Crit200"),
    has_subhaloes=False,
    usual_units=(Unit("velocity", a=-1, text="km/s/a"),),
)
SUBFIND = HaloFinder(
    "Subfind",
    marks="SubhaloPos",
    position="SubhaloPos",
    velocity=("SubhaloVel",),
    mass=("SubhaloMass",),
    flag="SubhaloFlag",
    usual_units=(_KM_S,),
)
FINDERS = [
    GROUPS,
    SUBFIND,
    HaloFinder(
        "SWIFT's FoF",
        marks="Groups/Centres,Groups/Masses",
        position="Groups/Centres",
        velocity=("Groups/Velocities",),
        mass=("Groups/Masses",),
        has_subhaloes=False,
    ),
    HaloFinder(
        "SOAP",
        marks="InputHalos/HaloCentre",
        position="InputHalos/HaloCentre",
        velocity=("BoundSubhalo/CentreOfMassVelocity",),
        mass=("BoundSubhalo/TotalMass",),
        host=("InputHalos/IsCentral",),
        is_distinct=lambda central: central != 0,
    ),
    HaloFinder(
        "VELOCIraptor",
        marks="Xc,Yc,Zc",
        key="Length_unit_to_kpc",
        position="Xc,Yc,Zc",
        velocity=("VXc,VYc,VZc",),
        mass=("Mass_tot", "Mvir"),
        host=("hostHaloID",),
        read_header=_velociraptor,
    ),
    HaloFinder(
        "HBT-HERONS",
        marks="TrackId,ComovingMostBoundPosition",
        position="ComovingMostBoundPosition",
        velocity=("PhysicalAverageVelocity", "PhysicalMostBoundVelocity"),
        mass=("Mbound",),
        host=("Rank",),
        is_distinct=lambda rank: rank == 0,
        read_header=_hbt,
    ),
    HaloFinder(
        "AHF",
        marks="hostHalo,numSubStruct,Xc",
        position="Xc,Yc,Zc",
        velocity=("VXc,VYc,VZc",),
        mass=("Mvir", "Mhalo"),
        host=("hostHalo",),
        is_distinct=lambda host: host == (-1 if (host == -1).any() else 0),  # by how its IDs are counted
        usual_units=(named_unit("kpc/h", "length"), named_unit("msun/h", "mass"), _KM_S),
        read_header=_ahf,
    ),
    ROCKSTAR,
]


def recognise(table: Table, position: str | None) -> HaloFinder | None:
    """Find the finder that wrote a table.

    A file of Subfind holds two tables, and the `position` can pick the second.
    """
    names, keys = _names(table), {None, *table.metadata.keys}
    if any(re.fullmatch(r"m\d+[bcm]", name) for name in names):  # Rockstar can be run with another definition of mass
        names.add("mvir")
    fitting = [finder for finder in FINDERS if names >= set(finder.marks.lower().split(",")) and finder.key in keys]
    return SUBFIND if SUBFIND in fitting and names_subhaloes(position) else next(iter(fitting), None)


def with_finders_header(table: Table, name: Path, finder: HaloFinder) -> Table:
    """Give a table the units and the universe that its halo finder states in a way of its own."""
    metadata, stated = finder.read_header(table.metadata, name)
    units = {unit.kind: unit for unit in stated}

    def unit(column: Column, kind: str) -> Unit | None:
        return column.unit(kind) or units.get(kind)

    columns = [replace(column, unit=partial(unit, column)) for column in table.columns]
    return replace(table, columns=columns, metadata=replace(metadata, keys=table.metadata.keys))


def has_light_cone_groups(table: Table, name: Path) -> bool:
    """Recognise the groups that Gadget-4 finds on a light cone. Those of a snapshot all have one scale factor."""
    if not table.selects("GroupAscale", 1):
        return False
    scale_factors = table.numbers("GroupAscale", 1)[0]
    return name.name.startswith("lc_") or (len(scale_factors) > 1 and bool(np.ptp(scale_factors) > 1e-3))


def unread_subhalo_file(files: list[Path]) -> Path | None:
    """Find the file of its own in which VELOCIraptor can keep the subhaloes, unless it is among the `files`."""
    beside = files[0].parent / files[0].name.replace(".properties", ".sublevels.properties")
    return (
        beside
        if beside.is_file() and not any(".sublevels." in file.name for file in files) and beside != files[0]
        else None
    )


def names_subhaloes(position: str | None) -> bool:
    return (position or "").lower().startswith("subhalo")


def first_present(table: Table, selections: tuple[str, ...], count: int) -> str | None:
    return next((selection for selection in selections if table.selects(selection, count)), None)


def _names(table: Table) -> set[str]:
    return {name.lower() for column in table.columns for name in (column.name, column.bare_name)}


def _logged(logs: list[Path], key: str) -> float | None:
    """Find the positive number that follows a key at the start of a line, in any of a finder's logs."""
    for path in logs:
        with suppress(OSError, ValueError):
            if line := re.search(rf"^\s*{re.escape(key)}[ \t:]+(\d\S*)", path.read_text("latin-1"), re.MULTILINE):
                return float(line[1]) or None
    return None


def _optional(metadata: Metadata, name: str) -> float | None:
    """Find a positive number under this name, in whichever group."""
    values: list[Any] = [value for key, value in metadata.keys.items() if key.rpartition("/")[2] == name]
    return next((value for value in values if isinstance(value, float) and 0 < value < 1e300), None)


def _number(metadata: Metadata, name: str) -> float:
    if not any(key.rpartition("/")[2] == name for key in metadata.keys):
        raise AvismError(f"the header has no {name}, which its finder always writes; copy the file again")
    return _optional(metadata, name) or 0.0


def _redshift(metadata: Metadata, name: str) -> float | None:
    scale_factor = _optional(metadata, name)
    return None if scale_factor is None else 1 / scale_factor - 1


def _unit(kind: str, size: float, h: float = 0, a: float = 0) -> Unit:
    if not size:
        raise AvismError(f"the header's unit of {kind} is not positive; run the finder with its units set")
    name = {"length": "Mpc", "mass": "Msun", "velocity": "km/s"}[kind]
    name += ("/h" if h == -1 else "") + (" (physical)" if a == -1 else "")
    return Unit(kind, nearest_round(size), h, a, text=f"{nearest_round(size):g} {name}")


class Preset(NamedTuple):
    """What is known of a public catalogue. Its columns are needed, and the rest holds unless the file differs."""

    position: str
    mass: str
    defaults: Defaults
    velocity: str | None = None


def _in_planck_universe(length_unit: str, mass_unit: str) -> Defaults:
    units = {"length": named_unit(length_unit, "length"), "mass": named_unit(mass_unit, "mass")}
    return Defaults(units=units, universe=Metadata(0.6774, 0.3089))


_PRESETS = {
    "uchuu": Preset(ROCKSTAR.position, "Mvir", _in_planck_universe("mpc/h", "msun/h"), "vx,vy,vz"),
    "tng-haloes": Preset(GROUPS.position, "Group_M_Crit200", _in_planck_universe("kpc/h", "1e10msun/h")),
    "tng-galaxies": Preset(SUBFIND.position, "SubhaloMassType:5", _in_planck_universe("kpc/h", "1e10msun/h")),  # stars
}


def with_preset(options: TableOptions, name: PresetName | None) -> tuple[TableOptions, Defaults]:
    if name is None:
        return options, Defaults()
    if name not in _PRESETS:
        raise AvismError(f"there is no preset {name!r}; choose uchuu, tng-haloes or tng-galaxies")
    preset = _PRESETS[name]
    columns = {each: getattr(options, each) or getattr(preset, each) for each in ("position", "velocity", "mass")}
    return replace(options, **columns), preset.defaults
