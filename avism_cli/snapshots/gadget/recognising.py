"""Telling snapshots from other files, and finding them under the paths that a user names."""

from pathlib import Path

from ...formats.facts import is_pkdgrav
from ...formats.hdf5 import attribute, is_hdf5, open_file
from ...model.errors import AvismError, reading
from .binary_file import gadget_order
from .file_names import CATALOGUES, chunk_path, split_chunk, with_suffix
from .joining import open_chunk

_GROUPS = {"Group", "Groups", "Subhalo", "InputHalos"}  # what Arepo, Gadget-4, SWIFT and SOAP call their haloes


def find(path: Path) -> list[Path]:
    """In a folder, a virtual or whole file is preferred to the chunks of the same name."""
    if not path.is_dir():
        return [with_suffix(path)] if _is_snapshot(with_suffix(path)) else []
    files = [file for pattern in ("*", "*/*") for file in sorted(path.glob(pattern))]
    found: dict[tuple[Path, str], Path] = {}
    for file in files:
        stem, index, _ = split_chunk(file)
        if (index and chunk_path(file, 0).exists()) or not _is_snapshot(file):
            continue
        chunked = index is not None and (open_chunk(file, 1).files or 1) > 1
        key = file.parent, stem if chunked or index is None else file.name
        if key not in found or not chunked:
            found[key] = file
    behind = {chunk.resolve() for file in found.values() for chunk in open_chunk(file, 1).behind}
    return [file for file in found.values() if file.resolve() not in behind]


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
    """Whether a file starts as those of Gadget, Arepo, GIZMO and SWIFT do. A damaged HDF5 file counts as one."""
    try:
        with path.open("rb") as plain:
            start = plain.read(520)
        if not is_hdf5(start):
            return bool(gadget_order(start))
        with open_file(path) as file:
            return any(name == "Header" or name.startswith("PartType") for name in file)
    except (OSError, AvismError):
        return True
