"""What a table says about itself counts, and nothing is guessed between two readings."""

import bz2
import gzip
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LIGHT_SPEED, REAL, load, needs_real_data, write
from writers.mismatch_files import flow, xyz

import avism_cli
from avism_cli import (
    AvismError,
    Output,
    convert_grid,
    convert_particles,
    convert_survey,
)
from avism_cli.model.units import parse_unit
from avism_cli.sources import files as packed
from avism_cli.sources.formulas import evaluate
from avism_cli.sources.tables.opening import open_table

XYZ = np.random.default_rng(1).uniform(0, 50, (3, 300)).round(4)
SKY = {"ra": 100 + XYZ[0], "dec": XYZ[1] - 20, "z": 0.02 + XYZ[2] / 1000}


def text(path, header, *columns, separator=","):
    return write(
        path, "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))]).encode()
    )


def positions(table, folder, convert=convert_particles, **options):
    if convert is convert_particles:
        options = {"periodic": "box" in options} | options
    convert(table, folder / "run", overwrite=True, **options)
    return load(folder / "run")[1].particles.position


@pytest.mark.parametrize(
    ("spellings", "kind", "factor"),
    [
        ("Mpc/h|Mpc / h|h^-1 Mpc|Mpc h-1|$h^{-1}$Mpc|cMpc/h|Mpc / littleh|Mpc/h comoving|h-1.Mpc|a*Mpc/h", "length", 2),
        ("kpc|ckpc|1e3 pc|10**3 pc|comoving kpc|3.0857e21 cm", "length", 1e-3),
        ("pkpc|kpc (physical)|proper kpc", "length", 4e-3),
        ("1e10 Msun/h|10^10 M_sun/h|10**10 solMass h-1|10+10solMass/h|1e10msun/h|10^{10} M_\\odot/h", "mass", 2e10),
        ("km/s|km s-1|km.s**-1|km / s (physical, peculiar)|1000 m/s", "velocity", 1),
        ("km sqrt(a)/s|a^0.5 km/s", "velocity", 0.5),
        ("km/s/a|km/(s a)", "velocity", 4),
        ("Mpc/Gyr", "velocity", 977.8),
        ("arcmin", "angle", 1 / 60),
        ("furlong|Mpc/|(Mpc|Mpc^2|code units", "unknown", 1),
    ],
)
def test_units_as_catalogues_spell_them(spellings, kind, factor):
    for spelling in spellings.replace("furlong", "leagues").split("|"):
        unit = parse_unit(spelling)
        assert (spelling, unit.kind, unit.factor(0.5, 3.0)) == (spelling, kind, pytest.approx(factor, rel=1e-4))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("t.ecsv", {}), ("t.fits", {}), ("t.parquet", {}), ("t.vot", {"format": "votable"})),
        *(("t.tbl", {"format": "ascii.ipac"}), ("t.mrt", {"format": "ascii.mrt"})),
        ("t.hdf5", {"serialize_meta": True, "path": "haloes"}),
    ],
)
def test_every_formats_units_and_nulls_count(name, options, tmp_path):
    table = Table(dict(zip("xyz", np.rint(1000 * XYZ).astype("i4"), strict=True)), units=dict.fromkeys("xyz", "kpc"))
    table.write(tmp_path / name, **options)
    np.testing.assert_allclose(positions(tmp_path / name, tmp_path, box=50000), XYZ - 25, atol=1e-3)
    for opener, suffix in ((gzip, "gz"), (bz2, "bz2")):
        path = write(tmp_path / f"{name}.{suffix}", opener.compress((tmp_path / name).read_bytes()))
        np.testing.assert_allclose(positions(path, tmp_path, box=50000), XYZ - 25, atol=1e-3)
    table["y"] = MaskedColumn(table["y"], mask=np.arange(300) == 7)
    table.write(tmp_path / name, overwrite=True, **options)
    with pytest.raises(AvismError, match=r"row 8: .*missing"):
        positions(tmp_path / name, tmp_path)


