"""A survey's footprint, from a map or from its galaxies."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from scipy import ndimage
from support import REAL, cell_centres, needs_real_data, poisson, refuses, succeeds
from writers.mismatch_files import sky

import avism_cli
from avism_cli.analysis.comparison import match_voids
from avism_cli.model.grid import Grid
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.footprint import guess_footprint
from avism_cli.survey.masks import read_sky_map
from avism_cli.survey.sky_model import AngularSelection, RadialSelection, SelectionFunction

SDSS = REAL / "sdss-dr7-galaxies.fits"


def converted(table, folder, **options):
    avism_cli.run(avism_cli.convert_survey(table, folder, **options))
    return avism_cli.Output(folder)


def directions_of_cells(output):
    offsets = cell_centres(output.level().cells, output.level().box) - np.reshape(output.origin.offset, (3, 1, 1, 1))
    return SkyCoord(*offsets[:, output.mask()], representation_type="cartesian").represent_as("unitspherical")


def patchy(ra, dec):
    return np.where((ra > 120) & (ra < 240) & (dec > 0) & (dec < 60), np.where(ra // 30 % 2 == 0, 1, 0.45), 0)


def save_map(path, order="ring", frame="icrs", stated=True):
    """Returns the map's value at any coordinates."""
    pixels = HEALPix(64, order, frame)
    centres = pixels.healpix_to_skycoord(np.arange(pixels.npix)).icrs
    values = patchy(centres.ra.deg, centres.dec.deg)
    unit = fits.table_to_hdu(Table({"T": np.where(values > 0, values, -1.6375e30).astype("f4").reshape(-1, 1024)}))
    if stated:
        unit.header.update(ORDERING=order.upper(), COORDSYS="C" if frame == "icrs" else "G", NSIDE=64)
    unit.writeto(path)
    return lambda ra, dec: values[pixels.skycoord_to_healpix(SkyCoord(ra, dec, unit="deg"))]


def test_a_guessed_footprint_leaves_no_mark_on_its_edge(tmp_path, random):
    output = converted(poisson(random, 60000), tmp_path)
    mask, delta, cells = output.mask(), output.map().delta, directions_of_cells(output)
    assert abs(delta[mask & ~ndimage.binary_erosion(mask)].mean()) < 0.04
    assert (
        cells.lon.deg.min() > 119.9
        and cells.lon.deg.max() < 240.1
        and cells.lat.deg.min() > -0.1
        and cells.lat.deg.max() < 60.1
    )


def test_uneven_completeness_leaves_no_trace(tmp_path, random):
    completeness, table = save_map(tmp_path / "map.fits"), poisson(random, 120000, (110, 250), (-5, 65))
    table = table[random.random(len(table)) < completeness(table["ra"], table["dec"])]
    output = converted(table, tmp_path / "with", mask=tmp_path / "map.fits")
    cells, delta = directions_of_cells(output), output.map().delta[output.mask()]
    full = completeness(cells.lon, cells.lat) == 1
    assert abs(delta[full].mean() - delta[~full].mean()) < 0.03
    with pytest.raises(avism_cli.AvismError, match="give the survey's `randoms` or `mask`"):
        converted(table, tmp_path / "without")


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("order", "frame"), [("ring", "icrs"), ("nested", "icrs"), ("ring", "galactic"), ("nested", "galactic")]
)
def test_every_layout_of_a_map_is_read(tmp_path, random, order, frame, stated):
    completeness, table = save_map(tmp_path / "map.fits", order, frame, stated), poisson(random, 3000)
    directions = unit_vectors(np.array(table["ra"]), np.array(table["dec"]))
    read = read_sky_map(tmp_path / "map.fits", directions, None, None)
    np.testing.assert_allclose(read.at(directions), completeness(table["ra"], table["dec"]), rtol=1e-6)


def test_bad_maps_and_cuts_are_refused(tmp_path, random):
    save_map(tmp_path / "map.fits")
    poisson(random, 3000).write(tmp_path / "s.csv")
    Table({"T": np.ones(100)}).write(tmp_path / "short.fits")
    for words, options in {
        "is ring": "--mask map.fits --mask-order nested",
        "no HEALPix map": "--mask short.fits",
        "HEALPix map in FITS": "--mask s.csv",
        "latitude": "--min-latitude 95",
        "--bias": "--reconstruct-velocities",
    }.items():
        refuses(words, "convert", "survey", "s.csv", "run", *options.split(), cwd=tmp_path)
    assert not (tmp_path / "run").exists()


