"""The arguments of the Python calls as users pass them: with units, as masked arrays, or of a wrong type."""

import inspect
import math
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

from ..model.errors import AvismError, quote
from ..model.parameters import Cosmology, Thresholds
from .units import Unit, parse_unit, unit_text

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_USED_IN = {"length": "Mpc", "velocity": "km/s", "mass": "Msun", "angle": "degrees"}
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


def public(**kinds: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function fit for users: it takes astropy quantities, and its errors name its arguments.

    Every argument is passed through `plain`. `kinds` names the kind of each argument that is no pure number. One of the
    kind "table" is passed on as it is, for a reader that knows about units and masks.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function, eval_str=True)

        @wraps(function)
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            bound = signature.bind(*arguments, **options)
            bound.apply_defaults()
            given = bound.arguments
            with _naming_arguments(signature, dict(given)):
                for name in sorted(given, key=lambda name: name in kinds):  # h and the redshift are needed first
                    if kinds.get(name) != "table":
                        hubble = getattr(given.get("cosmology"), "hubble", None)
                        redshift = given.get("redshift") if "box" in given else None
                        given[name] = plain(given[name], name, kinds.get(name, "number"), hubble, redshift)
                return function(*bound.args, **bound.kwargs)

        # For help(). The docstring gives the types in words, and NumPy's would be spelled out over many lines.
        parameters = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
        returns = None if signature.return_annotation is None else signature.empty
        call.__signature__ = inspect.Signature(parameters, return_annotation=returns)  # type: ignore[attr-defined]
        return call

    return decorate


@contextmanager
def _naming_arguments(signature: inspect.Signature, given: dict[str, Any]) -> Iterator[None]:
    """Blame the first argument that does not fit its annotation, if the call fails as for a wrong type."""
    annotations = {name: signature.parameters[name].annotation for name in given}
    try:
        for name, value in given.items():
            if isinstance(value, str) and annotations[name] in (bool, bool | None):  # any text would count as true
                raise AvismError(f"{name} is {value!r}; give True or False")
        yield
    except AvismError as error:
        error._in_python = True
        raise
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        for name, value in given.items():
            if expected := _expected_instead(value, annotations[name]):
                raise AvismError(f"{name} is {reprlib.repr(value)}; give {expected}") from error
        raise


def plain(value: Any, name: str, kind: str, hubble: float | None = None, redshift: float | None = None) -> Any:
    """Give the value in comoving Mpc, km/s, Msun or degrees, without a unit or a mask. Hidden values are refused."""
    if isinstance(value, Thresholds | Cosmology):
        parts = {field.name: "length" if field.name.endswith("radius") else "number" for field in fields(value)}
        return replace(value, **{part: plain(getattr(value, part), part, of, hubble) for part, of in parts.items()})
    if isinstance(value, np.generic):  # whose arithmetic would keep its width, and could overflow
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, dict):
        return {key: plain(item, name, kind) if isinstance(item, np.generic) else item for key, item in value.items()}
    if isinstance(value, list | tuple) and 0 < len(value) <= 3 and all(isinstance(item, np.generic) for item in value):
        return type(value)(plain(item, name, kind) for item in value)
    if isinstance(value, list | tuple) and any(isinstance(item, np.ndarray) for item in value[:3]):
        return [plain(item, name, kind, hubble, redshift) for item in value]
    if not isinstance(value, np.ndarray) or (type(value) is np.ndarray and value.ndim):
        return value
    if hidden := np.count_nonzero(getattr(value, "mask", False)):
        remedy = (
            "fill them, and pass the survey's cells as mask=" if name == "delta" else "leave them out, or fill them"
        )
        raise AvismError(f"{name} is a masked array with {hidden} hidden values; {remedy}")
    values, unit = np.asarray(value), parse_unit(unit_text(value) or "")
    if unit is not None and unit != Unit(kind):
        _require_usable(unit, name, kind, hubble, redshift)
        values = unit.convert(values, hubble or 1.0, redshift or 0.0)
    return values if values.ndim else values.item()


def _require_usable(unit: Unit, name: str, kind: str, hubble: float | None, redshift: float | None) -> None:
    stated = f"{name} is in {quote(unit.text)}"
    if kind == "number" and (unit.kind != kind or unit.h or unit.a):
        raise AvismError(f"{stated}, but takes a plain number; see its unit in help()")
    if unit.kind != kind or (unit.h and (hubble is None or math.isnan(hubble))) or (unit.a and redshift is None):
        raise AvismError(f"{stated}, which cannot be converted here; give it in {_USED_IN[kind]}")


def _expected_instead(value: Any, annotation: Any) -> str | None:
    """Say in plain words what a type annotation asks for. The result is None if the value fits, or is not checked."""
    if annotation in (ArrayLike, ArrayLike | None):
        return None if _is_numeric(value) or (value is None and annotation != ArrayLike) else "an array of numbers"
    origin, parts = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        if ArrayLike in parts or set(get_args(ArrayLike) or [ArrayLike]) <= set(parts):
            return None if value is None or _is_numeric(value) else "a number or an array of numbers"
        wanted = [_expected_instead(value, part) for part in parts]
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
