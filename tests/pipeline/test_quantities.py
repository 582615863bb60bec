"""Arguments with units or masks."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology.units import littleh
from astropy.table import QTable
from support import finished
from writers.mismatch_files import flow, sky, xyz

import avism_cli
from avism_cli import AvismError, convert_particles


@pytest.fixture(scope="module")
def box(mismatches, tmp_path_factory):
    options = {"box": 100, "length_unit": "mpc/h", "hubble": 0.7, "cells": 32, "method": "isotropic"}
    return finished(
        convert_particles, mismatches / "tables/ok.fits", tmp_path_factory.mktemp("box"), periodic=True, **options
    )


def test_quantities_are_converted(mismatches):
    table, options = (
        QTable.read(mismatches / "tables/quantities.ecsv"),
        {"cells": 16, "periodic": True, "cosmology": avism_cli.Cosmology()},
    )
    position, velocity, side = table["position"], table["velocity"], 100 / 0.7
    (plain,) = avism_cli.find_voids_in_particles(position.value, velocity.value / 1000, box=side, **options)
    for arguments, box in [
        ((position, velocity), side),
        ((position.value * 0.678 * u.Mpc / littleh, velocity), side * 1e3 * u.kpc),
    ]:
        (found,) = avism_cli.find_voids_in_particles(*arguments, box=box, **options)
        np.testing.assert_allclose(found.map.divergence, plain.map.divergence, atol=1e-3 * plain.map.divergence.std())
    assert np.array_equal(avism_cli.members(plain, position.to("kpc")), avism_cli.members(plain, position.value))
    assert avism_cli.Sphere([1e3, 0, 0] * u.kpc, 2 * u.Gpc).radius == 2000


def test_a_fields_quantities_are_converted(fields):
    thresholds, options = avism_cli.Thresholds(min_radius=3000 * u.kpc), {"box": 80, "periodic": True}
    (plain,) = avism_cli.find_voids_in_fields(fields[0], fields[1:], **options)
    (found,) = avism_cli.find_voids_in_fields(
        np.ma.masked_array(fields[0]),
        [1000 * each * u.m / u.s for each in fields[1:]],
        thresholds=thresholds,
        **options,
    )
    assert np.mean(found.map.labels == plain.map.labels) > 0.99 and len(plain.level.voids)


def test_hidden_values_and_wrong_units_are_named(fields, columns, box, tmp_path, random):
    def hidden(values):
        return np.ma.masked_greater(values, values.mean())

    options, galaxies = {"box": 80, "periodic": True}, sky(random, 500)
    for words, call in {
        "delta is a masked": lambda: avism_cli.find_voids_in_fields(hidden(fields[0]), **options),
        "velocity is a masked": lambda: avism_cli.find_voids_in_fields(fields[0], hidden(fields[1:]), **options),
        "velocities is a masked": lambda: avism_cli.find_voids_in_particles(
            columns[:3].T, hidden(columns[3:6].T), cells=8, **options
        ),
        "positions is a masked": lambda: avism_cli.members(box, hidden(columns[:3].T)),
        "missing": lambda: avism_cli.find_voids_in_survey(galaxies["ra"], galaxies["dec"], hidden(galaxies["z"])),
        "give it in Mpc": lambda: avism_cli.members(box, columns[:3].T * u.km / u.s),
        "box is in 'Mpc'": lambda: convert_particles(xyz(flow()[0]), tmp_path, box=100 * u.Mpc),
        "min_radius is in": lambda: avism_cli.spheres(box, min_radius=5 * u.kpc),
    }.items():
        with pytest.raises(AvismError, match=words):
            call()
