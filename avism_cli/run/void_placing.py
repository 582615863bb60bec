"""Where in a run's box the Cartesian centres of a list of voids lie, if the list does not state its unit or its origin.

Every origin and unit is tried. A reading fits if its voids lie in the run's volume, and fills it if they also reach as
far as that volume does. If two readings remain, the list is refused.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..catalogues.placement import Placement
from ..formats.units import Scale
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..tracers import even_points_in_box
from .run import Run

log = logging.getLogger("avism")

# The method avism lists some centres in the padding of a periodic box: a share of its side, or in a small box 50 Mpc.
_BEYOND_FACE, _PADDING = 0.15, 50.0
_MIN_RADIUS = 0.05  # in cells, for the median void
_MIN_TO_FILL = 16  # voids


@dataclass(frozen=True, eq=False)
class Reading:
    centres: Array  # (3, n), in the box's Mpc
    radii: Array
    meaning: str
    is_usual: bool = True  # whether the manual promises it: the box in the user's unit, or the converted table


def is_in_run(run: Run, centres: Array, radii: Array) -> Array:
    """Flag the voids whose centres (3, n) lie in the searched volume, or within half a radius of it."""
    inside = run.selection.is_beside_mask(centres)
    for step in (*np.eye(3), *-np.eye(3)):
        inside |= run.selection.contains(centres + step[:, None] * radii / 2)
    return inside


def place_centres(run: Run, values: Array, units: Sequence[float | None], scale: Scale, origin: str | None) -> Reading:
    """Choose the reading of x, y, z and the radius (4, n). `units` are their sizes in Mpc, where they are stated."""
    readings = _readings(run, values, units, scale, [origin] if origin else ["box", "table"])
    fitting = [reading for reading in readings if _fits(run, reading, 0.0 if origin and reading.is_usual else 0.5)]
    if not fitting:
        raise AvismError(
            f"the centres lie outside the run's volume; give them from -L/2 to L/2 with L = {run.box:.6g} Mpc, or as "
            f"in the table that was converted. If most voids do lie outside, give {Option('coordinates')} and "
            f"{Option('units')}"
        )
    usual = [reading for reading in fitting if reading.is_usual]
    filling = [reading for reading in fitting if _fills(run, reading)]
    if origin and usual:
        if filling and usual[0] not in filling:
            log.warning(
                "the centres fill only a part of the run's volume, but would fill all of it %s; check --units",
                filling[0].meaning,
            )
        return usual[0]
    first, *others = [reading for reading in usual if reading in filling] or [*usual, *filling] or fitting
    if others:
        raise AvismError(
            f"the centres fit both {', and '.join(each.meaning for each in (first, *others))}; "
            f"say which with {Option('coordinates')} "
            f"and {Option('units')}, or put the unit after the columns' names, as in 'x [Mpc/h]'"
        )
    return first


def _readings(
    run: Run, values: Array, units: Sequence[float | None], scale: Scale, origins: list[str]
) -> list[Reading]:
    """List the distinct readings, the usual ones first."""
    common = {"Mpc": 1.0} | ({"Mpc/h": 1 / run.hubble} if run.hubble else {})
    readings: list[Reading] = []
    for name, origin in product((None, *common), origins):
        placement = _placement(run, origin, scale)
        to_mpc = placement.to_mpc if name is None else common[name]
        sizes = np.array([unit or units[0] or to_mpc for unit in units])
        centres, radii = placement.to_box(values[:3] * sizes[:3, None]), values[3] * sizes[3]
        unit_name = "their stated unit" if units[0] else name or placement.unit_name
        is_usual = name is None and (origin == "box" or run.origin is not None or len(origins) == 1)
        if not any(np.allclose(centres, earlier.centres) for earlier in readings):
            readings.append(Reading(centres, radii, f"in {unit_name} in the coordinates of the {origin}", is_usual))
    return readings


def _placement(run: Run, origin: str, scale: Scale) -> Placement:
    """Give the coordinates of the box or of the table. A snapshot or a grid counts as a table from 0 to L."""
    if origin == "table" and run.origin is None:
        return Placement((-run.box / 2, -run.box / 2, -run.box / 2), scale)
    return run.placement(origin, scale)


def _fits(run: Run, reading: Reading, share_inside: float) -> bool:
    if len(reading.radii) == 0:
        return True
    if np.median(reading.radii) < _MIN_RADIUS * run.grid().spacing:
        return False
    if run.periodic:
        beyond = np.abs(reading.centres).max(axis=0) - run.box / 2
        are_in_padding = beyond.max() <= _PADDING and np.mean(beyond <= 0) > 0.4  # from 0 to L, an eighth would be
        return bool(beyond.max() <= _BEYOND_FACE * run.box or are_in_padding)
    inside = run.selection.is_beside_mask(reading.centres)
    return bool(inside.any() and inside.mean() >= share_inside)


def _fills(run: Run, reading: Reading) -> bool:
    """Say whether so many voids reach as far along every axis as random points in the run's volume would."""
    count = len(reading.radii)
    if count < _MIN_TO_FILL:
        return False
    points = even_points_in_box(2**16, run.box)
    own, even = (
        np.quantile(each, [0.1, 0.9], axis=1) for each in (reading.centres, points[:, run.selection.contains(points)])
    )
    spread, tolerance = even[1] - even[0], 0.1 + 0.8 / np.sqrt(count)
    is_as_wide = np.abs(np.log(np.maximum(own[1] - own[0], 1e-30) / spread).mean()) < tolerance
    return bool(is_as_wide and (np.abs(own.mean(axis=0) - even.mean(axis=0)) < tolerance * spread).all())
