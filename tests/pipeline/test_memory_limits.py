"""Every method keeps to the budget, or names one that works."""

import re
import sys

import numpy as np
import pytest
from support import AVISM, avism, refuses
from writers.run_folders import grid_run, particle_run

import avism_cli
from avism_cli.gridding import tsc
from avism_cli.model.grid import Grid
from avism_cli.runtime import memory

PEAK = "import atexit; from avism_cli.runtime import memory; atexit.register(lambda: print('peak', memory.peak()));"


def run_within(size, folder, *options):
    """The run keeps to the budget, or else its refusal names one that it keeps to. Returns whether it was refused."""
    for attempt in range(3):
        program = f"{PEAK}from avism_cli.cli import main; main()"
        done = avism("-c", program, "run", "--memory", f"{size}M", *options, cwd=folder, command=[sys.executable])
        if done.returncode == 0:
            assert int(done.stdout.rpartition("peak ")[2]) <= size * 1e6
            return attempt > 0
        larger = int(re.search(r"(?:needs about|--memory of) (\d+) MB", done.stderr)[1])
        assert larger > size and attempt < 1 + ("noisy" in done.stderr)
        size = larger
    raise AssertionError(done.stderr)


def awkward(kind, random):
    """Delta on 128^3 cells."""
    noise = random.normal(size=(128,) * 3).astype("f4")
    if kind == "clustered":
        modes = np.fft.rfftn(noise)
        modes[10:-10] = modes[:, 10:-10] = modes[:, :, 10:] = 0
        noise = np.fft.irfftn(modes).astype("f4") / np.fft.irfftn(modes).std()
    return np.float32(-0.9 + 0.01 * noise if kind == "empty" else np.exp(1.5 * noise - 1.1) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noisy", "clustered", "empty"])
def test_every_method_keeps_to_its_budget_or_names_one_that_works(kind, random, tmp_path):
    avism_cli.convert_grid(
        awkward(kind, random), tmp_path, axes="xyz", box=2000, length_unit="mpc", periodic=True, method="avism"
    )
    refused = [run_within(175, tmp_path, "--method", name) for name in ("avism", "isotropic", "fortran")]
    assert refused[-1] == (kind != "clustered")


@pytest.mark.slow
def test_the_advice_for_a_hollow_shell_works(random, tmp_path):
    points = random.normal(size=(3, 1500000))
    points *= 30 / np.linalg.norm(points, axis=0)
    particle_run(tmp_path, np.float32([*points, *(0 * points), np.full(points.shape[1], 1e10)]), coarse_size=(9, 9, 9))
    assert run_within(190, tmp_path, "--method", "fortran")


def test_the_sums_of_the_velocity_are_gone_while_the_voids_are_found():
    sums = tsc.new_sums(Grid(160, 1.0, True), True)
    sums += 1
    before = memory.resident()
    tsc.release_velocity(sums[0])
    assert before - memory.resident() > 0.95 * sums[1:].nbytes and (sums[0] == 1).all()


def test_a_compilation_beyond_the_budget_is_named(tmp_path, fields):
    folder, cold = grid_run(tmp_path, fields), {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    refuses(["compiling the kernels needs", "avism warmup"], "run", "--memory", "200M", cwd=folder, env=cold)
    limited = ["bash", "-c", 'ulimit -v 600000; exec "$@"', "bash", *AVISM]
    refuses("compiling the kernels needs", "run", "--threads", 1, cwd=folder, env=cold, command=limited)


def test_the_memory_of_a_slurm_job_and_a_cgroups_soft_limit_count(tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/job\n")
    (tmp_path / "sys/fs/cgroup/job").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/job/memory.high").write_text("900000000\n")
    assert memory.limit(1, root=tmp_path) == (9e8, "the cgroup's limit")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "200")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert memory.limit(1, root=tmp_path) == (800 * 2**20, "SLURM_MEM_PER_CPU")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "600")
    assert memory.limit(1, 2, tmp_path) == (300 * 2**20, "SLURM_MEM_PER_NODE")
