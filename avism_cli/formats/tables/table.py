"""A table of any format, and finding its columns by name or by number."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.errors import AvismError
from ...model.grid import Array
from ..listinput import quote

_UNIT = re.compile(r"\s*[\[(].*")  # as in "x [Mpc/h]" or "x(17)"


@dataclass(frozen=True)
class Column:
    """The columns of an (n, 3) array share its name. Nothing is read until it is asked for."""

    name: str
    numbers: Callable[[], Array]
    texts: Callable[[], Array]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    row_name: Callable[[int], str] = lambda row: f"row {row + 1}"

    def has(self, selection: str) -> bool:
        return all(self._named(name) for name in selection.split(","))

    def first_of(self, *selections: str) -> str | None:
        return next(filter(self.has, selections), None)

    def select(self, selection: str, count: int) -> list[Column]:
        """Names, or numbers from 1, apart by commas. `6-8` is a range, and `name:5` one column of an array."""
        chosen = self._named(selection) or [
            column for item in selection.split(",") for column in self._find(item.strip())
        ]
        if len(chosen) != count:
            raise AvismError(
                f"{quote(selection)} names {len(chosen)} columns, not {count}; pick them by name or by number"
            )
        return chosen

    def numbers(self, selection: str, count: int) -> Array:
        """The selected columns as finite float64, with the shape (count, rows)."""
        columns = self.select(selection, count)
        values = [column.numbers() for column in columns]
        if len({len(column) for column in values}) > 1:
            raise AvismError(f"the columns {quote(selection)} differ in length")
        for column, numbers in zip(columns, values, strict=True):
            if len(bad := np.flatnonzero(~np.isfinite(numbers))):
                found = "NaN or missing" if np.isnan(numbers[bad[0]]) else "infinite"
                more = f", and in {len(bad) - 1} more rows" if len(bad) > 1 else ""
                raise AvismError(
                    f"{self.row_name(int(bad[0]))}: column {quote(column.name)} is {found}{more}; mend or remove them"
                )
        return np.array(values)

    def _named(self, name: str) -> list[Column]:
        """An exact name wins over one that differs in case, by a unit after it or by HDF5 groups before it."""
        for plain in (
            str,
            str.lower,
            lambda text: _UNIT.sub("", text.lower()),
            lambda text: text.lower().rpartition("/")[2],
        ):
            if found := [column for column in self.columns if plain(column.name) in (name, name.strip().lower())]:
                return found
        return []

    def _find(self, item: str) -> list[Column]:
        if found := self._named(item):
            return found
        if numbered := re.fullmatch(r"(?:(.+):)?(\d{1,9})(?:-(\d{1,9}))?", item):
            among = self._named(numbered[1]) if numbered[1] else self.columns
            first, last = int(numbered[2]), int(numbered[3] or numbered[2])
            if 1 <= first <= last <= len(among):
                return among[first - 1 : last]
        names = list(dict.fromkeys(column.name for column in self.columns if not column.name.isdecimal()))
        listed = (
            f", named {', '.join(map(quote, names[:30]))}{', ...' * (len(names) > 30)}" if names else " without names"
        )
        raise AvismError(f"there is no column {quote(item)}; the table has columns 1 to {len(self.columns)}{listed}")
