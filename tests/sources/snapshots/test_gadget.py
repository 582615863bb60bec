"""Gadget's binary formats, and `convert snapshot`."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BOX,
    HUBBLE,
    LIGHT_SPEED,
    REAL,
    assert_same_fields,
    load,
    needs_real_data,
    refuses,
    run,
    succeeds,
    write,
)
from writers.run_folders import configure, gadget, hdf5_run, particle_run

import avism_cli
from avism_cli import AvismError, Output, convert_snapshot
from avism_cli.runfolder.linked import _pieces

FORMS = [
    {},
    {"labelled": True, "order": ">"},
    {"files": 3, "width": 8, "order": ">"},
    {"files": 2, "labelled": True, "gadget4": True},
    {"per_mpc": HUBBLE},
]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_every_binary_form_gives_the_fields_of_the_particle_file(form, tmp_path, columns):
    run(particle_run(tmp_path / "binary", columns, redshift=1, coarse_size=(20,) * 3, neighbours=32))
    given = ["--hubble", HUBBLE, "--omega-matter", 0.31] * ("gadget4" in form)
    succeeds(
        "convert",
        "snapshot",
        gadget(tmp_path / "far/any name.dat", columns, **form),
        tmp_path / "run",
        "--method",
        "avism",
        *given,
    )
    assert sum(path.lstat().st_size for path in (tmp_path / "run").rglob("*") if not path.is_dir()) < 10000
    run(tmp_path / "run")
    ours, expected = Output(tmp_path / "run"), Output(tmp_path / "binary")
    assert_same_fields(ours, expected)
    assert ours.redshift == 1 and ours.level().mean_density == pytest.approx(expected.level().mean_density, rel=1e-5)


def test_a_series_keeps_its_numbers_or_is_numbered_by_time(tmp_path, columns):
    for number, redshift, files in [(10, 2.0, 1), (20, 1.0, 2), (30, 0.0, 3)]:
        gadget(tmp_path / f"sim/snapdir_{number:03d}/s_{number:03d}", columns, redshift, files)
    write(tmp_path / "sim/parameters.txt", b"BoxSize 80")
    assert list(avism_cli.run(convert_snapshot(tmp_path / "sim", tmp_path / "a"))) == [10, 20, 30]
    early = gadget(tmp_path / "start", columns, 9.0)
    avism_cli.run(convert_snapshot([tmp_path / "sim/snapdir_030/s_030", early], tmp_path / "b"))
    assert [Output(tmp_path / "b", number).redshift for number in (1, 2)] == [9, 0]
    early.unlink()
    refuses("which is gone", "check", tmp_path / "b/config/voids.dat")


def test_options_override_the_header(tmp_path, columns):
    path = hdf5_run(tmp_path / "sim", columns) / "simu_arepo/snap_001.hdf5"
    run(convert_snapshot(path, tmp_path / "a", omega_matter=0.3, cells=20).parents[1])
    done = succeeds(
        "convert", "snapshot", path, tmp_path / "b", "--hubble", HUBBLE / 2, "--cells", 20, "--omega-matter", 0.3
    )
    assert "h is 0.678 in the file" in done.stderr and "the option overrides" in done.stderr
    run(tmp_path / "b")
    assert Output(tmp_path / "b").level().box == pytest.approx(2 * BOX)
    np.testing.assert_allclose(Output(tmp_path / "b").map().delta, Output(tmp_path / "a").map().delta, atol=1e-3)
    refuses("positions reach", "convert", "snapshot", path, tmp_path / "c", "--box", 80, "--omega-matter", 0.3)


def test_no_snapshot_is_ever_replaced(tmp_path, columns):
    own = hdf5_run(tmp_path, columns) / "simu_arepo/snap_001.hdf5"
    other, before = gadget(tmp_path / "other/s_1", columns), own.read_bytes()
    refuses("never replaced", "convert", "snapshot", other, tmp_path, "--force")
    succeeds("convert", "snapshot", own, tmp_path, "--force", "--omega-matter", 0.3)
    assert own.read_bytes() == before and len(run(tmp_path)) == 2


def test_pieces_end_where_compressed_chunks_do():
    assert _pieces(slice(5, 2**21 + 9), 2**20) == [slice(5, 2**20), slice(2**20, 2**21), slice(2**21, 2**21 + 9)]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from([{}, FORMS[1], {"gadget4": True}]), st.integers(0, 2000), st.binary(min_size=1, max_size=8))
def test_a_cut_or_altered_file_raises_only_our_error(tmp_path_factory, form, place, noise):
    folder = configure(tmp_path_factory.getbasetemp() / "gadget", kind="hdf5")
    path = gadget(folder / "simu_arepo/snap_001", np.ones((7, 21)), **form)
    raw = path.read_bytes()
    for start in (place % 200, place % len(raw)):
        write(path, raw[:start] + noise + raw[start + len(noise) :])
        with suppress(AvismError):
            particles = load(folder)[1].particles
            assert np.isfinite(particles.columns).all() and len(particles) <= 26
        with suppress(AvismError):
            convert_snapshot(path, folder / "run", overwrite=True)
            assert not list(folder.glob("run/input_data/bin_file*"))  # it is linked, and never copied through yt
        write(path, raw[:start])
        with pytest.raises(AvismError):
            load(folder)


@needs_real_data
@pytest.mark.parametrize(("part_type", "omega"), [("dm", 0.26), ("gas", 0.04)])
def test_real_initial_conditions_give_back_omega_and_linear_theory(part_type, omega, tmp_path):
    path = REAL / "gadget2-lcdm-gas-ics.dat"
    refuses(["--box", "--hubble", "--omega-matter"], "convert", "snapshot", path, tmp_path)
    config = convert_snapshot(path, tmp_path, part_type=part_type, box=50000, hubble=0.7, omega_matter=0.3)
    avism_cli.run(config, method="isotropic")
    output = Output(tmp_path)
    assert output.level().mean_density / 11**3 / (2.775e11 * 0.7**2) == pytest.approx(omega, rel=2e-3)
    delta, divergence = (
        np.fft.fftn(field)[:3, :3, :3].ravel()[1:] for field in (output.map().delta, output.map().divergence)
    )
    rate = 70 * (0.3 * 11**3 + 0.7) ** 0.5 / 11 / LIGHT_SPEED  # a H f, with f = 1
    assert -np.vdot(delta, divergence).real / np.vdot(delta, delta).real == pytest.approx(rate, rel=0.15)
