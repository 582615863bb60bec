"""Tables and grids in the forms in which archives and other programs give them."""

import re

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from support import BOX, LIGHT_SPEED, cell_centres, finished, load, poisson
from writers.mismatch_files import flow, save_snapshot, xyz
from writers.run_folders import hdf5_run

import avism_cli
from avism_cli import AvismError, Output, convert_grid, convert_particles, convert_snapshot, convert_survey

IN_BOX = {"box": 100, "cells": 16, "length_unit": "mpc", "periodic": True}
GRID = {"axes": "xyz", "box": BOX, "length_unit": "mpc"}


def particles(config):
    return load(config.parents[1])[1].particles


@pytest.mark.parametrize(
    ("frame", "names", "options"),
    [
        ("galactic", ("GLON", "GLAT"), {}),
        ("galactic", "lb", {"ra": "l", "dec": "b"}),
        ("supergalactic", ("SGL", "SGB"), {"ra": "SGL", "dec": "SGB"}),
    ],
)
def test_angles_of_another_frame_are_turned_to_ra_and_dec(frame, names, options, tmp_path, random):
    table = poisson(random, 2000)
    sky = SkyCoord(table["ra"], table["dec"], unit="deg").transform_to(frame).spherical
    turned = dict(zip(names, (sky.lon.deg, sky.lat.deg), strict=True)) | {"z": table["z"]}
    expected = particles(convert_survey(table, tmp_path / "plain", cells=16)).position
    np.testing.assert_allclose(
        particles(convert_survey(turned, tmp_path, cells=16, **options)).position, expected, atol=1e-3
    )
    with pytest.raises(AvismError, match="pick both in one frame"):
        convert_survey(turned | {"dec": table["dec"]}, tmp_path / "mixed", ra=names[0], dec="dec")


def test_a_great_void_is_no_incomplete_sky(tmp_path, random):
    table = poisson(random, 9000, (0, 360), (-90, 90), 0.035)
    sky = SkyCoord(table["ra"], table["dec"], table["z"], unit=("deg", "deg", "Mpc"))
    table = table[sky.separation_3d(SkyCoord(60, 45, 0.02, unit=("deg", "deg", "Mpc"))).value > 0.0105]
    voids = avism_cli.export(finished(convert_survey, table, tmp_path))
    largest = voids[voids["radius"].argmax()]
    assert (largest["geometric_ra"], largest["geometric_dec"]) == pytest.approx((60, 45), abs=10)


@pytest.mark.parametrize("option", ["redshift", "cz"])
def test_distances_are_no_redshifts(option, tmp_path, random):
    table = poisson(random, 2000)
    with pytest.raises(AvismError, match="as a distance is"):
        convert_survey(
            {"ra": table["ra"], "dec": table["dec"], "dist": 4400 * table["z"]}, tmp_path, **{option: "dist"}
        )


def test_rows_without_a_redshift_are_left_out_and_counted_but_garbled_ones_are_refused(tmp_path, random, caplog):
    table = poisson(random, 3000)
    table["z"][::50] = np.nan
    table.write(tmp_path / "t.csv")
    output = finished(convert_survey, tmp_path / "t.csv", tmp_path / "run", cells=16)
    assert len(load(tmp_path / "run")[1].particles) == 2940 and "left out 60 such rows" in caplog.text
    assert set(avism_cli.members_of_table(output, table)["environment"][::50]) == {"outside"}
    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace("nan", "about 0.05", 1))
    with pytest.raises(AvismError, match=r"line 2: .*no plain number"):
        convert_survey(tmp_path / "t.csv", tmp_path / "other")


@pytest.mark.parametrize("name", ["true_redshift_gal", "true redshift"])
def test_a_column_of_true_redshifts_marks_a_light_cone_and_checks_its_unit(name, tmp_path, random):
    position = random.uniform(100, 300, (3000, 3))
    table = xyz(0.678 * position) | {name: np.linalg.norm(position, axis=1) / 4340}
    with pytest.raises(AvismError, match="as in a light cone"):
        convert_particles(table, tmp_path, length_unit="mpc/h", hubble=0.678, periodic=False)
    with pytest.raises(AvismError, match="correct `length_unit`"):
        convert_survey(table, tmp_path, length_unit="mpc")


@pytest.mark.parametrize("name", ["vel{}", "Velocity_{}", "v_{}", "{}vel"])
def test_velocities_are_found_under_other_names(name, tmp_path):
    position, velocity, _ = flow()
    table = xyz(position) | {name.format(axis): values for axis, values in zip("XYZ", velocity.T, strict=True)}
    np.testing.assert_allclose(
        particles(convert_particles(table, tmp_path, **IN_BOX)).velocity.T * LIGHT_SPEED, velocity, atol=1e-3
    )


