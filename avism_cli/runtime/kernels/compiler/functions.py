"""Compiling helpers and kernels for the fast loader. This reaches into Numba's internals.

Numba translates each function to LLVM's language. Only a kernel, with its helpers linked in, is then optimised and
turned into machine code.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

from ..calling import MachineCode
from .entry import entry_module, results_of
from .resolving import resolved

# Without Numba's runtime, passing an array costs no atomic reference count, which threads would contend for.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def _inline(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, pipeline_class=_Translator, **_OPTIONS)(function)


def compile_kernel(function: Callable[..., Any], arguments: tuple[Any, ...], name: str) -> MachineCode:
    """Machine code for arguments of these types, with an entry point of this name."""
    with global_compiler_lock:
        kinds = tuple(map(numba.typeof, arguments))
        dispatcher = numba.njit(pipeline_class=_Translator, **_OPTIONS)(resolved(function, _inline))
        dispatcher.compile(kinds)
        translated = dispatcher.overloads[kinds]
        library = _KernelLibrary(translated.target_context.codegen(), name)
        library.add_linking_library(translated.library)
        library.add_ir_module(entry_module(translated, name))
        library.finalize()
        return MachineCode(name, library.object_file, *results_of(translated.signature.return_type))


class _KernelLibrary(JITCodeLibrary):
    """An object file that exports only its entry point, and needs only the C library."""

    object_file: bytes

    def _optimize_final_module(self) -> None:
        for item in (*self._final_module.functions, *self._final_module.global_variables):
            if not item.is_declaration and item.name != self.name:
                item.linkage = binding.Linkage.internal
        super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        for item in (*self._final_module.functions, *self._final_module.global_variables):
            needed = item.is_declaration and not item.name.startswith("llvm.")
            if item.name.startswith("numba.dynamic") or (needed and not hasattr(ctypes.CDLL(None), item.name)):
                raise TypeError(f"the kernel {self.name} uses {item.name}, which exists only while Numba is loaded")
        self.object_file = self._codegen._tm.emit_object(self._final_module)
        self._finalized = True


class _TranslatedLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel. Optimising it and making machine code of it would be wasted."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba still writes the address of the function's environment to a global variable, which must exist.
        names = [each.name for each in self._final_module.global_variables if each.linkage == binding.Linkage.common]
        variables = binding.parse_assembly("\n".join(f'@"{name}" = common global i8* null' for name in names))
        self._codegen._add_module(variables)
        self._codegen._engine.finalize_object()
        self._finalized = True


class _Translator(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _TranslatedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
