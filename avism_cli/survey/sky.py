"""Directions on the sky: the HEALPix pixels that they fall in, and the line of sight."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import Array
from ..runtime import threads

# Takes directions (3, n) and radii in radians, and says which of those circles hold no edge of a footprint.
EdgeTest = Callable[[Array, Array], Array]

_COARSE = 256
PIXEL_RADIUS = 1.2  # no point of a pixel is further from its centre, in roots of its area
# The rotation from ICRS vectors to Galactic ones, as astropy has it. Asking astropy would take half a second.
TO_GALACTIC = np.array(
    [
        [-0.05487565771259163, -0.8734370519556159, -0.48383507361671546],
        [0.4941094371927268, -0.4448297212232952, 0.7469821839866676],
        [-0.8676661375596576, -0.19807633727300053, 0.4559838136873016],
    ]
)


def galactic_height(directions: Array) -> Array:
    """Give the size of the sine of the Galactic latitude."""
    return np.abs(TO_GALACTIC[2] @ directions)


def pixels_of(directions: Array, nside: int, order: str = "nested") -> Array:
    import astropy_healpix as healpix

    pixels = np.empty(directions.shape[1], np.int64)
    return threads.filled(pixels, lambda part: healpix.xyz_to_healpix(*directions[:, part], nside, order=order))


def centres_of(pixels: Array, nside: int, order: str = "nested") -> Array:
    import astropy_healpix as healpix

    centres = np.empty((3, len(pixels)))
    return threads.filled(centres, lambda part: np.array(healpix.healpix_to_xyz(pixels[part], nside, order=order)))


def search_tree(points: Array) -> Any:
    """SciPy's k-d tree of points (n, 3), built in the quickest way."""
    from scipy.spatial import cKDTree

    return cKDTree(points, 32, balanced_tree=False, compact_nodes=False)


def pixel_area(nside: int) -> float:
    return np.pi / 3 / nside**2


@dataclass(frozen=True)
class SkyMap:
    """The completeness, from 0 to 1, of the pixels that have any."""

    nside: int
    pixels: Array  # ascending
    values: Array
    order: str = "nested"
    frame: str = "equatorial"

    @property
    def centres(self) -> Array:
        """The centres of the pixels, as equatorial unit vectors (3, n)."""
        centres = centres_of(self.pixels, self.nside, self.order)
        return TO_GALACTIC.T @ centres if self.frame == "galactic" else centres

    def outline(self, angle: float) -> "SkyMap":
        """Give the map as cells of this angular size, in radians, see it."""
        return self

    @cached_property
    def border(self) -> tuple[Array, float]:
        """Equatorial directions (3, n), and an angle in radians such that the map's edge lies within it of one of them.

        They are the centres of coarse pixels that are partly in the map, or that have a neighbour which is not wholly.
        """
        import astropy_healpix as healpix

        if self.nside & (self.nside - 1):  # such a map has no coarser pixels
            return self.centres, 2 * PIXEL_RADIUS * np.sqrt(pixel_area(self.nside))
        coarse = min(self.nside, _COARSE)
        nested = self.pixels if self.order == "nested" else healpix.core.ring_to_nested(self.pixels, self.nside)
        area = (self.nside // coarse) ** 2
        counts = np.bincount(nested // area, minlength=12 * coarse**2)
        covered = np.flatnonzero(counts)
        with np.errstate(invalid="ignore"):  # a few pixels have only seven neighbours, and -1 for the eighth
            beside_gap = (counts[healpix.neighbours(covered, coarse, order="nested")] < area).any(axis=0)
        edge = covered[beside_gap | (counts[covered] < area)]
        centres = SkyMap(coarse, edge, np.ones(len(edge)), "nested", self.frame).centres
        return centres, PIXEL_RADIUS * np.sqrt(pixel_area(coarse))

    def at(self, directions: Array) -> Array:
        """Give the completeness at equatorial unit vectors (3, n)."""
        if len(self.pixels) == 0:
            return np.zeros(directions.shape[1])
        starts, values = self._steps

        def look_up(part: slice) -> Array:
            own = TO_GALACTIC @ directions[:, part] if self.frame == "galactic" else directions[:, part]
            return values[starts.searchsorted(pixels_of(own, self.nside, self.order), "right")]

        return threads.filled(np.empty(directions.shape[1]), look_up)

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The pixels at which the value changes, and the value before each and after the last.

        A footprint has far fewer steps than pixels, so they are quicker to search.
        """
        changes = np.flatnonzero((np.diff(self.pixels) > 1) | (self.values[1:] != self.values[:-1])) + 1
        firsts, lasts = np.append(0, changes), np.append(changes - 1, -1)
        starts = np.column_stack([self.pixels[firsts], self.pixels[lasts] + 1]).ravel()
        return starts, np.append(0.0, np.column_stack([self.values[firsts], np.zeros(len(firsts))]))


@dataclass(frozen=True, kw_only=True)
class DetailedMap(SkyMap):
    """A mask with detail below its pixels, whose values are only samples."""

    exact: Callable[[Array], Array]

    def outline(self, angle: float) -> SkyMap:
        """Give the pixels just below that size which are at least half covered."""
        nside = self.nside
        while nside > 1 and pixel_area(nside // 2) <= angle**2:
            nside //= 2
        samples = (self.nside // nside) ** 2
        parents, counts = np.unique(self.pixels // samples, return_counts=True)
        covered = parents[2 * counts >= samples]
        return SkyMap(nside, covered, np.ones(len(covered)))

    def at(self, directions: Array) -> Array:
        return self.exact(directions)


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
        extent = self.extent[:, None].astype(position.dtype)
        cells = np.array(shape, position.dtype)[:, None]
        return (position / extent + 0.5) * cells - 0.5

    def sample(self, field: Array, position: Array) -> Array:
        from scipy import ndimage

        mode = "grid-wrap" if self.periodic else "nearest"

        def interpolate(part: slice) -> Array:
            return ndimage.map_coordinates(field, self.index(position[:, part], field.shape), order=1, mode=mode)

        return threads.filled(np.empty(position.shape[1], field.dtype), interpolate)
