"""A survey's galaxies and randoms around the observer, and the selection that they lie in.

Rows with a weight of 0 are left out, because they mark sky that was vetoed.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from ..model.cosmology import MAX_REDSHIFT
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..runtime import threads
from ..sources.catalogues import SnapshotReading, catalogue_files
from ..sources.describing import Description
from ..sources.files import StrPath
from ..sources.formulas import Weighting
from ..sources.metadata import hold_against_file, require_stated
from ..sources.reading import TableRows, read_tables
from ..sources.sky_columns import SkyColumns
from ..sources.spec import Defaults, TableOptions, TableSpec
from ..sources.tables.opening import Tables, files_of, is_given, name_of
from ..sources.tables.table import outlying_rows
from ..sources.tracers import Tracers, kept_rows
from ..survey.fit import Caps, Discrepancy, among_randoms, find_discrepancy, fit_randoms, scaled
from ..survey.footprint import MAX_OBJECTS, guess_footprint
from ..survey.masks import read_footprint, read_veto
from ..survey.sky import SkyMap, galactic_height
from ..survey.sky_model import AngularSelection, RadialSelection, SelectionFunction

log = logging.getLogger("avism")

MIN_GALAXIES = 128

_MAX_OUTSIDE = 0.05  # of the galaxies, that may lie outside the randoms
_MAX_UNOCCUPIED = 0.2  # of the randoms, that may be far from any galaxy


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


@dataclass(frozen=True)
class SkyCuts:
    """The masks, the randoms and the cut in latitude that the user gave as options."""

    mask: StrPath | None
    mask_frame: str | None
    mask_order: str | None
    min_latitude: float | None
    randoms: Tables = None
    random_weight: str | None = None
    vetoes: Sequence[Path] = ()

    def __post_init__(self) -> None:
        for path in files_of(self.mask, list(self.vetoes)):  # before the catalogues are read, which can take minutes
            with reading(path):
                path.stat()


def select(
    galaxies: Tracers, randoms: Tracers | None, cuts: SkyCuts, origin: TableSpec, may_shorten: bool, unit: float
) -> tuple[SelectionFunction, Tracers, Tracers | None]:
    """Make the selection function, and keep the galaxies and the randoms within it.

    If `may_shorten`, the survey ends where it grows too sparse. `unit` is the factor for default lengths.
    """
    if cuts.min_latitude is not None and not 0 <= cuts.min_latitude < 90:
        raise AvismError(f"the minimum Galactic latitude is {cuts.min_latitude:g}; give degrees from 0 to below 90")
    min_height = math.sin(math.radians(cuts.min_latitude or 0))
    known: tuple[SkyMap, ...] = ()
    if cuts.mask is not None:
        known = (read_footprint(Path(cuts.mask), galaxies.directions, cuts.mask_frame, cuts.mask_order),)
    if known or min_height:
        given = AngularSelection(known, None, min_height)
        inside = given.at(galaxies.directions) > 0
        level = logging.WARNING if not min_height and inside.mean() < 1 - _MAX_OUTSIDE else logging.INFO
        galaxies = _kept(galaxies, inside, "outside the map or the range of latitudes", level)
        randoms = randoms and randoms.where(given.at(randoms.directions) > 0)
    import_module("scipy.spatial")  # before the threads, which must not import it together
    covered = randoms and threads.meanwhile(partial(_covered, galaxies.position, randoms.position))
    try:
        angular = _angular(randoms or galaxies, randoms is None, known, min_height, cuts.min_latitude is None)
    finally:  # randoms that miss the galaxies are the first fault to name
        galaxies = galaxies.where(covered()) if covered else galaxies
    for path in cuts.vetoes:
        veto = read_veto(path, galaxies.directions, cuts.mask_frame, cuts.mask_order)
        allowed = veto.at(galaxies.directions) == 0
        if allowed.mean() < 0.5:
            log.warning("%s: a veto removes the sky where it is positive; if this is the footprint, use --mask", path)
        galaxies = _kept(galaxies, allowed, f"in the veto {path}")
        randoms = randoms and randoms.where(veto.at(randoms.directions) == 0)
        angular = replace(angular, vetoes=(*angular.vetoes, veto))

    end = _sparse_from(galaxies, angular.area, unit)
    if end is not None:
        redshift, near = float(origin.redshift_at(end)), galaxies.distance <= end
        found = f"beyond a redshift of {redshift:.4g}, or {end:.0f} Mpc, where the sample is too sparse to show voids"
        if may_shorten:
            galaxies = _kept(galaxies, near, f"{found}; {Option('max-redshift')} overrules that", logging.WARNING)
            randoms = randoms and randoms.where(randoms.distance <= end)
        else:
            log.info("--max-redshift keeps %d galaxies %s", (~near).sum(), found)
    radial = RadialSelection.of(galaxies.distance, galaxies.weight, angular.area)
    if randoms is not None:
        radial = replace(radial, edges=np.linspace(randoms.distance.min(), randoms.distance.max(), len(radial.edges)))
    return SelectionFunction(angular, radial), galaxies, randoms


def fitted(galaxies: Tracers, randoms: Tracers, given: bool, cuts: SkyCuts, origin: TableSpec) -> Tracers:
    """Check that the randoms fit the galaxies. Those that the user has `given` are first scaled cap by cap."""
    randoms, discrepancy = fit_randoms(galaxies, randoms) if given else (randoms, find_discrepancy(galaxies, randoms))
    if discrepancy is not None:
        _report(discrepancy, given, cuts, origin)
    return randoms


def within_selection(randoms: Tracers, selection: SelectionFunction) -> Tracers:
    """Give another mock's randoms, within the masks and the vetoes that the user gave."""
    return randoms.where(replace(selection.angular, maps=selection.angular.given_maps).at(randoms.directions) > 0)


