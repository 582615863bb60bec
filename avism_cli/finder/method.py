"""The rules of each method. The steps of the finder read these rules, and never a method's name."""

from dataclasses import dataclass

import numpy as np

from ..model.grid import Array
from ..model.inputs import Fields
from ..model.parameters import Method
from ..runtime import threads
from ..runtime.jit import kernel
from .structures.frame import Frame


@dataclass(frozen=True)
class Rules:
    # Ties among seeds, cubes, nearest voids and the voids around a hole go by the fields, not by storage order.
    ties_by_fields: bool
    # A cube that comes within two cells of the frame's edge is dropped, rather than stopped at the edge.
    drops_at_edge: bool
    # Beside a mask, walls are left out in an order that depends on the direction.
    mask_opens_walls: bool
    # A periodic box is padded with copies of itself, rather than wrapped.
    pads: bool
    # The void cells are split anew, by the basins of the smoothed density.
    splits: bool = False
    # The void cells are those of spheres around the seeds, and no cubes are grown or merged.
    spheres: bool = False

    def frame(self, fields: Fields) -> Frame:
        grid = fields.grid
        if not grid.periodic:
            return Frame(grid.cells, corner=fields.corner)
        if self.pads:
            return Frame(grid.cells, (-grid.padding,) * 3, grid.padding)
        return Frame(grid.cells, _anchor(fields.density), wraps=True)


RULES: dict[Method, Rules] = {
    "avism": Rules(ties_by_fields=False, drops_at_edge=True, mask_opens_walls=True, pads=True),
    "stable": Rules(ties_by_fields=True, drops_at_edge=False, mask_opens_walls=False, pads=False),
    "basins": Rules(ties_by_fields=True, drops_at_edge=False, mask_opens_walls=False, pads=False, splits=True),
    "isotropic": Rules(
        ties_by_fields=True, drops_at_edge=False, mask_opens_walls=False, pads=False, splits=True, spheres=True
    ),
}


def _anchor(density: Array) -> tuple[int, int, int]:
    """A cell that moves with the field when the box is shifted.

    Starting the frame there makes the result independent of the shift even where the fields tie exactly, as they do
    in an idealised void. On each axis it is the plane from which the planes' checksums read least.
    """
    bits, parts = density.view(np.uint32), threads.shares(len(density))
    partial_sums = np.zeros((len(parts), 3, len(density)), np.uint64)
    threads.each(lambda i: _add_checksums(bits, parts[i].start, parts[i].stop, partial_sums[i]), range(len(parts)))
    checksums = partial_sums.sum(axis=0)
    z, y, x = (
        min(np.flatnonzero(sums == sums.min()), key=lambda at: np.roll(sums, -at).tolist()) for sums in checksums
    )
    return int(z), int(y), int(x)


@kernel
def _add_checksums(bits: Array, first: int, end: int, sums: Array) -> None:
    for z in range(first, end):
        for y in range(len(bits)):
            row, along_x, total = bits[z, y], sums[2], np.uint64(0)
            for x in range(len(row)):
                total += row[x]
                along_x[x] += row[x]
            sums[0, z] += total
            sums[1, y] += total
