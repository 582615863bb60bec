"""Shapes, units and coordinates of what is exported."""

import csv
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from support import BOX, HUBBLE, bubbles, cell_centres, refuses, succeeds
from writers.run_folders import grid_run

import avism_cli


def test_the_axes_of_an_ellipsoid_on_a_corner():
    fields = bubbles(80, ((40, 38, -39), (16, 30, 22)))
    fields[0, 79, 78, 0] = -0.97
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="isotropic")
    (void,) = avism_cli.export(found)
    assert void["min_density"] == pytest.approx(0.03, abs=1e-6)
    assert 4 / 3 * np.pi * void["a"] * void["b"] * void["c"] == pytest.approx(void["volume"], rel=0.02)
    np.testing.assert_allclose([void["a"], void["b"], void["c"]], [30, 22, 16], rtol=0.12)
    np.testing.assert_allclose([void["a_y"], void["b_z"], void["c_x"]], 1, atol=1e-3)


def test_the_share_of_a_surface_on_the_mask():
    fields, mask = bubbles(40, ((0, 0, 0), 24)), cell_centres(40)[2] > 0
    found = avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=False, method="isotropic", mask=mask
    )
    (void,), cells = avism_cli.export(found), found[0].map.labels > 0
    faces = sum(np.count_nonzero(np.diff(cells, axis=axis)) for axis in range(3))
    assert void["mask_share"] == pytest.approx(cells[:, :, 20].sum() / faces) and 0.15 < void["mask_share"] < 0.35


def test_units_with_h_and_the_facts_of_the_run(tmp_path, fields):
    succeeds("run", cwd=grid_run(tmp_path, fields, redshift=0.5))
    output = avism_cli.Output(tmp_path)
    plain = avism_cli.export(output)
    for name in ("v.fits", "v.hdf5", "v.csv"):
        succeeds("export", ".", "-o", name, "--units", "mpc/h", cwd=tmp_path)
    with fits.open(tmp_path / "v.fits") as file, h5py.File(tmp_path / "v.hdf5") as other:
        for name, power in {"x": 1, "radius": 1, "a": 1, "mass": 1, "volume": 3, "density": 0, "a_x": 0}.items():
            np.testing.assert_allclose(file[1].data[name], plain[name] * HUBBLE**power, rtol=1e-6)
        assert [file[1].columns[name].unit for name in ("radius", "volume", "mass")] == [
            "Mpc/h",
            "Mpc3/h3",
            "solMass/h",
        ]
        for facts in (file[1].header, other.attrs):
            assert [facts["hubble"], facts["redshift"], facts["box"]] == pytest.approx([HUBBLE, 0.5, BOX * HUBBLE])
            assert (facts["method"], facts["version"]) == ("avism", avism_cli.__version__)
    assert "radius [Mpc/h]" in (text := (tmp_path / "v.csv").read_text()) and "run_omega_m" in text
    sizes, scaled = avism_cli.size_function(output), avism_cli.size_function(output, units="mpc/h")
    np.testing.assert_allclose(scaled["density"], sizes["density"] / HUBBLE**3)
    assert "Mpc/h" in succeeds("stats", tmp_path, "--units", "mpc/h").stdout
    assert any("$h^{-1}$ Mpc" in axes.get_xlabel() for axes in avism_cli.plot(output, units="mpc/h").axes)
    assert avism_cli.track(output, units="mpc/h")["radius"] == pytest.approx(plain["radius"] * HUBBLE)
    refuses("converter", "export", tmp_path, "-o", tmp_path / "w.csv", "--coordinates", "table")


def test_positions_in_the_coordinates_of_the_table(tmp_path, random):
    position, centre = random.uniform(0, 1e5, (3, 30000)), np.array([[3e4], [8e4], [5e4]])
    table = dict(zip("xyz", position[:, np.linalg.norm(position - centre, axis=0) > 1.8e4], strict=True))
    avism_cli.run(
        avism_cli.convert_particles(
            table, tmp_path, box=1e5, length_unit="kpc/h", method="isotropic", hubble=0.678, periodic=True
        )
    )
    voids = avism_cli.export(avism_cli.Output(tmp_path), tmp_path / "v.csv", coordinates="table")
    largest = voids[voids["radius"].argmax()]
    np.testing.assert_allclose([largest[f"geometric_{axis}"] for axis in "xyz"], centre[:, 0], atol=1500)
    assert "geometric_x [kpc/h]" in (tmp_path / "v.csv").read_text()


def test_the_cells_of_a_void_count_also_in_rows_that_are_wholly_masked(fields):
    """avism.x lets its voids reach beyond the mask."""
    (found,) = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=80, periodic=False)
    mask = np.ones(found.map.labels.shape, bool)
    mask[:, ::2] = False
    masked = replace(found, context=replace(found.context, mask=mask))
    whole, cut = avism_cli.export(found), avism_cli.export(masked)
    assert len(whole) and cut["touches_mask"].all()
    for name in ("a", "b", "c", "touches_face"):
        assert np.array_equal(cut[name], whole[name])


def test_a_carriage_return_in_a_name_stays_in_its_cell(columns, tmp_path):
    found = avism_cli.find_voids_in_particles(columns[:3].T, box=80, cells=16, periodic=True)
    table = {"pos": np.zeros((2, 3)), "name": np.array(["a\r=1+1", "b"])}
    avism_cli.members_of_table(found, table, tmp_path / "members.csv", name="name")
    with (tmp_path / "members.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert len(rows) == 3 and "a\r=1+1" in rows[1]


def test_round_voids_have_their_true_shapes_in_tables():
    delta, *velocity = bubbles(32, ((0, 0, 0), 15), ((30, 25, 20), (9, 11, 13)), ((-25, -25, 20), 8))
    box = avism_cli.find_voids_in_fields(delta, velocity, box=80, periodic=True, method="isotropic")[0]
    table, listed, labels = avism_cli.export(box), box.level.voids, box.map.labels
    assert (listed["ellipticity"] == -99).any() and ((table["ellipticity"] >= 0) & (table["ellipticity"] < 1)).all()
    for void in table:
        offsets = np.argwhere(labels == void["id"]) + 0.5 - 16 - np.array([void[f"geometric_{a}"] for a in "xyz"]) * 0.4
        offsets = (offsets + 16) % 32 - 16
        c, b, a = np.sqrt(5 * np.linalg.eigvalsh(offsets.T @ offsets / len(offsets)))
        expected = 1 - c / a, len(offsets) / (4 / 3 * np.pi * a * b * c)
        assert (void["ellipticity"], void["inverse_porosity"]) == pytest.approx(expected, abs=1e-4)
    assert avism_cli.summary(box)["median_ellipticity"] == np.median(table["ellipticity"])
