"""The false rates that Poisson trials give."""

import numpy as np
import pytest
from astropy.table import Table
from support import finished, refuses, succeeds
from writers.mismatch_files import sky
from writers.run_folders import grid_run, particle_run

import avism_cli
from avism_cli import convert_survey


@pytest.fixture
def sparse_box(tmp_path, random):
    """Poisson tracers with one real void, at the centre."""
    position = random.uniform(-100, 100, (3, 20000))
    position = position[:, np.linalg.norm(position, axis=0) > 35]
    particle_run(
        tmp_path, [*position, np.ones(position.shape[1])], box=200.0, coarse_size=(40,) * 3, method="isotropic"
    )
    succeeds("run", cwd=tmp_path)
    return position


@pytest.mark.slow
def test_noise_tells_a_real_void_in_a_box(tmp_path, sparse_box):
    refuses("avism noise", "stats", tmp_path, "--where", "false_rate <= 0.05")
    assert "cannot show a false rate below 0.05" in succeeds("noise", tmp_path, "--trials", 20).stdout
    output = avism_cli.Output(tmp_path)
    every, labels = avism_cli.export(output), output.map().labels
    (real,) = every[every["id"] == labels[20, 20, 20]]
    expected = sparse_box.shape[1] * real["volume"] / 200**3
    observed = (labels[tuple(((sparse_box + 100) // 5).astype(int))] == real["id"]).sum()
    assert real["significance"] == pytest.approx((expected - observed) / expected**0.5, rel=1e-3)
    assert real["false_rate"] == 1 / 20 and np.median(every["false_rate"]) > 0.5
    succeeds("export", ".", "-o", "cut.fits", "--where", "false_rate <= 0.05", cwd=tmp_path)
    kept = Table.read(tmp_path / "cut.fits")["id"]
    assert real["id"] in kept and list(kept) == list(every["id"][every["false_rate"] <= 0.05])
    assert "noise_density" in succeeds("stats", tmp_path, "--where", "false_rate <= 0.05").stdout
    succeeds("plot", ".", "-o", "cut.png", "--where", "false_rate <= 0.05", cwd=tmp_path)


def test_the_noise_of_an_earlier_run_is_not_used(tmp_path, sparse_box):
    avism_cli.noise(avism_cli.Output(tmp_path), trials=1)
    avism_cli.run(tmp_path / "config/voids.dat", settings={"neighbours": 20})
    assert "false_rate" not in avism_cli.export(avism_cli.Output(tmp_path)).dtype.names
    with pytest.raises(avism_cli.AvismError, match="avism noise"):
        avism_cli.select(tmp_path, "false_rate < 0.05")


def test_a_grid_has_no_noise(tmp_path, fields):
    succeeds("run", cwd=grid_run(tmp_path, fields))
    refuses("is a grid", "noise", tmp_path)


def test_a_poisson_survey_keeps_few_voids(tmp_path, random):
    output = finished(convert_survey, sky(random, 12000, z=(0.05, 0.16)), tmp_path, density_scheme="sph")
    rates = avism_cli.noise(output, trials=3)["false_rate"]
    assert len(rates) > 40 and (rates <= 0.05).sum() <= 5
