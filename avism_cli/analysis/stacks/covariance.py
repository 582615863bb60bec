"""Covariances: between many mocks, or within one run by leaving out the voids of one region at a time.

The voids of a dense region have many tracers around them, which makes the regions differ. But the whole volume has no
such excess, because its mean density is measured from the same tracers. A plain jackknife therefore overestimates the
error of the monopole. So the part of each deviation that follows the region's own density is taken out.
"""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...formats.arguments import public
from ...formats.tables.result import ResultTable
from ...formats.tables.writing import table_of
from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...runtime import threads
from ...runtime.kernels.jit import kernel
from ...tracers import Tracers
from ..headers import FINDER_KEYS

log = logging.getLogger("avism")

_BINS = ("level", "low", "high", "radius", "r", "r_over_radius")
# Those of these columns that a table has share one covariance matrix.
_JOINT = ("xi0", "xi2", "xi4", "density", "delta", "divergence", "delta_sigma")
_AVERAGED = ("nvoids", "redshift", "zeff", "growth", "sphmin")  # keys of the header that differ from mock to mock
# The keys of the cosmology, each with the value that it has if a header leaves it out.
_COSMOLOGY: dict[str, Any] = {"hubble": None, "omega_m": None, "w0": -1.0, "wa": 0.0}
_SETTINGS = (*FINDER_KEYS, "rsmooth", "raim", "bias")  # these may differ, with a warning
_ROUNDING = 2e-3  # of a setting or a box that was converted from one unit to the other
_HALVINGS = 6  # so there are up to 64 regions
_MIN_TO_FIT = 8  # regions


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
    return ResultTable.of(table_of(columns), first.units, header | {"nmocks": count}, arrays)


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
        for name in (name for name in first.meta | other.meta if name not in free):
            own, wanted = other.meta.get(name), first.meta.get(name)
            may_differ = in_h and (name in _COSMOLOGY or (name == "box" and _close(own, wanted)))
            if own != wanted and not may_differ:
                remedy = (
                    f"measure all with {Option('units')} mpc/h" if name in _COSMOLOGY else "measure all in the same way"
                )
                raise AvismError(f"mock {number} has {name} = {own}, but mock 1 has {wanted}; {remedy}")


def _close(one: Any, other: Any) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDING) if isinstance(one, float) else one == other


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
            axes, cuts, halves = np.zeros(len(parts), int), np.full(len(parts), np.inf), list[Array]()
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
