"""Finding RA, Dec and the redshift in a table, and reading them as degrees and redshifts."""

import logging
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..model.cosmology import MAX_REDSHIFT
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED
from ..model.units import Unit, named_unit
from .tables.arrays import stated
from .tables.table import Column, Table, only_one, refuse_row_numbers, unit_of
from .tables.text import SEXAGESIMAL

log = logging.getLogger("avism")


# Names in order of preference. Two that fit the same pattern must agree.
_RA = ("ra", r"_?(ra|alpha)[_.]?(j?2000|icrs|deg)|right_?ascension", r"(target|gal|obj|plug|fiber)_ra", "_?glon")
_DEC = (
    "dec",
    r"_?(dec?|delta)[_.]?(j?2000|icrs|deg)|decl?|de|declination",
    r"(target|gal|obj|plug|fiber)_dec",
    "_?glat",
)
# The other frames of astropy, with the names of their longitudes and latitudes.
_FRAMES = {
    "galactic": (r"_?glon|(gal_?)?l(ii)?|gl", r"_?glat|(gal_?)?b(ii)?|gb"),
    "supergalactic": ("sgl(on)?", "sgb|sglat"),
    "barycentricmeanecliptic": ("_?elon", "_?elat"),
}
_DISTANCES = r"(\w+_)?dist(ance)?(_\w+)?|d|d_?(l|a|m|c|com|mpc|lum)|r_?com|chi"
_SLOWEST = 1000.0  # km/s; a column of smaller values without a unit could hold Mpc
_CZ = r"cz(_?(cmb|hel|helio|lg))?|v_?(cmb|hel|helio|h|rad)|hrv"
_Z = r"(z|redshift)_?(spec|sp|cmb|hel|helio|obs|best|phot|photo|ph|not4clus)|(spec|photo?)_?z"
_RADIAL = ("z|redshift", "cz", f"{_Z}|{_CZ}")
_USUAL_REDSHIFT = 7.0  # a median above it is no survey's


@dataclass(frozen=True)
class SkyRows:
    """RA and Dec in degrees, and redshifts. Only the rows that are `kept` are in range, and have been checked."""

    ra: Array
    dec: Array
    redshift: Array
    kept: Array


