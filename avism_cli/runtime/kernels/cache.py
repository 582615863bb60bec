"""Compiled kernels on disk, safe to share among jobs and among nodes of different types.

Numba's own cache has an index that simultaneous writers can cross, loads damaged machine code unchecked, misses
changes to a helper in another file, and fails where it cannot write. Here an entry is one file, put in place by a
rename. Its name is a hash of all that decides its content, and it starts with a checksum.

Numba compiles on one thread, so helper processes fill the cache beside this one. A helper runs warm-ups: small jobs
that need the same kernels as the real work. Nothing waits for a helper. A kernel that is not in the cache when it is
needed is compiled there and then, so a helper that fails only costs time.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from ...model.errors import AvismError
from ..drafts import whole_file
from ..together import HelperProcess
from .calling import MachineCode, Signature
from .choice import numba_version
from .deferred import fingerprint

log = logging.getLogger("avism")

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK", "OPT")  # which change the machine code

_before_compiling: list[Callable[[], None]] = []

HELPER_MEMORY = 500e6  # bytes

WarmUp = Callable[[], object]


@contextmanager
def on_miss(call: Callable[[], None]) -> Iterator[None]:
    """Within the block, make this call before any kernel is compiled."""
    _before_compiling.append(call)
    try:
        yield
    finally:
        _before_compiling.remove(call)


def _compiler_sources() -> str:
    sources = [_HERE / "calling.py", *sorted((_HERE / "compiler").glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


_COMPILER_SOURCES = _compiler_sources()  # as they were when this process imported avism


def entry_name(function: Callable[..., Any], signature: Signature) -> str:
    return f"{function.__module__}.{function.__name__}-{digest(function, signature)}"


def digest(function: Callable[..., Any], signature: Signature) -> str:
    """A hash of all that decides a kernel's machine code."""
    fields = [getattr(kind[1], "_fields", ()) for kind in signature if kind[0] is tuple]
    facts = signature, fields, fingerprint(function), _COMPILER_SOURCES, _compiler()
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def load(name: str) -> MachineCode | None:
    """None means that the caller must compile the kernel."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / f"{name}.bin").read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, payload):
                return MachineCode(*pickle.loads(payload))
    for call in _before_compiling:
        call()
    _announce_compiling()
    return None


def save(code: MachineCode) -> None:
    folder = writable_folder()
    if folder is not None and _compiler_sources() == _COMPILER_SOURCES:
        payload = pickle.dumps(tuple(code))
        # A full disk only costs the next run some time, and another job that holds the entry writes the same.
        with suppress(AvismError), whole_file(folder / f"{code.name}.bin") as draft:
            draft.write_bytes(_checksum(code.name, payload) + payload)


@cache
def writable_folder() -> Path | None:
    """Where new entries go, or None if they can go nowhere."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "avism"]
    folders = [_HERE.parents[1] / "__pycache__" / "kernels"]
    with suppress(RuntimeError):  # a job can have no home folder at all
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "avism")
    return folders


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


@cache
def _compiler() -> tuple[object, ...]:
    """The CPU, and the versions and settings of the compiler."""
    features, settings = "", b""
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        features = binding.get_host_cpu_features().flatten()
    with suppress(OSError):
        settings = Path(".numba_config.yaml").read_bytes()  # which Numba looks for in the working folder
    return (
        (binding.get_process_triple(), binding.get_host_cpu_name(), features),
        (sys.implementation.cache_tag, sys.abiflags, numba_version(), llvmlite.__version__),
        [settings, *(os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS)],
    )


@cache
def _announce_compiling() -> None:
    if folder := writable_folder():
        log.info("compiling kernels, once: later runs load them from %s", folder)
    else:
        log.warning("compiling kernels with nowhere to cache them; set NUMBA_CACHE_DIR to a writable folder")


@contextmanager
def compiling_ahead(warm_ups: Sequence[WarmUp], helpers: int) -> Iterator[None]:
    """If a kernel turns out to be missing within the block, deal the warm-ups out to so many helpers."""
    running: list[HelperProcess] = []
    shares = [warm_ups[first::helpers] for first in range(min(helpers, len(warm_ups)))]

    def start() -> None:
        while shares and writable_folder():
            running.append(HelperProcess())
            for warm_up in shares.pop(0):
                running[-1].send(warm_up)

    try:
        with on_miss(start):
            yield
    finally:
        for process in running:
            process.close()
