"""Describing a table: which columns hold what, in which units, and in which universe.

Every choice follows one order. What the table states is used, and an option must agree with it. Otherwise the option
counts, then the `Defaults`, and then what is usual for the table's halo finder. Anything else is assumed, and is listed
as such for the caller, who refuses the table if the assumption matters.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..model.units import Unit, named_unit
from ..runtime import progress
from .finders import ROCKSTAR, SUBFIND, HaloFinder, first_present, has_light_cone_groups, recognise, with_finders_header
from .metadata import Metadata, choose_universe
from .sky_columns import SkyColumns, has_right_ascension
from .spec import Defaults, TableOptions, TableSpec
from .tables.table import (
    POSITIONS,
    VELOCITIES,
    Column,
    Table,
    epoch_in_columns,
    position_columns,
    redshifts_of_rows,
    unit_of,
    usual_columns,
)

log = logging.getLogger("avism")

_MASSES = ("mass", "m", "mvir", "masses")
_ASSUMED_UNITS = {
    "length": Unit("length", text="mpc", is_assumed=True),
    "velocity": Unit("velocity", text="km/s", is_assumed=True),
    "mass": Unit("mass", text="msun", is_assumed=True),
}


@dataclass(frozen=True)
class Description:
    """A table's spec, and what a caller needs in order to judge the table."""

    spec: TableSpec
    stated: Metadata  # by the table
    sky: SkyColumns | None = None  # if the table has sky coordinates
    box: float | None = None  # in comoving Mpc, if the table states it
    finder: HaloFinder | None = None
    is_light_cone: bool = False  # whether the halo finder says so
    assumed: tuple[str, ...] = ()  # the options whose values nobody has stated
    depends_on: tuple[str, ...] = ()  # the options without whose values the columns cannot be converted
    rows_of_epoch: Array | None = None  # flags, if the table has several epochs

    @property
    def needed(self) -> list[str]:
        return [option for option in self.assumed if option in self.depends_on]


def describe(table: Table, name: Path, options: TableOptions, defaults: Defaults) -> Description:
    if _has_sky_coordinates(table, options, defaults):
        return _on_sky(table, options, defaults)
    if options.frame == "box":
        return _cartesian(table, name, options, defaults)
    if options.sky != SkyColumns():
        raise AvismError(
            f"{Option('position')}, {Option('length-unit')} and {Option('observer')} are for a table with x, y and "
            "z, whose redshifts follow from the distances; give those, or the options for sky coordinates"
        )
    return _as_light_cone(_cartesian(table, name, options, defaults), options, defaults)


def _has_sky_coordinates(table: Table, options: TableOptions, defaults: Defaults) -> bool:
    if options.frame != "either":
        return options.frame == "sky"
    if defaults.position and table.selects(defaults.position, 3):
        return False
    has_positions = any(table.selects(each, 3) for each in POSITIONS) or recognise(table, None) is not None
    return bool(options.sky.ra) or has_right_ascension(table) or not has_positions


def _on_sky(table: Table, options: TableOptions, defaults: Defaults) -> Description:
    """Describe RA, Dec and redshifts. Their cosmology is fiducial, so that of the table's header does not count."""
    sky = options.sky
    if options.position:
        sky = SkyColumns.picked(table, table.select(options.position, 3), defaults.sky.kind)
    sky = sky.with_defaults(table, defaults.sky)
    log.info("RA, Dec and %s from %r", sky.kind, sky.selection)
    with progress.about(None):
        cosmology, _, assumed = _universe(Metadata(), options, defaults)
    velocity = _chosen(table, options.velocity, [defaults.velocity], 3)
    unit = _ASSUMED_UNITS["velocity"]
    if velocity:
        unit = common_unit(table, table.select(velocity, 3), "velocity", None, unit)
    if unit.a or unit.h:
        raise AvismError("the unit of the velocities holds the scale factor or h; save the peculiar velocities in km/s")
    spec = TableSpec(
        "cz" if sky.kind == "cz" else "redshift",
        sky.selection,
        angle_unit=sky.angle_unit,
        velocity=velocity,
        to_km_s=unit.size,
        cosmology=cosmology,
    )
    return Description(_with_distances(spec, options), table.metadata, sky, assumed=tuple(assumed))


