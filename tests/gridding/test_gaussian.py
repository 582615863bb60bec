"""The Gaussian density: against brute force, and with every way to run."""

import numpy as np
import pytest
from edges import cells_in_mask, octant_randoms, on_sky
from support import finished, load, succeeds

import avism_cli
from avism_cli import convert_particles, convert_survey, find_voids_in_particles
from avism_cli.gridding.divergence import divergence
from avism_cli.gridding.particles import Task, grid_in_batches, grid_particles
from avism_cli.model.grid import Grid
from avism_cli.model.inputs import Particles
from avism_cli.model.parameters import Schemes

OPTIONS = {"method": "isotropic", "density_scheme": "gaussian"}


def gaussians(position, grid, width):
    """For each axis, the share (tracers, cells) of a plain Gaussian with its periodic or mirror images."""
    sign = 1 if grid.periodic else -1
    images = position, sign * position + grid.box, sign * position - grid.box
    shares = sum(np.exp(-0.5 * ((grid.centres - each[..., None]) / width) ** 2) for each in images)
    return shares / shares.sum(axis=-1, keepdims=True)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("cells_per_width", [1.0, 2.0])
def test_the_fields_equal_brute_force_and_conserve_the_mass(random, periodic, cells_per_width):
    grid, count = Grid(20, 100.0, periodic), 3000
    position = random.uniform(-50, 50, (3, count)).astype("f4")
    velocity, mass = np.sin(2 * np.pi * position / 100), random.uniform(1, 3, count).astype("f4")
    task = Task([grid], Schemes("tsc", "tsc"), None, periodic, width=cells_per_width * grid.spacing)
    (whole,) = grid_particles(Particles(position.copy(), velocity.copy(), mass.copy()), task)
    parts = (Particles(*(each[..., k::3].copy() for each in (position, velocity, mass))) for k in range(3))
    (batched,) = grid_in_batches(parts, task)

    def smoothed(values):
        return np.einsum("n,nx,ny,nz->zyx", values, *gaussians(position, grid, task.width), optimize=True)

    expansion = divergence([(smoothed(each) / smoothed(np.ones(count))).astype("f4") for each in velocity], grid, None)
    tolerance = (0.04 if periodic else 0.15) / cells_per_width**2
    for gridded in (whole, batched):
        assert gridded.mass.sum(dtype=float) == pytest.approx(mass.sum(dtype=float), rel=1e-6)
        np.testing.assert_allclose(gridded.mass, smoothed(mass), rtol=tolerance)
        np.testing.assert_allclose(gridded.divergence, expansion, atol=tolerance * expansion.max())


def test_poisson_points_have_far_fewer_voids_than_with_sph(random):
    position = random.uniform(-150, 150, (30000, 3))
    sph, gaussian = (
        find_voids_in_particles(position, box=300, periodic=True, neighbours=None, **OPTIONS | {"density_scheme": each})
        for each in ("sph", "gaussian")
    )
    assert len(gaussian[0].level.voids) < len(sph[0].level.voids) / 15


@pytest.mark.parametrize("method", ["avism", "isotropic", "fortran"])
def test_every_method_runs_with_levels_and_gives_the_same_bytes_on_any_threads(tmp_path, columns, method):
    table = dict(zip(("x", "y", "z", "vx", "vy", "vz"), columns[:6], strict=True))
    config = convert_particles(
        table, tmp_path, box=80, length_unit="mpc", periodic=True, **OPTIONS | {"method": method}
    )
    assert "\ndensity_scheme = gaussian\n" in config.read_text() and load(tmp_path)[0].density_width > 0
    for threads in (1, 3):
        avism_cli.run(config, threads=threads, output_dir=tmp_path / str(threads), settings={"max_level": 1})
    assert (tmp_path / "1/map00001").read_bytes() == (tmp_path / "3/map00001").read_bytes()
    assert len(avism_cli.Output(tmp_path / "1").voids()) > 0


def test_a_survey_has_no_contrast_at_its_edge_and_the_same_voids_in_memory_and_as_a_mock(tmp_path, random):
    galaxies, other, randoms = (on_sky(octant_randoms(random, each, 400)) for each in (1, 1, 10))
    output = finished(convert_survey, galaxies, tmp_path / "one", randoms=randoms, **OPTIONS)
    delta = output.map().delta[output.mask()]
    assert abs(delta[cells_in_mask(output).min(axis=1) < 5].mean()) < 0.03
    (found,) = avism_cli.find_voids_in_survey(*galaxies.values(), randoms=randoms, **OPTIONS)
    assert np.array_equal(found.map.delta, output.map().delta)
    avism_cli.run(convert_survey([galaxies, other], tmp_path / "mocks", each=True, randoms=randoms, **OPTIONS))
    assert np.array_equal(avism_cli.Output(tmp_path / "mocks", 1).map().delta, output.map().delta)
    assert avism_cli.noise(output, trials=2)["false_rate"].min() > 0.05
    assert avism_cli.export(output).meta["width"] == pytest.approx(0.8 * 11, rel=0.02)


def test_the_named_line_alone_takes_the_width_from_the_spacing(tmp_path, random):
    convert_particles(
        dict(zip("xyz", random.uniform(0, 200, (3, 8000)), strict=True)),
        tmp_path,
        box=200,
        length_unit="mpc",
        periodic=True,
        density_scheme="sph",
    )
    assert "a width of 8 Mpc" in succeeds("run", "--set", "density_scheme=gaussian", cwd=tmp_path).stdout
    done = succeeds("run", "--set", "density_scheme=gaussian", "--set", "density_width=4", cwd=tmp_path)
    assert "too sparse for a Gaussian of 4 Mpc" in done.stdout + done.stderr
