"""What is known about the halo and galaxy catalogues of public simulations."""

from dataclasses import dataclass, replace
from typing import Literal

from ..formats.units import Unit
from ..model.errors import AvismError
from ..model.parameters import Cosmology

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
    group_dataset: str | None = None  # that a group catalogue's chunk has if it has rows
    flag: str | None = None  # a column that, where present, is 0 for objects that are not real
    redshift: float = 0.0
    weight: str = "none"
    of_run: bool = False  # then a table need not have these columns, and h is settled


_PLANCK = Cosmology(0.6774, 0.3089)
_TNG = Preset(length_unit="kpc/h", mass_unit="1e10msun/h", cosmology=_PLANCK)
_PRESETS = {
    None: Preset(),
    "uchuu": Preset("x,y,z", "vx,vy,vz", "Mvir", "mpc/h", "msun/h", cosmology=_PLANCK),
    "tng-haloes": replace(
        _TNG,
        position="GroupPos",
        velocity="GroupVel",
        mass="Group_M_Crit200",
        velocity_unit="km/s/a",
        group_dataset="Group/GroupPos",
    ),
    "tng-galaxies": replace(
        _TNG,
        position="SubhaloPos",
        velocity="SubhaloVel",
        mass="SubhaloMassType:5",  # the stars
        group_dataset="Subhalo/SubhaloPos",
        flag="SubhaloFlag",
    ),
}


def preset_for(name: PresetName | None) -> Preset:
    if name not in _PRESETS:
        raise AvismError(f"there is no preset {name!r}; choose uchuu, tng-haloes or tng-galaxies")
    return _PRESETS[name]
