"""Compiling on several cores. Numba compiles on one thread, so helper processes fill the cache beside this one.

A helper runs rehearsals: small jobs that need the same kernels as the real work. Nothing waits for a helper. A kernel
that is not in the cache when it is needed is compiled there and then, so a helper that fails only costs time.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from . import cache

MEMORY = 500e6  # bytes for each helper

Rehearsal = Callable[[], object]

# Python puts the working folder on the path, where a user's file could stand in for a module.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[1:]
import pickle
for rehearsal in pickle.load(sys.stdin.buffer):
    rehearsal()
"""


@contextmanager
def compiling_ahead(rehearsals: Sequence[Rehearsal], helpers: int) -> Iterator[None]:
    """If a kernel turns out to be missing within the block, deal the rehearsals out to so many helpers."""
    running: list[subprocess.Popen[bytes]] = []
    shares = [rehearsals[first::helpers] for first in range(min(helpers, len(rehearsals)))]

    def start() -> None:
        with suppress(OSError):
            while shares and cache.writable_folder() and sys.executable:
                running.append(_start(shares.pop(0)))

    cache.on_miss.append(start)
    try:
        yield
    finally:
        cache.on_miss.remove(start)
        for process in running:
            process.kill()
            process.wait()


def _start(rehearsals: Sequence[Rehearsal]) -> "subprocess.Popen[bytes]":
    process = subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    assert process.stdin is not None
    with process.stdin as pipe:
        pipe.write(pickle.dumps(rehearsals))
    return process
