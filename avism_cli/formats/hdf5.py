"""Opening an HDF5 file, and the numbers in a simulation's header."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import AvismError, import_extra, quote
from .files import file_start
from .records import file_size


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
