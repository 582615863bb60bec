"""The order of the stages for one snapshot: read, grid, find, write."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial

from ..config import Config
from ..finder.level import find_level
from ..gridding.fields import NoMass, make_fields
from ..gridding.particles import Gridder, Task, grid_in_batches, grid_particles
from ..gridding.slabs import grid_in_slabs
from ..model.catalogue import Found, Level
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.inputs import Fields, Particles, Snapshot
from ..model.parameters import Method
from ..outputs.provenance import write_record
from ..outputs.staging import staged
from ..outputs.writer import write_levels
from ..readers import Share, Source
from ..runtime import memory
from ..runtime.mpi import Team
from ..runtime.progress import stage, take_times, timing, track
from .plan import Plan

log = logging.getLogger("avism")


def process(plan: Plan, number: int, source: Source, team: Team | None) -> list[Level]:
    """Run one snapshot and write its files. With a team, all its ranks grid, and rank 0 does the rest."""
    config, made_from = plan.config, plan.provenance(source)
    in_step = team.agreeing if team else nullcontext
    with timing():
        with in_step(), stage("reading"):
            snapshot, gridder = _load(config, source, team)
        _warn_if_sparse(config, source.particles, snapshot.mask)
        with in_step():
            try:
                fields = grid_snapshot(snapshot, config, plan.method, gridder)
            except NoMass as error:
                raise AvismError(f"{source.files[0]}: {error}") from None
        del snapshot
        held = team.gather(memory.peak()) if team else [memory.peak()]
        log.info("snapshot %d: gridded; peak memory so far %s", number, ", ".join(map(memory.describe, held)))

        levels = []
        with in_step():
            if fields:
                with staged(plan.output, number) as draft:
                    levels = write_levels(
                        draft, number, config, find_levels(fields, config, plan.method), plan.map_records
                    )
                    write_record(draft, number, made_from, source.redshift, plan.way_to_inputs)
                log.info("snapshot %d: written to %s; %s", number, plan.output, take_times())
    return levels


def _load(config: Config, source: Source, team: Team | None) -> tuple[Snapshot, Gridder]:
    """This process's part of the snapshot, or its first batch, and the way to grid it."""
    if team:
        return source.load(Share(team.rank, team.size)), partial(grid_in_slabs, team)
    batches = config.batches(source.particles)

    def later_batches() -> Iterator[Particles]:
        for index in track(range(1, batches), batches - 1, "batches"):
            with stage("reading"):
                particles = source.load(Share(index, batches)).particles
            yield particles or Particles.empty(0, False)

    return source.load(Share(0, batches)), partial(grid_in_batches, later_batches()) if batches > 1 else grid_particles


def grid_snapshot(
    snapshot: Snapshot, config: Config, method: Method, gridder: Gridder = grid_particles
) -> list[Fields]:
    task = Task(config.grids, config.schemes, snapshot.mask, wraps=config.periodic and method == "stable")
    return make_fields(snapshot, task, config.cosmology, gridder)


def find_levels(fields: list[Fields], config: Config, method: Method) -> Iterator[Found]:
    """Voids in voids, from the coarsest level on. This empties `fields`, to free each level once it is done."""
    found = None
    for number in config.levels:
        found = find_level(fields.pop(0), number, config.thresholds, method, found, config.write_cubes)
        level, radii = found.level, found.level.voids["radius"]
        sizes = f", radii {radii.min():.2f} to {radii.max():.2f} Mpc" if len(radii) else ""
        log.info("level %d: %d voids, filling fraction %.4f%s", number, len(radii), level.filling_fraction, sizes)
        log.info("level %d: %s", number, take_times())
        yield found


def _warn_if_sparse(config: Config, particles: int, mask: Array | None) -> None:
    filled = 1.0 if mask is None else float(mask.mean())
    for number, grid in zip(config.levels, config.grids, strict=True):
        per_cell = particles / (filled * grid.cells**3)
        if 0 < per_cell < 0.1:
            log.warning(
                "level %d has %.2g particles per cell, below 0.1; a coarser grid would be sounder", number, per_cell
            )
        if config.schemes.uses_sph and per_cell / config.neighbours < 0.01:
            log.warning(
                "level %d has %.2g particles per cell and neighbour, below 0.01; "
                "the fields are smoothed over many cells",
                number,
                per_cell / config.neighbours,
            )
