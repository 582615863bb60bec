"""The two decorators that compile code with Numba.

Compiled code allocates nothing and releases the GIL. Its caller owns every array and runs it on several threads with
`threads.each`. There is no fastmath, so float32 steps round exactly as written.

Importing Numba takes as long as a stage of a small run, on one core. So it is imported only to compile a kernel that is
not in the cache. A cached kernel is plain machine code, which `calling.py` loads and calls.
"""

import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

from . import cache
from .calling import Entry, MachineCode, Signature, flatten

Function = TypeVar("Function", bound=Callable[..., Any])

_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """A function that Python calls, with arrays, numbers and tuples of them. It is cached on disk."""
    return cast(Function, Kernel(function))


def helper(function: Function) -> Function:
    """A function that only compiled code calls. It is inlined there."""
    return cast(Function, _Deferred("functions", lambda module: module.inlined(function)))


def operation(module: str, name: str) -> Any:
    """An operation for compiled code, whose instructions the named module of `compiler` writes."""
    return _Deferred(module, lambda module: getattr(module, name))


class Kernel:
    """A function, and its machine code for each combination of argument types that it has met."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self.entries: dict[Signature, Entry] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature, values = flatten(arguments)
        entry = self.entries.get(signature) or self._load(signature, arguments)
        return entry.call(values)

    def _load(self, signature: Signature, arguments: tuple[Any, ...]) -> Entry:
        with _loading:
            if signature not in self.entries:  # another thread may have been first
                self.entries[signature] = Entry(self._machine_code(signature, arguments), signature)
            return self.entries[signature]

    def _machine_code(self, signature: Signature, arguments: tuple[Any, ...]) -> MachineCode:
        name = cache.entry_name(self._function, signature)
        code = cache.load(name)
        if code is None:
            from .compiler.functions import compile_kernel

            code = compile_kernel(self._function, arguments, name)
            cache.save(code)
        return code


class _Deferred:
    """Stands for an object of Numba's, which is made when Numba first meets it in a kernel."""

    def __init__(self, module: str, make: Callable[[Any], Any]) -> None:
        self._module, self._make = module, make

    @cached_property
    def _made(self) -> Any:
        return self._make(import_module(f"{__package__}.compiler.{self._module}"))

    @property
    def _numba_type_(self) -> Any:
        from .compiler.functions import type_of

        return type_of(self._made)
