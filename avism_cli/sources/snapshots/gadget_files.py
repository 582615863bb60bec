"""One file of a snapshot of Gadget's family, in HDF5 or in the binary format 1 or 2: its name, header and units.

The binary formats are blocks between byte counts: the header, positions, velocities, IDs, and the masses of the types
that have none in the header. Each block holds the types in their order. Format 2 puts a block with a label before each.
"""

import math
import os
import re
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from ...model.errors import AvismError, reading
from ...model.grid import Array, Computed
from ...model.units import Unit, named_unit
from ..hdf5 import attribute, of_type, open_file, require_filters, require_written, virtual_sources
from ..metadata import Metadata, code_units, dataset_unit, is_pkdgrav, is_swift, read_metadata
from ..records import Record, file_size
from .snapshot import OUR_UNITS, SnapshotUnits

DATASETS = ("Coordinates", "Velocities", "Masses")
_CHUNK = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")
_SUFFIXES = (".hdf5", ".h5", "")
CATALOGUES = ("fof_", "groups_", "subhalo_", "halo_", "sub_")
USUAL_LENGTHS = ("kpc/h", "mpc/h")

_FIRST_ROWS = 4096

_LABEL_BYTES, _CLASSIC_BYTES, _MAX_TYPES = 8, 256, 16
_ORDER = ("HEAD", "POS ", "VEL ", "ID  ", "MASS")


@dataclass(frozen=True)
class Chunk:
    """What a file's header says of one kind of particle. What it does not state is None."""

    path: Path
    kind: int  # the number in PartTypeN
    metadata: Metadata
    units: dict[str, Unit]  # of length, mass and velocity, as far as they are stated
    is_swift: bool
    files: int | None
    count: int
    total: int | None  # in all files
    particle_mass: float  # in the file's unit; 0 if the particles have their own
    datasets: frozenset[str]
    # The datasets by name. Each takes a slice of rows, and has `chunks`: None, or the shape that it is stored in.
    open: Callable[[], AbstractContextManager[Mapping[str, Any]]]
    behind: tuple[Path, ...] = ()  # the chunks of a virtual file
    is_plain_join: bool = False  # of those


def split_chunk(path: Path) -> tuple[str, int | None, str]:
    """Find the stem, the chunk's index if there is one, and the suffix."""
    if chunk := _CHUNK.fullmatch(path.name):
        return chunk[1], int(chunk[2]), chunk[3] or ""
    return (path.stem, None, path.suffix) if path.suffix in _SUFFIXES else (path.name, None, "")


def is_chunk(path: Path) -> bool:
    """Say whether a file, or the file that it links to, is named as one of several."""
    return any(split_chunk(known)[1] is not None for known in (path, path.resolve()))


def chunk_path(path: Path, index: int) -> Path:
    """Give another chunk of the same snapshot: beside this one, or, if that is a link, beside its target."""
    places = []
    for known in (path, path.resolve()):
        stem, own, suffix = split_chunk(known)
        places += [known.with_name(f"{stem}.{index}{suffix}")] if own is not None else []
    return next(filter(Path.exists, places), places[0] if places else path)


def with_suffix(path: Path) -> Path:
    """Find the file that is meant, if only its stem is given."""
    return next(filter(Path.exists, (Path(f"{path}{end}") for end in ("", ".hdf5", ".0.hdf5", ".0"))), path)


def units_of(stated: Mapping[str, Unit], is_swift: bool) -> SnapshotUnits:
    """Complete a header's units.

    SWIFT stores peculiar velocities. The others store them divided by the root of the scale factor.
    """
    speed = stated.get("velocity", OUR_UNITS.velocity)
    return SnapshotUnits(
        stated.get("length"),
        speed if is_swift else replace(speed, a=0.5, text=f"{speed.text} a^0.5"),
        stated.get("mass") or named_unit("1e10msun" if is_swift else "1e10msun/h", "mass"),
    )


