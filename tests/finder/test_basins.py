"""Splitting voids by the basins of the smoothed density."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage
from support import BOX, bubbles, cell_centres, refuses, run, smooth_fields, succeeds
from writers.run_folders import grid_run

import avism_cli
from avism_cli.finder import splitting
from avism_cli.finder.descent import basin_runs
from avism_cli.finder.frame import Frame
from avism_cli.finder.runs import Labels, Runs
from avism_cli.model.grid import Grid
from avism_cli.runtime import threads


def find(fields, box=200, periodic=True, method="isotropic", **options):
    return avism_cli.find_voids_in_fields(fields[0], fields[1:], box=box, periodic=periodic, method=method, **options)


def pieces(cells, periodic):
    labels, count = ndimage.label(cells)
    names = np.arange(count + 1)
    for axis in range(3 * periodic):
        for a, b in set(zip(labels.take(0, axis).ravel(), labels.take(-1, axis).ravel(), strict=True)):
            if a and b:
                names[names == names[a]] = names[b]
    return len(set(names[1:]))


def runs_of(labels):
    rows, size = labels.reshape(-1, len(labels)), len(labels)
    row, first = np.nonzero(np.diff(rows, prepend=-1))
    end = (np.append(first[1:], 0) - 1) % size + 1
    starts = row.searchsorted(np.arange(size**2 + 1))
    return Runs(size, starts, row.astype("i4"), first.astype("i2"), end.astype("i2"), rows[row, first].astype("i4"))


def plain_minimum(field, cell, periodic):
    steps = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
    while True:
        near = (cell + steps) % len(field)
        slopes = (field[tuple(cell)] - field[tuple(near.T)]) / np.linalg.norm(steps, axis=1)
        slopes[(near != cell + steps).any(axis=1) & (not periodic)] = 0
        if slopes.max() <= 0:
            return tuple(cell)
        cell = near[slopes.argmax()]


@pytest.mark.parametrize(("size", "periodic", "with_parents"), [(9, True, False), (19, True, True), (17, False, False)])
def test_cells_share_a_basin_if_their_steepest_paths_end_together(random, size, periodic, with_parents):
    field = ndimage.gaussian_filter(random.normal(size=(size,) * 3), 1, mode="wrap").astype("f4")
    voids, frame = random.random(field.shape) < 0.8, Frame(size, wraps=periodic)
    parents = random.integers(0, 3, field.shape, "i4") if with_parents else np.ones(field.shape, "i4")
    with threads.using(3):
        runs = basin_runs(
            runs_of(voids.astype(int)), field, Grid(size, 1, periodic), parents if with_parents else None, frame
        )
    labels = Labels(runs, frame, np.arange(runs.label.max() + 1, dtype="i4"))[:]
    assert np.array_equal(labels > 0, voids & (parents > 0))
    pairs = {
        (labels[tuple(cell)], (plain_minimum(field, cell, periodic), parents[tuple(cell)]))
        for cell in np.argwhere(labels)
    }
    assert len(pairs) == len({ours for ours, _ in pairs}) == len({plain for _, plain in pairs}) > 3


@pytest.mark.parametrize(("count", "periodic"), [(5, True), (5, False), (3000, True)])
def test_contacts_equal_those_counted_cell_by_cell(random, count, periodic):
    labels, field = random.integers(0, count, (34,) * 3), random.normal(size=(34,) * 3).astype("f4")
    expected = [np.stack([labels, labels, np.ones_like(field), field], axis=-1)[labels > 0]]
    for axis in range(3):
        other, height = np.roll(labels, -1, axis), np.maximum(field, np.roll(field, -1, axis))
        touch = (labels > 0) & (other > 0) & (other != labels) & (periodic | (np.indices(labels.shape)[axis] < 33))
        expected.append(np.stack([labels, other, np.ones_like(field), height], axis=-1)[touch])

    def by_pair(rows):
        totals = {}
        for one, other, area, height in rows.tolist():
            before = totals.get((one, other), (0, np.inf))
            totals[one, other] = before[0] + area, min(before[1], height)
        return totals

    assert by_pair(splitting.find_contacts(runs_of(labels), field, periodic)) == by_pair(np.concatenate(expected))


@pytest.fixture
def web(random):
    return smooth_fields(random, 48)


@pytest.mark.parametrize(("periodic", "masked"), [(True, False), (False, False), (False, True)])
def test_the_void_cells_are_split_into_connected_voids(web, periodic, masked):
    mask = np.linalg.norm(cell_centres(48), axis=0) < 38 if masked else None
    (found,) = find(web, periodic=periodic, mask=mask)
    labels, voids = found.map.labels, found.level.voids
    assert len(voids) > 3
    assert {pieces(labels == number, periodic) for number in voids["id"]} == {1}
    np.testing.assert_allclose(np.bincount(labels.ravel())[voids["id"]] * (200 / 48) ** 3, voids["volume"], rtol=1e-5)
    np.testing.assert_allclose(ndimage.mean(1 + web[0], labels, voids["id"]), voids["density"], rtol=1e-4)
    if not periodic:
        centroids = ndimage.mean(cell_centres(48, 200)[0], labels, voids["id"])
        np.testing.assert_allclose(centroids, voids["geometric_x"], atol=1e-3)


def test_each_cube_is_listed_with_the_void_at_its_centre(web):
    (found,) = find(web)
    cubes = found.cubes
    centres = tuple(((cubes[f"first_{axis}"] + cubes[f"last_{axis}"]) // 2 - 1) % 48 for axis in "xyz")
    assert np.array_equal(np.where(cubes["void"] == -1, cubes["id"], cubes["void"]), found.map.labels[centres])
    assert sorted(cubes["id"][cubes["void"] == -1]) == sorted(found.level.voids["id"])


def test_sub_voids_stay_inside_their_parents(random):
    coarse, fine = find(smooth_fields(random, 64), 128, levels=2)
    parents = coarse.map.labels.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    assert len(fine.level.voids) > 3
    for void in fine.level.voids:
        assert set(parents[fine.map.labels == void["id"]]) == {void["parent"]}


@pytest.mark.parametrize("rounded", [False, True])
def test_a_shifted_grid_gives_the_same_voids(web, rounded):
    web[0] = web[0].round(1) if rounded else web[0]
    (plain,), (shifted,) = find(web), find(np.roll(web, (5, 31, 14), (1, 2, 3)))
    assert np.array_equal(np.roll(plain.map.labels, (5, 31, 14), (0, 1, 2)), shifted.map.labels)


def test_a_ridge_splits_a_void_and_noise_in_its_floor_does_not(random):
    fields = bubbles(40, ((0, 0, 0), (36, 20, 20)))
    inside = fields[0] < 0
    fields[0][inside] += random.normal(0, 0.01, inside.sum())
    assert len(find(fields, BOX, smoothing=3)[0].level.voids) == 1
    fields[0] += 0.2 * inside * np.exp(-((cell_centres(40)[0] / 5) ** 2))
    assert len(find(fields, BOX, method="avism")[0].level.voids) == 1
    np.testing.assert_allclose(
        sorted(find(fields, BOX, smoothing=3)[0].level.voids["geometric_x"]), [-13.5, 13.5], atol=1.5
    )


@pytest.mark.parametrize(("height", "voids"), [(0.035, 1), (0.07, 2)])
def test_a_saddle_point_joins_two_basins_if_it_rises_under_a_twentieth_of_the_way_to_the_mean(height, voids):
    x, y, z = cell_centres(40)
    logarithm = -2 + 2 * height * np.cos(np.pi * x.clip(-18, 18) / 36) ** 2
    beyond_floor = np.hypot((np.abs(x) - 26).clip(0), (np.hypot(y, z) - 8).clip(0))
    delta = np.exp(np.minimum(logarithm + beyond_floor**2 / 30 + (y**2 + z**2) / 1e4, 0.5)) - 1
    (found,) = avism_cli.find_voids_in_fields(delta, box=BOX, periodic=True, method="isotropic", smoothing=2.1)
    assert len(found.level.voids) == voids


def test_threads_do_not_change_the_bytes(tmp_path, web):
    for periodic in (True, False):
        grid_run(
            tmp_path,
            web,
            box=200.0,
            periodic=periodic,
            min_level=-1,
            coarse_size=(24,) * 3,
            write_cubes=True,
            method="isotropic",
        )
        first, *others = (run(tmp_path, threads=threads) for threads in (1, 2, 7, 64))
        assert len(first) == 3 and all(other == first for other in others)


def test_a_smoothing_that_does_not_suit_the_grid_is_named(tmp_path, fields):
    grid_run(tmp_path, fields, method="isotropic")
    assert "smoothing" not in succeeds("run", cwd=tmp_path).stderr
    for smoothing in (1, 30):
        assert "smoothing" in succeeds("run", "--set", f"smoothing={smoothing}", cwd=tmp_path).stderr
    refuses("smoothing", "run", tmp_path / "config/voids.dat", "--set", "smoothing=0")


@pytest.mark.slow
def test_the_mock_is_recovered_whole(tmp_path):
    (level,) = avism_cli.run(avism_cli.make_mock(tmp_path), method="isotropic")[1]
    assert len(set(avism_cli.score_mock(avism_cli.Output(tmp_path))["id"]) - {0}) == len(level.voids) == 50
