"""The cross-correlation of the voids' centres with the tracers."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Literal, cast

import numpy as np

from ..model.cosmology import CRITICAL_DENSITY
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Centre, Coordinates, Cosmology, PartType
from ..model.units import Scale, Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run, require_table_target
from ..results.run import Run
from ..results.samples import SampleSource, own_cells
from ..results.table import ResultTable
from ..results.tracer_tables import TracerTables
from ..runtime import memory, threads
from ..sources.files import StrPath
from ..sources.tables.opening import Tables, files_of, is_given
from ..sources.tracers import Tracers, even_points_in_box
from ..survey.sky import LineOfSight
from .covariance import Regions, covariances, deviations, edge_terms, wave_terms
from .cuts import select
from .lensing import RingSums
from .pairs import MULTIPOLES, PairSums, Spheres, Stacking
from .profiles import Shells, VoidList
from .statistics import require_bins

log = logging.getLogger("avism")

# These columns respond to the mean density of a region of the jackknife.
_FOLLOW_DENSITY = ("xi0", "radial_velocity", "xi_mu", "enclosed")
# In Mpc/h. Below this radius, the random velocities that no reconstruction removes distort the ridge of a void.
_MIN_RADIUS = 13.5
_OF_FLOW = ("radial_velocity", "enclosed")  # which linear theory relates to each other
_UNITS = {
    name + end: unit
    for name, unit in [("radial_velocity", "km/s"), ("sigma", "solMass/pc2"), ("delta_sigma", "solMass/pc2")]
    for end in ("", "_error")
}


@public(table="table", randoms="table", voids="table", scale="length", shift="length")
def correlate(
    output: AnyRun,
    table: Tables = None,
    path: StrPath | None = None,
    *,
    level: int | None = None,
    shells: int | Sequence[float] = 15,
    reach: float | None = None,
    absolute: bool = False,
    mu_bins: int | None = None,
    centre: Centre = "geometric",
    stacking: Stacking | None = None,
    line_of_sight: Literal["x", "y", "z"] | None = None,
    columns: str | None = None,
    scale: float | None = None,
    shift: float | None = None,
    weight: str | None = None,
    randoms: Tables = None,
    as_observed: bool = False,
    covariance: bool = False,
    units: Units | None = None,
    multipoles: Sequence[int] = (0, 2, 4),
    voids: Tables = None,
    coordinates: Coordinates | None = None,
    each_void: bool = False,
    projected: bool = False,
    depth: float | None = None,
    part_type: PartType | None = None,
    void_columns: str | None = None,
    overwrite: bool = False,
) -> ResultTable:
    """Measure the void-tracer correlation function: its multipoles, xi(r, mu), and the tracers' mean outflow.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    table : table or list of tables, optional
        The tracers, read as by `members_of_table`. The default is the tracers that the voids were found in.
    path : path, optional
        A file to write the result to, in a format of `ResultTable.write`.
    level : int, optional
        The level of the voids. The default is the first.
    shells : int or list of float
        The number of equal radial bins, or their edges in void radii, or in `units` if `absolute`.
    reach : float, optional
        The outer edge of the last shell, in void radii, or in `units` if `absolute`. The default is three radii.
    absolute : bool
        Take the shells in `units`, and not in each void's radius.
    mu_bins : int, optional
        Also measure xi(r, mu), in so many equal bins of mu from 0 to 1.
    centre : {"geometric", "core"}
        The centre of a void is the mean of its cells, or the minimum of the density after smoothing over half its
        radius.
    stacking : {"pairs", "voids"}, optional
        Every pair counts alike, or every void does. By default the voids count alike, but with `absolute` the
        multipoles and xi(r, mu) are by pairs, as the fits of these expect.
    line_of_sight : {"x", "y", "z"}, optional
        The default is radial in a survey, and else the axis of the reconstruction or z.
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
    units : {"mpc", "mpc/h"}, optional
        The unit of lengths. The default is Mpc. It is needed for a list of voids that states no unit.
    multipoles : list of int
        Those of 0, 2 and 4 that the table and the covariance are to have.
    voids : table or list of tables, optional
        Centres and radii to use in place of the run's voids: the columns x, y, z and radius, or for a survey ra, dec,
        redshift and radius. The tables of `spheres` and `export` can be used, or any of their rows.
    coordinates : {"box", "table"}, optional
        The origin of the positions in `voids`, as in `export`. It is needed only if that table fits both.
    each_void : bool
        Also give each void's own profile, as arrays of voids by shells. This needs a .fits or .hdf5 file.
    projected : bool
        In a periodic box, measure the surface density of the tracers' mass along `line_of_sight`, and its excess.
    depth : float, optional
        The length in `units` over which the mass is projected, centred on each void. The default is the whole box.
    part_type : {"dm", "gas", "matter"}, optional
        The particles to take if `table` is a snapshot. "matter" takes every type by its mass. The default is the run's,
        or "matter" with `projected`.
    void_columns : str, optional
        The columns of a list of voids, by name or by number: three coordinates, the radius, and perhaps the ID.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        A row for each shell: `r` or `r_over_radius`, `pairs`, `xi0`, `xi2`, `xi4`, `radial_velocity` in km/s if the
        tracers have velocities, `xi_mu` if asked for, and `enclosed`, the contrast within the shell's outer edge.
        With `projected`, the columns are `sigma` and `delta_sigma` in Msun per comoving pc^2. With `each_void`, the
        `arrays` hold `void_id`, `void_radius`, `void_contrast`, `void_enclosed` and `void_radial_velocity`, or else
        `void_sigma` and `void_delta_sigma`. Each measurement has an `_error` column. With `covariance`,
        its `arrays` hold the matrices. The column `covariance` has the multipoles' again: row i's [l, m, j] is the
        covariance of multipole l in shell i with multipole m in shell j.

    Examples
    --------
    >>> xi = avism_cli.correlate("survey", mu_bins=10, centre="core", stacking="voids")
    """
    run, names = as_run(output), _multipole_names(multipoles)
    require_bins(1 if mu_bins is None else mu_bins)
    if stacking not in (None, "pairs", "voids"):
        raise AvismError(f"there is no stacking {stacking!r}; choose pairs or voids")
    placing = partial(TracerTables, run, columns=columns, scale=scale, shift=shift, part_type=part_type)
    of_tracers = placing(table) if is_given(table) else None
    of_randoms = placing(randoms) if is_given(randoms) else None
    if projected and not (part_type or weight or columns):
        # Every type of particle lenses, if the table is a snapshot, or the run's own input is one.
        if of_tracers and of_tracers.snapshot:
            of_tracers = placing(table, part_type="matter")
        elif not of_tracers and (snapshot := run.simulation_snapshot()):
            of_tracers = placing(snapshot, part_type="matter")
    if not (of_tracers or of_randoms) and (columns, scale, shift) != (None, None, None):
        raise AvismError(
            f"{Option('columns')}, {Option('scale')} and {Option('shift')} describe a table; name the table, or "
            "leave them out"
        )
    if part_type and not (of_tracers and of_tracers.snapshot):
        raise AvismError(f"{Option('part-type')} picks the particles of a snapshot; name one, or leave it out")
    source = SampleSource(run, of_tracers, of_randoms, weight, as_observed)
    require_table_target(path, overwrite, run, [*source.files, *files_of(voids)], covariance or each_void)
    if run.is_reconstructed and voids is None and not projected and (names != ["xi0"] or mu_bins):
        run = _without_small_voids(run, level)
    stack = VoidList.of(
        run, level, centre=centre, units=units, table=voids, coordinates=coordinates, columns=void_columns
    )
    unit = run.scale(units)
    bins = Shells.of(run, shells, reach, stack.radii, unit if absolute else None)
    size = bins.count * (8 + (mu_bins or 0))
    needed = 40 * len(stack.radii) * size + (24 * size**2 if covariance else 0)
    memory.require(needed, "so many voids and bins", f"use fewer {Option('shells')} or {Option('mu-bins')}")
    spheres = Spheres(stack.centres, bins.reaches, _lines_of_sight(run, stack.centres, line_of_sight), bins.shares)
    regions = Regions(stack.centres)
    with threads.using_chosen():
        if projected:
            counted = _project(source, spheres, bins.count, depth, unit, mu_bins)
        elif depth is not None:
            raise AvismError(f"{Option('depth')} is for {Option('projected')}; add that, or leave it out")
        else:
            counted = _count(source, spheres, bins.count, regions, names, mu_bins)

    counted.header.update(recon=run.is_reconstructed and not as_observed, voidrec=run.is_reconstructed)
    rows = _tabulate(counted, stack, regions, bins, unit, stacking, absolute, covariance)
    if each_void:
        rows.arrays.update(_single_voids(counted, stack, bins, unit))
    if path is not None:
        rows.write(path, overwrite=overwrite)
    return rows


@dataclass(frozen=True)
class _Counted:
    sums: Any  # each void's PairSums or RingSums
    names: list[str]  # of the columns to estimate
    weights: str
    excess: Array | None = None  # of the tracers in each region of the jackknife
    header: dict[str, Any] = field(default_factory=dict)
    waves: dict[str, Array] = field(default_factory=dict)  # the `wave_terms` of a periodic box
    edges: dict[str, Array] = field(default_factory=dict)  # the `edge_terms` of any other volume


def _count(
    source: SampleSource, spheres: Spheres, shells: int, regions: Regions, multipoles: list[str], mu_bins: int | None
) -> _Counted:
    run = source.run
    if multipoles != ["xi0"] or mu_bins:
        _warn_of_stretch(run)
    tracers, randoms = source.read()
    sums = PairSums.count(tracers, randoms, spheres, run.grid(), shells, mu_bins or 0)
    even = randoms or _even_tracers(run.box)
    names = list(multipoles)
    if tracers.velocity is not None:
        names.append("radial_velocity")
    if mu_bins:
        names.append("xi_mu")
    names.append("enclosed")
    excess = regions.shares(tracers) - regions.shares(even)
    counted = _Counted(sums, names, tracers.weight_formula, excess)
    if run.periodic and (randoms is None or run.config.has_mesh):
        return replace(counted, waves=wave_terms(tracers, regions, spheres, run.box, shells, mu_bins or 0))
    return replace(counted, edges=edge_terms(excess, even, regions, spheres, run.grid(), shells))


@lru_cache(maxsize=1)  # the mocks of a suite share them
def _even_tracers(box: float) -> Tracers:
    return Tracers.unweighted(even_points_in_box(2**19, box))


def _without_small_voids(run: Run, level: int | None) -> Run:
    """Leave out the voids that keep a false quadrupole after a reconstruction, unless the user has chosen the sizes."""
    if run.cuts.by_size:
        return run
    length, units = (_MIN_RADIUS / Cosmology.hubble, "mpc") if run.hubble is None else (_MIN_RADIUS, "mpc/h")
    log.info("small voids keep a false quadrupole after a reconstruction; --where 'radius > 0' takes them too")
    large = select(run, f"radius >= {length:.3g}", units=cast(Units, units))
    if len(run.voids(level)) and not len(large.voids(level)):
        raise AvismError(
            "all voids are so small that they keep a false quadrupole after the reconstruction; give "
            f"{Option('multipoles', 0)}, or choose them with {Option('where')} 'radius > 0'"
        )
    return large


def _project(
    source: SampleSource, spheres: Spheres, rings: int, depth: float | None, unit: Scale, mu_bins: int | None
) -> _Counted:
    run, box = source.run, source.run.box
    if not run.periodic or run.shared_mask() is not None or source.randoms or mu_bins:
        raise AvismError(
            f"{Option('projected')} is for a periodic box, without a mask, {Option('randoms')} or {Option('mu-bins')}; "
            "for the sky, stack a map at the positions that `avism export` gives"
        )
    length = box if depth is None else depth / unit.per_mpc
    if not 0 < length <= 1.0001 * box or spheres.reaches.max() >= box:
        raise AvismError(
            f"the box is {box * unit.per_mpc:.6g} {unit.length} long; keep {Option('depth')} and {Option('reach')} "
            "within it"
        )
    cosmology = run.config.cosmology
    names = ["sigma", "delta_sigma"]
    header = {"depth": length * unit.per_mpc}
    if run.config.has_mesh and not source.table:
        density = own_cells(run)
        log.info("the run's input is a grid, so its cells share the matter of the box by their density")
        density *= cosmology.omega_matter * CRITICAL_DENSITY * cosmology.hubble**2 / density.mean()
        sums = RingSums.of_cells(density, spheres, float(box), rings, float(length))
        return _Counted(sums, names, "density", header=header)
    matter = source.read(by_mass=source.weight != "none")[0]
    omega = matter.weight.sum() / box**3 / (CRITICAL_DENSITY * cosmology.hubble**2)
    has_masses = matter.weight_formula.startswith("mass")
    share, is_chosen = omega / cosmology.omega_matter, source.weight is not None
    is_chosen |= source.table is not None and source.table.part_type not in (None, "matter")
    if (has_masses and share > 1.1) or not (is_chosen or (has_masses and share > 0.97)):
        found = f"make up {share:.0%} of the matter" if has_masses else "have no masses"
        raise AvismError(
            f"the tracers {found}, so their lensing is not that of the matter; name a snapshot as the table. If they "
            f"are a fair sample of the matter, give {Option('weight', 'none')}"
        )
    if not has_masses:
        log.info("the tracers have no masses, so they share the matter of the box by their weights")
        matter = replace(matter, weight=matter.weight / share)
    sums = RingSums.count(matter, spheres, float(box), rings, float(length))
    return _Counted(sums, names, matter.weight_formula, header=header)


def _tabulate(
    counted: _Counted,
    stack: VoidList,
    regions: Regions,
    bins: Shells,
    unit: Scale,
    stacking: Stacking | None,
    absolute: bool,
    covariance: bool,
) -> ResultTable:
    """Stack the voids' sums, and give them their errors and their header."""
    projected = isinstance(counted.sums, RingSums)
    by_pairs = stacking == "pairs" or (stacking is None and absolute and not projected)
    stacked = counted.sums if by_pairs else counted.sums.with_voids_alike()
    measured, scatter = _measure(stacked, regions, counted, bins, unit)
    header = {"weights": counted.weights, "centre": stack.centre, "stacking": "pairs" if by_pairs else "voids"}
    if by_pairs and stacking is None:  # the voids with the most tracers in a shell expand least
        of_flow = replace(counted, names=[name for name in counted.names if name in _OF_FLOW])
        flow, flow_scatter = _measure(counted.sums.with_voids_alike(), regions, of_flow, bins, unit)
        measured |= flow
        scatter |= flow_scatter
        header["flowstck"] = "voids"

    pairs = {} if projected else {"pairs": counted.sums.stack().pairs[bins.shown, 0]}
    result = {"r" if absolute else "r_over_radius": bins.middles, **pairs, **measured}
    stated = {"r": unit.length} | unit.names(_UNITS)
    multipoles = [name for name in counted.names if name in MULTIPOLES]
    arrays = covariances(scatter, ["delta_sigma"] if projected else multipoles) if covariance else {}
    if covariance and not projected:
        shape = (len(multipoles), len(bins.middles)) * 2
        result["covariance"] = arrays["covariance"].reshape(shape).transpose(1, 0, 2, 3)
    if len(bins.shares):
        result |= {"low": bins.edges[:-1], "high": bins.edges[1:]}
        stated |= dict.fromkeys(("low", "high"), unit.length) if absolute else {}
    whole = stack.header | header | {"nregions": len(regions.voids)} | counted.header
    return ResultTable.of(result, descriptions("correlate"), stated, whole, arrays)


