"""The cross-correlation of the voids' geometric centres with the tracers, and its multipoles.

With 1 + xi = sum of c_l P_l(mu), the pairs' sum of P_m is the sum over l of c_l times the expected pairs' sum of
P_l P_m. Solving that for l = 0, 2 and 4 takes out what a survey's edge would mix among them. In a periodic box it is
(2l + 1) times the pairs' sum of P_l over the expected pairs.
"""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..formats.arguments import plain_arguments
from ..formats.figures import COLOURS, drawing
from ..formats.files import StrPath
from ..formats.tables import Tables, table_of, write_table
from ..formats.tables.opening import is_given
from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, Results, as_results
from ..outputs.targets import require_table_target
from ..runtime import memory, threads
from ..survey.sight import Sight
from ..tracers.placing import Placing
from .inputs import facts_for_tables
from .pairs import POWERS, count_pairs
from .samples import Sample, is_on_sky, tracers_and_randoms
from .statistics import require_bins
from .units import Scale, Units, facts_of, length_name

log = logging.getLogger("avism")


_LEGENDRE = np.array([[1, 0, 0], [-1 / 2, 3 / 2, 0], [3 / 8, -30 / 8, 35 / 8]])  # in powers of mu^2
_PRODUCTS = np.array([[np.convolve(a, b) for a in _LEGENDRE] for b in _LEGENDRE])
_MULTIPOLES = ("xi0", "xi2", "xi4")
_HALVINGS = 6  # the jackknife has up to 64 regions
_FEWEST_EXPECTED = 20  # points, from which a shell's shape is told


@plain_arguments(table="table", randoms="table", scale="length", shift="length")
def correlate(
    output: AnyResults,
    table: Tables,
    path: StrPath | None = None,
    *,
    level: int | None = None,
    shells: int = 15,
    reach: float | None = None,
    absolute: bool = False,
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
) -> Array:
    """A row for each shell, also written to a .csv, .fits or .hdf5 `path`. The table is read as by `members_of_table`.

    `weight` is a column or arithmetic on columns, in place of the run's. `randoms` are tables that trace the tracers'
    selection, in place of the run's randoms. Tracers that do not follow the selection are refused.

    `reach` is in void radii, by default 3; or, if `absolute`, in the units. The line of sight is radial in a survey,
    and z elsewhere. Errors come from a jackknife over regions of voids. `covariance` adds a column of shape
    (3, 3, shells): row i's [l, m, j] is that of multipole l in shell i with multipole m in shell j.
    """
    output = as_results(output)
    unit, voids = Scale.of(output, units), output.voids(level)
    voids = voids[voids["radius"] * unit.per_mpc >= min_radius]
    require_bins(shells)
    placings = [
        Placing(facts_for_tables(output), each, columns, scale, shift) for each in (table, randoms) if is_given(each)
    ]
    if not is_given(table):
        raise AvismError("name at least one table of tracers")
    require_table_target(path, output, [file for each in placings for file in each.files], covariance)
    if len(voids) == 0:
        raise AvismError(f"{output.name}: there is no void to correlate; lower --min-radius, if it is set")
    if reach is None:
        reach = 3 * float(np.median(voids["radius"])) * unit.per_mpc if absolute else 3.0
    reaches = np.full(len(voids), reach / unit.per_mpc) if absolute else reach * voids["radius"]
    if not 0 < np.median(reaches) <= 2 * output.level().box:
        raise AvismError(
            f"a reach of {reach:g} is not within twice the box; it is in void radii unless --absolute is given"
        )
    memory.require(300 * len(voids) * shells + 1000 * shells**2, "so many voids and shells", "use fewer --shells")

    centres = geometric_centres(voids)
    spheres = centres, reaches, _sights(output, centres, line_of_sight)
    with threads.using_chosen():
        given = placings[1].randoms(weight) if placings[1:] else None
        tracers, points = tracers_and_randoms(output, placings[0].tracers(weight), given, as_observed)
        pairs, expected = _pairs(output, tracers, points, spheres, shells)

    regions = _regions(centres)
    totals = pairs.sum(axis=0), expected.sum(axis=0)
    samples = np.array(
        [_estimate(totals[0] - pairs[each].sum(axis=0), totals[1] - expected[each].sum(axis=0)) for each in regions]
    )
    deviations = (samples - samples.mean(axis=0)) * np.sqrt((len(regions) - 1) / len(regions) or np.nan)
    result, radial = {}, "r" if absolute else "r_over_radius"
    result[radial], result["pairs"] = (np.arange(shells) + 0.5) * reach / shells, totals[0][:, 0]
    names = [*_MULTIPOLES, *["radial_velocity"] * (tracers.velocity is not None)]
    for name, values, errors in zip(names, _estimate(*totals), np.sqrt((deviations**2).sum(axis=0)), strict=False):
        result |= {name: values, f"{name}_error": errors}
    matrix = np.einsum("kli,kmj->limj", deviations[:, :3], deviations[:, :3]) if covariance else None
    if path is not None:
        stated = {"r": unit.length, "radial_velocity": "km/s", "radial_velocity_error": "km/s"}
        arrays = {} if matrix is None else {"covariance": matrix.reshape(3 * shells, 3 * shells)}
        write_table(Path(path), table_of(result), stated, facts_of(output, unit), arrays)
    return table_of(result if matrix is None else {**result, "covariance": matrix.transpose(1, 0, 2, 3)})


