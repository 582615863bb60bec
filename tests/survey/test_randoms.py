"""A selection that does not fit its tracers is mended or named, and one that fits draws no alarm."""

import importlib.util

import numpy as np
import pytest
from astropy.table import Table, vstack
from scipy import ndimage
from support import REAL, ROOT, finished, load, needs_real_data, run, succeeds, warnings_in
from writers.mismatch_files import save_map, sky, where

import avism_cli
from avism_cli import AvismError, Output, convert_survey, correlate
from avism_cli.runfolder.origin import read_origin
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.footprint import guess_footprint
from avism_cli.survey.sky import SkyMap
from avism_cli.survey.sky_model import AngularSelection, RadialSelection, SelectionFunction

SMALL = {"cells": 64, "density_scheme": "sph"}


def significant_voids(output):
    rates = avism_cli.noise(output, trials=3)["false_rate"]
    assert len(rates) > 30
    return (rates <= 0.05).sum()


def test_caps_with_different_numbers_of_randoms_give_no_significant_void(mismatches, tmp_path):
    arguments = "north.fits south.fits --randoms randoms_north.fits --randoms randoms_south.fits --cells 64"
    done = succeeds(
        "convert", "survey", *arguments.split(), tmp_path, "--density-scheme", "sph", cwd=mismatches / "caps"
    )
    assert "each of 2 caps" in done.stdout and not done.stderr
    run(tmp_path)
    assert significant_voids(Output(tmp_path)) <= 1


@pytest.mark.parametrize(("start", "joined"), [(200, True), (170, False)], ids=["one file", "adjoining files"])
def test_each_part_is_scaled_to_its_galaxies(start, joined, tmp_path, random):
    parts = [(130, 170), (start, start + 40)]
    galaxies = [Table(sky(random, 6000, ra)) for ra in parts]
    randoms = [Table(sky(random, count, ra)) for ra, count in zip(parts, (20000, 60000), strict=True)]
    convert_survey(galaxies, tmp_path, randoms=vstack(randoms) if joined else randoms, cells=16)
    snapshot = load(tmp_path)[1]
    assert snapshot.randoms.mass[:20000].sum() / snapshot.randoms.mass.sum() == pytest.approx(0.5, abs=0.01)


def test_a_caps_randoms_are_scaled_to_its_galaxies_weights(tmp_path, random):
    parts = [(130, 170), (200, 240)]
    galaxies = [
        {**sky(random, 3000, ra), "weight": np.full(3000, each)} for ra, each in zip(parts, (1, 3), strict=True)
    ]
    convert_survey(galaxies, tmp_path, randoms=[sky(random, 20000, ra) for ra in parts], cells=16)
    weights = load(tmp_path)[1].randoms.mass
    assert weights[:20000].sum() / weights.sum() == pytest.approx(0.25, abs=0.01)


def test_the_randoms_that_are_made_follow_the_galaxies_mean_weight(tmp_path, random):
    galaxies = sky(random, 8000)
    convert_survey({**galaxies, "weight": np.exp(20 * galaxies["z"])}, tmp_path, cells=16)
    origin, randoms = read_origin(tmp_path / "input_data/origin.json"), load(tmp_path)[1].randoms
    np.testing.assert_allclose(randoms.mass, np.exp(20 * origin.to_sky(randoms.position)[2]), rtol=0.03)


def test_weights_that_only_the_randoms_have_are_used(mismatches, tmp_path):
    tables = mismatches / "weights/galaxies.fits", mismatches / "weights/randoms.fits"
    output = finished(convert_survey, tables[0], tmp_path / "a", randoms=tables[1], **SMALL)
    convert_survey(tables[0], tmp_path / "b", randoms=tables[1], random_weight="WEIGHT", **SMALL)
    assert len({(tmp_path / name / "input_data/rands.dat").read_bytes() for name in "ab"}) == 1
    assert significant_voids(output) <= 1
    with pytest.raises(AvismError, match=r"do not follow the randoms.*`random_weight`"):
        convert_survey(tables[0], tmp_path / "c", randoms=tables[1], random_weight="none")


def test_a_weight_column_that_only_one_table_has_is_refused(tmp_path, random):
    tables = [sky(random, 2000), {**sky(random, 2000), "WEIGHT": np.full(2000, 1.5)}]
    with pytest.raises(AvismError, match="has none"):
        convert_survey(tables, tmp_path, cells=16)
    convert_survey(tables, tmp_path, cells=16, weight="none")
    assert (load(tmp_path)[1].particles.mass == 1).all()


@pytest.mark.parametrize(
    ("randoms", "words"), [({"power": 0.5}, "at redshifts of"), ({"z": (0.02, 0.073)}, "times as many")]
)
def test_randoms_with_another_run_of_redshifts_are_refused(randoms, words, tmp_path, random):
    with pytest.raises(AvismError, match=words):
        convert_survey(sky(random, 15000), tmp_path, randoms=sky(random, 60000, **randoms))


