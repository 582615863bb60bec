"""Reading a survey's HEALPix map of completeness."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.metadata import hold_against_file
from ..formats.packed import unpacked
from ..formats.tables.named_arrays import StoredArray
from ..formats.tables.opening import open_arrays, split_part
from ..model.errors import LEAVE_IT_OUT, AvismError, Option, quote
from ..model.grid import Array
from ..runtime import memory
from ..survey.sky import SkyMap

log = logging.getLogger("avism")

_COMPLETENESS = r"(completeness|comp|mask|weight|signal|t|temperature|map|value|frac\w*)"
_FRAMES = {"C": "equatorial", "Q": "equatorial", "I": "equatorial", "F": "equatorial", "G": "galactic"}
_INDEX = r"(hpx?|healpix)?_?(pix|pixel|ipix|pixnum|pix_?id|index|idx)|hpix\w*|healpix\w*"
_FAINT = 0.01  # of the largest completeness


def read_sky_map(path: Path, directions: Array | None, frame: str | None, order: str | None) -> SkyMap:
    """Read a HEALPix map. `path` is FILE or FILE:COLUMN.

    What neither the file nor the user says of the map's layout is taken from the galaxies' `directions`, if they leave
    no doubt. A veto comes without them, and for a veto the file's word goes before the user's.
    """
    from astropy.io import fits

    path, column = split_part(path)
    with open_arrays(path) as arrays:
        with unpacked(path) as plain, plain.open("rb") as file:
            if arrays is None or file.read(9) != b"SIMPLE  =":
                raise AvismError(
                    "a mask is a HEALPix map in FITS, a healsparse map in FITS, a MOC, or mangle polygons as text; "
                    "write it with healpy.write_map, for example"
                )
            headers = [dict(unit.header) for unit in fits.open(plain)]
        completeness, numbers = _columns(arrays, headers, column)
        header = _header_of(completeness, headers)
        nside, pixels, values = _pixel_values(completeness, numbers, header)
        ordering, system = (str(header.get(key, "")).strip().upper() for key in ("ORDERING", "COORDSYS"))
        if system[:1] not in ("", *_FRAMES) and not system.startswith("EQ"):
            raise AvismError(f"the map's COORDSYS is {quote(system)}; rotate it to equatorial or Galactic coordinates")
        stated_frame = _FRAMES.get(system[:1], system and "equatorial")
        stated_order = {"R": "ring", "N": "nested"}.get(ordering[:1])
        if directions is None:
            frame, order = stated_frame or frame, stated_order or order
            if not (frame and order):
                raise AvismError(
                    f"this veto map does not state its layout; give {Option('mask-frame')} and {Option('mask-order')}"
                )
            log.info("%s: a map in %s coordinates and %s order", path, frame, order)
            return SkyMap(nside, pixels, values, order, frame)
        frames = _candidates(stated_frame, frame, ("equatorial", "galactic"), Option("mask-frame"))
        orders = _candidates(
            stated_order, order, ("ring", "nested") if nside.bit_count() == 1 else ("ring",), Option("mask-order")
        )
        maps = [SkyMap(nside, pixels, values, *layout) for layout in product(orders, frames)]
        # Galaxies favour the complete pixels, and avoid the empty ones, only in the right reading.
        sample = directions[:, :: directions.shape[1] // 10**5 + 1]
        ranked = sorted(((each.at(sample).mean(), index) for index, each in enumerate(maps)), reverse=True)
        if len(maps) > 1 and ranked[0][0] <= 1.05 * ranked[1][0]:
            raise AvismError(
                f"the map does not state its layout, nor do the galaxies tell; give {Option('mask-frame')} and "
                f"{Option('mask-order')}"
            )
        best = maps[ranked[0][1]]
        reason = ", which fits the galaxies" if len(maps) > 1 else ""
        log.info("%s: a map in %s coordinates and %s order%s", path, best.frame, best.order, reason)
        return best


def _candidates(stated: str | None, given: str | None, possible: Sequence[str], option: str) -> Sequence[str]:
    """Give the values of the frame or of the order that are left to try."""
    hold_against_file("the layout of the map", given, stated, option)
    if given and not stated and given not in possible:
        raise AvismError(f"the map is {' or '.join(possible)}, but {option} says {given}; {LEAVE_IT_OUT}")
    known = stated or given
    return [known] if known else possible


def _columns(
    arrays: list[StoredArray], headers: list[dict[str, Any]], wanted: str
) -> tuple[StoredArray, StoredArray | None]:
    """Read the completeness, and the pixels' numbers if the map lists only some. By the standard, those come first."""
    firsts = {array.part: array for array in reversed(arrays)}.values()
    numbers = [array for array in arrays if re.fullmatch(_INDEX, array.name, re.I)] or [
        array for array in firsts if str(_header_of(array, headers).get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    ]
    others = [array for array in arrays if array not in numbers]
    if len(numbers) == 1 and not others:
        log.info("the map lists only pixels, so their completeness is 1")
        if not _header_of(numbers[0], headers).get("NSIDE"):
            raise AvismError("the map lists pixels, but states no NSIDE; add that keyword to its header")
        return replace(numbers[0], values=lambda _: np.ones(numbers[0].shape)), numbers[0]
    if wanted:
        named = [array for array in others if wanted.lower() in (array.name.lower(), array.part.lower())]
    else:
        named = (
            others if len(others) == 1 else [each for each in others if re.fullmatch(_COMPLETENESS, each.name, re.I)]
        )
    if len(named) != 1:
        lacking = f"there is no one column {quote(wanted)}, and " if wanted else ""
        listed = " or ".join(quote(array.name) for array in others)
        raise AvismError(f"{lacking}the map could be {listed}; pick the completeness as FILE:COLUMN")
    return named[0], next((array for array in numbers if array.part == named[0].part), None)


def _header_of(array: StoredArray, headers: list[dict[str, Any]]) -> dict[str, Any]:
    """Give the keywords of the extension that holds a column, over those of the primary header."""
    own = [
        each
        for index, each in enumerate(headers)
        if array.part.upper() in (f"HDU{index}", str(each.get("EXTNAME")).upper())
    ]
    return headers[0] | (own[0] if own else {})


def _pixel_values(
    completeness: StoredArray, numbers: StoredArray | None, header: dict[str, Any]
) -> tuple[int, Array, Array]:
    memory.require(30 * math.prod(completeness.shape), "this map", "save it with a lower NSIDE")
    values = np.ma.asanyarray(completeness.values(...)).astype(float).filled(0).ravel()
    pixels = np.ravel(numbers.values(...)).astype(np.int64) if numbers else np.arange(len(values))
    nside = int(header.get("NSIDE") or math.isqrt(len(values) // 12))
    is_complete = len(values) == (len(pixels) if numbers else 12 * nside**2)
    if not (0 < nside <= 2**20 and is_complete and pixels.max(initial=0) < 12 * nside**2):
        raise AvismError(f"{len(values)} values are no HEALPix map of NSIDE {nside}; check the file")
    covered = np.flatnonzero((values > 0) & (values < np.inf) & (pixels >= 0))  # which leaves out NaN and UNSEEN
    if len(covered) == 0:
        raise AvismError("the map has no positive value; mark the survey's pixels with their completeness")
    if noise := _round_off(values, values[covered]):
        faint = values[covered] <= noise
        log.info("the map's %d positive values of up to %.2g are taken for round-off, and as 0", faint.sum(), noise)
        covered = covered[~faint]
    covered = covered[np.argsort(pixels[covered])]
    return nside, pixels[covered], values[covered] / values[covered].max()


def _round_off(values: Array, positive: Array) -> float:
    """Give the level of the noise that rotating or resampling a map leaves outside its footprint, or 0.

    Negative values show that level. Where those have been cut off, the noise is a wide area of faint pixels.
    """
    top = positive.max()
    negative = values[(values < 0) & (values > -0.2 * top)]  # lower values are marks for no data
    level = min(-2 * negative.min(), 0.2 * top) if len(np.unique(negative[:10000])) > 10 else 0.0
    if not level and (positive < _FAINT * top).mean() > 0.1:
        level = _FAINT * top
    return float(level) if (positive <= level).any() else 0.0
