"""From the files of a snapshot to the snapshot as a whole."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...formats.hdf5 import is_hdf5, is_hdf5_file, open_file
from ...formats.records import file_size
from ...model.errors import AvismError, reading
from ..snapshot import Block, OpenSnapshot, Part
from .binary_file import gadget_order, open_gadget_chunk
from .chunk import Chunk
from .conventions import units_of
from .file_names import chunk_path, is_chunk, split_chunk, with_suffix
from .hdf5_file import open_hdf5_chunk

_KINDS, _TRACERS = 7, 3
_MAX_FILES = 10**5
_MAX_REDSHIFT = 2000


def read(path: Path, kind: int) -> OpenSnapshot:
    """`path` is the snapshot, any one of its chunks, or its name without the suffix."""
    first = open_chunk(first_file(with_suffix(path)), kind)
    return as_snapshot(first, open_chunks(first, kind))


def kinds(path: Path) -> list[int]:
    """Arepo's tracers have neither positions nor masses, and are no matter."""
    first, present = first_file(with_suffix(path)), []
    for kind in range(_KINDS):
        if kind == _TRACERS and is_hdf5_file(first):
            with open_file(first) as file:
                if "Coordinates" not in file.get(f"PartType{kind}", ["Coordinates"]):
                    continue
        if (chunk := open_chunk(first, kind)).count or chunk.total:
            present.append(kind)
    return present


def first_file(path: Path) -> Path:
    """The snapshot's virtual or only file, or else its chunk 0."""
    chunked = split_chunk(path)[1] is not None and (open_chunk(path, 1).files or 1) > 1
    return chunk_path(path, 0) if chunked else path


def as_snapshot(first: Chunk, chunks: Sequence[Chunk], as_swift: bool = False) -> OpenSnapshot:
    """`as_swift` takes SWIFT's conventions also for a file that does not show that it is SWIFT's."""
    is_swift = first.is_swift or as_swift
    filled = [chunk for chunk in chunks if chunk.count] or [first]
    units = units_of(filled[0].units, is_swift)
    parts = [
        Part(
            chunk.path,
            chunk.count,
            partial(_blocks, chunk),
            f"PartType{chunk.kind}",
            has_velocity="Velocities" in chunk.datasets,
            has_mass="Masses" in chunk.datasets or chunk.particle_mass > 0,
        )
        for chunk in filled
    ]
    return OpenSnapshot(
        code="SWIFT" if is_swift else "Gadget's family",
        path=first.path,
        name=split_chunk(first.path)[0],
        files=list(dict.fromkeys([first.path, *(chunk.path for chunk in chunks), *first.behind])),
        facts=replace(first.facts, box_unit=units.length),
        parts=parts,
        units=units,
        stated_total=first.total,
        reader="flamingo" if is_swift else "arepo",
        links=tuple(chunk.path for chunk in chunks) if (first.files or 1) > 1 else (first.path,),
    )


@contextmanager
def _blocks(chunk: Chunk) -> Iterator[list[Block]]:
    if not chunk.count:
        yield []
        return
    with chunk.open() as found:
        mass = found.get("Masses", float(chunk.particle_mass))
        yield [Block(chunk.count, found["Coordinates"], found.get("Velocities"), mass)]


def open_chunk(path: Path, kind: int) -> Chunk:
    with reading(path):
        with path.open("rb") as file:
            file_size(file)
            start = file.read(520)
        if is_hdf5(start) or path.suffix in (".hdf5", ".h5"):
            chunk = open_hdf5_chunk(path, kind)
        elif order := gadget_order(start):
            chunk = open_gadget_chunk(path, kind, order)
        else:
            raise AvismError(
                "this is neither HDF5 nor Gadget's format 1 or 2; if it is compressed, unpack it. The snapshots of "
                "other codes need `avism convert snapshot`, most with the 'yt' extra, and tables need another converter"
            )
        if chunk.facts.redshift is None or not -1 < chunk.facts.redshift < _MAX_REDSHIFT:
            raise AvismError(
                f"the header's redshift is {chunk.facts.redshift}; it must lie between -1 and {_MAX_REDSHIFT}"
            )
        return chunk if is_chunk(path) else replace(chunk, files=1)


def open_chunks(first: Chunk, kind: int, files: int = 1) -> list[Chunk]:
    """All the chunks that hold the snapshot's particles. `files` is their number where the header has none."""
    files = first.files or files
    if files > _MAX_FILES:
        raise AvismError(f"{first.path}: {files} files are beyond the limit of {_MAX_FILES}; check the header")
    chunks = [first, *(open_chunk(chunk_path(first.path, index), kind) for index in range(1, files))]
    if first.is_plain_join and files == 1:  # older HDF5 libraries lock the chunks, and read zeros where that fails
        direct = [open_chunk(path, kind) for path in first.behind]
        chunks = direct if sum(chunk.count for chunk in direct) == first.count else chunks
    total = sum(chunk.count for chunk in chunks)
    with reading(first.path):
        if other := next((chunk for chunk in chunks if chunk.facts.redshift != first.facts.redshift), None):
            raise AvismError(f"{other.path.name} has another redshift, so it is another snapshot's; copy the right one")
        if first.total is not None and (first.total - total) % 2**32:  # the high word is often dropped or unset
            raise AvismError(
                f"the header counts {first.total} particles, but the files hold {total}; a chunk is missing or cut off"
            )
        if total == 0:
            other_type = "dark matter, part type 2" if kind == 0 else "gas, part type 1"
            raise AvismError(f"there is no particle in PartType{kind}; try the {other_type} in the config")
    return chunks
