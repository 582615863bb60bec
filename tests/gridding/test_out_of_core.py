"""Gridding slab by slab gives the fields of a run in memory."""

import numpy as np
import pytest
from support import (
    BOX,
    assert_equal_to_rounding,
    assert_same_fields,
    assert_shifted,
    cell_centres,
    lumpy_particles,
    run,
    shifted_by,
)
from writers.run_folders import add_mask, add_randoms, hdf5_run, particle_run

import avism_cli
from avism_cli.gridding.regions import reached
from avism_cli.model.grid import Grid
from avism_cli.pipeline import budget


@pytest.fixture
def in_slabs(monkeypatch, caplog):
    """Run a folder in memory, and then with room for only 4096 particles. Returns both outputs."""

    def both(folder, **options):
        run(folder, output_dir=folder / "whole", **options)
        with monkeypatch.context() as patch:
            patch.setattr(budget, "peak_memory", lambda *_: 1e15)
            patch.setattr(budget, "MAX_HELD", 2**12)
            with caplog.at_level("DEBUG", "avism"):
                one, three = (run(folder, output_dir=folder / "slabs", threads=n, **options) for n in (1, 3))
        assert one == three
        assert "so it is gridded in" in caplog.text
        assert not list(folder.glob("slabs/.*"))
        return avism_cli.Output(folder / "slabs"), avism_cli.Output(folder / "whole")

    return both


@pytest.fixture
def many(random):
    return lumpy_particles(random, 27)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "isotropic"},
        {"periodic": False},
        {"max_level": 1, "method": "isotropic", "coarse_size": (13,) * 3},
        {"density_scheme": "tsc"},
        {"velocity_scheme": "tsc"},
        {"density_scheme": "tsc", "velocity_scheme": "tsc"},
        {"neighbours": 60},
    ],
    ids=str,
)
def test_slabs_give_the_fields_of_a_run_in_memory(settings, in_slabs, tmp_path, many):
    assert_equal_to_rounding(in_slabs(particle_run(tmp_path, many, **settings)))


def test_the_fields_of_slabs_follow_a_shift(in_slabs, tmp_path, many):
    run(particle_run(tmp_path / "plain", many))
    moved = in_slabs(particle_run(tmp_path / "moved", shifted_by(many, (5, 12, 19))))[0]
    assert_shifted(moved, avism_cli.Output(tmp_path / "plain"), (5, 12, 19))


def test_a_snapshot_in_several_files_and_one_without_velocities(in_slabs, tmp_path, many):
    assert_equal_to_rounding(in_slabs(hdf5_run(tmp_path / "hdf5", many, shares=(1, 0, 3))))
    assert_equal_to_rounding(in_slabs(particle_run(tmp_path / "still", many[[0, 1, 2, 6]])))


def test_a_survey_with_its_randoms(in_slabs, tmp_path, many, random):
    particle_run(tmp_path, many[[0, 1, 2, 6]], survey=True, periodic=False)
    add_mask(tmp_path, np.linalg.norm(cell_centres(24), axis=0) < 25)
    add_randoms(tmp_path, random)
    assert_equal_to_rounding(in_slabs(tmp_path))


@pytest.mark.parametrize(
    ("centre", "width"),
    [((0, 0, 0), 4), ((3, 40, -40), 4), ((11, -7, 2), 0.3)],
    ids=["on the faces of slabs", "across the periodic corner", "more in one cell than fit in memory"],
)
def test_a_halo_with_half_of_the_particles(centre, width, in_slabs, tmp_path, many, random):
    halo = random.normal(centre, width, (len(many[0, ::2]), 3)).T
    many[:3, ::2] = (halo + BOX / 2) % BOX - BOX / 2
    outputs = in_slabs(particle_run(tmp_path, many, method="isotropic", coarse_size=(12,) * 3))
    assert_same_fields(*outputs, tolerance=1e-4, share=0)  # a cell adds up ten thousand terms in float32


@pytest.mark.parametrize("periodic", [True, False])
def test_empty_slabs_widen_the_layers(periodic, in_slabs, tmp_path, many, caplog):
    many[2] = many[2] / 5 - 30
    assert_equal_to_rounding(
        in_slabs(particle_run(tmp_path, many, periodic=periodic, coarse_size=(16,) * 3), method="fortran")
    )
    assert "widening" in caplog.text or not periodic


def test_a_sheet_at_one_height_with_more_particles_than_fit(in_slabs, tmp_path, many):
    many[2, ::3] = 1.0
    assert_equal_to_rounding(in_slabs(particle_run(tmp_path, many, coarse_size=(16,) * 3)))


@pytest.mark.parametrize("periodic", [True, False])
def test_the_boxes_that_spheres_reach_equal_brute_force(periodic, random):
    centres, radii = random.uniform(-40, 40, (3, 700)).astype("f4"), random.uniform(-3, 3, 700).astype("f4")
    low = random.uniform(-40, 37, (500, 3))
    boxes = np.hstack([low, low + random.uniform(0, 3, low.shape)]).astype("f4")
    images = BOX * (np.indices((3, 3, 3)).reshape(3, -1).T - 1) if periodic else np.zeros((1, 3))
    points = (centres.T + images[:, None])[:, :, None]
    distances = np.linalg.norm(points - points.clip(boxes[:, :3], boxes[:, 3:]), axis=-1).min(axis=0)
    expected = (distances <= radii[:, None] + 1e-5 * BOX)[radii >= 0].any(axis=0)
    assert 20 < expected.sum() < 480
    assert np.array_equal(reached([lambda: (centres, radii)], boxes, Grid(8, BOX, periodic)), expected)
