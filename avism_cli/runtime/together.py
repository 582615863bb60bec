"""Working on several things at once, in threads or in a helper process.

One snapshot keeps only a few threads busy, because parts of its work are serial. So a series shares the threads among
as many items as the memory allows. No result depends on the number of threads, so this changes no output.

A helper process is for work that holds Python's lock. A pool of `concurrent.futures` would import the user's script
again in its process, and so run a script without a `__main__` guard twice. It also cannot stop a call that is no longer
needed.
"""

import logging
import math
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from ..model.errors import AvismError, Option
from . import memory, progress, threads

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger("avism")

_THREADS_EACH = 4
OF_LIMIT = 0.6  # the share of the system's memory that is taken unasked

# Python puts the working folder on the path, where a user's file could stand in for a module.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[1:]
import gc, os, pickle
gc.disable()
result = None
while sys.stdin.buffer.peek(1):
    result = pickle.load(sys.stdin.buffer)()
sys.stdout.buffer.write(pickle.dumps(result))
sys.stdout.flush()
os._exit(0)
"""


class Sharing(NamedTuple):
    at_once: int
    threads: int  # for each item

    @classmethod
    def of(
        cls, count: int, all_threads: int, memory_each: float, allowed: float | None = None, wanted: int | None = None
    ) -> "Sharing":
        """Divide the threads among `count` items of `memory_each` bytes. `wanted` is the user's number of items."""
        if wanted is not None and wanted < 1:
            raise AvismError(f"{Option('at-once')} is {wanted}; give 1 or more")
        if allowed is None:
            allowed = memory.limit(all_threads)[0] * (1 if wanted else OF_LIMIT)
        fitting = max(int(allowed // memory_each), 1)
        if wanted and min(wanted, count) > fitting:
            log.warning("the memory allows only %d at once, and not the %d of --at-once", fitting, wanted)
        at_once = max(min(wanted or all_threads // _THREADS_EACH, fitting, count), 1)
        if not wanted:  # so that the last round is as full as the others
            at_once = math.ceil(count / math.ceil(count / at_once)) if count else 1
        return cls(at_once, max(all_threads // at_once, 1))


def each(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    names: list[str],
    sharing: Sharing,
    ahead: int = 0,
) -> Iterator[Result]:
    """Give the results in order. Each item's log lines start with its name, and a terminal shows one bar for all.

    `ahead` results may wait for an earlier one. After an error no further item starts, and those at work finish.
    """
    failed = False

    def work(item: Item, name: str) -> Result:
        nonlocal failed
        if failed:
            raise _Skipped
        try:
            with progress.about(name if len(names) > 1 else ""), threads.limited_to(sharing.threads):
                result = task(item)
        except BaseException:
            failed = True
            raise
        advance()
        return result

    if sharing.at_once > 1:
        log.info("%d of %d at once, on %d threads each", sharing.at_once, len(names), sharing.threads)
    with progress.bar(len(names), "in all" if len(names) > 1 else "") as advance:
        if sharing.at_once == 1:
            yield from map(work, items, names)
            return
        pool = ThreadPoolExecutor(sharing.at_once, "avism-series")
        running = deque[Future[Result]]()
        try:
            for item, name in zip(items, names, strict=True):
                running.append(pool.submit(work, item, name))
                if len(running) >= sharing.at_once + ahead:
                    yield _next_result(running)
            while running:
                yield _next_result(running)
        finally:
            pool.shutdown(cancel_futures=True)


class _Skipped(Exception):
    """The item has not been started, because another has failed."""


def _next_result(running: deque[Future[Result]]) -> Result:
    first = running.popleft()
    while isinstance(first.exception(), _Skipped):  # find the error that it was skipped for
        running = deque(future for future in running if future.exception())
        first = running.popleft()
    return first.result()


class HelperProcess:
    """A process that makes the calls that it is sent, in order.

    If it fails or is not `wanted`, `result` makes the last call here.
    """

    def __init__(self, wanted: bool = True) -> None:
        self._last: Callable[[], Any] = lambda: None
        self._process: subprocess.Popen[bytes] | None = None
        command = [sys.executable or "", "-c", _PROGRAM, *sys.path]
        pipe = subprocess.PIPE
        if wanted:
            with suppress(OSError):
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def send(self, call: Callable[[], Any], is_last: bool = False) -> None:
        self._last = call
        with suppress(OSError):
            if self._process and self._process.stdin:
                self._process.stdin.write(pickle.dumps(call))
                self._process.stdin.flush()
                if is_last:
                    self._process.stdin.close()

    def result(self) -> Any:
        """Give the result of the call that was sent as the last."""
        if self._process and self._process.stdout:
            output = self._process.stdout.read()
            with suppress(pickle.UnpicklingError, EOFError):
                if self._process.wait() == 0:
                    return pickle.loads(output)
        return self._last()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:  # which closes the pipes, and waits
                pass
