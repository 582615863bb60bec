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

from ..config import Config
from ..config.settings import MAX_SNAPSHOT
from ..folder import layout
from ..folder.conversion import Content
from ..folder.record import displacement_name
from ..formats.tables.opening import name_of
from ..model.errors import AvismError
from ..model.grid import Array
from ..survey.origin import Origin, render_origins
from . import contents as files

log = logging.getLogger("avism")


@dataclass(frozen=True)
class Tracers:
    """One snapshot. Columns are x, y, z in the box, then velocities in km/s if there are any, then the weight."""

    columns: list[Array]
    redshift: float
    origin: Origin
    shifts: Array | None  # of the reconstruction


def require_mocks(tables: list[Any]) -> None:
    if len(tables) > MAX_SNAPSHOT:
        raise AvismError(f"{len(tables)} tables are more than the {MAX_SNAPSHOT} snapshots of a folder; use several")
    seen = set()
    for path in (table for table in tables if isinstance(table, Path)):
        if path.resolve() in seen:
            raise AvismError(f"{path}: is named twice, which would bias a covariance; name each mock once")
        seen.add(path.resolve())


def _distinct_ends(paths: list[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    whole = [Path(os.path.normpath(path.absolute())).parts for path in paths]
    depth = next(count for count in itertools.count(1) if len({each[-count:] for each in whole}) == len(set(whole)))
    return ["/".join(each[-depth:]) for each in whole]


class Series:
    """With `mocks`, each of these tables is a snapshot, and `first` holds the tracers of the first.

    The others are read and placed while their files are written, so only one of them is in memory at a time.
    """

    def __init__(self, config: Config, first: Tracers, mocks: list[Any], place: Callable[[Any], Tracers]) -> None:
        self._config, self._mocks, self._place, self._current = config, mocks, place, first
        self._sources = _distinct_ends([name_of(mock) for mock in mocks])
        self._origins, self._largest = [self._named(first.origin, 1)], 0

    def contents(self, shared: Mapping[str, Content]) -> dict[str, Content]:
        """The folder's files, which must be written in this order."""
        contents = dict(shared)
        for number in range(1, max(len(self._mocks), 1) + 1):
            contents[layout.particles(number)] = partial(self._write_tracers, number)
            if self._current.shifts is not None:
                contents[displacement_name(self._origins[0], number)] = self._write_shifts
        return {**contents, layout.ORIGIN: self._write_origin, layout.CONFIG: self._write_config}

    def _named(self, origin: Origin, number: int) -> Origin:
        if not self._mocks:
            return origin
        return replace(origin, table=name_of(self._mocks[number - 1]).name, source=self._sources[number - 1])

    def _write_tracers(self, number: int, file: BinaryIO) -> None:
        if number > 1:
            self._current = self._place(self._mocks[number - 1])
            self._origins.append(self._named(self._current.origin, number))
        count = len(self._current.columns[0])
        self._largest = max(self._largest, count)
        if self._mocks:
            log.info("snapshot %d: %d tracers from %s", number, count, name_of(self._mocks[number - 1]))
        files.particle_file(self._current.columns, self._current.redshift)(file)

    def _write_shifts(self, file: BinaryIO) -> None:
        np.save(file, np.asarray(self._current.shifts))

    def _write_origin(self, file: BinaryIO) -> None:
        file.write(render_origins(self._origins).encode())

    def _write_config(self, file: BinaryIO) -> None:
        most = max(self._config.most_particles, self._largest)
        files.config_file(replace(self._config, last=len(self._origins), most_particles=most))(file)
