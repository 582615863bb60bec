"""A simulation's snapshot as tables, one for each of its files, so that it is read as a catalogue is."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.hdf5 import is_hdf5_file
from ..formats.tables import Table, open_arrays
from ..formats.tables.arrays import Stored, as_columns
from ..formats.tables.opening import TableFile, split_part
from ..formats.units import Unit, named_unit
from ..model.errors import AvismError
from ..model.grid import Array
from ..readers.simulations.chunk import DATASETS, Chunk
from ..readers.simulations.finding import first_files, is_snapshot, snapshots_in, with_suffix
from ..readers.simulations.series import open_chunk, open_chunks

log = logging.getLogger("avism")

_PART_TYPE = re.compile(r"PartType(\d+)(/(Int)?Coordinates)?")


@dataclass(frozen=True)
class SnapshotReading:
    """`complete` supplies what a header lacks. Unless `whole`, an HDF5 chunk stands for itself and not its snapshot."""

    complete: Callable[[Chunk], Chunk]
    columns: str | None = None
    kind: int = 1  # the number in PartTypeN
    whole: bool = True


def with_snapshots(sources: list[Any], how: SnapshotReading) -> list[Any]:
    """The sources, with a table for each file of a snapshot in that snapshot's place."""
    picked = _PART_TYPE.fullmatch(how.columns or "")
    if how.columns and not (picked or how.columns.lower() == "coordinates"):
        return sources
    found: dict[Any, Any] = {}
    for index, source in enumerate(sources):
        chunks = _chunks(source, int(picked[1]) if picked else None, how) if isinstance(source, Path) else []
        found |= {(chunk.path.resolve(), kind): (chunk, kind) for chunk, kind in chunks} if chunks else {index: source}
    parts = [each for key, each in found.items() if isinstance(key, tuple)]
    kinds = {kind for _, kind in parts}
    if parts:
        count, (first, _) = sum(chunk.count for chunk, _ in parts), parts[0]
        types = " and ".join(f"PartType{kind}" for kind in sorted(kinds))
        log.info("%s: %d particles of %s in %d files", first.path, count, types, len({each.path for each, _ in parts}))
        if first.total and count < first.total and len(kinds) == 1:
            log.warning("the files hold %d of the snapshot's %d particles; name its folder for all", count, first.total)

    def as_table(chunk: Chunk, kind: int) -> TableFile:
        return TableFile(chunk.path, partial(_opened, how.complete(chunk), kind, len(kinds) > 1))

    return [as_table(*each) if isinstance(key, tuple) else each for key, each in found.items()]


def _chunks(source: Path, kind: int | None, how: SnapshotReading) -> list[tuple[Chunk, int]]:
    """A snapshot's chunks, each with its particle type. There are none if the source is no snapshot."""
    path, part = split_part(source)
    if part and not (picked := _PART_TYPE.fullmatch(part)):
        return []
    if not (snapshots_in(path) if path.is_dir() else is_snapshot(with_suffix(path))):
        return []
    named_hdf5 = is_hdf5_file(path)
    kinds = [int(picked[1])] if part and picked else [kind] if kind is not None else [how.kind, 1 - how.kind]
    try:
        first, *others = [path] if named_hdf5 and not how.whole else first_files([path])
        heads = [(open_chunk(first, each), each) for each in kinds]
    except AvismError:
        if named_hdf5:  # with such a header it can still be a plain table
            return []
        raise
    if others:
        raise AvismError(f"{path}: holds {1 + len(others)} snapshots; name one of them, such as {first}")
    head, kind = next(((head, each) for head, each in heads if head.count or head.total), heads[0])
    chunks = [head] if named_hdf5 and not how.whole else open_chunks(head, kind)
    return [(chunk, kind) for chunk in chunks if chunk.count] or [(head, kind)]


@contextmanager
def _opened(chunk: Chunk, kind: int, with_masses: bool) -> Iterator[Table]:
    """`with_masses` gives a column also for the one mass in the header, which matters where types are joined."""
    group, speed = f"PartType{kind}", chunk.units.get("velocity", Unit("velocity", text="km/s"))
    units = {
        "Coordinates": chunk.units.get("length"),
        "Velocities": speed if chunk.is_swift else replace(speed, a=0.5, text=f"{speed.text} a^0.5"),
        "Masses": chunk.units.get("mass") or named_unit("1e10msun" if chunk.is_swift else "1e10msun/h", "mass"),
    }
    with ExitStack() as stack:
        datasets = stack.enter_context(chunk.open()) if chunk.count else {}

        @cache
        def values(name: str) -> Array:
            if not chunk.count:
                return np.empty((0,) if name == "Masses" else (0, 3))
            stored = datasets[name][0 : chunk.count] if name in datasets else np.full(chunk.count, chunk.particle_mass)
            return (
                stored * ((chunk.facts.box or np.nan) / 2.0 ** (8 * stored.itemsize))
                if stored.dtype.kind == "u"
                else stored
            )

        def array(name: str) -> Stored:
            shape = (chunk.count,) if name == "Masses" else (chunk.count, 3)
            return Stored(f"{group}/{name}", shape, lambda key: values(name)[key], lambda _: units[name], group, True)

        present = {*datasets, *(["Masses"] if with_masses else [])} if chunk.count else {*DATASETS}
        arrays = [array(name) for name in DATASETS if name in present]
        others = stack.enter_context(open_arrays(chunk.path)) if is_hdf5_file(chunk.path) else None
        taken = {each.name for each in arrays} | {getattr(each, "name", "").lstrip("/") for each in datasets.values()}
        arrays += [each for each in others or () if each.part == group and each.name not in taken]
        yield Table(as_columns(arrays, {}), facts=replace(chunk.facts, box_unit=units["Coordinates"]))
