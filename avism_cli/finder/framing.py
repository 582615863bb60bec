"""The frame in which a method searches: the open box, the box with its padding, or the box wrapped."""

import numpy as np

from ..model.grid import Array
from ..model.inputs import Fields
from ..model.methods import Rules
from ..runtime import threads
from ..runtime.kernels.jit import kernel
from .structures.frame import Frame


def frame_for(fields: Fields, rules: Rules) -> Frame:
    grid = fields.grid
    if not grid.periodic:
        return Frame(grid.cells, corner=fields.corner)
    if rules.pads:
        return Frame(grid.cells, (-grid.padding,) * 3, grid.padding)
    return Frame(grid.cells, _anchor(fields.density), wraps=True)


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
