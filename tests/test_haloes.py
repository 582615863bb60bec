"""Halo catalogues as their finders write them, and tables with parts that are missing."""

import csv
import gzip
import logging
import shutil
from itertools import pairwise

import catalogue_files as files
import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import REAL, lumpy_particles, needs_real_data, refuses, succeeds

import avism_cli
from avism_cli import AvismError
from avism_cli.catalogues.gaps import find_gaps
from avism_cli.config import read_config
from avism_cli.folder import record
from avism_cli.readers import Share, open_snapshot

H, A, COUNT = files.H, 0.5, 600
POSITION, VELOCITY, MASS = files.haloes(COUNT, 100, 9)
IS_SUBHALO = np.arange(COUNT) % 4 == 3
CHUNKS = [slice(0, 250), slice(250, 250), slice(250, COUNT)]
SWIFT_UNITS = {"Unit length in cgs (U_L)": [3.08567758e24], "Unit mass in cgs (U_M)": [1.98841e43]}


@pytest.fixture(autouse=True)
def _whole_log(caplog):
    caplog.set_level(logging.INFO, "avism")


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    for write in (files.epochs, files.finders, files.cubes, files.parts):
        write(folder)
    return folder


def loaded(config_path):
    config = read_config(config_path)
    return config, open_snapshot(config, config_path.parents[1], config.first).load(Share())


def warnings_in(caplog):
    return " ".join(entry.getMessage() for entry in caplog.records if entry.levelno >= logging.WARNING)


