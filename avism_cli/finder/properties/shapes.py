"""The shapes of voids, in frame cells, with coordinates in the order z, y, x and a row per label."""

import numpy as np

from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.jit import kernel
from ..structures.grouping import Groups, by_size
from ..structures.runs import Runs, fetch_run

UNDEFINED = -99.0


def measure_shapes(runs: Runs, groups: Groups, centres: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Each void's cell count, ellipticity and inverse porosity. A task owns its voids."""
    cells, moments = np.zeros(len(centres), np.int64), np.zeros((len(centres), 3, 3))
    variances = np.empty((len(centres), 3))

    def measure(part: slice) -> None:
        _add_moments(runs, groups, centres, cuts, part.start, part.stop, cells, moments)
        variances[part] = np.linalg.eigvalsh(moments[part] / np.maximum(cells[part], 1)[:, None, None])

    threads.each(measure, by_size(groups))
    with np.errstate(divide="ignore", invalid="ignore"):
        c, b, a = np.sqrt(5 * variances.clip(0)).T
        inverse_porosity = cells / (4 / 3 * np.pi * a * b * c)
        defined = inverse_porosity <= 1
        return cells, np.where(defined, 1 - c / a, UNDEFINED), np.where(defined, inverse_porosity, UNDEFINED)


@kernel
def _add_moments(
    runs: Runs,
    groups: Groups,
    centres: Array,
    cuts: Array,
    first_void: int,
    end_void: int,
    cells: Array,
    moments: Array,
) -> None:
    """Add up the lower triangle of d d^T, with d measured from the void's centre."""
    size = runs.size
    for void in range(first_void, end_void):
        for entry in range(groups.starts[void], groups.starts[void + 1]):
            z, y, first, end = fetch_run(runs, groups, entry)
            cut, centre, moment = cuts[void], centres[void], moments[void]
            dz, dy = z + size * (z < cut[0]) - centre[0], y + size * (y < cut[1]) - centre[1]
            for low, high in ((first + size, min(end, cut[2]) + size), (max(first, cut[2]), end)):
                if low < high:
                    count, dx = high - low, (low + high - 1) / 2 - centre[2]
                    cells[void] += count
                    moment[0, 0] += count * dz * dz
                    moment[1, 0] += count * dy * dz
                    moment[1, 1] += count * dy * dy
                    moment[2, 0] += count * dx * dz
                    moment[2, 1] += count * dx * dy
                    moment[2, 2] += count * (dx * dx + (count * count - 1) / 12)
