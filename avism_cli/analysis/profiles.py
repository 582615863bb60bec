"""Stacked radial profiles."""

import numpy as np

from ..formats.tables import table_of
from ..model.catalogue import Map
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, as_results
from ..runtime import threads as threading
from ..runtime.jit import helper, kernel
from .statistics import require_bins


def radial_profiles(
    output: AnyResults,
    level: int | None = None,
    *,
    bins: int = 15,
    reach: float = 3.0,
    min_radius: float = 0.0,
    threads: int | None = None,
) -> Array:
    """Delta and divergence in shells around the geometric centres, out to `reach` times each void's radius.

    Every void of at least `min_radius` Mpc counts alike, and the errors are those of the mean over voids. Shells wrap
    round a periodic box. Cells beyond an open face or outside a mask are left out.
    """
    output = as_results(output)
    require_bins(bins)
    if not 0 < reach <= 100:
        raise AvismError(f"the profiles' reach is {reach:g}; choose above 0 and up to 100 void radii")
    info, fields, mask = output.level(level), output.map(level), output.mask(level)
    voids, dx = info.voids[info.voids["radius"] >= min_radius], info.box / info.cells
    centres = (np.stack([voids[f"geometric_{axis}"] for axis in "zyx"], axis=1) + info.box / 2) / dx - 0.5
    with threading.using(threading.choose(threads)[0]):
        sums = shell_sums(fields, mask, output.periodic, centres, reach * voids["radius"] / dx, bins)

    present = sums[:, :, 0] > 0
    count = present.sum(axis=0)
    columns = {"r_over_radius": (np.arange(bins) + 0.5) * reach / bins, "voids": count}
    with np.errstate(invalid="ignore", divide="ignore"):
        for index, name in enumerate(("delta", "divergence"), 1):
            each = sums[:, :, index] / np.maximum(sums[:, :, 0], 1)
            columns[name] = each.sum(axis=0) / count
            columns[f"{name}_error"] = np.sqrt(
                (present * (each - columns[name]) ** 2).sum(axis=0) / (count * (count - 1))
            )
    return table_of(columns)


def shell_sums(fields: Map, mask: Array | None, periodic: bool, centres: Array, reaches: Array, bins: int) -> Array:
    """For each void and shell: the cells, and their sums of delta and divergence. Centres are indices z, y, x."""
    inside = np.empty((0, 0, 0), bool) if mask is None else mask.T
    arrays, sums = (
        (np.asarray(fields.delta.T), np.asarray(fields.divergence.T), inside),
        np.zeros((len(centres), bins, 3)),
    )

    def add(void: int) -> None:
        _add_shells(*arrays, periodic, centres[void], reaches[void], sums[void])

    threading.each(add, range(len(centres)), "profiles")
    return sums


@kernel
def _add_shells(
    delta: Array, divergence: Array, mask: Array, periodic: bool, centre: Array, reach: float, sums: Array
) -> None:
    cells, per_cell = len(delta), len(sums) / reach
    for z in range(*_chord(centre[0], reach, cells, periodic)):
        for y in range(*_chord(centre[1], reach, cells, periodic)):
            across2, row = (z - centre[0]) ** 2 + (y - centre[1]) ** 2, (z % cells, y % cells)
            first, end = _chord(centre[2], np.sqrt(max(reach**2 - across2, 0)), cells, periodic)
            place = first % cells
            for x in range(first, end):
                shell = int(np.sqrt(across2 + (x - centre[2]) ** 2) * per_cell)
                if shell < len(sums) and (not len(mask) or mask[row][place]):
                    sums[shell, 0] += 1
                    sums[shell, 1] += delta[row][place]
                    sums[shell, 2] += divergence[row][place]
                place = place + 1 if place + 1 < cells else 0


@helper
def _chord(centre: float, half: float, cells: int, periodic: bool) -> tuple[int, int]:
    """The cells within `half` of the centre. In a periodic box each counts once, at its nearest image."""
    lowest = int(np.ceil(centre - cells / 2)) if periodic else 0
    return max(int(np.ceil(centre - half)), lowest), min(int(np.floor(centre + half)) + 1, lowest + cells)
