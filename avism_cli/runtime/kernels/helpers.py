"""Compiling on several cores. Numba compiles on one thread, so helper processes fill the cache beside this one.

A helper runs rehearsals: small jobs that need the same kernels as the real work. Nothing waits for a helper. A kernel
that is not in the cache when it is needed is compiled there and then, so a helper that fails only costs time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..beside import Beside
from . import cache

MEMORY = 500e6  # bytes for each helper

Rehearsal = Callable[[], object]


@contextmanager
def compiling_ahead(rehearsals: Sequence[Rehearsal], helpers: int) -> Iterator[None]:
    """If a kernel turns out to be missing within the block, deal the rehearsals out to so many helpers."""
    running: list[Beside] = []
    shares = [rehearsals[first::helpers] for first in range(min(helpers, len(rehearsals)))]

    def start() -> None:
        while shares and cache.writable_folder():
            running.append(Beside())
            for rehearsal in shares.pop(0):
                running[-1].send(rehearsal)

    try:
        with cache.on_miss(start):
            yield
    finally:
        for process in running:
            process.close()