def open_hdf5_chunk(path: Path, kind: int, is_needed: bool) -> Chunk:
    """Read a file's header. `kind` is the number in PartTypeN. Unless it `is_needed`, that group may be stripped."""
    with open_file(path) as file:
        if "Header" not in file:
            raise AvismError("there is no /Header, so this is no snapshot; check the file")
        if "Snapshots" in file:
            raise AvismError("this file only links to the snapshots of a simulation; use `avism convert snapshot`")
        if is_pkdgrav(file):
            raise AvismError("this is a PKDGRAV3 snapshot, not Gadget's; use `avism convert snapshot`")
        group = file.get(f"PartType{kind}", {})
        stated = of_type(file, "NumPart_ThisFile", kind)
        datasets = _datasets(group)
        if not (is_needed or datasets):
            stated = None
        if stated and "Coordinates" not in datasets:
            raise AvismError(
                f"the header counts {stated} particles, but there is no PartType{kind}/Coordinates; "
                "this file holds no positions, so name the full snapshot"
            )
        count = (datasets["Coordinates"].shape or (0,))[0] if "Coordinates" in datasets else 0
        if stated is not None and (int(stated) - count) % 2**32:
            raise AvismError(f"the header counts {stated} particles, but Coordinates has {count}; copy the file again")
        for name, dataset in datasets.items():
            shape = (count,) if name == "Masses" else (count, 3)
            kinds = "u" if "IntCoord" in dataset.name else "f"
            if dataset.shape != shape or dataset.dtype.kind not in kinds:
                found = f"{dataset.dtype} of shape {dataset.shape}"
                raise AvismError(f"{dataset.name} is {found}, not floats of shape {shape}; write the file again")
            require_filters(dataset)
            require_written(dataset)

        files, total = attribute(file, "NumFilesPerSnapshot"), of_type(file, "NumPart_Total", kind)
        behind = virtual_sources(path, datasets.values())
        return Chunk(
            path=path,
            kind=kind,
            metadata=read_metadata(file),
            units=_units(file, datasets),
            is_swift=is_swift(file),
            files=int(files) if files else None,
            count=count,
            total=None if total is None else int(total),
            particle_mass=of_type(file, "MassTable", kind) or 0.0,
            datasets=frozenset(datasets),
            open=partial(_opened, path, kind),
            behind=tuple(behind),
            is_plain_join=bool(behind) and all(map(_is_plain_join, datasets.values())),
        )


@contextmanager
def _opened(path: Path, kind: int) -> Iterator[Mapping[str, Any]]:
    with open_file(path.resolve()) as file:
        group = file[f"PartType{kind}"]
        datasets = _datasets(group)
        masses, weights = datasets.get("Masses"), group.get("Weights")
        if masses is not None and weights is not None and masses[:_FIRST_ROWS].min(initial=0) < 0:
            # SWIFT's delta-f neutrinos have their masses times signed weights. Without those, they are a sample.
            datasets["Masses"] = Computed(len(masses), lambda rows: masses[rows] / weights[rows])
        yield datasets


def linked_snapshots(path: Path) -> list[Path]:
    """List a chunk of each snapshot behind IllustrisTNG's simulation.hdf5, or none for any other file."""
    with reading(path), open_file(path) as file:
        groups = [group for each in file.get("Snapshots", {}).values() for group in each.values()]
        positions = {group.parent.name: group["Coordinates"] for group in groups if "Coordinates" in group}
        return [path.parent / each.virtual_sources()[0].file_name for each in positions.values() if each.is_virtual]


def _datasets(group: Any) -> dict[str, Any]:
    """Gadget-4 can store positions as unsigned integers, whose range is the box."""
    names = {"Coordinates": ("Coordinates", "IntCoordinates"), "Velocities": ("Velocities", "Velocity")}
    found = {
        name: [each for each in names.get(name, (name, "Mass", "DynamicalMasses")) if each in group]
        for name in DATASETS
    }
    return {name: group[stored[0]] for name, stored in found.items() if stored}


def _units(file: Any, datasets: dict[str, Any]) -> dict[str, Unit]:
    """Read the units of the header. Where it has none, as in EAGLE, those of the datasets are taken."""
    units = code_units(file)
    for name, kind in zip(DATASETS, ("length", "velocity", "mass"), strict=True):
        plain = name in datasets and datasets[name].dtype.kind == "f"
        if kind not in units and plain and (unit := dataset_unit(datasets[name], kind)):
            units[kind] = replace(unit, a=0.0)
    return units


def _is_plain_join(dataset: Any) -> bool:
    """Say whether a virtual dataset joins the chunks' datasets of the same name, as SWIFT writes them."""
    return dataset.is_virtual and all(
        source.dset_name.strip("/") == dataset.name[1:] for source in dataset.virtual_sources()
    )


class _Header(NamedTuple):
    counts: tuple[int, ...]
    totals: tuple[int, ...]
    masses: tuple[float, ...]
    time: float
    redshift: float
    files: int
    box: float
    omega_matter: float = 0.0
    hubble: float = 0.0


@dataclass(frozen=True)
class _Rows:
    """One type's part of a block."""

    record: Record
    dtype: np.dtype
    first: int
    row_shape: tuple[int, ...]
    file: BinaryIO | None = None
    chunks = None

    def __getitem__(self, rows: slice) -> Array:
        values = np.empty((rows.stop - rows.start, *self.row_shape), self.dtype)
        start = (self.first + rows.start) * math.prod(self.row_shape) * self.dtype.itemsize
        self.record.read_into(cast(BinaryIO, self.file), start, values)
        return values


def gadget_order(start: bytes) -> str | None:
    """Give the byte order, as `struct` writes it, if a file that starts so is Gadget's."""
    for order in "<>":
        (size,) = struct.unpack(f"{order}I", start[:4].ljust(4, b"\xff"))
        if (size == _LABEL_BYTES and start[4:8] == b"HEAD") or size == _CLASSIC_BYTES or _types_in(size):
            return order
    return None


