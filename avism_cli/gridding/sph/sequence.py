"""The order of the steps of SPH, wherever the particles are kept."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from ...model.grid import Array, Grid
from ...model.parameters import Schemes

Kept = TypeVar("Kept")


class Smoother(Protocol):
    def measure_volumes(self) -> None:
        """Find each particle's volume, which weights its velocity."""

    def visit_cells(self, grid: Grid) -> list[Array]:
        """Find the cells' neighbours, which sets their supports. Returns the velocity if the volumes are known."""

    def complete_supports(self) -> None:
        """Give a support to each particle that no cell counts as a neighbour."""

    def deposit(self, grid: Grid) -> Array:
        """Share each particle's mass among the cells within its support."""


def smooth(
    smoother: Smoother, grids: Sequence[Grid], schemes: Schemes, keep: Callable[[list[Array], Grid], Kept]
) -> Iterator[tuple[Array | None, Kept]]:
    """For each grid, the mass and what `keep` makes of the velocity before the mass takes its memory.

    The mass is None and the velocity is empty unless their scheme is SPH.
    """
    if schemes.velocity == "sph":
        smoother.measure_volumes()
    for grid in grids:
        kept = keep(smoother.visit_cells(grid), grid)
        if schemes.density == "sph":
            smoother.complete_supports()
        yield smoother.deposit(grid) if schemes.density == "sph" else None, kept
