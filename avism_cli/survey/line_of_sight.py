"""The line of sight, and moving objects along it by a stored displacement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.grid import Array
from ..runtime import threads


@dataclass(frozen=True)
class LineOfSight:
    """Along an axis, or else away from an observer; in a box around the origin.

    The box has the `sides` x, y and z in Mpc, or is a cube of side `box` if those are None.
    """

    box: float
    periodic: bool
    axis: int | None = None
    observer: tuple[float, ...] = (0.0, 0.0, 0.0)
    sides: tuple[float, ...] | None = None

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "LineOfSight":
        return cls(**{"box" if key == "side" else key: value for key, value in stored.items()})

    def as_stored(self) -> dict[str, Any]:
        """Give the JSON of the line of sight. Files have the box under the key `side`."""
        return {"side" if key == "box" else key: value for key, value in vars(self).items()}

    @property
    def extent(self) -> Array:
        return np.array(self.sides or (self.box,) * 3)

    def directions(self, position: Array) -> Array:
        """Give unit vectors along the line of sight at positions (3, ...)."""
        shape = (3, *[1] * (position.ndim - 1))
        if self.axis is not None:
            return np.eye(3)[self.axis].reshape(shape)
        away = position - np.reshape(self.observer, shape).astype(position.dtype)
        return away / np.maximum(np.linalg.norm(away, axis=0), 1e-9)

    def moved(self, position: Array, shifts: Array) -> Array:
        """Move positions to real space. `shifts` [x, y, z] is how far things appear from their true places."""
        position = position - self.directions(position) * self.sample(shifts, position)
        return (position + self.box / 2) % self.box - self.box / 2 if self.periodic else position

    def index(self, position: Array, shape: tuple[int, ...]) -> Array:
        """Give the fractional indices (3, n) of positions in a field of this shape."""
        extent, cells = self.extent[:, None].astype(position.dtype), np.array(shape, position.dtype)[:, None]
        return (position / extent + 0.5) * cells - 0.5

    def sample(self, field: Array, position: Array) -> Array:
        from scipy import ndimage

        mode = "grid-wrap" if self.periodic else "nearest"

        def interpolate(part: slice) -> Array:
            return ndimage.map_coordinates(field, self.index(position[:, part], field.shape), order=1, mode=mode)

        return threads.filled(np.empty(position.shape[1], field.dtype), interpolate)
