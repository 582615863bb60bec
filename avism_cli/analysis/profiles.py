"""The voids and the shells of a stack, and the stacked radial profiles of the gridded fields.

A sphere cuts a row of cells in one stretch, whose sum is the difference of two running sums. So the work goes by the
rows that a shell meets, and not by its cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import cast

import numpy as np

from ..model.catalogue import Map, geometric_centres, table_of
from ..model.errors import LEAVE_IT_OUT, AvismError, Option
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED, LINEAR_UNIT, Centre, Coordinates, require_centre
from ..model.units import Scale, Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run
from ..results.run import Run
from ..results.table import ResultTable
from ..results.void_lists import VoidReader
from ..runtime import threads as thread_pool
from ..runtime.kernels.jit import helper, kernel
from ..sources.tables.opening import Tables
from .cores import cores_of
from .geometry import apart
from .headers import Header, header_of
from .statistics import require_bins

PROFILE_UNITS = {"divergence": "km/s/Mpc", "divergence_error": "km/s/Mpc"}


@dataclass(frozen=True)
class VoidList:
    centres: Array  # (n, 3), in the box's Mpc
    radii: Array
    ids: Array
    centre: str  # the kind of the centres
    header: Header

    @classmethod
    def of(
        cls,
        run: Run,
        level: int | None,
        *,
        centre: Centre,
        units: Units | None,
        table: Tables,
        coordinates: Coordinates | None,
        columns: str | None,
    ) -> "VoidList":
        """Take the voids of the `table` if there is one, or else the run's."""
        require_centre(centre)
        scale, number = run.scale(units), run.level(level).number
        if table is not None:
            return _of_table(VoidReader(run, number, centre, units, coordinates, columns), table, scale)
        if coordinates or columns:
            option = Option("coordinates" if coordinates else "void-columns")
            raise AvismError(f"{option} describes the table of {Option('voids')}; name that table, or {LEAVE_IT_OUT}")
        voids, header = run.voids(number), header_of(run, scale, number)
        centres = geometric_centres(voids) if centre == "geometric" else cores_of(run, number)
        return cls(centres, voids["radius"], voids["id"], centre, header)


def _of_table(reader: VoidReader, table: Tables, scale: Scale) -> VoidList:
    run, cuts = reader.run, reader.run.cuts
    if cuts.of_voids:
        raise AvismError(
            f"a condition chooses among the run's voids, and not those of {Option('voids')}; cut the table itself"
        )
    voids = reader.read(table)
    kept = run.selection.within_distances(voids.centres)
    centres = np.ascontiguousarray(run.grid().wrapped(voids.centres[kept]))
    header = header_of(run, scale, reader.level, centres) | {"voids": "table"}
    return VoidList(centres, voids.radii[kept], voids.ids[kept], voids.centre, header)


@dataclass(frozen=True)
class Shells:
    """Edges and middles are in void radii, or in the user's unit."""

    edges: Array
    middles: Array
    reaches: Array  # of each void, in Mpc
    shares: Array  # the edges of the shells that are counted, from 0 to 1; there are none for equal shells
    shown: slice  # of those shells; one is counted inside a first edge above 0, for the enclosed values

    @property
    def count(self) -> int:
        return len(self.shares if len(self.shares) else self.edges) - 1

    @classmethod
    def of(
        cls, run: Run, shells: int | Sequence[float], reach: float | None, radii: Array, unit: Scale | None
    ) -> "Shells":
        """Make the shells.

        `shells` is a number of equal shells, or their edges. Without a `unit`, lengths are in void radii.
        """
        edges = np.asarray(shells, float) if np.ndim(shells) else None
        count = cast(int, shells) if edges is None else len(edges) - 1
        require_bins(count)
        if edges is not None:
            are_rising = edges.ndim == 1 and edges[0] >= 0 and (np.diff(edges) > 0).all()
            if not are_rising or reach not in (None, edges[-1]):
                raise AvismError(
                    f"the edges of {Option('shells')} must rise from 0 or more, and need no {Option('reach')}"
                )
            reach = float(edges[-1])
        if len(radii) == 0:
            raise AvismError(f"{run.name}: there is no void to correlate; loosen the cuts, if there are any")
        if reach is None:
            reach = 3 * float(np.median(radii)) * unit.per_mpc if unit else 3.0
        reaches = np.full(len(radii), reach / unit.per_mpc) if unit else reach * radii
        if not 0 < np.median(reaches) <= 2 * run.box:
            raise AvismError(
                f"a reach of {reach:g} is not within twice the box; it is in void radii unless {Option('absolute')} "
                "is given"
            )
        if edges is None:
            middles = (np.arange(count) + 0.5) * reach / count
            return cls(np.linspace(0, reach, count + 1), middles, reaches, np.empty(0), slice(None))
        shown = slice(1 if edges[0] > 0 else 0, None)
        return cls(edges, (edges[1:] + edges[:-1]) / 2, reaches, np.union1d(0, edges / reach), shown)


