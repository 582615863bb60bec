"""A run's summary and its size function, and the volume that they refer to.

An edge cuts voids short, and leaves many small pieces. So a size function counts only the voids whose centres lie well
inside, and divides each by the volume in which its centre could lie. Even points in the survey measure that volume.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..finder.sphere_growth import distances_from
from ..model.catalogue import geometric_centres, sphere_radius, table_of
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array, bounding_part
from ..model.units import Scale, Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run
from ..results.run import PlaceCut, Run
from ..results.table import ResultTable
from ..runtime import threads
from ..sources.formulas import satisfied
from ..sources.tracers import even_points
from .exporting import POSITIONS, SKY
from .geometry import ellipticities
from .headers import Header, header_of
from .spheres import MIN_INSIDE, Criteria, SphereFinder, chosen_spheres

RADII_INSIDE = 1.5  # a void is counted if its centre is so many radii from every edge
_POINTS, _MAX_CELLS = 2**20, 256  # that measure a volume, and along a side of the grid of distances

log = logging.getLogger("avism")

SIZE_UNITS = {
    "low": "Mpc",
    "high": "Mpc",
    "radius": "Mpc",
    "density": "Mpc-3",
    "error": "Mpc-3",
    "noise_density": "Mpc-3",
    "searched_volume": "Mpc3",
    "density_lower": "Mpc-3",
    "density_upper": "Mpc-3",
}
MAX_BINS = 1000
_MIN_SPAN = 1.5  # of the size function, as a ratio of radii
_TAIL = 0.158655  # the probability beyond one standard deviation, on one side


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
        return self.depths(centres.T) >= RADII_INSIDE * radii if self.has_edges else np.ones(len(radii), bool)

    def by_radius(self) -> tuple[Array, Array]:
        """Give ascending radii, and for each the volume in which a void up to that radius is well inside."""
        if not self.has_edges:
            return np.array([np.inf]), np.array([self.total])
        depths, counts = np.unique(self.depths(self._points[:, self._is_chosen]), return_counts=True)
        return depths / RADII_INSIDE, self.total * counts[::-1].cumsum()[::-1] / max(counts.sum(), 1)

    def depths(self, position: Array) -> Array:
        """Give the distance in Mpc from the nearest edge for positions (3, n)."""
        squares = self._squared_depths
        spacing = self._step * self._selection.grid.spacing
        cells = np.floor((position - self._corner[:, None]) / spacing + 1).astype(np.intp)
        nearest = squares.take(np.ravel_multi_index(tuple(cells[::-1]), squares.shape, mode="clip"))
        return (np.sqrt(nearest, dtype=float) - 0.5).clip(0) * spacing

    @cached_property
    @threads.using_chosen()
    def _squared_depths(self) -> Array:
        """In coarse cells [z, y, x], with one layer around the searched block."""
        mask = self._selection.mask
        middles = (slice((self._step - 1) // 2, None, self._step),) * 3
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
        return self.depths(self._points) * cut.scale.per_mpc


@public()
def summary(output: AnyRun, *, units: Units = "mpc") -> ResultTable:
    """Summarise the voids of each level.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    units : {"mpc", "mpc/h"}
        The unit of the radii.

    Returns
    -------
    ResultTable
        A row for each level, with the number of voids, their radii, their mean delta and their median ellipticity. The
        filling fraction is their share of the volume that was searched, within a survey's mask and any cuts on
        position.

    Examples
    --------
    >>> count = avism_cli.summary("demo")["voids"][0]
    """
    run = as_run(output)
    rows, volume = [], SearchedVolume(run).total
    for level in run.levels:
        voids = level.voids
        radii = np.percentile(voids["radius"], [0, 50, 100]) if len(voids) else [np.nan] * 3
        density = np.average(voids["density"], weights=voids["volume"]) if len(voids) else np.nan
        ellipticity = np.median(ellipticities(run, level.number)) if len(voids) else np.nan
        rows.append((level.number, len(voids), voids["volume"].sum() / volume, *radii, density - 1, ellipticity))
    floats = ("filling_fraction", "min_radius", "median_radius", "max_radius", "mean_delta", "median_ellipticity")
    table = np.array(rows, [("level", int), ("voids", int), *((name, float) for name in floats)])
    scale, lengths = run.scale(units), dict.fromkeys(floats[1:4], "Mpc")
    return ResultTable.of(
        scale.applied(table, lengths), descriptions("summary"), scale.names(lengths), header_of(run, scale)
    )


@public()
def size_function(
    output: AnyRun,
    level: int | None = None,
    bins: int | ArrayLike = 10,
    *,
    units: Units = "mpc",
    threshold: float | None = None,
    min_inside: float = MIN_INSIDE,
    weight: str | None = None,
) -> ResultTable:
    """Measure the void size function dn/dlnR.

    In a survey or an open box, a void is counted if its centre lies 1.5 radii from every edge. It is divided by the
    volume in which its centre could lie. Conditions on `mask_share`, `touches_mask` and `touches_face` are not applied.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    level : int, optional
        The level of the voids. The default is the first.
    bins : int or array
        The number of logarithmic bins, or their edges in `units`.
    units : {"mpc", "mpc/h"}
        The unit of lengths.
    threshold : float, optional
        A density contrast between -1 and 0. The size function then counts the `spheres` with that contrast, from
        their default minimum radius or from the first of the edges. Each counts per volume in which it could be taken.
    min_inside : float
        With `threshold`, the share of a sphere that must lie within a survey or an open box.
    weight : {"mass", "none"}, optional
        With `threshold`, "none" counts all tracers alike. The default is the masses or weights that the finder used.

    Returns
    -------
    ResultTable
        A row for each bin: its edges `low` and `high`, its `radius`, the `count`, the `density` per comoving volume and
        unit of ln R, and its Poisson `error`. After `noise`, `noise_density` is the same for the Poisson catalogues.
        `searched_volume` is the volume that the count is divided by. `density_lower` and `density_upper` bound the
        central 68% Poisson interval, which holds for an empty bin too. The densities are NaN in a bin whose
        voids have no room in the volume.

    Examples
    --------
    >>> sizes = avism_cli.size_function("demo", bins=[10, 20, 40], threshold=-0.7)
    """
    options = SizeOptions.of(level, bins, units, threshold, min_inside, weight)
    sizes = options.sizes_of(as_run(output))
    return sizes.binned(options.edges_for([sizes]))


@dataclass(frozen=True)
class Sizes:
    """All that a size function is made from, in Mpc."""

    radii: Array
    volumes: Array  # in which each could have been counted
    volume_of: Callable[[Array], Array]  # the same for any radii
    has_edges: bool
    scale: Scale
    header: Header
    noise: tuple[Array, Array] | None = None  # the radii of the trials' voids, and their volumes in all the trials
    complete_from: float = 0.0  # no smaller radius was searched for
    uncounted: Array = field(default_factory=lambda: np.empty(0))  # the radii of the voids that are too near an edge

    def binned(self, edges: Array) -> ResultTable:
        """Make the table of the size function. The edges are in the user's unit."""
        edges = edges / self.scale.per_mpc
        low, high, per_volume = edges[:-1], edges[1:], 1 / self.volumes
        has_room = sphere_radius(self.volume_of(high)) >= high if self.has_edges else np.ones(len(low), bool)
        if not has_room.all():
            log.info(
                "the volume is too thin for voids of %.3g %s, so the bins from there on cannot be measured and are NaN",
                *(high[~has_room][0] * self.scale.per_mpc, self.scale.length),
            )
        widths = np.where(has_room & (low >= self.complete_from * (1 - 1e-9)), np.diff(np.log(edges)), np.nan)
        summed = partial(_sums_by_bin, edges, self.radii)
        middles, counts, per_bin = np.sqrt(low * high), summed(None), summed(per_volume)
        columns = {
            "low": low,
            "high": high,
            "radius": middles,
            "count": counts,
            "density": per_bin / widths,
            "error": np.sqrt(summed(per_volume**2)) / widths,
        }
        if self.noise:
            columns["noise_density"] = _sums_by_bin(edges, self.noise[0], 1 / self.noise[1]) / widths
        # This is the harmonic mean of the volumes of a bin's voids. An empty bin has the volume at its middle.
        volumes = np.divide(counts, per_bin, out=self.volume_of(middles), where=counts > 0)
        columns["searched_volume"] = volumes
        columns["density_lower"], columns["density_upper"] = _poisson_interval(counts) / (volumes * widths)
        table = self.scale.applied(table_of(columns), SIZE_UNITS)
        return ResultTable.of(table, descriptions("size function"), self.scale.names(SIZE_UNITS), self.header)


