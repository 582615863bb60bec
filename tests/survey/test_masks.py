"""One footprint, as each mask library writes it, and vetoes."""

import re

import healsparse
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from mocpy import MOC
from support import WITHOUT, load, poisson, refuses, succeeds

import avism_cli
from avism_cli import AvismError
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.sky import SkyMap, pixels_of

NSIDE, CENTRE, RADIUS = 128, (180.0, 30.0), 24.0
HOLE = ((185.0, 35.0), 6.0)


def within(ra, dec, centre=CENTRE, radius=RADIUS):
    return unit_vectors(*centre) @ unit_vectors(np.asarray(ra), np.asarray(dec)) > np.cos(np.radians(radius))


def write_masks(folder, name, centre, radius):
    """The circle in every format."""
    ra, dec = HEALPix(NSIDE, "nested").healpix_to_lonlat(np.arange(12 * NSIDE**2))
    inside = within(ra.deg, dec.deg, centre, radius)
    Table({"T": inside * 1.0}, meta={"ORDERING": "NESTED", "COORDSYS": "C"}).write(folder / f"{name}.fits")
    sparse = healsparse.HealSparseMap.make_empty(8, NSIDE, np.float32)
    sparse[np.flatnonzero(inside)] = np.ones(inside.sum(), np.float32)
    sparse.write(str(folder / f"{name}.hsp"))
    moc = MOC.from_healpix_cells(np.flatnonzero(inside).astype(np.uint64), 7, 7)
    moc.save(str(folder / f"{name}.moc"), "fits")
    moc.save(str(folder / f"{name}-old.moc"), "fits", False, True)  # the first version of the format
    moc.save(str(folder / f"{name}.json"), "json")
    moc.save(str(folder / f"{name}.txt"), "ascii")
    (x, y, z), height = unit_vectors(*centre), 1 - np.cos(np.radians(radius))
    polygon = f"polygon 0 ( 1 caps, 1 weight, 0 pixel, {2 * np.pi * height} str):\n {x} {y} {z} {height}\n"
    (folder / f"{name}.ply").write_text(f"1 polygons\n{polygon}")


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("masks")
    galaxies = poisson(np.random.default_rng(3), 30000, ra=(145, 215), depth=0.09)
    galaxies[within(galaxies["ra"], galaxies["dec"], radius=RADIUS + 1)].write(folder / "galaxies.fits")
    write_masks(folder, "mask", CENTRE, RADIUS)
    write_masks(folder, "hole", *HOLE)
    convert(folder, folder / "healpix", mask=folder / "mask.fits")
    return folder


def convert(sky, folder, **options):
    return avism_cli.convert_survey(sky / "galaxies.fits", folder, cells=48, max_redshift=0.09, **options)


def void_cells(folder):
    avism_cli.run(folder / "config/voids.dat", settings={"centre_threshold": -0.2})
    return avism_cli.Output(folder).map(0).labels


def on_sky(folder, position):
    offset = avism_cli.Output(folder).origin.offset
    x, y, z = position - np.array(offset)[:, None]
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@pytest.mark.parametrize("name", ["mask.hsp", "mask.moc", "mask-old.moc", "mask.json", "mask.txt", "mask.ply"])
def test_each_library_gives_the_area_and_the_voids_of_the_healpix_map(sky, tmp_path, caplog, name):
    caplog.set_level("INFO", "avism")
    convert(sky, tmp_path, mask=sky / name)
    area = float(re.search(r"covers ([\d.]+) square degrees", caplog.text)[1])
    assert area == pytest.approx(2 * np.pi * (1 - np.cos(np.radians(RADIUS))) * np.degrees(1) ** 2, rel=0.01)
    ours, theirs = void_cells(tmp_path), void_cells(sky / "healpix")
    assert theirs.any()
    if name == "mask.ply":  # a true circle, which the pixels only approach
        assert ((ours > 0) & (theirs > 0)).sum() > 0.7 * (theirs > 0).sum()
    else:
        assert (ours == theirs).all()


