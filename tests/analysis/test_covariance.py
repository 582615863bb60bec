"""The errors of the jackknife."""

import numpy as np
import pytest
from support import BOX

import avism_cli
from avism_cli.analysis.covariance import deviations


def test_the_jackknife_leaves_out_what_follows_a_regions_density(random):
    count, excess = 10, random.normal(size=10)
    samples = 50 * excess[:, None] + random.normal(size=(count, 20000))
    # Of results with unit scatter, the jackknife's variance is (count - 1)^2 / count.
    assert (deviations(samples, excess) ** 2).sum(axis=0).mean() == pytest.approx((count - 1) ** 2 / count, rel=0.02)


def test_the_monopoles_error_does_not_grow_with_a_wave_across_the_box(random):
    found = avism_cli.find_voids_in_particles(random.uniform(-40, 40, (500, 3)), box=BOX, cells=8, periodic=True)
    points, voids = random.uniform(-40, 40, (200000, 3)), {"radius": np.full(4096, 3.0)}
    voids |= dict(zip("xyz", (np.indices((16,) * 3).reshape(3, -1) + 0.5) * 5 - 40, strict=True))
    wavy = points[random.uniform(0, 1.5, len(points)) < 1 + 0.5 * np.sin(2 * np.pi * points[:, 0] / BOX)]
    error = avism_cli.correlate(found, {"pos": wavy}, voids=voids, units="mpc", shells=1, reach=1)["xi0_error"][0]
    assert error < 0.2 * 0.5 / np.sqrt(2 * 64)  # which the wave would give a plain jackknife of 64 regions
