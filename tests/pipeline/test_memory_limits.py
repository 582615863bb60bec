"""Every method keeps to the budget, or names one that works."""

import re
import sys

import numpy as np
import pytest
from support import AVISM, MPIEXEC, assert_same_fields, avism, cell_centres, refuses, run, succeeds
from writers.run_folders import add_mask, add_randoms, grid_run, particle_run

import avism_cli
from avism_cli.gridding import tsc
from avism_cli.model.grid import Grid
from avism_cli.runtime import memory

PEAK = "import atexit; from avism_cli.runtime import memory; atexit.register(lambda: print(f'peak {memory.peak()};'));"


def run_within(size, folder, *options, ranks=0):
    """The run keeps to the budget, or else its refusal names one that it keeps to. Returns whether it was refused."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable] if ranks else [sys.executable]
    arguments = "-c", f"{PEAK}from avism_cli.cli import main; main()", "run", *options
    for attempt in range(4):
        done = avism(*arguments, "--memory", f"{size}M", cwd=folder, command=command)
        if done.returncode == 0:
            peaks = list(map(int, re.findall(r"peak (\d+);", done.stdout)))
            assert len(peaks) == max(ranks, 1) and max(peaks) <= size * 1e6
            return attempt > 0
        larger = int(re.search(r"(?:needs about|--memory of) (\d+) MB", done.stderr)[1])
        # Only a need that shows during the run can follow another refusal.
        assert larger > size and (attempt == 0 or re.search("noisy|crowded slab", done.stderr))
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
@pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")
@pytest.mark.parametrize(
    ("density", "velocity", "survey", "levels"),
    [
        ("sph", "sph", False, 1),
        ("sph", None, True, 2),
        ("sph", "tsc", True, 1),
        ("tsc", "tsc", False, 1),
        ("tsc", "tsc", True, 2),
        ("gaussian", "tsc", False, 2),
        ("gaussian", "tsc", True, 1),
        ("gaussian", None, False, 1),
        ("gaussian", None, True, 2),
    ],
)
def test_every_route_keeps_to_its_budget_and_gives_the_same_fields(density, velocity, survey, levels, random, tmp_path):
    count, cells = (2_400_000, 96 // levels) if density == "sph" else (600_000, 192 // levels)
    position = random.uniform(-40, 40, (3, count))
    position += 2 * np.sin(position[::-1] * np.pi / 10) * (1 - (position / 40) ** 2)
    flow = 300 * np.sin(position * np.pi / 10) if velocity else []
    columns = np.float32([*position, *flow, np.full(count, 1e10)])
    settings = {"density_scheme": density, "velocity_scheme": velocity or "sph", "max_level": levels - 1}
    particle_run(tmp_path, columns, coarse_size=(cells,) * 3, periodic=not survey, survey=survey, **settings)
    if survey:
        add_mask(tmp_path, cell_centres(cells)[2] < 5)
        add_randoms(tmp_path, random)
    run(tmp_path, method="isotropic")
    method, serial = ("--method", "isotropic"), avism_cli.Output(tmp_path)
    budget = 135
    if density == "sph":
        budget = 235 if velocity else 200
        assert "slabs" in succeeds("check", *method, "--memory", f"{budget}M", cwd=tmp_path).stdout
    run_within(budget, tmp_path, *method, "--output-dir", "slabs")
    assert run_within(135, tmp_path, *method, "--output-dir", "split", "--split-snapshot", ranks=levels + 2)
    for name in ("slabs", "split"):
        assert_same_fields(avism_cli.Output(tmp_path / name), serial, 3e-5, 0)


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
