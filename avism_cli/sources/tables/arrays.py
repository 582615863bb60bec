"""Tables that a library reads as named arrays: HDF5, FITS, Parquet, astropy's text formats, and tables in memory."""

import codecs
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn

import numpy as np

from ...model.errors import AvismError, library_errors
from ...model.grid import Array
from ...model.units import Unit, parse_unit, unit_text
from ...runtime import memory
from ..hdf5 import require_filters, require_written, single_values, virtual_sources
from ..metadata import Metadata, code_units, dataset_unit, is_swift, read_metadata
from .header import metadata_in
from .table import Column, text_array

_MAX_COLUMNS = 1000
_MIN_ROWS = 16  # that tell a lone array's rows from its columns


@dataclass(frozen=True)
class StoredArray:
    """An array that is not read yet. `values` takes an index, and its result may be masked."""

    name: str
    shape: tuple[int, ...]
    values: Callable[[Any], Any]
    unit: Callable[[str], Unit | None] = lambda kind: None
    part: str = ""
    in_table: bool = False  # as a field, whose first axis is the rows


def stated(text: object) -> Callable[[str], Unit | None]:
    """Make the `unit` of a `StoredArray` whose unit is given as text."""
    plain = text.decode(errors="replace") if isinstance(text, bytes) else str(text or "")
    return lambda kind: parse_unit(plain)


def stored_fields(array: Any, part: str = "", units: Mapping[str, object] | None = None) -> list[StoredArray]:
    """Make the fields of a structured array."""
    return [
        StoredArray(
            name,
            (len(array), *array.dtype[name].shape),
            partial(lambda name, key: array[name][key], name),
            stated((units or {}).get(name)),
            part,
            in_table=True,
        )
        for name in array.dtype.names
    ]


def stored_array(name: str, array: Any) -> list[StoredArray]:
    """Wrap an array in memory, which may be structured, masked, or have astropy's unit."""
    unit = unit_text(array)
    array = array if isinstance(array, np.ndarray) else np.asarray(array)
    if array.dtype.names and array.ndim == 1:
        return stored_fields(array, name)
    plain = np.ma.masked_array(np.asarray(array), getattr(array, "mask", False))
    return [StoredArray(name, array.shape, plain.__getitem__, stated(unit))]


def as_columns(arrays: list[StoredArray], shapes: Mapping[str, list[tuple[int, ...]]]) -> list[Column]:
    """Make the columns of a table. `shapes` has those of the same names in the other files of the table."""
    columns = []
    masks = {(array.part, array.name): array for array in arrays if array.name.endswith(".mask")}
    for array in arrays:
        if mask := masks.get((array.part, f"{array.name}.mask")):  # as astropy writes missing values
            array = replace(array, values=partial(_masked, array, mask))
        if len(array.shape) == 1:
            keys: list[Any] = [slice(None)]
        elif len(array.shape) == 2 and min(array.shape) <= _MAX_COLUMNS:
            rows = _row_axis(array, arrays, shapes.get(array.name, []))
            keys = [index if rows else (slice(None), index) for index in range(array.shape[0 if rows else 1])]
            array = replace(array, values=partial(_refuse_shape, array)) if rows is None else array
        else:
            continue
        columns += [
            Column(
                array.name, partial(_numbers, array, key), partial(_texts, array, key), array.unit, index, array.part
            )
            for index, key in enumerate(keys)
        ]
    return columns


def _row_axis(array: StoredArray, siblings: list[StoredArray], elsewhere: list[tuple[int, ...]]) -> int | None:
    """Find the axis of the rows.

    The rows run along the axis that other arrays share, or that differs among files, or else the longer.
    """
    first, second = array.shape
    if array.in_table or second == 3:
        return 0
    beside = [other.shape for other in siblings if other.part == array.part]
    lengths = {shape[0] for shape in beside if len(shape) == 1 or shape[1:] == (3,)}
    if (first in lengths) != (second in lengths):
        return int(second in lengths)
    varies = [any(shape[axis] != array.shape[axis] for shape in elsewhere if len(shape) == 2) for axis in (0, 1)]
    if varies[0] != varies[1]:
        return int(varies[1])
    if first >= second:
        return 0
    return 1 if first == 3 or second >= _MIN_ROWS else None


