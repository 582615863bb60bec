"""Gridding a survey's randoms once for all the snapshots of a job."""

import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ..gridding.particles import Gridded, Gridder, Task
from ..model.errors import Option, writing
from ..model.inputs import Particles

log = logging.getLogger("avism")


class GriddedRandoms:
    """The grids wait in a scratch file without a name, so they cost no memory and cannot be left behind."""

    def __init__(self, scratch: Path, files: ExitStack) -> None:
        self._scratch, self._files = scratch, files
        self._file: IO[bytes] | None = None
        self._key: object = None
        self._lock = threading.Lock()  # of the snapshots at work, the first grids them and the others wait

    def gridder(self, first_time: Gridder, key: object) -> Gridder:
        """`key` holds all that decides the grids. They are made anew if it changes."""

        def grid(randoms: Particles, task: Task) -> list[Gridded]:
            with self._lock:
                return grid_once(randoms, task)

        def grid_once(randoms: Particles, task: Task) -> list[Gridded]:
            if self._file and key == self._key:
                log.info("the randoms are those of the last snapshot, so their grid is used again")
                randoms.release()
                self._file.seek(0)
                return [Gridded(np.load(self._file), None) for _ in task.grids]
            levels, self._key = first_time(randoms, task), None
            with writing(self._scratch, f"free some space there, or name another folder with {Option('scratch')}"):
                self._scratch.mkdir(parents=True, exist_ok=True)
                self._file = self._files.enter_context(tempfile.TemporaryFile(dir=self._scratch, buffering=0))  # noqa: SIM115
                for level in levels:
                    np.save(self._file, np.asarray(level.mass))
            self._key = key
            return levels

        return grid


@contextmanager
def keeping_randoms(scratch: Path, wanted: bool) -> Iterator[GriddedRandoms | None]:
    with ExitStack() as files:
        yield GriddedRandoms(scratch, files) if wanted else None
