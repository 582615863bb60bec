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
from ..files import decode_lines
from ..listinput import quote
from .table import Column, Table

log = logging.getLogger("avism")

_SEPARATORS = (";", "\t", "|", ",", None)  # None is any run of blanks
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EMPTY = re.compile(r'[\s,;|"]*')
_KNOWN_NAMES = re.compile(r"(x|y|ra|dec)\b", re.IGNORECASE)
_TOTAL = re.compile(r'[\s,;|"]*(grand )?(total|sum|mean|average)s?\b', re.IGNORECASE)
_SAMPLE = 200


def parse_text(raw: bytes, path: Path) -> Table:
    lines = decode_lines(raw)
    if any("\0" in line for line in lines[:_SAMPLE]):
        raise AvismError("this is neither text, HDF5, FITS, npy nor npz; unpack it, or save it in one of those")
    filled = [index for index, line in enumerate(lines) if not _EMPTY.fullmatch(line)]
    plain = [index for index in filled if not _is_comment(lines[index])]
    sample = [lines[index] for index in plain[:: len(plain) // _SAMPLE + 1]]
    separator = max(_SEPARATORS, key=lambda candidate: sum(sum(_numeric(_cells(line, candidate))) for line in sample))
    patterns = Counter(pattern for line in sample if any(pattern := _numeric(_cells(line, separator))))
    if not patterns:
        raise AvismError("there is no row of numbers in it; check that it is the right file")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], sum(pattern)))

    start = next(index for index in plain if _is_row(_cells(lines[index], separator), usual))
    header, names = _header(lines, [index for index in filled if index < start], separator, len(usual))
    passed = [index for index in plain if header < index < start and names]
    passed += [index for index in filled if index > start and _is_comment(lines[index])]
    if passed:
        log.warning(
            "%s: left out as no data: %d lines, the first being line %d, %s",
            path,
            len(passed),
            passed[0] + 1,
            quote(lines[passed[0]]),
        )
    if titles := [index for index in plain if index < (header if names else start)]:
        log.info("%s: took the %d lines from line %d for a title", path, len(titles), titles[0] + 1)

    if _TOTAL.match(lines[plain[-1]]):
        raise AvismError(
            f"line {plain[-1] + 1} looks like a total, not an object: {quote(lines[plain[-1]])}; remove it"
        )
    rows = _Rows([index + 1 for index in plain if index >= start], lines, separator, len(usual))
    names = names or [""] * len(usual)
    columns = [
        Column(name or str(at + 1), partial(rows.numbers, at), partial(rows.texts, at)) for at, name in enumerate(names)
    ]
    return Table(columns, rows.name)


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#") and not line.startswith(("#N/A", "#NUM!", "#VALUE!", "#DIV/0!", "#REF!"))


def _cells(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split() if separator is None else [cell.strip() for cell in line.split(separator)]
    text = line if separator else line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))]
    except csv.Error:
        return [line]


def _numeric(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _is_row(cells: list[str], usual: tuple[bool, ...]) -> bool:
    """Whether the data starts here. A faulty first row counts, so that it is refused rather than taken for a title."""
    numeric = _numeric(cells)
    if len(cells) == len(usual):
        return any(here and mostly for here, mostly in zip(numeric, usual, strict=True))
    return 2 * sum(numeric) > sum(usual) and sum(numeric) > 1


def _header(lines: list[str], above: list[int], separator: str | None, width: int) -> tuple[int, list[str]]:
    """The line that names the columns, even in a comment, and the names; or -1 and none."""
    candidates = []
    for index in above:
        text = lines[index].lstrip("# ") if _is_comment(lines[index]) else lines[index]
        for names in (_cells(text, separator), re.sub(r"\s+(?=[\[(])", "", text).split()):
            while len(names) > width and not names[-1]:
                names.pop()
            if len(names) <= width < len(names) + 2 * bool(separator) + 1 and 2 * sum(map(bool, names)) > width:
                merit = (
                    len(names) == width,
                    any(map(_KNOWN_NAMES.match, names)),
                    not _is_comment(lines[index]),
                    len(set(names)),
                )
                candidates.append((merit, index, names))
                break
    if not candidates:
        return -1, []
    _, index, names = max(candidates)
    return index, names + [""] * (width - len(names))


class _Rows:
    def __init__(self, numbers: list[int], lines: list[str], separator: str | None, width: int) -> None:
        self._numbers, self._separator = numbers, separator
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
        return np.array([[*_cells(line, self._separator), ""][column] for line in self._lines])

    def numbers(self, column: int) -> Array:
        try:
            return np.loadtxt(
                self._lines, delimiter=self._separator, usecols=column, comments=None, quotechar='"', ndmin=1
            )
        except ValueError:
            cells = self.texts(column).tolist()
        for row, cell in enumerate(cells):
            if not _NUMBER.fullmatch(cell):
                raise AvismError(
                    f"{self.name(row)}: column {column + 1} holds {quote(cell)}, not a plain number; "
                    "mend or remove the row"
                )
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        maybe_thousands = self._separator != ";" and all(_THOUSANDS.fullmatch(cells[row]) for row in with_comma)
        if with_comma and (maybe_thousands or any("." in cell for cell in cells)):
            raise AvismError(
                f"{self.name(with_comma[0])}: the comma in {quote(cells[with_comma[0]])} could mark decimals "
                "or thousands; "
                "save the numbers with decimal points and without thousands separators"
            )
        return np.array([float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells])
