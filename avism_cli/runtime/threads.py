"""How many threads to use, and running tasks on them.

The threads are this module's own, so Numba's thread pool and its settings are never touched. Tasks go to whichever
thread is free. Callers make their results independent of that: each task owns what it writes.
"""

import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array, Planes
from . import progress
from .memory import cgroup_folders

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 4096
_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")

_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 1))
_share: ContextVar[int] = ContextVar("share", default=0)


def usable_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cpu_count(root: Path = Path("/")) -> int:
    """Count the CPUs that this process can keep busy. A container sees all the node's, but its cgroup has a quota."""
    counts = [len(usable_cpus())]
    for folder in cgroup_folders("cpu", root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(counts)


def in_interactive_step() -> bool:
    """Tell whether this is the shell of `srun --pty`. The step's other tasks have no input, and end at once.

    A step that is started from that shell inherits SLURM_PTY_PORT, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        return str(Path(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0").readlink()).startswith("/dev/pts/")
    except (KeyError, OSError):
        return True


def srun_neighbours() -> tuple[int, int]:
    """Count the tasks that srun has started on this node, and those of them that run on this task's CPUs."""
    if in_interactive_step():
        return 1, 1
    counts = []  # of each node; SLURM writes 4(x2),3 for 4, 4, 3
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d{1,6})\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        counts += [max(int(tasks), 1)] * int(nodes or 1)
    node, cpus = os.environ.get("SLURM_NODEID", ""), os.environ.get("SLURM_CPUS_ON_NODE", "")
    on_node = counts[int(node)] if node.isdecimal() and int(node) < len(counts) else max(counts, default=1)
    has_all_cpus = cpus.isdecimal() and len(usable_cpus()) >= int(cpus)
    return on_node, on_node if has_all_cpus else 1


def choose(requested: int | None, sharers: int = 1) -> tuple[int, str]:
    """Choose the number of threads and the reason for it. `sharers` processes run on the same CPUs."""
    settings: list[tuple[str, str]] = [(Option("threads"), "" if requested is None else str(requested))]
    settings += [(name, os.environ.get(name, "").strip()) for name in _VARIABLES]
    for name, text in settings:
        if text:
            outermost = text.partition(",")[0].strip()  # OpenMP takes a list, for nested regions
            if not (outermost.isdecimal() and 1 <= int(outermost) <= MAX_THREADS):
                raise AvismError(f"{name} is {text!r}; set it to a whole number from 1 to {MAX_THREADS}")
            return int(outermost), f"from {name}"
    shared = f", shared among {sharers} ranks" if sharers > 1 else ""
    return max(1, cpu_count() // sharers), f"the CPUs that this process may use{shared}"


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Let the tasks within the block run on this many threads."""
    pool = ThreadPoolExecutor(threads, "avism")
    token = _pool.set((pool if threads > 1 else None, threads))
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)


@contextmanager
def using_chosen(requested: int | None = None) -> Iterator[None]:
    with using(_share.get() or choose(requested)[0]):
        yield


@contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Act as `using` for one of several items at work. `using_chosen` then takes no more threads either."""
    token = _share.set(threads)
    try:
        with using(threads):
            yield
    finally:
        _share.reset(token)


def count() -> int:
    """Work may be cut up by this number only where the cuts cannot change the result."""
    return _pool.get()[1]


def each(task: Callable[[Item], Result], items: Sequence[Item], label: str = "") -> list[Result]:
    """Run `task` on every item and return the results in order. With a label, a terminal shows the progress."""
    pool, threads = _pool.get()
    if pool is None or len(items) < 2 or progress.shows(label):
        return list(in_turn(task, items, len(items), label))

    # Threads that help themselves hold Python's lock far less than a future for each task would.
    pending, results, errors = iter(range(len(items))), dict[int, Result](), dict[int, Exception]()

    def work() -> None:
        while not errors and (index := next(pending, None)) is not None:
            try:
                results[index] = task(items[index])
            except Exception as error:
                errors[index] = error

    helpers = [pool.submit(work) for _ in range(min(threads, len(items)) - 1)]
    token = _pool.set((None, 1))
    try:
        work()
    finally:
        _pool.reset(token)
        deque(pending, 0)  # after an interrupt, no further task starts
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]


def filled(result: Array, values: Callable[[slice], Array]) -> Array:
    """Fill an array along its last axis, in parts that are small enough to stay in the processor's cache."""

    def fill(part: slice) -> None:
        result[..., part] = values(part)

    each(fill, spans(result.shape[-1], 2**16))
    return result


def meanwhile(task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task on a thread of its own. The call that is returned waits for its result."""
    if _pool.get()[0] is None:
        result = task()
        return lambda: result
    helper = ThreadPoolExecutor(1, "avism")
    future = helper.submit(copy_context().run, task)
    helper.shutdown(wait=False)
    return future.result


def in_turn(task: Callable[[Item], Result], items: Sequence[Item], lead: int, label: str = "") -> Iterator[Result]:
    """Give the results in order, while up to `lead` later tasks are at work."""
    pool = _pool.get()[0]

    def results(pool: ThreadPoolExecutor) -> Iterator[Result]:
        running: deque[Future[Result]] = deque()
        try:
            for item in items:
                running.append(pool.submit(task, item))
                if len(running) > lead:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            wait([future for future in running if not future.cancel()])

    return progress.track(results(pool) if pool and len(items) > 1 else map(task, items), len(items), label)


def shares(stop: int, least: int = 1, each_thread: int = 4) -> list[slice]:
    """Split the range up to `stop` into a few slices for each thread, each at least `least` long."""
    return spans(stop, max(least, -(-stop // (each_thread * count()))))


def spans(stop: int, length: int, start: int = 0) -> list[slice]:
    """Consecutive slices of at most `length` that cover start..stop."""
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def whole(planes: Planes, dtype: type) -> Array:
    """Give all the planes of a cubic field in one array."""
    if isinstance(planes, np.ndarray):
        return planes
    field: Array = np.empty((len(planes),) * 3, dtype)
    each(lambda part: np.copyto(field[part], planes[part]), slabs(len(planes)))
    return field


def slabs(cells: int) -> list[slice]:
    """Split a cubic field's first axis into slices that are worth a task, and small enough for the cache."""
    return spans(cells, max(1, 2**18 // cells**2))
