"""How often each void of a reference is found again in an ensemble of realisations, which are taken one at a time."""

import numpy as np

from ...model.grid import Array, Computed, Planes
from ...runtime import memory, threads
from .matching import Voids, match, on_grid, shift_between

MIN_SHARED = 1 / 3  # of the union; two equal voids then have half of their volume in common


class Recurrence:
    """The sums over the realisations so far, for each void of the reference and on request for each of its cells."""

    def __init__(self, reference: Voids, with_cells: bool) -> None:
        self._reference, self.realisations = reference, 0
        self._matches = np.zeros(len(reference.ids), int)
        # Of the differences from the reference in x, y, z and the radius, and of their squares.
        self._sums, self._squares = np.zeros((2, len(reference.ids), 4))
        if with_cells:
            memory.require(4 * reference.grid.cells**3, "the map of the probability", "take a coarser reference")
        self._in_voids = np.zeros(reference.grid.shape, np.uint32) if with_cells else None

    def add(self, other: Voids) -> None:
        reference, pairs, in_voids = self._reference, match(self._reference, other), self._in_voids
        good = pairs.shared > MIN_SHARED
        rows = pairs.rows_a[good]
        differences = np.column_stack([pairs.offsets[good], other.radii[pairs.rows_b[good]] - reference.radii[rows]])
        self.realisations += 1
        self._matches[rows] += 1
        self._sums[rows] += differences
        self._squares[rows] += differences**2
        if in_voids is not None:
            labels = on_grid(other, reference.grid, shift_between(reference.run, other.run))
            threads.each(
                lambda part: np.add(in_voids[part], labels[part] > 0, in_voids[part]), threads.slabs(len(labels))
            )

    def columns(self) -> dict[str, Array]:
        """Give the result for each void, in Mpc. A scatter is NaN with fewer than two matches."""
        count = np.where(self._matches > 1, self._matches, np.nan)[:, None]
        variances = ((self._squares - self._sums**2 / count) / (count - 1)).clip(0)
        return {
            "id": self._reference.ids,
            **dict(zip("xyz", self._reference.grid.wrapped(self._reference.centres).T, strict=True)),
            "radius": self._reference.radii,
            "recurrence": self._matches / self.realisations,
            "centre_scatter": np.sqrt(variances[:, :3].sum(axis=1)),
            "radius_scatter": np.sqrt(variances[:, 3]),
        }

    def probability(self) -> Planes:
        in_voids = self._in_voids
        assert in_voids is not None
        return Computed(len(in_voids), lambda part: (in_voids[part] / self.realisations).astype(np.float32))
