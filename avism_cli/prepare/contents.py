"""The content of a run folder's input files in their standard forms, and choosing a grid for it."""

import struct
from collections.abc import Callable, Iterable
from typing import BinaryIO

import numpy as np

from ..config import Config, render_config
from ..folder.conversion import Content
from ..folder.layout import DISPLACEMENT
from ..formats.mask import mask_bytes
from ..formats.records import write_records
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.parameters import checked_redshift
from ..readers.binary import passes_for_float64
from ..runtime import memory

TRACER_NEIGHBOURS = 16
RANDOMS_EACH = 8  # they are gridded with 8 times the neighbours, so this smooths them as much as the tracers
_TRACERS_PER_CELL = 0.17  # just enough for that many neighbours to draw no warning
_MOST_CELLS = 512


def cells_for(box: float, tracers_per_volume: float) -> int:
    """The finest grid that tracers of this density support, with cells no smaller than 1 Mpc."""
    cells = min(box * np.cbrt(tracers_per_volume / _TRACERS_PER_CELL), box, _MOST_CELLS)
    return max(8, int(cells) // 4 * 4)


def mask_of(contains: Callable[[Array], Array], grid: Grid) -> Array:
    """The cells [z, y, x] whose centres, given as (3, ...), a volume contains."""
    memory.require(2 * grid.cells**3, "the mask", "give fewer --cells")
    centres = grid.position(np.arange(grid.cells))
    mask = np.array([contains(np.array(np.broadcast_arrays(centres, centres[:, None], z))) for z in centres])
    if not mask.any():
        raise AvismError("no cell's centre lies inside the data's volume; give more --cells")
    return mask


def text(content: str) -> Content:
    return lambda file: file.write(content.encode())


def config_file(config: Config) -> Content:
    return text(render_config(config.checked()))


def particle_file(columns: list[Array], redshift: float) -> Content:
    """x, y, z in Mpc, then vx, vy, vz in km/s if there are any, then the mass in Msun."""
    stored = np.float32(checked_redshift(redshift))
    if passes_for_float64(struct.unpack("<d", bytes(4) + stored.tobytes())[0]):
        stored = np.nextafter(stored, np.float32(0))  # so that the header can be read in only one way
    return _records(struct.pack("<qf", len(columns[0]), stored), columns)


def randoms_file(columns: list[Array]) -> Content:
    return _records(struct.pack("<i", len(columns[0])), columns)


def grid_file(fields: list[Array], redshift: float) -> Content:
    """Delta, then vx, vy, vz in km/s if there are any, each indexed [z, y, x]."""
    return _records(struct.pack("<f", checked_redshift(redshift)), fields)


def displacement_file(shifts: Array | None) -> dict[str, Content]:
    return {} if shifts is None else {DISPLACEMENT: lambda file: np.save(file, shifts)}


def mask_file(mask: Array, box: float) -> Content:
    return lambda file: file.write(mask_bytes(mask, box))


def _records(header: bytes, arrays: Iterable[Array]) -> Content:
    def write(file: BinaryIO) -> None:
        write_records(file, [np.frombuffer(header, np.uint8)])
        write_records(file, (np.asarray(array, "<f4") for array in arrays))

    return write
