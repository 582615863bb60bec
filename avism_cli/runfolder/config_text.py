"""Reading and writing voids.dat: the lines of each of its layouts, and the settings that are given by name.

Labels are never read, since users edit them. The layout is the one that the values fit.
"""

import difflib
import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from ..model.errors import AvismError, quote, reading
from ..model.parameters import Method
from ..sources.files import decode_lines, leading_numbers
from .config import Config

_SHORT_NAMES = {"coarse_size": "cells", "input_size": "input_cells"}
_TYPES = get_type_hints(Config)

Line = tuple[int, str]  # its number, from 1, and its text
Fit = tuple[dict[str, Any], dict[str, Line]]  # Config's arguments, and the line that each comes from

_MAX_BYTES = 2**20
_DEFAULTS = Config()
_NAMED = re.compile(r"""\s*([A-Za-z][\w-]*)\s*=\s*("(?:[^"\\]|\\.)*"|.*?)\s*(?:(?<=\s)[!#].*)?""")
_DECIMAL_COMMA = re.compile(r"(?<![\d.])[+-]?\d+,\d")


@dataclass(frozen=True)
class ValueLine:
    """One line of values. `label` is written above it, and says what is expected there in an error."""

    label: str
    names: tuple[str, ...]  # of Config's fields
    choices: tuple[object, ...] = ()  # what the numbers 0, 1, ... stand for


_FLAG = (False, True)
_SCHEME = ("tsc", "sph")
_MATTER = ("all", "dark matter", "gas")

_DIVERGENCE = ValueLine("divergence threshold in c/Mpc", ("divergence_threshold",))
_HDF5 = ValueLine(
    "HDF5: files per snapshot, part type (1 gas, 2 dark matter), dark matter mass in Msun",
    ("files", "part_type", "dark_matter_mass"),
)
_READER = ValueLine("HDF5 reader (0 Arepo or Gadget-4, 1 FLAMINGO)", ("hdf5_reader",), ("arepo", "flamingo"))
_SURVEY = ValueLine("survey (0 no, 1 yes)", ("survey",), _FLAG)
_CUBES = ValueLine("write the cubes (0 no, 1 yes)", ("write_cubes",), _FLAG)
_PIECES = ValueLine("write the pieces (0 no, 1 yes)", (), _FLAG)
_MASCLET = [
    ValueLine("five array sizes (avism.x only)", ("masclet_sizes",)),
    ValueLine("divergence from (0 all, 1 dark matter, 2 gas)", ("masclet_divergence",), _MATTER),
    ValueLine("density from (0 all, 1 dark matter, 2 gas)", ("masclet_density",), _MATTER),
]

BLOCKS = {
    "General": [
        ValueLine("snapshots: first, last, every", ("first", "last", "every")),
        ValueLine("cells of the coarsest grid: NX, NY, NZ", ("coarse_size",)),
        ValueLine("levels: lowest, highest", ("min_level", "max_level")),
        ValueLine("h, Omega_m", ("hubble", "omega_matter")),
        ValueLine("box size in comoving Mpc", ("box",)),
        ValueLine("periodic box (0 no, 1 yes)", ("periodic",), _FLAG),
    ],
    "Finder": [
        ValueLine("most cubes (avism.x only)", ("most_cubes",)),
        ValueLine("density contrast threshold for centres", ("centre_threshold",)),
        ValueLine("density contrast threshold for edges", ("edge_threshold",)),
        ValueLine("density gradient threshold per Mpc", ("gradient_threshold",)),
        _DIVERGENCE,
        ValueLine("least void radius in Mpc", ("min_radius",)),
        ValueLine("least radius in Mpc of a void that is searched for sub-voids", ("min_parent_radius",)),
    ],
    "Data": [
        ValueLine(
            "input (0 MASCLET, 1 particles, 2 grid, 3 HDF5 snapshot)",
            ("kind",),
            ("masclet", "particles", "grid", "hdf5"),
        ),
        ValueLine("MASCLET or grid: cells of the input, NX, NY, NZ", ("input_size",)),
        _HDF5,
        _READER,
        _SURVEY,
    ],
    "Particles": [
        ValueLine("most particles (avism.x only)", ("most_particles",)),
        ValueLine("the input has velocities (0 no, 1 yes)", ("has_velocity",), _FLAG),
        ValueLine("velocity scheme (0 TSC, 1 SPH)", ("velocity_scheme",), _SCHEME),
        ValueLine("density scheme (0 TSC, 1 SPH)", ("density_scheme",), _SCHEME),
        ValueLine("SPH neighbours", ("neighbours",)),
    ],
    "Output": [_CUBES],
    "MASCLET": _MASCLET,
}


