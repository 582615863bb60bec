"""What the default method corrects, and `fortran` repeats."""

import shutil

import numpy as np
from support import DATA, assert_shifted, run, shifted_by
from writers.run_folders import particle_run

import avism_cli
from avism_cli import Output, read_voids

STEPS = (5, 12, 19)


def test_the_sph_fields_follow_a_shift_of_a_periodic_box(tmp_path, columns):
    plain, moved = (
        particle_run(tmp_path / "plain", columns),
        particle_run(tmp_path / "moved", shifted_by(columns, STEPS)),
    )
    for folder in (plain, moved):
        run(folder)
    assert_shifted(Output(moved), Output(plain), STEPS)
    for folder in (plain, moved):
        run(folder, method="fortran")
    expected = np.roll(Output(plain).map().delta, STEPS, (0, 1, 2))
    assert np.mean(np.abs(Output(moved).map().delta - expected) > 0.01) > 0.1


def test_the_masses_of_avism_x_are_converted_except_by_read_voids(tmp_path):
    folder = shutil.copytree(DATA / "grid-open", tmp_path / "run")
    output = (folder / "expected").rename(folder / "output_files")
    theirs, in_file = (
        avism_cli.export(folder)["mass"],
        read_voids.read_void_catalogue(1, output, output_format="arrays"),
    )
    run(folder)
    np.testing.assert_allclose(theirs, avism_cli.export(folder)["mass"], rtol=1e-3)
    np.testing.assert_allclose(theirs / in_file[1][0]["voids"]["M"], 1323.75, rtol=1e-4)
