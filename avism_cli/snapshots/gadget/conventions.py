"""The units that Gadget and its descendants use where a header does not say."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...formats.units import Unit, named_unit
from ..snapshot import OUR_UNITS, Units

USUAL_LENGTHS = ("kpc/h", "mpc/h")


def units_of(stated: Mapping[str, Unit], is_swift: bool) -> Units:
    """SWIFT stores peculiar velocities. The others store them divided by the root of the scale factor."""
    speed = stated.get("velocity", OUR_UNITS.velocity)
    return Units(
        stated.get("length"),
        speed if is_swift else replace(speed, a=0.5, text=f"{speed.text} a^0.5"),
        stated.get("mass") or named_unit("1e10msun" if is_swift else "1e10msun/h", "mass"),
    )


def fitting_length(stored: float | None, box: float, hubble: float, names: Sequence[str] = USUAL_LENGTHS) -> Unit:
    """The unit in which a header's box comes nearest to `box` Mpc."""
    units = [named_unit(name, "length") for name in names]
    return min(units, key=lambda unit: abs(math.log(stored * unit.factor(hubble) / box))) if stored else units[0]
