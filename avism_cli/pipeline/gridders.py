"""How a snapshot's particles reach the gridding: at once, in batches, from scratch files, or shared among ranks."""

import logging
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ..gridding.particles import Gridded, Gridder, Task, grid_in_batches, grid_particles
from ..gridding.ranks import grid_in_slabs
from ..gridding.stored import grid_from_disk
from ..model.errors import Option, reading, writing
from ..model.grid import Array
from ..model.inputs import Particles, Share, SlabSizes, Snapshot, Source
from ..runfolder.checks import BoxSample, require_whole_box
from ..runfolder.config import Config
from ..runtime.mpi import Team
from ..runtime.progress import stage, track
from .budget import MemoryUse

log = logging.getLogger("avism")


def load_for_gridding(
    config: Config, source: Source, team: Team | None, use: MemoryUse
) -> tuple[Snapshot, Gridder, Gridder | None]:
    """Give this process's part of the snapshot, and the ways to grid its particles and its randoms.

    A gridder that reads batches for itself is handed no particles.
    """
    if team:
        return source.load(Share(team.rank, team.size)), partial(grid_in_slabs, team, use.per_rank), None
    if not use.capacity and config.batches(max(source.particles, source.randoms)) <= 1:
        snapshot = source.load(Share())
        if snapshot.particles is not None:
            with reading(source.files[0]):
                require_whole_box([BoxSample.of(snapshot.particles)], config)
        return snapshot, grid_particles, None

    def load_particles(share: Share) -> Particles | None:
        return (source.load_tracers or source.load)(share).particles

    def from_disk(load: Callable[[Share], Particles | None], count: int) -> Gridder:
        sizes = SlabSizes(count, use.capacity)
        batches = Batches(load, sizes.batches(config.grids[-1].batch), config)
        return lambda _, task: grid_from_disk(batches, sizes, use.scratch, task)

    def in_batches(load: Callable[[Share], Particles | None], particles: int) -> Gridder:
        count = config.batches(particles)
        return lambda _, task: grid_in_batches(track(Batches(load, count, config)(), count, "batches"), task)

    empty = source.load(Share(0, max(source.particles, source.randoms) + 1))
    gridder_of = from_disk if use.capacity else in_batches
    for_randoms = gridder_of(source.load_randoms, source.randoms) if source.load_randoms else None
    return empty, gridder_of(load_particles, source.particles), for_randoms


class GriddedRandoms:
    """A survey's randoms, gridded once for all the snapshots of a job.

    The grids wait in a scratch file without a name, so they cost no memory and cannot be left behind.
    """

    def __init__(self, scratch: Path, files: ExitStack) -> None:
        self._scratch, self._files = scratch, files
        self._file: IO[bytes] | None = None
        self._key: object = None
        self._lock = threading.Lock()  # of the snapshots at work, the first grids them and the others wait

    def gridder(self, first_time: Gridder, key: object) -> Gridder:
        """Give a gridder that reuses the grids.

        `key` holds all that decides the grids. They are made anew if it changes.
        """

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


class Batches:
    """Each call goes through all the particles. The first also makes the checks that concern the box as a whole.

    A batch is valid only until the next one is read, because that one takes over its memory.
    """

    def __init__(self, load: Callable[[Share], Particles | None], count: int, config: Config) -> None:
        self._load, self._count, self._config = load, count, config
        self._unchecked = not config.survey

    def __call__(self) -> Iterator[Particles]:
        samples, buffer = [], _Buffer()
        for index in range(self._count):
            with stage("reading"):
                batch = self._load(Share(index, self._count, buffer.allocate))
            if batch:
                if self._unchecked:
                    samples.append(BoxSample.of(batch, self._count))
                yield batch
        if self._unchecked:
            self._unchecked = False
            require_whole_box(samples, self._config)


class _Buffer:
    """The memory for one batch after another. Reusing it spares the system from clearing fresh pages."""

    def __init__(self) -> None:
        self._memory: Array = np.empty(0, np.float32)

    def allocate(self, count: int, with_velocity: bool) -> Particles:
        rows = 7 if with_velocity else 4
        if len(self._memory) < rows * count:
            self._memory = np.empty(rows * (count + 1), np.float32)  # the shares differ by up to one particle
        columns = self._memory[: rows * count].reshape(rows, count)
        return Particles(columns[:3], columns[3:6] if with_velocity else None, columns[-1])
