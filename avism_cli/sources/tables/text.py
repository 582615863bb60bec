"""Text tables as people save them. The separator, the header and the decimal mark are worked out from the content.

No row is dropped in silence: below the header, only empty rows are passed over without a warning.
"""

import csv
import logging
import mmap
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...model.errors import AvismError, quote
from ...model.grid import Array
from ...model.units import Unit, parse_unit
from ...runtime import memory
from ..files import decode_lines
from .header import ColumnTitles, Remarks, is_comment, read_titles
from .table import Column, Table, split_name, text_array

log = logging.getLogger("avism")

SEXAGESIMAL = re.compile(r"""[+-]?\d{1,3}[ :hd°] ?\d\d?[ :m'] ?\d\d?(\.\d*)?[s"]?""")

_SEPARATORS = (";", "\t", "|", ",", None)  # None is any run of blanks
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EMPTY = re.compile(r'[\s,;|"]*')
_TOTAL = re.compile(r'[\s,;|"]*(grand )?(total|sum|mean|average)s?\b', re.IGNORECASE)
_OPEN_FIELD = re.compile(r'(^|[\s,;|])"([^"]|"")*$')
_CLOSED_FIELD = re.compile(r'([^"]|"")*"\s*($|[\s,;|])')
MEMORY_PER_BYTE = 5  # of a table whose lines are held as strings
_HEAD, _LARGE = 2**18, 2**20  # bytes
_NARROW = 8  # columns
_SAMPLE, _MAX_BROKEN = 200, 1000  # lines


class TextLayout(NamedTuple):
    separator: str | None
    numeric: tuple[bool, ...]  # for each column, whether most rows have a number in it


def read_text(path: Path, name: Path) -> Table:
    """Read a text table. If it is large, only its first and last lines are held as strings."""
    with path.open("rb") as file:
        head = file.read(_HEAD) + file.readline(_HEAD)
    is_whole = path.stat().st_size <= _LARGE or b"\0" in head or head.count(b"\n") < _SAMPLE
    lines = _lines_of(_content(path) if is_whole else head)
    filled, plain = _filled_and_plain(lines)
    separator, usual = layout = _layout([lines[index] for index in plain])

    start = next(index for index in plain if _is_row(_cells(lines[index], separator), usual))
    data = [index for index in plain if index >= start]
    first_rows = [_cells(lines[index], separator) for index in data[:_SAMPLE]]
    if _numbers_the_columns(first_rows):
        log.info("%s: line %d is a header of numbers; here columns are counted from 1", name, start + 1)
        titles = ColumnTitles([""] * len(usual), [""] * len(usual), [start])
        data = data[1:]
    else:
        above = {index: lines[index] for index in filled if index < start}
        titles = read_titles(above, partial(_cells, separator=separator), first_rows, len(usual))
    _report_other_lines(name, lines, [index for index in filled if index < start], titles)
    if is_whole:
        comments = [(index + 1, lines[index]) for index in filled if index > start and is_comment(lines[index])]
        _require_one_table(comments)
        _require_no_total(lines[plain[-1]], f"line {plain[-1] + 1}")
        rows: Rows | StreamedRows = Rows(lines, data, layout)
    else:
        rows = StreamedRows(path, data[0], layout)
        comments = rows.comments
        _require_one_table(comments)
    # consistent-trees starts each tree with a comment. Any other comment may be a row that is left out.
    if passed := [(number, line) for number, line in comments if not line.startswith("#tree ")]:
        _warn_left_out(name, len(passed), *passed[0])

    remarks = Remarks([lines[index] for index in filled if index < start and index not in titles.lines])
    described, columns = remarks.numbered(len(usual)), []
    for at, (title, unit) in enumerate(zip(titles.names, titles.units, strict=True)):
        other_name, component, other_unit = described.get(at, ("", 0, ""))
        unit_of = partial(_unit, unit or other_unit, remarks, title)
        numbers, texts = partial(_one_column, rows, at), partial(rows.texts, at)
        columns.append(
            Column(title or other_name, numbers, texts, unit_of, 0 if title else component, is_from_text=True)
        )
    return Table(columns, rows.name, remarks.metadata(), titles.remark, rows.numbers)