def _sums_by_bin(edges: Array, radii: Array, weights: Array | None) -> Array:
    bins = np.where(radii == edges[-1], len(edges) - 1, edges.searchsorted(radii, "right"))
    return np.bincount(bins, weights, len(edges) + 1)[1:-1]


def _sizes_of_voids(run: Run, level: int, scale: Scale) -> Sizes:
    """Take the voids that lie well inside the searched volume."""
    volume = SearchedVolume(run)
    voids = run.uncut.voids(level)
    header = header_of(run, scale, level)
    volume.require_known()
    if run.cuts.apart_from_edges:
        voids = voids[run.cuts.apart_from_edges[level - run.uncut.level().number]]
    limits, volumes = volume.by_radius()
    volume_of = partial(_volume_of, limits, volumes)

    def is_counted(centres: Array, radii: Array) -> Array:
        return volume.is_well_inside(centres, radii) & (volume_of(radii) > 0)

    counted = is_counted(geometric_centres(voids), voids["radius"])
    radii, uncounted = voids["radius"][counted], voids["radius"][~counted]
    if volume.has_edges:
        log.info("the size function counts the %d voids that lie %g radii inside the edges", len(radii), RADII_INSIDE)
        header |= {"nvoids": len(radii), "edgecut": RADII_INSIDE}
    noise, of_trials = run.noise(level), None
    if noise and noise.comparable and (noise.noise_centres is not None or not volume.has_edges):
        found = noise.noise_radius
        if noise.noise_centres is not None:
            found = found[is_counted(noise.noise_centres, found)]
        of_trials = found, noise.trials * volume_of(found)
    elif noise:
        log.info("the noise's size function is left out, because the stored trials cannot be cut in the same way")
    return Sizes(radii, volume_of(radii), volume_of, volume.has_edges, scale, header, of_trials, uncounted=uncounted)