@pytest.mark.parametrize(("mask", "veto"), [("mask.fits", "hole.ply"), ("mask.moc", "hole.fits"), (None, "hole.hsp")])
def test_a_veto_takes_out_galaxies_randoms_and_cells(sky, tmp_path, mask, veto):
    convert(sky, tmp_path, mask=mask and sky / mask, veto=[sky / veto])
    void_cells(tmp_path)
    config, snapshot = load(tmp_path)
    cells = (np.array(np.nonzero(snapshot.mask))[::-1] + 0.5) * config.box / 48 - config.box / 2
    for position, pixel in [(snapshot.particles.position, 0.4), (snapshot.randoms.position, 0.4), (cells, 0.8)]:
        directions = on_sky(tmp_path, position)
        assert not within(*directions, HOLE[0], HOLE[1] - pixel).any()
        assert within(*directions, HOLE[0], HOLE[1] + 1).any()


def test_holes_for_stars_thin_the_randoms_but_do_not_cut_the_voids(sky, tmp_path, random):
    stars = poisson(random, 20000, ra=(145, 215))
    ra, dec = stars["ra"].data * units.deg, stars["dec"].data * units.deg
    holes = MOC.from_lonlat(ra, dec, max_norder=9)
    holes.save(str(tmp_path / "stars.moc"), "fits")
    options = ["--mask", sky / "mask.hsp", "--veto", tmp_path / "stars.moc", "--cells", 48, "--max-redshift", 0.09]
    succeeds("convert", "survey", sky / "galaxies.fits", tmp_path, *options)
    void_cells(tmp_path)
    ours, theirs = load(tmp_path)[1], load(sky / "healpix")[1]
    assert len(ours.particles) < 0.95 * len(theirs.particles)
    assert holes.contains_lonlat(*(each * units.deg for each in on_sky(tmp_path, ours.randoms.position))).mean() < 1e-3
    assert ours.mask.sum() == pytest.approx(theirs.mask.sum(), rel=0.015)


def test_masks_that_cannot_be_read_are_named(sky, tmp_path):
    flags = healsparse.HealSparseMap.make_empty(8, 32, np.int32)
    flags[np.arange(12 * 32**2)] = np.full(12 * 32**2, 4, np.int32)
    flags.write(str(tmp_path / "flags.hsp"))
    Table({"XCAPS": np.zeros((2, 3)), "CMCAPS": [0.1, 0.2]}).write(tmp_path / "polygons.fits")
    Table({"UNIQ": [4, 5], "PROB": [0.1, 0.2]}, meta={"ORDERING": "NUNIQ"}).write(tmp_path / "orders.fits")
    for name, words in [("flags.hsp", "holds flags"), ("polygons.fits", "mangle"), ("orders.fits", "multi-order")]:
        with pytest.raises(AvismError, match=words):
            convert(sky, tmp_path / "run", mask=tmp_path / name)
    fits.BinTableHDU(Table({"T": np.ones(12)})).writeto(tmp_path / "bare.fits")
    with pytest.raises(AvismError, match="does not state its layout"):
        convert(sky, tmp_path / "run", veto=tmp_path / "bare.fits")
    arguments = "convert", "survey", sky / "galaxies.fits", tmp_path / "run", "--mask", sky / "mask.moc"
    refuses("'.[masks]'", "mocpy", *arguments, command=WITHOUT)


def test_a_map_gives_each_pixel_its_own_value(random):
    values = random.choice([0, 0, 0.5, 1, 1, 1], 12 * 8**2)
    values[[0, -1]] = 1
    directions = random.normal(size=(3, 70_000))
    directions /= np.linalg.norm(directions, axis=0)
    found = SkyMap(8, np.flatnonzero(values), values[values > 0]).at(directions)
    assert np.array_equal(found, values[pixels_of(directions, 8)])
