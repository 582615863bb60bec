"""What is known about the halo and galaxy catalogues of public simulations."""

from dataclasses import dataclass, replace
from typing import Literal

from ..formats.units import Unit
from ..model.errors import AvismError
from ..model.parameters import Cosmology
from .finders import GROUPS, ROCKSTAR, SUBFIND

PresetName = Literal["uchuu", "tng-haloes", "tng-galaxies"]


@dataclass(frozen=True)
class Preset:
    """Defaults for what neither the user nor the file says: those of a public catalogue, or of a finished run."""

    position: str | None = None
    velocity: str | None = None
    mass: str | None = None
    length_unit: str | Unit = "mpc"
    mass_unit: str = "msun"
    velocity_unit: str | Unit = "km/s"
    cosmology: Cosmology = Cosmology()
    redshift: float = 0.0
    weight: str = "none"
    is_public: bool = False  # then its values are known, and not merely assumed
    of_run: bool = False  # then a table need not have these columns, and h is settled


_PLANCK = Cosmology(0.6774, 0.3089)
_TNG = Preset(length_unit="kpc/h", mass_unit="1e10msun/h", cosmology=_PLANCK, is_public=True)
_PRESETS = {
    None: Preset(),
    "uchuu": replace(
        _TNG,
        position=ROCKSTAR.position,
        velocity=ROCKSTAR.velocity[0],
        mass=ROCKSTAR.mass[0],
        length_unit="mpc/h",
        mass_unit="msun/h",
    ),
    "tng-haloes": replace(_TNG, position=GROUPS.position, mass="Group_M_Crit200"),
    "tng-galaxies": replace(_TNG, position=SUBFIND.position, mass="SubhaloMassType:5"),  # the stars
}


def preset_for(name: PresetName | None) -> Preset:
    if name not in _PRESETS:
        raise AvismError(f"there is no preset {name!r}; choose uchuu, tng-haloes or tng-galaxies")
    return _PRESETS[name]