@pytest.mark.parametrize(
    "header",
    [
        "x_kpc,y_kpc,z_kpc",
        "x/kpc,y/kpc,z/kpc",
        "x,y,z\nkpc,kpc,kpc",
        "# Positions are in kpc\nx,y,z",
        "#X,Y,Z\n#Units: Masses in Msun / h\n#Units: Positions in kpc (comoving)",
        "#x(0),y(1),z(2)\n#X/Y/Z: Halo position (kpc comoving).",
        "# 1 X  along the first axis [kpc]\n# 2 Y  [kpc]\n# 3 Z  [kpc]",
    ],
)
def test_units_in_a_text_header(header, tmp_path):
    found = positions(text(tmp_path / "t.csv", header, *(1000 * XYZ)), tmp_path, box=50000)
    np.testing.assert_allclose(found, XYZ - 25, atol=1e-3)


def test_a_header_gives_box_h_and_scale_factor(tmp_path):
    header = (
        "#x y z mvir\n#a = 0.5\n#Om = 0.3; Ol = 0.7; h = 0.5\n#Box size: 50.0 Mpc/h\n#Units: Positions in Mpc / h\n"
    )
    path = text(tmp_path / "out.list", header + "#Units: Masses in Msun / h", *XYZ, [1e12] * 300, separator=" ")
    np.testing.assert_allclose(positions(path, tmp_path, periodic=True), 2 * XYZ - 50, atol=1e-4)
    config, snapshot = load(tmp_path / "run")
    assert (config.box, config.periodic, config.omega_matter, snapshot.redshift) == (100, True, 0.3, 1)
    assert snapshot.particles.mass[0] == pytest.approx(2e12)
    for option, words in [
        ({"hubble": 0.7}, "h is 0.5 in the file but 0.7 in `hubble`"),
        ({"box": 60}, "the box is 50 in the file but 60 in `box`"),
    ]:
        with pytest.raises(AvismError, match=words):
            positions(path, tmp_path, **option)


