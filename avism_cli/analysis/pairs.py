"""The pairs of void centres and tracers, by shell and by angle to the line of sight, and the correlation from them.

In a periodic box, every image of a tracer counts.

With 1 + xi = sum of c_l P_l(mu), the pairs' sum of P_m is the sum over l of c_l times the expected pairs' sum of
P_l P_m. Solving that for l = 0, 2 and 4 takes out what a survey's edge would mix among them. In a periodic box it is
(2l + 1) times the pairs' sum of P_l over the expected pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..finder.frame import group, take
from ..model.grid import Array, Grid
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..sources.tracers import Tracers

# A shell's sums are of weight * mu^0, mu^2, ... mu^8; of weight * the radial velocity; and of the weight by bin of mu.
POWERS, VELOCITY, FIRST_MU_BIN = 5, 5, 6
Stacking = Literal["pairs", "voids"]

MULTIPOLES = ("xi0", "xi2", "xi4")

_LEGENDRE = np.array([[1, 0, 0], [-1 / 2, 3 / 2, 0], [3 / 8, -30 / 8, 35 / 8]])  # in powers of mu^2
_PRODUCTS = np.array([[np.convolve(a, b) for a in _LEGENDRE] for b in _LEGENDRE])
_MIN_RANDOMS = 20  # in a shell; with fewer, its shape is not known


class Cells(NamedTuple):
    """Sorted points, as compiled code takes them."""

    rows: Array
    starts: Array  # the first row of each cell
    side: int  # the number of cells along an axis
    box: float
    periodic: bool


class SortedPoints:
    """Points sorted into the cells of a coarse grid, so that each row of cells is one stretch of them.

    `rows` hold x, y, z and then the `values`. `reach` is that of a typical search, which sets the size of the cells.
    """

    def __init__(self, position: Array, values: list[Array], box: float, periodic: bool, reach: float) -> None:
        count = position.shape[1]
        side = int(np.clip(min(np.cbrt(count / 8), 4 * box / reach), 1, 128))
        keys = np.empty(count, np.int32)
        rows = np.empty((count, 3 + len(values)), np.result_type(position, *values))

        def file(part: slice) -> None:
            x, y, z = Grid(side, box, False).cell(position[:, part])
            keys[part] = 1 + (z * side + y) * side + x
            for index, column in enumerate([*position, *values]):
                rows[part, index] = column[part]

        threads.each(file, threads.spans(count, 2**16))
        starts, members = group(keys, side**3 + 1)
        self.rows = take(rows, members)
        self.cells = Cells(self.rows, starts[1:], side, float(box), bool(periodic))

    def max_stretches(self, reach: float) -> int:
        _, _, side, box, periodic = self.cells
        across = int(2 * reach / box * side) + 3
        return across**2 * (across // side + 2) if periodic else side**2

    def stretches(self, centre: Array, reach: float) -> tuple[Array, Array]:
        """Cover a sphere by stretches of rows. Give their first and end rows (n, 2), and its centre for each."""
        most = self.max_stretches(reach)
        ends, centres = np.empty((most, 2), np.int64), np.empty((most, 3))
        count = _list_stretches(self.cells, centre, reach, ends, centres)
        return ends[:count], centres[:count]

    def within(self, centre: Array, reach: float) -> tuple[Array, Array]:
        """Give the distances and the values (n, values) of the points in a sphere, the nearest first."""
        ends, centres = self.stretches(centre, reach)
        lengths = ends[:, 1] - ends[:, 0]
        rows = self.rows[np.arange(lengths.sum()) + (ends[:, 1] - lengths.cumsum()).repeat(lengths)]
        distance = np.linalg.norm(rows[:, :3] - centres.repeat(lengths, axis=0), axis=1)
        inside = np.flatnonzero(distance < reach)
        inside = inside[np.argsort(distance[inside])]
        return distance[inside], rows[inside, 3:]


@kernel
def _list_stretches(cells: Cells, centre: Array, reach: float, ends: Array, centres: Array) -> int:
    return list_stretches(cells, (centre[0], centre[1], centre[2]), reach, ends, centres)


@helper
def list_stretches(cells: Cells, centre: tuple[float, float, float], reach: float, ends: Array, centres: Array) -> int:
    """As `SortedPoints.stretches`, into arrays that are large enough. Returns the number of stretches."""
    _, starts, side, box, periodic = cells
    width, count = box / side, 0
    for k in range(*_reached(centre[2], reach, side, box, periodic)):
        for j in range(*_reached(centre[1], reach, side, box, periodic)):
            gap_z, gap_y = abs((k + 0.5) * width - box / 2 - centre[2]), abs((j + 0.5) * width - box / 2 - centre[1])
            chord2 = reach**2 - max(gap_z - 0.501 * width, 0) ** 2 - max(gap_y - 0.501 * width, 0) ** 2
            i, end = _reached(centre[0], np.sqrt(max(chord2, 0)), side, box, periodic)
            while chord2 > 0 and i < end:
                stop, row = min(end, (i // side + 1) * side), (k % side * side + j % side) * side
                ends[count, 0], ends[count, 1] = starts[row + i % side], starts[row + (stop - 1) % side + 1]
                for axis, cell in enumerate((i, j, k)):
                    centres[count, axis] = centre[axis] - cell // side * box
                i, count = stop, count + 1
    return count


@helper
def _reached(centre: float, reach: float, side: int, box: float, periodic: bool) -> tuple[int, int]:
    first = int(np.floor(((centre - reach) / box + 0.5) * side))
    last = int(np.floor(((centre + reach) / box + 0.5) * side))
    return (first, last + 1) if periodic else (max(first, 0), min(last + 1, side))


class Spheres(NamedTuple):
    """The volume around each void in which pairs are counted."""

    centres: Array  # (voids, 3)
    reaches: Array
    sights: Array  # (voids, 3): unit vectors along the line of sight
    edges: Array = np.empty(0)  # of the shells, from 0 to 1 in units of the reach; equal shells need none

    def shell_edges(self, shells: int) -> Array:
        return self.edges if len(self.edges) else np.linspace(0, 1, shells + 1)


def count_pairs(sample: Tracers, spheres: Spheres, grid: Grid, shells: int, mu_bins: int = 0) -> Array:
    """Sum the sums (voids, shells, FIRST_MU_BIN + mu_bins). A task owns its voids, so the threads cannot race."""
    arrays = Spheres(*(np.array(each, float, order="C") for each in spheres))
    centres, reaches = arrays.centres, arrays.reaches
    values = [sample.weight, *(() if sample.velocity is None else sample.velocity)]
    points = SortedPoints(sample.position, values, grid.box, grid.periodic, float(np.median(reaches)))
    sums = np.zeros((len(centres), shells, FIRST_MU_BIN + mu_bins))
    order = np.lexsort(((centres / grid.box + 0.5) * 8).astype(int).T)  # so that a task's voids meet the same tracers

    def add(part: slice) -> None:
        most = points.max_stretches(reaches[order[part]].max())
        _add_voids(points.cells, order[part], arrays, (np.empty((most, 2), np.int64), np.empty((most, 3))), sums)

    threads.each(add, threads.spans(len(centres), 16), "pairs")
    return sums


@kernel
def _add_voids(cells: Cells, voids: Array, spheres: Spheres, scratch: tuple[Array, Array], sums: Array) -> None:
    ends, images = scratch
    for void in voids:
        centre, reach = spheres.centres[void], spheres.reaches[void]
        count = list_stretches(cells, (centre[0], centre[1], centre[2]), reach, ends, images)
        _add_pairs(cells.rows, ends[:count], images, reach, spheres.sights[void], spheres.edges, sums[void])


@helper
def _add_pairs(rows: Array, ends: Array, centres: Array, reach: float, sight: Array, edges: Array, sums: Array) -> None:
    per_mpc, mu_bins = len(sums) / reach, sums.shape[1] - FIRST_MU_BIN
    for stretch in range(len(ends)):
        x0, y0, z0 = centres[stretch, 0], centres[stretch, 1], centres[stretch, 2]
        for tracer in rows[ends[stretch, 0] : ends[stretch, 1]]:
            x, y, z = tracer[0] - x0, tracer[1] - y0, tracer[2] - z0
            distance2 = x * x + y * y + z * z
            if distance2 < reach * reach:
                distance, inverse2 = np.sqrt(distance2), 1 / max(distance2, 1e-300)
                index = shell_of(distance / reach, edges) if len(edges) else int(distance * per_mpc)
                shell, term = sums[np.uint64(min(index, len(sums) - 1))], np.float64(tracer[3])
                mu2 = (x * sight[0] + y * sight[1] + z * sight[2]) ** 2 * inverse2
                for power in range(POWERS):
                    shell[power] += term
                    term *= mu2
                if len(tracer) > 4:
                    shell[VELOCITY] += tracer[3] * (x * tracer[4] + y * tracer[5] + z * tracer[6]) * distance * inverse2
                if mu_bins:
                    shell[FIRST_MU_BIN + min(int(np.sqrt(mu2) * mu_bins), mu_bins - 1)] += tracer[3]


@helper
def shell_of(share: float, edges: Array) -> int:
    """The shell at this share of the reach. Most points lie in the outer shells, so the search starts there."""
    shell = len(edges) - 2
    while share < edges[shell]:
        shell -= 1
    return shell


@dataclass(frozen=True)
class PairSums:
    """The sums of each void (voids, shells, ...), or of a stack of voids (shells, ...)."""

    pairs: Array  # laid out as by `count_pairs`
    expected: Array  # the same for tracers without structure
    randoms: Array  # the number of points that the expected sums were taken from
    velocity_weight: Array  # by which the summed velocity is divided

    @classmethod
    def count(
        cls, tracers: Tracers, randoms: Tracers | None, spheres: Spheres, grid: Grid, shells: int, mu_bins: int
    ) -> "PairSums":
        pairs = count_pairs(tracers, spheres, grid, shells, mu_bins)
        total = tracers.expected_weight
        if randoms is None:
            volumes = 4 / 3 * np.pi * np.diff(spheres.shell_edges(shells) ** 3) * spheres.reaches[:, None] ** 3
            shares = np.concatenate([1 / (2 * np.arange(POWERS) + 1), [0], np.ones(mu_bins) / max(mu_bins, 1)])
            expected = (total / grid.box**3 * volumes)[..., None] * shares
            return cls(pairs, expected, np.full_like(volumes, _MIN_RANDOMS), pairs[..., 0])
        counts = count_pairs(randoms, spheres, grid, shells, mu_bins) / randoms.weight.mean()
        return cls(pairs, counts * (total / len(randoms.weight)), counts[..., 0], pairs[..., 0])

    def with_voids_alike(self) -> "PairSums":
        """Weight the voids equally.

        Every void gets the same expected pairs in all, and one vote on the velocity of each shell with a tracer.
        """
        totals = self.expected[..., 0].sum(axis=1)[:, None, None]
        weights = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        pairs, found = self.pairs * weights, self.pairs[..., 0] > 0
        pairs[..., VELOCITY] = self.pairs[..., VELOCITY] / np.where(found, self.pairs[..., 0], 1)
        return PairSums(pairs, self.expected * weights, self.randoms, found.astype(float))

    def stack(self, voids: Array | slice = slice(None)) -> "PairSums":
        return PairSums(*(sums[voids].sum(axis=0) for sums in vars(self).values()))

    def __sub__(self, other: "PairSums") -> "PairSums":
        return PairSums(*(sums - getattr(other, name) for name, sums in vars(self).items()))

    def profiles(self) -> dict[str, Array]:
        """Give the contrast in each shell and within it, and the outflow, for each void.

        Where nothing is known it is NaN.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "contrast": self._contrast(lambda values, axis: values),
                "enclosed": self._contrast(np.cumsum),
                "radial_velocity": self.pairs[..., VELOCITY] / self.velocity_weight,
            }

    def _contrast(self, summed: Callable[..., Array]) -> Array:
        found, expected = (summed(each[..., 0], axis=-1) for each in (self.pairs, self.expected))
        return np.where(expected > 0, found / expected - 1, np.nan)

    def estimates(self) -> dict[str, Array]:
        """Measure the correlations and the outflow of a stack of voids. A value that cannot be measured is NaN."""
        mixing = np.einsum("lmp,sp->slm", _PRODUCTS, self.expected[:, :POWERS])
        sums = self.pairs[:, :3] @ _LEGENDRE.T
        multipoles = np.full((3, len(self.pairs)), np.nan)
        by_mu = self.expected[:, FIRST_MU_BIN:]
        with np.errstate(divide="ignore", invalid="ignore"):
            sound = (self.randoms >= _MIN_RANDOMS) & (self.expected[:, 0] > 0)
            sound[sound] = np.linalg.cond(mixing[sound]) < 1e3
            multipoles[:, sound] = np.linalg.solve(mixing[sound], sums[sound, :, None])[..., 0].T - [[1], [0], [0]]
            return {
                **dict(zip(MULTIPOLES, multipoles, strict=True)),
                "radial_velocity": self.pairs[:, VELOCITY] / self.velocity_weight,
                "enclosed": self._contrast(np.cumsum),
                "xi_mu": np.where(by_mu > 0, self.pairs[:, FIRST_MU_BIN:] / by_mu - 1, np.nan),
            }
