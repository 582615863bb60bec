"""The arguments of the Python calls as users pass them: with units, or as masked arrays."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ..model.errors import AvismError, quote
from ..model.parameters import Cosmology, Thresholds
from .units import Unit, parse_unit, unit_text

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_USED_IN = {"length": "Mpc", "velocity": "km/s", "mass": "Msun", "angle": "degrees"}


def public(**kinds: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function fit for users: it takes astropy quantities, and its errors name its arguments.

    Every argument is passed through `plain`. `kinds` names the kind of each argument that is no pure number. One of the
    kind "table" is passed on as it is, for a reader that knows about units and masks.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function, eval_str=True)
        flags = [name for name, each in signature.parameters.items() if each.annotation in (bool, bool | None)]

        @wraps(function)
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            bound = signature.bind(*arguments, **options)
            bound.apply_defaults()
            given = bound.arguments
            with _naming_arguments():
                for name in flags:
                    if isinstance(given[name], str):  # any text would count as true
                        raise AvismError(f"{name} is {given[name]!r}; give True or False")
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
def _naming_arguments() -> Iterator[None]:
    """Have an error name the arguments of Python, and not the options of the command."""
    try:
        yield
    except AvismError as error:
        error._in_python = True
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
