"""Which void each object of a catalogue is in, and how deep inside that void the object lies."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..finder.frame import group, take
from ..finder.sphere_growth import MAX_RADIUS, distances_from
from ..model.catalogue import geometric_centres
from ..model.errors import AvismError, Option
from ..model.grid import Array, Computed, Grid, bounding_part
from ..model.parameters import Coordinates
from ..model.units import Scale, Units, plain, public
from ..results.columns import descriptions, level_suffix
from ..results.output import AnyRun, as_run, require_table_target
from ..results.run import Run
from ..results.table import ResultTable
from ..results.tracer_tables import TracerTables
from ..runtime import memory, threads
from ..runtime.kernels.jit import helper, kernel
from ..sources.files import StrPath
from ..sources.reading import unused_name
from ..sources.tables.opening import Tables
from ..sources.tracers import kept_rows
from .headers import header_of
from .statistics import SearchedVolume

log = logging.getLogger("avism")

# How far an edge biases the environment; docs/validation.md has the measurement.
_BIASED_SPACINGS, _BIASED_SMOOTHINGS = 2.2, 1.5
_CELLS_PER_SPACING = 3  # if the tracers are not known
_BLOCKS = 64  # along a side, by which the objects are sorted
_USUAL_REACH = 32  # cells, within which nearly every object has a void

_ENVIRONMENTS = np.array(["void", "wall", "omitted", "edge", "outside"])
_VOID, _WALL, _OMITTED, _EDGE, _OUTSIDE = range(len(_ENVIRONMENTS))


@public(positions="table")
def members(output: AnyRun, positions: ArrayLike, *, coordinates: Coordinates | None = None) -> Array:
    """Look up the void at each position. A periodic box wraps the positions.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    positions : array of shape (n, 3)
        In comoving Mpc.
    coordinates : {"box", "table"}, optional
        The positions have the centre of the box at 0, or have the origin of the tracers that the voids were found in.
        The default is "box". It must be given if the tracers ran from 0 to L, and the positions do so too.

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
    is_from_corner = run.known_origin is not None and np.allclose(run.known_origin.offset, -run.box / 2)
    if coordinates is not None:
        points = points + np.array(run.placement(coordinates, Scale()).offset)
    elif is_from_corner and points.min(initial=0) >= 0 and points.max(initial=0) > 0.55 * run.box:
        raise AvismError(
            f"the positions run from 0 to L, but the box is centred on 0; give {Option('coordinates', 'table')}"
        )
    return _ids_at(run, points.T)


def _ids_at(run: Run, position: Array) -> Array:
    return np.stack([run.labels_at(position, level.number) for level in run.levels], axis=1)


