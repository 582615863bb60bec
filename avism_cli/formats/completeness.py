"""Whether the files at hand are a whole data set, and only that.

Snapshots and halo catalogues come in chunks, and a lost chunk looks like a void. Each reader lists its chunks and the
counts that their headers state, and the checks are made here.
"""

import filecmp
import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..model.errors import AvismError, reading
from .hdf5 import open_file, require_filters, require_written

log = logging.getLogger("avism")

MAX_CHUNKS = 10**5

_ORPHANS = "-prevmostboundonly"  # in the names of the files in which Gadget-4 follows the orphans of its subhaloes
_COMPARED = 2**12  # bytes


def require_total(stated: float | None, found: int, what: str) -> None:
    """Hold the rows of all chunks against a header's total, whose high word is often dropped or unset."""
    if stated is not None and (int(stated) - found) % 2**32:
        raise AvismError(
            f"the header counts {int(stated)} {what}, but the files hold {found}; a chunk is missing, cut off or "
            "doubled, so copy them all again"
        )


def refuse_doubled(chunks: Iterable[Path]) -> None:
    """Refuse a chunk that is a copy of another. Pass only chunks that have rows, since empty ones may be alike."""
    by_size: dict[int, list[Path]] = defaultdict(list)
    for chunk in dict.fromkeys(chunks):
        by_size[chunk.stat().st_size].append(chunk)
    for size, alike in by_size.items():
        by_sample: dict[bytes, list[Path]] = defaultdict(list)
        for chunk in alike if len(alike) > 1 else ():
            earlier = by_sample[_sample_of(chunk, size)]
            if twin := next((other for other in earlier if filecmp.cmp(chunk, other, shallow=False)), None):
                raise AvismError(
                    f"{chunk}: has the same content as {twin.name}, so that chunk is doubled; put the right file in "
                    "the place of the copy, or remove it"
                )
            earlier.append(chunk)


def _sample_of(path: Path, size: int) -> bytes:
    with reading(path), path.open("rb") as file:
        pieces = []
        for start in (size // 4, size // 2, 3 * size // 4):
            file.seek(start)
            pieces.append(file.read(_COMPARED))
    return b"".join(pieces)


def without_lookalikes(files: list[Path]) -> list[Path]:
    """Leave out the files in a folder that have a snapshot's header, but hold only a few chosen particles."""
    snapshots = [file for file in files if _ORPHANS not in file.name]
    if len(snapshots) < len(files):
        log.info("the files named *%s* hold only Gadget-4's orphans, and are left out", _ORPHANS)
    return snapshots


def virtual_sources(path: Path, datasets: Iterable[Any]) -> list[Path]:
    """Give the chunks behind a virtual file. HDF5 would read a missing one as fill values, so each is looked at."""
    found: dict[Path, None] = {}
    for dataset in datasets:
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            if source.file_name == "." or source.vspace.get_select_npoints() == 0:
                continue
            # Beside a link or beside its target; and by the bare name, where HDF5 looks after a folder was moved.
            names, folders = (source.file_name, Path(source.file_name).name), (path.parent, path.resolve().parent)
            place = next(filter(Path.exists, (folder / name for folder in folders for name in names)), None)
            if place is None:
                raise AvismError(f"its chunk {source.file_name} is missing; copy it to {folders[1]}")
            with reading(place), open_file(place) as chunk:
                if source.dset_name not in chunk or chunk[source.dset_name].size < source.vspace.get_select_npoints():
                    raise AvismError(f"{source.dset_name} is missing or cut off; copy the chunk again")
                require_filters(chunk[source.dset_name])
                require_written(chunk[source.dset_name])
            found[place] = None
    refuse_doubled(found)
    return list(found)
