"""Whether a selection function fits the galaxies: by cap, by patch of the sky and by distance.

A cap is a separate part of the sky, which has its own number of randoms per galaxy. Each cap is cut into patches and
shells that hold equal shares of the randoms, and these are joined into regions of several sizes. Real structure makes a
region's count scatter far more than a Poisson count does. That scatter is measured in the data, from the differences
between neighbouring parts of the region. An error of the selection on the region's own scale does not change them.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..sources.tracers import Tracers
from .sky import search_tree

log = logging.getLogger("avism")

_PATCHES, _SHELLS, _PARTS = 512, 16, 16  # a region is judged by the scatter among its parts
_REGIONS = [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (32, 1), (1, 2), (1, 4), (1, 8), (1, 16), (2, 2), (4, 4)]
# Neighbouring parts share their structure, so a region varies more than independent parts would. The factor is for
# a whole cap, and grows as the cube root of the number of regions. The superclusters of SDSS then draw no alarm.
_CORRELATED = 2.8
_SIGNIFICANT, _CERTAIN = 5.0, 7.0  # standard deviations
_NOTABLE, _GROSS = 1.1, 1.4  # ratios of counts
_LOCAL = 0.2  # as a share of a cap
_MIN_EXPECTED = 30
_GALAXIES, _RANDOMS = 300_000, 600_000  # at most so many are counted
_SIDE = 48  # of a grid around the unit sphere. Its cells span 2.4 degrees, so a gap of 8 degrees always parts two caps.
_MIN_GALAXIES = 100  # galaxies; a smaller part of the sky counts to the nearest cap
_SAMPLE, _BATCH = 10**6, 2**16
_PER_CELL = 5  # randoms


@dataclass(frozen=True)
class Caps:
    count: int
    _of_cell: Array

    @classmethod
    def of(cls, galaxies: Tracers, randoms: Tracers) -> "Caps":
        from scipy import ndimage

        counts, covered = (
            np.bincount(_cells(each.sample(_SAMPLE).position), minlength=_SIDE**3).reshape((_SIDE,) * 3)
            for each in (galaxies, randoms)
        )
        parts = ndimage.label(covered > 0, np.ones((3, 3, 3)))[0]
        large = np.flatnonzero(np.bincount(parts.ravel(), counts.ravel())[1:] >= _MIN_GALAXIES) + 1
        if len(large) < 2:
            return cls(1, np.zeros(_SIDE**3, np.int16))
        nearest = ndimage.distance_transform_edt(~np.isin(parts, large), return_distances=False, return_indices=True)
        return cls(len(large), large.searchsorted(parts[tuple(nearest)]).astype(np.int16).ravel())

    def containing(self, points: Tracers) -> Array:
        """Give each point's cap, numbered from 0."""
        if self.count == 1:
            return np.zeros(len(points), np.int16)
        parts = threads.spans(len(points), _BATCH)
        return np.concatenate(threads.each(lambda part: self._of_cell[_cells(points.position[:, part])], parts))


def _cells(position: Array) -> Array:
    directions = position / np.maximum(np.linalg.norm(position, axis=0), 1e-30)
    x, y, z = ((directions + 1) * (_SIDE / 2)).astype(np.int32).clip(0, _SIDE - 1)
    return (x * _SIDE + y) * _SIDE + z


def nearest_table(galaxies: Tracers, randoms: Tracers) -> Array:
    """Give each galaxy the table of the nearest random point."""
    from scipy.spatial import cKDTree

    sample = randoms.sample(_SAMPLE)
    nearest = cKDTree(sample.position.T).query(galaxies.position.T)[1]
    return np.zeros(len(galaxies), np.int16) if sample.table is None else sample.table[nearest]


