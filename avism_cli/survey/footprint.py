"""Where a survey has looked: from its HEALPix map, or else guessed from where its objects are."""

import logging
import math
import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats.listinput import quote
from ..formats.packed import unpacked
from ..formats.tables import open_arrays
from ..formats.tables.arrays import Stored
from ..model.errors import AvismError, import_extra
from ..model.grid import Array
from ..runtime import memory
from .sky import SkyMap, centres_of, pixel_area, pixels_of

log = logging.getLogger("avism")


_PER_DISC = 25  # an empty disc that should hold so many objects is outside the survey
_PIXELS_PER_RADIUS = 5
_MOST_OBJECTS = 10**6
_BEYOND = 0.5  # mean spacings by which a survey's true edge lies beyond its outermost objects, on average
_COMPLETENESS = r"(completeness|comp|mask|weight|signal|t|temperature|map|value|frac\w*)"
_FRAMES = {"C": "equatorial", "Q": "equatorial", "I": "equatorial", "F": "equatorial", "G": "galactic"}


class Guess(NamedTuple):
    inner: SkyMap  # reaches no further than the objects
    outer: SkyMap  # reaches as far as they must have been looked for


def guess_footprint(directions: Array) -> Guess:
    """All the sky that no empty disc covers. A disc is just large enough not to be empty by chance."""
    directions = directions[:, :: directions.shape[1] // _MOST_OBJECTS + 1]
    spatial, spacing = import_extra("scipy.spatial", "astro"), _spacing(directions)
    tree, radius = spatial.cKDTree(directions.T), min(spacing * np.sqrt(_PER_DISC / np.pi), 1.0)
    nside, pixels = 1, np.arange(12)
    while True:  # refine the pixels that lie near enough to an object to matter
        size, centres = np.sqrt(pixel_area(nside)), centres_of(pixels, nside).T
        distance = tree.query(centres, distance_upper_bound=radius + 2.5 * size)[0]
        pixels, centres, distance = (values[distance < np.inf] for values in (pixels, centres, distance))
        if size < 1.4 * radius / _PIXELS_PER_RADIUS or nside >= 2**20:
            break
        nside, pixels = 2 * nside, (4 * pixels[:, None] + np.arange(4)).ravel()
    # An empty disc's centre has a pixel's centre near it, and the disc about that reaches to the nearest object.
    empty, depth = distance > radius, np.full(len(pixels), np.inf)
    if empty.any():
        apart, nearest = spatial.cKDTree(centres[empty]).query(centres, 4, distance_upper_bound=radius + 3 * size)
        depth = (apart - np.append(distance[empty], 0)[nearest]).min(axis=1)
    inner, outer = (pixels[~empty & (depth > least)] for least in (0.5 * size, -_BEYOND * spacing))
    if len(inner) == 0:
        raise AvismError("the objects cover no area of the sky; check the columns of RA and Dec")
    return Guess(SkyMap(nside, inner, np.ones(len(inner))), SkyMap(nside, outer, np.ones(len(outer))))


def _spacing(directions: Array) -> float:
    """In radians, from the finest pixels that hold a dozen objects each, so that clustering empties few."""
    pixels = np.sort(pixels_of(directions, 2**20))
    for level in range(21):
        counts = np.diff(np.flatnonzero(np.diff(pixels >> 2 * level, prepend=-1, append=-1)))
        if counts.mean() >= 12:
            break
    return float(np.sqrt(pixel_area(2 ** (20 - level)) / np.percentile(counts, 60)))


def read_sky_map(path: Path, directions: Array, frame: str | None, order: str | None) -> SkyMap:
    """What neither the file nor the user says of its layout is taken from the galaxies, if they leave no doubt."""
    fits = import_extra("astropy.io.fits", "astro")
    with open_arrays(path) as arrays:
        with unpacked(path) as plain, plain.open("rb") as file:
            if arrays is None or file.read(9) != b"SIMPLE  =":
                raise AvismError("a mask is a HEALPix map in FITS; write it with healpy.write_map")
            header = {key: value for unit in fits.open(plain) for key, value in unit.header.items()}
        nside, pixels, values = _pixel_values(arrays, header)
        ordering, system = (str(header.get(key, "")).strip().upper() for key in ("ORDERING", "COORDSYS"))
        if system[:1] not in ("", *_FRAMES) and not system.startswith("EQ"):
            raise AvismError(f"the map's COORDSYS is {quote(system)}; rotate it to equatorial or Galactic coordinates")
        stated_frame, stated_order = (
            _FRAMES.get(system[:1], system and "equatorial"),
            {"R": "ring", "N": "nested"}.get(ordering[:1]),
        )
        frames = _candidates(stated_frame, frame, ("equatorial", "galactic"), "--mask-frame")
        orders = _candidates(stated_order, order, ("ring", "nested")[: 1 + (nside & (nside - 1) == 0)], "--mask-order")
        maps = [SkyMap(nside, pixels, values, *layout) for layout in product(orders, frames)]
        # Galaxies favour the complete pixels, and avoid the empty ones, only in the right reading.
        sample = directions[:, :: directions.shape[1] // 10**5 + 1]
        ranked = sorted(((each.at(sample).mean(), index) for index, each in enumerate(maps)), reverse=True)
        if len(maps) > 1 and ranked[0][0] <= 1.05 * ranked[1][0]:
            raise AvismError(
                "the map does not state its layout, nor do the galaxies tell; give --mask-frame and --mask-order"
            )
        best = maps[ranked[0][1]]
        log.info(
            "%s: a %s map in %s order%s", path, best.frame, best.order, ", which fits the galaxies" * (len(maps) > 1)
        )
        return best


def _candidates(stated: str | None, given: str | None, possible: Sequence[str], option: str) -> Sequence[str]:
    if given and given not in ([stated] if stated else possible):
        raise AvismError(
            f"the map is {stated or ' or '.join(possible)}, but {option} says {given}; leave the option out"
        )
    return [known] if (known := stated or given) else possible


def _pixel_values(arrays: list[Stored], header: dict[str, Any]) -> tuple[int, Array, Array]:
    numbers = [array for array in arrays if array.name.lower() in ("pixel", "hpxpixel", "pix")]
    others = [array for array in arrays if array not in numbers]
    named = others if len(others) == 1 else [array for array in others if re.fullmatch(_COMPLETENESS, array.name, re.I)]
    if len(named) != 1:
        raise AvismError(
            f"the map could be {' or '.join(quote(array.name) for array in others)}; save only the completeness"
        )
    memory.require(30 * math.prod(named[0].shape), "this map", "save it with a lower NSIDE")
    values = np.ma.asanyarray(named[0].values(...)).astype(float).filled(0).ravel()
    pixels = np.ravel(numbers[0].values(...)).astype(np.int64) if numbers else np.arange(len(values))
    nside = int(header.get("NSIDE") or math.isqrt(len(values) // 12))
    if (
        not 0 < nside <= 2**20
        or (not numbers and len(values) != 12 * nside**2)
        or pixels.max(initial=0) >= 12 * nside**2
    ):
        raise AvismError(f"{len(values)} values are no HEALPix map of NSIDE {nside}; check the file")
    covered = np.flatnonzero((values > 0) & (values < np.inf) & (pixels >= 0))  # which leaves out NaN and UNSEEN
    if len(covered) == 0:
        raise AvismError("the map has no positive value; mark the survey's pixels with their completeness")
    covered = covered[np.argsort(pixels[covered])]
    return nside, pixels[covered], values[covered] / values[covered].max()
