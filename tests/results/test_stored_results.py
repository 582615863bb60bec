"""Results in a folder that a run or an analysis must not take at face value."""

import numpy as np
import pytest
from support import refuses, smooth_fields, succeeds
from writers.run_folders import grid_run


def test_a_grid_without_a_map_is_named_before_the_map_is_dropped(tmp_path, fields):
    said = succeeds("run", "--no-map", cwd=grid_run(tmp_path, fields)).stderr
    assert "`spheres` and `correlate`" in said and "leave out --no-map" in said


@pytest.mark.parametrize("damage", ["bytes", "another run's"])
def test_shapes_that_are_not_the_runs_are_refused_and_repaired(damage, tmp_path, fields, random):
    for name, own in (("a", fields), ("b", smooth_fields(np.random.default_rng(1), 24))):
        succeeds("run", "--no-map", cwd=grid_run(tmp_path / name, own))
    path, other = (tmp_path / name / "output_files/shapes00001.npz" for name in "ab")
    whole = path.read_bytes()
    path.write_bytes(whole[:200] + random.bytes(100) + whole[300:] if damage == "bytes" else other.read_bytes())
    refuses(["shapes00001.npz", "run the snapshot again"], "export", tmp_path / "a", "-o", tmp_path / "voids.csv")
    succeeds("run", "--no-map", "--resume", cwd=tmp_path / "a")
    assert path.read_bytes() == whole
    assert "skipped" in succeeds("run", "--no-map", "--resume", cwd=tmp_path / "a").stdout


def test_no_covariance_is_named_that_is_not_written(tmp_path, random):
    for number in (1, 2, 3):
        grid_run(tmp_path, smooth_fields(random, 24), number, last=3)
    succeeds("run", cwd=tmp_path)
    stats = ["stats", "--snapshots", "all", "--bins", 2, "--save-sizes", "sizes.hdf5"]
    assert "covariance" not in succeeds(*stats, cwd=tmp_path).stderr
    assert "cannot be inverted" in succeeds(*stats, "--save-profiles", "profiles.hdf5", "--force", cwd=tmp_path).stderr