def _content(path: Path) -> bytes:
    memory.require(MEMORY_PER_BYTE * path.stat().st_size, "a text table of this size", "save it as HDF5 or FITS")
    return path.read_bytes()


def _lines_of(raw: bytes) -> list[str]:
    lines = decode_lines(raw)
    if any("\0" in line for line in lines[:_SAMPLE]):
        raise AvismError("this is no table in a format that avism knows; save it as CSV, FITS, HDF5 or Parquet")
    if b'"' in raw:
        _join_broken_fields(lines)
    return lines


def _require_one_table(comments: list[tuple[int, str]]) -> None:
    for number, line in comments:
        if line.startswith("#Table\t"):  # as VizieR marks each table
            raise AvismError(
                f"a second table starts on line {number}; download one table at a time, or delete the rest"
            )


def _require_no_total(last: str, place: str) -> None:
    if _TOTAL.match(last):
        raise AvismError(f"{place} looks like a total, not an object: {quote(last)}; remove it")


def _filled_and_plain(lines: list[str]) -> tuple[list[int], list[int]]:
    """List the indices of the lines that are not empty, and of those among them that are not comments."""
    filled = [index for index, line in enumerate(lines) if not _EMPTY.fullmatch(line)]
    return filled, [index for index in filled if not is_comment(lines[index])]


