"""Loading a kernel's machine code and calling it, without Numba.

The code has one entry point, which takes two rows of slots: the arguments, and room for the results. A number fills one
slot. An array's slot holds the address of the NumPy object. A tuple has the slots of its items.
`compiler/functions.py` writes the other side of this convention.
"""

import ctypes
import pickle
import struct
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

WIDTH = 16  # the numbers in the vector type of `operations.py`
SLOT_BYTES = 8
FAILURE_SLOTS = (np.uintp, np.int32)  # after a failure, the results are the address and size of a pickled exception

# An item for each number, array and tuple among the arguments: all that decides their types in compiled code.
Signature = tuple[Any, ...]

_C_ORDER, _FORTRAN_ORDER, _WRITEABLE = 0x1, 0x2, 0x400  # NumPy's flags
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_char_p, ctypes.c_void_p)  # a call releases the GIL


class MachineCode(NamedTuple):
    name: str  # of the entry point
    object_file: bytes
    results: tuple[str, ...]  # the NumPy type of each number that the kernel returns
    returns_tuple: bool


def flatten(arguments: tuple[Any, ...]) -> tuple[Signature, list[Any]]:
    """The signature of a call, and the values of its slots."""
    kinds: list[Any] = []
    values: list[Any] = []
    _flatten(arguments, kinds, values)
    return tuple(kinds), values


def _flatten(items: tuple[Any, ...], kinds: list[Any], values: list[Any]) -> None:
    for item in items:
        if isinstance(item, np.ndarray):
            if type(item) is not np.ndarray and hasattr(item, "mask"):
                raise TypeError("a kernel would read the hidden values of a masked array")
            flags = item.flags.num
            order = flags & _C_ORDER or flags & _FORTRAN_ORDER
            kinds.append((np.ndarray, item.dtype, item.ndim, order | flags & _WRITEABLE))
            values.append(id(item))
        elif isinstance(item, tuple):
            kinds.append((tuple, type(item), len(item)))
            _flatten(item, kinds, values)
        else:
            kinds.append((type(item),))
            values.append(item)


class Entry:
    """Machine code in memory, for one signature."""

    def __init__(self, code: MachineCode, signature: Signature) -> None:
        slots = [np.uintp if kind is np.ndarray else kind for kind, *_ in signature if kind is not tuple]
        self._arguments, self._results = _row(slots), _row(code.results)
        self._room = ctypes.c_int64 * max(len(code.results), len(FAILURE_SLOTS))
        self._returns_tuple = code.returns_tuple
        engine = _engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(code.object_file))
        engine.finalize_object()
        self._function = _ENTRY(engine.get_function_address(code.name))

    def call(self, values: list[Any]) -> Any:
        room = self._room()
        if self._function(self._arguments.pack(*values), room):
            kind, arguments, _ = pickle.loads(ctypes.string_at(*_row(FAILURE_SLOTS).unpack_from(room)))
            raise kind(*arguments)
        results = self._results.unpack_from(room)
        if self._returns_tuple:
            return results
        return results[0] if results else None


def _row(kinds: Iterable[Any]) -> struct.Struct:
    """Each number starts its slot, in the machine's own form."""
    return struct.Struct("".join(f"{dtype.char}{SLOT_BYTES - dtype.itemsize}x" for dtype in map(np.dtype, kinds)))


@cache
def _engine() -> Any:
    """LLVM's linker. The code that it holds stays for the life of the process."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
