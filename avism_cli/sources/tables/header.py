"""What a table says about itself: the names and units of its columns, and the remarks above its rows.

The remarks and keywords are those that PINOCCHIO, Rockstar and SExtractor write.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...model.units import Unit, parse_unit
from ..metadata import Metadata

_KNOWN_NAMES = re.compile(r"_?(x|y|ra|dec?)(\b|_|j2000)", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(\w*id|n|no|num|index|row|name)", re.IGNORECASE)
_RULE = re.compile(r"[-=\s|,;+]+")
_NUMBER = r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?"
_KEYS = {
    "hubble": r"h|h0|hubble(_?param)?|little_?h",
    "omega_matter": r"om0?|omega_?(m|0|m0|matter)",
    "redshift": r"redshift",
    "scale_factor": r"a|scale[-_ ]?factor",
    "box": r"(full )?box[-_ ]?size|lbox",
}
_KINDS = {"length": r"position|coordinate|length", "velocity": r"velocit", "mass": r"mass"}
_ASSIGNMENT = re.compile(rf"\s*([A-Za-z][\w -]*?)\s*[=:]\s*({_NUMBER})\s*(.*)")
_NUMBERED = re.compile(r"\s*(?:col(?:umn)?s?\.?\s*)?(\d{1,3})(?:\s*-\s*(\d{1,3}))?\s*[):.]?\s+(\D.*)", re.IGNORECASE)
_LAST_BRACKETS = re.compile(r"\s*[\[(]((?:[^\[\]()]|\([^()]*\))+)[\])]\.?\s*$")


class ColumnTitles(NamedTuple):
    names: list[str]  # empty for a column that has none
    units: list[str]
    lines: list[int]  # that they were taken from
    remark: str = ""


def read_titles(
    above: dict[int, str], split: Callable[[str], list[str]], rows: list[list[str]], width: int
) -> ColumnTitles:
    """Read the header from the lines above the data, which come by their index. It can stand in a comment."""
    blank, candidates, remark = [""] * width, [], ""
    for index, line in above.items():
        commented, text = is_comment(line), _uncommented(line)
        if commented and re.match(r"\d+\s*[-).:\s]", text):  # it describes one column
            continue
        for names in _ways_to_split(text, split, width):
            _drop_surplus_names(names, width)
            known = any(map(_KNOWN_NAMES.match, names))
            if known and len(names) > width:
                remark = remark or f", since line {index + 1} has more names than the rows have values"
            min_names = width - 2 if known or not commented else width
            if min_names <= len(names) <= width and 2 * sum(map(bool, names)) > width:
                if not _RULE.fullmatch(text):
                    # Of equally good lines, the first plain one wins, or else the last comment.
                    merit = known, len(names) == width, not commented, len(set(names)), 0 if commented else -index
                    candidates.append((merit, index, names))
                break
    if not candidates:
        return ColumnTitles(blank, blank, [], remark)
    _, header, names = max(candidates)
    if len(names) < width:
        names = _completed(names, rows, width)
        if names == blank:
            remark = f", since line {header + 1} has fewer names than the rows have values"
            return ColumnTitles(blank, blank, [header], remark)
    units, lines = blank, [header]
    for index, line in above.items():
        cells = [cell.strip("[]()") for cell in split(_uncommented(line))]
        if index > header and _RULE.fullmatch(line):
            lines.append(index)
        elif index == lines[-1] + 1 and len(cells) == width and units is blank and _are_units(cells):
            units, lines = cells, [*lines, index]
    return ColumnTitles(names, units, lines)


def _ways_to_split(line: str, split: Callable[[str], list[str]], width: int) -> list[list[str]]:
    """List the readings of a header. VIDE puts commas between the names, although blanks separate its values."""
    line = line.replace("lambda_vDensRatio", "lambda_v DensRatio")  # REVOLVER's barycentres lack this blank
    with_commas = _with_three_axes([name.strip() for name in line.split(",")])
    others = [_with_three_axes(split(line)), _with_three_axes(re.sub(r"\s+(?=[\[(])", "", line).split())]
    return [with_commas, *others] if len(with_commas) == width != len(others[0]) and '"' not in line else others


def _with_three_axes(names: list[str]) -> list[str]:
    """Give x, y and z each its name and unit, where REVOLVER has `XYZ[3](Mpc/h)` and VIDE `center x,y,z (Mpc/h)`."""
    if any("\n" in name for name in names):
        return names
    return re.sub(r"(?im)^(?:xyz\[3\]|center x\ny\nz) ?(.*)$", r"x\1\ny\1\nz\1", "\n".join(names)).split("\n")


def _uncommented(line: str) -> str:
    return line.lstrip("# ") if is_comment(line) else line


def _drop_surplus_names(names: list[str], width: int) -> None:
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) > width and names[:2] == ["ID", "DescID"] and names[-1] == "PID":
        del names[width - 1 : -1]  # Rockstar's find_parents drops the last columns, but keeps their names


def _completed(names: list[str], rows: list[list[str]], width: int) -> list[str]:
    """Give a name to every column.

    A short header leaves out empty columns at the end, or R's row names at the start. Else it names nothing.
    """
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


def metadata_in(keywords: Mapping[Any, Any]) -> Metadata:
    """Read the box and cosmology in a header's keywords. A value is a number, or text that starts with one."""
    found: dict[str, Any] = {}
    keys = {str(key): value for key, value in keywords.items()}
    for key, value in keywords.items():
        name = next((name for name, pattern in _KEYS.items() if re.fullmatch(pattern, str(key), re.IGNORECASE)), None)
        if name and (number := re.fullmatch(rf"\[?({_NUMBER})\]?\s*(.*)", str(value).strip())):
            found[name] = float(number[1])
            if name == "box":
                found["box_unit"] = parse_unit(number[2])
    scale_factor = found.pop("scale_factor", 0)
    if 0 < scale_factor <= 1:
        found.setdefault("redshift", 1 / scale_factor - 1)
    if found.get("hubble", 0) > 10:  # it is H0
        found["hubble"] /= 100
    return Metadata(**{name: value for name, value in found.items() if value or name == "redshift"}, keys=keys)


