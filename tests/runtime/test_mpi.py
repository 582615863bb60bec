"""Several ranks, with snapshots of their own or with one that they share."""

import re
import sys

import numpy as np
import pytest
from support import (
    MPIEXEC,
    assert_same_fields,
    assert_shifted,
    avism,
    cell_centres,
    refuses,
    run,
    shifted_by,
    smooth_fields,
    succeeds,
    written,
)
from writers.run_folders import add_mask, add_randoms, grid_run, hdf5_run, particle_run

from avism_cli import Output, compare

pytestmark = pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")
CRASH_ON_RANK_1 = """
from mpi4py import MPI
from avism_cli.cli import main
from avism_cli.gridding.sph import tree
if MPI.COMM_WORLD.rank == 1:
    tree.build = lambda *arguments: bytearray(2**60)
main(["run", "--split-snapshot"])
"""


def ranks(count):
    return [MPIEXEC, "-n", count]


def assert_split_agrees(folder, count, *options):
    run(folder, output_dir=folder / "serial", method=options[-1] if options else "avism")
    log = succeeds("run", "--split-snapshot", *options, cwd=folder, launcher=ranks(count)).stdout
    split, serial = Output(folder), Output(folder / "serial")
    assert_same_fields(split, serial, 3e-5, 0)
    assert compare(split, serial)["void_cells_shared"][0] > 0.99
    assert split.level().mean_density == pytest.approx(serial.level().mean_density, rel=1e-6)
    return log


def test_three_ranks_give_the_serial_bytes(tmp_path, random):
    for number in range(1, 6):
        grid_run(tmp_path, smooth_fields(random, 16), number, last=5)
    expected = run(tmp_path, output_dir=tmp_path / "serial")
    log = succeeds("run", "--mpi", cwd=tmp_path, launcher=ranks(3)).stdout
    assert written(tmp_path / "output_files") == expected
    assert log.count("written to") == 5 and "rank 2: snapshot 3: written" in log

    (tmp_path / "input_data/bin_file_grid00002").unlink()
    for options, words in [([], "bin_file_grid00002"), (["--keep-going"], "failed snapshots: 2;")]:
        done = avism("run", "--mpi", *options, cwd=tmp_path, launcher=ranks(3))
        assert done.returncode != 0 and words in done.stderr.splitlines()[-1] and done.stderr.count("error:") == 1


@pytest.mark.parametrize(
    ("count", "settings"),
    [
        (2, {"max_level": 1}),
        (3, {"periodic": False, "neighbours": 64}),
        (3, {"density_scheme": "tsc", "velocity_scheme": "tsc"}),
        (2, {"density_scheme": "tsc"}),
        (3, {"velocity_scheme": "tsc", "coarse_size": (25,) * 3}),
        (1, {}),
    ],
)
def test_a_split_snapshot_has_the_serial_fields(count, settings, tmp_path, columns):
    assert_split_agrees(particle_run(tmp_path, columns, **settings), count)


def test_the_fields_of_a_split_snapshot_follow_a_shift(tmp_path, columns):
    run(particle_run(tmp_path / "plain", columns))
    succeeds("run", "--split-snapshot", cwd=particle_run(tmp_path, shifted_by(columns, (5, 12, 19))), launcher=ranks(2))
    assert_shifted(Output(tmp_path), Output(tmp_path / "plain"), (5, 12, 19))


def test_a_split_hdf5_snapshot_with_the_isotropic_method(tmp_path, columns):
    assert_split_agrees(hdf5_run(tmp_path, columns, shares=(0, 3, 1)), 3, "--method", "isotropic")
    assert (
        "skipped"
        in succeeds(
            "run", "--split-snapshot", "--resume", "--method", "isotropic", cwd=tmp_path, launcher=ranks(2)
        ).stdout
    )


@pytest.mark.parametrize("scheme", ["sph", "gaussian"])
def test_a_split_survey(scheme, tmp_path, columns, random):
    particle_run(tmp_path, columns[[0, 1, 2, 6]], periodic=False, survey=True, density_scheme=scheme)
    add_mask(tmp_path, cell_centres(24)[2] < 5)
    add_randoms(tmp_path, random)
    assert_split_agrees(tmp_path, 3)


