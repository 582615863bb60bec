"""Each void's core: the place in the void where the density is lowest, once it is smoothed over half the void's radius.

The lowest cell follows the noise of a few tracers, and the geometric centre follows the void's ragged outline. The core
is set by all the tracers in and around the void, so another sample of the same field finds it again.

The smoothing is a Gaussian. It is applied to a coarser copy of the grid, whose cells are from a third to two thirds of
its width. Of the coarse cells whose centres lie in the void, the core is the lowest local minimum, or else the lowest
cell. A parabola on each axis refines it. A task owns its voids.
"""

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.grid import Array
from ..outputs.results import FinishedRun, grid_of, mask_of, remembered, uncut
from ..outputs.subset import kept_rows
from ..runtime import threads
from ..runtime.jit import helper, kernel
from .geometry import geometry_of

_WIDTH = 0.5  # of the Gaussian, in void radii
# The radius of a large void depends on which neighbours it has absorbed, and its core should not. So the width is at
# most this share of the level's mean radius by volume.
_MOST_WIDTH = 0.45
_FEWEST_CELLS = 1.5  # of the coarse grid, in that width
_WHOLE = 255  # the share inside the mask of a coarse cell that lies wholly inside
_TAILS = 2.5  # in widths
_SEARCHED, _MOST_SEARCHED = 1.2, 3.0  # around the geometric centre: in major semi-axes, and at most in radii


def cores_of(results: FinishedRun, number: int) -> Array:
    """The cores (voids, 3) of one level's voids, in Mpc."""
    whole = remembered(results, ("cores", number), lambda: measure_cores(uncut(results), number))
    return whole[kept_rows(results, number)]


@threads.using_chosen()
def measure_cores(results: FinishedRun, number: int) -> Array:
    voids, grid, shapes = results.voids(number), grid_of(results, number), geometry_of(results, number)
    fields, mask = results.map(number), mask_of(results, number)
    labels, centres = np.asarray(fields.labels.T), grid.index(geometric_centres(voids))
    typical = np.average(voids["radius"], weights=voids["volume"]) if len(voids) else 0.0
    ids = voids["id"].astype(np.int64)
    widths = np.minimum(_WIDTH * voids["radius"], _MOST_WIDTH * typical) / grid.spacing
    reaches = np.minimum(_SEARCHED * shapes.semi_axes[:, 0], _MOST_SEARCHED * voids["radius"]) / grid.spacing
    halvings = np.log2(np.maximum(widths / _FEWEST_CELLS, 1)).astype(int)
    cores = grid.index(shapes.minimum)  # which stays where no coarse cell has its centre in the void
    coarse = np.asarray(fields.delta.T), np.empty((0, 0, 0), np.uint8) if mask is None else mask.T.view(np.uint8)

    def locate(rows: Array) -> None:
        step = grid.cells / len(coarse[0])
        side = 2 * int((reaches[rows] + _TAILS * widths[rows]).max() / step + 4) + 1
        scratch = np.empty((2, 2, side, side, side), np.float32), np.empty(side, np.float32)
        _locate(coarse, labels, grid.periodic, rows, (ids, centres, reaches, widths), scratch, cores)

    for halving in range(halvings.max(initial=-1) + 1):
        if halving:
            coarse = _halved(*coarse, 1 if halving == 1 else _WHOLE)
        rows = np.flatnonzero(halvings == halving)
        threads.each(locate, [rows[part] for part in threads.spans(len(rows), 64)], "cores")
    return grid.wrapped((cores + 0.5) * grid.spacing - grid.box / 2)


def _halved(delta: Array, share: Array, whole: int) -> tuple[Array, Array]:
    """Delta and the share inside the mask, on half as many cells along a side. No mask is an empty array."""
    cells = (len(delta) + 1) // 2
    coarse, shares = np.zeros((cells,) * 3, np.float32), np.empty((cells,) * 3, np.uint8)

    def halve(z: int) -> None:
        weights = np.zeros((cells, cells), np.float32)
        _add_plane(delta, share, z, coarse[z], weights)
        coarse[z] /= np.maximum(weights, 1e-30)
        shares[z] = np.ceil(weights * (0.9999 * _WHOLE / (whole if len(share) else 1)))

    threads.each(halve, range(cells))
    return coarse, shares


@kernel
def _add_plane(delta: Array, share: Array, z: int, sums: Array, weights: Array) -> None:
    """With an odd number of cells, a coarse cell is slightly less than two cells wide, and overlaps up to three."""
    step = len(delta) / len(sums)
    for y in range(len(sums)):
        for k in _overlapped(z, step, len(delta)):
            for j in _overlapped(y, step, len(delta)):
                across = _overlap(z, k, step) * _overlap(y, j, step)
                for x in range(len(sums)):
                    for i in _overlapped(x, step, len(delta)):
                        if not len(share) or share[k, j, i]:
                            weight = across * _overlap(x, i, step) * (share[k, j, i] if len(share) else 1.0)
                            sums[y, x] += weight * delta[k, j, i]
                            weights[y, x] += weight


@helper
def _overlapped(coarse: int, step: float, cells: int) -> range:
    return range(int(coarse * step), min(int((coarse + 1) * step - 1e-9) + 1, cells))


@helper
def _overlap(coarse: int, fine: int, step: float) -> float:
    return (min((coarse + 1) * step, fine + 1) - max(coarse * step, fine)) / step


