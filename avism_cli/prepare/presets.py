"""What is known about the halo and galaxy catalogues of public simulations."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..model.errors import AvismError, reading
from ..model.parameters import Cosmology
from .units import LengthUnit, MassUnit

PresetName = Literal["uchuu", "tng-haloes", "tng-galaxies"]


@dataclass(frozen=True)
class Preset:
    """Defaults for a converter's arguments, and the files that hold rows. `box` is in the length unit."""

    files: list[Path]
    position: str | None = None
    velocity: str | None = None
    mass: str | None = None
    length_unit: LengthUnit = "mpc"
    mass_unit: MassUnit = "msun"
    box: float | None = None
    cosmology: Cosmology = Cosmology()
    redshift: float = 0.0
    to_km_s: float = 1.0


def preset_for(name: PresetName | None, files: list[Path]) -> Preset:
    if name is None:
        return Preset(files)
    if name == "uchuu":
        return Preset(files, "x,y,z", "vx,vy,vz", "Mvir", "mpc/h", "msun/h", cosmology=Cosmology(0.6774, 0.3089))
    if name not in ("tng-haloes", "tng-galaxies"):
        raise AvismError(f"there is no preset {name!r}; choose uchuu, tng-haloes or tng-galaxies")
    return _tng(files[0], haloes=name == "tng-haloes")


def _tng(path: Path, haloes: bool) -> Preset:
    """`path` is the group catalogue's folder or any one of its chunks."""
    from ..formats.hdf5 import attribute, open_file

    if path.is_dir():
        found = sorted([*path.glob("fof_subhalo_tab_*.hdf5"), *path.glob("groups_*.hdf5")])
        if len({chunk.name.partition(".")[0] for chunk in found}) != 1:
            raise AvismError(
                f"{path}: expected the fof_subhalo_tab chunks of one snapshot there; name one of the chunks"
            )
        path = found[0]
    with reading(path), open_file(path) as file:
        box, hubble, redshift = (attribute(file, name) for name in ("BoxSize", "HubbleParam", "Redshift"))
        if None in (box, hubble, redshift):
            raise AvismError("the header lacks BoxSize, HubbleParam or Redshift, so this is no group catalogue")
        cosmology = Cosmology(hubble, attribute(file, "Omega0") or 0.3089)
        count = int(attribute(file, "NumFiles") or 1)

    chunked = re.fullmatch(r"(.*)\.\d+\.hdf5", path.name)
    files = []
    for index in range(count if chunked else 1):
        chunk = path.with_name(f"{chunked[1]}.{index}.hdf5") if chunked else path
        with reading(chunk), open_file(chunk) as file:
            stated = attribute(file, "Ngroups_ThisFile" if haloes else "Nsubgroups_ThisFile")
            if stated or ("Group/GroupPos" if haloes else "Subhalo/SubhaloPos") in file:
                files.append(chunk)
    if not files:
        raise AvismError(f"{path}: the catalogue has no {'haloes' if haloes else 'subhaloes'}")
    # GroupVel is stored times the scale factor, and stars are the fifth particle type.
    position, velocity, mass = (
        ("GroupPos", "GroupVel", "Group_M_Crit200") if haloes else ("SubhaloPos", "SubhaloVel", "SubhaloMassType:5")
    )
    redshift = max(redshift, 0.0)
    return Preset(
        files, position, velocity, mass, "kpc/h", "1e10msun/h", box, cosmology, redshift, 1 + redshift * haloes
    )
