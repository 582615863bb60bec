"""Fitting a snapshot into the memory that there is: whole, or slab by slab from scratch files, or not at all.

The peak is estimated from the arrays that each stage holds.
"""

import math
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

from ..gridding.ranks import Capacity
from ..model.errors import AvismError, Option, message_of
from ..model.inputs import BYTES_PER_PARTICLE, MAX_HELD, MIN_HELD, Fields, SlabSizes, Source
from ..model.parameters import Schemes
from ..runfolder.config import Config
from ..runtime import memory
from ..runtime.drafts import require_writable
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

_FOR_THREADS = 0.05  # of the budget; a fixed share, so that the slabs do not depend on the number of threads
_TOLERATED = 0.03  # the share by which the estimate of the finder's memory is known to be too high
_OF_LIMIT = 0.8  # the share of the spare memory that is taken unasked; the rest is left to the file cache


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
    stages = [PROGRAM + gridding + mask]
    if finds:
        stages.append(finder_memory(config, source))
    if finds and parts > 1:
        stages.append(_gathering(config, source, parts) + mask)
    return PER_THREAD * threads + max(stages)


def rank_memory(config: Config, threads: int, held: int) -> float:
    """Estimate the peak of a rank that holds so many particles of a shared snapshot, with its ghosts and planes."""
    deposit = 4 * sum(grid.cells**3 for grid in config.grids) if config.schemes.density == "sph" else 0  # whole grids
    mask = config.grids[0].cells ** 3 if config.survey else 0
    per_particle = _gridding(config.schemes, 1, 0, 0) + _EXCHANGE
    return PROGRAM + _MPI + PER_THREAD * threads + deposit + mask + held * per_particle


def _gathering(config: Config, source: Source, parts: int) -> float:
    """Estimate the peak of the rank that gathers the grids of all, without its threads."""
    schemes, cells = config.schemes, sum(grid.cells**3 for grid in config.grids)
    own = 4 * min(1.0, 2 / parts) * schemes.uses_sph  # one field of its own slab, beside the whole one
    return PROGRAM + _MPI + (_per_cell(schemes) + own + (10 if source.randoms else 0)) * cells


def _per_cell(schemes: Schemes) -> int:
    """Give the bytes of a cell while its sums, its mass and its divergence are all held."""
    if schemes.velocity == "tsc":
        return 28 if schemes.density == "sph" else 24
    return 20 if schemes.velocity == "sph" else 4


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
    density = fields.density[planes]
    expands = fields.divergence[planes] > config.thresholds.divergence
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


@dataclass(frozen=True)
class Budget:
    """What the user allows each process, in bytes, and the folder for scratch files."""

    size: float | None
    scratch: Path


@dataclass(frozen=True)
class MemoryUse:
    """How a snapshot is going to be run."""

    peak: float
    threads: int
    scratch: Path
    capacity: int = 0  # the particles held at a time, or 0 if the snapshot needs no slabs
    slabs: int = 0
    disk: int = 0
    reason: str = ""  # for the slabs
    allowed: tuple[float, str] = (math.inf, "")  # the bytes that the snapshot may take, and what sets them
    per_rank: Capacity = field(default_factory=Capacity)  # if ranks share the snapshot

    def __str__(self) -> str:
        on_disk = f"{self.slabs} slabs, with {memory.describe(self.disk)} of scratch files in {self.scratch}"
        return f"{self.reason}, so it is gridded in {on_disk if self.disk else 'batches'}"


