"""What the headers of Arepo, Gadget-4 and SWIFT files say, in this package's units."""

import math
from dataclasses import dataclass
from typing import Any

from ..formats.hdf5 import attribute, of_type
from ..model.errors import AvismError

_MPC, _MSUN, _KM = 3.0856776e24, 1.98841e33, 1e5  # in cgs


@dataclass(frozen=True)
class Header:
    """Facts that the file does not state are None."""

    redshift: float
    hubble: float | None
    box: float | None  # comoving Mpc
    files: int | None
    total: int | None  # particles of the type, in all files
    particle_mass: float  # Msun; 0 if the particles have their own
    to_mpc: float
    to_km_s: float  # peculiar
    to_msun: float


def read_header(file: Any, kind: int, swift: bool, default_hubble: float) -> Header:
    """`kind` is the number in PartTypeN. A file that has SWIFT's units is taken as SWIFT's whatever `swift` says."""
    if "Header" not in file:
        raise AvismError("there is no /Header, so this is no snapshot; check the file")
    redshift, scale_factor = attribute(file, "Redshift"), attribute(file, "Scale-factor") or attribute(file, "Time")
    if redshift is None and scale_factor:
        redshift = 1 / scale_factor - 1
    if redshift is None or not -1 < redshift < math.inf:
        raise AvismError(f"the header's Redshift is {redshift}; it must be present, finite and above -1")
    redshift = max(float(redshift), 0.0)

    if swift or attribute(file, "Unit length in cgs (U_L)"):
        hubble, length, time = (
            attribute(file, "h"),
            attribute(file, "Unit length in cgs (U_L)"),
            attribute(file, "Unit time in cgs (U_t)"),
        )
        to_mpc = _in_units(length, _MPC, 1.0)
        to_km_s = _in_units(length / time if length and time else None, _KM, 1.0)
        to_msun = _in_units(attribute(file, "Unit mass in cgs (U_M)"), _MSUN, 1e10)
    else:
        hubble = attribute(file, "HubbleParam")
        to_mpc = _in_units(attribute(file, "UnitLength_in_cm"), _MPC, 1e-3) / (hubble or default_hubble)
        to_km_s = _in_units(attribute(file, "UnitVelocity_in_cm_per_s"), _KM, 1.0) / math.sqrt(1 + redshift)
        to_msun = _in_units(attribute(file, "UnitMass_in_g"), _MSUN, 1e10) / (hubble or default_hubble)
        if hubble == 1 and attribute(file, "Hubble"):  # Gadget-4 in units that have no h
            hubble = None

    box, files, total = (
        attribute(file, "BoxSize"),
        attribute(file, "NumFilesPerSnapshot"),
        of_type(file, "NumPart_Total", kind),
    )
    if total is not None:
        total = int(total) + (int(of_type(file, "NumPart_Total_HighWord", kind) or 0) << 32)
    return Header(
        redshift=redshift,
        hubble=hubble,
        box=None if box is None else box * to_mpc,
        files=None if files is None else int(files),
        total=total,
        particle_mass=(of_type(file, "MassTable", kind) or 0.0) * to_msun,
        to_mpc=to_mpc,
        to_km_s=to_km_s,
        to_msun=to_msun,
    )


def _in_units(cgs: float | None, unit: float, default: float) -> float:
    """Codes differ in the last digits of their constants, so a near power of ten is taken as exact."""
    if cgs is None:
        return default
    if cgs <= 0:
        raise AvismError(f"a unit in the header is {cgs}; units must be positive")
    power = 10.0 ** round(math.log10(cgs / unit))
    return power if math.isclose(cgs / unit, power, rel_tol=1e-3) else cgs / unit
