"""Compiled kernels on disk, safe to share among jobs and among nodes of different types.

Numba's own cache has an index that simultaneous writers can cross, loads damaged machine code unchecked, misses
changes to a helper in another file, and fails where it cannot write. Here an entry is one file, put in place by a
rename. Its name is a hash of all that decides its content, and it starts with a checksum.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ..model.errors import AvismError
from .drafts import whole_file

log = logging.getLogger("avism")

_RUNTIME = Path(__file__).parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size

on_miss: list[Callable[[], None]] = []  # called before a kernel is compiled


class KernelCache(NullCache):
    """Stands in for the cache of one Numba dispatcher."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._package = Path(function.__code__.co_filename).parent

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._entry(signature, context.codegen())
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, payload):
                    symbols, parts = pickle.loads(payload)
                    context.codegen()._engine._defined_symbols |= symbols
                    return CompileResult._rebuild(context, *parts)
        _announce_compiling()
        for call in on_miss:
            call()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = writable_folder()
        if folder is not None:
            name, payload = self._entry(signature, compiled.codegen), dumps(_without_bitcode(compiled))
            # A full disk only costs the next run some time, and another job that holds the entry writes the same.
            with suppress(AvismError), whole_file(folder / name) as draft:
                draft.write_bytes(_checksum(name, payload) + payload)

    def _entry(self, signature: Any, codegen: Any) -> str:
        facts = (
            str(signature),
            codegen.magic_tuple(),  # the CPU's model and features
            _source_hash(self._package),
            (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
            (bool(numba.config.BOUNDSCHECK), int(numba.config.OPT)),
        )
        return f"{self._name}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.bin"


def _without_bitcode(compiled: Any) -> tuple[set[str], tuple[Any, ...]]:
    """Its symbols, and the rest. Bitcode serves only to link a kernel into another, and is half the time of loading.

    The environments of its helpers go too. They are for Python objects, and loading them imports much of Numba.
    """
    (name, kind, (machine_code, bitcode)), *rest, _ = compiled._reduce()
    module, empty = binding.parse_bitcode(bitcode), binding.parse_assembly("")
    symbols = {item.name for item in (*module.functions, *module.global_variables) if not item.is_declaration}
    return symbols, ((name, kind, (machine_code, empty.as_bitcode())), *rest, (compiled.environment,))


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
    folders = [_RUNTIME.parent / "__pycache__" / "kernels"]
    with suppress(RuntimeError):  # a job can have no home folder at all
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "avism")
    return folders


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


@cache
def _source_hash(package: Path) -> str:
    """A kernel draws only on its own package and on the compiler support in this one."""
    sources = [
        *sorted(package.glob("*.py")),
        *(_RUNTIME / f"{name}.py" for name in ("jit", "cache", "lanes", "words", "arithmetic")),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def _announce_compiling() -> None:
    if folder := writable_folder():
        log.info("compiling kernels, once: later runs load them from %s", folder)
    else:
        log.warning("compiling kernels with nowhere to cache them; set NUMBA_CACHE_DIR to a writable folder")
