"""Moving tracers from redshift space to real space by linear theory.

With psi the displacement of matter, b the bias and f the growth rate, a tracer appears f (psi . n) n from its place,
along the line of sight n. Its smoothed density contrast is then -b div psi - f div((psi . n) n). For a fixed n that is
one division of Fourier modes. For a radial n, the second term is taken from the last solution, a few times over.
"""

import logging
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..model.errors import AvismError, import_extra
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..runtime import memory, threads

log = logging.getLogger("avism")


RECONSTRUCTION_SMOOTHING = 7.0  # Mpc

_FOR_VELOCITIES = 4 / 7  # of the smoothing; with the whole of it they hardly help the finder
_MOST_CELLS, _ROUNDS, _PADDING = 384, 6, 1.25


@dataclass(frozen=True)
class Reconstruction:
    """What the user has asked for."""

    bias: float
    smoothing: float
    with_velocities: bool

    @classmethod
    def of(
        cls, wanted: bool, bias: float | None, smoothing: float | None, with_velocities: bool
    ) -> "Reconstruction | None":
        if not (wanted or with_velocities):
            if bias is not None or smoothing is not None:
                raise AvismError("a bias and its smoothing are for --reconstruct; add that, or leave them out")
            return None
        if bias is None or not 0.1 <= bias <= 100:
            raise AvismError("--reconstruct needs the tracers' linear bias; give --bias, such as 1.2")
        if smoothing is not None and not 0 < smoothing < 1000:
            raise AvismError(
                f"the reconstruction's smoothing is {smoothing:g}; give some Mpc, such as {RECONSTRUCTION_SMOOTHING:g}"
            )
        return cls(bias, smoothing or RECONSTRUCTION_SMOOTHING, with_velocities)


@dataclass(frozen=True)
class Sight:
    """Along an axis, or else away from an observer; in a cube of `side` Mpc round the origin."""

    side: float
    periodic: bool
    axis: int | None = None
    observer: tuple[float, ...] = (0.0, 0.0, 0.0)

    def directions(self, position: Array) -> Array:
        """For positions (3, ...)."""
        shape = (3, *[1] * (position.ndim - 1))
        if self.axis is not None:
            return np.eye(3)[self.axis].reshape(shape)
        away = position - np.reshape(self.observer, shape).astype(position.dtype)
        return away / np.maximum(np.linalg.norm(away, axis=0), 1e-9)

    def moved(self, position: Array, shifts: Array) -> Array:
        """To real space. `shifts` [x, y, z] holds how far along the line of sight things appear from their places."""
        position = position - self.directions(position) * self.sample(shifts, position)
        return (position + self.side / 2) % self.side - self.side / 2 if self.periodic else position

    def sample(self, field: Array, position: Array) -> Array:
        places = (position / self.side + 0.5) * len(field) - 0.5
        ndimage = import_extra("scipy.ndimage", "astro")
        return ndimage.map_coordinates(field, places, order=1, mode="grid-wrap" if self.periodic else "nearest")


@dataclass(frozen=True)
class Reconstructed:
    sight: Sight
    shifts: Array
    velocity: Array | None  # (3, n), in km/s


def reconstruct(
    tracers: tuple[Array, Array],
    expected: tuple[Array, Array] | None,
    sight: Sight,
    asked: Reconstruction,
    cosmology: Cosmology,
    redshift: float,
) -> Reconstructed:
    """Tracers, and points that trace their selection, are positions (3, n) and weights. A periodic box needs none."""
    sight = sight if sight.periodic else replace(sight, side=sight.side * _PADDING)
    fft = import_extra("scipy.fft", "astro")
    cells = fft.next_fast_len(int(np.clip(1.75 * sight.side / asked.smoothing, 16, _MOST_CELLS)), real=True)
    memory.require(90 * cells**3, "the reconstruction", "give it a greater smoothing")
    expansion = cosmology.omega_matter * (1 + redshift) ** 3 + 1 - cosmology.omega_matter
    growth = (cosmology.omega_matter * (1 + redshift) ** 3 / expansion) ** 0.55
    log.info(
        "reconstructing on %d cells a side, with a growth rate of %.3f and a smoothing of %g Mpc",
        cells,
        growth,
        asked.smoothing,
    )
    solver = _Solver(sight, cells, growth / asked.bias)
    counts, shares = solver.modes_of(*tracers), None if expected is None else solver.modes_of(*expected)

    psi = solver.displacement(solver.contrast(counts, shares, asked.smoothing))
    shifts, velocity = (growth / asked.bias * solver.along_sight(psi)).astype(np.float32), None
    if asked.with_velocities:
        psi = solver.displacement(solver.contrast(counts, shares, _FOR_VELOCITIES * asked.smoothing))
        per_mpc = 100 * cosmology.hubble * np.sqrt(expansion) / (1 + redshift) * growth / asked.bias
        velocity = per_mpc * np.array([sight.sample(component, sight.moved(tracers[0], shifts)) for component in psi])
    return Reconstructed(sight, shifts, velocity)