def test_hdf5_attributes_with_h_and_scale_factors(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_group("Header").attrs.update(HubbleParam=0.5, Redshift=3.0, BoxSize=50.0)
        file["pos"], file["vel"], file["mass"] = XYZ.T, XYZ.T, np.full(300, 12.0)
        file["pos"].attrs.update(to_cgs=3.085678e24, h_scaling=-1, a_scaling=1)
        file["vel"].attrs.update(to_cgs=1e5, h_scaling=0, a_scaling=0.5)
        file["mass"].attrs["Units"] = "log10(Msun/h)"
    np.testing.assert_allclose(positions(tmp_path / "t.h5", tmp_path, periodic=True), 2 * XYZ - 50, atol=1e-4)
    particles = load(tmp_path / "run")[1].particles
    np.testing.assert_allclose(particles.velocity * LIGHT_SPEED, XYZ / 2, rtol=1e-5)
    np.testing.assert_allclose(particles.mass, 2e12, rtol=1e-6)


def test_a_unit_that_is_not_understood_needs_the_option(tmp_path, caplog):
    caplog.set_level("INFO", "avism")
    path = text(tmp_path / "t.csv", "x [code],y [code],z [code]", *XYZ)
    with pytest.raises(AvismError, match=r"'code', which is not understood.*`length_unit`"):
        positions(path, tmp_path)
    np.testing.assert_allclose(positions(path, tmp_path, length_unit="mpc", box=50), XYZ - 25, atol=1e-4)
    assert "not understood" in caplog.text


def test_tables_in_memory(tmp_path):
    columns, expected = (
        dict(zip("xyz", XYZ, strict=True)),
        positions(text(tmp_path / "t.csv", "x,y,z", *XYZ), tmp_path, length_unit="mpc"),
    )
    in_kpc = QTable({name: 1000 * values * u.kpc for name, values in columns.items()})
    frame = pd.DataFrame(columns, index=np.arange(300) + 7)
    for table in (columns, {"pos": XYZ.T}, frame, Table(columns).as_array(), [frame[:9], Table(columns)[9:]]):
        np.testing.assert_allclose(positions(table, tmp_path, length_unit="mpc"), expected, atol=1e-4)
    np.testing.assert_allclose(positions(in_kpc, tmp_path), expected, atol=1e-4)
    np.testing.assert_allclose(
        positions(pd.DataFrame(XYZ.T), tmp_path, position="1-3", length_unit="mpc"), expected, atol=1e-4
    )
    with pytest.raises(AvismError, match=r"the DataFrame: row 1: .*missing"):
        positions(frame.astype("Float64").shift(1), tmp_path, length_unit="mpc")
    cube = np.arange(512.0).reshape(8, 8, 8) - 9
    convert_grid(
        {"delta": cube},
        tmp_path / "grid",
        axes="zyx",
        box=9,
        length_unit="mpc",
        periodic=True,
        velocity=np.ones((3, 8, 8, 8)) * u.m / u.s,
    )
    mesh = load(tmp_path / "grid")[1].mesh
    assert np.array_equal(mesh.density[:], cube + 1) and mesh.velocity[0][:][0, 0, 0] * LIGHT_SPEED == pytest.approx(
        1e-3
    )


def test_index_columns_and_short_chunks_shift_nothing(tmp_path):
    pd.DataFrame(XYZ.T).to_csv(tmp_path / "numbers.csv")
    rows = np.vstack([XYZ, XYZ, XYZ[:1]]).T
    np.save(tmp_path / "long.npy", rows[:-2])
    np.save(tmp_path / "short.npy", rows[-2:])
    for table, selection in [
        (tmp_path / "numbers.csv", "2-4"),
        (text(tmp_path / "r.txt", "x y z", range(1, 301), *XYZ, separator=" "), None),
        ([tmp_path / "long.npy", tmp_path / "short.npy"], "1-3"),
    ]:
        np.testing.assert_allclose(
            positions(table, tmp_path, position=selection, box=50, length_unit="mpc"), XYZ - 25, atol=1e-4
        )
    with pytest.raises(AvismError, match="only numbers the rows"):
        positions(tmp_path / "numbers.csv", tmp_path, position="1-3", length_unit="mpc")
    with pytest.raises(AvismError, match="line 1 has more names"):
        positions(text(tmp_path / "t.csv", "x,y,z,mass", *XYZ), tmp_path)
    with pytest.raises(AvismError, match="fewer names"):
        positions(text(tmp_path / "t.csv", "x,y,z", XYZ[2], *XYZ), tmp_path)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"redshift": SKY["z"] + 0.01}, r"'z' \(column 3\) or 'redshift'"),
        ({"Z": SKY["z"] + 0.01}, "'z'.* or 'Z'"),
        ({"RA": SKY["ra"] + 5}, "'ra'.* or 'RA'"),
        ({"weight": XYZ[0], "WEIGHT": XYZ[1]}, "'weight'.* or 'WEIGHT'"),
        ({"z": 15 + SKY["z"]}, "magnitude"),
        ({"z": 15 + SKY["z"], "z_spec": SKY["z"], "z_phot": SKY["z"] + 0.01}, "'z_spec'.* or 'z_phot'"),
        ({"ra": np.radians(SKY["ra"]), "dec": np.radians(SKY["dec"])}, "angle_unit='rad'"),
        ({"ra": SKY["ra"] / 15}, "angle_unit='hours'"),
    ],
)
def test_two_readings_are_both_named(more, words, tmp_path):
    with pytest.raises(AvismError, match=words):
        convert_survey(SKY | more, tmp_path)


def test_one_reading_is_taken(tmp_path):
    expected = positions(SKY, tmp_path, convert_survey)
    for more, options in [
        ({"z": 15 + SKY["z"], "Z": SKY["z"]}, {}),
        ({"Z": SKY["z"] + 0.01}, {"redshift": "z"}),
        ({"z": 100 * XYZ[2], "zCMB": SKY["z"]}, {}),
        ({"ra": SKY["ra"] / 15}, {"angle_unit": "hours"}),
    ]:
        np.testing.assert_allclose(positions(SKY | more, tmp_path, convert_survey, **options), expected, atol=1e-3)


def test_a_stray_row_does_not_set_the_box_and_a_ball_is_masked(tmp_path, random):
    with pytest.raises(AvismError, match="row 301: x is -999"):
        convert_particles({"pos": np.vstack([XYZ.T, [-999, 0, 0]])}, tmp_path, length_unit="mpc", periodic=False)
    points = random.uniform(-50, 50, (20000, 3))
    convert_particles({"pos": points[np.linalg.norm(points, axis=1) < 50]}, tmp_path, length_unit="mpc", periodic=False)
    assert load(tmp_path)[1].mask.mean() == pytest.approx(np.pi / 6, rel=0.05)


