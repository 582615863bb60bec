"""Reading a snapshot's particles a batch at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from ..config import Config
from ..model.inputs import Particles
from ..runtime.progress import stage
from .checks import warn_if_unfilled
from .source import Share

_SAMPLE = 2**16


class Batches:
    """Each call goes through all the particles. The first also makes the checks that concern the box as a whole."""

    def __init__(self, load: Callable[[Share], Particles | None], count: int, config: Config) -> None:
        self._load, self._count, self._config = load, count, config
        self._unchecked = config.periodic and count > 1

    def __call__(self) -> Iterator[Particles]:
        random, samples = np.random.default_rng(0), []
        for index in range(self._count):
            with stage("reading"):
                batch = self._load(Share(index, self._count))
            if batch:
                if self._unchecked:
                    samples.append(batch.position[:, random.integers(0, len(batch), -(-_SAMPLE // self._count))])
                yield batch
        if self._unchecked:
            sample, self._unchecked = np.hstack(samples), False
            warn_if_unfilled(sample, float(sample.min()), float(sample.max()), self._config.box)
