"""The methods and their rules. All other code reads these rules, and never compares a method's name."""

from typing import Literal, NamedTuple

Method = Literal["avism", "stable", "basins", "isotropic"]


class Rules(NamedTuple):
    # The function of `finder/level.py` that goes from the fields to the voids' cells.
    steps: Literal["merged cubes", "basins of cubes", "basins of spheres"]
    # The voids are those of avism.x. Its SPH deposit stops at periodic faces, and its divergence ignores a mask.
    avism_x: bool = False
    # Ties among seeds, cubes, nearest voids and the voids around a hole go by the fields, not by storage order.
    ties_by_fields: bool = True
    # A cube that comes within two cells of the frame's edge is dropped, rather than stopped at the edge.
    drops_at_edge: bool = False
    # Beside a mask, walls are left out in an order that depends on the direction.
    mask_opens_walls: bool = False
    # A periodic box is padded with copies of itself, rather than wrapped.
    pads: bool = False
    # The voids are split by the basins of the smoothed density, so the smoothing matters.
    splits: bool = False
    # The void cells are those of spheres, which need several cells from one tracer to the next.
    spheres: bool = False


RULES: dict[Method, Rules] = {
    "avism": Rules(
        "merged cubes", avism_x=True, ties_by_fields=False, drops_at_edge=True, mask_opens_walls=True, pads=True
    ),
    "isotropic": Rules("basins of spheres", splits=True, spheres=True),
    "stable": Rules("merged cubes"),
    "basins": Rules("basins of cubes", splits=True),
}
