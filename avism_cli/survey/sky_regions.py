"""Masks in the formats of healsparse, MOC and mangle. Each is read by its own library."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.listinput import quote
from ..formats.packed import unpacked
from ..model.errors import AvismError, Option, import_extra
from ..model.grid import Array

Lookup = Callable[[Array, Array], Array]  # from longitudes and latitudes in degrees to values, 0 outside the mask


def read_region(path: Path, column: str, vetoes: bool) -> tuple[Lookup, str, str | None] | None:
    """The mask, the name of its format, and the frame that it states; or None for a HEALPix map or any other file.

    If the mask `vetoes`, only whether a value is positive matters.
    """
    with unpacked(path) as plain:
        with plain.open("rb") as file:
            start = file.read(2**12)
        header, columns = _fits_facts(plain) if start.startswith(b"SIMPLE  =") else ({}, set())
        ordering = str(header.get("ORDERING", "")).strip().upper()
        if str(header.get("PIXTYPE", "")).strip() == "HEALSPARSE":
            return _healsparse(plain, column, vetoes), "a healsparse map", None
        if {"XCAPS", "CMCAPS"} <= columns:
            raise AvismError("these are mangle polygons in FITS, which pymangle does not read; use the .ply file")
        if ordering in ("NUNIQ", "RANGE") and len(columns) > 1:
            raise AvismError("this is a multi-order map of values; flatten it to a HEALPix map, or save it as a MOC")
        if ordering in ("NUNIQ", "RANGE"):
            galactic = str(header.get("COORDSYS", "C")).strip().upper().startswith("G")
            if str(header.get("MOCDIM", "SPACE")).strip().upper() != "SPACE":
                raise AvismError("this MOC also covers time or frequency; save its spatial part alone")
            return _moc(plain, "fits"), "a MOC", "galactic" if galactic else "equatorial"
        if re.match(rb'\s*\{\s*"\d+"\s*:', start):
            return _moc(plain, "json"), "a MOC", "equatorial"
        if re.match(rb"\s*s?\d+/[\d\s/,-]*$", start):
            return _moc(plain, "ascii"), "a MOC", "equatorial"
        if re.match(rb"\s*\d+\s+polygons", start):
            return _mangle(plain, vetoes), "a list of mangle polygons", None
    return None


def _fits_facts(path: Path) -> tuple[dict[str, Any], set[str]]:
    """The keywords of all headers, and the names of the columns."""
    with _errors_of("astropy"), import_extra("astropy.io.fits", "astro").open(path) as units:
        header = {key: value for unit in units for key, value in unit.header.items()}
    return header, {str(value).upper() for key, value in header.items() if key.startswith("TTYPE")}


@contextmanager
def _errors_of(library: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError, KeyError, TypeError) as error:
        raise AvismError(f"{library} cannot read this mask ({str(error)[:200]}); copy it again") from None


def _healsparse(path: Path, column: str, vetoes: bool) -> Lookup:
    with _errors_of("healsparse"):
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
        if not vetoes and (sparse.is_wide_mask_map or (values.dtype.kind in "iu" and (values[valid] > 1).any())):
            raise AvismError(
                f"this healsparse map holds flags or counts, not a completeness; give it as a {Option('veto')}, "
                "or save the good pixels as a boolean map"
            )
        return np.where(valid & (values > 0) & np.isfinite(values), values, 0).astype(float)

    return lookup


def _moc(path: Path, form: str) -> Lookup:
    degree = import_extra("astropy.units", "astro").deg
    with _errors_of("mocpy"):
        moc = import_extra("mocpy", "masks").MOC.load(str(path), form)
    return lambda longitude, latitude: moc.contains_lonlat(longitude * degree, latitude * degree).astype(float)


def _mangle(path: Path, vetoes: bool) -> Lookup:
    """A veto's polygons count whatever their weights, as in the veto masks of BOSS."""
    with _errors_of("pymangle"):
        polygons = import_extra("pymangle", "mangle").Mangle(str(path))

    def lookup(longitude: Array, latitude: Array) -> Array:
        number, weight = polygons.polyid_and_weight(longitude, latitude)
        return np.where(number >= 0, 1 if vetoes else weight.clip(min=0), 0).astype(float)

    return lookup
