"""A level's fields as one file that describes itself."""

from pathlib import Path

import numpy as np

from ...formats.files import StrPath
from ...formats.tables.result import ResultTable
from ...formats.units import Scale
from ...formats.vtkhdf import require_map_name, write_vtkhdf
from ...model.grid import Array, Computed, Planes
from ...run.run import Run
from ...run.targets import require_distinct, require_target
from ...runtime import threads
from ..headers import divergence_unit


def require_map_target(path: StrPath | None, table: StrPath | None, overwrite: bool, run: Run) -> None:
    """Refuse a map that could not be written beside this table, before the work."""
    if path is not None:
        require_map_name(Path(path))
        require_distinct(path, table)
        require_target(path, overwrite, run)


@threads.using_chosen()
def write_map(
    path: StrPath, run: Run, level: int, fields: dict[str, Planes], voids: ResultTable, scale: Scale, coordinates: str
) -> None:
    """Write some fields [z, y, x] on the grid of a run's level, with its mask."""
    grid, mask, placement = run.grid(level), run.shared_mask(level), run.placement(coordinates, scale)

    def in_mask(planes: slice) -> Array:
        if mask is None:
            return np.ones((planes.stop - planes.start, grid.cells, grid.cells), np.uint8)
        return mask.T[planes].astype(np.uint8)

    corner = [float(placement.from_box(np.array(-grid.box / 2), axis)) for axis in range(3)]
    units = {"length": placement.unit_name}
    if "divergence" in fields:
        units["divergence"] = divergence_unit(run, "mpc")
    fields = fields | {"mask": Computed(grid.cells, in_mask)}
    write_vtkhdf(Path(path), fields, corner, grid.spacing / placement.to_mpc, units, voids)
