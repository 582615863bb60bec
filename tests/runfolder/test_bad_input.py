"""Each mistake gets one line that names its cause, a non-zero exit, and no output file."""

import resource

import numpy as np
import pytest
from support import refuses, write
from writers.run_folders import add_mask, add_randoms, configure, grid_run, particle_run

from avism_cli.runtime import memory


@pytest.mark.parametrize(
    "name", ["config/voids.dat", "input_data/bin_file_part00001", "input_data/mask.dat", "input_data/rands.dat"]
)
@pytest.mark.parametrize("damage", ["missing", "empty", "cut"])
def test_a_missing_empty_or_cut_off_file(name, damage, tmp_path, columns, random):
    path = particle_run(tmp_path, columns, periodic=False, survey=True) / name
    add_mask(tmp_path, np.ones((24,) * 3))
    add_randoms(tmp_path, random)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 * (damage == "cut")])
    if damage == "missing":
        path.unlink()
    cause = {"missing": "no such file", "empty": "empty", "cut": "end of the file" if "config" in name else "cut off"}
    refuses([name, cause[damage]], cwd=tmp_path)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("count", [7999, 0, -5, 2**62])
def test_a_count_that_disagrees_with_the_size(count, stream, tmp_path, columns):
    refuses(["count", str(count)], cwd=particle_run(tmp_path, columns, count=count, form={"stream": stream}))


@pytest.mark.parametrize("stream", [False, True])
def test_a_wrong_grid_size(stream, tmp_path, fields):
    refuses(["24 cells", "32"], cwd=grid_run(tmp_path, fields, input_size=(32,) * 3, form={"stream": stream}))


def test_a_velocity_flag_that_disagrees(tmp_path, columns, fields):
    refuses("velocity flag is 0", cwd=particle_run(tmp_path, columns, has_velocity=False))
    refuses("velocity flag is 1", cwd=particle_run(tmp_path, columns[:4], has_velocity=True))
    refuses("velocity flag is 1", cwd=grid_run(tmp_path, fields[:1], has_velocity=True))


@pytest.mark.parametrize(
    ("where", "value", "words"),
    [
        (np.s_[1, 70], np.nan, "y is not finite: value 71 is NaN"),
        (np.s_[5, 0], np.inf, "vz is not finite"),
        (np.s_[6, 9], -1, "negative"),
        (np.s_[6], 0, "all masses are zero"),
    ],
)
def test_bad_particle_values(where, value, words, tmp_path, columns):
    columns[where] = value
    refuses(["bin_file_part00001", words], cwd=particle_run(tmp_path, columns))


def test_bad_grid_values(tmp_path, fields):
    refuses("redshift", cwd=grid_run(tmp_path, fields, redshift=np.nan))
    fields[0, 3, 4, 5] = np.nan
    refuses("delta is not finite", cwd=grid_run(tmp_path, fields))


@pytest.mark.parametrize(("scale", "shift", "words"), [(1, 40, "0 to L"), (1000, 0, "kpc"), (1.5, 0, "box size")])
def test_positions_that_do_not_fit_the_box(scale, shift, words, tmp_path, columns):
    columns[:3] = columns[:3] * scale + shift
    refuses([f"to {columns[:3].max():.6g}", words], cwd=particle_run(tmp_path, columns))


def test_fewer_particles_than_neighbours(tmp_path, columns):
    refuses("10 particles are fewer than the 16", cwd=particle_run(tmp_path, columns[:, :10]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"every": 0}, "step"), ({"survey": True}, "cannot be periodic"), ({"coarse_size": (100000,) * 3}, "100000")],
)
def test_settings_that_cannot_work(changes, words, tmp_path, columns):
    refuses(["voids.dat: line", words], cwd=particle_run(tmp_path, columns, **changes))


@pytest.mark.parametrize(
    ("mask", "words"), [(np.ones((12,) * 3), "12 cells a side"), (np.zeros((24,) * 3), "no cell inside")]
)
def test_a_useless_mask(mask, words, tmp_path, fields):
    add_mask(grid_run(tmp_path, fields, periodic=False, survey=True), mask)
    refuses(["mask.dat", words], cwd=tmp_path)


def test_every_snapshot_is_checked_before_the_first_runs(tmp_path, columns):
    refuses("bin_file_part00002", cwd=particle_run(tmp_path, columns, last=2))


def test_an_output_folder_that_cannot_be_made(tmp_path, columns):
    refuses("cannot be written", "run", "--output-dir", "config/voids.dat/out", cwd=particle_run(tmp_path, columns))


def test_a_job_beyond_the_ulimit_is_refused(tmp_path, columns):
    configure(particle_run(tmp_path, columns), coarse_size=(600,) * 3)
    refuses(
        ["memory", "ulimit -v"], cwd=tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31,) * 2)
    )


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_cgroups_limit_is_found(membership, file, tmp_path):
    write(tmp_path / "proc/self/cgroup", f"3:cpu:/\n{membership}\n".encode())
    write(tmp_path / "sys/fs/cgroup/slurm/job/step/memory.max", b"max\n")
    write(tmp_path / "sys/fs/cgroup" / file, b"200000000\n")
    assert memory.limit(1, 2, tmp_path) == (1e8, "the cgroup's limit")
