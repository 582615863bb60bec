"""A table of any format, and finding its columns: by name, by number, or by the quantity that they hold."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...model.errors import LEAVE_IT_OUT, AvismError, Option, quote
from ...model.grid import Array
from ...model.units import Unit, parse_unit
from ..metadata import Metadata, contradicts, hold_against_file

log = logging.getLogger("avism")

_MISSING = ["", "nan", "NaN", "NA", "null", "NULL", "--"]
_NOT_UTF_8 = re.compile(r"\\x[89a-f][0-9a-f]")
_BRACKETS = re.compile(r"(.*?\S)\s*[\[(]([^\[\]]*?|\[.*\])[\])]\s*")  # as in "x [Mpc/h]" or "x(17)"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,19}")
_DECIMAL = re.compile(r"nan|-?(0|[1-9][0-9]{0,14})(\.[0-9]*([eE][+-]?[0-9]+)?|[eE][+-][0-9]+)?")
_SUFFIX = re.compile(
    r"(.+?)(?:_(c?[kmg]pc|msun|deg|rad|km_?s)(_?h(?:inv|\d{2,3})?)?|(?:\s*/\s*|\s+(?:in\s+)?)(\S.*))", re.I
)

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


@dataclass(frozen=True, eq=False)
class Column:
    """The columns of an (n, 3) array share its name. Nothing is read until it is asked for."""

    name: str  # empty if it has none
    numbers: Callable[[], Array]  # float64, with NaN for what is missing or no number
    texts: Callable[[], Array]
    unit: Callable[[str], Unit | None] = lambda kind: None  # what the file states, for a quantity of this kind
    component: int = 0  # of its array
    part: str = ""  # of a file that holds several tables
    is_from_text: bool = False  # so the file does not say whether it holds numbers

    def values(self) -> Array:
        """Read the values in their own type. Whole numbers keep all their digits, and 007 stays a text."""
        texts = self.texts()
        if texts.dtype.kind in "UO" and _NOT_UTF_8.search("".join(texts.tolist())):
            log.warning("column %s is not UTF-8, so its other bytes are shown as \\xNN", quote(self.name))
        if self.is_from_text and len(texts):
            is_missing = np.isin(texts, _MISSING)
            cells = texts[~is_missing].tolist()
            if cells and all(map(_WHOLE.fullmatch, cells)):
                return _whole_numbers(texts, is_missing)
            if cells and all(map(_DECIMAL.fullmatch, cells)):
                return self.numbers()
        return texts

    @property
    def bare_name(self) -> str:
        """The name without a unit after it or HDF5 groups before it."""
        return split_name(self.name)[0].rpartition("/")[2]

    def stated_unit(self, kind: str) -> Unit | None:
        inside, after_name = self.unit(kind), parse_unit(split_name(self.name)[1])
        if inside and after_name and after_name.kind != "unknown" and not inside.agrees_with(after_name):
            raise AvismError(f"column {quote(self.name)} is also stated to be in {quote(inside.text)}; correct one")
        return inside or after_name


@lru_cache(2**12)  # astropy takes 30 ms to refuse a word as a unit
def split_name(name: str) -> tuple[str, str]:
    """Give a column's name, and the unit after it."""
    if bracketed := _BRACKETS.fullmatch(name):
        return bracketed[1], "" if bracketed[2].isdecimal() else bracketed[2]
    if suffixed := _SUFFIX.fullmatch(name):
        text = suffixed[4] or suffixed[2].replace("_", "/") + _over_h(suffixed[3])
        unit = parse_unit(text) if len(text) > 1 and re.search("pc|sun|sol|deg|rad|km", text, re.I) else None
        if unit and unit.kind != "unknown":
            return suffixed[1], text
    return name, ""


def _over_h(ending: str | None) -> str:
    return "/" + ending.lower().lstrip("_").removesuffix("inv") if ending else ""


def _whole_numbers(texts: Array, is_missing: Array) -> Array:
    """Read texts as 64-bit integers, unless they do not fit."""
    numbers = list(map(int, np.where(is_missing, "0", texts).tolist()))
    for kind in (np.int64, np.uint64):
        if np.iinfo(kind).min <= min(numbers) <= max(numbers) <= np.iinfo(kind).max:
            values = np.array(numbers, kind)
            return np.ma.masked_array(values, is_missing) if is_missing.any() else values
    return texts


