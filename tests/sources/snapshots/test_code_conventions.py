"""Snapshots with the peculiarities of their own programs."""

import logging

import numpy as np
import pytest
from support import needs_real_data
from writers import format_files

import avism_cli
from avism_cli import AvismError
from avism_cli.model.errors import library_errors
from avism_cli.model.inputs import Share
from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.inputs import open_snapshot
from avism_cli.survey.mangle import read_polygons


def converted(path, folder):
    config = read_config(avism_cli.convert_snapshot(path, folder))
    particles = open_snapshot(config, folder, config.first).load(Share()).particles
    omega = particles.mass.sum(dtype=float) / config.box**3 / (2.77537e11 * config.hubble**2)
    return len(particles), omega, 299792.458 * particles.velocity.std()


@pytest.mark.parametrize(
    ("case", "path", "omega", "speed"),
    [
        ("pkdgrav_files", ".", 0.3, None),
        ("pkdgrav_files", "run.00100.2", 0.3, None),
        ("pkdgrav_files_mixed", "run.00100.0", 0.3, None),
        ("mpgadget_ics", "IC", 0.3, 40),
        ("ramses_old_stars", "output_00001", 0.255, None),
        ("tipsy_mass_unit", "run.00100", 0.3, 300),
        ("tipsy_double_positions", "run.00100", 0.3, 300),
    ],
)
def test_a_snapshot_has_its_particles_mass_and_velocities(case, path, omega, speed, tmp_path):
    (tmp_path / "in").mkdir()
    getattr(format_files, case)(tmp_path / "in")
    found = converted(tmp_path / "in" / path, tmp_path / "run")
    assert found == pytest.approx((4096, omega, speed or found[2]), rel=0.015)


@pytest.mark.parametrize(
    ("case", "path", "words"),
    [
        ("fastpm_light_cone", "usmesh", "light cone"),
        ("art_dark_matter", "PMcrs0a1.000.DAT", "velocities of N-body ART"),
    ],
)
def test_what_cannot_be_read_is_named(case, path, words, tmp_path):
    getattr(format_files, case)(tmp_path)
    with pytest.raises(AvismError, match=words):
        avism_cli.convert_snapshot(tmp_path / path, tmp_path / "run")


def test_a_missing_last_file_of_pkdgrav_is_named(tmp_path):
    format_files.pkdgrav_files(tmp_path)
    (tmp_path / "run.00100.3").unlink()
    with pytest.raises(AvismError, match="counts 4096 particles, but the files hold 3072"):
        avism_cli.convert_snapshot(tmp_path, tmp_path / "run")


def test_a_fault_of_our_own_is_not_blamed_on_a_file():
    with pytest.raises(AttributeError), library_errors("yt"):
        read_polygons(None)
    with pytest.raises(AvismError, match="numpy cannot read it"), library_errors("numpy"):
        np.load(__file__)


@needs_real_data
def test_abacus_haloes_beside_another_cleaning_and_on_a_light_cone(tmp_path, caplog):
    from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog

    caplog.set_level(logging.INFO, "avism")
    format_files.abacus_other_cleaning(tmp_path)
    avism_cli.convert_particles(tmp_path / "Mini/halos/z0.000", tmp_path / "run")
    assert "381 objects" in caplog.text and "not cleaned" in caplog.text
    format_files.abacus_halo_light_cone(tmp_path)
    cone = tmp_path / "halo_light_cones/Mini/z0.000"
    for source in (cone, CompaSOHaloCatalog(cone, fields=["N", "x_L2com", "v_L2com", "pos_interp"])):
        with pytest.raises(AvismError, match="light cone"):
            avism_cli.convert_particles(source, tmp_path / "other")
