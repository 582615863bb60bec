"""All the files of a halo catalogue, from its folder or from any one of them."""

import logging
import math
import re
from itertools import product
from pathlib import Path

from ..model.errors import AvismError, reading
from .files import START, count_in, ends_with_line, start_of
from .finders import names_subhaloes
from .hdf5 import MAX_CHUNKS, is_hdf5_file, open_file, refuse_doubled, require_total, single_values

log = logging.getLogger("avism")

_PACKED = r"(?:\.gz|\.bz2|\.xz)?"
# The finders' names for their files. The groups are the name before a chunk's number, that number, and the rest.
_NAMES = [
    r"((?:fof_subhalo_tab|fof_tab|groups|fof_output|SubSnap|halo_properties)_\d+|eagle_subfind_tab_\w+)(?:\.(\d+))?(\.hdf5)",
    r"(.+\.properties)(?:\.(\d+))?()",  # VELOCIraptor
    rf"(halos_\w+)\.(\d+)(\.ascii{_PACKED})",  # Rockstar
    rf"(tree)_(\d\d?_\d\d?_\d\d?)(\.dat{_PACKED})",  # consistent-trees
    rf"(.+?)(?:\.(\d{{4}}))?(\.z-?\d+\.\d+\.AHF_halos{_PACKED})",
]
_ANY_HDF5 = r"(.+)\.(\d+)(\.hdf5|\.h5|)"
_COUNTS = ("Header/NumFiles", "Num_of_files", "NumberOfFiles", "FOF/NTask", "Header/NumFilesPerSnapshot")  # of chunks
# The keys for the rows in one chunk, each with the key for the rows in all.
_GROUP_ROWS = {
    "Header/Ngroups_ThisFile": "Header/Ngroups_Total",
    "Header/NumGroups_ThisFile": "Header/NumGroups_Total",
    "Num_of_groups": "Total_num_of_groups",
    "FOF/Ngroups": "FOF/TotNgroups",
}
_SUBHALO_ROWS = {
    "Header/Nsubgroups_ThisFile": "Header/Nsubgroups_Total",
    "Header/Nsubhalos_ThisFile": "Header/Nsubhalos_Total",
    "Subhalo/Ngroups": "Subhalo/TotNgroups",
}
_CORNER = r"\((\d+\.\d+), (\d+\.\d+), (\d+\.\d+)\)"
_BOUNDS, _BOX = re.compile(f"#Bounds: {_CORNER} - {_CORNER}"), re.compile(r"#Box size: (\d+\.\d+)")


def catalogue_chunks(path: Path, position: str | None, follow: bool = True) -> list[Path]:
    """List the chunks that have rows. A path that is no chunk, or no folder of chunks, stands for itself.

    The column of the `position` can pick the second table of Subfind. Unless `follow`, a chunk stands for itself too,
    with a warning.
    """
    if path.is_dir():
        first = _catalogue_in(path)
        return catalogue_chunks(first, position) if first else [path]
    is_hdf5 = is_hdf5_file(path)
    name = _split(path) or (re.fullmatch(_ANY_HDF5, path.name) if is_hdf5 else None)
    if not name or not path.exists():
        return [path]
    chunks = [path.with_name(path.name[: name.start(2)] + number + name[3]) for number in _numbers(path, name, is_hdf5)]
    if len(chunks) < 2:
        chunks = [path]
    elif not follow:
        log.warning("%s: is one of %d chunks; name its folder for all", path, len(chunks))
        return [path]
    elif missing := next((chunk for chunk in chunks if not chunk.exists()), None):
        stray = "" if is_hdf5 else f", or move {chunks[-1].name} away if that is no chunk"
        raise AvismError(
            f"{missing}: no such file, and it is one of the catalogue's {len(chunks)} chunks; copy it here{stray}"
        )
    else:
        log.info("%s: the catalogue has %d chunks", path, len(chunks))
    if is_hdf5:
        filled = _filled_hdf5_chunks(chunks, position)
        if not filled:
            raise AvismError(f"{path}: the finder has found no haloes here; take the catalogue of a later snapshot")
        refuse_doubled(filled)
        return filled
    filled = [chunk for chunk in chunks if _has_lines(chunk)]
    refuse_doubled(filled)
    for chunk in chunks if len(chunks) > 1 else ():
        _require_whole_text(chunk)
    if follow:
        _require_whole_box(chunks)
    return filled or chunks[:1]


def _split(path: Path) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(pattern, path.name) for pattern in _NAMES)), None)


