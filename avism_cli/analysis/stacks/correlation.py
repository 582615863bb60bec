"""The cross-correlation of the voids' centres with the tracers."""

import logging
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...catalogues.placing import Placing
from ...formats.arguments import public
from ...formats.files import StrPath
from ...formats.tables import Tables, table_of
from ...formats.tables.opening import files_of, is_given
from ...formats.tables.result import ResultTable
from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...outputs.any_run import AnyRun, as_results
from ...outputs.results import FinishedRun, grid_of
from ...outputs.targets import require_table_target
from ...runtime import memory, threads
from ...survey.lattice import even_points
from ...survey.sight import Sight
from ..catalogue.statistics import require_bins
from ..frames import Coordinates
from ..samples import Sample, is_on_sky, own_samples, tracers_and_randoms
from ..scale import Scale, Units
from ..sources_of_run import facts_for_tables
from .averaging import covariances
from .estimators import MULTIPOLES, PairSums, Stacking
from .jackknife import Regions, deviations
from .lists import Centre, VoidList
from .pairs import Spheres

log = logging.getLogger("avism")

_FOLLOW_DENSITY = ("xi0", "radial_velocity", "xi_mu")  # these respond to the mean density of a jackknife region


@public(table="table", randoms="table", voids="table", scale="length", shift="length")
def correlate(
    output: AnyRun,
    table: Tables = None,
    path: StrPath | None = None,
    *,
    level: int | None = None,
    shells: int = 15,
    reach: float | None = None,
    absolute: bool = False,
    mu_bins: int | None = None,
    centre: Centre = "geometric",
    stacking: Stacking = "pairs",
    line_of_sight: Literal["x", "y", "z"] | None = None,
    min_radius: float = 0.0,
    columns: str | None = None,
    scale: float | None = None,
    shift: float | None = None,
    weight: str | None = None,
    randoms: Tables = None,
    as_observed: bool = False,
    covariance: bool = False,
    units: Units = "mpc",
    multipoles: Sequence[int] = (0, 2, 4),
    voids: Tables = None,
    coordinates: Coordinates | None = None,
) -> ResultTable:
    """Measure the void-tracer correlation function: its multipoles, xi(r, mu), and the tracers' mean outflow.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    table : table or list of tables, optional
        The tracers, read as by `members_of_table`. The default is the tracers that the voids were found in.
    path : path, optional
        A .csv, .fits or .hdf5 file to write the result to.
    level : int, optional
        The level of the voids. The default is the first.
    shells : int
        The number of radial bins.
    reach : float, optional
        The outer edge of the last shell, in void radii, or in `units` if `absolute`. The default is three radii.
    absolute : bool
        Take the shells in `units`, and not in each void's radius.
    mu_bins : int, optional
        Also measure xi(r, mu), in so many equal bins of mu from 0 to 1.
    centre : {"geometric", "minimum", "core"}
        The centre of a void is the mean of its cells, its cell of minimum density, or the minimum of the density after
        smoothing over half its radius.
    stacking : {"pairs", "voids"}
        Every pair counts alike, or every void does.
    line_of_sight : {"x", "y", "z"}, optional
        The default is radial in a survey, and else the axis of the reconstruction or z.
    min_radius : float
        Leave out smaller voids. It is in `units`.
    columns : str, optional
        The three coordinates in the table. The default is those that were converted.
    scale : float, optional
        The comoving Mpc per unit of the table.
    shift : float, optional
        The comoving Mpc that are added after scaling.
    weight : str, optional
        A column, arithmetic on columns, or "none", in place of the run's. Without a table, it is "mass" or "none".
    randoms : table or list of tables, optional
        Points that follow the tracers' selection, in place of the run's randoms.
    as_observed : bool
        Leave the tracers in redshift space, although those of the run were reconstructed.
    covariance : bool
        Also give the jackknife's covariance. This needs a .fits or .hdf5 file.
    units : {"mpc", "mpc/h"}
        The unit of lengths.
    multipoles : list of int
        Those of 0, 2 and 4 that the table and the covariance are to have.
    voids : table or list of tables, optional
        Centres and radii to use in place of the run's voids: the columns x, y, z and radius, or for a survey ra, dec,
        redshift and radius. The tables of `spheres` and `export` can be used, or any of their rows.
    coordinates : {"box", "table"}, optional
        The origin of the positions in `voids`, as in `export`. It is needed only if that table fits both.

    Returns
    -------
    ResultTable
        A row for each shell: `r` or `r_over_radius`, `pairs`, `xi0`, `xi2`, `xi4`, `radial_velocity` in km/s if the
        tracers have velocities, and `xi_mu` if asked for. Each measurement has an `_error` column. With `covariance`,
        its `arrays` hold the matrices. The column `covariance` has the multipoles' again: row i's [l, m, j] is the
        covariance of multipole l in shell i with multipole m in shell j.

    Examples
    --------
    >>> xi = avism_cli.correlate("survey", mu_bins=10, centre="core", stacking="voids")
    """
    results, names = as_results(output), _multipole_names(multipoles)
    require_bins(shells)
    require_bins(1 if mu_bins is None else mu_bins)
    if stacking not in ("pairs", "voids"):
        raise AvismError(f"there is no stacking {stacking!r}; choose pairs or voids")
    of_tracers, of_randoms = (
        Placing(facts_for_tables(results), each, columns, scale, shift) if is_given(each) else None
        for each in (table, randoms)
    )
    reconstructed = bool(results.origin and results.origin.sight)
    if not (of_tracers or of_randoms) and (columns, scale, shift) != (None, None, None):
        raise AvismError(
            f"{Option('columns')}, {Option('scale')} and {Option('shift')} describe a table; name the table, or leave "
            "them out"
        )
    if as_observed and reconstructed and not of_tracers:
        raise AvismError(
            f"the run's own tracers are in real space; for {Option('as-observed')}, name the table that they are from"
        )
    files = [file for each in (of_tracers, of_randoms) if each for file in each.files]
    require_table_target(path, results, [*files, *files_of(voids)], covariance)
    stack = VoidList.of(
        results, level, centre=centre, min_radius=min_radius, units=units, table=voids, coordinates=coordinates
    )
    unit, centres = Scale.of(results, units), stack.centres
    reach, reaches = _reaches(results, stack.radii, reach, unit if absolute else None)
    bins = shells * (8 + (mu_bins or 0))
    needed = 40 * len(centres) * bins + 24 * bins**2 * covariance
    memory.require(needed, "so many voids and bins", f"use fewer {Option('shells')} or {Option('mu-bins')}")
    if names != ["xi0"] or mu_bins:
        _warn_of_stretch(results)

    spheres = Spheres(centres, reaches, _sights(results, centres, line_of_sight))
    with threads.using_chosen():
        given = of_randoms.randoms(weight if of_tracers else None) if of_randoms else None
        if of_tracers:
            tracers, points = tracers_and_randoms(results, of_tracers.tracers(weight), given, as_observed)
        else:
            tracers, points = own_samples(results, weight, given)
        sums, regions = (
            PairSums.count(tracers, points, spheres, grid_of(results), shells, mu_bins or 0),
            Regions(centres),
        )
        even = points or Sample((even_points(2**19) - 0.5) * results.level().box, np.ones(2**19))
        excess = regions.shares(tracers) - regions.shares(even)

    others = [*(["radial_velocity"] if tracers.velocity is not None else []), *(["xi_mu"] if mu_bins else [])]
    stacked = sums.with_voids_alike() if stacking == "voids" else sums
    measured, scatter = _measure(stacked, regions, excess, [*names, *others])
    result = {
        "r" if absolute else "r_over_radius": (np.arange(shells) + 0.5) * reach / shells,
        "pairs": sums.stack().pairs[:, 0],
        **measured,
    }
    arrays = covariances(scatter, names) if covariance else {}
    if covariance:
        result["covariance"] = arrays["covariance"].reshape((len(names), shells) * 2).transpose(1, 0, 2, 3)
    header = stack.header | {
        "weights": tracers.formula,
        "recon": reconstructed and not as_observed,
        "voidrec": reconstructed,
        "centre": stack.centre,
        "stacking": stacking,
        "nregions": len(regions.voids),
    }
    stated = {"r": unit.length, "radial_velocity": "km/s", "radial_velocity_error": "km/s"}
    rows = ResultTable.of(table_of(result), stated, header, arrays)
    if path is not None:
        rows.write(path)
    return rows


