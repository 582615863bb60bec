"""One file of a snapshot, whatever its format."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...formats.facts import Facts
from ...formats.units import Unit

DATASETS = ("Coordinates", "Velocities", "Masses")


@dataclass(frozen=True)
class Chunk:
    """What a file's header says of one kind of particle. What it does not state is None."""

    path: Path
    kind: int  # the number in PartTypeN
    facts: Facts
    units: dict[str, Unit]  # of length, mass and velocity, as far as they are stated
    is_swift: bool
    files: int | None
    count: int
    total: int | None  # in all files
    particle_mass: float  # in the file's unit; 0 if the particles have their own
    datasets: frozenset[str]
    # The datasets by name. Each takes a slice of rows, and has `chunks`: None, or the shape that it is stored in.
    open: Callable[[], AbstractContextManager[Mapping[str, Any]]]
    behind: tuple[Path, ...] = ()  # the chunks of a virtual file
    is_plain_join: bool = False  # of those
