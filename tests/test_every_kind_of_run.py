"""Every analysis on every kind of run. All the runs are of one universe with planted voids, which each must find."""

from typing import NamedTuple

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import vectors
from writers.run_folders import hdf5_run

import avism_cli
from avism_cli import AvismError, Output
from avism_cli.analysis.spheres import _poisson_radius
from avism_cli.sources.tracers import Tracers, sampled

BOX, RADIUS = 80.0, 13.0
CENTRES = np.array([[-17.0, -17, -17], [17, 17, -15], [-15, 17, 17], [17, -15, 17]])


def planted_particles(side=36):
    """x, y, z, vx, vy, vz and mass. Each void has pushed its matter into a ridge, and still expands."""
    random = np.random.default_rng(3)
    start = ((np.indices((side,) * 3).reshape(3, -1).T + random.random((side**3, 3))) / side - 0.5) * BOX
    shift = np.zeros_like(start)
    for centre in CENTRES:
        offset = (start - centre + BOX / 2) % BOX - BOX / 2
        shift += 1.2 * offset * np.exp(-((np.linalg.norm(offset, axis=1) / (0.7 * RADIUS)) ** 2))[:, None]
    position = (start + shift + BOX / 2) % BOX - BOX / 2
    return np.vstack([position.T, 35 * shift.T, np.full(side**3, 3.955e10 * BOX**3 / side**3)])


PARTICLES = planted_particles()
TABLE = Table(PARTICLES.T, names=("x", "y", "z", "vx", "vy", "vz", "mass"), units=dict.fromkeys("xyz", "Mpc"))
OBSERVER = (-1000.0, 0.0, 0.0)
AS_SURVEY = {"position": "x,y,z", "observer": OBSERVER, "length_unit": "mpc"}


class Case(NamedTuple):
    run: object
    coordinates: str = "box"  # in which the planted centres are given
    within: float = 4  # Mpc; how near the voids' geometric centres must be to them

    def voids(self):
        return avism_cli.export(self.run, coordinates=self.coordinates)


def finished(config, **options):
    avism_cli.run(config, **options)
    return Output(config.parents[1])


def box(folder, periodic=True, **options):
    config = avism_cli.convert_particles(TABLE, folder, box=BOX, periodic=periodic, cells=32, method="isotropic")
    return Case(finished(config, **options), "table")


def survey(folder):
    """A sector of a shell, which holds the voids and fits into the box."""
    randoms = Table(np.random.default_rng(4).uniform(-BOX / 2, BOX / 2, (200_000, 3)), names=("x", "y", "z"))
    galaxies, randoms = (table[is_in_sector(vectors(table) - OBSERVER)] for table in (TABLE[::3], randoms))
    return Case(finished(avism_cli.convert_survey(galaxies, folder, randoms=randoms, **AS_SURVEY)), "table")


def is_in_sector(seen):
    distance = np.linalg.norm(seen, axis=1)
    return (np.abs(distance - 1000) < 38) & (np.abs(seen[:, 1:]).max(axis=1) < 0.038 * distance)


def grid(folder, **options):
    delta = avism_cli.find_voids_in_particles(PARTICLES[:3].T, box=BOX, periodic=True, cells=32)[0].map.delta
    config = avism_cli.convert_grid(
        delta, folder, box=BOX, length_unit="mpc", quantity="delta", axes="xyz", periodic=True, method="isotropic"
    )
    return Case(finished(config, **options))


def snapshot(folder):
    hdf5_run(folder / "in", PARTICLES)
    return Case(
        finished(
            avism_cli.convert_snapshot(folder / "in/simu_arepo", folder / "run", omega_matter=0.31, method="isotropic")
        )
    )


def in_memory(folder):
    position, velocity = PARTICLES[:3].T, PARTICLES[3:6].T
    masses = np.full(len(position), avism_cli.Cosmology().background_density * BOX**3 / len(position))
    return Case(
        avism_cli.find_voids_in_particles(
            position, velocity, masses, box=BOX, periodic=True, cells=32, method="isotropic"
        )
    )


def of_fortran(folder):
    """avism.x leaves no record, and pads the first number of its catalogue."""
    finished(avism_cli.convert_particles(TABLE, folder, box=BOX, periodic=True, cells=32, method="fortran"))
    for name in ("output_files/run00001.json", "input_data/origin.json", "input_data/conversion.json"):
        (folder / name).unlink()
    voids = folder / "output_files/voids00001"
    voids.write_bytes(b"     " + voids.read_bytes())
    return Case(Output(folder), within=RADIUS / 2)  # voids of the default method grow further to one side


KINDS = {
    "periodic": box,
    "open": lambda folder: box(folder, periodic=False),
    "survey": survey,
    "grid": grid,
    "snapshot": snapshot,
    "two levels": lambda folder: box(folder, settings={"max_level": 1}),
    "no map": lambda folder: box(folder, no_map=True),
    "grid without a map": lambda folder: grid(folder, no_map=True),
    "in memory": in_memory,
    "avism.x": of_fortran,
}