def test_consistent_trees_has_its_mass_under_any_definition(tmp_path, random):
    masses = random.uniform(1e12, 1e13, len(flow()[0]))
    table = {"sam_M200c(9)": 2 * masses, "M200c(10)": masses} | xyz(flow()[0])
    np.testing.assert_allclose(particles(convert_particles(table, tmp_path, **IN_BOX)).mass, masses, rtol=1e-6)


def test_a_fits_table_of_one_row_of_arrays(tmp_path):
    Table({name: values[None, :, None] for name, values in xyz(flow()[0]).items()}).write(tmp_path / "t.fits")
    np.testing.assert_allclose(
        particles(convert_particles(tmp_path / "t.fits", tmp_path, **IN_BOX)).position.T, flow()[0] - 50, atol=1e-4
    )


def test_dashes_in_a_cds_table_are_missing_values(tmp_path, random):
    rule, columns = (
        "-" * 80,
        [
            "1-  8  F8.4  deg  RAdeg  RA",
            "10- 17  F8.4  deg  DEdeg  Dec",
            "19- 26  F8.6  ---  z  Redshift",
            "28- 33  F6.3  mag  Kmag  ? Magnitude",
        ],
    )
    head = ["Byte-by-byte Description of file: t.dat", rule, "   Bytes Format Units   Label     Explanations", rule]
    (tmp_path / "ReadMe").write_text("\n".join([*head, *(f"  {line}" for line in columns), rule, ""]))
    rows = (
        f"{ra:8.4f} {dec:+8.4f} {z:8.6f} {'11.250' if ra > 130 else '   ---'}\n" for ra, dec, z in poisson(random, 500)
    )
    (tmp_path / "t.dat").write_text("".join(rows))
    assert len(particles(convert_survey(tmp_path / "t.dat", tmp_path / "run", cells=16))) == 500


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            '<VOTABLE><RESOURCE><TABLE><DATA><CSV colsep=";">1;2;3</CSV></DATA></TABLE></RESOURCE></VOTABLE>',
            "a block of CSV",
        ),
        (
            "#Table\ta:\nra\tdec\tz\n" + "1\t2\t0.1\n" * 9 + "#Table\tb:\nN\tra\n1\t2\n",
            "a second table starts on line 12",
        ),
    ],
)
def test_a_download_that_cannot_be_read_has_its_cause_named(text, words, tmp_path):
    (tmp_path / "download.tsv").write_text(text)
    with pytest.raises(AvismError, match=words):
        convert_survey(tmp_path / "download.tsv", tmp_path / "run")


def test_files_with_one_field_each_are_not_taken_for_chunks(tmp_path):
    for name, values in {"pos": flow()[0], "vel": flow()[1]}.items():
        np.savez(tmp_path / f"{name}.npz", **{name: values})
    with pytest.raises(AvismError, match="hold different columns"):
        convert_particles(sorted(tmp_path.iterdir()), tmp_path / "run", **IN_BOX)


def test_a_group_has_the_epoch_of_its_own_header(tmp_path):
    with h5py.File(tmp_path / "simulation.hdf5", "w") as file:
        file.create_group("Header").attrs.update(HubbleParam=0.7, Omega0=0.3)
        file.create_group("Groups/50/Header").attrs.update(Redshift=1.0)
        file["Groups/50/Subhalo/pos"] = flow()[0]
        file.create_group("Snapshots")
    convert_particles(f"{tmp_path}/simulation.hdf5:Groups/50/Subhalo", tmp_path / "run", **IN_BOX)
    assert load(tmp_path / "run")[1].redshift == 1


def test_a_snapshot_that_is_stripped_to_one_type_is_read_and_an_unwritten_one_is_refused(tmp_path, columns):
    path = hdf5_run(tmp_path, columns) / "simu_arepo/snap_001.hdf5"
    with h5py.File(path, "r+") as file:
        counts = [8000, 8000, 0, 0, 0, 0]
        file["Header"].attrs.update(NumPart_ThisFile=counts, NumPart_Total=counts)
    assert len(particles(convert_particles(path, tmp_path / "table", cells=16, length_unit="kpc/h"))) == 8000
    with h5py.File(path, "r+") as file:
        del file["PartType1/Coordinates"]
        file.create_dataset("PartType1/Coordinates", (8000, 3), "f8")
    with pytest.raises(AvismError, match="Coordinates was never written"):
        avism_cli.run(tmp_path / "config/voids.dat")


@pytest.mark.parametrize("outside", [0, np.nan])
def test_cells_beyond_the_radius_have_no_say(outside, tmp_path, fields):
    inside, density = np.linalg.norm(cell_centres(24), axis=0) <= 38, 1 + fields[0]
    output = finished(convert_grid, np.where(inside, density, outside), tmp_path, radius=38, quantity="density", **GRID)
    np.testing.assert_allclose(output.map().delta[inside], density[inside] / density[inside].mean() - 1, atol=1e-5)
    with pytest.raises(AvismError, match="not finite"):
        convert_grid(np.where(inside, density, np.nan), tmp_path / "wider", radius=45, quantity="density", **GRID)


