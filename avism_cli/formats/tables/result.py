"""The table that an analysis returns."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import import_extra
from ...model.grid import Array
from ...model.parameters import LIGHT_SPEED
from ..files import StrPath
from .writing import write_table


class ResultTable(np.ndarray):  # type: ignore[type-arg, unused-ignore]
    """A NumPy structured array that also has units and a header. Its columns are plain arrays.

    Attributes
    ----------
    units : dict
        The unit of each column that has one, as text.
    meta : dict
        The header: the cosmology, the cuts, the number of voids and so on.
    arrays : dict
        The arrays that go with the table, such as a covariance matrix. A part of the table has none.

    Examples
    --------
    >>> table = avism_cli.export("demo").to_astropy()
    """

    units: dict[str, str]
    meta: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def of(
        cls,
        rows: Array,
        units: Mapping[str, str],
        meta: Mapping[str, Any],
        arrays: Mapping[str, Array] | None = None,
    ) -> "ResultTable":
        """:meta private:"""
        table = np.asarray(rows).view(cls)
        table.units = {name: unit for name, unit in units.items() if name in (rows.dtype.names or ())}
        table.meta, table.arrays = dict(meta), dict(arrays or {})
        return table

    def __array_finalize__(self, source: Any) -> None:
        self.units, self.meta, self.arrays = dict(getattr(source, "units", {})), dict(getattr(source, "meta", {})), {}

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result[()] if return_scalar else result

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != other

    def __reduce_ex__(self, protocol: Any) -> Any:
        return ResultTable.of, (np.asarray(self), self.units, self.meta, self.arrays)

    def write(self, path: StrPath) -> None:
        """Write the table with its units, its header and its arrays.

        Parameters
        ----------
        path : path
            A name that ends in .csv, .fits or .hdf5. CSV cannot hold arrays such as a covariance.
        """
        names = [name for name in self.dtype.names or () if name not in self.arrays]
        write_table(Path(path), np.asarray(self)[names], self.units, self.meta, self.arrays)

    def to_astropy(self) -> Any:
        """Convert the table for astropy.

        Returns
        -------
        astropy.table.Table
            The columns with their units, in which h is `astropy.cosmology.units.littleh`. Its `meta` is the header.
        """
        columns = {name: self[name] for name in self.dtype.names or ()}
        units = {name: _astropy_unit(text) for name, text in self.units.items()}
        return import_extra("astropy.table", "astro").Table(columns, units=units, meta=self.meta)


def _astropy_unit(text: str) -> Any:
    units, littleh = import_extra("astropy.units", "astro"), import_extra("astropy.cosmology.units", "astro").littleh
    if divisor := re.search(r"/\((\d+) Mpc\)", text):
        return units.Unit(_astropy_unit(text.replace(divisor[0], "/Mpc")) / int(divisor[1]))
    if text.startswith(("c/", "c ")):
        return units.Unit(float(LIGHT_SPEED) * _astropy_unit(f"km s-1 {text[1:].strip()}"))
    with units.add_enabled_units([littleh]):
        return units.Unit(re.sub(r"\bh(?=\d|\b)", "littleh", text), parse_strict="silent")
