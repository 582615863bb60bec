"""Settings by name, as `--set` and the `name = value` lines at the end of voids.dat give them."""

import difflib
import json
import math
import re
from dataclasses import fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from ..formats.files import leading_numbers
from ..model.errors import AvismError, quote
from ..model.methods import Method
from .layouts import CURRENT
from .settings import Config

_SHORT_NAMES = {"coarse_size": "cells", "input_size": "input_cells"}
_TYPES = get_type_hints(Config)
_NUMBERED = {name: entry.choices for entry in CURRENT.entries for name in entry.names}
_FLAGS = {"0": False, "no": False, "false": False, "off": False, "1": True, "yes": True, "true": True, "on": True}

NAMES = {_SHORT_NAMES.get(field.name, field.name): field.name for field in fields(Config)}  # and Config's for each
WITHOUT_A_LINE = [name for name in _TYPES if name not in _NUMBERED]


def field_of(name: str) -> str:
    """Config's field for a name, in any case and with hyphens or underscores."""
    plain = name.strip().lower().replace("-", "_")
    if plain in NAMES or plain in _TYPES:
        return NAMES.get(plain, plain)
    (nearest,) = difflib.get_close_matches(plain, NAMES, 1, 0)
    raise AvismError(f"there is no setting {quote(name)}; the nearest is '{nearest}', and `avism check` lists all")


def parse_value(field: str, text: str) -> Any:
    """Read the value of a setting.

    A choice is given by its name or by its number in voids.dat, and the cells of a cube by one number or three.
    """
    kind, word = _TYPES[field], " ".join(text.lower().strip(" \t'\"").replace("_", " ").split())
    if kind is str:
        return _unquoted(text.strip())
    if kind is bool or get_origin(kind) is Literal:
        numbered = {str(number): choice for number, choice in enumerate(_NUMBERED.get(field, ()))}
        choices: dict[str, Any] = _FLAGS if kind is bool else {choice: choice for choice in get_args(kind)} | numbered
        if word not in choices:
            offered = get_args(Method if field == "method" else kind)
            raise AvismError(f"expected {'yes or no' if kind is bool else ' or '.join(offered)}")
        return choices[word]

    count, items = len(get_args(kind)) or 1, re.split(r"[\s,]+", word)
    numbers = [number for item in items for number in (leading_numbers(item, count + 1) or [math.nan])]
    if field in _SHORT_NAMES and len(numbers) == 1:  # one number stands for all three sides
        numbers *= count
    sound = all(abs(number) <= 1e30 and (kind is float or number.is_integer()) for number in numbers)
    if len(numbers) != count or not sound or re.search("[/!#(]", word):
        wanted = "a number" if kind is float else "a whole number"
        raise AvismError(f"expected {count} whole numbers" if count > 3 else f"expected {wanted}")
    return numbers[0] if kind is float else int(numbers[0]) if kind is int else tuple(map(int, numbers))


def as_text(value: object) -> str:
    """Give the text that `parse_value` reads back as this value."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, tuple | list):
        return ",".join(map(str, value[:1] if len(value) == 3 and len(set(value)) == 1 else value))
    return str(value)


def as_line(config: Config, field: str) -> str:
    value = getattr(config, field)
    text = json.dumps(value, ensure_ascii=False) if _TYPES[field] is str else as_text(value)
    return f"{_SHORT_NAMES.get(field, field)} = {text}"


def _unquoted(text: str) -> str:
    try:
        return json.loads(text) if text.startswith('"') else text
    except ValueError:
        raise AvismError("expected text, in double quotes or without") from None