def _catalogue_in(folder: Path) -> Path | None:
    """Find the catalogue in a folder. A whole file is preferred to the chunks of the same name."""
    names = {file: name for file in sorted(folder.iterdir()) if (name := _split(file))}
    if len({(name[1], name[3]) for name in names.values()}) > 1:
        raise AvismError(f"{folder}: holds several halo catalogues; name one file of one, such as {next(iter(names))}")
    return min(names, key=lambda file: names[file][2] is not None, default=None)


def _numbers(path: Path, name: re.Match[str], is_hdf5: bool) -> list[str]:
    """List the numbers of all the chunks, as their names have them.

    Text does not state a count, so the highest decides.
    """
    if name[2] is None:
        return []
    if is_hdf5:
        count = _stated_count(path)
    else:
        others = filter(None, map(_split, path.parent.iterdir()))
        numbers = [other[2] for other in others if other[2] and (other[1], other[3]) == (name[1], name[3])]
        count = 1 + max(int(index) for number in numbers for index in number.split("_"))
        if count > MAX_CHUNKS:
            raise AvismError(
                f"{path.with_name(f'{name[1]}.{count - 1}{name[3]}')}: is named as a chunk, but its number is too "
                "high for one; move it away, or rename it"
            )
    if "_" in name[2]:  # the place of a sub-box along x, y and z
        return ["_".join(map(str, place)) for place in product(range(count), repeat=3)]
    digits = len(name[2]) if name[2].startswith("0") else 0
    return [f"{index:0{digits}d}" for index in range(count)]


def _require_whole_text(chunk: Path) -> None:
    """Refuse a text chunk that was emptied or cut short, as far as its format shows that."""
    with reading(chunk):
        start = start_of(chunk)
        if not start and ".AHF_halos" in chunk.name and not re.search(r"\.0000\.z", chunk.name):
            # AHF names the columns only in its first chunk
            log.warning("%s: is empty; unless that rank of AHF found no halo, copy it again", chunk)
        elif not start:
            raise AvismError("is empty, although its finder always writes a header; copy it again")
        elif not ends_with_line(chunk):
            raise AvismError("ends in the middle of a line, so it is cut off; copy it again")
        if trees := re.search(r"^(\d+)\s*\n(#tree |\Z)", start, re.MULTILINE):  # consistent-trees counts them
            require_total(int(trees[1]), count_in(chunk, b"#tree "), "trees")


def _require_whole_box(chunks: list[Path]) -> None:
    """Refuse a catalogue whose last chunks are missing.

    Each of Rockstar's chunks states its part of the box, which shows whether the last ones are missing.
    """
    share = 0.0
    for chunk in chunks:
        with reading(chunk):
            header = start_of(chunk)
        bounds, box = _BOUNDS.search(header), _BOX.search(header)
        if not (bounds and box and float(box[1])):
            return
        share += math.prod((float(bounds[axis + 3]) - float(bounds[axis])) / float(box[1]) for axis in (1, 2, 3))
    if share < 1 - 0.01 / len(chunks):
        raise AvismError(
            f"{chunks[-1]}: by their bounds, the chunks up to this one cover only {100 * share:.4g}% of the box; "
            "copy the later chunks here"
        )


def _stated_count(path: Path) -> int:
    with reading(path), open_file(path) as file:
        keys = single_values(file)
    count = next((keys[name] for name in _COUNTS if isinstance(keys.get(name), float)), 1.0)
    if not 0 <= count <= MAX_CHUNKS:
        raise AvismError(f"{path}: the header counts {count:g} chunks; copy the file again")
    return int(count)


def _filled_hdf5_chunks(chunks: list[Path], position: str | None) -> list[Path]:
    """List the chunks that have rows, and hold their rows against the total that the headers state."""
    filled, rows, total = [], 0, None
    for chunk in chunks:
        with reading(chunk), open_file(chunk) as file:
            keys = single_values(file)
            is_of_eagle = "Subhalo/Ngroups" in keys  # whose columns of subhaloes have plain names
            subhaloes = not re.search("(?i)group|fof", position or "") if is_of_eagle else names_subhaloes(position)
            totals = _SUBHALO_ROWS if subhaloes else _GROUP_ROWS
            key = next((name for name in totals if isinstance(keys.get(name), float)), None)
            if key is None or keys[key] or ("Subhalo/SubhaloPos" if subhaloes else "Group/GroupPos") in file:
                filled.append(chunk)
            if key:
                rows, total = rows + int(keys[key]), keys.get(totals[key])
    if len(chunks) > 1:
        with reading(chunks[0]):
            require_total(total, rows, "haloes")
    return filled


def _has_lines(chunk: Path) -> bool:
    """Say whether a text file has a row.

    A line with one number is no row, because consistent-trees counts its trees.
    """
    with reading(chunk):
        text = start_of(chunk)
    return len(text) == START or any(len(line.split()) > 1 and not line.startswith("#") for line in text.splitlines())
