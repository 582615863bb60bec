"""Reading and writing the text of voids.dat.

Labels are never read, since users edit them. The layout is the one that the values fit.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..formats.files import decode_lines, leading_numbers
from ..model.errors import AvismError, quote, reading
from .layouts import BLOCKS, CURRENT, LAYOUTS, Layout, ValueLine
from .names import WITHOUT_A_LINE, as_line, as_text, field_of, parse_value
from .settings import Config

Line = tuple[int, str]  # its number, from 1, and its text
Fit = tuple[dict[str, Any], dict[str, Line]]  # Config's arguments, and the line that each comes from

_MAX_BYTES = 2**20
_DEFAULTS = Config()
_NAMED = re.compile(r"""\s*([A-Za-z][\w-]*)\s*=\s*("(?:[^"\\]|\\.)*"|.*?)\s*(?:(?<=\s)[!#].*)?""")
_DECIMAL_COMMA = re.compile(r"(?<![\d.])[+-]?\d+,\d")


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
        named, numbered = ["density_scheme", *named], replace(config, density_scheme="sph")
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
