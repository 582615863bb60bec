"""`Placement`: where in the box a row of a Cartesian table lies, and the way back from the box to the table.

A converter chooses a placement and stores it in the `Origin`. A table of tracers or of voids that is given to a
finished run is placed by the same offset. Rows on the sky are placed by `Origin.from_sky`.
"""

import logging
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..formats.metadata import OF_FINISHED_BOX, contradicts
from ..formats.tables.opening import TableFile
from ..formats.units import Scale, Unit
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..readers.checks import OVERHANG
from ..survey.origin import Origin
from .box import BoxTable

log = logging.getLogger("avism")

Centring = Literal["auto", "corner", "none", "data"]
Offset = tuple[float, float, float]


@dataclass(frozen=True)
class Placement:
    """A position in the box is `to_mpc` times the position in the table, plus the `offset`."""

    offset: Offset = (0.0, 0.0, 0.0)
    scale: Scale = field(default_factory=Scale)  # Mpc or Mpc/h, for a table without a unit of its own
    table_unit: Unit | None = None
    grid: Grid | None = None  # if it is given, positions are wrapped into its box on the way back to the table

    @classmethod
    def for_converter(cls, position: Array, side: float, centring: Centring, periodic: bool) -> "Placement":
        """Centre the first table of a conversion. With "auto", take the offset that leaves fewest rows outside."""
        offsets = {
            "corner": np.full(3, -side / 2),
            "none": np.zeros(3),
            "data": -(position.min(axis=1) + position.max(axis=1)) / 2,
        }

        def rows_outside(name: str) -> int:
            return int((np.abs(position + offsets[name][:, None]) > side * (0.5 + OVERHANG)).any(axis=0).sum())

        chosen: str = centring
        if centring == "auto":
            chosen = min(["corner", "none"] if periodic else ["corner", "none", "data"], key=rows_outside)
            meaning = {"corner": "to run from 0 to L", "none": "to be centred on 0", "data": "to lie anywhere"}
            log.info("positions are taken %s; --centring overrides that", meaning[chosen])
        if chosen not in offsets:
            raise AvismError(f"there is no centring {centring!r}; choose auto, {', '.join(offsets)}")
        x, y, z = offsets[chosen].tolist()
        return cls((x, y, z))

    @classmethod
    def for_run(cls, table: BoxTable, grid: Grid, origin: Origin | None, snapshot: TableFile | None) -> "Placement":
        """Place a table as the run's converter did. If no converter says how, the table's own range decides."""
        if origin and (any(origin.offset) or snapshot is None):
            return cls(origin.of_table.offset)
        if snapshot is not None and snapshot.centred:
            return cls()
        half = grid.box / 2
        low, high = table.tracers.position.min(initial=0), table.tracers.position.max(initial=0)
        states_same_box = table.box is not None and not contradicts(grid.box, table.box, OF_FINISHED_BOX)
        spans_0_to_l = grid.periodic and low >= 0 and 1.8 * half < high <= 2.001 * half
        if snapshot is not None or (states_same_box and low > -0.1 * half) or spans_0_to_l:
            log.info("positions are taken to run from 0 to L; --shift overrides that")
            return cls((-half, -half, -half))
        return cls()

    @classmethod
    def of_converted_table(cls, origin: Origin, grid: Grid, scale: Scale) -> "Placement":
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