class Remarks:
    """The lines above a text table's rows."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = [line.lstrip("#\\ \t").strip() for line in lines]

    def metadata(self) -> Metadata:
        items = [_ASSIGNMENT.fullmatch(item) for line in self._lines for item in re.split("[;,]", line)]
        keywords = {item[1]: f"{item[2]} {item[3]}" for item in items if item}
        for line in self._lines:
            if epoch := re.search(rf"catalog(?:ue)? for redshift ({_NUMBER})", line):
                keywords["redshift"] = epoch[1]
        return metadata_in(keywords)

    def numbered(self, width: int) -> dict[int, tuple[str, int, str]]:
        """Give the name, component and unit of the columns that lines such as `6- 8) position (Mpc/h)` describe."""
        described = {}
        for entry in filter(None, map(_NUMBERED.fullmatch, self._lines)):
            first, last = int(entry[1]), int(entry[2] or entry[1])
            unit = _LAST_BRACKETS.search(entry[3])
            name = re.split(r"\s{2,}", entry[3][: unit.start()] if unit else entry[3])[0]
            for number in range(first, last + 1) if 1 <= first <= last <= width else ():
                described[number - 1] = name, number - first, unit[1] if unit else ""
        return described

    def unit(self, name: str, kind: str) -> Unit | None:
        """Read a column's unit from a line like `X/Y/Z: position (Mpc/h)` or `Units: positions in Mpc / h`."""
        for line in self._lines:
            names, colon, rest = line.partition(":")
            brackets = _LAST_BRACKETS.search(rest)
            if colon and brackets and name.lower() in re.split(r"\s*[/,]\s*", names.lower()):
                return parse_unit(brackets[1])
        clauses = [clause for line in self._lines for clause in re.split(r";|\.\s|,(?![^()]*\))", line)]
        for clause in clauses if kind in _KINDS else ():
            about_kind = rf"(?:{_KINDS[kind]})\w*(?: units?)?(?: are| is| given)*(?: in units of| in|\s*[:=]) +(.+)"
            about = re.search(about_kind, clause, re.IGNORECASE)
            if about and not re.search(r"particle mass|softening|linking", clause, re.IGNORECASE):
                unit = parse_unit(about[1].rstrip(". "))
                if unit and (unit.kind == kind or re.search("unit", clause, re.IGNORECASE)):
                    return unit
        for clause in clauses:
            about_all = re.match(r"\s*(?:all )?units?(?: are)?(?: in|\s*[:=]) +(.+)", clause, re.IGNORECASE)
            unit = parse_unit(about_all[1].rstrip(". ")) if about_all else None
            if unit and unit.kind == kind:
                return unit
        return None
