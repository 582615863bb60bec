"""Each format gives back the values, the units, the descriptions and the header of a result."""

import runpy
import shutil
import subprocess

import h5py
import numpy as np
import pyarrow.parquet
import pytest
from astropy import units as u
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table
from support import ROOT, refuses, succeeds

import avism_cli
from avism_cli import AvismError, Output, export, members_of_table
from avism_cli.results.columns import COLUMNS, HEADER

SURVEY = ROOT / "tests/released/12f8880/survey"
BOX = ROOT / "tests/released/12f8880/box"
LEVELS = ROOT / "tests/released/63217f6/levels"
GALAXIES = ROOT / "tests/released/7c1d1f8/mock_1.csv"
WITH_DESCRIPTIONS = ["fits", "ecsv", "vot", "parquet", "mrt"]

RESULTS = {
    "survey": lambda: export(SURVEY, tracers=True),
    "levels": lambda: export(LEVELS),
    "members": lambda: members_of_table(SURVEY, GALAXIES, name="all"),
    "sizes": lambda: avism_cli.size_function(BOX),
    "summary": lambda: avism_cli.summary(LEVELS),
    "profiles": lambda: avism_cli.radial_profiles(BOX),
    "correlate": lambda: avism_cli.correlate(avism_cli.select(BOX, "radius > 0"), shells=4, reach=1.5),
    "spheres": lambda: avism_cli.spheres(BOX, threshold=-0.3, min_radius=7),
    "compare": lambda: avism_cli.compare(BOX, BOX),
    "track": lambda: avism_cli.track(ROOT / "tests/released/2ee6a31/series"),
}


def read(path):
    options = {".mrt": {"format": "ascii.mrt"}, ".vot": {"use_names_over_ids": True}}
    return Table.read(path, **options.get(path.suffix, {}))


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("kind", RESULTS)
def test_astropy_reads_every_result_back_with_its_units_and_descriptions(kind, tmp_path):
    table = RESULTS[kind]()
    assert len(table) and set(table.descriptions) == set(table.colnames)
    for suffix in WITH_DESCRIPTIONS:
        table.write(tmp_path / f"t.{suffix}")
        back = read(tmp_path / f"t.{suffix}")
        assert back.colnames == table.colnames
        for column in table.itercols():
            other = back[column.name]
            assert (other.unit or None) == column.unit, (suffix, column.name)
            # In a machine-readable table, the range of the values comes first.
            assert " ".join(other.description.split()).endswith(column.description), (suffix, column.name)
            if column.dtype.kind == "f":
                values, digits = np.asarray(column), 0
                if suffix == "mrt":  # all its rows have as many decimals, and it has no infinity
                    values, digits = np.where(np.isfinite(values), values, np.nan), 1e-15
                read_back = np.ma.filled(other.astype(column.dtype), np.nan)
                np.testing.assert_allclose(read_back, values, digits, digits, err_msg=suffix)
            else:
                assert np.array_equal(np.asarray(other).astype(column.dtype), column), (suffix, column.name)


def test_every_format_holds_the_header(tmp_path):
    avism_cli.run(avism_cli.convert_survey(GALAXIES, tmp_path, cells=24))
    table = export(tmp_path)
    assert {"ntracers", "zmin", "zmax", "area", "volume", "dcentre", "dedge"} <= set(table.meta) <= set(HEADER)
    for suffix in (*WITH_DESCRIPTIONS, "hdf5", "csv"):
        table.write(tmp_path / f"t.{suffix}")
    parameters = votable.parse_single_table(tmp_path / "t.vot").params
    with h5py.File(tmp_path / "t.hdf5") as file:
        in_hdf5 = dict(file.attrs)
        assert (file["radius"].attrs["unit"], file["radius"].attrs["description"]) == (
            "Mpc",
            table["radius"].description,
        )
    assert read(tmp_path / "t.ecsv").meta == read(tmp_path / "t.parquet").meta == in_hdf5 == table.meta
    assert {each.name.removeprefix("run_"): each.value for each in parameters} == table.meta
    in_fits, in_csv = fits.getheader(tmp_path / "t.fits", 1), read(tmp_path / "t.csv")[0]
    for name, value in table.meta.items():
        assert in_fits[name] == pytest.approx(value) and str(in_csv[f"run_{name}"]) != ""
        assert f"{name} = {value}" in (tmp_path / "t.mrt").read_text()
    assert in_fits.comments["dcentre"] == HEADER["dcentre"]
    assert in_fits["TCOMM2"] == COLUMNS["export"]["id"]
    assert pyarrow.parquet.read_table(tmp_path / "t.parquet")["id"].to_pylist() == table["id"].tolist()


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot", "parquet", "hdf5", "csv"])
@pytest.mark.parametrize("units", ["mpc", "mpc/h"])
def test_a_catalogue_in_any_format_is_a_list_of_the_runs_voids(suffix, units, tmp_path):
    export(BOX, tmp_path / f"voids.{suffix}", units=units)
    listed = avism_cli.radial_profiles(BOX, voids=tmp_path / f"voids.{suffix}")
    np.testing.assert_allclose(listed["delta"], avism_cli.radial_profiles(BOX)["delta"], atol=1e-6)


