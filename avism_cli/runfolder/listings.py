"""`voidsNNNNN` and `cubesNNNNN`. Both are a line on the run, then for each level a line and a table."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..model.catalogue import CUBE, VOID, Level
from ..model.errors import AvismError, reading
from ..model.grid import Array, Grid
from ..runtime import threads

_ROWS_AT_ONCE = 2**16
_BLANK = ord(" ")
_FORTRAN_MASS_UNIT = 10.98**3  # Msun; the masses of avism.x lack the cube of its internal unit of length


def write_voids_head(file: BinaryIO, levels: range, first: Grid) -> None:
    _write_line(file, len(levels), levels[0], levels[-1], *first.shape, float(first.box))


def write_voids(file: BinaryIO, level: Level) -> None:
    counts = level.number, level.cube_count, len(level.voids), level.parent_count
    _write_line(file, *counts, level.filling_fraction, level.mean_density)
    _write_table(file, level.voids)


def write_cubes_head(file: BinaryIO, levels: range) -> None:
    _write_line(file, len(levels), levels[0], levels[-1])


def write_cubes(file: BinaryIO, level: Level, cubes: Array) -> None:
    _write_line(file, level.number, len(cubes), len(level.voids))
    _write_table(file, cubes)


def read_levels(path: Path) -> list[Level]:
    """Read a catalogue, with its masses in Msun."""
    levels = read_levels_as_written(path)
    for level in levels if is_from_fortran(path) else ():
        level.voids["mass"] *= _FORTRAN_MASS_UNIT
    return levels


def read_levels_as_written(path: Path) -> list[Level]:
    with _lines(path) as lines:
        count, _, _, cells, _, _, box = next(lines).split()
        return [_read_level(lines, int(cells) << index, float(box)) for index in range(int(count))]


def is_from_fortran(path: Path) -> bool:
    """Say whether avism.x wrote a catalogue.

    avism.x pads the first number of a `voidsNNNNN` file with blanks, and this program does not.
    """
    with reading(path), path.open("rb") as file:
        return file.read(4) == b"    "


def read_cube_levels(path: Path) -> list[Array]:
    with _lines(path) as lines:
        count, _, _ = next(lines).split()
        levels = []
        for _ in range(int(count)):
            _, cubes, _ = map(int, next(lines).split())
            levels.append(_read_table(lines, cubes, CUBE))
        return levels


def as_stored(level: Level) -> Level:
    """Give the level as it would be read back from its file."""
    file = io.BytesIO()
    write_voids(file, level)
    return _read_level(iter(file.getvalue().decode().splitlines()), level.cells, float(_text(float(level.box))))


def _read_level(lines: Iterator[str], cells: int, box: float) -> Level:
    number, cubes, voids, parents, filling, density = next(lines).split()
    table = _read_table(lines, int(voids), VOID)
    return Level(int(number), cells, box, table, int(cubes), int(parents), float(filling), float(density))


def _text(value: float) -> str:
    return f"{value:d}" if isinstance(value, int) else f"{value:#.10g}"


def _write_line(file: BinaryIO, *values: float) -> None:
    file.write(" ".join(map(_text, values)).encode() + b"\n")


def _write_table(file: BinaryIO, table: Array) -> None:
    parts = threads.spans(len(table), _ROWS_AT_ONCE)
    file.writelines(threads.in_turn(lambda part: _as_text(table[part]).data, parts, threads.count()))


def _as_text(rows: Array) -> Array:
    """Make lines of bytes, with each column aligned to the right."""
    columns = []
    for name in rows.dtype.names or ():
        # The cubes' columns repeat a few values, and formatting is the slow part.
        values, which = np.unique(rows[name], return_inverse=True)
        form = "%20d" if values.dtype.kind == "i" else "%#20.10g"
        texts = np.frombuffer((form * len(values) % tuple(values.tolist())).encode(), np.uint8).reshape(-1, 20)
        columns += [texts[:, (texts != _BLANK).any(axis=0)][which], np.full((len(rows), 1), _BLANK, np.uint8)]
    columns[-1][:] = ord("\n")
    return np.hstack(columns).reshape(-1)


@contextmanager
def _lines(path: Path) -> Iterator[Iterator[str]]:
    with reading(path), path.open(encoding="utf-8-sig") as file:
        try:
            yield (line for line in file if line.strip())
        except (StopIteration, EOFError):
            raise AvismError("the file is empty or cut off; run the snapshot again") from None
        except ValueError as error:
            raise AvismError(f"this is not as avism writes it ({error}); run the snapshot again") from None


def _read_table(lines: Iterator[str], count: int, dtype: np.dtype) -> Array:
    rows = list(islice(lines, count))
    if len(rows) < count:
        raise EOFError
    return np.loadtxt(rows, dtype, ndmin=1) if rows else np.empty(0, dtype)
