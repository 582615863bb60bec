"""A kernel's entry point, which reads the arguments from their slots and writes the results to theirs.

`calling.py` describes the slots.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import as_dtype

from ..calling import SLOT_BYTES

_BYTE = ir.IntType(8)
_SLOTS = ir.ArrayType(_BYTE, SLOT_BYTES).as_pointer()
_SIZES = cgutils.intp_t.as_pointer()

# The start of PyArrayObject in NumPy's C interface: Python's header, data, number of dimensions, shape and strides.
_ARRAY = ir.LiteralStructType(
    [ir.ArrayType(_BYTE, object.__basicsize__), _BYTE.as_pointer(), ir.IntType(32), _SIZES, _SIZES]
)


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
