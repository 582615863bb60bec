"""Light cones as x, y and z: in `convert survey`, in the analyses, and when they are taken for a box."""

import re
import shlex

import h5py
import numpy as np
import pytest
from astropy.table import Table
from edges import cells_in_mask, in_octant, on_sky
from make_workload import cosmic_web
from support import avism, finished, load, refuses, succeeds, vectors, warnings_in

import avism_cli
from avism_cli import AvismError, convert_particles, convert_survey
from avism_cli.model.parameters import LIGHT_SPEED

H, NEAR, FAR, OBSERVER = 0.678, 130, 300, np.array([50.0, -20.0, 400.0])
OPTIONS = {"velocity": "vx,vy,vz", "method": "isotropic", "cells": 48}


def columns(names, values):
    return dict(zip(names.split(), values.T, strict=True))


@pytest.fixture(scope="module")
def shell():
    """Positions (n, 3) in Mpc from the observer, and velocities."""
    position, velocity, _ = (each.T[::2].astype(float) for each in cosmic_web(48, FAR, np.random.default_rng(3)))
    rows = in_octant(position % FAR, NEAR, FAR)
    return position[rows] % FAR, velocity[rows]


@pytest.fixture(scope="module")
def table(shell):
    return columns("x y z", H * shell[0] + OBSERVER) | columns("vx vy vz", shell[1])


