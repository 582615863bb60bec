"""The divergence of the velocity, in c/Mpc."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..model.grid import Array, Grid
from ..model.parameters import Cosmology
from ..runtime import threads
from ..runtime.jit import helper, kernel


def divergence(velocity: Iterable[Array], grid: Grid) -> Array:
    """Central differences of vx, vy and vz, which are asked for one at a time.

    The match with avism.x depends on every float32 operation here and on their order.
    """
    result = np.empty(grid.shape, np.float32)

    def add(component: Array, axis: int, planes: slice) -> None:
        _add_derivative(component, axis, grid.periodic, grid.dx, planes.start, planes.stop, result)

    for axis, component in enumerate(velocity):
        threads.each(partial(add, component, axis), threads.slabs(grid.cells))
    return result


def linear_divergence(density: Array, cosmology: Cosmology, redshift: float) -> Array:
    """From linear theory, in avism.x's unit: about 273 times c/Mpc. Users' thresholds are set against it."""
    expansion = np.sqrt(cosmology.omega_matter * ((1 + redshift) ** 3 - 1) + 1)
    rate = cosmology.omega_matter**0.6 * cosmology.hubble * expansion / (10.98 * (1 + redshift))
    result = density - np.float32(1)
    result *= np.float32(-rate)
    return result


@kernel
def _add_derivative(v: Array, axis: int, periodic: bool, dx: np.float32, first: int, last: int, result: Array) -> None:
    """The x derivative, which comes first, overwrites."""
    cells, half = len(v), np.float32(0.5)
    for z in range(first, last):
        for y in range(cells):
            target = result[z, y]
            if axis == 0:
                row = v[z, y]
                for x in range(cells - 2):
                    target[x + 1] = (row[x + 2] - row[x]) * half / dx
                for x in (0, cells - 1):
                    if periodic:
                        target[x] = (row[(x + 1) % cells] - row[x - 1]) * half / dx
                    else:
                        inward = -1 if x else 1
                        target[x] = _at_face(row[x], row[x + inward], row[x + 2 * inward], inward) / dx
                continue
            place, dz, dy = (y, 0, 1) if axis == 1 else (z, 1, 0)
            if periodic or 0 < place < cells - 1:
                before, after = v[z - dz, y - dy], v[(z + dz) % cells, (y + dy) % cells]
                for x in range(cells):
                    target[x] += (after[x] - before[x]) * half / dx
            else:
                inward = -1 if place else 1
                face, second = v[z, y], v[z + inward * dz, y + inward * dy]
                third = v[z + 2 * inward * dz, y + 2 * inward * dy]
                for x in range(cells):
                    target[x] += _at_face(face[x], second[x], third[x], inward) / dx


@helper
def _at_face(face: np.float32, second: np.float32, third: np.float32, inward: int) -> np.float32:
    if inward > 0:
        return np.float32(2) * (second - face) - (third - face) * np.float32(0.5)
    return np.float32(2) * (face - second) - (face - third) * np.float32(0.5)
