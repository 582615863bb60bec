"""Sharing the cells of a refined mesh among those of the grid."""

import numpy as np

from avism_cli.gridding.mesh import add_cells


def test_cells_are_shared_by_their_overlap(random):
    corners, widths = random.integers(0, 30, (3, 50)), random.integers(1, 14, 50)
    fine, sums = np.zeros((60, 60, 60)), np.zeros((1, 5, 5, 5))
    for (x, y, z), width in zip(corners.T, widths, strict=True):
        fine[z : z + width, y : y + width, x : x + width] += 1 / width**3
    add_cells(sums, (corners + widths / 2) / 30, widths / 30, np.ones((1, 50)))
    np.testing.assert_allclose(sums[0], fine.reshape(*[2, 5, 6] * 3).sum(axis=(0, 2, 3, 5, 6, 8)), atol=1e-12)
