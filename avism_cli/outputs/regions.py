"""Parts of the box to select voids by. They are in comoving Mpc, and do not wrap round a periodic box."""

from dataclasses import dataclass

import numpy as np

from ..formats.arguments import plain
from ..model.catalogue import Level
from ..model.grid import Array

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Box:
    low: Point
    high: Point

    def __post_init__(self) -> None:
        _in_mpc(self)


@dataclass(frozen=True)
class Sphere:
    centre: Point
    radius: float

    def __post_init__(self) -> None:
        _in_mpc(self)


def _in_mpc(region: Box | Sphere) -> None:
    for name, value in vars(region).items():
        object.__setattr__(region, name, plain(value, name, "length"))


def cells_around(region: Box | Sphere, level: Level) -> tuple[slice, ...]:
    """The smallest block [x, y, z] that has every cell whose centre is in the region."""
    if isinstance(region, Sphere):
        low, high = np.subtract(region.centre, region.radius), np.add(region.centre, region.radius)
    else:
        low, high = np.array(region.low), np.array(region.high)
    return tuple(map(slice, level.cell_centres.searchsorted(low), level.cell_centres.searchsorted(high, "right")))


def ids_within(region: Box | Sphere, level: Level, labels: Array) -> Array:
    """The voids that have a cell centre in the region."""
    block = cells_around(region, level)
    labels = labels[block]
    if isinstance(region, Sphere):
        x, y, z = ((level.cell_centres[part] - centre) ** 2 for part, centre in zip(block, region.centre, strict=True))
        labels = labels[x[:, None, None] + y[:, None] <= region.radius**2 - z]
    ids = np.unique(labels)
    return ids[ids > 0]