def _measure(
    sums: Any, regions: Regions, counted: _Counted, bins: Shells, unit: Scale
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Measure the columns with their errors, and the jackknife's deviations of each."""
    total = sums.stack()
    values = total.estimates()
    samples = [(total - sums.stack(voids)).estimates() for voids in regions.voids]
    columns, scatter = dict[str, Array](), {}
    for name in counted.names:
        without = unit.converted(np.array([each[name][bins.shown] for each in samples]), _UNITS.get(name))
        if name in counted.waves:
            without += counted.waves[name][:, bins.shown] * len(samples) / max(len(samples) - 1, 1)
        scatter[name] = deviations(without, counted.excess if name in _FOLLOW_DENSITY else None)
        if name in counted.edges:
            scatter[name] = scatter[name] + counted.edges[name][:, bins.shown]
        columns[name] = unit.converted(values[name][bins.shown], _UNITS.get(name))
        columns[f"{name}_error"] = np.sqrt((scatter[name] ** 2).sum(axis=0))
    return columns, scatter


def _single_voids(counted: _Counted, stack: VoidList, bins: Shells, unit: Scale) -> dict[str, Array]:
    profiles = {
        f"void_{name}": unit.converted(values[:, bins.shown], _UNITS.get(name))
        for name, values in counted.sums.profiles().items()
        if name != "radial_velocity" or name in counted.names
    }
    return {"void_id": stack.ids, "void_radius": stack.radii * unit.per_mpc, **profiles}


def _multipole_names(multipoles: Sequence[int]) -> list[str]:
    """Name the columns of the multipoles, in the order of the table."""
    names = [f"xi{order}" for order in np.atleast_1d(multipoles)]
    if not names or names != [name for name in MULTIPOLES if name in names]:
        raise AvismError(f"the multipoles are {multipoles}; give some of 0, 2 and 4 in that order, such as 0,2")
    return names


def _warn_of_stretch(run: Run) -> None:
    origin = run.origin
    if origin and origin.may_flatten_voids:
        log.warning(
            "the reconstruction's smoothing for positions leaves stacked voids flattened by 5 to 7%% along the "
            "line of sight, which a fit of the quadrupole takes for an Alcock-Paczynski stretch; "
            "convert with --reconstruction-smoothing isotropy%s",
            "" if origin.reconstruction else ", unless you gave a smoothing of your own",
        )


def _lines_of_sight(run: Run, centres: Array, axis: str | None) -> Array:
    if axis not in (None, "x", "y", "z"):
        raise AvismError(f"there is no line of sight {axis!r}; choose x, y or z")
    observer, sight = run.selection.observer, run.origin.sight if run.origin else None
    if axis is None and observer is not None:
        log.info(
            "the line of sight is radial, from an observer at %s Mpc", ", ".join(f"{part:.1f}" for part in observer)
        )
        return np.ascontiguousarray(LineOfSight(0, False, None, observer).directions(centres.T).T)
    if axis is None:
        axis = "z" if sight is None or sight.axis is None else "xyz"[sight.axis]
    log.info("the line of sight is along %s", axis)
    return np.tile(np.eye(3)["xyz".index(axis)], (len(centres), 1))
