"""The one reader of users' tables: each is described, checked by the caller, read by its spec, and joined."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.cosmology import MAX_REDSHIFT
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.units import Unit
from ..runtime import progress
from .describing import Description, describe
from .finders import GROUPS, ROCKSTAR, HaloFinder, first_present, unread_subhalo_file
from .sky_columns import SkyColumns, SkyRows
from .spec import Defaults, TableOptions, TableSpec
from .tables.opening import each_table, name_of
from .tables.table import Column, Table, redshifts_of_rows, refuse_row_numbers
from .tracers import Tracers, join_arrays, kept_rows

log = logging.getLogger("avism")

_SAME_DEPTH = 0.1  # the share by which a light cone's median redshift may differ from that of its own column


class CopiedColumn(NamedTuple):
    values: Array  # masked, if whole numbers are missing
    unit: str | None


@dataclass(frozen=True)
class TableRows:
    """The rows that are kept of one or several tables."""

    described: Description  # of the first table
    tracers: Tracers  # in comoving Mpc from the table's origin, or from the observer; their weights lack the masses
    mass: Array | None  # in Msun
    redshift: Array | None  # if there is an observer
    kept: Array  # flags for all the rows of the tables
    copied: dict[str, CopiedColumn]  # for all the rows
    row_name: Callable[[int], str]  # of a kept row, for a message
    left_out: Counter[str]  # the number of rows for each reason
    counts: list[int]  # of the kept rows of each table
    formulas: list[tuple[Path, str]]  # the name of each table, and the formula of its weights

    @property
    def spec(self) -> TableSpec:
        return self.described.spec


def read_tables(
    sources: list[Any], options: TableOptions, defaults: Defaults, check: Callable[[Description], None]
) -> TableRows:
    """Read tables, and join their rows. `check` sees each description in turn, before that table's rows are read."""
    first_names: list[str] = []
    parts: list[TableRows] = []

    def read(table: Table, name: Path) -> None:
        has_names = any(column.name for column in table.columns)
        if not parts:
            first_names.extend(column.name for column in table.columns)
        elif parts[0].described.finder and not has_names and len(table.columns) == len(first_names):
            # AHF names the columns only in its first chunk.
            columns = [replace(column, name=title) for column, title in zip(table.columns, first_names, strict=True)]
            table = replace(table, columns=columns)
        with progress.about(None) if parts else nullcontext():  # the log has the choices for the first table
            described = describe(table, name, options, defaults)
        check(described)
        if not parts:
            _log_finder(table, described.finder, options, unread_subhalo_file([name_of(each) for each in sources]))
        parts.append(read_rows(table, name, described, options))

    each_table(sources, read)
    rows = _joined(parts)
    for reason, count in rows.left_out.items():
        log.info("left out %d of %d rows, which have %s", count, len(rows.kept), reason)
    return rows


def _joined(parts: list[TableRows]) -> TableRows:
    counts = [len(part.tracers) for part in parts]
    ends, row_names = np.cumsum(counts), [part.row_name for part in parts]

    def row_name(row: int) -> str:
        index = int(ends.searchsorted(row, "right"))
        return row_names[index](row - (ends[index - 1] if index else 0))

    return TableRows(
        parts[0].described,
        Tracers.joined([part.tracers for part in parts]),
        join_arrays([part.mass for part in parts]),
        join_arrays([part.redshift for part in parts]),
        join_arrays([part.kept for part in parts]),
        _joined_copies([part.copied for part in parts]),
        row_name,
        sum((part.left_out for part in parts), Counter()),
        counts,
        [formula for part in parts for formula in part.formulas],
    )


