"""Finding a snapshot's files by their names."""

import re
from pathlib import Path

_CHUNK = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")
_SUFFIXES = (".hdf5", ".h5", "")
CATALOGUES = ("fof_", "groups_", "subhalo_", "halo_", "sub_")


def split_chunk(path: Path) -> tuple[str, int | None, str]:
    """The stem, the chunk's index if there is one, and the suffix."""
    if chunk := _CHUNK.fullmatch(path.name):
        return chunk[1], int(chunk[2]), chunk[3] or ""
    return (path.stem, None, path.suffix) if path.suffix in _SUFFIXES else (path.name, None, "")


def is_chunk(path: Path) -> bool:
    """Whether it, or the file that it links to, is named as one of several."""
    return any(split_chunk(known)[1] is not None for known in (path, path.resolve()))


def chunk_path(path: Path, index: int) -> Path:
    """Another chunk of the same snapshot: beside this one, or, if that is a link, beside its target."""
    places = []
    for known in (path, path.resolve()):
        stem, own, suffix = split_chunk(known)
        places += [known.with_name(f"{stem}.{index}{suffix}")] if own is not None else []
    return next(filter(Path.exists, places), places[0] if places else path)


def with_suffix(path: Path) -> Path:
    """The file that is meant, if only its stem is given."""
    return next(filter(Path.exists, (Path(f"{path}{end}") for end in ("", ".hdf5", ".0.hdf5", ".0"))), path)