@dataclass(frozen=True)
class Layout:
    blocks: list[list[ValueLine]]
    has_title: bool = True

    @property
    def entries(self) -> list[ValueLine]:
        return [entry for block in self.blocks for entry in block]

    @property
    def line_numbers(self) -> list[int]:
        """Where avism.x looks for the values, from 1. A block has three banner lines, and a value one label line."""
        numbers, line = [], int(self.has_title)
        for block in self.blocks:
            line += 3
            numbers += [line + 2 * place for place in range(1, len(block) + 1)]
            line += 2 * len(block)
        return numbers


def _without(layout: Layout, *absent: ValueLine) -> list[list[ValueLine]]:
    return [[entry for entry in block if entry not in absent] for block in layout.blocks]


CURRENT = Layout(list(BLOCKS.values()))
_JUNE_2025 = Layout(_without(CURRENT, _READER, _SURVEY))
_MAY_2025 = Layout(_without(_JUNE_2025, _HDF5))
_MARCH_2025 = Layout([*_without(_MAY_2025, _DIVERGENCE)[:4], [_CUBES, _PIECES], _MASCLET])
_MANUAL_2025 = Layout(_JUNE_2025.blocks[:4], has_title=False)

LAYOUTS = [CURRENT, _JUNE_2025, _MAY_2025, _MARCH_2025, _MANUAL_2025]


_NUMBERED = {name: entry.choices for entry in CURRENT.entries for name in entry.names}
_FLAGS = {"0": False, "no": False, "false": False, "off": False, "1": True, "yes": True, "true": True, "on": True}

NAMES = {_SHORT_NAMES.get(field.name, field.name): field.name for field in fields(Config)}  # and Config's for each
WITHOUT_A_LINE = [name for name in _TYPES if name not in _NUMBERED]


def field_of(name: str) -> str:
    """Config's field for a name, in any case and with hyphens or underscores."""
    plain = name.strip().lower().replace("-", "_")
    if plain in NAMES or plain in _TYPES:
        return NAMES.get(plain, plain)
    (nearest,) = difflib.get_close_matches(plain, NAMES, 1, 0)
    raise AvismError(f"there is no setting {quote(name)}; the nearest is '{nearest}', and `avism check` lists all")


def parse_value(field: str, text: str) -> Any:
    """Read the value of a setting.

    A choice is given by its name or by its number in voids.dat, and the cells of a cube by one number or three.
    """
    kind = _TYPES[field]
    word = " ".join(text.lower().strip(" \t'\"").replace("_", " ").split())
    if kind is str:
        return _unquoted(text.strip())
    if kind is bool or get_origin(kind) is Literal:
        numbered = {str(number): choice for number, choice in enumerate(_NUMBERED.get(field, ()))}
        choices: dict[str, Any] = _FLAGS if kind is bool else {choice: choice for choice in get_args(kind)} | numbered
        if word not in choices:
            offered = get_args(Method if field == "method" else kind)
            raise AvismError(f"expected {'yes or no' if kind is bool else ' or '.join(offered)}")
        return choices[word]

    count, items = len(get_args(kind)) or 1, re.split(r"[\s,]+", word)
    numbers = [number for item in items for number in (leading_numbers(item, count + 1) or [math.nan])]
    if field in _SHORT_NAMES and len(numbers) == 1:  # one number stands for all three sides
        numbers *= count
    sound = all(abs(number) <= 1e30 and (kind is float or number.is_integer()) for number in numbers)
    if len(numbers) != count or not sound or re.search("[/!#(]", word):
        wanted = "a number" if kind is float else "a whole number"
        raise AvismError(f"expected {count} whole numbers" if count > 3 else f"expected {wanted}")
    return numbers[0] if kind is float else int(numbers[0]) if kind is int else tuple(map(int, numbers))


