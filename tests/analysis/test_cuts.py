"""Choosing voids, and what the tables say about the choice."""

import copy
import pickle
import shutil

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.cosmology.units import littleh
from astropy.io import fits
from astropy.table import Table
from support import finished, poisson, refuses, succeeds

import avism_cli
from avism_cli import AvismError, Output, export, select


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("cuts"), np.random.default_rng(3)
    table = poisson(random, 9000)
    table["weight"] = random.uniform(0.5, 1.5, len(table))
    table.write(folder / "galaxies.fits")
    output = finished(avism_cli.convert_survey, folder / "galaxies.fits", folder / "run", density_scheme="sph")
    avism_cli.noise(output, trials=2)
    return folder / "run"


@pytest.mark.parametrize(
    ("condition", "by_hand"),
    [
        ("radius > 15 and mask_share < 0.1", lambda t: (t["radius"] > 15) & (t["mask_share"] < 0.1)),
        ("(radius > 15) | ~touches_mask", lambda t: (t["radius"] > 15) | ~t["touches_mask"]),
        ("not touches_mask or 1.5 < a / c <= 2", lambda t: ~t["touches_mask"] | (abs(t["a"] / t["c"] - 1.75) <= 0.25)),
        ("abs(dec - 30) < 10\n and touches_face == False", lambda t: (abs(t["dec"] - 30) < 10) & ~t["touches_face"]),
        ("id not in [1, 2] and -significance**2 < -4", lambda t: (t["id"] > 2) & (t["significance"] ** 2 > 4)),
    ],
)
def test_a_condition_gives_the_rows_that_are_picked_by_hand(survey, condition, by_hand):
    whole = export(survey)
    chosen = export(select(survey, condition))
    assert 0 < len(chosen) < len(whole) and np.array_equal(chosen, whole[by_hand(whole)])


def test_every_column_of_export_can_be_cut_on_in_its_units(survey):
    options = {"units": "mpc/h", "coordinates": "table"}
    output = Output(survey)
    whole = export(output, **options)
    for name in whole.dtype.names:
        middle = float(np.median(whole[name].astype(float)))
        assert np.array_equal(
            select(output, f"{name} >= {middle!r}", **options).voids()["id"], whole["id"][whole[name] >= middle]
        )


def test_every_analysis_of_a_cut_equals_that_of_a_catalogue_edited_by_hand(survey, tmp_path):
    whole, galaxies = export(survey), survey.parent / "galaxies.fits"
    kept = whole["id"][(whole["radius"] > 14) & (whole["mask_share"] < 0.2)]
    edited = shutil.copytree(survey, tmp_path / "edited")
    (edited / "output_files/noise00001.json").unlink()
    head, level, *rows = (edited / "output_files/voids00001").read_text().splitlines()
    level = " ".join([*level.split()[:2], str(len(kept)), *level.split()[3:]])
    rows = [row for row in rows if int(row.split()[0]) in kept]
    (edited / "output_files/voids00001").write_text("\n".join([head, level, *rows, ""]))
    labels = np.memmap(edited / "output_files/map00001", "i4", "r+", shape=Output(survey).level().cells ** 3)
    labels[~np.isin(labels, kept)] = 0
    labels.flush()
    cut = select(survey, "radius > 14 and mask_share < 0.2")
    for analyse in (
        avism_cli.summary,
        avism_cli.radial_profiles,
        lambda results: avism_cli.correlate(results, shells=5, mu_bins=2),
    ):
        ours, theirs = analyse(cut), analyse(edited)
        assert ours.dtype == theirs.dtype
        for name in ours.dtype.names:
            np.testing.assert_array_equal(ours[name], theirs[name])
    ours, theirs, uncut = (avism_cli.members_of_table(each, galaxies) for each in (cut, edited, survey))
    assert np.array_equal(ours["void_level_0"], theirs["void_level_0"])
    is_left_out = ours["void_level_0"] != uncut["void_level_0"]
    assert is_left_out.any() and np.array_equal(ours["environment"] == "omitted", is_left_out)
    assert np.array_equal(ours["environment"] == "wall", uncut["environment"] == "wall")


@pytest.mark.parametrize(
    "condition",
    [
        "__import__('os').system('touch hacked')",
        "radius.max() > 1",
        "radius",
        "radius = 3",
        "radius > 20 & a < 30",
        "[radius > 1 for _ in (1,)]",
        "radius > 1 # and a < 2",
        "radius in [a]",
        "",
        "(" * 140 + "radius" + ")" * 140,
    ],
)
def test_what_is_no_condition_is_refused_and_not_run(survey, condition, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AvismError, match="not a condition"):
        select(survey, condition)
    assert not list(tmp_path.iterdir())


def test_a_column_that_is_missing_is_named_with_its_remedy(survey):
    refuses(["'Radius'", "radius"], "stats", survey, "--where", "Radius > 3")
    with pytest.raises(AvismError, match="threshold"):
        select(survey, "threshold_radius > 3")


