"""From input files to a `Snapshot`. Opening checks sizes and headers alone; the arrays are read later."""

from pathlib import Path

from ..config.settings import Config
from ..model.errors import AvismError
from ..model.inputs import Source
from .binary import add_survey, open_grid, open_particles
from .masclet import open_masclet


def open_snapshot(config: Config, folder: Path, number: int) -> Source:
    if config.kind == "hdf5":
        from .linked import open_linked  # which would slow the start of every other run

        source = open_linked(config, folder, number)
    else:
        opener = {"particles": open_particles, "grid": open_grid, "masclet": open_masclet}[config.kind]
        source = opener(config, folder, number)
    if config.schemes.uses_sph and source.particles < config.neighbours:
        raise AvismError(
            f"{source.files[0]}: {source.particles} particles are fewer than the {config.neighbours} neighbours; "
            "lower the neighbour count or use TSC"
        )
    return add_survey(source, config, folder, number) if config.survey else source
