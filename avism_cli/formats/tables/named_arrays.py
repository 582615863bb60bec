"""From named arrays, whichever file or object holds them, to a table's columns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ...runtime import memory
from ..units import Unit, parse_unit, unit_text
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
    columns, masks = [], {(array.part, array.name): array for array in arrays if array.name.endswith(".mask")}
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
        return np.asarray(values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values)
    items = [item.decode(errors="backslashreplace") if isinstance(item, bytes) else item for item in values.tolist()]
    return text_array(["" if item is None else str(item).rstrip() for item in items])
