"""HDF5 snapshots that a run reads where they are."""

import fcntl
import shutil

import h5py
import numpy as np
import pytest
from support import HUBBLE, assert_same_fields, needs_real_data, refuses, run, succeeds
from writers import format_files
from writers.run_folders import configure, hdf5_run, particle_run

import avism_cli
from avism_cli import Output


@needs_real_data
def test_a_project_runs_after_it_is_moved_with_its_snapshots(tmp_path):
    shutil.copytree(format_files.REAL / "arepo", tmp_path / "project/output")
    avism_cli.convert_snapshot(tmp_path / "project/output/snap_002.hdf5", tmp_path / "project/run")
    expected = avism_cli.run(tmp_path / "project/run/config/voids.dat")[2][0].voids
    moved = (tmp_path / "project").rename(tmp_path / "elsewhere")
    assert len(expected) and avism_cli.run(moved / "run/config/voids.dat")[2][0].voids.tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"dtype": "f4", "kind": 0},
        {"name": "simu_arepo/snapdir_001/snap_001", "shares": (1, 2, 0, 1)},
        {"name": "simu_arepo/snapdir_001/snapshot_001", "code": "gadget", "shares": (0, 1, 1)},
        {"name": "simu_flamingo/flamingo_0001", "code": "swift"},
        {"name": "simu_flamingo/flamingo_0001/flamingo_0001", "code": "swift", "shares": (1, 1)},
    ],
    ids=["arepo", "gas-float32", "chunks", "gadget-4-empty-first-chunk", "swift", "swift-chunks"],
)
def test_a_snapshot_at_z_1_gives_the_fields_of_the_binary_file(form, tmp_path, columns):
    run(particle_run(tmp_path / "binary", columns, redshift=1))
    run(hdf5_run(tmp_path / "hdf5", columns, redshift=1.0, **form))
    ours, expected = Output(tmp_path / "hdf5"), Output(tmp_path / "binary")
    assert_same_fields(ours, expected)
    assert ours.level().mean_density == pytest.approx(expected.level().mean_density, rel=1e-6)
    assert "dtype" in form or np.array_equal(ours.map().labels, expected.map().labels)


def test_masses_come_from_the_table_or_else_the_config(tmp_path, columns):
    with h5py.File(hdf5_run(tmp_path, columns, dark_matter_mass=2e12) / "simu_arepo/snap_001.hdf5", "r+") as file:
        del file["PartType1/Masses"], file["Header"].attrs["UnitLength_in_cm"]
    run(tmp_path)
    assert Output(tmp_path).level().mean_density == pytest.approx(2e12 * 8000 / 80**3)
    with h5py.File(tmp_path / "simu_arepo/snap_001.hdf5", "r+") as file:
        file["Header"].attrs["MassTable"] = [0, 100 * HUBBLE]
    run(tmp_path)
    assert Output(tmp_path).level().mean_density == pytest.approx(1e12 * 8000 / 80**3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"box": 54.24}, ["80 in the file", "54.24 in the config"]),
        ({"hubble": 0.7}, ["0.678 in the file", "0.7 in the config"]),
        ({"files": 3}, ["has 2 files", "says 3"]),
        ({"part_type": 1}, "no particle in PartType0"),
        ({"first": 2, "last": 2}, "snap_002.hdf5: no such file"),
    ],
)
def test_a_contradiction_is_reported_with_both_values(changes, words, tmp_path, columns):
    refuses(words, cwd=hdf5_run(tmp_path, columns, shares=(1, 1), **changes))


@pytest.mark.parametrize("chunk", [0, 2])
def test_a_missing_empty_or_cut_off_chunk(chunk, tmp_path, columns):
    path = hdf5_run(tmp_path, columns, shares=(1, 1, 1)) / f"simu_arepo/snap_001.{chunk}.hdf5"
    for length, cause in [(20000, "cut off"), (0, "empty")]:
        path.write_bytes(path.read_bytes()[:length])
        refuses([path.name, cause], cwd=tmp_path)
    path.unlink()
    refuses([path.name, "no such file"], cwd=tmp_path)


def test_nan_and_counts_that_disagree(tmp_path, columns):
    columns[3, 5] = np.nan
    refuses(["Velocities", "NaN"], cwd=hdf5_run(tmp_path, columns))
    with h5py.File(tmp_path / "simu_arepo/snap_001.hdf5", "r+") as file:
        file["Header"].attrs["NumPart_Total"] = [0, 9000]
    refuses(["9000", "8000"], cwd=tmp_path)


@pytest.fixture
def virtual(tmp_path, columns):
    """A virtual file and, beside it, two chunks."""
    base = hdf5_run(tmp_path, columns, "simu_flamingo/flamingo_0001", "swift", (1, 1)) / "simu_flamingo"
    with h5py.File(base / "flamingo_0001.hdf5", "w") as file, h5py.File(base / "flamingo_0001.0.hdf5") as first:
        first.copy("Header", file)
        file["Header"].attrs.update(NumFilesPerSnapshot=[1], NumPart_ThisFile=[0, 8000])
        for name, dataset in first["PartType1"].items():
            layout = h5py.VirtualLayout((8000, *dataset.shape[1:]), dataset.dtype)
            for chunk in (0, 1):
                source = h5py.VirtualSource(f"flamingo_0001.{chunk}.hdf5", dataset.name, dataset.shape)
                layout[4000 * chunk : 4000 * (chunk + 1)] = source
            file.create_virtual_dataset(f"PartType1/{name}", layout)
    return base


def test_a_virtual_file_is_read_while_others_hold_locks(virtual, tmp_path):
    from_chunks = run(tmp_path)
    configure(tmp_path, kind="hdf5", hdf5_reader="flamingo", files=1)
    with (virtual / "flamingo_0001.hdf5").open() as file, (virtual / "flamingo_0001.1.hdf5").open() as chunk:
        for held in (file, chunk):
            fcntl.flock(held, fcntl.LOCK_EX)
        assert "flamingo_0001.hdf5" in succeeds("run", cwd=tmp_path).stdout
    assert (tmp_path / "output_files/map00001").read_bytes() == from_chunks["map00001"]


def test_a_chunk_that_is_missing_behind_a_virtual_file(virtual, tmp_path):
    (virtual / "flamingo_0001.1.hdf5").unlink()
    refuses("flamingo_0001.1.hdf5 is missing", cwd=configure(tmp_path, kind="hdf5", hdf5_reader="flamingo", files=1))
