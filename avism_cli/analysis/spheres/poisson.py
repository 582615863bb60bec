"""The radius below which tracers without any structure would give spheres too.

A sphere that should hold N Poisson tracers has at most q times their weight with a probability of about
exp(-g N) / sqrt(2 pi q N), where g follows from the distribution of the weights (Cramer's bound). Since the centre is
free, each volume of a sphere has about ((1 - q) N)^3 independent tries.
"""

import numpy as np

from ...model.grid import Array

_SHARE = 2e-4  # of the volume that the spheres of Poisson tracers fill, above the radius
_MOST_WEIGHTS, _MOST_DENSITIES = 2**15, 2**10


def poisson_radius(densities: Array, weights: Array, threshold: float) -> float:
    """In Mpc. `densities` are the expected tracers per Mpc^3 at places that are spread evenly over the volume."""
    allowed = 1 + threshold
    rarity = _rarity(weights[:: len(weights) // _MOST_WEIGHTS + 1], allowed) / _rarity(np.ones(1), allowed)
    densities = rarity * np.quantile(densities, (np.arange(_MOST_DENSITIES) + 0.5) / _MOST_DENSITIES)
    radii = np.geomspace(0.1, 1000, 2000) / np.cbrt(densities.mean())
    counts = 4 / 3 * np.pi * radii[:, None] ** 3 * densities
    chance = np.exp(-_rarity(np.ones(1), allowed) * counts) / np.sqrt(1 + 2 * np.pi * allowed * counts)
    shares = (chance * (1 + ((1 - allowed) * counts) ** 3)).mean(axis=1)
    return float(radii[shares > _SHARE].max())


def _rarity(weights: Array, allowed: float) -> float:
    """The g of the module's formula."""
    tilts, weights = np.geomspace(1e-3, 1e3, 140), weights / weights.mean()
    return float(max(1 - np.exp(-tilt * weights).mean() - tilt * allowed for tilt in tilts))
