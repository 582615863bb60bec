"""The instructions of the operations on words that `runtime/kernels/operations.py` lists."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic

from ..calling import WIDTH
from .lane_instructions import address_of, broadcast, holds

_INT32 = ir.IntType(32)

leading_zeros, trailing_zeros = numbers.leading_zeros, numbers.trailing_zeros


def _vector(array: Any, count: int = WIDTH) -> Any:
    return ir.VectorType(ir.IntType(array.dtype.bitwidth), count)


def _as_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


@intrinsic
def nonzero(context: Any, array: Any, start: Any) -> Any:
    """A bit for each of sixteen integers from `start` on, counted in storage order, that is not 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.load(address_of(context, builder, signature, values, _vector(array)), align=1)
        return _as_bits(builder, builder.icmp_unsigned("!=", words, ir.Constant(words.type, None)))

    return (types.int64(array, start), lower) if array.layout == "C" else None


@intrinsic
def changes(context: Any, array: Any, start: Any) -> Any:
    """A bit for each of sixteen integers from `start` on that differs from the next."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = values, [values[0], builder.add(values[1], values[1].type(1))]
        words = (builder.load(address_of(context, builder, signature, at, _vector(array)), align=1) for at in places)
        return _as_bits(builder, builder.icmp_unsigned("!=", *words))

    return (types.int64(array, types.int64), lower) if array.layout == "C" else None


@intrinsic
def fill_row(context: Any, array: Any, start: Any, value: Any) -> Any:
    """Set sixteen int32 from `start` on to `value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values, _vector(array))
        builder.store(broadcast(builder, values[2]), address, align=4)

    return (types.void(array, start, types.int32), lower) if holds(array, types.int32) else None


@intrinsic
def lower_row(context: Any, array: Any, start: Any, count: Any, value: Any) -> Any:
    """Lower the first `count` of sixteen int32 from `start` on to `value`, which is not negative.

    All sixteen are written back.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values, _vector(array))
        lanes = ir.Constant(_vector(array), list(range(WIDTH)))
        old = builder.load(address, align=4)
        # The other lanes are raised to the greatest int32 by arithmetic. A choice would be compiled to a masked store,
        # which is slow on AMD's cores.
        beyond = builder.ashr(
            builder.sub(broadcast(builder, builder.sub(values[2], _INT32(1))), lanes), broadcast(builder, _INT32(31))
        )
        new = builder.or_(broadcast(builder, values[3]), builder.lshr(beyond, broadcast(builder, _INT32(1))))
        builder.store(builder.select(builder.icmp_signed("<", new, old), new, old), address, align=4)

    return (types.void(array, start, types.int32, types.int32), lower) if holds(array, types.int32) else None


@intrinsic
def transpose_block(
    context: Any, source: Any, start: Any, stride: Any, target: Any, target_start: Any, target_stride: Any
) -> Any:
    """Copy a square of integers, 16 bytes a side, and transpose it. A stride is the distance from row to row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        side = 128 // source.dtype.bitwidth

        def address(array: Any, first: Any, apart: Any, row: int) -> Any:
            place = builder.add(first, builder.mul(apart, first.type(row)))
            return address_of(context, builder, signature, [array, place], _vector(source, side), side)

        rows = [builder.load(address(values[0], values[1], values[2], row), align=1) for row in range(side)]
        zips = [[lane // 2 + half + side * (lane % 2) for lane in range(side)] for half in (0, side // 2)]
        for _ in range(side.bit_length() - 1):
            rows = [
                builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, side), order))
                for a, b in zip(rows[: side // 2], rows[side // 2 :], strict=True)
                for order in zips
            ]
        for row, words in enumerate(rows):
            builder.store(words, address(values[3], values[4], values[5], row), align=1)

    index = types.int64
    return (types.void(source, index, index, target, index, index), lower) if source == target else None


@intrinsic
def swap_fours(context: Any, array: Any, first: Any, second: Any) -> Any:
    """Swap the four float32 from `first` on with those from `second` on, bit for bit."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, b = (address_of(context, builder, signature, [values[0], at], _vector(array, 4), 4) for at in values[1:])
        at_a, at_b = builder.load(a, align=4), builder.load(b, align=4)
        builder.store(at_b, a, align=4)
        builder.store(at_a, b, align=4)

    return (types.void(array, types.int64, types.int64), lower) if holds(array, types.float32) else None


@intrinsic
def bit_count(context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lower_to(context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = min(array[index], value)` for int32, safe among threads."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values, _INT32, 1)
        with builder.if_then(builder.icmp_signed("<", values[2], builder.load_atomic(address, "monotonic", 4))):
            builder.atomic_rmw("min", address, values[2], "monotonic")

    return (types.void(array, index, types.int32), lower) if holds(array, types.int32) else None


@intrinsic
def raise_to(context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = max(array[index], value)` for a value that is not negative, safe among threads."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # Such floats order as their bits do. Looking first spares most of the locked instructions.
        address, bits = address_of(context, builder, signature, values, _INT32, 1), builder.bitcast(values[2], _INT32)
        with builder.if_then(builder.icmp_signed(">", bits, builder.load_atomic(address, "monotonic", 4))):
            builder.atomic_rmw("max", address, bits, "monotonic")

    return (types.void(array, index, types.float32), lower) if holds(array, types.float32) else None


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Start fetching an element of a contiguous array into the cache, without waiting for it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values, ir.IntType(8), 1)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # for reading, to keep, and data

    return (types.void(array, index), lower) if array.layout == "C" else None