@dataclass(frozen=True)
class SkyColumns:
    """The columns and the unit of the angles that the user gave as options. None means that the table decides."""

    ra: str | None = None
    dec: str | None = None
    radial: str | None = None
    kind: str | None = None  # of the radial column: "redshift" or "cz"
    angle_unit: str | None = None

    @classmethod
    def stored(cls, selection: str, kind: str, angle_unit: str | None) -> "SkyColumns":
        """Take the columns of a stored spec. A column z is looked for anew, since it can also be a magnitude."""
        names = selection.split(",")
        if len(names) != 3:
            return cls(angle_unit=angle_unit)
        is_plain_z = names[2].lower() == "z" and kind == "redshift"
        return cls(names[0], names[1], None if is_plain_z else names[2], kind, angle_unit)

    @classmethod
    def picked(cls, table: Table, columns: list[Column], usual_kind: str | None) -> "SkyColumns":
        """Take three columns. The last is of the `usual_kind` unless it shows that it is of the other."""
        ra, dec, radial = (table.selection_of([column]) for column in columns)
        return cls(ra, dec, radial, radial_kind(columns[2]) or usual_kind)

    @property
    def selection(self) -> str:
        return f"{self.ra},{self.dec},{self.radial}"

    def with_defaults(self, table: Table, defaults: "SkyColumns") -> "SkyColumns":
        """Find all columns. Each default counts if the table has that column, or states no unit of its own."""
        table = _with_joined_angles(table)
        ra, dec, radial = (
            each if each and table.selects(each, 1) else None for each in (defaults.ra, defaults.dec, defaults.radial)
        )
        kind = self.kind
        if radial and not self.radial:
            kind = radial_kind(table.select(radial, 1)[0]) or defaults.kind
        found = SkyColumns(self.ra or ra, self.dec or dec, self.radial or radial, kind).found_in(table)
        unit = table.select(found.ra or "", 1)[0].stated_unit("angle")
        states_unit = unit is not None and unit.kind == "angle"
        return replace(found, angle_unit=self.angle_unit or (None if states_unit else defaults.angle_unit))

    def found_in(self, table: Table) -> "SkyColumns":
        table = _with_joined_angles(table)
        ra = _pick(table, self.ra, _RA, "RA", Option("ra"))
        dec = _pick(table, self.dec, _DEC, "Dec", Option("dec"))
        radial = table.select(self.radial, 1)[0] if self.radial else _find_radial(table)
        names = (table.selection_of([column]) for column in (ra, dec, radial))
        return SkyColumns(next(names), next(names), next(names), self.kind or _kind_of(radial), self.angle_unit)

    def read(self, table: Table, limits: tuple[float, float]) -> SkyRows:
        """Read the rows. The columns must have been found."""
        table = _with_joined_angles(table)
        ra, dec, radial = columns = [table.select(name or "", 1)[0] for name in (self.ra, self.dec, self.radial)]
        redshift = self._redshifts(table, radial)
        table.require_finite([radial], [redshift], ~_is_unmeasured(radial, redshift))
        kept = (redshift >= limits[0]) & (redshift <= limits[1])
        given = named_unit(self.angle_unit, "angle") if self.angle_unit else None
        given_for_dec = named_unit("deg", "angle") if self.angle_unit == "hours" else given
        units = [
            unit_of(table, ra, "angle", given, Option("angle-unit")),
            unit_of(table, dec, "angle", given_for_dec, Option("angle-unit")),
        ]
        angles = [_degrees(ra, units[0], True), _degrees(dec, units[1], False)]
        table.require_finite([ra, dec], angles, kept)
        refuse_row_numbers(table, columns[:2], angles)
        for name, values, limit in (("Dec", angles[1], 90), ("RA", angles[0], 360)):
            bad = np.flatnonzero(kept & (np.abs(values) > limit * (1 + 1e-6)))
            if len(bad):
                raise AvismError(
                    f"{table.row_name(int(bad[0]))}: {name} is {values[bad[0]]:g}, but must be within "
                    f"{limit} degrees of 0; check the columns, or remove the row"
                )
        if not kept.all():
            angles = [np.where(kept, each, 0) for each in angles]
        return SkyRows(*_equatorial(_frame_of(ra, dec), angles[0], angles[1].clip(-90, 90)), redshift, kept)

    def other_angle_unit(self, table: Table, sky: SkyRows) -> str | None:
        """Name another unit that the angles could have.

        Angles without a unit are degrees, unless they fill the range of radians or of hours.
        """
        column, other = (_with_joined_angles(table).select(name or "", 1)[0] for name in (self.ra, self.dec))
        if _frame_of(column, other):
            sky = replace(sky, ra=column.numbers(), dec=other.numbers())
        if self.angle_unit or column.stated_unit("angle") or sky.ra.max(initial=0) > 24:
            return None
        ra, dec = sky.ra[sky.kept], sky.dec[sky.kept]
        if len(ra) < 16 or not np.isfinite(column.numbers()).any():
            return None
        if np.abs(ra).max() <= 2 * np.pi + 1e-4 and np.abs(dec).max() <= np.pi / 2 + 1e-4:
            return "rad"
        fills_a_day = np.ptp(ra) > 23 or np.ptp(dec) > 2 * np.ptp(ra)
        return "hours" if 0 <= ra.min() <= ra.max() <= 24 and fills_a_day else None

    def _redshifts(self, table: Table, column: Column) -> Array:
        values, name = column.numbers(), table.describe(column)
        unit, typical = column.stated_unit("number"), _typical(values)
        has_size_of_distance = _kind_of(column) != "cz" and MAX_REDSHIFT < typical < _SLOWEST
        has_name_of_distance = re.fullmatch(_DISTANCES, column.bare_name, re.IGNORECASE) and typical > _USUAL_REDSHIFT
        is_distance = unit.kind == "length" if unit else has_size_of_distance or has_name_of_distance
        if is_distance:
            raise AvismError(
                f"column {name} is typically {typical:g}, as a distance is, so it is no redshift; save the "
                "redshifts, or else x, y and z. If it is a velocity, put [km/s] after its name"
            )
        if self.kind == "cz":
            unit = unit_of(table, column, "velocity", None, "")
            values = (unit.convert(values) if unit else values) / float(LIGHT_SPEED)
            if 0 < _typical(values) < 1e-4:
                raise AvismError(f"column {name} is too small for km/s; pick it with {Option('redshift')}")
            return values
        if unit and unit.kind != "number":
            if unit.kind != "unknown" or "mag" in unit.text.lower():
                remedy = f"pick it with {Option('cz')}" if unit.kind == "velocity" else "pick another column"
                raise AvismError(f"column {name} is in {quote(unit.text)}, so it is no redshift; {remedy}")
            log.warning("column %s is taken as a plain redshift, though it says %s", name, quote(unit.text))
        if typical > MAX_REDSHIFT:
            raise AvismError(
                f"column {name} is typically {typical:g}, so it is no redshift; use {Option('cz')} for km/s"
            )
        if typical > _USUAL_REDSHIFT:
            raise AvismError(
                f"column {name} is typically {typical:g}, as a magnitude is; pick the column of the "
                f"{Option('redshift')}"
            )
        return unit.convert(values) if unit and unit.kind == "number" else values


