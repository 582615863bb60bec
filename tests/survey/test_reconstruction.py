"""Moving tracers from redshift space to real space."""

import numpy as np
import pytest
from astropy import cosmology
from astropy.cosmology import Flatw0waCDM
from edges import octant_randoms, on_sky
from scipy.fft import next_fast_len
from scipy.integrate import solve_ivp
from support import REAL, finished, load, needs_real_data, poisson, refuses, succeeds
from writers.mismatch_files import sky

import avism_cli
from avism_cli import AvismError, convert_survey
from avism_cli.analysis.comparison import match_voids
from avism_cli.model.parameters import Cosmology, DarkEnergy
from avism_cli.sources.tracers import Tracers
from avism_cli.survey.reconstruction import Reconstruction, reconstruct
from avism_cli.survey.sky import LineOfSight

GROWTH = Cosmology().omega_matter ** 0.55


def lattice(side, box):
    return ((np.indices((side,) * 3).reshape(3, -1) + 0.5) / side - 0.5) * box


@pytest.mark.parametrize(
    "sight", [LineOfSight(400, True, 2), LineOfSight(400, True, 0), LineOfSight(400, True, None, (0, 0, -1e6))]
)
@pytest.mark.parametrize("bias", [1, 2])
def test_a_plane_wave_gives_back_its_displacement(sight, bias):
    start, wave = lattice(50, 400), 2 * np.pi / 400 * np.array([0, 1, 1])
    psi = wave[:, None] / np.linalg.norm(wave) * np.sin(wave @ start)
    real, direction = start + bias * psi, sight.directions(start)
    seen = real + GROWTH * (psi * direction).sum(axis=0) * direction
    found = reconstruct(Tracers.unweighted(seen), None, sight, Reconstruction(bias, 7, True), Cosmology(), 0)
    assert np.abs(sight.moved(seen, found.shifts) - real).max() < 0.04
    np.testing.assert_allclose(found.velocity, 100 * Cosmology().hubble * GROWTH * psi, atol=2.5)


def test_members_are_moved_as_the_tracers_were(tmp_path, columns):
    np.savetxt(tmp_path / "t.txt", columns[:3].T, header="x y z")
    convert = [
        "convert",
        "particles",
        "t.txt",
        "run",
        "--box",
        "80",
        "--length-unit",
        "mpc",
        "--bias",
        "1",
    ]
    refuses("--line-of-sight", *convert, cwd=tmp_path)
    succeeds(*convert, "--line-of-sight", "y", "--reconstruct-velocities", "--cells", 24, "--periodic", cwd=tmp_path)
    succeeds("run", cwd=tmp_path / "run")
    moved, output = load(tmp_path / "run")[1].particles.position, avism_cli.Output(tmp_path / "run")
    assert output.has_velocities and np.abs(moved - columns[:3]).mean(axis=1).round(3).astype(bool).tolist() == [
        False,
        True,
        False,
    ]
    listed, expected = avism_cli.members_of_table(output, tmp_path / "t.txt"), avism_cli.members(output, moved.T)
    assert expected.any() and np.mean(listed["void_level_0"] == expected[:, 0]) > 0.9995
    assert np.mean(avism_cli.members(output, columns[:3].T) == expected) < 0.995


@needs_real_data
def test_real_haloes_come_nearer_to_their_real_space_voids(tmp_path):
    haloes = np.loadtxt(REAL / "pinocchio-L128-z0.txt")
    real, seen = haloes[:, 5:8], (haloes[:, 5:8] + haloes[:, 8:11] * [0, 0, 0.01]) % 128

    def labels(position, **options):
        table = dict(zip("xyz", position.T, strict=True))
        known = {"box": 128, "hubble": 0.7, "omega_matter": 0.25, "length_unit": "mpc/h", "method": "isotropic"}
        avism_cli.run(avism_cli.convert_particles(table, tmp_path, overwrite=True, periodic=False, **known, **options))
        return np.array(avism_cli.Output(tmp_path).map().labels)

    truth, before, after = labels(real), labels(seen), labels(seen, bias=1.1, line_of_sight="z")
    assert match_voids(truth, after).shared >= match_voids(truth, before).shared + 0.05


