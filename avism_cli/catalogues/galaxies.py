"""Reading a survey's galaxies or randoms from tables: sky positions, weights and cuts."""

import logging
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats.tables.opening import Tables, as_sources, each_table, files_of, name_of
from ..formats.tables.quantities import column_unit, outlying_rows
from ..formats.tables.table import Table
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..model.parameters import Cosmology, DarkEnergy
from ..survey.columns import SkyColumns, SkyRows, has_right_ascension
from ..survey.origin import MAX_REDSHIFT, Origin
from ..tracers import join_arrays
from .box import TableOptions
from .light_cones import LightCone
from .weights import Weighting

log = logging.getLogger("avism")


MIN_GALAXIES = 128


@dataclass(frozen=True)
class Galaxies:
    """RA and Dec are in degrees."""

    ra: Array
    dec: Array
    redshift: Array
    weight: Array
    velocity: Array | None = None  # (3, n), in km/s along the equatorial axes

    def __len__(self) -> int:
        return len(self.weight)

    def where(self, kept: Array) -> "Galaxies":
        if kept.all():
            return self
        velocity = None if self.velocity is None else self.velocity[:, kept]
        return Galaxies(self.ra[kept], self.dec[kept], self.redshift[kept], self.weight[kept], velocity)


class _Part(NamedTuple):
    """The rows that are kept of one table."""

    galaxies: Galaxies
    row_name: Callable[[int], str]


class _IsCartesian(Exception):
    """A table that was opened for its sky coordinates has turned out to be a light cone."""


