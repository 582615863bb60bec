"""The spheres at a density threshold: against brute force, planted voids, and Poisson tracers."""

import make_planted
import numpy as np
import pytest
from astropy.table import Table
from make_workload import cosmic_web
from scipy.spatial import cKDTree
from support import BOX, cell_centres, finished, load, refuses, share_inside, succeeds, vectors, warnings_in

import avism_cli
from avism_cli import AvismError, spheres
from avism_cli.runfolder.origin import Origin

SIDE, VOLUME = 200.0, 4 / 3 * np.pi


@pytest.fixture(scope="module")
def web():
    """Clustered positions (n, 3) from 0 to SIDE, and masses."""
    random = np.random.default_rng(4)
    position = cosmic_web(48, SIDE, random)[0].T[random.choice(48**3, 30000, replace=False)]
    return (position.astype(float) + SIDE / 2) % SIDE, 1e12 * np.exp(random.normal(size=30000))


def in_box(position, masses=None, **options):
    options = {"box": SIDE, "cells": 24, "periodic": True, "cosmology": avism_cli.Cosmology()} | options
    return avism_cli.find_voids_in_particles(position - options["box"] / 2, None, masses, **options)


def on_sky(position):
    distance = np.linalg.norm(position, axis=1)
    sky = Origin("redshift", "").to_sky(position[(distance > 30) & (distance < SIDE)].T)
    return Table(sky, names=("ra", "dec", "z"))


@pytest.fixture(scope="module")
def survey(web, tmp_path_factory):
    """An octant of the web, whose galaxies thin out with the redshift and are weighted up again."""
    random, tables = np.random.default_rng(1), []
    for position in (web[0], random.uniform(0, SIDE, (300000, 3))):
        table = on_sky(position)
        table["weight"] = 1 + 20 * table["z"]
        tables.append(table[random.random(len(table)) * table["weight"] < 1])
    folder = tmp_path_factory.mktemp("spheres")
    return finished(avism_cli.convert_survey, tables[0], folder, randoms=tables[1], method="isotropic")


def largest_radii(tree, weights, centres, density, limits):
    """At each centre, the largest radius up to its limit that holds at most this density."""
    distance, rows = tree.query(centres, 2000)
    ends = np.minimum(distance, limits[:, None])
    held = np.cumsum(weights[rows], axis=1) - weights[rows]
    return np.where(held <= density * VOLUME * ends**3, ends, 0).max(axis=1)


@pytest.mark.parametrize(("weighted", "threshold"), [(False, -0.7), (True, -0.7), (False, -0.6)])
def test_each_sphere_is_exact_and_no_trial_centre_has_a_much_larger_one(web, random, weighted, threshold):
    position, masses = web
    table = spheres(in_box(position, masses), threshold=threshold, min_radius=11, weight=None if weighted else "none")
    centres, radii, weights = vectors(table) + SIDE / 2, table["radius"], masses if weighted else np.ones(len(masses))
    tree, density = cKDTree(position, boxsize=SIDE), (1 + threshold) * weights.sum() / SIDE**3
    assert len(table) > 60 and (np.diff(radii) <= 0).all() and table.meta["weights"] == ("mass" if weighted else "none")

    def gaps(points):
        """To the surface of each sphere of the list."""
        return np.linalg.norm((points[:, None] - centres + SIDE / 2) % SIDE - SIDE / 2, axis=2) - radii

    free = np.where(np.tri(len(radii), k=-1, dtype=bool), gaps(centres), np.inf).min(axis=1)
    assert (gaps(centres) - radii[:, None])[~np.eye(len(radii), dtype=bool)].min() > -1e-9
    exact = largest_radii(tree, weights, centres, density, np.minimum(free, 1.02 * radii))
    assert (exact >= radii).all() and np.mean(exact < radii * (1 + 1e-5)) > 0.95
    assert all(
        weights[tree.query_ball_point(*each)].sum() <= density * VOLUME * each[1] ** 3
        for each in zip(centres, radii, strict=True)
    )

    # A trial sphere that overlaps none of the first k spheres may be hardly larger than sphere k + 1.
    near = (centres + random.normal(size=(60, *centres.shape)) * radii[:, None] * 0.08).reshape(-1, 3)
    trials = np.vstack([random.uniform(0, SIDE, (12000, 3)), near % SIDE])
    free = np.minimum.accumulate(np.insert(gaps(trials), 0, np.inf, axis=1), axis=1)
    distance, rows = tree.query(trials, int(1.2 * density * VOLUME * radii[0] ** 3 / weights.mean()) + 200)
    smallest = np.cbrt((np.cumsum(weights[rows], axis=1) - weights[rows]) / density / VOLUME)
    trial, tracer = np.nonzero((smallest <= distance) & (distance > 11))
    largest = np.minimum(distance[trial, tracer][:, None], free[trial])
    excess = np.where(largest >= smallest[trial, tracer][:, None], largest / np.append(radii, 11), 0)
    assert 0.97 < excess.max() < 1.02


