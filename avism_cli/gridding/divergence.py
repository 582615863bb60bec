"""The divergence of the velocity, in c/Mpc."""

from collections.abc import Sequence

import numpy as np

from ..model.grid import Array, Grid, Planes
from ..model.parameters import Cosmology
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel


def divergence(velocity: Sequence[Planes], grid: Grid, mask: Array | None = None) -> Array:
    """Central differences of vx, vy and vz. A task goes through its own planes, and holds only a few at a time.

    The match with avism.x depends on every float32 operation here and on their order. With a `mask`, the cells
    beside its edge use only their neighbours inside it.
    """
    (vx, vy, vz), cells, result = velocity, grid.cells, np.empty(grid.shape, np.float32)

    def add(slab: slice) -> None:
        held: dict[int, Array] = {}
        for z in range(slab.start, slab.stop):
            face = 0 if grid.periodic else (z == 0) - (z == cells - 1)
            wanted = [(z + step) % cells for step in ((0, face, 2 * face) if face else (-1, 0, 1))]
            held = {plane: held[plane] if plane in held else vz[plane : plane + 1][0] for plane in wanted}
            along_z = held[wanted[0]], held[wanted[1]], held[wanted[2]]
            _differentiate(vx[z : z + 1][0], vy[z : z + 1][0], along_z, face, grid.periodic, grid.dx, result[z])

    threads.each(add, threads.shares(cells, 4), "divergence")
    if mask is not None:
        _keep_inside(result, velocity, mask, grid)
    return result


def _keep_inside(result: Array, velocity: Sequence[Planes], mask: Array, grid: Grid) -> None:
    """Take the divergence again in the cells beside a mask, from their neighbours inside it alone.

    The velocity outside is not known. A difference across the edge would turn the bulk motion into a divergence.
    """

    def neighbour(cells: Array, axis: int, step: int) -> tuple[Array, Array]:
        """The cells (3, n) that lie a step further, or the cells themselves at an open face; and which are masked."""
        moved = cells.copy()
        moved[axis] = (
            (moved[axis] + step) % grid.cells if grid.periodic else (moved[axis] + step).clip(0, grid.cells - 1)
        )
        return moved, ~mask[tuple(moved)]

    def mend(z: int) -> None:
        around = [
            (z + step) % grid.cells if grid.periodic else min(max(z + step, 0), grid.cells - 1) for step in (-1, 1)
        ]
        wide = np.pad(mask[z], 1, "wrap" if grid.periodic else "edge")
        is_deep = (
            mask[around[0]] & mask[around[1]] & wide[:-2, 1:-1] & wide[2:, 1:-1] & wide[1:-1, :-2] & wide[1:-1, 2:]
        )
        y, x = np.nonzero(mask[z] & ~is_deep)
        if len(y) == 0:
            return
        cells, total = np.array([np.full_like(y, z), y, x]), np.zeros(len(y))
        for axis, component in enumerate(velocity[::-1]):
            low, high = (np.where(out, cells, moved) for moved, out in (neighbour(cells, axis, s) for s in (-1, 1)))
            steps = (low[axis] != cells[axis]).astype(int) + (high[axis] != cells[axis])
            total += (_values_at(component, high) - _values_at(component, low)) / (np.maximum(steps, 1) * grid.spacing)
        result[z, y, x] = total

    threads.each(mend, range(grid.cells))


def _values_at(field: Planes, cells: Array) -> Array:
    """Look up cells (3, n) that lie in a few planes."""
    z, y, x = cells
    values = np.empty(len(z), np.float32)
    for plane in np.unique(z).tolist():
        chosen = z == plane
        values[chosen] = field[plane : plane + 1][0][y[chosen], x[chosen]]
    return values


def linear_divergence(density: Array, cosmology: Cosmology, redshift: float) -> Array:
    """The divergence of linear theory, in the unit of avism.x: about 273 times c/Mpc. Thresholds refer to it."""
    expansion = np.sqrt(cosmology.omega_matter * ((1 + redshift) ** 3 - 1) + 1)
    rate = cosmology.omega_matter**0.6 * cosmology.hubble * expansion / (10.98 * (1 + redshift))
    result = np.empty_like(density)
    threads.each(
        lambda part: np.multiply(density[part] - np.float32(1), np.float32(-rate), result[part]),
        threads.slabs(len(density)),
    )
    return result


@kernel
def _differentiate(
    vx: Array, vy: Array, vz: tuple[Array, Array, Array], face: int, periodic: bool, dx: np.float32, result: Array
) -> None:
    """One plane. `vz` has the planes round it; or, at an open `face` with that step inward, it and the next two."""
    cells, half = len(vx), np.float32(0.5)
    for y in range(cells):
        row, target = vx[y], result[y]
        for x in range(cells - 2):
            target[x + 1] = (row[x + 2] - row[x]) * half / dx
        for x in (0, cells - 1):
            if periodic:
                target[x] = (row[(x + 1) % cells] - row[x - 1]) * half / dx
            else:
                inward = -1 if x else 1
                target[x] = _at_face(row[x], row[x + inward], row[x + 2 * inward], inward) / dx
        inward = 0 if periodic else int(y == 0) - int(y == cells - 1)
        first, step = (y, inward) if inward else (y - 1, 1)
        _add_derivative(vy[first], vy[first + step], vy[(first + 2 * step) % cells], inward, dx, target)
        _add_derivative(vz[0][y], vz[1][y], vz[2][y], face, dx, target)


@helper
def _add_derivative(first: Array, second: Array, third: Array, inward: int, dx: np.float32, target: Array) -> None:
    if inward:
        for x in range(len(target)):
            target[x] += _at_face(first[x], second[x], third[x], inward) / dx
    else:
        for x in range(len(target)):
            target[x] += (third[x] - first[x]) * np.float32(0.5) / dx


@helper
def _at_face(face: np.float32, second: np.float32, third: np.float32, inward: int) -> np.float32:
    if inward > 0:
        return np.float32(2) * (second - face) - (third - face) * np.float32(0.5)
    return np.float32(2) * (face - second) - (face - third) * np.float32(0.5)
