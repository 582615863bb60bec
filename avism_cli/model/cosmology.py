"""The expansion, the distances and the linear growth of a flat universe."""

import math
from functools import cache

import numpy as np

from .errors import AvismError, Option
from .grid import Array
from .parameters import Cosmology, DarkEnergy

MAX_REDSHIFT = 20.0
CRITICAL_DENSITY = 2.77537e11  # h^2 Msun/Mpc^3. avism.x's value, which the run keeps, is 0.33% higher.


def matter_share(cosmology: Cosmology, redshift: float) -> float:
    """Omega_m at this redshift."""
    matter = cosmology.omega_matter * (1 + redshift) ** 3
    return matter / (matter + 1 - cosmology.omega_matter)


def growth_rate(cosmology: Cosmology, redshift: float) -> float:
    return matter_share(cosmology, redshift) ** 0.55


def velocity_per_displacement(cosmology: Cosmology, redshift: float) -> float:
    """Give a H f, the peculiar velocity in km/s that goes with a linear displacement of one comoving Mpc."""
    expansion = math.sqrt(cosmology.omega_matter * (1 + redshift) ** 3 + 1 - cosmology.omega_matter)
    return 100 * cosmology.hubble * expansion * growth_rate(cosmology, redshift) / (1 + redshift)


def comoving_drift(cosmology: Cosmology, start: float, end: float) -> float:
    """Give the comoving Mpc that a steady peculiar velocity of 1 km/s covers from one redshift to another."""
    edges = np.linspace(1 / (1 + start), 1 / (1 + end), 257)
    a = (edges[1:] + edges[:-1]) / 2
    rate = 100 * cosmology.hubble * np.sqrt(cosmology.omega_matter / a**3 + 1 - cosmology.omega_matter)
    return float((np.diff(edges) / (a**2 * rate)).sum())


@cache
def distance_table(cosmology: Cosmology, dark_energy: DarkEnergy) -> tuple[Array, Array]:
    """Give ascending redshifts, and their comoving distances in Mpc."""
    from scipy import special

    if cosmology.omega_matter > 1:
        raise AvismError(
            f"Omega_m is {cosmology.omega_matter:g}, but distances are those of a flat universe; "
            f"give an {Option('omega-matter')} of at most 1"
        )
    redshifts = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 20001))
    if dark_energy.is_constant and cosmology.omega_matter < 1:
        # The integral has a closed form, which spares the import of astropy.cosmology, which takes most of a second.
        # It is rounded as in astropy: among 1e8 coordinates, a change in the last bit would alter some as float32.
        ratio = ((1 - cosmology.omega_matter) / cosmology.omega_matter) ** (1 / 3)
        x = ratio / (1 + redshifts)
        integral = 2 * np.sqrt(x) * special.hyp2f1(1 / 6, 1 / 2, 7 / 6, -(x**3))
        hubble_distance = 299792458 / (100 * cosmology.hubble) * 1e-3
        return redshifts, hubble_distance / np.sqrt(ratio * cosmology.omega_matter) * (integral[0] - integral)
    from astropy import cosmology as models

    matter = 100 * cosmology.hubble, cosmology.omega_matter
    if dark_energy.is_constant:
        model = models.FlatLambdaCDM(*matter)
    else:
        model = models.Flatw0waCDM(*matter, w0=dark_energy.w0, wa=dark_energy.wa)
    return redshifts, model.comoving_distance(redshifts).value
