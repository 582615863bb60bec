"""Opening a table or a set of arrays. The format is told from the file's first bytes."""

import os
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import AvismError, quote, reading
from ...runtime import memory
from ..files import unpacked
from ..hdf5 import is_hdf5, open_file
from ..metadata import Metadata
from ..records import file_size
from .arrays import (
    Loaded,
    StoredArray,
    as_columns,
    astropy_format,
    read_fits,
    read_hdf5,
    read_object,
    read_parquet,
    read_with_astropy,
    stored_array,
)
from .table import Table
from .text import MEMORY_PER_BYTE, read_text

Tables = Any  # a path, an astropy Table, a DataFrame, an array or a dict; or a list of those

# How the servers of the Virtual Observatory and VizieR mark a result that they did not finish.
_TRUNCATED = re.compile(
    rb"QUERY_STATUS\W{1,9}(value\W{1,4})?(OVERFLOW|ERROR)|(OVERFLOW|ERROR)\W{1,4}name\W{1,4}QUERY_STATUS"
    rb"|truncated result"
)


@dataclass(frozen=True)
class TableFile:
    """A file that its own reader opens as a table."""

    path: Path
    open: Callable[[], AbstractContextManager[Table]]
    centred: bool = False  # whether its positions run from -L/2 to L/2, and not from 0 to L
    box: float | None = None  # as its header states it, in the unit of the positions


def as_sources(tables: Tables) -> list[Any]:
    sources = list(tables) if isinstance(tables, list | tuple | Iterator) else [tables]
    if not sources:
        raise AvismError("name at least one input file")
    return [Path(source) if isinstance(source, str | os.PathLike) else source for source in sources]


def name_of(source: Any) -> Path:
    if isinstance(source, TableFile):
        return source.path
    return source if isinstance(source, Path) else Path(f"the {type(source).__name__}")


def split_part(source: Path) -> tuple[Path, str]:
    """Give the file and the name in FILE:NAME, or the path itself and no name."""
    file, _, part = str(source).rpartition(":")
    return (Path(file), part.strip("/")) if file and not source.exists() else (source, "")


def files_of(*tables: Tables) -> list[Path]:
    """List the files that are read for these tables. An argument that is None or empty has none."""
    sources = [each for given in tables for each in (as_sources(given) if is_given(given) else ())]
    return [split_part(name_of(source))[0] for source in sources if isinstance(source, Path | TableFile)]


def is_given(tables: Tables) -> bool:
    return tables is not None and not (isinstance(tables, list | tuple | str) and not tables)


def each_table(tables: Tables, read: Callable[[Table, Path], Any]) -> list[Any]:
    """Open each table, and collect what `read` makes of it and its name. Errors are given that name."""
    sources, shapes = as_sources(tables), defaultdict(list)
    with_arrays: list[Path] = []
    for source in sources if len(sources) > 1 else ():  # one short chunk does not show which axis has the rows
        has_arrays = isinstance(source, Path) and source.suffix in (".npy", ".npz", ".h5", ".hdf5")
        if has_arrays or not isinstance(source, Path | TableFile):
            with open_arrays(source) as arrays:
                with_arrays += [source] if arrays and isinstance(source, Path) and not split_part(source)[1] else []
                for array in arrays or ():
                    shapes[array.name].append(array.shape)
    if len(shapes) > 1 and len(with_arrays) == len(sources) and all(len(each) == 1 for each in shapes.values()):
        raise AvismError(
            f"{with_arrays[0]} and {with_arrays[1]} hold different columns, but files are joined by their rows; "
            "save the columns in one file"
        )
    results = []
    for source in sources:
        with open_table(source, shapes) as table:
            results.append(read(table, name_of(source)))
    return results


