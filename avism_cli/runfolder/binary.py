"""`bin_file_partNNNNN` and `bin_file_gridNNNNN` in any form, and a survey's `rands.dat` and `mask.dat`.

Each is a short header and then columns of equal length. The standard form is little-endian records of float32. Plain
streams, float64, big-endian and other header types are told apart by the file's size and first bytes.
"""

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..model.errors import AvismError, reading
from ..model.grid import MASK_MARGIN, Array, Planes, bounding_part
from ..model.inputs import Mesh, Particles, Share, Snapshot, Source
from ..runtime import memory, threads
from ..sources.records import (
    ByteOrder,
    FloatRecord,
    Record,
    StoredPlanes,
    delta_to_density,
    file_size,
    kilometres_to_light,
    record_order,
    scan,
)
from . import layout
from .checks import check_particles
from .config import Config

_MASK_HEADER = 16  # bytes: the cells a side, and three floats that are not used

# Headers as `struct` codes, the standard one first.
PARTICLE_HEADERS = ("qf", "id", "qd", "if")
RANDOMS_HEADERS = ("i", "q")
_GRID_HEADERS = ("f", "d")

_TYPE_NAMES = {"q": "int64", "i": "int32", "f": "float32", "d": "float64"}
_SIGNS: dict[ByteOrder, str] = {"little": "<", "big": ">"}
_MAX_REDSHIFT = 2000


def read_mask(path: Path, cells: int) -> Array:
    """Read a mask, which is True inside the survey. It must have the first level's size."""
    with reading(path), path.open("rb") as file:
        size, start = file_size(file), file.read(4)
        sides = [int.from_bytes(start, "little"), int.from_bytes(start, "big")]
        side = next((side for side in sides if _MASK_HEADER + side**3 == size), None)
        if side is None:
            raise AvismError(
                f"a mask of {sides[0]} cells a side does not fit the file's {size} bytes; it is cut off, or is not "
                "an int32, three float32 and one int8 per cell, so write it again"
            )
        if side != cells:
            raise AvismError(
                f"the mask has {side} cells a side, but the first level has {cells}; make them the same size"
            )
        # A mask can take gigabytes. Its pages are copied from the file only if they hold other values than 0 and 1.
        values = np.asarray(np.memmap(file, np.int8, "c", _MASK_HEADER, (cells,) * 3))
        for plane in values:
            if plane.view(np.uint8).max() > 1:
                plane[:] = plane > 0
        return checked_mask(values.view(bool))


def checked_mask(values: Array) -> Array:
    """Give the mask of the positive values. Some values must be positive."""
    mask = values if values.dtype == bool else values > 0
    if not mask.any():
        raise AvismError("the mask has no cell inside; mark the survey's cells with 1")
    return mask


def write_mask(file: BinaryIO, mask: Array, box: float) -> None:
    file.write(struct.pack("<i3f", len(mask), -box / 2, box / 2, box))
    cells = np.ascontiguousarray(mask, bool).reshape(-1)
    for part in threads.spans(len(cells), 2**16):
        if cells[part].any() or part.stop == len(cells):
            file.write(cells[part].data)
        else:  # most of a survey's cube is empty, and a hole in the file reads as zeros
            file.seek(part.stop - part.start, os.SEEK_CUR)


@dataclass(frozen=True)
class BinaryForm:
    """One way to read a file."""

    header: str
    count: int  # of numbers in a column
    redshift: float
    columns: list[FloatRecord]
    order: ByteOrder
    stream: bool

    def notes(self, path: Path, standard_header: str) -> list[str]:
        oddities = {
            f"a header of {' + '.join(_TYPE_NAMES[code] for code in self.header)}": self.header != standard_header,
            "a plain stream": self.stream,
            "float64": any(column.dtype.itemsize == 8 for column in self.columns),
            "big-endian": self.order == "big",
            "records in pieces": any(len(column.record.offsets) > 1 for column in self.columns),
        }
        found = ", ".join(name for name, present in oddities.items() if present)
        return [f"{path} is not in the standard form; read as {found}"] if found else []


def open_particles(config: Config, folder: Path, number: int) -> Source:
    path = folder / layout.particles(number)
    with reading(path), path.open("rb") as file:
        # A round redshift in int32 + float64 has the bytes of another in the standard header, which avism.x reads.
        form = find_forms(file, PARTICLE_HEADERS, (7, 4))[0]
        if (len(form.columns) == 7) != config.has_velocity:
            raise _velocity_mismatch(config)
    redshift = max(form.redshift, 0.0)

    def load(share: Share) -> Snapshot:
        return Snapshot(redshift, read_particles(path, form, config, share))

    return Source([path], redshift, load, form.count, notes=form.notes(path, PARTICLE_HEADERS[0]))


