"""The spheres of a finished run that have a given density contrast, found in bands of radii from the largest down."""

import logging
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Coordinates
from ..model.units import Scale, Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run, require_table_target
from ..results.run import Run
from ..results.samples import finder_samples
from ..results.table import ResultTable
from ..runtime import memory, threads
from ..runtime.progress import track
from ..sources.files import StrPath
from ..sources.tracers import Tracers, even_points
from .headers import header_of
from .pairs import SortedPoints
from .sphere_coverage import RATIO, Band, MaskBlock, coverage_at, tabulate
from .sphere_packing import pack_band
from .sphere_search import LAST_STEP, SphereLimits

MIN_INSIDE = 0.8

_DEFAULT_CELLS, _MIN_CELLS = 3, 2  # in the radius of a grid's spheres
_MIN_SPACINGS = 0.5  # in the radius of the tracers' spheres; there, every other tracer has a sphere beside it
_BYTES_PER_TRACER, _BYTES_PER_BLOCK = 110, 60
_VOLUME_POINTS = 2**19
# A void that continues beyond the edge presses its sphere against the limit of the share inside. Such spheres would add
# a quarter to the size function of a small survey. So the search allows this much less, and they are then left out.
_PRESSED = 0.01
_POISSON_SHARE = 2e-4  # of the volume that the spheres of Poisson tracers fill, above the radius
_MAX_WEIGHTS, _MAX_DENSITIES = 2**15, 2**10

log = logging.getLogger("avism")

_WELL_SAMPLED = 500  # tracers in a sphere at the mean density; docs/validation.md has the excess for fewer


def require_threshold(threshold: float) -> None:
    if not -1 < threshold < 0:
        raise AvismError(f"the threshold is {threshold:g}; give a density contrast between -1 and 0, such as -0.7")


@dataclass(frozen=True)
class Criteria:
    """What the user asks of the spheres. A weight of None stands for the weights that the finder used."""

    threshold: float
    min_inside: float = MIN_INSIDE
    weight: str | None = None

    def __post_init__(self) -> None:
        require_threshold(self.threshold)
        if not 0.5 <= self.min_inside <= 1:
            raise AvismError(
                f"{Option('min-inside')} is {self.min_inside:g}; give a share from 0.5 to 1, such as {MIN_INSIDE}"
            )

    @classmethod
    def if_asked(cls, threshold: float | None, min_inside: float, weight: str | None) -> "Criteria | None":
        if threshold is None and (min_inside, weight) != (MIN_INSIDE, None):
            raise AvismError(
                f"{Option('min-inside')} and {Option('weight')} describe spheres; give {Option('threshold')} too, or "
                "leave them out"
            )
        return None if threshold is None else cls(threshold, min_inside, weight)


@dataclass(frozen=True)
class Packed:
    """Spheres in the order in which they were taken. Lengths are in Mpc."""

    centres: Array  # (n, 3)
    radii: Array
    inside: Array
    volumes: Array  # in which the centre of a sphere of that radius could lie, within the range of redshifts


