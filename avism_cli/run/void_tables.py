"""Reading a table of voids for a finished run: one that avism wrote, or the centres and radii of any finder."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats.metadata import OF_FINISHED_BOX, hold_against_file
from ..formats.tables.opening import Tables, each_table
from ..formats.tables.quantities import POSITIONS, only_one, unit_of, usual_columns
from ..formats.tables.table import Column, Table
from ..formats.units import Scale
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED, Centre, Coordinates
from ..survey.columns import SkyColumns, radial_kind
from ..survey.origin import MAX_REDSHIFT, Origin
from .run import Run
from .void_placing import Reading, is_in_run, place_centres

log = logging.getLogger("avism")

# In order of preference. Beside VAST's effective radius, `radius` is only that of the void's largest sphere.
_RADII = (r"r_?eff|radius_?eff|eff(ective)?[_ ]?radius", "radius", r"r_?v(oid)?|void[_ ]?radius")
_CENTRES = (*POSITIONS, "void_pos", "cent(er|re)s?")
_OF_CENTRE = re.compile(r"^(void[ _])?(bary|macro)?cent(er|re)[ _](?=(ra|dec|redshift|[xyz])\b)| cent(er|re)\b", re.I)
_LISTS_OF_VAST = ("MAXIMALS", "VOIDS")  # its files hold further tables with the same columns
_SAME_DISTANCE = 0.1  # the share by which another Omega_m can change a distance
_MAX_RADIUS = 0.63  # in sides of the box; such a sphere has the volume of the box
_PICK = f"pick the three coordinates and the radius with {Option('void-columns')}"


class ListedVoids(NamedTuple):
    centres: Array  # (n, 3), in the box's Mpc
    radii: Array
    ids: Array  # the table's own, or else its rows from 1
    centre: str  # the kind of the centres, or "listed" if the table has only one kind


class _Columns(NamedTuple):
    centre: list[Column] | SkyColumns
    radius: Column
    ids: Column | None


@dataclass(frozen=True)
class VoidReader:
    """The options that the user gave for a table of voids."""

    run: Run
    level: int
    centre: Centre
    scale: Scale
    coordinates: Coordinates | None
    columns: str | None = None

    def read(self, tables: Tables) -> ListedVoids:
        """Read the voids that lie in the run's volume."""
        parts: list[ListedVoids] = each_table(tables, self._read_table)
        centres, radii = np.vstack([part.centres for part in parts]), np.concatenate([part.radii for part in parts])
        ids = np.concatenate([part.ids for part in parts])
        ids = ids if len(ids) == len(radii) else np.arange(1, len(radii) + 1)
        inside = is_in_run(self.run, centres.T, radii)
        if not inside.all():
            log.warning("left out %d of %d listed voids, which lie outside the run", (~inside).sum(), len(inside))
        kinds = ", ".join(dict.fromkeys(part.centre for part in parts))
        return ListedVoids(centres[inside], radii[inside], ids[inside], kinds)

    def _read_table(self, table: Table, name: Path) -> ListedVoids:
        """Read one table. It gives no IDs if it has none. A table of `export` has several centres and levels."""
        prefix = f"{self.centre}_" if table.like(f"{self.centre}_(x|ra)") and not self.columns else ""
        if not prefix and self.centre != "geometric":
            raise AvismError(
                f"there is no column '{self.centre}_x'; leave {Option('centre')} out to use the table's own centres"
            )
        if self.columns:
            columns = self._given_columns(table, self.columns)
        else:
            table = _with_plain_names(table)
            columns = self._usual_columns(table, prefix)
        (radii,) = table.stack([columns.radius], table.read([columns.radius]))
        _require_radii(table, radii <= 0, "not positive")
        radius_unit = self._stated_unit(table, columns.radius)
        if isinstance(columns.centre, SkyColumns):
            reading = self._on_sky(table, columns.centre, radii, radius_unit)
        else:
            values = table.stack(columns.centre, table.read(columns.centre))
            units = [*(self._stated_unit(table, each) for each in columns.centre), radius_unit]
            reading = self._cartesian(table, np.vstack([values, radii]), units)
        _require_radii(table, reading.radii > _MAX_RADIUS * self.run.box, "too large for the run's box")
        rows = np.ones(len(radii), bool)
        if table.has("level,parent_radius"):
            rows = table.numbers("level", 1)[0] == self.level
        log.info(
            "%s: %d voids, with %scentres %s and radii from %s",
            *(name, rows.sum(), prefix.replace("_", " "), reading.meaning, table.describe(columns.radius)),
        )
        ids = np.empty(0, np.int64) if columns.ids is None else _as_ids(columns.ids.values(), rows)
        return ListedVoids(reading.centres.T[rows], reading.radii[rows], ids, self.centre if prefix else "listed")

    def _given_columns(self, table: Table, selection: str) -> _Columns:
        """Take three coordinates, the radius, and perhaps the ID. The values tell whether they are on the sky."""
        first, second, third, radius, *ids = table.select(selection, 5 if table.selects(selection, 5) else 4)
        unit, kind = first.stated_unit("angle"), radial_kind(third)
        is_angle = unit is not None and unit.kind == "angle"
        may_be_angle = unit is None and kind == "redshift" and not (third.numbers() < 0).any()
        if self.run.sky_origin and (is_angle or may_be_angle or first.bare_name.lower().startswith("ra")):
            ra, dec, radial = (table.selection_of([column]) for column in (first, second, third))
            return _Columns(SkyColumns(ra, dec, radial, kind or "redshift"), radius, next(iter(ids), None))
        return _Columns([first, second, third], radius, next(iter(ids), None))

    def _usual_columns(self, table: Table, prefix: str) -> _Columns:
        # In the table of `spheres`, the column `void` is no ID of its own rows.
        ids = table.like(r"(void[ _]?)?id") or ([] if table.like("inside") else table.like("void"))
        radius, first_ids = _radius_column(table), next(iter(ids), None)
        cartesian = _cartesian_columns(table, prefix)
        sky = _sky_columns(table, prefix) if self.run.sky_origin else None
        if sky and not (cartesian and table.select(sky.radial or "", 1)[0] is cartesian[2]):
            return _Columns(sky, radius, first_ids)
        if cartesian is None:
            wanted = "x, y and z, or RA, Dec and redshift" if self.run.sky_origin else "x, y and z"
            raise AvismError(f"no columns are named {wanted}; {_PICK}, as {table.listing()}")
        return _Columns(cartesian, radius, first_ids)

    def _stated_unit(self, table: Table, column: Column) -> float | None:
        """Give the size in Mpc of the unit that a column states, if it states one."""
        stated = column.stated_unit("length")
        if stated and stated.kind == "unknown":
            raise AvismError(
                f"column {table.describe(column)} is in {quote(stated.text)}; write its unit as Mpc or Mpc/h"
            )
        unit = unit_of(table, column, "length", None, "")
        if unit is None:
            return None
        return unit.factor(self.run.scale("mpc/h" if unit.h else "mpc").per_mpc, self.run.redshift or 0)

    def _on_sky(self, table: Table, columns: SkyColumns, radii: Array, unit: float | None) -> Reading:
        origin = self.run.sky_origin
        assert origin is not None
        sky = columns.read(table, (0, MAX_REDSHIFT))
        centres = origin.from_sky(sky.ra, sky.dec, np.where(sky.kept, sky.redshift, MAX_REDSHIFT))
        if len(radii) and not self.run.selection.is_beside_mask(centres).any():
            raise AvismError(
                "all the centres lie outside the survey; check their redshifts, and that the angles are in degrees"
            )
        unit = unit or self._unit_of_positions(table, origin.distance(sky.redshift[sky.kept]), sky.kept)
        return Reading(centres, radii * (unit or 1 / self.scale.per_mpc), "on the sky")

    def _unit_of_positions(self, table: Table, distances: Array, rows: Array) -> float | None:
        """Give the size in Mpc of a list's unit, if its x, y and z show that beside the `distances` of some rows."""
        columns = None if self.columns else _cartesian_columns(table, "")
        if columns is None or not rows.any() or not self.run.hubble:
            return None
        ratios = distances / np.linalg.norm(np.array(table.read(columns))[:, rows], axis=0)
        return next((size for size in (1.0, 1 / self.run.hubble) if np.allclose(ratios, size, _SAME_DISTANCE)), None)

    def _cartesian(self, table: Table, values: Array, units: list[float | None]) -> Reading:
        """Place x, y, z and the radii (4, n), after holding the list's header against the run."""
        run, survey, coordinates = self.run, self.run.sky_origin, self._origin_of(table)
        if survey and table.named("volume (normalized)"):
            raise AvismError("VIDE gives these centres in a cube of its own; name its file sky_positions_* instead")
        metric, omega = _stated(table, "metric"), table.metadata.omega_matter
        if survey and metric and omega and units[0]:
            sizes = np.array([unit or units[0] for unit in units])
            return _from_vast(survey, values * sizes[:, None], metric, omega)
        if coordinates == "box" and (box := _stated(table, "box")) and (unit := _stated(table, "boxunit")):
            side = float(box) / run.scale(unit).per_mpc
            remedy = f"export the voids with {Option('coordinates', 'table')}, if the runs are of one place"
            hold_against_file("the box in Mpc", run.box, side, "the run", remedy=remedy, tolerance=OF_FINISHED_BOX)
        return place_centres(run, values, units, self.scale, coordinates)

    def _origin_of(self, table: Table) -> str | None:
        stated = table.metadata.coordinates or next((str(each.texts()[0]) for each in table.named("run_coords")), None)
        hold_against_file("the origin of the coordinates", self.coordinates, stated, Option("coordinates"))
        return self.coordinates or stated


