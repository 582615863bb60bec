"""Writing a table with units as CSV, FITS or HDF5, by the file's suffix."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...model.errors import AvismError, import_extra, writing
from ...model.grid import Array
from ...runtime.drafts import whole_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: Path, table: Array, units: Mapping[str, str] | None = None) -> None:
    """`table` is a structured array. Units are written as FITS spells them, such as "Mpc3" or "solMass"."""
    writers = {".csv": _write_csv, ".fits": _write_fits, ".hdf5": _write_hdf5, ".h5": _write_hdf5}
    if path.suffix.lower() not in writers:
        raise AvismError(f"{path}: the suffix picks the format; end the name in {', '.join(writers)}")
    with writing(path), whole_file(path) as draft:
        writers[path.suffix.lower()](draft, table, units or {})


def table_of(columns: Mapping[str, Array]) -> Array:
    table = np.empty(len(next(iter(columns.values()))), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        table[name] = values
    return table


def _write_csv(path: Path, table: Array, units: Mapping[str, str]) -> None:
    def cell(value: object) -> object:
        if (
            isinstance(value, str)
            and value.startswith(_FORMULA_STARTS)
            and not value[1:].replace(".", "", 1).isdecimal()
        ):
            return f"'{value}"  # or a spreadsheet would run it
        return int(value) if isinstance(value, bool) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(f"{name} [{units[name]}]" if name in units else name for name in table.dtype.names or ())
        writer.writerows(map(cell, row.item()) for row in table)


def _write_fits(path: Path, table: Array, units: Mapping[str, str]) -> None:
    result = import_extra("astropy.table", "astro").Table(table, units=dict(units))
    try:
        result.write(path, format="fits")
    except UnicodeError:
        raise AvismError("FITS holds only ASCII text, and the table has other characters; write CSV or HDF5") from None


def _write_hdf5(path: Path, table: Array, units: Mapping[str, str]) -> None:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        for name in table.dtype.names or ():
            column = table[name]
            file[name] = column.astype(h5py.string_dtype()) if column.dtype.kind == "U" else column
            if name in units:
                file[name].attrs["unit"] = units[name]