class SphereFinder:
    """`default_radius` is the default of the minimum radius, and `smallest_radius` its lower limit."""

    def __init__(self, run: Run, criteria: Criteria) -> None:
        self._run, self.criteria = run, criteria
        self._tracers, randoms = finder_samples(run, criteria.weight)
        self._region = MaskBlock.of(run.selection)
        self.weights = self._tracers.weight_formula
        self._randoms = None if run.selection.mask is None or run.config.has_mesh else randoms
        self._spacing = float(np.cbrt(self._region.volume / len(self._tracers.weight)))
        if run.config.has_mesh:
            self.default_radius, self.smallest_radius = _DEFAULT_CELLS * self._spacing, _MIN_CELLS * self._spacing
            self.reason = f"which is {_DEFAULT_CELLS} cells"
        else:
            with threads.using_chosen():
                self.default_radius = _poisson_radius(self._densities, self._tracers.weight, criteria.threshold)
            self.smallest_radius = min(_MIN_SPACINGS * self._spacing, self.default_radius)
            self.reason = "below which Poisson tracers would give spheres too"

    def spheres(self, min_radius: float) -> Packed:
        """Find all the spheres from this radius up, whatever cuts have been made."""
        key = "spheres", self.criteria, min_radius, self._run.cuts.distances
        return self._run.remembered(key, lambda: self._pack(min_radius))

    @threads.using_chosen()
    def volume_by_radius(self, min_radius: float) -> tuple[Array, Array]:
        """Give ascending radii, and the volume in which the centre of such a sphere could lie."""
        bands = self._bands(min_radius)[::-1] or [self._band(min_radius, RATIO * min_radius)]
        radii = np.array([band.low for band in bands])
        if self._region.grid.periodic:
            return radii, np.full(len(radii), self._region.volume)
        counts = [
            self._count_inside(self._shares(band, tabulate(self._region, None, band), band.low)) for band in bands
        ]
        return radii, np.array(counts) * self._region.extent.prod() / _VOLUME_POINTS

    def expected_tracers(self, radius: float) -> float:
        """Give the number of tracers that a sphere holds at the mean density, in a typical place."""
        return float(4 / 3 * np.pi * radius**3 * np.median(self._densities))

    @cached_property
    def _densities(self) -> Array:
        """The expected number of tracers per Mpc^3, at places all over the region and the chosen redshifts."""
        if self._randoms is None:
            return np.array([self._spacing**-3])
        band = self._band(4 * self._spacing, 4 * RATIO * self._spacing)
        table = tabulate(self._region, Tracers.unweighted(self._randoms.position), band)
        expected, inside = table[..., 0, 0].ravel(), table[..., 1, 0].ravel()
        selection = self._run.selection
        if np.isfinite(selection.distances[1]):
            places = self._places[selection.contains(self._places.T)]
            if len(places):
                expected, inside = coverage_at(table, band, places, band.low)
        within = inside >= MIN_INSIDE * inside.max()
        return expected[within] / inside[within] / self._spacing**3

    def _band(self, low: float, high: float) -> Band:
        return Band.of(low, high, self._region.corner, self._region.extent)

    def _bands(self, min_radius: float) -> list[Band]:
        """List the bands, from the largest radii down. The edges between the bands are the same for every run."""
        region = self._region
        largest = np.cbrt(region.volume / self.criteria.min_inside * 3 / (4 * np.pi))
        largest = region.grid.box / 2 / LAST_STEP if region.grid.periodic else min(largest, region.extent.max())
        steps = RATIO ** np.arange(-100.0, 100.0)
        edges = [min_radius, *steps[(steps > 1.05 * min_radius) & (steps < largest / 1.05)], largest]
        return [self._band(low, high) for low, high in pairwise(edges) if low < high][::-1]

    @threads.using_chosen()
    def _pack(self, min_radius: float) -> Packed:
        tracers, region, bands = self._tracers, self._region, self._bands(min_radius)
        needed = _BYTES_PER_TRACER * len(tracers.weight) + _BYTES_PER_BLOCK * (bands[-1].blocks if bands else 0)
        memory.require(needed, "the search for spheres", "give a greater minimum radius, or run fewer tracers")
        weight, box = tracers.weight / tracers.weight.mean(dtype=float), region.grid.box
        points = SortedPoints(tracers.position, [weight], box, region.grid.periodic, 2 * min_radius)
        density = (1 + self.criteria.threshold) / self._spacing**3 / tracers.mean_density
        taken, inside, volumes = np.empty((0, 4)), [np.empty(0)], [np.empty(0)]
        for band in track(bands, len(bands), "spheres"):
            limits = SphereLimits(density, self.criteria.min_inside - _PRESSED, tabulate(region, self._randoms, band))
            found = pack_band(band, limits, points, self._spacing, taken)
            if len(found):
                taken = np.vstack([taken, found])
                inside.append(coverage_at(limits.coverage, band, found[:, :3], found[:, 3])[1])
                volumes.append(self._volumes(band, limits.coverage, found[:, 3]))
            del limits
        shares, order = np.concatenate(inside), np.argsort(-taken[:, 3], kind="stable")
        order = order[self._is_inside(shares[order])]
        centres = region.grid.wrapped(taken[order, :3])
        return Packed(centres, taken[order, 3], shares[order].round(4), np.concatenate(volumes)[order])

    def _is_inside(self, shares: Array) -> Array:
        return shares.round(4) >= self.criteria.min_inside

    def _volumes(self, band: Band, coverage: Array, radii: Array) -> Array:
        """Give, for each radius, the volume in which the centre of such a sphere is far enough inside."""
        region = self._region
        if region.grid.periodic:
            return np.full(len(radii), region.volume)
        low, high = (self._shares(band, coverage, radius) for radius in (band.low, band.high))
        counts = [self._count_inside(shares) for shares in (low, (low + high) / 2, high)]
        return np.interp(radii, np.linspace(band.low, band.high, 3), counts) * region.extent.prod() / _VOLUME_POINTS

    @cached_property
    def _places(self) -> Array:
        """Points (n, 3) that fill the region's block evenly, as far as they are within the chosen redshifts."""
        places = self._region.corner + even_points(_VOLUME_POINTS).T * self._region.extent
        places = places[self._run.selection.within_distances(places)]
        x, y, z = ((places - self._region.corner) / self._region.extent * 32).astype(np.uint16).T
        blocks = (z * 32 + y) * 32 + x
        return places[np.argsort(blocks, kind="stable")]  # neighbours then read the same part of a table

    def _shares(self, band: Band, coverage: Array, radius: float) -> Array:
        return coverage_at(coverage, band, self._places, radius)[1]

    def _count_inside(self, shares: Array) -> int:
        return max(int(np.count_nonzero(self._is_inside(shares))), 1)


