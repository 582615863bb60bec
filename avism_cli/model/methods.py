"""The methods and their rules. All other code reads these rules, and never compares a method's name."""

from typing import Literal, NamedTuple, get_args

from .errors import AvismError, Option, quote

Method = Literal["avism", "isotropic", "fortran"]
StoredMethod = Literal[Method, "stable", "basins"]  # stored runs can name the last two, which cannot be run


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
