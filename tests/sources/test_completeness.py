"""No part of a data set is lost, doubled or added in silence."""

import logging
import re
import shutil

import h5py
import numpy as np
import pytest
from support import load, lumpy_particles, needs_real_data, refuses, warnings_in
from writers import catalogue_files, fault_files, finder_files, format_files, simulation_files
from writers.run_folders import gadget, hdf5_run

import avism_cli
from avism_cli import AvismError
from avism_cli.survey.mangle import read_polygons


def catalogue(finder, pattern):
    def write(folder):
        path, options = finder(folder)
        source = path if path.is_dir() else folder
        return sorted(folder.glob(pattern)), lambda run: avism_cli.convert_particles(source, run, **options)

    return write


def snapshot(write_files, pattern, source=""):
    def write(folder):
        write_files(folder)
        return sorted(folder.glob(pattern)), lambda run: avism_cli.convert_snapshot(folder / source, run, cells=16)

    return write


def particles():
    return lumpy_particles(np.random.default_rng(1), 16)


def virtual_snapshot(folder):
    columns = particles()
    fault_files.swift(folder, "snap_0001", (columns[:3].T / 80 + 0.5) * fault_files.BOX, columns[3:6].T)


def bigfile_in_equal_parts(folder):
    simulation_files.bigfile(folder / "PART_001", simulation_files.universe(), first_rows=2048)


def abacus(folder):
    format_files.abacus_haloes(folder / "halos/z0.000")
    return sorted(folder.rglob("*.asdf")), lambda run: avism_cli.convert_particles(folder / "halos/z0.000", run)


# Each writes a data set, and returns the chunks that have rows and a function that converts it.
FORMATS = {
    "rockstar": catalogue(finder_files.rockstar, "halos_7.[02].*"),
    "packed rockstar": catalogue(finder_files.packed_rockstar, "halos_7.[02].*"),
    "consistent-trees": catalogue(finder_files.trees, "tree_1_*"),
    "ahf": catalogue(finder_files.ahf_with_its_log, "run.000[02].*"),
    "velociraptor": catalogue(finder_files.velociraptor, "*.[02]"),
    "hbt": catalogue(finder_files.hbt, "040/*.[02].hdf5"),
    "subfind": catalogue(finder_files.subfind, "*.[02].hdf5"),
    "eagle": catalogue(finder_files.eagle, "*.[02].hdf5"),
    "swift's fof": catalogue(finder_files.swift_fof, "*.?.hdf5"),
    "arepo": snapshot(lambda folder: hdf5_run(folder, particles(), shares=(1, 1, 1, 1)), "*/*.hdf5", "simu_arepo"),
    "gadget": snapshot(lambda folder: gadget(folder / "snap_001", particles(), files=4), "snap*"),
    "swift": snapshot(virtual_snapshot, "*.?.hdf5"),
    "pkdgrav": snapshot(format_files.pkdgrav_files, "run.*"),
    "bigfile": snapshot(bigfile_in_equal_parts, "*/1/Position/0*"),
    "abacus": abacus,
}
CANNOT_TELL = {("ahf", "removed")}  # if it is the last chunk; docs/formats.md says so


@pytest.mark.parametrize("damage", ["removed", "emptied", "cut short", "doubled"])
@pytest.mark.parametrize("name", [pytest.param(name, marks=[needs_real_data] * (name == "abacus")) for name in FORMATS])
def test_a_damaged_chunk_is_named(name, damage, tmp_path, caplog):
    random = np.random.default_rng(list(f"{name} {damage}".encode()))
    (tmp_path / "in").mkdir()
    chunks, convert = FORMATS[name](tmp_path / "in")
    chunk, other = (chunks[index] for index in random.permutation(len(chunks))[:2])
    if (name, damage) in CANNOT_TELL:
        chunk = chunks[0]
    if damage == "removed":
        chunk.unlink()
    elif damage == "doubled":
        shutil.copyfile(other, chunk)
    else:
        content = chunk.read_bytes()
        chunk.write_bytes(content[: int(random.uniform(0.3, 0.9) * len(content)) if damage == "cut short" else 0])
    try:
        convert(tmp_path / "run")
        said = warnings_in(caplog)
    except AvismError as error:
        said = str(error)
    assert chunk.name in said or re.search("cover only|but the files hold", said)


@pytest.mark.parametrize("finder", [finder_files.eagle, finder_files.swift_fof])
def test_all_chunks_are_read(finder, tmp_path):
    path, options = finder(tmp_path)
    avism_cli.convert_particles(path, tmp_path / "run", **options)
    assert len(load(tmp_path / "run")[1].particles.mass) == finder_files.COUNT


def test_counts_in_headers_are_held_against_the_rows(tmp_path):
    for finder in (finder_files.eagle, finder_files.trees):
        (tmp_path / finder.__name__).mkdir()
    path, options = finder_files.eagle(tmp_path / "eagle")
    with h5py.File(path, "r+") as file:
        file["Subhalo"].attrs["Ngroups"] = 100
    with pytest.raises(AvismError, match="counts 600 haloes, but the files hold 450"):
        avism_cli.convert_particles(path, tmp_path / "run", **options)
    path, options = finder_files.trees(tmp_path / "trees")
    path.write_text("".join(path.read_text().splitlines(True)[:-3]))
    with pytest.raises(AvismError, match=rf"{path.name}: the header counts 100 trees, but the files hold 99"):
        avism_cli.convert_particles(path, tmp_path / "run", **options)