def test_names_in_an_unknown_encoding_are_flagged(tmp_path, caplog):
    path = text(tmp_path / "t.csv", "x,y,z,name", *XYZ, ["Hale"] * 300)
    avism_cli.run(convert_particles(path, tmp_path, length_unit="mpc", periodic=False))
    write(path, path.read_bytes().replace(b"Hale", "Łoś".encode("cp1250")))
    avism_cli.members_of_table(Output(tmp_path), path, name="name")
    assert "is not UTF-8" in caplog.text


def test_packed_input_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "ALWAYS_ALLOWED", 10**6)
    raw = gzip.compress(b"1,2,3\n" * 10**6)
    for content, words in [(raw, "more than the limit"), (raw[:500], "cut off")]:
        with pytest.raises(AvismError, match=words):
            convert_particles(write(tmp_path / "t.gz", content), tmp_path)


@pytest.mark.parametrize("formula", ["__import__('os').getcwd()", "a.real", "a[0]", "a if a else 1", "'1'", "(" * 200])
def test_a_weight_is_never_run(formula):
    with pytest.raises(AvismError, match="arithmetic"):
        evaluate(formula, lambda name: np.ones(2))


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.text("ab0129.e+-*/() ,_[]'\\\0\n", max_size=24) | st.text(max_size=12))
def test_any_weight_or_unit_gives_a_value_or_our_error(formula):
    assert evaluate("-a + 2**b * (a - 1) / 4", {"a": 3.0, "b": 5.0}.get) == 13
    with suppress(AvismError):
        assert evaluate(formula, lambda name: np.ones(2)).shape in ((), (2,))
    assert (unit := parse_unit(formula)) is None or unit.text == formula


@needs_real_data
def test_two_kinds_of_particle_are_joined(tmp_path):
    kinds = [f"{REAL}/swift/snap_0001.hdf5:PartType{kind}" for kind in (0, 1)]
    convert_particles(kinds, tmp_path)
    config, snapshot = load(tmp_path)
    omega = snapshot.particles.mass.sum(dtype=float) / config.box**3 / (2.77537e11 * config.hubble**2)
    assert len(snapshot.particles) == 16000 and omega == pytest.approx(0.3089, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\ty\nNGC 12\t1.5\t2.5\nM 3\t3.5\t4.5\n",
        "name, x, y\nNGC 12 3, 1.5, 2.5\nM 3 4, 3.5, 4.5\n",
        "full name\tx\ty\n12 Lyn\t1.5\t2.5\n3 Cen\t3.5\t4.5\n",
        "name x\ty\na 1.5\t2.5\nb 3.5\t4.5\n",
        "id x\ty\n7 1.5\t2.5\n8 3.5\t4.5\n",
    ],
)
def test_blanks_part_columns_only_where_they_are_no_part_of_a_name(text, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    with open_table(tmp_path / "t.txt") as table:
        assert table.numbers("2-3", 2).tolist() == table.numbers("x,y", 2).tolist() == [[1.5, 3.5], [2.5, 4.5]]


@pytest.mark.parametrize("text", ["Msun/h70", "h70^-1 Msun", "$h_{70}^{-1} M_\\odot$", "h70-1 Msun", "Msun / h_70"])
def test_h70_is_h_over_seven_tenths(text):
    assert parse_unit(text).factor(0.678) == pytest.approx(0.7 / 0.678)


def test_masses_in_h70_and_in_brackets(mismatches, tmp_path):
    def masses(table, **options):
        convert_particles(
            table,
            tmp_path,
            box=100,
            cells=8,
            overwrite=True,
            hubble=0.678,
            periodic=True,
            length_unit="mpc/h",
            **options,
        )
        return load(tmp_path)[1].particles.mass

    h70, brackets = (mismatches / f"tables/{name}.fits" for name in ("h70", "brackets"))
    stated = fits.getdata(h70)["mass"]
    np.testing.assert_allclose(masses(h70), stated * 0.7 / 0.678, rtol=1e-6)
    np.testing.assert_allclose(masses(brackets), stated * 1e-3 / 0.678, rtol=1e-6)
    for values in (np.log10(stated), stated):
        np.testing.assert_allclose(masses({**xyz(flow()[0]), "mass [[Msun]]": values}), stated, rtol=1e-6)
    doubtful = {**xyz(flow()[0]), "mass [[1e10 Msun]]": stated / 1e14}
    with pytest.raises(AvismError, match="brackets"):
        masses(doubtful)
    np.testing.assert_allclose(masses(doubtful, mass_unit="1e10msun"), stated / 1e4, rtol=1e-6)