def _stated(table: Table, key: str) -> str | None:
    """Give a value of the table's header. A CSV file of avism has its header in columns."""
    values = [value for name, value in table.metadata.keys.items() if name.lower() == key]
    values += [value for column in table.named(f"run_{key}") for value in column.texts()[:1]]
    return str(values[0]) if values else None


def _from_vast(survey: Origin, values: Array, metric: str, omega_matter: float) -> Reading:
    """Move x, y, z and the radii (4, n) in Mpc from the distances that VAST has used to those of the run."""
    own = Origin("redshift", "", cosmology=replace(survey.cosmology, omega_matter=omega_matter))
    if metric.lower() not in ("comoving", "redshift"):
        raise AvismError(f"its METRIC is {quote(metric)}; save the voids with RA, Dec and redshift")

    def in_run(distance: Array) -> Array:
        if metric.lower() == "redshift":
            return survey.distance(100 * survey.cosmology.hubble * distance / float(LIGHT_SPEED))
        return survey.distance(own.to_sky(distance * np.eye(3, 1))[2])

    position, radii = values[:3], values[3]
    distance = np.linalg.norm(position, axis=0)
    across, along = in_run(distance) / distance, in_run(distance + 1) - in_run(distance)
    centres = position * across + np.array(survey.offset)[:, None]
    return Reading(centres, radii * np.cbrt(across**2 * along), f"in VAST's {metric} distances")


