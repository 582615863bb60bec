"""Masking the parts of a survey that are less deep than the rest.

A survey's mask starts as its footprint times one range of distances. A ball inside that mask was not observed if it
holds no random point although many are expected in it.
"""

import numpy as np

from ..finder.sphere_growth import MAX_RADIUS, distances_from
from ..model.catalogue import sphere_radius
from ..model.grid import Array, Grid, bounding_part
from ..runtime import threads
from ..selection.sky_model import RadialSelection
from ..tracers import Tracers

_PER_BALL, _MIN_RADIUS = 40, 1.5  # the randoms that a ball should hold, and its minimum radius in cells
_TRIAL_RANDOMS, _TRIAL_CELLS = 2**20, 192  # of a first, coarse search, which finds nothing in most surveys
_NOTABLE = 5e-4  # as a share of the mask


def mask_shallow_parts(mask: Array, grid: Grid, observer: Array, randoms: Tracers, radial: RadialSelection) -> float:
    """Remove the cells [z, y, x] that the randoms do not reach, and give their share of the mask.

    The randoms lie around the observer, whose position in the box is `observer`.
    """
    part = bounding_part(mask, 1)
    block, start = mask[part], np.array([grid.centres[each.start] for each in part]) - observer[::-1]
    step = -(-round(np.cbrt(block.size)) // _TRIAL_CELLS)
    coarse = block[::step, ::step, ::step]
    unobserved = _unobserved(coarse, start, step * grid.spacing, randoms.sample(_TRIAL_RANDOMS), radial)
    if np.count_nonzero(unobserved) <= _NOTABLE * np.count_nonzero(coarse):
        return 0.0
    unobserved = _unobserved(block, start, grid.spacing, randoms, radial)
    share = np.count_nonzero(unobserved) / np.count_nonzero(block)
    block &= ~unobserved
    return share


def _unobserved(mask: Array, start: Array, spacing: float, randoms: Tracers, radial: RadialSelection) -> Array:
    """Flag the cells in empty balls. The first cell's centre is at `start` (z, y, x) from the observer."""
    is_occupied = np.zeros(mask.shape, bool)

    def mark(rows: slice) -> None:
        cells = np.rint((randoms.position[::-1, rows] - start[:, None]) / spacing).astype(np.intp)
        is_occupied.ravel()[np.ravel_multi_index(tuple(cells), mask.shape, mode="clip")] = True

    threads.each(mark, threads.spans(len(randoms), 2**18))
    z, y, x = (first + spacing * np.arange(cells) for first, cells in zip(start, mask.shape, strict=True))
    volumes = np.diff(radial.edges**3)
    shares = radial.density / (radial.density @ volumes)  # of the randoms, per unit of those volumes
    volume_per_unit = np.count_nonzero(mask) * spacing**3 / volumes.sum()
    radii = sphere_radius(_PER_BALL * volume_per_unit / np.maximum(len(randoms) * shares, 1e-30)) / spacing
    squared_radii = radii.clip(_MIN_RADIUS, MAX_RADIUS - 1) ** 2

    def compare(squares: Array, among: Array, factor: float) -> Array:
        """Flag the cells `among` some, where the squared distances exceed a multiple of the ball's squared radius."""
        flags = np.zeros(mask.shape, bool)

        def fill(plane: int) -> None:
            rows, columns = np.nonzero(among[plane] & (squares[plane] > factor * squared_radii.min()))
            shells = radial.shell_of(np.sqrt(z[plane] ** 2 + y[rows] ** 2 + x[columns] ** 2))
            flags[plane, rows, columns] = squares[plane, rows, columns] > factor * squared_radii[shells]

        threads.each(fill, range(len(mask)))
        return flags

    centres = compare(distances_from(is_occupied, False), mask, 1.0)
    if centres.any():  # a ball that lies mostly outside the mask is empty by chance
        centres = compare(distances_from(~mask, False), centres, 0.25)
    return mask & ~compare(distances_from(centres, False), mask, 1.0) if centres.any() else centres
