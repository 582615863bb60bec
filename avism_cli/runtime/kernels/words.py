"""Operations on memory and on rows of integers that Numba does not offer, or vectorises poorly.

`compiler/word_instructions.py` describes each operation, and writes its instructions.
"""

from functools import partial

from .jit import operation

_operation = partial(operation, "words")

# On the bits of one integer.
leading_zeros = _operation("leading_zeros")
trailing_zeros = _operation("trailing_zeros")
bit_count = _operation("bit_count")

# On a few neighbouring elements of an array at once.
nonzero = _operation("nonzero")
changes = _operation("changes")
fill_row = _operation("fill_row")
lower_row = _operation("lower_row")
transpose_block = _operation("transpose_block")
swap_fours = _operation("swap_fours")

# On one element, safe among threads.
lower_to = _operation("lower_to")
raise_to = _operation("raise_to")
prefetch = _operation("prefetch")
