"""One level from fields to catalogue: the steps of each method, and the properties of the voids that they give."""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.catalogue import CUBE, VOID, LabelledLevel, Level, sphere_radius
from ..model.grid import Array, Grid, refine
from ..model.inputs import Fields
from ..model.parameters import SMOOTHING, Limits, Rules
from ..runtime import threads
from ..runtime.kernels.jit import kernel
from ..runtime.progress import stage
from .cleanup import fill_holes, join_twins
from .cubes import grow_cubes
from .frame import HALF_WIDTH, Frame, group, take
from .merging import Merged, merge
from .properties import Centres, find_centres, find_centroids, measure_shapes, rounded_centres
from .ranking import rank
from .runs import Labels, Runs, count_cells, group_runs, rename
from .sphere_growth import deepest_seeds, inscribe_cubes, void_runs, wall_distances
from .splitting import split_by_basins

log = logging.getLogger("avism")

_MIN_CELLS = 10


class _Search(NamedTuple):
    """What the steps of a method work on."""

    fields: Fields
    thresholds: Limits
    rules: Rules
    frame: Frame
    above: LabelledLevel | None
    smoothing: float
    with_cubes: bool

    @property
    def min_cells(self) -> float:
        return 4 / 3 * np.pi * self.thresholds.min_radius**3 / float(self.fields.grid.dx) ** 3


class _Voids(NamedTuple):
    """What the steps of a method give. Label 0 is no void, and label n is founded by `merged.founders[n - 1]`."""

    merged: Merged
    cubes: Array
    order: Array  # each cube's ID, less 1
    parents: Array  # the ID of each founder's parent
    centres: Centres
    shapes: tuple[Array, Array]  # each label's ellipticity and inverse porosity
    merged_into: Array  # the label that each label ends up as
    min_cells: float


def find_level(
    fields: Fields,
    number: int,
    thresholds: Limits,
    rules: Rules,
    above: LabelledLevel | None,
    with_cubes: bool,
    smoothing: float = SMOOTHING,
) -> LabelledLevel:
    """Find one level's voids, inside those of the level `above` if any. This releases the divergence."""
    search = _Search(fields, thresholds, rules, frame_for(fields, rules), above, smoothing, with_cubes)
    voids = _basins_of_spheres(search) if rules.spheres else _merged_cubes(search)
    with stage("clean-up"):
        return _catalogue(search, voids, number)


def _basins_of_spheres(search: _Search) -> _Voids:
    fields, thresholds, frame = search.fields, search.thresholds, search.frame
    with stage("spheres"):
        parents, searched = _parents(search)
        distances = wall_distances(fields, thresholds, parents, searched)
        runs = void_runs(distances.copy() if search.with_cubes else distances, fields, thresholds, frame)
        # What is not needed again is given up, since the memory peaks while the voids are split.
        distances, parents = distances if search.with_cubes else np.empty(0), parents if search.above else None
    with stage("basins"):
        seeds_of = partial(deepest_seeds, fields, thresholds, frame)
        merged, cubes, void_parents = split_by_basins(runs, seeds_of, fields, frame, parents, search.smoothing)
        merged_into = np.arange(len(merged.founders) + 1, dtype=np.int32)
        groups = group_runs(merged.runs, merged_into > 0)
        centres = find_centroids(merged.runs, groups, frame)
        shapes = measure_shapes(merged.runs, groups, centres.places, centres.cuts)[1:]
    if search.with_cubes:
        inscribe_cubes(cubes, distances, frame)
    min_cells = max(search.min_cells, _MIN_CELLS)
    return _Voids(merged, cubes, np.arange(len(cubes)), void_parents, centres, shapes, merged_into, min_cells)


