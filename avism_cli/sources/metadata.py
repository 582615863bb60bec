"""What a file states about its units and its universe, and how an option is held against that.

The HDF5 files of Arepo, Gadget, GIZMO and SWIFT each have their own names for these values.
"""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import LEAVE_IT_OUT, AvismError, Option, Unstated, quote
from ..model.parameters import Cosmology, checked_redshift
from ..model.units import Unit, cgs_unit
from .hdf5 import attribute, of_type

log = logging.getLogger("avism")

ROUNDING = 1e-4  # two values that differ by a smaller share are the same
_KINDS = ("length", "mass", "velocity")

# Each code's names for a dataset's size in cgs, and for its powers of h and of the scale factor.
_SCALINGS = [
    ("to_cgs", "h_scaling", "a_scaling"),
    ("CGSConversionFactor", "h-scale-exponent", "aexp-scale-exponent"),
    ("Conversion factor to CGS (not including cosmological corrections)", "h-scale exponent", "a-scale exponent"),
]


# For each option, the keys of a header that look as if they stated its value.
_LOOKALIKES = {
    "hubble": r".*hubble.*|h_?(val|0|100|small|little)?|little_?h",
    "omega-matter": r".*omega_?(m|0|matter|cdm|dm).*|om0?",
    "redshift": r".*(redshift|scale.?factor|scalefac|aexp|expansion).*|time|z|a|z_?snap",
    "length-unit": r".*(length|dist|pos).*(unit|_?in_?[ckm]|_to_).*|.*unit.*(length|dist|pos|_l\b).*|l?units?",
    "mass-unit": r".*mass.*(unit|_?in_?[gm]|_to_).*|.*unit.*(mass|_m\b).*|munits?",
    "box": r".*(box|period).*",
}
_UNIVERSE = [  # each quantity with its option, and the value that is assumed for it
    ("h", "hubble", Cosmology.hubble),
    ("Omega_m", "omega-matter", Cosmology.omega_matter),
    ("the redshift", "redshift", 0.0),
]
_SMALLEST_BOX, _LARGEST_BOX = 1.5, 2e4  # Mpc


class Tolerance(NamedTuple):
    """Two values contradict each other if they differ by more than this share and this amount."""

    share: float
    amount: float = 0.0


OF_COSMOLOGY = Tolerance(0.01, 0.005)  # for h, Omega_m and the redshift
OF_BOX = Tolerance(0.002)
OF_FINISHED_BOX = Tolerance(0.005)  # between a table or a run, and another run


@dataclass(frozen=True)
class Metadata:
    """What a file does not state is None."""

    hubble: float | None = None
    omega_matter: float | None = None
    redshift: float | None = None
    box: float | None = None  # in `box_unit`, or else in the unit of the positions
    box_unit: Unit | None = None
    particle_mass: float | None = None  # in Msun, if a snapshot's header states one mass for all its rows
    omega_lacking: float | None = None  # if the rows are a snapshot's dark matter, the part of Omega_m that is not
    keys: dict[str, Any] = field(default_factory=dict, compare=False)  # every single value in the header, by its name


def read_metadata(file: Any) -> Metadata:
    redshift, scale_factor = attribute(file, "Redshift"), attribute(file, "Scale-factor") or attribute(file, "Time")
    if redshift is None and scale_factor:
        redshift = 1 / scale_factor - 1
    hubble = attribute(file, "h") if is_swift(file) else attribute(file, "HubbleParam")
    if hubble == 1 and (constant := attribute(file, "Hubble")):  # Gadget-4 in units that have no h
        units = code_units(file)
        known = "length" in units and "velocity" in units
        hubble = constant * units["velocity"].size / units["length"].size / 100 if known else None
        hubble = None if hubble is None or math.isclose(hubble, 1) else hubble
    sides = [side for axis in range(3) if (side := of_type(file, "BoxSize", axis))]
    if sides and max(sides) > 1.0001 * min(sides):
        shape = " x ".join(f"{side:g}" for side in sides)
        raise AvismError(f"the box is {shape}, and avism needs a cube; save the particles as a table, and convert that")
    omega = next(filter(None, (attribute(file, name) for name in ("Omega0", "Omega_m", "Omega_Matter"))), None)
    return Metadata(hubble or None, omega, redshift, sides[0] if sides else None, code_units(file).get("length"))


def is_swift(file: Any) -> bool:
    return bool(attribute(file, "Unit length in cgs (U_L)"))


def is_pkdgrav(file: Any) -> bool:
    return "Header" in file and "PKDGRAV version" in file["Header"].attrs


def code_units(file: Any) -> dict[str, Unit]:
    """Read the units of length, mass and velocity that the header states, without any scale factor."""
    if is_swift(file):
        length, time = attribute(file, "Unit length in cgs (U_L)"), attribute(file, "Unit time in cgs (U_t)")
        sizes = (length, attribute(file, "Unit mass in cgs (U_M)"), length / time if time else None)
        h = 0
    elif attribute(file, "UnitLength_In_CGS"):  # GIZMO has divided its length and mass by h
        length, mass, speed = (attribute(file, f"Unit{kind}_In_CGS") for kind in ("Length", "Mass", "Velocity"))
        hubble = attribute(file, "HubbleParam")
        sizes = (length * (hubble or 1), mass and mass * (hubble or 1), speed)
        h = -1 if hubble else 0
    else:
        names = ("UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s")
        length, mass, speed = (attribute(file, name) for name in names)
        sizes = (length, mass, speed)
        h = 0 if attribute(file, "HubbleParam") == 1 else -1
    stated = [(kind, size) for kind, size in zip(_KINDS, sizes, strict=True) if size is not None]
    return {kind: cgs_unit(kind, size, 0 if kind == "velocity" else h) for kind, size in stated}


