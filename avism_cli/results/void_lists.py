"""_Reading a table of voids for a finished run: one that avism wrote, or the centres and radii of any finder.

The unit is the one that the file or its program's convention states, or else the user's. The origin of Cartesian
centres is found in the same way, unless only one origin puts the voids into the run's volume.
"""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np

from ..model.cosmology import MAX_REDSHIFT
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED, Centre, Coordinates
from ..model.units import Unit, Units, named_unit
from ..sources.describing import Description, common_unit
from ..sources.formulas import Weighting
from ..sources.metadata import OF_FINISHED_BOX, hold_against_file, settled
from ..sources.reading import read_rows
from ..sources.sky_columns import SkyColumns, radial_kind
from ..sources.spec import TableOptions, TableSpec
from ..sources.tables.opening import Tables, each_table
from ..sources.tables.table import POSITIONS, Column, Table, only_one, usual_columns
from .run import Run

log = logging.getLogger("avism")

# In order of preference. Beside VAST's effective radius, `radius` is only that of the void's largest sphere.
_RADII = (r"r_?eff|radius_?eff|eff(ective)?[_ ]?radius", "radius", r"r_?v(oid)?|void[_ ]?radius")
_CENTRES = (*POSITIONS, "void_pos", "cent(er|re)s?")
_OF_CENTRE = re.compile(r"^(void[ _])?(bary|macro)?cent(er|re)[ _](?=(ra|dec|redshift|[xyz])\b)| cent(er|re)\b", re.I)
_LISTS_OF_VAST = ("MAXIMALS", "VOIDS")  # its files hold further tables with the same columns
_SAME_DISTANCE = 0.1  # the share by which another Omega_m can change a distance
_MAX_RADIUS = 0.63  # in sides of the box; such a sphere has the volume of the box
# The method fortran lists some centres in the padding of a periodic box: a share of its side, or in a small box 50 Mpc.
_BEYOND_FACE, _PADDING = 0.15, 50.0
_MIN_RADIUS = 0.05  # in cells, for the median void
# The columns by which the lists of Quijote, Pylians and VoidFinder are told. They have Mpc/h, and do not say so.
_IN_MPC_OVER_H = ("pos,radius,VSF", "void_pos,void_radius", "x,y,z,radius,flag", "x,y,z,radius,void,r")
_UNSTATED = Unit("length", is_assumed=True)
_OF_LIST = TableOptions(weighting=Weighting("none"), is_for_run=True)
_PICK = f"pick the three coordinates and the radius with {Option('void-columns')}"


class ListedVoids(NamedTuple):
    centres: Array  # (n, 3), in the box's Mpc
    radii: Array
    ids: Array  # the table's own, or else its rows from 1
    centre: str  # the kind of the centres, or "listed" if the table has only one kind


