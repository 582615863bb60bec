"""A run over many snapshots: checking them first, resuming, going on after a failure, and sharing them among ranks."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from avism_cli import __version__

from ..model.catalogue import Level, Levels
from ..model.errors import AvismError, Option, message_of
from ..model.inputs import Source
from ..model.parameters import Method
from ..model.units import public
from ..runfolder.layout import CONFIG, output_name
from ..runfolder.listings import read_levels
from ..runfolder.record import outputs_of
from ..runtime import memory, progress, threads, together
from ..runtime.mpi import SharedError, Team
from ..sources.files import StrPath
from .budget import PER_THREAD, PROGRAM, MemoryUse, TooNoisy, plan_memory, plan_rank, require_room_to_compile
from .plan import Plan, make_plan

log = logging.getLogger("avism")

_PER_SNAPSHOT = 30e6  # bytes: freed blocks that the C library keeps, and the writer's buffers


@public()
def run(
    config: StrPath = CONFIG,
    *,
    output_dir: StrPath | None = None,
    snapshots: Iterable[int] | None = None,
    method: Method | None = None,
    settings: Mapping[str, object] | None = None,
    threads: int | None = None,
    map_records: bool = False,
    resume: bool = False,
    keep_going: bool = False,
    shard: tuple[int, int] | None = None,
    memory: str | float | None = None,
    scratch: StrPath | None = None,
    at_once: int | None = None,
    no_map: bool = False,
    overwrite: bool = False,
) -> dict[int, list[Level]]:
    """Find the voids of every snapshot that a config names and write their files, as `avism run` does.

    If the folder has the fields of an earlier run with the same inputs and gridding, these are searched again.
    Progress goes to the logger "avism".

    Parameters
    ----------
    config : path
        A run folder, or its voids.dat.
    output_dir : path, optional
        The folder to write to. The default is output_files/ in the run folder.
    snapshots : list of int, optional
        The snapshots' numbers, in place of the config's.
    method : {"avism", "isotropic", "fortran"}, optional
        The method, in place of the config's.
    settings : dict, optional
        Settings that override the config by name, such as ``{"cells": 256, "neighbours": 20}``.
    threads : int, optional
        The number of threads. The default is the first of NUMBA_NUM_THREADS, OMP_NUM_THREADS and SLURM_CPUS_PER_TASK
        that is set, or else the number of CPUs that the process may use.
    map_records : bool
        Write the map as Fortran records.
    resume : bool
        Skip the snapshots that were finished with the same settings and inputs.
    keep_going : bool
        Go on after a bad snapshot, and raise the error at the end.
    shard : pair of int, optional
        With (I, N), take every N-th snapshot. I runs from 0 or from 1.
    memory : str or float, optional
        The memory budget in bytes, or as text such as "4G". Particles that need more are gridded slab by slab.
    scratch : path, optional
        The folder for the slabs' files. The default is the output folder.
    at_once : int, optional
        The number of snapshots that share the threads. The default is one for every four threads, as the memory allows.
    no_map : bool
        Write no map, but keep what `export`, `select`, `size_function`, `spheres` and `correlate` need of it. For a
        grid, the last two need the map itself.
    overwrite : bool
        Replace results that this run would not write again, such as those of avism.x or of other settings. By default,
        they are moved into a subfolder.

    Returns
    -------
    dict
        For each snapshot's number, a list with a `Level` for each level.

    Examples
    --------
    >>> levels = avism_cli.run("demo/config/voids.dat", settings={"cells": 64})[1]
    >>> largest = levels[0].voids["radius"].max()
    """
    plan = make_plan(
        config,
        output_dir=output_dir,
        snapshots=snapshots,
        shard=shard,
        settings=settings,
        memory=memory,
        scratch=scratch,
        method=method,
        map_records=map_records,
        no_map=no_map,
        overwrite=overwrite,
    )
    return run_batch(plan, threads, resume, keep_going, at_once=at_once)


def run_batch(
    plan: Plan,
    requested_threads: int | None,
    resume: bool,
    keep_going: bool,
    team: Team | None = None,
    split: bool = False,
    at_once: int | None = None,
) -> dict[int, list[Level]]:
    """Run the snapshots of this process, and return their levels. With `split`, the team shares every snapshot."""
    in_step = team.agreeing if team else nullcontext
    on_node, on_cpus = team.neighbours() if team else threads.srun_neighbours()
    splitting = team if split else None  # the team, if its ranks share every snapshot
    leads = splitting is None or splitting.rank == 0
    numbers = plan.snapshots[team.rank :: team.size] if team and not split else plan.snapshots
    failures = _Failures(keep_going, shared_only=split)
    results: dict[int, list[Level]] = {}
    sources: dict[int, Source] = {}
    uses: dict[int, MemoryUse] = {}

    with in_step():
        count, reason = threads.choose(requested_threads, on_cpus)
        plural = "s" if count > 1 else ""
        log.info("avism %s, method %s, %d thread%s (%s)", __version__, plan.config.method, count, plural, reason)
        cpus = threads.cpu_count()
        if count > max(1, cpus // on_cpus):
            asked = f"{count} threads" + (f" on each of {on_cpus} ranks" if on_cpus > 1 else "")
            log.warning(
                "%s are more than the %d CPUs that they may use; ask for more CPUs, or set fewer --threads", asked, cpus
            )
        if splitting:
            _require_splittable(plan, splitting)
    with in_step():
        for number in numbers:
            with failures.catching(number), splitting.agreeing() if splitting else nullcontext():
                source = plan.open(number)
                if leads:
                    outputs_of(plan.output, number).tidy()
                    if resume and plan.is_finished(number, source):
                        log.info("snapshot %d: finished already, skipped", number)
                        results[number] = read_levels(plan.output / output_name("voids", number))
                uses[number] = MemoryUse(0, count, plan.budget.scratch)
                if number not in results and splitting:
                    uses[number] = plan_rank(plan.config, source, count, plan.budget, on_node, splitting.size, leads)
                elif number not in results:
                    uses[number] = plan_memory(plan.config, source, count, plan.budget, on_node)
                sources[number] = source
    with in_step():
        if sources:
            plan.require_output_folder()
        plan.advise(sources.values())
    done = set(splitting.gather(list(results))[0] if splitting else results)

    pending = {number: source for number, source in sources.items() if number not in {*done, *failures.messages}}
    if pending:
        sharing = _share_threads(
            plan, [uses[number] for number in pending], count, on_node, 1 if splitting else at_once
        )
        results |= _run_snapshots(plan, pending, uses, sharing, failures, team, splitting)
    failures.report(team)
    return {number: Levels(results[number]) for number in sorted(results)}


def _share_threads(
    plan: Plan, uses: list[MemoryUse], thread_count: int, sharers: int, wanted: int | None
) -> together.Sharing:
    """Choose how many snapshots to run at once. One that is gridded in slabs takes all the memory that there is."""
    allowed = memory.limit(thread_count, sharers)[0]
    if plan.budget.size is None and not wanted:
        allowed *= together.OF_LIMIT
    spare = min(allowed, plan.budget.size or math.inf) - PROGRAM - PER_THREAD * thread_count
    each = max(math.inf if use.capacity else use.peak - PROGRAM - PER_THREAD * use.threads for use in uses)
    return together.Sharing.of(len(uses), thread_count, max(each, 0) + _PER_SNAPSHOT, spare, wanted)


def _run_snapshots(
    plan: Plan,
    sources: dict[int, Source],
    uses: dict[int, MemoryUse],
    sharing: together.Sharing,
    failures: "_Failures",
    team: Team | None,
    splitting: Team | None,
) -> dict[int, list[Level]]:
    from ..runtime.kernels.cache import (
        compiling_ahead,
        on_miss,  # these load LLVM, which the checks have done without
    )
    from .gridders import keeping_randoms
    from .stages import process, warm_ups

    results: dict[int, list[Level]] = {}

    postponed: list[int] = []

    def run_one(number: int, at_once: int = sharing.at_once) -> None:
        source, use = sources[number], uses[number]
        if at_once > 1:
            share = PROGRAM + (use.allowed[0] - PROGRAM - PER_THREAD * use.threads) / at_once - _PER_SNAPSHOT
            use = replace(use, threads=min(use.threads, sharing.threads), allowed=(share, ""))
        log.info("snapshot %d: reading %s, z = %.4g", number, source.files[0], source.redshift)
        if use.capacity:
            log.info("snapshot %d: %s", number, use)
        if use.threads < sharing.threads:
            log.info("snapshot %d: the memory allows only %d threads", number, use.threads)
        with failures.catching(number), threads.limited_to(use.threads):
            try:
                results[number] = process(plan, number, source, splitting, use, randoms)
            except TooNoisy:
                if at_once == 1:
                    raise
                log.info("snapshot %d: its noisy fields need more memory, so it runs alone after the others", number)
                postponed.append(number)

    largest = max((uses[number] for number in sources), key=lambda use: use.peak)
    largest = replace(largest, peak=largest.peak * sharing.at_once)
    with (
        keeping_randoms(plan.budget.scratch, len(sources) > 1 and not splitting) as randoms,
        on_miss(lambda: require_room_to_compile(plan.budget, sharing.threads)),
        compiling_ahead(warm_ups(plan.config), 0 if team else _helpers(plan, largest)),
    ):
        names = [f"snapshot {number}" for number in sources]
        list(together.each(run_one, sources, names, sharing, ahead=len(sources)))
        for number in sorted(postponed):
            with progress.about(f"snapshot {number}"):
                run_one(number, 1)
    return results


def _helpers(plan: Plan, use: MemoryUse) -> int:
    """Count the other processes that may compile kernels, on the cores and in the memory that the run spares."""
    from ..runtime.kernels.cache import HELPER_MEMORY

    spare = min(memory.limit(use.threads)[0], plan.budget.size or math.inf) - use.peak - HELPER_MEMORY
    return int(min(use.threads - 1, threads.cpu_count() - 1, spare // HELPER_MEMORY))


def _require_splittable(plan: Plan, team: Team) -> None:
    if plan.config.has_mesh:
        raise AvismError(f"{plan.path}: --split-snapshot is for binary particles and HDF5 snapshots; use --mpi alone")
    if team.size > plan.config.grids[0].cells:
        raise AvismError(
            f"{plan.path}: {plan.config.grids[0].cells} planes are too few for {team.size} ranks; use fewer"
        )


class _Failures:
    """The snapshots that went wrong. Ranks that share a snapshot can only go on after an error that all have seen."""

    def __init__(self, keep_going: bool, shared_only: bool) -> None:
        self._survivable = (SharedError if shared_only else AvismError) if keep_going else ()
        self.messages: dict[int, str] = {}

    @contextmanager
    def catching(self, number: int) -> Iterator[None]:
        try:
            yield
        except self._survivable as error:
            log.warning("snapshot %d failed, going on: %s", number, error)
            self.messages[number] = message_of(error)

    def report(self, team: Team | None) -> None:
        messages = {
            n: text for part in (team.gather(self.messages) if team else [self.messages]) for n, text in part.items()
        }
        if messages:
            listed = ", ".join(map(str, sorted(messages)))
            first = messages[min(messages)]
            text = f"failed snapshots: {listed}; mend them and use {Option('resume')}. The first: {first}"
            raise SharedError(text) if team else AvismError(text)
