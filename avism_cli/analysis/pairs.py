"""Counting the pairs of void centres and tracers, in shells and by their angle to the line of sight."""

import numpy as np

from ..finder.grouping import group, take
from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.jit import helper, kernel

POWERS = 5  # the sums are of weight * mu^0, mu^2, ... mu^8, and then of weight * the radial velocity


def count_pairs(
    position: Array,
    weight: Array | None,
    velocity: Array | None,
    voids: tuple[Array, Array, Array],
    shells: int,
    box: float,
    periodic: bool,
) -> Array:
    """(voids, shells, POWERS + 1). `voids` are their centres (n, 3), reaches, and unit vectors along the line of sight.

    Tracers (3, n) are sorted into the cells of a coarse grid, so that each row of cells is one stretch of them. A task
    owns its voids. In a periodic box every image of a tracer counts, so a shell may be wider than the box.
    """
    centres, reaches, sights = voids
    count, sums = position.shape[1], np.zeros((len(centres), shells, POWERS + 1))
    side = int(np.clip(min(np.cbrt(count / 8), 4 * box / np.median(reaches)), 1, 128)) if len(centres) else 1
    keys, rows = np.empty(count, np.int32), np.zeros((count, 4 if velocity is None else 7))

    def file(part: slice) -> None:
        x, y, z = Grid(side, box, False).cell(position[:, part])
        keys[part] = 1 + (z * side + y) * side + x
        rows[part, :3], rows[part, 3] = position[:, part].T, 1 if weight is None else weight[part]
        if velocity is not None:
            rows[part, 4:] = velocity[:, part].T

    threads.each(file, threads.spans(count, 2**16))
    starts, members = group(keys, side**3 + 1)
    rows = take(rows, members)
    order = np.lexsort(((centres / box + 0.5) * 8).astype(int).T)  # so that a task's voids meet the same tracers

    def add(part: slice) -> None:
        for void in order[part]:
            _add_pairs(
                rows, starts[1:], side, float(box), periodic, centres[void], reaches[void], sights[void], sums[void]
            )

    threads.each(add, threads.spans(len(centres), 16), "pairs")
    return sums


@kernel
def _add_pairs(
    rows: Array,
    starts: Array,
    side: int,
    box: float,
    periodic: bool,
    centre: Array,
    reach: float,
    sight: Array,
    sums: Array,
) -> None:
    width, per_mpc = box / side, len(sums) / reach
    for k in range(*_reached(centre[2], reach, side, box, periodic)):
        for j in range(*_reached(centre[1], reach, side, box, periodic)):
            gap_z, gap_y = abs((k + 0.5) * width - box / 2 - centre[2]), abs((j + 0.5) * width - box / 2 - centre[1])
            chord2 = reach**2 - max(gap_z - 0.501 * width, 0) ** 2 - max(gap_y - 0.501 * width, 0) ** 2
            i, end = _reached(centre[0], np.sqrt(max(chord2, 0)), side, box, periodic)
            while chord2 > 0 and i < end:
                stop, row = min(end, (i // side + 1) * side), (k % side * side + j % side) * side
                x0, y0, z0 = centre[0] - i // side * box, centre[1] - j // side * box, centre[2] - k // side * box
                for tracer in rows[starts[row + i % side] : starts[row + (stop - 1) % side + 1]]:
                    x, y, z = tracer[0] - x0, tracer[1] - y0, tracer[2] - z0
                    distance2 = x * x + y * y + z * z
                    if distance2 < reach * reach:
                        distance, inverse2 = np.sqrt(distance2), 1 / max(distance2, 1e-300)
                        shell, term = sums[np.uint64(min(int(distance * per_mpc), len(sums) - 1))], tracer[3]
                        mu2 = (x * sight[0] + y * sight[1] + z * sight[2]) ** 2 * inverse2
                        for power in range(POWERS):
                            shell[power] += term
                            term *= mu2
                        if len(tracer) > 4:
                            shell[POWERS] += (
                                tracer[3] * (x * tracer[4] + y * tracer[5] + z * tracer[6]) * distance * inverse2
                            )
                i = stop


@helper
def _reached(centre: float, reach: float, side: int, box: float, periodic: bool) -> tuple[int, int]:
    first, last = (
        int(np.floor(((centre - reach) / box + 0.5) * side)),
        int(np.floor(((centre + reach) / box + 0.5) * side)),
    )
    return (first, last + 1) if periodic else (max(first, 0), min(last + 1, side))