def read_particles(path: Path, form: BinaryForm, config: Config, share: Share) -> Particles:
    part, moving = share.of(form.count), len(form.columns) == 7
    particles = share.allocate(part.stop - part.start, moving)
    names = ["x", "y", "z", *(["vx", "vy", "vz"] if moving else []), "the mass"]
    with reading(path), path.open("rb") as file:
        for name, column, target in zip(names, form.columns, particles.columns, strict=True):
            column.read(file, name, target, part.start, kilometres_to_light if name[0] == "v" else None)
        check_particles(particles, config.box, config.periodic, share.parts == 1)
    return particles


def open_grid(config: Config, folder: Path, number: int) -> Source:
    path, cells = folder / layout.grid(number), config.input_size[0]
    with reading(path), path.open("rb") as file:
        form = min(find_forms(file, _GRID_HEADERS, (4, 1), cells**3), key=lambda form: _implausibility(file, form))
        moving, large = len(form.columns) == 4, file_size(file) > memory.limit(1)[0] / 2
        if config.has_velocity and not moving:
            raise _velocity_mismatch(config)
    notes = form.notes(path, _GRID_HEADERS[0])
    if moving and not config.has_velocity:
        notes.append(f"{path} has velocities though the config says it has none; they are used, as in avism.x")
    redshift = max(form.redshift, 0.0)

    def load(share: Share) -> Snapshot:
        kinds = zip(
            form.columns, ("delta", "vx", "vy", "vz"), (delta_to_density, *[kilometres_to_light] * 3), strict=False
        )
        planes: list[Planes] = [StoredPlanes(path, cells, *kind, large) for kind in kinds]
        density, *velocity = planes
        return Snapshot(redshift, mesh=Mesh(density, velocity or None))

    return Source([path], redshift, load, notes=notes)


def find_forms(
    file: BinaryIO, headers: Sequence[str], widths: Sequence[int], count: int | None = None
) -> list[BinaryForm]:
    """List the readings that account for every byte, with one of `widths` columns.

    `count` is for a header that has none.
    """
    forms = list(_as_stream(file, headers, widths, count))
    if order := record_order(file, 16):
        try:
            forms = _as_records(file, order, headers, widths, count)
        except AvismError:
            if not forms:
                raise
    if not forms:
        raise _stream_mismatch(file, headers, count)
    if not (sane := [form for form in forms if -1 < form.redshift < _MAX_REDSHIFT]):
        kind = "is NaN, not finite" if np.isnan(forms[0].redshift) else f"is {forms[0].redshift:g}"
        raise AvismError(f"the header's redshift {kind}; it must lie between -1 and {_MAX_REDSHIFT}")
    return sane


def _parse_header(start: bytes, header: str, order: ByteOrder, count: int | None) -> tuple[int, float]:
    values = struct.unpack_from(_SIGNS[order] + header, start.ljust(16, b"\0"))
    return values[0] if count is None else count, values[-1] if header[-1] in "fd" else 0.0


def _as_records(
    file: BinaryIO, order: ByteOrder, headers: Sequence[str], widths: Sequence[int], count: int | None
) -> list[BinaryForm]:
    first, *records = islice(scan(file, order), max(widths) + 2)
    possible = [header for header in headers if struct.calcsize(f"<{header}") == first.size]
    if not possible:
        raise AvismError(f"a header of {first.size} bytes does not belong to this kind of file; check the input kind")
    if len(records) not in widths:
        expected = " or ".join(map(str, widths))
        found = f"more than {max(widths)}" if len(records) > max(widths) else len(records)
        raise AvismError(f"{found} records follow the header, not {expected}; the file is cut off or of another kind")
    forms = []
    for header in possible:
        length, redshift = _parse_header(first.read(file), header, order, count)
        columns = [column for record in records if (column := FloatRecord.of(record, length, order))]
        if len(columns) == len(records) and length > 0:
            forms.append(BinaryForm(header, length, redshift, columns, order, stream=False))
    if forms:
        return forms
    length = _parse_header(first.read(file), possible[0], order, count)[0]
    odd = next((record for record in records if not FloatRecord.of(record, length, order)), records[0])
    if count is not None:
        raise _wrong_grid_size(count, [odd.size / 4, odd.size / 8])
    raise AvismError(
        f"the header's particle count is {length}, but a record of {odd.size} bytes holds {odd.size // 4} "
        "float32 numbers; "
        "write the file again, with at least one particle"
    )


