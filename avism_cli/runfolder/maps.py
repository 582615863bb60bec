"""A snapshot's `mapNNNNN`, the `shapesNNNNN.npz` that stand in for it, and the writer of all its files.

The map has for each level the labels, delta and divergence, as a plain stream or as Fortran records. A level's delta
and divergence are finished before its voids are, so one more thread writes them while the finder works.

A float32 delta near -1 has lost the last digits of 1 + delta. `digitsNNNNN.bin` holds 1 + delta for these cells, level
by level in storage order, so that a later run can start from exactly the same fields.

In the shapes, for level L, the arrays `L/lengths` and `L/labels` hold the map's labels in storage order, as runs of
equal labels. Each measurement of the voids has the arrays `L/NAME/0`, `L/NAME/1` and so on.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..model.catalogue import LabelledLevel, Level, Map
from ..model.errors import AvismError, reading
from ..model.grid import Array, Planes
from ..runtime import threads
from ..runtime.memory import drop_from_cache
from ..runtime.progress import stage
from ..sources.records import Record, file_size, frame_record, record_order, scan
from . import listings
from .config import Config
from .layout import output_name

_FIELDS, _DTYPES = ("labels", "delta", "divergence"), ("<i4", "<f4", "<f4")

_PARTS_PER_FLUSH = 16  # each of 1 MB or more


class MapWriter:
    """Every array has its place in the file from the start, so they can be written in any order, by any thread."""

    def __init__(self, file: BinaryIO, sides: list[int], as_records: bool) -> None:
        self._file, self._records, place = file, [], 0
        for size in (4 * side**3 for side in sides for _ in _DTYPES):
            record = frame_record(file, place, size) if as_records else Record.plain(place, size)
            self._records.append(record)
            place = record.end if as_records else place + size

    def write(self, index: int, field: str, planes: Planes, part: slice) -> None:
        """Some planes of a field of the level with this index."""
        record = self._records[index * len(_DTYPES) + _FIELDS.index(field)]
        record.write_from(self._file, 4 * part.start * len(planes) ** 2, np.ascontiguousarray(planes[part]))


@dataclass(frozen=True)
class Delta:
    """The density contrast, from 1 + delta."""

    density: Planes

    def __len__(self) -> int:
        return len(self.density)

    def __getitem__(self, planes: slice) -> Array:
        return self.density[planes] - np.float32(1)


def _has_lost_digits(delta: Array, mask: Array | None) -> Array:
    has_lost = (delta <= -0.5) | (delta >= 2**24)
    return has_lost if mask is None else has_lost & mask


def _add_digits(path: Path, density: Array, mask: Array | None) -> None:
    with path.open("ab") as file:
        for part in threads.slabs(len(density)):
            has_lost = _has_lost_digits(density[part] - np.float32(1), None if mask is None else mask[part])
            file.write(density[part][has_lost].data)
        file.flush()
        os.fsync(file.fileno())


def exact_density(delta: Array, mask: Array | None, digits: BinaryIO) -> Array:
    """Give 1 + delta of a level as the gridding gave it. This reads the level's part of the file of digits."""
    density = np.empty(delta.shape, np.float32)
    for part in threads.slabs(len(delta)):
        np.add(delta[part], np.float32(1), out=density[part])
        has_lost = _has_lost_digits(delta[part], None if mask is None else mask[part])
        density[part][has_lost] = np.fromfile(digits, "<f4", np.count_nonzero(has_lost))
    return density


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


class PackedLabels(NamedTuple):
    cells: int
    ends: Array  # of the runs
    labels: Array

    @classmethod
    def of(cls, labels: Array) -> "PackedLabels":
        """Pack labels [z, y, x]."""

        def pack(part: slice) -> tuple[Array, Array]:
            flat = labels[part].reshape(-1)
            lasts = np.append(np.flatnonzero(flat[1:] != flat[:-1]), len(flat) - 1)
            return part.start * len(labels) ** 2 + lasts + 1, flat[lasts]

        ends, values = map(np.concatenate, zip(*threads.each(pack, threads.slabs(len(labels))), strict=True))
        return cls(len(labels), ends, values)

    def at(self, cells: Array) -> Array:
        """Give the labels of the cells x, y, z (3, n)."""
        x, y, z = cells.astype(np.int64)
        return self.labels[self.ends.searchsorted((z * self.cells + y) * self.cells + x, "right")]

    def whole(self) -> Array:
        """Give the labels [x, y, z]."""
        return self.labels.repeat(np.diff(self.ends, prepend=0)).reshape((self.cells,) * 3).T


class Shapes(NamedTuple):
    labels: dict[int, PackedLabels]  # by the level's number
    measurements: dict[tuple[str, int], Any]  # an array or a tuple of arrays, by the name and the level's number


