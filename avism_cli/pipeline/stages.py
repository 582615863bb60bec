"""The order of the stages for one snapshot: read, grid, find, write.

The warm-ups are tiny versions of the stages, with which helper processes compile the kernels that a run will need.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..finder.level import find_level
from ..gridding.fields import NoMass, make_fields
from ..gridding.gaussian import TracerWeights
from ..gridding.particles import Gridder, Task, grid_particles
from ..gridding.ranks import TooMany
from ..gridding.stored import Crowded
from ..model.catalogue import Found, LabelledLevel, Level, Map, Provenance
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array, Grid, Planes
from ..model.inputs import Fields, Particles, Snapshot, Source
from ..runfolder.checks import BoxSample, require_whole_box
from ..runfolder.config import Config
from ..runfolder.layout import MASK, RANDOMS, output_name
from ..runfolder.maps import Delta, Shapes, write_shapes, writing_files
from ..runfolder.origin import Origin
from ..runfolder.record import fingerprints, write_record
from ..runtime import memory, threads
from ..runtime.kernels.cache import WarmUp
from ..runtime.mpi import Team
from ..runtime.progress import stage, take_times, timing
from .budget import MemoryUse, peak_memory, rank_memory, require_room_to_find
from .gridders import Batches, GriddedRandoms, load_for_gridding
from .plan import Plan
from .stored_fields import StoredFields, describe_fields

log = logging.getLogger("avism")

_TRACERS_AT_ONCE = 2**20

_CELLS, _BOX = 16, 100.0


def process(
    plan: Plan, number: int, source: Source, team: Team | None, use: MemoryUse, kept: GriddedRandoms | None
) -> list[Level]:
    """Run one snapshot and write its files. With a team, all its ranks grid, and rank 0 does the rest."""
    config, made_from = plan.config, plan.provenance(number, source)
    in_step = team.agreeing if team else nullcontext
    with timing():
        if stored := None if team else StoredFields.find(plan, number, made_from):
            log.info("snapshot %d: the fields are taken from the map in %s", number, stored.folder)
            with stage("reading"):
                fields = stored.load(config, source, plan.folder)
        else:
            fields = _read_and_grid(config, number, source, made_from, team, use, kept)
            held = team.gather(memory.peak()) if team else [memory.peak()]
            log.info("snapshot %d: gridded; peak memory so far %s", number, ", ".join(map(memory.describe, held)))
        levels = []
        with in_step():
            if fields:
                require_room_to_find(config, source, fields[-1], use)
                facts = {**source.recorded, "run_folder": plan.way_to_inputs, **made_from}
                if config.keeps_fields:
                    facts["fields"] = list(map(describe_fields, fields))
                with plan.replacing(number, source) as draft:
                    levels = _find_and_write(fields, config, draft, number)
                    write_record(draft, number, facts)
                log.info("snapshot %d: written to %s; %s", number, plan.output, take_times())
    return levels


def _read_and_grid(
    config: Config,
    number: int,
    source: Source,
    made_from: dict[str, Any],
    team: Team | None,
    use: MemoryUse,
    kept: GriddedRandoms | None,
) -> list[Fields]:
    in_step = team.agreeing if team else nullcontext
    with in_step(), stage("reading"):
        snapshot, gridder, for_randoms = load_for_gridding(config, source, team, use)
        width = config.width_for(source.particles, source.filled)
        if width and not config.density_width:
            log.info("snapshot %d: the Gaussian has a width of %.4g Mpc; density_width overrides that", number, width)
        inputs = fingerprints(made_from)
        if kept and RANDOMS in inputs:
            key = inputs.get(MASK), inputs[RANDOMS], use.capacity, width
            for_randoms = kept.gridder(for_randoms or gridder, key)
    if team and snapshot.particles is not None:
        samples = team.gather(BoxSample.of(snapshot.particles, team.size))
        with in_step(), reading(source.files[0]):
            require_whole_box(samples, config)
    with in_step():
        try:
            origin = Origin.of(made_from["origin"]) if made_from.get("origin") else None
            return grid_snapshot(snapshot, config, source, origin, gridder, for_randoms)
        except NoMass as error:
            raise AvismError(f"{source.files[0]}: {error}") from None
        except Crowded as error:
            enough = memory.describe(peak_memory(config, source, use.threads) + 1e6, up=True)
            raise AvismError(f"{error}, or give a {Option('memory')} of {enough}, which needs no slabs") from None
        except TooMany as error:
            enough = memory.describe(1.03 * rank_memory(config, use.threads, error.count), up=True)
            raise AvismError(
                f"{source.files[0]}: the most crowded slab and its ghosts are too large for one rank; give each "
                f"rank a {Option('memory')} of {enough}, or leave {Option('split-snapshot')} out"
            ) from None


def grid_snapshot(
    snapshot: Snapshot,
    config: Config,
    source: Source,
    origin: Origin | None,
    gridder: Gridder = grid_particles,
    for_randoms: Gridder | None = None,
) -> list[Fields]:
    is_ours = not config.rules.avism_x
    width = config.width_for(source.particles, source.filled)
    task = Task(
        config.grids, config.schemes, snapshot.mask, config.periodic and is_ours, inside_only=is_ours, width=width
    )
    weights = None
    if width and snapshot.randoms is not None and (origin is None or origin.is_on_sky):
        weights = TracerWeights.of(_all_tracers(snapshot, source, config), config.grids[0], width)
    return make_fields(snapshot, task, config.cosmology, gridder, for_randoms, config.cosmic_mean, weights)


def _all_tracers(snapshot: Snapshot, source: Source, config: Config) -> Iterable[Particles]:
    """Give a survey's tracers in batches. They are read again if the snapshot holds only a part of them."""
    load = source.load_tracers
    if load is None or len(snapshot.particles or ()) == source.particles:
        return filter(None, [snapshot.particles])
    return Batches(lambda share: load(share).particles, source.particles // _TRACERS_AT_ONCE + 1, config)()


def _find_and_write(fields: list[Fields], config: Config, folder: Path, number: int) -> list[Level]:
    """Find and write the voids of each level. Each level's fields are removed from the list, to free their memory."""
    levels, found, shapes = [], None, Shapes({}, {})
    with writing_files(folder, number, config) as writer:
        while fields:
            fields[0].await_writing = writer.start_fields(Delta(fields[0].whole_density), fields[0].whole_divergence)
            if config.keeps_fields:
                writer.start_digits(fields[0].density, fields[0].mask)
            found = _find(fields[0], config, found)
            if config.no_map:
                from ..analysis.cores import add_level  # which would slow the start of every other run

                add_level(shapes, found, fields[0])
            del fields[0]
            writer.add_voids(found)
            levels.append(found.level)
    if config.no_map:
        write_shapes(folder / output_name("shapes", number), shapes)
    return levels


def find_labels(fields: list[Fields], config: Config) -> Iterator[LabelledLevel]:
    """Find the voids of each level. Each level's fields are removed from the list, to free their memory."""
    found = None
    while fields:
        found = _find(fields.pop(0), config, found)
        yield found


def find_in_memory(fields: list[Fields], config: Config, provenance: Provenance) -> list[Found]:
    """Find the voids of each level. Each level's density becomes its delta."""
    results, found = [], None
    for each in fields:
        divergence = _whole(each.whole_divergence, each)
        found = _find(each, config, found)
        delta = _whole(each.whole_density, each)
        delta -= np.float32(1)
        maps = Map(threads.whole(found.labels, np.int32).T, delta.T, divergence.T)
        results.append(Found(found.level, maps, found.cubes, provenance))
    return results


def _whole(field: Planes, fields: Fields) -> Array:
    return field[:] if fields.part == fields.grid.whole else threads.whole(field, np.float32)


def _find(fields: Fields, config: Config, above: LabelledLevel | None) -> LabelledLevel:
    """Find the voids of the level after the one `above`, or of the first level."""
    number = above.level.number + 1 if above else config.min_level
    smoothing = config.smoothing / 2 ** (number - config.min_level)
    found = find_level(fields, number, config.thresholds, config.rules, above, config.write_cubes, smoothing)
    log.info("%s", found.level)
    if fields.mask is not None:
        log.info(
            "level %d: the voids fill %.4f of the mask",
            number,
            found.level.filling_fraction / (np.count_nonzero(fields.mask) / fields.grid.cells**3),
        )
    log.info("level %d: %s", number, take_times())
    return found


def warm_ups(config: Config) -> list[WarmUp]:
    """List the warm-ups of a run. The last stage comes first, so that a helper and the run work towards each other."""
    stages: list[WarmUp] = [partial(_find_in_waves, config)]
    if config.schemes.density == "sph":
        stages.append(_deposit)
    if config.schemes.uses_sph:
        stages.append(partial(_visit_cells, config.schemes.velocity == "sph"))
    return stages


def _find_in_waves(config: Config) -> None:
    waves = np.sin(np.indices((_CELLS,) * 3, np.float32) * np.float32(4 * np.pi / _CELLS)).sum(axis=0)
    density = np.exp(waves / 2)
    mask = np.ones(waves.shape, bool) if config.survey else None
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
