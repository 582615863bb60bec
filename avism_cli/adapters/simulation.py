"""What every adapter returns: the facts of one snapshot, and its particles or cells in batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from ..model.errors import AvismError
from ..model.grid import Array
from ..model.parameters import Cosmology

PartType = Literal["dm", "gas"]

BATCH = 2**19  # particles
PART_NAMES = {"dm": "dark matter", "gas": "gas"}


class Batch(NamedTuple):
    """Particles, or the leaf cells of a mesh."""

    position: Array  # (3, n), in comoving Mpc
    velocity: Array  # (3, n), peculiar, in km/s
    mass: Array  # (n,), in Msun
    width: Array | None = None  # (n,), of the cells, in comoving Mpc


@dataclass(frozen=True)
class Simulation:
    code: str
    path: Path
    files: list[Path]  # which no output may replace
    cosmology: Cosmology
    redshift: float
    box: float  # in comoving Mpc
    centred: bool  # whether positions run from -L/2 to L/2, and not from 0 to L
    batches: Callable[[], Iterator[Batch]]
    particles: int = 0
    base_cells: int = 0  # along a side of the coarsest grid, if the batches hold cells

    def require_all(self, found: int) -> None:
        """Refuse batches that held another number of particles than the snapshot has."""
        if found != self.particles:
            raise AvismError(f"the files hold {found} of the {self.particles} particles; copy them all")


@contextmanager
def library_errors(library: str) -> Iterator[None]:
    """Turn what a library raises into one line. These libraries raise many kinds of error for a damaged file."""
    try:
        yield
    except (AvismError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise AvismError(f"{library} cannot read it ({cause}); check that all its files are there and whole") from None