def open_gadget_chunk(path: Path, kind: int, order: str) -> Chunk:
    with path.open("rb") as file:
        blocks = _blocks(file, order)
        label, record = next(blocks)
        if label != "HEAD" or not (record.size == _CLASSIC_BYTES or _types_in(record.size)):
            raise AvismError(f"a first block of {record.size} bytes is no header of Gadget's; check the file")
        header = _read_header(record.read(file), order)
        count = header.counts[kind] if kind < len(header.counts) else 0
        datasets = _find_rows(blocks, header, kind, order) if count else {}

    @contextmanager
    def opened() -> Iterator[Mapping[str, Any]]:
        with path.open("rb") as file:
            yield {name: replace(rows, file=file) for name, rows in datasets.items()}

    # Makers of initial conditions often fill in only the scale factor, and leave zeros elsewhere.
    redshift = 1 / header.time - 1 if header.redshift == 0 and 0 < header.time < 0.999 else header.redshift
    return Chunk(
        path=path,
        kind=kind,
        metadata=Metadata(header.hubble or None, header.omega_matter or None, redshift, header.box or None),
        units={},
        is_swift=False,
        files=header.files or None,
        count=count,
        total=(header.totals[kind] or None) if kind < len(header.counts) else None,
        particle_mass=header.masses[kind] if kind < len(header.counts) else 0.0,
        datasets=frozenset(datasets),
        open=opened,
    )


def _types_in(size: int) -> int:
    """Give the number of particle types in Gadget-4's own header, which has 48 bytes and 24 for each type; or 0."""
    types, rest = divmod(size - 48, 24)
    return types if rest == 0 and 1 <= types <= _MAX_TYPES else 0


def _read_header(raw: bytes, order: str) -> _Header:
    if types := _types_in(len(raw)):
        values = struct.unpack_from(f"{order}{2 * types}q{types + 3}di", raw)
        time, redshift, box, files = values[3 * types :]
        counts, totals, masses = (values[part * types : (part + 1) * types] for part in range(3))
        header = _Header(counts, totals, masses, time, redshift, files, box)
    else:
        values = struct.unpack_from(f"{order}6I8d2i6I2i4d", raw)
        files, box, omega_matter, _, hubble = values[23:]
        header = _Header(
            values[:6], values[16:22], values[6:12], values[12], values[13], files, box, omega_matter, hubble
        )
    sizes = [*header.counts, *header.masses, header.time, header.files, header.box, header.omega_matter, header.hubble]
    if not all(size == 0 or 1e-30 < size < 1e30 for size in sizes):
        raise AvismError("the header holds numbers that are negative or not finite; copy the file again")
    return header


def _blocks(file: BinaryIO, order: str) -> Iterator[tuple[str, Record]]:
    """Yield each block with its label. The counts are unsigned, and are checked before anything is read."""
    size, place, label, labels = file_size(file), 0, None, iter(_ORDER)
    labelled = os.pread(file.fileno(), 4, 4) == b"HEAD"

    def count_at(offset: int) -> int:
        if offset + 4 > size:
            raise AvismError(f"the file is cut off: its {size} bytes end inside a block; copy it again")
        return struct.unpack(f"{order}I", os.pread(file.fileno(), 4, offset))[0]

    while place < size:
        record = Record.plain(place + 4, count_at(place))
        is_label = labelled and label is None
        if count_at(place + 4 + record.size) != record.size or (is_label and record.size != _LABEL_BYTES):
            raise AvismError(f"the block at byte {place} is damaged: its byte counts do not fit; copy the file again")
        place += record.size + 8
        if is_label:
            label = record.read(file)[:4].decode("latin-1")
        else:
            yield label or next(labels, ""), record
            label = None
    raise AvismError("the file ends before all the blocks that its header calls for; copy it again")


def _find_rows(blocks: Iterator[tuple[str, Record]], header: _Header, kind: int, order: str) -> dict[str, _Rows]:
    with_masses = [count if mass == 0 else 0 for count, mass in zip(header.counts, header.masses, strict=True)]
    wanted: dict[str, tuple[Sequence[int], tuple[int, ...]]] = {
        "Coordinates": (header.counts, (3,)),
        "Velocities": (header.counts, (3,)),
        **({"Masses": (with_masses, ())} if with_masses[kind] else {}),
    }
    found: dict[str, _Rows] = {}
    while len(found) < len(wanted):
        label, record = next(blocks)
        name = {"POS ": "Coordinates", "IPOS": "Coordinates", "VEL ": "Velocities", "MASS": "Masses"}.get(label, "")
        if name in wanted:
            counts, shape = wanted[name]
            width, rest = divmod(record.size, sum(counts) * math.prod(shape))
            if rest or width not in ((2, 4, 8) if name == "Velocities" else (4, 8)):
                raise AvismError(
                    f"the block of {name} has {record.size} bytes, which does not fit the header's {sum(counts)} "
                    "particles; copy the file again"
                )
            found[name] = _Rows(
                record, np.dtype(f"{order}{'u' if label == 'IPOS' else 'f'}{width}"), sum(counts[:kind]), shape
            )
    return found
