"""Which void each object of a catalogue is in, and how deep inside that void the object lies."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..finder.sphere_growth import MAX_RADIUS, distances_from
from ..model.catalogue import geometric_centres, table_of
from ..model.errors import AvismError
from ..model.grid import Array, Computed
from ..model.units import Units, plain, public
from ..results.output import AnyRun, as_run, require_table_target
from ..results.run import Run
from ..results.table import ResultTable
from ..results.tracer_tables import TracerTables
from ..runtime import memory, threads
from ..runtime.kernels.jit import helper, kernel
from ..sources.files import StrPath
from ..sources.tables.opening import Tables
from .headers import header_of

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
    run = as_run(output)
    points = np.asarray(plain(positions, "positions", "length", run.hubble, run.redshift), float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise AvismError(f"positions must be finite and of shape (n, 3); these have the shape {points.shape}")
    return np.stack([run.labels_at(points.T, level.number) for level in run.levels], axis=1)


@public(table="table", scale="length", shift="length")
def members_of_table(
    output: AnyRun,
    table: Tables,
    path: StrPath | None = None,
    *,
    columns: str | None = None,
    name: str | Sequence[str] | None = None,
    scale: float | None = None,
    shift: float | None = None,
    units: Units = "mpc",
    overwrite: bool = False,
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
    name : str or list of str, optional
        Columns to copy to the result, with their types. The first becomes `name`, and each other `name_COLUMN`.
    scale : float, optional
        The comoving Mpc per unit of the table. The default is what the table states, or else the converter's.
    shift : float, optional
        The comoving Mpc that are added after scaling. The default is the converter's.
    units : {"mpc", "mpc/h"}
        The unit of the distances from the edge.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        A row for each object. `void_level_N` is its void's ID or 0. `environment` is "void", "wall", "edge" for a cell
        beside the mask, "omitted" for a void or a redshift that `select` has left out, or "outside".
        `r_over_radius_level_N` and `edge_distance_level_N` are its distances from the void's geometric centre and from
        its surface, and are NaN outside voids. `delta` is that of the object's cell on the finest level. In a wall,
        `void_distance` is the distance from the nearest void, to within a cell.

    Examples
    --------
    >>> rows = avism_cli.members_of_table("survey", "galaxies.fits")
    """
    run = as_run(output)
    tables, unit = TracerTables(run, table, columns, scale, shift), run.scale(units)
    require_table_target(path, overwrite, run, tables.files)
    objects = tables.positions([name] if isinstance(name, str) else list(name or ()))
    in_cuts = objects.kept
    position = np.zeros((3, len(in_cuts)))
    position[:, in_cuts] = run.in_real_space(objects.tracers).position
    ids = members(run, position.T) * in_cuts[:, None]

    environment = np.full(len(in_cuts), "outside")
    environment[in_cuts & run.selection.is_beside_mask(position)] = "edge"
    environment[in_cuts & run.selection.contains(position)] = "wall"
    if run.cuts.conditions:
        is_omitted = members(run.uncut, position.T).any(axis=1) | ~run.selection.within_distances(position.T)
        environment[is_omitted & in_cuts & (environment != "outside")] = "omitted"
    environment[ids.any(axis=1)] = "void"
    if outside := (environment == "outside").sum():
        log.info("%d of %d objects lie outside the box, the survey or its cuts, and so in no void", outside, len(ids))

    copied = {} if objects.names is None else {each: objects.names[each] for each in objects.names.dtype.names or ()}
    result = {"row": np.arange(1, len(ids) + 1), **({"name": copied.pop("name")} if copied else {})}
    distances, stated = dict[str, Array](), {}
    for level, column in zip(run.levels, ids.T, strict=True):
        suffix = f"level_{level.number}".replace("-", "minus_")
        from_centre, from_edge = depths(run, level.number, position, column)
        result[f"void_{suffix}"] = column
        stated[f"edge_distance_{suffix}"] = unit.length
        distances |= {f"r_over_radius_{suffix}": from_centre, f"edge_distance_{suffix}": from_edge * unit.per_mpc}
    finest = run.levels[-1].number
    is_searched = np.isin(environment, ("void", "wall", "omitted"))
    delta = run.uncut.map(finest).delta[tuple(run.grid(finest).cell(position))]
    added = {
        "delta": np.where(is_searched, delta, np.float32(np.nan)),
        "void_distance": np.where(environment == "wall", _void_distances(run, position) * unit.per_mpc, np.nan),
    }
    table = table_of({**result, "environment": environment, **distances, **added, **copied})
    rows = ResultTable.of(table, stated | {"void_distance": unit.length}, header_of(run, unit))
    if path is not None:
        rows.write(path, overwrite=overwrite)
    return rows


