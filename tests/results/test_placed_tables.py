"""`members` and `correlate` read a table as its converter did."""

import csv
import tracemalloc

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from support import finished, load, run, warnings_in
from writers.mismatch_files import flow, xyz
from writers.run_folders import hdf5_run

import avism_cli
from avism_cli import AvismError, Output, convert_particles, convert_snapshot, correlate, members_of_table

IN_VOIDS = 9358


@pytest.fixture(scope="module")
def box(mismatches, tmp_path_factory):
    options = {
        "box": 100,
        "length_unit": "mpc/h",
        "hubble": 0.7,
        "cells": 32,
        "density_scheme": "sph",
        "omega_matter": 0.31,
        "redshift": 0,
    }
    return finished(
        convert_particles, mismatches / "tables/ok.fits", tmp_path_factory.mktemp("box"), periodic=True, **options
    )


def in_voids(*arguments, **options):
    return (members_of_table(*arguments, **options)["void_level_0"] > 0).sum()


def test_an_option_replaces_only_what_it_names(box, mismatches):
    table = mismatches / "tables/ok.fits"
    for options in ({}, {"shift": -71.4286}, {"scale": 1 / 0.7}, {"columns": "1-3"}, {"shift": -71428.6 * u.kpc}):
        assert in_voids(box, table, **options) == pytest.approx(IN_VOIDS, abs=2)
    for bad in ({"scale": np.nan}, {"scale": 0}, {"shift": np.inf}):
        with pytest.raises(AvismError, match=next(iter(bad))):
            correlate(box, table, **bad)


def test_a_reconstruction_stays_with_a_shift(tmp_path):
    table, options = xyz(flow()[0]), {"bias": 1, "line_of_sight": "z", "method": "isotropic"}
    output = finished(
        convert_particles, table, tmp_path, box=100, cells=32, length_unit="mpc", periodic=True, **options
    )
    placed, shifted = members_of_table(output, table), members_of_table(output, table, shift=-50)
    for name in placed.dtype.names:
        np.testing.assert_array_equal(placed[name], shifted[name])


def test_a_snapshot_has_its_peculiar_velocities_and_the_runs_frame(mismatches, tmp_path):
    path, (position, velocity, _) = mismatches / "snapshots/early.hdf5", flow(1.0)
    output = finished(convert_snapshot, path, tmp_path, method="isotropic", cells=32)
    expected = correlate(output, {"position": (position - 50) / 0.7, "velocity": velocity}, shells=5)
    assert expected["radial_velocity"][1] > 10
    for options in ({}, {"scale": 0.001 / 0.7, "shift": -50 / 0.7}, {"columns": "PartType1/Coordinates"}):
        table = correlate(output, path, shells=5, **options)
        np.testing.assert_allclose(table["radial_velocity"], expected["radial_velocity"], rtol=2e-3)
        np.testing.assert_allclose(table["xi0"], expected["xi0"], atol=2e-3)


def test_any_chunk_or_the_folder_stands_for_the_snapshot(tmp_path, columns):
    run(hdf5_run(tmp_path, columns, shares=(1, 0, 2), redshift=1.0))
    output, folder = Output(tmp_path), tmp_path / "simu_arepo"
    expected = avism_cli.members(output, columns[:3].T)[:, 0]
    for given in (folder, folder / "snap_001.2.hdf5", sorted(folder.iterdir()), folder / "snap_001"):
        assert np.mean(members_of_table(output, given)["void_level_0"] == expected) > 0.999
    assert len(members_of_table(output, folder / "snap_001.0.hdf5", shift=-40)) == len(expected) // 3
    with pytest.raises(AvismError, match="is an input"):
        members_of_table(output, folder / "snap_001.0.hdf5", folder / "snap_001.2.hdf5")


def test_a_file_of_another_box_or_epoch_is_named(box, tmp_path, columns, mismatches, caplog):
    hdf5_run(tmp_path, columns)
    with pytest.raises(AvismError, match=r"h is 0\.678 in the file"):
        members_of_table(box, tmp_path / "simu_arepo")
    with pytest.raises(AvismError, match=r"the box in Mpc is 144.* in the file but 142.* in the run"):
        members_of_table(box, Table(xyz(flow()[0]), meta={"boxsize": 101}))
    assert in_voids(box, mismatches / "snapshots/ok.hdf5") == pytest.approx(IN_VOIDS, abs=2)
    members_of_table(box, mismatches / "snapshots/early.hdf5")
    assert "at redshift 1, but the run's voids are at 0" in warnings_in(caplog)


def test_a_boxs_weights_are_named_or_used(mismatches, tmp_path):
    path, options = mismatches / "weights/box.fits", {"box": 100, "cells": 32, "length_unit": "mpc", "periodic": True}
    with pytest.raises(AvismError, match="'weight' look like weights"):
        convert_particles(path, tmp_path / "plain", **options)
    plain = finished(convert_particles, path, tmp_path / "plain", weight="none", **options)
    unweighted = correlate(plain, path, weight="none")
    assert correlate(plain, path, weight="2*weight/weight")["pairs"].tolist() == (2 * unweighted["pairs"]).tolist()
    output = finished(convert_particles, path, tmp_path / "weighted", weight="weight", **options)
    masses, table = load(tmp_path / "weighted")[1].particles.mass, Table.read(path)
    np.testing.assert_allclose(masses / masses.min(), table["weight"], rtol=1e-6)
    repeated = table[np.repeat(np.arange(len(table)), table["weight"].astype(int))]["x", "y", "z"]
    np.testing.assert_allclose(correlate(output, path)["xi0"], correlate(output, repeated)["xi0"], atol=1e-9)


@pytest.mark.parametrize("columns", [None, "2-4"])
def test_tabs_part_names_that_hold_blanks(columns, box, mismatches):
    rows = members_of_table(box, mismatches / "tables/names.tsv", columns=columns, name="name")
    assert (rows["void_level_0"] > 0).sum() == pytest.approx(IN_VOIDS, abs=5) and rows["name"][0][:8] == "Cluster "


def test_a_quoted_name_keeps_its_line_breaks(box, tmp_path):
    names = ["plain", "two\nlines", 'a "b",\n\n# c, 1', '12" tube', "last"]
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("name", *"xyz"), *((name, n + 0.5, 2.5, 3.5) for n, name in enumerate(names))])
    members_of_table(box, tmp_path / "t.csv", tmp_path / "m.csv", name="name")
    with (tmp_path / "m.csv").open(newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == names


@pytest.mark.parametrize("suffix", ["csv", "fits", "hdf5"])
def test_one_long_name_does_not_widen_all(suffix, box, tmp_path):
    names = ["n" * 5000, *map("n{}".format, range(20000))]
    (tmp_path / "t.csv").write_text("name,x,y,z\n" + "".join(f"{name},1.5,2.5,3.5\n" for name in names))
    tracemalloc.start()
    rows = members_of_table(box, tmp_path / "t.csv", tmp_path / f"m.{suffix}", name="name")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows["name"].tolist() == names and peak < 60e6
    assert (tmp_path / f"m.{suffix}").stat().st_size < len(names) * (300 if suffix == "csv" else 150)
    if suffix == "fits":
        assert "".join(fits.getdata(tmp_path / "m.fits")["name"][1]) == "n0"


def test_the_columns_of_a_dataframe_are_plain_arrays(box):
    frame = pd.DataFrame(xyz(flow()[0]))
    assert in_voids(box, dict(frame.items())) == IN_VOIDS
