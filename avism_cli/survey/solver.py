"""The fields of a reconstruction, on a grid that fits the tracers. See `reconstruction` for the equation.

Fields are float32 [x, y, z], and displacements are those of the tracers: b psi. Wave numbers and directions are worked
out slab by slab, so that only a few whole fields are ever in memory. A task owns its slab.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..sources.tracers import Tracers
from .sky import LineOfSight

BYTES_PER_CELL = 22
_TOLERANCE, _MAX_ROUNDS = 0.025, 100  # the former is a share of the rms displacement
_BATCH = 2**20


class Solver:
    def __init__(self, sight: LineOfSight, shape: tuple[int, ...], beta: float) -> None:
        self._sight, self._shape, self._beta = sight, shape, beta
        steps = sight.extent / shape
        transforms = (fft.fftfreq, fft.fftfreq, fft.rfftfreq)
        self._k = _sparse([2 * np.pi * each(*axis) for each, *axis in zip(transforms, shape, steps, strict=True)])
        self._away = _sparse(
            [
                (np.arange(cells) + 0.5 - cells / 2) * step - observer
                for cells, step, observer in zip(shape, steps, sight.observer, strict=True)
            ]
        )

    def contrast(self, tracers: Tracers, randoms: Tracers | None) -> Array:
        """Give the modes of the density contrast. Each weight is the volume that its point stands for.

        The contrast is 0 where there are no randoms. A ratio of smoothed counts would carry the noise of the outermost
        tracers beyond the edge, and that noise would push them too far.
        """
        field = np.zeros(self._shape, np.float32)
        cells_per_volume = float(np.prod(self._shape / self._sight.extent))
        self._add_points(field, tracers, cells_per_volume)
        if randoms is not None:
            self._add_points(field, randoms, -cells_per_volume)
        modes = self._forward(field)
        modes[0, 0, 0] = 0
        return modes

    def smoothed(self, modes: Array, smoothing: float) -> Array:
        """Smooth in place with a Gaussian, and undo the windows of the counting and of the later interpolation."""
        steps = self._sight.extent / self._shape
        along_x, along_y, along_z = (
            (np.exp(-0.5 * (smoothing * k) ** 2) / np.sinc(k * step / (2 * np.pi)) ** 4).astype(np.float32)
            for k, step in zip(self._k, steps, strict=True)
        )
        self._each_slab(lambda x: np.multiply(modes[x], along_x[x] * along_y * along_z, modes[x]))
        return modes

    def real_space(self, contrast: Array) -> Array:
        """Give the modes of the contrast without the distortion. This uses the contrast up."""
        axis = self._sight.axis
        if axis is not None:
            self._each_slab(
                lambda x: np.divide(
                    contrast[x], 1 + self._beta * _of(self._k, axis, x) ** 2 / _norm2(self._k, x), contrast[x]
                )
            )
            return contrast
        step = np.float32(1 / (1 + 0.6 * self._beta))  # 0.6 is the mean mu^2 of the waves that shift the tracers
        modes, residual = contrast * step, contrast
        first = size = self._size(residual)
        for _ in range(_MAX_ROUNDS):
            self._take_out(residual, step)
            self._each_slab(lambda x: np.add(modes[x], step * residual[x], modes[x]))
            before, size = size, self._size(residual)
            if size * size <= _TOLERANCE * first * (before - size):  # the later rounds would be a geometric series
                break
        return modes

    def displacement(self, modes: Array, axis: int) -> Array:
        component = np.empty_like(modes)
        self._each_slab(
            lambda x: np.multiply(modes[x], 1j * (_of(self._k, axis, x) / _norm2(self._k, x)), component[x])
        )
        return self._back(component)

    def along_sight(self, modes: Array) -> Array:
        if self._sight.axis is not None:
            return self.displacement(modes, self._sight.axis)
        along = np.zeros(self._shape, np.float32)

        def add(axis: int, component: Array) -> None:
            self._each_slab(lambda x: np.add(along[x], component[x] * self._direction(axis, x), along[x]))

        for axis in range(3):
            add(axis, self.displacement(modes, axis))
        return along

    def _take_out(self, residual: Array, step: np.float32) -> None:
        """Subtract the contrast that `step` times the residual would show in redshift space."""
        along = self.along_sight(residual)
        self._each_slab(lambda x: np.multiply(residual[x], 1 - step, residual[x]))

        def add(axis: int) -> None:
            component = np.empty_like(along)
            self._each_slab(lambda x: np.multiply(along[x], self._direction(axis, x), component[x]))
            waves = self._forward(component)
            factor = np.complex64(1j * self._beta * step)
            self._each_slab(lambda x: np.add(residual[x], factor * _of(self._k, axis, x) * waves[x], residual[x]))

        for axis in range(3):
            add(axis)

    def _size(self, modes: Array) -> float:
        """Give a multiple of the rms displacement of a contrast."""
        sums = self._each_slab(lambda x: (np.abs(modes[x]) ** 2 / _norm2(self._k, x)).sum(dtype=float))
        return float(np.sqrt(sum(sums)))

    def _add_points(self, field: Array, points: Tracers, factor: float) -> None:
        slabs = threads.shares(len(field), 1, 2)

        def add(batch: Tracers) -> None:
            index = np.empty(batch.position.shape, np.float32)
            threads.filled(index, lambda part: self._sight.index(batch.position[:, part], self._shape))
            weights = (factor * batch.weight).astype(np.float32)
            threads.each(lambda x: add_clouds(index, weights, x.start, x.stop, field), slabs)

        for rows in threads.spans(len(points), _BATCH):
            add(points.where(rows))

    def _direction(self, axis: int, x: slice) -> Array:
        return _of(self._away, axis, x) / np.sqrt(_norm2(self._away, x))

    def _each_slab(self, task: Callable[[slice], Any]) -> list[Any]:
        return threads.each(task, threads.spans(self._shape[0], max(1, 2**17 // (self._shape[1] * self._shape[2]))))

    def _forward(self, field: Array) -> Array:
        return fft.rfftn(field, workers=threads.count())

    def _back(self, modes: Array) -> Array:
        """Transform modes to a field. This uses the modes up."""
        modes = fft.ifftn(modes, axes=(0, 1), overwrite_x=True, workers=threads.count())
        return fft.irfft(modes, self._shape[2], workers=threads.count())


def _sparse(axes: list[Array]) -> list[Array]:
    return list(np.meshgrid(*(each.astype(np.float32) for each in axes), indexing="ij", sparse=True))


def _of(vector: list[Array], axis: int, x: slice) -> Array:
    return vector[0][x] if axis == 0 else vector[axis]


def _norm2(vector: list[Array], x: slice) -> Array:
    return (vector[0][x] ** 2 + vector[1] ** 2 + np.float32(1e-30)) + vector[2] ** 2


@kernel
def add_clouds(index: Array, weight: Array, first: int, end: int, field: Array) -> None:
    """Add to the planes from `first` to `end`. Every task takes the points in the same order."""
    nx, ny, nz = field.shape
    for point in range(len(weight)):
        x, y, z = index[0, point], index[1, point], index[2, point]
        for i in range(int(np.floor(x)), int(np.floor(x)) + 2):
            if first <= _wrapped(i, nx) < end:
                plane = field[_wrapped(i, nx)]
                for j in range(int(np.floor(y)), int(np.floor(y)) + 2):
                    row = plane[_wrapped(j, ny)]
                    share = weight[point] * (1 - abs(x - i)) * (1 - abs(y - j))
                    for k in range(int(np.floor(z)), int(np.floor(z)) + 2):
                        row[_wrapped(k, nz)] += share * (1 - abs(z - k))


@helper
def _wrapped(cell: int, cells: int) -> int:
    return cell if 0 <= cell < cells else cell % cells