class GalaxyReader:
    """`limits` are of the redshift, and None where the user has set none.

    After `galaxies`, `columns` are those of the first table, and `weight` is the formula that was used. Rows with a
    weight of 0 are left out, because they mark sky that was vetoed.
    """

    def __init__(
        self,
        columns: SkyColumns,
        weight: str | None,
        limits: tuple[float | None, float | None],
        cone: LightCone | None = None,
    ) -> None:
        self.columns, self.weight, self._asked, self._asked_weight = columns, weight, columns, weight
        low, high = limits
        self.limits = -np.inf if low is None else low, np.inf if high is None else high
        self._cone, self._to_km_s = cone or LightCone(TableOptions()), 1.0
        self._formulas: dict[Path, str] = {}

    def origin(self, cosmology: Cosmology, dark_energy: DarkEnergy) -> Origin:
        """Say how the galaxies were read, with the observer at 0. A light cone has settled its own cosmology."""
        if self._cone.origin:
            return replace(self._cone.origin, weight=self.weight)
        return Origin(
            "cz" if self.columns.kind == "cz" else "redshift",
            f"{self.columns.ra},{self.columns.dec},{self.columns.radial}",
            cosmology=cosmology,
            angle_unit=self.columns.angle_unit,
            weight=self.weight,
            velocity=self._cone.options.velocity,
            to_km_s=self._to_km_s,
            w0=dark_energy.w0,
            wa=dark_energy.wa,
        )

    def for_another_table(self, limits: tuple[float, float]) -> "GalaxyReader":
        """Give a reader with the same options, and with the range of redshifts that the first table has settled."""
        return GalaxyReader(self._asked, self._asked_weight, (limits[0] or self.limits[0], limits[1]), self._cone)

    @property
    def has_weight_option(self) -> bool:
        return self._asked_weight is not None

    def galaxies(self, tables: Tables) -> Galaxies:
        """Read the galaxies.

        A few rows far beyond all others are left out, unless the user has given a maximum redshift.
        """
        is_cartesian = self._cone.is_asked_for or any(path.is_dir() for path in files_of(as_sources(tables)))
        try:
            parts = [self._read_light_cone(tables)] if is_cartesian else each_table(tables, self._read)
        except _IsCartesian:
            parts = [self._read_light_cone(tables)]
        weighted = [name for name, formula in self._formulas.items() if formula != "none"]
        self.weight = self._formulas[weighted[0]] if weighted else "none"
        for name in self._formulas.keys() - weighted if weighted else ():
            raise AvismError(
                f"{weighted[0]} has weights and {name} has none; add the column, or give {Option('weight', 'none')}"
            )
        galaxies, redshifts = self._joined(parts, tables), np.concatenate([part.redshift for part, _ in parts])
        far = outlying_rows(redshifts, 0.0)
        if len(far):
            first = int(far[0])
            for part, describe in parts:
                if 0 <= first < len(part):
                    row = f"{describe(first)} has the redshift {part.redshift[first]:g}"
                first -= len(part)
            end = float(np.delete(redshifts, far).max())
            found = f"{row}, and is one of {len(far)} far beyond the others, which end at {end:g}"
            if np.isfinite(self.limits[1]):
                log.warning("%s; they set the size of the box unless --max-redshift is lower", found)
            else:
                log.warning("%s; they are left out unless --max-redshift takes them in", found)
                galaxies, self.limits = galaxies.where(redshifts <= end), (self.limits[0], end)
        return self._within_reach(galaxies)

    def randoms(self, tables: Tables, weight: str | None) -> tuple[Galaxies, list[int]]:
        """Read all randoms, and the number from each table.

        Columns that the user has not picked are looked for anew.
        """
        weighting = Weighting(weight, self._asked_weight, Option("random-weight"))

        def read(table: Table, name: Path) -> _Part:
            if self._cone.origin and self._cone.has_positions(table):
                raise _IsCartesian
            columns = self._asked.as_far_as_in(table).found_in(table)
            if self._asked.as_far_as_in(table) != self._asked:
                log.info(
                    "%s: lacks a column of the galaxies, so its own '%s,%s,%s' are used", name, *astuple(columns)[:3]
                )
            part, formula = self._rows(table, name, columns, weighting, None)
            log.info("%s: %d randoms, with weights from %r", name, len(part.galaxies), formula)
            return part

        try:
            parts = each_table(tables, read)
        except _IsCartesian:
            parts = [self._rows_of_light_cone(source, weighting, True)[0] for source in as_sources(tables)]
        return self._within_reach(self._joined(parts, tables)), [len(part) for part, _ in parts]

    def _read(self, table: Table, name: Path) -> _Part:
        if not (self._asked.ra or has_right_ascension(table)) and self._cone.has_positions(table):
            raise _IsCartesian
        columns = self._asked.found_in(table)
        part, formula = self._rows(table, name, columns, Weighting(self._asked_weight), self._cone.options.velocity)
        if not self._formulas:
            log.info("RA, Dec and %s from '%s,%s,%s', weights from %r", columns.kind, *astuple(columns)[:3], formula)
            self.columns = columns
        self._formulas[name if name not in self._formulas else Path(f"table {len(self._formulas) + 1}")] = formula
        return part

    def _read_light_cone(self, tables: Tables) -> _Part:
        if self._asked != SkyColumns():
            raise AvismError(
                f"{Option('position')}, {Option('length-unit')} and {Option('observer')} are for a table with x, y and "
                "z, whose redshifts follow from the distances; give those, or the options for sky coordinates"
            )
        part, formula = self._rows_of_light_cone(tables, Weighting(self._asked_weight), False)
        self._formulas[name_of(as_sources(tables)[0])] = formula
        return part

    def _rows_of_light_cone(self, tables: Tables, weighting: Weighting, are_randoms: bool) -> tuple[_Part, str]:
        table, sky, origin = self._cone.read(tables, weighting, are_randoms)
        self._cone, tracers, name = replace(self._cone, origin=origin), table.tracers, name_of(as_sources(tables)[0])
        sky = replace(sky, kept=(sky.redshift >= self.limits[0]) & (sky.redshift <= self.limits[1]))

        def row_name(row: int) -> str:
            return table.row_name(row).removeprefix(f"{name}: ")

        kept = _at_usable_redshifts(sky, name, row_name)
        galaxies = Galaxies(sky.ra, sky.dec, sky.redshift, tracers.weight, tracers.velocity)
        return _with_weight(galaxies, kept, name, row_name), tracers.weight_formula

    def _rows(
        self, table: Table, name: Path, columns: SkyColumns, weighting: Weighting, velocity: str | None
    ) -> tuple[_Part, str]:
        sky, row_name = columns.read(table, self.limits), table.row_name
        if unit := columns.other_angle_unit(table, sky):
            raise AvismError(
                f"the angles have no unit, and could be in {unit}; give {Option('angle-unit', unit)} or "
                f"{Option('angle-unit', 'deg')}"
            )
        kept = _at_usable_redshifts(sky, name, row_name)
        weights, formula = weighting.read(table, name, kept)
        velocities = None
        if velocity:
            velocities, self._to_km_s = read_velocities(table, velocity, kept)
        return _with_weight(Galaxies(sky.ra, sky.dec, sky.redshift, weights, velocities), kept, name, row_name), formula

    def _joined(self, parts: list[_Part], tables: Tables) -> Galaxies:
        columns = zip(*(vars(part).values() for part, _ in parts), strict=True)
        joined = Galaxies(*(join_arrays(list(each)) for each in columns))
        with reading(name_of(as_sources(tables)[0])):
            if len(joined) < MIN_GALAXIES or np.ptp(joined.redshift) == 0:
                raise AvismError(
                    f"{len(joined)} objects are too few, or all at one redshift; at least {MIN_GALAXIES} are needed"
                )
            if joined.weight.max() >= 1e30:
                raise AvismError(
                    f"the largest weight is {joined.weight.max():g}; pick another {Option('weight')}, or none"
                )
        return joined

    def _within_reach(self, galaxies: Galaxies) -> Galaxies:
        if galaxies.redshift.max() > MAX_REDSHIFT:
            raise AvismError(
                f"a redshift is {galaxies.redshift.max():g}; cut such rows with a {Option('max-redshift')} below "
                f"{MAX_REDSHIFT:g}"
            )
        return galaxies


