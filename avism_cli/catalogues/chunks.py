"""All the files of a halo catalogue, from its folder or from any one of them."""

import logging
import re
from pathlib import Path

from ..formats.hdf5 import is_hdf5_file, open_file, single_values
from ..model.errors import AvismError, reading

log = logging.getLogger("avism")

# The finders' names for their files. The groups are the name before a chunk's number, that number, and the rest.
_NAMES = [
    r"((?:fof_subhalo_tab|fof_tab|groups|fof_output|SubSnap|halo_properties)_\d+)(?:\.(\d+))?(\.hdf5)",
    r"(.+\.properties)(?:\.(\d+))?()",  # VELOCIraptor
    r"(halos_\w+)\.(\d+)(\.ascii)",  # Rockstar
    r"(.+?)(?:\.(\d{4}))?(\.z-?\d+\.\d+\.AHF_halos)",
]
_ANY_HDF5 = r"(.+)\.(\d+)(\.hdf5|\.h5|)"
_COUNTS = ("Header/NumFiles", "Num_of_files", "NumberOfFiles")  # of the chunks
_GROUP_ROWS = ("Header/Ngroups_ThisFile", "Header/NumGroups_ThisFile", "Num_of_groups")
_SUBHALO_ROWS = ("Header/Nsubgroups_ThisFile", "Header/Nsubhalos_ThisFile")


def catalogue_chunks(path: Path, subhaloes: bool, follow: bool = True) -> list[Path]:
    """The chunks that have rows. A path that is no chunk, or no folder of chunks, stands for itself.

    `subhaloes` picks the second table of Subfind. Unless `follow`, a chunk stands for itself too, with a warning.
    """
    if path.is_dir():
        return catalogue_chunks(first, subhaloes) if (first := _catalogue_in(path)) else [path]
    is_hdf5 = is_hdf5_file(path)
    name = _split(path) or (re.fullmatch(_ANY_HDF5, path.name) if is_hdf5 else None)
    if not name or name[2] is None or not path.exists():
        return [path]
    count = _stated_count(path) if is_hdf5 else 1 + max(_numbers_beside(path, name))
    if count < 2:
        return [path]
    if not follow:
        log.warning("%s: is one of %d chunks; name its folder for all", path, count)
        return [path]
    digits = len(name[2]) if name[2].startswith("0") and len(name[2]) > 1 else 0
    chunks = [path.with_name(f"{name[1]}.{index:0{digits}d}{name[3]}") for index in range(count)]
    if missing := next((chunk for chunk in chunks if not chunk.exists()), None):
        raise AvismError(f"{missing}: no such file, and it is one of the catalogue's {count} chunks; copy it here")
    filled = [chunk for chunk in chunks if (_has_rows(chunk, subhaloes) if is_hdf5 else _has_lines(chunk))]
    log.info("%s: the catalogue has %d chunks", path, count)
    return filled or chunks[:1]


def _split(path: Path) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(pattern, path.name) for pattern in _NAMES)), None)


def _catalogue_in(folder: Path) -> Path | None:
    """A whole file is preferred to the chunks of the same name."""
    names = {file: name for file in sorted(folder.iterdir()) if (name := _split(file))}
    if len({(name[1], name[3]) for name in names.values()}) > 1:
        raise AvismError(f"{folder}: holds several halo catalogues; name one file of one, such as {next(iter(names))}")
    return min(names, key=lambda file: names[file][2] is not None, default=None)


def _numbers_beside(path: Path, name: re.Match[str]) -> list[int]:
    """A text file does not state how many chunks there are."""
    others = filter(None, map(_split, path.parent.iterdir()))
    return [int(other[2]) for other in others if other[2] and (other[1], other[3]) == (name[1], name[3])]


def _stated_count(path: Path) -> int:
    with reading(path), open_file(path) as file:
        keys = single_values(file)
    names = [*_COUNTS, *(["Header/NumFilesPerSnapshot"] if "Header/NumGroups_ThisFile" in keys else [])]
    count = next((keys[name] for name in names if isinstance(keys.get(name), float)), 1.0)
    if not 0 <= count <= 10**5:
        raise AvismError(f"{path}: the header counts {count:g} chunks; copy the file again")
    return int(count)


def _has_rows(chunk: Path, subhaloes: bool) -> bool:
    with reading(chunk), open_file(chunk) as file:
        keys = single_values(file)
        counts = [keys[name] for name in (_SUBHALO_ROWS if subhaloes else _GROUP_ROWS) if name in keys]
        return not counts or any(counts) or ("Subhalo/SubhaloPos" if subhaloes else "Group/GroupPos") in file


def _has_lines(chunk: Path) -> bool:
    with reading(chunk), chunk.open("rb") as file:
        return any(line.strip() and not line.startswith(b"#") for line in file)