@public(voids="table")
def radial_profiles(
    output: AnyRun,
    level: int | None = None,
    *,
    shells: int = 15,
    reach: float = 3.0,
    units: Units | None = None,
    threads: int | None = None,
    centre: Centre = "geometric",
    voids: Tables = None,
    coordinates: Coordinates | None = None,
    void_columns: str | None = None,
) -> ResultTable:
    """Stack the gridded density contrast and divergence in shells around the voids' centres.

    Every void counts alike. Shells wrap in a periodic box. Cells beyond an open face or outside a mask are left out.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    level : int, optional
        The level of the voids. The default is the first.
    shells : int
        The number of radial bins.
    reach : float
        The outer edge of the last shell, in void radii.
    units : {"mpc", "mpc/h"}, optional
        The unit of lengths. The default is Mpc. It is needed for a list of voids that states no unit.
    threads : int, optional
        The number of threads. The default is that of `run`.
    centre : {"geometric", "core"}
        The centre of a void, as in `correlate`.
    voids : table or list of tables, optional
        Centres and radii to use in place of the run's voids, as in `correlate`.
    coordinates : {"box", "table"}, optional
        The origin of the positions in `voids`, if that table does not show it.
    void_columns : str, optional
        The columns of a list of voids, by name or by number: three coordinates, the radius, and perhaps the ID.

    Returns
    -------
    ResultTable
        A row for each shell: `r_over_radius`, the number of `voids`, `delta`, and `divergence` in km/s/Mpc. The errors
        are those of the mean over the voids.

    Examples
    --------
    >>> delta = avism_cli.radial_profiles("demo", shells=20, reach=2)["delta"]
    """
    run = as_run(output)
    require_bins(shells)
    if not 0 < reach <= 100:
        raise AvismError(f"the profiles' reach is {reach:g}; choose above 0 and up to 100 void radii")
    scale = run.scale(units)
    stack = VoidList.of(
        run, level, centre=centre, units=units, table=voids, coordinates=coordinates, columns=void_columns
    )
    fields, mask, grid = run.uncut.map(level), run.shared_mask(level), run.grid(level)
    centres = np.ascontiguousarray(grid.index(stack.centres[:, ::-1]))
    with thread_pool.using_chosen(threads):
        sums = shell_sums(fields, mask, run.periodic, centres, reach * stack.radii / grid.spacing, shells)

    present = sums[:, :, 0] > 0
    count = present.sum(axis=0)
    columns = {"r_over_radius": (np.arange(shells) + 0.5) * reach / shells, "voids": count}
    with np.errstate(invalid="ignore", divide="ignore"):
        for index, name in enumerate(("delta", "divergence"), 1):
            each = sums[:, :, index] / np.maximum(sums[:, :, 0], 1)
            columns[name] = each.sum(axis=0) / count
            columns[f"{name}_error"] = np.sqrt(
                (present * (each - columns[name]) ** 2).sum(axis=0) / (count * (count - 1))
            )
    for name in PROFILE_UNITS:
        columns[name] = columns[name] * (float(LIGHT_SPEED) if run.has_velocities else LINEAR_UNIT)
    header = stack.header | ({} if stack.centre == "geometric" else {"centre": stack.centre})
    return ResultTable.of(
        scale.applied(table_of(columns), PROFILE_UNITS), descriptions("profiles"), scale.names(PROFILE_UNITS), header
    )


