"""The two decorators that compile code with Numba.

Compiled code allocates nothing and releases the GIL. Its caller owns every array and runs it on several threads with
`threads.each`. There is no fastmath, so float32 steps round exactly as written.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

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
    return numba.njit(forceinline=True, no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **_OPTIONS)(function)


class _HelperLibrary(JITCodeLibrary):
    """A helper's code is only ever linked into kernels. Optimising it and making machine code of it would be wasted."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba still writes the address of the function's environment to a global variable, which must exist.
        names = [each.name for each in self._final_module.global_variables if each.linkage == binding.Linkage.common]
        variables = binding.parse_assembly("\n".join(f'@"{name}" = common global i8* null' for name in names))
        self._codegen._add_module(variables)
        self._codegen._engine.finalize_object()
        self._finalized = True


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