def _cartesian(table: Table, name: Path, options: TableOptions, defaults: Defaults) -> Description:
    wanted = options.position or defaults.position or (SUBFIND.position if options.subhaloes else None)
    finder = recognise(table, wanted)
    is_light_cone = has_light_cone_groups(table, name)
    if finder:
        table = with_finders_header(table, name, finder)
    stated, rows_of_epoch = table.metadata, None
    if options.frame == "box" and (stated.redshift is None or finder):
        redshift, rows_of_epoch = epoch_in_columns(table, name, options.redshift)
        if redshift is not None and (rows_of_epoch is not None or stated.redshift is None):
            stated = replace(stated, redshift=redshift)

    selections = _columns(table, options, defaults, finder)
    cosmology, redshift, assumed = _universe(stated, options, defaults)
    units = _units(table, selections, options, defaults, finder)
    if is_light_cone and selections.get("velocity", "").endswith("GroupVel"):  # peculiar, unlike a snapshot's
        units["velocity"] = replace(units["velocity"], a=0, text="km/s")
    named = (f"{kind} in {unit.text}{' (the default)' if unit.is_assumed else ''}" for kind, unit in units.items())
    log.info("units: %s", ", ".join(named))
    has_scale_factor = any(unit.a for unit in units.values())
    if (
        options.frame != "box"
        and has_scale_factor
        and (stated.redshift is None or redshifts_of_rows(table) is not None)
    ):
        raise AvismError(
            "the units hold the scale factor, which changes along a light cone; "
            "save the comoving positions and the peculiar velocities as a table"
        )

    factors = {kind: unit.factor(cosmology.hubble, redshift) for kind, unit in units.items()}
    spec = TableSpec(
        "cartesian",
        selections["length"],
        to_mpc=factors["length"],
        length_unit=units["length"].text,
        velocity=selections.get("velocity"),
        to_km_s=factors.get("velocity", 1.0),
        mass=selections.get("mass"),
        to_msun=factors.get("mass", 1.0),
        mass_is_logarithm="mass" in units and bool(units["mass"].logarithmic),
        weight=options.weighting.given,
        cosmology=cosmology,
        redshift=redshift,
    )
    box_unit = stated.box_unit or units["length"]
    box = stated.box * box_unit.factor(cosmology.hubble, redshift) if stated.box and box_unit.kind == "length" else None
    assumed += [f"{kind}-unit" for kind, unit in units.items() if unit.is_assumed and kind != "velocity"]
    matters = {"length-unit": True, "hubble": any(unit.h for unit in units.values()), "redshift": has_scale_factor}
    return Description(
        spec,
        stated,
        box=box,
        finder=finder,
        is_light_cone=is_light_cone,
        assumed=tuple(assumed),
        depends_on=tuple(option for option, does in matters.items() if does),
        rows_of_epoch=rows_of_epoch,
    )


def _as_light_cone(found: Description, options: TableOptions, defaults: Defaults) -> Description:
    observer = defaults.observer
    if observer is None:
        given = np.zeros(3) if options.observer is None else np.array(options.observer, float)
        log.info(
            "a light cone, seen from %g, %g, %g; --observer overrides that. Redshifts follow from distances", *given
        )
        x, y, z = (found.spec.to_mpc * given).tolist()
        observer = x, y, z
    spec = replace(
        found.spec,
        kind="redshift",
        columns="ra,dec,redshift",
        position=found.spec.columns,
        observer=observer,
        redshift=None,
    )
    assumed = tuple(option for option in found.assumed if option != "redshift")
    # The cosmology is fiducial, as that of a survey is, so it need not be stated.
    return replace(found, spec=_with_distances(spec, options), assumed=assumed, depends_on=("length-unit",))


def _with_distances(spec: TableSpec, options: TableOptions) -> TableSpec:
    return replace(spec, w0=options.dark_energy.w0, wa=options.dark_energy.wa, redshift_range=options.redshift_range)


def _universe(stated: Metadata, options: TableOptions, defaults: Defaults) -> tuple[Cosmology, float, list[str]]:
    if not defaults.is_binding:
        given = Metadata(options.hubble, options.omega_matter, options.redshift)
        return choose_universe(stated, given, defaults.universe)
    settled = defaults.universe
    stated = replace(stated, hubble=settled.hubble or stated.hubble, omega_matter=settled.omega_matter)
    with progress.about(None):
        return choose_universe(stated, Metadata(), settled)


