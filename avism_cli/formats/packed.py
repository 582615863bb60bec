"""Files that gzip, bzip2 or xz has packed."""

import bz2
import gzip
import lzma
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..model.errors import AvismError
from ..runtime import memory
from .records import file_size

MAX_RATIO, ALWAYS_ALLOWED = 50, 2**30  # the unpacked size may be that many times the packed one, or so many bytes

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary one with its content."""
    with path.open("rb") as file:
        limit, start = max(MAX_RATIO * file_size(file), ALWAYS_ALLOWED), file.read(8)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)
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


def _next_piece(source: BinaryIO) -> bytes:
    try:
        return source.read(2**24)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise AvismError(f"the packed file is cut off or damaged ({error}); copy it again") from None
