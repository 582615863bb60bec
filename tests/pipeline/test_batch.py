"""Unattended jobs: threads, kills, full disks, restarts and shards."""

import json
import os
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numba
import pytest
from forking import forked
from support import avism, refuses, run, smooth_fields, succeeds, written
from writers.run_folders import grid_run

from avism_cli import AvismError
from avism_cli.runfolder.record import outputs_of

# Runs the real command, and sends itself a signal just before its n-th change to the output folder.
INTERRUPTED = """
import os, sys
from avism_cli.cli import main
number, left = int(sys.argv[1]), [int(sys.argv[2])]
def hook(event, arguments):
    changes = event in ("os.rename", "shutil.rmtree") or (event == "open" and ".draft" in str(arguments[0]))
    if changes and "output_files" in str(arguments[0]):
        left[0] -= 1
        if left[0] == -1:
            os.kill(os.getpid(), number)
sys.addaudithook(hook)
main(["run", *sys.argv[3:]])
"""


@pytest.fixture
def folder(tmp_path, random):
    for number in (1, 2, 3):
        grid_run(tmp_path / "run", smooth_fields(random, 16), number, last=3, write_cubes=True)
    return tmp_path / "run"


@pytest.fixture
def unbroken(folder, tmp_path):
    return run(folder, output_dir=tmp_path / "unbroken")


def assert_resumes(folder, unbroken):
    assert run(folder, resume=True) == unbroken
    assert {path.name for path in (folder / "output_files").iterdir() if not path.match("replaced_*")} == {
        *unbroken,
        *(f"run0000{n}.json" for n in (1, 2, 3)),
    }


@pytest.mark.parametrize(
    ("arguments", "env", "expected"),
    [
        (["--threads", 5], {"NUMBA_NUM_THREADS": 4}, "5 threads (from --threads)"),
        ([], {"NUMBA_NUM_THREADS": 4, "OMP_NUM_THREADS": 3}, "4 threads (from NUMBA_NUM_THREADS)"),
        ([], {"OMP_NUM_THREADS": "3,1", "SLURM_CPUS_PER_TASK": 6}, "3 threads (from OMP_NUM_THREADS)"),
        ([], {"OMP_NUM_THREADS": "", "SLURM_CPUS_PER_TASK": 6}, "6 threads (from SLURM_CPUS_PER_TASK)"),
        ([], {}, "1 thread (the CPUs"),
    ],
)
def test_the_log_says_how_many_threads_and_why(arguments, env, expected, folder):
    one_cpu = {min(os.sched_getaffinity(0))}
    assert (
        expected
        in succeeds("run", *arguments, cwd=folder, env=env, preexec_fn=lambda: os.sched_setaffinity(0, one_cpu)).stdout
    )


def test_a_bad_thread_count_is_refused(folder):
    refuses("OMP_NUM_THREADS is 'many'", cwd=folder, env={"OMP_NUM_THREADS": "many"})


def test_the_api_leaves_the_callers_settings_alone(folder):
    before = numba.get_num_threads(), dict(os.environ), signal.getsignal(signal.SIGTERM)
    run(folder, threads=5)
    assert (numba.get_num_threads(), dict(os.environ), signal.getsignal(signal.SIGTERM)) == before


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_kill_at_any_step_mixes_nothing_and_resume_mends_it(number, folder, unbroken, tmp_path):
    """Snapshot 1 is finished, and snapshot 2 is being replaced."""
    old = run(folder, output_dir=tmp_path / "start", snapshots=[1, 2], method="isotropic")
    run(folder, output_dir=tmp_path / "start", snapshots=[1])
    for step in count():
        shutil.rmtree(folder / "output_files", ignore_errors=True)
        shutil.copytree(tmp_path / "start", folder / "output_files")
        done = forked([str(int(number)), str(step), "--snapshots", "2"], folder, 120, INTERRUPTED)
        if done.returncode == 0:
            break
        left = written(folder / "output_files")
        second = {name: content for name, content in left.items() if name.endswith("2")}
        assert all(left[f"{kind}00001"] == unbroken[f"{kind}00001"] for kind in ("voids", "map", "cubes"))
        assert second.items() <= old.items() or second.items() <= unbroken.items()
        assert len(second) == 3 or (number == signal.SIGKILL and "voids00002" not in second)
        if number == signal.SIGTERM:
            assert "stopped by SIGTERM" in done.stderr and not list(folder.glob("output_files/.*"))
        assert_resumes(folder, unbroken)
    assert step > 10


