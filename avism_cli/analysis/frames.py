"""The coordinates in which positions are written and read: those of the box, or those of the converted table."""

from dataclasses import dataclass
from typing import Literal

from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..outputs.results import FinishedRun, grid_of
from .scale import Scale

Coordinates = Literal["box", "table"]


@dataclass(frozen=True)
class Frame:
    """A position in the box is `to_mpc` times the position in the frame, plus the `offset`."""

    scale: Scale
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    grid: Grid | None = None  # into which positions are wrapped first
    table_unit: tuple[float, str] | None = None  # in Mpc and by name, if it replaces the unit of the scale

    @classmethod
    def of(cls, results: FinishedRun, scale: Scale, coordinates: str) -> "Frame":
        if coordinates == "box":
            return cls(scale)
        if coordinates != "table" or (origin := results.origin) is None:
            raise AvismError(
                f"{results.name}: the coordinates are 'box', or 'table' for a catalogue that a converter has placed"
            )
        name = (origin.length_unit or f"{origin.to_mpc:.9g} Mpc").replace("mpc", "Mpc")
        return cls(
            scale, origin.offset, grid_of(results), (origin.to_mpc, name) if origin.kind == "cartesian" else None
        )

    @property
    def to_mpc(self) -> float:
        return self.table_unit[0] if self.table_unit else 1 / self.scale.per_mpc

    @property
    def unit(self) -> str:
        return self.table_unit[1] if self.table_unit else self.scale.length

    def from_box(self, values: Array, axis: int) -> Array:
        if self.grid:
            values = self.grid.wrapped(values) - self.offset[axis]
        return values / self.to_mpc if self.table_unit else self.scale.converted(values, "Mpc")
