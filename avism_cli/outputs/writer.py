"""Writing all of a snapshot's files, level by level."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from ..config import Config
from ..model.catalogue import Found, Level
from ..runtime.progress import stage
from . import listings, maps
from .staging import file_name


def write_levels(folder: Path, number: int, config: Config, results: Iterable[Found], map_records: bool) -> list[Level]:
    """Each level is written as it arrives, so that no more than two are in memory."""
    with ExitStack() as stack:
        voids = stack.enter_context((folder / file_name("voids", number)).open("w"))
        fields = stack.enter_context((folder / file_name("map", number)).open("wb"))
        cubes = stack.enter_context((folder / file_name("cubes", number)).open("w")) if config.write_cubes else None
        listings.write_voids_head(voids, config.levels, config.grids[0])
        if cubes:
            listings.write_cubes_head(cubes, config.levels)
        levels = []
        for found in results:
            with stage("writing"):
                listings.write_voids(voids, found.level)
                maps.write_map(fields, found.map, map_records)
                if cubes and found.cubes is not None:
                    listings.write_cubes(cubes, found.level, found.cubes)
            levels.append(found.level)
        with stage("writing"):
            for file in filter(
                None, (voids, fields, cubes)
            ):  # on the disk before they get their names, in case the node dies
                file.flush()
                os.fsync(file.fileno())
        return levels
