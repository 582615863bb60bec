"""Finished runs in folders: opening one or a series, saving one from memory, and where its results may be written."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..model.catalogue import Found, LabelledLevel
from ..model.errors import AvismError, Option, writing
from ..model.grid import Array
from ..model.inputs import KeptParticles
from ..model.units import public
from ..runfolder import layout
from ..runfolder.binary import write_mask
from ..runfolder.config import MAX_SNAPSHOT, Config
from ..runfolder.inputs import open_snapshot
from ..runfolder.layout import output_folder, output_name
from ..runfolder.maps import writing_files
from ..runfolder.record import outputs_of, refuse_overwriting, write_record
from ..runtime.drafts import require_free
from ..sources.files import StrPath
from .run import Run
from .stores import FolderStore, MemoryStore
from .writing import require_format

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

log = logging.getLogger("avism")


class Output(Run):
    """The output files of one snapshot, from avism or from avism.x.

    Parameters
    ----------
    path : path
        A run folder, an output folder or a voidsNNNNN file.
    snapshot : int, optional
        The snapshot's number. It is needed if the folder holds several.

    Attributes
    ----------
    levels : list of Level
        The catalogue of each level.
    folder : Path
        The folder that holds the files.

    Examples
    --------
    >>> output = avism_cli.Output("demo")
    >>> near = output.voids(region=avism_cli.Sphere((0, 0, 0), 50))
    """

    @public()
    def __init__(self, path: StrPath = ".", snapshot: int | None = None) -> None:
        self._store = FolderStore(Path(path), snapshot)
        self.folder = self._store.folder
        super().__init__(self._store)

    @property
    def run_folder(self) -> Path:
        """The folder that holds the config and the inputs."""
        return self._store.inputs.folder

    @property
    def inputs(self) -> dict[str, Any] | None:
        """The size and time of each input file when it was read, if that is known."""
        inputs = self._store.record.get("inputs")
        return inputs and {name: each for name, each in inputs.items() if "bytes" in each}


AnyRun = Run | Found | Sequence[Found] | StrPath


def as_run(given: AnyRun) -> Run:
    if isinstance(given, Run):
        return given
    return Output(given) if isinstance(given, str | os.PathLike) else Run(MemoryStore(given))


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


@public()
def save(found: Found | Sequence[Found], folder: StrPath, *, snapshot: int = 1, overwrite: bool = False) -> Output:
    """Write voids that were found in memory as the files of a run, with the tracers that they were found in.

    Parameters
    ----------
    found : Found or list of Found
        What a `find_voids` function returns.
    folder : path
        The folder to write to. If it has a subfolder output_files/, the files go there.
    snapshot : int
        The number in the files' names.
    overwrite : bool
        Replace the files of a snapshot with that number.

    Returns
    -------
    Output
        The files that were written.

    Examples
    --------
    >>> output = avism_cli.save(found, "results")
    """
    store, place = MemoryStore(found), output_folder(Path(folder))
    levels, provenance = store.found, store.provenance
    if not 0 <= snapshot <= MAX_SNAPSHOT:
        raise AvismError(f"the snapshot's number is {snapshot}; choose one from 0 to {MAX_SNAPSHOT}")
    if outputs_of(place, snapshot).exists_in(place) and not overwrite:
        raise AvismError(f"{place}: holds a snapshot {snapshot}; choose another number or folder, or overwrite=True")

    run, first, last = Run(store), levels[0].level, levels[-1].level
    has_cubes = all(each.cubes is not None for each in levels)
    config = Config(coarse_size=(first.cells,) * 3, box=first.box, write_cubes=has_cubes)
    config = replace(config, min_level=first.number, max_level=last.number)
    record: dict[str, Any] = {"run_folder": ".", "settings": {}, "inputs": {}, "origin": None}
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
    with outputs_of(place, snapshot).replacing() as draft:
        with writing_files(draft, snapshot, config) as writer:
            for each in levels:
                writer.start_fields(*(np.asarray(field.T, "<f4") for field in (each.map.delta, each.map.divergence)))
                writer.add_voids(LabelledLevel(each.level, np.asarray(each.map.labels.T, "<i4"), each.cubes))
        if run.selection.mask is not None:
            with (draft / output_name("mask", snapshot)).open("wb") as file:
                write_mask(file, run.selection.mask, first.box)
        for kind, array in {
            "displacement": store.shifts,
            "randoms": _columns(provenance.randoms),
            "tracers": _columns(provenance.tracers),
        }.items():
            if array is not None:
                with (draft / output_name(kind, snapshot)).open("wb") as file:
                    np.save(file, array)
        write_record(draft, snapshot, record | provenance.record)
    return Output(place, snapshot)


def _columns(kept: KeptParticles | None) -> Array | None:
    """Give the columns to save, or None. The voids are worth saving even if the tracers are lost."""
    try:
        return None if kept is None else np.array(kept.particles().columns)
    except AvismError as error:
        log.warning("the tracers are not saved: %s", error)
        return None


def require_target(path: StrPath | None, overwrite: bool, run: Run | None = None, read: Iterable[Path] = ()) -> None:
    """Refuse a path that is not free. The run's inputs and the files that are `read` are never replaced."""
    if path is None:
        return
    if Path(path).is_file():
        inputs = run.input_files if run else None
        refuse_overwriting([Path(path)], [*read, *(inputs.protected(Path(path)) if inputs else ())])
    require_free(Path(path), overwrite)


def require_table_target(
    path: StrPath | None, overwrite: bool, run: Run | None = None, read: Iterable[Path] = (), with_arrays: bool = False
) -> None:
    if path is not None:
        require_format(Path(path), with_arrays)
    require_target(path, overwrite, run, read)


def require_distinct(*paths: StrPath | None) -> None:
    given = [Path(path).resolve() for path in paths if path is not None]
    if len(set(given)) < len(given):
        raise AvismError(f"{given[0]}: two results would be written to this file; give each its own name")
