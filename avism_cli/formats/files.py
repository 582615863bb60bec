"""Paths as users give them, their first bytes, and text as people and Fortran programs save it."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..model.errors import AvismError, reading

StrPath = str | os.PathLike[str]

# As editors save line endings, minus signs and blanks. The last is the no-break space of Latin-1.
_TYPED = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\N{MINUS SIGN}": "-", "\xa0": " ", r"\xa0": " "}
_ITEM = re.compile(
    r"""\s* (?: (?P<repeat>\d{1,6}) \* )?
    (?P<mantissa> [+-]? (?: \d+ \.? \d* | \. \d+ ) )
    (?: [edq] (?P<exponent> [+-]? \d+ ) | (?P<bare_exponent> [+-] \d+ ) )?
    (?: \s* [,;] | (?= [\s/!#(] | $ ) )""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


def file_start(path: Path, size: int) -> bytes:
    """Read the first bytes of a regular file. Anything else has none."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(size)


def decode_lines(raw: bytes) -> list[str]:
    """Read the lines of a file in UTF-8, UTF-16 or UTF-32, with any line ending. Any other byte becomes \\xNN."""
    text = raw.decode(json.detect_encoding(raw), "backslashreplace")
    for typed, plain in _TYPED.items():
        text = text.replace(typed, plain)
    return text.rstrip("\x1a").split("\n")  # not splitlines(), which also breaks at characters that labels can hold


def leading_numbers(line: str, limit: int) -> list[float]:
    """Read up to `limit` numbers from the start of a line, as Fortran's list-directed input does.

    The forms are `1.D0`, `1e9`, `10.` and `3*128`, separated by commas or blanks. Whatever follows them is ignored.
    """
    numbers: list[float] = []
    place = 0
    while len(numbers) < limit and (item := _ITEM.match(line, place)):
        value = float(f"{item['mantissa']}e{item['exponent'] or item['bare_exponent'] or 0}")
        numbers += [value] * min(int(item["repeat"] or 1), limit)
        place = item.end()
    return numbers[:limit]


@contextmanager
def stored_json(path: Path, known_format: int, damage: str) -> Iterator[dict[str, Any]]:
    """Read one of avism's own JSON files. If a key or a value fails within the block, the error says `damage`."""
    with reading(path):
        try:
            stored = json.loads(path.read_bytes())
            if stored.get("format", known_format) > known_format:
                raise AvismError("a later version of avism wrote this; upgrade")
            yield stored
        except (ValueError, KeyError, TypeError, AttributeError):
            raise AvismError(damage) from None
