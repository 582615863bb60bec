"""Text tables as people save them. The separator, the header and the decimal mark are worked out from the content.

No row is dropped in silence: below the header, only empty rows are passed over without a warning.
"""

import csv
import logging
import re
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ..files import decode_lines, is_latin_1
from ..listinput import quote
from ..units import Unit, parse_unit
from .header import Head, is_comment, read_head
from .remarks import Remarks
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
_SAMPLE, _MOST_BROKEN = 200, 1000  # lines


def parse_text(raw: bytes, path: Path) -> Table:
    lines = decode_lines(raw)
    if any("\0" in line for line in lines[:_SAMPLE]):
        raise AvismError("this is no table in a format that avism knows; save it as CSV, FITS, HDF5 or Parquet")
    if b'"' in raw:
        _join_broken_fields(lines)
    filled = [index for index, line in enumerate(lines) if not _EMPTY.fullmatch(line)]
    plain = [index for index in filled if not is_comment(lines[index])]
    sample = [lines[index] for index in plain[:: len(plain) // _SAMPLE + 1]]
    separator = _separator(sample)
    patterns = Counter(pattern for line in sample if any(pattern := _numeric(_cells(line, separator))))
    if not patterns:
        raise AvismError("there is no row of numbers in it; check that it is the right file")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], sum(pattern)))

    start = next(index for index in plain if _is_row(_cells(lines[index], separator), usual))
    data = [index for index in plain if index >= start]
    first_rows = [_cells(lines[index], separator) for index in data[:_SAMPLE]]
    if _numbers_the_columns(first_rows):
        log.info("%s: line %d is a header of numbers; here columns are counted from 1", path, start + 1)
        head, data = Head([""] * len(usual), [""] * len(usual), [start]), data[1:]
    else:
        above = {index: lines[index] for index in filled if index < start}
        head = read_head(above, partial(_cells, separator=separator), first_rows, len(usual))
    _report_other_lines(path, lines, [index for index in filled if index < start], head)
    if passed := [index for index in filled if index > start and is_comment(lines[index])]:
        _warn_left_out(path, lines, passed)

    if _TOTAL.match(lines[plain[-1]]):
        raise AvismError(
            f"line {plain[-1] + 1} looks like a total, not an object: {quote(lines[plain[-1]])}; remove it"
        )
    rows = _Rows([index + 1 for index in data], lines, separator, len(usual), is_latin_1(raw))
    remarks = Remarks([lines[index] for index in filled if index < start and index not in head.lines])
    described, columns = remarks.numbered(len(usual)), []
    for at, (name, unit) in enumerate(zip(head.names, head.units, strict=True)):
        other_name, component, other_unit = described.get(at, ("", 0, ""))
        unit_of = partial(_unit, unit or other_unit, remarks, name)
        numbers, texts = partial(rows.numbers, at), partial(rows.texts, at)
        columns.append(Column(name or other_name, numbers, texts, unit_of, 0 if name else component))
    return Table(columns, rows.name, remarks.facts(), head.remark)


def _unit(own: str, remarks: Remarks, name: str, kind: str) -> Unit | None:
    """What the comments say of all positions, say, counts where a column has no unit of its own."""
    plain, after_name = split_name(name)
    return parse_unit(own) or (None if parse_unit(after_name) else remarks.unit(plain, kind))


def _report_other_lines(path: Path, lines: list[str], above: list[int], head: "Head") -> None:
    others = [index for index in above if index not in head.lines and not is_comment(lines[index])]
    if titles := [index for index in others if not head.lines or index < head.lines[0]]:
        log.info("%s: took the %d lines from line %d for a title", path, len(titles), titles[0] + 1)
    if len(others) > len(titles):
        _warn_left_out(path, lines, others[len(titles) :])


def _warn_left_out(path: Path, lines: list[str], passed: list[int]) -> None:
    first = f"line {passed[0] + 1}, {quote(lines[passed[0]])}"
    log.warning("%s: left out as no data: %d lines, the first being %s", path, len(passed), first)