class _Solver:
    """Fields are [x, y, z], and displacements are those of the tracers: b psi."""

    def __init__(self, sight: Sight, cells: int, beta: float) -> None:
        self._sight, self._cells, self._beta, self._fft = sight, cells, beta, import_extra("scipy.fft", "astro")
        step = sight.side / cells
        frequencies = [self._fft.fftfreq(cells, step)] * 2 + [self._fft.rfftfreq(cells, step)]
        self._k = np.meshgrid(
            *(np.float32(2 * np.pi) * each.astype(np.float32) for each in frequencies), indexing="ij", sparse=True
        )
        self._k2 = np.maximum(self._k[0] ** 2 + self._k[1] ** 2 + self._k[2] ** 2, np.float32(1e-30))
        centres = (np.indices((cells,) * 3, np.float32) + np.float32(0.5)) * np.float32(step) - np.float32(
            sight.side / 2
        )
        self._directions = sight.directions(centres).astype(np.float32)

    def modes_of(self, position: Array, weight: Array) -> Array:
        """Cloud in cell, scaled to a total of 1."""
        cells, field = self._cells, np.zeros(self._cells**3)
        places = (position / self._sight.side + 0.5) * cells - 0.5
        low = np.floor(places).astype(np.int64)
        for corner in product((0, 1), repeat=3):
            cell = low + np.array(corner)[:, None]
            flat = np.ravel_multi_index(tuple(cell), (cells,) * 3, "wrap")
            field += np.bincount(flat, weight * (1 - np.abs(places - cell)).prod(axis=0), len(field))
        return self._forward((field / field.sum()).astype(np.float32).reshape((cells,) * 3))

    def contrast(self, counts: Array, shares: Array | None, smoothing: float) -> Array:
        """Its modes. It fades out where next to nothing is expected."""
        window = np.exp(np.float32(-0.5 * smoothing**2) * self._k2)
        if shares is None:
            return counts * window * self._cells**3
        found, expected = self._back(counts * window), self._back(shares * window)
        floor = np.float32(0.1 * np.median(expected[expected > 0.01 * expected.max()]))
        return self._forward((found - expected) / np.maximum(expected, floor))

    def displacement(self, contrast: Array) -> Array:
        if self._sight.axis is not None:
            return self._solve(contrast / (1 + self._beta * self._k[self._sight.axis] ** 2 / self._k2))
        modes = contrast / (1 + self._beta / 3)
        for _ in range(_ROUNDS):
            along = self.along_sight(self._solve(modes))
            squeezing = sum(1j * k * self._forward(along * n) for k, n in zip(self._k, self._directions, strict=True))
            modes = modes + (contrast + self._beta * squeezing - modes) / (1 + self._beta / 2)
        return self._solve(modes)

    def along_sight(self, psi: Array) -> Array:
        return (psi * self._directions).sum(axis=0)

    def _solve(self, modes: Array) -> Array:
        return np.array([self._back(1j * (k / self._k2) * modes) for k in self._k])

    def _forward(self, field: Array) -> Array:
        return self._fft.rfftn(field, workers=threads.choose(None)[0])

    def _back(self, modes: Array) -> Array:
        return self._fft.irfftn(modes, (self._cells,) * 3, workers=threads.choose(None)[0])