def shell_sums(fields: Map, mask: Array | None, periodic: bool, centres: Array, reaches: Array, bins: int) -> Array:
    """Sum the cells, delta and the divergence in each shell of each void. The centres are indices z, y, x."""
    inside = np.empty((0, 0, 0), bool) if mask is None else mask.T
    cells = len(fields.delta)
    arrays = (np.asarray(fields.delta.T), np.asarray(fields.divergence.T), inside)
    sides = thread_pool.spans(cells, 32)

    def reaching(axis: int, part: slice) -> Array:
        offset = np.abs(centres[:, axis] - (part.start + part.stop - 1) / 2)
        if periodic:
            offset = np.minimum(offset % cells, -offset % cells)
        return offset <= reaches + (part.stop - part.start) / 2

    def spheres_in(block: tuple[slice, slice]) -> tuple[Array, Array]:
        z, y = block
        voids = np.flatnonzero(reaching(0, block[0]) & reaching(1, block[1]))
        sums, running = np.zeros((len(voids), bins, 3)), np.zeros((y.stop - y.start, cells + 1, 3))
        _add_spheres(arrays, periodic, (z.start, z.stop, y.start), centres[voids], reaches[voids], running, sums)
        return voids, sums

    totals = np.zeros((len(centres), bins, 3))
    for voids, sums in thread_pool.in_turn(
        spheres_in, list(product(sides, sides)), 2 * thread_pool.count(), "profiles"
    ):
        totals[voids] += sums
    return np.diff(totals, axis=1, prepend=0)


@kernel
def _add_spheres(
    fields: tuple[Array, Array, Array],
    periodic: bool,
    block: tuple[int, int, int],
    centres: Array,
    reaches: Array,
    running: Array,
    sums: Array,
) -> None:
    """Add up what lies within each shell's outer edge, for some planes and as many rows as `running` has."""
    delta, divergence, mask = fields
    cells = len(fields[0])
    first_z, end_z, first_y = block
    for z in range(first_z, end_z):
        for j in range(len(running)):
            count = total_delta = total_divergence = 0.0
            for x in range(cells):
                if not len(mask) or mask[z, first_y + j, x]:
                    count = count + 1
                    total_delta = total_delta + delta[z, first_y + j, x]
                    total_divergence += divergence[z, first_y + j, x]
                running[j, x + 1, 0] = count
                running[j, x + 1, 1] = total_delta
                running[j, x + 1, 2] = total_divergence
        for void in range(len(centres)):
            centre = centres[void]
            height2 = apart(z, centres[void, 0], cells, periodic) ** 2
            for j in range(len(running) if height2 < reaches[void] ** 2 else 0):
                across2 = height2 + apart(first_y + j, centre[1], cells, periodic) ** 2
                _add_row(running[j], centre[2], across2, reaches[void] / sums.shape[1], periodic, sums[void])


@helper
def _add_row(running: Array, centre: float, across2: float, width: float, periodic: bool, sums: Array) -> None:
    cells = len(running) - 1
    for shell in range(len(sums) - 1, -1, -1):
        half2 = ((shell + 1) * width) ** 2 - across2
        if half2 <= 0:
            return
        first, end = _chord(centre, np.sqrt(half2), cells, periodic)
        if 0 <= first <= end <= cells:
            for field in range(3):
                sums[np.uint64(shell), field] += running[np.uint64(end), field] - running[np.uint64(first), field]
        elif periodic:
            for field in range(3):
                turns = (end // cells - first // cells) * running[cells, field]
                sums[shell, field] += turns + running[end % cells, field] - running[first % cells, field]


@helper
def _chord(centre: float, half: float, cells: int, periodic: bool) -> tuple[int, int]:
    """The cells within `half` of the centre. In a periodic box each counts once, at its nearest image."""
    lowest = int(np.ceil(centre - cells / 2)) if periodic else 0
    return max(int(np.ceil(centre - half)), lowest), min(int(np.floor(centre + half)) + 1, lowest + cells)
