"""Putting Numba's objects in the place of the stand-ins that a function refers to."""

from collections.abc import Callable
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
