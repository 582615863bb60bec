"""What the map tells of each void: its axes, its density minimum, and how much of it a mask bounds."""

from typing import NamedTuple

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.grid import Array, Grid
from ..results.run import Run
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel

_Run = tuple[int, int, int, int]  # z, y, the first x and the x after the last, of cells that have one label

_CELLS, _FIRST, _SECOND, _FACES, _MASKED, _AT_MASK, _AT_FACE, _SUMS = 0, 1, 4, 10, 11, 12, 13, 14
_MATRIX = _SECOND + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # the sums have each second moment once
_FACE_LAYERS = 3  # avism.x keeps its voids out of the outermost two
_STEPS = ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0))


class Geometry(NamedTuple):
    semi_axes: Array  # (voids, 3) in Mpc, the largest first
    directions: Array  # (voids, 3 axes, x y z)
    min_density: Array
    minimum: Array  # (voids, 3) in Mpc: the centre of the cell that has that density
    mask_share: Array  # of the surface
    touches_mask: Array
    ellipticity: Array
    inverse_porosity: Array
    touches_face: Array  # of an open box


class LevelFields(NamedTuple):
    """All the voids of one level, and the arrays [z, y, x] from which their shapes are measured."""

    voids: Array
    grid: Grid
    labels: Array
    delta: Array
    mask: Array | None

    @classmethod
    def of(cls, run: Run, number: int) -> "LevelFields":
        fields, mask = run.uncut.map(number), run.shared_mask(number)
        labels, delta = np.asarray(fields.labels.T), np.asarray(fields.delta.T)
        return cls(run.uncut.voids(number), run.grid(number), labels, delta, None if mask is None else mask.T)


def geometry_of(run: Run, number: int) -> Geometry:
    """Give the shapes and edge flags of one level's voids."""
    whole = run.remembered(("geometry", number), lambda: measure_geometry(LevelFields.of(run, number)))
    rows = run.kept_rows(number)
    return Geometry(*(values[rows] for values in whole))


def measure_geometry(level: LevelFields) -> Geometry:
    """Measure the voids' shapes. The axes are those of the ellipsoid that has the cells' second moments.

    Each task has sums of its own, and these are added in a fixed order.
    """
    voids, grid, labels, delta, mask = level
    centres = grid.index(geometric_centres(voids))
    rows = np.full(voids["id"].max(initial=0) + 1, -1, np.int32)
    rows[voids["id"]] = np.arange(len(voids))
    arrays = labels, delta, np.empty((0, 0, 0), bool) if mask is None else mask

    @threads.using_chosen()
    def add_up(only_in_mask: bool) -> tuple[Array, Array]:
        """Measure the sums of each void, and its lowest delta with that cell's x, y and z."""

        def add(part: slice) -> tuple[Array, Array]:
            sums, minima = np.zeros((len(voids), _SUMS)), np.full((len(voids), 4), np.inf)
            wanted = np.ones((part.stop - part.start, grid.cells), bool)
            if only_in_mask:
                wanted[:] = arrays[2][part].any(axis=2)
            _add_cells(arrays, grid.periodic, rows, centres, part.start, wanted, sums, minima)
            return sums, minima

        sums, minima = add(slice(0, 0))
        for more, lower in threads.in_turn(add, threads.spans(grid.cells, 8), min(threads.count(), 16), "shapes"):
            sums = sums + more
            minima = np.where(lower[:, :1] < minima[:, :1], lower, minima)
        return sums, minima

    # Most rows of a survey's map are outside its mask, and need not be read if the voids' volumes are found without.
    sums, minima = add_up(only_in_mask=mask is not None)
    expected_cells = voids["volume"] / float(grid.dx) ** 3
    if mask is not None and not np.allclose(sums[:, _CELLS], expected_cells, rtol=1e-7, atol=0.1):
        sums, minima = add_up(only_in_mask=False)
    cells = np.maximum(sums[:, [_CELLS]], 1)
    mean, second = sums[:, _FIRST:_SECOND] / cells, sums[:, _MATRIX] / cells[:, :, None]
    variances, vectors = np.linalg.eigh(second - mean[:, :, None] * mean[:, None, :] + np.eye(3) / 12)  # a cell's own
    directions = vectors.transpose(0, 2, 1)[:, ::-1]
    leading = np.take_along_axis(directions, np.abs(directions).argmax(axis=2, keepdims=True), axis=2)
    # The catalogue has -99 where a void is more compact than its ellipsoid. Its formula gives those their values here:
    # cells are points, round the geometric centre. Only a void that is one cell thick needs its cells' own extent.
    moments, listed = np.linalg.eigvalsh(second), voids["ellipticity"] >= 0
    c, b, a = np.sqrt(5 * (moments + (moments[:, :1] < 1e-9) / 12)).T
    return Geometry(
        semi_axes=grid.spacing * np.sqrt(5 * variances[:, ::-1]),
        directions=directions * np.sign(leading),
        min_density=np.where(sums[:, _CELLS] > 0, 1 + minima[:, 0], np.nan),
        minimum=np.where(
            np.isfinite(minima[:, :1]), (minima[:, 1:] + 0.5) * grid.spacing - grid.box / 2, geometric_centres(voids)
        ),
        mask_share=sums[:, _MASKED] / np.maximum(sums[:, _FACES], 1),
        touches_mask=sums[:, _AT_MASK] > 0,
        ellipticity=np.where(listed, voids["ellipticity"], 1 - c / a),
        inverse_porosity=np.where(listed, voids["inverse_porosity"], cells[:, 0] / (4 / 3 * np.pi * a * b * c)),
        touches_face=sums[:, _AT_FACE] > 0,
    )


