"""Reading the objects of a box from tables.

The user's options come first, then what the files state, and then a preset. `BoxReader` reads for the converters, and
`run/tables.py` adapts it to the tables that are placed in a finished run.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats.metadata import Metadata
from ..formats.tables.opening import each_table, name_of
from ..formats.tables.quantities import (
    VELOCITIES,
    column_unit,
    position_columns,
    refuse_row_numbers,
    usual_columns,
)
from ..formats.tables.table import Column, Table
from ..formats.tables.writing import table_of
from ..formats.units import Unit
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..survey.origin import Origin
from ..tracers import Tracers, join_arrays
from .finders import (
    GROUPS,
    ROCKSTAR,
    SUBFIND,
    HaloFinder,
    Preset,
    first_present,
    has_light_cone_groups,
    recognise,
    unread_subhalo_file,
)
from .universe import choose_universe, epoch_in_columns, require_stated
from .weights import Weighting

log = logging.getLogger("avism")


_MASSES = ("mass", "m", "mvir", "masses")


@dataclass(frozen=True)
class TableOptions:
    """The columns, units and universe that the user gave as options.

    None means that the file decides, and "none" leaves a quantity out.
    """

    position: str | None = None
    velocity: str | None = None
    mass: str | None = None
    weight: str | None = None
    names: Sequence[str] = ()  # the columns that the user wants copied
    length_unit: str | None = None
    mass_unit: str | None = None
    min_mass: float | None = None
    hubble: float | None = None
    omega_matter: float | None = None
    redshift: float | None = None
    subhaloes: bool | None = None  # None takes what a halo finder lists
    box: float | None = None
    periodic: bool | None = None


@dataclass(frozen=True)
class BoxTable:
    """The rows of one or several tables, before they are placed in a box."""

    tracers: Tracers  # in comoving Mpc from the table's own origin; their weights do not include the masses
    mass: Array | None  # in Msun
    origin: Origin  # the columns, the units and the universe with which the rows were read
    box: float | None  # in comoving Mpc, if the file states it
    row_name: Callable[[int], str]  # for a message
    stated: Metadata  # by the first table
    is_light_cone: bool  # whether the halo finder says so
    assumed: list[str]  # the options for which a default has been taken


class ColumnChoice(NamedTuple):
    """Each is a selection of columns, such as "x,y,z", or "none"."""

    position: str
    velocity: str
    mass: str


class BoxReader:
    """The first table settles the columns, and the choices for that table are logged."""

    _MASS_REMEDY = f"cut it with {Option('min-mass', 0)}"

    def __init__(self, options: TableOptions, preset: Preset) -> None:
        self._options, self._preset, self._weighting = options, preset, Weighting(options.weight, finds_column=False)
        self._is_first = True
        self._columns = ColumnChoice("none", "none", "none")
        self._finder: HaloFinder | None = None
        self._is_light_cone = False
        self._subhalo_file: Path | None = None
        self._first_names: list[str] = []
        self._rows, self._heaviest = 0, 0.0
        self._left_out: Counter[str] = Counter()

    def read(self, sources: list[Any]) -> BoxTable:
        """Read the tables, and join their rows."""
        self._subhalo_file = unread_subhalo_file([name_of(source) for source in sources])
        parts: list[BoxTable] = each_table(sources, self._read_table)
        self._check_all(parts, name_of(sources[0]))
        ends = np.cumsum([len(part.tracers) for part in parts])

        def row_name(row: int) -> str:
            index = int(ends.searchsorted(row, "right"))
            return parts[index].row_name(row - (ends[index - 1] if index else 0))

        tracers = Tracers.joined([part.tracers for part in parts])
        tracers = replace(tracers, weight_formula=parts[0].tracers.weight_formula)
        return replace(parts[0], tracers=tracers, mass=join_arrays([part.mass for part in parts]), row_name=row_name)

    def _read_table(self, table: Table, name: Path) -> BoxTable:
        self._is_light_cone |= has_light_cone_groups(table, name)
        table, rows_of_epoch = self._with_epoch(self._with_finders_conventions(table, name), name)
        self._columns = self._columns_for(table, name)
        cosmology, redshift, assumed = self._universe(table.metadata)
        position, velocity, mass = (
            [] if selection == "none" else table.select(selection, count)
            for selection, count in zip(self._columns, (3, 3, 1), strict=True)
        )
        columns = position + velocity + mass
        values = table.read(columns)
        kept = self._kept_rows(table, mass, values[-1], rows_of_epoch | self._rows_marked_by_finder(table))
        table.require_finite(columns, values, kept)
        refuse_row_numbers(table, position, values[:3])

        units = [self._length_unit(table, column) for column in position]
        units += [self._velocity_unit(table, column) for column in velocity]
        units += [column_unit(table, each, "mass", self._options.mass_unit, self._preset.mass_unit) for each in mass]
        if len(set(units[:3])) > 1:
            listed = ", ".join(quote(unit.text) for unit in units[:3])
            raise AvismError(f"the coordinates are in {listed}; give them one unit")
        assumed = self._with_assumed_units(units, assumed)
        self._require_stated(table, units, assumed)
        if self._is_first:
            named = (f"{unit.kind} in {unit.text}{' (the default)' if unit.is_assumed else ''}" for unit in units)
            log.info("units: %s", ", ".join(dict.fromkeys(named)))
        rows = np.flatnonzero(kept)
        converted = np.empty((len(values), len(rows)))
        for index, unit in enumerate(units):
            converted[index] = unit.convert(values[index][kept], cosmology.hubble, redshift)
        del values

        weight, formula = self._weighting.read(table, name, kept, columns)
        names = read_names(table, self._options.names, len(kept))
        tracers = Tracers(converted[:3], weight[rows], converted[3:6] if velocity else None, formula, names)
        origin = Origin(
            "cartesian",
            self._columns.position,
            to_mpc=units[0].factor(cosmology.hubble, redshift),
            cosmology=cosmology,
            redshift=redshift,
            velocity=self._columns.velocity if velocity else None,
            to_km_s=units[3].factor(cosmology.hubble, redshift) if velocity else 1.0,
            length_unit=units[0].text,
            weight=self._options.weight,
            equal_masses=not mass,
        )
        box, box_unit = table.metadata.box, table.metadata.box_unit or units[0]
        box = box * box_unit.factor(cosmology.hubble, redshift) if box and box_unit.kind == "length" else None
        self._is_first, row_name = False, table.row_name  # the table itself must not be kept in memory
        masses = converted[-1] if mass else None
        return BoxTable(
            tracers,
            masses,
            origin,
            box,
            lambda row: f"{name}: {row_name(int(rows[row]))}",
            table.metadata,
            self._is_light_cone,
            assumed,
        )

    def _with_finders_conventions(self, table: Table, name: Path) -> Table:
        """Give the table the units and the box that its halo finder states or implies."""
        options = self._options
        if self._is_first:
            self._first_names = [column.name for column in table.columns]
            position = options.position or self._preset.position or (SUBFIND.position if options.subhaloes else None)
            self._finder = recognise(table, position)
        if self._finder is None:
            return table
        columns = table.columns
        if len(columns) == len(self._first_names) and not any(column.name for column in columns):
            # AHF names the columns only in its first chunk.
            columns = [replace(column, name=title) for column, title in zip(columns, self._first_names, strict=True)]
        metadata, stated = self._finder.read_header(table.metadata, name)
        is_known = {"length": self._knows_length_unit(), "mass": bool(options.mass_unit)}
        usual = [unit for unit in self._finder.usual_units if not is_known.get(unit.kind)]
        units = {unit.kind: unit for unit in (*usual, *stated)}
        columns = [replace(column, unit=partial(_own_unit_or_else, column, units)) for column in columns]
        return replace(table, columns=columns, metadata=replace(metadata, keys=table.metadata.keys))

    def _with_epoch(self, table: Table, name: Path) -> tuple[Table, dict[str, Array]]:
        """Give the table the redshift that a column states. If it has several epochs, also flag the rows of one."""
        if table.metadata.redshift is not None and self._finder is None:
            return table, {}
        redshift, rows = epoch_in_columns(table, name, self._options.redshift)
        if redshift is not None and (rows is not None or table.metadata.redshift is None):
            table = replace(table, metadata=replace(table.metadata, redshift=redshift))
        return table, {} if rows is None else {"another epoch": rows}

    def _knows_length_unit(self) -> bool:
        return bool(self._options.length_unit)

    def _columns_for(self, table: Table, name: Path) -> ColumnChoice:
        if self._is_first:
            chosen = self._find_columns(table, self._preset.position, self._preset.velocity, Option("position"))
            velocity = "linear theory" if chosen.velocity == "none" else repr(chosen.velocity)
            mass = "equal shares" if chosen.mass == "none" else repr(chosen.mass)
            log.info("position from %r, velocity from %s, mass from %s", chosen.position, velocity, mass)
            return chosen
        for selection, given, find, option in [
            (self._columns.velocity, self._options.velocity, _usual_velocity, "velocity"),
            (self._columns.mass, self._options.mass, _usual_mass, "mass"),
        ]:
            if selection == "none" and not given and find(table) != "none":
                raise AvismError(
                    f"has {find(table)!r}, which the first table lacks; add it there, or give {Option(option, 'none')}"
                )
        return self._columns

    def _find_columns(self, table: Table, position: str | None, velocity: str | None, option: str) -> ColumnChoice:
        """Take the user's columns, or else those given here, or else the halo finder's, or else the usual names."""
        options, finder = self._options, self._finder
        position, velocity = options.position or position, options.velocity or velocity
        mass = options.mass or self._preset.mass
        if finder and finder is not ROCKSTAR:  # Rockstar's columns have the usual names
            position = position or finder.position
            velocity = velocity or first_present(table, finder.velocity, 3)
            mass = mass or first_present(table, finder.mass, 1)
        found = position_columns(table, position, option)
        return ColumnChoice(
            position or table.selection_of(found), velocity or _usual_velocity(table), mass or _usual_mass(table)
        )

    def _universe(self, stated: Metadata) -> tuple[Cosmology, float, list[str]]:
        given = Metadata(self._options.hubble, self._options.omega_matter, self._options.redshift)
        return choose_universe(stated, given, self._preset.cosmology, verbose=self._is_first)

    def _length_unit(self, table: Table, column: Column) -> Unit:
        return column_unit(table, column, "length", self._options.length_unit, self._preset.length_unit)

    def _velocity_unit(self, table: Table, column: Column) -> Unit:
        if self._is_light_cone and column.bare_name.endswith("GroupVel"):  # peculiar already, unlike a snapshot's
            return replace(column_unit(table, column, "velocity", None, "km/s"), a=0, text="km/s")
        return column_unit(table, column, "velocity", None, "km/s")

    def _rows_marked_by_finder(self, table: Table) -> dict[str, Array]:
        """Give the rows that a halo finder marks as wanted, by the reason for leaving out the other rows."""
        finder, subhaloes, marks = self._finder, self._options.subhaloes, {}
        if finder and finder.flag and table.has(finder.flag):
            marks[f"no {finder.flag}"] = table.numbers(finder.flag, 1)[0] != 0
        host = first_present(table, finder.host, 1) if finder else None
        if subhaloes is False and finder and host:
            marks["a host halo"] = finder.is_distinct(table.numbers(host, 1)[0])
        elif subhaloes is False and (finder is None or finder.has_subhaloes):
            raise AvismError(
                "avism knows no column here that tells subhaloes from distinct haloes; "
                f"add one, as with Rockstar's find_parents, or leave out {Option('no-subhaloes')}"
            )
        elif subhaloes and finder and not finder.has_subhaloes:
            raise AvismError(f"these are {finder.name}, without subhaloes; leave out {Option('subhaloes')}")
        advice = ""
        if subhaloes is None and host:
            advice = "; --no-subhaloes leaves them out"
        elif subhaloes is None and finder is GROUPS:
            advice = "; --subhaloes takes Subfind's"
        self._log_finder(table, advice)
        return marks

    def _log_finder(self, table: Table, advice: str = "") -> None:
        finder = self._finder
        if finder is None or not self._is_first:
            return
        # Any table can have Rockstar's usual names, so these alone do not show that it is Rockstar's.
        if finder is not ROCKSTAR or table.metadata.hubble or first_present(table, finder.host, 1):
            taken = "with" if finder.has_subhaloes and self._options.subhaloes is not False else "without"
            if taken == "with" and self._subhalo_file:
                taken, advice = "without", f", which are in {self._subhalo_file.name}; name that too for them"
            log.info("a catalogue of %s, %s subhaloes%s", finder.name, taken, advice)

    def _kept_rows(self, table: Table, mass: list[Column], numbers: Array, marks: dict[str, Array]) -> Array:
        """Flag the rows to keep. `numbers` are the masses, or any other column if there are no masses."""
        min_mass, real = self._options.min_mass, np.ones(len(numbers), bool)
        if not mass and min_mass is not None:
            raise AvismError(f"a mass cut needs a mass column; name it with {Option('mass')}")
        self._rows += len(numbers)
        for reason, wanted in marks.items():
            if len(wanted) != len(real):
                raise AvismError("the columns are from tables of different lengths; pick them all from one")
            self._left_out[reason] += int((real & ~wanted).sum())
            real &= wanted
        if not mass:
            return real
        table.require_finite(mass, [numbers], real)
        if min_mass is None and numbers[real].min(initial=0) < 0:
            row = int(np.flatnonzero(real & (numbers < 0))[0])
            raise AvismError(f"{table.row_name(row)}: the mass is negative ({numbers[row]:g}); {self._MASS_REMEDY}")
        kept = real & (numbers > 0) & (numbers >= (min_mass or 0))
        self._heaviest = max(self._heaviest, numbers[real].max(initial=0))
        self._left_out[f"a mass below {min_mass:g}" if min_mass else "no mass"] += int((real & ~kept).sum())
        return kept

    def _with_assumed_units(self, units: list[Unit], assumed: list[str]) -> list[str]:
        """Add the options for the units that nobody has stated. A preset states all but the redshift."""
        if self._preset.is_public:
            return [option for option in assumed if option == "redshift"]
        defaults = {unit.kind for unit in units if unit.is_assumed}
        return [*assumed, *(f"{kind}-unit" for kind in ("length", "mass") if kind in defaults)]

    def _require_stated(self, table: Table, units: list[Unit], assumed: list[str]) -> None:
        """Refuse a table that leaves open what the positions depend on."""
        matters = {
            "length-unit": True,
            "hubble": any(unit.h for unit in units),
            "redshift": any(unit.a for unit in units),
        }
        # A halo finder's catalogue comes from a simulation, whose values the user knows.
        is_of_finder = self._finder not in (None, ROCKSTAR) and not self._options.position
        needed = [option for option in assumed if matters.get(option) or is_of_finder]
        options, faces = self._options, []
        if table.metadata.box is None:
            if options.box is None and (options.periodic or (options.periodic is None and self._preset.is_public)):
                faces.append("box")
            if options.periodic is None and not self._preset.is_public:
                faces.append("periodic")
        require_stated(table.metadata.keys, assumed if self._is_first else [], needed + faces, options.box is None)

    def _check_all(self, parts: list[BoxTable], name: Path) -> None:
        if self._left_out.total() == self._rows:
            cause = f"the largest mass is {self._heaviest:g} in the table's unit" if self._rows else "it has no rows"
            raise AvismError(f"{name}: no object is left, as {cause}")
        for reason, count in self._left_out.items():
            if count:
                log.info("left out %d of %d rows, which have %s", count, self._rows, reason)
        self._require_alike(parts)

    def _require_alike(self, parts: list[BoxTable]) -> None:
        if len({(part.origin.cosmology, part.origin.redshift, part.box) for part in parts}) > 1:
            raise AvismError(
                "the files state different boxes, redshifts or cosmologies; convert one snapshot at a time"
            )


def read_names(table: Table, columns: Sequence[str], rows: int) -> Array | None:
    """Read the columns that the user wants copied, as a structured array. The first is called `name`."""
    copied: dict[str, Array] = {}
    for column in columns:
        values = table.select(column, 1)[0].values()
        if len(values) != rows:
            raise AvismError(f"the column {column!r} and the positions differ in length; pick another")
        copied["name_" + re.sub(r"\W", "_", column, flags=re.ASCII) if copied else "name"] = values
    return table_of(copied) if copied else None


def _own_unit_or_else(column: Column, units: dict[str, Unit], kind: str) -> Unit | None:
    return column.unit(kind) or units.get(kind)


def _usual_velocity(table: Table) -> str:
    columns = usual_columns(table, VELOCITIES, 3, "a velocity", Option("velocity"))
    return table.selection_of(columns) if columns else "none"


def _usual_mass(table: Table) -> str:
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
    return "none"
