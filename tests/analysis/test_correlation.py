"""The void-tracer correlation, against brute force and known truths."""

from itertools import product

import numpy as np
import pytest
from astropy.io import fits
from numpy.polynomial.legendre import Legendre
from support import BOX, bubbles, poisson, refuses, smooth_fields, succeeds
from writers.run_folders import grid_run

import avism_cli


def as_table(position, velocity=()):
    return dict(zip(["x", "y", "z", "vx", "vy", "vz"], [*position, *velocity], strict=False))


def centres_of(voids):
    return np.stack([voids[f"geometric_{axis}"] for axis in "xyz"], axis=1)


def pulls(table):
    return np.concatenate([table[name] / table[f"{name}_error"] for name in ("xi0", "xi2", "xi4")])


@pytest.fixture
def found(fields):
    return avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=True, method="isotropic", smoothing=4
    )


@pytest.mark.parametrize(("axis", "absolute", "reach"), [("z", False, 3), ("x", True, 55)])
def test_the_multipoles_equal_a_count_of_all_pairs(found, random, axis, absolute, reach):
    position, velocity = random.uniform(-40, 40, (2, 3, 2000))
    table = avism_cli.correlate(
        found,
        as_table(position, velocity),
        shells=6,
        reach=reach,
        absolute=absolute,
        line_of_sight=axis,
        stacking="pairs",
    )
    sums, expected, edges = np.zeros((4, 6)), 0, np.linspace(0, reach, 7)
    images = np.hstack([position + BOX * np.array(shift)[:, None] for shift in product(range(-2, 3), repeat=3)])
    for centre, radius in zip(centres_of(found[0].level.voids), found[0].level.voids["radius"], strict=True):
        offset, unit = images - centre[:, None], 1 if absolute else radius
        distance = np.linalg.norm(offset, axis=0)
        terms = [(2 * order + 1) * Legendre.basis(order)(offset["xyz".index(axis)] / distance) for order in (0, 2, 4)]
        terms.append((offset * np.tile(velocity, 125)).sum(axis=0) / distance)
        sums += [np.histogram(distance / unit, edges, weights=term)[0] for term in terms]
        expected += 2000 / BOX**3 * 4 / 3 * np.pi * np.diff((edges * unit) ** 3)
    assert np.array_equal(table["pairs"], sums[0])
    np.testing.assert_allclose([1 + table["xi0"], table["xi2"], table["xi4"]], sums[:3] / expected, atol=1e-6)
    np.testing.assert_allclose(table["radial_velocity"], sums[3] / sums[0], atol=1e-6)


def test_random_tracers_give_nothing_in_a_box(random):
    fields = smooth_fields(random, 64)
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=300, periodic=True, method="isotropic")
    table = avism_cli.correlate(found, as_table(random.uniform(-150, 150, (3, 200000))), covariance=True)
    assert np.abs(pulls(table)).max() < 4 and 0.6 < pulls(table).std() < 1.4
    np.testing.assert_allclose(np.diagonal(table["covariance"][:, 1, 1]), table["xi2_error"] ** 2)


def test_random_tracers_give_nothing_in_a_survey_but_its_own_do(random):
    own, other = poisson(random, 40000), poisson(random, 40000)
    found = avism_cli.find_voids_in_survey(own["ra"], own["dec"], own["z"], method="isotropic")
    table = avism_cli.correlate(found, other, shells=10)
    assert np.abs(pulls(table)).max() < 4 and 0.6 < pulls(table).std() < 1.5
    assert avism_cli.correlate(found, own, shells=10)["xi0"][0] < -0.4


def test_a_stretched_void_gives_its_quadrupole(random):
    fields = bubbles(40, ((40, 0, 40), 15))
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="isotropic")
    offset = random.uniform(-40, 40, (3, 10**6))
    offset = offset[:, np.linalg.norm(offset / [[1], [1], [1.5]], axis=0) > 15]
    position = (offset + centres_of(found[0].level.voids).T + 40) % BOX - 40
    table = avism_cli.correlate(found, as_table(position), shells=10, reach=30, absolute=True)
    radius, mu = np.meshgrid((np.arange(1000) + 0.5) * 0.03, (np.arange(1000) + 0.5) / 1000, indexing="ij")
    density = (radius**2 * (1 - mu**2 + mu**2 / 1.5**2) > 15**2) * 10**6 / offset.shape[1]
    expected = (5 * Legendre.basis(2)(mu) * density * radius**2).reshape(10, -1).sum(axis=1) / (radius**2).reshape(
        10, -1
    ).sum(axis=1)
    assert expected.min() < -0.7
    np.testing.assert_allclose(table["xi2"], expected, atol=0.03)


