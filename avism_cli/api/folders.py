"""Running the finder on a run folder."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from ..folder.layout import CONFIG
from ..formats.arguments import public
from ..formats.files import StrPath
from ..jobs.batch import run_batch
from ..jobs.plan import make_plan, with_options
from ..model.catalogue import Level
from ..model.methods import Method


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
) -> dict[int, list[Level]]:
    """Find the voids of every snapshot that a config names and write their files, as `avism run` does.

    Progress goes to the logger "avism".

    Parameters
    ----------
    config : path
        The run folder's voids.dat.
    output_dir : path, optional
        The folder to write to. The default is output_files/ in the run folder.
    snapshots : list of int, optional
        The snapshots' numbers, in place of the config's.
    method : {"avism", "isotropic", "stable", "basins"}, optional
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
        Write no map, but keep what `export`, `select`, `size_function`, `spheres` and `correlate` need of it.

    Returns
    -------
    dict
        For each snapshot's number, a list with a `Level` for each level.

    Examples
    --------
    >>> levels = avism_cli.run("demo/config/voids.dat", settings={"cells": 64})[1]
    >>> largest = levels[0].voids["radius"].max()
    """
    output = None if output_dir is None else Path(output_dir)
    given = with_options(settings, method=method, map_records=map_records, no_map=no_map)
    plan = make_plan(Path(config), output, snapshots, shard, given, memory, None if scratch is None else Path(scratch))
    return run_batch(plan, threads, resume, keep_going, at_once=at_once)