def _columns(table: Table, options: TableOptions, defaults: Defaults, finder: HaloFinder | None) -> dict[str, str]:
    """Select the columns of the position, and any of the velocity and the mass, by the kinds of their units."""
    if finder is ROCKSTAR:  # its columns have the usual names
        finder = None
    position = _chosen(table, options.position, [defaults.position], 3) or (finder.position if finder else None)
    found = position_columns(table, position, Option("columns" if defaults.is_binding else "position"))
    velocity = _chosen(table, options.velocity, [defaults.velocity, *(finder.velocity if finder else ())], 3)
    mass = _chosen(table, options.mass, [defaults.mass, *(finder.mass if finder else ())], 1)
    if velocity is None and options.velocity is None:
        velocity = _usual_velocity(table)
    if mass is None and options.mass is None:
        mass = _usual_mass(table)
    selections = {"length": position or table.selection_of(found), "velocity": velocity, "mass": mass}
    if defaults.is_binding:
        log.info("position from %r%s", selections["length"], f", velocity from {velocity!r}" if velocity else "")
    else:
        velocities, masses = repr(velocity) if velocity else "linear theory", repr(mass) if mass else "equal shares"
        log.info("position from %r, velocity from %s, mass from %s", selections["length"], velocities, masses)
    return {kind: selection for kind, selection in selections.items() if selection}


def _chosen(table: Table, given: str | None, candidates: Sequence[str | None], count: int) -> str | None:
    """Take the user's columns, or else the first of the candidates that the table has."""
    if given:
        return None if given == "none" else given
    return first_present(table, tuple(filter(None, candidates)), count)


def _units(
    table: Table, selections: dict[str, str], options: TableOptions, defaults: Defaults, finder: HaloFinder | None
) -> dict[str, Unit]:
    usual = {unit.kind: unit for unit in finder.usual_units} if finder else {}
    given = {"length": options.length_unit, "velocity": None, "mass": options.mass_unit}
    converted = {"length": defaults.position, "velocity": defaults.velocity, "mass": defaults.mass}
    units = {}
    for kind, selection in selections.items():
        columns = table.select(selection, 1 if kind == "mass" else 3)
        is_converted = selection == converted[kind]
        # A converted unit of velocity or mass holds only for the same columns, and no option can have set the former.
        default = defaults.units.get(kind) if is_converted or kind == "length" or not defaults.is_binding else None
        if kind in usual and (kind == "velocity" or not is_converted):
            default = usual[kind]
        if kind == "length" and options.scale is not None:
            units[kind] = _scaled(table, columns[0], options.scale)
        else:
            units[kind] = common_unit(table, columns, kind, given[kind], default or _ASSUMED_UNITS[kind])
    return units


def common_unit(table: Table, columns: list[Column], kind: str, given: str | None, default: Unit) -> Unit:
    option = "" if kind == "velocity" else Option(f"{kind}-unit")
    named = named_unit(given, kind) if given else None
    units = [unit_of(table, column, kind, named, option) or default for column in columns]
    if len(set(units)) > 1 or (units[0].logarithmic and kind != "mass"):
        listed = ", ".join(quote(unit.text) for unit in units)
        raise AvismError(
            f"the {'coordinates' if kind == 'length' else 'velocities'} are in {listed}; give them one unit"
        )
    return units[0]


def _scaled(table: Table, column: Column, to_mpc: float) -> Unit:
    """Take the user's scale. Warn if the column's own unit cannot have that size for any usual h and scale factor."""
    stated = column.stated_unit("length")
    if stated and not (
        stated.kind == "length" and 0.99 <= to_mpc / stated.size <= (3 if stated.h or stated.a else 1.01)
    ):
        log.warning(
            "column %s is in %s, but is scaled by %g to Mpc; --scale overrides that",
            *(table.describe(column), quote(stated.text), to_mpc),
        )
    return Unit("length", to_mpc, text=f"{to_mpc:.7g} Mpc")


def _usual_velocity(table: Table) -> str | None:
    columns = usual_columns(table, VELOCITIES, 3, "a velocity", Option("velocity"))
    return table.selection_of(columns) if columns else None


def _usual_mass(table: Table) -> str | None:
    # Rockstar's third column is its mass, and is named for the definition that it was run with.
    if re.fullmatch(r"(?i)(descid|num_p) m\d+[bcm]", " ".join(column.name for column in table.columns[1:3])):
        return table.selection_of(table.columns[2:3])

    # consistent-trees names its mass so too, and puts it after the smoothed mass of the same name.
    for smoothed in table.like(r"sam_m\d+[bcm]"):
        if masses := table.like(smoothed.bare_name[4:]):
            return table.selection_of(masses[:1])
    for name in _MASSES:
        if columns := usual_columns(table, [name], 1, "the mass", Option("mass")):
            return table.selection_of(columns)
    return None
