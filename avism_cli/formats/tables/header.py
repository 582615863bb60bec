"""The lines that give a text table's columns their names and units."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ..units import parse_unit

_KNOWN_NAMES = re.compile(r"_?(x|y|ra|dec?)(\b|_|j2000)", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(\w*id|n|no|num|index|row|name)", re.IGNORECASE)
_RULE = re.compile(r"[-=\s|,;+]+")


class Head(NamedTuple):
    names: list[str]  # empty for a column that has none
    units: list[str]
    lines: list[int]  # that they were taken from
    remark: str = ""


def read_head(above: dict[int, str], split: Callable[[str], list[str]], rows: list[list[str]], width: int) -> Head:
    """Read the header from the lines above the data, which come by their index. It can stand in a comment."""
    blank, candidates, remark = [""] * width, [], ""
    for index, line in above.items():
        text = line.lstrip("# ") if is_comment(line) else line
        if is_comment(line) and re.match(r"\d+\s*[-).:\s]", text):  # it describes one column
            continue
        for names in (split(text), re.sub(r"\s+(?=[\[(])", "", text).split()):
            while len(names) > width and not names[-1]:
                names.pop()
            if len(names) > width and names[:2] == ["ID", "DescID"] and names[-1] == "PID":
                del names[width - 1 : -1]  # Rockstar's find_parents drops the last columns, but keeps their names
            known = any(map(_KNOWN_NAMES.match, names))
            if known and len(names) > width:
                remark = remark or f", since line {index + 1} has more names than the rows have values"
            may_be_short = known or not is_comment(line)
            if width - 2 * may_be_short <= len(names) <= width and 2 * sum(map(bool, names)) > width:
                if not _RULE.fullmatch(text):
                    merit = (
                        known,
                        len(names) == width,
                        not is_comment(line),
                        len(set(names)),
                        -index * (not is_comment(line)),
                    )
                    candidates.append((merit, index, names))
                break
    if not candidates:
        return Head(blank, blank, [], remark)
    _, header, names = max(candidates)
    if len(names) < width and (names := _completed(names, rows, width)) == blank:
        return Head(blank, blank, [header], f", since line {header + 1} has fewer names than the rows have values")

    units, lines = blank, [header]
    for index, line in above.items():
        cells = [cell.strip("[]()") for cell in split(line.lstrip("# ") if is_comment(line) else line)]
        if index > header and _RULE.fullmatch(line):
            lines.append(index)
        elif index == lines[-1] + 1 and len(cells) == width and units is blank and _are_units(cells):
            units, lines = cells, [*lines, index]
    return Head(names, units, lines)


def _completed(names: list[str], rows: list[list[str]], width: int) -> list[str]:
    """A short header leaves out empty columns at the end, or R's row names at the start. Else it names nothing."""
    if not any(cell for row in rows for cell in row[len(names) :]):
        return names + [""] * (width - len(names))
    first, second = ([row[at] for row in rows if len(row) == width] for at in (0, 1))
    row_names = len(set(first)) == len(first) and not any(
        re.fullmatch(r"[+-]?\d*[.,]\d+(e.*)?", cell) for cell in first
    )
    names_first = _IDENTIFIER.fullmatch(names[0]) and any("." in cell for cell in second)
    return ["", *names] if len(names) == width - 1 and row_names and not names_first else [""] * width


def _are_units(cells: list[str]) -> bool:
    return any(unit and unit.kind not in ("unknown", "number") for unit in map(parse_unit, cells))


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#") and not line.startswith(("#N/A", "#NUM!", "#VALUE!", "#DIV/0!", "#REF!"))