def test_planted_voids_are_found():
    tracers, centres, radii = make_planted.plant(11)
    table = spheres(in_box(tracers, box=1000, density_scheme="tsc"), threshold=-0.8, min_radius=28)
    distance, rows = cKDTree((vectors(table) + 500) % 1000, boxsize=1000).query(centres)
    assert (distance < radii / 2).sum() >= 39 and np.median(distance / radii) < 0.2 and len(table) <= 43
    assert 0.97 < np.median(table["radius"][rows] / radii) < 1.09


def test_a_large_void_is_found_around_a_cluster(random):
    position = random.uniform(0, SIDE, (60000, 3))
    position = position[np.linalg.norm((position - 20 + SIDE / 2) % SIDE - SIDE / 2, axis=1) > 70]
    cluster = random.normal(20, 0.5, (int(0.27 * len(position) / (SIDE**3 / (VOLUME * 70**3) - 0.27)), 3))
    (sphere,) = spheres(in_box(np.vstack([position, cluster]), method="fortran"), min_radius=30)
    assert sphere["radius"] == pytest.approx(71, abs=1) and sphere["x"] == pytest.approx(-80, abs=1)


def test_the_list_depends_on_neither_the_run_nor_the_threads_and_hardly_on_a_shift(web, monkeypatch):
    def listed(position, threads=2, **options):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        return np.asarray(spheres(in_box(position, **options), min_radius=12))[["x", "y", "z", "radius"]]

    plain = listed(web[0])
    assert np.array_equal(plain, listed(web[0], 1, method="isotropic", smoothing=12))
    assert np.array_equal(plain, listed(web[0], 13, cells=16, density_scheme="tsc"))
    shifted = listed((web[0] + [31.7, 5.1, 77.7]) % SIDE)
    assert len(shifted) == pytest.approx(len(plain), rel=0.04)
    np.testing.assert_allclose(shifted["radius"][:5], plain["radius"][:5], rtol=0.01)


@pytest.mark.parametrize(("threshold", "scatter"), [(-0.7, 0), (-0.9, 0), (-0.5, 0), (-0.7, 1)])
def test_the_default_radius_is_where_poisson_tracers_begin_to_give_spheres(random, threshold, scatter, caplog):
    caplog.set_level("INFO", "avism")
    found = in_box(random.uniform(0, SIDE, (60000, 3)), 1e12 * np.exp(scatter * random.normal(size=60000)))
    table = spheres(found, threshold=threshold)
    assert len(table) <= 2 and f"minimum radius is {table.meta['sphmin']:.3g} Mpc" in caplog.text
    assert len(spheres(found, threshold=threshold, min_radius=0.8 * table.meta["sphmin"])) > 8
    assert "show noise" in warnings_in(caplog)


@pytest.mark.parametrize("periodic", [True, False])
def test_ideal_voids_on_a_grid(periodic):
    """The density rises as r^2 to the mean at R, so the mean contrast inside r is 0.6 (r / R)^2 - 1."""
    centres, sizes = np.array([[-15, -14, 13], [18, 20, -17]]), np.array([24, 17])
    apart = np.linalg.norm(np.moveaxis(cell_centres(48), 0, -1)[..., None, :] - centres, axis=-1) / sizes
    density = np.minimum(apart.min(axis=-1) ** 2, 1)
    table = spheres(avism_cli.find_voids_in_fields(density / density.mean() - 1, box=BOX, periodic=periodic))
    np.testing.assert_allclose(table["radius"], np.sqrt(0.3 * density.mean() / 0.6) * sizes, rtol=0.03)
    np.testing.assert_allclose(vectors(table), centres, atol=1.5)
    assert table.meta["weights"] == "density" and len(set(table["void"]) - {0}) == 2


