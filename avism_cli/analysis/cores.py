"""Each void's core: the place in the void where the density is lowest, once it is smoothed over half the void's radius.

The lowest cell follows the noise of a few tracers, and the geometric centre follows the void's ragged outline. The core
is set by all the tracers in and around the void, so another sample of the same field finds it again.

The smoothing is a Gaussian, and takes the mean density for whatever lies beyond a mask or an open face. So a core keeps
away from the edge. It is applied to a coarser copy of the grid, whose cells are from a third to two thirds of its
width. Of the coarse cells whose centres lie in the void, the core is the lowest local minimum, or else the lowest cell.
A parabola on each axis refines it. A task owns its voids.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.catalogue import LabelledLevel, geometric_centres
from ..model.grid import Array
from ..model.inputs import Fields
from ..results.run import Run
from ..runfolder.listings import as_stored
from ..runfolder.maps import PackedLabels, Shapes
from ..runtime import threads
from ..runtime.kernels.calling import WIDTH
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import load, multiply_add, spread, store
from ..runtime.progress import stage
from .geometry import Geometry, LevelFields, geometry_of, measure_geometry

_SMOOTHING = 0.5  # of the Gaussian, in void radii
# The radius of a large void depends on which neighbours it has absorbed, and its core should not. So the width is at
# most this share of the level's mean radius by volume.
_MAX_SMOOTHING = 0.45
_MIN_CELLS = 1.5  # of the coarse grid, within the width of the Gaussian
_NO_MASK = np.empty((0, 0, 0), np.uint8)
_TAILS = 2.5  # in widths
_SEARCHED, _MAX_SEARCHED = 1.0, 2.5  # around the geometric centre: in major semi-axes, and at most in radii


class _Patch(NamedTuple):
    """Where a patch of coarse cells lies among the fine cells."""

    first: tuple[int, int, int]  # its first coarse cell
    step: float  # the fine cells along a coarse one
    labels: Array
    periodic: bool


def cores_of(run: Run, number: int) -> Array:
    """Give the cores (voids, 3) of one level's voids, in Mpc."""

    def measure() -> Array:
        return measure_cores(LevelFields.of(run, number), geometry_of(run.uncut, number))

    return run.remembered(("cores", number), measure)[run.kept_rows(number)]


