"""The command on a Unix that lacks the calls of Linux."""

import shutil
import sys

from support import ROOT, avism, succeeds, write, written
from writers.run_folders import grid_run, particle_run

WITHOUT_LINUX = [
    sys.executable,
    "-c",
    """
import ctypes, os, pathlib, sys
for name in ("posix_fadvise", "POSIX_FADV_DONTNEED", "posix_fallocate", "sched_getaffinity"):
    delattr(os, name)
def hide(event, arguments):
    if event == "open" and str(arguments[0]).startswith(("/proc/", "/sys/")):
        raise FileNotFoundError(2, "No such file or directory")
    if event == "ctypes.dlsym" and arguments[1] == "mallopt":
        raise AttributeError(arguments[1])
sys.addaudithook(hide)
from avism_cli.runfolder import maps
maps._PARTS_PER_FLUSH = 1
from avism_cli.cli import main
main(sys.argv[1:])
""",
]


def test_runs_give_the_same_bytes(tmp_path, columns, fields):
    for folder in (particle_run(tmp_path / "particles", columns), grid_run(tmp_path / "grid", fields)):
        succeeds("run", "--output-dir", "linux", cwd=folder)
        succeeds("run", "--output-dir", "other", cwd=folder, command=WITHOUT_LINUX)
        assert written(folder / "other") == written(folder / "linux") != {}


def test_files_that_are_written_in_place_have_the_same_bytes(tmp_path):
    from writers.simulation_files import bigfile, universe

    bigfile(tmp_path / "snap", universe())
    succeeds("convert", "snapshot", "snap", "linux", cwd=tmp_path)
    succeeds("convert", "snapshot", "snap", "other", cwd=tmp_path, command=WITHOUT_LINUX)
    assert written(tmp_path / "other/input_data") == written(tmp_path / "linux/input_data") != {}


def test_the_script_finds_its_repository_through_a_link_without_gnu_tools(tmp_path):
    repository = tmp_path / "a repository"
    (repository / "avism_cli").mkdir(parents=True)
    for name in ("run.sh", "pyproject.toml"):
        shutil.copy(ROOT / name, repository)
    shutil.copy(ROOT / "pyproject.toml", write(repository / ".venv/installed", b""))
    write(repository / ".venv/bin/avism", b'#!/bin/sh\necho "$# $* in $PWD"').chmod(0o755)
    readlink = f'#!/bin/sh\n[ "$1" != -f ] && exec {shutil.which("readlink")} "$@"'
    write(tmp_path / "bin/readlink", readlink.encode()).chmod(0o755)
    for tool in ("bash", "cmp", "dirname"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    (tmp_path / "bin/voids").symlink_to("../a repository/run.sh")
    done = avism(command=["bin/voids"], cwd=tmp_path, env={"PATH": tmp_path / "bin"})
    assert done.stdout == f"1 run in {repository.resolve()}\n"


def test_the_script_prefers_an_older_wheel_to_a_newer_source_archive(tmp_path):
    """Numba's newest release has no wheel for some systems, and building it needs LLVM."""
    (tmp_path / "avism_cli").mkdir()
    for name in ("run.sh", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    for program in ("python", "avism"):
        write(tmp_path / ".venv/bin" / program, b'#!/bin/sh\necho "$*"').chmod(0o755)
    lines = avism(command=["./run.sh"], cwd=tmp_path, env={"PYTHON": "true"}).stdout.splitlines()
    assert ["--prefer-binary" in line for line in lines if "pip install" in line] == [True]
