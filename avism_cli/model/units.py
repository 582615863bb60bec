"""Units, as catalogues spell them and as users pass them to the Python calls.

Examples are "Mpc/h", "h^-1 kpc (comoving)", "1e10 Msun h-1", "km sqrt(a)/s" and "log(Msun)". To astropy, h is an hour
and a is a year, so a product is taken apart here, and astropy is asked only for a word that is not in the short list
below. That list also spares plain tables the import of astropy.
"""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import numpy as np

from .errors import AvismError, quote
from .grid import Array
from .parameters import Cosmology, Thresholds

LengthUnit = Literal["mpc", "mpc/h", "kpc", "kpc/h"]
MassUnit = Literal["msun", "msun/h", "1e10msun", "1e10msun/h"]
AngleUnit = Literal["deg", "rad", "hours"]

MPC, MSUN, KM = 3.0856776e24, 1.98841e33, 1e5  # in cgs

# Powers of length, mass, time and angle, and the size in Mpc, Msun, seconds and degrees.
_LENGTH, _MASS, _TIME, _ANGLE = np.eye(4)
_KINDS = {
    (1, 0, 0, 0): ("length", 1.0),
    (0, 1, 0, 0): ("mass", 1.0),
    (1, 0, -1, 0): ("velocity", MPC / KM),
    (0, 0, 0, 1): ("angle", 1.0),
    (0, 0, 0, 0): ("number", 1.0),
}
_WORDS = {
    **{f"{prefix}pc": (_LENGTH, size) for prefix, size in [("", 1e-6), ("k", 1e-3), ("m", 1.0), ("g", 1e3)]},
    **{"cm": (_LENGTH, 1 / MPC), "m": (_LENGTH, 100 / MPC), "km": (_LENGTH, KM / MPC)},
    **{"msun": (_MASS, 1.0), "g": (_MASS, 1 / MSUN), "s": (_TIME, 1.0), "sec": (_TIME, 1.0)},
    **dict.fromkeys(("deg", "degree", "degrees", "°"), (_ANGLE, 1.0)),
    **dict.fromkeys(("rad", "radian", "radians"), (_ANGLE, 180 / math.pi)),
    **dict.fromkeys(("hour", "hours", "hourangle", "hr"), (_ANGLE, 15.0)),
    **{"kms": (_LENGTH - _TIME, KM / MPC), "c": (_LENGTH - _TIME, 299792.458 * KM / MPC)},
}
_SPELLINGS = [
    (r"[$\\{}]|\b(mathrm|rm|text)\b", ""),
    ("⁻¹", "^-1"),
    (r"\bm_?(sun|sol|solar|odot)\b|m_?[☉⊙]|\bsol(ar)?[ _]?mass(es)?\b|(?<=\d)m_?(sun|sol|solar|odot)\b", " msun"),
    (r"sqrt\(a\)", " a^0.5 "),
    (r"\blittleh\b|\bh_?100\b", "h"),
    (r"(?<![a-z])h_?([4-9]\d)(?![\d.])", r"(h/0.\1)"),  # h70 is H0 over 70 km/s/Mpc
    (r"\b[cp](?=[kmg]pc)", ""),
    (
        r"\b(co-?moving|physical|proper|peculiar|j2000(\.0)?|icrs|fk5|decimal|dimensionless|none|unitless|redshift)\b|^-+$",
        "",
    ),
    (r"\(\s*,*\s*\)|,", " "),
    (r"^\s*\"?(h|h:m:s|hms|hh:mm:ss(\.s+)?)\"?\s*$", "hours"),
    (r"^\s*\"?(d:m:s|dms|\+?dd:mm:ss(\.s+)?)\"?\s*$", "deg"),
    (r"\b10(?:\^|\*\*|(?=[+-]))\(?([+-]?\d+)\)?", r"1e\1"),
    (r"(\^|\*\*)\(([-+\d.]+)\)", r"^\2"),
]
_POWER = r"(?:(?:\^|\*\*)?([+-]?\d+(?:\.\d+)?))?"
_TOKEN = re.compile(rf"[\s*.·]*(?:(/)|(\()|(\d+\.?\d*(?:e[+-]?\d+)?)|([a-z°]+|\)){_POWER})[\s*·]*")
_LOGARITHM = re.compile(r"(?:log(?:10)?|dex)\s*[(\[ ](.*?)[)\]]?")
_BRACKETED = re.compile(r"\[(.*)\]")
_MAX_POWER = 3  # of h or a
Units = Literal["mpc", "mpc/h"]