class _Reading(NamedTuple):
    centres: Array  # (3, n), in the box's Mpc
    radii: Array
    meaning: str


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
    units: Units | None  # of a list that states none
    coordinates: Coordinates | None
    columns: str | None = None

    def read(self, tables: Tables) -> ListedVoids:
        """Read the voids that lie in the run's volume."""
        parts: list[ListedVoids] = each_table(tables, self._read_table)
        centres, radii = np.vstack([part.centres for part in parts]), np.concatenate([part.radii for part in parts])
        ids = np.concatenate([part.ids for part in parts])
        ids = ids if len(ids) == len(radii) else np.arange(1, len(radii) + 1)
        inside = _is_in_run(self.run, centres.T, radii)
        if not inside.all():
            log.warning("left out %d of %d listed voids, which lie outside the run", (~inside).sum(), len(inside))
        kinds = ", ".join(dict.fromkeys(part.centre for part in parts))
        return ListedVoids(centres[inside], radii[inside], ids[inside], kinds)

    def _read_table(self, table: Table, name: Path) -> ListedVoids:
        """Read one table. It gives no IDs if it has none. A table of `export` has several centres and levels."""
        prefix = f"{self.centre}_" if table.like(f"{self.centre}_(x|ra)") and not self.columns else ""
        if not prefix and self.centre not in ("geometric", _stated(table, "centre")):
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
        if isinstance(columns.centre, SkyColumns):
            reading = self._on_sky(table, name, columns.centre, radii, self._stated_unit(table, [columns.radius]))
        else:
            reading = self._cartesian(table, name, columns.centre, columns.radius)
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
            return _Columns(SkyColumns.picked(table, [first, second, third], "redshift"), radius, next(iter(ids), None))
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

    def _stated_unit(self, table: Table, columns: list[Column]) -> float | None:
        """Give the size in Mpc of the unit that some columns or the list's program state, if they state one."""
        for column in columns:
            stated = column.stated_unit("length")
            if stated and stated.kind == "unknown":
                raise AvismError(
                    f"column {table.describe(column)} is in {quote(stated.text)}; write its unit as Mpc or Mpc/h"
                )
        is_known = any(map(table.has, _IN_MPC_OVER_H))
        unit = common_unit(table, columns, "length", None, named_unit("mpc/h", "length") if is_known else _UNSTATED)
        if unit.is_assumed:
            return None
        return unit.factor(self.run.scale("mpc/h" if unit.h else "mpc").per_mpc, self.run.redshift or 0)

    def _given_unit(self) -> float:
        if self.units is None:
            raise AvismError(
                f"the list states no unit of length; give {Option('units', 'mpc')} or {Option('units', 'mpc/h')}, or "
                "put the unit after the columns' names, as in 'radius [Mpc/h]'"
            )
        return 1 / self.run.scale(self.units).per_mpc

    def _on_sky(self, table: Table, name: Path, columns: SkyColumns, radii: Array, unit: float | None) -> _Reading:
        origin = self.run.sky_origin
        assert origin is not None
        spec = replace(origin, velocity=None, mass=None, redshift_range=(0, MAX_REDSHIFT))
        rows = read_rows(table, name, Description(spec, table.metadata, replace(columns, angle_unit=None)), _OF_LIST)
        centres = np.full((3, len(radii)), 10 * self.run.box)  # the rows without a redshift lie outside
        centres[:, rows.kept] = rows.tracers.position
        if len(radii) and not self.run.selection.is_beside_mask(centres).any():
            raise AvismError(
                "all the centres lie outside the survey; check their redshifts, and that the angles are in degrees"
            )
        unit = unit or self._unit_of_positions(table, origin.distance(rows.redshift), rows.kept) or self._given_unit()
        return _Reading(centres, radii * unit, "on the sky")

    def _unit_of_positions(self, table: Table, distances: Array, rows: Array) -> float | None:
        """Give the size in Mpc of a list's unit, if its x, y and z show that beside the `distances` of some rows."""
        columns = None if self.columns else _cartesian_columns(table, "")
        if columns is None or not rows.any() or not self.run.hubble:
            return None
        ratios = distances / np.linalg.norm(np.array(table.read(columns))[:, rows], axis=0)
        return next((size for size in (1.0, 1 / self.run.hubble) if np.allclose(ratios, size, _SAME_DISTANCE)), None)

    def _cartesian(self, table: Table, name: Path, axes: list[Column], radius: Column) -> _Reading:
        """Place x, y and z, after holding the list's header against the run."""
        run, survey = self.run, self.run.sky_origin
        stated = _stated(table, "coords")
        stated = stated if stated in get_args(Coordinates) else None
        origin = settled("the origin of the coordinates", self.coordinates, stated, "coordinates")
        if survey and table.named("volume (normalized)"):
            raise AvismError("VIDE gives these centres in a cube of its own; name its file sky_positions_* instead")
        box, box_unit = _stated(table, "box"), _stated(table, "boxunit")
        if origin == "box" and box and box_unit:
            side = float(box) / run.scale(box_unit).per_mpc
            remedy = f"export the voids with {Option('coordinates', 'table')}, if the runs are of one place"
            hold_against_file("the box in Mpc", run.box, side, "the run", remedy=remedy, tolerance=OF_FINISHED_BOX)

        unit = self._stated_unit(table, axes)
        if (
            unit is None
            and origin == "table"
            and run.origin
            and not run.origin.of_table.is_on_sky
            and run.origin.columns
        ):
            unit = run.origin.to_mpc
        spec = TableSpec("cartesian", table.selection_of(axes), to_mpc=unit or self._given_unit())
        centres = read_rows(table, name, Description(spec, table.metadata), _OF_LIST).tracers.position
        radii = radius.numbers() * (self._stated_unit(table, [radius]) or spec.to_mpc)
        metric, omega = _stated(table, "metric"), table.metadata.omega_matter
        if survey and metric and omega:
            return _from_vast(survey, centres, radii, metric, omega)
        if origin is None and (any(map(table.has, _IN_MPC_OVER_H)) or axes[0].part in _LISTS_OF_VAST) and survey:
            origin = "table"
        return _placed(run, centres, radii, origin)


