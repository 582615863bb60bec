"""Which void each object of a catalogue is in."""

import logging
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ...catalogues.placing import Placed, Placing
from ...formats.arguments import plain, public
from ...formats.files import StrPath
from ...formats.tables import Tables, table_of
from ...formats.tables.result import ResultTable
from ...model.errors import AvismError
from ...model.grid import Array, Grid
from ...outputs.any_run import AnyRun, as_results
from ...outputs.results import FinishedRun, grid_of, labels_of, mask_of
from ...outputs.targets import require_table_target
from ..headers import header_of
from ..scale import Scale, Units
from ..sources_of_run import facts_for_tables, in_real_space
from .depths import depths

log = logging.getLogger("avism")


@public(positions="table")
def members(output: AnyRun, positions: ArrayLike) -> Array:
    """Look up the void at each position. A periodic box wraps the positions.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    positions : array of shape (n, 3)
        In comoving Mpc, with the centre of the box at 0.

    Returns
    -------
    array of shape (n, levels)
        The ID of each object's void on each level, or 0.

    Examples
    --------
    >>> ids = avism_cli.members("demo", [[0, 0, 0], [10, -20, 5]])
    """
    output = as_results(output)
    points = np.asarray(plain(positions, "positions", "length", output.settings.get("hubble"), output.redshift), float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise AvismError(f"positions must be finite and of shape (n, 3); these have the shape {points.shape}")
    return np.stack([labels_at(output, level.number, points.T) for level in output.levels], axis=1)


def labels_at(results: FinishedRun, level: int, position: Array) -> Array:
    """The void at each position (3, n), or 0."""
    ids, (inside, cells) = np.zeros(position.shape[1], np.int32), cells_of(grid_of(results, level), position)
    ids[inside] = labels_of(results, level, cells)
    return ids


def cells_of(grid: Grid, position: Array) -> tuple[Array, Array]:
    """Which positions (3, n) are in the box, and the cells (3, m) of those."""
    inside = grid.contains(position)
    return inside, grid.cell(position[:, inside])


@public(table="table", scale="length", shift="length")
def members_of_table(
    output: AnyRun,
    table: Tables,
    path: StrPath | None = None,
    *,
    columns: str | None = None,
    name: str | None = None,
    scale: float | None = None,
    shift: float | None = None,
    units: Units = "mpc",
) -> ResultTable:
    """Find the void of each object in a table or a snapshot, and how deep in that void the object lies.

    The table is read as a converter would read it, with the run's h, units and reconstruction.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    table : table or list of tables
        A path, an astropy Table, a DataFrame, a structured array or a dict. Several tables are joined.
    path : path, optional
        A .csv, .fits or .hdf5 file to write the result to.
    columns : str, optional
        The three coordinates in the table. The default is those that were converted.
    name : str, optional
        A column of names or IDs to copy to the result.
    scale : float, optional
        The comoving Mpc per unit of the table. The default is what the table states, or else the converter's.
    shift : float, optional
        The comoving Mpc that are added after scaling. The default is the converter's.
    units : {"mpc", "mpc/h"}
        The unit of the distances from the edge.

    Returns
    -------
    ResultTable
        A row for each object. `void_level_N` is its void's ID or 0. `environment` is "void", "wall", "edge" for a cell
        beside the mask, or "outside". `r_over_radius_level_N` and `edge_distance_level_N` are its distances from the
        void's geometric centre and from its surface, and are NaN outside voids.

    Examples
    --------
    >>> rows = avism_cli.members_of_table("survey", "galaxies.fits")
    """
    output = as_results(output)
    placing, unit = Placing(facts_for_tables(output), table, columns, scale, shift), Scale.of(output, units)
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
    distances, stated = dict[str, Array](), {}
    for level, column in zip(output.levels, ids.T, strict=True):
        suffix = f"level_{level.number}".replace("-", "minus_")
        from_centre, from_edge = depths(output, level.number, placed.position, column)
        result[f"void_{suffix}"], stated[f"edge_distance_{suffix}"] = column, unit.length
        distances |= {f"r_over_radius_{suffix}": from_centre, f"edge_distance_{suffix}": from_edge * unit.per_mpc}
    rows = ResultTable.of(
        table_of({**result, "environment": environment, **distances}), stated, header_of(output, unit)
    )
    if path is not None:
        rows.write(path)
    return rows


def _environment(output: FinishedRun, placed: Placed) -> Array:
    """The environment of each object, supposing that it is in no void."""
    mask, kinds = mask_of(output), np.full(len(placed.kept), "outside")
    inside, cells = cells_of(grid_of(output), placed.position)
    if mask is None:
        kinds[inside] = "wall"
    else:
        steps = product((-1, 0, 1), repeat=3)
        beside = reduce(np.logical_or, (mask[tuple((cells.T + step).clip(0, len(mask) - 1).T)] for step in steps))
        kinds[inside] = np.select([mask[tuple(cells)], beside], ["wall", "edge"], "outside")
    return np.where(placed.kept, kinds, "outside")