def text_array(texts: list[str]) -> Array:
    """Make an array of fixed width, unless a few long texts would make it many times as large as the texts are."""
    lengths = list(map(len, texts))
    uneven = max(lengths, default=0) * len(texts) > 4 * sum(lengths) + 2**22
    return np.array(texts, object if uneven else str)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    row_name: Callable[[int], str] = lambda row: f"row {row + 1}"
    metadata: Metadata = field(default_factory=Metadata)
    remark: str = ""  # on the columns' names, for a user who asks for one in vain
    read_together: Callable[[list[int]], list[Array]] | None = None  # by the columns' indices, where that is faster

    def read(self, columns: list[Column]) -> list[Array]:
        """Read the numbers of each column."""
        if self.read_together and columns:
            return self.read_together([self.columns.index(column) for column in columns])
        return [column.numbers() for column in columns]

    def has(self, selection: str) -> bool:
        return all(self.named(name) for name in selection.split(","))

    def selects(self, selection: str, count: int) -> bool:
        try:
            return bool(self.select(selection, count))
        except AvismError:
            return False

    def like(self, pattern: str) -> list[Column]:
        """Find the columns whose bare names match in any case."""
        return [column for column in self.columns if re.fullmatch(pattern, column.bare_name, re.IGNORECASE)]

    def select(self, selection: str, count: int) -> list[Column]:
        """Find columns by names or numbers from 1, with commas. `6-8` is a range, and `name:5` part of an array."""
        chosen = self.named(selection) or [
            column for item in selection.split(",") for column in self._find(item.strip())
        ]
        if len(chosen) != count:
            raise AvismError(
                f"{quote(selection)} names {len(chosen)} columns, not {count}; pick them by name or by number"
            )
        return chosen

    def selection_of(self, columns: list[Column]) -> str:
        """Give the selection that finds these columns again. It uses their names if these leave no doubt."""
        with suppress(AvismError):
            for name in (columns[0].name, ",".join(column.name for column in columns)):
                if all(column.name for column in columns) and self.has(name):
                    with suppress(AvismError):
                        if self.select(name, len(columns)) == columns:
                            return name
        return ",".join(str(self.columns.index(column) + 1) for column in columns)

    def numbers(self, selection: str, count: int) -> Array:
        """Read the selected columns as finite float64, with the shape (count, rows)."""
        columns = self.select(selection, count)
        return self.stack(columns, self.read(columns))

    def stack(self, columns: list[Column], values: list[Array], needed: Array | bool = True) -> Array:
        """Give the columns' values as one array. They must be finite in the rows that are `needed`."""
        self.require_finite(columns, values, needed)
        return np.array(values)

    def require_finite(self, columns: list[Column], values: list[Array], needed: Array | bool) -> None:
        if len({len(each) for each in values} | ({len(needed)} if isinstance(needed, np.ndarray) else set())) > 1:
            raise AvismError(f"the columns {', '.join(map(self.describe, columns))} differ in length from the others")
        for column, numbers in zip(columns, values, strict=True):
            bad = np.flatnonzero(~np.isfinite(numbers) & needed)
            if len(bad):
                more = f", and in {len(bad) - 1} more rows" if len(bad) > 1 else ""
                raise AvismError(
                    f"{self.row_name(int(bad[0]))}: {self._fault(column, bad[0])}{more}; correct or remove them"
                )

    def describe(self, column: Column) -> str:
        return quote(column.name) if column.name else str(self.columns.index(column) + 1)

    def ambiguity(self, columns: list[Column], what: str, option: str) -> AvismError:
        if len({column.part for column in columns}) > 1 and len({column.bare_name for column in columns}) == 1:
            parts = list(dict.fromkeys(column.part for column in columns))
            return AvismError(
                f"the file holds the tables {', '.join(map(quote, parts))}; pick one as FILE:{parts[0]}, "
                "or name several so to join them"
            )
        listed = " or ".join(f"{quote(each.name)} (column {self.columns.index(each) + 1})" for each in columns)
        return AvismError(
            f"{what} could be {listed}; pick one{option and f' with {option}'}, by exact name or by number"
        )

    def named(self, name: str) -> list[Column]:
        """Find the columns that have a name.

        An exact name wins over one that differs by a unit after it, by HDF5 groups before it, or in case.
        """
        name = name.strip()
        for fits in (
            lambda column: column.name == name,
            lambda column: column.bare_name == name,
            lambda column: name.lower() in (column.name.lower(), column.bare_name.lower()),
        ):
            if name and (found := list(filter(fits, self.columns))):
                firsts = [column for column in found if column.component == 0]
                if len(firsts) > 1:
                    raise self.ambiguity(firsts, quote(name), "")
                return found
        return []

    def _fault(self, column: Column, row: int) -> str:
        texts = column.texts()
        text = str(texts[row])
        if re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
            return f"column {self.describe(column)} is infinite"
        if text.lower() == "nan" or texts.dtype.kind not in "UO":
            return f"column {self.describe(column)} is NaN or missing"
        kind = "no plain number" if re.search(r"\d", text) and text[0] != "#" else "a missing value"
        return f"column {self.columns.index(column) + 1} holds {quote(text)}, which is {kind}"

    def _find(self, item: str) -> list[Column]:
        if found := self.named(item):
            return found
        if numbered := re.fullmatch(r"(?:(.+):)?(\d{1,9})(?:-(\d{1,9}))?", item):
            among = self.named(numbered[1]) if numbered[1] else self.columns
            first, last = int(numbered[2]), int(numbered[3] or numbered[2])
            if 1 <= first <= last <= len(among):
                chosen = among[first - 1 : last]
                twins = [column for column in among if column.name == chosen[0].name and column.component == 0]
                if len({column.part for column in twins}) > 1:
                    raise self.ambiguity(twins, "", "")
                return chosen
        raise AvismError(f"there is no column {quote(item)}; {self.listing()}")

    def listing(self) -> str:
        names = list(dict.fromkeys(column.name for column in self.columns if column.name))
        listed = f", named {', '.join(map(quote, names[:30]))}{', ...' if len(names) > 30 else ''}" if names else ""
        return f"the table has columns 1 to {len(self.columns)}{listed or ' without names'}{self.remark}"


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
