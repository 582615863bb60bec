"""A series of results in the order of time, and whether they are of one simulation and one set of settings."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...folder.layout import output_folder, require_snapshots
from ...model.catalogue import Found
from ...model.errors import AvismError
from ...outputs.any_run import AnyRun, as_results
from ...outputs.output import Output, inputs_of
from ...outputs.results import FinishedRun, mask_of
from ...readers import open_snapshot
from ..sources_of_run import config_of, known_origin

log = logging.getLogger("avism")

Series = AnyRun | Sequence[AnyRun]

# These say how the input is stored, or what is written. They can differ within a series.
_HARMLESS = {
    "first",
    "last",
    "every",
    "max_level",
    "write_cubes",
    "map_records",
    "no_map",
    "files",
    "hdf5_reader",
    "length_unit",
    "override_header",
    "dark_matter_mass",
}
_SAME_EPOCH = 1e-6
_LEAST_CORRELATION = 4.0  # in standard deviations of that of independent fields


class Step(NamedTuple):
    snapshot: int
    redshift: float
    open: Callable[[], FinishedRun]


def steps_of(series: Series) -> list[Step]:
    if isinstance(series, Output | str | os.PathLike):
        steps = _in_folder(series.folder if isinstance(series, Output) else output_folder(Path(series)))
    else:
        parts: list[Any] = list(series) if isinstance(series, list | tuple) else [series]
        levels_of_one = (
            all(isinstance(part, Found) for part in parts) and len({part.level.number for part in parts}) != 1
        )
        runs = [as_results(part) for part in ([parts] if levels_of_one else parts)]
        _require_same_settings(runs)
        steps = [Step(number, redshift_of(run), partial(as_results, run)) for number, run in enumerate(runs, 1)]
    if np.isnan([step.redshift for step in steps]).any():
        log.warning("the redshifts are not known, so time is taken to run with the snapshots' numbers")
        return steps
    return sorted(steps, key=lambda step: -step.redshift)


def _in_folder(folder: Path) -> list[Step]:
    numbers = require_snapshots(folder)
    runs = [Output(folder, number) for number in numbers]
    require_one_run(runs)
    if len(runs) > 1 and (origin := known_origin(runs[0])) and origin.table and origin.kind != "cartesian":
        raise AvismError(f"{folder}: its snapshots are mocks of a survey, and no series in time; use `avism stats`")
    steps = [Step(run.snapshot, redshift_of(run), partial(Output, folder, run.snapshot)) for run in runs]
    for one, other in pairwise(sorted(steps, key=lambda step: step.redshift)):
        if abs(one.redshift - other.redshift) < _SAME_EPOCH:
            raise AvismError(
                f"{folder}: snapshots {one.snapshot} and {other.snapshot} are both at redshift {one.redshift:.4g}, so "
                "they are no series in time; track one simulation's snapshots, each with its own redshift"
            )
    if len(set(gaps := np.diff(numbers).tolist())) > 1:
        place = gaps.index(max(gaps))
        log.warning("the series has a gap: snapshot %d is linked to %d", numbers[place], numbers[place + 1])
    return steps


def require_one_run(runs: Sequence[Output]) -> None:
    """The snapshots of a folder must have the same settings, and be from the same conversion."""
    _require_same_settings(runs)
    outdated = [run for run in runs if (inputs := inputs_of(run)) and inputs.outdated]
    if 0 < len(outdated) < len(runs):
        raise AvismError(
            f"{outdated[0].folder}: snapshot {outdated[0].snapshot} is from before the folder was converted again, "
            "and others are from after; run it again or remove its files"
        )


def _require_same_settings(runs: Sequence[FinishedRun]) -> None:
    for one, other in pairwise(runs):
        a, b = one.level(), other.level()
        if not np.isclose(a.box, b.box, rtol=1e-4) or not {each.cells for each in one.levels} & {
            each.cells for each in other.levels
        }:
            raise AvismError(f"{one.name} and {other.name} have different grids; run them with the same settings")
    for one, other in pairwise(run for run in runs if run.settings):
        first, second = config_of(one), config_of(other)
        for name, value in vars(first).items():
            if (
                name not in _HARMLESS
                and value != getattr(second, name)
                and not (first.ignores(name) or second.ignores(name))
            ):
                raise AvismError(
                    f"{one.name} has {name} = {value}, but {other.name} has {getattr(second, name)}; "
                    "run all snapshots with the same settings"
                )


def redshift_of(results: FinishedRun) -> float:
    """The output of avism.x does not state it, but its input may still be in place."""
    if results.redshift is None and (inputs := inputs_of(results)) and inputs.config:
        with suppress(AvismError):
            return open_snapshot(inputs.config, inputs.folder, results.snapshot).redshift
    return math.nan if results.redshift is None else results.redshift


def check_kinship(earlier: FinishedRun, later: FinishedRun, same_epoch: bool) -> None:
    """Structure stays in its place as it grows, so the densities of one simulation's snapshots are correlated."""
    every = slice(None, None, earlier.level().cells // 64 + 1)
    a, b = (np.log(np.maximum(1.0 + each.map().delta[every, every, every], 0.01)) for each in (earlier, later))
    if (mask := mask_of(earlier)) is not None:
        inside = mask[every, every, every]
        a, b = (np.where(inside, each, each[inside].mean()) if inside.any() else each for each in (a, b))
    if a.shape != b.shape or not (a.std() and b.std()):
        return
    # The correlation without a shift, against its spread over all shifts of one field.
    shifted = np.fft.irfftn(np.fft.rfftn(a - a.mean()) * np.fft.rfftn(b - b.mean()).conj(), a.shape, (0, 1, 2))
    if shifted[0, 0, 0] < min(_LEAST_CORRELATION * shifted.std(), 0.3 * a.size * a.std() * b.std()):
        unrelated = f"the densities of {earlier.name} and {later.name} are unrelated"
        if same_epoch:
            raise AvismError(f"{unrelated} and at one redshift; track the snapshots of one simulation")
        log.warning("%s; the links mean nothing unless they are snapshots of one simulation", unrelated)
