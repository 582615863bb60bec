"""The plain path: Numba's own compilation, cache and calls, through its documented interface."""

from typing import Any

import numba

from .resolving import Function, resolved


def dispatcher(function: Function, digest: str) -> Any:
    """Numba's cache misses a change to a helper in another file, so the function's name gets the `digest`."""
    function = resolved(function, _inline)
    function.__qualname__ += f"_{digest}"
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


def _inline(function: Function) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)
