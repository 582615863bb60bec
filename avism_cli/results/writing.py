"""Writing a table with its units, its descriptions and its header, in the format that its suffix names."""

import io
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array
from ..runtime import threads
from ..runtime.drafts import whole_file
from .columns import HEADER

_ROWS_AT_ONCE = 2**14
_FITS_COMMENT_STARTS = 33  # the place in a card, after a number
_UCDS = {"ra": "pos.eq.ra;meta.main", "dec": "pos.eq.dec;meta.main", "redshift": "src.redshift", "id": "meta.id"}


class TableContents(NamedTuple):
    columns: Mapping[str, Any]  # arrays, which may be masked
    units: Mapping[str, str]  # as FITS spells them, such as "Mpc3" or "solMass", with h as in "Mpc/h"
    descriptions: Mapping[str, str]
    header: Mapping[str, Any]
    arrays: Mapping[str, Array]  # that go beside the table


def write_table(path: Path, contents: TableContents) -> None:
    require_format(path, bool(contents.arrays))
    columns = {name: _plain(values) for name, values in contents.columns.items()}
    with whole_file(path) as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy's advice on the style of names and units
        try:
            _WRITERS[path.suffix.lower()](draft, contents._replace(columns=columns))
        except (ValueError, AssertionError) as error:
            raise AvismError(
                f"{path}: this format cannot hold a name or a value of the table ({str(error)[:120]}); "
                "write .parquet or .ecsv"
            ) from None


def require_format(path: Path, with_arrays: bool = False) -> None:
    suffixes = [".fits", ".hdf5", ".h5"] if with_arrays else list(_WRITERS)
    if path.suffix.lower() not in suffixes:
        raise AvismError(f"{path}: the suffix picks the format; end the name in {', '.join(suffixes)}")


def _plain(column: Any) -> Array:
    """Give a NumPy array. It is masked only if whole numbers are missing, and its fill value is then none of theirs."""
    values = np.asarray(column)
    if not np.ma.is_masked(column):
        return values
    if values.dtype.kind not in "iu":
        return np.where(column.mask, np.nan if values.dtype.kind in "fb" else "", values)
    limits = np.iinfo(values.dtype)
    if values.dtype.itemsize < 8 or values[~column.mask].max(initial=0) < 2**63:
        values = values.astype(np.int64) if limits.min == 0 or limits.min in values else values
    limits = np.iinfo(values.dtype)
    return np.ma.masked_array(values, column.mask, fill_value=limits.min or limits.max)


def _flat(contents: TableContents) -> TableContents:
    """Turn each column of vectors into several, which are numbered from 1."""
    columns: dict[str, Array] = {}
    units: dict[str, str] = {}
    descriptions: dict[str, str] = {}
    for name, values in contents.columns.items():
        parts = {name: values}
        if values.ndim > 1:
            vectors = values.reshape(len(values), math.prod(values.shape[1:]))
            parts = {f"{name}_{number}": each for number, each in enumerate(vectors.T, 1)}
        columns |= parts
        units |= dict.fromkeys(parts, contents.units[name]) if name in contents.units else {}
        descriptions |= dict.fromkeys(parts, contents.descriptions.get(name, ""))
    return contents._replace(columns=columns, units=units, descriptions=descriptions)


def _astropy_table(contents: TableContents, widens_bytes: bool = False) -> Any:
    """Make a table for astropy's writers. They take the h of a unit for an hour, and so keep its spelling."""
    from astropy import table, units

    columns = {}
    for name, values in contents.columns.items():
        is_byte = widens_bytes and values.dtype == np.int8
        columns[name] = values.astype(np.int16) if is_byte else values
    result = table.Table(columns, meta=dict(contents.header), copy=False)
    for name, column in result.columns.items():
        column.description = contents.descriptions.get(name)
        if name in contents.units:
            column.unit = units.Unit(contents.units[name], parse_strict="silent")
    return result


def _with_even_texts(contents: TableContents) -> TableContents:
    columns = {name: each.astype(str) if each.dtype == object else each for name, each in contents.columns.items()}
    return contents._replace(columns=columns)


