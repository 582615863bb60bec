"""Writing all of a snapshot's files, level by level."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ..config import Config
from ..model.catalogue import Found, Level
from ..model.grid import Grid
from ..runtime.progress import stage
from . import listings, maps
from .staging import file_name


class Contents(NamedTuple):
    """What must be known of a snapshot's files before its first level is found."""

    levels: range
    first: Grid
    with_cubes: bool
    map_records: bool

    @classmethod
    def of(cls, config: Config) -> "Contents":
        return cls(config.levels, config.grids[0], config.write_cubes, config.map_records)


def write_levels(folder: Path, number: int, contents: Contents, results: Iterable[Found]) -> list[Level]:
    """Each level is written as it arrives, so that no more than two are in memory."""
    with ExitStack() as stack:
        voids = stack.enter_context((folder / file_name("voids", number)).open("w"))
        fields = stack.enter_context((folder / file_name("map", number)).open("wb"))
        cubes = stack.enter_context((folder / file_name("cubes", number)).open("w")) if contents.with_cubes else None
        listings.write_voids_head(voids, contents.levels, contents.first)
        if cubes:
            listings.write_cubes_head(cubes, contents.levels)
        levels = []
        for found in results:
            with stage("writing"):
                listings.write_voids(voids, found.level)
                maps.write_map(fields, found.map, contents.map_records)
                if cubes and found.cubes is not None:
                    listings.write_cubes(cubes, found.level, found.cubes)
            levels.append(found.level)
        with stage("writing"):
            # On the disk before they get their names, in case the node dies.
            for file in filter(None, (voids, fields, cubes)):
                file.flush()
                os.fsync(file.fileno())
        return levels