@pytest.mark.parametrize("weight", [None, "none"])
def test_a_surveys_spheres_follow_its_weights_randoms_and_edge(survey, weight, caplog):
    table, snapshot = spheres(survey, min_radius=13, weight=weight), load(survey.run_folder)[1]
    centres, sums = vectors(table), []
    for points in (snapshot.particles, snapshot.randoms):
        weights = points.mass if weight is None else np.ones(len(points))
        rows = cKDTree(points.position.T).query_ball_point(centres, table["radius"])
        sums.append(np.array([weights[each].sum() for each in rows]) / weights.sum())
    contrast = sums[0] / sums[1] - 1
    assert len(table) > 15 and contrast.max() < -0.68 and np.median(contrast) > -0.72
    assert table.meta["weights"] == (weight or "weight") and "randoms" not in warnings_in(caplog)
    np.testing.assert_allclose(table["inside"], share_inside(survey, centres, table["radius"]), atol=0.025)
    assert 0.8 <= table["inside"].min() < 0.95 and table["inside"].max() == 1
    np.testing.assert_allclose(
        survey.origin.from_sky(table["ra"], table["dec"], table["redshift"]).T, centres, atol=1e-3
    )
    assert np.array_equal(table["void"], avism_cli.members(survey, centres)[:, 0])
    assert 0 < len(whole := spheres(survey, min_radius=13, min_inside=1)) < len(table) and whole["inside"].min() == 1


def test_the_size_function_is_per_volume_in_which_a_sphere_could_be_taken(web, survey):
    edges = np.array([13, 16, 20, 40])
    sizes, table = avism_cli.size_function(survey, bins=edges, threshold=-0.7), spheres(survey, min_radius=13)
    assert np.array_equal(sizes["count"], np.histogram(table["radius"], edges)[0])
    # A sphere is 80% inside a plane if its centre is 0.426 radii from it. The cube's edges take a little more.
    opened = in_box(web[0], periodic=False)
    radii = spheres(opened, min_radius=13)["radius"]
    expected = np.histogram(radii, edges, weights=(SIDE - 2 * 0.426 * radii) ** -3.0)[0] / np.diff(np.log(edges))
    measured = avism_cli.size_function(opened, bins=edges, threshold=-0.7)["density"]
    np.testing.assert_allclose(measured, 1.015 * expected, rtol=0.02)


def test_a_box_with_open_faces_gives_its_own_size_function(random):
    position = cosmic_web(96, 500.0, random)[0].T[random.choice(96**3, 200000, replace=False)] + 250.0
    runs = (in_box(position, box=500, periodic=periodic, density_scheme="tsc") for periodic in (True, False))
    truth, opened = (avism_cli.size_function(found, bins=[20, 80], threshold=-0.7)[0] for found in runs)
    assert truth["count"] > 300 and opened["density"] == pytest.approx(truth["density"], abs=1.5 * opened["error"])


def test_cuts_choose_spheres_by_their_own_redshift_and_by_their_void(survey):
    every = spheres(survey, min_radius=13)
    near, far = (avism_cli.select(survey, redshift_range=limits) for limits in [(0, 0.033), (0.033, 1)])
    assert np.array_equal(spheres(near, min_radius=13), every[every["redshift"] < 0.033])
    assert spheres(far, min_radius=13).meta["zeff"] == pytest.approx(
        every["redshift"][every["redshift"] >= 0.033].mean()
    )
    whole, *parts = (avism_cli.size_function(each, bins=[13, 14.5], threshold=-0.7) for each in (survey, near, far))
    volumes = [each["count"][0] / each["density"][0] for each in (whole, *parts)]
    assert volumes[0] == pytest.approx(volumes[1] + volumes[2], rel=0.02)
    chosen = spheres(avism_cli.select(survey, "id < 6"), min_radius=13)
    assert np.array_equal(chosen, every[(every["void"] > 0) & (every["void"] < 6)])
    with pytest.raises(AvismError, match="where"):
        avism_cli.size_function(avism_cli.select(survey, "id < 6"), threshold=-0.7)


