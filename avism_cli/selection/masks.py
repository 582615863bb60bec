"""A survey's footprint and vetoes, from a mask in the format of HEALPix, healsparse, MOC or mangle.

A mask can be far finer than the grid, with a hole for every star. Galaxies and randoms follow such detail exactly. The
search for voids follows only the mask's outline, since a masked line of cells behind each star would cut voids apart.
"""

import codecs
import logging
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.metadata import hold_against_file
from ..formats.packed import unpacked
from ..formats.tables.opening import split_part
from ..model.errors import AvismError, Option, import_extra, library_errors, quote, reading
from ..model.grid import Array
from ..survey.sky import TO_GALACTIC, DetailedMap, SkyMap, centres_of, pixel_area, pixels_of
from ..tracers import unit_vectors
from .sky_maps import read_sky_map

log = logging.getLogger("avism")

_COARSE, _PROBES = 32, 256  # NSIDE of the patches that are sampled, and of the search for the footprint
_MAX_SAMPLES = 2**22

Values = Callable[[Array], Array]  # at equatorial unit vectors (3, n)
Lookup = Callable[[Array, Array], Array]  # from longitudes and latitudes in degrees to values, 0 outside the mask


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
