"""Stand-ins for Numba's objects, so that defining a kernel does not import Numba, and what a kernel is made of."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]


@dataclass(frozen=True)
class Helper:
    """A function that only compiled code calls."""

    function: Callable[..., Any]


@dataclass(frozen=True)
class Operation:
    """An operation whose instructions a module of `compiler/` writes."""

    module: str
    name: str


def used_globals(function: Callable[..., Any]) -> dict[str, Any]:
    """The global values that a function can refer to, by name."""
    return {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}


@cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of a function's code, with the helpers and constants that it uses.

    It is taken from what Python has loaded, and not from the files, which may have been updated since.
    """
    parts = [_describe(function.__code__), _describe(function.__defaults__)]
    for name, value in used_globals(function).items():
        if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE):
            raise TypeError(f"{function.__name__} refers to the module {name}; import the names that it needs")
        parts.append(f"{name}={_describe(value)}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names(constant) if isinstance(constant, CodeType) else ()


def _describe(value: Any) -> str:
    """Text that is the same in every process, and differs wherever the machine code could."""
    if isinstance(value, Helper):
        return fingerprint(value.function)
    if isinstance(value, CodeType):
        return _describe((value.co_code, value.co_argcount, value.co_names, value.co_consts))
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, frozenset):
        return repr(sorted(map(_describe, value)))
    if isinstance(value, ModuleType) or callable(value):
        return f"{getattr(value, '__name__', type(value).__name__)} {getattr(value, '_fields', '')}"
    return repr(value)