def test_a_full_disk_spoils_nothing(folder, unbroken):
    old = run(folder, snapshots=[1], method="isotropic")
    done = avism("run", cwd=folder, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20000,) * 2))
    assert done.returncode == 1 and "cannot be written" in done.stderr and len(done.stderr.splitlines()) == 1
    assert written(folder / "output_files") == old and not list(folder.glob("output_files/.*"))
    assert_resumes(folder, unbroken)


def test_resume_redoes_only_what_has_changed(folder, random):
    def redone(*options):
        log = succeeds("run", "--resume", *options, cwd=folder).stdout
        return [number for number in (1, 2, 3) if f"snapshot {number}: written" in log]

    assert redone() == [1, 2, 3]
    assert redone() == []
    grid_run(folder, smooth_fields(random, 16), 2, last=3, write_cubes=True)
    os.truncate(folder / "output_files/map00003", 100)
    assert redone() == [2, 3]
    (folder / "output_files/run00001.json").write_text("{")
    assert redone() == [1]
    assert redone("--map-records") == [1, 2, 3]


def test_a_record_of_format_1_still_resumes(folder):
    """Later versions must go on reading exactly this."""
    run(folder, snapshots=[1])
    status, path = (folder / "input_data/bin_file_grid00001").stat(), folder / "output_files/run00001.json"
    settings = json.loads("""
        {"coarse_size": [24, 24, 24], "min_level": 0, "max_level": 0, "hubble": 0.678, "omega_matter": 0.31,
        "box": 80.0, "periodic": true, "centre_threshold": -0.6, "edge_threshold": 10.0, "gradient_threshold": 0.25,
        "divergence_threshold": 0.0, "min_radius": 3.0, "min_parent_radius": 3.0, "kind": "grid",
        "input_size": [16, 16, 16], "files": 1, "part_type": 2, "dark_matter_mass": 0.0, "hdf5_reader": "arepo",
        "survey": false, "has_velocity": true, "velocity_scheme": "sph", "density_scheme": "sph", "neighbours": 16,
        "write_cubes": true, "masclet_divergence": "all", "masclet_density": "all", "method": "avism",
        "map_records": false}
    """)
    inputs = {"input_data/bin_file_grid00001": {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}}
    outputs = {name: len(content) for name, content in written(path.parent).items()}
    head = {"format": 1, "version": "0.1.0", "snapshot": 1, "redshift": 0.0, "run_folder": ".."}
    path.write_text(json.dumps({**head, "settings": settings, "inputs": inputs, "outputs": outputs}))
    assert "skipped" in succeeds("run", "--resume", "--snapshots", 1, cwd=folder).stdout


def test_a_new_run_leaves_no_stale_cubes(folder, fields):
    run(folder, snapshots=[1])
    assert set(run(grid_run(folder, fields))) == {"voids00001", "map00001"}


def test_keep_going_lists_the_bad_snapshots(folder, unbroken, random):
    (folder / "input_data/bin_file_grid00001").unlink()
    grid_run(folder, smooth_fields(random, 16) * float("nan"), 2, last=3, write_cubes=True)
    done = avism("run", "--keep-going", cwd=folder)
    assert done.returncode == 1 and "error: failed snapshots: 1, 2;" in done.stderr.splitlines()[-1]
    assert written(folder / "output_files") == {
        name: content for name, content in unbroken.items() if name.endswith("3")
    }


@pytest.mark.parametrize("shards", [["0/2", "1/2"], ["1/4", "2/4", "3/4", "4/4"]])
def test_shards_share_a_folder_and_give_the_serial_bytes(shards, folder, unbroken):
    logs = ThreadPoolExecutor().map(lambda shard: succeeds("run", "--shard", shard, cwd=folder).stdout, shards)
    assert "".join(logs).count("written to") == 3
    assert written(folder / "output_files") == unbroken
    refuses("no shard 5/4", "run", folder / "config/voids.dat", "--shard", "5/4")


def test_more_threads_than_cpus_draw_a_warning(folder):
    assert "more than the" in succeeds("run", "--threads", os.cpu_count() + 1, cwd=folder).stderr


@pytest.mark.parametrize("locks", [True, False])
def test_two_jobs_on_one_snapshot_are_told_so(locks, folder, unbroken, monkeypatch):
    def unsupported(*arguments):
        raise OSError(38, "Function not implemented")

    (folder / "output_files").mkdir()
    if locks:
        with outputs_of(folder / "output_files", 1).replacing() as draft:
            done = avism("run", cwd=folder)
            assert done.returncode == 1 and "another job is writing snapshot 1" in done.stderr and draft.exists()
    else:
        monkeypatch.setattr("fcntl.flock", unsupported)
        with pytest.raises(AvismError, match="another job"), outputs_of(folder / "output_files", 1).replacing():
            run(folder)
    assert_resumes(folder, unbroken)
