"""Distances and sky coordinates."""

import numpy as np
from astropy import coordinates, cosmology
from astropy.cosmology import FlatLambdaCDM, Flatw0waCDM
from astropy.table import Table
from support import finished, load, poisson, vectors

import avism_cli
from avism_cli.model.parameters import Cosmology
from avism_cli.runfolder.origin import Origin
from avism_cli.survey.sky import TO_GALACTIC


def test_with_the_right_w0_and_wa_a_survey_gives_back_its_true_positions(random, tmp_path):
    table = poisson(random, 3000, ra=(10, 20), dec=(0, 10))
    table["z"] = random.uniform(0.7, 0.8, 3000)
    true = Flatw0waCDM(67.8, 0.31, w0=-0.75, wa=-0.9).comoving_distance(table["z"]).value
    errors = {}
    for name, options in {"right": {"w0": -0.75, "wa": -0.9}, "constant": {}}.items():
        output = finished(avism_cli.convert_survey, Table(table), tmp_path / name, method="isotropic", **options)
        position = load(tmp_path / name)[1].particles.position.T - np.array(output.origin.offset)
        errors[name] = np.abs(np.linalg.norm(position, axis=1) - true).max()
    assert errors["right"] < 1e-3 and errors["constant"] > 20
    voids = avism_cli.export(tmp_path / "right", coordinates="table")
    distance = Flatw0waCDM(67.8, 0.31, w0=-0.75, wa=-0.9).comoving_distance(voids["redshift"]).value
    np.testing.assert_allclose(np.linalg.norm(vectors(voids, ""), axis=1), distance, rtol=1e-6)
    assert (voids.meta["w0"], voids.meta["wa"]) == (-0.75, -0.9)


def test_the_distances_are_astropys_to_the_last_bit(random):
    """The released converters took them from there."""
    redshifts = np.expm1(np.linspace(0, np.log1p(20), 20001))
    for hubble, omega_matter in [(0.678, 0.31), *random.uniform([0.5, 0.1], [1, 0.5], (40, 2)).round(4).tolist()]:
        ours = Origin("redshift", "", cosmology=Cosmology(hubble, omega_matter)).distance(redshifts)
        assert np.array_equal(ours, FlatLambdaCDM(100 * hubble, omega_matter).comoving_distance(redshifts).value)


def test_distances_and_the_galactic_frame_are_astropys():
    redshifts = np.expm1(np.linspace(0, np.log1p(20), 20001))[1::500]
    for omega_matter in (0.05, 0.31, 0.99, 1.0):
        distances = Origin("redshift", "", cosmology=Cosmology(0.7, omega_matter)).distance(redshifts)
        expected = cosmology.FlatLambdaCDM(70, omega_matter).comoving_distance(redshifts).value
        np.testing.assert_allclose(distances, expected, rtol=1e-10)
    rotation = coordinates.SkyCoord(*np.eye(3), representation_type="cartesian").galactic.cartesian.xyz.value
    np.testing.assert_allclose(TO_GALACTIC, rotation, atol=1e-14)