def _write_csv(path: Path, contents: TableContents) -> None:
    """The units follow the names, and the header becomes columns whose names start with `run_`.

    pyarrow's own writer takes one thread, and quotes either all texts or none. So its functions put the lines together.
    """
    import pyarrow.compute as compute

    flat = _flat(contents)
    names = [f"{name} [{flat.units[name]}]" if name in flat.units else name for name in flat.columns]
    names += [f"run_{name}" for name in contents.header]
    ending = "".join(f",{_as_cells(np.array([value]))[0].as_py()}" for value in contents.header.values()) + "\n"

    def lines(rows: slice) -> Any:
        *cells, last = (_as_cells(values[rows]) for values in flat.columns.values())
        joined = compute.binary_join_element_wise(*cells, compute.binary_join_element_wise(last, ending, ""), ",")
        return joined.buffers()[2][: compute.sum(compute.binary_length(joined)).as_py()]

    parts = threads.spans(len(next(iter(flat.columns.values()))), _ROWS_AT_ONCE)
    with path.open("wb") as file, threads.using_chosen():
        file.write(",".join(_as_cells(np.array(names)).to_pylist()).encode() + b"\n")
        file.writelines(threads.in_turn(lines, parts, threads.count() + 1))


def _as_cells(values: Array) -> Any:
    """Give the texts of a column's cells. Flags are 0 and 1.

    A text that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    import pyarrow
    import pyarrow.compute as compute

    if values.dtype.kind not in "UO":
        kind = {"b": np.int8, "f": float}.get(values.dtype.kind, values.dtype.newbyteorder("="))
        return pyarrow.array(values.astype(kind, copy=False)).cast("string").fill_null("")
    texts = pyarrow.array(values.tolist(), "string").dictionary_encode()
    cells = texts.dictionary
    is_number = compute.match_substring_regex(cells, r"^.(\d+\.?\d*|\.\d+)$")
    is_formula = compute.and_not(compute.match_substring_regex(cells, r"^[-=+@\t\r]"), is_number)
    cells = compute.if_else(is_formula, compute.binary_join_element_wise("'", cells, ""), cells)
    quoted = compute.binary_join_element_wise('"', compute.replace_substring(cells, '"', '""'), '"', "")
    return compute.if_else(compute.match_substring_regex(cells, r'[,"\r\n]'), quoted, cells).take(texts.indices)


def _write_fits(path: Path, contents: TableContents) -> None:
    from astropy.io import fits

    try:
        extension = _fits_extension(contents)
    except UnicodeError:
        raise AvismError("FITS holds only ASCII text, and the table has other characters; write CSV or HDF5") from None
    for name, value in contents.header.items():
        value = _printable(value)
        comment = HEADER.get(name, "")
        is_room = max(len(str(value)) + 15, _FITS_COMMENT_STARTS) + len(comment) <= 80
        extension.header[name.upper()] = value, comment if is_room else ""
    images = [fits.ImageHDU(values, name=name.upper()) for name, values in contents.arrays.items()]
    image = io.BytesIO()  # astropy would replace the system's word on a failed write with its own
    fits.HDUList([fits.PrimaryHDU(), extension, *images]).writeto(image, "ignore")
    path.write_bytes(image.getbuffer())


def _fits_extension(contents: TableContents) -> Any:
    """Make the extension that holds a table. Texts of very uneven length go into a column of variable length."""
    from astropy.io import fits

    uneven = {name: values for name, values in contents.columns.items() if values.dtype == object}
    for name, values in contents.columns.items():
        name.encode("ascii")
        if np.ma.is_masked(values) and values.dtype == np.uint64:
            raise ValueError(f"{name} has missing values among numbers above 2^63")
    even = {name: values for name, values in contents.columns.items() if name not in uneven}
    even |= {name: _as_ascii(values) for name, values in even.items() if values.dtype.kind == "U"}
    table = _astropy_table(TableContents(even, {}, {}, {}, {}), widens_bytes=True)
    extension = fits.table_to_hdu(table, character_as_bytes=True)
    if uneven:
        "".join(text for values in uneven.values() for text in values).encode("ascii")
        columns = {name: fits.Column(name, "PA()", array=values) for name, values in uneven.items()}
        extension = fits.BinTableHDU.from_columns(
            [columns[name] if name in uneven else extension.columns[name] for name in contents.columns]
        )
    for number, column in enumerate(extension.columns, 1):
        column.unit = _printable(contents.units.get(column.name, "").replace("/s/Mpc", " s-1 Mpc-1")) or None
        if column.name in contents.descriptions:
            extension.header[f"TCOMM{number}"] = _printable(contents.descriptions[column.name])
    # TOPCAT reads the descriptions from TCOMM, and astropy from comments of its own.
    image = io.BytesIO()
    without_rows = {name: np.zeros(0) for name in contents.columns}
    _astropy_table(TableContents(without_rows, {}, contents.descriptions, {}, {})).write(image, format="fits")
    image.seek(0)
    extension.header.extend(card for card in fits.getheader(image, 1).cards if card.keyword == "COMMENT")
    return extension


def _as_ascii(texts: Array) -> Array:
    """Do what `astype(bytes)` does, many times as fast."""
    codes = np.ascontiguousarray(texts).reshape(*texts.shape, 1).view(np.uint32)
    if codes.max(initial=0) > 127:
        raise UnicodeError
    return codes.astype(np.uint8).view(f"S{codes.shape[-1]}")[..., 0]


def _printable(value: Any) -> Any:
    """Escape a text. A FITS header holds only printable ASCII."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value