@pytest.fixture
def all_sky(random):
    """Flux-limited, with a gap of 8 degrees on either side of the Galactic plane."""
    table = poisson(random, 30000, (0, 360), (-90, 90))
    table["z"] = random.gamma(3, 0.008, len(table))
    return table[np.abs(SkyCoord(table["ra"], table["dec"], unit="deg").galactic.b) > 8 * u.deg]


def test_the_galactic_plane_and_the_thin_tail_are_left_out(tmp_path, all_sky):
    all_sky.write(tmp_path / "s.fits")
    done = succeeds("convert", "survey", "s.fits", "run", cwd=tmp_path)
    assert (
        "too sparse" in done.stderr and "avism noise run" in done.stdout and (tmp_path / "run/selection.png").exists()
    )
    assert "of the mask" in succeeds("run", cwd=tmp_path / "run").stdout
    output = avism_cli.Output(tmp_path / "run")
    end, cells = output.origin.redshift_range[1], directions_of_cells(output)
    assert 0.03 < end < 0.06 and f"left out {(all_sky['z'] > end).sum()} of" in done.stderr
    assert np.abs(SkyCoord(cells).galactic.b.deg).min() > 7.9

    wider = converted(all_sky, tmp_path / "wider", max_redshift=0.08, min_latitude=30)
    assert wider.origin.redshift_range[1] == 0.08 and wider.level().box > 1.3 * output.level().box
    assert np.abs(SkyCoord(directions_of_cells(wider)).galactic.b.deg).min() > 29.99


def test_one_call_gives_the_voids_of_the_folder(tmp_path, random):
    table = poisson(random, 8000)
    found = avism_cli.find_voids_in_survey(table["ra"], table["dec"], table["z"], method="isotropic")
    output = converted(table, tmp_path, method="isotropic")
    assert len(output.voids()) > 3 and np.array_equal(found[0].map.labels, output.map().labels)
    np.testing.assert_allclose(avism_cli.export(found)["ra"], avism_cli.export(output)["ra"], atol=1e-4)
    np.testing.assert_allclose(
        avism_cli.noise(found, trials=1)["significance"], avism_cli.noise(output, trials=1)["significance"]
    )


@pytest.mark.slow
def test_the_voids_of_a_poisson_survey_are_noise(tmp_path, random):
    output = converted(poisson(random, 40000), tmp_path, density_scheme="sph")
    rates = avism_cli.noise(output)["false_rate"]
    assert len(rates) > 100 and (rates <= 0.05).sum() <= 5
    sizes = avism_cli.size_function(avism_cli.Output(tmp_path))
    assert np.nansum(sizes["noise_density"]) == pytest.approx(np.nansum(sizes["density"]), rel=0.25)


@needs_real_data
@pytest.mark.slow
def test_sdss_depends_on_no_seed_and_is_mostly_real(tmp_path):
    first, second = (converted(SDSS, tmp_path / str(seed), seed=seed, method="isotropic") for seed in (0, 1))
    assert first.level().box == second.level().box
    assert match_voids(first.map().labels, second.map().labels).shared >= 0.96
    avism_cli.noise(first, trials=1)
    assert avism_cli.select(first, "false_rate <= 0.05").voids()["volume"].sum() >= 0.85 * first.voids()["volume"].sum()


def test_the_mask_equals_a_look_at_every_cell(random):
    points = sky(random, 50000, (100, 250), (-10, 60))
    directions = unit_vectors(points["ra"], points["dec"])[:, np.hypot(points["ra"] - 180, points["dec"] - 20) > 4]
    guess, grid, observer = guess_footprint(directions, False), Grid(150, 600, False), np.array([120.0, 10, -90])
    selection = SelectionFunction(
        AngularSelection((guess.outer,), guess.inner, 0.6), RadialSelection(np.array([30, 300.0]), *np.ones((2, 1)))
    )
    position = grid.position(np.indices(grid.shape)[::-1].reshape(3, -1)) - observer[:, None]
    distance = np.linalg.norm(position, axis=0)
    expected = (distance >= 30) & (distance <= 300)
    seen = position[:, expected] / distance[expected]
    expected[expected] = (selection.angular.at(seen) > 0) & (guess.inner.at(seen) > 0)
    assert expected.any() and np.array_equal(selection.mask(grid, observer).ravel(), expected)
