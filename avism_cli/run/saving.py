"""Writing results that were found in memory."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config.settings import MAX_SNAPSHOT, Config
from ..folder.layout import output_folder, output_name
from ..folder.record import outputs_of, write_record
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.mask import write_mask
from ..model.catalogue import Found, LabelledLevel
from ..model.errors import AvismError, writing
from ..model.grid import Array
from ..model.kept import KeptParticles
from ..outputs.writer import writing_files
from .output import Output
from .run import Run
from .stores import MemoryStore

log = logging.getLogger("avism")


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
