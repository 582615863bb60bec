"""Masks with the peculiarities of their own programs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from writers import catalogue_files, format_files

from avism_cli import AvismError
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.mangle import PolygonIndex, Polygons, read_fits_polygons, read_polygons
from avism_cli.survey.masks import read_footprint, read_veto
from avism_cli.survey.sky import pixel_area


def galaxies_in(folder):
    return unit_vectors(*np.loadtxt(folder / "galaxies.csv", delimiter=",", skiprows=1).T[:2])


def area_of(path, galaxies):
    footprint = read_footprint(path, galaxies, None, None)
    return len(footprint.pixels) * pixel_area(footprint.nside) * np.degrees(1) ** 2


@pytest.mark.parametrize(
    ("case", "name", "area"),
    [
        ("mangle_hole", "mask.ply", 2060),
        ("moc_aladin_json", "mask.json", 2890),
        ("moc_galactic", "mask.fits", 2890),
        ("healpix_two_maps", "mask.fits:MASK", 2820),
        ("healpix_two_maps", "mask.fits:DEPTH", 2820),
    ],
)
def test_a_mask_covers_its_area_around_the_pole(case, name, area, tmp_path):
    getattr(format_files, case)(tmp_path)
    galaxies = galaxies_in(tmp_path)
    assert area_of(tmp_path / name, galaxies) == pytest.approx(area, rel=0.003)
    inner = galaxies[:, np.abs(galaxies[2] - np.sin(np.radians(68))) < 0.03]
    assert read_footprint(tmp_path / name, galaxies, None, None).at(inner).all()


def test_a_flag_in_the_sign_bit_vetoes(tmp_path):
    format_files.healsparse_signed_flags(tmp_path)
    galaxies = galaxies_in(tmp_path)
    assert (read_veto(tmp_path / "veto.hsp", galaxies, None, None).at(galaxies) > 0).sum() == pytest.approx(1275, abs=5)


def test_a_map_that_lists_only_pixels(tmp_path):
    table = fits.BinTableHDU(Table({"PIXEL": np.arange(100)}))
    table.header.update(NSIDE=8, ORDERING="RING", COORDSYS="C")
    table.writeto(tmp_path / "mask.fits")
    footprint = read_footprint(tmp_path / "mask.fits", np.eye(3), None, None)
    assert (footprint.nside, footprint.pixels.tolist(), set(footprint.values)) == (8, list(range(100)), {1})


def test_mangles_own_files(tmp_path):
    catalogue_files.masks(tmp_path)
    galaxies, plain = unit_vectors(*catalogue_files.cone(100, 25, 1)[:2]), read_polygons(tmp_path / "ok.ply")
    for name in ("titled", "uncounted", "commented", "sdss-pixels"):
        assert all(map(np.array_equal, read_polygons(tmp_path / f"{name}.ply"), plain))
    assert area_of(tmp_path / "titled.ply", galaxies) == pytest.approx(1933, rel=0.002)
    assert area_of(tmp_path / "holed.ply", galaxies) == pytest.approx(1678, rel=0.002)
    lines = (tmp_path / "holed.ply").read_text().splitlines()
    for kept in (lines[:-1], lines[:-2], [*lines[:4], *lines[5:]]):
        (tmp_path / "cut.ply").write_text("\n".join(kept))
        with pytest.raises(AvismError, match="copy it again"):
            read_polygons(tmp_path / "cut.ply")


def test_polygons_in_fits_count_only_the_caps_in_use(tmp_path):
    axes = np.array([[[0, 0, 1], [1, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, 1], [1, 0, 0]]], float)
    sizes = [[0.1, 0.2, 0], [0.3, 0.4, -0.5]]
    columns = {"XCAPS": axes, "CMCAPS": sizes, "NCAPS": [2, 3], "USE_CAPS": [3, 5], "WEIGHT": [1, 0.5]}
    Table(columns).write(tmp_path / "mask.fits")
    polygons = read_fits_polygons(tmp_path / "mask.fits")
    assert polygons.caps[:, 3].tolist() == [0.1, 0.2, 0.3, -0.5] and polygons.starts.tolist() == [0, 2, 4]


def test_the_index_finds_the_last_polygon_as_brute_force_does(random):
    counts = random.integers(0, 5, 300)
    counts[1:] = counts[1:].clip(1)
    centres = random.normal(size=(300, 3)).repeat(counts, axis=0)
    axes = centres + random.normal(0, 0.1, centres.shape)
    axes /= np.linalg.norm(axes, axis=1)[:, None]
    sizes, starts = 10 ** random.uniform(-4, -1, len(axes)), np.append(0, counts.cumsum())
    sizes[~np.isin(np.arange(len(axes)), starts) & (random.random(len(axes)) < 0.5)] *= -0.3
    points = np.hstack(
        [random.normal(size=(3, 10000)), (axes.repeat(20, 0) + random.normal(0, 0.02, (20 * len(axes), 3))).T]
    )
    points /= np.linalg.norm(points, axis=0)
    depth, expected = 1 - axes @ points, np.full(points.shape[1], -1)
    within = np.where(sizes[:, None] < 0, depth > -sizes[:, None], depth <= sizes[:, None])
    for polygon in range(300):
        expected[within[starts[polygon] : starts[polygon + 1]].all(axis=0)] = polygon
    found = PolygonIndex(Polygons(np.column_stack([axes, sizes]), starts, np.ones(300))).find(points)
    assert np.array_equal(found, expected) and len(set(found)) > 150


def test_a_balkanized_mask_agrees_with_pymangle(tmp_path, random):
    pymangle = pytest.importorskip("pymangle")
    text = ["48 polygons"]
    for number, (ra, dec) in enumerate((ra, dec) for ra in range(0, 360, 30) for dec in range(-40, 40, 20)):
        (s0, s1), (c0, c1) = (each(np.radians([ra, ra + 25])) for each in (np.sin, np.cos))
        low, high = 1 - np.sin(np.radians([dec, dec + 20]))
        text += [f"polygon {number} ( 4 caps, {random.random():.3f} weight, 0 pixel, 0.1 str):"]
        text += [f" 0 0 1 {low}", f" 0 0 1 {-high}", f" {-s0} {c0} 0 1", f" {-s1} {c1} 0 -1"]
    (tmp_path / "mask.ply").write_text("\n".join(text) + "\n")
    ra, dec = random.uniform([[0], [-50]], [[360], [50]], (2, 20000))
    found = PolygonIndex(read_polygons(tmp_path / "mask.ply")).find(unit_vectors(ra, dec))
    assert np.array_equal(found, pymangle.Mangle(str(tmp_path / "mask.ply")).polyid(ra, dec)) and found.max() == 47