def read_rows(table: Table, name: Path, described: Description, options: TableOptions) -> TableRows:
    """Read one table by its spec, without the rows that the options or the table itself cut away."""
    spec, left_out = described.spec, Counter[str]()
    axes = [] if described.sky else table.select(spec.of_table.columns, 3)
    flow = table.select(spec.velocity, 3) if spec.velocity else []
    mass = table.select(spec.mass, 1) if spec.mass else []
    columns = axes + flow + mass
    values = table.read(columns)

    redshift = None
    if described.sky:
        sky = _sky_rows(table, described.sky, spec, options)
        kept = _at_usable_redshifts(table, name, sky.redshift, spec, left_out)
        table.require_finite(columns, values, kept)
        redshift = kept_rows(sky.redshift, kept)
        position = spec.from_sky(kept_rows(sky.ra, kept), kept_rows(sky.dec, kept), redshift)
    else:
        kept = _wanted_rows(table, described, options, values[-1], left_out)
        table.require_finite(columns, values, kept)
        refuse_row_numbers(table, axes, values[:3])
        position = _scaled(values[:3], kept, spec.to_mpc)
        if spec.observer is not None:
            position -= np.array(spec.observer)[:, None]
            redshift = _redshifts_of_light_cone(table, position, spec)
            is_usable = _at_usable_redshifts(table, name, redshift, spec, left_out)
            position, redshift = kept_rows(position, is_usable), kept_rows(redshift, is_usable)
            kept[np.flatnonzero(kept)] = is_usable

    velocity = _scaled(values[len(axes) : len(axes) + 3], kept, spec.to_km_s) if flow else None
    masses = None
    if mass:
        unit = Unit("mass", spec.to_msun, logarithmic=spec.mass_is_logarithm)
        masses = unit.convert(values[-1][kept])
    del values
    weight, formula = options.weighting.read(table, name, kept, columns)
    tracers = Tracers(position, np.array(kept_rows(weight, kept)), velocity, formula)
    copied = _copied_columns(table, options.names, len(kept))
    row_name = partial(_kept_row_name, name, table.row_name, kept)  # the table itself must not be kept in memory
    return TableRows(
        described, tracers, masses, redshift, kept, copied, row_name, left_out, [len(tracers)], [(name, formula)]
    )


def _kept_row_name(name: Path, row_name: Callable[[int], str], kept: Array, row: int) -> str:
    return f"{name}: {row_name(int(np.flatnonzero(kept)[row]))}"


def _scaled(columns: list[Array], kept: Array, factor: float) -> Array:
    scaled = np.empty((len(columns), np.count_nonzero(kept)))
    with np.errstate(over="ignore"):
        for values, target in zip(columns, scaled, strict=True):
            np.multiply(kept_rows(values, kept), factor, out=target)
    return scaled


def _sky_rows(table: Table, columns: SkyColumns, spec: TableSpec, options: TableOptions) -> SkyRows:
    sky = columns.read(table, spec.redshift_range)
    if unit := columns.other_angle_unit(table, sky):
        remedy = f"give {Option('angle-unit', unit)} or {Option('angle-unit', 'deg')}"
        if options.is_for_run:
            remedy = f"put [deg] or [{unit}] after their names"
        raise AvismError(f"the angles have no unit, and could be in {unit}; {remedy}")
    return sky


def _at_usable_redshifts(table: Table, name: Path, redshift: Array, spec: TableSpec, left_out: Counter[str]) -> Array:
    """Flag the rows within the range of redshifts, without those at the observer."""
    low, high = spec.redshift_range
    in_range = (redshift >= low) & (redshift <= high)
    negative = np.flatnonzero(in_range & (redshift < 0))
    if len(negative):
        row = int(negative[0])
        raise AvismError(
            f"{table.row_name(row)}: the redshift is {redshift[row]:g}; cut such rows with {Option('min-redshift', 0)}"
        )
    is_missing = np.isnan(redshift)
    for fault, flags in [
        ("no redshift", is_missing),
        ("the redshift 0, which marks a failed measurement", in_range & (redshift == 0)),
    ]:
        if flags.any():
            first = table.row_name(int(flags.argmax()))
            log.warning("%s: %s has %s; left out %d such rows", name, first, fault, flags.sum())
    left_out["a redshift outside the range"] += int(np.count_nonzero(~in_range & ~is_missing))
    return in_range & (redshift > 0)


def _redshifts_of_light_cone(table: Table, position: Array, spec: TableSpec) -> Array:
    """Give the redshifts that follow from the distances. They must fit those that the table states."""
    distance = np.linalg.norm(position, axis=0)
    if distance.max(initial=0) >= spec.distance(MAX_REDSHIFT):
        raise AvismError(
            f"the objects lie up to {distance.max():.4g} Mpc from the observer, which is beyond a redshift of "
            f"{MAX_REDSHIFT:g}; check {Option('length-unit')}"
        )
    redshift, stated = spec.redshift_at(distance), redshifts_of_rows(table)
    if stated is not None and len(redshift):
        own, wanted = np.median(redshift), np.median(stated)
        if abs(own - wanted) > _SAME_DEPTH * wanted:
            raise AvismError(
                f"the distances give a median redshift of {own:.3g}, but the table's own column gives {wanted:.3g}; "
                f"correct {Option('length-unit')}, {Option('observer')} or {Option('hubble')}"
            )
    return redshift