@pytest.mark.parametrize("number", [20240131, 2024])
def test_a_stray_file_beside_the_chunks_is_named(number, tmp_path):
    path = finder_files.rockstar(tmp_path)[0]
    shutil.copyfile(path, tmp_path / f"halos_7.{number}.ascii")
    with pytest.raises(AvismError, match=rf"halos_7\.{number}\.ascii.* away"):
        avism_cli.convert_particles(path, tmp_path / "run")


def test_the_orphans_of_gadget_4_are_no_snapshots(tmp_path, columns):
    hdf5_run(tmp_path, columns, "out/snapshot_001", "gadget", (1, 1))
    hdf5_run(tmp_path, columns[:, :400], "out/snapshot-prevmostboundonly_001", "gadget", (1, 1))
    avism_cli.convert_snapshot(tmp_path / "out", tmp_path / "run", omega_matter=0.31)
    config, taken = load(tmp_path / "run")
    assert list(config.snapshots) == [1] and len(taken.particles.mass) == columns.shape[1]


def test_an_eighth_type_of_particle_is_matter(tmp_path, columns, caplog):
    caplog.set_level(logging.INFO, "avism")
    hdf5_run(tmp_path, columns, "snap_001")
    with h5py.File(tmp_path / "snap_001.hdf5", "r+") as file:
        file.copy("PartType1", "PartType7")
        counts = columns.shape[1] * np.isin(np.arange(8), (1, 7))
        file["Header"].attrs.update(NumPart_ThisFile=counts, NumPart_Total=counts, MassTable=np.zeros(8), Omega0=0.49)
    config = avism_cli.convert_snapshot(tmp_path / "snap_001.hdf5", tmp_path / "run", part_type="matter")
    assert len(load(tmp_path / "run")[1].particles.mass) == 2 * columns.shape[1] and "type 7" in caplog.text
    avism_cli.run(config, settings={"velocity_scheme": "tsc"})
    assert "such as neutrinos" in warnings_in(caplog)


def test_rockstar_with_another_definition_of_mass(tmp_path):
    header = "#ID DescID M200c X Y Z VX VY VZ M200c PID\n" + finder_files.ROCKSTAR_REMARKS
    catalogue_files.write_text(tmp_path / "a.list", header, np.insert(finder_files.ROCKSTAR_ROWS, 9, 1.0, axis=1))
    avism_cli.convert_particles(tmp_path / "a.list", tmp_path / "run", subhaloes=False)
    expected = finder_files.MASS[~finder_files.IS_SUBHALO] / finder_files.H
    np.testing.assert_allclose(np.sort(load(tmp_path / "run")[1].particles.mass), np.sort(expected), rtol=1e-5)


def test_velociraptors_own_file_of_subhaloes_is_named(tmp_path, caplog):
    caplog.set_level(logging.INFO, "avism")
    path = finder_files.velociraptor(tmp_path)[0]
    shutil.copyfile(path, tmp_path / "out.sublevels.properties.0")
    avism_cli.convert_particles(path, tmp_path / "run")
    assert "without subhaloes, which are in out.sublevels.properties.0" in caplog.text


@pytest.mark.parametrize("pattern", ["**.csv", "", "."])
def test_a_bad_pattern_of_randoms_is_refused(pattern, tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec,z\n")
    refuses(repr(pattern), "convert", "survey", "a.csv", "run", "--each", "--mock-randoms", pattern, cwd=tmp_path)


def test_columns_are_multiplied_by_their_numbers(tmp_path, columns):
    np.savetxt(tmp_path / "a.txt", np.column_stack([columns[:3].T, 2 + 0 * columns[0], 50 + columns[0]]))
    options = {"position": "1,2,3", "box": 80, "periodic": True}
    with pytest.raises(AvismError, match=r"has only numbers.*col7\*col8"):
        avism_cli.convert_particles(tmp_path / "a.txt", tmp_path / "run", weight="4*5", length_unit="mpc", **options)
    avism_cli.convert_particles(tmp_path / "a.txt", tmp_path / "run", weight="col4*col5", length_unit="mpc", **options)
    taken = load(tmp_path / "run")[1].particles
    np.testing.assert_allclose(
        taken.mass / taken.mass.mean(), (50 + taken.position[0]) / (50 + columns[0].mean()), 1e-3
    )


def test_mangles_short_polygons_are_read(tmp_path):
    (tmp_path / "a.ply").write_text("2 polygons\nreal 10\n0 1 1 0 6.28\n 0 0 1 1\n7 2 0.5 3.14\n 0 0 -1 1\n 1 0 0 1\n")
    polygons = read_polygons(tmp_path / "a.ply")
    assert polygons.starts.tolist() == [0, 1, 3] and polygons.weights.tolist() == [1, 0.5]


def test_the_lensing_of_dark_matter_alone_names_what_is_missing(tmp_path, columns):
    columns[6] *= 0.84 * 3.955e10 * 80**3 / columns[6].sum()
    found = avism_cli.find_voids_in_particles(
        columns[:3].T, columns[3:6].T, columns[6], box=80, periodic=True, cells=24
    )
    with pytest.raises(avism_cli.AvismError, match="make up 84% of the matter"):
        avism_cli.correlate(found, projected=True, reach=1)
