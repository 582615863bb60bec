"""Covariances: between many mocks, or within one run by leaving out the voids of one region at a time.

The voids of a dense region have many tracers around them, which makes the regions differ. But the whole volume has no
such excess, because its mean density is measured from the same tracers. A plain jackknife therefore overestimates the
error of the monopole. So the part of each deviation that follows the region's own density is taken out.

A plain jackknife also gets the waves wrong that are longer than a region. Around any place in a region, and not only
around its voids, the tracers show the waves that pass through that region. Over a periodic box this cancels exactly, so
it is no error of the stack. But it makes the regions differ, the more the wider the shells are. So it is worked out on
a coarse grid, and taken out.

In a survey, the tracers in the middle lie in more wide shells than those at an edge do. So a wave that moves tracers
between the two changes the monopole. A jackknife over the voids misses that, and it is added.
"""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import Legendre

from ..model.errors import AvismError, Option
from ..model.grid import Array, Grid
from ..model.units import public
from ..results.table import ResultTable
from ..runtime import threads
from ..runtime.kernels.jit import kernel
from ..sources.tracers import Tracers, even_points, random_keys
from .headers import FINDER_KEYS
from .pairs import MULTIPOLES, Spheres, count_pairs

log = logging.getLogger("avism")

_BINS = ("level", "low", "high", "radius", "r", "r_over_radius")
# Those of these columns that a table has share one covariance matrix.
_JOINT = ("xi0", "xi2", "xi4", "density", "delta", "divergence", "delta_sigma")
_AVERAGED = (
    "nvoids",
    "redshift",
    "zeff",
    "growth",
    "sphmin",
    "ntracers",
    "nrandoms",
    "zmin",
    "zmax",
    "area",
    "volume",
)  # keys of the header that differ from mock to mock
# The keys of the cosmology, each with the value that it has if a header leaves it out.
_COSMOLOGY: dict[str, Any] = {"hubble": None, "omega_m": None, "w0": -1.0, "wa": 0.0}
_SETTINGS = (*FINDER_KEYS, "rsmooth", "raim", "bias")  # these may differ, with a warning
_ROUNDING = 2e-3  # of a setting or a box that was converted from one unit to the other
_SAME_SURVEY = 0.05  # the share by which the boxes around its mocks may differ
_HALVINGS = 6  # so there are up to 64 regions
_MIN_TO_FIT = 8  # regions

_CELLS, _POINTS = 32, 2**13  # along a side of the grid, and in a shell
_RANDOMS = 2**14  # that suffice to tell how many shells reach each region


@public(tables="table")
def average(tables: Iterable[ResultTable]) -> ResultTable:
    """Combine the results of many mocks into their mean and their covariance.

    Parameters
    ----------
    tables : iterable of ResultTable
        What `correlate`, `size_function`, `radial_profiles` or `summary` returned for each mock, with the same bins.
        Boxes of different cosmologies must have been measured with ``units="mpc/h"``.

    Returns
    -------
    ResultTable
        The mean of each column. An error column holds the standard deviation between the mocks, which is the error of
        one mock. Its `arrays` hold `each_NAME`, with a row for each mock, and the covariance matrices. If the
        cosmologies differ, the header has their mean, and the arrays have `each_hubble` and `each_omega_m`.

    Examples
    --------
    >>> mean = avism_cli.average(avism_cli.correlate(avism_cli.Output("mocks", n)) for n in (1, 2, 3))
    >>> matrix = mean.arrays["covariance"]
    """
    mean = mean_of(list(tables))
    warn_if_singular(mean)
    return mean


def warn_if_singular(table: ResultTable) -> None:
    """Warn if a table is the mean of too few mocks for its covariance."""
    size, count = len(table.arrays.get("covariance", ())), table.meta.get("nmocks")
    if count and count <= size:
        log.warning(
            "the covariance of %d values from %d mocks cannot be inverted; that needs more mocks or fewer bins",
            *(size, count),
        )


