"""The table that an analysis returns. This module imports astropy, so `avism run` must not import it."""

import re
import warnings
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from astropy import units as u
from astropy.table import Table

from ..model.grid import Array
from ..model.units import public
from ..runtime.drafts import require_free
from ..runtime.progress import is_command
from ..sources.files import StrPath
from .columns import general_name
from .writing import TableContents, require_format, write_table

_SPELLINGS: dict[str, str] = {}  # of the units that results have had, as the files spell them


class ResultTable(Table):
    """An astropy table whose columns have descriptions and units, in which h is `astropy.cosmology.units.littleh`.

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
        cls,
        columns: Array | Mapping[str, Array],
        about: Mapping[str, str],
        units: Mapping[str, str],
        meta: Mapping[str, Any],
        arrays: Mapping[str, Array] | None = None,
    ) -> "ResultTable":
        """Make a table whose columns have the descriptions that are `about` them.

        :meta private:
        """
        table = cls(columns, meta=dict(meta), copy=False)
        for name, column in table.columns.items():
            column.description = about.get(name) or about.get(general_name(name))
            if name in units:
                # The command only writes the units, and saves the half second that astropy needs for h.
                column.unit = u.UnrecognizedUnit(units[name]) if is_command() else _astropy_unit(units[name])
        table.arrays.update(arrays or {})
        return table

    @property
    def descriptions(self) -> dict[str, str]:
        """:meta private:"""
        return {name: column.info.description for name, column in self.columns.items() if column.info.description}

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
        return ResultTable.of, (self.as_array(), self.descriptions, self.units, self.meta, self.arrays)

    @public(self="table")
    def write(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the table with its units, its descriptions, its header and its arrays.

        Parameters
        ----------
        path : path
            A name that ends in .fits, .hdf5, .csv, .ecsv, .vot, .parquet, or .mrt for the machine-readable table of
            the journals. Only FITS and HDF5 can hold arrays such as a covariance, and CSV has no descriptions.
        overwrite : bool
            Replace a file that exists.
        """
        require_format(Path(path), bool(self.arrays))
        require_free(Path(path), overwrite)
        kept = {name: column for name, column in self.columns.items() if name not in self.arrays}
        write_table(Path(path), TableContents(kept, self.units, self.descriptions, self.meta, self.arrays))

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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the style of a spelling
        unit = _parsed(text)
    _SPELLINGS[str(unit)] = text
    return unit


def _parsed(text: str) -> Any:
    text, with_h = re.subn(r"\bh(?=\d|\b)", "littleh", text)
    if not with_h:
        return u.Unit(text, parse_strict="silent")
    from astropy.cosmology.units import littleh

    with u.add_enabled_units([littleh]):
        return u.Unit(text, parse_strict="silent")
