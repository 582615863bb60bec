"""The line of sight, and moving objects along it by a stored displacement."""

from dataclasses import dataclass

import numpy as np

from ..model.errors import import_extra
from ..model.grid import Array
from ..runtime import threads

_BATCH = 2**18


@dataclass(frozen=True)
class Sight:
    """Along an axis, or else away from an observer; in a box round the origin.

    The box has the `sides` x, y and z in Mpc, or is a cube of `side` if those are None.
    """

    side: float
    periodic: bool
    axis: int | None = None
    observer: tuple[float, ...] = (0.0, 0.0, 0.0)
    sides: tuple[float, ...] | None = None

    @property
    def extent(self) -> Array:
        return np.array(self.sides or (self.side,) * 3)

    def directions(self, position: Array) -> Array:
        """For positions (3, ...)."""
        shape = (3, *[1] * (position.ndim - 1))
        if self.axis is not None:
            return np.eye(3)[self.axis].reshape(shape)
        away = position - np.reshape(self.observer, shape).astype(position.dtype)
        return away / np.maximum(np.linalg.norm(away, axis=0), 1e-9)

    def moved(self, position: Array, shifts: Array) -> Array:
        """To real space. `shifts` [x, y, z] holds how far along the line of sight things appear from their places."""
        position = position - self.directions(position) * self.sample(shifts, position)
        return (position + self.side / 2) % self.side - self.side / 2 if self.periodic else position

    def index(self, position: Array, shape: tuple[int, ...]) -> Array:
        """The fractional indices (3, n) of positions in a field of this shape."""
        return (position / self.extent[:, None].astype(position.dtype) + 0.5) * np.array(shape, position.dtype)[
            :, None
        ] - 0.5

    def sample(self, field: Array, position: Array) -> Array:
        ndimage, mode = import_extra("scipy.ndimage", "astro"), "grid-wrap" if self.periodic else "nearest"

        def interpolate(part: slice) -> Array:
            return ndimage.map_coordinates(field, self.index(position[:, part], field.shape), order=1, mode=mode)

        return np.concatenate(
            [np.empty(0, field.dtype), *threads.each(interpolate, threads.spans(position.shape[1], _BATCH))]
        )
