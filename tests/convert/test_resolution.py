"""The grid and the smoothing that the converters choose for sparse tracers."""

import pytest
from support import finished, load, succeeds, warnings_in
from writers.mismatch_files import flow, sky, xyz

import avism_cli
from avism_cli import Output, convert_particles, convert_snapshot, convert_survey

METHODS = ["avism", "isotropic", "fortran"]


@pytest.mark.parametrize("method", METHODS)
def test_a_converters_own_config_draws_no_warning(method, tmp_path, random, mismatches, caplog):
    with caplog.at_level("INFO", "avism"):
        finished(convert_survey, sky(random, 3000, z=(0.05, 0.15)), tmp_path / "survey", method=method)
        assert f"the method is {method}" in caplog.text
    finished(
        convert_particles,
        xyz(random.uniform(0, 400, (3000, 3))),
        tmp_path / "sparse",
        box=400,
        method=method,
        length_unit="mpc",
        periodic=True,
    )
    finished(
        convert_particles,
        xyz(flow()[0][::7] / 2),
        tmp_path / "small",
        box=50,
        method=method,
        length_unit="mpc",
        periodic=True,
    )
    finished(convert_snapshot, mismatches / "snapshots/ok.hdf5", tmp_path / "snapshot", method=method)
    assert not [
        line for line in warnings_in(caplog).splitlines() if "all the way around" not in line and "seam" not in line
    ]


def test_the_defaults_of_spheres_follow_the_spacing(tmp_path, random):
    convert_particles(
        xyz(random.uniform(0, 400, (8000, 3))),
        tmp_path,
        box=400,
        density_scheme="sph",
        length_unit="mpc",
        periodic=True,
    )
    config = load(tmp_path)[0]
    assert (config.grids[0].cells, config.smoothing, config.min_radius) == (72, 16, 16)


def test_check_gives_the_warnings_of_a_run(tmp_path, random):
    convert_survey(sky(random, 1000), tmp_path, cells=64, density_scheme="sph")
    checked, ran = (succeeds(command, "--set", "smoothing=2", cwd=tmp_path).stderr for command in ("check", "run"))
    assert [line[20:] for line in checked.splitlines()] == [line[20:] for line in ran.splitlines()]
    assert "below a cell" in checked


@pytest.mark.slow
def test_spheres_recover_the_whole_mock(tmp_path):
    (level,) = avism_cli.run(avism_cli.make_mock(tmp_path), method="isotropic")[1]
    assert len(set(avism_cli.score_mock(Output(tmp_path))["id"]) - {0}) == len(level.voids) == 50