@pytest.fixture(scope="module")
def cone(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cone")
    return finished(convert_survey, table, folder, length_unit="mpc/h", observer=OBSERVER, **OPTIONS)


def test_a_shell_gives_the_voids_of_its_sky_coordinates(shell, cone, tmp_path):
    survey = finished(convert_survey, on_sky(shell[0]) | columns("vx vy vz", shell[1]), tmp_path, **OPTIONS)
    assert len(cone.voids()) > 10 and np.array_equal(cone.map().labels, survey.map().labels)
    for output in (cone, survey):
        assert output.has_velocities
        np.testing.assert_allclose(load(output.run_folder)[1].particles.velocity.T * LIGHT_SPEED, shell[1], atol=1e-2)
    assert np.linalg.norm(cells_in_mask(survey), axis=1).min() >= NEAR


def test_the_analyses_take_the_table_in_either_form(shell, table, cone):
    own = avism_cli.correlate(cone, shells=4)
    for given in (table, on_sky(shell[0]) | columns("vx vy vz", shell[1])):
        measured = avism_cli.correlate(cone, given, shells=4)
        for name in ("xi0", "radial_velocity"):
            np.testing.assert_allclose(measured[name], own[name], rtol=1e-3, atol=1e-3)
    assert own["radial_velocity"][0] > 20
    voids = avism_cli.export(cone, coordinates="table")
    in_box = vectors(avism_cli.export(cone))
    np.testing.assert_allclose(vectors(voids), H * (in_box - cone.origin.offset) + OBSERVER, atol=1e-3)
    assert len(avism_cli.noise(cone, trials=1)) == len(voids)


def test_randoms_and_mocks_can_be_cartesian_or_on_the_sky(shell, table, tmp_path, random):
    points = random.uniform(0, FAR, (200000, 3))
    points, options = points[in_octant(points, NEAR, FAR)], {"length_unit": "mpc/h", "observer": OBSERVER, "cells": 24}
    placed = []
    for number, randoms in enumerate((columns("x y z", H * points + OBSERVER), on_sky(points))):
        convert_survey([table, dict(table)], tmp_path / str(number), each=True, randoms=randoms, **options)
        placed.append(load(tmp_path / str(number))[1].randoms.position)
    np.testing.assert_allclose(*placed, atol=1e-3)
    first, second = sorted(tmp_path.glob("0/input_data/bin_file_part*"))
    assert first.read_bytes() == second.read_bytes()


def follow_remedy(*arguments, cwd):
    done = avism("convert", "particles", *arguments, cwd=cwd)
    assert done.returncode == 1 and "light cone" in done.stderr and "is masked" not in done.stderr
    succeeds(*shlex.split(re.search("`avism (.*)`", done.stderr)[1]), "--cells", 32, cwd=cwd)
    return load(cwd / "run")[1]


@pytest.mark.parametrize("observer", [np.zeros(3), OBSERVER])
def test_a_shell_is_no_box_and_the_remedy_works(shell, tmp_path, observer):
    Table(columns("x y z", H * shell[0] + observer)).write(tmp_path / "my shell.fits")
    follow_remedy("my shell.fits", "run", "--length-unit", "mpc/h", "--hubble", H, "--open", cwd=tmp_path)
    avism_cli.run(tmp_path / "run/config/voids.dat")
    cells = cells_in_mask(avism_cli.Output(tmp_path / "run")) - observer / H
    assert np.linalg.norm(cells, axis=1).min() > 0.97 * NEAR


def test_the_groups_of_a_gadget4_light_cone_keep_their_velocities(shell, tmp_path):
    with h5py.File(tmp_path / "lc_fof_subhalo_tab_001.hdf5", "w") as file:
        count = len(shell[0])
        file.create_group("Header").attrs.update(BoxSize=500.0, Redshift=0.5, Time=1 / 1.5, NumFiles=1)
        file["Header"].attrs.update(Ngroups_ThisFile=count, Ngroups_Total=count)
        units = {"UnitLength_in_cm": 3.085678e24, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
        file.create_group("Parameters").attrs.update(units | {"HubbleParam": 0.7, "Omega0": 0.25})
        file["Group/GroupPos"], file["Group/GroupVel"] = 0.7 * shell[0], shell[1]
        file["Group/GroupMass"], file["Group/GroupAscale"] = np.ones(count), 1 / (1 + on_sky(shell[0])["z"])
    snapshot = follow_remedy("lc_fof_subhalo_tab_001.hdf5", "run", cwd=tmp_path)
    np.testing.assert_allclose(snapshot.particles.velocity.T * LIGHT_SPEED, shell[1], atol=1e-2)
    config = load(convert_survey(tmp_path / "lc_fof_subhalo_tab_001.hdf5", tmp_path / "plain", cells=16).parents[1])[0]
    assert (config.hubble, config.omega_matter, config.has_velocity) == (0.7, 0.25, False)
    refuses(
        "h is 0.7 in the file", "convert", "survey", "lc_fof_subhalo_tab_001.hdf5", "h", "--hubble", 0.6, cwd=tmp_path
    )


def test_a_hollow_in_a_full_cube_is_masked_unless_the_box_must_wrap(tmp_path, random):
    position = random.uniform(0, 400, (60000, 3))
    table = columns("x y z", position[np.linalg.norm(position - [220, 190, 200], axis=1) > 100])
    output = finished(
        convert_particles, table, tmp_path / "masked", box=400, cells=32, length_unit="mpc", periodic=False
    )
    assert np.linalg.norm(cells_in_mask(output) - [220, 190, 200], axis=1).min() > 97
    assert output.mask().mean() == pytest.approx(1 - 4 / 3 * np.pi / 4**3, abs=0.01)
    with pytest.raises(AvismError, match="a ball of radius 100 Mpc is empty"):
        convert_particles(table, tmp_path / "periodic", box=400, cells=32, length_unit="mpc", periodic=True)


def test_a_wrong_unit_shows_against_the_tables_own_redshifts(shell, tmp_path, caplog):
    table = columns("x y z", H * shell[0]) | {"redshift": on_sky(shell[0])["z"]}
    convert_survey(table, tmp_path / "right", length_unit="mpc/h", cells=16)
    assert "median redshift" not in warnings_in(caplog)
    with pytest.raises(AvismError, match="correct `length_unit`"):
        convert_survey(table, tmp_path / "wrong", cells=16, length_unit="mpc")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"observer": [0, np.nan, 0]}, "three finite numbers"),
        ({"position": "x,y,z", "redshift": "z"}, "follow from the distances"),
        ({"velocity": "vx,vy,vz", "reconstruct_velocities": True, "bias": 1}, "not both"),
        ({"observer": [1e6, 0, 0]}, "beyond a redshift of 20"),
    ],
)
def test_options_that_cannot_hold_are_refused(table, tmp_path, options, words):
    with pytest.raises(AvismError, match=words):
        convert_survey(table, tmp_path, length_unit="mpc", **options)
