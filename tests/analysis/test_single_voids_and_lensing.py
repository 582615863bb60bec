"""Single voids: their profiles, their tracers and their lensing, against brute force and known truths."""

import numpy as np
import pytest
from support import BOX, REAL, lumpy_particles, needs_real_data, succeeds
from validation import top_hat_excess

import avism_cli
from avism_cli import AvismError
from avism_cli.results.output import as_run
from avism_cli.sources.tracers import even_points

EDGES = np.array([0.3, 0.6, 1.2, 2.4])


@pytest.fixture(scope="module")
def box():
    """The voids, and the positions (n, 3), velocities and masses that they were found in."""
    random = np.random.default_rng(3)
    columns = lumpy_particles(random).astype(float)
    arrays = columns[:3].T, columns[3:6].T, np.float32(random.uniform(1e12, 4e12, columns.shape[1])).astype(float)
    return avism_cli.find_voids_in_particles(
        *arrays, box=BOX, cells=24, periodic=True, cosmology=avism_cli.Cosmology()
    ), *arrays


@pytest.fixture(scope="module")
def survey():
    """The voids, and the weighted galaxies and randoms in their box."""
    random = np.random.default_rng(4)
    sky, randoms = (random.uniform([[0], [0], [0.1]], [[50], [40], [1]], (3, count)) for count in (4000, 30000))
    table = {"ra": randoms[0], "dec": randoms[1], "z": 0.04 * np.cbrt(randoms[2])}
    weights = random.uniform(0.5, 2, 4000)
    found = avism_cli.find_voids_in_survey(
        *sky[:2], 0.04 * np.cbrt(sky[2]), weights, randoms=table, cells=40, density_scheme="sph"
    )
    results = as_run(found)
    snapshot, grid = as_run(results).read_input(), results.level()
    parts = []
    for each in (snapshot.particles, snapshot.randoms):
        cells = ((each.position / grid.box + 0.5) * grid.cells).astype(int)
        inside = results.mask()[tuple(cells)]
        parts.append((each.position.T[inside].astype(float), each.mass[inside].astype(float)))
    return found, *parts


def centres_of(found):
    voids = as_run(found).voids()
    return np.column_stack([voids[f"geometric_{axis}"] for axis in "xyz"]), voids["radius"]


def offsets_from(centre, position):
    """To every image of each point."""
    images = (np.indices((5, 5, 5)).reshape(3, -1).T - 2) * BOX
    return (position + images[:, None] - centre).reshape(-1, 3)


def test_single_profiles_in_a_box_equal_brute_force(box):
    found, position, velocity, mass = box
    table = avism_cli.correlate(found, shells=EDGES, each_void=True, weight="mass", stacking="pairs")
    arrays, density, found_sum, expected_sum = table.arrays, mass.sum() / BOX**3, 0, 0
    assert arrays["void_id"].tolist() == found[0].level.voids["id"].tolist() and table["low"].tolist() == [
        0.3,
        0.6,
        1.2,
    ]
    for void, (centre, radius) in enumerate(zip(*centres_of(found), strict=True)):
        apart, weights = offsets_from(centre, position), np.tile(mass, 125)
        distance, edges = np.linalg.norm(apart, axis=1), radius * np.append(0, EDGES)
        sums, expected = np.histogram(distance, edges, weights=weights)[0], density * 4 / 3 * np.pi * np.diff(edges**3)
        outwards = (apart * np.tile(velocity, (125, 1))).sum(axis=1) / distance
        np.testing.assert_allclose(arrays["void_contrast"][void], (sums / expected - 1)[1:], atol=1e-6)
        np.testing.assert_allclose(
            arrays["void_enclosed"][void], (sums.cumsum() / expected.cumsum() - 1)[1:], atol=1e-6
        )
        flow = np.histogram(distance, edges, weights=weights * outwards)[0] / np.where(sums > 0, sums, np.nan)
        np.testing.assert_allclose(arrays["void_radial_velocity"][void], flow[1:], atol=1e-2)
        found_sum, expected_sum = found_sum + sums.cumsum(), expected_sum + expected.cumsum()
    np.testing.assert_allclose(table["enclosed"], (found_sum / expected_sum - 1)[1:], atol=1e-6)


