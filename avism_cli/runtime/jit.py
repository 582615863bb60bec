"""The two decorators that compile code with Numba.

Compiled code allocates nothing and releases the GIL. Its caller owns every array and runs it on several threads with
`threads.each`. There is no fastmath, so float32 steps round exactly as written.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, passing an array costs no atomic reference count, which threads would contend for.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """A function that Python calls. It is cached on disk."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def helper(function: Function) -> Function:
    """A function that only compiled code calls. It is inlined there."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