def plan_memory(config: Config, source: Source, threads: int, budget: Budget, sharers: int = 1) -> MemoryUse:
    """Plan the memory of a process that has a snapshot to itself, on a node that `sharers` processes use."""
    allowed, limit = _allowed(budget.size, threads, sharers)
    whole = peak_memory(config, source, 0)
    if whole + PER_THREAD <= allowed:
        threads = min(threads, int((allowed - whole) // PER_THREAD))
        return MemoryUse(peak_memory(config, source, threads), threads, budget.scratch, allowed=(allowed, limit))
    if config.has_mesh:
        require_memory(config, source, threads, sharers=sharers, size=budget.size)

    grids, finder = grids_memory(config, source), finder_memory(config, source)
    min_held = max(MIN_HELD, 64 * config.schemes.neighbours)
    minimum = max(grids + min_held * BYTES_PER_PARTICLE, finder) / (1 - _FOR_THREADS)
    if minimum > allowed:
        raise _too_large(config, source, min(minimum, whole + PER_THREAD), allowed, limit, "use fewer cells")
    size = allowed if allowed == budget.size else minimum + _OF_LIMIT * (allowed - minimum)
    capacity = min(max(int(((1 - _FOR_THREADS) * size - grids) / BYTES_PER_PARTICLE), min_held), MAX_HELD)
    threads = min(threads, max(1, int(_FOR_THREADS * size // PER_THREAD), 2))
    sizes = SlabSizes(source.particles, capacity)
    disk = max(
        sizes.disk(config.schemes.velocity == "sph") if config.schemes.uses_sph else 0,
        SlabSizes(source.randoms, capacity).disk(False) if source.randoms and config.schemes.density == "sph" else 0,
    )
    _require_room(budget.scratch, disk * sharers)
    peak = max(grids + capacity * BYTES_PER_PARTICLE, finder) + threads * PER_THREAD
    if disk and memory.holds_files_in_memory(budget.scratch):
        what = f"{budget.scratch} is on tmpfs, whose files count as memory, so a run with its scratch files there"
        memory.require(peak + disk, what, f"name a folder on a disk with {Option('scratch')}", threads, sharers)
    reason = f"it needs about {memory.describe(whole)} as a whole, but {limit} leaves {memory.describe(allowed)}"
    return MemoryUse(min(peak, size), threads, budget.scratch, capacity, sizes.slabs, disk, reason, (allowed, limit))


def plan_rank(
    config: Config, source: Source, threads: int, budget: Budget, sharers: int, parts: int, finds: bool
) -> MemoryUse:
    """Plan the memory of one of `parts` ranks that share a snapshot. One rank `finds`, and then has the node."""
    require_memory(config, source, threads, sharers=sharers, parts=parts, finds=finds, size=budget.size)
    empty = rank_memory(config, threads, 0)
    per_particle = rank_memory(config, threads, 1) - empty
    per_plane = _per_cell(config.schemes) * sum(grid.cells**3 for grid in config.grids) / config.grids[0].cells
    spare = _allowed(budget.size, threads, sharers)[0] - empty
    capacity = Capacity(int(spare / per_particle), per_plane / per_particle)
    return MemoryUse(0, threads, budget.scratch, allowed=_allowed(budget.size, threads, 1), per_rank=capacity)


def require_memory(
    config: Config,
    source: Source,
    threads: int,
    *,
    sharers: int = 1,
    parts: int = 1,
    finds: bool = True,
    size: float | None = None,
) -> None:
    """Refuse a snapshot that cannot fit whole. It is split among `parts` ranks, and only one of them `finds`."""
    remedy = "lower max_level" if config.has_mesh else "use fewer cells"
    if parts > 1:
        remedy += ", more nodes, or no --split-snapshot, so that each snapshot is gridded slab by slab"
    elif config.kind == "grid" and config.min_level == config.max_level:
        remedy = (
            f"use block means, with {Option('set')} min_level={config.min_level - 1} "
            f"{Option('set')} max_level={config.max_level - 1}"
        )
    needs = [(peak_memory(config, source, threads, parts, parts == 1), sharers)]
    if parts > 1 and finds:  # by then the node's other ranks have given up their memory
        needs.append((peak_memory(config, source, threads, parts), 1))
    short = [(needed, *_allowed(size, threads, among)) for needed, among in needs]
    if short := [(needed, allowed, limit) for needed, allowed, limit in short if needed > allowed]:
        raise _too_large(config, source, *max(short), remedy)


class TooNoisy(AvismError):
    """The fields need more memory than was planned for."""


def require_room_to_find(config: Config, source: Source, fields: Fields, use: MemoryUse) -> None:
    """Refuse fields that need too much memory. How much the finder needs shows only once the fields are known."""
    (allowed, limit), excess = use.allowed, excess_for(fields, config)
    needed = finder_memory(config, source) + excess
    if excess > _TOLERATED * needed and needed > allowed:
        what = f"{source.files[0]}: finding the voids in such noisy fields"
        remedy = "use fewer cells"
        raise TooNoisy(message_of(memory.shortage(what, 1.02 * needed, allowed, limit, remedy)))


def require_room_to_compile(budget: Budget, threads: int) -> None:
    """Refuse to compile without enough memory. The compiler needs more memory than a small run does."""
    allowed, limit = _allowed(budget.size, threads, 1)
    needed = max(memory.resident(), PROGRAM) + (0 if "numba" in sys.modules else COMPILER)
    if needed > allowed:
        raise memory.shortage(
            "compiling the kernels", needed + 20e6, allowed, limit, "run `avism warmup` once beforehand"
        )


def _allowed(size: float | None, threads: int, sharers: int) -> tuple[float, str]:
    system = memory.limit(threads, sharers)
    return (size, Option("memory")) if size is not None and size <= system[0] else system


def _too_large(config: Config, source: Source, needed: float, allowed: float, limit: str, remedy: str) -> AvismError:
    what = f"{source.files[0] if source.files else 'the input'}: a run with {config.grids[-1].cells} cells a side"
    return memory.shortage(what, needed, allowed, limit, remedy)


def _require_room(folder: Path, needed: int) -> None:
    if needed:
        require_writable(folder / "scratch", makes_folders=True)
        free = shutil.disk_usage(next(filter(Path.exists, (folder, *folder.absolute().parents)))).free
        if needed > free:
            raise AvismError(
                f"{folder}: the scratch files need {memory.describe(needed)}, but only {memory.describe(free)} are "
                f"free; free some space there, or name another folder with {Option('scratch')}"
            )
