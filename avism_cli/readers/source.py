"""One snapshot's input, found and checked but not yet read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..model.inputs import Particles, Snapshot


class Share(NamedTuple):
    """Which of so many equal parts of the particles to read, and how to get the arrays for them."""

    part: int = 0
    parts: int = 1
    allocate: Callable[[int, bool], Particles] = Particles.empty

    def of(self, count: int) -> slice:
        return slice(count * self.part // self.parts, count * (self.part + 1) // self.parts)


@dataclass(frozen=True)
class Source:
    files: list[Path]
    redshift: float
    load: Callable[[Share], Snapshot]
    particles: int = 0
    randoms: int = 0
    mesh_values: int = 0  # how many float32 numbers the mesh and its patches hold
    filled: float = 1.0  # the share of the box that lies inside a survey's mask
    stored: float = 1.0  # the share for which the fields are held in memory
    # For a survey, whose `load` reads everything: these read the particles or the randoms alone.
    load_tracers: Callable[[Share], Snapshot] | None = None
    load_randoms: Callable[[Share], Particles] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
