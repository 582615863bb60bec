"""One level from fields to catalogue: cubes, merging, clean-up and properties."""

import logging
from typing import NamedTuple

import numpy as np

from ..model.catalogue import CUBE, VOID, Found, Level, Map, sphere_radius
from ..model.grid import Array, Grid, refine
from ..model.inputs import Fields
from ..model.parameters import Method, Thresholds
from ..runtime.progress import stage
from .cubes import HALF_WIDTH, grow_cubes, rank_cubes
from .frame import Frame
from .holes import fill_holes
from .merging import merge
from .method import RULES, Rules
from .rounding import rounded_centres
from .runs import Runs, count_cells, decode, encode
from .shapes import find_cuts, geometric_centres, measure_shapes
from .twins import join_twins

log = logging.getLogger("avism")

_MIN_CELLS = 10


class _Members(NamedTuple):
    """The cubes after merging. A label is a void's place in rank order, from 1; label 0 stands for no void."""

    cubes: Array
    order: Array
    labels: Array
    recruiters: Array


def find_level(
    fields: Fields, number: int, thresholds: Thresholds, method: Method, above: Found | None, with_cubes: bool
) -> Found:
    """Find one level's voids, inside those of the level `above` if any. The density becomes the map's delta."""
    grid, rules = fields.grid, RULES[method]
    with stage("cubes"):
        frame = rules.frame(fields)
        parents, parent_radius = _parents(fields, above)
        searched = parent_radius >= (thresholds.min_parent_radius if above else 0)
        cubes = grow_cubes(fields, thresholds, frame, rules, parents, searched)
        cube_parents = frame.at(parents, cubes) if above and parents is not None else np.zeros(len(cubes), np.int32)
        del parents

    with stage("merging"):
        founders, members, runs = _merge(cubes, cube_parents, frame, rules)

    with stage("clean-up"):
        voids = np.zeros(len(founders) + 1, VOID)  # a row per label
        voids["id"][1:], voids["parent"][1:] = founders + 1, cube_parents[founders]
        voids["parent_radius"] = parent_radius[voids["parent"]]
        voids["z"][1:], voids["y"][1:], voids["x"][1:] = _positions(cubes[founders, :3], frame, grid).T
        labels, heirs = _clean_up(runs, members, voids, fields, frame, thresholds, rules)
        del runs
        table = (
            _cube_table(cubes, voids["id"][heirs[members.labels]], frame, grid)[members.order] if with_cubes else None
        )
        voids = voids[1:][heirs[1:] == np.arange(1, len(voids))]
        level = Level(
            number=number,
            cells=grid.cells,
            box=grid.box,
            voids=voids,
            cube_count=len(cubes),
            parent_count=len(above.level.voids) if above else 0,
            filling_fraction=float(voids["volume"].sum() / (grid.cells * float(grid.dx)) ** 3),
            mean_density=fields.mean_density,
        )
        delta = np.subtract(fields.density, np.float32(1), out=fields.density)
        return Found(level, Map(labels.T, delta.T, fields.divergence.T), table)


def _parents(fields: Fields, above: Found | None) -> tuple[Array | None, Array]:
    """Each cell's parent, 0 for none; or None if all cells have the same one. Also the radius by parent's ID."""
    if above is None:
        return (None if fields.mask is None else fields.mask.astype(np.int32)), np.zeros(2)
    parents, voids = refine(above.map.labels.T, 2), above.level.voids
    if fields.mask is not None:
        parents *= fields.mask
    radius = np.zeros(voids["id"].max(initial=0) + 1)
    radius[voids["id"]] = voids["radius"]
    return parents, radius


def _merge(cubes: Array, parents: Array, frame: Frame, rules: Rules) -> tuple[Array, _Members, Runs]:
    """The founding cubes in rank order, each cube's label, and the cells' labels."""
    order = rank_cubes(cubes, rules)
    merged = merge(cubes, order, parents, frame, rules.ties_by_fields)
    founders = order[merged.voids[order] == order + 1]
    label_of_id = np.zeros(len(cubes) + 1, np.int32)
    label_of_id[founders + 1] = np.arange(1, len(founders) + 1)
    return (
        founders,
        _Members(cubes, order, label_of_id[merged.voids], merged.recruiters),
        encode(merged.labels, label_of_id),
    )


def _clean_up(
    runs: Runs,
    members: _Members,
    voids: Array,
    fields: Fields,
    frame: Frame,
    thresholds: Thresholds,
    rules: Rules,
) -> tuple[Array, Array]:
    """Fill in the voids' properties. Returns the box's map of IDs, and for each label the one that it ends up as."""
    cell_volume = float(fields.grid.dx) ** 3
    least_cells = 4 / 3 * np.pi * thresholds.min_radius**3 / cell_volume

    cuts, spans = find_cuts(members.cubes, members.labels, len(voids), frame)
    centres = geometric_centres(members.cubes, members.labels, cuts, frame)
    voids["geometric_z"], voids["geometric_y"], voids["geometric_x"] = _positions(centres, frame, fields.grid).T
    cells, voids["ellipticity"], voids["inverse_porosity"] = measure_shapes(runs, centres, cuts)
    heirs = np.where(cells >= max(_MIN_CELLS, least_cells), np.arange(len(voids), dtype=np.int32), 0)
    runs.label[:] = heirs[runs.label]

    fill_holes(runs, frame.wraps, rules.ties_by_fields)
    if frame.padding:
        heirs = join_twins(runs, frame, fields.grid, rounded_centres(centres, *members, fields.grid))
        runs.label[:] = heirs[runs.label]

    cells = count_cells(runs, frame, len(voids))
    heirs[cells[heirs] < max(1, least_cells)] = 0
    labels, density_sums = decode(runs, frame, np.where(heirs, voids["id"], 0), fields.density)
    voids["volume"] = cells * cell_volume
    voids["radius"] = sphere_radius(voids["volume"])
    voids["density"] = density_sums / np.maximum(cells, 1)
    voids["mass"] = voids["density"] * voids["volume"] * fields.mean_density / (1 + fields.redshift) ** 3
    if len(spanning := voids["id"][spans & (heirs > 0)]):
        log.warning(
            "voids that reach all the way round the periodic box: %s; "
            "their centres and shapes depend on where they are cut",
            ", ".join(map(str, spanning)),
        )
    return labels, heirs


def _box_index(index: Array, frame: Frame) -> Array:
    """Frame coordinates z, y, x as the box's. Those of a wrapped frame come out inside the box."""
    index = index + np.array(frame.origin)
    return (index + 0.5) % frame.cells - 0.5 if frame.wraps else index


def _positions(index: Array, frame: Frame, grid: Grid) -> Array:
    positions = grid.position(_box_index(index, frame))
    return positions.clip(-grid.box / 2, grid.box / 2) if frame.wraps else positions


def _cube_table(cubes: Array, void_ids: Array, frame: Frame, grid: Grid) -> Array:
    table = np.empty(len(cubes), CUBE)
    table["id"] = np.arange(1, len(cubes) + 1)
    table["void"] = np.where(void_ids == table["id"], -1, void_ids)
    for axis, centre in zip("zyx", _box_index(cubes[:, :3], frame).T, strict=True):
        first, last = centre - cubes[:, HALF_WIDTH], centre + cubes[:, HALF_WIDTH]
        table[f"first_{axis}"], table[f"last_{axis}"] = first + 1, last + 1
        table[f"low_{axis}"], table[f"high_{axis}"] = grid.position(first - 0.5), grid.position(last + 0.5)
    return table
