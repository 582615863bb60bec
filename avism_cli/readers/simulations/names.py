"""Finding a snapshot's files by their names."""

import re
from pathlib import Path

from ...config import Config
from ...folder.layout import SIMULATIONS
from ...model.errors import AvismError

_CHUNK = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")
_SUFFIXES = (".hdf5", ".h5", "")
CATALOGUES = ("fof_", "groups_", "subhalo_", "halo_", "sub_")


def standard_stem(reader: str, number: int) -> str:
    return f"flamingo_{number:04d}" if reader == "flamingo" else f"snap_{number:03d}"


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


def first_file(config: Config, folder: Path, number: int) -> Path:
    """The snapshot's only file, or its chunk 0. The codes' usual names come first, then any that ends in the number."""
    base, usual = folder / SIMULATIONS[config.hdf5_reader], standard_stem(config.hdf5_reader, number)
    digits = usual.rpartition("_")[2]
    inner = [place for place in sorted(base.glob(f"*_{digits}")) if place.is_dir()]
    files = [path for place in (base, *inner) for path in sorted(place.glob(f"*_{digits}*")) if not path.is_dir()]
    stems = dict.fromkeys(stem for path in files if (stem := split_chunk(path)[0]).endswith(f"_{digits}"))
    named = [stem for stem in (usual, f"snapshot_{digits}") if stem in stems]
    named = named[:1] or [stem for stem in stems if not stem.startswith((*CATALOGUES, "."))]
    if len(named) > 1:
        raise AvismError(
            f"{base}: snapshot {number} could be {' or '.join(named)}; link one with `avism convert snapshot`"
        )
    own = sorted((path for path in files if split_chunk(path)[0] in named), key=lambda path: not split_chunk(path)[2])
    single = [path for path in own if split_chunk(path)[1] is None]
    chunks = [chunk_path(path, 0) for path in own if path not in single]
    for found in single + chunks if config.files == 1 else chunks + single:
        if found.is_symlink() and not found.exists():
            raise AvismError(f"{found}: it links to {found.readlink()}, which is gone; convert the snapshot again")
        return found
    raise AvismError(
        f"{base / usual}.hdf5: no such file, nor chunks or another name that ends in _{digits}; "
        "check the snapshot number and the config's HDF5 reader, or use `avism convert snapshot`"
    )
