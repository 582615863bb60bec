"""Directions, and the HEALPix pixels that they fall in."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from ..model.errors import import_extra
from ..model.grid import Array

Frame = Literal["equatorial", "galactic"]


def unit_vectors(longitude: Array, latitude: Array) -> Array:
    """(3, n), from degrees."""
    longitude, latitude = np.radians(longitude), np.radians(latitude)
    return np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])


@cache
def to_galactic() -> Array:
    """The rotation from equatorial vectors."""
    coordinates = import_extra("astropy.coordinates", "astro")
    return coordinates.SkyCoord(*np.eye(3), representation_type="cartesian").galactic.cartesian.xyz.value


def galactic_height(directions: Array) -> Array:
    """The size of the sine of the Galactic latitude."""
    return np.abs(to_galactic()[2] @ directions)


def pixels_of(directions: Array, nside: int, order: str = "nested") -> Array:
    return import_extra("astropy_healpix", "astro").xyz_to_healpix(*directions, nside, order=order)


def centres_of(pixels: Array, nside: int, order: str = "nested") -> Array:
    return np.array(import_extra("astropy_healpix", "astro").healpix_to_xyz(pixels, nside, order=order))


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
        """Equatorial."""
        centres = centres_of(self.pixels, self.nside, self.order)
        return to_galactic().T @ centres if self.frame == "galactic" else centres

    def at(self, directions: Array) -> Array:
        """For equatorial unit vectors (3, n)."""
        pixels = pixels_of(
            to_galactic() @ directions if self.frame == "galactic" else directions, self.nside, self.order
        )
        places = self.pixels.searchsorted(pixels).clip(max=len(self.pixels) - 1)
        return np.where(self.pixels[places] == pixels, self.values[places], 0.0)