def test_the_command_writes_units_a_covariance_and_a_plot(tmp_path, fields, random):
    succeeds("run", "--method", "isotropic", cwd=grid_run(tmp_path, fields))
    np.savetxt(tmp_path / "t.txt", random.uniform(-40, 40, (3000, 3)), header="x y z")
    options = [
        "--absolute",
        "--shells",
        "4",
        "--covariance",
        "-o",
        "xi.fits",
        "--plot",
        "xi.png",
        "--units",
        "mpc/h",
        "--reach",
        "13.56",
    ]
    succeeds("correlate", ".", "t.txt", *options, cwd=tmp_path)
    plain = avism_cli.correlate(avism_cli.Output(tmp_path), tmp_path / "t.txt", absolute=True, shells=4, reach=20)
    with fits.open(tmp_path / "xi.fits") as file:
        assert file[1].columns["r"].unit == "Mpc/h" and (tmp_path / "xi.png").exists()
        np.testing.assert_allclose([file[1].data["r"], file[1].data["xi0"]], [plain["r"] * 0.678, plain["xi0"]])
        np.testing.assert_allclose(np.diagonal(file["COVARIANCE"].data)[:4], plain["xi0_error"] ** 2)
    for words, bad in {
        ".fits": ["--covariance"],
        "reach": ["--reach", 500],
        "no void": ["--where", "radius > 500"],
    }.items():
        refuses(words, "correlate", tmp_path, tmp_path / "t.txt", "-o", tmp_path / "xi.csv", *bad)


def test_tracers_that_fill_a_part_of_a_periodic_box_are_refused(found, random):
    with pytest.raises(avism_cli.AvismError, match="only a part"):
        avism_cli.correlate(found, as_table(random.uniform(-40, 40, (3, 2000)) * 0.678))


def test_the_errors_of_wide_shells_are_the_scatter_between_universes(found, random):
    """Long waves make the regions of the jackknife differ, but they cancel over a periodic box."""
    centres = (np.indices((4, 4, 4)).reshape(3, -1) + 0.5) * BOX / 4 - BOX / 2
    voids, tables = as_table(centres) | {"radius": np.full(64, 10.0)}, []
    for _ in range(24):
        position = random.uniform(-40, 40, (3, 8000))
        waves = np.sin(2 * np.pi * (position / BOX + random.random((3, 1)))).sum(axis=0)
        tracers = as_table(position[:, random.random(8000) < 0.6 + 0.13 * waves])
        tables.append(avism_cli.correlate(found, tracers, voids=voids, units="mpc", shells=2, reach=2, multipoles=[0]))
    scatter = np.std([table["xi0"] for table in tables], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([table["xi0_error"] for table in tables], axis=0), scatter, rtol=0.5)


def test_a_shell_with_a_handful_of_randoms_is_not_measured(random):
    sky = poisson(random, 4000)
    found = avism_cli.find_voids_in_survey(sky["ra"], sky["dec"], sky["z"], method="isotropic", cells=16)
    one = {"ra": [180.0], "dec": [30.0], "redshift": [0.06], "radius": [20.0]}
    table = avism_cli.correlate(
        found, voids=one, units="mpc", shells=[0, 12.5, 40], absolute=True
    )  # 12 randoms, and 370
    assert np.isfinite(table["enclosed"]).all() and np.isnan(table["xi0"]).tolist() == [True, False]


def test_with_voids_alike_the_outflow_is_the_mean_of_the_voids_own(random):
    fields = bubbles(32, ((-20, -20, -20), 15), ((20, 20, 20), 15))
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="isotropic")
    position = random.uniform(-40, 40, (30000, 3))
    centre = 20 * np.sign(position.sum(axis=1, keepdims=True))
    distance, first = np.linalg.norm(position - centre, axis=1, keepdims=True), centre[:, 0] < 0
    velocity = (position - centre) / distance * np.where(centre < 0, 300, 100)
    kept = ~first | (distance[:, 0] > 15) | (random.random(30000) < 0.25)
    table = dict(zip(["x", "y", "z", "vx", "vy", "vz"], np.hstack([position, velocity])[kept].T, strict=True))
    pairs, voids = (
        avism_cli.correlate(found, table, absolute=True, reach=14, shells=1, stacking=each)["radial_velocity"][0]
        for each in ("pairs", "voids")
    )
    assert voids == pytest.approx(200, abs=2) and pairs == pytest.approx(140, abs=10)
