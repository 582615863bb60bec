"""The Gaussian's width follows the local spacing of a survey's tracers."""

import numpy as np
import pytest
from scipy import ndimage

from avism_cli.gridding.gaussian import TracerWeights, Widening
from avism_cli.model.grid import Grid

GRID, WIDTH = Grid(30, 30.0, False), 1.4  # in blocks of 4 cells, the last of which is not whole


def test_the_width_grows_as_the_cube_root_of_the_sparseness():
    grid, ones = Grid(64, 64.0, False), np.ones((16, 16, 16))
    randoms = np.broadcast_to(np.where(np.arange(64) < 32, 1, 0.1), grid.shape).astype("f4")
    widening = Widening.of(randoms, randoms > 0, TracerWeights(ones, ones), grid.whole, (grid, grid), WIDTH)
    assert widening.steps[8, 8, 1] == 0
    assert 1.5 ** widening.steps[8, 8, 14] == pytest.approx(np.cbrt(0.55 / 0.1), rel=0.01)


def test_each_cell_takes_the_ratio_at_its_own_width(random):
    data, randoms = random.uniform(0.5, 1.5, (2, *GRID.shape)).astype("f4")
    mask, steps = random.random(GRID.shape) < 0.9, random.uniform(0, 2, (8, 8, 8)).astype("f4")
    ratios, fields = [data / randoms], [data, randoms]
    for step in range(2):
        sigma = WIDTH * 1.5**step * np.sqrt(1.25)
        fields = [
            ndimage.gaussian_filter(each, sigma, mode="reflect", radius=int(np.ceil(3 * sigma))) for each in fields
        ]
        ratios.append(fields[0] / fields[1])
    local = ndimage.map_coordinates(steps, (np.indices(GRID.shape) + 0.5) / 4 - 0.5, order=1, mode="nearest")
    expected = ratios[0] + local.clip(0, 1) * (ratios[1] - ratios[0])
    expected += (local - 1).clip(0, 1) * (ratios[2] - expected)
    ratio = ratios[0].copy()
    Widening(steps, 4, (0, 0, 0), WIDTH).apply(ratio, data.copy(), randoms.copy(), mask)
    np.testing.assert_allclose(ratio, np.where(mask, expected, ratios[0]), atol=2e-3)