def _masked(array: StoredArray, mask: StoredArray, key: Any) -> Any:
    return np.ma.masked_array(array.values(key), mask.values(key))


def _refuse_shape(array: StoredArray, key: Any) -> NoReturn:
    raise AvismError(
        f"an array of shape {array.shape} could have its rows along either axis; save it with named columns"
    )


def _read(array: StoredArray, key: Any) -> Any:
    memory.require(100 * max(array.shape), f"a table of {max(array.shape)} rows", "cut it down first")
    return np.ma.asanyarray(array.values(key))


def _numbers(array: StoredArray, key: Any) -> Array:
    values = _read(array, key)
    if values.dtype.kind in "iufb":
        return np.asarray(values.astype(np.float64).filled(np.nan))
    return np.array([_number(value) for value in values.tolist()], float)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _texts(array: StoredArray, key: Any) -> Array:
    values = _read(array, key)
    if values.dtype.kind in "iufb":
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if not np.ma.is_masked(values):
            return np.asarray(values)
        return values if values.dtype.kind in "iu" else (values * np.float32(1)).filled(np.nan)
    items = [item.decode(errors="backslashreplace") if isinstance(item, bytes) else item for item in values.tolist()]
    return text_array(["" if item is None else str(item).rstrip() for item in items])


Loaded = tuple[list[StoredArray], Metadata]

_UNIT_KEYS = ("unit", "units", "bunit")
_NULL_KEYS = ("_fillvalue", "missing_value", "null")
# A run of dashes marks a missing value. One dash alone is the sign of a declination.
_CDS: dict[str, Any] = {"format": "ascii.cds", "fill_values": [("-" * count, "0") for count in (0, *range(2, 20))]}
_ASTROPY_META = "__table_column_meta__"


def read_hdf5(file: Any, part: str) -> Loaded:
    """Open an HDF5 file. `part` is the group or the dataset that the user has named, if any."""
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item} if hasattr(item, "dtype") else {}))
    arrays, header_units = [], code_units(file)
    for name, dataset in datasets.items():
        if name.endswith(_ASTROPY_META) or dataset.shape is None:
            continue
        if dataset.dtype.names and dataset.ndim == 1:
            meta = datasets.get(f"{name}.{_ASTROPY_META}")
            units = {} if meta is None else _astropy_header([line.decode() for line in meta[:]])[0]
            listed = np.ravel(_attribute(dataset, _UNIT_KEYS))
            if len(listed) == len(dataset.dtype.names):
                units |= dict(zip(dataset.dtype.names, listed, strict=True))
            found = stored_fields(dataset, name, units)
        else:
            unit = partial(_hdf5_unit, dataset, header_units)
            found = [StoredArray(name, dataset.shape, dataset.__getitem__, unit, name.rpartition("/")[0])]
        arrays += [replace(array, values=partial(_hdf5_values, dataset, array.values)) for array in found]
    metadata = read_metadata(file)
    for group in reversed(PurePosixPath(part, "_").parents[:-1]):  # TNG's simulation.hdf5 has a header for each epoch
        if "Redshift" in getattr(file.get(f"{group}/Header"), "attrs", ()):
            metadata = replace(metadata, redshift=float(file[f"{group}/Header"].attrs["Redshift"]))
    notes = {**file.attrs, **(file["Header"].attrs if "Header" in file else {})}
    return arrays, replace(metadata if metadata.hubble else metadata_in(notes), keys=single_values(file))


def _attribute(dataset: Any, keys: tuple[str, ...]) -> Any:
    return next((dataset.attrs[key] for key in dataset.attrs if key.lower() in keys), None)


