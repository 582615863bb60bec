"""Galaxies or randoms around the observer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.grid import Array
from ..runtime import threads


@dataclass(frozen=True)
class Points:
    """Positions (3, n) in Mpc from the observer, and weights. `table` numbers the file that each came from."""

    position: Array
    weight: Array
    table: Array | None = None

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def distance(self) -> Array:
        x, y, z = self.position
        return threads.filled(np.empty(len(self)), lambda part: np.sqrt(x[part] ** 2 + y[part] ** 2 + z[part] ** 2))

    @cached_property
    def directions(self) -> Array:
        directions = self.position / np.maximum(self.distance, 1e-30)
        directions[0, self.distance == 0] = 1
        return directions

    def where(self, kept: Array | slice) -> "Points":
        if isinstance(kept, np.ndarray) and kept.dtype == bool and kept.all():
            return self
        return Points(self.position[:, kept], self.weight[kept], None if self.table is None else self.table[kept])

    def sample(self, most: int) -> "Points":
        """Evenly spread over the rows."""
        return self.where(slice(None, None, len(self) // most + 1))
