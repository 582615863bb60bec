"""The Gaussian scheme: triangular-shaped clouds, smoothed further until their total width is the wanted one.

No neighbour is searched. The smoothing is linear, so it can follow any number of batches, or precede a sum over ranks.
"""

import numpy as np

from ..model.grid import Array, Grid, Part
from ..runtime import threads
from ..runtime.blur import blur, gaussian_taps

_CLOUD_VARIANCE = 0.25  # along an axis, in cells squared
# In standard deviations. A cell that no tracer reaches has no velocity, so the flow reaches further than the mass.
_MASS_REACH, _FLOW_REACH = 4, 6


def smoothed(sums: Array, grid: Grid, width: float, part: Part | None) -> list[Array]:
    """Smooth the sums of `tsc.add_clouds` to a standard deviation of `width` Mpc. This uses the sums up.

    With a `part`, only that block of the mass is kept. An open face is a mirror, which conserves the mass.
    """
    mass, *flow = sums
    if part is not None:
        whole, mass = mass[part], np.empty_like(mass[part])
        threads.each(lambda planes: np.copyto(mass[planes], whole[planes]), threads.shares(len(mass)))
    sigma = _sampled_sigma((width / grid.spacing) ** 2 - _CLOUD_VARIANCE)
    for field in (mass, *flow):
        reach = int(np.ceil((_MASS_REACH if field is mass else _FLOW_REACH) * sigma))
        smooth(field, sigma, reach, grid.periodic)
    return [mass, *flow]


def smooth(field: Array, sigma: float, reach: int, periodic: bool) -> None:
    """Smooth a float32 field in place. The lengths are in cells."""
    sources = [np.pad(np.arange(size), reach, "wrap" if periodic else "symmetric") for size in field.shape]
    blur(field, gaussian_taps(sigma, reach), sources, [np.ones(size, np.float32) for size in field.shape])


def _sampled_sigma(variance: float) -> float:
    """Give the sigma of a Gaussian that has this variance when it is sampled at whole cells."""
    if variance > 0.5:
        return float(np.sqrt(variance))
    sigmas = np.linspace(0.2, 0.75, 56)
    return float(np.interp(variance, [gaussian_taps(each, 4) @ np.arange(-4, 5) ** 2 for each in sigmas], sigmas))
