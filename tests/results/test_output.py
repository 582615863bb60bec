"""Opening a finished run, and what can be asked of it."""

import csv
import json

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import DATA, WITHOUT, bubbles, cell_centres, refuses, run, succeeds, write
from writers.run_folders import grid_run, particle_run

import avism_cli
from avism_cli import AvismError, Box, Output, Sphere, read_voids


@pytest.fixture
def finished(tmp_path, fields):
    run(grid_run(tmp_path, fields, min_level=-1, write_cubes=True, box=200.0, centre_threshold=-0.3))
    return Output(tmp_path)


def test_the_mean_delta_of_a_summary_is_that_of_all_void_cells(finished):
    fields = finished.map()
    assert avism_cli.summary(finished)["mean_delta"][0] == pytest.approx(
        fields.delta[fields.labels > 0].mean(), abs=1e-5
    )


def test_selection_by_sphere_and_box(finished):
    labels, position = finished.map(0).labels, cell_centres(24, 200)
    regions = {
        Sphere((20, -30, 5), 25): np.linalg.norm(position.T - (20, -30, 5), axis=3).T <= 25,
        Box((-100, 0, 10), (-20, 60, 70)): ((position.T >= (-100, 0, 10)) & (position.T <= (-20, 60, 70)))
        .all(axis=3)
        .T,
    }
    for region, inside in regions.items():
        ids, cubes = set(labels[inside]) - {0}, finished.cubes(0, region)
        assert set(finished.voids(0, region)["id"]) == ids and 0 < len(ids) < len(finished.voids(0))
        assert set(cubes["id"][cubes["void"] == -1]) == ids and set(cubes["void"]) - {-1} <= ids
    assert finished.map(0, region).labels.size == inside.sum()
    assert isinstance(labels, np.memmap) and len(finished.voids(0, Sphere((500, 0, 0), 1))) == 0


def test_read_voids_reads_what_avism_x_wrote():
    folder = str(DATA / "grid-open/expected")
    details, (level,) = read_voids.read_void_catalogue(1, folder)
    assert details == {"nlev": 1, "levmin": 0, "levmax": 0, "nmax": 40, "nmay": 40, "nmaz": 40, "L0": 110.0}
    assert (level["ncubes"], level["nvoids"], level["voids"][1]["id"], level["voids"][1]["R"]) == (
        1016,
        16,
        54,
        24.6506462,
    )
    assert read_voids.read_void_catalogue(1, folder, ret_catalogue=False) == details
    (near,) = read_voids.read_void_catalogue(
        1, folder, "arrays", ("box_cw", -12.375, -9.625, -31.625, 1), ret_details=False
    )
    assert near["voids"]["id"].tolist() == [54] and near["nvoids"] == 16
    (cubes,) = read_voids.read_cubes(1, folder, read_region=("sphere", -39.875, -17.875, -34.375, 1))
    assert (cubes["nmains"], cubes["cubes"][0]["uvoid"], cubes["cubes"][0]["ini_iy"], cubes["cubes"][0]["end_rx"]) == (
        16,
        -1,
        12,
        -33,
    )
    (labels,), (divergence,) = read_voids.read_void_map(1, folder, output_deltaTot=False, output_div=True)
    assert labels[5, 13, 7] == 1 and divergence.dtype == np.float32


def test_damaged_or_absent_output_is_named(finished, tmp_path):
    refuses("no voidsNNNNN", "stats", tmp_path / "config")
    refuses("no level 3", "stats", tmp_path, "--level", 3)
    for name in ("map00001", "voids00001"):
        path = finished.folder / name
        path.write_bytes(path.read_bytes()[:-300])
        refuses(name, "stats", tmp_path)


def test_export_in_three_formats_with_units(finished, tmp_path):
    for suffix in ("csv", "fits", "hdf5"):
        succeeds("export", "-o", f"voids.{suffix}", cwd=tmp_path)
    radii = np.concatenate([level.voids["radius"] for level in finished.levels]).tolist()
    with (tmp_path / "voids.csv").open() as file:
        assert [float(row["radius [Mpc]"]) for row in csv.DictReader(file)] == radii
    with h5py.File(tmp_path / "voids.hdf5") as file:
        assert (file["radius"][:].tolist(), file["mass"].attrs["unit"]) == (radii, "solMass")
    table = Table.read(tmp_path / "voids.fits")
    assert table["radius"].tolist() == radii and table["volume"].unit == "Mpc3" and not table["touches_face"].any()
    refuses(".csv", "export", tmp_path, "-o", tmp_path / "voids.xlsx")


def test_voids_at_an_open_face_are_flagged(tmp_path):
    run(grid_run(tmp_path, bubbles(48, ((-8, 0, 0), 13), ((26, 20, 20), 13)), periodic=False))
    table = avism_cli.export(Output(tmp_path))
    assert table["touches_face"].tolist() == (table["x"] > 10).tolist() and len(table) == 2


def test_an_origin_of_format_1_is_still_read(columns, tmp_path):
    cosmology = {"hubble": 0.7, "omega_matter": 0.3}
    stored = {
        "format": 1,
        "kind": "cartesian",
        "columns": "1-3",
        "offset": [-100, -100, -100],
        "to_mpc": 2,
        "cosmology": cosmology,
    }
    write(tmp_path / "input_data/origin.json", json.dumps(stored).encode())
    run(particle_run(tmp_path, [*(2.5 * columns[:3]), *columns[3:]], box=200.0, coarse_size=(12,) * 3, min_level=-1))
    output, position = Output(tmp_path), cell_centres(24, 200).reshape(3, -1).T
    np.save(tmp_path / "t.npy", (position + 100) / 2)
    rows = avism_cli.members_of_table(output, tmp_path / "t.npy")
    assert np.array_equal(rows["void_level_0"], output.map(0).labels.ravel()) and rows["void_level_minus_1"].any()


def test_compare_and_stats_print_their_figures(finished, tmp_path):
    run(tmp_path, output_dir=tmp_path / "records", map_records=True)
    assert succeeds("compare", tmp_path, tmp_path / "records").stdout.count("100.000%") == 6
    with pytest.raises(AvismError, match="no grid in common"):
        avism_cli.compare(finished, Output(DATA / "grid-open/expected"))
    report = succeeds("stats", "--level", 0, "--save-profiles", "p.csv", cwd=tmp_path).stdout
    assert "Size function of level 0" in report and "km/s/Mpc" in report
    assert len((tmp_path / "p.csv").read_text().splitlines()) == 16


def test_a_figure_has_labelled_axes_and_outlines_for_each_level(finished, tmp_path):
    figure = avism_cli.plot(finished, tmp_path / "a.pdf", axis="x", at=30)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes[:4])
    assert figure.axes[0].get_xlabel() == "y [comoving Mpc]" and len(figure.axes[0].collections) == 2
    assert np.array_equal(figure.axes[0].images[0].get_array().T, np.maximum(1 + finished.map(0).delta[15], 1e-3))


def test_a_run_without_voids_can_be_analysed(tmp_path):
    run(grid_run(tmp_path, np.zeros((4, 12, 12, 12))))
    for command in (["stats"], ["export"], ["plot"], ["compare", ".", "."]):
        assert succeeds(*command, cwd=tmp_path).stderr == ""


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("plotly", ["view"], "view"),
        ("mpi4py", ["run", "--mpi"], "mpi"),
    ],
)
def test_a_missing_extra_is_named(module, arguments, extra, finished, tmp_path):
    command = ["env", "-C", tmp_path, *WITHOUT]
    refuses(f"'.[{extra}]'", module, *arguments, command=command)
