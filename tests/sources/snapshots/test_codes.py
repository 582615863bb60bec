"""Snapshots of codes outside Gadget's family, and AbacusSummit's haloes."""

import re
import shutil
import struct
import tracemalloc

import numpy as np
import pytest
from support import (
    LIGHT_SPEED,
    REAL,
    ROOT,
    WITHOUT,
    finished,
    load,
    needs_real_data,
    refuses,
    succeeds,
    warnings_in,
    write,
)
from writers import simulation_files as codes
from writers.run_folders import configure
from writers.simulation_files import BOX, CRITICAL, HUBBLE, OMEGA, REDSHIFT, universe

import avism_cli
from avism_cli import AvismError
from avism_cli.runfolder.config_text import read_config
from avism_cli.sources import snapshots

ABACUS = REAL / "abacus"
WRITERS = {
    "MP-Gadget": codes.bigfile,
    "FastPM": lambda path, truth: codes.bigfile(path, truth, peculiar=1),
    "PKDGRAV3": codes.pkdgrav,
    "Tipsy": codes.tipsy,
    "Nyx": codes.nyx_with_particles,
}


def stored_grid(folder, cells, number=1):
    """Delta, vx, vy and vz, indexed [x, y, z]."""
    raw = np.fromfile(folder / f"input_data/bin_file_grid{number:05d}", "<f4")
    return raw[3:].reshape(4, -1)[:, 1:-1].reshape(4, cells, cells, cells).transpose(0, 3, 2, 1)