def _with_plain_names(table: Table) -> Table:
    """Leave only the list of voids in a file of VAST, and turn a name such as `center RA` into `RA`."""
    columns = [column for column in table.columns if column.part in _LISTS_OF_VAST] or table.columns
    if not table.like("x|ra"):
        columns = [replace(column, name=_OF_CENTRE.sub("", column.name)) for column in columns]
    return replace(table, columns=columns)


def _cartesian_columns(table: Table, prefix: str) -> list[Column] | None:
    """Find x, y and z. A column z that holds redshifts is passed over, if a unit or another column shows that."""
    x, y, z = (table.like(prefix + axis) for axis in "xyz")
    if not (x and y and z):
        return usual_columns(table, _CENTRES, 3, "a coordinate", Option("void-columns"))
    if len(z) > 1 or (_is_length(x[0]) and not _is_length(z[0])):
        z = [column for column in z if _is_length(column) or radial_kind(column) != "redshift"]
    return [only_one(table, each, "a coordinate", Option("void-columns")) for each in (x, y, z)] if z else None


def _is_length(column: Column) -> bool:
    unit = column.stated_unit("length")
    return unit is not None and unit.kind == "length"


def _sky_columns(table: Table, prefix: str) -> SkyColumns | None:
    ra, dec, redshift = (prefix + name for name in ("ra", "dec", "redshift"))
    if table.has(f"{ra},{dec},{redshift}"):
        return SkyColumns(ra, dec, redshift, "redshift")
    with suppress(AvismError):  # whose remedies are the options of `convert survey`
        return None if prefix else SkyColumns().found_in(table)
    return None


def _radius_column(table: Table) -> Column:
    """Beside sky coordinates, a column r is often a distance."""
    for pattern in (*_RADII, *(() if table.like("ra") else ("r",))):
        if found := table.like(pattern):
            return only_one(table, found, "the radius", Option("void-columns"))
    raise AvismError(f"no column holds the voids' radii; name it 'radius', or {_PICK}, as {table.listing()}")


def _require_radii(table: Table, is_bad: Array, fault: str) -> None:
    if is_bad.any():
        raise AvismError(f"{table.row_name(int(is_bad.argmax()))}: the radius is {fault}; remove such rows")


def _as_ids(values: Array, rows: Array) -> Array:
    """Give the IDs of some rows as whole numbers, or none if the column holds something else."""
    is_whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and bool((values == values.round()).all()))
    if not is_whole:
        return np.empty(0, np.int64)
    return values[rows].astype(np.uint64 if values.max(initial=0) >= 2**63 else np.int64)
