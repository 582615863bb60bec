"""The gridding kernels against brute force."""

import numpy as np
import plain_gridding as plain
import pytest
from support import BOX, LIGHT_SPEED, cell_centres

import avism_cli
from avism_cli.gridding import tsc
from avism_cli.gridding.particles import Domain, Task, sum_particles
from avism_cli.gridding.sph import searches, tree
from avism_cli.gridding.sph.deposit import deposit
from avism_cli.model.grid import Grid
from avism_cli.model.inputs import Particles
from avism_cli.model.parameters import Schemes
from avism_cli.runtime import threads


def scatter(kind, random, count=1500):
    position = random.uniform(-40, 40, (count, 3))
    if kind == "clustered":
        position[: count // 2] = 12 + random.normal(size=(count // 2, 3)) * random.lognormal(
            -2, 1.5, (count // 2, 1)
        ).clip(0, 5)
    elif kind == "coincident":
        position[: count // 2] = position[random.integers(0, 4, count // 2)]
    elif kind == "on-faces":
        position[np.arange(count), random.integers(0, 3, count)] = random.choice([-40, 40], count)
    elif kind == "lattice":
        position = cell_centres(10).reshape(3, -1).T
    elif kind == "corner":
        position = position / 10 - 35
    return position.astype("f4")


def grid(position, velocity, mass, schemes, cells, periodic, wraps=False, mask=None):
    particles = Particles(*(np.array(values.T, "f4", order="C") for values in (position, velocity, mass)))
    task = Task([Grid(cells, BOX, periodic)], schemes, None if mask is None else mask.T.copy(), wraps)
    (sums,) = sum_particles(particles, task, Domain())
    deposited, flow = sums.mass, sums.velocity
    if sums.clouds is not None:
        deposited = sums.clouds[0] if schemes.density == "tsc" else deposited
        flow = tsc.mean_velocity(list(sums.clouds[1:])) or flow
    return deposited.T, np.array([component.T for component in flow])


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("kind", ["uniform", "clustered", "coincident", "on-faces", "lattice", "corner"])
def test_the_kth_distance_is_exact(kind, periodic, random):
    position = scatter(kind, random)
    built, order = tree.build(position.T.copy(), BOX * periodic)
    assert np.array_equal(built.position.T, position[order])
    ranked = np.sort(plain.distances(position[order], position, BOX * periodic), axis=1)
    for k in (2, 16, 33, 300, len(position)):
        radius = np.full(len(position), searches.UNKNOWN)
        searches.measure_particles(built, np.ones_like(radius), k, radius, None)
        np.testing.assert_allclose(radius, ranked[:, k - 1], rtol=1e-5, atol=1e-5 * periodic)


@pytest.mark.parametrize("count", [2, 15, 16, 17, 33, 70001])
def test_any_count_of_particles_makes_a_sound_tree(count, random):
    position = random.uniform(-40, 40, (3, count)).astype("f4")
    built, order = tree.build(position.copy(), 0)
    radius = np.full(count, searches.UNKNOWN)
    searches.measure_particles(built, np.ones_like(radius), 2, radius, None)
    assert sorted(order) == list(range(count))
    expected = np.sort(plain.distances(built.position.T[-40:], position.T, 0), axis=1)[:, 1]
    np.testing.assert_allclose(radius[-40:], expected, rtol=1e-5)


@pytest.mark.parametrize(("periodic", "wraps"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize(("kind", "k"), [("uniform", 8), ("clustered", 32), ("on-faces", 20), ("corner", 8)])
def test_sph_follows_its_rules(kind, k, periodic, wraps, random):
    position = scatter(kind, random, 900)
    velocity, mass = random.normal(size=position.shape), random.uniform(1, 5, len(position))
    ours = grid(position, velocity, mass, Schemes(neighbours=k), 13, periodic, wraps)
    expected = plain.sph(position, velocity, mass, k, 13, BOX, periodic, wraps)
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-3, atol=1e-4)
    assert np.mean(np.abs(ours[1] - expected[1]) > 2e-3) < 2e-3


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("kind", ["uniform", "clustered", "coincident", "on-faces", "corner"])
def test_the_cells_of_a_fine_grid_find_their_neighbours_block_by_block(kind, periodic, random):
    """The crowds overflow a block's list, and the grid ends within a block and within a brick."""
    position, cells = (
        scatter(kind, random, 5000 if kind in ("clustered", "coincident") else 900),
        Grid(35, BOX, periodic),
    )
    built, mask = tree.build(position.T.copy(), BOX * periodic)[0], random.random(cells.shape) < 0.05
    mask[:, 9:20] = False
    between = plain.distances(cell_centres(35).T[mask], built.position.T, BOX * periodic)
    ranked = np.sort(between, axis=1)
    for k in (2, 16, 128):
        support = np.full(len(position), searches.UNKNOWN)
        radii = searches.visit_cells(built, cells, cells.whole, mask, k, support, None, with_radii=True)[1]
        expected = np.maximum(ranked[:, k - 1], cells.spacing)
        np.testing.assert_allclose(radii[mask], expected, rtol=1e-5)
        assert (radii[~mask] == searches.UNKNOWN).all()
        at_least, at_most = (
            np.where(between <= expected[:, None] * slack, between, -1).max(axis=0) for slack in (1 - 1e-5, 1 + 1e-5)
        )
        assert (support >= at_least - 1e-4).all() and (support <= at_most + 1e-4).all()
        with_flow, flow = np.full_like(support, searches.UNKNOWN), (np.ones_like(support), built.position)
        searches.visit_cells(built, cells, cells.whole, mask, k, with_flow, flow)
        assert np.array_equal(support, with_flow)


def test_a_cell_takes_a_whole_crowd_within_dx(random):
    """More particles than a search's list can hold."""
    position = np.concatenate([scatter("uniform", random, 300), random.normal(5, 1, (2700, 3))]).astype("f4")
    velocity, mass = random.normal(size=position.shape), np.ones(len(position))
    ours, expected = (
        grid(position, velocity, mass, Schemes(neighbours=4), 9, False),
        plain.sph(position, velocity, mass, 4, 9, BOX, False),
    )
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(ours[1], expected[1], atol=1e-3)


def test_crowds_at_an_open_face_have_a_single_cell_within_reach(random):
    position = random.uniform(-40, 40, (6000, 3)).astype("f4")
    position[:, 0] = random.uniform(-40, -38, 6000)
    velocity, mass = np.zeros(position.shape), np.ones(len(position))
    ours = grid(position, velocity, mass, Schemes(neighbours=4), 8, False)
    np.testing.assert_allclose(ours[0], plain.sph(position, velocity, mass, 4, 8, BOX, False)[0], rtol=1e-3, atol=1e-3)


def test_cells_outside_a_mask_make_no_search(random):
    position, mask = scatter("clustered", random, 900), cell_centres(12)[0] < 0
    velocity, mass = random.normal(size=position.shape), np.ones(len(position))
    ours = grid(position, velocity, mass, Schemes(neighbours=8), 12, False, mask=mask)
    expected = plain.sph(position, velocity, mass, 8, 12, BOX, False, mask=mask)
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-3, atol=1e-4)
    assert not ours[1][:, ~mask].any()


@pytest.mark.parametrize("wraps", [False, True])
def test_very_wide_supports_are_deposited_in_full(wraps, random):
    position = np.array([[0, 1, 2], [-30, 3, 39], [5, -39, 0], [3, 3, 3]], "f4")
    support, cells = np.array([30, 25, 20, 70], "f4"), 140
    ours = deposit(position.T.copy(), np.ones(4, "f4"), support, Grid(cells, BOX, wraps), wraps).T
    shares = plain.spline(plain.distances(cell_centres(cells).reshape(3, -1).T, position, BOX * wraps), support)
    expected = (shares / shares.sum(axis=0)).sum(axis=1).reshape(ours.shape)
    np.testing.assert_allclose(ours, expected, atol=1e-5 * expected.max())
    assert ours.sum(dtype="f8") == pytest.approx(4, rel=3e-6)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("kind", "cells"), [("clustered", 4), ("on-faces", 13), ("uniform", 35)])
def test_tsc_follows_its_rules(kind, cells, periodic, random):
    position = scatter(kind, random)
    velocity, mass = random.normal(size=position.shape), random.uniform(1, 5, len(position))
    ours = grid(position, velocity, mass, Schemes("tsc", "tsc"), cells, periodic)
    expected = plain.tsc(position, velocity, mass, cells, BOX, periodic)
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-4, atol=1e-4)
    reached = expected[0] > 1e-3  # rounding alone decides whether the very edge of a cloud reaches a cell
    np.testing.assert_allclose(ours[1][:, reached], expected[1][:, reached], atol=2e-3)
    assert not ours[1][:, ours[0] == 0].any()


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("scheme", ["sph", "tsc"])
@pytest.mark.parametrize("kind", ["clustered", "coincident", "on-faces", "lattice", "corner"])
def test_mass_is_conserved_and_fields_are_finite(kind, scheme, periodic, random):
    position = scatter(kind, random, 12000)
    mass = random.uniform(0, 1e14, len(position))
    deposited, flow = grid(position, position, mass, Schemes(scheme, scheme, 16), 20, periodic)
    assert deposited.sum(dtype="f8") == pytest.approx(mass.sum(), rel=2e-6)
    assert deposited.min() >= 0
    assert np.isfinite(flow).all()


