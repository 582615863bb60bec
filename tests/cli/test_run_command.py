"""`avism run`, `check` and `init` as users call them."""

import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import (
    AVISM,
    BIN,
    BOX,
    ROOT,
    assert_same_fields,
    avism,
    cell_centres,
    lumpy_particles,
    poisson,
    refuses,
    run,
    succeeds,
    written,
)
from writers.run_folders import add_mask, add_randoms, grid_run, particle_run

import avism_cli
from avism_cli import Output
from avism_cli.cli import main


@pytest.mark.parametrize(
    "settings",
    [{"max_level": 1}, {"density_scheme": "tsc", "velocity_scheme": "tsc", "coarse_size": (64,) * 3}],
    ids=["sph", "tsc"],
)
@pytest.mark.parametrize("method", ["avism", "isotropic"])
def test_the_bytes_do_not_depend_on_the_threads(settings, method, tmp_path, random):
    particle_run(tmp_path, lumpy_particles(random, 44), write_cubes=True, **{"coarse_size": (40,) * 3, **settings})
    results = [run(tmp_path, threads=threads, method=method) for threads in (1, 2, 7, 7)]
    assert set(results[0]) == {"voids00001", "map00001", "cubes00001"}
    assert all(result == results[0] for result in results)
    assert all(len(level.voids) for level in Output(tmp_path).levels)


def test_the_log_is_plain_and_says_what_was_found(tmp_path, columns):
    done = succeeds("run", cwd=particle_run(tmp_path, columns))
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \w", line) for line in done.stdout.splitlines())
    assert "\r" not in done.stdout and "\033" not in done.stdout and not done.stderr
    assert f"{len(Output(tmp_path).voids())} voids, filling fraction 0." in done.stdout
    assert re.search(r"radii [\d.]+ to [\d.]+ Mpc", done.stdout) and re.search(r"density [\d.]+ s", done.stdout)
    assert succeeds("run", "--quiet", cwd=tmp_path).stdout == ""


def test_a_terminal_shows_progress(tmp_path, columns):
    screen, terminal = pty.openpty()
    with subprocess.Popen([*AVISM, "run"], cwd=particle_run(tmp_path, columns), stdout=terminal):
        os.close(terminal)
        shown = b""
        while b"written" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert re.search(rb"cell neighbours: +\d+%\|", shown)


def test_sparse_particles_draw_warnings(tmp_path, columns):
    warnings = succeeds("run", "-q", cwd=particle_run(tmp_path, columns, coarse_size=(48,) * 3)).stderr
    assert "below 0.1;" in warnings and "below 0.01;" in warnings


def test_inputs_lie_beside_the_config_folder_or_in_the_working_one(tmp_path, fields):
    folder, elsewhere = grid_run(tmp_path / "run", fields), tmp_path / "elsewhere"
    elsewhere.mkdir()
    succeeds("run", folder / "config/voids.dat", cwd=elsewhere)
    succeeds("run", "voids.dat", "--output-dir", elsewhere / "a", cwd=folder / "config")
    succeeds("run", shutil.copy(folder / "config/voids.dat", elsewhere), "--output-dir", elsewhere / "b", cwd=folder)
    assert written(folder / "output_files") == written(elsewhere / "a") == written(elsewhere / "b") != {}


def test_avism_x_runs_the_working_folder(tmp_path, fields):
    grid_run(tmp_path, fields)
    refuses("no arguments", "--threads", command=[BIN / "avism.x"], cwd=tmp_path)
    succeeds(command=[BIN / "avism.x"], cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.rglob("*") if path.is_file()) == [
        *("bin_file_grid00001", "map00001", "run00001.json", "voids.dat", "voids00001")
    ]
    assert succeeds("--version", command=[BIN / "avism"]).stdout == f"avism {avism_cli.__version__}\n"


def test_snapshots_come_from_the_config_or_the_option(tmp_path, fields):
    for number in range(1, 8):
        grid_run(tmp_path, fields, number, first=7, last=2, every=-2)
    assert list(avism_cli.run(tmp_path / "config/voids.dat")) == [3, 5, 7]
    succeeds("run", "--snapshots", "1,2:6:4", "--output-dir", "some", cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.glob("some/voids*")) == ["voids00001", "voids00002", "voids00006"]
    refuses("FIRST:LAST:EVERY", "run", "--snapshots", "1,3,1")


def test_the_map_can_be_written_as_records(tmp_path, fields):
    plain = run(grid_run(tmp_path, fields))["map00001"]
    succeeds("run", "--map-records", cwd=tmp_path)
    words = np.frombuffer(written(tmp_path / "output_files")["map00001"], "<i4").reshape(3, -1)
    assert words[:, 1:-1].tobytes() == plain and (words[:, [0, -1]] == 4 * 24**3).all()
    assert Output(tmp_path).map().labels.T.tobytes() == plain[: 4 * 24**3]


@pytest.mark.parametrize("method", ["avism", "isotropic"])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("delta", [0.0, -0.9])
def test_no_void_and_all_void_both_give_valid_files(delta, periodic, method, tmp_path):
    fields = [np.full((24,) * 3, delta), *(50 * cell_centres(24))]
    run(grid_run(tmp_path, fields, periodic=periodic, min_level=-1, write_cubes=True), method=method)
    output = Output(tmp_path)
    for level in output.levels:
        assert set(np.unique(output.map(level.number).labels)) - {0} == set(level.voids["id"])
        assert len(output.cubes(level.number)) == level.cube_count
        assert np.isfinite(level.voids.tolist()).all()
        if delta == 0 or (method == "avism" and not periodic):  # as avism.x, it drops the cubes that reach a face
            assert (len(level.voids), level.filling_fraction) == (0, 0)
        else:  # in a periodic box, the flow converges at the faces
            assert len(level.voids) == 1 and level.filling_fraction > (0.45 if periodic else 0.9)