def write_shapes(path: Path, shapes: Shapes) -> None:
    arrays: dict[str, Any] = {}
    for level, packed in shapes.labels.items():
        arrays |= {f"{level}/lengths": np.diff(packed.ends, prepend=0).astype("<u4"), f"{level}/labels": packed.labels}
    for (name, level), values in shapes.measurements.items():
        parts = values if isinstance(values, tuple) else (values,)
        arrays |= {f"{level}/{name}/{index}": part for index, part in enumerate(parts)}
    np.savez_compressed(path, **arrays)


def read_shapes(path: Path, levels: Sequence[Level]) -> Shapes:
    """Read the shapes of all levels, and hold them against the levels' voids."""
    labels, parts = {}, defaultdict(list)
    with reading(path), path.open("rb") as file:
        try:
            with np.load(file) as stored:
                for level in levels:
                    ends = stored[f"{level.number}/lengths"].cumsum(dtype=np.int64)
                    labels[level.number] = PackedLabels(level.cells, ends, stored[f"{level.number}/labels"])
                for key in stored:
                    if key.count("/") == 2:
                        number, name, _ = key.split("/")
                        parts[name, int(number)].append(stored[key])
            are_own = all(_fits(labels[level.number], level) for level in levels)
        except MemoryError:
            raise
        except Exception:  # a damaged archive can show as nearly any error
            are_own = False
        if not are_own:
            raise AvismError("the file is cut off, damaged or from another run; run the snapshot again")
    return Shapes(labels, {key: tuple(values) if len(values) > 1 else values[0] for key, values in parts.items()})


def _fits(packed: PackedLabels, level: Level) -> bool:
    """Say whether the labels fill the level's grid, and give each void its volume."""
    ids, in_voids = level.voids["id"], packed.labels > 0
    cells = np.bincount(packed.labels[in_voids], np.diff(packed.ends, prepend=0)[in_voids], ids.max(initial=0) + 1)
    expected = level.voids["volume"] / (level.box / level.cells) ** 3
    return packed.ends[-1] == level.cells**3 and np.allclose(cells[ids], expected, rtol=1e-3, atol=0.5)


class OutputWriter:
    """Takes each level's fields, and then its voids."""

    def __init__(self, folder: Path, number: int, config: Config, stack: ExitStack) -> None:
        def create(kind: str) -> BinaryIO:
            return stack.enter_context((folder / output_name(kind, number)).open("wb"))

        self._voids = create("voids")
        self._map_file = None if config.no_map else create("map")
        self._digits = folder / output_name("digits", number)
        self._cubes = create("cubes") if config.write_cubes else None
        sides = [grid.cells for grid in config.grids]
        self._map = self._map_file and MapWriter(self._map_file, sides, config.map_records)
        self._index = 0
        self._parts = count(1)
        self._thread = ThreadPoolExecutor(1, "avism-writer")
        self._pending = list[Future[None]]()
        stack.callback(self._thread.shutdown, cancel_futures=True)
        listings.write_voids_head(self._voids, config.levels, config.grids[0])
        if self._cubes:
            listings.write_cubes_head(self._cubes, config.levels)

    def start_fields(self, delta: Planes, divergence: Planes) -> Callable[[], None]:
        """Start to write the fields, and return a call that waits until the divergence is written."""

        def write(name: str, planes: Planes) -> None:
            for part in threads.slabs(len(planes)):
                self._write(name, planes, part)

        fields = {"divergence": divergence, "delta": delta}
        self._pending = [self._thread.submit(write, *field) for field in fields.items()]
        return self._pending[0].result

    def start_digits(self, density: Array, mask: Array | None) -> None:
        """Start to write the digits of the level whose fields were started last."""
        self._pending.append(self._thread.submit(_add_digits, self._digits, density, mask))

    def add_voids(self, found: LabelledLevel) -> None:
        with stage("writing"):
            self._pending.append(self._thread.submit(listings.write_voids, self._voids, found.level))
            threads.each(partial(self._write, "labels", found.labels), threads.slabs(found.level.cells))
            if self._cubes and found.cubes is not None:
                listings.write_cubes(self._cubes, found.level, found.cubes)
            for future in self._pending:
                future.result()
        self._index += 1

    def _write(self, name: str, planes: Planes, part: slice) -> None:
        if not (self._map and self._map_file):
            return
        self._map.write(self._index, name, planes, part)
        if next(self._parts) % _PARTS_PER_FLUSH == 0:
            # This sets the disk to work without waiting for it, and frees the cache's pages that it has finished.
            drop_from_cache(self._map_file.fileno())

    def sync(self) -> None:
        """Flush the files to disk before they get their names, in case the node dies."""
        with stage("writing"):
            for file in filter(None, (self._voids, self._map_file, self._cubes)):
                file.flush()
                os.fsync(file.fileno())


@contextmanager
def writing_files(folder: Path, number: int, config: Config) -> Iterator[OutputWriter]:
    with ExitStack() as stack:
        writer = OutputWriter(folder, number, config, stack)
        yield writer
        writer.sync()
