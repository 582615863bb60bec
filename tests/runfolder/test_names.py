"""Settings by name."""

import json
from dataclasses import replace

import pytest
from support import BASE, refuses, run, succeeds, written
from writers.run_folders import configure, grid_run, particle_run

from avism_cli.runfolder.config_text import NAMES, read_config


def append(folder, text):
    with (folder / "config/voids.dat").open("a") as file:
        file.write(text)
    return folder


def test_options_lines_and_python_all_give_what_the_edited_config_gives(tmp_path, columns):
    expected = run(particle_run(tmp_path / "a", columns, coarse_size=(20,) * 3, neighbours=20), method="isotropic")
    folder = particle_run(tmp_path / "b", columns)
    log = succeeds(
        "run", "--set", "cells=20", "--set", "neighbours = 20", "--set", "method=isotropic", cwd=folder
    ).stdout
    assert written(folder / "output_files") == expected and "cells = 20, from the options" in log
    used = json.loads((folder / "output_files/run00001.json").read_text())["settings"]
    assert (used["coarse_size"], used["neighbours"], used["method"]) == ([20] * 3, 20, "isotropic")
    assert run(folder, settings={"cells": 20, "neighbours": 20, "method": "isotropic"}) == expected
    assert run(append(folder, "Cells = 3*20\n\n# cells = 8\nneighbours=20  ! was 16\nmethod = isotropic\n")) == expected


def test_the_command_line_wins_over_the_file(tmp_path, columns):
    expected = run(particle_run(tmp_path, columns))
    append(tmp_path, "method = isotropic\ncells = 100000\n")
    succeeds("run", "--method", "avism", "--set", "cells=24", cwd=tmp_path)
    assert written(tmp_path / "output_files") == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--set neighbors=20", "the nearest is 'neighbours'"),
        ("--set cells", "NAME=VALUE"),
        ("--set cells=2.5", "whole number"),
        ("--set cells=99999", "was given cells = 99999"),
        ("--set box=147,5", "a number"),
        ("--set box=80/0.7", "a number"),
        ("--set box=nan", "a number"),
        ("--set periodic=maybe", "yes or no"),
        ("--set method=isotropic --method avism", "give it once"),
    ],
)
def test_a_wrong_option_is_refused(options, words, tmp_path, columns):
    refuses(words, "run", *options.split(), cwd=particle_run(tmp_path, columns))


def test_lines_that_would_not_count_are_refused_unless_avism_x_is_repeated(tmp_path, fields):
    path = grid_run(tmp_path, fields) / "config/voids.dat"
    text = path.read_text()
    path.write_text("box = 90\n" + text.partition("\n")[2])
    refuses("line 1: 'box = 90' stands where a label does", "check", cwd=tmp_path)
    assert "box = 90" in succeeds("check", "--method", "fortran", cwd=tmp_path).stderr
    for line, words in [("methd = isotropic", "'method'"), ("method = isotropik", "avism or isotropic")]:
        path.write_text(f"{text}{line}\n")
        refuses(["line 74", words], "run", cwd=tmp_path)
    path.write_text(text)
    assert "cells = 8 has no effect" in succeeds("check", "--set", "cells=8", cwd=tmp_path).stderr


def test_check_lists_every_name_in_a_form_that_reads_back(tmp_path, columns):
    changes = {"box": 80.0, "masclet_density": "dark matter", "method": "isotropic", "map_records": True}
    config = read_config(particle_run(tmp_path, columns, **changes) / "config/voids.dat")
    listed = succeeds("check", cwd=tmp_path).stdout.partition("Settings by name")[2].partition("\n")[2]
    assert [line.split()[0] for line in listed.splitlines()] == list(NAMES)
    assert read_config(append(configure(tmp_path, box=5.0, neighbours=3), listed) / "config/voids.dat") == config
    assert config == replace(BASE, **changes)
