"""An estimate of a run's peak memory, from the arrays that each stage holds."""

from ..config.settings import Config
from ..model.inputs import Fields, Source
from ..model.parameters import Schemes
from ..runtime.kernels.choice import reason_for_plain_path

COMPILER = 260e6  # bytes for Numba, which the plain path always loads
# Python, NumPy and LLVM with the kernels loaded, and a margin.
PROGRAM = 130e6 + (1.3 * COMPILER if reason_for_plain_path() else 0)
PER_THREAD = 4e6
_SLAB_BUFFERS, _PER_BUCKET = 40e6, 200  # the former includes freed blocks that the C library keeps
_SEEDS = 0.49  # as a share of the cells
_GHOSTS = 1.35  # what a rank holds, over its share of the particles
_MPI = 30e6  # its library and buffers
_EXCHANGE = 9  # bytes for each particle that a rank holds, for the lists of ghosts


def peak_memory(config: Config, source: Source, threads: int, parts: int = 1, finds: bool = True) -> float:
    """Estimate the peak in bytes for one of `parts` ranks.

    The finder's share depends on the field, and is for a cosmic web.
    """
    finest, cells = config.grids[-1], sum(grid.cells**3 for grid in config.grids)
    mask = config.grids[0].cells ** 3 if config.survey else 0  # the mask is read whole
    if config.schemes.velocity is None:  # then no field is held for more than a block around the mask
        cells = int(cells * source.stored)
    copied = finest.batch if len(config.grids) > 1 else 0  # TSC sorts a copy of a batch for all grids but the last
    share = 1 if parts == 1 else _GHOSTS / parts
    held = source.particles // config.batches(source.particles) if parts == 1 and source.files else source.particles
    gridding = 4.0 * source.mesh_values
    if config.has_mesh:
        gridding += (20 if config.kind == "masclet" else 8) * cells
    if source.particles:
        gridding += share * (_gridding(config.schemes, held, cells, copied) + 16 * source.randoms)
    if source.randoms:
        for_randoms = share * _gridding(config.schemes.for_randoms, source.randoms, cells, copied)
        for_randoms += (18 if config.is_gaussian else 14) * cells
        gridding = max(gridding, for_randoms)
    return PER_THREAD * threads + max(PROGRAM + gridding + mask, finder_memory(config, source) if finds else 0)


def rank_memory(config: Config, threads: int, held: int) -> float:
    """Estimate the peak of a rank that holds so many particles of a shared snapshot, with its ghosts."""
    cells = sum(grid.cells**3 for grid in config.grids)  # the deposit is on whole grids
    return PROGRAM + _MPI + PER_THREAD * threads + 4 * cells + held * (_gridding(config.schemes, 1, 0, 0) + _EXCHANGE)


def finder_memory(config: Config, source: Source) -> float:
    """Estimate the finder's memory in bytes, with the program but without its threads."""
    stored = 1.0 if config.schemes.velocity == "tsc" else source.stored
    maps = 0 if source.files else 8 * sum(grid.cells**3 for grid in config.grids)  # results in memory keep theirs
    shapes = (5 * stored + 9 * stored ** (1 / 3)) * config.grids[-1].cells ** 3 if config.no_map else 0
    return PROGRAM + max(stored * _finding(config), shapes) + maps


def grids_memory(config: Config, source: Source) -> float:
    """Estimate the memory of gridding in slabs, without the particles: the program, the grids and the buckets."""
    schemes, cells = config.schemes, sum(grid.cells**3 for grid in config.grids)
    per_cell: float = {None: 8, "sph": 16, "tsc": 28}[schemes.velocity] + (8 if schemes.density == "tsc" else 0)
    if config.survey:
        per_cell += 2 + 10 * (source.stored if schemes.density == "sph" else 1)
    return PROGRAM + _SLAB_BUFFERS + per_cell * cells + _PER_BUCKET * max(source.particles, source.randoms) / 4096


def _finding(config: Config) -> float:
    """Estimate the finder's arrays.

    The peak comes while the seeds are ranked: the density and the half-widths, and two numbers for each seed.
    """
    finest, rules, has_levels = config.grids[-1], config.rules, len(config.levels) > 1
    cells = finest.cells**3
    if rules.spheres:
        return (14 + (2 if config.write_cubes else 0) + (5 if has_levels else 0)) * cells
    frame = (finest.cells + 2 * finest.padding) ** 3 if config.periodic else cells
    seeds = _SEEDS * frame
    parents = 4 if config.survey or has_levels else 0  # bytes per cell
    listing = (10 + parents) * cells + max(4 * seeds, (1 + parents) * cells)
    ranking = (6 + parents) * cells + (8 if frame < 2**32 else 12) * seeds + 0.5 * frame
    return max(listing, ranking)


def _gridding(schemes: Schemes, particles: int, cells: int, batch: int) -> float:
    moving = schemes.velocity is not None
    per_particle, per_cell, sorted_batch = 28 if moving else 16, 16 if moving else 4, 0
    if schemes.uses_sph:
        per_particle += 18 if moving else 14
    if "tsc" in (schemes.density, schemes.velocity):
        per_cell += 4
        sorted_batch = 28 * min(particles, batch)
    return per_particle * particles + per_cell * cells + sorted_batch


def excess_for(fields: Fields, config: Config) -> float:
    """Estimate the bytes that the finder needs for these fields, beyond what it needs for a cosmic web.

    A noisy field has more seeds, more runs of void cells, and more basins. The factors are upper bounds from fields
    between a smooth web and white noise, in which up to every cell is a seed.
    """
    planes = slice(None, None, len(fields.density) // 16 + 1)
    density, expands = fields.density[planes], fields.divergence[planes] > config.thresholds.divergence
    if fields.mask is not None:
        expands &= fields.mask[planes]
    seeds = float((expands & (density < 1 + config.thresholds.centre)).mean())
    flips = max(float((expands[..., 1:] != expands[..., :-1]).mean()) - 0.08, 0.0)
    minima = float(((density[..., 1:-1] < density[..., 2:]) & (density[..., 1:-1] < density[..., :-2])).mean())
    rules, padding = config.rules, fields.grid.padding if config.periodic else 0
    frame = (1 + 2 * padding / fields.grid.cells) ** 3
    if rules.spheres:
        smoothing = max(config.smoothing / config.grids[0].spacing, 0.35)
        per_cell = 45 * flips + 25 * seeds * (3 * minima) ** 2 / smoothing**1.7
    else:
        per_cell = 12 * frame * max(seeds - _SEEDS, 0) + 20 * flips
    return per_cell * fields.density.size
