"""Writing a table with its units and its header as CSV, FITS or HDF5."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..model.catalogue import table_of
from ..model.errors import AvismError
from ..model.grid import Array
from ..runtime.drafts import whole_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(
    path: Path,
    table: Array,
    units: Mapping[str, str] | None = None,
    facts: Mapping[str, Any] | None = None,
    arrays: Mapping[str, Array] | None = None,
) -> None:
    """Write a table. `table` is a structured array. Units are written as FITS spells them, such as "Mpc3" or "solMass".

    `facts` go into the header, or in CSV into columns named `run_...`. Other `arrays` go beside the table.
    """
    require_format(path, bool(arrays))
    with whole_file(path) as draft:
        _WRITERS[path.suffix.lower()](draft, table, units or {}, facts or {}, arrays or {})


def require_format(path: Path, with_arrays: bool = False) -> None:
    suffixes = [suffix for suffix in _WRITERS if suffix != ".csv" or not with_arrays]
    if path.suffix.lower() not in suffixes:
        raise AvismError(f"{path}: the suffix picks the format; end the name in {', '.join(suffixes)}")


def _write_csv(
    path: Path, table: Array, units: Mapping[str, str], facts: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    import pyarrow
    import pyarrow.csv

    columns: dict[str, Any] = {}
    for name in table.dtype.names or ():
        values = _as_cells(table[name])
        if values.ndim == 1:
            columns[f"{name} [{units[name]}]" if name in units else name] = values
        else:  # a column of vectors becomes several
            columns |= {f"{name}_{number}": each for number, each in enumerate(values.T, 1)}
    for name, value in facts.items():
        columns[f"run_{name}"] = pyarrow.repeat(_as_cells(np.array([value])).item(), len(table))
    cells, header = pyarrow.table(columns), io.StringIO()
    csv.writer(header).writerow(columns)
    # pyarrow quotes either all texts or none, and simple readers such as awk keep the quotes.
    texts = (text for column in cells.columns if column.type == "string" for text in column.unique().to_pylist())
    quoting = "needed" if re.search(r'[,"\r\n]', "".join(texts)) else "none"
    with path.open("wb") as file:
        file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        pyarrow.csv.write_csv(cells, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting))


def _as_cells(values: Array) -> Array:
    """Give flags as 0 and 1. Put an apostrophe before a text that a spreadsheet would run as a formula."""
    if values.dtype.kind == "b":
        return values.astype(np.int8)
    if values.dtype.kind not in "UO":
        return values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("="))
    return np.array([f"'{text}" if _looks_like_formula(text) else text for text in values.tolist()], object)


def _looks_like_formula(text: str) -> bool:
    is_signed_number = text[1:].replace(".", "", 1).isdecimal()
    return text.startswith(_FORMULA_STARTS) and not is_signed_number


def _write_fits(
    path: Path, table: Array, units: Mapping[str, str], facts: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    from astropy.io import fits

    try:
        result = _fits_table(table)
        for column in result.columns:
            column.unit = units.get(column.name)  # as they are spelled, since astropy would take an h for an hour
        result.header.update({name.upper(): _printable(value) for name, value in facts.items()})
        images = [fits.ImageHDU(values, name=name.upper()) for name, values in arrays.items()]
        image = io.BytesIO()  # astropy would replace the system's word on a failed write with its own
        fits.HDUList([fits.PrimaryHDU(), result, *images]).writeto(image)
        path.write_bytes(image.getbuffer())
    except UnicodeError:
        raise AvismError("FITS holds only ASCII text, and the table has other characters; write CSV or HDF5") from None


def _printable(value: Any) -> Any:
    """Escape a text. A FITS header holds only printable ASCII."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value


def _fits_table(table: Array) -> Any:
    """Make the extension that holds a table. Texts of very uneven length go into a column of variable length."""
    from astropy.io import fits
    from astropy.table import Table

    names = table.dtype.names or ()
    uneven = [name for name in names if table.dtype[name].kind == "O"]
    plain = table_of({name: table[name] for name in names if name not in uneven})
    result = fits.table_to_hdu(Table(plain))
    if not uneven:
        return result
    for name in uneven:
        "".join(table[name]).encode("ascii")
    return fits.BinTableHDU.from_columns(
        [fits.Column(name, "PA()", array=table[name]) if name in uneven else result.columns[name] for name in names]
    )


def _write_hdf5(
    path: Path, table: Array, units: Mapping[str, str], facts: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    import h5py

    image = io.BytesIO()  # HDF5 cannot recover from a failed write, so the file is put together in memory
    with h5py.File(image, "w") as file:
        fill_group(file, table, units, facts)
        file.update(arrays)

    path.write_bytes(image.getbuffer())


def fill_group(group: Any, table: Array, units: Mapping[str, str], facts: Mapping[str, Any]) -> None:
    """Put a table into a group of an HDF5 file, with a dataset for each column."""
    import h5py

    group.attrs.update(facts)
    for name in table.dtype.names or ():
        column = table[name]
        group[name] = column.astype(h5py.string_dtype()) if column.dtype.kind in "UO" else column
        if name in units:
            group[name].attrs["unit"] = units[name]


_WRITERS = {".csv": _write_csv, ".fits": _write_fits, ".hdf5": _write_hdf5, ".h5": _write_hdf5}