def test_hubble_flow_has_a_divergence_of_3h_on_every_face():
    (found,) = avism_cli.find_voids_in_fields(np.zeros((10,) * 3), 70 * cell_centres(10), box=BOX, periodic=False)
    np.testing.assert_allclose(found.map.divergence, 3 * 70 / LIGHT_SPEED, rtol=1e-5)


def test_a_periodic_divergence_wraps(fields):
    (found,) = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True)
    expected = (
        sum(np.roll(v, -1, axis) - np.roll(v, 1, axis) for axis, v in enumerate(fields[1:])) * 12 / BOX / LIGHT_SPEED
    )
    np.testing.assert_allclose(found.map.divergence, expected, atol=1e-5 * expected.std())


def test_linear_theory_stands_in_for_velocities(fields):
    (found,) = avism_cli.find_voids_in_fields(fields[0], box=BOX, periodic=True, redshift=1)
    rate = 0.31**0.6 * 0.678 * np.sqrt(0.31 * 7 + 1) / (10.98 * 2)
    np.testing.assert_allclose(found.map.divergence, -rate * fields[0], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("values", [3, 10**6])
def test_threads_that_share_a_node_leave_the_order_of_one(values, random, monkeypatch):
    position = random.integers(0, values, (3, 30011)).astype("f4")
    expected = tree.build(position.copy(), 0)[1]
    monkeypatch.setattr("avism_cli.gridding.sph.tree._ROWS", 2**10)
    with threads.using(3):
        sorted_tree, order = tree.build(position.copy(), 0)
    assert np.array_equal(order, expected) and np.array_equal(sorted_tree.position, position[:, order])
