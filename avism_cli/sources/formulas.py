"""Formulas on columns: arithmetic, such as a survey's weight, and conditions that choose rows.

A formula is parsed and worked out here. It is never run as code. A column of weights is never passed over in silence.
"""

import ast
import logging
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from .tables.table import Column, Table, usual_columns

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
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}

Columns = Callable[[str], Array | float]  # gives the values for a name

log = logging.getLogger("avism")

_WEIGHT_LIKE = r"(?!.*tensor).*weight.*|w|wt|wgt|w_.*"


def evaluate(formula: str, column: Columns) -> Array:
    refusal = (
        f"{quote(formula)} is neither a column nor arithmetic on columns; use their names, numbers, "
        f"+ - * / ** and brackets, in at most {MAX_LENGTH} characters"
    )
    with _parsed(formula, refusal) as tree:
        return np.asarray(_number(tree, column), float)


def satisfied(condition: str, column: Columns) -> Array:
    """Say which rows meet a condition such as `radius > 20 and not touches_face`."""
    refusal = (
        f"{quote(condition)} is not a condition on columns; compare them with < <= > >= == != or `in`, and join the "
        f"comparisons with and, or, not, as in 'radius > 20 and mask_share < 0.1', in at most {MAX_LENGTH} characters"
    )
    with _parsed(condition, refusal) as tree:
        return np.asarray(_truth(tree, column))


def terms_of(condition: str) -> dict[str, set[str]]:
    """Split a sound condition into the terms that must all hold. Each comes with the columns that it names."""
    condition = condition.strip()
    with _parsed(condition, f"{quote(condition)} is not a condition") as tree:
        return {ast.get_source_segment(condition, term) or "": _names(term) for term in _terms(tree)}


def _terms(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BoolOp(ast.And(), operands):
            return [term for operand in operands for term in _terms(operand)]
        case ast.BinOp(left, ast.BitAnd(), right):
            return _terms(left) + _terms(right)
    return [node]


def _names(node: ast.expr) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)} - {"abs"}


@contextmanager
def _parsed(formula: str, refusal: str) -> Iterator[ast.expr]:
    if len(formula) > MAX_LENGTH or "#" in formula:
        raise AvismError(refusal)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the parser's own, about Python's syntax
            yield ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise AvismError(refusal) from None


def _number(node: ast.expr, column: Columns) -> Any:
    match node:
        case ast.Name(name):
            return np.asarray(column(name), float)
        case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
            return np.float64(number)
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_number(operand, column))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_number(left, column), _number(right, column))
        case ast.Call(ast.Name("abs"), [operand], []):
            return np.abs(_number(operand, column))
    raise SyntaxError


def _truth(node: ast.expr, column: Columns) -> Any:
    match node:
        case ast.Name(name) if np.asarray(column(name)).dtype == bool:
            return column(name)
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ~_truth(operand, column)
        case ast.BoolOp(operator, operands):
            join = np.logical_and if isinstance(operator, ast.And) else np.logical_or
            return reduce(join, (_truth(operand, column) for operand in operands))
        case ast.BinOp(left, ast.BitAnd(), right):
            return _truth(left, column) & _truth(right, column)
        case ast.BinOp(left, ast.BitOr(), right):
            return _truth(left, column) | _truth(right, column)
        case ast.Compare(left, [ast.Eq()], [ast.Constant(bool(wanted))]):
            return _truth(left, column) == wanted
        case ast.Compare(left, [ast.In() | ast.NotIn() as test], [ast.List(items) | ast.Tuple(items)]):
            values = [_number(item, column) for item in items]
            if not any(map(np.ndim, values)):
                return np.isin(_number(left, column), values, invert=isinstance(test, ast.NotIn))
        case ast.Compare(left, tests, others) if all(type(test) in _COMPARISONS for test in tests):
            pairs = pairwise(_number(side, column) for side in (left, *others))
            results = (_COMPARISONS[type(test)](*pair) for test, pair in zip(tests, pairs, strict=True))
            return reduce(np.logical_and, results)
    raise SyntaxError


@dataclass(frozen=True)
class Weighting:
    """Where the weights come from. `given` is the value of `option`, and every column that it names must exist.

    Without it, the `inherited` formula of the galaxies or of the run counts, with 1 for a column that a table lacks.
    Without that too, a table's own column `weight` counts if `finds_column`.
    The formula "none" gives every object the weight 1.
    """

    given: str | None = None
    inherited: str | None = None
    option: str = Option("weight")
    finds_column: bool = True

    def read(self, table: Table, name: Path, kept: Array, taken: Collection[Column] = ()) -> tuple[Array, str]:
        """Read the weights and their formula. They must be sound where `kept`. `taken` columns are other quantities."""
        formula = self.given or self.inherited
        if formula is None and self.finds_column:
            own = usual_columns(table, ["weight"], 1, "the weight", self.option)
            formula = table.selection_of(own) if own else "none"
        formula = formula or "none"
        values, used = _evaluate(table, name, formula, kept, lenient=not self.given)
        if self.given and not used and re.search(r"[\d)] *[-+*/]", formula):
            raise AvismError(
                f"{quote(formula)} has only numbers, so all weights would be equal; in arithmetic, write the columns' "
                "names, or their numbers as in col7*col8"
            )
        if not self.given and not (self.inherited and used):
            _require_no_other_weights(table, name, [*taken, *used], bool(used or self.inherited), self.option)
        return values, formula


def _require_no_other_weights(table: Table, name: Path, known: list[Column], is_settled: bool, option: str) -> None:
    """Refuse to pass over columns that look like weights. Without them, incomplete sky would fill with false voids.

    The column `weight` is the total of any others. FKP weights only lower the variance, and can be left out.
    """
    others = [each for each in table.like(_WEIGHT_LIKE) if each not in known]
    listed = ", ".join(dict.fromkeys(map(table.describe, others)))
    if not is_settled and any("fkp" not in each.name.lower() for each in others):
        raise AvismError(
            f"the columns {listed} look like weights; give {option} with a formula such as 'A*(B+C-1)', or with none"
        )
    if others:
        log.info("%s: the columns %s are not used as weights", name, listed)


def _evaluate(table: Table, name: Path, formula: str, kept: Array, lenient: bool) -> tuple[Array, list[Column]]:
    lacking, used = [], []

    def column(label: str) -> Array | float:
        if not table.has(label) and re.fullmatch(r"col\d+", label):
            label = label.removeprefix("col")
        if lenient and not (table.has(label) or (label.isdecimal() and int(label) <= len(table.columns))):
            lacking.append(label)
            return 1.0
        columns = table.select(label, 1)
        used.extend(columns)
        return table.stack(columns, [columns[0].numbers()], kept)[0]

    if formula == "none":
        return np.broadcast_to(1.0, len(kept)), []
    plain = table.has(formula) or re.fullmatch(r"[\w ]+|.+:\d+", formula)
    values = np.broadcast_to(column(formula) if plain else evaluate(formula, column), len(kept))
    if lacking:
        log.info("%s: the table has no %s, so that counts as 1 in the weight", name, ", ".join(map(quote, lacking)))
    bad = np.flatnonzero(kept & ~((values >= 0) & (values < np.inf)))
    if len(bad):
        raise AvismError(f"{table.row_name(int(bad[0]))}: the weight is {values[bad[0]]:g}; weights must be 0 or more")
    return values, used