def _merged_cubes(search: _Search) -> _Voids:
    frame = search.frame
    with stage("cubes"):
        parents, searched = _parents(search)
        cubes = grow_cubes(search.fields, search.thresholds, frame, search.rules, parents, searched)
        parents = parents if search.above else None
    with stage("merging"):
        order = rank(cubes[:, HALF_WIDTH])
        cubes = take(cubes, order)
        cube_parents = _parents_of(cubes, parents, frame)
        merged = merge(cubes, cube_parents, frame)
        void_parents = cube_parents[merged.founders] if search.above else np.zeros(len(merged.founders), np.int32)
    with stage("clean-up"):
        centres, shapes, merged_into = _clean_up(cubes, order, merged, search.fields.grid, frame, search.min_cells)
    return _Voids(merged, cubes, order, void_parents, centres, shapes, merged_into, search.min_cells)


def _catalogue(search: _Search, found: _Voids, number: int) -> LabelledLevel:
    """Measure the voids, and leave out those that are too small."""
    fields, frame, above, grid = search.fields, search.frame, search.above, search.fields.grid
    merged, cubes, order, centres, merged_into = (
        found.merged,
        found.cubes,
        found.order,
        found.centres,
        found.merged_into,
    )
    voids = np.zeros(len(merged_into), VOID)  # a row per label
    voids["id"][1:], voids["parent"][1:] = order[merged.founders] + 1, found.parents
    voids["parent_radius"] = _radius_by_id(above)[voids["parent"]]
    voids["z"][1:], voids["y"][1:], voids["x"][1:] = _positions(cubes[merged.founders, :3], frame, grid).T
    voids["geometric_z"], voids["geometric_y"], voids["geometric_x"] = _positions(centres.places, frame, grid).T
    voids["ellipticity"], voids["inverse_porosity"] = found.shapes
    merged_into[_weigh(voids, merged.runs, fields, frame)[merged_into] < max(1, found.min_cells)] = 0
    _warn_of_spanning(voids["id"][centres.spans & (merged_into > 0)])

    labels = Labels(merged.runs, frame, np.where(merged_into, voids["id"], 0))
    table = (
        _cube_table(cubes, order, voids["id"][merged_into], merged.labels, frame, grid) if search.with_cubes else None
    )
    voids = voids[1:][merged_into[1:] == np.arange(1, len(voids))]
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
    return LabelledLevel(level, labels, table)


def _parents_of(cubes: Array, parents: Array | None, frame: Frame) -> Array:
    if parents is None:
        return np.empty(0, np.int32)
    parts = threads.each(lambda part: frame.at(parents, cubes[part]), threads.spans(len(cubes), 2**16))
    return np.concatenate([np.empty(0, np.int32), *parts])