@kernel
def _locate(
    coarse: tuple[Array, Array],
    labels: Array,
    periodic: bool,
    rows: Array,
    voids: tuple[Array, Array, Array, Array],
    scratch: tuple[Array, Array],
    cores: Array,
) -> None:
    """Lengths are in fine cells. The patch around a void holds delta times the weight, and the weight."""
    (ids, centres, reaches, widths), (patches, taps), step = voids, scratch, len(labels) / len(coarse[0])
    for row in rows:
        tail, reach = int(_TAILS * widths[row] / step + 1), int(reaches[row] / step + 2)
        for tap in range(2 * tail + 1):
            taps[tap] = np.exp(-0.5 * ((tap - tail) * step / widths[row]) ** 2)
        x, y, z = centres[row]
        first = int((x + 0.5) // step) - reach, int((y + 0.5) // step) - reach, int((z + 0.5) // step) - reach
        inner, outer = 2 * reach + 1, 2 * (reach + tail) + 1
        _copy_patch(coarse, periodic, (first[0] - tail, first[1] - tail, first[2] - tail), outer, patches[0])
        for field in range(2):
            _smooth(patches[0, field], patches[1, field], taps[: 2 * tail + 1], inner)
        _lowest(patches[1], inner, first, step, labels, periodic, ids[row], cores[row])


@helper
def _copy_patch(
    coarse: tuple[Array, Array], periodic: bool, first: tuple[int, int, int], side: int, patch: Array
) -> None:
    (delta, share), cells = coarse, len(coarse[0])
    for k in range(side):
        for j in range(side):
            z, y = first[2] + k, first[1] + j
            row_in_box, z, y, x = (
                periodic or (0 <= z < cells and 0 <= y < cells),
                z % cells,
                y % cells,
                first[0] % cells,
            )
            for i in range(side):
                weight = 0.0
                if row_in_box and (periodic or 0 <= first[0] + i < cells):
                    weight = share[z, y, x] if len(share) else 1.0
                patch[0, k, j, i], patch[1, k, j, i] = weight * delta[z, y, x] if weight else 0.0, weight
                x = x + 1 if x + 1 < cells else 0


@helper
def _smooth(values: Array, smoothed: Array, taps: Array, inner: int) -> None:
    """Along z, y and x in turn. Each pass leaves `inner` cells along its axis. The values are used up."""
    outer = inner + len(taps) - 1
    for k in range(inner):
        for j in range(outer):
            smoothed[k, j, :outer] = 0
            for tap in range(len(taps)):
                _add_row(smoothed[k, j, :outer], taps[tap], values[k + tap, j])
    for k in range(inner):
        for j in range(inner):
            values[k, j, :outer] = 0
            for tap in range(len(taps)):
                _add_row(values[k, j, :outer], taps[tap], smoothed[k, j + tap])
        for j in range(inner):
            smoothed[k, j, :inner] = 0
            for tap in range(len(taps)):
                _add_row(smoothed[k, j, :inner], taps[tap], values[k, j, tap:])


@helper
def _add_row(sums: Array, factor: float, values: Array) -> None:
    for i in range(len(sums)):
        sums[i] += factor * values[i]


@helper
def _lowest(
    patch: Array,
    side: int,
    first: tuple[int, int, int],
    step: float,
    labels: Array,
    periodic: bool,
    own: int,
    core: Array,
) -> None:
    best, at = (True, np.inf), (0, 0, 0)
    for k, j, i in np.ndindex(side - 2, side - 2, side - 2):
        x, y, z = i + 1, j + 1, k + 1
        value = _mean(patch, x, y, z)
        if best[0] or value < best[1]:
            rank = _is_on_slope(patch, x, y, z), value
            if rank < best and _label(labels, periodic, first, step, (float(x), float(y), float(z))) == own:
                best, at = rank, (x, y, z)
    if best[1] < np.inf:
        (x, y, z), lowest = at, best[1]
        place = (
            x + _vertex(_mean(patch, x - 1, y, z), lowest, _mean(patch, x + 1, y, z)),
            y + _vertex(_mean(patch, x, y - 1, z), lowest, _mean(patch, x, y + 1, z)),
            z + _vertex(_mean(patch, x, y, z - 1), lowest, _mean(patch, x, y, z + 1)),
        )
        if _label(labels, periodic, first, step, place) != own:
            place = float(x), float(y), float(z)
        for axis in range(3):
            core[axis] = (first[axis] + place[axis] + 0.5) * step - 0.5 + 1e-6


@helper
def _is_on_slope(patch: Array, x: int, y: int, z: int) -> bool:
    value = _mean(patch, x, y, z)
    for step in (-1, 1):
        if min(_mean(patch, x + step, y, z), _mean(patch, x, y + step, z), _mean(patch, x, y, z + step)) < value:
            return True
    return value == np.inf


@helper
def _mean(patch: Array, x: int, y: int, z: int) -> float:
    return patch[0, z, y, x] / patch[1, z, y, x] if patch[1, z, y, x] > 0 else np.inf


@helper
def _label(
    labels: Array, periodic: bool, first: tuple[int, int, int], step: float, place: tuple[float, float, float]
) -> int:
    """The void at a place in the patch."""
    x, y, z = (first[0] + place[0] + 0.5) * step, (first[1] + place[1] + 0.5) * step, (first[2] + place[2] + 0.5) * step
    cells = len(labels)
    if not periodic and (min(x, y, z) < 0 or max(x, y, z) >= cells):
        return 0
    return labels[int((z + 1e-6) // 1) % cells, int((y + 1e-6) // 1) % cells, int((x + 1e-6) // 1) % cells]


@helper
def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three values is lowest, as an offset from the middle one of at most half a cell."""
    curvature = before - 2 * middle + after
    return min(max((before - after) / (2 * curvature), -0.5), 0.5) if 0 < curvature < np.inf else 0.0
