"""The columns of the size function that a likelihood needs."""

import numpy as np
import pytest
from scipy.stats import chi2
from support import BOX

import avism_cli
from avism_cli.analysis.statistics import Sizes
from avism_cli.model.units import Scale


def test_the_intervals_are_those_of_poisson_counts_and_hold_for_an_empty_bin():
    counts, edges = np.array([0, 1, 7, 30000]), np.exp(np.arange(5.0))
    radii = np.repeat(1.5 * edges[:-1], counts)
    sizes = Sizes(radii, np.full(len(radii), 2.0), lambda radii: np.full(len(radii), 2.0), False, Scale(), {}).binned(
        edges
    )
    np.testing.assert_allclose(sizes["density_lower"], np.nan_to_num(chi2.ppf(0.158655, 2 * counts)) / 4, rtol=1e-4)
    np.testing.assert_allclose(sizes["density_upper"], chi2.ppf(1 - 0.158655, 2 * counts + 2) / 4, rtol=1e-4)


def test_the_volume_has_the_users_unit(columns):
    found = avism_cli.find_voids_in_particles(
        columns[:3].T, box=BOX, cells=16, periodic=True, cosmology=avism_cli.Cosmology()
    )
    sizes = avism_cli.size_function(found, bins=2, units="mpc/h")
    assert sizes["searched_volume"] == pytest.approx((0.678 * BOX) ** 3)