def test_the_plain_coordinates_are_the_centre_that_is_named(tmp_path):
    succeeds("export", SURVEY, "--centre", "core", "-o", "core.ecsv", cwd=tmp_path)
    for kind, table in (("geometric", export(SURVEY)), ("core", read(tmp_path / "core.ecsv"))):
        assert table.meta["centre"] == kind
        for name in ("x", "y", "z", "ra", "dec", "redshift"):
            assert np.array_equal(table[name], table[f"{kind}_{name}"])
            assert not np.array_equal(table[name], table[f"seed_{name}"])
    assert np.array_equal(export(BOX, coordinates="box")["seed_x"], Output(BOX).voids()["x"])


def test_columns_are_chosen_and_ordered(tmp_path):
    succeeds("export", SURVEY, "--columns", "radius,ra,id", "-o", "v.fits", cwd=tmp_path)
    assert read(tmp_path / "v.fits").colnames == ["radius", "ra", "id"]
    refuses(["radios", "radius"], "export", SURVEY, "--columns", "id,radios", "-o", tmp_path / "w.fits")


def test_the_description_of_a_mass_says_that_the_bias_is_not_corrected():
    assert "bias" in export(SURVEY)["mass"].description


@pytest.fixture
def objects(random):
    table = Table(random.uniform(1, 50, (5, 3)), names=("x", "y", "z"))
    table["objid"] = MaskedColumn(1237648720693755918 + np.arange(5), mask=[0, 1, 0, 0, 0])
    table["type"] = np.array([-3, 0, 1, 6, 127], np.int8)
    table["g-r"], table["g+r"] = random.random((2, 5), np.float32)
    table["flux"] = np.arange(5) * u.Jy
    table["environment"] = list("abcde")
    return table


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot", "parquet", "csv"])
def test_members_keep_the_tables_own_names_types_and_values(suffix, objects, tmp_path):
    objects.write(tmp_path / "objects.ecsv")
    succeeds("members", BOX, "objects.ecsv", "--name", "all", "-o", f"m.{suffix}", cwd=tmp_path)
    rows = read(tmp_path / f"m.{suffix}")
    assert rows["objid"].tolist() == objects["objid"].tolist()
    assert rows["type"].dtype.kind == "i" and rows["type"].tolist() == objects["type"].tolist()
    for name in ("g-r", "g+r"):
        assert rows[name].tolist() == objects[name].tolist()
    assert np.asarray(rows["input_environment"]).astype(str).tolist() == list("abcde")
    assert suffix == "csv" or (rows["flux"].unit, rows["g-r"].dtype.itemsize) == (u.Jy, 4)


@pytest.mark.parametrize("suffix", ["fits", "hdf5", "csv", "ecsv", "vot", "parquet", "mrt"])
@pytest.mark.parametrize(("name", "text"), [("n" * 90, "a"), ("note", "a\0b"), ("a/b c", "é")])
def test_an_awkward_name_or_text_is_written_or_refused_by_name(suffix, name, text, objects, tmp_path):
    objects[name], path = [text] * 5, tmp_path / f"m.{suffix}"
    try:
        rows = members_of_table(BOX, objects, path, name=name)
    except AvismError as error:
        assert "write" in str(error) and not path.exists()
    else:
        assert rows[name].tolist() == [text] * 5 and path.exists()


@pytest.mark.parametrize("method", ["avism", "isotropic"])
def test_members_and_the_catalogue_count_the_same_tracers(method, tmp_path):
    avism_cli.run(avism_cli.convert_survey(GALAXIES, tmp_path, cells=32, method=method))
    printed = succeeds("members", ".", GALAXIES, cwd=tmp_path).stdout
    assert printed.split(": ")[-1].strip() == str(export(tmp_path, tracers=True)["tracers"].sum())


@pytest.mark.skipif(not shutil.which("stilts"), reason="STILTS is not installed")
@pytest.mark.parametrize("suffix", ["fits", "vot"])
def test_stilts_reads_the_values_units_and_descriptions(suffix, tmp_path):
    def stilts(*steps):
        command = ["stilts", "tpipe", f"in={tmp_path / f'v.{suffix}'}", "ofmt=csv", *steps]
        return Table.read(subprocess.check_output(command, text=True), format="ascii.csv")

    voids = export(SURVEY, tmp_path / f"v.{suffix}")
    assert np.array_equal(stilts()["radius"], voids["radius"])
    about = {row["Name"]: row for row in stilts("cmd=meta Name Units Description")}
    assert about["radius"]["Units"] == "Mpc"
    assert {name: row["Description"] for name, row in about.items()} == voids.descriptions


def test_the_manual_has_the_columns_of_today():
    writer = runpy.run_path(str(ROOT / "docs/columns.py"))
    assert writer["page"]() == writer["PAGE"].read_text(), "run python docs/columns.py"