@pytest.mark.parametrize("periodic", [True, False])
def test_ghost_layers_widen_until_empty_slabs_find_their_neighbours(periodic, tmp_path, columns):
    columns[[0, 2]] = columns[[0, 2]] / 10 - 35  # a rod, whose far cells search through every slab
    assert "widening" in assert_split_agrees(
        particle_run(tmp_path, columns, periodic=periodic, neighbours=4), 3, "--method", "fortran"
    )


def test_a_bad_value_in_one_ranks_part_ends_the_job_or_is_passed(tmp_path, columns):
    particle_run(tmp_path, columns, 2)
    columns[0, -1] = np.nan
    particle_run(tmp_path, columns, 1, last=2)
    done = avism("run", "--split-snapshot", cwd=tmp_path, launcher=ranks(3))
    assert done.returncode != 0 and "value 8000 is NaN" in done.stderr and len(done.stderr.splitlines()) == 1
    assert avism("run", "--split-snapshot", "--keep-going", cwd=tmp_path, launcher=ranks(3)).returncode != 0
    assert set(written(tmp_path / "output_files")) == {"voids00002", "map00002"}


def test_a_rank_that_fails_alone_leaves_none_hanging(tmp_path, columns):
    done = avism(
        "-c", CRASH_ON_RANK_1, command=[sys.executable], cwd=particle_run(tmp_path, columns), launcher=ranks(3)
    )
    assert done.returncode != 0 and "rank 1: out of memory" in done.stderr


def test_tasks_that_srun_has_not_joined_are_refused(tmp_path, columns):
    refuses("srun --mpi=pmix", "run", "--mpi", cwd=particle_run(tmp_path, columns), env={"SLURM_STEP_NUM_TASKS": 4})


def test_mpich_under_a_pmix_launcher_gets_its_remedy(tmp_path, columns):
    done = avism("run", "--mpi", cwd=particle_run(tmp_path, columns), env={"PMIX_RANK": 0, "PMIX_NAMESPACE": "job"})
    assert done.returncode != 0 and "srun --mpi=pmi2" in done.stdout + done.stderr


def test_messages_in_pieces_arrive_whole(tmp_path, columns):
    succeeds("run", "--split-snapshot", cwd=particle_run(tmp_path, columns), launcher=ranks(2))
    expected = written(tmp_path / "output_files")
    script = "from avism_cli import cli; from avism_cli.runtime import mpi; "
    script += "mpi.PIECE = 777; cli.main(['run', '--split-snapshot'])"
    succeeds("-c", script, command=[sys.executable], cwd=tmp_path, launcher=ranks(2))
    assert written(tmp_path / "output_files") == expected


def test_ranks_share_a_thin_layer_by_its_particles(tmp_path, random):
    count = 1_600_000
    position = random.uniform(-40, 40, (3, count))
    position[2, count // 11 :] /= 8
    particle_run(tmp_path, np.float32([*position, *(0 * position), np.full(count, 1e10)]), coarse_size=(64,) * 3)
    log = succeeds("run", "--split-snapshot", cwd=tmp_path, launcher=ranks(4)).stdout
    peaks = list(map(int, re.findall(r"(\d+) MB", log.partition("peak memory so far")[2].splitlines()[0])))
    assert len(peaks) == 4 and max(peaks) - min(peaks) < 35  # slabs of equal height would differ by 60 MB

    refusal = avism("run", "--split-snapshot", "--memory", "190M", cwd=tmp_path, launcher=ranks(4))
    budget = int(re.search(r"each rank a --memory of (\d+) MB", refusal.stderr)[1])
    options = "--split-snapshot", "--memory", f"{budget}M", "--output-dir", "thin"
    log = succeeds("run", *options, cwd=tmp_path, launcher=ranks(4)).stdout
    assert max(map(int, re.findall(r"(\d+) MB", log.partition("peak memory so far")[2].splitlines()[0]))) <= budget
    assert_same_fields(Output(tmp_path / "thin"), Output(tmp_path))
