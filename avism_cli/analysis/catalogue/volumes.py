"""The volume that a count of voids is divided by, within a run's edges and its cuts on position.

An edge cuts voids short, and leaves many small pieces. So a size function counts only the voids whose centres lie well
inside, and divides each by the volume in which its centre could lie. Even points in the survey measure that volume.
"""

from functools import cached_property, partial

import numpy as np

from ...finder.sphere_growth import distances_from
from ...formats.tables.formulas import satisfied
from ...model.errors import AvismError, Option, quote
from ...model.grid import Array, bounding_part
from ...run.run import PlaceCut, Run
from ...runtime import threads
from ...tracers import even_points
from .exporting import POSITIONS, SKY

RADII_INSIDE = 1.5  # a void is counted if its centre is so many radii from every edge
_POINTS, _MAX_CELLS = 2**20, 256  # that measure a volume, and along a side of the grid of distances


class SearchedVolume:
    def __init__(self, run: Run) -> None:
        self._run, self._selection = run, run.selection
        self.has_edges = not run.periodic
        grid, mask = self._selection.grid, self._selection.mask
        self._part = grid.whole if mask is None else bounding_part(mask, 0)
        self._corner = np.array([part.start for part in self._part[::-1]]) * grid.spacing - grid.box / 2
        self._cells = np.array([part.stop - part.start for part in self._part[::-1]])
        self._step = -(-round(np.cbrt(self._cells.prod())) // _MAX_CELLS)

    @property
    def total(self) -> float:
        """The volume in Mpc^3 that meets the cuts. It is NaN if a cut has no volume of its own."""
        if self._run.cuts.without_volume:
            return np.nan
        return self._selection.volume * (self._is_chosen.mean() if self._run.cuts.places else 1.0)

    def require_known(self) -> None:
        if condition := self._run.cuts.without_volume:
            raise AvismError(
                f"{quote(condition)} ties the position to other columns, so the volume of the size function is not "
                f"known; in {Option('where')}, join separate conditions on each with `and`"
            )

    def is_well_inside(self, centres: Array, radii: Array) -> Array:
        """Flag the voids that no edge has cut short. The centres are (n, 3)."""
        return self._depths(centres.T) >= RADII_INSIDE * radii if self.has_edges else np.ones(len(radii), bool)

    def by_radius(self) -> tuple[Array, Array]:
        """Give ascending radii, and for each the volume in which a void up to that radius is well inside."""
        if not self.has_edges:
            return np.array([np.inf]), np.array([self.total])
        depths, counts = np.unique(self._depths(self._points[:, self._is_chosen]), return_counts=True)
        return depths / RADII_INSIDE, self.total * counts[::-1].cumsum()[::-1] / max(counts.sum(), 1)

    def _depths(self, position: Array) -> Array:
        """Give the distance in Mpc from the nearest edge for positions (3, n)."""
        squares, spacing = self._squared_depths, self._step * self._selection.grid.spacing
        cells = np.floor((position - self._corner[:, None]) / spacing + 1).astype(np.intp)
        nearest = squares.take(np.ravel_multi_index(tuple(cells[::-1]), squares.shape, mode="clip"))
        return (np.sqrt(nearest, dtype=float) - 0.5).clip(0) * spacing

    @cached_property
    @threads.using_chosen()
    def _squared_depths(self) -> Array:
        """In coarse cells [z, y, x], with one layer around the searched block."""
        mask, middles = self._selection.mask, (slice((self._step - 1) // 2, None, self._step),) * 3
        inside = np.broadcast_to(True, self._cells[::-1]) if mask is None else mask[self._part]
        return distances_from(~np.pad(inside[middles], 1), False)

    @cached_property
    def _points(self) -> Array:
        """Points (3, n) that fill the searched volume evenly, within the range of redshifts."""
        selection = self._selection
        points = self._corner[:, None] + even_points(_POINTS) * self._cells[:, None] * selection.grid.spacing
        points = points[:, selection.contains(points)]
        return points[:, selection.within_distances(points.T)] if np.isfinite(selection.distances[1]) else points

    @cached_property
    def _is_chosen(self) -> Array:
        chosen = np.ones(self._points.shape[1], bool)
        for cut in self._run.cuts.places:
            chosen &= satisfied(cut.condition, partial(self._column, cut))
        return chosen

    def _column(self, cut: PlaceCut, name: str) -> Array:
        """Give the value that a column of the catalogue would have for a void at each point."""
        if name in POSITIONS:
            axis = "xyz".index(name[-1])
            return self._run.placement(cut.coordinates, cut.scale).from_box(self._points[axis], axis)
        if name in SKY:
            assert self._run.sky_origin is not None
            return self._run.sky_origin.to_sky(self._points)[SKY.index(name.rpartition("_")[2])]
        return self._depths(self._points) * cut.scale.per_mpc
