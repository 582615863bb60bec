"""The table of spheres, and the radii that their size function counts."""

import logging
from typing import Any

import numpy as np

from ...formats.arguments import public
from ...formats.files import StrPath
from ...formats.tables.result import ResultTable
from ...formats.tables.writing import table_of
from ...formats.units import Scale, Units
from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...model.parameters import Coordinates
from ...run.output import AnyRun, as_run
from ...run.run import Run
from ...run.targets import require_table_target
from ..headers import header_of
from .finding import MIN_INSIDE, Criteria, Packed, SphereFinder

log = logging.getLogger("avism")

_WELL_SAMPLED = 500  # tracers in a sphere at the mean density; docs/validation.md has the excess for fewer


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
    table = ResultTable.of(table_of(columns), stated, header | {"coords": coordinates})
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
            "4 times as many as those of the matter; compare them with mocks of the same density, and not with theory",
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