def scaled(galaxies: Tracers, randoms: Tracers, groups: tuple[Array, Array]) -> tuple[Tracers, Array]:
    """Weight the randoms so that each group has its galaxies' share of the total. Also give the factors.

    `groups` number the galaxies' and the randoms' groups. A group without galaxies keeps its weights, so that it shows.
    """
    count = max(each.max() for each in groups) + 1
    found, expected = np.bincount(groups[0], galaxies.weight, count), np.bincount(groups[1], randoms.weight, count)
    both = (found > 0) & (expected > 0)
    factors = np.divide(found / found.sum(), expected / expected.sum(), out=np.ones(count), where=both)
    weight = threads.filled(np.empty(len(randoms)), lambda part: factors[groups[1][part]] * randoms.weight[part])
    return replace(randoms, weight=weight), factors


@dataclass(frozen=True)
class Discrepancy:
    """A region where the number of galaxies is not what the selection predicts."""

    ratio: float  # of the weighted count to the expected one
    significance: float
    randoms: Tracers  # those in the region
    share: float  # of its cap's randoms
    far_ratio: float  # the ratio behind the region, or in its farther half if it reaches the survey's end

    @property
    def is_structure(self) -> bool:
        """Whether a supercluster or a great void can explain it. An incomplete sky lacks galaxies to the far end."""
        return self.share < _LOCAL and (self.ratio > 1 or self.far_ratio > (1 + self.ratio) / 2)

    @property
    def is_gross(self) -> bool:
        return self.significance > _CERTAIN and not 1 / _GROSS < self.ratio < _GROSS

    def describe(self, redshift_at: Callable[[Array], Array] | None, tracers: str, selection: str) -> str:
        x, y, z = self.randoms.directions.mean(axis=1)
        ends = np.array([self.randoms.distance.min(), self.randoms.distance.max()])
        depth = "{:.0f} to {:.0f} Mpc".format(*ends)
        if redshift_at:
            depth = "redshifts of {:.3g} to {:.3g}".format(*redshift_at(ends))
        ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
        cause = "far beyond the usual clustering" if self.is_gross else "from a great structure or a wrong selection"
        return (
            f"the {tracers} do not follow {selection}: around RA {ra:.0f}, Dec {dec:.0f}, at {depth}, there are "
            f"{self.ratio:.2f} times as many as expected, {cause}"
        )


def fit_randoms(galaxies: Tracers, randoms: Tracers, always_scale: bool = True) -> tuple[Tracers, Discrepancy | None]:
    """Scale the randoms of each cap to its galaxies, and give the worst discrepancy that is left.

    Tables of randoms that adjoin on the sky are scaled one by one, if that mends a discrepancy. Unless `always_scale`,
    the same holds for caps.
    """
    caps = Caps.of(galaxies, randoms)
    if not always_scale and find_discrepancy(galaxies, randoms, caps) is None:
        return randoms, None
    if caps.count > 1:
        randoms, factors = scaled(galaxies, randoms, (caps.containing(galaxies), caps.containing(randoms)))
        log.info("scaled the randoms of each of %d caps to its galaxies, by %s", caps.count, _listed(factors))
    discrepancy = find_discrepancy(galaxies, randoms, caps)
    if discrepancy and randoms.table is not None and randoms.table.any():
        by_table, factors = scaled(galaxies, randoms, (nearest_table(galaxies, randoms), randoms.table))
        if find_discrepancy(galaxies, by_table, caps) is None:
            log.info("scaled each table of randoms to the galaxies among them, by %s", _listed(factors))
            return by_table, None
    return randoms, discrepancy


def _listed(factors: Array) -> str:
    return ", ".join(f"{factor:.3f}" for factor in factors[:10]) + (", ..." if len(factors) > 10 else "")


