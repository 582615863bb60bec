"""How far a run agrees with another run, a list of voids, an ensemble, or the true voids of the mock test."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model.catalogue import Ellipsoid, Level, Map, geometric_centres, table_of
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Coordinates
from ..model.units import Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, Output, as_run, each_of_series, require_table_target
from ..results.run import Run
from ..results.table import ResultTable
from ..results.void_lists import VoidReader
from ..runfolder.inputs import read_mock_truth
from ..runtime import threads
from ..sources.files import StrPath
from ..sources.tables.opening import Tables, files_of, split_part
from .geometry import ellipticities
from .headers import Header, header_of
from .map_file import require_map_target, write_map
from .matching import MIN_SHARED, Recurrence, Voids, are_aligned, match, one_to_one, overlaps

_COLUMNS = [
    *((name, int) for name in ("level", "voids_a", "voids_b", "voids_matched")),
    *((name, float) for name in ("void_cells_shared", "void_cells_kept", "labels_identical")),
    *((f"{field}_{measure}", float) for field in ("delta", "divergence") for measure in ("rms", "max")),
]
_LENGTHS = ("x", "y", "z", "radius", "radius_a", "radius_b", "distance", "centre_scatter", "radius_scatter")

_SCORES = [
    ("true_radius", float),
    ("id", int),
    ("centre_offset", float),
    ("radius_error", float),
    ("ellipticity_error", float),
]


class Matching(NamedTuple):
    pairs: list[tuple[int, int]]  # the IDs that go together
    matched: int  # of those, the pairs that share more than half of their joint cells
    shared: float  # of the cells that are void in either map, those that are void in both
    kept: float  # of the same cells, those that are in a pair's both voids


@public(a="table", b="table")
def compare(
    a: AnyRun | Tables,
    b: AnyRun | Tables,
    path: StrPath | None = None,
    *,
    pairs: bool = False,
    snapshots: Sequence[int] | Literal["all"] | None = None,
    map: StrPath | None = None,
    level: int | None = None,
    units: Units | None = None,
    void_columns: str | None = None,
    coordinates: Coordinates | None = None,
    overwrite: bool = False,
) -> ResultTable:
    """Measure how far two runs agree, list the voids that they share, or find a run's voids again in an ensemble.

    Voids are matched one to one, the largest overlap first.

    Parameters
    ----------
    a, b : path, Output, Found, list of Found, or table
        Two finished runs of the same place. For pairs or an ensemble, their grids may differ, and one of them may be
        a list of voids, as in `correlate`. The voids of a list are spheres.
    path : path, optional
        A file to write the pairs or the recurrences to, in a format of `ResultTable.write`.
    pairs : bool
        Give the matched voids. A `path` implies this.
    snapshots : list of int or "all", optional
        Take these snapshots of the folder `b` as realisations, and `a` as the reference. With "all", `b` can also be
        any iterable of results.
    map : path, optional
        With `snapshots`, a .vtkhdf file to write each cell's `probability` of being void to, on the reference's grid.
    level : int, optional
        The level of the voids for pairs or an ensemble. The default is each run's first.
    units : {"mpc", "mpc/h"}, optional
        The unit of lengths. The default is Mpc. It is needed for a list of voids that states no unit.
    void_columns : str, optional
        The columns of a list of voids, by name or by number: three coordinates, the radius, and perhaps the ID.
    coordinates : {"box", "table"}, optional
        The origin of the positions in a list, if that list fits both.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        By default, a row for each level that has the same size in both runs. `voids_matched` counts the pairs that
        share over half of their cells. Of the cells that are void in either run, `void_cells_shared` are void in both,
        and `void_cells_kept` are in both voids of a pair. `labels_identical` is a share of all cells. `delta_rms` and
        `delta_max` are differences relative to max(1, 1 + delta) of `b`. `divergence_rms` and `divergence_max` are
        relative to the standard deviation of the divergence of `b`.

        With `pairs`, a row for each pair: `id_a`, `id_b`, `radius_a`, `radius_b`, the `distance` between the geometric
        centres, and `shared`, which is the common volume over that of the union.

        With `snapshots`, a row for each void of `a`. Its `recurrence` is the share of the realisations that have a
        match with `shared` above 1/3. `centre_scatter` is the rms distance of those matches from their mean place, and
        `radius_scatter` is the standard deviation of their radii.

    Examples
    --------
    >>> shared = avism_cli.compare("output_files", "fortran/output_files")["void_cells_shared"]
    >>> pairs = avism_cli.compare("output_files", "fortran/output_files", pairs=True)
    """
    options = _Options(level, units, void_columns, coordinates)
    if snapshots is not None:
        return _recurrences(a, _realisations(b, snapshots), options, path, map, overwrite)
    if map is not None:
        raise AvismError(f"{Option('map')} is the probability in an ensemble; give {Option('snapshots')} too")
    if pairs or path is not None or is_list(a) or is_list(b):
        return _pairs(a, b, options, path, overwrite)
    return _agreement(as_run(a), as_run(b))


def is_list(given: Any) -> bool:
    """Tell a table of voids from a finished run."""
    if isinstance(given, str | os.PathLike):
        path = split_part(Path(given))[0]
        return path.is_file() and not re.fullmatch(r"[a-z]+\d{5}", path.name)
    if isinstance(given, list | tuple) and given:
        return is_list(given[0])
    return hasattr(given, "keys") or isinstance(given, np.ndarray)


def have_common_grid(a: Run, b: Run) -> bool:
    common = {level.cells for level in a.levels} & {level.cells for level in b.levels}
    if not (common and np.isclose(a.box, b.box, rtol=1e-4)):
        return False
    one, other = a.known_origin, b.known_origin
    return not (one and other) or are_aligned(one, other, a.grid())


@dataclass(frozen=True)
class _Options:
    level: int | None
    units: Units | None
    columns: str | None
    coordinates: Coordinates | None

    def sides(self, a: Any, b: Any) -> tuple[Voids, Voids]:
        if is_list(a) and is_list(b):
            raise AvismError("a list of voids has no box of its own; compare it with a finished run")
        if is_list(a):
            return self.sides(b, a)[::-1]
        own = Voids.of(as_run(a), self.level)
        if not is_list(b):
            if self.columns or self.coordinates:
                raise AvismError(
                    f"{Option('void-columns')} and {Option('coordinates')} describe a list; leave them out"
                )
            return own, Voids.of(as_run(b), self.level)
        listed = VoidReader(own.run, own.level, "geometric", self.units, self.coordinates, self.columns).read(b)
        return own, Voids(own.run, own.level, listed.ids, listed.centres, listed.radii, are_spheres=True)

    def table(self, kind: str, columns: dict[str, Array], voids: Voids, more: Header) -> ResultTable:
        scale, stated = voids.run.scale(self.units), dict.fromkeys(_LENGTHS, "Mpc")
        header = header_of(voids.run, scale, voids.level, voids.centres if voids.are_spheres else None)
        return ResultTable.of(
            scale.applied(table_of(columns), stated), descriptions(kind), scale.names(stated), header | more
        )


@threads.using_chosen()
def _pairs(first: Any, second: Any, options: _Options, path: StrPath | None, overwrite: bool) -> ResultTable:
    a, b = options.sides(first, second)
    for side in (a, b):
        require_table_target(path, overwrite, side.run, files_of(*filter(is_list, (first, second))))
    found = match(a, b)
    columns = {
        "id_a": a.ids[found.rows_a],
        "id_b": b.ids[found.rows_b],
        "radius_a": a.radii[found.rows_a],
        "radius_b": b.radii[found.rows_b],
        "distance": np.linalg.norm(found.offsets, axis=1),
        "shared": found.shared,
    }
    table = options.table("pairs", columns, a, {"nvoids_b": len(b.ids)})
    if path is not None:
        table.write(path, overwrite=overwrite)
    return table


def _realisations(ensemble: Any, snapshots: Sequence[int] | str) -> Iterator[AnyRun]:
    is_all = isinstance(snapshots, str)
    if is_all and snapshots != "all":
        raise AvismError(f"the snapshots are {snapshots!r}; give their numbers, or 'all'")
    if isinstance(ensemble, str | os.PathLike | Output):
        folder = ensemble.folder if isinstance(ensemble, Output) else Path(ensemble)
        return each_of_series(folder, () if isinstance(snapshots, str) else snapshots)
    if not is_all:
        raise AvismError("only a folder has numbered snapshots; for a list of results, give snapshots='all'")
    return iter(ensemble)


@threads.using_chosen()
def _recurrences(
    given: Any,
    realisations: Iterator[AnyRun],
    options: _Options,
    path: StrPath | None,
    map_path: StrPath | None,
    overwrite: bool,
) -> ResultTable:
    first = next(realisations, None)
    if first is None:
        raise AvismError("the ensemble is empty; give at least one realisation")
    reference, other = options.sides(given, first)
    for side in (reference, other):
        require_table_target(path, overwrite, side.run, files_of(given) if is_list(given) else ())
        require_map_target(map_path, path, overwrite, side.run)
    sums = Recurrence(reference, with_cells=map_path is not None)
    sums.add(other)
    for realisation in realisations:
        sums.add(Voids.of(as_run(realisation), options.level))
    table = options.table(
        "recurrence", sums.columns(), reference, {"nmocks": sums.realisations, "minshare": MIN_SHARED}
    )
    if map_path is not None:
        run = reference.run
        level = reference.level
        fields = {"probability": sums.probability()}
        if not reference.are_spheres:
            fields["labels"] = run.label_planes(level)
        write_map(map_path, run, level, fields, table, run.scale(options.units), "box")
    if path is not None:
        table.write(path, overwrite=overwrite)
    return table


def _agreement(a: Run, b: Run) -> ResultTable:
    if not have_common_grid(a, b):
        grids = (f"{out.name} has {[level.cells for level in out.levels]} cells in {out.box:g} Mpc" for out in (a, b))
        raise AvismError(f"the runs have no grid in common: {' and '.join(grids)}; ask for pairs=True")
    rows = []
    for first, second in product(a.levels, b.levels):
        if first.cells == second.cells:
            ours, theirs = a.map(first.number), b.map(second.number)
            with threads.using_chosen():
                matching = match_voids(ours.labels, theirs.labels, (first.voids["id"], second.voids["id"]))
                differences = _differences(ours, theirs)
            counts = first.number, len(first.voids), len(second.voids), matching.matched
            rows.append((*counts, matching.shared, matching.kept, *differences))
    return ResultTable.of(np.array(rows, _COLUMNS), descriptions("agreement"), {}, {})


def match_voids(a: Array, b: Array, listed: tuple[Array, Array] | None = None) -> Matching:
    """Match two maps [x, y, z]. That of avism.x can hold labels that are not `listed` in its catalogue."""
    first, second, cells = overlaps(a.T, b.T)
    both = np.flatnonzero((first > 0) & (second > 0))
    taken = both[one_to_one(first[both], second[both], cells[both])]
    unions = np.bincount(first, cells)[first[taken]] + np.bincount(second, cells)[second[taken]] - cells[taken]
    is_matched = cells[taken] > unions / 2
    if listed is not None:
        is_matched &= np.isin(first[taken], listed[0]) & np.isin(second[taken], listed[1])
    either = cells[(first > 0) | (second > 0)].sum()
    shares = (cells[both].sum() / either, cells[taken].sum() / either) if either else (1.0, 1.0)
    pairs = list(zip(first[taken].tolist(), second[taken].tolist(), strict=True))
    return Matching(pairs, int(is_matched.sum()), *map(float, shares))


def _differences(a: Map, b: Map) -> list[float]:
    """Measure the share of identical labels, and the rms and the maximum of each field's differences."""

    def measure(part: slice) -> tuple[list[float], list[float]]:
        labels, delta, divergence = (np.asarray(field.T[part]) for field in (b.labels, b.delta, b.divergence))
        delta_error = np.abs(a.delta.T[part] - delta) / np.maximum(1 + delta, 1)
        divergence_error = np.abs(a.divergence.T[part] - divergence)
        squares = [np.square(values, dtype=float).sum() for values in (delta_error, divergence_error, divergence)]
        identical = float(np.count_nonzero(a.labels.T[part] == labels))
        return [identical, *squares, divergence.sum(dtype=float)], [delta_error.max(), divergence_error.max()]

    sums, maxima = zip(*threads.each(measure, threads.slabs(len(a.labels))), strict=True)
    identical, delta_error2, divergence_error2, divergence2, mean = np.sum(sums, axis=0) / a.labels.size
    delta_max, divergence_max = np.array(maxima, float).max(axis=0)
    spread = np.sqrt(max(divergence2 - mean**2, 0)) or 1
    return [identical, np.sqrt(delta_error2), delta_max, np.sqrt(divergence_error2) / spread, divergence_max / spread]