def test_single_profiles_and_tracers_in_a_survey_equal_brute_force(survey):
    found, galaxies, randoms = survey
    arrays = avism_cli.correlate(found, shells=EDGES, each_void=True).arrays
    table, results = avism_cli.export(found, tracers=True), as_run(found)
    homes = [avism_cli.members(found, position)[:, 0] for position, _ in (galaxies, randoms)]
    outside = (np.argwhere(~results.mask()) + 0.5) * results.level().box / 40 - results.level().box / 2
    assert len(table) > 5 and "tracer_mass" not in table.dtype.names
    for void, (centre, radius) in enumerate(zip(*centres_of(found), strict=True)):
        edges = radius * np.array([0, *EDGES, 3])
        sums, expected = (
            np.histogram(np.linalg.norm(position - centre, axis=1), edges, weights=weight / weight.sum())[0]
            for position, weight in (galaxies, randoms)
        )
        expected = np.where(expected > 0, expected, np.nan)
        enclosed, row = sums.cumsum() / np.nancumsum(expected).clip(1e-30) - 1, table[void]
        np.testing.assert_allclose(arrays["void_contrast"][void], (sums / expected - 1)[1:-1], atol=1e-5)
        assert (arrays["void_enclosed"][void, -1], row["enclosed_3r"]) == pytest.approx(enclosed[-2:], abs=1e-5)
        own, even = (
            each[1][home == row["id"]].sum() / each[1].sum() for each, home in zip(survey[1:], homes, strict=True)
        )
        assert (row["tracers"], row["tracer_density"]) == pytest.approx(((homes[0] == row["id"]).sum(), own / even))
        nearest = np.linalg.norm(outside - centre, axis=1).min() - results.level().box / 80
        assert row["edge_distance"] == pytest.approx(nearest, abs=1e-4) or row["edge_distance"] == 0


def test_the_sky_has_each_kind_of_centre_and_the_angular_radius(survey):
    table = avism_cli.export(survey[0], coordinates="table")
    for centre in ("geometric", "core"):
        x, y, z = (table[f"{centre}_{axis}"] for axis in "xyz")
        np.testing.assert_allclose(table[f"{centre}_ra"], np.degrees(np.arctan2(y, x)) % 360)
        np.testing.assert_allclose(table[f"{centre}_dec"], np.degrees(np.arctan2(z, np.hypot(x, y))))
    distance = np.linalg.norm([table[f"geometric_{axis}"] for axis in "xyz"], axis=0)
    np.testing.assert_allclose(np.sin(np.radians(table["angular_radius"])) * distance, table["radius"])


def test_the_tracers_of_a_box_equal_brute_force(box):
    found, position, velocity, mass = box
    table, homes = avism_cli.export(found, tracers=True), avism_cli.members(found, position)[:, 0]
    for row, centre in zip(table, centres_of(found)[0], strict=True):
        own, reach = homes == row["id"], 3 * row["radius"]
        near = (np.linalg.norm(offsets_from(centre, position), axis=1) < reach).sum()
        assert (row["tracers"], row["tracer_mass"]) == pytest.approx((own.sum(), mass[own].sum()))
        assert row["tracer_density"] == pytest.approx(own.mean() * BOX**3 / row["volume"])
        assert row["enclosed_3r"] == pytest.approx(near / len(mass) * BOX**3 / (4 / 3 * np.pi * reach**3) - 1)
        if own.any():
            assert row["velocity_y"] == pytest.approx(np.average(velocity[own, 1], weights=mass[own]), abs=1e-2)
    assert len(avism_cli.select(found, "tracers > 20").voids()) == (table["tracers"] > 20).sum() > 0


@pytest.mark.parametrize(("axis", "depth"), [("z", None), ("x", 30.0)])
def test_the_surface_density_equals_brute_force(box, axis, depth):
    (found, position, _, mass), edges, along = box, np.array([2.0, 5, 12, 30]), "xyz".index(axis)
    options = {"shells": edges, "absolute": True, "line_of_sight": axis, "depth": depth, "projected": True}
    table, areas = avism_cli.correlate(found, each_void=True, **options), 1e12 * np.pi * np.diff(edges**2)
    for void, centre in enumerate(centres_of(found)[0]):
        apart = (position - centre + BOX / 2) % BOX - BOX / 2
        held = mass * (np.abs(apart[:, along]) <= (depth or BOX) / 2)
        distance = np.linalg.norm(np.delete(apart, along, axis=1), axis=1)
        sigma = np.histogram(distance, edges, weights=held)[0] / areas
        np.testing.assert_allclose(table.arrays["void_sigma"][void], sigma, rtol=1e-5)
        radii = np.sqrt(np.linspace(edges[:-1] ** 2, edges[1:] ** 2, 8001)[1::2])  # even in each ring's area
        within = np.append(0, held[distance.argsort()].cumsum())[np.sort(distance).searchsorted(radii)]
        excess = (within / (1e12 * np.pi * radii**2)).mean(axis=0) - sigma
        np.testing.assert_allclose(table.arrays["void_delta_sigma"][void], excess, atol=2e-3)
    in_h = avism_cli.correlate(
        found, units="mpc/h", **options | {"shells": 0.678 * edges, "depth": depth and 0.678 * depth}
    )
    np.testing.assert_allclose(in_h["delta_sigma"] * 0.678, table["delta_sigma"], rtol=1e-5)
    assert in_h.to_astropy()["sigma"].unit.to_string() == "littleh solMass / pc2"