def _join_broken_fields(lines: list[str]) -> None:
    """A field in quotes can hold line breaks. Its lines become one, and empty lines keep the others' numbers."""
    for index, line in enumerate(lines):
        if line.count('"') % 2 and not is_comment(line) and _OPEN_FIELD.search(line):
            for last in range(index + 1, min(index + _MOST_BROKEN, len(lines))):
                line += "\n" + lines[last]
                if line.count('"') % 2 == 0:
                    if not _OPEN_FIELD.search(lines[last]) or _CLOSED_FIELD.match(lines[last]):
                        lines[index : last + 1] = [line, *[""] * (last - index)]
                    break


def _separator(sample: list[str]) -> str | None:
    """The one that finds most numbers. Blanks do not win by splitting the number off a name, as in Abell 12."""
    worth = {each: sum(_worth(_cells(line, each)) for line in sample) for each in _SEPARATORS}
    best, marked = (max(among, key=worth.__getitem__) for among in (_SEPARATORS, _SEPARATORS[:-1]))
    if best is None and worth[marked] >= len(sample):
        rows = [_cells(line, marked) for line in sample[len(sample) > 2 :]]
        words = [cell.split() for row in rows for cell in row if " " in cell and not SEXAGESIMAL.fullmatch(cell)]
        names = [each for each in words if not all(map(_NUMBER.fullmatch, each))]
        # A name's cell may also hold a whole column that only blanks set apart. Then the header has a word for it.
        header_fits = any(_numeric(_cells(sample[0], marked))) or len(_cells(sample[0], marked)) == len(rows[-1])
        decimals = sum(bool(re.fullmatch(r"[+-]?\d*\.\d+", each[-1])) for each in names)
        same_words = {len(_cells(line, None)) for line in sample} == {len(_cells(sample[0], None))}
        if len(names) == len(words) and header_fits and not (same_words and 2 * decimals > len(names)):
            return marked
    return best


def _worth(cells: list[str]) -> int:
    """How many numbers a way of splitting a line finds."""
    return sum(1 if _NUMBER.fullmatch(cell) else 3 * bool(SEXAGESIMAL.fullmatch(cell)) for cell in cells)


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """As pandas writes for an array. A row of data does not hold whole numbers where all the others have decimals."""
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
    """Whether the data starts here. A faulty first row counts, so that it is refused rather than taken for a title."""
    numeric = _numeric(cells)
    if len(cells) == len(usual):
        return any(here and mostly for here, mostly in zip(numeric, usual, strict=True))
    return 2 * sum(numeric) > sum(usual) and sum(numeric) > 1


class _Rows:
    def __init__(self, numbers: list[int], lines: list[str], separator: str | None, width: int, latin_1: bool) -> None:
        self._numbers, self._separator, self._latin_1 = numbers, separator, latin_1
        self._lines = [lines[number - 1] for number in numbers]
        for row, line in enumerate(self._lines):
            if '"' in line or len(line.split(separator)) != width:
                cells = _cells(line, separator)
                if any(cells[width:]) or (len(cells) < width and (separator is None or len(cells) < width - 1)):
                    raise AvismError(
                        f"{self.name(row)} has {len(cells)} values where the others have {width}: {quote(line)}"
                    )

    def name(self, row: int) -> str:
        return f"line {self._numbers[row]}"

    def texts(self, column: int) -> Array:
        texts = [[*_cells(line, self._separator), ""][column] for line in self._lines]
        if self._latin_1 and (odd := next((text for text in texts if not text.isascii()), None)):
            log.warning(
                "the table is not UTF-8, and its encoding cannot be told. Read as Latin-1, column %d has %s; "
                "if that is garbled, save the table as UTF-8",
                column + 1,
                quote(odd),
            )
        return text_array(texts)

    def numbers(self, column: int) -> Array:
        try:
            return np.loadtxt(
                self._lines, delimiter=self._separator, usecols=column, comments=None, quotechar='"', ndmin=1
            )
        except ValueError:
            cells = self.texts(column).tolist()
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