def _multipole_names(multipoles: Sequence[int]) -> list[str]:
    """Their columns, in the order of the table."""
    names = [f"xi{order}" for order in np.atleast_1d(multipoles)]
    if not names or names != [name for name in MULTIPOLES if name in names]:
        raise AvismError(f"the multipoles are {multipoles}; give some of 0, 2 and 4 in that order, such as 0,2")
    return names


def _reaches(results: FinishedRun, radii: Array, reach: float | None, unit: Scale | None) -> tuple[float, Array]:
    """The reach in the `unit`, or in radii if there is none, and each void's reach in Mpc."""
    if len(radii) == 0:
        raise AvismError(f"{results.name}: there is no void to correlate; loosen the cuts, if there are any")
    if reach is None:
        reach = 3 * float(np.median(radii)) * unit.per_mpc if unit else 3.0
    reaches = np.full(len(radii), reach / unit.per_mpc) if unit else reach * radii
    if not 0 < np.median(reaches) <= 2 * results.level().box:
        raise AvismError(
            f"a reach of {reach:g} is not within twice the box; it is in void radii unless {Option('absolute')} is "
            "given"
        )
    return reach, reaches


def _warn_of_stretch(results: FinishedRun) -> None:
    """A folder that does not record its smoothing is from a release whose default was that for positions."""
    origin = results.origin
    if origin and origin.sight and (origin.reconstruction is None or origin.reconstruction.aim == "positions"):
        log.warning(
            "the reconstruction's default smoothing, positions, leaves stacked voids flattened by 5 to 7%% along the "
            "line of sight, which a fit of the quadrupole takes for an Alcock-Paczynski stretch; "
            "convert with --reconstruction-smoothing isotropy%s",
            "" if origin.reconstruction else ", unless you gave a smoothing of your own",
        )


