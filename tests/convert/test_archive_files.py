"""Files as archives and tools write them are read rightly, or refused by name."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import WITHOUT, assert_same_fields, load, refuses, run, succeeds
from writers import fault_files

import avism_cli
from avism_cli import AvismError, Output, convert_particles, convert_survey, members_of_table


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    for write_all in (fault_files.surveys, fault_files.boxes, fault_files.snapshots):
        write_all(folder, np.random.default_rng(0))
    return folder


@pytest.fixture
def survey(files, tmp_path):
    def convert(*names, **options):
        convert_survey([files / name for name in names], tmp_path, cells=32, overwrite=True, **options)
        return load(tmp_path)

    return convert


@pytest.fixture
def box(files, tmp_path):
    def convert(name, **options):
        convert_particles(files / name, tmp_path, cells=32, overwrite=True, **{"periodic": False} | options)
        return load(tmp_path)

    return convert


@pytest.mark.parametrize(
    "name",
    [
        *("skyserver.csv", "radians.fits", "vizier.tsv", "ipac.tbl", "table.vot", "sexagesimal.csv", "good.csv.gz"),
        *("cz.csv", "two_tables.fits:1"),
    ],
)
def test_the_same_galaxies_in_the_same_box(name, survey):
    (good, expected), (config, snapshot) = survey("good.csv"), survey(name)
    assert config.box == pytest.approx(good.box, rel=1e-3) and 440 < config.box < 540
    np.testing.assert_allclose(snapshot.particles.position, expected.particles.position, atol=0.2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("two_tables.fits", ["'HDU1', 'HDU2'", "FILE:HDU1"]),
        ("south.fits --randoms randoms_north.fits", "no galaxy lies among the randoms"),
        ("south.fits north.fits --randoms randoms_north.fits", "400 of 800 galaxies"),
        ("north.fits --randoms randoms_north.fits --randoms randoms_south.fits", "of the randoms are far"),
        ("radians.fits --angle-unit deg", ["'rad' in the file", "'deg' in --angle-unit"]),
        ("blueshift.csv", ["line 7", "--min-redshift 0"]),
    ],
)
def test_a_survey_is_refused_by_name(arguments, words, files, tmp_path):
    refuses(words, "convert", "survey", *arguments.split(), tmp_path / "out", cwd=files)
    assert not (tmp_path / "out").exists()


def test_a_sentinel_is_named_and_a_cut_row_is_not_checked(survey, caplog):
    config, snapshot = survey("sentinel.csv")
    assert "line 7 has the redshift 9.999" in caplog.text and len(snapshot.particles) == 399 and config.box < 540
    with pytest.raises(AvismError, match="do not follow"):
        survey("sentinel.csv", max_redshift=10)
    assert len(survey("cut_row.csv", min_redshift=0)[1].particles) == 399


def test_several_tables_and_randoms_are_joined(files, tmp_path):
    randoms = ["--randoms", "randoms_north.fits", "--randoms", "randoms_south.fits"]
    succeeds("convert", "survey", "north.fits", "south.fits", tmp_path, "--cells", 32, *randoms, cwd=files)
    snapshot = load(tmp_path)[1]
    assert (len(snapshot.particles), len(snapshot.randoms)) == (800, 6000)


def test_a_few_galaxies_outside_the_randoms_are_counted_and_left_out(files, tmp_path, caplog):
    tables = [files / "north.fits", Table.read(files / "south.fits")[:5]]
    convert_survey(tables, tmp_path, randoms=files / "randoms_north.fits")
    assert len(load(tmp_path)[1].particles) == 400 and "left out 5 of 405" in caplog.text


def test_a_null_is_no_redshift(survey, caplog):
    assert len(survey("null.fits")[1].particles) == 399 and "row 6 has no redshift" in caplog.text


def test_weights_are_named_or_worked_out(survey, files):
    with pytest.raises(AvismError, match="'WEIGHT_SYSTOT', 'WEIGHT_CP', 'WEIGHT_NOZ' look like weights"):
        survey("boss.fits")
    assert (survey("boss.fits", weight="none")[1].particles.mass == 1).all()
    table, weights = fits.getdata(files / "boss.fits"), "WEIGHT_SYSTOT*(WEIGHT_CP+WEIGHT_NOZ-1)"
    snapshot = survey("boss.fits", weight=weights, randoms=files / "randoms_north.fits")[1]
    expected = table["WEIGHT_SYSTOT"] * (table["WEIGHT_CP"] + table["WEIGHT_NOZ"] - 1)
    np.testing.assert_allclose(snapshot.particles.mass, expected, rtol=1e-6)
    assert (snapshot.randoms.mass == 1).all()


def test_members_takes_what_the_converter_took(survey, files, tmp_path):
    survey("cz.csv")
    run(tmp_path, settings={"centre_threshold": -0.1})
    expected = members_of_table(Output(tmp_path), files / "cz.csv")["void_level_0"]
    for name, columns in [
        ("good.csv", "ra,dec,z"),
        ("skyserver.csv", None),
        ("radians.fits", None),
        ("vizier.tsv", None),
    ]:
        found = members_of_table(Output(tmp_path), files / name, columns=columns)["void_level_0"]
        assert expected.any() and np.array_equal(found, expected)
    survey("blueshift.csv", min_redshift=0)
    run(tmp_path)
    succeeds("members", tmp_path, files / "blueshift.csv", cwd=tmp_path)
    kinds = Table.read(tmp_path / "members.csv")["environment"]
    assert len(kinds) == 400 and np.flatnonzero(kinds == "outside").tolist() == [5] and (kinds == "wall").sum() > 200


def test_units_after_the_names_are_used_and_cannot_be_contradicted(box, files, tmp_path):
    config, snapshot = box("units.csv", box=100, hubble=0.678)
    masses = np.loadtxt(files / "units.csv", delimiter=",", skiprows=1)[:, 3]
    assert config.box == pytest.approx(147.49, abs=0.01)
    np.testing.assert_allclose(snapshot.particles.mass / masses, 1.475e10, rtol=1e-3)
    refuses(["'Mpc/h'", "'kpc'"], "convert", "particles", files / "units.csv", tmp_path / "b", "--length-unit", "kpc")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kpc.fits", {}),
        ("row_names.tsv", {"length_unit": "mpc"}),
        ("after_image.fits", {"position": "2-4", "length_unit": "mpc"}),
    ],
)
def test_no_column_is_shifted_or_misscaled(name, options, box, files):
    config, snapshot = box(name, **options)
    expected = np.loadtxt(files / "units.csv", delimiter=",", skiprows=1)[:, :3].T
    assert config.box == pytest.approx(99.8, abs=0.1) and not config.survey
    np.testing.assert_allclose(snapshot.particles.position, expected - 50, atol=0.5)


def test_a_spilled_object_is_wrapped_and_counted(box, caplog):
    caplog.set_level("INFO")
    assert (
        box("spill.csv", box=100, length_unit="mpc", periodic=True)[1].particles.position[2, 5] == 49.5
        and "wrapped 1 objects" in caplog.text
    )


@pytest.mark.parametrize("options", [{}, {"box": 100}])
def test_the_empty_half_of_a_slabs_cube_is_masked(options, box, tmp_path):
    height = box("slab.npz", length_unit="mpc", **options)[1].particles.position[2]
    run(tmp_path)
    output = Output(tmp_path)
    empty = (output.level().cell_centres < height.min()) | (output.level().cell_centres > height.max())
    assert empty.sum() == 16 and not output.mask()[..., empty].any() and output.mask()[..., ~empty].mean() > 0.97
    assert not output.map().labels[..., empty].any() and output.voids()["radius"].max(initial=0) < 25


def test_repeated_objects_are_refused_or_merged(box, tmp_path):
    with pytest.raises(AvismError, match="6000 of 6400 objects repeat"):
        box("repeated.npz", length_unit="mpc")
    assert len(box("repeated.npz", length_unit="mpc", weight="none")[1].particles) == 400
    run(tmp_path)
    assert np.median(Output(tmp_path).map().divergence[8:-8, 8:-8, 8:-8]) == pytest.approx(7.0e-4, rel=0.1)


def test_group_catalogues_go_by_their_own_headers_and_flags(box, files, tmp_path):
    assert box("gadget4-groups", preset="tng-haloes", periodic=True)[0].box == pytest.approx(80)
    assert len(box("tng-flag", preset="tng-galaxies", periodic=True)[1].particles) == 2500
    run(tmp_path)
    position = load(tmp_path)[1].particles.position.T
    rows = members_of_table(Output(tmp_path), files / "tng-flag")
    assert np.array_equal(rows["void_level_0"][500:], avism_cli.members(Output(tmp_path), position)[:, 0])


@pytest.mark.parametrize("name", ["blosc", "gizmo", "no-units", "integers", "swift-name", "swift-link"])
def test_a_snapshot_gives_the_fields_of_the_plain_one(name, files, tmp_path):
    run(files / "plain", output_dir=tmp_path / "plain")
    log = succeeds("run", "--output-dir", tmp_path / name, cwd=files / name).stdout
    assert name != "no-units" or "taking mpc/h, which fits the config's box" in log
    avism_cli.run(
        avism_cli.convert_snapshot(next((files / name).glob("simu_*")), tmp_path / "linked", cells=16),
        settings={"neighbours": 16},
    )
    for ours in (Output(tmp_path / name), Output(tmp_path / "linked")):
        assert_same_fields(ours, Output(tmp_path / "plain"))
        assert ours.level().mean_density == pytest.approx(Output(tmp_path / "plain").level().mean_density, rel=1e-3)


def test_check_names_a_missing_filter_and_an_oblong_box_is_refused(files):
    refuses(["filter 32001", "'.[compression]'"], "hdf5plugin", "check", command=WITHOUT, cwd=files / "blosc")
    refuses("80 x 80 x 40", cwd=files / "oblong")


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_snapshot_that_the_caller_has_open(mode, files, tmp_path):
    expected = run(files / "plain", output_dir=tmp_path)
    with h5py.File(files / "plain/simu_arepo/snap_001.hdf5", mode):
        assert run(files / "plain", output_dir=tmp_path) == expected
