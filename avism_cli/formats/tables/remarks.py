"""What a catalogue says about itself in comments and keywords, as PINOCCHIO, Rockstar and SExtractor write them."""

import re
from collections.abc import Mapping
from typing import Any

from ..facts import Facts
from ..units import Unit, parse_unit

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


def facts_in(keywords: Mapping[Any, Any]) -> Facts:
    """The box and cosmology in a header's keywords. A value is a number, or text that starts with one."""
    found: dict[str, Any] = {}
    keys = {str(key): value for key, value in keywords.items()}
    for key, value in keywords.items():
        name = next((name for name, pattern in _KEYS.items() if re.fullmatch(pattern, str(key), re.IGNORECASE)), None)
        if name and (number := re.fullmatch(rf"\[?({_NUMBER})\]?\s*(.*)", str(value).strip())):
            found[name] = float(number[1])
            if name == "box":
                found["box_unit"] = parse_unit(number[2])
        elif str(key).lower() == "coords" and str(value) in ("box", "table"):
            found["coordinates"] = str(value)
    if 0 < (scale_factor := found.pop("scale_factor", 0)) <= 1:
        found.setdefault("redshift", 1 / scale_factor - 1)
    if found.get("hubble", 0) > 10:  # it is H0
        found["hubble"] /= 100
    return Facts(**{name: value for name, value in found.items() if value or name == "redshift"}, keys=keys)


class Remarks:
    """The lines above a text table's rows."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = [line.lstrip("#\\ \t").strip() for line in lines]

    def facts(self) -> Facts:
        items = [_ASSIGNMENT.fullmatch(item) for line in self._lines for item in re.split("[;,]", line)]
        keywords = {item[1]: f"{item[2]} {item[3]}" for item in items if item}
        for line in self._lines:
            if epoch := re.search(rf"catalog(?:ue)? for redshift ({_NUMBER})", line):
                keywords["redshift"] = epoch[1]
        return facts_in(keywords)

    def numbered(self, width: int) -> dict[int, tuple[str, int, str]]:
        """For the columns that lines such as `6- 8) final position (Mpc/h)` describe: name, component and unit."""
        described = {}
        for entry in filter(None, map(_NUMBERED.fullmatch, self._lines)):
            first, last = int(entry[1]), int(entry[2] or entry[1])
            unit = _LAST_BRACKETS.search(entry[3])
            name = re.split(r"\s{2,}", entry[3][: unit.start()] if unit else entry[3])[0]
            for number in range(first, last + 1) if 1 <= first <= last <= width else ():
                described[number - 1] = name, number - first, unit[1] if unit else ""
        return described

    def unit(self, name: str, kind: str) -> Unit | None:
        """A column's unit, from a line like `X/Y/Z: position (Mpc/h)`, or else like `Units: positions in Mpc / h`."""
        for line in self._lines:
            names, colon, rest = line.partition(":")
            if (
                colon
                and name.lower() in re.split(r"\s*[/,]\s*", names.lower())
                and (unit := _LAST_BRACKETS.search(rest))
            ):
                return parse_unit(unit[1])
        clauses = [clause for line in self._lines for clause in re.split(r";|\.\s|,(?![^()]*\))", line)]
        for clause in clauses if kind in _KINDS else ():
            about = re.search(
                rf"(?:{_KINDS[kind]})\w*(?: units?)?(?: are| is| given)*(?: in units of| in|\s*[:=]) +(.+)",
                clause,
                re.I,
            )
            if about and not re.search(r"particle mass|softening|linking", clause, re.IGNORECASE):
                found = parse_unit(about[1].rstrip(". "))
                if found and (found.kind == kind or re.search("unit", clause, re.IGNORECASE)):
                    return found
        for clause in clauses:
            if (general := re.match(r"\s*(?:all )?units?(?: are)?(?: in|\s*[:=]) +(.+)", clause, re.IGNORECASE)) and (
                (found := parse_unit(general[1].rstrip(". "))) and found.kind == kind
            ):
                return found
        return None
