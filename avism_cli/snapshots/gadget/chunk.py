"""One file of a snapshot in any format: its header, its name, and the units that are usual if it states none."""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...formats.metadata import Metadata
from ...formats.units import Unit, named_unit
from ..snapshot import OUR_UNITS, SnapshotUnits

DATASETS = ("Coordinates", "Velocities", "Masses")
_CHUNK = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")
_SUFFIXES = (".hdf5", ".h5", "")
CATALOGUES = ("fof_", "groups_", "subhalo_", "halo_", "sub_")
USUAL_LENGTHS = ("kpc/h", "mpc/h")


@dataclass(frozen=True)
class Chunk:
    """What a file's header says of one kind of particle. What it does not state is None."""

    path: Path
    kind: int  # the number in PartTypeN
    metadata: Metadata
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


def split_chunk(path: Path) -> tuple[str, int | None, str]:
    """Find the stem, the chunk's index if there is one, and the suffix."""
    if chunk := _CHUNK.fullmatch(path.name):
        return chunk[1], int(chunk[2]), chunk[3] or ""
    return (path.stem, None, path.suffix) if path.suffix in _SUFFIXES else (path.name, None, "")


def is_chunk(path: Path) -> bool:
    """Say whether a file, or the file that it links to, is named as one of several."""
    return any(split_chunk(known)[1] is not None for known in (path, path.resolve()))


def chunk_path(path: Path, index: int) -> Path:
    """Give another chunk of the same snapshot: beside this one, or, if that is a link, beside its target."""
    places = []
    for known in (path, path.resolve()):
        stem, own, suffix = split_chunk(known)
        places += [known.with_name(f"{stem}.{index}{suffix}")] if own is not None else []
    return next(filter(Path.exists, places), places[0] if places else path)


def with_suffix(path: Path) -> Path:
    """Find the file that is meant, if only its stem is given."""
    return next(filter(Path.exists, (Path(f"{path}{end}") for end in ("", ".hdf5", ".0.hdf5", ".0"))), path)


def units_of(stated: Mapping[str, Unit], is_swift: bool) -> SnapshotUnits:
    """Complete a header's units.

    SWIFT stores peculiar velocities. The others store them divided by the root of the scale factor.
    """
    speed = stated.get("velocity", OUR_UNITS.velocity)
    return SnapshotUnits(
        stated.get("length"),
        speed if is_swift else replace(speed, a=0.5, text=f"{speed.text} a^0.5"),
        stated.get("mass") or named_unit("1e10msun" if is_swift else "1e10msun/h", "mass"),
    )