@pytest.mark.parametrize("factor", [1 / 50, 1000, -1])
def test_a_grids_velocities_are_held_against_linear_theory(factor, tmp_path, fields):
    with pytest.raises(AvismError, match="times those of linear theory"):
        convert_grid(fields[0], tmp_path, velocity=factor * fields[1:], periodic=True, **GRID)


@pytest.mark.parametrize("each", [True, False])
def test_grids_of_different_universes_are_not_joined(each, tmp_path, fields):
    for omega in (0.25, 0.35):
        with h5py.File(tmp_path / f"{omega}.h5", "w") as file:
            file["delta"], file.attrs["omega_m"] = fields[0], omega
    with pytest.raises(AvismError, match="its Omega_m is not that of"):
        convert_grid(sorted(tmp_path.iterdir()), tmp_path / "run", periodic=True, each=each, **GRID)


def test_a_later_table_must_lie_in_the_region_of_the_first(tmp_path, random):
    zoom = random.uniform(10, 40, (5000, 3))
    with pytest.raises(AvismError, match="100% of the objects lie outside the region of the first table"):
        convert_particles([xyz(zoom), xyz(zoom + 50)], tmp_path, each=True, **IN_BOX | {"periodic": False})


def test_the_reconstruction_of_a_box_uses_the_weights_but_not_the_masses(tmp_path, random):
    position = flow()[0]
    is_poor, options = position[:, 2] < 50, IN_BOX | {"bias": 1, "line_of_sight": "z", "reconstruction_smoothing": 10}
    seen = ~is_poor | (random.random(len(position)) < 0.5)
    table = xyz(position[seen]) | {"w": 1.0 + is_poor[seen], "mass": random.uniform(1e11, 1e14, seen.sum())}
    true = finished(convert_particles, xyz(position), tmp_path / "true", **options).shifts
    assert (finished(convert_particles, table, tmp_path, weight="w", **options).shifts - true).std() < 0.2 * true.std()


@pytest.mark.parametrize("centre", [(10, 150, 150), (0, 0, 0)])
def test_a_round_zoom_across_periodic_faces_is_refused_and_the_remedy_works(centre, tmp_path, random):
    ball = random.uniform(-60, 60, (60000, 3))
    position = (ball[np.linalg.norm(ball, axis=1) < 60] + centre) % 300
    with pytest.raises(AvismError, match="a zoom that lies across the faces") as error:
        convert_particles(Table(xyz(position), meta={"boxsize": 300}), tmp_path, length_unit="mpc")
    shift = np.array(re.search(r"add (.*) to their", str(error.value))[1].split(","), float)
    output = finished(
        convert_particles, Table(xyz((position + shift) % 300), meta={"boxsize": 300}), tmp_path, length_unit="mpc"
    )
    assert output.mask().mean() * output.level().box ** 3 == pytest.approx(4 / 3 * np.pi * 60**3, rel=0.05)


def test_the_snapshots_behind_tngs_simulation_file_are_converted(tmp_path):
    with h5py.File(tmp_path / "simulation.hdf5", "w") as file:
        file.create_group("Header")
        for number, redshift in ((50, 0.4), (99, 0.0)):
            name, (position, velocity) = f"output/snap_{number:03}.hdf5", flow(redshift)[:2]
            save_snapshot(tmp_path / name, {1: (position, velocity)}, redshift)
            layout = h5py.VirtualLayout(position.shape, "f8")
            layout[:] = h5py.VirtualSource(name, "PartType1/Coordinates", position.shape)
            file.create_virtual_dataset(f"Snapshots/{number}/PartType1/Coordinates", layout)
    avism_cli.run(convert_snapshot(tmp_path / "simulation.hdf5", tmp_path / "run", cells=16))
    assert [Output(tmp_path / "run", number).redshift for number in (50, 99)] == pytest.approx([0.4, 0])


def test_delta_f_neutrinos_have_the_masses_that_they_would_have_without_their_weights(tmp_path, random):
    particles, masses = flow()[:2], []
    weights = random.normal(0, 0.02, len(particles[0]))
    for name, factor in (("plain", 1), ("weighted", weights)):
        save_snapshot(tmp_path / f"{name}.hdf5", {1: particles})
        with h5py.File(tmp_path / f"{name}.hdf5", "r+") as file:
            header = file["Header"].attrs
            mass = np.full(len(weights), 0.005 * header["MassTable"][1]) * factor
            file.copy("PartType1", "PartType6")
            file["PartType6"].update(Masses=mass, Weights=weights)
            for key in ("NumPart_ThisFile", "NumPart_Total"):
                header[key] = [0, len(weights), 0, 0, 0, 0, len(weights)]
        convert_snapshot(tmp_path / f"{name}.hdf5", tmp_path / name, part_type="matter", cells=16)
        masses.append(load(tmp_path / name)[1].particles.mass)
    np.testing.assert_allclose(*masses, rtol=1e-6)
    assert len(masses[0]) == 2 * len(weights)
