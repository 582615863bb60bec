"""A survey's footprint and vetoes, from a mask in the format of HEALPix, healsparse, MOC or mangle.

A mask can be far finer than the grid, with a hole for every star. Galaxies and randoms follow such detail exactly. The
search for voids follows only the mask's outline, since a masked line of cells behind each star would cut voids apart.
"""

import codecs
import logging
import math
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import LEAVE_IT_OUT, AvismError, Option, import_extra, library_errors, quote, reading
from ..model.grid import Array
from ..runtime import memory
from ..sources.files import unpacked
from ..sources.metadata import hold_against_file
from ..sources.tables.arrays import StoredArray
from ..sources.tables.opening import open_arrays, split_part
from ..sources.tracers import unit_vectors
from .sky import TO_GALACTIC, DetailedMap, SkyMap, centres_of, pixel_area, pixels_of

log = logging.getLogger("avism")

_COMPLETENESS = r"(completeness|comp|mask|weight|signal|t|temperature|map|value|frac\w*)"
_FRAMES = {"C": "equatorial", "Q": "equatorial", "I": "equatorial", "F": "equatorial", "G": "galactic"}
_INDEX = r"(hpx?|healpix)?_?(pix|pixel|ipix|pixnum|pix_?id|index|idx)|hpix\w*|healpix\w*"
_FAINT = 0.01  # of the largest completeness

_COARSE, _PROBES = 32, 256  # NSIDE of the patches that are sampled, and of the search for the footprint
_MAX_SAMPLES = 2**22

Values = Callable[[Array], Array]  # at equatorial unit vectors (3, n)
Lookup = Callable[[Array, Array], Array]  # from longitudes and latitudes in degrees to values, 0 outside the mask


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


def read_footprint(source: Path, galaxies: Array, frame: str | None, order: str | None) -> SkyMap:
    """Read a survey's mask. `source` is FILE or FILE:COLUMN, and `galaxies` are unit vectors (3, n)."""
    values = _region(source, frame, vetoes=False)
    if values is None:
        return read_sky_map(source, galaxies, frame, order)
    with reading(source):
        probes = centres_of(np.arange(12 * _PROBES**2), _PROBES)
        probes = np.hstack([probes, galaxies[:, :: galaxies.shape[1] // 10**5 + 1]])
        inside = probes[:, values(probes) > 0]
        if inside.size == 0:
            raise AvismError("the mask covers no part of the sky; mark the survey's area with a positive completeness")
        nside, pixels, sampled = _sample(values, inside)
    log.info("%s: covers %.6g square degrees", source, len(pixels) * pixel_area(nside) * np.degrees(1) ** 2)
    top = sampled.max()
    plain = _merged(SkyMap(nside, pixels, sampled / top))
    if plain.nside < nside:  # the mask has no detail that these pixels miss
        return plain
    return DetailedMap(nside, pixels, sampled / top, exact=lambda at: values(at) / top)


def read_veto(source: Path, galaxies: Array, frame: str | None, order: str | None) -> SkyMap:
    """Read the sky that is vetoed, which is where the mask is positive."""
    values = _region(source, frame, vetoes=True) or read_sky_map(source, None, frame, order).at
    with reading(source):
        nside, pixels, sampled = _sample(values, galaxies)
    return DetailedMap(nside, pixels, sampled, exact=values)


def _region(source: Path, frame: str | None, vetoes: bool) -> Values | None:
    path, column = split_part(source)
    with reading(path):
        region = _read_region(path, column, vetoes)
        if region is None:
            return None
        lookup, name, stated = region
        hold_against_file("the frame of the mask", frame, stated, Option("mask-frame"), may_differ=vetoes)
    frame = stated or frame or "equatorial"
    log.info("%s: %s in %s coordinates", path, name, frame)
    return _on_vectors(lookup, frame == "galactic")


def _on_vectors(lookup: Lookup, galactic: bool) -> Values:
    def values(directions: Array) -> Array:
        if directions.size == 0:
            return np.empty(0)
        x, y, z = TO_GALACTIC @ directions if galactic else directions
        return lookup(np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y))))

    return values


