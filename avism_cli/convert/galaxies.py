"""A survey's galaxies and randoms, around the observer.

Rows with a weight of 0 are left out, because they mark sky that was vetoed.
"""

import logging
from dataclasses import replace

import numpy as np

from ..catalogues.describing import Description
from ..catalogues.reading import TableRows, read_tables
from ..catalogues.sources import SnapshotReading, catalogue_files
from ..catalogues.spec import Defaults, TableOptions, TableSpec
from ..catalogues.weights import Weighting
from ..formats.metadata import hold_against_file, require_stated
from ..formats.tables.opening import Tables, name_of
from ..formats.tables.quantities import outlying_rows
from ..model.background import MAX_REDSHIFT
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..survey.columns import SkyColumns
from ..tracers import Tracers, kept_rows

log = logging.getLogger("avism")

MIN_GALAXIES = 128


def redshift_limits(low: float | None, high: float | None) -> tuple[float, float]:
    return -np.inf if low is None else low, np.inf if high is None else high


def read_galaxies(tables: Tables, options: TableOptions, first: TableSpec | None = None) -> tuple[Tracers, TableSpec]:
    """Read the galaxies, or those of another mock in the universe of the `first`.

    A few rows far beyond all others are left out, unless the user has given a maximum redshift.
    """
    defaults = Defaults() if first is None else replace(Defaults.of(first), sky=SkyColumns())
    rows = _read(tables, options, defaults)
    formulas = rows.formulas
    weighted = [name for name, formula in formulas if formula != "none"]
    if unweighted := weighted and [name for name, formula in formulas if formula == "none"]:
        raise AvismError(
            f"{weighted[0]} has weights and {unweighted[0]} has none; add the column, or give "
            f"{Option('weight', 'none')}"
        )
    spec = replace(rows.spec, weight=formulas[0][1])
    log.info("weights from %r", spec.weight)

    assert rows.redshift is not None
    kept = _with_weight(rows)
    redshifts = kept_rows(rows.redshift, kept)
    far = outlying_rows(redshifts, 0.0)
    if len(far):
        end = float(np.delete(redshifts, far).max())
        row = f"{rows.row_name(int(np.flatnonzero(kept)[far[0]]))} has the redshift {redshifts[far[0]]:g}"
        found = f"{row}, and is one of {len(far)} far beyond the others, which end at {end:g}"
        if np.isfinite(spec.redshift_range[1]):
            log.warning("%s; they set the size of the box unless --max-redshift is lower", found)
        else:
            log.warning("%s; they are left out unless --max-redshift takes them in", found)
            kept &= rows.redshift <= end
            spec = replace(spec, redshift_range=(spec.redshift_range[0], end))
    _require_within_reach(kept_rows(rows.redshift, kept))
    return rows.tracers.where(kept).without_repeats(may_merge=options.weighting.given is not None), spec


def read_randoms_on_sky(tables: Tables, weight: str | None, of_galaxies: TableOptions, spec: TableSpec) -> Tracers:
    """Read the randoms of galaxies that have this spec. Columns that the user has not picked are looked for anew."""
    options = TableOptions(
        "sky" if spec.position is None else "either",
        velocity="none",
        mass="none",
        weighting=Weighting(weight, of_galaxies.weighting.given, Option("random-weight")),
        dark_energy=spec.dark_energy,
        redshift_range=spec.redshift_range,
    )
    rows = _read(tables, options, replace(Defaults.of(spec), sky=of_galaxies.sky))
    for (name, formula), count in zip(rows.formulas, rows.counts, strict=True):
        log.info("%s: %d randoms, with weights from %r", name, count, formula)
    assert rows.redshift is not None
    kept = _with_weight(rows)
    _require_within_reach(kept_rows(rows.redshift, kept))
    return replace(rows.tracers, table=np.arange(len(rows.counts), dtype=np.int16).repeat(rows.counts)).where(kept)


def _read(tables: Tables, options: TableOptions, defaults: Defaults) -> TableRows:
    seen: list[Description] = []

    def check(table: Description) -> None:
        first = seen[0] if seen else table
        if table.sky is None:
            require_stated(table.stated.keys, () if seen or table.needed else table.assumed, table.needed)
            if table.spec.cosmology != first.spec.cosmology:
                raise AvismError("the files state different cosmologies; convert one light cone at a time")
            if defaults.is_binding:
                hold_against_file("h", defaults.universe.hubble, table.stated.hubble, "the first table")
        seen.append(table)

    sources = catalogue_files(tables, SnapshotReading(options.position, whole=False), options.position)
    rows = read_tables(sources, options, defaults, check)
    assert rows.redshift is not None
    with reading(name_of(sources[0])):
        if len(rows.tracers) and not rows.tracers.weight.max() > 0:
            raise AvismError(f"the largest weight is 0; pick another {Option('weight')}, or none")
        count = np.count_nonzero(rows.tracers.weight)
        if count < MIN_GALAXIES or np.ptp(rows.redshift) == 0:
            raise AvismError(f"{count} objects are too few, or all at one redshift; at least {MIN_GALAXIES} are needed")
        if rows.tracers.weight.max() >= 1e30:
            largest = rows.tracers.weight.max()
            raise AvismError(f"the largest weight is {largest:g}; pick another {Option('weight')}, or none")
    return rows


def _with_weight(rows: TableRows) -> Array:
    kept = rows.tracers.weight > 0
    if vetoed := len(kept) - np.count_nonzero(kept):
        log.info("left out %d of %d rows, which have a weight of 0", vetoed, len(rows.kept))
    return kept


def _require_within_reach(redshifts: Array) -> None:
    if redshifts.max() > MAX_REDSHIFT:
        raise AvismError(
            f"a redshift is {redshifts.max():g}; cut such rows with a {Option('max-redshift')} below {MAX_REDSHIFT:g}"
        )
