"""Opening an HDF5 file, and the numbers in a simulation's header."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..model.errors import AvismError
from .records import file_size


@contextmanager
def open_file(path: Path) -> Iterator[Any]:
    with path.open("rb") as plain:  # for the system's own word on a missing or unreadable file
        file_size(plain)
    try:
        file = h5py.File(path, "r", locking=False)  # cluster file systems often have no locks
    except OSError as error:
        cause = "cut off" if "truncated" in str(error) else "damaged, or is not HDF5"
        raise AvismError(f"the file is {cause}; copy it again") from None
    with file:
        try:
            yield file
        except (KeyError, RuntimeError) as error:  # how h5py reports a broken link or damaged metadata
            raise AvismError(f"the file is damaged ({error}); copy it again") from None


def attribute(file: Any, name: str) -> Any:
    """A number from whichever group the code keeps it in, or None. SWIFT stores numbers as arrays."""
    return of_type(file, name, 0)


def of_type(file: Any, name: str, kind: int) -> Any:
    """One entry of an attribute that has one per particle type, or None."""
    for group in ("Header", "Parameters", "Units", "Cosmology"):
        if group in file and name in file[group].attrs:
            values = np.ravel(file[group].attrs[name])
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise AvismError(f"{name} in /{group} is {values.tolist()}, not finite numbers; write the file again")
            return values[kind].item() if kind < len(values) else None
    return None
