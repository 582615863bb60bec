"""Which void each object of a catalogue is in."""

import logging
from dataclasses import replace
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..formats.arguments import plain, plain_arguments
from ..formats.files import StrPath
from ..formats.tables import Tables, table_of, write_table
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..outputs.results import AnyResults, Results, as_results, grid_of, mask_of
from ..outputs.targets import require_table_target
from ..tracers.placing import Placed, Placing
from .inputs import facts_for_tables, in_real_space

log = logging.getLogger("avism")


def members(output: AnyResults, positions: ArrayLike) -> Array:
    """The void IDs (objects, levels) at positions (n, 3) in the box's comoving Mpc, and 0 outside voids.

    A periodic box wraps positions. Beyond an open one there are no voids.
    """
    output = as_results(output)
    points = np.asarray(plain(positions, "positions", "length", output.settings.get("hubble"), output.redshift), float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise AvismError(f"positions must be finite and of shape (n, 3); these have the shape {points.shape}")
    ids = np.zeros((len(points), len(output.levels)), np.int32)
    for index, level in enumerate(output.levels):
        inside, cells = cells_of(grid_of(output, level.number), points.T)
        ids[inside, index] = output.map(level.number).labels[tuple(cells)]
    return ids


def cells_of(grid: Grid, position: Array) -> tuple[Array, Array]:
    """Which positions (3, n) are in the box, and the cells (3, m) of those."""
    inside = grid.contains(position)
    return inside, grid.cell(position[:, inside])


@plain_arguments(table="table", scale="length", shift="length")
def members_of_table(
    output: AnyResults,
    table: Tables,
    path: StrPath | None = None,
    *,
    columns: str | None = None,
    name: str | None = None,
    scale: float | None = None,
    shift: float | None = None,
) -> Array:
    """For each row of a table, its void at each level, also written to a .csv, .fits or .hdf5 `path`.

    The table or snapshot is read as a converter would read it, with the run's h, units and reconstruction. A position
    in the box is `scale * (x, y, z) + shift`, and each of the two replaces only the run's own value of it. The column
    `name` is copied to the result.
    `environment` is "void", "wall", "edge" for a cell beside a mask, which was not searched, or "outside".
    """
    output = as_results(output)
    placing = Placing(facts_for_tables(output), table, columns, scale, shift)
    require_table_target(path, output, placing.files)
    placed = placing.positions(name)
    placed = replace(placed, position=in_real_space(output, placed.position))
    ids = members(output, placed.position.T) * placed.kept[:, None]
    environment = np.where(ids.any(axis=1), "void", _environment(output, placed))
    if outside := (environment == "outside").sum():
        log.warning(
            "%d of %d objects lie outside the box, the survey or its cuts, and so in no void", outside, len(ids)
        )

    result = {"row": np.arange(1, len(ids) + 1), **({} if placed.names is None else {"name": placed.names})}
    for level, column in zip(output.levels, ids.T, strict=True):
        result[f"void_level_{level.number}".replace("-", "minus_")] = column
    rows = table_of({**result, "environment": environment})
    if path is not None:
        write_table(Path(path), rows)
    return rows


def _environment(output: Results, placed: Placed) -> Array:
    """For objects in no void."""
    mask, kinds = mask_of(output), np.full(len(placed.kept), "outside")
    inside, cells = cells_of(grid_of(output), placed.position)
    if mask is None:
        kinds[inside] = "wall"
    else:
        steps = product((-1, 0, 1), repeat=3)
        beside = reduce(np.logical_or, (mask[tuple((cells.T + step).clip(0, len(mask) - 1).T)] for step in steps))
        kinds[inside] = np.select([mask[tuple(cells)], beside], ["wall", "edge"], "outside")
    return np.where(placed.kept, kinds, "outside")
