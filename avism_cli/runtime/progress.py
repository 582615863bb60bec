"""What a run tells its user: timestamped log lines, bars in a terminal, and the time of each stage."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import click

from ..model.errors import shown

Item = TypeVar("Item")

log = logging.getLogger("avism")

_BETWEEN_REPORTS = 30  # seconds

_bars: ContextVar[bool] = ContextVar("bars", default=False)
_subject: ContextVar[str | None] = ContextVar("subject", default="")
_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


def _complete(record: logging.LogRecord) -> bool:
    """Show a remedy's options as the command has them, and name the item of a series that a line is about."""
    written = record.getMessage()
    message, subject = shown(written), _subject.get()
    if subject and not message.startswith(f"{subject}:"):
        message = f"{subject}: {message}"
    if message != written:
        record.msg, record.args = message, ()
    return subject is not None


log.addFilter(_complete)


class _Console(logging.Handler):
    def __init__(self, prefix: str) -> None:
        super().__init__()
        self._prefix = prefix

    def emit(self, record: logging.LogRecord) -> None:
        trouble = record.levelno >= logging.WARNING
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        kind = f"{record.levelname.lower()}: " if trouble else ""
        try:
            with _bars_hidden():
                click.echo(f"{stamp} {self._prefix}{kind}{record.getMessage()}", err=trouble)
        except OSError:  # a closed pipe or a full log disk is no reason to lose the run
            self.setLevel(logging.CRITICAL)


@contextmanager
def _bars_hidden() -> Iterator[None]:
    if not sys.stdout.isatty():
        yield
        return
    from tqdm import tqdm

    with tqdm.external_write_mode():
        click.echo("\r\033[K", nl=False)  # the name of a stage may stand there
        yield


def to_console(quiet: bool = False, prefix: str = "", silent: bool = False) -> None:
    """Send news to standard output and warnings to standard error. `silent` drops the warnings too."""
    log.handlers[:] = [_Console(prefix)]
    log.setLevel(logging.ERROR if silent else logging.WARNING if quiet else logging.INFO)
    _bars.set(sys.stdout.isatty() and not quiet and not prefix)


def is_command() -> bool:
    """Say whether the command is running, and not a user's Python program."""
    return any(isinstance(handler, _Console) for handler in log.handlers)


def shows(label: str) -> bool:
    return bool(label) and _bars.get()


@contextmanager
def bar(count: int, label: str) -> Iterator[Callable[[], object]]:
    """Yield the function that advances a bar. Only a terminal shows it, and only the outermost of several."""
    if not shows(label):
        yield lambda: None
        return
    from tqdm import tqdm

    _bars.set(False)
    try:
        with tqdm(total=count, desc=f"  {label}", leave=False, file=sys.stdout, ncols=80, nrows=24) as shown_bar:
            yield shown_bar.update
    finally:
        _bars.set(True)


def track(items: Iterable[Item], count: int, label: str) -> Iterator[Item]:
    """Pass the items through, behind a bar that goes away when they are done."""
    with bar(count, label) as advance:
        for item in items:
            yield item
            advance()


@contextmanager
def about(subject: str | None) -> Iterator[None]:
    """Start this thread's log lines with the subject, within the block. With None, the lines are dropped."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class Countdown:
    """Logs how far a long step has got, and the time that is left."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._start = self._next_report = time.monotonic()

    def advance(self, count: int) -> None:
        self._done, now = self._done + count, time.monotonic()
        if now >= self._next_report and 0.02 * self._total <= self._done < self._total:
            left = (now - self._start) * (self._total - self._done) / self._done
            log.info("%s: %d%% done, about %s left", self._label, 100 * self._done // self._total, _duration(left))
            self._next_report = now + _BETWEEN_REPORTS


@contextmanager
def timing() -> Iterator[None]:
    """Collect the wall seconds of every `stage` inside the block."""
    token = _seconds.set({})
    try:
        yield
    finally:
        _seconds.reset(token)


def take_times() -> str:
    """Give the times collected since the last call, as text."""
    seconds = _seconds.get() or {}
    text = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
    seconds.clear()
    return text


@contextmanager
def stage(name: str) -> Iterator[None]:
    if _bars.get():
        click.echo(f"\r\033[K  {name} ...\r", nl=False)
    start = time.perf_counter()
    yield
    seconds = _seconds.get()
    if seconds is not None:
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start
