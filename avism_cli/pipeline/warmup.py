"""Compiling every kernel ahead of a job, by running each kind of work on a tiny input."""

import compileall
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..analysis.cores import cores_of
from ..analysis.covariance import Regions
from ..analysis.geometry import geometry_of
from ..analysis.lensing import RingSums
from ..analysis.membership import members_of_table
from ..analysis.pairs import SortedPoints, Spheres, count_pairs
from ..analysis.profiles import shell_sums
from ..analysis.sphere_coverage import Band, MaskBlock, coverage_at, tabulate
from ..analysis.sphere_packing import pack_band
from ..analysis.sphere_search import SphereLimits
from ..finder.ranking import rank
from ..gridding.gaussian import TracerWeights, Widening
from ..gridding.mesh import add_cells
from ..gridding.regions import reached
from ..gridding.sph.tree import sort_into_leaves
from ..model.errors import AvismError
from ..model.grid import Grid
from ..results.output import as_run
from ..runfolder.config import Config
from ..runtime import memory, threads
from ..runtime.kernels import cache
from ..runtime.kernels.cache import HELPER_MEMORY, writable_folder
from ..sources.tracers import Tracers
from ..survey.mangle import PolygonIndex, Polygons
from ..survey.selection import Selection
from ..survey.solver import add_clouds
from .arrays import find_voids_in_fields, find_voids_in_particles
from .stages import warm_ups
from .trials import noise


def warm_up() -> Path:
    """Compile every kernel, and return the folder of the cache."""
    folder = writable_folder()
    if folder is None:
        raise AvismError("there is nowhere to write the compile cache; set NUMBA_CACHE_DIR to a writable folder")
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)  # Python may have been told not to keep its bytecode
    spare_memory = memory.limit(1)[0] - HELPER_MEMORY
    others = min(threads.choose(None)[0] - 1, threads.cpu_count() - 1, int(spare_memory // HELPER_MEMORY))
    with cache.compiling_ahead(_PARTS[:0:-1], others):
        for part in _PARTS:
            part()
    return folder


def _particles() -> None:
    positions, velocities = np.random.default_rng(0).uniform(-50, 50, (2, 5000, 3))
    find_voids_in_particles(positions, velocities, box=100, cells=12, periodic=True, levels=2, method="avism")
    find_voids_in_particles(positions, box=100, cells=12, periodic=False, density_scheme="sph", method="avism")
    find_voids_in_particles(positions, box=100, cells=12, periodic=True, density_scheme="tsc")
    noise(find_voids_in_particles(positions, box=100, cells=12, periodic=True, density_scheme="gaussian"), trials=1)


def _small_kernels() -> None:
    points, ones = np.zeros((3, 1), np.float32), np.ones(1, np.float32)
    add_clouds(points, ones, 0, 2, np.zeros((2, 2, 2), np.float32))
    reached([lambda: (points, ones)], np.zeros((1, 6), np.float32), Grid(4, 1.0, True))
    add_cells(np.zeros((1, 2, 2, 2)), np.full((3, 1), 0.5), np.ones(1), np.ones((1, 1)))
    if find_spec("astropy_healpix"):
        PolygonIndex(Polygons(np.array([[0, 0, 1, 1e-4]]), np.arange(2), np.ones(1))).find(np.eye(3))
    grid, cube = Grid(4, 4.0, False), np.ones((4, 4, 4), np.float32)
    widening = Widening.of(
        cube, cube > 0, TracerWeights(cube[:1, :1, :1], cube[:1, :1, :1]), grid.whole, (grid, grid), 1.0
    )
    widening._replace(steps=widening.steps + 1).apply(cube, cube.copy(), cube.copy(), cube > 0)
    random = np.random.default_rng(0)
    with threads.using(2):  # long lists on several threads have kernels of their own
        rank(random.random(2**20, np.float32))
        sort_into_leaves(random.random((3, 2**22 + 1), np.float32), 2**23)


def _analysis() -> None:
    random = np.random.default_rng(0)
    delta, *velocity = random.normal(size=(4, 8, 8, 8))
    found = find_voids_in_fields(
        delta, velocity, box=100, periodic=False, levels=2, mask=np.ones((4, 4, 4)), method="fortran"
    )
    shell_sums(found[0].map, None, False, np.zeros((1, 3)), np.ones(1), 1)
    geometry_of(as_run(found), 0)
    positions = random.uniform(-50, 50, (5000, 3))
    spheres = Spheres(np.zeros((1, 3)), np.ones(1), np.eye(3)[:1])
    for kind in (np.float32, np.float64):
        count_pairs(Tracers(positions.T.astype(kind), np.ones(5000, kind)), spheres, Grid(4, 100, True), 1)
    Regions(spheres.centres).shares(Tracers(positions.T, np.ones(5000)))
    RingSums.count(Tracers(positions.T, np.ones(5000)), spheres, 100.0, 1, 100.0)
    members_of_table(found, {"pos": positions})


def _spheres() -> None:
    delta = np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0) / 12 - 1
    cores_of(as_run(find_voids_in_fields(delta, box=100, periodic=False)), 0)
    tracers = Tracers(np.random.default_rng(0).uniform(-50, 50, (3, 8000)), np.ones(8000))
    corner = np.full(3, -50.0)
    band = Band.of(45, 50, corner, -2 * corner)
    coverage = tabulate(MaskBlock.of(Selection(Grid(1, 100, False))), tracers, band)
    points = SortedPoints(tracers.position, [tracers.weight], 100, False, 50)
    found = pack_band(band, SphereLimits(1.0, 0.5, coverage), points, 0.1, np.empty((0, 4)))
    coverage_at(coverage, band, found[:, :3], found[:, 3])


def _finder() -> None:
    for method in ("avism", "isotropic"):
        warm_ups(Config(method=method, periodic=True))[0]()


_PARTS = (_particles, _small_kernels, _analysis, _spheres, _finder)  # helpers start from the end
