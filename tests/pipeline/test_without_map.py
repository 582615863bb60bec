"""Runs that write no map, and mocks with randoms of their own."""

import shutil

import numpy as np
import pytest
from astropy.table import Table
from support import refuses, succeeds
from writers.run_folders import grid_run

import avism_cli
from avism_cli import AvismError
from avism_cli.results.output import as_run


def write_cap(path, count, ra, seed):
    random = np.random.default_rng(seed)
    angles, depth = random.uniform([[ra], [0]], [[ra + 40], [30]], (2, count)), random.uniform(0.1, 1, count)
    path.parent.mkdir(exist_ok=True)
    Table({"ra": angles[0], "dec": angles[1], "z": 0.04 * np.cbrt(depth)}).write(path)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Three mocks with two caps and randoms of their own, run with maps into `run` and without into `lean`."""
    folder = tmp_path_factory.mktemp("campaign")
    for mock in range(3):
        for cap, ra in (("N", 0), ("S", 90)):
            write_cap(folder / f"mock{mock}/{cap}.dat.fits", 1500, ra, 10 * mock + ra)
            write_cap(folder / f"mock{mock}/{cap}.ran.fits", 9000 + 100 * mock, ra, 10 * mock + ra + 1)
    options = "--each", "--tables-per-mock", 2, "--mock-randoms", "*.ran.fits", "--density-scheme", "sph", "--cells", 56
    succeeds("convert", "survey", *sorted(folder.glob("*/*.dat.fits")), "run", *options, cwd=folder)
    shutil.copytree(folder / "run", folder / "lean")
    avism_cli.run(folder / "run/config/voids.dat")
    succeeds("run", "--no-map", "--at-once", 2, cwd=folder / "lean")
    return folder


def test_a_mock_has_several_tables_and_randoms_of_its_own(campaign):

    for number in (1, 2, 3):
        output = avism_cli.Output(campaign / "run", number)
        assert len(as_run(output).read_input().particles) == pytest.approx(3000, abs=20)
        assert len(as_run(output).read_input().randoms) == len(as_run(output).randoms(0)) == 18000 + 200 * (number - 1)
    refuses("do not make mocks of 2", "convert", "survey", "a", "b", "c", "x", "--each", "--tables-per-mock", 2)


def test_a_run_without_maps_gives_the_same_tables(campaign, tmp_path):
    assert not list(campaign.glob("lean/output_files/map*"))
    whole, lean = (avism_cli.Output(campaign / name, 2) for name in ("run", "lean"))
    for measure in (
        lambda each: avism_cli.export(each, tracers=True),
        lambda each: avism_cli.spheres(avism_cli.select(each, "mask_share < 0.3"), threshold=-0.5, min_radius=9),
        lambda each: avism_cli.correlate(each, centre="core", shells=4),
        avism_cli.size_function,
        avism_cli.summary,
        lambda each: avism_cli.noise(each, trials=1),
    ):
        assert len(expected := measure(whole)) and measure(lean).as_array().tobytes() == expected.as_array().tobytes()
    tables = sorted(campaign.glob("*/*.dat.fits"), reverse=True)
    for name, given in (("run", tables), ("lean", tables)):
        succeeds(
            "correlate",
            campaign / name,
            *given,
            "--snapshots",
            "all",
            "--shells",
            3,
            "-o",
            f"{name}.fits",
            cwd=tmp_path,
        )
    assert (tmp_path / "run.fits").read_bytes() == (tmp_path / "lean.fits").read_bytes()
    assert "no profiles" in succeeds("stats", campaign / "lean", "--snapshots", "all", cwd=tmp_path).stdout
    assert "finished already" in succeeds("run", "--no-map", "--resume", cwd=campaign / "lean").stdout
    for needs_map in (avism_cli.plot, avism_cli.radial_profiles):
        with pytest.raises(AvismError, match="this needs the map"):
            needs_map(lean)


def test_levels_of_a_periodic_grid_without_a_map(fields, tmp_path):
    config = grid_run(tmp_path, fields, min_level=-1) / "config/voids.dat"
    for name in ("whole", "lean"):
        avism_cli.run(config, output_dir=tmp_path / name, no_map=name == "lean")
    assert (
        avism_cli.export(tmp_path / "lean").as_array().tobytes()
        == avism_cli.export(tmp_path / "whole").as_array().tobytes()
    )