@contextmanager
def open_table(source: Any, shapes: Mapping[str, list[tuple[int, ...]]] | None = None) -> Iterator[Table]:
    """Open a table.

    Errors inside the block are given the file's name. FILE:NAME is one table of a file that holds several.
    """
    with reading(name_of(source)), ExitStack() as stack:
        if isinstance(source, TableFile):
            yield stack.enter_context(source.open())
            return
        path, loaded = _load(source, stack)
        if isinstance(source, Path):
            _refuse_truncated(path, source)
        if loaded is None:
            yield read_text(path, source)
        else:
            yield Table(as_columns(loaded[0], shapes or {}), metadata=loaded[1])


@contextmanager
def open_arrays(source: Any) -> Iterator[list[StoredArray] | None]:
    """Open a binary file's arrays, not yet read where the format allows that; or None for plain text."""
    with reading(name_of(source)), ExitStack() as stack:
        loaded = _load(source, stack)[1]
        yield loaded and loaded[0]


def metadata_of(source: Any) -> Metadata:
    """Read what the header of a binary file states."""
    with reading(name_of(source)), ExitStack() as stack:
        loaded = _load(source, stack)[1]
        return loaded[1] if loaded else Metadata()


def _refuse_truncated(path: Path, name: Path) -> None:
    with path.open("rb") as file:
        start = file.read(2**16)
        file.seek(max(file_size(file) - 2**14, 0))
        if mark := _TRUNCATED.search(start + file.read()):
            raise AvismError(
                f"{name}: the server cut this table short ({quote(mark[0].decode(errors='replace'))}), and the missing "
                "rows would look like voids; repeat the query with a higher limit on the rows, such as MAXREC"
            )


def _load(source: Any, stack: ExitStack) -> tuple[Path, Loaded | None]:
    if not isinstance(source, Path):
        return Path(), read_object(source)
    original, part = split_part(source)
    if original.is_dir():
        raise AvismError("this is a folder; name the files in it")
    path = stack.enter_context(unpacked(original))
    try:
        loaded = _by_content(path, original, part, stack)
    except (ValueError, TypeError, EOFError, Warning, zipfile.BadZipFile, zlib.error) as error:
        raise AvismError(
            f"the file is cut off, damaged or holds more than plain arrays ({error}); save it again"
        ) from None
    if not part:
        return path, loaded
    arrays, metadata = loaded or ([], Metadata())
    for fits in (lambda name: name == part, lambda name: name.lower() in (part.lower(), f"hdu{part}")):
        if chosen := [array for array in arrays if fits(array.part) or fits(array.name)]:
            return path, (chosen, metadata)
    known = dict.fromkeys(array.part if array.in_table else array.name for array in arrays)
    raise AvismError(
        f"there is no {quote(part)} in the file; it holds {', '.join(map(quote, list(known)[:20])) or 'text'}"
    )


def _by_content(path: Path, original: Path, part: str, stack: ExitStack) -> Loaded | None:
    with path.open("rb") as file:
        size, start = file_size(file), file.read(2**16)
    if is_hdf5(start):
        return read_hdf5(stack.enter_context(open_file(path)), part)
    if start.startswith(b"\x93NUMPY"):
        return stored_array("", np.load(path, mmap_mode="r")), Metadata()
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise AvismError("this is a spreadsheet or a zip archive; save the table as CSV")
        memory.require(sum(member.file_size for member in archive.infolist()), "this archive", "save it as HDF5")
        return read_object(dict(stack.enter_context(np.load(path))))
    if start.startswith(b"SIMPLE  ="):
        return read_fits(path, stack)
    if start.startswith(b"#ASDF"):
        raise AvismError(
            "this is an ASDF file, which is read only inside the folders of an Abacus simulation, such as halo_info/; "
            "put it back there, or save the table as FITS"
        )
    if start.startswith(b"PAR1"):
        return read_parquet(path, stack)
    if how := astropy_format(path, original, start):
        memory.require(4 * MEMORY_PER_BYTE * size, "a text table of this size", "save it as HDF5 or FITS")
        return read_with_astropy(path, how)
    return None