@pytest.mark.parametrize("code", WRITERS)
def test_a_snapshot_gives_back_its_universe(tmp_path, code, caplog):
    caplog.set_level("INFO", "avism")
    truth = universe()
    avism_cli.convert_snapshot(WRITERS[code](tmp_path / "out/snap", truth), tmp_path, method="avism")
    config, snapshot = load(tmp_path)
    found = config.box, config.hubble, config.omega_matter, snapshot.redshift
    assert found == pytest.approx((BOX, HUBBLE, OMEGA, REDSHIFT), rel=2e-4)
    assert config.periodic and config.coarse_size == (16,) * 3
    np.testing.assert_allclose(snapshot.particles.position, truth.position - BOX / 2, atol=1e-3)
    np.testing.assert_allclose(snapshot.particles.velocity * LIGHT_SPEED, truth.velocity, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(snapshot.particles.mass, truth.mass, rtol=1e-3)
    assert not warnings_in(caplog)


@pytest.mark.parametrize("code", ["MP-Gadget", "PKDGRAV3"])
def test_members_places_a_snapshot_as_the_converter_did(tmp_path, code):
    truth = universe()
    path = WRITERS[code](tmp_path / "out/snap", truth)
    avism_cli.run(
        avism_cli.convert_snapshot(path, tmp_path, cells=16, method="avism"), settings={"centre_threshold": -0.1}
    )
    labels = avism_cli.members_of_table(tmp_path, path)["void_level_0"]
    cells = (truth.position / BOX * 16).astype(int)
    assert labels.any() and (labels == avism_cli.Output(tmp_path).map(0).labels[tuple(cells)]).all()


def test_a_folder_of_snapshots_is_a_series_without_its_halo_catalogues(tmp_path):
    for number, redshift in [(2, 1.0), (4, 0.0)]:
        codes.bigfile(tmp_path / f"out/PART_00{number}", universe(redshift=redshift))
    (codes.bigfile(tmp_path / "out/PIG_004", universe()) / "FOFGroups").mkdir()
    succeeds("convert", "snapshot", "out", "run", cwd=tmp_path)
    config = read_config(tmp_path / "run/config/voids.dat")
    assert (config.first, config.last, config.every) == (2, 4, 2)
    heads = [(tmp_path / f"run/input_data/bin_file_part0000{number}").read_bytes()[4:16] for number in (2, 4)]
    assert [struct.unpack("<qf", head) for head in heads] == [(4096, 1.0), (4096, 0.0)]
    refuses("halo catalogue", "convert", "snapshot", "out/PIG_004", "other", cwd=tmp_path)


@pytest.mark.parametrize(("stated", "ratio"), [(0, 1.0), (1, 0.5)])
def test_the_velocities_are_held_against_linear_theory(tmp_path, caplog, stated, ratio):
    caplog.set_level("INFO", "avism")
    truth = universe(32)
    avism_cli.convert_snapshot(codes.bigfile(tmp_path / "snap", truth, UsePeculiarVelocity=[stated]), tmp_path)
    found = float(re.search(r"waves have ([\d.]+) times", caplog.text)[1])
    assert found == pytest.approx(ratio, abs=0.01)
    assert ("check the unit of velocity" in warnings_in(caplog)) == bool(stated)


def test_faults_are_refused_and_leave_no_run(tmp_path):
    truth, half = universe(), universe()
    half.position[0] /= 2
    cut, nan = codes.bigfile(tmp_path / "cut", truth), universe()
    write(cut / "1/Velocity/000001", bytes(12))
    nan.velocity[1, 2000] = np.nan
    codes.tipsy(tmp_path / "bare/snap", truth).with_name("run.param").unlink()
    whole, ones = codes.bigfile(tmp_path / "whole", truth), np.ones((4, 8, 8, 8))
    for path, options, words in [
        (cut, {}, "1/Velocity/000001 is missing or cut off"),
        (codes.bigfile(tmp_path / "half", half), {}, "of the box is empty"),
        (codes.bigfile(tmp_path / "nan", nan), {}, "velocity is not finite"),
        (tmp_path / "bare/snap", {}, "states no units.*dKpcUnit"),
        (whole, {"part_type": "gas"}, "no gas"),
        (whole, {"hubble": 0.6}, "h is 0.7 in the file but 0.6"),
        (whole, {"box": 100}, "state a box of 400"),
        ([whole, codes.bigfile(tmp_path / "other", universe(redshift=0), Omega0=[0.2])], {}, "its Omega_m is 0.2"),
        (codes.nyx(tmp_path / "flat", ones[..., 0], dimensions=2), {"part_type": "gas"}, "has 2 dimensions"),
        (codes.nyx(tmp_path / "static", ones, cosmological=False), {"part_type": "gas"}, "not cosmological"),
        (codes.nyx(tmp_path / "gas", ones), {}, "Nyx output has no dark matter"),
    ]:
        with pytest.raises(AvismError, match=words):
            avism_cli.convert_snapshot(path, tmp_path / "run", **options)
        assert not [path for path in (tmp_path / "run").rglob("*") if path.is_file()]


def test_a_file_of_a_known_kind_is_never_taken_for_another(tmp_path):
    codes.pkdgrav(tmp_path / "simu_arepo/snap_001.hdf5", universe())
    refuses("PKDGRAV3", cwd=configure(tmp_path, kind="hdf5", box=BOX, hubble=HUBBLE))
    write(tmp_path / "haloes.asdf", b"#ASDF 1.0.0\n1 2 3\n")
    refuses("ASDF", "convert", "particles", "haloes.asdf", "run", cwd=tmp_path)


def test_any_file_of_a_snapshot_stands_for_it(tmp_path):
    snapshot = codes.bigfile(tmp_path / "PART_001", universe())
    ramses, enzo = write(tmp_path / "output_00007/info_00007.txt", b"ncpu"), write(tmp_path / "DD0003/data0003", b"")
    write(enzo.with_suffix(".hierarchy"), b"")
    for part, whole in [
        (snapshot / "1", snapshot),
        (snapshot / "1/Position/000001", snapshot),
        (write(ramses.with_name("part_00007.out00002"), b""), ramses),
        (ramses.parent, ramses),
        (write(enzo.with_suffix(".cpu0001"), b""), enzo),
        (enzo.parent, enzo),
    ]:
        assert [path for _, path in snapshots.find(part)] == [whole]
    assert snapshots.find(write(snapshot / "haloes.csv", b"x,y,z")) == []
    write(tmp_path / "z0.5/halo_info/halo_info_000.asdf", b"#ASDF")
    refuses("avism convert particles", "convert", "snapshot", "z0.5/halo_info", "run", cwd=tmp_path)


def test_a_missing_library_is_named_with_its_extra(tmp_path):
    codes.tipsy(tmp_path / "snap", universe())
    refuses("pip install '.[yt]'", "yt", "convert", "snapshot", "snap", "run", cwd=tmp_path, command=WITHOUT)
    write(tmp_path / "z0.5/halo_info/halo_info_000.asdf", b"#ASDF")
    refuses("'.[abacus]'", "abacusnbody", "convert", "particles", "z0.5", "run", cwd=tmp_path, command=WITHOUT)


def test_memory_does_not_grow_with_the_particles(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots.bigfile, "BATCH", 2**13)
    peaks = []
    for side in (48, 48, 96):  # the first conversion also imports modules
        path = codes.bigfile(tmp_path / f"snap{side}", universe(side))
        tracemalloc.start()
        avism_cli.convert_snapshot(path, tmp_path / "run", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_nyx_gas_keeps_its_peculiar_velocities(tmp_path, fields):
    fields[1:] *= 14  # as fast as linear theory has it in this universe
    density = (1 + fields[0].astype(float)) * 0.05 * CRITICAL
    codes.nyx(tmp_path / "plt00007", [density, *(density * fields[1:])])
    succeeds("convert", "snapshot", "plt00007", "run", "--part-type", "gas", cwd=tmp_path)
    assert read_config(tmp_path / "run/config/voids.dat").box == pytest.approx(BOX)
    np.testing.assert_allclose(stored_grid(tmp_path / "run", 24, 7), fields, atol=1e-4, rtol=1e-5)
    avism_cli.run(tmp_path / "run/config/voids.dat")
    assert avism_cli.Output(tmp_path / "run").map(0).labels.any()


@pytest.mark.parametrize("cells", [8, 12, 16])
def test_refined_gas_of_an_open_data_set_keeps_its_mass_and_momentum(tmp_path, random, cells):
    import yt

    values = random.uniform(1, 2, (2, 4, 8, 8, 8))
    values[0, 0, 0, 0, 0] = 1000  # so that the long waves are not linear, and may have any velocity
    grids = [
        {"left_edge": [low] * 3, "right_edge": [1 - low] * 3, "level": level, "dimensions": [8] * 3}
        | {("gas", "density"): (values[level, 0] * 1e-30, "g/cm**3")}
        | {("gas", f"velocity_{axis}"): (values[level, index], "km/s") for index, axis in enumerate("xyz", 1)}
        for level, low in enumerate([0.0, 0.25])
    ]
    data_set = yt.load_amr_grids(grids, [8] * 3, length_unit=(50, "Mpc"))
    vars(data_set).update(cosmological_simulation=1, current_redshift=1.0, hubble_constant=0.7, omega_matter=0.3)
    assert read_config(avism_cli.convert_snapshot(data_set, tmp_path, part_type="gas", cells=cells)).box == 100

    fine = np.kron(values[0], np.ones((1, 6, 6, 6)))
    fine[:, 12:36, 12:36, 12:36] = np.kron(values[1], np.ones((1, 3, 3, 3)))
    fine[1:] *= fine[0]
    mass, *momenta = fine.reshape(4, *[cells, 48 // cells] * 3).sum(axis=(2, 4, 6))
    np.testing.assert_allclose(stored_grid(tmp_path, cells), [mass / mass.mean() - 1, *(momenta / mass)], atol=1e-6)


def test_the_docs_list_every_format_with_its_extra():
    table = (ROOT / "docs/formats.md").read_text().partition("| format | codes | extra |")[2].partition("\n\n")[0]
    rows = [[cell.strip(" `") for cell in row.split("|")] for row in table.splitlines()[2:]]
    modules = [code.__name__.rpartition(".")[2] for code in snapshots.CODES[1:]]
    assert len(rows) == len(modules) and all(name in row[1].lower() for name, row in zip(modules, rows, strict=True))
    assert [row[3] for row in rows] == [name if name in ("abacus", "yt") else "none" for name in modules]


@needs_real_data
@pytest.mark.parametrize(
    ("part", "count"),
    [("", 262144), ("slices/z0.000/L0_pack9", 262144), ("halos/z0.000/halo_rv_A", None), ("halos", None)],
)
def test_abacus_particles_make_up_the_matter_of_the_box(tmp_path, part, count):
    avism_cli.convert_snapshot(ABACUS / part, tmp_path)
    config, snapshot = load(tmp_path)
    assert config.box == pytest.approx(47.506, abs=1e-3) and snapshot.redshift == 0
    assert len(snapshot.particles) == (count or pytest.approx(262144 * (0.03 if "A" in part else 0.1), rel=0.03))
    assert snapshot.particles.mass.sum(dtype=float) == pytest.approx(262144 * 16155578073, rel=1e-6)


@needs_real_data
def test_abacus_haloes_are_the_same_by_command_and_from_the_library(tmp_path):
    from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog

    haloes = CompaSOHaloCatalog(ABACUS / "halos/z0.000", cleaned=False).halos
    succeeds("convert", "particles", ABACUS / "halos/z0.000", tmp_path / "command")
    output = finished(avism_cli.convert_particles, haloes, tmp_path / "python")
    for name in ("command", "python"):
        config, snapshot = load(tmp_path / name)
        assert config.box == pytest.approx(47.506, abs=1e-3) and config.periodic and len(snapshot.particles) == 381
        offset = snapshot.particles.position.T - haloes["x_L2com"] / 0.6736
        np.testing.assert_allclose((offset + 1) % config.box, 1, atol=1e-4)
        np.testing.assert_allclose(snapshot.particles.velocity.T * LIGHT_SPEED, haloes["v_L2com"], rtol=1e-5)
        np.testing.assert_allclose(snapshot.particles.mass, haloes["N"] * 16155578073.0, rtol=1e-5)
    expected = avism_cli.members(output, np.array(haloes["x_L2com"]) / 0.6736)[:, 0]
    assert (avism_cli.members_of_table(output, ABACUS / "halos/z0.000")["void_level_0"] == expected).all()


@needs_real_data
def test_a_missing_slab_is_refused(tmp_path):
    for slab in (ABACUS / "slices/z0.000").glob("*/slab00[01]*"):
        shutil.copyfile(slab, write(tmp_path / "z0.000" / slab.parent.name / slab.name, b""))
    with pytest.raises(AvismError, match="of the 262144 particles"):
        avism_cli.convert_snapshot(tmp_path / "z0.000", tmp_path / "run")
