"""Containers, SLURM's tasks, NFS, and the plain path's cache."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import refuses, run, succeeds, write
from writers.run_folders import grid_run, particle_run

from avism_cli.runtime import threads

KERNEL = """
import numpy as np
from avism_cli.runtime.kernels import jit
print(jit.Kernel(jit._self_check)(np.ones((3, 2)), (1, 0.5)))
"""


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/pod/job", {"pod/cpu.max": "150000 100000", "pod/job/cpu.max": "max 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("4:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "400000\n", "cpu/job/cpu.cfs_period_us": "100000\n"}, 4),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_follow_a_cgroups_quota(membership, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(threads, "usable_cpus", lambda: set(range(64)))
    write(tmp_path / "proc/self/cgroup", f"{membership}\n".encode())
    for name, text in files.items():
        write(tmp_path / "sys/fs/cgroup" / name, text.encode())
    assert threads.cpu_count(tmp_path) == expected


def test_the_tasks_of_srun_share_the_nodes_memory(tmp_path, fields):
    job = {"SLURM_MEM_PER_NODE": 400, "SLURM_STEP_TASKS_PER_NODE": "8(x2),1"}
    refuses("SLURM_MEM_PER_NODE leaves 52 MB", "run", cwd=grid_run(tmp_path, fields), env=job | {"SLURM_NODEID": 1})
    succeeds("run", cwd=tmp_path, env=job | {"SLURM_NODEID": 2})


def test_the_shell_of_srun_has_the_jobs_memory_but_a_step_from_that_shell_shares_it(tmp_path, fields):
    job = {"SLURM_MEM_PER_NODE": 400, "SLURM_STEP_TASKS_PER_NODE": 8, "SLURM_PTY_PORT": 40001}
    terminal, folder = os.openpty(), grid_run(tmp_path, fields)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as task:
        refuses("leaves 52 MB", "run", cwd=folder, env=job | {"SLURM_TASK_PID": task.pid})
    with subprocess.Popen(["sleep", "60"], stdin=terminal[1]) as shell:
        succeeds("run", cwd=folder, env=job | {"SLURM_TASK_PID": shell.pid})
        shell.kill()
    for descriptor in terminal:
        os.close(descriptor)


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs a tmpfs")
def test_scratch_files_on_tmpfs_count_as_the_jobs_memory(tmp_path, random):
    particle_run(tmp_path, np.float32([*random.uniform(-40, 40, (6, 2_000_000)), np.full(2_000_000, 1e10)]))
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        options = "check", "--memory", "200M", "--scratch", scratch
        refuses(["tmpfs", "--scratch"], *options, cwd=tmp_path, env={"SLURM_MEM_PER_NODE": 200})
        assert "scratch files" in succeeds(*options, cwd=tmp_path, env={"SLURM_MEM_PER_NODE": 400}).stdout


def test_a_run_is_repeated_on_nfs_while_its_old_map_is_open(tmp_path, fields, monkeypatch):
    expected, unlink = run(grid_run(tmp_path, fields)), os.unlink

    def as_on_nfs(path, *, dir_fd=None):
        """A client cannot remove a file that is open. It gives the file another name, which stays until the close."""
        if not os.path.samestat(os.stat(path, dir_fd=dir_fd), held):
            return unlink(path, dir_fd=dir_fd)
        if Path(path).name.startswith(".nfs"):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        os.rename(path, Path(path).with_name(".nfs01"), src_dir_fd=dir_fd, dst_dir_fd=dir_fd)

    with (tmp_path / "output_files/map00001").open("rb") as file, monkeypatch.context() as patch:
        held = os.fstat(file.fileno())
        patch.setattr(os, "unlink", as_on_nfs)
        assert run(tmp_path) == run(tmp_path) == expected
        assert list(tmp_path.rglob(".nfs01"))
    assert run(tmp_path) == expected and not list(tmp_path.glob("output_files/.*"))


def test_the_plain_path_survives_its_cache(tmp_path):
    def call(before=""):
        env = {"AVISM_KERNELS": "numba", "NUMBA_CACHE_DIR": tmp_path, "PYTHONDONTWRITEBYTECODE": 1}
        assert succeeds("-c", before + KERNEL, command=[sys.executable], env=env).stdout == "(2, 0.5)\n"

    call("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    call()
    for suffix, kept in (("nbc", 200), ("nbi", 0)):
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(path.read_bytes()[:kept])
        call()
        assert path.stat().st_size > kept


def test_the_plain_path_counts_numba_in_the_budget(tmp_path, fields):
    folder = grid_run(tmp_path, fields)
    refuses("--memory leaves 200 MB", "run", "--memory", "200M", cwd=folder, env={"AVISM_KERNELS": "numba"})
    succeeds("run", "--memory", "200M", cwd=folder)
