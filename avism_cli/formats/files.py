"""Paths as users give them, and text as people save it."""

import codecs
import os
from collections.abc import Sequence
from pathlib import Path

from ..model.errors import AvismError

StrPath = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_paths(paths: StrPath | Sequence[StrPath]) -> list[Path]:
    found = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not found:
        raise AvismError("name at least one input file")
    return found


def decode_lines(raw: bytes) -> list[str]:
    """The lines of a file of numbers and labels in UTF-8, UTF-16, UTF-32 or Latin-1, with any line ending."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:256].count(0) > len(raw[:256]) // 4:
        encoding = "utf-16-le" if raw[1:256:2].count(0) > raw[:256:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    for typed, plain in [("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\N{MINUS SIGN}", "-"), ("\xa0", " ")]:
        text = text.replace(typed, plain)
    return text.rstrip("\x1a").split("\n")  # not splitlines(), which also breaks at characters that labels can hold
