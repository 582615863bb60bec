"""The methods, and the parameters of the stages.

All other code reads a method's rules, and never compares its name.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from .errors import AvismError, Option, quote

Method = Literal["avism", "isotropic", "fortran"]
StoredMethod = Literal[Method, "stable", "basins"]  # stored runs can name the last two, which cannot be run

Scheme = Literal["tsc", "sph"]
DensityScheme = Literal["tsc", "sph", "gaussian"]  # the last smooths the clouds of TSC, for the velocity too
Scales = Literal["mpc", "mpc/h"]
Centre = Literal["geometric", "core"]  # of a void
PartType = Literal["dm", "gas", "matter"]
Coordinates = Literal["box", "table"]  # those of the box, or those of the table that was converted

SMOOTHING = 8.0  # Mpc, for the basins
WIDTH_PER_SPACING, MIN_WIDTH_PER_SPACING = 0.8, 0.53  # of the Gaussian density; below the latter, shot noise prevails


LIGHT_SPEED = np.float32(299792.458)  # km/s
LINEAR_UNIT = 1098.0  # km/s/Mpc; the unit of a divergence from linear theory in a map, as avism.x has it


class Rules(NamedTuple):
    # The void cells are those of spheres, and not of merged cubes.
    spheres: bool = False
    # The voids are split by the basins of the smoothed density, so the smoothing matters.
    splits: bool = False
    # The errors of avism.x are repeated. Its SPH deposit stops at periodic faces, its divergence is taken across the
    # edge of a mask, it overlooks some walls beside a mask, and it takes the empty parts of a box for voids.
    avism_x: bool = False


RULES: dict[StoredMethod, Rules] = {
    "avism": Rules(),
    "isotropic": Rules(spheres=True, splits=True),
    "fortran": Rules(avism_x=True),
    "stable": Rules(),
    "basins": Rules(splits=True),
}


def require_method(method: str) -> None:
    """Refuse a method with which no voids can be found."""
    if method in get_args(Method):
        return
    if method in RULES:
        raise AvismError(
            f"the method {method} has been removed; find the voids with {Option('method', 'isotropic')}, whose "
            "voids do not depend on rounding either"
        )
    raise AvismError(f"there is no method {quote(str(method))}; choose {' or '.join(get_args(Method))}")


@dataclass(frozen=True)
class Cosmology:
    """A flat universe of matter and a cosmological constant.

    Parameters
    ----------
    hubble : float
        The Hubble constant in units of 100 km/s/Mpc.
    omega_matter : float
        The density of matter today, as a share of the critical density.

    Examples
    --------
    >>> planck = avism_cli.Cosmology(hubble=0.6736, omega_matter=0.3153)
    """

    hubble: float = 0.678
    omega_matter: float = 0.31

    @property
    def background_density(self) -> float:
        """The mean comoving density of matter in Msun/Mpc^3, with avism.x's value of the critical density."""
        return 2.7844e11 * self.omega_matter * self.hubble**2


@dataclass(frozen=True)
class DarkEnergy:
    """The equation of state w(a) = w0 + wa (1 - a)."""

    w0: float = -1.0
    wa: float = 0.0

    def __post_init__(self) -> None:
        if not (-5 <= self.w0 <= 1 and -10 <= self.wa <= 5):
            raise AvismError(
                f"w0 is {self.w0:g} and wa is {self.wa:g}; give a {Option('w0')} from -5 to 1 and a {Option('wa')} "
                "from -10 to 5"
            )

    @property
    def is_constant(self) -> bool:
        return (self.w0, self.wa) == (-1, 0)

    def density(self, redshift: float) -> float:
        """Give the density of dark energy, in units of its value today."""
        return (1 + redshift) ** (3 * (1 + self.w0 + self.wa)) * math.exp(-3 * self.wa * redshift / (1 + redshift))

    @property
    def growth_index(self) -> float:
        """The exponent in f = Omega_m(z)^gamma, as fitted by Linder 2005."""
        excess = 1 + self.w0 + self.wa / 2  # of w at redshift 1
        return 0.55 + (0.05 if excess > 0 else 0.02) * excess


@dataclass(frozen=True)
class Limits:
    """The values of the finder block in voids.dat, as the finder takes them. `Thresholds` describes each."""

    centre: float = -0.6
    edge: float = 10.0
    gradient: float = 0.25
    divergence: float = 0.0
    min_radius: float = 3.0
    min_parent_radius: float = 3.0


@dataclass(frozen=True)
class Thresholds:
    """What counts as a void. These are the values of the finder block in voids.dat.

    Parameters
    ----------
    centre : float
        A cell can be a seed if its density contrast is below this value.
    edge : float
        A void stops growing where the density contrast reaches this value.
    gradient : float, optional
        A void stops growing where the density contrast rises by this much per Mpc. The default is 0.25.
    divergence : float
        A void stops growing where the velocity divergence, in c/Mpc, is below this value.
    min_radius : float, optional
        Voids with a smaller radius, in Mpc, are removed. The default is 3 Mpc, or more for sparse tracers.
    min_parent_radius : float, optional
        Voids with a smaller radius, in Mpc, are not searched for sub-voids. The default is 3 Mpc.

    Examples
    --------
    >>> deep = avism_cli.Thresholds(centre=-0.8, min_radius=5)
    """

    centre: float = Limits.centre
    edge: float = Limits.edge
    gradient: float | None = None
    divergence: float = Limits.divergence
    min_radius: float | None = None
    min_parent_radius: float | None = None


def settings_given(thresholds: Thresholds, smoothing: float | None) -> dict[str, float]:
    """Give the values that a caller has given, by their names in the config."""
    values = {name if "radius" in name else f"{name}_threshold": value for name, value in vars(thresholds).items()}
    given = {name: value for name, value in values.items() if value is not None}
    if not all(map(math.isfinite, given.values())):
        raise AvismError(f"expected finite thresholds, but found {thresholds}")
    return given if smoothing is None else given | {"smoothing": smoothing}


@dataclass(frozen=True)
class Schemes:
    """How particles are put on a grid."""

    density: Scheme | None = "sph"  # None for a field that is not wanted
    velocity: Scheme | None = "sph"
    neighbours: int = 32

    @property
    def uses_sph(self) -> bool:
        return "sph" in (self.density, self.velocity)

    @property
    def for_randoms(self) -> "Schemes":
        return Schemes(self.density, None, min(8 * self.neighbours, 256))


def unit_of_defaults(scales: Scales, hubble: float) -> float:
    """Give the factor for every default length. With "mpc/h", the defaults are fixed in Mpc/h, and not in Mpc."""
    if scales not in get_args(Scales):
        raise AvismError(f"there are no scales {scales!r}; choose mpc or mpc/h")
    return Cosmology.hubble / hubble if scales == "mpc/h" and hubble > 0 else 1.0


def checked_redshift(redshift: float) -> float:
    if not 0 <= redshift < 1000:
        raise AvismError(f"the redshift is {redshift:g}; give one from 0 to 1000")
    return redshift


def require_centre(centre: str) -> None:
    if centre not in get_args(Centre):
        raise AvismError(f"there is no centre {centre!r}; choose {' or '.join(get_args(Centre))}")