def assert_planted(table, within=4):
    distances = np.linalg.norm(vectors(table)[:, None] - CENTRES, axis=2)
    assert (distances.min(axis=0) < within).all()


def planted_list():
    return Table(
        {**dict(zip("xyz", CENTRES.T, strict=True)), "radius": np.full(len(CENTRES), RADIUS)}, units=["Mpc"] * 4
    )


def summary(case, folder):
    row = avism_cli.summary(case.run)[0]
    assert row["voids"] >= len(CENTRES) and 0.05 < row["filling_fraction"] < 1 and row["mean_delta"] < 0


def sizes(case, folder):
    table = avism_cli.size_function(case.run, bins=[1, 8, 40])
    if avism_cli.select(case.run).periodic:
        assert table["count"][1] >= len(CENTRES) and table["searched_volume"][0] == pytest.approx(BOX**3)
    else:  # no void of 40 Mpc has room inside
        assert 0.4 < table["searched_volume"][0] / BOX**3 < 0.85 and np.isnan(table["density"][1])


def export(case, folder):
    assert_planted(case.voids(), case.within)


def export_with_tracers(case, folder):
    table = avism_cli.export(case.run, tracers=True)
    largest = table[np.argsort(-table["radius"])[: len(CENTRES)]]
    assert (largest["tracers"] > 0).all()


def export_map(case, folder):
    avism_cli.export(case.run, map=folder / "map.vtkhdf")
    with h5py.File(folder / "map.vtkhdf") as file:
        labels, delta = (file[f"VTKHDF/CellData/{name}"][:] for name in ("labels", "delta"))
    assert delta[labels > 0].mean() < -0.1


def select(case, folder):
    chosen = avism_cli.select(case.run, "radius > 8")
    assert_planted(avism_cli.export(chosen, coordinates=case.coordinates), case.within)


def large(case):
    return avism_cli.select(case.run, "radius >= 8")


def profiles(case, folder):
    assert avism_cli.radial_profiles(large(case))["delta"][0] < -0.5


def spheres(case, folder):
    assert_planted(avism_cli.spheres(case.run, threshold=-0.6, coordinates=case.coordinates))


def correlate(case, folder):
    assert avism_cli.correlate(large(case), shells=4, reach=2)["xi0"][0] < -0.5


def correlate_tables(case, folder):
    options = {"voids": planted_list(), "coordinates": case.coordinates, "shells": 4, "reach": 2}
    shift = None if case.coordinates == "table" else 0.0
    assert avism_cli.correlate(case.run, TABLE, shift=shift, **options)["xi0"][0] < -0.7


def lensing(case, folder):
    table = avism_cli.correlate(large(case), projected=True, shells=4, reach=2, depth=30)
    assert -1 < table["delta_sigma"][1] < 0 and table["sigma"][-1] == pytest.approx(3.955e-2 * 30, rel=0.25)


def members(case, folder):
    shift = None if case.coordinates == "table" else 0.0
    ids = avism_cli.members_of_table(case.run, planted_list(), shift=shift)["void_level_0"]
    assert len(set(ids[ids > 0])) >= len(CENTRES)


def pairs(case, folder):
    table = avism_cli.compare(case.run, planted_list(), pairs=True, coordinates=case.coordinates)
    assert len(table) == len(CENTRES) and (table["shared"] > 0.3).all()


def compare(case, folder):
    assert (avism_cli.compare(case.run, case.run, pairs=True)["shared"] == 1).all()


def noise(case, folder):
    avism_cli.noise(case.run, trials=2)
    assert_planted(
        avism_cli.export(avism_cli.select(case.run, "false_rate <= 0.2"), coordinates=case.coordinates), case.within
    )


def pictures(case, folder):
    avism_cli.plot(case.run, folder / "slice.png")
    avism_cli.view(case.run, folder / "view.html")
    assert (folder / "slice.png").stat().st_size > 1e4 and "plotly" in (folder / "view.html").read_text()


ANALYSES = [summary, sizes, export, export_with_tracers, export_map, select, profiles, spheres, correlate]
ANALYSES += [correlate_tables, lensing, members, pairs, compare, noise, pictures]
NEEDS_MAP = "again without `no_map`"
# The cells that are refused, and the remedy. Another row of the table shows that each remedy works.
REFUSED = {(kind, lensing): "is for a periodic box" for kind in ("open", "survey")}
REFUSED |= {("no map", analysis): NEEDS_MAP for analysis in (export_map, profiles, members, pictures)}
REFUSED |= {
    ("grid without a map", analysis): NEEDS_MAP
    for analysis in (export_map, profiles, members, pictures, spheres, correlate, lensing)
}
for grids in ("grid", "grid without a map"):
    REFUSED |= {(grids, export_with_tracers): "leave `tracers` out", (grids, noise): "noise is for tracers"}


@pytest.fixture(scope="module", params=KINDS)
def case(request, tmp_path_factory):
    return request.param, KINDS[request.param](tmp_path_factory.mktemp("run"))


