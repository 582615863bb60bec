"""A run's summary and its size function."""

import numpy as np
from numpy.typing import ArrayLike

from ..formats.arguments import plain_arguments
from ..formats.tables import table_of
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, Results, as_results, mask_of
from .geometry import ellipticities
from .units import Scale, Units

SIZE_UNITS = {
    "low": "Mpc",
    "high": "Mpc",
    "radius": "Mpc",
    "density": "Mpc-3",
    "error": "Mpc-3",
    "noise_density": "Mpc-3",
}
MAX_BINS = 1000
_LEAST_SPAN = 1.5  # of the size function, as a ratio of radii


def summary(output: AnyResults, *, units: Units = "mpc") -> Array:
    """A row per level. The filling fraction is of the volume searched, which for a survey is its mask."""
    output = as_results(output)
    rows = []
    for level in output.levels:
        voids = level.voids
        radii = np.percentile(voids["radius"], [0, 50, 100]) if len(voids) else [np.nan] * 3
        density = np.average(voids["density"], weights=voids["volume"]) if len(voids) else np.nan
        ellipticity = np.median(ellipticities(output, level.number)) if len(voids) else np.nan
        rows.append(
            (
                level.number,
                len(voids),
                voids["volume"].sum() / searched_volume(output),
                *radii,
                density - 1,
                ellipticity,
            )
        )
    floats = ("filling_fraction", "min_radius", "median_radius", "max_radius", "mean_delta", "median_ellipticity")
    table = np.array(rows, [("level", int), ("voids", int), *((name, float) for name in floats)])
    return Scale.of(output, units).applied(table, dict.fromkeys(floats[1:4], "Mpc"))


@plain_arguments()
def size_function(
    output: AnyResults, level: int | None = None, bins: int | ArrayLike = 10, *, units: Units = "mpc"
) -> Array:
    """Voids per Mpc^3 and per unit of ln R, with Poisson errors. `bins` is their number, or their edges.

    After `noise`, `noise_density` is the same for the Poisson catalogues.
    """
    output = as_results(output)
    radii, scale = output.voids(level)["radius"], Scale.of(output, units)
    if isinstance(bins, int | np.integer):
        require_bins(int(bins))
        edges = _edges(radii, int(bins)) if len(radii) else np.ones(1)
    else:
        edges = np.asarray(bins, float) / scale.per_mpc
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges, prepend=0) > 0).all():
            raise AvismError("the bins' edges must be positive and increasing")
    count = np.histogram(radii, edges)[0]
    per_void = 1 / (searched_volume(output) * np.diff(np.log(edges)))
    low, high = edges[:-1], edges[1:]
    noise = output.noise(level)
    table = table_of(
        {
            "low": low,
            "high": high,
            "radius": np.sqrt(low * high),
            "count": count,
            "density": count * per_void,
            "error": np.sqrt(count) * per_void,
            **(
                {"noise_density": np.histogram(noise.noise_radius, edges)[0] / noise.trials * per_void} if noise else {}
            ),
        }
    )
    return scale.applied(table, SIZE_UNITS)


def _edges(radii: Array, bins: int) -> Array:
    """Radii that are all alike would leave the bins no width, and the density no meaning."""
    spare = max(np.sqrt(_LEAST_SPAN * radii.min() / radii.max()), 1.001)
    return np.geomspace(radii.min() / spare, radii.max() * spare, bins + 1)


def searched_volume(output: Results) -> float:
    mask = mask_of(output)
    return output.level().box ** 3 * (1.0 if mask is None else np.count_nonzero(mask) / mask.size)


def require_bins(count: int) -> None:
    if not 1 <= count <= MAX_BINS:
        raise AvismError(f"{count} bins were asked for; choose from 1 to {MAX_BINS}")