def find_discrepancy(galaxies: Tracers, randoms: Tracers, caps: Caps | None = None) -> Discrepancy | None:
    """Find the gravest discrepancy, or None if clustering explains all the counts."""
    caps = caps or Caps.of(galaxies, randoms)
    galaxies, randoms = galaxies.sample(_GALAXIES), randoms.sample(_RANDOMS)
    if not (galaxies.weight.sum() > 0 and randoms.weight.sum() > 0):
        return None
    # With these weights, the variance of a Poisson count is the count itself.
    galaxies = Tracers(galaxies.position, galaxies.weight * (galaxies.weight.sum() / (galaxies.weight**2).sum()))
    randoms = Tracers(randoms.position, randoms.weight * (galaxies.weight.sum() / randoms.weight.sum()))
    own, others = caps.containing(galaxies), caps.containing(randoms)
    found = [
        discrepancy
        for cap in range(caps.count)
        for discrepancy in _discrepancies(galaxies.where(own == cap), randoms.where(others == cap))
    ]
    return max(found, key=lambda each: (each.is_gross, not each.is_structure, each.significance), default=None)


def _discrepancies(galaxies: Tracers, randoms: Tracers) -> Iterator[Discrepancy]:
    if not randoms.weight.sum() > _MIN_EXPECTED:
        return
    edges = np.quantile(randoms.distance, np.linspace(0, 1, _SHELLS + 1)[1:-1])
    patches = _patches(galaxies.directions, randoms.directions)
    shells = edges.searchsorted(galaxies.distance), edges.searchsorted(randoms.distance)
    counts, expected = (
        np.bincount(patch * _SHELLS + shell, points.weight, _PATCHES * _SHELLS)
        for patch, shell, points in zip(patches, shells, (galaxies, randoms), strict=True)
    )
    shot_noise = 1 + (randoms.weight**2).sum() / randoms.weight.sum()
    for across, along in _REGIONS:
        shape = across, _PARTS, -1, along, _SHELLS // along
        found, predicted = (each.reshape(shape).sum(axis=(2, 4)) for each in (counts, expected))
        ratio, significance = _judge(found, predicted, shot_noise)
        significance[(ratio < _NOTABLE) & (ratio > 1 / _NOTABLE)] = 0
        for patch, shell in np.argwhere(significance > _SIGNIFICANT):
            inside = (patches[1] * across // _PATCHES == patch) & (shells[1] * along // _SHELLS == shell)
            end = (shell + 1) * _SHELLS // along
            behind = end if end < _SHELLS else _SHELLS - _SHELLS // along // 2
            far, far_expected = (
                each.reshape(across, -1, _SHELLS)[patch, :, behind:].sum() for each in (counts, expected)
            )
            yield Discrepancy(
                float(ratio[patch, shell]),
                float(significance[patch, shell]),
                randoms.where(inside),
                inside.mean(),
                far / far_expected if far_expected >= _MIN_EXPECTED else 0.0,
            )


def _judge(counts: Array, expected: Array, shot_noise: float) -> tuple[Array, Array]:
    """Give each region's ratio to the expected count, and its significance, from counts [patch, part, shell]."""
    found, predicted = counts.sum(axis=1), np.maximum(expected.sum(axis=1), 1e-9)
    ratio = found / predicted
    deviance = 2 * (found * np.log(np.maximum(ratio, 1e-300)) - (found - predicted))

    # How a pair of neighbours shares its galaxies, against how it shares its randoms: 1 for Poisson counts.
    pair = counts[:, ::2] + counts[:, 1::2]
    share = expected[:, ::2] / np.maximum(expected[:, ::2] + expected[:, 1::2], 1e-9)
    scatter = (counts[:, ::2] - pair * share) ** 2 / np.maximum(pair * share * (1 - share), 0.25)
    # The median of a squared normal deviate is 0.455. Unlike a mean, it ignores pairs that straddle an edge.
    typical = np.median(scatter, axis=(0, 1)) / 0.455
    clustering = (np.maximum(typical, np.median(typical)) - shot_noise).clip(0)
    significance = np.sqrt(deviance.clip(0) / (shot_noise + _CORRELATED * np.cbrt(ratio.size) * clustering))
    return ratio, significance * (predicted >= _MIN_EXPECTED)


def _patches(galaxies: Array, randoms: Array) -> tuple[Array, Array]:
    """Give each direction's patch.

    The randoms are halved again and again along their widest axis, so neighbours in number are neighbours on the sky.
    """
    patches = np.zeros(galaxies.shape[1], np.intp), np.zeros(randoms.shape[1], np.intp)
    groups = [randoms[:, :: randoms.shape[1] // 2**16 + 1]]
    while len(groups) < _PATCHES:
        axes = np.array([group.std(axis=1).argmax() if group.size else 0 for group in groups])
        cuts = np.array([np.median(group[axis]) if group.size else 0 for group, axis in zip(groups, axes, strict=True)])
        groups = [
            group[:, (group[axis] > cut) == upper]
            for group, axis, cut in zip(groups, axes, cuts, strict=True)
            for upper in (False, True)
        ]
        for patch, directions in zip(patches, (galaxies, randoms), strict=True):
            patch[:] = 2 * patch + (directions[axes[patch], np.arange(len(patch))] > cuts[patch])
    return patches


def among_randoms(position: Array, randoms: Array, enough: float = 1.0) -> Array:
    """Say which objects are about as near to a random point as the random points there are to each other.

    If the share `enough` are plainly so, the others are not searched for.
    """
    randoms = np.ascontiguousarray(randoms[:, :: randoms.shape[1] // 10**6 + 1])
    is_among = _is_surrounded(position, randoms)
    if is_among.mean() < enough:
        is_among[~is_among] = _is_near(position[:, ~is_among], randoms)
    return is_among


def _is_surrounded(position: Array, randoms: Array) -> Array:
    """Flag the objects deep among the randoms, which need no search: their cell and the six beside it hold some."""
    from scipy.ndimage import binary_erosion

    low = randoms.min(axis=1, keepdims=True)
    extent = max(float(np.ptp(randoms, axis=1).max()), 1e-30)

    def cells_of(points: Array, side: int) -> Array:
        def number(part: slice) -> Array:
            x, y, z = ((points[:, part] - low) * (side / extent) + 1).clip(0, side + 1).astype(np.int32)
            return (x * (side + 2) + y) * (side + 2) + z

        return threads.filled(np.empty(points.shape[1], np.int32), number)

    filled = np.count_nonzero(np.bincount(cells_of(randoms[:, ::8], 24))) / 24**3
    side = int(np.clip(np.cbrt(randoms.shape[1] / filled / _PER_CELL), 1, 256))
    counts = np.bincount(cells_of(randoms, side), minlength=(side + 2) ** 3).reshape((side + 2,) * 3)
    is_deep = binary_erosion(counts > 0) & (counts < 4 * _PER_CELL)
    return is_deep.take(cells_of(position, side))


def _is_near(position: Array, randoms: Array) -> Array:
    tree = search_tree(randoms.T[_in_blocks(randoms)])
    order = _in_blocks(position)
    workers = threads.count()
    distance, nearest = tree.query(position.T[order], workers=workers)
    # The random's eighth neighbour, counting itself, must be at least half as far. A short search settles nearly all.
    near = np.zeros(len(distance), bool)
    for reach in (np.quantile(distance, 0.99) / 2, np.inf):
        rows = np.flatnonzero(~near & (distance <= 2 * reach))
        eighth = tree.query(tree.data[nearest[rows]], [8], distance_upper_bound=reach, workers=workers)[0][:, 0]
        near[rows] = distance[rows] <= 2 * eighth
    result = np.empty_like(near)
    result[order] = near
    return result


def _in_blocks(position: Array) -> Array:
    """Make an order in which neighbours mostly follow each other, which makes searches several times as fast."""
    low = position.min(axis=1, keepdims=True)
    x, y, z = ((position - low) * (39.9 / max(np.ptp(position, axis=1).max(), 1e-30))).astype(np.uint16)
    return np.argsort((x * 40 + y) * 40 + z, kind="stable")
