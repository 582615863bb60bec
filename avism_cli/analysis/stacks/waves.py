"""What waves that are longer than a region add to the errors of a stack. A plain jackknife gets this wrong.

Around any place in a region, and not only around its voids, the tracers show the waves that pass through that region.
Over a periodic box this cancels exactly, so it is no error of the stack. But it makes the regions differ, the more the
wider the shells are. So it is worked out on a coarse grid, and taken out.

In a survey, the tracers in the middle lie in more wide shells than those at an edge do. So a wave that moves tracers
between the two changes the monopole. A jackknife over the voids misses that, and it is added.
"""

import numpy as np
from numpy.polynomial.legendre import Legendre

from ...model.grid import Array, Grid
from ...tracers import Tracers, even_points, random_keys
from .covariance import Regions
from .pairs import MULTIPOLES, Spheres, count_pairs

_CELLS, _POINTS = 32, 2**13  # along a side of the grid, and in a shell
_RANDOMS = 2**14  # that suffice to tell how many shells reach each region


def wave_terms(
    tracers: Tracers, regions: Regions, spheres: Spheres, box: float, shells: int, mu_bins: int
) -> dict[str, Array]:
    """Give each column's value (regions, shells, ...) around even places, times each region's share of the box."""
    grid = Grid(_CELLS, box, True)
    contrast = np.fft.rfftn(_on_grid(grid, tracers.position, tracers.weight / tracers.weight.sum()) * _CELLS**3 - 1)
    region_of_cell = regions.containing(grid.centres[np.indices(grid.shape).reshape(3, -1)])

    def around_even_places(offsets: Array, weights: Array) -> Array:
        kernel = np.fft.rfftn(_on_grid(grid, offsets + grid.centres[0], weights))
        field = np.fft.irfftn(contrast * kernel.conj(), grid.shape, (0, 1, 2))
        return np.bincount(region_of_cell, field.ravel(), len(regions.voids)) / field.size

    volume, height, turn, rank = even_points(_POINTS, dimensions=4)
    mu = 2 * height - 1
    across = np.sqrt(1 - mu**2) * np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    directions = np.insert(across, spheres.sights[0].argmax(), mu, axis=0)
    reaches, cubes = np.quantile(spheres.reaches, rank), spheres.shell_edges(shells) ** 3
    angular = [(2 * order + 1) * Legendre.basis(order)(mu) for order in (0, 2, 4)]
    angular += [mu_bins * ((np.abs(mu) * mu_bins).astype(int) == index) for index in range(mu_bins)]
    terms = np.empty((len(regions.voids), shells, len(angular)))
    for shell in range(shells):
        offsets = directions * reaches * np.cbrt(cubes[shell] + volume * (cubes[shell + 1] - cubes[shell]))
        for index, weights in enumerate(angular):
            terms[:, shell, index] = around_even_places(offsets, weights / _POINTS)
    enclosed = (terms[..., 0] * np.diff(cubes)).cumsum(axis=1) / cubes[1:]
    multipoles = {name: terms[..., index] for index, name in enumerate(MULTIPOLES)}
    return multipoles | {"xi_mu": terms[..., len(MULTIPOLES) :], "enclosed": enclosed}


def edge_terms(
    excess: Array, randoms: Tracers, regions: Regions, spheres: Spheres, grid: Grid, shells: int
) -> dict[str, Array]:
    """Give the change (regions, shells) that each region's `excess` of tracers makes through the edges."""
    sample = randoms.sample(_RANDOMS)
    is_place = random_keys(sample.position) % 8 == 0  # even places stand for the voids, which follow the tracers
    places, sample = sample.position.T[is_place], sample.where(~is_place)
    if not (len(places) and len(sample)):
        return {}
    reaches = np.quantile(spheres.reaches, (random_keys(places.T) >> 3) % 1024 / 1023, method="nearest")
    spheres = Spheres(places, reaches, np.zeros_like(places), spheres.edges)
    region_of = regions.containing(sample.position)
    pairs = np.zeros((len(excess), shells))
    for region in np.unique(region_of):
        pairs[region] = count_pairs(sample.where(region_of == region), spheres, grid, shells)[..., 0].sum(axis=0)
    shares = np.bincount(region_of, sample.weight, len(excess))[:, None] / sample.weight.sum()

    def change(pairs: Array) -> Array:
        evenly = shares * pairs.sum(axis=0)
        return excess[:, None] * (np.divide(pairs, evenly, out=np.ones_like(pairs), where=evenly > 0) - 1)

    return {"xi0": change(pairs), "enclosed": change(pairs.cumsum(axis=1))}


def _on_grid(grid: Grid, position: Array, weights: Array) -> Array:
    x, y, z = grid.cell(position)
    return np.bincount((x * grid.cells + y) * grid.cells + z, weights, grid.cells**3).reshape(grid.shape)
