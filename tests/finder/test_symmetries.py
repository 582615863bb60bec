"""The voids of `isotropic` do not depend on the order of the cells, nor on the faces of the box."""

import numpy as np
import pytest
from support import BOX, bubbles, cell_centres, smooth_fields, succeeds
from writers.run_folders import grid_run

import avism_cli
from avism_cli.analysis.comparison import match_voids


def find(fields, box=BOX, periodic=True, method="isotropic", **options):
    velocity = fields[1:] if len(fields) > 1 else None
    return avism_cli.find_voids_in_fields(fields[0], velocity, box=box, periodic=periodic, method=method, **options)


@pytest.fixture
def web(random):
    return smooth_fields(random, 48)


@pytest.mark.parametrize("periodic", [True, False])
def test_mirrors_swaps_and_noise_leave_the_voids_in_place(web, periodic, random):
    def labels(*fields):
        return find(np.array(fields), 200, periodic)[0].map.labels

    delta, vx, vy, vz = web
    plain = labels(*web)
    assert match_voids(plain, labels(delta[::-1], -vx[::-1], vy[::-1], vz[::-1])[::-1]).kept > 0.99
    assert match_voids(plain, labels(delta.T, vz.T, vy.T, vx.T).T).kept > 0.99
    assert match_voids(plain, labels(delta, *(web[1:] + random.normal(0, 5e-3, web[1:].shape)))).kept > 0.995


def test_shifted_particles_keep_their_voids(columns):
    position = columns[:3].T
    plain, shifted = (
        avism_cli.find_voids_in_particles(
            points, columns[3:6].T, box=BOX, cells=32, periodic=True, neighbours=16, method="isotropic"
        )[0]
        for points in (position, (position + 2.5 * np.array([5, 17, 9]) + 40) % BOX - 40)
    )
    assert len(plain.level.voids) > 1
    assert match_voids(np.roll(plain.map.labels, (5, 17, 9), (0, 1, 2)), shifted.map.labels).kept > 0.99


def test_a_void_on_the_corner_is_the_one_from_the_middle():
    (middle,), (corner,) = (
        find(bubbles(40, (centre, (24, 18, 14))))[0].level.voids for centre in [(0, 0, 0), (40, 40, 40)]
    )
    for name in ("volume", "ellipticity", "inverse_porosity"):
        assert corner[name] == pytest.approx(middle[name], rel=1e-9)
    assert all(38 < abs(corner[f"geometric_{axis}"]) <= 40 for axis in "xyz")


def test_a_void_that_spans_the_box_is_reported(tmp_path):
    x = cell_centres(24)[0]
    folder = grid_run(tmp_path, [np.where(np.abs(x) < 20, -0.9, 20)], centre_threshold=-0.5)
    assert "all the way around" in succeeds("run", "--method", "isotropic", cwd=folder).stderr
    (void,) = avism_cli.Output(folder).voids()
    labels = avism_cli.Output(folder).map().labels
    assert labels.any(axis=(0, 1)).all() and labels.any(axis=(0, 2)).all() and not labels[np.abs(x) > 20].any()
    assert abs(void["geometric_x"]) < 4


def test_in_an_open_box_a_void_reaches_the_face():
    fields = [np.full((21,) * 3, -0.9)]
    assert len(find(fields, periodic=False, method="avism")[0].level.voids) == 0
    labels = find(fields, periodic=False)[0].map.labels
    assert all(np.moveaxis(labels, axis, 0)[face].any() for axis in range(3) for face in (0, -1))
