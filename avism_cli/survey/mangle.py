"""Masks of mangle's polygons (Hamilton and Tegmark 2004, Swanson et al. 2008).

A polygon is the intersection of caps. A cap has an axis and a number cm. With d = 1 - cos of the angle to the axis, it
holds the directions with d <= cm, or for a negative cm those with d > -cm. Where polygons overlap, the later one
counts.

A file's own pixels are not needed. An index lists, for each HEALPix pixel, the polygons that may reach into it. A task
owns its directions, so the threads cannot race.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..model.errors import AvismError, library_errors, quote
from ..model.grid import Array
from ..runtime import memory, threads
from ..runtime.kernels.jit import helper, kernel
from .sky import PIXEL_RADIUS, centres_of, pixel_area, pixels_of

_POLYGON = re.compile(r"\s*s?polygon\s+-?\d+\s*\(\s*(\d+)\s*caps?\b(?:\s*,\s*(\S+)\s+weight)?")
_SHORT_POLYGON = re.compile(r"-?\d+ \d+ \S+( \d+)? \S+")  # the ID, the caps, the weight, perhaps a pixel, and the area
_OTHER_SHAPES = re.compile(r"\s*(circle|edges|vertices|rectangle|dpolygon|healpix_weight)\s+-?\d")
_MAX_NSIDE, _MAX_PAIRS = 256, 2**22  # of the index; a pair is a pixel and a polygon


class Polygons(NamedTuple):
    caps: Array  # (n, 4): the axis, and cm
    starts: Array  # the first cap of each polygon, and then the number of caps
    weights: Array


def read_polygons(path: Path) -> Polygons:
    """Read mangle's polygon format. Titles, comments and keywords stand on lines of their own, and are passed over."""
    memory.require(6 * path.stat().st_size, "this mask", "join its polygons with mangle's unify")
    caps: list[list[float]] = []
    starts, weights, stated, has_long_headings = [0], list[float](), 0, False
    for number, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        try:
            if words and len(caps) < starts[-1]:
                x, y, z, cm = (float(word.lower().replace("d", "e")) for word in words)
                caps.append([x, y, z, cm])
            elif polygon := _POLYGON.match(line):
                starts.append(len(caps) + int(polygon[1]))
                weights.append(float(polygon[2] or 1))
                has_long_headings = True
            elif stated and not has_long_headings and _SHORT_POLYGON.fullmatch(" ".join(words)):
                starts.append(len(caps) + int(words[1]))
                weights.append(float(words[2]))
            elif shape := _OTHER_SHAPES.match(line):
                raise AvismError(f"line {number} is in mangle's format {shape[1]}; convert it with `poly2poly -op`")
            elif len(words) >= 2 and words[0].isdecimal() and words[1] == "polygons":
                stated += int(words[0])
            elif weights and words and (words[0].endswith("polygon") or re.fullmatch(r"[-+.\d].*", words[0])):
                raise ValueError(line)
        except ValueError:
            raise AvismError(
                f"line {number} is {quote(line)}, which does not fit the polygon there; copy it again"
            ) from None
    if len(caps) < starts[-1] or stated > len(weights) or not weights:
        raise AvismError(f"the file ends after {len(weights)} of {stated or 'its'} polygons; copy it again")
    return _checked(Polygons(np.array(caps).reshape(-1, 4), np.array(starts), np.array(weights)))


def read_fits_polygons(path: Path) -> Polygons:
    """Read the table of SDSS's software. The bits of USE_CAPS mark the caps that count."""
    from astropy.io.fits import getdata

    with library_errors("astropy", "this mask"):
        table = getdata(path, 1)
    columns = {name.upper(): np.array(table[name]) for name in table.dtype.names}
    sizes = columns["CMCAPS"].reshape(len(table), -1)
    if "NCAPS" not in columns or columns["XCAPS"].size != 3 * sizes.size:
        raise AvismError("these mangle polygons lack NCAPS or some axes; use the .ply file")
    places = np.arange(sizes.shape[1])
    used = places < columns["NCAPS"][:, None]
    if "USE_CAPS" in columns:
        used &= (places >= 32) | (columns["USE_CAPS"].astype(np.int64)[:, None] >> places.clip(max=31) & 1 > 0)
    caps = np.column_stack([columns["XCAPS"].reshape(len(table), -1, 3)[used], sizes[used]]).astype(float)
    weights = columns.get("WEIGHT", np.ones(len(table))).astype(float)
    return _checked(Polygons(caps, np.append(0, used.sum(axis=1).cumsum()), weights))


