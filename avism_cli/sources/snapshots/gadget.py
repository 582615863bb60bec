"""Snapshots of Gadget, Arepo, GIZMO and SWIFT, in HDF5 or in Gadget's binary formats, each joined from its files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...model.errors import AvismError, reading
from ..hdf5 import (
    MAX_CHUNKS,
    attribute,
    is_hdf5,
    is_hdf5_file,
    open_file,
    refuse_doubled,
    require_total,
    without_lookalikes,
)
from ..metadata import is_pkdgrav
from ..records import file_size
from .gadget_files import (
    CATALOGUES,
    Chunk,
    chunk_path,
    gadget_order,
    is_chunk,
    linked_snapshots,
    open_gadget_chunk,
    open_hdf5_chunk,
    split_chunk,
    units_of,
    with_suffix,
)
from .snapshot import Block, OpenSnapshot, Part

_USUAL_KINDS, _TRACERS = 7, 3
_MAX_REDSHIFT = 2000
_GROUPS = {"Group", "Groups", "Subhalo", "InputHalos", "FOF"}  # what the halo finders call their tables


def read(path: Path, kind: int) -> OpenSnapshot:
    """Open a snapshot. `path` is the snapshot, any one of its chunks, or its name without the suffix."""
    first = open_chunk(first_file(with_suffix(path)), kind)
    return as_snapshot(first, open_chunks(first, kind))


def kinds(path: Path) -> list[int]:
    """List the kinds of matter. Arepo's tracers have neither positions nor masses, and are no matter."""
    first, present = first_file(with_suffix(path)), []
    for kind in range(_count_kinds(first)):
        if kind == _TRACERS and is_hdf5_file(first):
            with open_file(first) as file:
                if "Coordinates" not in file.get(f"PartType{kind}", ["Coordinates"]):
                    continue
        chunk = open_chunk(first, kind)
        if chunk.count or chunk.total:
            present.append(kind)
    return present


def _count_kinds(path: Path) -> int:
    """Count the types of particle in a header. Gadget-4 can be built with any number of them."""
    if not is_hdf5_file(path):
        return _USUAL_KINDS
    with open_file(path) as file:
        counts = file["Header"].attrs.get("NumPart_ThisFile", ()) if "Header" in file else ()
        return max(np.size(counts), _USUAL_KINDS)


def first_file(path: Path) -> Path:
    """Find the snapshot's virtual or only file, or else its chunk 0."""
    chunked = split_chunk(path)[1] is not None and (open_chunk(path, 1, is_needed=False).files or 1) > 1
    return chunk_path(path, 0) if chunked else path


def as_snapshot(first: Chunk, chunks: Sequence[Chunk], as_swift: bool = False) -> OpenSnapshot:
    """Join chunks into a snapshot.

    `as_swift` takes SWIFT's conventions also for a file that does not show that it is SWIFT's.
    """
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
        metadata=replace(first.metadata, box_unit=units.length),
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


def open_chunk(path: Path, kind: int, is_needed: bool = True) -> Chunk:
    """Read a chunk's header. A kind that is not needed may be counted there, although the file lacks it."""
    with reading(path):
        with path.open("rb") as file:
            file_size(file)
            start = file.read(520)
        if is_hdf5(start) or path.suffix in (".hdf5", ".h5"):
            chunk = open_hdf5_chunk(path, kind, is_needed)
        elif order := gadget_order(start):
            chunk = open_gadget_chunk(path, kind, order)
        else:
            raise AvismError(
                "this is neither HDF5 nor Gadget's format 1 or 2; if it is compressed, unpack it. The snapshots of "
                "other codes need `avism convert snapshot`, most with the 'yt' extra, and tables need another converter"
            )
        if chunk.metadata.redshift is None or not -1 < chunk.metadata.redshift < _MAX_REDSHIFT:
            raise AvismError(
                f"the header's redshift is {chunk.metadata.redshift}; it must lie between -1 and {_MAX_REDSHIFT}"
            )
        return chunk if is_chunk(path) else replace(chunk, files=1)


def open_chunks(first: Chunk, kind: int, files: int = 1) -> list[Chunk]:
    """List all the chunks that hold the snapshot's particles. `files` is their number where the header has none."""
    files = first.files or files
    if files > MAX_CHUNKS:
        raise AvismError(f"{first.path}: {files} files are beyond the limit of {MAX_CHUNKS}; check the header")
    chunks = [first, *(open_chunk(chunk_path(first.path, index), kind) for index in range(1, files))]
    if first.is_plain_join and files == 1:  # older HDF5 libraries lock the chunks, and read zeros where that fails
        direct = [open_chunk(path, kind) for path in first.behind]
        chunks = direct if sum(chunk.count for chunk in direct) == first.count else chunks
    total = sum(chunk.count for chunk in chunks)
    refuse_doubled(chunk.path for chunk in chunks if chunk.count)
    with reading(first.path):
        if other := next((chunk for chunk in chunks if chunk.metadata.redshift != first.metadata.redshift), None):
            raise AvismError(f"{other.path.name} has another redshift, so it is another snapshot's; copy the right one")
        require_total(first.total, total, "particles")
        if total == 0:
            other_type = "dark matter, part type 2" if kind == 0 else "gas, part type 1"
            raise AvismError(f"there is no particle in PartType{kind}; try the {other_type} in the config")
    return chunks


def find(path: Path) -> list[Path]:
    """Find the snapshots. In a folder, a virtual or whole file is preferred to the chunks of the same name."""
    if is_hdf5_file(path) and (linked := linked_snapshots(path)):
        return linked
    if not path.is_dir():
        return [with_suffix(path)] if _is_snapshot(with_suffix(path)) else []
    files = [file for pattern in ("*", "*/*") for file in sorted(path.glob(pattern))]
    found: dict[tuple[Path, str], Path] = {}
    for file in files:
        stem, index, _ = split_chunk(file)
        if (index and chunk_path(file, 0).exists()) or not _is_snapshot(file):
            continue
        chunked = index is not None and (open_chunk(file, 1, is_needed=False).files or 1) > 1
        key = file.parent, stem if chunked or index is None else file.name
        if key not in found or not chunked:
            found[key] = file
    behind = {chunk.resolve() for file in found.values() for chunk in open_chunk(file, 1, is_needed=False).behind}
    return without_lookalikes([file for file in found.values() if file.resolve() not in behind])


def _is_snapshot(path: Path) -> bool:
    """Halo catalogues have much the same header as snapshots. In the binary formats, only their names differ."""
    if not path.is_file():
        return False
    with reading(path), path.open("rb") as plain:
        start = plain.read(520)
        if not is_hdf5(start):
            return bool(gadget_order(start)) and not path.name.startswith(CATALOGUES)
        with open_file(path) as file:
            return attribute(file, "NumPart_ThisFile") is not None and not (_GROUPS & set(file) or is_pkdgrav(file))


def looks_like(path: Path) -> bool:
    """Say whether a file starts as those of Gadget, Arepo, GIZMO and SWIFT do. A damaged HDF5 file counts as one."""
    try:
        with path.open("rb") as plain:
            start = plain.read(520)
        if not is_hdf5(start):
            return bool(gadget_order(start))
        with open_file(path) as file:
            return any(name == "Header" or name.startswith("PartType") for name in file)
    except (OSError, AvismError):
        return True
