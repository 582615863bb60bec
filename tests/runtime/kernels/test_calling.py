"""Arguments and results pass between Python and a kernel's machine code as they do with Numba's own calls."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from avism_cli.runtime.kernels.jit import kernel
from avism_cli.runtime.kernels.operations import float_above


class Pair(NamedTuple):
    values: np.ndarray
    corner: tuple


def echo(flag, byte, short, single, double, whole, word):
    return not flag, byte, short, single, double, whole, word


def copy_block(pair, target):
    for y in range(target.shape[0]):
        for x in range(target.shape[1]):
            target[y, x] = pair.values[pair.corner[0] + y, pair.corner[1] + x]
    return pair.values.size


def test_numbers_keep_their_values():
    numbers = True, np.uint8(200), np.int16(-3), np.float32(0.1), 0.1, -(2**62) - 1, np.uint64(2**64 - 1)
    found, expected = kernel(echo)(*numbers), numba.njit(echo)(*numbers)
    assert found == expected == (False, *numbers[1:])
    assert list(map(type, found)) == list(map(type, expected))


def test_one_kernel_takes_arrays_of_every_layout():
    values, compiled = np.arange(48).reshape(6, 8), kernel(copy_block)
    read_only = np.frombuffer(values.tobytes(), values.dtype).reshape(6, 8)
    for source in (values, values.T, values[::-1, ::2], values.astype("f4"), read_only, values):
        target = np.zeros((2, 3))
        assert compiled(Pair(source, (2, 1)), target) == source.size
        assert np.array_equal(target, source[2:4, 1:4])
    assert len(compiled.entries) == 5


def test_arrays_that_a_kernel_would_misread_or_damage_are_refused():
    values, target, compiled = np.arange(48).reshape(6, 8), np.zeros((2, 3)), kernel(copy_block)
    compiled(Pair(values, (0, 0)), target)
    with pytest.raises(numba.errors.NumbaError, match="Unsupported array dtype"):
        compiled(Pair(values.astype(values.dtype.newbyteorder()), (0, 0)), target)
    target.flags.writeable = False
    with pytest.raises(numba.errors.NumbaError, match="readonly"):
        compiled(Pair(values, (0, 0)), target)


def test_an_exception_reaches_the_caller():
    @kernel
    def checked(count):
        if count < 0:
            raise ValueError("a negative count")

    assert checked(1) is None
    with pytest.raises(ValueError, match="a negative count"):
        checked(-1)


def test_a_kernel_that_needs_numba_to_run_is_refused():
    @kernel
    def towards_one(number):
        return np.nextafter(number, 1.0)

    with pytest.raises(TypeError, match="numba_nextafter, which exists only while Numba is loaded"):
        towards_one(0.0)


def test_the_next_float_above(random):
    @kernel
    def above(number):
        return float_above(number)

    limits = np.finfo("f4")
    numbers = np.float32([0, limits.smallest_subnormal, limits.tiny, 1, limits.max, np.inf, *random.random(20)])
    numbers = np.concatenate([numbers, -numbers])
    with np.errstate(over="ignore"):
        assert np.float32(list(map(above, numbers))).tobytes() == np.nextafter(numbers, np.float32(np.inf)).tobytes()


def test_closures_and_masked_arrays_are_refused():
    def adding(step):
        return lambda number: number + step

    with pytest.raises(TypeError, match="closure"):
        kernel(adding(1))
    values, target, compiled = np.arange(48).reshape(6, 8), np.zeros((2, 3)), kernel(copy_block)
    compiled(Pair(values, (0, 0)), target)
    with pytest.raises(TypeError, match="masked array"):
        compiled(Pair(np.ma.masked_less(values, 3), (0, 0)), target)
