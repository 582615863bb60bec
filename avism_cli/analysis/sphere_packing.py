"""Taking the largest sphere, then the largest that overlaps none before it, and so on.

The radii are searched band by band, from the largest down. Within a band, every block finds its own best sphere. A
sphere is taken if no block with a larger one is near enough to touch it, and the blocks whose spheres it overlaps
search again. Taking the spheres one at a time would give the same list, so the list does not depend on the threads.
"""

from itertools import product

import numpy as np

from ..model.grid import Array
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from .pairs import SortedPoints
from .sphere_coverage import Band
from .sphere_search import LAST_STEP, UNSEARCHED, SphereLimits, Workspace, block_centre, search_blocks

_IMAGES = np.array(list(product((-1, 0, 1), (-1, 0, 1), (-1, 0, 1), (0,))))
# Where a sphere holds hundreds of tracers, a shallow search on merged tracers first rules out most blocks. That search
# allows denser spheres, since merging moves the tracers a little.
_MERGED_PER_RADIUS, _SCREEN_LEVEL, _SCREEN_DENSITY = 3, 2, 1.1


def pack_band(band: Band, limits: SphereLimits, tracers: SortedPoints, spacing: float, taken: Array) -> Array:
    """Find the spheres (n, 4) of one band, which overlap none of those that were `taken` before.

    `spacing` is the mean distance between the tracers.
    """
    blocks = np.arange(band.blocks)
    best = np.zeros((band.blocks, 4))
    found = np.empty((0, 4))
    merged = _merged(tracers, band, spacing)
    if merged is not None:
        screen = limits._replace(density=_SCREEN_DENSITY * limits.density, screens_at=_SCREEN_LEVEL)
        best[:, 3] = UNSEARCHED
        blocks = _search(blocks, band, screen, merged, taken, best)
    best[blocks, 3] = UNSEARCHED
    while True:
        blocks = _search(blocks, band, limits, tracers, np.vstack([taken, found]), best)
        if len(blocks) == 0:
            return found
        first = np.empty(len(blocks), bool)
        _mark_first(blocks, band, tracers.cells.periodic, best, first)
        found = np.vstack([found, best[blocks[first]]])


def _search(blocks: Array, band: Band, limits: SphereLimits, tracers: SortedPoints, taken: Array, best: Array) -> Array:
    """Bring the best sphere of each of these blocks up to date. Returns the blocks that still have one."""
    reach = LAST_STEP * band.high + band.side
    plane = band.counts[0] * band.counts[1]
    room = 2**14
    if tracers.cells.periodic:
        taken = _with_images(taken, tracers.cells.box, reach)

    def search(part: slice) -> None:
        nonlocal room
        own = blocks[part]
        below, above = band.corner[2] + (own[[0, -1]] // plane + 0.5) * band.side
        near = taken[np.abs(taken[:, 2] - (below + above) / 2) < taken[:, 3] + reach + (above - below) / 2]
        while len(own):
            scratch = Workspace.of(room, len(near), tracers.max_stretches(reach))
            own = own[search_blocks(own, band, limits, tracers.cells, near, scratch, best) :]
            room = max(room, len(scratch.tracers) * (2 if len(own) else 1))

    threads.each(search, threads.shares(len(blocks), 8, 8 + band.counts[2] // 4))
    return blocks[best[blocks, 3] > 0]


def _merged(tracers: SortedPoints, band: Band, spacing: float) -> SortedPoints | None:
    """Merge the tracers of each small cell at their centre of mass, if that makes them far fewer."""
    rows, _, _, box, periodic = tracers.cells
    cells = int(_MERGED_PER_RADIUS * box / band.low) + 1
    per_cell = (box / cells / spacing) ** 3
    if per_cell < 2 or cells**3 > 4 * len(rows):  # the latter bounds the memory, if a survey fills little of its box
        return None
    sums = np.zeros((cells**3, 4))
    _add_to_cells(rows, cells, box, sums)
    sums = sums[sums[:, 3] > 0].T
    return SortedPoints(sums[:3] / sums[3], [sums[3]], box, periodic, 2 * band.low)


@kernel
def _add_to_cells(rows: Array, cells: int, box: float, sums: Array) -> None:
    for row in rows:
        cell = 0
        for axis in range(3):
            cell = cell * cells + min(max(int((row[2 - axis] / box + 0.5) * cells), 0), cells - 1)
        for axis in range(3):
            sums[cell, axis] += row[3] * row[axis]
        sums[cell, 3] += row[3]


def _with_images(spheres: Array, box: float, reach: float) -> Array:
    """Give the spheres, and their periodic images that come within `reach` of the box."""
    images = (spheres + box * _IMAGES[:, None]).reshape(-1, 4)
    return images[np.abs(images[:, :3]).max(axis=1) < box / 2 + reach + images[:, 3]]


@kernel
def _mark_first(blocks: Array, band: Band, periodic: bool, best: Array, first: Array) -> None:
    for index, block in enumerate(blocks):
        first[index] = _comes_first(block, band, periodic, best)


@helper
def _comes_first(block: int, band: Band, periodic: bool, best: Array) -> bool:
    """Whether this block's sphere is safe from every larger one, wherever in its own block that one may still move."""
    (nx, ny, nz), sphere, centre = band.counts, best[block], block_centre(band, block)
    steps = int(2 * LAST_STEP * band.high / band.side) + 1
    for k, j, i in np.ndindex(2 * steps + 1, 2 * steps + 1, 2 * steps + 1):
        x, y, z = block % nx + i - steps, block // nx % ny + j - steps, block // (nx * ny) + k - steps
        if periodic or (0 <= x < nx and 0 <= y < ny and 0 <= z < nz):
            other = (z % nz * ny + y % ny) * nx + x % nx
            if best[other, 3] > sphere[3] or (best[other, 3] == sphere[3] and other < block):
                gap2 = 0.0
                for axis, step in enumerate((i, j, k)):
                    gap2 += max(abs(centre[axis] + (step - steps) * band.side - sphere[axis]) - band.side / 2, 0) ** 2
                if gap2 < (sphere[3] + best[other, 3]) ** 2:
                    return False
    return True