def _sample(values: Values, directions: Array) -> tuple[int, Array, Array]:
    """Sample a mask near these directions. Give NSIDE, the nested pixels with a positive value, and the values."""
    from astropy_healpix import neighbours

    patches = np.unique(pixels_of(directions, _COARSE))
    with np.errstate(invalid="ignore"):  # a few pixels have only seven neighbours, and -1 for the eighth
        beside = neighbours(patches, _COARSE, order="nested")
    patches = np.union1d(patches, beside[beside >= 0])
    factor = 2 ** int(np.log2(_MAX_SAMPLES / len(patches)) // 2)
    pixels = (factor**2 * patches[:, None] + np.arange(factor**2)).ravel()
    sampled = np.concatenate([values(centres_of(part, factor * _COARSE)) for part in np.array_split(pixels, 8)])
    return factor * _COARSE, pixels[sampled > 0], sampled[sampled > 0]


def _merged(fine: SkyMap) -> SkyMap:
    """Make the same map on the coarsest pixels that hold it exactly."""
    while fine.nside > 1 and len(fine.pixels) % 4 == 0:
        parents, values = (fine.pixels // 4).reshape(-1, 4), fine.values.reshape(-1, 4)
        if (parents != parents[:, :1]).any() or (values != values[:, :1]).any():
            break
        fine = SkyMap(fine.nside // 2, parents[:, 0], values[:, 0])
    return fine


def _read_region(path: Path, column: str, vetoes: bool) -> tuple[Lookup, str, str | None] | None:
    """Read the mask, the name of its format, and the frame that it states; or None for a HEALPix map or any other file.

    If the mask `vetoes`, only whether a value is positive matters.
    """
    with unpacked(path) as plain:
        with plain.open("rb") as file:
            start = file.read(2**16)
        header, columns = _fits_facts(plain) if start.startswith(b"SIMPLE  =") else ({}, set())
        ordering = str(header.get("ORDERING", "")).strip().upper()
        if str(header.get("PIXTYPE", "")).strip() == "HEALSPARSE":
            return _healsparse(plain, column, vetoes), "a healsparse map", None
        if {"XCAPS", "CMCAPS"} <= columns:
            return _mangle(plain, vetoes, in_fits=True), "a list of mangle polygons", None
        if ordering in ("NUNIQ", "RANGE") and len(columns) > 1:
            raise AvismError("this is a multi-order map of values; flatten it to a HEALPix map, or save it as a MOC")
        if ordering in ("NUNIQ", "RANGE"):
            galactic = str(header.get("COORDSYS", "C")).strip().upper().startswith("G")
            if str(header.get("MOCDIM", "SPACE")).strip().upper() != "SPACE":
                raise AvismError("this MOC also covers time or frequency; save its spatial part alone")
            return _moc(plain, "fits"), "a MOC", "galactic" if galactic else "equatorial"
        start = re.sub(rb"(?m)^#.*$", b"", start.removeprefix(codecs.BOM_UTF8))
        if re.match(rb'\s*\{\s*"\d+"\s*:', start):
            return _moc(plain, "json"), "a MOC", "equatorial"
        if re.match(rb"\s*s?\d+/[\d\s/,-]*$", start):
            return _moc(plain, "ascii"), "a MOC", "equatorial"
        if not header and re.search(
            rb"(?m)^\s*(\d+\s+polygons|(s?polygon|circle|vertices|rectangle)\s+-?\d+\s*\()", start
        ):
            return _mangle(plain, vetoes, in_fits=False), "a list of mangle polygons", None
    return None


def _fits_facts(path: Path) -> tuple[dict[str, Any], set[str]]:
    """Read the keywords of all headers, and the names of the columns."""
    from astropy.io import fits

    with library_errors("astropy", "this mask"), fits.open(path) as units:
        header = {key: value for unit in units for key, value in unit.header.items()}
    return header, {str(value).upper() for key, value in header.items() if key.startswith("TTYPE")}


def _healsparse(path: Path, column: str, vetoes: bool) -> Lookup:
    with library_errors("healsparse", "this mask"):
        sparse = import_extra("healsparse", "masks").HealSparseMap.read(str(path))
    if sparse.is_rec_array:
        if column not in sparse.dtype.names:
            listed = " or ".join(map(quote, sparse.dtype.names))
            raise AvismError(f"the map could be {listed}; pick the completeness as FILE:COLUMN")
        sparse = sparse.get_single(column, copy=True)
    elif column:
        raise AvismError(f"the map has no columns; leave :{column} out")

    def lookup(longitude: Array, latitude: Array) -> Array:
        valid = sparse.get_values_pos(longitude, latitude, valid_mask=True)
        if sparse.is_wide_mask_map and vetoes:
            return valid.astype(float)
        values = sparse.get_values_pos(longitude, latitude)
        is_flag = (values[valid] > 1) | ((values[valid] < 0) & (sparse.sentinel == 0))
        if not vetoes and (sparse.is_wide_mask_map or (values.dtype.kind in "iu" and is_flag.any())):
            raise AvismError(
                f"this healsparse map holds flags or counts, not a completeness; give it as a {Option('veto')}, "
                "or save the good pixels as a boolean map"
            )
        if vetoes and values.dtype.kind == "i" and sparse.sentinel == 0:  # flags, of which one is the sign bit
            return (values != 0).astype(float)
        return np.where(valid & (values > 0) & np.isfinite(values), values, 0).astype(float)

    return lookup


def _moc(path: Path, form: str) -> Lookup:
    from astropy.units import degree

    with library_errors("mocpy", "this mask"), tempfile.NamedTemporaryFile() as copy:
        content = path.read_bytes()
        if form == "fits":  # mocpy takes only equatorial coordinates; the caller turns the others
            content = re.sub(
                rb"(COORDSYS= *')G([^']*)'", lambda key: key[1] + b"C" + b" " * len(key[2]) + b"'", content
            )
        else:
            content = re.sub(rb"(?m)^#.*$", b"", content.removeprefix(codecs.BOM_UTF8))
        copy.write(content)
        copy.flush()
        moc = import_extra("mocpy", "masks").MOC.load(copy.name, form)
    return lambda longitude, latitude: moc.contains_lonlat(longitude * degree, latitude * degree).astype(float)


def _mangle(path: Path, vetoes: bool, in_fits: bool) -> Lookup:
    """Read mangle's polygons. A veto's polygons count whatever their weights, as in the veto masks of BOSS."""
    from .mangle import PolygonIndex, read_fits_polygons, read_polygons  # which loads LLVM

    polygons = read_fits_polygons(path) if in_fits else read_polygons(path)
    index = PolygonIndex(polygons)
    values = np.append(np.ones(len(polygons.weights)) if vetoes else polygons.weights.clip(min=0), 0)
    return lambda longitude, latitude: values[index.find(unit_vectors(longitude, latitude))]
