"""Simulation outputs that are read through the libraries of their own communities.

To add a format, write a module with the two functions of `Adapter`, and add a line to `FORMATS`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from ..model.errors import AvismError
from ..readers.simulations.finding import snapshots_in
from . import abacus, bigfile, pkdgrav, yt
from .simulation import PartType, Simulation


class Adapter(Protocol):
    def find(self, path: Path) -> list[Path]:
        """One path for each snapshot of this format that `path` names or holds. No optional library is needed."""

    def read(self, path: Path, part_type: PartType) -> Simulation:
        """Open a snapshot that `find` has returned."""


class Format(NamedTuple):
    name: str
    adapter: Adapter
    extra: str | None  # which installs its library


FORMATS = [
    Format("AbacusSummit", abacus, "abacus"),
    Format("bigfile", bigfile, None),
    Format("PKDGRAV3", pkdgrav, None),
    Format("yt", yt, "yt"),
]


def find(path: Path) -> Sequence[tuple[Adapter, Path]]:
    """The snapshots that a path names or holds. There are none if avism reads the path without an adapter."""
    for each in FORMATS:
        try:
            if found := each.adapter.find(path):
                return [] if path.is_dir() and snapshots_in(path) else [(each.adapter, place) for place in found]
        except (OSError, AvismError):  # the reader that is tried next reports a missing or damaged file
            continue
    return []