@public(table="table", scale="length", shift="length")
@threads.using_chosen()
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
        A file to write the result to, in a format of `ResultTable.write`.
    columns : str, optional
        The three coordinates in the table. The default is those that were converted.
    name : str or list of str, optional
        Columns to copy to the result with their own names and types, or "all". A name that the result has too gets the
        prefix `input_`.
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
        A row for each object, with its `environment` and the ID of its void as `void_level_N`. The environment of the
        objects that are `near_edge` is biased. Each column has its `description`.

    Examples
    --------
    >>> rows = avism_cli.members_of_table("survey", "galaxies.fits")
    """
    run = as_run(output)
    tables, unit = TracerTables(run, table, columns, scale, shift), run.scale(units)
    require_table_target(path, overwrite, run, tables.files)
    objects = tables.positions([name] if isinstance(name, str) else list(name or ()))
    position = np.zeros((3, len(objects.kept)))
    position[:, objects.kept] = run.in_real_space(objects.tracers).position
    # Neighbours in space read the same part of a field, so the objects are measured in that order.
    order = _spatial_order(run.grid(), position)
    position = np.array([take(coordinates, order) for coordinates in position])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order), dtype=order.dtype)
    measured = _measure(run, position, objects.kept[order])
    result = {title: take(measured.pop(title), rank) for title in list(measured)}
    result["environment"] = take(_ENVIRONMENTS, result["environment"])
    stated = {title: unit.length for title in result if "distance" in title}
    for title in stated:
        result[title] *= unit.per_mpc

    copied, about = {"row": np.arange(1, len(order) + 1)}, descriptions("members")
    for own, (values, own_unit) in objects.copied.items():
        title = unused_name(own, {*copied, *result})
        copied[title], about[title] = values, f"The column {own!a} of the input"
        stated |= {title: own_unit} if own_unit else {}
    rows = ResultTable.of(copied | result, about, stated, header_of(run, unit))
    if path is not None:
        rows.write(path, overwrite=overwrite)
    return rows


def _spatial_order(grid: Grid, position: Array) -> Array:
    coarse = Grid(_BLOCKS, grid.box, False)
    keys = np.empty(position.shape[1], np.int32)
    threads.filled(keys, lambda part: 1 + np.ravel_multi_index(tuple(coarse.cell(position[::-1, part])), coarse.shape))
    return group(keys, _BLOCKS**3 + 1).members[: len(keys)]


def _measure(run: Run, position: Array, in_cuts: Array) -> dict[str, Array]:
    """Give the columns for objects (3, n), with lengths in Mpc and with the numbers of the environments."""
    ids = _ids_at(run, position.astype(np.float32).astype(float)) * in_cuts[:, None]  # the finder's are float32 too
    environment = _environments(run, position, in_cuts, ids)
    suffixes = [level_suffix(level.number) for level in run.levels]
    result = {f"void_{suffix}": column for suffix, column in zip(suffixes, ids.T, strict=True)}
    result["environment"] = environment
    if not run.periodic:
        from_edge = np.where(environment == _OUTSIDE, np.nan, SearchedVolume(run).depths(position))
        result |= {"near_edge": ~(from_edge >= _biased_within(run, position)), "survey_edge_distance": from_edge}
    for level, suffix, column in zip(run.levels, suffixes, ids.T, strict=True):
        from_centre, from_surface = depths(run, level.number, position, column)
        result |= {f"r_over_radius_{suffix}": from_centre, f"edge_distance_{suffix}": from_surface}
    grid, delta = run.grid(run.levels[-1].number), run.uncut.map(run.levels[-1].number).delta
    result["delta"] = threads.filled(
        np.empty(len(ids), np.float32), lambda part: delta[tuple(grid.cell(position[:, part]))]
    )
    result["delta"][environment >= _EDGE] = np.nan
    return result | _nearest_voids(run, position, environment == _WALL)


def _environments(run: Run, position: Array, in_cuts: Array, ids: Array) -> Array:
    environment = np.full(len(in_cuts), _OUTSIDE, np.int8)
    is_inside = in_cuts & run.selection.contains(position)
    others = np.flatnonzero(in_cuts & ~is_inside)
    environment[others[run.selection.is_beside_mask(position[:, others])]] = _EDGE
    environment[is_inside] = _WALL
    if run.cuts.conditions:
        is_omitted = _ids_at(run.uncut, position).any(axis=1) | ~run.selection.within_distances(position.T)
        environment[is_omitted & in_cuts & (environment != _OUTSIDE)] = _OMITTED
    environment[ids.any(axis=1)] = _VOID
    if outside := np.count_nonzero(environment == _OUTSIDE):
        log.info("%d of %d objects lie outside the box, the survey or its cuts, and so in no void", outside, len(ids))
    return environment


def _biased_within(run: Run, position: Array) -> Array:
    """Give the distance from an edge in Mpc within which too few objects lie in voids, at each position (3, n).

    No sphere and no cube can grow from beyond an edge. The effect reaches as far as the smoothing of the density does.
    """
    config, origin, cell = run.known_config, run.origin, run.grid().spacing
    count = run.counts.get("ntracers")
    spacing = np.full(position.shape[1], np.cbrt(run.searched_volume / count) if count else _CELLS_PER_SPACING * cell)
    if origin and origin.footprint:
        distance = np.linalg.norm(position - np.array(origin.offset)[:, None], axis=0)
        spacing = np.maximum(spacing, np.interp(distance, origin.footprint.distances, origin.footprint.spacings))
    smoothing = config.smoothing if config and config.rules.splits else 0.0
    return np.maximum(_BIASED_SPACINGS * spacing, max(_BIASED_SMOOTHINGS * smoothing, _CELLS_PER_SPACING * cell))


def _nearest_voids(run: Run, position: Array, in_wall: Array) -> dict[str, Array]:
    """Find the void of the first level whose surface is nearest, for the objects in walls, up to `MAX_RADIUS` cells."""
    grid, labels, mask = run.grid(), run.label_planes(), run.selection.mask
    z, y, x = grid.whole if mask is None else bounding_part(mask, 1)
    memory.require(3 * grid.cells**3 * run.selection.share, "the distances from the voids", "run a coarser grid")

    def in_voids(part: slice) -> Array:
        return labels[z.start + part.start : z.start + part.stop][:, y, x] > 0

    corner = np.array([z.start, y.start, x.start], np.int32)
    points, cells = kept_rows(position, in_wall), np.empty((np.count_nonzero(in_wall), 3), np.int32)
    threads.filled(cells.T, lambda part: grid.cell(points[::-1, part]) - corner[:, None])
    for reach in (_USUAL_REACH, MAX_RADIUS):
        squares = distances_from(Computed(z.stop - z.start, in_voids), grid.periodic, reach)
        in_cells = np.sqrt(squares[tuple(cells.T)], dtype=float)
        if (in_cells < reach).all():
            break
    threads.each(lambda part: _descend(squares, grid.periodic, cells[part]), threads.spans(len(cells), 2**14))

    ids, distances = np.zeros(len(in_wall), np.int32), np.full(len(in_wall), np.nan)
    ids[in_wall] = np.where(in_cells < MAX_RADIUS, run.labels_at(grid.centres[cells + corner].T[::-1]), 0)
    distances[in_wall] = np.where(in_cells < MAX_RADIUS, (in_cells - 0.5).clip(0) * grid.spacing, np.inf)
    from_centre = _radii_from_centre(run, run.level().number, position, ids)
    return {"nearest_void": ids, "void_distance": distances, "nearest_r_over_radius": from_centre}


@kernel
def _descend(squares: Array, periodic: bool, cells: Array) -> None:
    """Move each cell z, y, x to its neighbour that is nearest to a void, again and again, until none is nearer."""
    depth, height, width = squares.shape
    for cell in cells:
        best, has_moved = squares[cell[0], cell[1], cell[2]], True
        while has_moved and best > 0:
            has_moved = False
            z, y, x = cell[0], cell[1], cell[2]
            for k in range(z - 1, z + 2):
                for j in range(y - 1, y + 2):
                    for i in range(x - 1, x + 2):
                        is_inside = 0 <= k < depth and 0 <= j < height and 0 <= i < width
                        at = (k, j, i) if is_inside else (k % depth, j % height, i % width)
                        if (is_inside or periodic) and squares[at] < best:
                            best, has_moved = squares[at], True
                            cell[0], cell[1], cell[2] = at


def _radii_from_centre(run: Run, level: int, position: Array, ids: Array) -> Array:
    """Give the distance of each object (3, n) from the centre of the void `ids` in its radii, or NaN for the ID 0."""
    grid, voids = run.grid(level), run.voids(level)
    size = max(ids.max(initial=0), voids["id"].max(initial=0)) + 1
    centres, radii = np.zeros((3, size)), np.full(size, np.nan)
    centres[:, voids["id"]], radii[voids["id"]] = geometric_centres(voids).T, voids["radius"]

    def measure(part: slice) -> Array:
        return np.linalg.norm(grid.wrapped(position[:, part] - centres[:, ids[part]]), axis=0) / radii[ids[part]]

    return threads.filled(np.empty(len(ids)), measure)


def depths(run: Run, level: int, position: Array, ids: Array) -> tuple[Array, Array]:
    """Give each object's distance from its void's centre in radii, and from the void's edge in Mpc.

    The objects (3, n) lie in the voids `ids`. The edge is the surface of the void's cells.
    An object in no void gets NaN.
    """
    grid, labels = run.grid(level), np.asarray(run.uncut.map(level).labels.T)
    from_centre = _radii_from_centre(run, level, position, ids)
    inside = np.flatnonzero(np.isfinite(from_centre))
    from_edge = np.full(len(ids), np.nan)

    def measure(part: slice) -> None:
        chosen = inside[part]
        points = grid.wrapped(position[:, chosen].T.astype(float))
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
