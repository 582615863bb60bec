"""A survey's `mask.dat` and `rands.dat`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import AvismError, reading
from ..model import Array, Snapshot
from ..records import file_size
from .binary import RANDOMS_HEADERS, find_layouts, read_particles
from .checks import checked_mask
from .source import Share, Source

_MASK_HEADER = 16  # bytes: the cells a side, and three floats that are not used


def add_survey(source: Source, config: Config, folder: Path) -> Source:
    mask_path, path, cells = (
        folder / "input_data" / "mask.dat",
        folder / "input_data" / "rands.dat",
        config.grids[0].cells,
    )
    read_mask(mask_path, cells)
    layout = None
    if not config.has_mesh:
        with reading(path), path.open("rb") as file:
            layout = find_layouts(file, RANDOMS_HEADERS, (4,))[0]
            schemes = config.schemes.for_randoms
            if schemes.uses_sph and layout.count < schemes.neighbours:
                raise AvismError(
                    f"{layout.count} randoms are fewer than their {schemes.neighbours} neighbours; draw more"
                )

    def load(share: Share) -> Snapshot:
        randoms = read_particles(path, layout, config, share) if layout else None
        return replace(source.load(share), mask=read_mask(mask_path, cells), randoms=randoms)

    survey = replace(source, files=[*source.files, mask_path], load=load)
    if layout is None:
        return survey
    notes = source.notes + layout.notes(path, RANDOMS_HEADERS[0])
    return replace(survey, files=[*survey.files, path], randoms=layout.count, notes=notes)


def read_mask(path: Path, cells: int) -> Array:
    """True inside the survey. The mask must have the first level's size."""
    with reading(path), path.open("rb") as file:
        size, start = file_size(file), file.read(4)
        sides = [int.from_bytes(start, "little"), int.from_bytes(start, "big")]
        side = next((side for side in sides if _MASK_HEADER + side**3 == size), None)
        if side is None:
            raise AvismError(
                f"a mask of {sides[0]} cells a side does not fit the file's {size} bytes; it is cut off, or is not "
                "an int32, three float32 and one int8 per cell, so write it again"
            )
        if side != cells:
            raise AvismError(
                f"the mask has {side} cells a side, but the first level has {cells}; make them the same size"
            )
        file.seek(_MASK_HEADER)
        return checked_mask(np.fromfile(file, np.int8).reshape((cells,) * 3))