def _wanted_rows(
    table: Table, described: Description, options: TableOptions, numbers: Array, left_out: Counter[str]
) -> Array:
    """Flag the Cartesian rows to keep. `numbers` are the masses, or any other column if there are no masses."""
    min_mass, kept = options.min_mass, np.ones(len(numbers), bool)
    marks = {} if options.is_for_run else _rows_marked_by_finder(table, described.finder, options.subhaloes)
    if described.rows_of_epoch is not None:
        marks = {"another epoch": described.rows_of_epoch} | marks
    for reason, wanted in marks.items():
        if len(wanted) != len(kept):
            raise AvismError("the columns are from tables of different lengths; pick them all from one")
        left_out[reason] += int((kept & ~wanted).sum())
        kept &= wanted
    if described.spec.mass is None:
        if min_mass is not None:
            raise AvismError(f"a mass cut needs a mass column; name it with {Option('mass')}")
        return kept

    table.require_finite(table.select(described.spec.mass, 1), [numbers], kept)
    if min_mass is None and numbers[kept].min(initial=0) < 0:
        row = int(np.flatnonzero(kept & (numbers < 0))[0])
        remedy = "remove that row" if options.is_for_run else f"cut it with {Option('min-mass', 0)}"
        raise AvismError(f"{table.row_name(row)}: the mass is negative ({numbers[row]:g}); {remedy}")
    is_heavy = (numbers > 0) & (numbers >= (min_mass or 0))
    reason = f"a mass below {min_mass:g} in the table's unit" if min_mass else "no mass"
    left_out[reason] += int((kept & ~is_heavy).sum())
    return kept & is_heavy


def _rows_marked_by_finder(table: Table, finder: HaloFinder | None, subhaloes: bool | None) -> dict[str, Array]:
    """Give the rows that a halo finder marks as wanted, by the reason for leaving out the other rows."""
    marks = {}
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
    return marks


def _log_finder(table: Table, finder: HaloFinder | None, options: TableOptions, unread: Path | None) -> None:
    """Name the halo finder. `unread` is a file of its subhaloes that the user has not named."""
    host = first_present(table, finder.host, 1) if finder else None
    # Any table can have Rockstar's usual names, so these alone do not show that it is Rockstar's.
    if finder is None or (finder is ROCKSTAR and not (table.metadata.hubble or host)):
        return
    taken = "with" if finder.has_subhaloes and options.subhaloes is not False else "without"
    advice = ""
    if taken == "with" and unread:
        taken = "without"
        advice = f", which are in {unread.name}; name that too for them"
    elif options.subhaloes is None and options.frame == "box" and not options.is_for_run:
        if host:
            advice = "; --no-subhaloes leaves them out"
        elif finder is GROUPS:
            advice = "; --subhaloes takes Subfind's"
    log.info("a catalogue of %s, %s subhaloes%s", finder.name, taken, advice)


def _copied_columns(table: Table, selections: Sequence[str], rows: int) -> dict[str, CopiedColumn]:
    """Read the columns that the user wants copied, by their own names. "all" takes every column of these rows."""
    takes_all = "all" in selections and not table.has("all")
    groups: list[list[Column]] = []
    if takes_all:
        for column in table.columns:
            if column.component and column.name:
                groups[-1].append(column)
            else:
                groups.append([column])
    else:
        groups = [table.named(selection) or table.select(selection, 1) for selection in dict.fromkeys(selections)]
    copied: dict[str, CopiedColumn] = {}
    for first, *others in groups:
        values = np.ma.stack([each.values() for each in (first, *others)], axis=1) if others else first.values()
        name = first.name.removeprefix(f"{first.part}/") or f"col{table.columns.index(first) + 1}"
        if len(values) == rows:
            unit = first.unit("")
            copied[unused_name(name, copied)] = CopiedColumn(values, unit.text if unit else None)
        elif not takes_all:
            raise AvismError(f"the column {name!r} and the positions differ in length; pick another")
    return copied


def unused_name(name: str, taken: Collection[str]) -> str:
    """Give a copied column a prefix if its name is taken."""
    while name in taken:
        name = f"input_{name}"
    return name


def _joined_copies(parts: list[dict[str, CopiedColumn]]) -> dict[str, CopiedColumn]:
    if len(parts) == 1:
        return parts[0]
    if any(part.keys() != parts[0].keys() for part in parts):
        raise AvismError(f"the tables have different columns; pick those that all have with {Option('name')}")
    joined = {}
    for name, first in parts[0].items():
        pieces = [part[name].values for part in parts]
        kinds = {piece.dtype.kind for piece in pieces}
        if kinds == {"i", "u"} or (len(kinds) > 1 and kinds & {"U", "O"}):  # no number has all their values
            pieces = [np.ma.filled(piece.astype(str), "") for piece in pieces]
        masks = np.concatenate([np.ma.getmaskarray(piece) for piece in pieces])
        joined[name] = first._replace(values=np.ma.masked_array(np.concatenate(pieces), masks))
    return joined