def _hdf5_unit(dataset: Any, header_units: dict[str, Unit], kind: str) -> Unit | None:
    text = _attribute(dataset, _UNIT_KEYS)
    if text is not None:
        return stated(np.ravel(text)[0])(kind)
    if own := dataset_unit(dataset, kind):
        return own
    name = dataset.name.rpartition("/")[2]
    if kind == "velocity" and "velocity" in header_units and not is_swift(dataset.file):
        power = {"GroupVel": -1, "SubhaloVel": 0, "Velocities": 0.5}.get(name)  # of a, in the family of Gadget
        return None if power is None else replace(header_units[kind], a=power)
    return header_units.get(kind)


def _hdf5_values(dataset: Any, read: Callable[[Any], Any], key: Any) -> Any:
    require_filters(dataset)
    require_written(dataset)
    virtual_sources(Path(dataset.file.filename), [dataset])
    values, null = read(key), _attribute(dataset, _NULL_KEYS)
    return values if null is None else np.ma.masked_where(values == np.ravel(null)[0], values)


def read_fits(path: Path, stack: ExitStack) -> Loaded:
    """Open a FITS file. Tables come before images, so that a column's number is its place in the table."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        units = stack.enter_context(fits.open(path))
        filled = [(index, unit) for index, unit in enumerate(units) if unit.data is not None]
    names = [unit.name for _, unit in filled]
    tables = []
    images = []
    notes = dict(units[0].header)
    for index, unit in filled:
        part = unit.name if unit.name and names.count(unit.name) == 1 else f"HDU{index}"
        notes |= dict(unit.header)
        if unit.is_image:
            images.append(
                StoredArray(part, unit.data.shape, unit.data.__getitem__, stated(unit.header.get("BUNIT")), part)
            )
            continue
        shapes = [unit.data.dtype[index].shape for index in range(len(unit.columns))]
        # TOPCAT's colfits holds each column as one long array, in a single row.
        is_by_column = (
            len(unit.data) == 1 and all(shapes) and len({shape[0] for shape in shapes}) == 1 and shapes[0][0] > 3
        )
        for number, column in enumerate(unit.columns, 1):
            remark = re.search(r"\[(.+)\]", unit.header.comments[f"TTYPE{number}"] if column.name else "")
            shape = (len(unit.data), *shapes[number - 1])
            if is_by_column:
                shape = tuple(length for length in shape if length > 1)
            values = partial(_fits_values, unit.data, column, shape)
            tables.append(
                StoredArray(column.name, shape, values, stated(column.unit or (remark and remark[1])), part, True)
            )
    return tables + images, metadata_in(notes)


def _fits_values(data: Any, column: Any, shape: tuple[int, ...], key: Any) -> Any:
    stored = data[column.name]
    values = np.asarray((stored if len(stored) == shape[0] else stored.reshape(shape))[key])
    if not isinstance(column.null, int):
        return values
    return np.ma.masked_where(values == column.null * (column.bscale or 1) + (column.bzero or 0), values)


def read_parquet(path: Path, stack: ExitStack) -> Loaded:
    from pyarrow import types
    from pyarrow.parquet import ParquetFile

    file = stack.enter_context(ParquetFile(path))
    schema = file.schema_arrow
    notes = {key.decode(): value.decode(errors="replace") for key, value in (schema.metadata or {}).items()}
    units, header = _astropy_header(notes["table_meta_yaml"].splitlines()) if "table_meta_yaml" in notes else ({}, {})

    def values(name: str, key: Any) -> Any:
        try:
            column = file.read([name]).column(0).combine_chunks()
        except ValueError as error:
            raise AvismError(f"the file is damaged ({error}); copy it again") from None
        width = getattr(column.type, "list_size", None)
        column = column.flatten() if width else column
        if column.null_count and types.is_integer(column.type):  # which would become floats
            plain = np.ma.masked_array(column.fill_null(0).to_numpy(), column.is_null().to_numpy(False))
        else:
            plain = column.to_numpy(zero_copy_only=False)
        return (plain.reshape(-1, width) if width else plain)[key]

    arrays = []
    for entry in schema:
        shape = (file.metadata.num_rows, *filter(None, [getattr(entry.type, "list_size", None)]))
        unit = (entry.metadata or {}).get(b"unit") or (entry.metadata or {}).get(b"units") or units.get(entry.name)
        arrays.append(StoredArray(entry.name, shape, partial(values, entry.name), stated(unit), in_table=True))
    return arrays, metadata_in(notes | header)


def _astropy_header(lines: list[str]) -> tuple[dict[str, object], dict[str, Any]]:
    """Read the units and the header that astropy has stored beside a table."""
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines)
    return {column["name"]: column.get("unit") for column in header["datatype"]}, dict(header.get("meta", {}))


def astropy_format(path: Path, original: Path, start: bytes) -> dict[str, Any] | None:
    """Say how astropy is to read a text file that starts so, if the file is in one of its formats."""
    readme = original.with_name("ReadMe")
    if start.lstrip(codecs.BOM_UTF8).startswith(b"# %ECSV"):
        return {"format": "ascii.ecsv"}
    if b"<VOTABLE" in start:
        if re.search(rb"<DATA>\s*<CSV", start):
            raise AvismError("its rows are a block of CSV, which no VOTable has; download it as a VOTable or as text")
        return {"format": "votable"}
    if b"Byte-by-byte Description" in start:
        return _CDS
    if re.match(rb"(\\.*\n|\s*\n)*(\|.*\|\s*\n){1,4}(?!\|)", start):
        return {"format": "ascii.ipac"}
    described = rb"Byte-by-byte Description of file:.*\b" + re.escape(os.fsencode(path.name))
    if readme.is_file() and re.search(described, readme.read_bytes()):
        return _CDS | {"readme": str(readme)}
    return None


def read_with_astropy(path: Path, how: dict[str, Any]) -> Loaded:
    from astropy.table import Table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units and other matters that are checked here
        with library_errors("astropy", f"it as a {how['format']} table"):
            if how["format"] != "votable":
                tables = {"": Table.read(path, **how)}
            elif re.search(rb"<STREAM[^>]*href", path.read_bytes()):
                raise AvismError("its rows are in another file, which is not fetched; save it with its data inside")
            else:
                from astropy.io.votable import parse

                tables = {}
                for number, table in enumerate(parse(str(path)).iter_tables(), 1):
                    tables[str(number)] = table.to_table(use_names_over_ids=True)
                    own = {each.name[4:]: each.value for each in table.params if each.name.startswith("run_")}
                    tables[str(number)].meta.update(own)  # the header of a table that avism wrote
    parts = [(part, read_object(table)) for part, table in tables.items()]
    arrays = [replace(array, part=part) for part, (found, _) in parts for array in found]
    return arrays, parts[0][1][1] if parts else Metadata()


def read_object(table: Any) -> Loaded:
    """Read an astropy Table, a DataFrame, a dict of arrays, or an array."""
    if isinstance(table, np.ndarray):
        return stored_array("", table), Metadata()
    elif hasattr(table, "iloc") and not hasattr(table, "colnames"):
        named = [(name, _of_pandas(column)) for name, column in table.items()]
    elif hasattr(table, "colnames") or isinstance(table, Mapping):
        named = [(name, table[name]) for name in table.keys()]  # noqa: SIM118, since a Table iterates over its rows
    else:
        raise AvismError(f"a table is a path, an astropy Table, a DataFrame, an array or a dict, not {type(table)}")
    arrays = [each for name, values in named for each in stored_array(name if isinstance(name, str) else "", values)]
    rows_first = hasattr(table, "colnames")
    arrays = [replace(each, in_table=each.in_table or rows_first) for each in arrays]
    return arrays, metadata_in(getattr(table, "meta", {}))


def _of_pandas(column: Any) -> Array:
    if not column.hasnans:
        return column.to_numpy()
    kind = getattr(column.dtype, "numpy_dtype", column.dtype)
    if kind.kind in "iufb":
        return np.ma.masked_array(column.to_numpy(kind, na_value=0), column.isna().to_numpy())
    return column.to_numpy(object, na_value=None)
