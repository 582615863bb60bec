"""Counting the pairs of void centres and tracers, in shells and by their angle to the line of sight."""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array, Grid
from ...runtime import threads
from ...runtime.kernels.jit import helper, kernel
from ..nearby import SortedPoints
from ..samples import Sample

# A shell's sums are of weight * mu^0, mu^2, ... mu^8; of weight * the radial velocity; and of the weight by bin of mu.
POWERS, VELOCITY, FIRST_MU_BIN = 5, 5, 6


class Spheres(NamedTuple):
    """The volume around each void in which pairs are counted."""

    centres: Array  # (voids, 3)
    reaches: Array
    sights: Array  # (voids, 3): unit vectors along the line of sight
    edges: Array = np.empty(0)  # of the shells, from 0 to 1 in units of the reach; equal shells need none

    def shell_edges(self, shells: int) -> Array:
        return self.edges if len(self.edges) else np.linspace(0, 1, shells + 1)


def count_pairs(sample: Sample, spheres: Spheres, grid: Grid, shells: int, mu_bins: int = 0) -> Array:
    """The sums (voids, shells, FIRST_MU_BIN + mu_bins). A task owns its voids, so the threads cannot race."""
    centres, reaches, sights, edges = spheres
    values = [sample.weight, *(() if sample.velocity is None else sample.velocity)]
    points = SortedPoints(sample.position, values, grid.box, grid.periodic, float(np.median(reaches)))
    sums = np.zeros((len(centres), shells, FIRST_MU_BIN + mu_bins))
    order = np.lexsort(((centres / grid.box + 0.5) * 8).astype(int).T)  # so that a task's voids meet the same tracers

    def add(part: slice) -> None:
        for void in order[part]:
            ends, images = points.stretches(centres[void], reaches[void])
            _add_pairs(points.rows, ends, images, reaches[void], sights[void], edges, sums[void])

    threads.each(add, threads.spans(len(centres), 16), "pairs")
    return sums


@kernel
def _add_pairs(rows: Array, ends: Array, centres: Array, reach: float, sight: Array, edges: Array, sums: Array) -> None:
    per_mpc, mu_bins = len(sums) / reach, sums.shape[1] - FIRST_MU_BIN
    for stretch in range(len(ends)):
        x0, y0, z0 = centres[stretch, 0], centres[stretch, 1], centres[stretch, 2]
        for tracer in rows[ends[stretch, 0] : ends[stretch, 1]]:
            x, y, z = tracer[0] - x0, tracer[1] - y0, tracer[2] - z0
            distance2 = x * x + y * y + z * z
            if distance2 < reach * reach:
                distance, inverse2 = np.sqrt(distance2), 1 / max(distance2, 1e-300)
                index = shell_of(distance / reach, edges) if len(edges) else int(distance * per_mpc)
                shell, term = sums[np.uint64(min(index, len(sums) - 1))], tracer[3]
                mu2 = (x * sight[0] + y * sight[1] + z * sight[2]) ** 2 * inverse2
                for power in range(POWERS):
                    shell[power] += term
                    term *= mu2
                if len(tracer) > 4:
                    shell[VELOCITY] += tracer[3] * (x * tracer[4] + y * tracer[5] + z * tracer[6]) * distance * inverse2
                if mu_bins:
                    shell[FIRST_MU_BIN + min(int(np.sqrt(mu2) * mu_bins), mu_bins - 1)] += tracer[3]


@helper
def shell_of(share: float, edges: Array) -> int:
    """The shell at this share of the reach. Most points lie in the outer shells, so the search starts there."""
    shell = len(edges) - 2
    while share < edges[shell]:
        shell -= 1
    return shell
