"""A part of a box gives the statistics of the whole."""

import numpy as np
import pytest
from scipy import ndimage
from support import BOX, bubbles, cell_centres, finished, poisson

import avism_cli
from avism_cli import AvismError, find_voids_in_fields, members_of_table, select, size_function

SIDE, CELLS, BINS = 640.0, 160, [15, 21, 26, 32]


@pytest.fixture(scope="module")
def delta():
    waves = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(CELLS,) * 3), 2.0, mode="wrap")
    density = np.exp(1.2 * waves / waves.std())
    return density / density.mean() - 1


@pytest.fixture(scope="module")
def whole(delta):
    return find_voids_in_fields(delta, box=SIDE, periodic=True)


def assert_same_sizes(part, whole, rtol):
    ours, truth = (size_function(each, bins=BINS) for each in (part, whole))
    assert (np.abs(ours["density"] - truth["density"]) < np.maximum(rtol * truth["density"], 2 * ours["error"])).all()
    assert (ours["count"] > 20).all()


def test_slabs_have_the_size_function_of_their_box(delta, whole):
    """Half of the voids touch an edge here."""
    slabs = np.broadcast_to(np.arange(CELLS) % 40 < 36, delta.shape)
    part = find_voids_in_fields(delta, box=SIDE, periodic=False, mask=slabs)
    assert_same_sizes(part, whole, 0.1)
    assert_same_sizes(select(part, "mask_share < 0.1"), whole, 0.1)
    assert (np.histogram(part[0].level.voids["radius"], BINS)[0] / size_function(whole, bins=BINS)["count"])[0] > 1.2


def test_a_bin_whose_voids_have_no_room_is_not_measured(delta):
    thin = np.broadcast_to(np.arange(CELLS) < 19, delta.shape)
    sizes = size_function(find_voids_in_fields(delta, box=SIDE, periodic=False, mask=thin), bins=BINS)
    assert np.isnan(sizes["density"]).tolist() == [False, True, True]


def test_a_cut_on_the_position_cuts_the_volume_or_is_refused(whole):
    half = select(whole, "geometric_x > 0")
    assert size_function(half, bins=BINS)["searched_volume"] == pytest.approx(SIDE**3 / 2, rel=0.02)
    assert_same_sizes(half, whole, 0.05)
    with pytest.raises(AvismError, match="geometric_x > 10 \\* radius"):
        size_function(select(whole, "geometric_x > 10 * radius"))


def test_galaxies_beyond_a_range_of_redshifts_are_no_wall_galaxies(tmp_path, random):
    table = poisson(random, 6000)
    output = finished(avism_cli.convert_survey, table, tmp_path, density_scheme="sph")
    uncut = members_of_table(output, table)["environment"]
    near = members_of_table(select(output, redshift_range=(0, 0.06)), table)["environment"]
    assert "wall" not in near[table["z"] > 0.061] and "wall" in uncut[table["z"] > 0.061]
    assert np.array_equal((near == "wall")[table["z"] < 0.059], (uncut == "wall")[table["z"] < 0.059])


def test_a_region_wraps_around_a_periodic_corner(tmp_path):
    corners = np.where(cell_centres(2).reshape(3, -1).T > 0, 26, -26)
    fields = bubbles(40, *((centre, 9) for centre in corners))
    found = find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="avism")
    assert len(found[0].level.voids) == 8
    assert len(avism_cli.save(found, tmp_path).voids(region=avism_cli.Sphere((40, 40, 40), 28))) == 8
