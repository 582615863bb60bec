"""The table that an analysis returns. This module imports astropy, so `avism run` must not import it."""

import re
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from astropy import units as u
from astropy.table import Table

from ..model.grid import Array
from ..model.parameters import LIGHT_SPEED
from ..model.units import public
from ..runtime.drafts import require_free
from ..runtime.progress import is_command
from ..sources.files import StrPath
from .writing import require_format, write_table

_SPELLINGS: dict[str, str] = {}  # of the units that results have had, as the files spell them


class ResultTable(Table):
    """An astropy table whose columns have units, in which h is `astropy.cosmology.units.littleh`.

    Attributes
    ----------
    meta : dict
        The header: the cosmology, the cuts, the number of voids and so on.
    arrays : dict
        The arrays that go with the table, such as a covariance matrix. A part of the table has none.
    units : dict
        The unit of each column that has one, as text.

    Examples
    --------
    >>> radii = avism_cli.export("demo")["radius"].to("kpc")
    """

    @classmethod
    def of(
        cls, rows: Array, units: Mapping[str, str], meta: Mapping[str, Any], arrays: Mapping[str, Array] | None = None
    ) -> "ResultTable":
        """:meta private:"""
        table = cls(rows, meta=dict(meta), copy=False)
        for name in units.keys() & table.colnames:
            # The command only writes the units, and saves the half second that astropy needs for h.
            table[name].unit = u.UnrecognizedUnit(units[name]) if is_command() else _astropy_unit(units[name])
        table.arrays.update(arrays or {})
        return table

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return {}

    @property
    def units(self) -> dict[str, str]:
        stated = {
            name: column.unit for name, column in self.columns.items() if getattr(column, "unit", None) is not None
        }
        return {name: _SPELLINGS.get(str(unit), str(unit)) for name, unit in stated.items()}

    def copy(self, copy_data: bool = True) -> "ResultTable":
        """:meta private:"""
        table = super().copy(copy_data)
        table.arrays.update({name: values.copy() for name, values in self.arrays.items()})
        return table

    def __reduce__(self) -> Any:
        return ResultTable.of, (self.as_array(), self.units, self.meta, self.arrays)

    @public(self="table")
    def write(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the table with its units, its header and its arrays.

        Parameters
        ----------
        path : path
            A name that ends in .csv, .fits or .hdf5. CSV cannot hold arrays such as a covariance.
        overwrite : bool
            Replace a file that exists.
        """
        require_format(Path(path), bool(self.arrays))
        require_free(Path(path), overwrite)
        rows = self.as_array(names=[name for name in self.colnames if name not in self.arrays])
        write_table(Path(path), rows, self.units, self.meta, self.arrays)

    def to_astropy(self) -> Table:
        """Copy the table without its arrays, for astropy's own writers.

        Returns
        -------
        astropy.table.Table
            The columns with their units. Its `meta` is the header.
        """
        return Table(self)


@cache
def _astropy_unit(text: str) -> Any:
    unit = _parsed(text)
    _SPELLINGS[str(unit)] = text
    return unit


def _parsed(text: str) -> Any:
    if divisor := re.search(r"/\((\d+) Mpc\)", text):
        return u.Unit(_parsed(text.replace(divisor[0], "/Mpc")) / int(divisor[1]))
    if text.startswith(("c/", "c ")):
        return u.Unit(float(LIGHT_SPEED) * _parsed(f"km s-1 {text[1:].strip()}"))
    text, with_h = re.subn(r"\bh(?=\d|\b)", "littleh", text)
    if not with_h:
        return u.Unit(text, parse_strict="silent")
    from astropy.cosmology.units import littleh

    with u.add_enabled_units([littleh]):
        return u.Unit(text, parse_strict="silent")