@threads.using_chosen()
def _void_distances(run: Run, position: Array) -> Array:
    """Give the distance in Mpc from the nearest void of the first level. It is infinite beyond `MAX_RADIUS` cells."""
    grid, labels = run.grid(), run.label_planes()
    memory.require(2 * grid.cells**3, "the distances from the voids", "run a coarser grid")
    squares = distances_from(Computed(grid.cells, lambda part: labels[part] > 0), grid.periodic)
    cells = np.sqrt(squares.T[tuple(grid.cell(position))].astype(float))
    return np.where(cells < MAX_RADIUS, (cells - 0.5).clip(0) * grid.spacing, np.inf)


def depths(run: Run, level: int, position: Array, ids: Array) -> tuple[Array, Array]:
    """Give each object's distance from its void's centre in radii, and from the void's edge in Mpc.

    The objects (3, n) lie in the voids `ids`. The edge is the surface of the void's cells.
    An object in no void gets NaN.
    """
    grid = run.grid(level)
    voids = run.voids(level)
    labels = np.asarray(run.uncut.map(level).labels.T)
    rows = np.full(max(ids.max(initial=0), voids["id"].max(initial=0)) + 1, -1)
    rows[voids["id"]] = np.arange(len(voids))
    inside = np.flatnonzero(rows[ids] >= 0)
    from_centre, from_edge = np.full((2, len(ids)), np.nan)

    def measure(part: slice) -> None:
        chosen = inside[part]
        own = voids[rows[ids[chosen]]]
        points = grid.wrapped(position[:, chosen].T.astype(float))
        from_centre[chosen] = np.linalg.norm(grid.wrapped(points - geometric_centres(own)), axis=1) / own["radius"]
        cells = np.empty(len(chosen))
        _edge_distances(labels, grid.periodic, np.ascontiguousarray(grid.index(points)), ids[chosen], cells)
        from_edge[chosen] = cells * grid.spacing

    with threads.using_chosen():
        threads.each(measure, threads.spans(len(inside), 2**12) or [slice(0)], "distances")
    return from_centre, from_edge


@kernel
def _edge_distances(labels: Array, periodic: bool, places: Array, ids: Array, distances: Array) -> None:
    """Places are fractional indices x, y, z. The sphere that is searched doubles until it meets another label."""
    for each in range(len(places)):
        reach, nearest2 = 0.5, np.inf
        while nearest2 >= reach**2 and reach < len(labels):
            reach *= 2
            nearest2 = _nearest_other(labels, periodic, places[each], ids[each], reach)
        distances[each] = np.sqrt(nearest2) if nearest2 < reach**2 else np.inf


@helper
def _nearest_other(labels: Array, periodic: bool, place: Array, own: int, reach: float) -> float:
    """The squared distance to the nearest cell that is not of this void, or that of `reach` if none is nearer."""
    best2, size = reach**2, len(labels)
    for z in _cells_within(place[2], reach):
        for y in _cells_within(place[1], reach):
            across2 = _gap(place[2], z) ** 2 + _gap(place[1], y) ** 2
            if across2 < best2:
                row = labels[z % size, y % size]
                beyond = not (periodic or (min(z, y) >= 0 and max(z, y) < size))
                for x in _cells_within(place[0], np.sqrt(best2 - across2)):
                    other = row[x] != own if 0 <= x < size else not periodic or row[x % size] != own
                    if other or beyond:
                        best2 = min(best2, across2 + _gap(place[0], x) ** 2)
    return best2


@helper
def _cells_within(place: float, reach: float) -> range:
    return range(int(np.ceil(place - reach - 0.5)), int(np.floor(place + reach + 0.5)) + 1)


@helper
def _gap(place: float, cell: int) -> float:
    return max(abs(place - cell) - 0.5, 0.0)
