"""The content of a run folder's input files in their standard forms."""

import struct
from collections.abc import Callable, Iterable
from typing import BinaryIO

import numpy as np

from ..config import Config, render_config
from ..folder.conversion import Writer
from ..formats.mask import write_mask
from ..formats.records import write_records
from ..model.errors import AvismError, Option
from ..model.grid import Array, Grid
from ..model.parameters import checked_redshift
from ..readers.binary import passes_for_float64
from ..runtime import memory

TRACER_NEIGHBOURS = 16
RANDOMS_EACH = 8  # they are gridded with 8 times the neighbours, so this smooths them as much as the tracers


def mask_of(contains: Callable[[Array], Array], grid: Grid) -> Array:
    """The cells [z, y, x] whose centres, given as (3, ...), a volume contains."""
    require_mask_memory(grid)
    centres = grid.position(np.arange(grid.cells))
    return filled(np.array([contains(np.array(np.broadcast_arrays(centres, centres[:, None], z))) for z in centres]))


def require_mask_memory(grid: Grid) -> None:
    memory.require(2 * grid.cells**3, "the mask", f"give fewer {Option('cells')}")


def filled(mask: Array) -> Array:
    if not mask.any():
        raise AvismError(f"no cell's centre lies inside the data's volume; give more {Option('cells')}")
    return mask


def text(content: str) -> Writer:
    return lambda file: file.write(content.encode())


def config_file(config: Config) -> Writer:
    return text(render_config(config.checked()))


def particle_file(columns: list[Array], redshift: float) -> Writer:
    """x, y, z in Mpc, then vx, vy, vz in km/s if there are any, then the mass in Msun."""
    return _records(_particle_header(len(columns[0]), redshift), columns)


def particle_header(count: int, redshift: float) -> Writer:
    """The first record of a particle file."""
    return _records(_particle_header(count, redshift), [])


def _particle_header(count: int, redshift: float) -> bytes:
    stored = np.float32(checked_redshift(redshift))
    if passes_for_float64(struct.unpack("<d", bytes(4) + stored.tobytes())[0]):
        stored = np.nextafter(stored, np.float32(0))  # so that the header can be read in only one way
    return struct.pack("<qf", count, stored)


def randoms_file(columns: list[Array]) -> Writer:
    return _records(struct.pack("<i", len(columns[0])), columns)


def grid_file(fields: list[Array], redshift: float) -> Writer:
    """Delta, then vx, vy, vz in km/s if there are any, each indexed [z, y, x]."""
    return _records(struct.pack("<f", checked_redshift(redshift)), fields)


def mask_file(mask: Array, box: float) -> Writer:
    return lambda file: write_mask(file, mask, box)


def _records(header: bytes, arrays: Iterable[Array]) -> Writer:
    def write(file: BinaryIO) -> None:
        write_records(file, [np.frombuffer(header, np.uint8)])
        write_records(file, (np.asarray(array, "<f4") for array in arrays))

    return write
