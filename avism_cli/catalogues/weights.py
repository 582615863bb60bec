"""An object's weight: a column, or arithmetic on columns. A column of weights is never passed over in silence."""

import logging
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.tables.formulas import evaluate
from ..formats.tables.quantities import usual_columns
from ..formats.tables.table import Column, Table
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array

log = logging.getLogger("avism")

_WEIGHT_LIKE = r"(?!.*tensor).*weight.*|w|wt|wgt|w_.*"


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
