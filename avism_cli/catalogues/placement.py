"""`Placement`: the way between the coordinates of a run's box and those in which the user gets positions."""

from dataclasses import dataclass, field

import numpy as np

from ..formats.units import Scale, Unit
from ..model.grid import Array, Grid, Point
from .spec import TableSpec


@dataclass(frozen=True)
class Placement:
    """A position in the box is `to_mpc` times the position in the table, plus the `offset`."""

    offset: Point = (0.0, 0.0, 0.0)
    scale: Scale = field(default_factory=Scale)  # Mpc or Mpc/h, for a table without a unit of its own
    table_unit: Unit | None = None
    grid: Grid | None = None  # if it is given, positions are wrapped into its box on the way back to the table

    @classmethod
    def of_converted_table(cls, origin: TableSpec, grid: Grid, scale: Scale) -> "Placement":
        """Give the placement that a converter has stored. Sky coordinates become positions around the observer."""
        origin = origin.of_table
        if origin.is_on_sky:
            return cls(origin.offset, scale, None, grid)
        name = (origin.length_unit or f"{origin.to_mpc:.9g} Mpc").replace("mpc", "Mpc")
        return cls(origin.offset, scale, Unit("length", origin.to_mpc, text=name), grid)

    @property
    def to_mpc(self) -> float:
        return self.table_unit.size if self.table_unit else 1 / self.scale.per_mpc

    @property
    def unit_name(self) -> str:
        return self.table_unit.text if self.table_unit else self.scale.length

    def to_box(self, position: Array) -> Array:
        """Move positions (3, n) into the box. They are in Mpc already, since each column can state its own unit."""
        return position + np.array(self.offset)[:, None]

    def from_box(self, values: Array, axis: int) -> Array:
        """Convert the coordinates along one axis of the box to those of the table."""
        if self.grid:
            values = self.grid.wrapped(values) - self.offset[axis]
        return values / self.to_mpc if self.table_unit else self.scale.converted(values, "Mpc")
