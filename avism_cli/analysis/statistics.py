"""A run's summary and its size function."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..formats.arguments import public
from ..formats.tables import table_of
from ..formats.tables.result import ResultTable
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.noise import Noise
from ..outputs.opening import AnyRun, as_results
from ..outputs.results import FinishedRun, mask_of
from ..outputs.subset import cuts_of, kept_rows
from .geometry import ellipticities
from .headers import header_of
from .thresholds import threshold_spheres
from .units import Scale, Units

log = logging.getLogger("avism")

SIZE_UNITS = {
    "low": "Mpc",
    "high": "Mpc",
    "radius": "Mpc",
    "density": "Mpc-3",
    "error": "Mpc-3",
    "noise_density": "Mpc-3",
}
MAX_BINS = 1000
_MIN_SPAN = 1.5  # of the size function, as a ratio of radii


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
        filling fraction is their share of the volume that was searched, which in a survey is the mask.

    Examples
    --------
    >>> count = avism_cli.summary("demo")["voids"][0]
    """
    output = as_results(output)
    rows, volume = [], searched_volume(output)
    for level in output.levels:
        voids = level.voids
        radii = np.percentile(voids["radius"], [0, 50, 100]) if len(voids) else [np.nan] * 3
        density = np.average(voids["density"], weights=voids["volume"]) if len(voids) else np.nan
        ellipticity = np.median(ellipticities(output, level.number)) if len(voids) else np.nan
        rows.append(
            (
                level.number,
                len(voids),
                voids["volume"].sum() / volume,
                *radii,
                density - 1,
                ellipticity,
            )
        )
    floats = ("filling_fraction", "min_radius", "median_radius", "max_radius", "mean_delta", "median_ellipticity")
    table = np.array(rows, [("level", int), ("voids", int), *((name, float) for name in floats)])
    scale, lengths = Scale.of(output, units), dict.fromkeys(floats[1:4], "Mpc")
    return ResultTable.of(scale.applied(table, lengths), scale.names(lengths), header_of(output, scale))


@public()
def size_function(
    output: AnyRun,
    level: int | None = None,
    bins: int | ArrayLike = 10,
    *,
    units: Units = "mpc",
    threshold: float | None = None,
) -> ResultTable:
    """Measure the void size function dn/dlnR.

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
        A density contrast between -1 and 0. The radii are then the threshold radii, and a sphere that overlaps a larger
        one is left out.

    Returns
    -------
    ResultTable
        A row for each bin: its edges `low` and `high`, its `radius`, the `count`, the `density` per comoving volume and
        unit of ln R, and its Poisson `error`. After `noise`, `noise_density` is the same for the Poisson catalogues.

    Examples
    --------
    >>> sizes = avism_cli.size_function("demo", bins=[5, 10, 20, 40], threshold=-0.7)
    """
    sizes = Sizes.of(as_results(output), level, units, threshold)
    if isinstance(bins, int | np.integer):
        return sizes.binned(edges_for(sizes.radii, int(bins)))
    edges = np.asarray(bins, float) / sizes.scale.per_mpc
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges, prepend=0) > 0).all():
        raise AvismError("the bins' edges must be positive and increasing")
    return sizes.binned(edges)


@dataclass(frozen=True)
class Sizes:
    """All that a size function is made from, in Mpc."""

    radii: Array
    volume: float
    noise: Noise | None
    scale: Scale
    header: dict[str, Any]

    @classmethod
    def of(cls, results: FinishedRun, level: int | None, units: Units, threshold: float | None) -> "Sizes":
        number, scale, noise = results.level(level).number, Scale.of(results, units), results.noise(level)
        radii, header = results.voids(level)["radius"], header_of(results, scale, number)
        if threshold is not None:
            spheres = threshold_spheres(results, number, threshold)
            radii = spheres.radius[kept_rows(results, number) & ~spheres.overlaps & (spheres.radius > 0)]
            log.info("%d of %d threshold spheres overlap no larger one, and are counted", len(radii), header["nvoids"])
            header |= {"nvoids": len(radii), "thresh": threshold}
        if noise and (threshold is not None or not noise.comparable):
            log.info("the noise's size function is left out, because its voids cannot be cut or measured in this way")
            noise = None
        if cuts_of(results).by_position:
            log.warning(
                "the voids are cut by position, but their density is per volume of the whole run; "
                "in a survey, --redshift-range cuts the volume too"
            )
        return cls(radii, searched_volume(results), noise, scale, header)

    def binned(self, edges: Array) -> ResultTable:
        low, high, count = edges[:-1], edges[1:], np.histogram(self.radii, edges)[0]
        per_void = 1 / (self.volume * np.diff(np.log(edges)))
        columns = {
            "low": low,
            "high": high,
            "radius": np.sqrt(low * high),
            "count": count,
            "density": count * per_void,
            "error": np.sqrt(count) * per_void,
        }
        if self.noise:
            columns["noise_density"] = np.histogram(self.noise.noise_radius, edges)[0] / self.noise.trials * per_void
        table = self.scale.applied(table_of(columns), SIZE_UNITS)
        return ResultTable.of(table, self.scale.names(SIZE_UNITS), self.header)


def edges_for(radii: Array, bins: int) -> Array:
    """Radii that are all alike would leave the bins no width, and the density no meaning."""
    require_bins(bins)
    if len(radii) == 0:
        return np.ones(1)
    spare = max(np.sqrt(_MIN_SPAN * radii.min() / radii.max()), 1.001)
    return np.geomspace(radii.min() / spare, radii.max() * spare, bins + 1)


def searched_volume(results: FinishedRun) -> float:
    """The volume in Mpc^3 that was searched for voids, within the range of redshifts if there is one."""
    mask, level, (near, far) = mask_of(results), results.level(), cuts_of(results).distances
    if mask is None:
        return level.box**3
    cells = int(np.count_nonzero(mask))
    if np.isfinite(far) and results.origin:
        x2, y2, z2 = ((level.cell_centres - place) ** 2 for place in results.origin.offset)
        squares = ((x2 + y2[:, None] + height)[plane] for plane, height in zip(mask.T, z2, strict=True))
        cells = sum(int(np.count_nonzero((each >= near**2) & (each < far**2))) for each in squares)
        if cells == 0:
            raise AvismError(f"{results.name}: no part of the survey lies in that --redshift-range; choose another")
    return level.box**3 * (cells / mask.size)


def require_bins(count: int) -> None:
    if not 1 <= count <= MAX_BINS:
        raise AvismError(f"{count} bins were asked for; choose from 1 to {MAX_BINS}")