def _checked(polygons: Polygons) -> Polygons:
    lengths = np.linalg.norm(polygons.caps[:, :3], axis=1)
    if not (np.isfinite(polygons.caps).all() and np.isfinite(polygons.weights).all() and np.allclose(lengths, 1, 1e-3)):
        raise AvismError("a polygon has a number that is not finite, or an axis that is no unit vector; copy it again")
    return polygons


class PolygonIndex:
    def __init__(self, polygons: Polygons) -> None:
        self._polygons, count, self._nside = polygons, len(polygons.weights), 1
        pixels, members = np.arange(12).repeat(count), np.tile(np.arange(count), 12)
        while True:
            reaches = self._may_reach(pixels, members)
            pixels, members = pixels[reaches], members[reaches]
            if self._nside >= _MAX_NSIDE or len(pixels) > _MAX_PAIRS:
                break
            pixels = (4 * pixels[:, None] + np.arange(4)).ravel()
            members = members.repeat(4)
            self._nside *= 2
        self._members = members[np.lexsort((-members, pixels))]  # in each pixel, the latest comes first
        self._firsts = np.append(0, np.bincount(pixels, minlength=12 * self._nside**2).cumsum())

    def find(self, directions: Array) -> Array:
        """Find the last polygon that holds each unit vector (3, n), or -1."""
        found = np.empty(directions.shape[1], np.int64)

        def look_up(part: slice) -> None:
            own = np.ascontiguousarray(directions[:, part], float)
            _find(self._polygons, self._firsts, self._members, own, pixels_of(own, self._nside), found[part])

        threads.each(look_up, threads.spans(len(found), 2**16))
        return found

    def _may_reach(self, pixels: Array, members: Array) -> Array:
        distinct, places = np.unique(pixels, return_inverse=True)
        centres = centres_of(distinct, self._nside)
        radius = PIXEL_RADIUS * float(np.sqrt(pixel_area(self._nside)))
        # A cap may reach a pixel if it holds the pixel's centre once it is widened by the pixel's radius.
        caps = self._polygons.caps.copy()
        angles = np.arccos((1 - np.abs(caps[:, 3])).clip(-1, 1)) + np.where(caps[:, 3] < 0, -radius, radius)
        caps[:, 3] = np.where((angles > 0) & (angles < np.pi), np.copysign(1 - np.cos(angles), caps[:, 3] + 0.0), 3)
        reaches = np.empty(len(pixels), bool)
        widened = self._polygons._replace(caps=caps)
        centres = np.ascontiguousarray(centres)
        parts = threads.spans(len(pixels), 2**16)
        threads.each(lambda part: _hold(widened, members[part], centres, places[part], reaches[part]), parts)
        return reaches


@kernel
def _hold(polygons: Polygons, members: Array, centres: Array, places: Array, held: Array) -> None:
    for pair in range(len(members)):
        held[pair] = _holds(polygons, members[pair], centres[:, places[pair]])


@kernel
def _find(polygons: Polygons, firsts: Array, members: Array, directions: Array, pixels: Array, found: Array) -> None:
    for point in range(len(pixels)):
        found[point] = -1
        for polygon in members[firsts[pixels[point]] : firsts[pixels[point] + 1]]:
            if _holds(polygons, polygon, directions[:, point]):
                found[point] = polygon
                break


@helper
def _holds(polygons: Polygons, polygon: int, direction: Array) -> bool:
    for cap in polygons.caps[polygons.starts[polygon] : polygons.starts[polygon + 1]]:
        # Half the squared chord is 1 - cos, and keeps its precision for small caps.
        depth = ((direction[0] - cap[0]) ** 2 + (direction[1] - cap[1]) ** 2 + (direction[2] - cap[2]) ** 2) / 2
        if depth <= -cap[3] if cap[3] < 0 else depth > cap[3] and cap[3] < 2:
            return False
    return True
