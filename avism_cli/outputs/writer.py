"""Writing all of a snapshot's files, level by level.

A level's delta and divergence are finished before its voids are, so one more thread writes them while the finder works.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import BinaryIO

from ..config.settings import Config
from ..folder.layout import output_name
from ..model.catalogue import LabelledLevel
from ..model.grid import Planes
from ..runtime import threads
from ..runtime.progress import stage
from ..runtime.system import drop_from_cache
from . import listings
from .maps import MapWriter

_PARTS_PER_FLUSH = 16  # each of 1 MB or more


class OutputWriter:
    """Takes each level's fields, and then its voids."""

    def __init__(self, folder: Path, number: int, config: Config, stack: ExitStack) -> None:
        def create(kind: str) -> BinaryIO:
            return stack.enter_context((folder / output_name(kind, number)).open("wb"))

        self._voids, self._map_file = create("voids"), None if config.no_map else create("map")
        self._cubes = create("cubes") if config.write_cubes else None
        sides = [grid.cells for grid in config.grids]
        self._map, self._index = self._map_file and MapWriter(self._map_file, sides, config.map_records), 0
        self._parts = count(1)
        self._thread, self._pending = ThreadPoolExecutor(1, "avism-writer"), list[Future[None]]()
        stack.callback(self._thread.shutdown, cancel_futures=True)
        listings.write_voids_head(self._voids, config.levels, config.grids[0])
        if self._cubes:
            listings.write_cubes_head(self._cubes, config.levels)

    def start_fields(self, delta: Planes, divergence: Planes) -> Callable[[], None]:
        """Start to write the fields, and return a call that waits until the divergence is written."""

        def write(name: str, planes: Planes) -> None:
            for part in threads.slabs(len(planes)):
                self._write(name, planes, part)

        fields = {"divergence": divergence, "delta": delta}
        self._pending = [self._thread.submit(write, *field) for field in fields.items()]
        return self._pending[0].result

    def add_voids(self, found: LabelledLevel) -> None:
        with stage("writing"):
            self._pending.append(self._thread.submit(listings.write_voids, self._voids, found.level))
            threads.each(partial(self._write, "labels", found.labels), threads.slabs(found.level.cells))
            if self._cubes and found.cubes is not None:
                listings.write_cubes(self._cubes, found.level, found.cubes)
            for future in self._pending:
                future.result()
        self._index += 1

    def _write(self, name: str, planes: Planes, part: slice) -> None:
        if not (self._map and self._map_file):
            return
        self._map.write(self._index, name, planes, part)
        if next(self._parts) % _PARTS_PER_FLUSH == 0:
            # This sets the disk to work without waiting for it, and frees the cache's pages that it has finished.
            drop_from_cache(self._map_file.fileno())

    def sync(self) -> None:
        """Flush the files to disk before they get their names, in case the node dies."""
        with stage("writing"):
            for file in filter(None, (self._voids, self._map_file, self._cubes)):
                file.flush()
                os.fsync(file.fileno())


@contextmanager
def writing_files(folder: Path, number: int, config: Config) -> Iterator[OutputWriter]:
    with ExitStack() as stack:
        writer = OutputWriter(folder, number, config, stack)
        yield writer
        writer.sync()