def _measure(
    sums: PairSums, regions: Regions, excess: Array, names: list[str]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The columns with their errors, and the jackknife's deviations of each."""
    total = sums.stack()
    values, samples = total.estimates(), [(total - sums.stack(voids)).estimates() for voids in regions.voids]
    columns, scatter = dict[str, Array](), {}
    for name in names:
        scatter[name] = deviations(
            np.array([each[name] for each in samples]), excess if name in _FOLLOW_DENSITY else None
        )
        columns |= {name: values[name], f"{name}_error": np.sqrt((scatter[name] ** 2).sum(axis=0))}
    return columns, scatter


def _sights(results: FinishedRun, centres: Array, axis: str | None) -> Array:
    if axis not in (None, "x", "y", "z"):
        raise AvismError(f"there is no line of sight {axis!r}; choose x, y or z")
    origin = results.origin
    if axis is None and is_on_sky(results):
        observer = origin.offset if origin else (0.0, 0.0, 0.0)
        log.info(
            "the line of sight is radial, from an observer at %s Mpc", ", ".join(f"{part:.1f}" for part in observer)
        )
        return np.ascontiguousarray(Sight(0, False, None, observer).directions(centres.T).T)
    axis = axis or "xyz"[origin.sight.axis if origin and origin.sight and origin.sight.axis is not None else 2]
    log.info("the line of sight is along %s", axis)
    return np.tile(np.eye(3)["xyz".index(axis)], (len(centres), 1))
