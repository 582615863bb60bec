"""The method of spheres."""

import numpy as np
import pytest
from scipy import ndimage
from support import bubbles, cell_centres, run, smooth_fields
from writers.run_folders import grid_run

import avism_cli
from avism_cli import Thresholds
from avism_cli.analysis.comparison import match_voids
from avism_cli.finder.level import frame_for
from avism_cli.finder.runs import Labels
from avism_cli.finder.sphere_growth import void_runs, wall_distances
from avism_cli.model.grid import Grid
from avism_cli.model.inputs import Fields
from avism_cli.model.parameters import RULES, Limits
from avism_cli.runtime import threads


def find(fields, box=200, periodic=True, **options):
    return avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=box, periodic=periodic, method="isotropic", **options
    )


def plain_spheres(density, divergence, mask, periodic, limits):
    """Each seed against each wall and each cell, in a box whose cells are 1 Mpc."""
    size, known = len(density), np.where(mask, density, np.nan)
    padded, gradient2 = np.pad(known, 1, **({"mode": "wrap"} if periodic else {"constant_values": np.nan})), 0
    for axis in range(3):
        steps = np.array([np.roll(padded, -1, axis) - padded, padded - np.roll(padded, 1, axis)])[:, 1:-1, 1:-1, 1:-1]
        gradient2 += (np.nansum(steps, axis=0) / np.maximum(np.isfinite(steps).sum(axis=0), 1)) ** 2
    wall = ~mask | (divergence <= 0) | (density >= 1 + limits.edge) | (gradient2 >= limits.gradient**2)
    walls = np.argwhere(wall) if periodic else np.argwhere(np.pad(wall, 1, constant_values=True)) - 1
    cells, void = np.argwhere(np.ones_like(wall)), np.zeros(size**3, bool)

    def distances(seed, others):
        apart = np.abs(others - seed)
        return np.linalg.norm(np.minimum(apart, size - apart) if periodic else apart, axis=1)

    for seed in np.argwhere(~wall & (density < 1 + limits.centre)):
        void |= distances(seed, cells) < distances(seed, walls).min() - 0.25
    return void.reshape(wall.shape)


@pytest.mark.parametrize("smoothness", [1.2, 4])
@pytest.mark.parametrize(("size", "periodic", "masked"), [(19, True, False), (18, False, False), (21, False, True)])
def test_the_spheres_equal_a_count_of_all_distances(size, periodic, masked, smoothness, random):
    noise = ndimage.gaussian_filter(random.normal(size=(2, size, size, size)), (0, *[smoothness] * 3), mode="wrap")
    noise = (noise - noise.mean(axis=(1, 2, 3), keepdims=True)) / noise.std()
    density, divergence = np.exp(noise[0]).astype("f4"), (noise[1] + 1.2).astype("f4")
    mask = np.linalg.norm(cell_centres(size) * [[[[1]]], [[[1.5]]], [[[1]]]], axis=0) < (36 if masked else 99)
    limits, grid = Limits(edge=3, gradient=0.9), Grid(size, size, periodic)
    fields = Fields(grid, density, divergence, 1, 0, mask if masked else None)
    frame = frame_for(fields, RULES["isotropic"])
    with threads.using(3):
        runs = void_runs(wall_distances(fields, limits, None, np.ones(2, bool)), fields, limits, frame)
    expected = plain_spheres(density, divergence, mask, periodic, limits)
    assert 0.02 < expected.mean() < 0.9 and np.array_equal(Labels(runs, frame, np.arange(2, dtype="i4"))[:], expected)


@pytest.fixture
def web(random):
    return smooth_fields(random, 48)


def test_a_shift_a_mirror_and_a_swap_of_axes_give_the_same_void_cells(web):
    delta, vx, vy, vz = web
    plain = find(web)[0].map.labels
    assert np.array_equal(
        np.roll(plain, (5, 31, 14), (0, 1, 2)), find(np.roll(web, (5, 31, 14), (1, 2, 3)))[0].map.labels
    )
    mirrored = find([each[::-1] for each in (delta, -vx, vy, vz)])[0].map.labels[::-1]
    swapped = find([each.T for each in (delta, vz, vy, vx)])[0].map.labels.T
    for other in (mirrored, swapped):
        assert plain.any() and np.array_equal(other > 0, plain > 0) and match_voids(plain, other).kept > 0.99


def test_an_ideal_void_is_round_and_centred_on_its_minimum():
    fields = bubbles(64, ((40, 0, 0), 20))
    offsets = (cell_centres(64) - np.reshape((36, 3, 0), (3, 1, 1, 1)) + 40) % 80 - 40
    fields[0] -= 0.09 * np.exp(-(offsets**2).sum(axis=0) / 50) * (fields[0] < 0)
    (void,) = avism_cli.export(find(fields, 80, smoothing=2))
    assert void["ellipticity"] < 0.02 and void["inverse_porosity"] == pytest.approx(1, abs=0.01)
    assert np.linalg.norm([void["seed_x"] - 36, void["seed_y"] - 3, void["seed_z"]]) < 1.25


def test_each_cube_lies_inside_the_voids_and_the_first_gives_the_centre(web):
    (found,) = find(web, periodic=False, thresholds=Thresholds(min_radius=0))
    listed, labels = found.cubes[found.cubes["void"] != 0], found.map.labels
    assert (listed["last_x"] > listed["first_x"]).any()
    for cube in listed:
        assert labels[tuple(slice(cube[f"first_{axis}"] - 1, cube[f"last_{axis}"]) for axis in "xyz")].all()
    founders, voids = listed[listed["void"] == -1], found.level.voids
    assert founders["id"].tolist() == voids["id"].tolist() and (web[0][labels > 0] < 10).all()
    np.testing.assert_allclose((founders["low_y"] + founders["high_y"]) / 2, voids["y"], atol=1e-4)


def test_sub_voids_stay_inside_their_parents_and_the_mask(random):
    mask = np.linalg.norm(cell_centres(32), axis=0) < 38
    coarse, fine = find(smooth_fields(random, 64), 256, periodic=False, levels=2, mask=mask)
    parents = coarse.map.labels.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    assert len(fine.level.voids) > 3 and not coarse.map.labels[~mask].any()
    for void in fine.level.voids:
        assert set(parents[fine.map.labels == void["id"]]) == {void["parent"]}


def test_a_box_without_walls_or_without_seeds():
    ones = np.ones((12, 12, 12))
    (full,), (empty,) = (
        avism_cli.find_voids_in_fields(delta * ones, box=100, periodic=True, method="isotropic")
        for delta in (-0.9, 0.0)
    )
    assert full.map.labels.all() and len(full.level.voids) == 1 and not empty.map.labels.any()


@pytest.mark.parametrize("periodic", [True, False])
def test_threads_and_the_cubes_file_do_not_change_the_bytes(periodic, tmp_path, web):
    grid_run(tmp_path, web, box=200.0, periodic=periodic, min_level=-1, write_cubes=True, method="isotropic")
    first, *others = (run(tmp_path, threads=count) for count in (1, 2, 7, 64))
    assert len(first) == 3 and all(other == first for other in others)
    assert run(tmp_path, settings={"write_cubes": False}).items() <= first.items()
