"""Compiling every kernel ahead of a job, by running each kind of work on a tiny input."""

from pathlib import Path

import numpy as np

from ..analysis.geometry import measure_geometry
from ..analysis.pairs import count_pairs
from ..analysis.profiles import shell_sums
from ..api import find_voids_in_fields, find_voids_in_particles
from ..finder.ranking import rank
from ..gridding.layers import reached
from ..gridding.splitting import sort_into_leaves
from ..model.errors import AvismError
from ..model.grid import Grid
from ..outputs.results import as_results
from ..runtime import threads
from ..runtime.cache import writable_folder
from ..survey.solver import add_clouds


def warm_up() -> Path:
    """Returns the cache's folder."""
    folder = writable_folder()
    if folder is None:
        raise AvismError("there is nowhere to write the compile cache; set NUMBA_CACHE_DIR to a writable folder")
    random = np.random.default_rng(0)
    positions, velocities = random.uniform(-50, 50, (2, 5000, 3))
    find_voids_in_particles(positions, velocities, box=100, cells=12, periodic=True, levels=2)
    find_voids_in_particles(
        positions, box=100, cells=12, periodic=True, density_scheme="tsc", method="basins", smoothing=10
    )
    find_voids_in_particles(positions, box=100, cells=12, periodic=True, method="isotropic", smoothing=10)
    add_clouds(np.zeros((3, 1), np.float32), np.ones(1, np.float32), 0, 2, np.zeros((2, 2, 2), np.float32))
    reached(
        [lambda: (np.zeros((3, 1), np.float32), np.ones(1, np.float32))],
        np.zeros((1, 6), np.float32),
        Grid(4, 1.0, True),
    )
    delta, *velocity = random.normal(size=(4, 8, 8, 8))
    found = find_voids_in_fields(delta, velocity, box=100, periodic=False, levels=2, mask=np.ones((4, 4, 4)))
    shell_sums(found[0].map, None, False, np.zeros((1, 3)), np.ones(1), 1)
    measure_geometry(as_results(found), 0)
    count_pairs(positions.T, None, None, (np.zeros((1, 3)), np.ones(1), np.eye(3)[:1]), 1, 100, True)
    with threads.using(2):  # long lists on several threads have kernels of their own
        rank(random.random(2**20, np.float32))
        sort_into_leaves(random.random((3, 2**22 + 1), np.float32), 2**23)
    return folder
