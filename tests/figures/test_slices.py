"""The wedge of a survey."""

import numpy as np
import pytest
from support import poisson

import avism_cli


def test_a_survey_is_drawn_as_a_wedge_with_its_galaxies_and_no_legend_over_the_data(random):
    table = poisson(random, 6000, ra=(-30, 40), dec=(10, 50))
    found = avism_cli.find_voids_in_survey(table["ra"] % 360, table["dec"], table["z"], method="isotropic")
    figure = avism_cli.plot(found, dec=30)
    figure.draw_without_rendering()
    (galaxies,) = (line for line in figure.axes[0].lines if line.get_label() == "galaxies")
    across, up = galaxies.get_data()
    angles = np.degrees(np.arctan2(across, up))
    assert np.ptp(angles) == pytest.approx(70 * np.cos(np.radians(30)), abs=2)
    assert np.hypot(across, up).max() == pytest.approx(347, abs=4)
    assert len(figure.axes) == 3  # the divergence would only repeat delta
    assert not any(figure.legends[0].get_window_extent().overlaps(axes.get_window_extent()) for axes in figure.axes)
