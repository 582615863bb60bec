"""What a file does not state is asked for, and empty space never becomes a void."""

import shlex

import numpy as np
import pytest
from astropy.table import Table
from edges import cells_in_mask
from support import BOX, avism, finished, poisson, refuses, run, smooth_fields, succeeds
from writers.mismatch_files import flow, xyz
from writers.run_folders import particle_run

import avism_cli
from avism_cli import AvismError, convert_grid, convert_particles, convert_survey

STATED = {"box": 100, "cells": 16, "length_unit": "mpc", "periodic": True}


def test_one_error_asks_for_all_that_is_missing_with_the_whole_command(tmp_path):
    Table(xyz(flow()[0])).write(tmp_path / "my haloes.csv")
    done = avism("convert", "particles", "my haloes.csv", "run", "--box", 100, cwd=tmp_path)
    assert done.returncode == 1 and "--hubble if that unit holds h" in done.stderr and not (tmp_path / "run").exists()
    command = done.stderr.split("`")[1]
    assert command == "avism convert particles 'my haloes.csv' run --box 100 --length-unit UNIT --periodic|--open"
    arguments = shlex.split(command.replace("UNIT", "mpc/h").replace("|--open", ""))[1:]
    refuses("--hubble H", *arguments, cwd=tmp_path)
    succeeds(*arguments, "--hubble", 0.5, "--cells", 16, cwd=tmp_path)
    run(tmp_path / "run")
    assert avism_cli.export(tmp_path / "run", units="mpc/h").meta["box"] == pytest.approx(100)


def test_a_grid_and_a_light_cone_state_their_units_too(tmp_path, fields, random):
    with pytest.raises(AvismError, match="either `periodic=True` or `periodic=False`"):
        convert_grid(fields[0], tmp_path, axes="xyz", box=BOX, length_unit="mpc")
    with pytest.raises(AvismError, match="`length_unit`"):
        convert_survey(xyz(random.uniform(100, 300, (5000, 3))), tmp_path)


def test_a_header_states_no_assumed_value(tmp_path):
    assumed = finished(convert_particles, xyz(flow()[0]), tmp_path / "assumed", **STATED)
    header = avism_cli.export(assumed).meta
    assert (
        not {"hubble", "omega_m", "redshift"} & set(header) and header["assumed"] == "h = 0.678; Omega_m = 0.31; z = 0"
    )
    with pytest.raises(AvismError, match="its h was never stated"):
        avism_cli.export(assumed, units="mpc/h")
    stated = finished(convert_particles, xyz(flow()[0]), tmp_path, hubble=0.7, omega_matter=0.3, redshift=1, **STATED)
    header = avism_cli.export(stated).meta
    assert (header["hubble"], header["omega_m"], header["redshift"]) == (0.7, 0.3, 1) and "assumed" not in header


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("factors", [(0.678, 0.678, 0.678), (1, 1, 0.5)], ids=["Mpc/h", "half"])
def test_a_run_refuses_particles_that_fill_a_part_of_its_box(factors, periodic, tmp_path, columns):
    columns[:3] *= np.array(factors, "f4")[:, None]
    refuses(["would count as void", "--method fortran"], "run", cwd=particle_run(tmp_path, columns, periodic=periodic))
    assert run(tmp_path, method="fortran")


def test_an_unobserved_cylinder_is_masked_in_an_open_box_and_refused_in_a_periodic_one(tmp_path, random):
    position = random.uniform(0, 400, (60000, 3))
    table, options = xyz(position[np.hypot(*(position[:, :2] - 200).T) > 65]), STATED | {"box": 400, "cells": 48}
    with pytest.raises(AvismError, match="would count as void"):
        convert_particles(table, tmp_path, **options)
    output = finished(convert_particles, table, tmp_path, **options | {"periodic": False})
    assert np.hypot(*(cells_in_mask(output)[:, :2] - 200).T).min() > 50
    assert output.voids()["radius"].max(initial=0) < 30


def test_logarithms_of_masses_and_a_density_in_place_of_delta_are_refused(tmp_path, random):
    table = xyz(flow()[0])
    with pytest.raises(AvismError, match="logarithm"):
        convert_particles(table | {"mass": random.uniform(11, 15, len(table["x"]))}, tmp_path, **STATED)
    density = 1 + smooth_fields(random, 16)[0]
    with pytest.raises(AvismError, match="nowhere negative"):
        convert_grid(density, tmp_path, axes="xyz", box=BOX, length_unit="mpc", periodic=True)
    with pytest.raises(AvismError, match="nowhere negative"):
        avism_cli.find_voids_in_fields(density, box=BOX, periodic=True)


def test_radians_are_not_placed_as_degrees(tmp_path, random):
    table = poisson(random, 3000)
    output = finished(convert_survey, table, tmp_path, cells=32)
    with pytest.raises(AvismError, match="could be in rad"):
        avism_cli.members_of_table(
            output, {"ra": np.radians(table["ra"]), "dec": np.radians(table["dec"]), "z": table["z"]}
        )