def as_text(value: object) -> str:
    """Give the text that `parse_value` reads back as this value."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, tuple | list):
        return ",".join(map(str, value[:1] if len(value) == 3 and len(set(value)) == 1 else value))
    return str(value)


def as_line(config: Config, field: str) -> str:
    value = getattr(config, field)
    text = json.dumps(value, ensure_ascii=False) if _TYPES[field] is str else as_text(value)
    return f"{_SHORT_NAMES.get(field, field)} = {text}"


def _unquoted(text: str) -> str:
    try:
        return json.loads(text) if text.startswith('"') else text
    except ValueError:
        raise AvismError("expected text, in double quotes or without") from None


class _UnexpectedLine(AvismError):
    def __init__(self, line: Line, expected: str) -> None:
        super().__init__(f"line {line[0]}: expected {expected}, but found {quote(line[1])}")
        self.line = line[0]


@dataclass(frozen=True)
class LoadedConfig:
    """A config, and what its user should hear of how it came about."""

    config: Config
    notes: list[str]
    warnings: list[str]
    unread: list[str]  # the lines that look like settings but set nothing, each with its remedy


def read_config(path: Path) -> Config:
    return read_with_settings(path, {}).config


def read_with_settings(path: Path, settings: Mapping[str, object]) -> LoadedConfig:
    """Read a config. `settings` are by name, and win over the file."""
    given = {field: _given_value(field, value) for field, value in ((field_of(n), v) for n, v in settings.items())}
    with reading(path), path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise AvismError("larger than 1 MiB, so it is no voids.dat; name the config file")
        return parse_config(raw, given)


def parse_config(raw: bytes, given: Mapping[str, Any] | None = None) -> LoadedConfig:
    text, given = decode_lines(raw), given or {}
    values, places = _fit_by_line_number(text) or _fit_by_order(_value_lines(text))
    (named, named_places), unread = _named_lines(text, max(number for number, _ in places.values()))
    config, places = Config(**{**values, **named, **given}), places | named_places
    stated = {name.replace("_", "-") for name in {*named, *given}}
    config = replace(config, assumed=",".join(option for option in config.assumed.split(",") if option not in stated))
    for name, expected in config.faults():
        if name in given:
            raise AvismError(f"expected {expected}, but was given {as_line(config, name)}")
        if name not in places:
            raise AvismError(f"expected {expected}; add a line '{name} = ...' at the end of the file")
        raise _UnexpectedLine(places[name], expected)
    sources = {name: f"line {line[0]}" for name, line in named_places.items()} | dict.fromkeys(given, "the options")
    notes = [f"{as_line(config, name)}, from {source}" for name, source in sources.items()]
    warnings = [f"{as_line(config, name)} has no effect on this run" for name in given if config.ignores(name)]
    return LoadedConfig(config, notes, warnings, unread)


def _given_value(field: str, value: object) -> Any:
    try:
        return parse_value(field, as_text(value))
    except AvismError as error:
        raise AvismError(f"there is no {field} {quote(as_text(value))}: {error}") from None


def _named_lines(text: list[str], last_value: int) -> tuple[Fit, list[str]]:
    """List the `name = value` lines below the line `last_value`, and what is wrong with any that set nothing."""
    values, places, unread = {}, {}, []
    for number, line in enumerate(text, 1):
        if not (named := _NAMED.fullmatch(line)):
            continue
        if number <= last_value:  # it stands where a label does, and may be one
            with suppress(AvismError):
                parse_value(field_of(named[1]), named[2])
                unread.append(
                    f"line {number}: {quote(line)} stands where a label does; move it below the last line of values"
                )
            continue
        try:
            field = field_of(named[1])
        except AvismError as error:
            unread.append(f"line {number}: {error}. A remark starts with #")
            continue
        try:
            values[field], places[field] = parse_value(field, named[2]), (number, line)
        except AvismError as error:
            raise AvismError(f"line {number}: {error}, but found {quote(line)}; start a remark with #") from None
    return (values, places), unread


def _fit_by_line_number(text: list[str]) -> Fit | None:
    """Read the values by their line numbers, as avism.x does, whatever stands on the other lines."""
    for layout in LAYOUTS:
        # A manual's layout with more below it may be a longer one that has lost its title.
        if layout.has_title or not any(leading_numbers(line, 1) for line in text[layout.line_numbers[-1] :]):
            with suppress(_UnexpectedLine, IndexError):
                return _fit(layout, [(number, text[number - 1]) for number in layout.line_numbers])
    return None


def _fit_by_order(lines: list[Line]) -> Fit:
    """Read the values by their order, for a file with lines added or removed."""
    if not lines:
        raise AvismError("the file is empty or holds no values; `avism init FOLDER` writes one to start from")
    failures = []
    for layout in LAYOUTS:
        try:
            return _fit(layout, lines)
        except _UnexpectedLine as failure:
            failures.append((failure.line, len(layout.entries) == len(lines), failure))
    raise max(failures, key=lambda failure: failure[:2])[2]  # the layout that was followed furthest is the likeliest


def render_config(config: Config) -> str:
    """Write the text of a config in the layout of 2026, which avism.x reads too. Named settings come last."""
    lines = ["*** Settings for avism. Keep each value on the line below its label."]
    named = [name for name in WITHOUT_A_LINE if getattr(config, name) != getattr(_DEFAULTS, name)]
    numbered = config
    if config.density_scheme == "gaussian":  # which has no number, since avism.x lacks it
        named = ["density_scheme", *named]
        numbered = replace(config, density_scheme="sph")
    for title, entries in BLOCKS.items():
        lines += ["*" * 79, f"*  {title}", "*" * 79]
        for entry in entries:
            lines += [f"{entry.label} ".ljust(78, "-") + ">", ",".join(map(repr, _numbers_of(numbered, entry)))]
    lines += [as_line(config, name) for name in named]
    return "\n".join(lines) + "\n"


def _numbers_of(config: Config, entry: ValueLine) -> list[Any]:
    values = [getattr(config, name) for name in entry.names]
    if entry.choices:
        return [entry.choices.index(value) for value in values] or [0]
    return [number for value in values for number in (value if isinstance(value, tuple) else (value,))]


def _value_lines(text: list[str]) -> list[Line]:
    """Find the lines of values.

    What follows a label is a value. So is a line of numbers where a label is due, unless another follows it.
    """
    lines = [(number, line) for number, line in enumerate(text, 1) if line.strip()[:1] not in ("", "*", "!", "#")]
    numeric = [bool(leading_numbers(line, 1)) for _, line in lines]
    values, place = [], 0
    while place < len(lines):
        followed_by_numbers = place + 1 < len(lines) and numeric[place + 1]
        unlabelled = numeric[place] and not (followed_by_numbers and _reads_as_label(lines, place))
        place += 0 if unlabelled else 1
        values += lines[place : place + 1]
        place += 1
    return values


def _reads_as_label(lines: list[Line], place: int) -> bool:
    """Say whether a line that starts with a number is the label of the line below it."""
    number, line = lines[place]
    return lines[place + 1][0] == number + 1 and bool(re.search(r"[^\d\s.,+*;/edqEDQ-]", line))


def _fit(layout: Layout, lines: list[Line]) -> Fit:
    entries = layout.entries
    values: dict[str, Any] = {}
    places: dict[str, Line] = {}
    for entry, line in zip(entries, lines, strict=False):
        values |= _read_entry(entry, line)
        places |= dict.fromkeys(entry.names, line)
    if len(lines) < len(entries):
        raise _UnexpectedLine((lines[-1][0] + 1, "the end of the file"), f"'{entries[len(lines)].label}'")
    if layout is not CURRENT:  # an older layout can pass for the start of a longer one that has a mistake
        for line in lines[len(entries) :]:
            if leading_numbers(line[1], 1):
                raise _UnexpectedLine(line, "the end of the file")
    return values, places


def _read_entry(entry: ValueLine, line: Line) -> dict[str, Any]:
    examples = _numbers_of(_DEFAULTS, entry)
    numbers = leading_numbers(line[1], len(examples))
    whole = [isinstance(example, int) for example in examples]
    if len(numbers) < len(examples) or any(abs(number) > 1e30 for number in numbers):
        raise _UnexpectedLine(line, f"{len(examples)} number{'s' if len(examples) > 1 else ''} for '{entry.label}'")
    if any(integer and not number.is_integer() for integer, number in zip(whole, numbers, strict=True)):
        raise _UnexpectedLine(line, f"{'a whole number' if len(whole) == 1 else 'whole numbers'} for '{entry.label}'")
    if not any(whole) and _DECIMAL_COMMA.match(line[1].strip()) and len(leading_numbers(line[1], 9)) > len(examples):
        raise _UnexpectedLine(line, f"a decimal point, not a comma, in '{entry.label}'")

    typed = [int(number) if integer else number for integer, number in zip(whole, numbers, strict=True)]
    if entry.choices:
        if not 0 <= typed[0] < len(entry.choices):
            raise _UnexpectedLine(line, f"0 to {len(entry.choices) - 1} for '{entry.label}'")
        return dict.fromkeys(entry.names, entry.choices[int(typed[0])])
    return dict(zip(entry.names, typed if len(typed) == len(entry.names) else [tuple(typed)], strict=True))
