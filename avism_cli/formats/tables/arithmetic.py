"""Arithmetic on columns, such as a survey's weight. It is parsed and worked out here, and never run as code."""

import ast
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ..listinput import quote

MAX_LENGTH = 300

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


def evaluate(formula: str, column: Callable[[str], Array | float]) -> Array:
    """`column` gives the values for a name."""
    refusal = AvismError(
        f"{quote(formula)} is neither a column nor arithmetic on columns; use their names, numbers, "
        f"+ - * / ** and brackets, in at most {MAX_LENGTH} characters"
    )

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return column(name)
            case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
                return np.float64(number)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(left), value(right))
        raise refusal

    if len(formula) > MAX_LENGTH or "#" in formula:
        raise refusal
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the parser's own, about Python's syntax
            return np.asarray(value(ast.parse(formula.strip(), mode="eval").body), float)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise refusal from None
