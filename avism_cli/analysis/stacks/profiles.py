"""Stacked radial profiles.

A sphere cuts a row of cells in one stretch, whose sum is the difference of two running sums. So the work goes by the
rows that a shell meets, and not by its cells.
"""

from itertools import product

import numpy as np

from ...formats.arguments import public
from ...formats.tables.opening import Tables
from ...formats.tables.result import ResultTable
from ...formats.tables.writing import table_of
from ...formats.units import Units
from ...model.catalogue import Map
from ...model.errors import AvismError
from ...model.grid import Array
from ...model.parameters import Centre, Coordinates
from ...run.output import AnyRun, as_run
from ...runtime import threads as thread_pool
from ...runtime.kernels.jit import helper, kernel
from ..catalogue.geometry import apart
from ..catalogue.statistics import require_bins
from ..headers import divergence_unit
from .stack import VoidList

PROFILE_UNITS = {"divergence": "c/Mpc", "divergence_error": "c/Mpc"}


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
        A row for each shell: `r_over_radius`, the number of `voids`, `delta`, and `divergence` in c/Mpc. The errors are
        those of the mean over the voids.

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
        run,
        level,
        centre=centre,
        units=units,
        table=voids,
        coordinates=coordinates,
        columns=void_columns,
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
    stated = dict.fromkeys(PROFILE_UNITS, divergence_unit(run, units))
    header = stack.header | ({} if stack.centre == "geometric" else {"centre": stack.centre})
    return ResultTable.of(scale.applied(table_of(columns), PROFILE_UNITS), stated, header)


def shell_sums(fields: Map, mask: Array | None, periodic: bool, centres: Array, reaches: Array, bins: int) -> Array:
    """Sum the cells, delta and the divergence in each shell of each void. The centres are indices z, y, x."""
    inside, cells = np.empty((0, 0, 0), bool) if mask is None else mask.T, len(fields.delta)
    arrays, sides = (np.asarray(fields.delta.T), np.asarray(fields.divergence.T), inside), thread_pool.spans(cells, 32)

    def reaching(axis: int, part: slice) -> Array:
        offset = np.abs(centres[:, axis] - (part.start + part.stop - 1) / 2)
        if periodic:
            offset = np.minimum(offset % cells, -offset % cells)
        return offset <= reaches + (part.stop - part.start) / 2

    def spheres_in(block: tuple[slice, slice]) -> tuple[Array, Array]:
        (z, y), voids = block, np.flatnonzero(reaching(0, block[0]) & reaching(1, block[1]))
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
    (delta, divergence, mask), cells, (first_z, end_z, first_y) = fields, len(fields[0]), block
    for z in range(first_z, end_z):
        for j in range(len(running)):
            count = total_delta = total_divergence = 0.0
            for x in range(cells):
                if not len(mask) or mask[z, first_y + j, x]:
                    count, total_delta = count + 1, total_delta + delta[z, first_y + j, x]
                    total_divergence += divergence[z, first_y + j, x]
                running[j, x + 1, 0], running[j, x + 1, 1], running[j, x + 1, 2] = count, total_delta, total_divergence
        for void in range(len(centres)):
            centre, height2 = centres[void], apart(z, centres[void, 0], cells, periodic) ** 2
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
