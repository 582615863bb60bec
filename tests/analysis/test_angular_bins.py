"""The correlation in bins of distance and angle, in a box and in a survey."""

from itertools import product

import numpy as np
import pytest
from support import BOX, finished, load, lumpy_particles, poisson, vectors

import avism_cli

SHIFTS = np.array(list(product((-1, 0, 1), repeat=3)))


@pytest.fixture(scope="module", params=["box", "survey"])
def case(request, tmp_path_factory):
    """A run, and the positions (n, 3) and weights of its tracers and randoms. A box's tracers include their images."""
    folder, random = tmp_path_factory.mktemp("cosmology"), np.random.default_rng(5)
    if request.param == "box":
        table = dict(zip(["x", "y", "z", "vx", "vy", "vz"], lumpy_particles(random)[:6], strict=True))
        output = finished(
            avism_cli.convert_particles, table, folder, box=BOX, method="isotropic", length_unit="mpc", periodic=True
        )
        position = load(folder)[1].particles.position.T.astype(float)
        return output, table, ((position + BOX * SHIFTS[:, None]).reshape(-1, 3), np.ones(27 * len(position))), None
    table = poisson(random, 3000, depth=0.06)
    table["weight"] = random.uniform(0.5, 2, len(table))
    output = finished(avism_cli.convert_survey, table, folder, density_scheme="sph")
    snapshot, level = load(folder)[1], output.level()

    def in_mask(points):
        position = points.position.T.astype(float)
        inside = output.mask()[tuple(((position / level.box + 0.5) * level.cells).astype(int).T)]
        return position[inside], points.mass[inside].astype(float)

    tracers, randoms = in_mask(snapshot.particles), in_mask(snapshot.randoms)
    return output, table, tracers, (randoms[0], randoms[1] * tracers[1].sum() / randoms[1].sum())


@pytest.mark.parametrize(("centre", "stacking"), [("geometric", "pairs"), ("core", "voids")])
def test_xi_of_r_and_mu_equals_a_count_of_all_pairs(case, centre, stacking):
    output, table, tracers, randoms = case
    voids, edges = avism_cli.export(output), (np.linspace(0, 2, 5), np.linspace(0, 1, 4))
    sums = np.zeros((2, 4, 3))
    for point, radius in zip(vectors(voids, f"{centre}_"), voids["radius"], strict=True):
        sight = point - output.origin.offset if randoms else np.array([0, 0, 1])

        def count(position, weight, point=point, radius=radius, sight=sight):
            distance = np.linalg.norm(position - point, axis=1)
            mu = np.abs((position - point) @ sight) / distance / np.linalg.norm(sight)
            return np.histogram2d(distance / radius, mu, edges, weights=weight)[0]

        shells = 8000 / BOX**3 * 4 / 3 * np.pi * np.diff((edges[0] * radius) ** 3)
        expected = count(*randoms) if randoms else np.outer(shells, np.ones(3) / 3)
        sums += np.array([count(*tracers), expected]) / (expected.sum() if stacking == "voids" else 1)
    options = {"shells": 4, "reach": 2, "mu_bins": 3, "centre": centre, "stacking": stacking, "covariance": True}
    own, of_table = avism_cli.correlate(output, **options), avism_cli.correlate(output, table, **options)
    np.testing.assert_allclose(own["xi_mu"], sums[0] / sums[1] - 1, atol=1e-7)  # the weights are float32
    np.testing.assert_allclose(of_table["xi_mu"], own["xi_mu"], atol=2e-3)
    np.testing.assert_allclose(np.diagonal(own.arrays["covariance_xi_mu"]), own["xi_mu_error"].ravel() ** 2)
    assert own.meta["nregions"] == min(64, len(voids))