def _as_stream(
    file: BinaryIO, headers: Sequence[str], widths: Sequence[int], count: int | None
) -> Iterator[BinaryForm]:
    size, start = file_size(file), os.pread(file.fileno(), 16, 0)
    for order, header, width, item in product(_SIGNS, headers, widths, (4, 8)):
        length, redshift = _parse_header(start, header, order, count)
        offset = struct.calcsize(f"<{header}")
        if length > 0 and size == offset + width * length * item:
            dtype = np.dtype(f"{_SIGNS[order]}f{item}")
            columns = [
                FloatRecord(Record.plain(offset + i * length * item, length * item), dtype) for i in range(width)
            ]
            yield BinaryForm(header, length, redshift, columns, order, stream=True)


def _stream_mismatch(file: BinaryIO, headers: Sequence[str], count: int | None) -> AvismError:
    size = file_size(file)
    if count is not None:
        return _wrong_grid_size(count, [(size - head) / cell for head in (4, 8) for cell in (16, 32, 4, 8)])
    length = _parse_header(os.pread(file.fileno(), 16, 0), headers[0], "little", None)[0]
    return AvismError(
        f"the header's particle count of {length} does not fit the file's size of {size} bytes; "
        "the file is cut off or of another kind, so write it again"
    )


def _wrong_grid_size(expected: int, possible: list[float]) -> AvismError:
    side = round(expected ** (1 / 3))
    for count in possible:
        found = round(max(count, 0) ** (1 / 3))
        if count > 0 and found**3 == count:
            return AvismError(
                f"the grid has {found} cells a side, but the config's input size is {side}; correct the config"
            )
    return AvismError(
        f"the file's size fits no grid of {side} cells a side; it is cut off, or the config's input size is wrong"
    )


def _velocity_mismatch(config: Config) -> AvismError:
    has, flag = ("no", 1) if config.has_velocity else ("its", 0)
    return AvismError(f"the file has {has} velocities, but the config's velocity flag is {flag}; set it to {1 - flag}")


def _implausibility(file: BinaryIO, form: BinaryForm) -> float:
    """Measure how implausible a reading is.

    A stream with z = 0 fits either byte order. In the wrong one, the numbers' exponents are all over the place.
    """
    column = form.columns[0]
    sample = np.empty(min(form.count, 1024), form.columns[0].dtype)
    exponents = []
    for start in np.linspace(0, form.count - len(sample), 9).astype(int).tolist():
        column.record.read_into(file, start * column.dtype.itemsize, sample)
        with np.errstate(invalid="ignore"):
            exponents.append(np.abs(np.frexp(sample)[1]).mean())
    return float(np.mean(exponents))


def add_survey(source: Source, config: Config, folder: Path, number: int) -> Source:
    own = folder / layout.own_randoms(number)
    mask_path = folder / layout.MASK
    path = own if own.exists() else folder / layout.RANDOMS
    cells = config.grids[0].cells
    mask = read_mask(mask_path, cells)
    form = None if config.has_mesh else _randoms_form(path, config)

    def load(share: Share) -> Snapshot:
        randoms = read_particles(path, form, config, share) if form else None
        return replace(source.load(share), mask=read_mask(mask_path, cells), randoms=randoms)

    survey = replace(source, files=[*source.files, mask_path], load=load, filled=np.count_nonzero(mask) / mask.size)
    if form is None:
        return survey
    notes = source.notes + form.notes(path, RANDOMS_HEADERS[0])
    stored = mask[bounding_part(mask, MASK_MARGIN)].size / mask.size
    survey = replace(survey, load_tracers=source.load, load_randoms=partial(read_particles, path, form, config))
    return replace(survey, files=[*survey.files, path], randoms=form.count, notes=notes, stored=stored)


def read_randoms(path: Path, config: Config) -> Particles:
    return read_particles(path, _randoms_form(path, config), config, Share())


def _randoms_form(path: Path, config: Config) -> BinaryForm:
    with reading(path), path.open("rb") as file:
        form = find_forms(file, RANDOMS_HEADERS, (4,))[0]
        schemes = config.schemes.for_randoms
        if schemes.uses_sph and form.count < schemes.neighbours:
            raise AvismError(f"{form.count} randoms are fewer than their {schemes.neighbours} neighbours; draw more")
    return form
