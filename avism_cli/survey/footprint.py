"""Where a survey has looked, and random points that fill it as the galaxies would without structure."""

from dataclasses import dataclass

import numpy as np

from ..model.grid import Array

_PER_PIXEL = 12  # so many objects to a pixel that one inside the footprint is hardly ever empty
_SHELLS = 200
_SMOOTHING = 0.1  # of the survey's depth: wider than its voids, so that they stay out of n(z)


@dataclass(frozen=True)
class Footprint:
    """Sky pixels of about equal size, in rings of equal height, and a range of distances in Mpc."""

    rings: int
    covered: Array  # for each pixel
    nearest: float
    furthest: float

    @classmethod
    def of(cls, position: Array) -> "Footprint":
        """From points (3, n) around an observer at the origin."""
        distance = np.linalg.norm(position, axis=0)
        longitude, latitude = _angles(position)
        rings = 1024
        while rings > 2 and len(distance) < _PER_PIXEL * len(np.unique(_pixel(longitude, latitude, rings))):
            rings = int(rings / 1.15)
        covered = np.zeros(_ring_sizes(rings).sum(), bool)
        covered[_pixel(longitude, latitude, rings)] = True
        return cls(rings, _close_gaps(covered, rings), float(distance.min()), float(distance.max()))

    @property
    def volume(self) -> float:
        return float(self._areas().sum() * (self.furthest**3 - self.nearest**3) / 3)

    def contains(self, position: Array) -> Array:
        distance = np.linalg.norm(position, axis=0)
        return (
            self.covered[_pixel(*_angles(position), self.rings)]
            & (distance >= self.nearest)
            & (distance <= self.furthest)
        )

    def draw(self, count: int, distance: Array, weight: Array, random: np.random.Generator) -> Array:
        """Points (3, count), uniform over the covered sky, that follow the smoothed density of these distances."""
        areas = self._areas()
        pixels = random.choice(len(areas), count, p=areas / areas.sum())
        ring, along = (part[pixels] for part in _layout(self.rings))
        longitude = 2 * np.pi * (along + random.random(count)) / _ring_sizes(self.rings)[ring]
        edges = _ring_edges(self.rings)
        height = random.uniform(edges[ring], edges[ring + 1])
        direction = np.array([np.cos(longitude), np.sin(longitude), height])
        direction[:2] *= np.sqrt(1 - height**2)

        shells = np.linspace(self.nearest, self.furthest, _SHELLS + 1)
        volumes, steps = np.diff(shells**3), np.arange(_SHELLS)
        window = np.exp(-0.5 * ((steps[:, None] - steps) / (_SMOOTHING * _SHELLS)) ** 2)
        density = _smooth_density(np.histogram(distance, shells, weights=weight)[0], volumes, window)
        within = np.append(0, np.cumsum(density * volumes))
        return direction * np.cbrt(np.interp(random.random(count) * within[-1], within, shells**3))

    def _areas(self) -> Array:
        sizes = _ring_sizes(self.rings)
        return np.repeat(2 * np.pi * np.diff(_ring_edges(self.rings)) / sizes, sizes) * self.covered


def _smooth_density(counts: Array, volumes: Array, window: Array) -> Array:
    """Fit a local exponential around each shell. A plain average would flatten a flux-limited survey's decline."""
    offsets = (np.arange(len(counts)) - np.arange(len(counts))[:, None]) / len(counts)
    weighted = window @ counts + 1e-300
    mean_offset = (window * offsets) @ counts / weighted
    low, high = np.full(len(counts), -60.0), np.full(len(counts), 60.0)
    for _ in range(30):  # bisect for the slope that gives the observed mean distance
        slope = (low + high) / 2
        expected = window * volumes * np.exp(slope[:, None] * offsets)
        too_far = (expected * offsets).sum(axis=1) / expected.sum(axis=1) > mean_offset
        low, high = np.where(too_far, low, slope), np.where(too_far, slope, high)
    return weighted / expected.sum(axis=1)


def _angles(position: Array) -> tuple[Array, Array]:
    x, y, z = position
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def _ring_edges(rings: int) -> Array:
    """As sines of the latitude."""
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, rings + 1))


def _ring_sizes(rings: int) -> Array:
    return np.rint(2 * rings * np.sin(np.pi * (np.arange(rings) + 0.5) / rings)).astype(int)


def _layout(rings: int) -> tuple[Array, Array]:
    """Each pixel's ring, and its place along it."""
    sizes = _ring_sizes(rings)
    return np.repeat(np.arange(rings), sizes), np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _pixel(longitude: Array, latitude: Array, rings: int) -> Array:
    sizes = _ring_sizes(rings)
    ring = ((latitude / np.pi + 0.5) * rings).astype(int).clip(0, rings - 1)
    return (np.cumsum(sizes) - sizes)[ring] + np.floor(longitude / (2 * np.pi) * sizes[ring]).astype(int) % sizes[ring]


def _close_gaps(covered: Array, rings: int) -> Array:
    """A pixel with data on three of its four sides is empty by chance, not by design."""
    (ring, along), sizes = _layout(rings), _ring_sizes(rings)
    sides = sum(
        covered[
            _pixel(2 * np.pi * (along + 0.5 + east) / sizes[ring], np.pi * ((ring + 0.5 + north) / rings - 0.5), rings)
        ].astype(int)
        for east, north in ((1, 0), (-1, 0), (0, 1), (0, -1))
    )
    return covered | (sides >= 3)
