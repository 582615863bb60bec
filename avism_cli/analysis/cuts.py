"""Choosing voids by a condition on the columns of the exported catalogue."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Centre, Coordinates
from ..model.units import Scale, Units, public
from ..results.output import AnyRun, as_run
from ..results.run import Cuts, PlaceCut, Run
from ..sources.formulas import satisfied, terms_of
from .exporting import POSITIONS, SKY, Catalogue

log = logging.getLogger("avism")

_KNOWN_OF_TRIALS = {"level", "radius", "volume", "significance", "false_rate"}
_OF_PLACE = {*POSITIONS, *SKY, "edge_distance"}
_OF_EDGE = {"mask_share", "touches_mask", "touches_face"}


@public()
def select(
    output: AnyRun,
    where: str | Sequence[str] | Sequence[int] | Array | None = None,
    *,
    redshift_range: Sequence[float] | None = None,
    units: Units = "mpc",
    coordinates: Coordinates = "box",
    centre: Centre = "geometric",
    level: int | None = None,
) -> Run:
    """Choose the voids that an analysis will use.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what an earlier `select` returned.
    where : str, list of str, or array, optional
        Conditions on any columns of `export`. Each can hold numbers, arithmetic, abs(), comparisons, `in`, `and`, `or`
        and `not`. It is parsed, and never run as code. A condition on the position cuts the volume of the size
        function too. An array holds the IDs of the voids, or True or False for each row of `export`.
    redshift_range : pair of float, optional
        In a survey, keep the voids whose geometric centre is at or above the first redshift and below the second. The
        volume that the size function divides by is cut to the same range.
    units : {"mpc", "mpc/h"}
        The unit of the lengths in `where`.
    coordinates : {"box", "table"}
        The origin of the positions in `where`, as in `export`.
    centre : {"geometric", "core"}
        The centre that `x`, `y`, `z`, `ra`, `dec` and `redshift` stand for in `where`.
    level : int, optional
        The level that an array is of. The other levels keep their voids. IDs need it if the run has several levels.

    Returns
    -------
    object with the methods of Output
        The run with only these voids. Every analysis accepts it, and records the cuts in its table's header.

    Examples
    --------
    >>> large = avism_cli.select("survey", "radius > 20")
    >>> sizes = avism_cli.size_function(large)
    """
    run, conditions = as_run(output), _as_conditions(where)
    if conditions is None:
        run = _listed(np.asarray(where), run, level)
    elif level is not None:
        raise AvismError("level is for an array of IDs or flags; in a condition, write 'level == 0'")
    if redshift_range is not None:
        run = _in_redshift_range(run, redshift_range)
    for condition in conditions or ():
        run = _meeting(" ".join(condition.split()), run, run.scale(units), coordinates, centre)
    return run


def _as_conditions(where: Any) -> list[str] | None:
    """Give the conditions as a list. The result is None if `where` lists IDs or flags."""
    if where is None or isinstance(where, str):
        return [] if where is None else [where]
    is_empty_array = isinstance(where, np.ndarray) and len(where) == 0
    items = list(where)
    return items if all(isinstance(item, str) for item in items) and not is_empty_array else None


def _meeting(condition: str, run: Run, scale: Scale, coordinates: str, centre: str) -> Run:
    def meeting(text: str, of_run: Run) -> list[Array]:
        return [
            np.broadcast_to(
                satisfied(text, Catalogue(of_run, level.number, scale, coordinates, centre).column), len(level.voids)
            )
            for level in of_run.levels
        ]

    kept, terms, cuts = meeting(condition, run), terms_of(condition), run.cuts
    for term, names in terms.items():
        if names and names <= _OF_EDGE:
            continue
        cuts = _narrowed(cuts, meeting(term, run.uncut))
        if names and names <= _OF_PLACE:
            cuts = replace(cuts, places=(*cuts.places, PlaceCut(term, scale, coordinates)))
        elif names & {*_OF_PLACE, *_OF_EDGE, "angular_radius"}:
            cuts = replace(cuts, without_volume=term)
    named = set[str]().union(*terms.values())
    cuts = replace(cuts, by_size=cuts.by_size or bool(named & {"radius", "volume", "id"}))
    of_trials = [
        _trial_voids_meeting(condition, run, level.number, scale) if named <= _KNOWN_OF_TRIALS else None
        for level in run.levels
    ]
    notes = [f"lengths in {scale.length}"] if scale.hubble else []
    if coordinates == "table" and named & set(POSITIONS):
        notes.append("the table's coordinates")
    if centre != "geometric" and named & {"x", "y", "z", "ra", "dec", "redshift"}:
        notes.append(f"of the {centre}")
    text = f"{condition} [{', '.join(notes)}]" if notes else condition
    return _cut(run, kept, replace(cuts, conditions=(*cuts.conditions, text), of_voids=True), of_trials)


def _narrowed(cuts: Cuts, flags: list[Array]) -> Cuts:
    """Take note of a cut that is not about an edge. The flags are for the uncut voids of each level."""
    before = cuts.apart_from_edges or flags
    return replace(cuts, apart_from_edges=tuple(old & new for old, new in zip(before, flags, strict=True)))


def _listed(listed: Array, run: Run, level: int | None) -> Run:
    """Keep the voids whose IDs are listed, or whose flags are true."""
    levels, cuts = run.levels if level is None else [run.level(level)], run.cuts
    ids = np.concatenate([each.voids["id"] for each in levels])
    if listed.ndim != 1 or (len(listed) and listed.dtype.kind not in "biu"):
        raise AvismError("where is a condition, an array of True and False, or an array of whole numbers that are IDs")
    if listed.dtype == bool and len(listed) != len(ids):
        raise AvismError(f"there are {len(listed)} flags for {len(ids)} voids; give one for each row of `export`")
    if listed.dtype != bool:
        if len(levels) > 1:
            raise AvismError("each level numbers its voids anew; say with `level` which level the IDs are of")
        unknown = listed[~np.isin(listed, ids)]
        if len(unknown):
            raise AvismError(f"no void has the ID {unknown[0]}; give values of the column 'id'")
        listed = np.isin(ids, listed)
    ends = np.cumsum([len(each.voids) for each in levels])
    flags = {each.number: own for each, own in zip(levels, np.split(listed, ends[:-1]), strict=True)}
    kept = [flags.get(each.number, np.ones(len(each.voids), bool)) for each in run.levels]
    of_uncut = [run.among_uncut(flags, level.number) for flags, level in zip(kept, run.levels, strict=True)]
    cuts = _narrowed(cuts, of_uncut)
    cuts = replace(cuts, conditions=(*cuts.conditions, "a place in the user's list"), of_voids=True, by_size=True)
    return _cut(run, kept, cuts)


def _in_redshift_range(run: Run, limits: Sequence[float]) -> Run:
    if np.shape(limits) != (2,) or not 0 <= limits[0] < limits[1]:
        raise AvismError(
            f"give {Option('redshift-range')} as two redshifts, the lower one first, such as 0.45 and 0.55"
        )
    origin = run.sky_origin
    if origin is None:
        raise AvismError(
            f"{run.name}: {Option('redshift-range')} needs a run from `avism convert survey`; use {Option('where')}"
        )
    redshifts = [Catalogue(run.uncut, level.number, Scale()).column("geometric_redshift") for level in run.levels]
    (low, high), cuts = map(float, limits), run.cuts
    near, far = origin.distance(np.array([low, high])).tolist()
    cuts = replace(
        cuts,
        conditions=(*cuts.conditions, f"{low!r} <= geometric_redshift < {high!r}"),
        distances=(max(near, cuts.distances[0]), min(far, cuts.distances[1])),
    )
    in_range = [(each >= low) & (each < high) for each in redshifts]
    kept = [flags[run.kept_rows(level.number)] for flags, level in zip(in_range, run.levels, strict=True)]
    return _cut(run, kept, _narrowed(cuts, in_range))


def _trial_voids_meeting(condition: str, run: Run, level: int, scale: Scale) -> Array | None:
    noise, whole = run.noise(level), run.uncut.noise(level)
    if noise is None or whole is None:
        return None
    columns = {
        "level": np.array(level),
        "radius": scale.converted(noise.noise_radius, "Mpc"),
        "volume": scale.converted(4 / 3 * np.pi * noise.noise_radius**3, "Mpc3"),
        "significance": noise.noise_significance,
        "false_rate": whole.rate_at(noise.noise_significance),
    }
    return np.broadcast_to(satisfied(condition, columns.__getitem__), len(noise.noise_radius))


def _cut(run: Run, kept: list[Array], cuts: Cuts, kept_in_trials: list[Array | None] | None = None) -> Run:
    log.info("%d of %d voids have %s", sum(map(np.count_nonzero, kept)), sum(map(len, kept)), cuts.conditions[-1])
    return run.cut(kept, kept_in_trials or [None] * len(kept), cuts)