def mean_of(mocks: list[ResultTable]) -> ResultTable:
    _require_alike(mocks)
    _warn_of_differences(mocks)
    first, count = mocks[0], len(mocks)
    names = [
        name for name in first.dtype.names or () if name != "covariance" and all(_has(each, name) for each in mocks)
    ]
    errors = {name: name.removesuffix("_error") for name in names if name.endswith("_error")} | {"error": "density"}
    each = {name: np.array([mock[name] for mock in mocks]) for name in names if name not in (*_BINS, *errors)}
    columns = {}
    for name in names:
        if name in errors:
            columns[name] = each[errors[name]].std(axis=0, ddof=1)
        else:
            columns[name] = first[name] if name in _BINS else each[name].mean(axis=0)
    measured = [errors[name] for name in names if name in errors]
    scatter = {name: (each[name] - columns[name]) / np.sqrt(count - 1) for name in measured}
    arrays = covariances(scatter, [name for name in measured if name in _JOINT])
    if any(np.isnan(values).any() for values in scatter.values()):
        log.warning("some bins could not be measured in every mock, and are NaN; use fewer bins")

    header = {name: value for name, value in first.meta.items() if name != "nregions"}
    for name in set(_AVERAGED).intersection(*(mock.meta for mock in mocks)):
        header[name] = float(np.mean([mock.meta[name] for mock in mocks]))
    for name, usual in _COSMOLOGY.items():
        values = [mock.meta.get(name, usual) for mock in mocks]
        if len(set(values)) > 1:
            header[name], each[name] = float(np.mean(values)), np.array(values)
    arrays |= {f"each_{name}": values for name, values in each.items()}
    about = first.descriptions | dict.fromkeys(errors, "The standard deviation of that column between the mocks")
    return ResultTable.of(columns, about, first.units, header | {"nmocks": count}, arrays)


def covariances(deviations: Mapping[str, Array], joint: Sequence[str]) -> dict[str, Array]:
    """Make the covariance matrices.

    The `joint` columns share the matrix `covariance`, one after another. Each other column has its own.
    """
    flat = {name: values.reshape(len(values), -1) for name, values in deviations.items()}
    vectors = {"covariance": np.hstack([flat[name] for name in joint])} if joint else {}
    vectors |= {f"covariance_{name}": values for name, values in flat.items() if name not in joint}
    return {name: values.T @ values for name, values in vectors.items()}


def _has(table: ResultTable, name: str) -> bool:
    return name in (table.dtype.names or ())


def _require_alike(mocks: list[ResultTable]) -> None:
    if len(mocks) < 2 or not all(isinstance(each, ResultTable) and any(_has(each, n) for n in _BINS) for each in mocks):
        raise AvismError("a covariance needs the results of at least two mocks, each from the same analysis")
    first = mocks[0]
    if _has(first, "id"):
        raise AvismError("a catalogue of voids has no bins to average; give each mock's size function or correlation")
    for number, other in enumerate(mocks[1:], 2):
        for name in (name for name in _BINS if _has(first, name)):
            has_bins = _has(other, name) and len(other) == len(first)
            if not (has_bins and np.allclose(other[name], first[name], 1e-9, 0)):
                raise AvismError(
                    f"mock {number} has other bins than mock 1; give all the same edges, or the same reach"
                )
        in_h = first.meta.get("boxunit") == other.meta.get("boxunit") == "Mpc/h"
        free = {"nregions", "version", *_AVERAGED, *_SETTINGS}
        if "zmax" in first.meta and "zmax" in other.meta and _close(other.meta["box"], first.meta["box"], _SAME_SURVEY):
            free.add("box")  # it is fitted around each mock's galaxies
        for name in (name for name in first.meta | other.meta if name not in free):
            own, wanted = other.meta.get(name), first.meta.get(name)
            may_differ = in_h and (name in _COSMOLOGY or (name == "box" and _close(own, wanted)))
            if own != wanted and not may_differ:
                remedy = (
                    f"measure all with {Option('units')} mpc/h" if name in _COSMOLOGY else "measure all in the same way"
                )
                raise AvismError(f"mock {number} has {name} = {own}, but mock 1 has {wanted}; {remedy}")