@public()
def score_mock(output: AnyRun, mock: StrPath | None = None) -> ResultTable:
    """Compare a run on the mock test with the true voids.

    Voids are matched one to one by their overlap. The geometric centre of the found void must lie inside the true one.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    mock : path, optional
        The folder that `make_mock` wrote. The default is the run's own folder.

    Returns
    -------
    ResultTable
        A row for each true void. `true_radius` is (abc)^(1/3) in Mpc, and `id` is that of the matching void.
        `centre_offset` and `radius_error` are in units of the true radius, and `ellipticity_error` is a difference.
        Without a match, the ID is 0 and the errors are NaN.

    Examples
    --------
    >>> recovered = (avism_cli.score_mock("test")["id"] > 0).sum()
    """
    run = as_run(output)
    if mock is None:
        if run.input_files is None:
            raise AvismError("results in memory do not know their mock; name its folder with mock=")
        run.input_files.require_current()
        mock = run.input_files.folder
    truth, level = read_mock_truth(Path(mock)), run.level()
    matches = dict(match_voids(_paint(truth, level), run.map().labels).pairs)
    voids = {int(void["id"]): void for void in level.voids}
    ellipticity_of = dict(zip(voids, ellipticities(run, level.number), strict=True))
    rows = []
    for number, true in enumerate(truth, 1):
        radius, void = np.cbrt(true.semi_axes.prod()), voids.get(matches.get(number, 0))
        if void is None or true.depth(geometric_centres(void)) > 1:
            rows.append((radius, 0, np.nan, np.nan, np.nan))
            continue
        offset = np.linalg.norm(geometric_centres(void) - true.centre) / radius
        true_ellipticity = 1 - true.semi_axes[2] / true.semi_axes[0]
        rows.append(
            (radius, void["id"], offset, void["radius"] / radius - 1, ellipticity_of[void["id"]] - true_ellipticity)
        )
    return ResultTable.of(np.array(rows, _SCORES), descriptions("mock"), {"true_radius": "Mpc"}, {})


def _paint(truth: list[Ellipsoid], level: Level) -> Array:
    labels, centres = np.zeros((level.cells,) * 3, np.int32), level.cell_centres
    for number, void in enumerate(truth, 1):
        near = [np.flatnonzero(np.abs(centres - middle) < void.semi_axes[0]) for middle in void.centre]
        points = np.stack(np.meshgrid(*(centres[indices] for indices in near), indexing="ij"), axis=-1)
        labels[np.ix_(*near)] += number * (void.depth(points) < 1)
    return labels