def dataset_unit(dataset: Any, kind: str) -> Unit | None:
    """Read the unit that a dataset's own attributes state, for a quantity of this kind."""
    for names in _SCALINGS:
        values = [np.ravel(dataset.attrs.get(name, ())) for name in names]
        if kind in _KINDS and all(value.size == 1 and value.dtype.kind in "iuf" for value in values):
            size, h, a = (float(value[0]) for value in values)
            if size:  # Arepo writes zeros for a quantity that it has no scalings for
                is_physical = np.any(dataset.attrs.get("Value stored as physical", False))  # as SWIFT and SOAP say
                a = 0.0 if is_physical else a
                return cgs_unit(kind, size, h, a - 1 if kind == "length" else a)  # our lengths are comoving
    return None


def settled(what: str, given: Any, stated: Any, option: str, tolerance: Tolerance = OF_COSMOLOGY) -> Any:
    """Give the value of an option, or else the one that the file states. A contradiction is refused."""
    if difference := hold_against_file(what, given, stated, Option(option), tolerance=tolerance):
        log.warning("%s; the option is used", difference)
    return stated if given is None else given


def hold_against_file(
    what: str,
    given: Any,
    stated: Any,
    source: str,
    *,
    may_differ: bool = False,
    remedy: str = LEAVE_IT_OUT,
    tolerance: Tolerance = OF_COSMOLOGY,
) -> str | None:
    """Hold a `given` value against the one that a file has `stated`. Either may be None, which agrees with anything.

    A contradiction is refused, unless the two `may_differ`. Any other difference beyond rounding is returned as a
    sentence, for the caller's warning. `what` names the quantity, and `source` is the option or "the config".
    """
    if given is None or stated is None:
        return None
    if isinstance(given, Unit):
        differs = contradiction = not stated.agrees_with(given)
        given, stated = quote(given.text), quote(stated.text)
    elif isinstance(given, str):
        differs = contradiction = given != stated
    else:
        differs = not math.isclose(given, stated, rel_tol=ROUNDING, abs_tol=1e-6)
        contradiction = contradicts(given, stated, tolerance)
        given, stated = f"{given:.7g}", f"{stated:.7g}"
    difference = f"{what} is {stated} in the file but {given} in {source}"
    if contradiction and not may_differ:
        raise AvismError(f"{difference}; {remedy}")
    return difference if differs else None


def contradicts(given: float, stated: float, tolerance: Tolerance = OF_COSMOLOGY) -> bool:
    """Say whether two numbers differ by more than a user's rounding explains."""
    return not math.isclose(given, stated, rel_tol=tolerance.share, abs_tol=tolerance.amount)


def choose_universe(stated: Metadata, given: Metadata, usual: Metadata) -> tuple[Cosmology, float, list[str]]:
    """Give the cosmology, the redshift, and the options for which a value has been assumed.

    Each value is the one that the user has `given`, or else the one that the file has `stated`, or else the `usual`.
    """
    stated = replace(stated, redshift=stated.redshift and max(stated.redshift, 0.0))
    values, choices, assumed = [], [], []
    for what, option, last_resort in _UNIVERSE:
        name = option.replace("-", "_")
        own = getattr(given, name)
        value = settled(what, own, getattr(stated, name), option)
        source = " (the file's)" if own is None else ""
        if value is None:
            value, source = getattr(usual, name), " (the default)"
        if value is None:
            value = last_resort
            assumed.append(option)
        values.append(value)
        choices.append(f"--{option} {value:g}{source}")
    log.info("%s", ", ".join(choices))
    return Cosmology(*values[:2]), checked_redshift(values[2]), assumed


def require_stated(
    keys: Mapping[str, object], assumed: Iterable[str], needed: Iterable[str], needs_side: bool = False
) -> None:
    """Ask for the options that are `needed`, and for those `assumed` whose value a key of the header seems to state.

    With `needs_side`, the side of the box is unknown, which matters only if the box is periodic.
    """
    missing, unknown_keys = list(needed), []
    for option in assumed:
        found = [key for key in keys if re.fullmatch(_LOOKALIKES[option], key.rpartition("/")[2], re.IGNORECASE)]
        missing += [option] if found else []
        unknown_keys += [quote(f"{key} = {str(keys[key]).strip()}") for key in found[:3]]
    remark = ""
    if "length-unit" in missing and "hubble" in assumed and "hubble" not in missing:
        remark = f", and also {Option('hubble')} if that unit holds h"
    if needs_side and "periodic" in missing:
        remark += f". A periodic box also needs {Option('box')}"
    if unknown_keys:
        remark += f". The header has {', '.join(unknown_keys)}, which avism does not know"
    if missing:
        raise Unstated(missing, remark)


def require_plausible_box(side: float) -> None:
    if not _SMALLEST_BOX < side < _LARGEST_BOX:
        raise AvismError(
            f"the box has a side of {side:.6g} Mpc, which no simulation of voids has; correct {Option('length-unit')} "
            f"or {Option('box')}"
        )
