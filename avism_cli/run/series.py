"""The finished snapshots of a folder, and whether they belong together."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..folder import layout
from ..model.errors import AvismError, Option
from .inputs import open_snapshot
from .output import Output
from .run import Run

# These say how the input is stored, or what is written. They can differ within a series.
_MAY_DIFFER = {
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


def open_series(path: Path, numbers: Sequence[int] = ()) -> list[Output]:
    return list(each_of_series(path, numbers))


def each_of_series(path: Path, numbers: Sequence[int] = ()) -> Iterator[Output]:
    """Open these snapshots of a run folder or an output folder in turn, or else all that are finished.

    They must have the same settings, and be from the same conversion.
    """
    folder, previous = layout.output_folder(path), None
    finished = layout.require_snapshots(folder)
    if missing := sorted(set(numbers) - set(finished)):
        raise AvismError(
            f"{folder}: snapshot {missing[0]} has not been run; run it, or leave it out of {Option('snapshots')}"
        )
    for number in numbers or finished:
        output = Output(folder, number)
        pair = [previous or output, output]
        require_same_settings(pair)
        outdated = [run for run in pair if run.input_files and run.input_files.outdated]
        if len(outdated) == 1:
            raise AvismError(
                f"{folder}: snapshot {outdated[0].snapshot} is from before the folder was converted again, "
                "and others are from after; run it again or remove its files"
            )
        yield output
        previous = output


def require_same_settings(runs: Sequence[Run]) -> None:
    for one, other in pairwise(runs):
        common_grids = {level.cells for level in one.levels} & {level.cells for level in other.levels}
        if not common_grids or not np.isclose(one.box, other.box, rtol=1e-4):
            raise AvismError(f"{one.name} and {other.name} have different grids; run them with the same settings")
    for one, other in pairwise(run for run in runs if run.known_config):
        first, second = asdict(one.config), asdict(other.config)
        for name in first:
            matters = not (name in _MAY_DIFFER or one.config.ignores(name) or other.config.ignores(name))
            if matters and first[name] != second[name]:
                raise AvismError(
                    f"{one.name} has {name} = {first[name]}, but {other.name} has {second[name]}; "
                    "run all snapshots with the same settings"
                )


def redshift_of(run: Run) -> float:
    """Give the snapshot's redshift, or NaN if it is not known."""
    if run.redshift is not None:
        return run.redshift
    inputs = run.input_files  # the output of avism.x does not state its redshift, but its input may still be in place
    with suppress(AvismError):
        if inputs and inputs.config:
            return open_snapshot(inputs.config, inputs.folder, run.snapshot).redshift
    return math.nan
