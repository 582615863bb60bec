"""Fortran's sequential records.

A record is its byte count, its bytes and the count again. gfortran splits a long one into such pieces: a negative
leading count means that another follows, and a negative trailing one that another came before.
"""

import os
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Literal

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array

ByteOrder = Literal["little", "big"]

LONGEST_PIECE = 2_147_483_639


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