def _close(one: Any, other: Any, tolerance: float = _ROUNDING) -> bool:
    return math.isclose(one, other, rel_tol=tolerance) if isinstance(one, float) else one == other


def _warn_of_differences(mocks: list[ResultTable]) -> None:
    differences = []
    for name in _SETTINGS:
        values = sorted(mock.meta[name] for mock in mocks if name in mock.meta)
        if values and not _close(values[0], values[-1]):
            ends = (f"{each:.4g}" if isinstance(each, float) else each for each in (values[0], values[-1]))
            differences.append("{} from {} to {}".format(name, *ends))
    if differences:
        suite = len({mock.meta.get("hubble") for mock in mocks}) > 1
        log.warning(
            "the settings differ in %s, so the scatter includes their effect: %s; %s",
            *(mocks[0].meta.get("boxunit"), ", ".join(differences)),
            f"find all voids with {'--scales mpc/h and ' if suite else ''}the same cells and settings",
        )
    redshifts = [each.meta["redshift"] for each in mocks if "redshift" in each.meta]
    if redshifts and np.ptp(redshifts) > 0.02 * (1 + min(redshifts)):
        log.warning(
            "the redshifts run from %.3g to %.3g, so the scatter includes evolution", min(redshifts), max(redshifts)
        )


class Regions:
    """The voids, halved again and again along their widest axis. `voids` lists those of each region."""

    def __init__(self, centres: Array) -> None:
        parts, self._cuts = [np.arange(len(centres))], list[tuple[Array, Array]]()
        for _ in range(_HALVINGS):
            axes = np.zeros(len(parts), int)
            cuts = np.full(len(parts), np.inf)
            halves = list[Array]()
            for index, part in enumerate(parts):
                axes[index] = np.ptp(centres[part], axis=0).argmax() if len(part) else 0
                along = centres[:, axes[index]]
                low, high = np.array_split(part[np.argsort(along[part], kind="stable")], 2)
                if len(high):
                    cuts[index] = (along[low[-1]] + along[high[0]]) / 2
                halves += [low, high]
            parts = halves
            self._cuts.append((axes, cuts))
        self._filled = np.array([len(part) > 0 for part in parts])
        self.voids = [part for part in parts if len(part)]

    def containing(self, position: Array) -> Array:
        """Give the region of each position (3, n)."""
        axes, cuts = map(np.concatenate, zip(*self._cuts, strict=True))
        numbers = (self._filled.cumsum() - 1).astype(np.int8)

        def look_up(part: slice) -> Array:
            found = np.empty(part.stop - part.start, np.int64)
            _find_regions(np.array(position[:, part], float, order="C"), axes, cuts, found)
            return numbers[found]

        return threads.filled(np.empty(position.shape[1], np.int8), look_up)

    def shares(self, sample: Tracers) -> Array:
        """Give each region's share of the sample's weight."""

        def add(part: slice) -> Array:
            return np.bincount(self.containing(sample.position[:, part]), sample.weight[part], len(self.voids))

        sums = np.sum(threads.each(add, threads.spans(len(sample), 2**16)), axis=0)
        return sums / sums.sum()


@kernel
def _find_regions(position: Array, axes: Array, cuts: Array, found: Array) -> None:
    """The cuts are a binary tree, in which the halves of part n are the parts 2n + 1 and 2n + 2."""
    for point in range(len(found)):
        part = 0
        for _ in range(_HALVINGS):
            part = 2 * part + 1 + (position[axes[part], point] > cuts[part])
        found[point] = part - len(cuts)


def deviations(samples: Array, excess: Array | None = None) -> Array:
    """Turn the results (regions, ...) without each region into values whose summed products are the covariance.

    `excess` is each region's share of the tracers, less its expected share.
    """
    count, centred = len(samples), samples - samples.mean(axis=0)
    if excess is not None and count >= _MIN_TO_FIT and excess.std() > 0:
        direction = (excess - excess.mean()) / np.linalg.norm(excess - excess.mean())
        centred = centred - np.multiply.outer(direction, np.tensordot(direction, centred, 1))
        centred *= np.sqrt((count - 1) / (count - 2))  # the fit has used a degree of freedom
    return centred * (np.sqrt((count - 1) / count) if count > 1 else np.nan)


