"""How many threads to use, and running tasks on them.

The threads are this module's own, so Numba's thread pool and its settings are never touched. Tasks go to whichever
thread is free. Callers make their results independent of that: each task owns what it writes.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from ..model.errors import AvismError
from . import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 4096
_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


def usable_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def choose(requested: int | None, sharers: int = 1) -> tuple[int, str]:
    """The number of threads and the reason for it. `sharers` processes run on the same CPUs."""
    settings = [("--threads", "" if requested is None else str(requested))]
    settings += [(name, os.environ.get(name, "").strip()) for name in _VARIABLES]
    for name, text in settings:
        if text:
            outermost = text.partition(",")[0].strip()  # OpenMP takes a list, for nested regions
            if not (outermost.isdecimal() and 1 <= int(outermost) <= MAX_THREADS):
                raise AvismError(f"{name} is {text!r}; set it to a whole number from 1 to {MAX_THREADS}")
            return int(outermost), f"from {name}"
    shared = f", shared among {sharers} ranks" if sharers > 1 else ""
    return max(1, len(usable_cpus()) // sharers), f"the CPUs that this process may use{shared}"


@contextmanager
def using(count: int) -> Iterator[None]:
    """Within the block, `each` runs on this many threads."""
    pool = ThreadPoolExecutor(count, "avism")
    token = _pool.set(pool if count > 1 else None)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)


def each(task: Callable[[Item], Result], items: Sequence[Item], label: str = "") -> list[Result]:
    """Run `task` on every item and return the results in order. With a label, a terminal shows the progress."""
    pool = _pool.get()
    results = pool.map(task, items) if pool and len(items) > 1 else map(task, items)
    return list(progress.track(results, len(items), label))


def spans(stop: int, length: int, start: int = 0) -> list[slice]:
    """Consecutive slices of at most `length` that cover start..stop."""
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def slabs(cells: int) -> list[slice]:
    """Slices of a cubic field's first axis, each large enough to be worth a task and small enough for the cache."""
    return spans(cells, max(1, 2**18 // cells**2))
