"""Fortran's sequential records, and floats of any width and byte order in them.

A record is its byte count, its bytes and the count again. gfortran splits a long one into such pieces: a negative
leading count means that another follows, and a negative trailing one that another came before.
"""

import os
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED
from ..runtime import threads
from ..runtime.memory import drop_from_cache

ByteOrder = Literal["little", "big"]

LONGEST_PIECE = 2_147_483_639

Finish = Callable[[Array], object]

_PIECE = 2**18  # numbers that are read, converted and checked while they are in the cache


@dataclass(frozen=True)
class Record:
    """Where a record's bytes are. Piece i starts at `offsets[i]` in the file and at `starts[i]` in the record."""

    offsets: tuple[int, ...]
    starts: tuple[int, ...]
    size: int

    @classmethod
    def plain(cls, offset: int, size: int) -> "Record":
        return cls((offset,), (0,), size)

    @property
    def end(self) -> int:
        """The place in the file after the last piece's trailing count."""
        return self.offsets[-1] + self.size - self.starts[-1] + 4

    def read_into(self, file: BinaryIO, start: int, target: Array) -> None:
        """Fill a contiguous array from byte `start` of the record on. Threads can share the file."""
        self._transfer(os.preadv, file, start, target)

    def write_from(self, file: BinaryIO, start: int, source: Array) -> None:
        self._transfer(os.pwritev, file, start, source)

    def _transfer(self, move: Callable[..., int], file: BinaryIO, start: int, array: Array) -> None:
        remaining = array.reshape(-1).view(np.uint8).data
        while len(remaining):
            piece = bisect_right(self.starts, start) - 1
            end = self.starts[piece + 1] if piece + 1 < len(self.starts) else self.size
            got = move(file.fileno(), [remaining[: end - start]], self.offsets[piece] + start - self.starts[piece])
            if got == 0:
                raise AvismError("the file ends early; it is cut off, or has changed since the run began")
            remaining, start = remaining[got:], start + got

    def read(self, file: BinaryIO) -> bytes:
        content = np.empty(self.size, np.uint8)
        self.read_into(file, 0, content)
        return content.tobytes()


def file_size(file: BinaryIO) -> int:
    size = os.fstat(file.fileno()).st_size
    if size == 0:
        raise AvismError("the file is empty; write or copy it again")
    return size


def scan(file: BinaryIO, order: ByteOrder) -> Iterator[Record]:
    """Find every record up to the end of the file, found from the counts alone."""
    size, place, number = file_size(file), 0, 1

    def count_at(offset: int) -> int:
        if offset + 4 > size:
            raise AvismError(
                f"the file is cut off: its {size} bytes end inside record {number}; write or copy it again"
            )
        return int.from_bytes(os.pread(file.fileno(), 4, offset), order, signed=True)

    while place < size:
        offsets: list[int] = []
        starts, leading = [0], -1
        while leading < 0:
            leading = count_at(place)
            if count_at(place + 4 + abs(leading)) != (-abs(leading) if offsets else abs(leading)):
                raise AvismError(
                    f"record {number} is damaged: the byte counts at its ends differ; write or copy it again"
                )
            offsets.append(place + 4)
            starts.append(starts[-1] + abs(leading))
            place += abs(leading) + 8
        yield Record(tuple(offsets), tuple(starts[:-1]), starts[-1])
        number += 1


def record_order(file: BinaryIO, longest_header: int) -> ByteOrder | None:
    """Find the byte order in which the file starts with a short record, or None if it does not."""
    file_size(file)
    for order in ("little", "big"):
        if 0 < abs(int.from_bytes(os.pread(file.fileno(), 4, 0), order, signed=True)) <= longest_header:
            try:
                next(scan(file, order))
            except AvismError:
                continue
            return order
    return None