@pytest.mark.parametrize("analysis", ANALYSES)
def test_planted_voids_are_found(case, analysis, tmp_path):
    kind, run = case
    if (kind, analysis) not in REFUSED:
        analysis(run, tmp_path)
        return
    with pytest.raises(AvismError, match=REFUSED[kind, analysis]):
        analysis(run, tmp_path)


def test_a_box_that_is_converted_as_a_survey_is_masked_from_its_randoms(tmp_path):
    """Its depth varies over the sky, so its footprint times one range of distances is larger than the box."""
    randoms = Table(np.random.default_rng(4).uniform(-BOX / 2, BOX / 2, (200_000, 3)), names=("x", "y", "z"))
    options = AS_SURVEY | {"observer": (-200, 0, 0)}
    output = finished(avism_cli.convert_survey(TABLE[::3], tmp_path, randoms=randoms, **options))
    assert output.mask().mean() * output.level().box ** 3 == pytest.approx(BOX**3, rel=0.06)
    assert_planted(avism_cli.export(output, coordinates="table"))


@pytest.mark.parametrize("analysis", ["spheres", "correlate", "lensing", "export", "sizes", "members"])
def test_the_order_of_the_rows_does_not_matter(analysis, in_two_orders):
    """The masses go as M^-1.9, so a sample of the rows would depend on their order."""
    tables = [
        {
            "spheres": lambda run, _: avism_cli.spheres(run, threshold=-0.9),
            "correlate": lambda run, rows: avism_cli.correlate(run, rows, weight="mass"),
            "lensing": lambda run, _: avism_cli.correlate(run, projected=True, reach=1, weight="mass"),
            "export": lambda run, _: avism_cli.export(run, tracers=True),
            "sizes": lambda run, _: avism_cli.size_function(run, threshold=-0.9),
            "members": lambda run, rows: np.sort(avism_cli.members_of_table(run, rows, name="mass"), order="mass"),
        }[analysis](*each)
        for each in in_two_orders
    ]
    assert len(tables[0])
    for name in set(tables[0].dtype.names) - {"row", "environment"}:
        np.testing.assert_allclose(tables[0][name], tables[1][name], rtol=1e-3, atol=1e-3, err_msg=name)


@pytest.fixture(scope="module")
def in_two_orders(tmp_path_factory):
    random, rows = np.random.default_rng(5), TABLE.copy()
    rows["mass"] = 1e9 * (1 - random.random(len(rows)) * (1 - 1e-4)) ** (-1 / 0.9)
    tables = rows[np.argsort(rows["mass"])], rows[random.permutation(len(rows))]
    options = {"box": BOX, "periodic": True, "cells": 32, "method": "isotropic"}
    return [
        (finished(avism_cli.convert_particles(each, tmp_path_factory.mktemp("run"), **options)), each)
        for each in tables
    ]


@pytest.mark.parametrize("threshold", [-0.3, -0.7])
def test_the_smallest_sphere_is_positive_for_heavy_tails_in_any_order(threshold, random):
    masses = (1 - random.random(200_000)) ** (-1 / 0.9)
    radii = [_poisson_radius(np.array([0.1]), each, threshold) for each in (masses, np.sort(masses))]
    assert radii[0] == pytest.approx(radii[1]) and radii[0] > _poisson_radius(np.array([0.1]), np.ones(9), threshold)


def test_the_same_points_are_sampled_in_any_order(random):
    position = random.random((3, 50_000))
    first, second = (each[:, sampled(each, 5000)] for each in (position, position[:, ::-1]))
    assert np.array_equal(first, second[:, ::-1]) and abs(first.shape[1] - 5000) < 300
    first, second = (Tracers.unweighted(each).sample(5000).position for each in (position, position[:, ::-1]))
    assert np.array_equal(first, second[:, ::-1]) and abs(first.shape[1] - 50_000 / 11) < 300


def test_the_cells_of_a_grid_have_an_extent(tmp_path):
    """A cylinder of half the density along z, in a grid that is uniform elsewhere."""
    x, y, _ = (np.indices((64,) * 3) + 0.5) * BOX / 64 - BOX / 2
    found = avism_cli.find_voids_in_fields(
        np.where(np.hypot(x, y) < 20, -0.5, 0.0), box=BOX, periodic=True, method="isotropic"
    )
    voids = Table({"x": [0.625], "y": [0.625], "z": [0.0], "radius": [10.0]})
    table = avism_cli.correlate(
        found, voids=voids, units="mpc", coordinates="box", projected=True, shells=[0, 0.1, 1, 2.5, 3]
    )
    np.testing.assert_allclose(table["delta_sigma"][:2], 0, atol=1e-9)
    outside = table["sigma"][-1]
    assert table["sigma"][0] == pytest.approx(outside / 2, rel=1e-4)
    assert table["delta_sigma"][-1] == pytest.approx(-outside / 2 * 800 * np.log(1.2) / 275, rel=0.02)
