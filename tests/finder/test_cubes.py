"""The finder's kernels against the plain version of the rules."""

import numpy as np
import plain_finder as plain
import pytest
from support import BOX, bubbles, cell_centres, smooth_fields

import avism_cli
from avism_cli import Thresholds
from avism_cli.finder.growth import half_widths
from avism_cli.finder.ranking import rank
from avism_cli.model.grid import Grid, refine
from avism_cli.model.parameters import Limits
from avism_cli.runtime import threads


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 34, 35, 67, 68, 200, 5000, 70000])
@pytest.mark.parametrize("values", [1, 5, 10**6])
def test_ranking_leaves_ties_as_the_plain_quicksort_does(count, values, random):
    keys = random.integers(0, values, count).astype("f4")
    assert rank(keys).tolist() == plain.ranking(keys)


@pytest.mark.parametrize("values", [1, 3, 1000, 10**6])
@pytest.mark.parametrize("trend", [0, 1, -1])
def test_threads_that_share_a_partition_make_the_same_swaps(values, trend, random):
    count = 1_700_003
    keys = (random.integers(0, values, count) + trend * (np.arange(count) * values // count)).astype("f4")
    expected = rank(keys)
    for count in (2, 7, 64):
        with threads.using(count):
            assert np.array_equal(rank(keys), expected)


def test_cubes_grow_round_a_wrapped_frame(random):
    size = 15
    walls = sum((random.random((size,) * 3) < 0.002).astype("u1") << bit for bit in range(6))
    expected = np.full(walls.shape, 7)
    for bit, step in enumerate(plain.STEPS):
        for wall in np.argwhere(walls >> bit & 1):
            offset = (wall[:, None, None, None] - np.indices(walls.shape) + 7) % size - 7
            depth = np.tensordot(step, offset, 1)
            expected = np.where(depth == np.abs(offset).max(axis=0), np.minimum(expected, depth), expected)
    assert np.array_equal(half_widths(walls, True, 7), expected)


def cube_rows(found, padding):
    cubes = np.sort(found.cubes, order="id")
    width = (cubes["last_x"] - cubes["first_x"]) // 2
    return np.stack([*(cubes[f"first_{axis}"] - 1 + width + padding for axis in "zyx"), width], axis=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("masked", "method"), [(False, "avism"), (True, "avism"), (True, "fortran")])
def test_voids_in_voids_follow_the_plain_rules(seed, masked, method):
    random = np.random.default_rng(seed)
    fields = smooth_fields(random, 20).repeat(2, 1).repeat(2, 2).repeat(2, 3) * random.normal(1, 0.03, (4, 40, 40, 40))
    limits = Thresholds(centre=-0.3, edge=1.0, gradient=0.08, divergence=-1e-4, min_radius=4, min_parent_radius=10)
    mask = (np.linalg.norm(cell_centres(20), axis=0) < 36) & (random.random((20,) * 3) > 0.01) if masked else None
    levels = avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=False, levels=2, mask=mask, thresholds=limits, method=method
    )

    parents, searched = np.ones((20,) * 3, int), {1: True}
    for index, found in enumerate(levels):
        inside, dx = refine(mask.T, 2**index) if masked else None, Grid(found.level.cells, BOX, False).dx
        parents = parents * (inside if masked else 1)
        opens_walls = inside if method == "fortran" else None
        cubes = plain.find_cubes(
            found.map.delta.T + 1, found.map.divergence.T, limits, dx, parents, searched, opens_walls
        )
        assert len(cubes) > 20
        assert np.array_equal(cube_rows(found, 0), cubes)
        labels = plain.clean_up(plain.merge(cubes, parents), 4 / 3 * np.pi * (4 / dx) ** 3)
        assert np.array_equal(found.map.labels.T, labels)
        parents, searched = refine(labels, 2), {void["id"]: void["radius"] >= 10 for void in found.level.voids}


def test_a_periodic_box_is_padded(random):
    fields, grid = smooth_fields(random, 24), Grid(24, 300.0, True)
    (found,) = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=grid.box, periodic=True, method="avism")
    density, divergence = (np.pad(field.T, 4, "wrap") for field in (fields[0] + 1, found.map.divergence))
    cubes = plain.find_cubes(density, divergence, Limits(), grid.dx, np.ones((32,) * 3, int), {1: True}, None)
    assert np.array_equal(cube_rows(found, 4), cubes)
    assert set(np.unique(found.map.labels)) == {0, *found.level.voids["id"]}


@pytest.mark.parametrize("periodic", [True, False])
def test_a_voids_properties_come_from_its_cells(periodic):
    fields = bubbles(48, ((3, -4, 5), (26, 20, 14)))
    (found,) = avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=periodic, redshift=1, method="avism"
    )
    (void,), cells = found.level.voids, found.map.labels > 0
    offset = cell_centres(48)[:, cells] - np.array([void[f"geometric_{axis}"] for axis in "xyz"])[:, None]
    c, b, a = np.sqrt(5 * np.linalg.eigvalsh(offset @ offset.T / cells.sum()))
    assert np.abs(offset.mean(axis=1)).max() < 1
    assert void["volume"] == pytest.approx(cells.sum() * (BOX / 48) ** 3, rel=1e-4)
    assert void["ellipticity"] == pytest.approx(1 - c / a, rel=1e-3)
    assert void["inverse_porosity"] == pytest.approx(void["volume"] / (4 / 3 * np.pi * a * b * c), rel=1e-3)
    assert void["density"] == pytest.approx(1 + fields[0][cells].mean(), rel=1e-4)
    assert void["mass"] == pytest.approx(void["density"] * void["volume"] * 2.7844e11 * 0.31 * 0.678**2)


def test_a_clump_inside_a_void_is_filled_in():
    fields = bubbles(40, ((0, 0, 0), 30))
    fields[0, 22:25, 18:21, 19:21] = 50
    (found,) = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="avism")
    assert (found.map.labels[22:25, 18:21, 19:21] == found.level.voids["id"][0]).all()


@pytest.mark.parametrize("wraps", [True, False])
def test_slabs_that_start_early_give_the_widths_of_one_sweep(wraps, random):
    walls = sum((random.random((90,) * 3) < 1e-5).astype("u1") << bit for bit in range(6))
    expected = half_widths(walls, wraps, 60)
    with threads.using(7):
        assert np.array_equal(half_widths(walls, wraps, 60), expected) and expected.max() > 20


@pytest.mark.parametrize("seed", range(4))
def test_a_padded_frames_edge_drops_and_stops_cubes_by_the_plain_rules(seed):
    random, grid = np.random.default_rng(seed), Grid(16, 90.0, True)
    delta = np.where(random.random(grid.shape) < 0.004, 3, -0.9) + random.uniform(0, 0.1, grid.shape)
    (found,) = avism_cli.find_voids_in_fields(
        delta, box=grid.box, periodic=True, method="avism", thresholds=Thresholds(divergence=-9)
    )
    density, divergence = (
        np.pad(field.T, grid.padding, "wrap") for field in (found.map.delta + 1, found.map.divergence)
    )
    cubes = plain.find_cubes(
        density, divergence, Limits(divergence=-9), grid.dx, np.ones(density.shape, int), {1: True}, None
    )
    assert len(cubes) and np.array_equal(cube_rows(found, grid.padding), cubes)