ROCKSTAR_REMARKS = """\
#a = 0.500000
#Om = 0.300000; Ol = 0.700000; h = 0.700000
#Box size: 100.000000 Mpc/h
#Units: Masses in Msun / h
#Units: Positions in Mpc / h (comoving)
#Units: Velocities in km / s (physical, peculiar)
"""
ROCKSTAR_ROWS = np.column_stack([np.arange(COUNT), MASS // 1e10, MASS, POSITION, VELOCITY, np.where(IS_SUBHALO, 0, -1)])


def rockstar(folder):
    for index, (part, low, high) in enumerate(zip(CHUNKS, (0, 40, 41), (40, 41, 100), strict=True)):
        bounds = f"#Bounds: ({low:f}, 0.000000, 0.000000) - ({high:f}, 100.000000, 100.000000)\n"
        header = "#id num_p mvir x y z vx vy vz PID\n" + bounds + ROCKSTAR_REMARKS
        files.write_text(folder / f"halos_7.{index}.ascii", header, ROCKSTAR_ROWS[part])
    return folder / "halos_7.2.ascii", {}


def packed_rockstar(folder):
    rockstar(folder)
    for path in list(folder.iterdir()):
        path.with_suffix(".ascii.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return folder / "halos_7.2.ascii.gz", {}


def parents(folder):
    """find_parents leaves the names of the columns that it drops in the header."""
    header = "#ID DescID Mvir X Y Z VX VY VZ T/|U| M_pe_Behroozi M_pe_Diemer PID\n" + ROCKSTAR_REMARKS
    files.write_text(folder / "parents.list", header, ROCKSTAR_ROWS)
    return folder / "parents.list", {}


def trees(folder):
    """Eight sub-boxes, of which one is empty, and one has a single tree with many epochs."""
    rows, ends = files.tree_rows(A, POSITION, VELOCITY, MASS), [0, 0, 1, 100, 200, 300, 400, 500, COUNT]
    rows[:, 2] = np.where(IS_SUBHALO, 0, -1)
    for (x, y, z), (first, end) in zip(np.ndindex(2, 2, 2), pairwise(ends), strict=True):
        lines = [files.tree_header(100).replace("\n", " desc_id(10)\n", 1) + str(end - first)]
        for number in range(first, end):
            lines += [f"#tree {number}", *(" ".join(map(str, [scale, *rows[number, 1:], -1])) for scale in (1.0, A))]
        (folder / f"tree_{x}_{y}_{z}.dat").write_text("\n".join(lines) + "\n")
    return folder / "tree_1_0_1.dat", {"redshift": 1}


def ahf(folder):
    names = ["ID", "hostHalo", "numSubStruct", "Mhalo", "npart", "Xc", "Yc", "Zc", "VXc", "VYc", "VZc"]
    header = "#" + "".join(f"{name}({number})\t" for number, name in enumerate(names, 1)) + "\n"
    rows = np.column_stack([np.arange(COUNT) + 1, IS_SUBHALO, 0 * MASS, MASS, MASS // 1e10, 1e3 * POSITION, VELOCITY])
    for index, part in enumerate(CHUNKS):
        files.write_text(folder / f"run.{index:04d}.z1.000.AHF_halos", "" if index else header, rows[part], "\t")
    return folder, {"hubble": H, "omega_matter": 0.3, "box": 1e5}


def ahf_with_its_log(folder):
    lines = ["  Hubble parameter:              7.000000e-01", "simu.omega0          :  0.3", "simu.boxsize   :  100"]
    (folder / "run.00.log").write_text("\n".join(lines))
    (folder / "other.log").write_text("simu.boxsize         :  50")
    return ahf(folder)[0], {}


def velociraptor(folder, comoving=False):
    length, mass = (1, 1e-10) if comoving else (A / H, 1e-10 / H)
    for index, part in enumerate(CHUNKS):
        with h5py.File(folder / f"out.properties.{index}", "w") as file:
            for axis, letter in enumerate("XYZ"):
                file[f"{letter}c"], file[f"V{letter}c"] = POSITION[part, axis] * length, VELOCITY[part, axis]
            file["Mass_tot"], file["hostHaloID"] = MASS[part] * mass, np.where(IS_SUBHALO, 1, -1)[part]
            file["Num_of_files"], file["Num_of_groups"] = [3], [len(MASS[part])]
            file.attrs.update(Comoving_or_Physical=int(comoving), Cosmological_Sim=1, Time=A, Period=100 * length)
            file.attrs.update(Length_unit_to_kpc=1000.0, Mass_unit_to_solarmass=1e10, Velocity_to_kms=1.0)
            file.create_group("SimulationInfo").attrs.update(h_val=np.bytes_("0.7"), Omega_m=np.bytes_("0.3"))
    return folder / "out.properties.0", {}


def comoving_velociraptor(folder):
    return velociraptor(folder, comoving=True)


def hbt(folder, unit=1.0):
    names = ("ComovingMostBoundPosition", "PhysicalAverageVelocity", "InertialTensorWeighted")
    rows = np.zeros(COUNT, [("TrackId", "i8"), ("Rank", "i8"), ("Mbound", "f4"), *((name, "f4", 3) for name in names)])
    rows["Rank"], rows["Mbound"], rows[names[0]], rows[names[1]] = IS_SUBHALO, MASS / 1e10, POSITION, VELOCITY
    for name in ("Mbound", names[0]):
        rows[name] /= unit
    (folder / "040").mkdir()
    (folder / "Parameters.log").write_text(f"MinSnapshotIndex  0\nBoxSize  {100 / unit}\n")
    for index, part in enumerate(CHUNKS):
        with h5py.File(folder / f"040/SubSnap_040.{index}.hdf5", "w") as file:
            file["Subhalos"], file["NumberOfFiles"] = rows[part], [3]
            file["Units/LengthInMpch"], file["Units/MassInMsunh"], file["Units/VelInKmS"] = [unit], [1e10 * unit], [1.0]
            file["Cosmology/ScaleFactor"], file["Cosmology/OmegaM0"], file["Cosmology/HubbleParam"] = (
                [A],
                [0.3],
                [176.0],
            )
    return folder / "040", {"hubble": H}


def hbt_of_swift(folder):
    return hbt(folder, unit=H)[0], {}


def soap(folder):
    with h5py.File(folder / "halo_properties_0040.hdf5", "w") as file:
        file.create_group("Header").attrs.update(BoxSize=[100 / H] * 3, Redshift=[1.0], NumPart_ThisFile=[0] * 7)
        file.create_group("Cosmology").attrs.update(h=[H], Omega_m=[0.3])
        file.create_group("Units").attrs.update(SWIFT_UNITS | {"Unit time in cgs (U_t)": [3.08567758e19]})
        file["InputHalos/IsCentral"] = (~IS_SUBHALO).astype(int)
        for name, values, cgs, power, physical in [
            ("InputHalos/HaloCentre", POSITION / H * A, 3.08567758e24, 1, 1),
            ("BoundSubhalo/CentreOfMassVelocity", VELOCITY / A, 1e5, 1, 0),
            ("BoundSubhalo/TotalMass", MASS / H / 1e10, 1.98841e43, 0, 0),
        ]:
            file.create_dataset(name, data=values).attrs.update(
                {"Conversion factor to CGS (not including cosmological corrections)": [cgs], "h-scale exponent": [0]}
                | {"a-scale exponent": [power], "Value stored as physical": [physical]}
            )
    return folder / "halo_properties_0040.hdf5", {}


def subfind(folder):
    for index, part in enumerate(CHUNKS):
        with h5py.File(folder / f"fof_subhalo_tab_010.{index}.hdf5", "w") as file:
            hosts = np.arange(COUNT)[part][~IS_SUBHALO[part]]
            header = file.create_group("Header").attrs
            header.update(BoxSize=100.0, Redshift=1.0, NumFiles=3)
            header.update(Ngroups_ThisFile=len(hosts), Nsubhalos_ThisFile=len(MASS[part]))
            units = {"UnitLength_in_cm": 3.085678e24, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
            file.create_group("Parameters").attrs.update(units, HubbleParam=H, Omega0=0.3)
            for name, rows, speed in (("Group", hosts, A), ("Subhalo", part, 1)) if len(hosts) else ():
                file[f"{name}/{name}Pos"], file[f"{name}/{name}Vel"] = POSITION[rows], VELOCITY[rows] * speed
                file[f"{name}/{name}Mass"] = MASS[rows] / 1e10
    return folder / "fof_subhalo_tab_010.1.hdf5", {}


FINDERS = [rockstar, packed_rockstar, parents, trees, ahf, ahf_with_its_log, velociraptor, comoving_velociraptor]


@pytest.mark.parametrize("finder", [*FINDERS, hbt, hbt_of_swift, soap, subfind])
def test_a_finders_catalogue_gives_its_haloes(finder, tmp_path, caplog):
    (tmp_path / "in").mkdir()
    path, options = finder(tmp_path / "in")
    for subhaloes in (False, True):
        config_path = avism_cli.convert_particles(
            path, tmp_path / "run", subhaloes=subhaloes, overwrite=True, **options
        )
        (config, snapshot), rows = loaded(config_path), ~IS_SUBHALO | subhaloes
        assert (config.box, config.hubble, config.omega_matter) == pytest.approx((100 / H, H, 0.3))
        assert config.periodic and snapshot.redshift == 1
        np.testing.assert_allclose(snapshot.particles.position.T, (POSITION[rows] - 50) / H, atol=1e-4)
        np.testing.assert_allclose(snapshot.particles.velocity.T * 299792.458, VELOCITY[rows], atol=1e-3)
        np.testing.assert_allclose(snapshot.particles.mass, MASS[rows] / H, rtol=1e-6)
    assert "with subhaloes" in caplog.text and "without subhaloes" in caplog.text and not warnings_in(caplog)
    avism_cli.run(config_path)
    if finder is trees:
        with pytest.raises(AvismError, match="2 epochs"):
            avism_cli.correlate(tmp_path / "run", path)
        return
    own, again = (avism_cli.correlate(tmp_path / "run", table, shells=3) for table in (None, path))
    for name in ("xi0", "radial_velocity"):
        np.testing.assert_allclose(again[name], own[name], rtol=1e-3)
    assert len(avism_cli.members_of_table(tmp_path / "run", path)) == COUNT


@pytest.mark.parametrize(("finder", "asked"), [(ahf, "`hubble` and `omega_matter` and `box`"), (hbt, "give `hubble`.")])
def test_what_a_format_does_not_state_is_asked_for(finder, asked, tmp_path):
    with pytest.raises(AvismError, match=asked):
        avism_cli.convert_particles(finder(tmp_path)[0], tmp_path / "run")


@pytest.mark.parametrize("finder", [rockstar, ahf, velociraptor, hbt, subfind])
def test_a_missing_chunk_is_named(finder, tmp_path):
    path, options = finder(tmp_path)
    next(file for file in tmp_path.rglob("*") if file.is_file() and {"0", "0000"} & set(file.name.split("."))).rename(
        tmp_path / "x"
    )
    path = path if path.exists() else path.with_suffix(".1")
    with pytest.raises(AvismError, match="no such file, and it is one of the catalogue's 3 chunks"):
        avism_cli.convert_particles(path, tmp_path / "run", **options)


@pytest.mark.parametrize(
    ("finder", "lost", "said"),
    [
        (rockstar, "halos_7.2.ascii", "cover only 41% of the box"),
        (packed_rockstar, "halos_7.[12].*", "cover only 40% of the box"),
        (trees, "tree_1_1_1.dat", "tree_1_1_1.dat: no such file, and it is one of the catalogue's 8 chunks"),
    ],
)
def test_the_last_chunks_of_a_text_catalogue_are_missed(finder, lost, said, tmp_path):
    options = finder(tmp_path)[1]
    for path in tmp_path.glob(lost):
        path.unlink()
    with pytest.raises(AvismError, match=said):
        avism_cli.convert_particles(tmp_path, tmp_path / "run", **options)


@needs_real_data
def test_a_catalogue_from_before_the_first_halo_is_named(tmp_path):
    with pytest.raises(AvismError, match="has found no haloes"):
        avism_cli.convert_particles(REAL / "arepo/fof_subhalo_tab_000.hdf5", tmp_path)


def test_the_epoch_is_taken_from_a_column(cases, tmp_path):
    assert loaded(avism_cli.convert_particles(cases / "hlist_0.50000.list", tmp_path / "run"))[1].redshift == 1
    refuses("4 epochs", "convert", "particles", cases / "tree_0_0_0.dat", tmp_path / "no")
    snapshot = loaded(avism_cli.convert_particles(cases / "tree_0_0_0.dat", tmp_path / "one", redshift=0.25))[1]
    assert (snapshot.redshift, len(snapshot.particles)) == (0.25, 3000)
    with pytest.raises(AvismError, match="2 snapshots"):
        avism_cli.convert_particles({"pos": POSITION, "SnapNum": IS_SUBHALO}, tmp_path / "no")


def test_columns_that_the_user_picks_get_the_finders_units(cases, tmp_path, caplog):
    for name, options, count in [
        ("haloes.properties", {"position": "Xc,Yc,Zc", "velocity": "VXc,VYc,VZc"}, 3000),
        ("SubSnap_040.0.hdf5", {"position": "ComovingMostBoundPosition", "box": 100, "hubble": H}, 3000),
        ("fof_subhalo_tab_010.0.hdf5", {"position": "GroupPos", "mass": "GroupMass"}, 4000),
    ]:
        config, snapshot = loaded(avism_cli.convert_particles(cases / name, tmp_path / name, **options))
        assert config.box == pytest.approx(100 / H) and config.periodic and len(snapshot.particles) == count
        assert snapshot.redshift == (count == 3000) and 1e12 / H <= snapshot.particles.mass.min() < 1.01e12 / H
    config = loaded(avism_cli.convert_particles(cases / "snap.z0.000.AHF_halos", tmp_path, position="6-8", hubble=H))[0]
    assert config.box == pytest.approx(143, abs=0.2) and "--length-unit" in warnings_in(caplog)


def test_keys_that_are_not_understood_and_odd_boxes_are_named(tmp_path, caplog):
    with h5py.File(tmp_path / "table.h5", "w") as file:
        file["pos"] = 1000 * POSITION
        file.create_group("Run").attrs.update(ExpansionFactor=0.5, HubbleConstant=70.0, DistanceUnit="kpc/h", Seed=1)
    avism_cli.convert_particles(tmp_path / "table.h5", tmp_path / "run")
    said = warnings_in(caplog)
    assert all(word in said for word in ("ExpansionFactor", "HubbleConstant", "DistanceUnit", "no simulation"))
    assert "Seed" not in said


def test_a_cube_has_the_universe_of_its_header(cases, tmp_path, caplog):
    options = {"axes": "xyz", "box": 100, "length_unit": "mpc/h", "overwrite": True}
    config, snapshot = loaded(avism_cli.convert_grid(cases / "cube.hdf5", tmp_path, **options))
    assert (config.box, config.hubble, config.omega_matter, snapshot.redshift) == pytest.approx((100 / H, H, 0.25, 1))
    config, snapshot = loaded(avism_cli.convert_grid(cases / "cube.hdf5", tmp_path, redshift=0.0, **options))
    assert snapshot.redshift == 0 and "overrides the file's 1" in warnings_in(caplog)
    with pytest.raises(AvismError, match=r"numpy.load\(FILE\)\[0\]"):
        avism_cli.convert_grid(cases / "stack.npy", tmp_path, **options)


@pytest.mark.parametrize(("name", "share"), [("lost_column", 0.04), ("lost_octant", 0.125)])
def test_a_missing_block_is_named_and_masked(name, share, cases, tmp_path, caplog):
    config, snapshot = loaded(avism_cli.convert_particles(cases / f"{name}.list", tmp_path))
    assert not config.periodic and 1 - snapshot.mask.mean() == pytest.approx(share, rel=0.15)
    assert not snapshot.mask[-4:, -4:, -4:].any() and snapshot.mask[4:20, 4:20, 4:20].all()
    assert float(warnings_in(caplog).split()[0]) == pytest.approx(40000 * share, rel=0.1)


def test_empty_voids_are_no_missing_blocks(random):
    for radius in (8, 15, 25):
        position, centres = random.uniform(-50, 50, (3, 100000)), random.uniform(-50, 50, (6, 3, 1))
        outside = (np.linalg.norm((position - centres + 50) % 100 - 50, axis=1) > radius).all(axis=0)
        assert find_gaps(position[:, outside], None, 100) == []


@needs_real_data
def test_sparse_real_haloes_have_no_missing_blocks():
    rows = np.loadtxt(REAL / "pinocchio-L128-z0.txt")
    for count in (1000, 3000, len(rows)):
        assert find_gaps(rows[np.argsort(-rows[:, 1])[:count], 5:8].T - 64, None, 128) == []


@needs_real_data
@pytest.mark.parametrize(
    ("haloes", "snapshot"),
    [
        ("arepo/fof_subhalo_tab_001.hdf5", "arepo/snap_001.hdf5"),
        ("arepo/fof_subhalo_tab_002.hdf5", "arepo/snap_002.hdf5"),
        ("swift/fof_output_0001.hdf5", "swift/snap_0001.hdf5"),
    ],
)
def test_real_haloes_lie_on_the_peaks_of_their_snapshot_and_move_with_them(haloes, snapshot, tmp_path):
    from scipy.spatial import cKDTree

    config, found = loaded(avism_cli.convert_particles(REAL / haloes, tmp_path / "haloes"))
    expected, matter = loaded(avism_cli.convert_snapshot(REAL / snapshot, tmp_path / "matter"))
    assert (config.box, found.redshift) == pytest.approx((expected.box, matter.redshift), abs=1e-4) and config.periodic
    tree = cKDTree((matter.particles.position.T.astype(float) + config.box / 2) % config.box, boxsize=config.box)
    distance, nearest = tree.query((found.particles.position.T + config.box / 2) % config.box, 20)
    anywhere = tree.query(np.random.default_rng(0).uniform(0, config.box, (1000, 3)), 3)[0]
    assert (np.median(anywhere[:, 2]) / np.median(distance[:50, 2])) ** 3 > 10  # for the heaviest
    if "arepo" in haloes:
        own, around = found.particles.velocity.ravel(), matter.particles.velocity[:, nearest].mean(axis=2).ravel()
        assert own @ around / (own @ own) == pytest.approx(1, abs=0.15)


def test_a_truncated_table_and_randoms_with_their_own_column(cases, tmp_path, caplog):
    ra, dec, z = files.cone(20000, 25, 2)
    galaxies = Table.read(cases / "cut_short.vot")
    galaxies.rename_column("z", "Z_REAL")
    avism_cli.convert_survey(
        galaxies, tmp_path / "a", redshift="Z_REAL", randoms={"RA": ra, "DEC": dec, "Z": z}, cells=16
    )
    assert "its own 'RA,DEC,Z' are used" in caplog.text and not warnings_in(caplog)
    avism_cli.convert_survey(cases / "cut_short.vot", tmp_path / "b", cells=16)
    assert "the server cut this table short" in warnings_in(caplog)


def test_tables_of_mocks_are_paired_by_their_sources(tmp_path):
    for seed in (1, 2, 10):
        (tmp_path / f"seed{seed}").mkdir()
        position = lumpy_particles(np.random.default_rng(seed))[:3].T
        for name in ("gal", "other"):
            np.savetxt(tmp_path / f"seed{seed}/{name}.csv", position, delimiter=",", header="x,y,z")
    tables = [tmp_path / f"seed{seed}/gal.csv" for seed in (1, 2, 10)]
    avism_cli.run(avism_cli.convert_particles(tables, tmp_path / "run", each=True, box=80))
    for name, given in [("own", []), ("gal", sorted(tables)), ("other", sorted(tmp_path.glob("*/other.csv")))]:
        succeeds("correlate", "run", *given, "--snapshots", "all", "--shells", 4, "-o", f"{name}.fits", cwd=tmp_path)
        xi0 = Table.read(tmp_path / f"{name}.fits", hdu=1)["xi0"]
        np.testing.assert_allclose(xi0, Table.read(tmp_path / "own.fits", hdu=1)["xi0"], atol=1e-3)
    assert xi0[0] < -0.5


@pytest.mark.parametrize("large", [False, True])
def test_a_result_is_stale_by_its_inputs_content_and_not_by_its_time(large, columns, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(record, "_LARGE", 1000)
        monkeypatch.setattr(record, "_PIECE", 4)
    avism_cli.run(avism_cli.convert_particles({"pos": columns[:3].T}, tmp_path / "run", box=80))
    copy = shutil.copytree(tmp_path / "run", tmp_path / "copy", copy_function=shutil.copyfile)
    assert avism_cli.correlate(copy)["xi0"].tolist() == avism_cli.correlate(tmp_path / "run")["xi0"].tolist()
    before = (copy / "output_files/voids00001").stat().st_mtime_ns
    avism_cli.run(copy / "config/voids.dat", resume=True)
    assert (copy / "output_files/voids00001").stat().st_mtime_ns == before
    with (copy / "input_data/bin_file_part00001").open("r+b") as file:
        file.seek(104)
        file.write(np.float32(1.25).tobytes())
    with pytest.raises(AvismError, match="has changed since the run"):
        avism_cli.correlate(copy)


@needs_real_data
def test_two_kinds_of_particle_are_joined(tmp_path):
    kinds = [f"{REAL}/swift/snap_0001.hdf5:PartType{kind}" for kind in (0, 1)]
    config, snapshot = loaded(avism_cli.convert_particles(kinds, tmp_path))
    omega = snapshot.particles.mass.sum(dtype=float) / config.box**3 / (2.77537e11 * config.hubble**2)
    assert len(snapshot.particles) == 16000 and omega == pytest.approx(0.3089, rel=0.01)


def test_a_carriage_return_in_a_name_stays_in_its_cell(columns, tmp_path):
    found = avism_cli.find_voids_in_particles(columns[:3].T, box=80, cells=16, periodic=True)
    table = {"pos": np.zeros((2, 3)), "name": np.array(["a\r=1+1", "b"])}
    avism_cli.members_of_table(found, table, tmp_path / "members.csv", name="name")
    with (tmp_path / "members.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert len(rows) == 3 and "a\r=1+1" in rows[1]
