"""Opening an HDF5 file, and whether the chunks at hand are a whole data set.

Snapshots and halo catalogues come in chunks, and a lost chunk looks like a void. Each reader lists its chunks and the
counts that their headers state, and the checks are made here.
"""

import filecmp
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import AvismError, import_extra, quote, reading
from .files import file_start
from .records import file_size

log = logging.getLogger("avism")

MAX_CHUNKS = 10**5

_ORPHANS = "-prevmostboundonly"  # in the names of the files in which Gadget-4 follows the orphans of its subhaloes
_COMPARED = 2**12  # bytes


@contextmanager
def open_file(path: Path) -> Iterator[Any]:
    with path.open("rb") as plain:  # for the system's own word on a missing or unreadable file
        file_size(plain)
    file = _open(path)
    with file:
        try:
            yield file
        except (KeyError, RuntimeError) as error:  # how h5py reports a broken link or damaged metadata
            raise AvismError(f"the file is damaged ({error}); copy it again") from None


def _open(path: Path) -> Any:
    """Cluster file systems often have no locks. But a file that is open in this process must be opened as it was."""
    import h5py

    for locking in (False, None, True, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            failure = str(error)
        if "locking" not in failure:
            break
    if "truncated" in failure:
        raise AvismError("the file is cut off; copy it again")
    if "already open for write" in failure or "lock" in failure:
        raise AvismError("the file is open for writing in another program; close it there")
    raise AvismError("the file is damaged, or is not HDF5; copy it again")


def is_hdf5(start: bytes) -> bool:
    """Say whether a file is HDF5, judged by its first 520 bytes."""
    return b"\x89HDF" in (start[:4], start[512:516])


def is_hdf5_file(path: Path) -> bool:
    return is_hdf5(file_start(path, 520))


def require_filters(dataset: Any) -> None:
    """Load the decompressors that a dataset needs, or say what to install."""
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            what = f"{dataset.name} is compressed with HDF5 filter {code} ({quote(name.decode(errors='replace'))})"
            try:
                import_extra("hdf5plugin", "compression")
            except AvismError as error:
                raise AvismError(f"{what}: {error}") from None
            if not h5py.h5z.filter_avail(code):
                raise AvismError(f"{what}, which hdf5plugin lacks; set HDF5_PLUGIN_PATH to that filter's folder")


def attribute(file: Any, name: str) -> Any:
    """Read a number from whichever group the code keeps it in, or None. SWIFT stores numbers as arrays."""
    return of_type(file, name, 0)


def of_type(file: Any, name: str, kind: int) -> Any:
    """Read one entry of an attribute that has one per particle type, or None."""
    for group in ("Header", "Parameters", "Units", "Cosmology"):
        if group in file and name in file[group].attrs:
            values = np.ravel(file[group].attrs[name])
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise AvismError(f"{name} in /{group} is {values.tolist()}, not finite numbers; write the file again")
            return values[kind].item() if kind < len(values) else None
    return None


def single_values(file: Any) -> dict[str, Any]:
    """Read the attributes and datasets of one number or text, at the top of a file and in the groups there.

    They go by their paths, such as "Header/BoxSize". Text that is a number becomes that number.
    """
    found = {}
    groups = {f"{name}/": file[name] for name in file if hasattr(file.get(name), "keys")}
    for prefix, group in {"": file, **groups}.items():
        stored = {name: group[name][()] for name in group if getattr(group.get(name), "size", 0) == 1}
        for name in group.attrs:
            with suppress(OSError, TypeError):  # h5py cannot read every type of attribute
                stored[name] = group.attrs[name]
        for name, value in stored.items():
            values = np.ravel(value)
            if values.size == 1 and values.dtype.kind in "iufbSUO":
                single = values.tolist()[0]
                found[prefix + name] = single.decode(errors="replace") if isinstance(single, bytes) else single
                with suppress(ValueError, TypeError):
                    found[prefix + name] = float(single)
    return found


def require_written(dataset: Any) -> None:
    """Refuse a dataset that has its shape but no values, as after a crash. HDF5 would read it as zeros."""
    if dataset.size and not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size()):
        raise AvismError(f"{dataset.name} was never written; copy or write the file again")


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