def fitted_mock(
    galaxies: Tracers, selection: SelectionFunction, randoms: Tracers, cuts: SkyCuts, origin: TableSpec
) -> Tracers:
    """Give the galaxies of another table, within the first one's selection.

    The tables may share the randoms. So here the galaxies of each cap are scaled to the randoms, which comes to the
    same.
    """
    given = is_given(cuts.randoms)
    angular = replace(selection.angular, maps=selection.angular.given_maps)
    galaxies = _kept(galaxies, angular.at(galaxies.directions) > 0, "outside the map or the range of latitudes")
    if given:
        galaxies = galaxies.where(_covered(galaxies.position, randoms.position))
    caps = Caps.of(galaxies, randoms)
    if given and caps.count > 1:
        galaxies, factors = scaled(randoms, galaxies, (caps.containing(randoms), caps.containing(galaxies)))
        log.info("scaled the weights of each cap to its randoms, by %s", ", ".join(f"{each:.3f}" for each in factors))
    if discrepancy := find_discrepancy(galaxies, randoms, caps):
        if discrepancy.is_gross and not given:
            found = discrepancy.describe(origin.redshift_at, "galaxies", "the selection of the first table")
            raise AvismError(f"{found}; give the {Option('randoms')} that all tables share, or convert this one alone")
        _report(discrepancy, given, cuts, origin)
    return galaxies


def _report(discrepancy: Discrepancy, given: bool, cuts: SkyCuts, origin: TableSpec) -> None:
    if given:
        selection = "the randoms"
        remedy = (
            f"check that both have the same cuts, and check {Option('weight')} and {Option('random-weight')}; "
            "or leave that region out"
        )
    elif cuts.mask is not None:
        selection = "the map times a smooth n(z)"
        remedy = (
            f"check that the map is theirs and that the weights do not correct for it too; or give {Option('randoms')}"
        )
    else:
        selection = "an even footprint times a smooth n(z)"
        remedy = f"give the survey's {Option('randoms')} or {Option('mask')}, or convert its parts one by one"
    message = f"{discrepancy.describe(origin.redshift_at, 'galaxies', selection)}; {remedy}"
    makes_voids = not discrepancy.is_structure and (discrepancy.is_gross or not (given or cuts.mask))
    if makes_voids or (given and discrepancy.is_gross):
        raise AvismError(message)
    log.warning("%s", message)


