"""Which columns hold a quantity, and in what unit, where the user has not said or has said otherwise."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model.errors import LEAVE_IT_OUT, AvismError, Option, quote
from ...model.grid import Array
from ..metadata import contradicts, hold_against_file
from ..units import Unit
from .table import Column, Table

log = logging.getLogger("avism")


_VELOCITY_ALONG = (
    "v{}",
    "(v|vel|velocity|v_?pec|pec_?vel)[_. ]{}",
    "(vel|velocity){}",
    "{}_?vel",
    "v{}_(pec|gal|halo)",
)
VELOCITIES = (*(",".join(map(name.format, "xyz")) for name in _VELOCITY_ALONG), "velocity", "vel", "velocities")
POSITIONS = ("x,y,z", "position", "pos", "coordinates")
_SCALE_FACTOR, _NUMBER = r"scale|scale_?factor|a_?exp", r"snap(shot)?_?(num|idx|id)?"
_TRUE_REDSHIFT = r"((true|cos|cosmo)[_ ])?redshift(_(gal|halo|true|cos|cosmo))?"
_REDSHIFT = rf"{_TRUE_REDSHIFT}|z_?snap"
_OUTLIER_GAP = 0.5  # an outlier lies beyond the other rows by this share of their range
_LIGHTEST, _HEAVIEST = 1e3, 1e17  # Msun: between them lies a catalogue's largest mass


def unit_of(table: Table, column: Column, kind: str, given: Unit | None, option: str) -> Unit | None:
    """Choose the stated unit, or else the one that `option` gives. They must agree."""
    stated, name = column.stated_unit(kind), table.describe(column)
    if stated is None or stated == Unit("number"):
        return given
    if stated.kind == "unknown" and given:
        log.info("column %s is in %s, which is not understood; %s is used", name, quote(stated.text), option)
        return given
    if stated.kind == "unknown":
        remedy = f"say what it is with {option}" if option else "write it as km/s, or leave the column out"
        raise AvismError(f"column {name} is in {quote(stated.text)}, which is not understood; {remedy}")
    if stated.kind != kind:
        raise AvismError(f"column {name} is in {quote(stated.text)}, which is no {kind}; pick another column")
    hold_against_file(
        f"the unit of column {name}", given, stated, option, remedy=f"{LEAVE_IT_OUT}, or correct the file"
    )
    return _with_brackets_read(name, column, stated, option if given is None else "") if stated.bracketed else stated


def _with_brackets_read(name: str, column: Column, unit: Unit, option: str) -> Unit:
    """Decide whether a unit in brackets means a logarithm.

    Only a mass is tabulated as a logarithm. Its values tell, unless both readings give masses of galaxies or haloes.
    `option` is empty where the user has given it, which settles that doubt for plain numbers.
    """
    values = column.numbers() if unit.kind == "mass" else np.empty(0)
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return unit
    as_plain = values.max() * unit.size > _LIGHTEST and values.min() >= 0
    as_logarithm = values.max() + np.log10(unit.size) < np.log10(_HEAVIEST)
    if as_plain and as_logarithm and option:
        raise AvismError(
            f"column {name} is in {quote(unit.text)}, and brackets mean a logarithm only in tables of the CDS; "
            f"give {option} if the values are plain, or else write the unit as log(...)"
        )
    logarithmic = as_logarithm and not as_plain
    log.info(
        "column %s is in %s, and holds %s", name, quote(unit.text), "logarithms" if logarithmic else "plain numbers"
    )
    return replace(unit, logarithmic=logarithmic)


def only_one(table: Table, columns: list[Column], what: str, option: str, alike: float = 0.0) -> Column:
    """Give the first of the columns, if the others have its values to within `alike`."""
    first = columns[0].numbers() if len(columns) > 1 else np.empty(0)
    for other in columns[1:]:
        values = other.numbers()
        if other.part != columns[0].part or not np.allclose(values, first, 0, alike, equal_nan=True):
            raise table.ambiguity(columns, what, option)
    return columns[0]


def usual_columns(table: Table, selections: Sequence[str], count: int, what: str, option: str) -> list[Column] | None:
    """Find the columns that one of these selections names, in any case.

    If several fit, they must hold the same values.
    """
    found = []
    for selection in selections:
        groups = [table.like(name) for name in selection.split(",")]
        if not all(groups):
            continue
        arrays = [column for column in groups[0] if column.component == 0]
        if len(groups) == count:
            found.append([only_one(table, group, what, option) for group in groups])
        elif len(arrays) > 1:
            raise table.ambiguity(arrays, what, option)
        elif len(groups[0]) == count:
            found.append(groups[0])
    for columns in zip(*found, strict=True):
        only_one(table, list(columns), what, option)
    return found[0] if found else None


def position_columns(table: Table, selection: str | None, option: str) -> list[Column]:
    columns = table.select(selection, 3) if selection else usual_columns(table, POSITIONS, 3, "a coordinate", option)
    if columns is None:
        raise AvismError(f"no columns are named x, y and z; pick them with {option}, as {table.listing()}")
    return columns


def refuse_row_numbers(table: Table, columns: list[Column], values: Iterable[Array]) -> None:
    for column, numbers in zip(columns, values, strict=True):
        if len(numbers) > 8 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
            raise AvismError(
                f"column {table.describe(column)} only numbers the rows; pick the coordinates by name, or count that "
                "column too, from 1"
            )


def outlying_rows(values: Array, low: float | None = None) -> Array:
    """Find the few rows whose values lie far above all others. The range of the others starts at `low`, if given."""
    ordered = np.sort(values)
    top_tenth = ordered[-max(len(values) // 10, 2) - 1 :]
    start = ordered[len(values) // 10] if low is None else low
    gaps = np.flatnonzero(np.diff(top_tenth) > _OUTLIER_GAP * (top_tenth[:-1] - start))
    if len(gaps) == 0 or not top_tenth[0] > start:
        return np.empty(0, int)
    return np.flatnonzero(values > top_tenth[gaps[0]])


def epoch_in_columns(table: Table, name: Path, wanted: float | None) -> tuple[float | None, Array | None]:
    """Find the redshift that a column states. If the table has several epochs, also flag the `wanted` rows."""
    for pattern in (_SCALE_FACTOR, _REDSHIFT, _NUMBER):
        for column in table.like(pattern)[:1]:
            values = column.numbers()
            epochs, counts = np.unique(values, return_counts=True)
            is_scale_factor = pattern != _SCALE_FACTOR or (len(epochs) and 0 < epochs[0] <= epochs[-1] < 1.01)
            if not len(values) or not np.isfinite(epochs).all() or not is_scale_factor:
                continue
            title = table.describe(column)
            if len(epochs) > max(len(values) / 10, 1) and not table.like("desc_?id"):  # which only a tree has
                if wanted is None:
                    raise AvismError(
                        f"column {title} differs from row to row, as in a light cone; use `avism convert survey`, "
                        f"or give `avism convert particles` the {Option('redshift')} of the box"
                    )
            elif pattern == _NUMBER and len(epochs) > 1:
                raise AvismError(f"by column {title}, the table holds {len(epochs)} snapshots; save the rows of one")
            elif pattern != _NUMBER:
                redshifts = (1 / epochs - 1 if pattern == _SCALE_FACTOR else epochs).clip(0)
                if len(epochs) == 1:
                    return float(redshifts[0]), None
                chosen = _chosen_epoch(redshifts, counts, title, wanted)
                log.info(
                    "%s: taking the %d rows at z = %.4g, of %d epochs",
                    name,
                    counts[chosen],
                    redshifts[chosen],
                    len(epochs),
                )
                return float(redshifts[chosen]), values == epochs[chosen]
    return None, None


def redshifts_of_rows(table: Table) -> Array | None:
    """Give the redshifts that a column of a light cone states, directly or as scale factors."""
    for column in table.like(f"{_SCALE_FACTOR}|(Group)?Ascale|ExpansionFactors?")[:1]:
        values = column.numbers()
        if len(values) and 0 < values.min() < values.max() < 1.01:
            return 1 / values - 1
    for column in table.like(rf"{_TRUE_REDSHIFT}|z_?(cos|cosmo|true)")[:1]:
        values = column.numbers()
        if len(values) and values.min() < values.max():
            return values
    return None


def _chosen_epoch(redshifts: Array, counts: Array, title: str, wanted: float | None) -> int:
    nearest = int(np.abs(redshifts - (wanted or 0)).argmin())
    if wanted is None or contradicts(wanted, redshifts[nearest]):
        raise AvismError(
            f"by column {title}, the table holds {len(redshifts)} epochs, from z = {redshifts.min():.4g} to "
            f"{redshifts.max():.4g}; save the rows of one, or pick it in `avism convert particles`, such as the "
            f"{counts[nearest]} rows of {Option('redshift', float(f'{redshifts[nearest]:.4g}'))}"
        )
    return nearest
