"""Paths as users give them, packed files, and text as people and Fortran programs save it."""

import bz2
import gzip
import json
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..model.errors import AvismError, reading
from ..runtime import memory
from .records import file_size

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

MAX_RATIO, ALWAYS_ALLOWED = 50, 2**30  # the unpacked size may be that many times the packed one, or so many bytes
START = 2**16  # bytes, which hold the header of a text file

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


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


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Give the file itself, or a temporary one with its content."""
    with path.open("rb") as file:
        limit = max(MAX_RATIO * file_size(file), ALWAYS_ALLOWED)
    opener = _opener_of(path)
    if opener is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="avism-") as folder:
        plain = Path(folder) / path.stem
        with opener(path) as source, plain.open("wb") as target:
            while piece := _next_piece(source):
                if target.tell() + len(piece) > limit:
                    raise AvismError(f"it unpacks to more than the limit of {memory.describe(limit)}; unpack it first")
                try:
                    target.write(piece)
                except OSError as error:
                    raise AvismError(f"cannot be unpacked in {folder} ({error.strerror}); set TMPDIR") from None
        yield plain


def start_of(path: Path) -> str:
    """Read the start of a text file's content."""
    with (_opener_of(path) or open)(path, "rb") as file:
        return _next_piece(file, START).decode("latin-1")


def ends_with_line(path: Path) -> bool:
    """Say whether a text file ends with a whole line. A packed file shows by itself whether it is cut off."""
    with path.open("rb") as file:
        file.seek(max(file_size(file) - 1, 0))
        return file.read() in (b"\n", b"\r") or _opener_of(path) is not None


def count_in(path: Path, line_start: bytes) -> int:
    """Count the lines of a text file that start so."""
    with (_opener_of(path) or open)(path, "rb") as file:
        count, wanted, before = 0, b"\n" + line_start, b"\n"
        while piece := _next_piece(file):
            count += (before + piece).count(wanted)
            before = piece[1 - len(wanted) :]
    return count


def _opener_of(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)


def _next_piece(source: BinaryIO, size: int = 2**24) -> bytes:
    try:
        return source.read(size)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise AvismError(f"the packed file is cut off or damaged ({error}); copy it again") from None
