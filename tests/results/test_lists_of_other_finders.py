"""A list of voids is placed by what its file states, or is refused."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from support import LIGHT_SPEED, finished, poisson
from writers.mismatch_files import flow, xyz

import avism_cli
from avism_cli import AvismError, compare, convert_particles
from avism_cli.analysis.profiles import VoidList
from avism_cli.results.output import as_run
from avism_cli.sources.tracers import unit_vectors

RA, DEC, REDSHIFT = np.linspace(122, 128, 6), np.linspace(2, 8, 6), np.linspace(0.3, 0.45, 6)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    table = poisson(np.random.default_rng(1), 5000, (120, 130), (0, 10), 0.5)
    return finished(avism_cli.convert_survey, table, tmp_path_factory.mktemp("survey"), cells=32)


def positions(omega=0.31):
    """In Mpc/h."""
    return (unit_vectors(RA, DEC) * FlatLambdaCDM(100, omega).comoving_distance(REDSHIFT).value).T


def radii_at_the_true_places(survey, table):
    voids = VoidList.of(
        as_run(survey), None, centre="geometric", units="mpc", table=table, coordinates=None, columns=None
    )
    np.testing.assert_allclose(voids.centres - survey.origin.offset, positions() / 0.678, atol=0.05)
    return voids.radii


@pytest.mark.parametrize(
    ("header", "centres", "shrinks"),
    [
        ({"METRIC": "comoving", "OMEGAM": 0.31}, positions(), (0.9999, 1.0001)),
        ({"METRIC": "comoving", "OMEGAM": 0.258}, positions(0.258), (0.97, 0.99)),
        (
            {"METRIC": "redshift", "OMEGAM": 0.31},
            (unit_vectors(RA, DEC) * REDSHIFT * LIGHT_SPEED / 100).T,
            (0.84, 0.92),
        ),
    ],
)
def test_vasts_voids_have_the_distances_of_its_header_and_their_effective_radii(
    header, centres, shrinks, survey, tmp_path
):
    columns = xyz(centres) | {"radius": np.full(6, 10.0), "r_eff": np.full(6, 20.0)}
    maximals = fits.BinTableHDU(Table(columns, units=dict.fromkeys(columns, "Mpc/h")), name="MAXIMALS")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(header)), maximals]).writeto(tmp_path / "vast.fits")
    ratios = radii_at_the_true_places(survey, tmp_path / "vast.fits") / (20 / 0.678)
    assert shrinks[0] < ratios.min() <= ratios.max() < shrinks[1]


@pytest.mark.parametrize("size", [1, 1 / 0.678])
def test_the_radii_of_a_list_on_the_sky_have_the_unit_of_its_positions(size, survey):
    table = xyz(positions() / 0.678 / size) | {"redshift": REDSHIFT, "ra": RA, "dec": DEC, "radius": np.full(6, 20.0)}
    np.testing.assert_allclose(radii_at_the_true_places(survey, table), 20 * size)


def test_revolvers_barycentres_are_read_and_vides_centres_are_refused(survey, tmp_path):
    rows = np.column_stack([np.arange(6), RA, DEC, REDSHIFT, np.full((6, 3), 20.0)])
    np.savetxt(tmp_path / "r.txt", rows, header="VoidID RA(deg) Dec(deg) redshift R_eff(Mpc/h) lambda_vDensRatio")
    np.testing.assert_allclose(radii_at_the_true_places(survey, tmp_path / "r.txt"), 20 / 0.678)
    header = "center x,y,z (Mpc/h), volume (normalized), radius (Mpc/h), redshift"
    np.savetxt(tmp_path / "centers.out", np.column_stack([positions(), np.full((6, 2), 20.0), REDSHIFT]), header=header)
    with pytest.raises(AvismError, match="sky_positions"):
        avism_cli.correlate(survey, voids=tmp_path / "centers.out")


@pytest.mark.parametrize("suffix", ["csv", "fits", "hdf5"])
def test_an_exported_table_of_another_box_is_refused(suffix, tmp_path):
    options = {"cells": 24, "length_unit": "mpc", "periodic": True}
    small, large = (
        finished(convert_particles, xyz(flow()[0] * side / 100), tmp_path / str(side), box=side, **options)
        for side in (120, 200)
    )
    avism_cli.export(small, tmp_path / f"voids.{suffix}")
    with pytest.raises(AvismError, match="the box in Mpc is 120 in the file but 200 in the run"):
        avism_cli.correlate(large, voids=tmp_path / f"voids.{suffix}")


def test_a_box_from_0_to_l_and_the_same_box_centred_have_the_same_voids(tmp_path):
    options = {"box": 100, "cells": 24, "length_unit": "mpc", "periodic": True}
    one, other = (
        finished(convert_particles, xyz(flow()[0] - shift), tmp_path / str(shift), **options) for shift in (0, 50)
    )
    pairs = compare(one, other, pairs=True)
    assert len(pairs) == len(one.voids()) > 3 and pairs["shared"].min() > 0.99
    assert compare(one, other)["void_cells_shared"][0] > 0.99
