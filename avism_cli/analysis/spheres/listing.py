"""The table of spheres, and the radii that their size function counts."""

import logging
from typing import Any

import numpy as np

from ...formats.arguments import public
from ...formats.files import StrPath
from ...formats.tables import table_of
from ...formats.tables.result import ResultTable
from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...outputs.any_run import AnyRun, as_results
from ...outputs.results import FinishedRun, uncut
from ...outputs.subset import cuts_of
from ...outputs.targets import require_table_target
from ..catalogue.membership import labels_at
from ..frames import Coordinates, Frame
from ..headers import header_of
from ..scale import Scale, Units
from ..sources_of_run import sky_origin
from .finding import MIN_INSIDE, Criteria, Packed, SphereFinder

log = logging.getLogger("avism")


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
) -> ResultTable:
    """List the largest sphere whose tracers have at most a mean contrast, then the largest that is free, and so on.

    The spheres do not overlap. They depend on the run's tracers and selection, and not on its method or smoothing.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns. A choice of voids keeps the spheres whose centres lie in them.
    path : path, optional
        A .csv, .fits or .hdf5 file to write the table to.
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

    Returns
    -------
    ResultTable
        A row for each sphere, the largest first: its centre `x`, `y` and `z`, its `radius`, the ID of the `void` at its
        centre or 0, and its share `inside`. A survey's spheres also have `ra`, `dec` and `redshift`.

    Examples
    --------
    >>> table = avism_cli.spheres("demo", "spheres.fits", threshold=-0.7)
    """
    results, criteria = as_results(output), Criteria(threshold, min_inside, weight)
    scale, number = Scale.of(results, units), results.level(level).number
    frame = Frame.of(results, scale, coordinates)
    require_table_target(path, results)
    if min_radius is not None and not 0 < min_radius < np.inf:
        raise AvismError(f"the minimum radius is {min_radius:g}; give a positive {Option('min-radius')}")
    finder = SphereFinder(results, criteria)
    if min_radius is not None and min_radius < finder.smallest_radius * scale.per_mpc:
        raise AvismError(
            f"spheres of {min_radius:g} {scale.length} are too small to have a density; "
            f"give a {Option('min-radius')} of at least {1.005 * finder.smallest_radius * scale.per_mpc:.3g}"
        )
    chosen, header = chosen_spheres(results, finder, min_radius and min_radius / scale.per_mpc, number, scale)

    columns = {axis: frame.from_box(chosen.centres[:, index], index) for index, axis in enumerate("xyz")}
    columns["radius"] = chosen.radii * scale.per_mpc
    columns |= {"void": labels_at(uncut(results), number, chosen.centres.T), "inside": chosen.inside}
    if origin := sky_origin(results):
        columns |= dict(zip(("ra", "dec", "redshift"), origin.to_sky(chosen.centres.T), strict=True))
    stated = {**dict.fromkeys("xyz", frame.unit), "radius": scale.length, "ra": "deg", "dec": "deg"}
    table = ResultTable.of(table_of(columns), stated, header | {"coords": coordinates})
    if path is not None:
        table.write(path)
    return table


def chosen_spheres(
    results: FinishedRun, finder: SphereFinder, min_radius: float | None, level: int, scale: Scale
) -> tuple[Packed, dict[str, Any]]:
    """The spheres that meet the cuts, and their header. `min_radius` is in Mpc, or None for the default."""
    default = f"{finder.default_radius * scale.per_mpc:.3g} {scale.length}, {finder.reason}"
    if min_radius is None:
        log.info("the spheres' minimum radius is %s", default)
    elif min_radius < 0.99 * finder.default_radius:
        log.warning("the smallest spheres show noise; the default minimum radius is %s", default)
    min_radius = min_radius or finder.default_radius
    every = finder.spheres(min_radius)
    kept = _meeting_cuts(results, level, every.centres)
    log.info("%d spheres have a contrast of at most %g", kept.sum(), finder.criteria.threshold)
    chosen = Packed(*(values[kept] for values in vars(every).values()))
    header = header_of(results, scale, level, chosen.centres) | {
        "weights": finder.weights,
        "thresh": finder.criteria.threshold,
        "sphmin": min_radius * scale.per_mpc,
        "inside": finder.criteria.min_inside,
    }
    return chosen, header


def _meeting_cuts(results: FinishedRun, level: int, centres: Array) -> Array:
    cuts = cuts_of(results)
    kept = cuts.within_distances(centres, results.origin)
    if cuts.of_voids:
        log.warning("only the spheres whose centres lie in the chosen voids are kept, so the list is not complete")
        kept &= np.isin(labels_at(uncut(results), level, centres.T), results.voids(level)["id"])
    return kept