def test_a_top_hat_void_has_the_excess_of_its_formula():
    measured, expected = top_hat_excess()
    np.testing.assert_allclose(measured, expected, rtol=0.02)


def test_with_voids_alike_the_surface_density_is_the_mean_of_the_voids_own(box):
    table = avism_cli.correlate(box[0], projected=True, shells=EDGES / 2, stacking="voids", each_void=True)
    for name in ("sigma", "delta_sigma"):
        np.testing.assert_allclose(table[name], table.arrays[f"void_{name}"].mean(axis=0))


def test_tracers_without_masses_share_the_matter_of_the_box(box):
    table = avism_cli.correlate(
        box[0], {"pos": even_points(10**5).T * BOX - BOX / 2}, projected=True, shells=[0.5, 1], weight="none"
    )
    assert table["sigma"] == pytest.approx(0.31 * 2.77537e11 * 0.678**2 * BOX / 1e12, rel=0.01)


def test_what_cannot_be_projected_is_named(box, survey):
    for found, options, words in [
        (survey[0], {"projected": True}, "periodic box"),
        (box[0], {"projected": True, "depth": 200}, "within it"),
        (box[0], {"depth": 20}, "is for `projected`"),
        (box[0], {"shells": [1, 0.5]}, "must rise"),
        (box[0], {"part_type": "gas"}, "of a snapshot"),
    ]:
        with pytest.raises(AvismError, match=words):
            avism_cli.correlate(found, **options)


@needs_real_data
def test_all_the_matter_of_a_snapshot_lenses_the_voids_of_its_haloes(tmp_path):
    snapshot = REAL / "swift/snap_0001.hdf5"
    log = succeeds("convert", "snapshot", snapshot, "matter", "--part-type", "matter", cwd=tmp_path).stdout
    assert "(gas 0.0486, dark matter 0.260" in log
    succeeds("run", "--method", "isotropic", cwd=tmp_path / "matter")
    masses = as_run(avism_cli.Output(tmp_path / "matter")).read_input().particles.mass
    assert masses.sum(dtype=float) / (2.77537e11 * 0.6774**2 * 221.435**3) == pytest.approx(0.3089, rel=0.01)
    avism_cli.run(
        avism_cli.convert_particles(REAL / "swift/fof_output_0001.hdf5", tmp_path / "haloes", method="isotropic")
    )
    mean = 2.77537e11 * 0.6774**2 * 221.435 / 1e12
    options = {"projected": True, "shells": [0, 100, 200], "absolute": True}
    for run, table, part_type, omega in [
        ("matter", None, None, 0.3089),
        ("matter", snapshot, None, 0.3089),
        ("haloes", snapshot, "matter", 0.3089),
        ("haloes", snapshot, "dm", 0.2603),
    ]:
        sigma = avism_cli.correlate(tmp_path / run, table, part_type=part_type, **options)["sigma"]
        assert sigma[1] / mean == pytest.approx(omega, rel=0.03)  # the ring's own structure
    assert avism_cli.correlate(tmp_path / "matter").meta["weights"] == "mass"
    with pytest.raises(avism_cli.AvismError, match="not that of the matter"):
        avism_cli.correlate(tmp_path / "haloes", **options)
    avism_cli.run(avism_cli.convert_snapshot(snapshot, tmp_path / "dark"))
    assert avism_cli.correlate(tmp_path / "dark", **options)["sigma"][1] / mean == pytest.approx(0.3089, rel=0.03)


@pytest.mark.parametrize("scheme", ["sph", "tsc"])
def test_a_bulk_motion_leaves_the_divergence_beside_a_mask_alone(scheme, random, tmp_path):
    position = random.uniform([0, 0, 20], [100, 100, 70], (40000, 3))

    def expansion(bulk, method):
        table = {"pos": position, "vel": 10 * (position - 50) + [0, 0, bulk]}
        options = {"box": 100, "cells": 20, "length_unit": "mpc", "periodic": False, "overwrite": True}
        avism_cli.run(
            avism_cli.convert_particles(table, tmp_path, method=method, **options), settings={"velocity_scheme": scheme}
        )
        return 299792.458 * avism_cli.Output(tmp_path).map().divergence[2:-2, 2:-2, 4:14].mean(axis=(0, 1))

    at_rest = expansion(0, "isotropic")
    np.testing.assert_allclose(at_rest, 30, atol=2.5)
    for method in ("avism", "isotropic"):
        np.testing.assert_allclose(expansion(300, method), at_rest, atol=0.01)
    assert abs(expansion(300, "fortran")[-1] - 30) > 2.5 or scheme == "tsc"