def test_a_map_or_a_guess_that_misses_a_poor_patch_is_refused(mismatches, tmp_path, random):
    galaxies = Table.read(mismatches / "masks/galaxies.fits")
    galaxies = galaxies[(galaxies["ra"] < 175) | (random.random(len(galaxies)) < 0.6)]
    for mask, words in [(mismatches / "masks/ok.fits", "the map"), (None, "an even footprint")]:
        with pytest.raises(AvismError, match=f"do not follow {words}.*around RA 18"):
            convert_survey(galaxies, tmp_path, mask=mask, cells=16, overwrite=True)


@pytest.mark.parametrize("name", ["ringing.fits", "partial.fits", "several.fits:NARROW", "clipped.fits"])
def test_other_forms_of_a_map_give_the_same_mask(name, mismatches, tmp_path):
    folder = mismatches / "masks"
    save_map(tmp_path / "clipped.fits", {"T": Table.read(folder / "ringing.fits")["T"].clip(0)})
    for label, mask in (("ok", folder / "ok.fits"), ("other", (tmp_path if "clip" in name else folder) / name)):
        convert_survey(folder / "galaxies.fits", tmp_path / label, mask=mask, cells=64)
    (good, expected), (config, snapshot) = load(tmp_path / "ok"), load(tmp_path / "other")
    assert config.box == good.box == pytest.approx(326, abs=1) and np.array_equal(snapshot.mask, expected.mask)


def test_tracers_of_another_selection_need_their_own_randoms(mismatches, tmp_path, random):
    folder = mismatches / "samples"
    output = finished(convert_survey, folder / "galaxies.fits", tmp_path / "run", **SMALL)
    with pytest.raises(AvismError, match=r"do not follow the run's selection.*`randoms`"):
        correlate(output, folder / "flux_limited.fits", shells=5)
    Table(sky(random, 300_000, power=0.5)).write(tmp_path / "r.fits")
    options = "--randoms", "r.fits", "--shells", 5, "-o", "xi.fits"
    succeeds("correlate", "run", folder / "flux_limited.fits", *options, cwd=tmp_path)
    for table in (Table.read(tmp_path / "xi.fits"), correlate(output, folder / "ok.fits", shells=5)):
        assert (np.abs(table["xi2"]) < 3 * table["xi2_error"]).all() and abs(table["xi2"][-1]) < 0.03


def test_a_redshift_of_zero_is_named_and_left_out(mismatches, tmp_path, caplog):
    table = Table.read(mismatches / "samples/zero.fits")
    convert_survey(table, tmp_path / "a")
    convert_survey(table[table["z"] > 0], tmp_path / "b")
    assert "row 6 has the redshift 0" in warnings_in(caplog) and load(tmp_path / "a")[0] == load(tmp_path / "b")[0]


def holes(directions):
    ra, dec = np.meshgrid(np.linspace(100, 270, 1700), np.linspace(-10, 75, 850))
    inside = guess_footprint(directions, True).outer.at(unit_vectors(ra.ravel(), dec.ravel())).reshape(ra.shape)
    return ndimage.label(inside == 0, np.ones((3, 3)))[1] - 1


def test_a_guess_masks_a_real_hole_and_none_that_clustering_explains(random):
    points = sky(random, 600_000, (130, 230), (0, 50))
    field = ndimage.gaussian_filter(random.normal(size=(400, 200)), 2)
    density = np.exp(0.8 * field / field.std())[((points["ra"] - 130) * 4).astype(int), (points["dec"] * 4).astype(int)]
    points = where(points, random.random(600_000) < density / 10)
    directions = unit_vectors(points["ra"], points["dec"])
    assert holes(directions) == 0
    assert holes(directions[:, np.hypot(points["ra"] - 180, points["dec"] - 20) > 3]) == 1


@needs_real_data
@pytest.mark.slow
def test_sdss_draws_no_alarm_and_has_no_round_holes(tmp_path, caplog):
    table = Table.read(REAL / "sdss-dr7-galaxies.fits")
    convert_survey(table, tmp_path, cells=32)
    assert "do not follow" not in warnings_in(caplog)
    assert holes(unit_vectors(np.array(table["ra"], float), np.array(table["dec"], float))) <= 1


@pytest.mark.skipif(not (ROOT.parent / "shared/bench").is_dir(), reason="the survey's mock is not distributed")
@pytest.mark.slow
def test_a_clustered_mock_draws_no_alarm(tmp_path, caplog):
    spec = importlib.util.spec_from_file_location("make_survey", ROOT.parent / "shared/bench/make_survey.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.write_survey("patch", tmp_path)
    convert_survey(tmp_path / "galaxies.fits", tmp_path / "run", randoms=tmp_path / "randoms.fits", cells=32)
    assert not warnings_in(caplog)


def test_randoms_that_are_made_have_the_galaxies_mean_weight_at_their_distance(random):
    distance = 100 * np.cbrt(random.uniform(0.05, 1, 50000))
    angular = AngularSelection((SkyMap(1, np.arange(12), np.ones(12)),))
    selection = SelectionFunction(angular, RadialSelection.of(distance, np.exp(distance / 50), angular.area))
    position, weight = selection.even_points(5000, 0)
    np.testing.assert_allclose(weight, np.exp(np.linalg.norm(position, axis=0) / 50), rtol=0.03)
