"""Compiling helpers and kernels for the fast loader. This reaches into Numba's internals.

Numba translates each function to LLVM's language. Only a kernel, with its helpers linked in, is then optimised and
turned into machine code. Its entry point reads the arguments from the slots that `calling.py` describes, and writes the
results to theirs.
"""

import ctypes
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.np.numpy_support import as_dtype

from ..calling import SLOT_BYTES, MachineCode
from .plain import resolved

_BYTE = ir.IntType(8)
_SLOTS = ir.ArrayType(_BYTE, SLOT_BYTES).as_pointer()
_SIZES = cgutils.intp_t.as_pointer()

# The start of PyArrayObject in NumPy's C interface: Python's header, data, number of dimensions, shape and strides.
_ARRAY = ir.LiteralStructType(
    [ir.ArrayType(_BYTE, object.__basicsize__), _BYTE.as_pointer(), ir.IntType(32), _SIZES, _SIZES]
)

# Without Numba's runtime, passing an array costs no atomic reference count, which threads would contend for.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def results_of(kind: Any) -> tuple[tuple[str, ...], bool]:
    """The NumPy type of each number that a kernel returns, and whether they are a tuple."""
    return tuple(as_dtype(types.unliteral(each)).str for each in _items(kind)), isinstance(kind, types.BaseTuple)


def entry_module(translated: Any, name: str) -> Any:
    """The entry point of a function that Numba has translated. It returns whether the function raised an exception."""
    context, signature = translated.target_context, translated.signature
    module = context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(_BYTE, [_SLOTS, _SLOTS]), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    given, room = entry.args

    slots = _slots(builder, given)
    arguments = [_read(context, builder, kind, slots) for kind in signature.args]
    function = context.declare_function(module, translated.fndesc)
    status, result = context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, arguments, attrs=("noinline",)
    )
    with builder.if_then(status.is_error, likely=False):
        exception = builder.load(status.excinfoptr)
        _write(builder, [builder.extract_value(exception, field) for field in (0, 1)], room)
        builder.ret(_BYTE(1))

    kinds = _items(signature.return_type)
    results = cgutils.unpack_tuple(builder, result) if isinstance(signature.return_type, types.BaseTuple) else [result]
    _write(builder, [context.get_value_as_data(builder, kind, results[at]) for at, kind in enumerate(kinds)], room)
    builder.ret(_BYTE(0))
    return module


def _items(kind: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        return list(kind)
    return [] if kind == types.none else [kind]


def _slots(builder: Any, row: Any) -> Iterator[Any]:
    return (builder.gep(row, [cgutils.intp_t(index)]) for index in count())


def _write(builder: Any, values: list[Any], row: Any) -> None:
    for value, slot in zip(values, _slots(builder, row), strict=False):
        builder.store(value, builder.bitcast(slot, value.type.as_pointer()), align=1)


def _read(context: Any, builder: Any, kind: Any, slots: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, item, slots) for item in kind])
    if isinstance(kind, types.Array):
        address = builder.load(builder.bitcast(next(slots), _ARRAY.as_pointer().as_pointer()), align=1)
        return _read_array(context, builder, kind, builder.load(address))
    if isinstance(kind, types.Integer | types.Float | types.Boolean):
        slot = builder.bitcast(next(slots), context.get_data_type(kind).as_pointer())
        return context.unpack_value(builder, kind, slot, align=1)
    raise TypeError(f"a kernel takes arrays, real numbers and tuples, and not {kind}")


def _read_array(context: Any, builder: Any, kind: Any, fields: Any) -> Any:
    _, data, _, shape, strides = cgutils.unpack_tuple(builder, fields)

    def for_each_axis(sizes: Any) -> list[Any]:
        return [builder.load(builder.gep(sizes, [cgutils.intp_t(axis)])) for axis in range(kind.ndim)]

    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(data, array.data.type),
        shape=for_each_axis(shape),
        strides=for_each_axis(strides),
        itemsize=as_dtype(kind.dtype).itemsize,
        meminfo=None,
    )
    return array._getvalue()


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
