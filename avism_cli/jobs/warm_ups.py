"""Tiny versions of a run's later stages, which helper processes use to compile the kernels that the run will need."""

from functools import partial

import numpy as np

from ..config.settings import Config
from ..model.grid import Grid
from ..model.inputs import Fields
from ..runtime.kernels.helpers import WarmUp

_CELLS, _BOX = 16, 100.0


def warm_ups(config: Config) -> list[WarmUp]:
    """List the warm-ups of a run. The last stage comes first, so that a helper and the run work towards each other."""
    stages: list[WarmUp] = [partial(_find, config)]
    if config.schemes.density == "sph":
        stages.append(_deposit)
    if config.schemes.uses_sph:
        stages.append(partial(_visit_cells, config.schemes.velocity == "sph"))
    return stages


def _find(config: Config) -> None:
    from ..finder.level import find_level

    waves = np.sin(np.indices((_CELLS,) * 3, np.float32) * np.float32(4 * np.pi / _CELLS)).sum(axis=0)
    density, mask = np.exp(waves / 2), np.ones(waves.shape, bool) if config.survey else None
    fields = Fields(Grid(_CELLS, _BOX, config.periodic), density, -1.5 - waves, 1.0, 0.0, mask)
    find_level(fields, 0, config.thresholds, config.rules, None, config.write_cubes)


def _deposit() -> None:
    from ..gridding.sph.deposit import deposit

    position, ones = np.zeros((3, 64), np.float32), np.ones(64, np.float32)
    deposit(position, ones, 10 * ones, Grid(_CELLS, _BOX, True), wraps=True)


def _visit_cells(with_velocity: bool) -> None:
    from ..gridding.sph import searches, tree

    position = np.random.default_rng(0).uniform(-_BOX / 2, _BOX / 2, (3, 64)).astype(np.float32)
    grid, ones = Grid(_CELLS, _BOX, True), np.ones(64, np.float32)
    flow = (ones, position) if with_velocity else None
    searches.visit_cells(tree.of_sorted(position, _BOX), grid, grid.whole, None, 8, -ones, flow)
