"""Reading a snapshot's particles a batch at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from ..config import Config
from ..model.grid import Array
from ..model.inputs import Particles
from ..runtime.progress import stage
from .checks import warn_if_unfilled
from .source import Share

_SAMPLE = 2**16


class Batches:
    """Each call goes through all the particles. The first also makes the checks that concern the box as a whole.

    A batch is valid only until the next one is read, because that one takes over its memory.
    """

    def __init__(self, load: Callable[[Share], Particles | None], count: int, config: Config) -> None:
        self._load, self._count, self._config = load, count, config
        self._unchecked = config.periodic and count > 1

    def __call__(self) -> Iterator[Particles]:
        random, samples, room = np.random.default_rng(0), [], _Room()
        for index in range(self._count):
            with stage("reading"):
                batch = self._load(Share(index, self._count, room.allocate))
            if batch:
                if self._unchecked:
                    samples.append(batch.position[:, random.integers(0, len(batch), -(-_SAMPLE // self._count))])
                yield batch
        if self._unchecked:
            sample, self._unchecked = np.hstack(samples), False
            warn_if_unfilled(sample, float(sample.min()), float(sample.max()), self._config.box)


class _Room:
    """The memory for one batch after another. Reusing it spares the system from clearing fresh pages."""

    def __init__(self) -> None:
        self._memory: Array = np.empty(0, np.float32)

    def allocate(self, count: int, with_velocity: bool) -> Particles:
        rows = 7 if with_velocity else 4
        if len(self._memory) < rows * count:
            self._memory = np.empty(rows * (count + 1), np.float32)  # the shares differ by up to one particle
        columns = self._memory[: rows * count].reshape(rows, count)
        return Particles(columns[:3], columns[3:6] if with_velocity else None, columns[-1])
