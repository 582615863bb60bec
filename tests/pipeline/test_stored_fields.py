"""A run with other thresholds starts from an earlier run's fields, and never from fields that are not its own."""

import os
import shutil

import numpy as np
import pytest
from support import ROOT, run, succeeds, write

import avism_cli
from avism_cli import Output

GALAXIES = ROOT / "tests/released/7c1d1f8/mock_1.csv"
TAKEN = "the fields are taken from the map"
OTHER = {"centre_threshold": -0.35, "min_radius": 5}


@pytest.fixture
def box(tmp_path, columns):
    table = dict(zip(("x", "y", "z", "vx", "vy", "vz"), columns, strict=False))
    avism_cli.convert_particles(table, tmp_path / "box", box=80, length_unit="mpc", periodic=True, cells=24)
    run(tmp_path / "box")
    return tmp_path / "box"


def assert_as_from_scratch(folder, caplog, is_taken, settings=OTHER):
    fresh = shutil.copytree(folder, folder.with_name("fresh"), ignore=shutil.ignore_patterns("output_files"))
    with caplog.at_level("INFO", "avism"):
        again = run(folder, settings=settings)
    assert (TAKEN in caplog.text) == is_taken
    assert again == run(fresh, settings=settings)


@pytest.mark.parametrize("scheme", ["sph", "tsc", "gaussian"])
@pytest.mark.parametrize("method", ["isotropic", "avism", "fortran"])
def test_other_thresholds_give_the_bytes_of_a_run_from_scratch(scheme, method, box, caplog):
    settings = {"density_scheme": scheme, "method": method, "max_level": 1}
    run(box, settings=settings, overwrite=True)
    assert_as_from_scratch(box, caplog, True, settings | OTHER)


def test_a_survey_and_a_mesh_start_from_their_fields_too(tmp_path, caplog):
    survey = avism_cli.convert_survey(GALAXIES, tmp_path / "a/survey", cells=32, levels=2).parents[1]
    mesh = shutil.copytree(ROOT / "simu_masclet", tmp_path / "b/mesh/simu_masclet").parent
    write(mesh / "config/voids.dat", (ROOT / "config/masclet.dat").read_bytes())
    for folder in (survey, mesh):
        run(folder)
        caplog.clear()
        assert_as_from_scratch(folder, caplog, True)


def test_a_scan_into_other_folders_grids_once(box):
    for threshold in (-0.3, -0.4):
        done = succeeds("run", box, "--set", f"centre_threshold={threshold}", "--output-dir", box / f"at{threshold}")
        assert TAKEN in done.stdout + done.stderr


@pytest.mark.parametrize(
    "change",
    [
        {"cells": 20},
        {"density_scheme": "tsc"},
        {"velocity_scheme": "tsc"},
        {"neighbours": 20},
        {"periodic": False},
        {"hubble": 0.7},
        {"max_level": 1},
        {"method": "fortran"},
    ],
    ids=str,
)
def test_another_grid_or_scheme_is_gridded_anew(change, box, caplog):
    assert_as_from_scratch(box, caplog, False, OTHER | change)


@pytest.mark.parametrize(
    "name", ["input_data/bin_file_part00001", "output_files/map00001", "output_files/digits00001.bin"]
)
def test_a_changed_file_is_not_trusted(name, box, caplog):
    values, before = np.fromfile(box / name, "<f4"), (box / name).stat()
    values[100:110] = values[110:120] + 0.25
    values.tofile(box / name)
    later = before.st_mtime_ns if "input" in name else before.st_mtime_ns + 10**10  # a copy can keep the time
    os.utime(box / name, ns=(later, later))
    assert_as_from_scratch(box, caplog, False)


def test_a_map_is_searched_again_in_python(box):
    run(box, settings=OTHER)
    output = Output(box)
    found = avism_cli.find_voids_in_fields(
        output.map().delta,
        divergence=output.map().divergence,
        box=80,
        periodic=True,
        thresholds=avism_cli.Thresholds(centre=-0.35, min_radius=5),
        smoothing=output.settings["smoothing"],
    )
    assert found.voids().size and np.array_equal(found[0].map.labels, output.map().labels)
