"""Telling snapshots from other files, and finding them under the paths that a user names."""

from pathlib import Path

from ...formats.hdf5 import attribute, is_hdf5, open_file
from ...formats.simulation import is_pkdgrav
from ...model.errors import AvismError, reading
from .gadget import gadget_order
from .names import CATALOGUES, chunk_path, split_chunk
from .series import open_chunk

_GROUPS = {"Group", "Groups", "Subhalo"}  # what Arepo, Gadget-4 and SWIFT call their haloes


def first_files(paths: list[Path]) -> list[Path]:
    """One for each snapshot: its virtual or only file, or else its chunk 0.

    A path is a snapshot, any one of its chunks, its name without the suffix, or a folder of snapshots.
    """
    found: dict[tuple[Path, str], Path] = {}
    for path in paths:
        inside = snapshots_in(path)
        if path.is_dir() and not inside:
            raise AvismError(f"{path}: there is no snapshot in this folder; name the files")
        for each in inside or [with_suffix(path)]:
            stem, index, _ = split_chunk(each)
            chunked = index is not None and (open_chunk(each, 1).files or 1) > 1
            key = each.parent.resolve(), stem if chunked or index is None else each.name
            if key not in found or not chunked:
                found[key] = chunk_path(each, 0) if chunked else each
    behind = {chunk.resolve() for path in found.values() for chunk in open_chunk(path, 1).behind}
    return [path for path in found.values() if path.resolve() not in behind]


def with_suffix(path: Path) -> Path:
    """The file that is meant, if only its stem is given."""
    return next(filter(Path.exists, (Path(f"{path}{end}") for end in ("", ".hdf5", ".0.hdf5", ".0"))), path)


def snapshots_in(folder: Path) -> list[Path]:
    """A chunk after the first is passed over unread."""
    files = [path for pattern in ("*", "*/*") for path in sorted(folder.glob(pattern))]
    return [path for path in files if not (split_chunk(path)[1] and chunk_path(path, 0).exists()) and is_snapshot(path)]


def is_snapshot(path: Path) -> bool:
    """Halo catalogues have much the same header as snapshots. In the binary formats, only their names differ."""
    if not path.is_file():
        return False
    with reading(path), path.open("rb") as plain:
        start = plain.read(520)
        if not is_hdf5(start):
            return bool(gadget_order(start)) and not path.name.startswith(CATALOGUES)
        with open_file(path) as file:
            return attribute(file, "NumPart_ThisFile") is not None and not (_GROUPS & set(file) or is_pkdgrav(file))


def is_of_gadget_family(path: Path) -> bool:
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
