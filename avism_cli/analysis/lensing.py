"""The surface density around voids, and its excess, which is what a void's lensing measures.

The excess at a radius is the mean surface density within that radius, less that at the radius. A ring gets the mean of
the excess over its area. A mass m at the radius r adds 2 m ln(outer / max(r, inner)) to that mean times the area, so
the width of the rings costs no accuracy. A task owns its voids, so the threads cannot race.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.jit import kernel
from ..sources.tracers import Tracers
from .pairs import SortedPoints, Spheres, shell_of

_PC2_PER_MPC2 = 1e12


@dataclass(frozen=True)
class RingSums:
    """The sums of each void (voids, rings), or of a stack of voids (rings,)."""

    mass: Array  # in Msun
    excess: Array  # times the area
    area: Array  # in comoving pc^2

    @classmethod
    def count(cls, matter: Tracers, spheres: Spheres, box: float, rings: int, depth: float) -> "RingSums":
        """Add up the mass of a periodic box in cylinders that are `depth` long and centred on the voids."""
        axis, edges = int(spheres.sights[0].argmax()), spheres.shell_edges(rings)
        flat, centres = matter.position.astype(float), spheres.centres.copy()
        heights = flat[axis].copy()
        flat[axis] = centres[:, axis] = 0
        points = SortedPoints(flat, [matter.weight, heights], box, True, float(np.median(spheres.reaches)))
        sums = np.zeros((len(centres), 2, rings))

        def add(part: slice) -> None:
            for void in range(part.start, part.stop):
                reach, along = spheres.reaches[void], (spheres.centres[void, axis], depth, box)
                ends, images = points.stretches(centres[void], reach)
                _add_masses(points.rows, ends, images, reach, along, edges, sums[void])

        threads.each(add, threads.spans(len(centres), 16), "rings")
        return cls._of(sums[:, 0], sums[:, 1], edges, spheres)

    @classmethod
    def of_cells(cls, density: Array, spheres: Spheres, box: float, rings: int, depth: float) -> "RingSums":
        """Add up a periodic grid of densities [x, y, z] in Msun/Mpc^3. A cell's mass fills the cell evenly."""
        axis = int(spheres.sights[0].argmax())
        edges = spheres.shell_edges(rings)
        side = box / len(density)
        columns = _MassColumns(np.moveaxis(density, axis, 0), box)

        def add(void: int) -> tuple[Array, Array]:
            reach, centre = spheres.reaches[void], spheres.centres[void]
            steps = max(4, math.ceil(2 * reach * np.diff(edges).max() / side))  # thin rings in each ring
            radii = reach * np.linspace(edges[:-1], edges[1:], steps + 1).T
            angles = np.linspace(0, 2 * np.pi, 8 * math.ceil(reach / side + 2) + 1)[:-1] + 0.01
            middles = (radii[:, 1:, None] + radii[:, :-1, None]) / 2
            x, y = np.delete(centre, axis)
            places = x + middles * np.cos(angles), y + middles * np.sin(angles)
            sigma = columns.between(*places, centre[axis] - depth / 2, centre[axis] + depth / 2).mean(axis=-1)
            # The integral of 2 pi r ln(outer / r) from 0 to each radius.
            moments = np.pi * radii**2 * (np.log(radii[:, -1:] / np.maximum(radii, 1e-30)) + 0.5)
            return (sigma * np.diff(np.pi * radii**2)).sum(axis=1), (sigma * np.diff(moments)).sum(axis=1)

        sums = np.array(threads.each(add, range(len(spheres.centres)), "rings"))
        return cls._of(sums[:, 0], sums[:, 1], edges, spheres)

    @classmethod
    def _of(cls, mass: Array, moments: Array, edges: Array, spheres: Spheres) -> "RingSums":
        widths = np.append(0, np.log(edges[2:] / edges[1:-1]))
        excess = 2 * (moments + (mass.cumsum(axis=1) - mass) * widths) - mass
        return cls(mass, excess, _PC2_PER_MPC2 * np.pi * np.diff(edges**2) * spheres.reaches[:, None] ** 2)

    def with_voids_alike(self) -> "RingSums":
        return RingSums(self.mass / self.area, self.excess / self.area, np.ones_like(self.area))

    def stack(self, voids: Array | slice = slice(None)) -> "RingSums":
        return RingSums(*(sums[voids].sum(axis=0) for sums in vars(self).values()))

    def __sub__(self, other: "RingSums") -> "RingSums":
        return RingSums(*(sums - getattr(other, name) for name, sums in vars(self).items()))

    def estimates(self) -> dict[str, Array]:
        """Give the surface density and its excess, in Msun per comoving pc^2."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return {"sigma": self.mass / self.area, "delta_sigma": self.excess / self.area}

    profiles = estimates


class _MassColumns:
    """The mass per area along the first axis of a periodic grid of densities."""

    def __init__(self, density: Array, box: float) -> None:
        self._cells, self._box = len(density), box
        self._below = np.zeros((self._cells + 1, *density.shape[1:]))  # each face of a cell
        np.cumsum(density, axis=0, dtype=float, out=self._below[1:])
        self._below *= box / self._cells

    def between(self, x: Array, y: Array, low: float, high: float) -> Array:
        """Give the mass per area between two heights, at places whose origin is the centre of the box."""
        i, j = (np.floor((each / self._box + 0.5) * self._cells).astype(int) % self._cells for each in (x, y))
        return self._up_to(high, i, j) - self._up_to(low, i, j)

    def _up_to(self, height: float, i: Array, j: Array) -> Array:
        cell, share = divmod((height / self._box + 0.5) * self._cells, 1)
        turns, k = divmod(int(cell), self._cells)
        return turns * self._below[-1, i, j] + (1 - share) * self._below[k, i, j] + share * self._below[k + 1, i, j]


@kernel
def _add_masses(
    rows: Array, ends: Array, centres: Array, reach: float, along: tuple[float, float, float], edges: Array, sums: Array
) -> None:
    """`along` is the void's height, the depth and the box. The sums are of m and of m ln(outer / r)."""
    height, depth, box = along
    for stretch in range(len(ends)):
        x0, y0, z0 = centres[stretch, 0], centres[stretch, 1], centres[stretch, 2]
        for point in rows[ends[stretch, 0] : ends[stretch, 1]]:
            distance2 = (point[0] - x0) ** 2 + (point[1] - y0) ** 2 + (point[2] - z0) ** 2
            apart = abs(point[4] - height)
            if distance2 < reach * reach and abs(apart - box * np.rint(apart / box)) <= depth / 2:
                share = np.sqrt(distance2) / reach
                ring = shell_of(share, edges)
                sums[0, ring] += point[3]
                sums[1, ring] += point[3] * np.log(edges[ring + 1] / max(share, 1e-2 * edges[1]))
