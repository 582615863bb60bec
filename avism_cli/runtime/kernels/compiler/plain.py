"""Handing a kernel to Numba, with Numba's objects in the place of its stand-ins.

The plain path then uses Numba's own compilation, cache and calls, through its documented interface.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any

import numba

from ....model.errors import AvismError
from ..deferred import Helper, Operation, used_globals
from . import lane_instructions, word_instructions

Function = Callable[..., Any]

_MODULES = {"lanes": lane_instructions, "words": word_instructions}


def resolved(function: Function, inline: Callable[[Function], Any]) -> Function:
    """A copy of the function for Numba to compile. `inline` compiles a helper."""
    if numba.config.DISABLE_JIT:
        raise AvismError("NUMBA_DISABLE_JIT is set, but avism's kernels work only when they are compiled; unset it")
    names = dict(function.__globals__)
    for name, value in used_globals(function).items():
        if isinstance(value, Helper):
            names[name] = _inlined(value, inline)
        elif isinstance(value, Operation):
            names[name] = getattr(_MODULES[value.module], value.name)
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


@cache
def _inlined(helper: Helper, inline: Callable[[Function], Any]) -> Any:
    return inline(resolved(helper.function, inline))


def compiled(function: Function, arguments: tuple[Any, ...], digest: str) -> Any:
    """Compile a kernel for these arguments, or load it. A cache that fails costs only time.

    Numba's cache misses a change to a helper in another file, so the function's name gets the `digest`.
    """
    function, types = resolved(function, _inline), tuple(map(numba.typeof, arguments))
    function.__qualname__ += f"_{digest}"
    for must_clear in (False, True):
        with suppress(
            Exception
        ):  # a damaged entry can show as any error, and a fault of the kernel's comes again below
            cached = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
            if must_clear:
                cached.recompile()  # which empties the kernel's index
            with suppress(OSError):  # the entry cannot be saved, but the kernel may be ready
                cached.compile(types)
            if cached.signatures:
                return cached
    uncached = numba.njit(nogil=True, error_model="numpy")(function)
    uncached.compile(types)
    return uncached


def _inline(function: Function) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)