def _volume_of(limits: Array, volumes: Array, radii: Array) -> Array:
    return np.append(volumes, 0.0)[limits.searchsorted(radii)]


def _poisson_interval(counts: Array) -> tuple[Array, Array]:
    """Give the central 68% interval for the mean of each Poisson count (Garwood 1936)."""
    from scipy.special import gammaincinv

    return np.where(counts > 0, gammaincinv(counts, _TAIL), 0.0), gammaincinv(counts + 1, 1 - _TAIL)


@dataclass(frozen=True)
class SizeOptions:
    """The checked arguments of `size_function`."""

    level: int | None
    units: Units
    criteria: Criteria | None  # of the spheres; None counts the voids
    count: int  # of the bins
    edges: Array | None = None  # in the user's unit, if the user has given them

    @classmethod
    def of(
        cls,
        level: int | None,
        bins: int | ArrayLike,
        units: Units,
        threshold: float | None,
        min_inside: float,
        weight: str | None,
    ) -> "SizeOptions":
        criteria = Criteria.if_asked(threshold, min_inside, weight)
        if isinstance(bins, int | np.integer):
            require_bins(int(bins))
            return cls(level, units, criteria, int(bins))
        edges = np.asarray(bins, float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges, prepend=0) > 0).all():
            raise AvismError("the bins' edges must be positive and increasing")
        return cls(level, units, criteria, len(edges) - 1, edges)

    def sizes_of(self, run: Run) -> Sizes:
        """Take the radii of the spheres that meet the criteria, or else those of the voids."""
        level, criteria = self.level, self.criteria
        number, scale = run.level(level).number, run.scale(self.units)
        others = [each.number for each in run.levels if len(each.voids)]
        if level is None and others and number not in others:
            log.warning("the cuts leave no void on level %d, which is the default; give --level %d", number, others[0])
        if criteria is None:
            return _sizes_of_voids(run, number, scale)
        if run.cuts.of_voids:
            raise AvismError(
                f"a condition on voids would leave the spheres' size function incomplete; leave {Option('where')} out, "
                f"and choose the spheres by their radii or with {Option('redshift-range')}"
            )
        finder, lowest = SphereFinder(run, criteria), None
        if self.edges is not None:
            edges = self.edges / scale.per_mpc
            lowest = float(edges[edges >= finder.smallest_radius].min(initial=np.inf))
            if edges[0] < finder.smallest_radius:
                log.info(
                    "spheres below %.3g %s are too small to have a density, so the bins that start there are NaN",
                    *(finder.smallest_radius * scale.per_mpc, scale.length),
                )
                lowest = min(lowest, finder.default_radius)
        spheres, header = chosen_spheres(run, finder, lowest, number, scale)
        lowest = lowest or finder.default_radius
        radii, volumes = finder.volume_by_radius(lowest)
        volume_of: Any = partial(np.interp, xp=radii, fp=volumes)
        return Sizes(spheres.radii, spheres.volumes, volume_of, not run.periodic, scale, header, None, lowest)

    def edges_for(self, samples: Sequence[Sizes]) -> Array:
        """Give the edges in the user's unit. By default they span the radii, but start no lower than the lists do."""
        radii = np.concatenate([np.append(each.radii, each.uncounted) * each.scale.per_mpc for each in samples])
        if self.edges is not None:
            return self.edges
        if len(radii) == 0:
            return np.ones(1)
        lowest = max(each.complete_from * each.scale.per_mpc for each in samples)
        if lowest > 0:
            return np.geomspace(lowest, max(1.001 * radii.max(), _MIN_SPAN * lowest), self.count + 1)
        spare = max(np.sqrt(_MIN_SPAN * radii.min() / radii.max()), 1.001)  # or equal radii would leave no width
        return np.geomspace(radii.min() / spare, radii.max() * spare, self.count + 1)


def require_bins(count: int) -> None:
    if not 1 <= count <= MAX_BINS:
        raise AvismError(f"{count} bins were asked for; choose from 1 to {MAX_BINS}")