def _poisson_radius(densities: Array, weights: Array, threshold: float) -> float:
    """Give the radius in Mpc below which tracers without any structure would have spheres too.

    A sphere that should hold N Poisson tracers has at most q times their weight with a probability of about
    exp(-g N) / sqrt(2 pi q N), where g follows from the distribution of the weights (Cramer's bound). Since the centre
    is free, each volume of a sphere has about ((1 - q) N)^3 independent tries.

    `densities` are the expected tracers per Mpc^3 at places that are spread evenly over the volume.
    """
    allowed = 1 + threshold
    rarity = _rarity(weights, allowed) / _rarity(np.ones(1), allowed)
    densities = rarity * np.quantile(densities, (np.arange(_MAX_DENSITIES) + 0.5) / _MAX_DENSITIES)
    radii = np.geomspace(0.1, 1000, 2000) / np.cbrt(densities.mean())
    counts = 4 / 3 * np.pi * radii[:, None] ** 3 * densities
    chance = np.exp(-_rarity(np.ones(1), allowed) * counts) / np.sqrt(1 + 2 * np.pi * allowed * counts)
    shares = (chance * (1 + ((1 - allowed) * counts) ** 3)).mean(axis=1)
    return float(radii[shares > _POISSON_SHARE].max())


def _rarity(weights: Array, allowed: float) -> float:
    """Give the rate g in the formula of `_poisson_radius`."""
    weights = weights.astype(float) / weights.mean(dtype=float)
    means, shares = weights, np.full(len(weights), 1 / len(weights))
    if len(weights) > _MAX_WEIGHTS:  # then nearly equal weights stand for each other
        logarithms = np.log(np.maximum(weights, 1e-12))
        counts, sums = (np.histogram(logarithms, _MAX_WEIGHTS, weights=each)[0] for each in (None, weights))
        means, shares = sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(weights)

    tilts = 1e-3 * 1e6 ** (np.arange(-250, 140) / 139)  # a heavy tail of weights needs the smallest
    return float(max(-np.expm1(-tilt * means) @ shares - tilt * allowed for tilt in tilts))