def _sparse_from(galaxies: Tracers, area: float, unit: float) -> float | None:
    """Find the distance at which the survey becomes too sparse.

    A long thin tail makes the model of n(z) coarse, so it is fitted again without.
    """
    found = None
    for _ in range(3):
        radial = RadialSelection.of(galaxies.distance, galaxies.weight, area)
        end = radial.sparse_from(float(np.median(galaxies.distance)), unit)
        if end is None or end > 0.99 * radial.edges[-1]:
            break
        found, galaxies = end, galaxies.where(galaxies.distance <= end)
    return found


def _kept(galaxies: Tracers, kept: Array, where: str, level: int = logging.INFO) -> Tracers:
    if kept.sum() < MIN_GALAXIES:
        raise AvismError(
            f"only {kept.sum()} galaxies are left without those {where}; at least {MIN_GALAXIES} are needed"
        )
    if not kept.all():
        log.log(level, "left out %d of %d galaxies, which lie %s", (~kept).sum(), len(kept), where)
    return galaxies.where(kept)


def _angular(
    points: Tracers, clustered: bool, known: tuple[SkyMap, ...], min_height: float, may_cut: bool
) -> AngularSelection:
    guess = guess_footprint(points.sample(MAX_OBJECTS).directions, clustered)
    if known:
        mapped = AngularSelection(known, None, min_height)
        completeness = mapped.at(mapped.directions)
        unoccupied = completeness @ (guess.outer.at(mapped.directions) == 0) / completeness.sum()
        if unoccupied < 0.02 + 3 / np.sqrt(len(points)):
            return mapped
        log.warning("%.0f%% of the map has no galaxy near it, and is left out", 100 * unoccupied)
    angular = AngularSelection((guess.outer, *known), guess.inner, min_height)
    # Dust leaves a band along the Galactic plane empty, which may be too narrow for the guess to see.
    position, distance = points.position, points.distance

    def lowest_height(part: slice) -> float:
        return float((galactic_height(position[:, part]) / distance[part]).min())

    lowest = min(threads.each(lowest_height, threads.spans(len(points), 2**16)))
    if may_cut and (galactic_height(angular.directions) < lowest).mean() * len(points) > 30:
        log.info(
            "no galaxy lies within %.1f degrees of the Galactic plane, so that is masked",
            math.degrees(math.asin(lowest)),
        )
        return replace(angular, min_height=lowest)
    return angular


def _covered(position: Array, randoms: Array) -> Array:
    """Flag the galaxies among the randoms. Where randoms have no galaxies, the finder would see one great void."""
    kept = among_randoms(position, randoms)
    outside = int((~kept).sum())
    if outside > _MAX_OUTSIDE * len(kept):
        which = "no galaxy lies among" if not kept.any() else f"{outside} of {len(kept)} galaxies lie outside"
        raise AvismError(
            f"{which} the randoms; give the {Option('randoms')} of every part of the survey, or cut both alike"
        )
    unoccupied = 1 - among_randoms(randoms[:, :: randoms.shape[1] // 10**5 + 1], position, 1 - _MAX_UNOCCUPIED).mean()
    if unoccupied > _MAX_UNOCCUPIED:
        raise AvismError(
            f"{unoccupied:.0%} of the randoms are far from any galaxy; "
            "give the galaxies of every part, or cut both alike"
        )
    if outside:
        log.warning("left out %d of %d galaxies, which lie outside the randoms", outside, len(kept))
    return kept
