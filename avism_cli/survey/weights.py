"""A galaxy's weight: a column, or arithmetic on columns."""

import logging
import re

import numpy as np

from ..formats.listinput import quote
from ..formats.tables import Table
from ..formats.tables.arithmetic import evaluate
from ..model.errors import AvismError
from ..model.grid import Array

log = logging.getLogger("avism")


def read_weights(table: Table, weight: str, kept: Array, lenient: bool) -> Array:
    """If `lenient`, as for randoms, a column that the table lacks counts as 1."""
    lacking = []

    def column(name: str) -> Array | float:
        if lenient and not (table.has(name) or (name.isdecimal() and int(name) <= len(table.columns))):
            lacking.append(name)
            return 1.0
        columns = table.select(name, 1)
        return table.stack(columns, [columns[0].numbers()], kept)[0]

    plain = table.has(weight) or re.fullmatch(r"[\w ]+|.+:\d+", weight)
    values = np.broadcast_to(
        1.0 if weight == "none" else column(weight) if plain else evaluate(weight, column), len(kept)
    )
    if lacking:
        log.info(
            "the table has no %s, so that counts as 1 in the weight",
            ", ".join(map(quote, lacking)),
        )
    if len(bad := np.flatnonzero(kept & ~((values >= 0) & (values < np.inf)))):
        raise AvismError(f"{table.row_name(int(bad[0]))}: the weight is {values[bad[0]]:g}; weights must be 0 or more")
    return values
