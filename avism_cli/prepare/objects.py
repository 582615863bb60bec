"""Reading the objects of a box from tables, by what the user, the files and a preset say, in that order."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..formats.listinput import quote
from ..formats.simulation import Facts, group_chunks
from ..formats.tables import Column, Table, Tables, each_table
from ..formats.tables.opening import as_sources, name_of
from ..formats.tables.quantities import VELOCITIES, position_columns, refuse_row_numbers, unit_of, usual_columns
from ..formats.units import Unit, named_unit, parse_unit
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.parameters import Cosmology
from .folder import checked_redshift
from .presets import Preset

log = logging.getLogger("avism")


_MASSES = ("mass", "m", "mvir", "masses")


@dataclass(frozen=True)
class Request:
    """What the user has said. "none" leaves a quantity out."""

    position: str | None
    velocity: str | None
    mass: str | None
    length_unit: str | None
    mass_unit: str | None
    min_mass: float | None
    hubble: float | None
    omega_matter: float | None
    redshift: float | None


@dataclass(frozen=True)
class Objects:
    """In comoving Mpc, km/s and Msun. `velocity` has no rows, and `mass` is None, where the table has none."""

    position: Array
    velocity: Array
    mass: Array | None
    columns: str  # of the position
    to_mpc: float  # from the table's length unit
    length_unit: str
    velocity_columns: str | None
    to_km_s: float
    cosmology: Cosmology
    redshift: float
    box: float | None  # as the file states it
    describe: Callable[[int], str]  # a row, for a message


def read_objects(tables: Tables, request: Request, preset: Preset) -> Objects:
    sources = as_sources(tables)
    if preset.group_dataset and isinstance(sources[0], Path):
        sources = list(dict.fromkeys(chunk for path in sources for chunk in group_chunks(path, preset.group_dataset)))
    reader = _Reader(request, preset)
    parts = each_table(sources, reader.read)
    reader.report(name_of(sources[0]))
    if len({(part.cosmology, part.redshift, part.box) for part in parts}) > 1:
        raise AvismError("the files state different boxes, redshifts or cosmologies; convert one snapshot at a time")
    ends = np.cumsum([part.position.shape[1] for part in parts])

    def describe(row: int) -> str:
        index = int(ends.searchsorted(row, "right"))
        return parts[index].describe(row - (ends[index - 1] if index else 0))

    masses = [part.mass for part in parts if part.mass is not None]
    return replace(
        parts[0],
        position=np.concatenate([part.position for part in parts], axis=1),
        velocity=np.concatenate([part.velocity for part in parts], axis=1),
        mass=np.concatenate(masses) if masses else None,
        describe=describe,
    )


class _Reader:
    """The first table settles the columns, and its choices are logged."""

    def __init__(self, request: Request, preset: Preset) -> None:
        self._request, self._preset = request, preset
        self._selections: list[str] = []
        self._rows, self._heaviest = 0, 0.0
        self._left_out: Counter[str] = Counter()

    def read(self, table: Table, name: Path) -> Objects:
        first = not self._selections
        self._selections = self._selections or self._choose(table)
        (cosmology, redshift), request, preset = self._universe(table.facts, first), self._request, self._preset
        position, velocity, mass = (
            table.select(selection, count) if selection != "none" else []
            for selection, count in zip(self._selections, (3, 3, 1), strict=True)
        )
        kept = self._cut(table, mass)
        values = table.stack(position + velocity + mass, [each.numbers() for each in position + velocity + mass], kept)
        refuse_row_numbers(table, position, values[:3])
        rows = np.flatnonzero(np.broadcast_to(kept, values.shape[1]))
        units = [
            *(_unit(table, each, "length", request.length_unit, preset.length_unit) for each in position),
            *(_unit(table, each, "velocity", None, preset.velocity_unit) for each in velocity),
            *(_unit(table, each, "mass", request.mass_unit, preset.mass_unit) for each in mass),
        ]
        if len(set(units[:3])) > 1:
            raise AvismError(
                f"the coordinates are in {', '.join(quote(unit.text) for unit in units[:3])}; give them one unit"
            )
        if first:
            log.info("units: %s", ", ".join(dict.fromkeys(f"{unit.kind} in {unit.text}" for unit in units)))
            if any(unit.a for unit in units) and request.redshift is None and table.facts.redshift is None:
                raise AvismError("the units hold the scale factor, and the file states no redshift; give --redshift")
        converted = np.array(
            [unit.convert(each[rows], cosmology.hubble, redshift) for unit, each in zip(units, values, strict=True)]
        )
        box_unit, row_name = table.facts.box_unit or units[0], table.row_name
        box = table.facts.box if box_unit.kind == "length" else None
        return Objects(
            position=converted[:3],
            velocity=converted[3 : 3 + len(velocity)],
            mass=converted[-1] if mass else None,
            columns=self._selections[0],
            to_mpc=units[0].factor(cosmology.hubble, redshift),
            length_unit=units[0].text.removesuffix(" (the default)"),
            velocity_columns=self._selections[1] if velocity else None,
            to_km_s=units[3].factor(cosmology.hubble, redshift) if velocity else 1.0,
            cosmology=cosmology,
            redshift=redshift,
            box=box and box * box_unit.factor(cosmology.hubble, redshift),
            describe=lambda row: f"{name}: {row_name(int(rows[row]))}",
        )

    def report(self, name: Path) -> None:
        if self._left_out.total() == self._rows:
            cause = f"the greatest mass is {self._heaviest:g} in the table's unit" if self._rows else "it has no rows"
            raise AvismError(f"{name}: no object is left, as {cause}")
        for reason, count in (+self._left_out).items():
            level = logging.WARNING if reason == "no mass" else logging.INFO
            log.log(level, "left out %d of %d rows, which have %s", count, self._rows, reason)

    def _choose(self, table: Table) -> list[str]:
        request, preset = self._request, self._preset
        position = table.selection_of(position_columns(table, request.position or preset.position, "--position"))
        velocity, mass = request.velocity or preset.velocity, request.mass or preset.mass
        if not velocity and (columns := usual_columns(table, VELOCITIES, 3, "a velocity", "--velocity")):
            velocity = table.selection_of(columns)
        for name in _MASSES:
            if not mass and (columns := usual_columns(table, [name], 1, "the mass", "--mass")):
                mass = table.selection_of(columns)
        velocity, mass = velocity or "none", mass or "none"
        log.info(
            "position from %r, velocity from %s, mass from %s",
            request.position or position,
            "linear theory" if velocity == "none" else repr(velocity),
            "equal shares" if mass == "none" else repr(mass),
        )
        return [request.position or preset.position or position, velocity, mass]

    def _universe(self, facts: Facts, first: bool) -> tuple[Cosmology, float]:
        values, said = [], []
        for name, given, stated, default in [
            ("--hubble", self._request.hubble, facts.hubble, self._preset.cosmology.hubble),
            ("--omega-matter", self._request.omega_matter, facts.omega_matter, self._preset.cosmology.omega_matter),
            ("--redshift", self._request.redshift, facts.redshift and max(facts.redshift, 0.0), 0.0),
        ]:
            if given is not None and stated is not None and not math.isclose(given, stated, rel_tol=0.01, abs_tol=5e-3):
                raise AvismError(f"the file states {stated:g} where {name} gives {given:g}; leave the option out")
            values.append(next(value for value in (given, stated, default) if value is not None))
            said.append(
                f"{name} {values[-1]:g}" + (" (the default)" if stated is None else " (the file's)") * (given is None)
            )
        if first:
            log.info("%s", ", ".join(said))
        return Cosmology(*values[:2]), checked_redshift(values[2])

    def _cut(self, table: Table, mass: list[Column]) -> Array | bool:
        least, flag = self._request.min_mass, self._preset.flag
        if not mass and least is not None:
            raise AvismError("a mass cut needs a mass column; name it with --mass")
        real = table.numbers(flag, 1)[0] != 0 if flag and table.has(flag) else None
        if not mass and real is None:
            self._rows += len(table.select(self._selections[0], 3)[0].numbers())
            return True
        values = table.stack(mass, [mass[0].numbers()], True if real is None else real)[0] if mass else np.asarray(real)
        real = np.ones(len(values), bool) if real is None else real
        if least is None and values[real].min(initial=0) < 0:
            row = int(np.flatnonzero(real & (values < 0))[0])
            raise AvismError(f"{table.row_name(row)}: the mass is negative ({values[row]:g}); cut it with --min-mass 0")
        kept = real & (values > 0) & (values >= (least or 0))
        self._rows, self._heaviest = self._rows + len(values), max(self._heaviest, values[real].max(initial=0))
        self._left_out[f"no {flag}"] += int((~real).sum())
        self._left_out[f"a mass below {least:g}" if least else "no mass"] += int((real & ~kept).sum())
        return kept


def _unit(table: Table, column: Column, kind: str, given: str | None, default: str) -> Unit:
    option = "" if kind == "velocity" else f"--{kind}-unit"
    unit = unit_of(table, column, kind, named_unit(given, kind) if given else None, option)
    return unit or replace(parse_unit(default) or Unit(kind), text=f"{default} (the default)")