def _parents(search: _Search) -> tuple[Array | None, Array]:
    """Each cell's parent, 0 for none; or None if all cells have the same one.

    Also which parents are searched, by ID.
    """
    fields, above = search.fields, search.above
    searched = _radius_by_id(above) >= (search.thresholds.min_parent_radius if above else 0)
    if above is None and fields.mask is None:
        return None, searched
    parents = np.empty(fields.density.shape, np.int32)
    z, y, x = (slice(each.start // 2, each.stop // 2) for each in fields.part)  # on the level above

    def fill(part: slice) -> None:
        planes = slice(z.start + part.start // 2, z.start + part.stop // 2)
        parents[part] = 1 if above is None else refine(above.labels[planes][:, y, x], 2)
        if fields.mask is not None:
            parents[part] *= fields.mask[part]

    threads.each(fill, threads.spans(len(parents), 2))
    return parents, searched


def _radius_by_id(above: LabelledLevel | None) -> Array:
    if above is None:
        return np.zeros(2)
    radius = np.zeros(above.level.voids["id"].max(initial=0) + 1)
    radius[above.level.voids["id"]] = above.level.voids["radius"]
    return radius


def _clean_up(
    cubes: Array, order: Array, merged: Merged, grid: Grid, frame: Frame, min_cells: float
) -> tuple[Centres, tuple[Array, Array], Array]:
    """For each label its centre, its ellipticity and inverse porosity, and the label that it ends up as."""
    runs, labels = merged.runs, np.arange(len(merged.founders) + 1, dtype=np.int32)
    members = group(merged.labels, len(labels))
    centres = find_centres(cubes, members)
    cells, ellipticity, inverse_porosity = measure_shapes(
        runs, group_runs(runs, labels > 0), centres.places, centres.cuts
    )
    merged_into = np.where(cells >= max(_MIN_CELLS, min_cells), labels, 0)
    rename(runs, merged_into)

    fill_holes(runs)
    if frame.padding:
        merged_into = join_twins(
            runs, frame, grid, rounded_centres(centres.places, cubes, order, merged, members, grid)
        )
        rename(runs, merged_into)
    return centres, (ellipticity, inverse_porosity), merged_into


def _weigh(voids: Array, runs: Runs, fields: Fields, frame: Frame) -> Array:
    """Fill in what comes from the final map. Returns each label's cells."""
    cells, density_sums = count_cells(runs, len(voids), frame, fields.density)
    voids["volume"] = cells * float(fields.grid.dx) ** 3
    voids["radius"] = sphere_radius(voids["volume"])
    voids["density"] = density_sums / np.maximum(cells, 1)
    voids["mass"] = voids["density"] * voids["volume"] * fields.mean_density / (1 + fields.redshift) ** 3
    return cells


def _warn_of_spanning(ids: Array) -> None:
    if len(ids):
        log.warning(
            "voids that reach all the way around the periodic box: %s; "
            "their centres and shapes depend on where they are cut",
            ", ".join(map(str, ids)),
        )


def _box_index(index: Array, frame: Frame) -> Array:
    """Frame coordinates z, y, x as the box's. Those of a wrapped frame come out inside the box."""
    index = index + np.array(frame.origin)
    return (index + 0.5) % frame.cells - 0.5 if frame.wraps else index


def _positions(index: Array, frame: Frame, grid: Grid) -> Array:
    positions = grid.position(_box_index(index, frame))
    return positions.clip(-grid.box / 2, grid.box / 2) if frame.wraps else positions


def _cube_table(cubes: Array, order: Array, void_ids: Array, labels: Array, frame: Frame, grid: Grid) -> Array:
    table = np.empty(len(cubes), CUBE)

    def fill(part: slice) -> None:
        rows = table[part]
        voids = void_ids[labels[part]]
        width = cubes[part, HALF_WIDTH]
        rows["id"] = order[part] + 1
        rows["void"] = np.where(voids == rows["id"], -1, voids)
        for axis, centre in zip("zyx", _box_index(cubes[part, :3], frame).T, strict=True):
            first, last = centre - width, centre + width
            rows[f"first_{axis}"], rows[f"last_{axis}"] = first + 1, last + 1
            rows[f"low_{axis}"], rows[f"high_{axis}"] = grid.position(first - 0.5), grid.position(last + 0.5)

    threads.each(fill, threads.spans(len(cubes), 2**15))
    return table


def frame_for(fields: Fields, rules: Rules) -> Frame:
    grid = fields.grid
    if not grid.periodic:
        return Frame(grid.cells, corner=fields.corner)
    if not rules.spheres:
        return Frame(grid.cells, (-grid.padding,) * 3, grid.padding)
    return Frame(grid.cells, _anchor(fields.density), wraps=True)


def _anchor(density: Array) -> tuple[int, int, int]:
    """A cell that moves with the field when the box is shifted.

    Starting the frame there makes the result independent of the shift even where the fields tie exactly, as they do
    in an idealised void. On each axis it is the plane from which the planes' checksums read least.
    """
    bits, parts = density.view(np.uint32), threads.shares(len(density))
    partial_sums = np.zeros((len(parts), 3, len(density)), np.uint64)
    threads.each(lambda i: _add_checksums(bits, parts[i].start, parts[i].stop, partial_sums[i]), range(len(parts)))
    checksums = partial_sums.sum(axis=0)
    z, y, x = (
        min(np.flatnonzero(sums == sums.min()), key=lambda at: np.roll(sums, -at).tolist()) for sums in checksums
    )
    return int(z), int(y), int(x)


@kernel
def _add_checksums(bits: Array, first: int, end: int, sums: Array) -> None:
    for z in range(first, end):
        for y in range(len(bits)):
            row, along_x, total = bits[z, y], sums[2], np.uint64(0)
            for x in range(len(row)):
                total += row[x]
                along_x[x] += row[x]
            sums[0, z] += total
            sums[1, y] += total
