"""Zooms, slabs and grids with unequal sides: their cube, their masses, and the mean that delta refers to."""

import numpy as np
import pytest
from edges import cells_in_mask
from support import finished, load, refuses, run, smooth_fields
from writers.mismatch_files import HUBBLE, OMEGA, SIDE, save_snapshot
from writers.run_folders import particle_run

import avism_cli
from avism_cli import convert_grid, convert_particles
from avism_cli.model.parameters import Cosmology
from avism_cli.sources.tracers import even_points

CENTRE, RADIUS = np.array([30.0, 60.0, 45.0]), 14.0  # Mpc/h


def save_zoom(path, share, gas=False, hollow=0.0, **header):
    """A ball of even particles, at this share of the cosmic mean of all matter. Gives a particle's mass in Msun."""
    position = (2 * even_points(40000).T - 1) * RADIUS
    distance = np.linalg.norm(position, axis=1)
    position = position[(distance >= hollow) & (distance < RADIUS)] + CENTRE
    mass = share * Cosmology(HUBBLE, OMEGA).background_density * (2 * RADIUS / HUBBLE) ** 3 / 40000
    types = dict.fromkeys((0, 1) if gas else (1,), (position, position - CENTRE))
    save_snapshot(path, types, MassTable=np.full(6, mass * HUBBLE / 1e10), **header)
    return mass


def test_a_zoom_has_the_files_masses_the_cosmic_mean_and_a_grid_that_fits(tmp_path):
    mass = save_zoom(tmp_path / "zoom.hdf5", 0.5)
    output = finished(convert_particles, tmp_path / "zoom.hdf5", tmp_path / "run", method="isotropic")
    assert load(tmp_path / "run")[1].particles.mass == pytest.approx(mass, rel=1e-3)
    assert np.mean(1 + output.map().delta[output.mask()]) == pytest.approx(0.5, abs=0.01)
    assert output.mask().mean() > 0.25 and output.level().box < 0.4 * SIDE / HUBBLE
    assert np.linalg.norm(cells_in_mask(output) * HUBBLE - CENTRE, axis=1).max() < 1.05 * RADIUS
    void = {"x": [0.0], "y": [0.0], "z": [0.0], "radius": [5.0]}
    stack = avism_cli.correlate(output, voids=void, units="mpc", coordinates="box", shells=2)
    assert stack["xi0"] == pytest.approx(-0.5, abs=0.02)


def test_the_spheres_of_a_zoom_are_relative_to_the_cosmic_mean(tmp_path):
    save_zoom(tmp_path / "zoom.hdf5", 0.5, hollow=3.0)
    output = finished(convert_particles, tmp_path / "zoom.hdf5", tmp_path / "run", cells=24)
    (radius,) = avism_cli.spheres(output, threshold=-0.7, min_radius=4)["radius"] * HUBBLE
    assert 0.5 * (1 - (3 / radius) ** 3) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(("header", "mean"), [({"OmegaBaryon": OMEGA / 6}, 0.6), ({}, 1.0)])
def test_dark_matter_beside_gas_refers_to_its_own_cosmic_mean_if_that_is_stated(tmp_path, header, mean, caplog):
    caplog.set_level("INFO", "avism")
    save_zoom(tmp_path / "zoom.hdf5", 0.5, gas=True, **header)
    output = finished(convert_particles, tmp_path / "zoom.hdf5", tmp_path / "run", cells=24)
    assert np.mean(1 + output.map().delta[output.mask()]) == pytest.approx(mean, abs=0.01)
    assert f"delta is relative to the {'cosmic' if header else 'objects'}" in caplog.text


def test_a_slab_without_masses_has_the_mass_of_the_slab(tmp_path, random):
    table = dict(zip("xyz", random.uniform(0, (200, 200, 50), (20000, 3)).T, strict=True))
    convert_particles(table, tmp_path, box=200, cells=32, length_unit="mpc", periodic=False)
    assert load(tmp_path)[1].particles.mass.sum() == pytest.approx(Cosmology().background_density * 2e6, rel=0.02)


def test_an_open_grid_with_unequal_sides_is_padded_and_masked(tmp_path, random):
    delta, *velocity = smooth_fields(random, 32)
    part, options = np.s_[:, 4:28, 8:24], {"axes": "xyz", "box": 80, "method": "isotropic"}
    output = finished(
        convert_grid,
        delta[part],
        tmp_path / "run",
        velocity=[each[part] for each in velocity],
        length_unit="mpc",
        periodic=False,
        **options,
    )
    assert output.mask()[part].all() and output.mask().sum() == delta[part].size
    np.testing.assert_allclose(output.map().delta[part], delta[part], atol=1e-6)
    assert output.map().labels.any() and not output.map().labels[~output.mask()].any()
    own = avism_cli.export(output, coordinates="table")
    assert own["geometric_z"] == pytest.approx(output.voids()["geometric_z"] + 20)
    listed = {axis: own[f"geometric_{axis}"] for axis in "xyz"} | {"radius": own["radius"]}
    assert avism_cli.compare(output, listed, coordinates="table")["distance"].max() < 1e-3
    np.save(tmp_path / "slab.npy", delta[part])
    arguments = "convert", "grid", "slab.npy", "wraps", "--axes", "xyz", "--box", 80, "--length-unit", "mpc"
    refuses("only a cube can wrap", *arguments, "--periodic", cwd=tmp_path)


def test_heavy_particles_that_stand_in_for_a_mask_are_refused(tmp_path, columns):
    columns[-1] = np.where(np.linalg.norm(columns[:3], axis=0) > 40, 1e20, 1e13)
    refuses("1e+20 Msun and set the mean density", "run", cwd=particle_run(tmp_path, columns))
    assert run(tmp_path, method="fortran")
