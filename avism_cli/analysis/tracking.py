"""Following voids from snapshot to snapshot by the cells that they share, and the mass that flows in and out of them.

For the flows, each particle is moved along its velocity to the time of the other snapshot, and is looked up in that
snapshot's voids. That needs no IDs. A cell of a grid is a particle at a place within the cell, and these places fill
the cells evenly.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.catalogue import Found, geometric_centres
from ..model.cosmology import comoving_drift
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.inputs import Mesh, Snapshot
from ..model.parameters import LIGHT_SPEED
from ..model.units import Units, public
from ..results.columns import descriptions
from ..results.output import (
    AnyRun,
    Output,
    as_run,
    open_series,
    redshift_of,
    require_same_settings,
    require_table_target,
)
from ..results.run import Run
from ..results.table import ResultTable
from ..runtime import threads
from ..sources.files import StrPath
from ..sources.tracers import even_points
from .cuts import select
from .headers import header_of
from .matching import overlaps, rows_of

log = logging.getLogger("avism")


TRACK = np.dtype(
    [
        ("snapshot", "i4"),
        ("redshift", "f8"),
        *((name, "i4") for name in ("id", "track", "descendant")),
        ("descendant_share", "f8"),
        ("progenitor", "i4"),
        *((name, "f8") for name in ("progenitor_share", "radius", "density")),
    ]
)
_PLACE = [("centre_x", "f8"), ("centre_y", "f8"), ("centre_z", "f8"), ("parent_id", "i4")]
Series = AnyRun | Sequence[AnyRun]

_SAME_EPOCH = 1e-6
_MIN_CORRELATION = 4.0  # in standard deviations of that of independent fields
FLOWS = ("mass", "mass_gained", "mass_lost")

_LONGEST_STEP = 0.2  # in the scale factor

Neighbour = tuple[Run, float] | None  # with its redshift


class Step(NamedTuple):
    snapshot: int
    redshift: float
    open: Callable[[], Run]


def _steps_of(series: Series) -> list[Step]:
    """List the snapshots of a series by time. A folder's snapshots are opened again when they are needed."""
    if isinstance(series, Output | str | os.PathLike):
        steps = _in_folder(series.folder if isinstance(series, Output) else Path(series))
    else:
        parts: list[Any] = list(series) if isinstance(series, list | tuple) else [series]
        are_found = all(isinstance(part, Found) for part in parts)
        are_levels_of_one_run = are_found and len({part.level.number for part in parts}) != 1
        runs = [as_run(parts)] if are_levels_of_one_run else [as_run(part) for part in parts]
        require_same_settings(runs)
        steps = [Step(number, redshift_of(run), partial(as_run, run)) for number, run in enumerate(runs, 1)]
    if np.isnan([step.redshift for step in steps]).any():
        log.warning("the redshifts are not known, so time is taken to run with the snapshots' numbers")
        return steps
    return sorted(steps, key=lambda step: -step.redshift)


def _open(folder: Path, number: int) -> Run:
    return as_run(Output(folder, number))


def _in_folder(path: Path) -> list[Step]:
    outputs = open_series(path)
    folder, runs = outputs[0].folder, [as_run(output) for output in outputs]
    origin = runs[0].known_origin if len(runs) > 1 else None
    if origin and origin.table and origin.is_on_sky:
        raise AvismError(f"{folder}: its snapshots are mocks of a survey, and no series in time; use `avism stats`")
    steps = [Step(run.snapshot, redshift_of(run), partial(_open, folder, run.snapshot)) for run in runs]
    for one, other in pairwise(sorted(steps, key=lambda step: step.redshift)):
        if abs(one.redshift - other.redshift) < _SAME_EPOCH:
            raise AvismError(
                f"{folder}: snapshots {one.snapshot} and {other.snapshot} are both at redshift {one.redshift:.4g}, so "
                "they are no series in time; track one simulation's snapshots, each with its own redshift"
            )
    numbers = [run.snapshot for run in runs]
    gaps = np.diff(numbers).tolist()
    if len(set(gaps)) > 1:
        place = gaps.index(max(gaps))
        log.warning("the series has a gap: snapshot %d is linked to %d", numbers[place], numbers[place + 1])
    return steps