# The power of h by which a value grows when it is given in the units with h.
_POWERS_OF_H = {"Mpc": 1, "Mpc3": 3, "Mpc-3": -3, "solMass": 1, "km/s/Mpc": -1, "solMass/pc2": -1}
_WITH_H = {
    "Mpc": "Mpc/h",
    "Mpc3": "Mpc3/h3",
    "Mpc-3": "h3/Mpc3",
    "solMass": "solMass/h",
    "km/s/Mpc": "h km/s/Mpc",
    "solMass/pc2": "h solMass/pc2",
}

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_USED_IN = {"length": "Mpc", "velocity": "km/s", "mass": "Msun", "angle": "degrees"}


@dataclass(frozen=True)
class Unit:
    """A value times `size`, h^`h` and a^`a` is in comoving Mpc, Msun, peculiar km/s or degrees."""

    kind: str  # length, mass, velocity, angle, number, or "unknown"
    size: float = 1.0
    h: float = 0.0
    a: float = 0.0
    logarithmic: bool = False
    text: str = field(default="", compare=False)
    bracketed: bool = field(default=False, compare=False)  # which means a logarithm to the CDS, and nothing to others
    is_assumed: bool = field(default=False, compare=False)  # nothing has stated it

    def factor(self, hubble: float = 1.0, redshift: float = 0.0) -> float:
        if not 0 < hubble < 10:
            raise AvismError(f"h is {hubble:g}; give H0 / (100 km/s/Mpc), such as 0.678")
        return self.size / hubble**-self.h * (1 + redshift) ** -self.a

    def convert(self, values: Array, hubble: float = 1.0, redshift: float = 0.0) -> Array:
        with np.errstate(over="ignore"):
            return (10.0**values if self.logarithmic else values) * self.factor(hubble, redshift)

    def agrees_with(self, other: "Unit") -> bool:
        """Say whether two units agree in all that an option can say: the kind, the size and the power of h."""
        return (self.kind, self.h) == (other.kind, other.h) and math.isclose(self.size, other.size, rel_tol=1e-3)


def parse_unit(text: str) -> Unit | None:
    """Read the unit that a text states, or None. A length is comoving unless the text says otherwise."""
    plain = text.strip().lower()
    physical = bool(re.search(r"physical|proper|\bp[kmg]pc", plain))
    bracketed = _BRACKETED.fullmatch(plain)
    plain = bracketed[1].strip() if bracketed else plain
    logarithm = _LOGARITHM.fullmatch(plain)
    plain = logarithm[1] if logarithm else plain
    for spelling, replacement in _SPELLINGS:
        plain = re.sub(spelling, replacement, plain)
    if not plain.strip():
        return None
    try:
        powers, size = _product(plain.strip(), text)
        kind, scale = _KINDS[tuple(powers[:4].tolist())]
    except (ValueError, KeyError, ArithmeticError):
        return Unit("unknown", text=text)
    h, a = powers[4:].tolist()
    if kind == "length" and (physical or a != 0):  # our lengths are comoving
        a -= 1
    kind = kind if 0 < size < math.inf and max(abs(h), abs(a)) <= _MAX_POWER else "unknown"
    return Unit(kind, nearest_round(size * scale), h, a, bool(logarithm), text, bool(bracketed and not logarithm))


def named_unit(name: str, kind: str) -> Unit:
    """Give the unit that an option names."""
    unit = parse_unit(name)
    choices = get_args({"length": LengthUnit, "mass": MassUnit, "angle": AngleUnit}[kind])
    if unit is None or unit.kind != kind:
        raise AvismError(f"there is no {kind} unit {name!r}; choose {', '.join(choices)}")
    return unit


def cgs_unit(kind: str, cgs: float, h: float = 0.0, a: float = 0.0) -> Unit:
    """Give a unit as simulations state it. The scale factor to the power `a` gives a comoving length or a velocity."""
    if not 0 < cgs < math.inf:
        raise AvismError(f"a unit in the file is {cgs}; units must be positive")
    base, name = {"length": (MPC, "Mpc"), "mass": (MSUN, "Msun"), "velocity": (KM, "km/s")}[kind]
    size = nearest_round(cgs / base)
    return Unit(kind, size, h, a, text=f"{size:g} {name}" + (f" h^{h:g}" if h else "") + (f" a^{a:g}" if a else ""))


