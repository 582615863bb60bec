"""Results in Mpc and Msun, or in the Mpc/h and Msun/h of much of the field."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import FinishedRun

Units = Literal["mpc", "mpc/h"]

_POWERS = {
    "Mpc": 1,
    "Mpc3": 3,
    "Mpc-3": -3,
    "solMass": 1,
    "c/Mpc": -1,
    "solMass/pc2": -1,
}  # of h, by which the number grows
_WITH_H = {
    "Mpc": "Mpc/h",
    "Mpc3": "Mpc3/h3",
    "Mpc-3": "h3/Mpc3",
    "solMass": "solMass/h",
    "c/Mpc": "c h/Mpc",
    "solMass/pc2": "h solMass/pc2",
}


@dataclass(frozen=True)
class Scale:
    hubble: float | None = None  # None for units without h

    @classmethod
    def of(cls, results: FinishedRun, units: str) -> "Scale":
        if units.lower() not in get_args(Units):
            raise AvismError(f"there are no units {units!r}; choose mpc or mpc/h")
        if units.lower() == "mpc":
            return cls()
        if "hubble" not in results.settings:
            raise AvismError(
                f"{results.name}: its h is not known; put its config in config/voids.dat beside its folder"
            )
        return cls(results.settings["hubble"])

    @property
    def per_mpc(self) -> float:
        return self.hubble or 1.0

    @property
    def length(self) -> str:
        return self.name("Mpc")

    def name(self, unit: str) -> str:
        return _WITH_H.get(unit, unit) if self.hubble else unit

    def names(self, units: Mapping[str, str]) -> dict[str, str]:
        return {column: self.name(unit) for column, unit in units.items()}

    def converted(self, values: Array, unit: str | None) -> Array:
        return values * self.hubble ** _POWERS[unit] if self.hubble and unit in _POWERS else values

    def applied(self, table: Array, units: Mapping[str, str]) -> Array:
        """Convert a table in place. `units` gives the present unit of each column."""
        for column in table.dtype.names or ():
            table[column] = self.converted(table[column], units.get(column))
        return table


def length_label(units: str) -> str:
    """The unit of length, as the axis of a figure shows it."""
    return "$h^{-1}$ Mpc" if units.lower() == "mpc/h" else "Mpc"
