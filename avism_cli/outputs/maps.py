"""`mapNNNNN`: for each level the labels, delta and divergence, as a plain stream or as Fortran records."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..formats.records import Record, file_size, record_order, scan, write_records
from ..model.catalogue import Level, Map
from ..model.errors import AvismError, reading
from ..model.grid import Array

_DTYPES = ("<i4", "<f4", "<f4")


def write_map(file: BinaryIO, fields: Map, as_records: bool) -> None:
    arrays = [field.T for field in (fields.labels, fields.delta, fields.divergence)]
    if as_records:
        write_records(file, arrays)
    else:
        file.writelines(np.ascontiguousarray(array).data for array in arrays)


def read_maps(path: Path, levels: list[Level]) -> list[Map]:
    """Memory-mapped. Changing an array does not change the file."""
    sizes = [4 * level.cells**3 for level in levels for _ in _DTYPES]
    with reading(path), path.open("rb") as file:
        if file_size(file) == sum(sizes):
            records = [Record.plain(sum(sizes[:index]), size) for index, size in enumerate(sizes)]
        else:
            records = list(scan(file, "little")) if record_order(file, 2**31) else []
        if [record.size for record in records] != sizes:
            raise AvismError(
                f"it has {file_size(file)} bytes where its catalogue calls for {sum(sizes)}; "
                "it is cut off or from another run"
            )
        remaining = iter(records)
        return [Map(*(_array(file, next(remaining), dtype, level.cells) for dtype in _DTYPES)) for level in levels]


def _array(file: BinaryIO, record: Record, dtype: str, cells: int) -> Array:
    if len(record.offsets) == 1:
        return np.memmap(file, dtype, "c", record.offsets[0], (cells,) * 3).T
    array = np.empty((cells,) * 3, dtype)  # a record in pieces cannot be mapped
    record.read_into(file, 0, array)
    return array.T