def test_a_range_of_redshifts_cuts_the_voids_and_the_volume_alike(survey):
    ranges, tiny = [(0, 0.06), (0.06, 1)], [0.01, 0.02]  # tiny voids could lie anywhere in the survey
    chosen = [select(survey, redshift_range=each) for each in ranges]
    assert len(chosen[0].voids()) == (export(survey)["geometric_redshift"] < 0.06).sum()
    assert len(chosen[0].voids()) + len(chosen[1].voids()) == len(export(survey))
    volumes = [avism_cli.size_function(each, bins=tiny)["searched_volume"][0] for each in chosen]
    cubes = FlatLambdaCDM(67.8, 0.31).comoving_distance([0.08 * 0.01 ** (1 / 3), 0.06, 0.08]).value ** 3
    assert volumes[0] / volumes[1] == pytest.approx(np.divide(*np.diff(cubes)), rel=0.03)
    assert sum(volumes) == pytest.approx(Output(survey).mask().mean() * Output(survey).level().box ** 3, rel=0.01)
    with pytest.raises(AvismError, match="no part of the survey"):
        avism_cli.size_function(select(survey, redshift_range=(2, 3)))


def test_the_noise_is_cut_like_the_voids_or_left_out(survey):
    edges = [1, 15, 25]
    whole, large = (avism_cli.size_function(each, bins=edges) for each in (survey, select(survey, "radius >= 15")))
    assert whole["noise_density"].all() and large["noise_density"].tolist() == [0, whole["noise_density"][1]]
    assert "noise_density" not in avism_cli.size_function(select(survey, "density < 0.9")).dtype.names


def test_a_false_rate_is_never_below_what_the_trials_can_show(random):
    position = random.uniform(-100, 100, (9000, 3))
    position = position[np.linalg.norm(position, axis=1) > 50]
    found = avism_cli.find_voids_in_particles(
        position, box=200, cells=32, periodic=True, neighbours=16, method="isotropic"
    )
    table = avism_cli.noise(found, trials=4)
    assert table["significance"].max() > 10 and table["false_rate"].min() >= 1 / (4 * len(table))


def test_every_table_records_the_cuts_the_voids_the_weights_and_the_reconstruction(survey, tmp_path):
    galaxies, where = survey.parent / "galaxies.fits", ["--where", "radius > 10", "--units", "mpc/h"]
    count = (export(survey, units="mpc/h")["radius"] > 10).sum()
    succeeds("export", survey, "-o", tmp_path / "voids.fits", *where)
    succeeds("members", survey, galaxies, "-o", tmp_path / "members.fits", *where)
    succeeds("correlate", survey, "-o", tmp_path / "xi.fits", *where)
    succeeds("track", survey, "-o", tmp_path / "tree.fits", *where)
    succeeds("stats", survey, "--save-sizes", tmp_path / "sizes.csv", "--save-profiles", tmp_path / "p.hdf5", *where)
    row = Table.read(tmp_path / "sizes.csv")[0]
    assert row["run_cuts"].startswith("radius > 10") and 0 < row["run_nvoids"] < count  # those well inside
    with h5py.File(tmp_path / "p.hdf5") as file:
        headers = [dict(file.attrs)]
    for header in [*headers, *(fits.getheader(path, 1) for path in tmp_path.glob("*.fits"))]:
        stated = [header[key] for key in ("cuts", "nvoids", "weights", "recon")]
        assert stated == ["radius > 10 [lengths in Mpc/h]", count, "weight", False]


def test_a_result_becomes_an_astropy_table_with_units(survey):
    voids = pickle.loads(pickle.dumps(export(survey, units="mpc/h"))).to_astropy()
    assert (voids["radius"].unit, voids["volume"].unit) == (u.Mpc / littleh, (u.Mpc / littleh) ** 3)
    assert voids["ra"].unit == u.deg and voids.meta["hubble"] == 0.678
    assert avism_cli.size_function(survey, units="mpc/h").to_astropy()["density"].unit == (littleh / u.Mpc) ** 3
    divergence = avism_cli.radial_profiles(survey).to_astropy()["divergence"]
    assert divergence.unit == u.km / u.s / u.Mpc
    assert export(survey)["radius"].unit == u.Mpc


def test_a_result_is_an_astropy_table_that_keeps_its_arrays_and_can_be_edited(survey, tmp_path):
    table = avism_cli.correlate(survey, absolute=True, shells=3, covariance=True, units="mpc/h")
    assert isinstance(table, Table) and table["r"].unit == u.Mpc / littleh and not table[:2].arrays
    for same in (table.copy(), copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert np.array_equal(same.arrays["covariance"], table.arrays["covariance"]) and same.meta == table.meta
    table["near"] = table["r"].to(u.kpc / littleh)
    table.write(tmp_path / "xi.hdf5")
    with h5py.File(tmp_path / "xi.hdf5") as file:
        assert (file["r"].attrs["unit"], file["near"].attrs["unit"]) == ("Mpc/h", "kpc / littleh")
        np.testing.assert_allclose(file["near"], 1000 * table["r"])
