"""Fitting a snapshot into the memory that there is: whole, or slab by slab from scratch files, or not at all."""

import math
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from ..config.settings import Config
from ..model.errors import AvismError, Option, message_of
from ..model.inputs import Fields, Source
from ..model.slabs import BYTES_PER_PARTICLE, MAX_HELD, MIN_HELD, SlabSizes
from ..runtime import memory
from ..runtime.drafts import require_writable
from .estimate import COMPILER, PER_THREAD, PROGRAM, excess_for, finder_memory, grids_memory, peak_memory, rank_memory

_FOR_THREADS = 0.05  # of the budget; a fixed share, so that the slabs do not depend on the number of threads
_TOLERATED = 0.03  # the share by which the estimate of the finder's memory is known to be too high
_OF_LIMIT = 0.8  # the share of the spare memory that is taken unasked; the rest is left to the file cache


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
    per_rank: int = 0  # the particles that a rank may hold, if ranks share the snapshot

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
    reason = f"it needs about {memory.describe(whole)} as a whole, but {limit} leaves {memory.describe(allowed)}"
    return MemoryUse(min(peak, size), threads, budget.scratch, capacity, sizes.slabs, disk, reason, (allowed, limit))


def plan_rank(
    config: Config, source: Source, threads: int, budget: Budget, sharers: int, parts: int, finds: bool
) -> MemoryUse:
    """Plan the memory of one of `parts` ranks that share a snapshot. One rank `finds`, and then has the node."""
    require_memory(config, source, threads, sharers=sharers, parts=parts, finds=finds, size=budget.size)
    empty = rank_memory(config, threads, 0)
    capacity = (_allowed(budget.size, threads, sharers)[0] - empty) / (rank_memory(config, threads, 1) - empty)
    return MemoryUse(0, threads, budget.scratch, allowed=_allowed(budget.size, threads, 1), per_rank=int(capacity))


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
    for needed, among in needs:
        allowed, limit = _allowed(size, threads, among)
        if needed > allowed:
            raise _too_large(config, source, needed, allowed, limit, remedy)


class TooNoisy(AvismError):
    """The fields need more memory than was planned for."""


def require_room_to_find(config: Config, source: Source, fields: Fields, use: MemoryUse) -> None:
    """Refuse fields that need too much memory. How much the finder needs shows only once the fields are known."""
    (allowed, limit), excess = use.allowed, excess_for(fields, config)
    needed = finder_memory(config, source) + excess
    if excess > _TOLERATED * needed and needed > allowed:
        what, remedy = f"{source.files[0]}: finding the voids in such noisy fields", "use fewer cells"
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
