"""Kernels that read blocks of a text table's bytes. A block is whole lines, and ends with a line feed.

They take on only what can be read in one way. Every other line and cell is left to the general reader.

`np.loadtxt` gives the same values, but holds Python's lock. On clean blocks it takes three times as long as these
kernels on one thread, and seven times as long on two.
"""

from fractions import Fraction

import numpy as np

from ...model.grid import Array
from ...runtime.kernels.arithmetic import wide
from ...runtime.kernels.jit import helper, kernel

BLANKS = 0  # as a separator: any run of blanks and tabs

_TAB, _FEED, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _COMMA, _MINUS, _POINT = b'\t\n\r "#+,-.'
_ZERO, _NINE, _UPPER_E, _LOWER_E, _LAST_PRINTED = b"09Ee~"
_MAX_POWER, _MAX_DIGITS = 200, 19
# Each power of ten as the sum of two float64, which is exact to 106 bits.
_POWERS = np.array(
    [
        (float(power), float(power - Fraction(float(power))))
        for power in (Fraction(10) ** exponent for exponent in range(-_MAX_POWER, _MAX_POWER + 1))
    ]
)


@kernel
def mark_clean_lines(block: Array, separator: int, width: int, clean: Array) -> None:
    """A clean line is ASCII with a digit and `width` cells. It has no quote, no # and no comma inside a cell."""
    at = 0
    for line in range(len(clean)):
        marks = words = digits = odd = 0
        after_blank = True
        while block[np.uint64(at)] != _FEED:
            byte = block[np.uint64(at)]
            at += 1
            if byte == _RETURN and block[np.uint64(at)] == _FEED:
                break
            blank = (byte == _SPACE) | (byte == _TAB)
            marks += byte == separator
            words += after_blank & (not blank)
            digits += (byte >= _ZERO) & (byte <= _NINE)
            odd += ((byte < _SPACE) & (byte != _TAB)) | (byte > _LAST_PRINTED) | (byte == _QUOTE) | (byte == _HASH)
            odd += (byte == _COMMA) & (separator != _COMMA)
            after_blank = blank
        at += 1
        clean[line] = odd == 0 and digits > 0 and (words if separator == BLANKS else marks + 1) == width


@kernel
def read_numbers(block: Array, separator: int, clean: Array, slots: Array, values: Array) -> None:
    """Column c of each clean line goes to `values[slots[c], line]`, unless its slot is negative.

    A cell that is not a plain decimal number gives NaN.
    """
    at = 0
    for line in range(len(clean)):
        for slot in slots[: len(slots) * clean[line]]:
            at = _skip_padding(block, at, separator)
            value = np.nan
            if slot >= 0:
                value, at = _number(block, at)
                at = at if separator == BLANKS else _skip_padding(block, at, separator)
            while not _ends_cell(block[np.uint64(at)], separator):
                value, at = np.nan, at + 1
            if slot >= 0:
                values[slot, line] = value
            if block[np.uint64(at)] != _FEED:
                at += 1
        while block[np.uint64(at)] != _FEED:
            at += 1
        at += 1


@helper
def _skip_padding(block: Array, at: int, separator: int) -> int:
    while _is_padding(block[np.uint64(at)], separator):
        at += 1
    return at


@helper
def _is_padding(byte: int, separator: int) -> bool:
    return (byte != separator) & ((byte == _SPACE) | (byte == _TAB))


@helper
def _ends_cell(byte: int, separator: int) -> bool:
    return byte <= _SPACE if separator == BLANKS else (byte == separator) | (byte == _FEED) | (byte == _RETURN)


@helper
def _number(block: Array, at: int) -> tuple[float, int]:
    """The decimal number that starts here, or NaN, and the place where it ends."""
    sign, start = _sign(block, at)
    mantissa, significant, at = _digits(block, start, np.uint64(0), 0)
    digits, exponent = at - start, 0
    if block[np.uint64(at)] == _POINT:
        start = at + 1
        mantissa, significant, at = _digits(block, start, mantissa, significant)
        digits, exponent = digits + at - start, start - at
    if block[np.uint64(at)] == _LOWER_E or block[np.uint64(at)] == _UPPER_E:
        exponent_sign, start = _sign(block, at + 1)
        power, _, at = _digits(block, start, np.uint64(0), 0)
        if not 0 < at - start < 5:
            return np.nan, at
        exponent += exponent_sign * wide(power)
    if digits == 0 or significant > _MAX_DIGITS or abs(exponent) > _MAX_POWER:
        return np.nan, at
    return sign * _times_power_of_ten(mantissa, exponent), at


@helper
def _sign(block: Array, at: int) -> tuple[int, int]:
    byte = block[np.uint64(at)]
    return -1 if byte == _MINUS else 1, at + wide((byte == _MINUS) | (byte == _PLUS))


@helper
def _digits(block: Array, at: int, value: np.uint64, significant: int) -> tuple[np.uint64, int, int]:
    """Append digits to a value, and count those that follow its leading zeros."""
    while _ZERO <= block[np.uint64(at)] <= _NINE:
        byte = block[np.uint64(at)]
        significant += (significant > 0) | (byte != _ZERO)
        value = value * np.uint64(10) + np.uint64(byte - _ZERO)
        at += 1
    return value, significant, at


@helper
def _times_power_of_ten(mantissa: np.uint64, exponent: int) -> float:
    """Rounded exactly as `float` rounds the text. It is NaN if the product lies too near the middle of two float64."""
    high, low = float(mantissa >> np.uint64(11) << np.uint64(11)), float(mantissa & np.uint64(2047))
    leading = high + low
    trailing = low - (leading - high)
    power, power_error = _POWERS[exponent + _MAX_POWER]
    product = leading * power
    (a, b), (c, d) = _halves(leading), _halves(power)
    error = ((a * c - product) + a * d + b * c) + b * d  # Dekker's exact product
    error += leading * power_error + trailing * power
    doubt = product * 2.0**-90
    below, above = product + (error - doubt), product + (error + doubt)
    return below if below == above else np.nan


@helper
def _halves(value: float) -> tuple[float, float]:
    """Two numbers of at most 26 bits each, whose sum is the value."""
    scaled = value * (2.0**27 + 1)
    upper = scaled - (scaled - value)
    return upper, value - upper
