"""The Gaussian scheme: triangular-shaped clouds, smoothed further until their total width is the wanted one.

No neighbour is searched. The smoothing is linear, so it can follow any number of batches, or a sum over ranks.

A survey's Gaussian is widened where its tracers are sparser than on average, so that shot noise is alike everywhere.
The local spacing comes from the randoms, in coarse blocks. The data and the randoms are smoothed further in a few
steps. Each cell takes their ratio between the two steps that enclose its width. A task owns its planes.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.grid import Array, Grid, Part
from ..model.inputs import Particles
from ..runtime import threads
from ..runtime.blur import blur, gaussian_taps
from ..runtime.kernels.jit import helper, kernel

_CLOUD_VARIANCE = 0.25  # along an axis, in cells squared
# In standard deviations. A cell that no tracer reaches has no velocity, so the flow reaches further than the mass.
_MASS_REACH, _FLOW_REACH = 4, 6

_BLOCK_PER_WIDTH = 3.0
_STEP, _MAX_STEPS = 1.5, 3  # each step widens the Gaussian by this factor
_MIN_STEP = 0.1  # a smaller part of a step is not worth another smoothing


def smooth_clouds(sums: Array, grid: Grid, width: float) -> None:
    """Smooth the sums of `tsc.add_clouds` in place, to a standard deviation of `width` Mpc.

    An open face is a mirror, which conserves the mass.
    """
    mass, *flow = sums
    sigma = _sampled_sigma((width / grid.spacing) ** 2 - _CLOUD_VARIANCE)
    for field in (mass, *flow):
        reach = int(np.ceil((_MASS_REACH if field is mass else _FLOW_REACH) * sigma))
        smooth(field, sigma, reach, grid.periodic)


def smooth(field: Array, sigma: float, reach: int, periodic: bool) -> None:
    """Smooth a float32 field in place. The lengths are in cells."""
    sources = [np.pad(np.arange(size), reach, "wrap" if periodic else "symmetric") for size in field.shape]
    blur(field, gaussian_taps(sigma, reach), sources, [np.ones(size, np.float32) for size in field.shape])


def _sampled_sigma(variance: float) -> float:
    """Give the sigma of a Gaussian that has this variance when it is sampled at whole cells."""
    if variance > 0.5:
        return float(np.sqrt(variance))
    sigmas = np.linspace(0.2, 0.75, 56)
    return float(np.interp(variance, [gaussian_taps(each, 4) @ np.arange(-4, 5) ** 2 for each in sigmas], sigmas))


class TracerWeights(NamedTuple):
    """The tracers' number and summed weight in blocks [z, y, x]. Weights hide a low density, but not its noise."""

    counts: Array
    sums: Array

    @classmethod
    def of(cls, batches: Iterable[Particles], grid: Grid, width: float) -> "TracerWeights":
        side = _block_side(grid, width)
        shape = (-(-grid.cells // side),) * 3
        counts, sums = np.zeros(math.prod(shape)), np.zeros(math.prod(shape))
        for tracers in batches:
            blocks = np.ravel_multi_index(tuple(grid.cell(tracers.position[::-1]) // side), shape)
            counts += np.bincount(blocks, tracers.mass > 0, len(counts))
            sums += np.bincount(blocks, tracers.mass, len(sums))
        return cls(counts.reshape(shape), sums.reshape(shape))


class Widening(NamedTuple):
    steps: Array  # for each block [z, y, x], the steps by which the width grows
    side: int  # of a block, in cells
    corner: tuple[int, int, int]  # the cell at which the fields start
    width: float  # at the mean spacing, in cells

    @classmethod
    def of(
        cls, randoms: Array, mask: Array, weights: TracerWeights, part: Part, grids: tuple[Grid, Grid], width: float
    ) -> "Widening":
        """Find the steps from the smoothed randoms in this `part`. `grids` are the first level's and their own."""
        first, grid = grids
        side = _block_side(first, width) * grid.cells // first.cells
        corner = part[0].start, part[1].start, part[2].start
        expected, volume = (np.zeros(weights.counts.shape, np.float32) for _ in range(2))
        threads.each(lambda z: _add_blocks(randoms, mask, corner, side, z, expected, volume), range(len(volume)))
        is_inside = volume > 0
        mean = expected.sum(dtype=float) / volume.sum(dtype=float)
        # The weights are relative to their mean, which an empty block keeps.
        counts = weights.counts.astype(np.float32)
        sums = (weights.sums * (weights.counts.sum() / weights.sums.sum())).astype(np.float32)
        for field in (expected, volume, counts, sums):
            smooth(field, 1.0, 3, periodic=False)
        is_known = (expected > 0) & (volume > 0)
        sparseness = np.ones_like(expected)
        sparseness[is_known] = mean * volume[is_known] / expected[is_known] * ((sums + 0.5) / (counts + 0.5))[is_known]
        steps = (np.log(sparseness) / (3 * math.log(_STEP))).clip(0, _MAX_STEPS)
        count = math.ceil(np.quantile(steps[is_inside], 0.999) - _MIN_STEP)
        return cls(steps.clip(max=max(count, 0)), side, corner, width / grid.spacing)

    def apply(self, ratio: Array, data: Array, randoms: Array, mask: Array) -> None:
        """Turn the `ratio` of the data and the randoms into that at the local width. This uses both up."""
        for step in range(math.ceil(self.steps.max())):
            sigma = self.width * _STEP**step * math.sqrt(_STEP**2 - 1)
            for field in (data, randoms):
                smooth(field, sigma, math.ceil(3 * sigma), periodic=False)
            self._mix_in(step, ratio, (data, randoms, mask))

    def _mix_in(self, step: int, ratio: Array, fields: tuple[Array, Array, Array]) -> None:
        def mix(planes: slice) -> None:
            row = np.empty(len(self.steps), np.float32)
            _mix(fields, self.steps, self.corner, self.side, step, planes.start, planes.stop, row, ratio)

        threads.each(mix, threads.shares(len(ratio)))


def _block_side(grid: Grid, width: float) -> int:
    return max(round(_BLOCK_PER_WIDTH * width / grid.spacing), 4)


@kernel
def _add_blocks(
    randoms: Array, mask: Array, corner: tuple[int, int, int], side: int, layer: int, expected: Array, volume: Array
) -> None:
    """Sum one layer of blocks. What the smoothing has carried out of the mask counts too."""
    for z in range(max(layer * side - corner[0], 0), min((layer + 1) * side - corner[0], len(mask))):
        for y in range(mask.shape[1]):
            row, values, inside = (y + corner[1]) // side, randoms[z, y], mask[z, y]
            for block in range(corner[2] // side, (corner[2] + len(inside) - 1) // side + 1):
                total, cells = np.float32(0), 0
                for x in range(max(block * side - corner[2], 0), min((block + 1) * side - corner[2], len(inside))):
                    total += values[np.uint64(x)]
                    cells += inside[np.uint64(x)]
                expected[layer, row, block] += total
                volume[layer, row, block] += cells


@kernel
def _mix(
    fields: tuple[Array, Array, Array],
    steps: Array,
    corner: tuple[int, int, int],
    side: int,
    step: int,
    first: int,
    end: int,
    row: Array,
    ratio: Array,
) -> None:
    """Move each cell's ratio towards that of the wider fields, by the part of this step that the cell needs."""
    data, randoms, mask = fields
    for z in range(first, end):
        k0, k1, w = _between_blocks(z + corner[0], side, len(steps))
        for y in range(mask.shape[1]):
            j0, j1, v = _between_blocks(y + corner[1], side, len(steps))
            for i in range(len(row)):
                below = (1 - v) * steps[k0, j0, i] + v * steps[k0, j1, i]
                above = (1 - v) * steps[k1, j0, i] + v * steps[k1, j1, i]
                row[i] = (1 - w) * below + w * above
            for x in range(mask.shape[2]):
                if mask[z, y, x] and randoms[z, y, x] > 0:
                    i0, i1, u = _between_blocks(x + corner[2], side, len(steps))
                    share = min(max((1 - u) * row[i0] + u * row[i1] - step, 0.0), 1.0)
                    ratio[z, y, x] += share * (data[z, y, x] / randoms[z, y, x] - ratio[z, y, x])


@helper
def _between_blocks(cell: int, side: int, blocks: int) -> tuple[int, int, float]:
    """The blocks whose centres enclose a cell, and the cell's place between them."""
    place = min(max((cell + 0.5) / side - 0.5, 0.0), blocks - 1.0)
    return int(place), min(int(place) + 1, blocks - 1), place - int(place)
