"""What the converters and the functions on arrays choose, scored where the truth is known."""

import numpy as np
import pytest
from edges import cells_in_mask, in_octant, is_void, on_sky
from support import BOX, finished, load, lumpy_particles, poisson, succeeds
from writers.mismatch_files import flow, xyz

import avism_cli
from avism_cli import Thresholds, convert_particles, convert_survey, find_voids_in_particles

STATED = {"length_unit": "mpc", "periodic": True}


@pytest.mark.parametrize(("names", "scheme"), [("x y z vx vy vz", "sph"), ("x y z", "gaussian")])
def test_the_density_follows_the_velocities_and_the_log_names_the_papers_method(names, scheme, tmp_path, columns):
    np.savetxt(tmp_path / "t.txt", columns[: len(names.split())].T, header=names)
    done = succeeds(
        "convert", "particles", "t.txt", "run", "--box", BOX, "--length-unit", "mpc", "--periodic", cwd=tmp_path
    )
    config = load(tmp_path / "run")[0]
    assert (config.method, config.schemes.density if scheme == "sph" else config.density_scheme) == (
        "isotropic",
        scheme,
    )
    assert "--method avism is the method of the AVISM paper" in done.stdout


def test_voids_of_chance_fill_little_of_each_third_of_a_flux_limited_survey(tmp_path, random):
    position = random.uniform(0, 500, (1_000_000, 3))
    position = position[in_octant(position, 80, 500)]
    position = position[random.random(len(position)) < np.exp(-(np.linalg.norm(position, axis=1) - 80) / 100)]
    output = finished(convert_survey, on_sky(position), tmp_path, max_redshift=1)
    cells = cells_in_mask(output)
    thirds = np.array_split(is_void(output, cells[np.argsort(np.linalg.norm(cells, axis=1))]), 3)
    assert max(third.mean() for third in thirds) < 0.03


def test_sky_that_is_less_deep_is_masked_from_the_randoms(tmp_path, random):
    def observed(table):
        return (table["ra"] < 180) | (table["z"] < 0.05)

    galaxies, randoms, probes = (poisson(random, count) for count in (15000, 150000, 5000))
    output = finished(convert_survey, galaxies[observed(galaxies)], tmp_path, randoms=randoms[observed(randoms)])
    is_outside = avism_cli.members_of_table(output, probes)["environment"] == "outside"
    assert is_outside[~observed(probes)].mean() > 0.9 and is_outside[observed(probes)].mean() < 0.05
    assert output.voids()["radius"].max(initial=0) < 30


def test_an_empty_ball_keeps_its_centre_with_the_gaussian_and_velocities(random):
    position = random.uniform(-75, 75, (300_000, 3))
    distance = np.linalg.norm(position, axis=1)[:, None]
    velocity = 20 * position * np.minimum(30 / distance, 1) ** 3
    outside = distance[:, 0] > 30
    (found,) = find_voids_in_particles(
        position[outside], velocity[outside], box=150, periodic=True, cells=64, density_scheme="gaussian"
    )
    ball = found.map.labels[np.linalg.norm(np.indices((64,) * 3) - 31.5, axis=0) * 150 / 64 < 25]
    assert ball[0] > 0 and (ball == ball[0]).all()


def test_a_converted_box_gives_the_same_voids_after_a_shift_and_with_open_faces(tmp_path):
    position, shift = flow()[0], 100 / 32 * np.array([5, 11, 20])
    plain, shifted = (
        finished(convert_particles, xyz(each), tmp_path / name, box=100, cells=32, **STATED).map().labels > 0
        for name, each in (("plain", position), ("shifted", (position + shift) % 100))
    )
    assert np.mean(np.roll(plain, (5, 11, 20), (0, 1, 2)) != shifted) < 1e-3 < plain.mean()
    opened = finished(convert_particles, xyz(position), tmp_path, box=100, cells=32, length_unit="mpc", periodic=False)
    assert (opened.map().labels > 0).mean() == pytest.approx(plain.mean(), rel=0.1)


def test_a_given_value_is_used_even_if_it_is_a_default(random, tmp_path):
    position = random.uniform(-200, 200, (8000, 3))
    for given, is_used in (({}, False), ({"smoothing": 8.0, "thresholds": Thresholds(min_radius=3.0)}, True)):
        found = find_voids_in_particles(position, box=400, periodic=True, cells=32, **given)
        settings = avism_cli.save(found, tmp_path, overwrite=True).settings
        assert (settings["smoothing"] == 8, settings["min_radius"] == 3) == (is_used, is_used)


def test_every_void_counts_alike_in_a_stack_but_for_the_multipoles_at_absolute_distances():
    columns = lumpy_particles(np.random.default_rng(2), 32)
    found = find_voids_in_particles(columns[:3].T, columns[3:6].T, box=BOX, periodic=True, smoothing=3.0)
    for absolute, of_multipoles in ((False, "voids"), (True, "pairs")):
        tables = {
            stacking: avism_cli.correlate(found, shells=4, absolute=absolute, stacking=stacking)
            for stacking in (None, "pairs", "voids")
        }
        assert not np.allclose(tables["pairs"]["radial_velocity"], tables["voids"]["radial_velocity"])
        np.testing.assert_array_equal(tables[None]["radial_velocity"], tables["voids"]["radial_velocity"])
        np.testing.assert_array_equal(tables[None]["xi2"], tables[of_multipoles]["xi2"])


def test_small_voids_stay_out_of_a_quadrupole_after_a_reconstruction(tmp_path):
    options = {"box": 300, "bias": 1, "line_of_sight": "z", "hubble": 0.678, **STATED}
    output = finished(
        convert_particles,
        xyz(np.random.default_rng(1).uniform(0, 300, (9000, 3))),
        tmp_path,
        density_scheme="sph",
        **options,
    )
    radii = avism_cli.export(output, units="mpc/h")["radius"]
    assert 0 < avism_cli.correlate(output).meta["nvoids"] == (radii >= 13.5).sum() < len(radii)
    assert avism_cli.correlate(output, multipoles=[0]).meta["nvoids"] == len(radii)
    assert avism_cli.correlate(avism_cli.select(output, "radius > 0")).meta["nvoids"] == len(radii)