@pytest.mark.parametrize(("w0", "wa"), [(-1, 0), (-0.6, 0), (-1.3, -0.5)])
def test_the_growth_rate_and_the_velocities_follow_the_dark_energy(w0, wa):
    """The truth is the equation of linear growth, integrated to a redshift of 0.5."""
    universe = Flatw0waCDM(67.8, 0.31, w0=w0, wa=wa)

    def slope(log_a, rate):
        z = np.exp(-log_a) - 1
        return 1.5 * universe.Om(z) - rate**2 - rate * (0.5 - 1.5 * universe.w(z) * universe.Ode(z))

    growth = solve_ivp(slope, np.log([1e-3, 1 / 1.5]), [1.0], rtol=1e-6).y[0, -1]
    start = lattice(32, 400)
    psi = np.array([[1], [0], [0]]) * np.sin(2 * np.pi / 400 * start[0])
    asked = Reconstruction(1, 11, True, DarkEnergy(w0, wa))
    found = reconstruct(Tracers.unweighted(start + psi), None, LineOfSight(400, True, 2), asked, Cosmology(), 0.5)
    assert found.applied.growth == pytest.approx(growth, rel=0.005)
    np.testing.assert_allclose(found.velocity, universe.H(0.5).value / 1.5 * growth * psi, atol=2)


@pytest.mark.parametrize(("w0", "wa", "index"), [(-1, 0, 0.55), (-0.7, 0.2, 0.57), (-1.5, 0, 0.54)])
def test_a_reconstruction_has_the_growth_rate_and_the_velocities_of_its_universe(w0, wa, index):
    """The tracers are displaced by one small wave across the line of sight."""
    model, lattice = (
        cosmology.Flatw0waCDM(70, 0.3, w0=w0, wa=wa),
        (np.indices((32,) * 3).reshape(3, -1) + 0.5) / 32 - 0.5,
    )
    shift = 5 * np.sin(2 * np.pi * lattice[0])
    position = 1000 * lattice + np.outer([1, 0, 0], shift)
    asked = Reconstruction(1.0, 50.0, True, DarkEnergy(w0, wa))
    found = reconstruct(
        Tracers.unweighted(position), None, LineOfSight(1000.0, True, 2), asked, Cosmology(0.7, 0.3), 1.0
    )
    assert found.applied.growth == pytest.approx(model.Om(1) ** index, rel=1e-6)
    expected = model.H(1).value / 2 * found.applied.growth * shift
    assert found.velocity[0] @ expected / (expected @ expected) == pytest.approx(0.97, abs=0.025)  # less the smoothing


def test_a_displacement_is_sampled_at_the_centres_of_its_cells():
    sight, ramp = LineOfSight(100.0, False, 2), np.broadcast_to(np.arange(-45.0, 50, 10)[:, None, None], (10, 10, 10))
    assert sight.sample(ramp, np.array([[-12.0, 30], [0, 0], [0, 0]])) == pytest.approx([-12, 30])


def test_a_reconstruction_fits_the_survey_and_a_greater_smoothing_mends_its_size(tmp_path, random):
    table, options = sky(random, 3000, (175, 185), (-3, 3), (0.02, 0.1)), {"bias": 1, "cells": 40}
    with pytest.raises(AvismError, match="greater `reconstruction_smoothing`"):
        convert_survey(table, tmp_path, reconstruction_smoothing=0.01, **options)
    output = finished(convert_survey, table, tmp_path, **options)
    sides = output.origin.sight.extent
    assert sides[0] > 2.5 * max(sides[1:])
    wanted = np.maximum(1.1 * sides / output.origin.reconstruction.smoothing, 16)
    assert output.shifts.shape == tuple(next_fast_len(int(cells), real=True) for cells in wanted)
    seen = output.origin.from_sky(table["ra"], table["dec"], table["z"])
    moved = output.origin.sight.moved(seen, output.shifts)
    np.testing.assert_allclose(moved, load(tmp_path)[1].particles.position, atol=1e-3)
    assert 0.01 < np.linalg.norm(moved - seen, axis=0).mean() < 2


def test_the_shot_noise_beside_an_edge_moves_the_tracers_no_further_than_inside(tmp_path, random):
    position, randoms = octant_randoms(random, 1, 400), octant_randoms(random, 10, 400)
    options = {"bias": 1, "reconstruction_smoothing": "isotropy", "cells": 32}
    output = finished(convert_survey, on_sky(position), tmp_path, randoms=on_sky(randoms), **options)
    shifts = output.origin.sight.sample(output.shifts, (position + output.origin.offset).T)
    assert shifts[position.min(axis=1) < 6].std() < shifts[position.min(axis=1) > 40].std()


def test_a_bias_implies_the_reconstruction(tmp_path, random):
    table = poisson(random, 3000)
    for name, options in {"default": {}, "isotropy": {"reconstruction_smoothing": "isotropy"}}.items():
        avism_cli.convert_survey(table, tmp_path / name, bias=1.5, cells=16, **options)
    default, isotropy = (np.load(tmp_path / name / "input_data/displacement.npy") for name in ("default", "isotropy"))
    assert default.any() and np.array_equal(default, isotropy)
    with pytest.raises(avism_cli.AvismError, match="is for a reconstruction; give `bias`"):
        avism_cli.convert_survey(table, tmp_path / "neither", reconstruction_smoothing=10)