def _check_same_simulation(earlier: Run, later: Run) -> None:
    """Refuse two snapshots that are not of one simulation.

    Structure stays in its place as it grows, so the densities of one simulation's snapshots are correlated.
    """
    every = slice(None, None, earlier.level().cells // 64 + 1)
    a, b = (np.log(np.maximum(1.0 + each.map().delta[every, every, every], 0.01)) for each in (earlier, later))
    mask = earlier.mask()
    if mask is not None:
        inside = mask[every, every, every]
        a, b = (np.where(inside, each, each[inside].mean()) if inside.any() else each for each in (a, b))
    if a.shape != b.shape or not (a.std() and b.std()):
        return
    # The correlation without a shift, against its spread over all shifts of one field.
    shifted = np.fft.irfftn(np.fft.rfftn(a - a.mean()) * np.fft.rfftn(b - b.mean()).conj(), a.shape, (0, 1, 2))
    if shifted[0, 0, 0] < min(_MIN_CORRELATION * shifted.std(), 0.3 * a.size * a.std() * b.std()):
        raise AvismError(
            f"the densities of {earlier.name} and {later.name} are unrelated; track the snapshots of one simulation, "
            "and add snapshots in between if these are far apart in time"
        )


@public()
def track(
    series: Series,
    path: StrPath | None = None,
    *,
    level: int | None = None,
    where: str | Sequence[str] | None = None,
    units: Units = "mpc",
    flows: bool = False,
    overwrite: bool = False,
) -> ResultTable:
    """Link the voids of consecutive snapshots by the cells that they share.

    Parameters
    ----------
    series : path, Output or list of results
        A run's folder or one of its snapshots, for all its snapshots. The results in a list are numbered from 1.
    path : path, optional
        A file to write the table to, in a format of `ResultTable.write`.
    level : int, optional
        The level of the voids. The default is the first.
    where : str or list of str, optional
        Conditions, as for `select`, that are applied to each snapshot.
    units : {"mpc", "mpc/h"}
        The unit of the radii and the masses.
    flows : bool
        Add each void's `mass`, the `mass_gained` from outside all voids since the snapshot before, and the `mass_lost`
        to there by the next one. They follow from the velocities of the run's particles or cells.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        A row for each void and snapshot, in the order of time. `descendant` and `progenitor` are the voids of the next
        and the previous snapshot that share the most cells with this void, or 0. `track` is the ID of the main branch.
        It stays the same from one snapshot to the next while two voids are each other's best match.
        `centre_x`, `centre_y` and `centre_z` are the geometric centre, and `parent_id` is the void on the level above.

    Examples
    --------
    >>> tree = avism_cli.track("simulation", where="radius > 10")
    """
    steps, tables, earlier, tracks = _steps_of(series), list[Array](), None, 0
    require_table_target(path, overwrite, steps[0].open())
    with threads.using_chosen():
        for index, step in enumerate(steps):
            later = as_run(select(step.open(), where, units=units))
            voids = later.voids(level)
            rows = np.zeros(len(voids), [*TRACK.descr, *((name, "f8") for name in FLOWS if flows), *_PLACE])
            rows["centre_x"], rows["centre_y"], rows["centre_z"] = later.grid().wrapped(geometric_centres(voids)).T
            rows["parent_id"] = voids["parent"]
            if flows:
                before, after = (
                    (steps[at].open(), steps[at].redshift) if 0 <= at < len(steps) else None
                    for at in (index - 1, index + 1)
                )
                for name, values in zip(FLOWS, _measure_flows(later, step.redshift, level, before, after), strict=True):
                    rows[name] = values
            rows["snapshot"], rows["redshift"] = step.snapshot, step.redshift
            rows["id"], rows["radius"], rows["density"] = voids["id"], voids["radius"], voids["density"]
            if earlier is not None:
                _link(earlier, later, level, tables[-1], rows)
                _check_same_simulation(earlier, later)
            new = np.flatnonzero(rows["track"] == 0)
            new = new[np.argsort(-rows["radius"][new], kind="stable")]
            rows["track"][new] = tracks + 1 + np.arange(len(new))
            earlier, tracks = later, tracks + len(new)
            tables.append(rows)
    scale = later.scale(units)
    stated = dict.fromkeys(("radius", "centre_x", "centre_y", "centre_z"), "Mpc") | dict.fromkeys(FLOWS, "solMass")
    rows = scale.applied(np.concatenate(tables), stated)
    header = header_of(later, scale, later.level(level).number)
    header = {name: value for name, value in header.items() if name not in ("redshift", "zeff")}
    table = ResultTable.of(rows, descriptions("track"), scale.names(stated), header | {"nvoids": len(rows)})
    if path is not None:
        table.write(path, overwrite=overwrite)
    return table


def _link(earlier: Run, later: Run, level: int | None, before: Array, after: Array) -> None:
    a, b = earlier.level(level), later.level(level)
    if a.cells != b.cells or not np.isclose(a.box, b.box, rtol=1e-4):
        raise AvismError(f"{earlier.name} and {later.name} have different grids; run them with the same settings")
    first, second, cells = overlaps(earlier.label_planes(level), later.label_planes(level))
    first, second = rows_of(first, before["id"]), rows_of(second, after["id"])
    _choose(before, "descendant", first, second, cells, after)
    _choose(after, "progenitor", second, first, cells, before)
    progenitor = rows_of(after["progenitor"], before["id"])
    linked = np.flatnonzero(progenitor >= 0)
    continued = linked[before["descendant"][progenitor[linked]] == after["id"][linked]]
    after["track"][continued] = before["track"][progenitor[continued]]


def _choose(table: Array, name: str, own: Array, other: Array, cells: Array, others: Array) -> None:
    """Give each row the other void that shares most cells with it; of equals, the first in its catalogue."""
    sizes = np.bincount(own + 1, cells, len(table) + 1)[1:]
    both = np.flatnonzero((own >= 0) & (other >= 0))
    ranked = both[np.lexsort((other[both], -cells[both]))]
    rows, best = np.unique(own[ranked], return_index=True)
    table[name][rows] = others["id"][other[ranked[best]]]
    table[f"{name}_share"][rows] = cells[ranked[best]] / sizes[rows]


def _measure_flows(run: Run, redshift: float, level: int | None, before: Neighbour, after: Neighbour) -> Array:
    """Measure the `FLOWS` (3, voids) in Msun. A flow is NaN where there is no near snapshot on that side."""
    config, number, ids = run.config, run.level(level).number, run.voids(level)["id"]
    if not config.has_velocity or np.isnan(redshift):
        raise AvismError(f"{run.name}: {Option('flows')} needs velocities and redshifts, and this run lacks them")
    if after and _is_long_step(redshift, after[1]):
        log.warning(
            "%s: the next snapshot is over %.1f later in the scale factor, where the paths bend, so the flows between "
            "them are NaN; add snapshots in between",
            *(run.name, _LONGEST_STEP),
        )
        after = None
    if before and _is_long_step(redshift, before[1]):
        before = None
    sums, own = np.zeros((3, len(ids))), run.uncut
    for position, velocity, mass in _moving_masses(run.read_input(), config.box, config.cosmology.background_density):
        labels = own.labels_at(position, number)
        inside, size = np.flatnonzero(labels), ids.max(initial=0) + 1
        labels, mass = labels[inside], mass[inside].astype(float)
        sums[0] += np.bincount(labels, mass, size)[ids]
        for row, other in enumerate((before, after), 1):
            if other:
                drift = LIGHT_SPEED * comoving_drift(config.cosmology, redshift, other[1])
                then = other[0].uncut.labels_at(position[:, inside] + drift * velocity[:, inside], number)
                sums[row] += np.bincount(labels, mass * (then == 0), size)[ids]
    if before is None:
        sums[1] = np.nan
    if after is None:
        sums[2] = np.nan
    return sums


def _is_long_step(redshift: float, other: float) -> bool:
    return abs(1 / (1 + redshift) - 1 / (1 + other)) > _LONGEST_STEP


def _moving_masses(snapshot: Snapshot, box: float, mean_density: float) -> Iterator[tuple[Array, Array, Array]]:
    """Yield positions, velocities in c and masses, a part at a time."""
    particles = snapshot.particles
    if particles is not None and particles.velocity is not None:
        for part in threads.spans(len(particles), 2**20):
            yield particles.position[:, part].astype(float), particles.velocity[:, part], particles.mass[part]
    if snapshot.mesh is not None:
        yield from _cells(snapshot.mesh, box, mean_density)


def _cells(mesh: Mesh, box: float, mean_density: float) -> Iterator[tuple[Array, Array, Array]]:
    if mesh.density is None or mesh.velocity is None:
        return
    side = len(mesh.density)
    for planes in threads.slabs(side):
        mass = mesh.density[planes].ravel() * (mean_density * (box / side) ** 3)
        index = np.arange(planes.start * side**2, planes.stop * side**2)
        cells = np.array(np.unravel_index(index, (side,) * 3)[::-1]) + even_points(len(index), int(index[0]))
        yield (cells / side - 0.5) * box, np.array([each[planes].ravel() for each in mesh.velocity]), mass
