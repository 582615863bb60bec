"""Tracers that fill only a part of their box."""

import numpy as np
import pytest
from support import finished, refuses, run
from writers.mismatch_files import flow, save_snapshot, xyz
from writers.run_folders import particle_run

from avism_cli import AvismError, convert_particles, convert_snapshot, correlate


@pytest.mark.parametrize("name", ["zoom.hdf5", "cut_out.hdf5"])
def test_a_snapshot_that_fills_a_part_of_its_box_is_refused_and_can_be_masked(name, mismatches, tmp_path):
    path = mismatches / "snapshots" / name
    refuses(["zoom or a cut-out", "convert particles"], "convert", "snapshot", path, tmp_path)
    output = finished(convert_particles, path, tmp_path, method="isotropic")
    assert 0.25 < output.mask().mean() < 0.55 and 10 < output.voids()["radius"].max() < 35


def test_a_cut_out_across_a_periodic_face_is_refused(tmp_path):
    position, velocity, _ = flow()
    kept = np.abs(position[:, 0] - 50) > 20
    save_snapshot(tmp_path / "s.hdf5", {1: (position[kept], velocity[kept])})
    with pytest.raises(AvismError, match="cut-out"):
        convert_snapshot(tmp_path / "s.hdf5", tmp_path / "run")
    with pytest.raises(AvismError, match="none is there"):
        run(particle_run(tmp_path, [*(position[kept].T - 50), np.ones(kept.sum())], box=100.0))


def test_tracers_in_a_part_of_an_open_box_need_randoms(tmp_path, random):
    position = flow()[0]
    output = finished(
        convert_particles,
        xyz(position),
        tmp_path,
        box=100,
        periodic=False,
        cells=32,
        method="isotropic",
        length_unit="mpc",
    )
    tracers, randoms = (xyz(random.uniform(0, (60, 100, 100), (count, 3))) for count in (30000, 300000))
    with pytest.raises(AvismError, match="only a part"):
        correlate(output, tracers)
    assert np.abs(correlate(output, tracers, randoms=randoms, shells=4)["xi0"][1:]).max() < 0.05