def wave_terms(
    tracers: Tracers, regions: Regions, spheres: Spheres, box: float, shells: int, mu_bins: int
) -> dict[str, Array]:
    """Give each column's value (regions, shells, ...) around even places, times each region's share of the box."""
    grid = Grid(_CELLS, box, True)
    contrast = np.fft.rfftn(_on_grid(grid, tracers.position, tracers.weight / tracers.weight.sum()) * _CELLS**3 - 1)
    region_of_cell = regions.containing(grid.centres[np.indices(grid.shape).reshape(3, -1)])

    def around_even_places(offsets: Array, weights: Array) -> Array:
        kernel = np.fft.rfftn(_on_grid(grid, offsets + grid.centres[0], weights))
        field = np.fft.irfftn(contrast * kernel.conj(), grid.shape, (0, 1, 2))
        return np.bincount(region_of_cell, field.ravel(), len(regions.voids)) / field.size

    volume, height, turn, rank = even_points(_POINTS, dimensions=4)
    mu = 2 * height - 1
    across = np.sqrt(1 - mu**2) * np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    directions = np.insert(across, spheres.sights[0].argmax(), mu, axis=0)
    reaches = np.quantile(spheres.reaches, rank)
    cubes = spheres.shell_edges(shells) ** 3
    angular = [(2 * order + 1) * Legendre.basis(order)(mu) for order in (0, 2, 4)]
    angular += [mu_bins * ((np.abs(mu) * mu_bins).astype(int) == index) for index in range(mu_bins)]
    terms = np.empty((len(regions.voids), shells, len(angular)))
    for shell in range(shells):
        offsets = directions * reaches * np.cbrt(cubes[shell] + volume * (cubes[shell + 1] - cubes[shell]))
        for index, weights in enumerate(angular):
            terms[:, shell, index] = around_even_places(offsets, weights / _POINTS)
    enclosed = (terms[..., 0] * np.diff(cubes)).cumsum(axis=1) / cubes[1:]
    multipoles = {name: terms[..., index] for index, name in enumerate(MULTIPOLES)}
    return multipoles | {"xi_mu": terms[..., len(MULTIPOLES) :], "enclosed": enclosed}


def edge_terms(
    excess: Array, randoms: Tracers, regions: Regions, spheres: Spheres, grid: Grid, shells: int
) -> dict[str, Array]:
    """Give the change (regions, shells) that each region's `excess` of tracers makes through the edges."""
    sample = randoms.sample(_RANDOMS)
    is_place = random_keys(sample.position) % 8 == 0  # even places stand for the voids, which follow the tracers
    places, sample = sample.position.T[is_place], sample.where(~is_place)
    if not (len(places) and len(sample)):
        return {}
    reaches = np.quantile(spheres.reaches, (random_keys(places.T) >> 3) % 1024 / 1023, method="nearest")
    spheres = Spheres(places, reaches, np.zeros_like(places), spheres.edges)
    region_of = regions.containing(sample.position)
    pairs = np.zeros((len(excess), shells))
    for region in np.unique(region_of):
        pairs[region] = count_pairs(sample.where(region_of == region), spheres, grid, shells)[..., 0].sum(axis=0)
    shares = np.bincount(region_of, sample.weight, len(excess))[:, None] / sample.weight.sum()

    def change(pairs: Array) -> Array:
        evenly = shares * pairs.sum(axis=0)
        return excess[:, None] * (np.divide(pairs, evenly, out=np.ones_like(pairs), where=evenly > 0) - 1)

    return {"xi0": change(pairs), "enclosed": change(pairs.cumsum(axis=1))}


def _on_grid(grid: Grid, position: Array, weights: Array) -> Array:
    x, y, z = grid.cell(position)
    return np.bincount((x * grid.cells + y) * grid.cells + z, weights, grid.cells**3).reshape(grid.shape)