@threads.using_chosen()
def measure_cores(level: LevelFields, shapes: Geometry) -> Array:
    voids, grid, labels, delta, mask = level
    centres = grid.index(geometric_centres(voids))
    typical = np.average(voids["radius"], weights=voids["volume"]) if len(voids) else 0.0
    ids = voids["id"].astype(np.int64)
    widths = np.minimum(_SMOOTHING * voids["radius"], _MAX_SMOOTHING * typical) / grid.spacing
    reaches = np.minimum(_SEARCHED * shapes.semi_axes[:, 0], _MAX_SEARCHED * voids["radius"]) / grid.spacing
    halvings = np.log2(np.maximum(widths / _MIN_CELLS, 1)).astype(int)
    cores = grid.index(shapes.minimum)  # which stays where no coarse cell has its centre in the void
    coarse = delta, _NO_MASK if mask is None else mask.view(np.uint8)

    def locate(rows: Array) -> None:
        step = grid.cells / len(coarse[0])
        side = 2 * int((reaches[rows] + _TAILS * widths[rows]).max() / step + 4) + 1
        scratch = np.zeros((2, side, side, side + WIDTH), np.float32), np.empty(side, np.float32)
        _locate(coarse, labels, grid.periodic, rows, (ids, centres, reaches, widths), scratch, cores)

    by_place = np.lexsort((centres // 64).T)  # the patches of neighbours overlap, and so are still in the cache
    for halving in range(halvings.max(initial=-1) + 1):
        if halving:
            coarse = _halved(*coarse), _NO_MASK
        rows = by_place[halvings[by_place] == halving]
        threads.each(locate, [rows[part] for part in threads.spans(len(rows), 64)], "cores")
    return grid.wrapped((cores + 0.5) * grid.spacing - grid.box / 2)


def _halved(delta: Array, mask: Array) -> Array:
    """Delta on half as many cells along a side, rounded up."""
    coarse = np.zeros(((len(delta) + 1) // 2,) * 3, np.float32)
    threads.each(
        lambda z: _halve_plane(delta, mask, z, np.empty(len(delta), np.float32), coarse[z]), range(len(coarse))
    )
    return coarse


@kernel
def _halve_plane(delta: Array, mask: Array, z: int, row: Array, coarse: Array) -> None:
    """With an odd number of cells, a coarse cell is slightly less than two cells wide, and overlaps up to three."""
    cells, step = len(delta), len(delta) / len(coarse)
    for y in range(len(coarse)):
        row[:], filled = 0, False
        for k in _overlapped(z, step, cells):
            for j in _overlapped(y, step, cells):
                if not len(mask) or _any(mask[k, j]):
                    across = np.float32(_overlap(z, k, step) * _overlap(y, j, step))
                    filled = True
                    for i in range(cells):
                        row[i] += across * delta[k, j, i] if not len(mask) or mask[k, j, i] else np.float32(0)
        for x in range(len(coarse) if filled else 0):
            for i in _overlapped(x, step, cells):
                coarse[y, x] += _overlap(x, i, step) * row[i]


@helper
def _any(row: Array) -> bool:
    joined = np.uint8(0)
    for index in range(len(row)):
        joined |= row[index]
    return bool(joined)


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
    """Lengths are in fine cells.

    `coarse` is delta with its mask. The scratch has room for two patches and the Gaussian.
    """
    ids, centres, reaches, widths = voids
    patches, taps = scratch
    step = len(labels) / len(coarse[0])
    patch, smoothed = patches[0], patches[1]
    for row in rows:
        tail, reach = int(_TAILS * widths[row] / step + 1), int(reaches[row] / step + 2)
        for tap in range(2 * tail + 1):
            taps[tap] = np.exp(-0.5 * ((tap - tail) * step / widths[row]) ** 2)
        x, y, z = centres[row]
        first = int((x + 0.5) // step) - reach, int((y + 0.5) // step) - reach, int((z + 0.5) // step) - reach
        inner, outer = 2 * reach + 1, 2 * (reach + tail) + 1
        _copy_patch(coarse, periodic, (first[0] - tail, first[1] - tail, first[2] - tail), outer, patch)
        _smooth(patch, smoothed, taps[: 2 * tail + 1], inner)
        _place_core(smoothed[:inner, :inner, :inner], _Patch(first, step, labels, periodic), ids[row], cores[row])


@helper
def _copy_patch(
    coarse: tuple[Array, Array], periodic: bool, first: tuple[int, int, int], side: int, patch: Array
) -> None:
    (delta, mask), cells = coarse, len(coarse[0])
    for k, j in np.ndindex(side, side):
        z, y, i = first[2] + k, first[1] + j, 0 if periodic else max(-first[0], 0)
        patch[k, j, :side] = 0
        while i < side and (periodic or (0 <= z < cells and 0 <= y < cells and first[0] + i < cells)):
            x = (first[0] + i) % cells
            count, plane, row = min(side - i, cells - x), z % cells, y % cells
            source, target = delta[plane, row, x:], patch[k, j, i:]
            for step in range(count):
                target[step] = source[step]
            for step in range(count if len(mask) else 0):
                target[step] = target[step] if mask[plane, row, np.uint64(x + step)] else 0
            i += count


@helper
def _smooth(values: Array, smoothed: Array, taps: Array, inner: int) -> None:
    """Along z, y and x in turn. Each pass leaves `inner` cells along its axis. The values are used up."""
    outer, (_, rows, columns) = inner + len(taps) - 1, values.shape
    _convolve(values, smoothed, taps, rows * columns, (inner, outer, outer))
    _convolve(smoothed, values, taps, columns, (inner, inner, outer))
    _convolve(values, smoothed, taps, 1, (inner, inner, inner))


@helper
def _convolve(values: Array, sums: Array, taps: Array, stride: int, shape: tuple[int, int, int]) -> None:
    for k in range(shape[0]):
        for j in range(shape[1]):
            row = (k * values.shape[1] + j) * values.shape[2]
            for start in range(row, row + shape[2], WIDTH):
                total = spread(0)
                for tap in range(len(taps)):
                    total = multiply_add(load(values, start + tap * stride), taps[tap], total)
                store(sums, start, total)


@helper
def _place_core(means: Array, patch: _Patch, own: int, core: Array) -> None:
    x, y, z = _lowest(means, patch, own, True)
    if x == 0:
        x, y, z = _lowest(means, patch, own, False)
    if x > 0:
        place = (
            x + _vertex(means[z, y, x - 1], means[z, y, x], means[z, y, x + 1]),
            y + _vertex(means[z, y - 1, x], means[z, y, x], means[z, y + 1, x]),
            z + _vertex(means[z - 1, y, x], means[z, y, x], means[z + 1, y, x]),
        )
        if _label(patch, place) != own:
            place = float(x), float(y), float(z)
        for axis in range(3):
            core[axis] = _from_corner(patch, place, axis) - 0.5


@helper
def _lowest(means: Array, patch: _Patch, own: int, only_minima: bool) -> tuple[int, int, int]:
    """The lowest cell x, y, z in the void, or 0, 0, 0 if there is none."""
    lowest, at = np.inf, (0, 0, 0)
    for z in range(1, len(means) - 1):
        for y in range(1, len(means) - 1):
            row = means[z, y]
            for x in range(1, len(means) - 1):
                if row[np.uint64(x)] >= lowest or (only_minima and _is_on_slope(means, x, y, z)):
                    continue
                if _label(patch, (float(x), float(y), float(z))) == own:
                    lowest, at = means[z, y, x], (x, y, z)
    return at


@helper
def _is_on_slope(means: Array, x: int, y: int, z: int) -> bool:
    along_x = min(means[z, y, x - 1], means[z, y, x + 1])
    return min(along_x, means[z, y - 1, x], means[z, y + 1, x], means[z - 1, y, x], means[z + 1, y, x]) < means[z, y, x]


@helper
def _label(patch: _Patch, place: tuple[float, float, float]) -> int:
    """The void at a place in the patch."""
    x, y, z = _from_corner(patch, place, 0), _from_corner(patch, place, 1), _from_corner(patch, place, 2)
    cells = len(patch.labels)
    if not patch.periodic and (min(x, y, z) < 0 or max(x, y, z) >= cells):
        return 0
    return patch.labels[int(z + 4 * cells) % cells, int(y + 4 * cells) % cells, int(x + 4 * cells) % cells]


@helper
def _from_corner(patch: _Patch, place: tuple[float, float, float], axis: int) -> float:
    """In fine cells from the corner of the box. A coarse cell's centre is moved off the face between two fine cells."""
    return (patch.first[axis] + place[axis] + 0.5) * patch.step + 1e-6


@helper
def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three values is lowest, as an offset from the middle one of at most half a cell."""
    curvature = before - 2 * middle + after
    return min(max((before - after) / (2 * curvature), -0.5), 0.5) if 0 < curvature < np.inf else 0.0


def add_level(shapes: Shapes, found: LabelledLevel, fields: Fields) -> None:
    """Add one level to the shapes. Nothing lies outside a survey's block, so the arrays there never take memory."""
    (planes, rows, columns), shape = fields.part, fields.grid.shape
    labels, delta = np.zeros(shape, np.int32), np.zeros(shape, np.float32)

    def fill(part: slice) -> None:
        labels[part, rows, columns] = found.labels[part][:, rows, columns]
        delta[part, rows, columns] = fields.density[part.start - planes.start : part.stop - planes.start] - 1

    with stage("shapes"):
        threads.each(fill, threads.spans(planes.stop, 2, planes.start))
        mask = None if fields.mask is None else np.zeros(shape, bool)
        if mask is not None:
            mask[fields.part] = fields.mask
        level = as_stored(found.level)  # so that the shapes are those that the files would give
        measured = LevelFields(level.voids, replace(fields.grid, box=level.box), labels, delta, mask)
        geometry = measure_geometry(measured)
        shapes.labels[level.number] = PackedLabels.of(labels)
        shapes.measurements["geometry", level.number] = geometry
        shapes.measurements["cores", level.number] = measure_cores(measured, geometry)