def _placed(run: Run, centres: Array, radii: Array, origin: str | None) -> _Reading:
    """Move centres (3, n) in Mpc into the box. A snapshot or a grid counts as a table from 0 to L."""
    of_table = run.origin.of_table.offset if run.origin else (-run.box / 2,) * 3
    offsets = {"box": np.zeros(3), "table": np.array(of_table)}
    origins = [origin] if origin else ["box", "table"] if any(of_table) and len(radii) else ["box"]
    readings = [
        _Reading(centres + offsets[each][:, None], radii, f"in the coordinates of the {each}") for each in origins
    ]
    fitting = [reading for reading in readings if _fits(run, reading, 0.0 if origin else 0.5)]
    if not fitting:
        raise AvismError(
            f"the centres lie outside the run's volume; give them from -L/2 to L/2 with L = {run.box:.6g} Mpc, or as "
            f"in the table that was converted. If most voids do lie outside, give {Option('coordinates')}"
        )
    is_centred_input = run.origin is None and run.known_config is not None and run.known_config.kind == "particles"
    if len(fitting) > 1 and not is_centred_input:
        raise AvismError(
            f"the centres fit both {', and '.join(each.meaning for each in fitting)}; say which with "
            f"{Option('coordinates')}"
        )
    return fitting[0]


def _fits(run: Run, reading: _Reading, share_inside: float) -> bool:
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


def _is_in_run(run: Run, centres: Array, radii: Array) -> Array:
    """Flag the voids whose centres (3, n) lie in the searched volume, or within half a radius of it."""
    inside = run.selection.is_beside_mask(centres)
    for step in (*np.eye(3), *-np.eye(3)):
        inside |= run.selection.contains(centres + step[:, None] * radii / 2)
    return inside


def _stated(table: Table, key: str) -> str | None:
    """Give a value of the table's header. A CSV file of avism has its header in columns."""
    values = [value for name, value in table.metadata.keys.items() if name.lower() == key]
    values += [value for column in table.named(f"run_{key}") for value in column.texts()[:1]]
    return str(values[0]) if values else None


def _from_vast(survey: TableSpec, position: Array, radii: Array, metric: str, omega_matter: float) -> _Reading:
    """Move centres (3, n) and radii in Mpc from the distances that VAST has used to those of the run."""
    own = TableSpec("redshift", "", cosmology=replace(survey.cosmology, omega_matter=omega_matter))
    if metric.lower() not in ("comoving", "redshift"):
        raise AvismError(f"its METRIC is {quote(metric)}; save the voids with RA, Dec and redshift")

    def in_run(distance: Array) -> Array:
        if metric.lower() == "redshift":
            return survey.distance(100 * survey.cosmology.hubble * distance / float(LIGHT_SPEED))
        return survey.distance(own.to_sky(distance * np.eye(3, 1))[2])

    distance = np.linalg.norm(position, axis=0)
    across, along = in_run(distance) / distance, in_run(distance + 1) - in_run(distance)
    centres = position * across + np.array(survey.offset)[:, None]
    return _Reading(centres, radii * np.cbrt(across**2 * along), f"in VAST's {metric} distances")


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
    if not is_whole or np.ma.is_masked(values):
        return np.empty(0, np.int64)
    return values[rows].astype(np.uint64 if values.max(initial=0) >= 2**63 else np.int64)