def has_right_ascension(table: Table) -> bool:
    return bool(_with_joined_angles(table).like("|".join(_RA)))


def names_right_ascension(selection: str) -> bool:
    return bool(re.match(f"({'|'.join(_RA)}),", selection, re.IGNORECASE))


def _is_unmeasured(column: Column, values: Array) -> Array:
    """Flag the rows whose redshift is missing. A garbled number is not missing, and nor is most of a column."""
    is_missing = np.isnan(values)
    if 2 * is_missing.sum() > len(values):
        return np.zeros(len(values), bool)
    if is_missing.any():
        is_missing[is_missing] = [not re.search(r"\d", str(text)) for text in column.texts()[is_missing]]
    return is_missing


def _frame_of(longitude: Column, latitude: Column) -> str | None:
    """Name the frame of two angles by their columns. It is None for RA and Dec."""
    for frame, patterns in _FRAMES.items():
        fits = [
            re.fullmatch(pattern, each.bare_name, re.I)
            for pattern, each in zip(patterns, (longitude, latitude), strict=True)
        ]
        if all(fits):
            return frame
        if any(fits):
            raise AvismError(
                f"only one of {quote(longitude.name)} and {quote(latitude.name)} is {frame}; pick both in one frame"
            )
    return None


def _equatorial(frame: str | None, longitude: Array, latitude: Array) -> tuple[Array, Array]:
    if frame is None:
        return longitude, latitude
    from astropy.coordinates import SkyCoord

    log.info("the angles are %s, and are turned into RA and Dec", frame)
    sky = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    return sky.ra.degree, sky.dec.degree


