"""Against what avism.x wrote."""

import numpy as np
import pytest
from support import DATA, REAL, assert_same_fields, needs_real_data, succeeds

from avism_cli import Output, compare


def outputs(case, tmp_path, method="fortran"):
    succeeds("run", case / "config/voids.dat", "--output-dir", tmp_path, "--method", method)
    return Output(tmp_path), Output(case / "expected")


@pytest.mark.parametrize("name", ["grid-open", "grid-block-means", "grid-twins"])
@pytest.mark.parametrize("method", ["avism", "fortran"])
def test_grid_input_gives_the_same_voids_cell_for_cell(name, method, tmp_path):
    ours, theirs = outputs(DATA / name, tmp_path, method)
    assert np.array_equal(ours.map().divergence, theirs.map().divergence)
    assert np.array_equal(ours.map().labels, theirs.map().labels)
    listed = ours.voids()[np.isin(ours.voids()["id"], theirs.voids()["id"])]
    for column in ("id", "x", "geometric_y", "volume", "radius", "density", "ellipticity", "inverse_porosity"):
        np.testing.assert_allclose(listed[column], theirs.voids()[column], rtol=1e-3, atol=3e-3)
    np.testing.assert_allclose(listed["mass"], theirs.voids()["mass"], rtol=2e-3)


def test_the_cubes_are_the_same(tmp_path):
    ours, theirs = outputs(DATA / "grid-open", tmp_path)
    np.testing.assert_allclose(ours.cubes().tolist(), theirs.cubes().tolist(), atol=1e-4)


@pytest.mark.parametrize(
    "case",
    [
        *(DATA / name for name in ("sph-no-velocity", "tsc-velocity-sph-density", "survey")),
        pytest.param(REAL / "pinocchio-halos", marks=needs_real_data),
    ],
    ids=lambda case: case.name,
)
def test_particles_give_the_same_fields_and_void_cells(case, tmp_path):
    ours, theirs = outputs(case, tmp_path)
    assert_same_fields(ours, theirs)
    assert ours.level().mean_density == pytest.approx(theirs.level().mean_density, rel=1e-3)
    assert compare(ours, theirs)["void_cells_shared"][0] >= 0.99
    corrected = outputs(case, tmp_path / "corrected", "avism")[0]
    assert compare(corrected, theirs)["void_cells_shared"][0] > 0.97