def test_sub_voids_name_their_parents(tmp_path, columns):
    run(particle_run(tmp_path, columns, max_level=1, min_parent_radius=12.0))
    coarse, fine = Output(tmp_path).levels
    radius = dict(zip(coarse.voids["id"], coarse.voids["radius"], strict=True))
    assert (coarse.parent_count, fine.parent_count, fine.cells) == (0, len(coarse.voids), 48)
    assert len(fine.voids) and all(void["parent_radius"] == radius[void["parent"]] >= 12 for void in fine.voids)


@pytest.mark.parametrize("scheme", ["sph", "tsc"])
def test_a_survey_is_normalised_inside_its_mask_on_every_level(scheme, tmp_path, columns, random):
    particle_run(
        tmp_path, columns, periodic=False, survey=True, max_level=1, density_scheme=scheme, velocity_scheme=scheme
    )
    add_mask(tmp_path, np.linalg.norm(cell_centres(24) - 5, axis=0) < 33)
    add_randoms(tmp_path, random)
    run(tmp_path)
    output = Output(tmp_path)
    for level in (0, 1):
        delta, mask, voids = output.map(level).delta, output.mask(level), output.voids(level)
        assert delta[mask].mean() == pytest.approx(0, abs=1e-4) and (delta[~mask] == -1).all()
        assert len(voids) and mask[tuple(((voids[axis] / BOX + 0.5) * len(mask)).astype(int) for axis in "xyz")].all()


def test_tsc_in_batches_equals_tsc_at_once(tmp_path, columns, monkeypatch):
    run(particle_run(tmp_path, columns, density_scheme="tsc", velocity_scheme="tsc", max_level=1))
    monkeypatch.setattr("avism_cli.model.grid.Grid.batch", 1100)
    run(tmp_path, output_dir=tmp_path / "batches")
    assert_same_fields(Output(tmp_path / "batches"), Output(tmp_path), 1e-5, 0)


@pytest.mark.parametrize("name", ["voids", "grid", "arepo", "masclet"])
def test_the_repositorys_examples_run(name, tmp_path):
    assert succeeds("run", ROOT / f"config/{name}.dat", "--output-dir", tmp_path).stderr == ""
    assert 0.1 < Output(tmp_path).level().filling_fraction < 0.8


def test_init_makes_the_repositorys_examples_and_overwrites_nothing(tmp_path):
    succeeds("init", tmp_path, "--example", "all")
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        assert (ROOT / path.relative_to(tmp_path)).exists()
    assert (tmp_path / "config/voids.dat").read_text() == (ROOT / "config/voids.dat").read_text()
    (tmp_path / "config/voids.dat").write_text("mine")
    refuses("exists already", "init", tmp_path)
    assert (tmp_path / "config/voids.dat").read_text() == "mine"


def test_check_reports_without_running(tmp_path, columns):
    report = succeeds("check", cwd=particle_run(tmp_path, columns, max_level=1, redshift=0.3)).stdout
    for fact in ("80 comoving Mpc, periodic", "16 neighbours", "48^3 cells", "z = 0.3, 8000 particles", "peak memory"):
        assert fact in report
    assert not (tmp_path / "output_files").exists()
    refuses("bin_file_part00002", "check", "--snapshots", "1,2", cwd=tmp_path)


def test_help_imports_nothing_heavy_and_every_command_has_an_example():
    imports = avism("--help", command=[sys.executable, "-X", "importtime", "-m", "avism_cli"]).stderr
    assert "click" in imports and not re.search("numpy|numba|h5py|logging|hashlib|dataclasses", imports)
    listing = succeeds("--help").stdout.partition("Prepare a run folder:")[2]
    commands = re.findall(r"^  (\w+)  ", listing, re.MULTILINE)
    assert (
        sorted(commands) == sorted(main.commands)
        and "..." not in listing + succeeds("convert", "--help").stdout.partition("Commands:")[2]
    )
    for command in commands:
        assert "Example" in succeeds(command, "--help").stdout


def test_only_fortran_has_a_seam_of_voids_on_periodic_faces(tmp_path, random):
    """Matter this smooth holds no void, and avism.x's deposit empties the box's edges."""
    position = cell_centres(24).reshape(3, -1) + random.normal(0, 0.03, (3, 24**3))
    particle_run(tmp_path, [*position, np.ones(24**3)], neighbours=64, centre_threshold=-0.1)
    succeeds("run", "--method", "fortran", cwd=tmp_path)
    assert len(Output(tmp_path).voids())
    for options in ([], ["--method", "isotropic"]):
        assert succeeds("run", "--force", *options, cwd=tmp_path).stderr == "" and not len(Output(tmp_path).voids())


def test_a_run_imports_no_heavy_library(tmp_path, columns):
    command = [sys.executable, "-X", "importtime", "-m", "avism_cli"]
    imports = succeeds("run", cwd=particle_run(tmp_path, columns), command=command).stderr
    assert "numpy" in imports and not re.search(r"\| +(astropy|matplotlib|tqdm|scipy\.(special|spatial|fft))", imports)


def test_the_export_of_a_survey_imports_neither_astropys_cosmology_nor_its_coordinates(tmp_path, random):
    poisson(random, 2000).write(tmp_path / "galaxies.fits")
    succeeds("convert", "survey", "galaxies.fits", ".", "--cells", 16, cwd=tmp_path)
    succeeds("run", cwd=tmp_path)
    imports = succeeds("export", cwd=tmp_path, command=[sys.executable, "-X", "importtime", "-m", "avism_cli"]).stderr
    assert "astropy.table" in imports and not re.search(r"astropy\.(cosmology|coordinates)", imports)