@public()
def spheres(
    output: AnyRun,
    path: StrPath | None = None,
    *,
    threshold: float = -0.7,
    min_radius: float | None = None,
    min_inside: float = MIN_INSIDE,
    weight: str | None = None,
    level: int | None = None,
    units: Units = "mpc",
    coordinates: Coordinates = "box",
    overwrite: bool = False,
) -> ResultTable:
    """List the largest sphere whose tracers have at most a mean contrast, then the largest that is free, and so on.

    The spheres do not overlap. They depend on the run's tracers and selection, and not on its method or smoothing.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns. A choice of voids keeps the spheres whose centres lie in them.
    path : path, optional
        A file to write the table to, in a format of `ResultTable.write`.
    threshold : float
        The maximum mean density contrast in a sphere, between -1 and 0.
    min_radius : float, optional
        The radius at which the list ends, in `units`. The default is where Poisson tracers would begin to give spheres,
        or three cells for a grid.
    min_inside : float
        The share of a sphere, from 0.5 to 1, that must lie within a survey or an open box.
    weight : {"mass", "none"}, optional
        With "none", all tracers count alike. The default is the masses or weights that the finder used.
    level : int, optional
        The level of the column `void`. The default is the first.
    units : {"mpc", "mpc/h"}
        The unit of lengths.
    coordinates : {"box", "table"}
        The origin of the positions, as in `export`.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        A row for each sphere, the largest first: its centre `x`, `y` and `z`, its `radius`, the ID of the `void` at its
        centre or 0, and its share `inside`. A survey's spheres also have `ra`, `dec` and `redshift`.

    Examples
    --------
    >>> table = avism_cli.spheres("demo", "spheres.fits", threshold=-0.7)
    """
    run, criteria = as_run(output), Criteria(threshold, min_inside, weight)
    scale, number = run.scale(units), run.level(level).number
    placement = run.placement(coordinates, scale)
    require_table_target(path, overwrite, run)
    if min_radius is not None and not 0 < min_radius < np.inf:
        raise AvismError(f"the minimum radius is {min_radius:g}; give a positive {Option('min-radius')}")
    finder = SphereFinder(run, criteria)
    if min_radius is not None and min_radius < finder.smallest_radius * scale.per_mpc:
        raise AvismError(
            f"spheres of {min_radius:g} {scale.length} are too small to have a density; "
            f"give a {Option('min-radius')} of at least {1.005 * finder.smallest_radius * scale.per_mpc:.3g}"
        )
    chosen, header = chosen_spheres(run, finder, min_radius and min_radius / scale.per_mpc, number, scale)

    columns = {axis: placement.from_box(chosen.centres[:, index], index) for index, axis in enumerate("xyz")}
    columns["radius"] = chosen.radii * scale.per_mpc
    columns |= {"void": run.uncut.labels_at(chosen.centres.T, number), "inside": chosen.inside}
    if origin := run.sky_origin:
        columns |= dict(zip(("ra", "dec", "redshift"), origin.to_sky(chosen.centres.T), strict=True))
    stated = {**dict.fromkeys("xyz", placement.unit_name), "radius": scale.length, "ra": "deg", "dec": "deg"}
    table = ResultTable.of(columns, descriptions("spheres"), stated, header | {"coords": coordinates})
    if path is not None:
        table.write(path, overwrite=overwrite)
    return table


def chosen_spheres(
    run: Run, finder: SphereFinder, min_radius: float | None, level: int, scale: Scale
) -> tuple[Packed, dict[str, Any]]:
    """Find the spheres that meet the cuts, and their header. `min_radius` is in Mpc, or None for the default."""
    default = f"{finder.default_radius * scale.per_mpc:.3g} {scale.length}, {finder.reason}"
    if min_radius is None:
        log.info("the spheres' minimum radius is %s", default)
    elif min_radius < 0.99 * finder.default_radius:
        log.warning("the smallest spheres show noise; the default minimum radius is %s", default)
    min_radius = min_radius or finder.default_radius
    every = finder.spheres(min_radius)
    kept = _meeting_cuts(run, level, every.centres)
    log.info("%d spheres have a contrast of at most %g", kept.sum(), finder.criteria.threshold)
    chosen = Packed(*(values[kept] for values in vars(every).values()))
    well_sampled = min_radius * np.cbrt(_WELL_SAMPLED / finder.expected_tracers(min_radius))
    if not run.config.has_mesh and (chosen.radii < well_sampled).any():
        log.info(
            "below %.3g %s, a sphere should hold fewer than %d tracers, and shot noise makes such spheres up to "
            "4 times as many as those of the matter; compare them with mocks of the same density",
            *(well_sampled * scale.per_mpc, scale.length, _WELL_SAMPLED),
        )
    header = header_of(run, scale, level, chosen.centres) | {
        "weights": finder.weights,
        "thresh": finder.criteria.threshold,
        "sphmin": min_radius * scale.per_mpc,
        "inside": finder.criteria.min_inside,
    }
    return chosen, header


def _meeting_cuts(run: Run, level: int, centres: Array) -> Array:
    kept = run.selection.within_distances(centres)
    if run.cuts.of_voids:
        log.info("only the spheres whose centres lie in the chosen voids are kept")
        kept &= run.labels_at(centres.T, level) > 0
    return kept