def nearest_round(size: float) -> float:
    """Round the size of a unit.

    Codes differ in the last digits of their constants, so a near power of ten is taken as exact.
    """
    power = 10.0 ** round(math.log10(size)) if 0 < size < 1e300 else size
    return power if math.isclose(size, power, rel_tol=1e-3) else size


def _product(text: str, original: str) -> tuple[Array, float]:
    """Give the powers of length, mass, time, angle, h and a, and the size. A slash divides by what follows next."""
    powers, size, sign, place = np.zeros(6), 1.0, 1.0, 0
    outer: list[tuple[Array, float, float]] = []
    while place < len(text):
        if not (token := _TOKEN.match(text, place)):
            raise ValueError(text)
        (slash, opening, number, word, power), place = token.groups(), token.end()
        if slash:
            sign = -1.0
            continue
        if opening:
            outer.append((powers, size, sign))
            powers, size, sign = np.zeros(6), 1.0, 1.0
            continue
        if word == ")" and outer:
            factor = powers, size
            powers, size, sign = outer.pop()
        else:
            factor = (np.zeros(6), float(number)) if number else _word(word, original)
        exponent = sign * float(power or 1)
        powers = powers + exponent * factor[0]
        size = size * factor[1] ** exponent
        sign = 1.0
    if outer or sign < 0:
        raise ValueError(text)
    return powers, size


def _word(word: str, original: str) -> tuple[Array, float]:
    if word in ("h", "a"):
        return np.eye(6)[4 if word == "h" else 5], 1.0
    if word in _WORDS:
        return np.append(_WORDS[word][0], [0, 0]), _WORDS[word][1]
    from astropy import units

    start = original.lower().index(word)  # to astropy, the case matters
    unit = units.Unit(original[start : start + len(word)])
    for powers, base in zip(np.eye(6), (units.Mpc, units.Msun, units.s, units.deg), strict=False):
        if unit.is_equivalent(base):
            return powers, float(unit.to(base))
    raise ValueError(word)


def unit_text(value: object) -> str | None:
    """Give the unit that an array or a number carries, as with astropy or unyt."""
    unit = getattr(value, "unit", getattr(value, "units", None)) if isinstance(value, np.ndarray) else None
    return None if unit is None else str(unit)


@dataclass(frozen=True)
class Scale:
    """The units of results: Mpc and Msun, or the Mpc/h and Msun/h of much of the field."""

    hubble: float | None = None  # None for units without h

    @property
    def per_mpc(self) -> float:
        return self.hubble or 1.0

    @property
    def length(self) -> str:
        return self.name("Mpc")

    def name(self, unit: str) -> str:
        return _WITH_H.get(unit, unit) if self.hubble else unit

    def names(self, units: Mapping[str, str]) -> dict[str, str]:
        return {column: self.name(unit) for column, unit in units.items()}

    def converted(self, values: Array, unit: str | None) -> Array:
        return values * self.hubble ** _POWERS_OF_H[unit] if self.hubble and unit in _POWERS_OF_H else values

    def applied(self, table: Array, units: Mapping[str, str]) -> Array:
        """Convert a table in place. `units` gives the present unit of each column."""
        for column in table.dtype.names or ():
            table[column] = self.converted(table[column], units.get(column))
        return table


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
                if hasattr(given.get("cosmology"), "Om0"):
                    given.update(_of_astropy(given["cosmology"], given))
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


def _of_astropy(model: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Give the arguments that an astropy cosmology stands for. Its massive neutrinos count as matter."""
    dark_energy = {"w0": float(getattr(model, "w0", -1)), "wa": float(getattr(model, "wa", 0))}
    scale_factors = np.array([1, 0.5, 0.25])
    wanted = dark_energy["w0"] + dark_energy["wa"] * (1 - scale_factors)
    if not model.is_flat or not np.allclose(model.w(1 / scale_factors - 1), wanted):
        raise AvismError("the cosmology must be flat, with w = w0 + wa (1 - a); give a FlatLambdaCDM or a Flatw0waCDM")
    matter = model.Om0 + (model.Onu0 if model.has_massive_nu else 0)
    arguments = {"cosmology": Cosmology(float(model.h), float(matter))}
    if "w0" not in given:  # a box has no distances that would depend on dark energy
        return arguments
    if (given["w0"], given["wa"]) != (-1, 0):
        raise AvismError("an astropy cosmology has its own dark energy; leave w0 and wa out")
    return arguments | dark_energy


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
