"""Reading a survey's galaxies or randoms from tables: sky positions, weights and cuts."""

import logging
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.tables import Table, Tables, each_table
from ..formats.tables.opening import as_sources, name_of
from ..formats.tables.quantities import usual_columns
from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..survey.columns import MAX_REDSHIFT, SkyColumns
from ..survey.weights import read_weights
from .sanity import strays

log = logging.getLogger("avism")


FEWEST = 128

_WEIGHT_LIKE = r".*weight.*|w|wt|wgt|w_.*"


@dataclass(frozen=True)
class Galaxies:
    """RA and Dec are in degrees."""

    ra: Array
    dec: Array
    redshift: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.weight)

    def where(self, kept: Array) -> "Galaxies":
        return Galaxies(self.ra[kept], self.dec[kept], self.redshift[kept], self.weight[kept])


class GalaxyReader:
    """The first table settles the columns. `limits` are of the redshift, and None where the user has set none."""

    def __init__(self, columns: SkyColumns, weight: str | None, limits: tuple[float | None, float | None]) -> None:
        self.columns, self.weight, self._asked = columns, weight, columns
        low, high = limits
        self.limits = -np.inf if low is None else low, np.inf if high is None else high
        self._settled = False

    def galaxies(self, tables: Tables) -> Galaxies:
        """Unless the range of redshifts has an end, a few rows far beyond all others are left out, and end it."""
        parts = each_table(tables, self._read)
        galaxies, redshifts = self._joined(parts, tables), np.concatenate([part.redshift for part, _ in parts])
        if len(far := strays(redshifts, 0.0)):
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

    def randoms(self, tables: Tables, weight: str | None) -> Galaxies:
        """Columns that the user has not picked are looked for anew."""

        def read(table: Table, name: Path) -> tuple[Galaxies, Callable[[int], str]]:
            return self._rows(table, name, self._asked.found_in(table), weight or self.weight or "none", not weight)

        return self._within_reach(self._joined(each_table(tables, read), tables))

    def _read(self, table: Table, name: Path) -> tuple[Galaxies, Callable[[int], str]]:
        columns = self._asked.found_in(table)
        usual = [] if self.weight else usual_columns(table, ["weight"], 1, "the weight", "--weight") or []
        weight = self.weight or (table.selection_of(usual) if usual else "none")
        rows = self._rows(table, name, columns, weight, False)
        if not self._settled:
            log.info("RA, Dec and %s from '%s,%s,%s', weights from %r", columns.kind, *astuple(columns)[:3], weight)
            unused = [table.describe(column) for column in table.like(_WEIGHT_LIKE) if column not in usual]
            if unused and not self.weight:
                log.warning(
                    "the columns %s are not used; if they are weights, give --weight, such as 'A*(B+C-1)'",
                    ", ".join(unused),
                )
            self.columns, self.weight, self._settled = columns, weight, True
        return rows

    def _rows(
        self, table: Table, name: Path, columns: SkyColumns, weight: str, lenient: bool
    ) -> tuple[Galaxies, Callable[[int], str]]:
        sky, row_name = columns.read(table, self.limits), table.row_name
        if unit := columns.doubt_about_angles(table, sky):
            raise AvismError(
                f"the angles have no unit, and could be in {unit}; say --angle-unit {unit} or --angle-unit deg"
            )
        if len(negative := np.flatnonzero(sky.kept & (sky.redshift < 0))):
            row = int(negative[0])
            raise AvismError(
                f"{row_name(row)}: the redshift is {sky.redshift[row]:g}; cut such rows with --min-redshift 0"
            )
        weights = read_weights(table, weight, sky.kept, lenient)
        if not sky.kept.all():
            log.info(
                "%s: left out %d of %d rows, which are outside the range of redshifts",
                name,
                (~sky.kept).sum(),
                len(weights),
            )
        rows = np.flatnonzero(sky.kept)
        return Galaxies(sky.ra, sky.dec, sky.redshift, weights).where(
            sky.kept
        ), lambda row: f"{name}: {row_name(int(rows[row]))}"

    def _joined(self, parts: list[tuple[Galaxies, Any]], tables: Tables) -> Galaxies:
        joined = Galaxies(
            *(np.concatenate(each) for each in zip(*(vars(part).values() for part, _ in parts), strict=True))
        )
        with reading(name_of(as_sources(tables)[0])):
            if len(joined) < FEWEST or np.ptp(joined.redshift) == 0:
                raise AvismError(
                    f"{len(joined)} objects are too few, or all at one redshift; at least {FEWEST} are needed"
                )
            if not 0 < joined.weight.max() < 1e30:
                raise AvismError(f"the greatest weight is {joined.weight.max():g}; pick another --weight, or none")
        return joined

    def _within_reach(self, galaxies: Galaxies) -> Galaxies:
        if galaxies.redshift.max() > MAX_REDSHIFT:
            raise AvismError(
                f"a redshift is {galaxies.redshift.max():g}; cut such rows with a --max-redshift below {MAX_REDSHIFT:g}"
            )
        return galaxies