def _sights(output: Results, centres: Array, axis: str | None) -> Array:
    if axis not in (None, "x", "y", "z"):
        raise AvismError(f"there is no line of sight {axis!r}; choose x, y or z")
    origin = output.origin
    if axis is None and is_on_sky(output):
        observer = origin.offset if origin else (0.0, 0.0, 0.0)
        log.info(
            "the line of sight is radial, from an observer at %s Mpc", ", ".join(f"{part:.1f}" for part in observer)
        )
        return np.ascontiguousarray(Sight(0, False, None, observer).directions(centres.T).T)
    axis = axis or "xyz"[origin.sight.axis if origin and origin.sight and origin.sight.axis is not None else 2]
    log.info("the line of sight is along %s", axis)
    return np.tile(np.eye(3)["xyz".index(axis)], (len(centres), 1))


def _pairs(
    output: Results, tracers: Sample, randoms: Sample | None, voids: tuple[Array, Array, Array], shells: int
) -> tuple[Array, Array]:
    """For each void and shell, the sums of the tracers, and those expected of them without structure.

    The last of the expected sums is of the points that they were taken from, to tell a shell that has too few.
    """
    box, total = output.level().box, tracers.weight.sum()

    def count(sample: Sample) -> Array:
        return count_pairs(sample.position, sample.weight, sample.velocity, voids, shells, box, output.periodic)

    if randoms is None:
        volumes = 4 / 3 * np.pi * np.diff(np.linspace(0, 1, shells + 1) ** 3) * voids[1][:, None] ** 3
        expected = (total / box**3 * volumes)[..., None] / (2 * np.arange(POWERS + 1) + 1)
        expected[..., POWERS] = _FEWEST_EXPECTED
    else:
        expected = count(randoms) / randoms.weight.mean()
        expected[..., POWERS] = expected[..., 0]
        expected[..., :POWERS] *= total / len(randoms.weight)
    return count(tracers), expected


def _estimate(pairs: Array, expected: Array) -> Array:
    """(4, shells): the multipoles and the mean radial velocity; NaN where they cannot be told."""
    mixing, sums = np.einsum("lmp,sp->slm", _PRODUCTS, expected[:, :POWERS]), pairs[:, :3] @ _LEGENDRE.T
    result = np.full((4, len(pairs)), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        sound = (expected[:, POWERS] >= _FEWEST_EXPECTED) & (expected[:, 0] > 0)
        sound[sound] = np.linalg.cond(mixing[sound]) < 1e3
        result[:3, sound] = np.linalg.solve(mixing[sound], sums[sound, :, None])[..., 0].T - [[1], [0], [0]]
        result[3] = pairs[:, POWERS] / pairs[:, 0]
    return result


def _regions(centres: Array) -> list[Array]:
    """The voids, halved again and again along their widest axis."""
    regions = [np.arange(len(centres))]
    for _ in range(_HALVINGS):
        ordered = [
            each[np.argsort(centres[each, np.ptp(centres[each], axis=0).argmax()], kind="stable")] for each in regions
        ]
        regions = [half for each in ordered for half in np.array_split(each, 2) if len(half)]
    return regions


def plot_correlation(table: Array, path: StrPath | None = None, *, units: Units = "mpc") -> Any:
    """Draw what `correlate` returns in these units."""
    radial, *names = table.dtype.names or ("",)
    moving = "radial_velocity" in names
    with drawing(path, (7, 7 if moving else 4.5)) as figure:
        panels = figure.subplots(1 + moving, sharex=True, squeeze=False)[:, 0]
        for index, name in enumerate([*_MULTIPOLES, *["radial_velocity"] * moving]):
            style = {"color": COLOURS[index], "marker": "o", "markersize": 3, "label": rf"$\xi_{2 * index}$"}
            panels[index // 3].errorbar(table[radial], table[name], table[f"{name}_error"], **style)
        panels[0].set(ylabel="void-tracer correlation")
        panels[0].legend()
        if moving:
            panels[1].set(ylabel="mean radial velocity [km/s]")
        length = length_name(units)
        panels[-1].set_xlabel(
            f"distance from the centre [comoving {length}]" if radial == "r" else "distance from the centre $r / R$"
        )
        for axes in panels:
            axes.axhline(0, color="grey", linewidth=0.6)
    return figure
