"""The table that an analysis returns, and writing it with its units as CSV, FITS or HDF5."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ...model.parameters import LIGHT_SPEED
from ...runtime.drafts import require_free, whole_file
from ..arguments import public
from ..files import StrPath

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class ResultTable(np.ndarray):  # type: ignore[type-arg, unused-ignore]
    """A NumPy structured array that also has units and a header. Its columns are plain arrays.

    Attributes
    ----------
    units : dict
        The unit of each column that has one, as text.
    meta : dict
        The header: the cosmology, the cuts, the number of voids and so on.
    arrays : dict
        The arrays that go with the table, such as a covariance matrix. A part of the table has none.

    Examples
    --------
    >>> table = avism_cli.export("demo").to_astropy()
    """

    units: dict[str, str]
    meta: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def of(
        cls,
        rows: Array,
        units: Mapping[str, str],
        meta: Mapping[str, Any],
        arrays: Mapping[str, Array] | None = None,
    ) -> "ResultTable":
        """:meta private:"""
        table = np.asarray(rows).view(cls)
        table.units = {name: unit for name, unit in units.items() if name in (rows.dtype.names or ())}
        table.meta, table.arrays = dict(meta), dict(arrays or {})
        return table

    def __array_finalize__(self, source: Any) -> None:
        self.units, self.meta, self.arrays = dict(getattr(source, "units", {})), dict(getattr(source, "meta", {})), {}

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def copy(self, order: Any = "C") -> "ResultTable":
        """:meta private:"""
        arrays = {name: values.copy() for name, values in self.arrays.items()}
        return ResultTable.of(np.asarray(self).copy(order), self.units, self.meta, arrays)

    def __copy__(self) -> "ResultTable":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "ResultTable":
        return self.copy()

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result[()] if return_scalar else result

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != other

    def __reduce_ex__(self, protocol: Any) -> Any:
        return ResultTable.of, (np.asarray(self), self.units, self.meta, self.arrays)

    @public(self="table")
    def write(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the table with its units, its header and its arrays.

        Parameters
        ----------
        path : path
            A name that ends in .csv, .fits or .hdf5. CSV cannot hold arrays such as a covariance.
        overwrite : bool
            Replace a file that exists.
        """
        require_format(Path(path), bool(self.arrays))
        require_free(Path(path), overwrite)
        names = [name for name in self.dtype.names or () if name not in self.arrays]
        write_table(Path(path), np.asarray(self)[names], self.units, self.meta, self.arrays)

    def to_astropy(self) -> Any:
        """Convert the table for astropy.

        Returns
        -------
        astropy.table.Table
            The columns with their units, in which h is `astropy.cosmology.units.littleh`. Its `meta` is the header.
        """
        from astropy.table import Table

        columns = {name: self[name] for name in self.dtype.names or ()}
        units = {name: _astropy_unit(text) for name, text in self.units.items()}
        return Table(columns, units=units, meta=self.meta)


def _astropy_unit(text: str) -> Any:
    from astropy import units
    from astropy.cosmology.units import littleh

    littleh = littleh
    if divisor := re.search(r"/\((\d+) Mpc\)", text):
        return units.Unit(_astropy_unit(text.replace(divisor[0], "/Mpc")) / int(divisor[1]))
    if text.startswith(("c/", "c ")):
        return units.Unit(float(LIGHT_SPEED) * _astropy_unit(f"km s-1 {text[1:].strip()}"))
    with units.add_enabled_units([littleh]):
        return units.Unit(re.sub(r"\bh(?=\d|\b)", "littleh", text), parse_strict="silent")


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


def table_of(columns: Mapping[str, Array]) -> Array:
    table = np.empty(
        len(next(iter(columns.values()))), [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    )
    for name, values in columns.items():
        table[name] = values
    return table


def _write_csv(
    path: Path, table: Array, units: Mapping[str, str], facts: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    def cell(value: object) -> object:
        if isinstance(value, str) and _looks_like_formula(value):
            return f"'{value}"  # or a spreadsheet would run it
        return int(value) if isinstance(value, bool) else value

    columns: dict[str, Array] = {}
    for name in table.dtype.names or ():  # a column of vectors becomes several, numbered from 1
        values = table[name]
        columns |= {name: values} if values.ndim == 1 else {f"{name}_{k}": each for k, each in enumerate(values.T, 1)}
    table, constants = table_of(columns), list(map(cell, facts.values()))
    names = [*columns, *(f"run_{name}" for name in facts)]
    titles = [f"{name} [{units[name]}]" if name in units else name for name in names]
    with path.open("w", newline="", encoding="utf-8") as file:
        # The writer quotes a carriage return only if its lines end in one.
        writer = csv.writer(SimpleNamespace(write=lambda line: file.write(line[:-2] + "\n")), lineterminator="\r\n")
        writer.writerow(titles)
        for row in table:
            writer.writerow([*map(cell, row.item()), *constants])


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
