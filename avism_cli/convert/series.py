"""The files of a folder whose snapshots are catalogues of tracers: one catalogue, or many mocks in the same box."""

import itertools
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import MAX_SNAPSHOT, Config
from ..runfolder.contents import Content
from ..runfolder.origin import Origin, render_origins
from ..runfolder.record import displacement_name
from ..runtime import threads, together
from ..sources.tables.opening import name_of
from ..sources.tracers import Tracers
from ..survey.reconstruction import Reconstructed

log = logging.getLogger("avism")

_BYTES_PER_OBJECT = 600  # while a mock is read, checked and reconstructed


@dataclass(frozen=True)
class PlacedTable:
    """One snapshot of a run folder, as a converter has placed it in the box."""

    tracers: Tracers
    redshift: float
    origin: Origin
    shifts: Array | None = None  # of the reconstruction
    randoms: Tracers | None = None  # if the snapshot has randoms of its own


def as_mocks(tables: list[Any], each: bool, tables_per_mock: int) -> list[list[Any]]:
    """Group the tables by mock. There are no mocks unless `each`."""
    if not each and tables_per_mock != 1:
        raise AvismError(f"{Option('tables-per-mock')} is for {Option('each')}; add that, or leave it out")
    if tables_per_mock < 1 or len(tables) % tables_per_mock:
        raise AvismError(f"{len(tables)} tables do not make mocks of {tables_per_mock} each; name all of every mock")
    if each and len(tables) > MAX_SNAPSHOT * tables_per_mock:
        raise AvismError(f"{len(tables)} tables are more than the {MAX_SNAPSHOT} snapshots of a folder; use several")
    seen = set()
    for path in (table for table in tables if each and isinstance(table, Path)):
        if path.resolve() in seen:
            raise AvismError(f"{path}: is named twice, which would bias a covariance; name each mock once")
        seen.add(path.resolve())
    return [tables[first : first + tables_per_mock] for first in range(0, len(tables), tables_per_mock)] if each else []


def _distinct_ends(paths: list[Path]) -> list[str]:
    """Give the shortest ends of the paths that tell them apart."""
    whole = [Path(os.path.normpath(path.absolute())).parts for path in paths]
    depth = next(count for count in itertools.count(1) if len({each[-count:] for each in whole}) == len(set(whole)))
    return ["/".join(each[-depth:]) for each in whole]


class SeriesWriter:
    """Writes the particle files, the origin and the config. Each of the `mocks` is a list of tables, and a snapshot.

    `first` holds the first snapshot. The others are read and placed while their files are written, so only a few of
    them are in memory at a time.
    """

    def __init__(
        self, config: Config, first: PlacedTable, mocks: list[Any], place: Callable[[Any], PlacedTable]
    ) -> None:
        self._config, self._current, self._largest = config, first, 0
        self._names = [name_of(mock[0]) for mock in mocks]
        ends = iter(_distinct_ends([name_of(table) for mock in mocks for table in mock]))
        self._sources = [[next(ends) for _ in mock] for mock in mocks]
        self._origins = [self._named(first.origin, 1)]
        objects = len(first.tracers) + len(first.randoms or ())
        sharing = together.Sharing.of(len(mocks[1:]), threads.choose(None)[0], 2e8 + _BYTES_PER_OBJECT * objects)
        self._others = together.each(place, mocks[1:], [f"snapshot {n + 2}" for n in range(len(mocks) - 1)], sharing)

    def contents(self, shared: Mapping[str, Content]) -> dict[str, Content]:
        """Make the folder's files, which must be written in this order."""
        contents = dict(shared)
        for number in range(1, max(len(self._names), 1) + 1):
            contents[layout.particles(number)] = partial(self._write_tracers, number)
            if self._current.shifts is not None:
                contents[displacement_name(self._origins[0], number)] = self._write_shifts
            if self._current.randoms is not None and number > 1:  # those of the first are in the usual file
                contents[layout.own_randoms(number)] = self._write_randoms
        return {**contents, layout.ORIGIN: self._write_origin, layout.CONFIG: self._write_config}

    def _named(self, origin: Origin, number: int) -> Origin:
        if not self._names:
            return origin
        return replace(origin, table=self._names[number - 1].name, sources=self._sources[number - 1])

    def _write_tracers(self, number: int, file: BinaryIO) -> None:
        if number > 1:
            self._current = next(self._others)
            self._origins.append(self._named(self._current.origin, number))
        count = len(self._current.tracers)
        self._largest = max(self._largest, count)
        if self._names:
            log.info("snapshot %d: %d tracers from %s", number, count, self._names[number - 1])
        files.particle_file(self._current.tracers.columns, self._current.redshift)(file)

    def _write_randoms(self, file: BinaryIO) -> None:
        assert self._current.randoms is not None
        files.randoms_file(self._current.randoms)(file)

    def _write_shifts(self, file: BinaryIO) -> None:
        np.save(file, np.asarray(self._current.shifts))

    def _write_origin(self, file: BinaryIO) -> None:
        next(self._others, None)  # which ends its threads
        file.write(render_origins(self._origins).encode())

    def _write_config(self, file: BinaryIO) -> None:
        most = max(self._config.most_particles, self._largest)
        files.config_file(replace(self._config, last=len(self._origins), most_particles=most))(file)


def in_real_space(table: PlacedTable, found: Reconstructed, box: float) -> PlacedTable:
    """Move a table's tracers by the displacement that a reconstruction has found."""
    position = found.sight.moved(table.tracers.position, found.shifts).clip(-box / 2, box / 2)
    tracers = replace(table.tracers, position=position)
    origin = replace(table.origin, sight=found.sight, reconstruction=found.applied)
    if found.velocity is not None:
        tracers, origin = replace(tracers, velocity=found.velocity), replace(origin, velocity="reconstructed")
    return replace(table, tracers=tracers, origin=origin, shifts=found.shifts)