def test_bins_never_reach_below_the_search_in_silence(web, caplog):
    caplog.set_level("INFO", "avism")
    found = in_box(web[0])
    default = avism_cli.size_function(found, threshold=-0.7, units="mpc/h")
    assert default["low"][0] == pytest.approx(default.meta["sphmin"]) and default["count"].sum() == len(spheres(found))
    sizes = avism_cli.size_function(found, bins=[1e-3, 12, 100], threshold=-0.7)
    assert np.isnan(sizes["density"][0]) and "NaN" in caplog.text
    assert sizes["count"][1] == len(spheres(found, min_radius=12))


def test_the_commands(web, tmp_path):
    Table([*web[0].T, web[1]], names=["x", "y", "z", "mass"]).write(tmp_path / "haloes.fits")
    output = finished(
        avism_cli.convert_particles,
        tmp_path / "haloes.fits",
        tmp_path / "run",
        box=SIDE,
        cells=24,
        length_unit="mpc",
        periodic=True,
        hubble=0.678,
    )
    options = ["--threshold", "-0.6", "--units", "mpc/h", "--weight", "none"]
    succeeds("spheres", "run", *options, "--min-radius", 10, "--coordinates", "table", "-o", "s.fits", cwd=tmp_path)
    succeeds("stats", "run", *options, "--bins", "10,12,30", "--save-sizes", "sizes.csv", cwd=tmp_path)
    table, sizes = Table.read(tmp_path / "s.fits", unit_parse_strict="silent"), Table.read(tmp_path / "sizes.csv")
    own = spheres(output, threshold=-0.6, min_radius=10 / 0.678, weight="none")
    assert table.colnames == ["x", "y", "z", "radius", "void", "inside"] and table.meta["THRESH"] == -0.6
    np.testing.assert_allclose(vectors(table), vectors(own) + SIDE / 2)
    assert list(sizes["count"]) == list(np.histogram(0.678 * own["radius"], [10, 12, 30])[0])
    assert sizes["run_weights"][0] == "none" and spheres(output).meta["weights"] == "mass"
    assert (
        f"{len(spheres(output))} spheres"
        in avism_cli.plot(output, panel="sizes", threshold=-0.7).legends[0].texts[0].get_text()
    )
    for words, arguments in {
        "between -1 and 0": ["spheres", "run", "--threshold", "0.3"],
        "at least 3.2": ["spheres", "run", "--min-radius", "0.1"],
        "positive --min-radius": ["spheres", "run", "--min-radius", "nan"],
        "from 0.5 to 1": ["spheres", "run", "--min-inside", "80"],
        "input": ["spheres", "run", "-o", "haloes.fits"],
        "give --threshold too": ["stats", "run", "--weight", "none"],
        "increasing": ["stats", "run", "--bins", "20,10"],
    }.items():
        refuses(words, *arguments, cwd=tmp_path)
    with pytest.raises(AvismError, match="mass or none"):
        spheres(output, weight="luminosity")


def test_the_default_radius_follows_the_chosen_redshifts_and_sparse_tracers_are_named(survey, caplog):
    near, far = (spheres(avism_cli.select(survey, redshift_range=limits)) for limits in [(0, 0.025), (0.04, 1)])
    assert near.meta["sphmin"] < 0.95 * far.meta["sphmin"]
    spheres(survey, min_radius=13)
    assert "the smallest spheres show noise" in warnings_in(caplog)


def test_an_empty_bin_of_spheres_has_the_volume_of_its_radius(web, random):
    sizes = avism_cli.size_function(in_box(web[0], periodic=False), bins=[13, 16, 60, 62], threshold=-0.7)
    assert list(sizes["count"] > 0) == [True, True, False]
    centres, ball = random.uniform(0, SIDE, (3000, 1, 3)), random.uniform(-1, 1, (1500, 3))
    ball = ball[np.linalg.norm(ball, axis=1) < 1]
    for row in sizes[[0, 2]]:
        inside = (np.abs(centres + row["radius"] * ball - SIDE / 2) < SIDE / 2).all(axis=2).mean(axis=1)
        assert row["searched_volume"] == pytest.approx(np.mean(inside > 0.8) * SIDE**3, rel=0.1)
    widths = np.log(sizes["high"] / sizes["low"])
    np.testing.assert_allclose(sizes["density"], sizes["count"] / sizes["searched_volume"] / widths)
