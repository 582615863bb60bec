"""Whether a value fits a type annotation, and if not, what the annotation asks for in plain words."""

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

_CLASSES: dict[Any, tuple[Any, str]] = {
    int: (Integral, "a whole number"),
    float: (Real | np.ndarray, "a number"),
    bool: (Integral | np.bool_, "True or False"),
    str: (str, "text"),
    os.PathLike: (os.PathLike, "a path"),
    NoneType: (NoneType, "None"),
    Mapping: (Mapping, "a dict"),
    np.ndarray: (np.ndarray, "an array"),
    **dict.fromkeys((Iterable, Sequence, list, tuple), (Iterable, "a list")),
}


def mismatch(value: Any, annotation: Any) -> str | None:
    """None if the value fits, or if the annotation is of a kind that is not checked."""
    if annotation in (ArrayLike, ArrayLike | None):
        return None if _is_numeric(value) or (value is None and annotation != ArrayLike) else "an array of numbers"
    origin, parts = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        if ArrayLike in parts or set(get_args(ArrayLike) or [ArrayLike]) <= set(parts):
            return None if value is None or _is_numeric(value) else "a number or an array of numbers"
        wanted = [mismatch(value, part) for part in parts]
        return " or ".join(dict.fromkeys(filter(None, wanted))) if all(wanted) else None
    if origin is Literal:
        return None if isinstance(value, str) and value in parts else " or ".join(map(repr, parts))
    if origin in (Any, inspect.Parameter.empty) or not isinstance(origin, type):
        return None
    kind, name = _CLASSES.get(origin, (origin, f"a {origin.__name__}"))
    return None if isinstance(value, kind) and not (kind is Iterable and isinstance(value, str)) else name


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "iufb"
    except ValueError:  # its rows differ in length
        return False
