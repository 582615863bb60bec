"""The type `Lanes` for Numba, and the instructions of the operations that `operations.py` lists."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..calling import WIDTH


class _Vector(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        super().__init__(name)
        self.llvm = ir.VectorType(element, WIDTH)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_LANES, _MASK = _Vector("Lanes", ir.FloatType()), _Vector("Mask", ir.IntType(1))
_INT32 = ir.IntType(32)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, scalar, _INT32(0)), [0] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation that hands `emit` a builder and vectors, with scalars broadcast."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value
            if isinstance(kind, _Vector)
            else broadcast(builder, context.cast(builder, value, kind, types.float32))
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return lower


def _operator(function: Any, operand: _Vector, result: _Vector, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a, b: result if operand in (a, b) else None)
    for pair in [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]:
        lower_builtin(function, *pair)(_lowering(emit))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _emit in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    for _form in (_name, f"i{_name}"):
        _operator(getattr(operator, _form), _LANES, _LANES, getattr(ir.IRBuilder, _emit))
for _name, _sign in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _operator(getattr(operator, _name), _LANES, _MASK, _comparison(_sign))
_operator(operator.and_, _MASK, _MASK, ir.IRBuilder.and_)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32"), vectors)

    return emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for distance in (8, 4, 2, 1):
            vector = combine(builder, vector, _shuffle(builder, vector, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(vector, _INT32(0))

    return emit


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


def _next_up(builder: Any, vector: Any) -> Any:
    return builder.bitcast(builder.add(_as_words(builder, vector), broadcast(builder, _INT32(1))), _LANES.llvm)


def _as_words(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(_INT32, WIDTH))


def _clip_at_zero(sign: str) -> Callable[..., Any]:
    """A float has the sign of its bits as an integer. This takes one instruction, where comparing floats takes two."""

    def emit(builder: Any, vector: Any) -> Any:
        words = _as_words(builder, vector)
        zero = ir.Constant(words.type, None)
        return builder.bitcast(builder.select(builder.icmp_signed(sign, words, zero), words, zero), _LANES.llvm)

    return emit


def _tally(builder: Any, counts: Any, mask: Any) -> Any:
    words = _as_words(builder, counts)
    return builder.bitcast(builder.sub(words, builder.sext(mask, words.type)), _LANES.llvm)


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a: (result(a), _lowering(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a, b: (_LANES(a, b), _lowering(emit)))


def _ternary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a, b, c: (_LANES(a, b, c), _lowering(emit)))


spread = _unary(_LANES, lambda builder, vector: vector)
absolute = _unary(_LANES, _llvm("fabs"))
root = _unary(_LANES, _llvm("sqrt"))
next_up = _unary(_LANES, _next_up)
positive_part = _unary(_LANES, _clip_at_zero(">"))
negative_part = _unary(_LANES, _clip_at_zero("<"))
tally = _binary(_tally)
counted = _unary(_LANES, lambda builder, counts: builder.sitofp(_as_words(builder, counts), _LANES.llvm))
maximum = _binary(_larger)
minimum = _binary(_smaller)
multiply_add = _ternary(_llvm("fmuladd"))
where = _ternary(ir.IRBuilder.select)
total = _unary(types.float32, _across(ir.IRBuilder.fadd))
largest = _unary(types.float32, _across(_larger))
smallest = _unary(types.float32, _across(_smaller))
bits = _unary(types.int64, _bits)
how_many = _unary(types.int64, lambda builder, mask: builder.ctpop(_bits(builder, mask)))
some = _unary(types.boolean, lambda builder, mask: builder.icmp_unsigned("!=", _bits(builder, mask), ir.IntType(64)(0)))


def address_of(context: Any, builder: Any, signature: Any, values: Any, element: Any, count: int = WIDTH) -> Any:
    """A pointer into the array that is the first argument, at the index that is the second."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), element.as_pointer())


def holds(array: Any, dtype: Any) -> bool:
    return array.dtype == dtype and array.layout == "C"


@intrinsic
def load(context: Any, array: Any, start: Any) -> Any:
    """Sixteen float32 numbers from `start` on, counted in storage order."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address_of(context, builder, signature, values, _LANES.llvm), align=4)

    return (_LANES(array, start), lower) if holds(array, types.float32) else None


@intrinsic
def store(context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], address_of(context, builder, signature, values, _LANES.llvm), align=4)

    return (types.void(array, start, _LANES), lower) if holds(array, types.float32) else None


def _accumulating(first: int, count: int) -> Any:
    """An operation that adds `factor` times `count` lanes, from lane `first` on, to float64 numbers from `start` on."""

    def accumulate(context: Any, array: Any, start: Any, lanes: Any, factor: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
            wide = ir.VectorType(ir.DoubleType(), count)
            part = list(range(first, first + count))
            address = address_of(context, builder, signature, values, wide, count)
            added, factors = _shuffle(builder, values[2], part), _shuffle(builder, broadcast(builder, values[3]), part)
            scaled = builder.fmul(builder.fpext(added, wide), factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(address, align=8), scaled, flags=["contract"]), address, align=8)

        return (types.void(array, start, _LANES, types.float64), lower) if holds(array, types.float64) else None

    return intrinsic(accumulate)


accumulate = _accumulating(0, WIDTH)
accumulate_first_twelve, accumulate_last_four = _accumulating(0, 12), _accumulating(12, 4)