def ellipticities(run: Run, number: int) -> Array:
    """Give the catalogue's ellipticities, and measure those for which it has -99. Only that needs the map."""
    listed = run.voids(number)["ellipticity"]
    return listed if (listed >= 0).all() else geometry_of(run, number).ellipticity


@kernel
def _add_cells(
    arrays: tuple[Array, Array, Array],
    periodic: bool,
    rows: Array,
    centres: Array,
    first: int,
    wanted: Array,
    sums: Array,
    minima: Array,
) -> None:
    """`wanted` has a flag for each row of the planes from `first` on."""
    (labels, delta, mask), size = arrays, len(arrays[0])
    for z in range(first, first + len(wanted)):
        for y in range(size):
            line, end = labels[z, y], 0
            while end < size and wanted[z - first, y]:
                start, label = end, line[end]
                while end < size and line[np.uint64(end)] == label:
                    end += 1
                if 0 < label < len(rows) and rows[label] >= 0:  # avism.x can leave a void in the map alone
                    run, row = (z, y, start, end), rows[label]
                    _add_moments(run, centres[row], size, periodic, sums[row])
                    _lower_minimum(run, delta, mask, minima[row])
                    if len(mask):
                        _add_faces(run, labels, mask, sums[row])


@helper
def _add_moments(run: _Run, centre: Array, size: int, periodic: bool, sums: Array) -> None:
    """The sums are taken cell by cell, in variables, which is faster than in the array."""
    z, y, start, end = run
    dy, dz = apart(y, centre[1], size, periodic), apart(z, centre[2], size, periodic)
    sx, sy, sz, xx, xy, xz, yy, yz, zz = sums[_FIRST:_FACES]
    for x in range(start, end):
        dx = apart(x, centre[0], size, periodic)
        sx, sy, sz = sx + dx, sy + dy, sz + dz
        xx, xy, xz, yy, yz, zz = xx + dx * dx, xy + dx * dy, xz + dx * dz, yy + dy * dy, yz + dy * dz, zz + dz * dz
    for place, value in enumerate((sx, sy, sz, xx, xy, xz, yy, yz, zz)):
        sums[_FIRST + place] = value
    sums[_CELLS] += end - start
    sums[_AT_FACE] += not periodic and (min(start, y, z) < _FACE_LAYERS or max(end - 1, y, z) >= size - _FACE_LAYERS)


@helper
def _lower_minimum(run: _Run, delta: Array, mask: Array, lowest: Array) -> None:
    z, y, start, end = run
    for x in range(start, end):
        if delta[z, y, x] < lowest[0] and (not len(mask) or mask[z, y, x]):
            lowest[0], lowest[1], lowest[2], lowest[3] = delta[z, y, x], x, y, z


@helper
def _add_faces(run: _Run, labels: Array, mask: Array, sums: Array) -> None:
    (z, y, start, end), size = run, len(labels)
    label = labels[z, y, start]
    inside = mask[z, y]
    faces = 0
    masked_faces = 0
    at_mask = 0
    for dz, dy, dx in _STEPS:
        row_in_box = 0 <= z + dz < size and 0 <= y + dy < size
        k, j = (z + dz, y + dy) if row_in_box else (z, y)
        other_labels, other_inside = labels[k, j], mask[k, j]
        for x in range(start, end):
            in_box = row_in_box and 0 <= x + dx < size
            other = np.uint64(x + dx if in_box else x)
            masked = not (inside[np.uint64(x)] & other_inside[other])
            surface = (not in_box) | (other_labels[other] != label)
            faces = faces + surface
            masked_faces = masked_faces + (surface & masked)
            at_mask = at_mask + masked
    sums[_FACES] += faces
    sums[_MASKED] += masked_faces
    sums[_AT_MASK] += at_mask


@helper
def apart(index: int, centre: float, cells: int, periodic: bool) -> float:
    """The offset from a centre to a cell, or to the cell's nearest periodic image."""
    return index - centre - (cells * np.rint((index - centre) / cells) if periodic else 0)
