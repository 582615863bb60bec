"""Writing a run folder in the standard forms, and choosing a grid for it."""

import struct
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..config import Config, render_config
from ..formats.mask import mask_bytes
from ..formats.records import write_records
from ..model.errors import AvismError, writing
from ..model.grid import Array, Grid
from ..readers.binary import passes_for_float64
from ..runtime import memory
from ..runtime.drafts import whole_file
from ..survey.reconstruction import DISPLACEMENT_PATH

Content = Callable[[BinaryIO], object]

CONFIG = "config/voids.dat"
PARTICLES, GRID = "input_data/bin_file_part00001", "input_data/bin_file_grid00001"
MASK, RANDOMS = "input_data/mask.dat", "input_data/rands.dat"

TRACER_NEIGHBOURS = 16
RANDOMS_EACH = 8  # they are gridded with 8 times the neighbours, so this smooths them as much as the tracers
_TRACERS_PER_CELL = 0.17  # just enough for that many neighbours to draw no warning
_MOST_CELLS = 512


def write_folder(folder: Path, files: Mapping[str, Content], overwrite: bool) -> None:
    """No file gets its name before all are written, and the first, a config, gets it last."""
    require_free(folder, files, overwrite)
    with writing(folder), ExitStack() as stack:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with stack.enter_context(whole_file(folder / name)).open("wb") as file:
                content(file)


def require_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    for name in names:
        if (folder / name).exists() and not overwrite:
            raise AvismError(f"{folder / name}: exists already; choose another folder, or replace it with --force")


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
    return {} if shifts is None else {DISPLACEMENT_PATH: lambda file: np.save(file, shifts)}


def mask_file(mask: Array, box: float) -> Content:
    return lambda file: file.write(mask_bytes(mask, box))


def checked_redshift(redshift: float) -> float:
    if not 0 <= redshift < 1000:
        raise AvismError(f"the redshift is {redshift:g}; give one from 0 to 1000")
    return redshift


def _records(header: bytes, arrays: Iterable[Array]) -> Content:
    def write(file: BinaryIO) -> None:
        write_records(file, [np.frombuffer(header, np.uint8)])
        write_records(file, (np.asarray(array, "<f4") for array in arrays))

    return write