def _at_usable_redshifts(sky: SkyRows, name: Path, row_name: Callable[[int], str]) -> Array:
    """Flag the rows within the range of redshifts, without those at the observer."""
    negative = np.flatnonzero(sky.kept & (sky.redshift < 0))
    if len(negative):
        row = int(negative[0])
        raise AvismError(
            f"{row_name(row)}: the redshift is {sky.redshift[row]:g}; cut such rows with {Option('min-redshift', 0)}"
        )
    unmeasured = np.flatnonzero(np.isnan(sky.redshift))
    if len(unmeasured):
        log.warning(
            "%s: %s has no redshift; left out %d such rows", name, row_name(int(unmeasured[0])), len(unmeasured)
        )
    if outside := np.count_nonzero(~sky.kept) - len(unmeasured):
        log.info("%s: left out %d of %d rows, which are outside the range of redshifts", name, outside, len(sky.ra))
    at_observer = np.flatnonzero(sky.kept & (sky.redshift == 0))
    if len(at_observer):
        log.warning(
            "%s: %s has the redshift 0, which marks a failed measurement; left out %d such rows",
            *(name, row_name(int(at_observer[0])), len(at_observer)),
        )
    return sky.kept & (sky.redshift > 0)


def _with_weight(galaxies: Galaxies, kept: Array, name: Path, row_name: Callable[[int], str]) -> _Part:
    """Take those of the `kept` rows whose weight is not 0."""
    weighted = kept & (galaxies.weight > 0)
    if kept.any() and not weighted.any():
        raise AvismError(f"the largest weight is 0; pick another {Option('weight')}, or none")
    if vetoed := np.count_nonzero(kept) - np.count_nonzero(weighted):
        log.info("%s: left out %d of %d rows, which have a weight of 0", name, vetoed, len(kept))
    return _Part(galaxies.where(weighted), lambda row: f"{name}: {row_name(int(np.flatnonzero(weighted)[row]))}")


def read_velocities(table: Table, selection: str, kept: Array) -> tuple[Array, float]:
    """Read the peculiar velocities (3, n) beside sky coordinates in km/s. Also give the km/s per unit of the table."""
    columns = table.select(selection, 3)
    units = [column_unit(table, column, "velocity", None, "km/s") for column in columns]
    if any(unit.a or unit.h for unit in units):
        raise AvismError("the unit of the velocities holds the scale factor or h; save the peculiar velocities in km/s")
    values = table.stack(columns, table.read(columns), kept)
    return np.array([unit.convert(each) for unit, each in zip(units, values, strict=True)]), units[0].size