def _layout(plain: list[str]) -> TextLayout:
    sample = plain[:: len(plain) // _SAMPLE + 1]
    separator = _separator(sample)
    patterns = Counter(filter(any, (_numeric(_cells(line, separator)) for line in sample)))
    if not patterns:
        raise AvismError("there is no row of numbers in it; check that it is the right file")
    return TextLayout(separator, max(patterns, key=lambda pattern: (patterns[pattern], sum(pattern))))


def _one_column(rows: "Rows | StreamedRows", column: int) -> Array:
    return rows.numbers([column])[0]


def _unit(own: str, remarks: Remarks, name: str, kind: str) -> Unit | None:
    """Give a column's own unit, or else the unit that the comments state, such as that of all positions."""
    plain, after_name = split_name(name)
    return parse_unit(own) or (None if parse_unit(after_name) else remarks.unit(plain, kind))


def _report_other_lines(path: Path, lines: list[str], above: list[int], head: "ColumnTitles") -> None:
    others = [index for index in above if index not in head.lines and not is_comment(lines[index])]
    if others and lines[others[-1]].strip().isdecimal() and lines[others[-1] + 1].startswith("#tree "):
        others.pop()  # consistent-trees counts its trees there
    if titles := [index for index in others if not head.lines or index < head.lines[0]]:
        log.info("%s: took the %d lines from line %d for a title", path, len(titles), titles[0] + 1)
    if len(others) > len(titles):
        first = others[len(titles)]
        _warn_left_out(path, len(others) - len(titles), first + 1, lines[first])


def _warn_left_out(path: Path, count: int, first_number: int, first: str) -> None:
    log.warning(
        "%s: left out as no data: %d lines, the first being line %d, %s", path, count, first_number, quote(first)
    )


def _join_broken_fields(lines: list[str]) -> None:
    """Join the lines of a field in quotes.

    A field in quotes can hold line breaks. Its lines become one, and empty lines keep the others' numbers.
    """
    for index, line in enumerate(lines):
        if line.count('"') % 2 and not is_comment(line) and _OPEN_FIELD.search(line):
            for last in range(index + 1, min(index + _MAX_BROKEN, len(lines))):
                line += "\n" + lines[last]
                if line.count('"') % 2 == 0:
                    if not _OPEN_FIELD.search(lines[last]) or _CLOSED_FIELD.match(lines[last]):
                        lines[index : last + 1] = [line, *[""] * (last - index)]
                    break


def _separator(sample: list[str]) -> str | None:
    """Choose the separator that finds most numbers. Blanks do not win by splitting a name such as Abell 12."""
    worth = {each: sum(_worth(_cells(line, each)) for line in sample) for each in _SEPARATORS}
    best, best_mark = max(_SEPARATORS, key=worth.__getitem__), max(_SEPARATORS[:-1], key=worth.__getitem__)
    if best is None and worth[best_mark] >= len(sample) and _blanks_are_in_names(sample, best_mark):
        return best_mark
    return best


def _blanks_are_in_names(sample: list[str], separator: str | None) -> bool:
    """Say whether the blanks within the cells that this separator gives belong to names, and separate no columns."""
    first = _cells(sample[0], separator)
    rows = [_cells(line, separator) for line in (sample[1:] if len(sample) > 2 else sample)]
    words = [cell.split() for row in rows for cell in row if " " in cell and not SEXAGESIMAL.fullmatch(cell)]
    names = [each for each in words if not all(map(_NUMBER.fullmatch, each))]
    are_names_or_rare = len(names) == len(words) or 10 * len(words) < len(rows)
    # A name's cell may also hold a whole column that only blanks set apart. Then the header has a word for it.
    header_fits = any(_numeric(first)) or len(first) == len(rows[-1])
    decimals = sum(bool(re.fullmatch(r"[+-]?\d*\.\d+", each[-1])) for each in names)
    have_equal_words = len({len(_cells(line, None)) for line in sample}) == 1
    hides_a_column = have_equal_words and 2 * decimals > len(names)
    return are_names_or_rare and header_fits and not hides_a_column


def _worth(cells: list[str]) -> int:
    """Count the numbers that one way of splitting a line finds."""
    angles = [cell for cell in cells if not _NUMBER.fullmatch(cell) and SEXAGESIMAL.fullmatch(cell)]
    return sum(1 for cell in cells if _NUMBER.fullmatch(cell)) + 3 * len(angles)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Say whether the first row only numbers the columns, as pandas writes for an array.

    A row of data does not hold whole numbers where all the other rows have decimals.
    """
    head = [cell for cell in rows[0] if cell]
    counts = any(head == [str(first + step) for step in range(len(head))] for first in (0, 1))
    return counts and len(head) > 1 and len(rows) > 1 and not any(all(map(str.isdecimal, row)) for row in rows[1:])


def _cells(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split() if separator is None else [cell.strip() for cell in line.split(separator)]
    text = line if separator else line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))]
    except csv.Error:
        return [line]


def _numeric(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_NUMBER.fullmatch(cell) or SEXAGESIMAL.fullmatch(cell)) for cell in cells)


def _is_row(cells: list[str], usual: tuple[bool, ...]) -> bool:
    """Say whether the data starts here.

    A faulty first row counts, so that it is refused rather than taken for a title.
    """
    numeric = _numeric(cells)
    if len(cells) == len(usual):
        return any(here and mostly for here, mostly in zip(numeric, usual, strict=True))
    return 2 * sum(numeric) > sum(usual) and sum(numeric) > 1


class Rows:
    """Lines of data, held as strings."""

    def __init__(self, lines: list[str], indices: list[int], layout: TextLayout) -> None:
        """`indices` are those of the `lines` that hold data."""
        self._lines, self._indices = [lines[index] for index in indices], indices
        self._separator = layout.separator
        separator, width = layout.separator, len(layout.numeric)
        for row, line in enumerate(self._lines):
            if '"' in line or len(line.split(separator)) != width:
                cells = _cells(line, separator)
                min_cells = width if separator is None else width - 1  # an empty last cell may lack its separator
                if any(cells[width:]) or len(cells) < min_cells:
                    raise AvismError(
                        f"{self.name(row)} has {len(cells)} values where the others have {width}: {quote(line)}"
                    )

    def name(self, row: int) -> str:
        return f"line {self._indices[row] + 1}"

    def texts(self, column: int) -> Array:
        return text_array([[*_cells(line, self._separator), ""][column] for line in self._lines])

    def numbers(self, columns: Sequence[int]) -> list[Array]:
        return [self._numbers(column) for column in columns]

    def _numbers(self, column: int) -> Array:
        try:
            return np.loadtxt(
                self._lines, delimiter=self._separator, usecols=column, comments=None, quotechar='"', ndmin=1
            )
        except ValueError:
            return self._converted(self.texts(column).tolist())

    def _converted(self, cells: list[str]) -> Array:
        """Read a whole column's cells as numbers, with decimal commas and Fortran's exponents."""
        cells = [cell if _NUMBER.fullmatch(cell) else "nan" for cell in cells]
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        maybe_thousands = self._separator != ";" and all(_THOUSANDS.fullmatch(cells[row]) for row in with_comma)
        if with_comma and (maybe_thousands or any("." in cell for cell in cells)):
            raise AvismError(
                f"{self.name(with_comma[0])}: the comma in {quote(cells[with_comma[0]])} could mark decimals "
                "or thousands; "
                "save the numbers with decimal points and without thousands separators"
            )
        return np.array([float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells])


class StreamedRows:
    """The rows of a large file, which NumPy reads without keeping its lines.

    Where NumPy finds something else than a number, `Rows` reads it or names the line.
    """

    def __init__(self, path: Path, start: int, layout: TextLayout) -> None:
        """`start` is the index of the first line of data."""
        self._path, self._start, self._layout = path, start, layout
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            header = sum(map(len, islice(file, start)))
            has_comments = content.find(b"#", header) >= 0
            ending = decode_lines(content[-_HEAD // 16 :])
        _require_no_total(["", *(ending[index] for index in _filled_and_plain(ending)[1])][-1], "the last line")
        self.comments: list[tuple[int, str]] = []  # each line with its number
        if has_comments:
            with path.open(encoding="utf-8", errors="replace") as text:
                lines = islice(enumerate(text, 1), start, None)
                self.comments = [(number, line) for number, line in lines if "#" in line and is_comment(line)]

    def name(self, row: int) -> str:
        return self._as_strings.name(row)

    def texts(self, column: int) -> Array:
        try:  # a row without a number must fail here too
            cells = self._load({self._layout.numeric.index(True): float, column: object})[column]
        except ValueError:
            return self._as_strings.texts(column)
        texts = [cell.strip() for cell in cells.tolist()]
        return text_array(texts) if all(texts) and "".join(texts).isascii() else self._as_strings.texts(column)

    def numbers(self, columns: Sequence[int]) -> list[Array]:
        if len(columns) == 1 and columns[0] in self._narrow_table:
            return [self._narrow_table[columns[0]].copy()]
        try:
            loaded = self._load(dict.fromkeys(columns, float))
        except ValueError:
            return self._as_strings.numbers(columns)
        return [loaded[column] for column in columns]

    def _load(self, types: dict[int, type]) -> dict[int, Array]:
        """Read some columns. The others are given a type without size, so that NumPy checks each row's length."""
        row = np.dtype([("", types.get(column, "U0")) for column in range(len(self._layout.numeric))])
        memory.require(self._path.stat().st_size * len(types) // len(self._layout.numeric), "this table", "cut it down")
        with self._path.open(encoding="utf-8-sig") as file:
            lines = (line for line in islice(file, self._start, None) if "#" not in line or not is_comment(line))
            # A path is read faster, but NumPy would unpack it by its suffix.
            needs_lines = self.comments or self._path.suffix in (".gz", ".bz2", ".xz", ".lzma")
            source, skipped = (lines, 0) if needs_lines else (self._path, self._start)
            table = np.loadtxt(
                source,
                row,
                None,
                self._layout.separator,
                skiprows=skipped,
                ndmin=1,
                encoding="utf-8-sig",
                quotechar='"',
            )
        return {column: table[f"f{column}"] for column in types}

    @cached_property
    def _narrow_table(self) -> dict[int, Array]:
        """All numbers, if they are in few columns. One pass then serves a reader that asks for them one by one."""
        numeric = [column for column, is_numeric in enumerate(self._layout.numeric) if is_numeric]
        with suppress(ValueError):
            if len(numeric) <= _NARROW:
                return self._load(dict.fromkeys(numeric, float))
        return {}

    @cached_property
    def _as_strings(self) -> Rows:
        lines = _lines_of(_content(self._path))
        data = [index for index in _filled_and_plain(lines)[1] if index >= self._start]
        return Rows(lines, data, self._layout)
