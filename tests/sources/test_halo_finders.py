"""Halo catalogues as their finders write them, and tables with parts that are missing."""

import logging

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import REAL, load, needs_real_data, refuses, warnings_in
from writers import catalogue_files as files
from writers.finder_files import (
    COUNT,
    IS_SUBHALO,
    MASS,
    POSITION,
    VELOCITY,
    H,
    ahf,
    ahf_with_its_log,
    comoving_velociraptor,
    hbt,
    hbt_of_swift,
    packed_rockstar,
    parents,
    rockstar,
    soap,
    subfind,
    trees,
    velociraptor,
)

import avism_cli
from avism_cli import AvismError
from avism_cli.survey.filling import FilledRegion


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
    return load(config_path.parents[1])


FINDERS = [rockstar, packed_rockstar, parents, trees, ahf, ahf_with_its_log, velociraptor, comoving_velociraptor]


@pytest.mark.parametrize("finder", [*FINDERS, hbt, hbt_of_swift, soap, subfind])
def test_a_finders_catalogue_gives_its_haloes(finder, tmp_path, caplog):
    (tmp_path / "in").mkdir()
    path, options = finder(tmp_path / "in")
    for subhaloes in (False, True):
        config_path = avism_cli.convert_particles(
            path, tmp_path / "run", subhaloes=subhaloes, overwrite=True, periodic=True, **options
        )
        (config, snapshot), rows = loaded(config_path), ~IS_SUBHALO | subhaloes
        assert (config.box, config.hubble, config.omega_matter) == pytest.approx((100 / H, H, 0.3))
        assert config.periodic and snapshot.redshift == 1
        np.testing.assert_allclose(snapshot.particles.position.T, (POSITION[rows] - 50) / H, atol=1e-4)
        np.testing.assert_allclose(snapshot.particles.velocity.T * 299792.458, VELOCITY[rows], atol=1e-3)
        np.testing.assert_allclose(snapshot.particles.mass, MASS[rows] / H, rtol=1e-6)
    assert "with subhaloes" in caplog.text and "without subhaloes" in caplog.text
    of_empty_chunk = "is empty; unless that rank of AHF found no halo, copy it again"
    warnings = {line.partition(": ")[2] for line in warnings_in(caplog).splitlines()}
    assert warnings == ({of_empty_chunk} if finder in (ahf, ahf_with_its_log) else set())
    avism_cli.run(config_path)
    if finder is trees:
        with pytest.raises(AvismError, match="2 epochs"):
            avism_cli.correlate(tmp_path / "run", path)
        return
    own, again = (avism_cli.correlate(tmp_path / "run", table, shells=3) for table in (None, path))
    for name in ("xi0", "radial_velocity"):
        np.testing.assert_allclose(again[name], own[name], rtol=1e-3)
    assert len(avism_cli.members_of_table(tmp_path / "run", path)) == COUNT


@pytest.mark.parametrize(
    ("finder", "asked"), [(ahf, "give `hubble` and `omega_matter` and either"), (hbt, "give `hubble`.")]
)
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


def test_columns_that_the_user_picks_get_the_finders_units(cases, tmp_path):
    for name, options, count in [
        ("haloes.properties", {"position": "Xc,Yc,Zc", "velocity": "VXc,VYc,VZc"}, 3000),
        ("SubSnap_040.0.hdf5", {"position": "ComovingMostBoundPosition", "box": 100, "hubble": H}, 3000),
        ("fof_subhalo_tab_010.0.hdf5", {"position": "GroupPos", "mass": "GroupMass"}, 4000),
    ]:
        config, snapshot = loaded(avism_cli.convert_particles(cases / name, tmp_path / name, periodic=True, **options))
        assert config.box == pytest.approx(100 / H) and config.periodic and len(snapshot.particles) == count
        assert snapshot.redshift == (count == 3000) and 1e12 / H <= snapshot.particles.mass.min() < 1.01e12 / H
    path = avism_cli.convert_particles(
        cases / "snap.z0.000.AHF_halos", tmp_path, position="6-8", hubble=H, periodic=False
    )
    assert loaded(path)[0].box == pytest.approx(143, abs=0.2)


def test_keys_that_are_not_understood_and_odd_boxes_are_named(tmp_path):
    with h5py.File(tmp_path / "table.h5", "w") as file:
        file["pos"] = 1000 * POSITION
        file.create_group("Run").attrs.update(ExpansionFactor=0.5, HubbleConstant=70.0, DistanceUnit="kpc/h", Seed=1)
    with pytest.raises(AvismError) as error:
        avism_cli.convert_particles(tmp_path / "table.h5", tmp_path / "run")
    said = str(error.value)
    assert all(word in said for word in ("ExpansionFactor", "HubbleConstant", "DistanceUnit"))
    assert "Seed" not in said and "A periodic box also needs `box`" in said
    with pytest.raises(AvismError, match="no simulation"):
        avism_cli.convert_particles(
            tmp_path / "table.h5", tmp_path / "run", length_unit="mpc", periodic=False, hubble=0.7, redshift=1
        )


def test_a_cube_has_the_universe_of_its_header(cases, tmp_path, caplog):
    options = {"axes": "xyz", "box": 100, "length_unit": "mpc/h", "overwrite": True}
    config, snapshot = loaded(avism_cli.convert_grid(cases / "cube.hdf5", tmp_path, periodic=True, **options))
    assert (config.box, config.hubble, config.omega_matter, snapshot.redshift) == pytest.approx((100 / H, H, 0.25, 1))
    with pytest.raises(AvismError, match="the redshift is 1 in the file but 0"):
        avism_cli.convert_grid(cases / "cube.hdf5", tmp_path, redshift=0.0, periodic=True, **options)
    with pytest.raises(AvismError, match=r"numpy.load\(FILE\)\[0\]"):
        avism_cli.convert_grid(cases / "stack.npy", tmp_path, hubble=H, periodic=True, **options)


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
        assert FilledRegion(position[:, outside], 100).find_gaps() == []


@needs_real_data
def test_sparse_real_haloes_have_no_missing_blocks():
    rows = np.loadtxt(REAL / "pinocchio-L128-z0.txt")
    for count in (1000, 3000, len(rows)):
        assert FilledRegion(rows[np.argsort(-rows[:, 1])[:count], 5:8].T - 64, 128).find_gaps() == []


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
    assert "redshift from 'RA,DEC,Z'" in caplog.text and not warnings_in(caplog)
    with pytest.raises(AvismError, match="the server cut this table short"):
        avism_cli.convert_survey(cases / "cut_short.vot", tmp_path / "b", cells=16)
