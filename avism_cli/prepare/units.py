"""The units that the converters take."""

from typing import Literal

from ..model.errors import AvismError

LengthUnit = Literal["mpc", "mpc/h", "kpc", "kpc/h"]
MassUnit = Literal["msun", "msun/h", "1e10msun", "1e10msun/h"]


def to_mpc(unit: str, hubble: float) -> float:
    return _factor(unit, hubble, {"mpc": 1.0, "kpc": 1e-3})


def to_msun(unit: str, hubble: float) -> float:
    return _factor(unit, hubble, {"msun": 1.0, "1e10msun": 1e10})


def _factor(unit: str, hubble: float, known: dict[str, float]) -> float:
    name = unit.lower().removesuffix("/h")
    if name not in known:
        raise AvismError(f"there is no unit {unit!r}; choose {' or '.join(known)}, with /h or without")
    if not 0 < hubble < 10:
        raise AvismError(f"h is {hubble:g}; give H0 / (100 km/s/Mpc), such as 0.678")
    return known[name] / (hubble if unit.lower().endswith("/h") else 1)
