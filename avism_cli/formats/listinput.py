"""Numbers as Fortran's list-directed input reads them: `1.D0`, `1e9`, `10.`, `3*128`, apart by commas or blanks."""

import re

_ITEM = re.compile(
    r"""\s* (?: (?P<repeat>\d{1,6}) \* )?
    (?P<mantissa> [+-]? (?: \d+ \.? \d* | \. \d+ ) )
    (?: [edq] (?P<exponent> [+-]? \d+ ) | (?P<bare_exponent> [+-] \d+ ) )?
    (?: \s* [,;] | (?= [\s/!#(] | $ ) )""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


def leading_numbers(line: str, most: int) -> list[float]:
    """Up to `most` numbers from the start of a line. Whatever follows them is ignored."""
    numbers: list[float] = []
    place = 0
    while len(numbers) < most and (item := _ITEM.match(line, place)):
        value = float(f"{item['mantissa']}e{item['exponent'] or item['bare_exponent'] or 0}")
        numbers += [value] * min(int(item["repeat"] or 1), most)
        place = item.end()
    return numbers[:most]


def quote(line: str) -> str:
    """A line of a user's file, safe and short enough for a message."""
    line = line.strip()
    return repr(line if len(line) <= 60 else line[:57] + "...")