def _write_hdf5(path: Path, contents: TableContents) -> None:
    import h5py

    image = io.BytesIO()  # HDF5 cannot recover from a failed write, so the file is put together in memory
    with h5py.File(image, "w") as file:
        fill_group(file, contents)
        file.update(contents.arrays)
    path.write_bytes(image.getbuffer())


def fill_group(group: Any, contents: TableContents) -> None:
    """Put a table into a group of an HDF5 file, with a dataset for each column."""
    import h5py

    group.attrs.update(contents.header)
    for name, values in contents.columns.items():
        is_text = values.dtype.kind in "UO"
        group[name] = np.asarray(values).astype(h5py.string_dtype()) if is_text else np.ma.filled(values)
        notes = {
            "unit": contents.units.get(name),
            "description": contents.descriptions.get(name),
            "_FillValue": values.fill_value if np.ma.is_masked(values) else None,
        }
        group[name].attrs.update({key: note for key, note in notes.items() if note is not None})


def _write_ecsv(path: Path, contents: TableContents) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        _astropy_table(_with_even_texts(contents)).write(file, format="ascii.ecsv")


def _write_parquet(path: Path, contents: TableContents) -> None:
    _astropy_table(_with_even_texts(contents)).write(path, format="parquet", overwrite=True)


def _write_votable(path: Path, contents: TableContents) -> None:
    from astropy.io import votable

    if huge := [name for name, each in contents.columns.items() if each.dtype == np.uint64 and (each >= 2**63).any()]:
        raise ValueError(f"{huge[0]} has numbers above 2^63")
    signed = {name: each.astype(np.int64) for name, each in contents.columns.items() if each.dtype.kind == "u"}
    table = _astropy_table(_with_even_texts(contents._replace(columns={**contents.columns, **signed})), True)
    for name in _UCDS.keys() & table.colnames:
        table[name].meta["ucd"] = _UCDS[name]
    file = votable.from_table(table)
    for name, value in contents.header.items():
        kind = {bool: "boolean", int: "long", float: "double", str: "unicodeChar"}[type(np.array(value).item())]
        size = "*" if isinstance(value, str) else None
        parameter = votable.tree.Param(file, f"run_{name}", f"run_{name}", value, kind, size)
        parameter.description = HEADER.get(name)
        file.get_first_table().params.append(parameter)
    with path.open("wb") as target:
        file.to_xml(target)


def _write_mrt(path: Path, contents: TableContents) -> None:
    """Write the machine-readable table of the AAS journals and the CDS. The header goes into its notes."""
    flat = _with_even_texts(_flat(contents))
    columns = {}
    for name, values in flat.columns.items():
        if not re.fullmatch(r"[!-~]+", name) or (values.dtype.kind == "U" and re.search("[^ -~]", "".join(values))):
            raise ValueError(f"{name!r} has a blank in its name, or more than printable ASCII")
        if values.dtype.kind == "f":
            values = values.astype(float)  # astropy takes a float32 for a text
            values = np.ma.masked_invalid(values) if not np.isfinite(values).all() else values
        columns[name] = values.astype(np.int8) if values.dtype == bool else values
    table, text = _astropy_table(flat._replace(columns=columns, header={})), io.StringIO()
    table.write(text, format="ascii.mrt")
    notes = "".join(f"\n    {name} = {_printable(value)}" for name, value in contents.header.items())
    path.write_text(text.getvalue().replace("\nNotes:", f"\nNote (G1): The settings of avism.{notes}", 1))


_WRITERS = {
    ".fits": _write_fits,
    ".hdf5": _write_hdf5,
    ".h5": _write_hdf5,
    ".csv": _write_csv,
    ".ecsv": _write_ecsv,
    ".vot": _write_votable,
    ".parquet": _write_parquet,
    ".mrt": _write_mrt,
}
