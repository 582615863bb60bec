"""Opening a table in HDF5, FITS, npy, npz or text. The format is told from the file's first bytes."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import AvismError, import_extra, reading
from ...model.grid import Array
from ...runtime import memory
from ..listinput import quote
from ..records import file_size
from .table import Column, Table
from .text import parse_text

_MAX_COLUMNS = 1000
_TEXT_OVERHEAD = 5  # memory per byte of a text table


@contextmanager
def open_table(path: Path) -> Iterator[Table]:
    """Errors inside the block are given the file's name."""
    with open_arrays(path) as arrays:
        if arrays is None:
            memory.require(_TEXT_OVERHEAD * path.stat().st_size, "a text table of this size", "save it as HDF5 or FITS")
            yield parse_text(path.read_bytes(), path)
        else:
            yield Table([column for name, array in arrays.items() for column in _columns(name, array)])


@contextmanager
def open_arrays(path: Path) -> Iterator[Mapping[str, Any] | None]:
    """A binary file's arrays by name, not yet read where the format allows that; or None for any other file."""
    with reading(path), ExitStack() as stack:
        with path.open("rb") as file:
            file_size(file)
            start = file.read(520)
        try:
            arrays = _arrays(path, start, stack)
        except (ValueError, TypeError, EOFError, Warning, zipfile.BadZipFile) as error:
            raise AvismError(
                f"the file is cut off, damaged or holds more than plain arrays ({error}); save it again"
            ) from None
        yield arrays


def _arrays(path: Path, start: bytes, stack: ExitStack) -> Mapping[str, Any] | None:
    if b"\x89HDF" in (start[:4], start[512:516]):
        from ..hdf5 import open_file

        found: dict[str, Any] = {}
        stack.enter_context(open_file(path)).visititems(
            lambda name, item: found.update({name: item} if hasattr(item, "dtype") else {})
        )
        return found
    if start.startswith(b"\x93NUMPY"):
        return {"": np.load(path, mmap_mode="r")}
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise AvismError("this is a spreadsheet or a zip archive; save the table as CSV")
        memory.require(sum(member.file_size for member in archive.infolist()), "this archive", "save it as HDF5")
        return dict(stack.enter_context(np.load(path)))
    if start.startswith(b"SIMPLE  =") or path.name.lower().endswith((".fits.gz", ".fit.gz")):
        fits = import_extra("astropy.io.fits", "astro")
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            units = stack.enter_context(fits.open(path))
            filled = [(index, unit) for index, unit in enumerate(units) if unit.data is not None]
        names = [unit.name for _, unit in filled]
        return {
            unit.name if names.count(unit.name) == 1 and unit.name else f"HDU{index}": unit.data
            for index, unit in filled
        }
    return None


def _columns(name: str, array: Any) -> list[Column]:
    if array.dtype.names and array.ndim == 1:
        return [
            column
            for field in array.dtype.names
            for column in _split(field, lambda field=field: array[field], (len(array), *array.dtype[field].shape))
        ]
    return _split(name, lambda: array, array.shape or ())


def _split(name: str, fetch: Any, shape: tuple[int, ...]) -> list[Column]:
    """A 2-D array holds several columns. They run along its longer axis."""
    if len(shape) == 1:
        keys: list[Any] = [slice(None)]
    elif len(shape) == 2 and min(shape) <= _MAX_COLUMNS:
        across = shape[0] < shape[1] and shape[1] != 3
        keys = [index if across else (slice(None), index) for index in range(shape[0 if across else 1])]
    else:
        return []

    def values(key: Any) -> Array:
        memory.require(100 * max(shape), f"a table of {max(shape)} rows", "cut it down first")
        return np.asarray(fetch()[key])

    def numbers(key: Any) -> Array:
        column = values(key)
        if column.dtype.kind not in "iufb":
            raise AvismError(f"column {quote(name)} holds {column.dtype}, not numbers")
        return column.astype(np.float64)

    def texts(key: Any) -> Array:
        column = values(key)
        return np.array([text.decode(errors="replace") for text in column]) if column.dtype.kind == "S" else column

    return [Column(name or str(index), partial(numbers, key), partial(texts, key)) for index, key in enumerate(keys, 1)]