def write_records(file: BinaryIO, records: Iterable[Array], longest_piece: int = LONGEST_PIECE) -> None:
    """Write each array as one little-endian record, in C order."""
    for record in records:
        content = np.ascontiguousarray(record).reshape(-1).view(np.uint8)
        for start in range(0, max(len(content), 1), longest_piece):
            piece = content[start : start + longest_piece]
            leading, trailing = _counts(start, len(piece), len(content))
            file.writelines([leading, piece.data, trailing])


def frame_record(file: BinaryIO, place: int, size: int, longest_piece: int = LONGEST_PIECE) -> Record:
    """Write the counts of a little-endian record at this place in the file, and leave room for its bytes."""
    starts = range(0, size, longest_piece)
    offsets = [place + 4 + start + 8 * index for index, start in enumerate(starts)]
    for start, offset in zip(starts, offsets, strict=True):
        length = min(longest_piece, size - start)
        leading, trailing = _counts(start, length, size)
        os.pwrite(file.fileno(), leading, offset - 4)
        os.pwrite(file.fileno(), trailing, offset + length)
    return Record(tuple(offsets), tuple(starts), size)


def _counts(start: int, length: int, size: int) -> tuple[bytes, bytes]:
    """Give the byte counts before and after a piece of a record."""
    leading = length if start + length == size else -length
    trailing = -length if start else length
    return struct.pack("<i", leading), struct.pack("<i", trailing)


@dataclass(frozen=True)
class FloatRecord:
    record: Record
    dtype: np.dtype

    @classmethod
    def of(cls, record: Record, count: int, order: ByteOrder) -> "FloatRecord | None":
        """Give the record as `count` floats, or None if its size does not allow that."""
        for width in (4, 8):
            if record.size == count * width:
                return cls(record, np.dtype(f"f{width}").newbyteorder(order))
        return None

    def read(self, file: BinaryIO, name: str, target: Array, first: int = 0, finish: Finish | None = None) -> Array:
        """Fill `target` from number `first` on, refuse NaN and infinity, and apply `finish` to it in place."""
        flat = target.reshape(-1)

        def read_part(part: slice) -> None:
            values = flat[part]
            stored = values if self.dtype == np.float32 else np.empty(len(values), self.dtype)
            self.record.read_into(file, (first + part.start) * self.dtype.itemsize, stored)
            if stored is not values:
                with np.errstate(over="ignore", invalid="ignore"):
                    values[:] = stored
            require_finite(values, name, first + part.start)
            if finish:
                finish(values)

        threads.each(read_part, threads.spans(len(flat), _PIECE))
        return target


@dataclass(frozen=True)
class StoredPlanes:
    """A cubic field that stays in its file."""

    path: Path
    cells: int
    record: FloatRecord
    name: str
    finish: Finish
    too_large_to_cache: bool  # then what has been read is dropped from the file cache, whose pages serve again

    def __len__(self) -> int:
        return self.cells

    def __getitem__(self, planes: slice) -> Array:
        first, end, _ = planes.indices(self.cells)
        with reading(self.path), self.path.open("rb", buffering=0) as file:
            block = np.empty((end - first, self.cells, self.cells), np.float32)
            self.record.read(file, self.name, block, first * self.cells**2, self.finish)
            if self.too_large_to_cache:
                size = self.cells**2 * self.record.dtype.itemsize
                behind = self.record.record.offsets[0] + max(first - 4, 0) * size
                drop_from_cache(file.fileno(), behind, 4 * size)
            return block


def as_float32(values: Array, name: str, first: int = 0) -> Array:
    """Make a finite float32 copy in C order."""
    with np.errstate(over="ignore", invalid="ignore"):
        copy = np.array(values, np.float32, order="C")
    require_finite(copy, name, first)
    return copy


def require_finite(values: Array, name: str, first: int = 0) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        place = int(finite.argmin())
        kind = "NaN" if np.isnan(values.flat[place]) else "infinite, or too large for float32"
        raise AvismError(f"{name} is not finite: value {first + place + 1} is {kind}; remove or correct such values")


def delta_to_density(values: Array) -> None:
    values += np.float32(1)


def kilometres_to_light(values: Array) -> None:
    values /= LIGHT_SPEED
