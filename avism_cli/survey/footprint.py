"""Where a survey has looked, estimated from its objects, and the holes that are too narrow to be edges.

A hole that is narrower than the tracers' spacing hides no void, but as an edge it would cut every void that it
pierces. So it is searched through, and the randoms account for the tracers that it lacks.

Masked sky is wide if a circle of that width fits into it. A hole is the masked sky that lies further than half a width
from all such circles. That margin leaves the rim of the footprint, and its corners, as they are.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array
from ..runtime import threads
from .sky import PIXEL_RADIUS, EdgeTest, SkyMap, centres_of, pixel_area, pixels_of, search_tree

log = logging.getLogger("avism")


_PER_DISC = 25  # an empty disc that should hold so many objects is outside the survey
_PIXELS_PER_RADIUS = 5
MAX_OBJECTS = 10**6  # that are worth passing
_CHANCE = 0.003  # that clustering alone leaves a hole of the size that is masked
_BEYOND = 0.5  # mean spacings by which a survey's true edge lies beyond its outermost objects, on average

_MAX_WIDTH = np.radians(4)  # near the observer any gap is narrower than the spacing, even that between two caps
_STEP = 1.2  # from one width to the next
_PIXELS_PER_WIDTH = 5  # at least
_COARSE = 256  # the NSIDE down to which the pixels near an edge are sought


class Footprint(NamedTuple):
    inner: SkyMap  # reaches no further than the objects
    outer: SkyMap  # reaches as far as they must have been looked for


def guess_footprint(directions: Array, clustered: bool) -> Footprint:
    """Estimate the footprint. A circle on the sky is masked if it is empty although 25 objects are expected in it.

    Galaxies are `clustered`, and leave such circles empty by chance. So a hole among them is masked only if it is
    larger than their clustering explains.
    """
    pixels = pixels_of(directions, 2**20)
    order = np.argsort(pixels)  # neighbours in memory make the searches several times as fast
    occupied = pixels[order]
    spacing = _spacing(occupied)
    tree = search_tree(directions.T[order])
    radius = min(spacing * np.sqrt(_PER_DISC / np.pi), 1.0)
    nside, pixels, distance = _pixels_near(tree, occupied, radius, 2 * radius if clustered else radius)
    size, empty = np.sqrt(pixel_area(nside)), distance > radius
    near = distance < radius + 2.5 * size
    depth, owner = _depths(pixels, nside, distance, empty & near, radius + 3 * size)
    min_area = _area_beyond_chance(tree, pixels[~empty], nside, depth[~empty], radius) if clustered else 0.0
    if empty.any() and min_area > np.pi * radius**2:
        holes = np.zeros(len(pixels), int)  # 0 outside them
        holes[empty] = 1 + _connected(centres_of(pixels[empty], nside).T, 1.6 * size)
        covering = np.where(empty, holes, np.where(depth < 0, holes[owner], 0))
        by_chance = np.bincount(covering) * size**2 < min_area
        if count := by_chance[1:].sum():
            log.info("%d holes among the galaxies are no larger than clustering explains, and are not masked", count)
            empty &= ~by_chance[holes]
            depth = _depths(pixels, nside, distance, empty & near, radius + 3 * size)[0]
    inner, outer = (pixels[~empty & (depth > margin)] for margin in (0.5 * size, -_BEYOND * spacing))
    if len(inner) == 0:
        raise AvismError("the objects cover no area of the sky; check the columns of RA and Dec")
    return Footprint(SkyMap(nside, inner, np.ones(len(inner))), SkyMap(nside, outer, np.ones(len(outer))))


def _pixels_near(tree: Any, occupied: Array, radius: float, reach: float) -> tuple[int, Array, Array]:
    """Give NSIDE, the nested pixels within about `reach` of an object, and their distances from the nearest one.

    The pixels are refined until they are a small part of the `radius`. A distance below that radius may be given
    as another such value. `occupied` are the pixels of the tree's objects at NSIDE 2^20, in ascending order.
    """
    nside, pixels, distance = 1, np.arange(12), np.full(12, np.nan)
    while True:
        size, unknown = np.sqrt(pixel_area(nside)), np.isnan(distance)
        is_last = size < 1.4 * radius / _PIXELS_PER_RADIUS or nside >= 2**20
        enough = radius if is_last else radius - PIXEL_RADIUS * size  # for all of a coarse pixel to be within radius
        centres = centres_of(pixels[unknown], nside).T
        # An object in the pixel, or the next one in the nested order, is mostly near enough, and needs no search.
        middles = (2 * pixels[unknown] + 1) * (2**20 // nside) ** 2 // 2
        found = np.linalg.norm(tree.data.take(occupied.searchsorted(middles), axis=0, mode="clip") - centres, axis=1)
        far, limit = found >= enough, reach + 2.5 * size
        found[far] = tree.query(centres[far], distance_upper_bound=limit, workers=threads.count())[0]
        distance[unknown] = found
        pixels, distance = pixels[distance < np.inf], distance[distance < np.inf]
        if is_last:
            return nside, pixels, distance
        distance = np.where(distance < enough, 0.0, np.nan).repeat(4)
        nside, pixels = 2 * nside, (4 * pixels[:, None] + np.arange(4)).ravel()


def _depths(pixels: Array, nside: int, distance: Array, empty: Array, reach: float) -> tuple[Array, Array]:
    """Say how far each pixel lies from the empty circles, and the pixel at the centre of the nearest.

    An empty circle's centre has a pixel's centre near it, and the circle around that reaches to the nearest object.
    """
    from scipy.spatial import cKDTree

    depth, owner = np.full(len(pixels), np.inf), np.zeros(len(pixels), int)
    if not empty.any():
        return depth, owner
    # Pixels tie in distance, and the footprint depends on how this very kind of tree breaks the ties.
    tree = cKDTree(centres_of(pixels[empty], nside).T)
    # Most pixels lie far from any empty circle, which shows from the coarser pixels that hold them.
    coarse = max(nside // 8, 1)
    holders = pixels // (nside // coarse) ** 2
    firsts = np.flatnonzero(np.diff(holders, prepend=-1))
    slack = PIXEL_RADIUS * np.sqrt(pixel_area(coarse))
    is_near = tree.query(centres_of(holders[firsts], coarse).T, distance_upper_bound=reach + slack)[0] < np.inf
    near = is_near.repeat(np.diff(firsts, append=len(pixels)))
    centres = centres_of(pixels[near], nside).T
    apart, nearest = tree.query(centres, 4, distance_upper_bound=reach, workers=threads.count())
    depths = apart - np.append(distance[empty], 0)[nearest]
    best = np.take_along_axis(nearest, depths.argmin(axis=1)[:, None], 1)[:, 0]
    depth[near] = depths.min(axis=1)
    owner[near] = np.append(np.flatnonzero(empty), 0)[best]
    return depth, owner


def _area_beyond_chance(tree: Any, pixels: Array, nside: int, depth: Array, radius: float) -> float:
    """Give the area of the smallest circle that clustering is unlikely to leave empty anywhere in the footprint.

    Counts in circles are taken to be negative binomial, with the variance that circles well inside the footprint have.
    """
    inside, size = pixels[depth == np.inf], np.sqrt(pixel_area(nside))
    if len(inside) < 1000:
        return 0.0
    centres = centres_of(inside[:: len(inside) // 20000 + 1], nside).T
    counts = tree.query_ball_point(centres, radius, return_length=True, workers=threads.count())
    excess = max((counts.var() - counts.mean()) / counts.mean() ** 2, 1e-6)
    trials = 4 * (depth > 0).sum() * size**2 / radius**2
    # With N objects expected, none is found with the chance (1 + N excess)^(-1 / excess). The excess goes as 1 / angle.
    for widening in np.geomspace(1, 3, 24):
        variance = excess / widening
        if trials * np.exp(-np.log1p(counts.mean() * widening**2 * variance) / variance) < _CHANCE:
            break
    return float(np.pi * (widening * radius) ** 2)


def _connected(centres: Array, reach: float) -> Array:
    """Give a number for each group of pixels that touch."""
    from scipy import sparse
    from scipy.sparse import csgraph

    pairs = search_tree(centres).query_pairs(reach, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (len(centres),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def _spacing(pixels: Array) -> float:
    """Measure in radians, from the finest pixels that hold a dozen objects each, so that clustering empties few.

    `pixels` are the objects' at NSIDE 2^20, in ascending order.
    """
    differing = pixels[1:] ^ pixels[:-1]  # two neighbours share a pixel of a level if these bits are all below it
    for level in range(21):
        if len(pixels) >= 12 * (1 + np.count_nonzero(differing >= 4**level)):
            break
    counts = np.diff(np.flatnonzero(np.diff(pixels >> 2 * level, prepend=-1, append=-1)))
    return float(np.sqrt(pixel_area(2 ** (20 - level)) / np.percentile(counts, 60)))


@dataclass(frozen=True)
class NarrowHoles:
    """For each of some ascending widths in radians, a map that covers the narrower holes and no wide masked sky."""

    widths: Array
    maps: list[SkyMap]

    @classmethod
    def find(cls, is_searched: Callable[[Array], Array], is_far_from_edge: EdgeTest, needed: Array) -> "NarrowHoles":
        """Make maps for the range of widths that is `needed`. `is_searched` takes directions (3, n)."""
        needed = np.minimum(needed, _MAX_WIDTH)
        widths = needed.min() * _STEP ** np.arange(int(np.log(needed.max() / needed.min()) / np.log(_STEP)) + 1)
        maps = []
        for nside, group in groupby(widths.tolist(), _nside_for):
            maps += _maps(is_searched, is_far_from_edge, nside, list(group))
        return cls(widths, maps)

    def contain(self, directions: Array, widths: Array) -> Array:
        """Say which masked directions (3, n) lie in a hole that is narrower than their own width."""
        levels = (self.widths.searchsorted(widths, "right") - 1).clip(0)
        inside = np.zeros(len(widths), bool)
        for level in np.unique(levels):
            rows = levels == level
            inside[rows] = self.maps[level].at(directions[:, rows]) > 0
        return inside


def _nside_for(width: float) -> int:
    return 2 ** int(np.ceil(np.log2(np.sqrt(pixel_area(1)) * _PIXELS_PER_WIDTH / width)))


def _maps(
    is_searched: Callable[[Array], Array], is_far_from_edge: EdgeTest, nside: int, widths: list[float]
) -> list[SkyMap]:
    size, workers = np.sqrt(pixel_area(nside)), threads.count()
    reach = widths[-1] / 2 + 3 * size  # the nearest centre of a wide circle lies within this angle of an edge
    pixels = _pixels_near_edges(is_far_from_edge, nside, reach)
    centres = centres_of(pixels, nside).T
    masked = ~is_searched(centres.T)
    depth = np.zeros(len(pixels))  # the angle from the nearest searched pixel
    depth[masked] = search_tree(centres[~masked]).query(centres[masked], distance_upper_bound=reach, workers=workers)[0]
    maps = []
    for width in widths:
        is_wide = depth > (width + size) / 2
        circles = search_tree(centres[is_wide & (depth < reach)])
        distance = circles.query(centres[~is_wide], distance_upper_bound=width + size, workers=workers)[0]
        covering = pixels[~is_wide][np.isinf(distance)]  # searched pixels too, for the holes below a pixel's size
        maps.append(SkyMap(nside, covering, np.ones(len(covering))))
    return maps


def _pixels_near_edges(is_far_from_edge: EdgeTest, nside: int, reach: float) -> Array:
    """Give nested pixels in ascending order. All that lie within the reach of an edge are among them."""
    coarse, pixels = 1, np.arange(12)
    while coarse < min(nside, _COARSE):
        coarse, pixels = 2 * coarse, (4 * pixels[:, None] + np.arange(4)).ravel()
        angles = np.full(len(pixels), reach + PIXEL_RADIUS * np.sqrt(pixel_area(coarse)))
        pixels = pixels[~is_far_from_edge(centres_of(pixels, coarse), angles)]
    parts = (nside // coarse) ** 2
    return (parts * pixels[:, None] + np.arange(parts)).ravel()