def _typical(values: Array) -> float:
    for sample in (values[:: len(values) // 10**5 | 1], values):
        usable = sample[(sample > 0) & (sample < np.inf)]
        if len(usable):
            return float(np.median(usable))
    return 0.0


def _pick(table: Table, given: str | None, patterns: tuple[str, ...], what: str, option: str) -> Column:
    if given:
        return table.select(given, 1)[0]
    for pattern in patterns:
        if found := table.like(pattern):
            plain = [column for column in found if np.isfinite(column.numbers()).any()]  # as VizieR adds
            return only_one(table, plain or found, what, option, alike=0.01)
    raise AvismError(f"no column is named {patterns[0]}; pick one with {option}, as {table.listing()}")


def _kind_of(column: Column) -> str:
    unit = column.stated_unit("number")
    named_so = re.fullmatch(_CZ, column.bare_name, re.IGNORECASE)
    return "cz" if named_so or (unit and unit.kind == "velocity") else "redshift"


def radial_kind(column: Column) -> str | None:
    """Tell "redshift" from "cz", as far as the column's unit, name or values show which it is."""
    typical = _typical(column.numbers())
    if _kind_of(column) == "cz" or typical > 100:
        return "cz"
    return "redshift" if 0 < typical <= _USUAL_REDSHIFT else None


def _could_be_radial(column: Column) -> bool:
    """Say whether a column can be a redshift. A z can also be a magnitude or a coordinate."""
    unit, values = column.stated_unit("number"), column.numbers()
    if _kind_of(column) == "cz":
        return _typical(values) > 0
    other_quantity = unit and (unit.kind in ("length", "mass", "angle") or "mag" in unit.text.lower())
    return not other_quantity and 0 < _typical(values) <= _USUAL_REDSHIFT


def _find_radial(table: Table) -> Column:
    named = table.like("|".join(_RADIAL))
    possible = list(filter(_could_be_radial, named))
    for pattern in _RADIAL:
        if found := [column for column in table.like(pattern) if column in possible]:
            chosen = only_one(table, found, "the redshift", f"{Option('redshift')} or {Option('cz')}")
            if others := [table.describe(column) for column in named if column is not chosen]:
                log.info("the redshift is from %s, and not from %s", table.describe(chosen), ", ".join(others))
            return chosen
    if named and not _typical(named[0].numbers()):
        raise AvismError(
            f"column {table.describe(named[0])} holds no positive number; pick another with {Option('redshift')}"
        )
    if named:
        raise AvismError(
            f"column {table.describe(named[0])} is typically {_typical(named[0].numbers()):g}, like a magnitude or a "
            f"velocity; pick the redshift with {Option('redshift')}, or km/s with {Option('cz')}"
        )
    raise AvismError(
        f"no column is named z, redshift or cz; pick one with {Option('redshift')} or {Option('cz')}, as "
        f"{table.listing()}"
    )


def _degrees(column: Column, unit: Unit | None, is_ra: bool) -> Array:
    values = column.numbers()
    if np.isfinite(values).any():
        return values if unit is None else unit.convert(values)
    texts = list(map(str, column.texts().tolist()))
    rows = [row for row, text in enumerate(texts) if SEXAGESIMAL.fullmatch(text)]
    if rows:
        from astropy.coordinates import Angle  # which is slow to import

        # In sixtieths RA is in hours. VizieR says "deg" of such columns too, so the values decide.
        in_hours = is_ra and not any(re.match(r"\d+[d°]|2[5-9]|[3-9]\d|\d{3}", texts[row]) for row in rows)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of 60 seconds, which rounding leaves
                values[rows] = Angle([texts[row] for row in rows], "hourangle" if in_hours else "deg").degree
        except ValueError as error:
            raise AvismError(f"column {quote(column.name)} holds what is no angle ({error}); correct the row") from None
    return values


def _with_joined_angles(table: Table) -> Table:
    """Add columns of RA and Dec in degrees.

    The tables of the CDS have a column for each of the hours, minutes and seconds.
    """
    parts = {name: table.like(name) for name in ("RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs")}
    if not all(parts.values()) or table.like("|".join(_RA)):
        return table

    def joined(*names: str) -> Array:
        return sum((parts[name][0].numbers() / 60**place for place, name in enumerate(names)), np.zeros(1))

    def ra() -> Array:
        return 15 * joined("RAh", "RAm", "RAs")

    def dec() -> Array:
        return np.where(parts["DE-"][0].texts() == "-", -1, 1) * joined("DEd", "DEm", "DEs")

    added = [Column("RA", ra, ra, stated("deg")), Column("Dec", dec, dec, stated("deg"))]
    return replace(table, columns=table.columns + added)
