"""From the pairs of each void to the stacked correlation and outflow.

With 1 + xi = sum of c_l P_l(mu), the pairs' sum of P_m is the sum over l of c_l times the expected pairs' sum of
P_l P_m. Solving that for l = 0, 2 and 4 takes out what a survey's edge would mix among them. In a periodic box it is
(2l + 1) times the pairs' sum of P_l over the expected pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...model.grid import Array, Grid
from ..samples import Sample
from .pairs import FIRST_MU_BIN, POWERS, VELOCITY, Spheres, count_pairs

Stacking = Literal["pairs", "voids"]

MULTIPOLES = ("xi0", "xi2", "xi4")

_LEGENDRE = np.array([[1, 0, 0], [-1 / 2, 3 / 2, 0], [3 / 8, -30 / 8, 35 / 8]])  # in powers of mu^2
_PRODUCTS = np.array([[np.convolve(a, b) for a in _LEGENDRE] for b in _LEGENDRE])
_FEWEST_RANDOMS = 20  # in a shell; with fewer, its shape is not known


@dataclass(frozen=True)
class PairSums:
    """The sums of each void (voids, shells, ...), or of a stack of voids (shells, ...)."""

    pairs: Array  # laid out as by `count_pairs`
    expected: Array  # the same for tracers without structure
    randoms: Array  # the number of points that the expected sums were taken from
    velocity_weight: Array  # by which the summed velocity is divided

    @classmethod
    def count(
        cls, tracers: Sample, randoms: Sample | None, spheres: Spheres, grid: Grid, shells: int, mu_bins: int
    ) -> "PairSums":
        pairs, total = count_pairs(tracers, spheres, grid, shells, mu_bins), tracers.weight.sum()
        if randoms is None:
            volumes = 4 / 3 * np.pi * np.diff(spheres.shell_edges(shells) ** 3) * spheres.reaches[:, None] ** 3
            shares = np.concatenate([1 / (2 * np.arange(POWERS) + 1), [0], np.ones(mu_bins) / max(mu_bins, 1)])
            expected = (total / grid.box**3 * volumes)[..., None] * shares
            return cls(pairs, expected, np.full_like(volumes, _FEWEST_RANDOMS), pairs[..., 0])
        counts = count_pairs(randoms, spheres, grid, shells, mu_bins) / randoms.weight.mean()
        return cls(pairs, counts * (total / len(randoms.weight)), counts[..., 0], pairs[..., 0])

    def with_voids_alike(self) -> "PairSums":
        """Every void gets the same expected pairs in all, and one vote on the velocity of each shell with a tracer."""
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
        """The contrast in each shell and within it, and the outflow, for each void.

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
        """The correlations and the outflow of a stack of voids. A value that cannot be measured is NaN."""
        mixing = np.einsum("lmp,sp->slm", _PRODUCTS, self.expected[:, :POWERS])
        sums, multipoles = self.pairs[:, :3] @ _LEGENDRE.T, np.full((3, len(self.pairs)), np.nan)
        by_mu = self.expected[:, FIRST_MU_BIN:]
        with np.errstate(divide="ignore", invalid="ignore"):
            sound = (self.randoms >= _FEWEST_RANDOMS) & (self.expected[:, 0] > 0)
            sound[sound] = np.linalg.cond(mixing[sound]) < 1e3
            multipoles[:, sound] = np.linalg.solve(mixing[sound], sums[sound, :, None])[..., 0].T - [[1], [0], [0]]
            return {
                **dict(zip(MULTIPOLES, multipoles, strict=True)),
                "radial_velocity": self.pairs[:, VELOCITY] / self.velocity_weight,
                "enclosed": self._contrast(np.cumsum),
                "xi_mu": np.where(by_mu > 0, self.pairs[:, FIRST_MU_BIN:] / by_mu - 1, np.nan),
            }
