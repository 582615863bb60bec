"""A narrow range of radii, and the blocks into which its possible centres are divided."""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array

RATIO = 1.25  # of a band's largest radius to its smallest
_SIDE = 0.86  # of a block, in radii: then the block and the band leave a sphere about equally uncertain


class Band(NamedTuple):
    """Radii from `low` to `high`. The blocks are cubes that start at `corner`. Lengths are in Mpc, and axes x, y, z."""

    low: float
    high: float
    corner: tuple[float, float, float]
    side: float
    counts: tuple[int, int, int]

    @classmethod
    def of(cls, low: float, high: float, corner: Array, extent: Array) -> "Band":
        """The blocks cover the `extent`, and fit its longest side exactly, as a periodic box needs."""
        side = float(extent.max() / np.ceil(extent.max() / (_SIDE * low)))
        (x, y, z), (nx, ny, nz) = corner.tolist(), np.ceil(extent / side - 1e-9).astype(int).tolist()
        return cls(float(low), float(high), (x, y, z), side, (nx, ny, nz))

    @property
    def blocks(self) -> int:
        return self.counts[0] * self.counts[1] * self.counts[2]
