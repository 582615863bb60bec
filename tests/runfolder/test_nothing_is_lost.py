"""No command replaces a file unasked, and a run folder does not tell where it was made."""

import shutil

import numpy as np
import pytest
from astropy.table import Table
from support import DATA, avism, finished, lumpy_particles, run, succeeds, written

import avism_cli
from avism_cli import AvismError, Output


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, columns = tmp_path_factory.mktemp("secret_project"), lumpy_particles(np.random.default_rng(1))
    Table(list(columns), names=["x", "y", "z", "vx", "vy", "vz", "mass"]).write(folder / "haloes.fits")
    finished(
        avism_cli.convert_particles, folder / "haloes.fits", folder / "run", box=80, length_unit="mpc", periodic=True
    )
    return folder


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("export {run}", "voids.csv"),
        ("export {run} --map map.vtkhdf", "map.vtkhdf"),
        ("members {run} {table}", "members.csv"),
        ("spheres {run}", "spheres.csv"),
        ("correlate {run} -o xi.fits", "xi.fits"),
        ("correlate {run} --plot xi.png", "xi.png"),
        ("stats {run} --save-sizes sizes.csv", "sizes.csv"),
        ("stats {run} --save-sizes sizes.csv --save-profiles profiles.csv", "profiles.csv"),
        ("track {run} -o tree.csv", "tree.csv"),
        ("compare {run} {run} -o pairs.csv", "pairs.csv"),
        ("plot {run}", "voids.png"),
        ("view {run}", "voids.html"),
    ],
)
def test_a_command_replaces_a_file_only_when_forced(command, name, project, tmp_path):
    arguments = command.format(run=project / "run", table=project / "haloes.fits").split()
    (tmp_path / name).write_text("a year of work")
    done = avism(*arguments, cwd=tmp_path)
    assert done.returncode == 1 and f"{name}: exists already" in done.stderr and "--force" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a year of work"]
    succeeds(*arguments, "--force", cwd=tmp_path)
    assert (tmp_path / name).read_bytes() != b"a year of work"


def test_a_function_replaces_a_file_only_when_told_to(project, tmp_path):
    folder, path = shutil.copytree(project / "run", tmp_path / "run"), tmp_path / "table.csv"
    avism_cli.export(folder, path)
    avism_cli.noise(folder, trials=1)
    for write in (
        lambda **options: avism_cli.export(folder, path, **options),
        lambda **options: avism_cli.size_function(folder).write(path, **options),
        lambda **options: avism_cli.noise(folder, trials=1, **options),
    ):
        with pytest.raises(AvismError, match="`overwrite=True`"):
            write()
        write(overwrite=True)


def test_a_run_moves_other_results_aside_and_replaces_its_own(tmp_path):
    folder = shutil.copytree(DATA / "grid-open", tmp_path / "run")
    output = (folder / "expected").rename(folder / "output_files")
    of_fortran = written(output)
    assert "replaced_001" in succeeds("run", "--set", "write_cubes=no", cwd=folder).stderr
    assert written(output / "replaced_001") == of_fortran and "cubes00001" in of_fortran
    first = written(output)
    assert not succeeds("run", "--set", "write_cubes=no", cwd=folder).stderr
    assert "replaced_002" in succeeds("run", "--method", "isotropic", cwd=folder).stderr
    assert written(output / "replaced_002") == first and Output(output / "replaced_002").settings["method"] == "avism"
    run(folder, overwrite=True)
    assert sorted(path.name for path in output.glob("replaced*")) == ["replaced_001", "replaced_002"]


def test_the_records_name_a_table_but_not_its_folder(project):
    texts = {path.name: path.read_text() for path in project.glob("run/*/*") if path.suffix in (".json", ".dat")}
    assert "haloes.fits" in texts["conversion.json"] and "run00001.json" in texts
    assert not [name for name, text in texts.items() if "secret_project" in text or str(project.parent) in text]
