"""The Python interface: its docstrings, its errors and its names."""

import inspect
import pickle
import pydoc
import re

import click
import interface
import numpy as np
import pytest
from support import refuses, run
from writers.run_folders import particle_run

import avism_cli
from avism_cli import AvismError
from avism_cli.cli import main

PUBLIC = {
    name: value
    for name, value in interface.callables()
    if ":meta private:" not in (value.__doc__ or "") and value is not avism_cli.ResultTable
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_documented(name):
    value = PUBLIC[name]
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(value), re.M | re.S))
    entries = re.findall(r"^(\w[\w, ]*) : .+\n    \S", sections.get("Parameters", ""), re.M)
    assert [each for entry in entries for each in entry.split(", ")] == [row[0] for row in interface.parameters(value)]
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        assert "Returns" in sections
    if not name.startswith(("Output.", "ResultTable.")):
        assert ">>> " in sections["Examples"]


def test_every_option_has_a_help_text():
    commands = [*main.commands.values(), *main.commands["convert"].commands.values()]
    options = [option for command in commands for option in command.params if isinstance(option, click.Option)]
    assert len(options) > 100 and [option.name for option in options if not option.help] == []


def test_errors_name_arguments_in_python_and_options_in_the_shell(tmp_path, columns):
    np.save(tmp_path / "a --box.npy", np.zeros((8, 8, 8)))
    with pytest.raises(AvismError, match="give `axes` and `box`") as raised:
        avism_cli.convert_grid(tmp_path / "a --box.npy", tmp_path / "run")
    assert "--" not in str(raised.value).partition(".npy")[2]
    refuses("give --axes and --box", "convert", "grid", "a --box.npy", "run", cwd=tmp_path)
    with pytest.raises(AvismError, match=r"/b --box.npy: no such file"):
        avism_cli.convert_grid(tmp_path / "b --box.npy", tmp_path / "run", axes="xyz", box=10)
    with pytest.raises(AvismError, match="replace it with `overwrite=True`"):
        avism_cli.make_mock(particle_run(tmp_path, columns))


def test_a_value_that_would_be_misread_is_an_avism_error(tmp_path, columns):
    run(particle_run(tmp_path, columns))
    positions, box = columns[:3].T, {"box": 80, "cells": 16, "periodic": True}
    for call, words in [
        (lambda: avism_cli.find_voids_in_particles(positions, **box | {"periodic": "no"}), "True or False"),
        (lambda: avism_cli.export(7), "expected a run's folder"),
        (lambda: avism_cli.convert_grid(np.ones((8, 8, 8)), tmp_path / "grid", quantity="rho"), "no quantity"),
        (lambda: avism_cli.read_voids.read_cubes(1, tmp_path / "output_files", read_region=["ball"]), "read_region"),
    ]:
        with pytest.raises(AvismError, match=words):
            call()


def test_every_public_name_can_be_imported():
    assert all(getattr(avism_cli, name).__doc__ for name in avism_cli.__all__)
    assert avism_cli.read_voids.read_void_map


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_help_shows_a_short_signature(name):
    signature = pydoc.plaintext.document(PUBLIC[name]).partition(
        "\n    " + inspect.getdoc(PUBLIC[name]).splitlines()[0]
    )[0]
    assert "numpy" not in signature and "Union" not in signature and len(signature) < 800


def test_an_output_and_a_cut_can_be_sent_to_another_process(tmp_path, columns):
    run(particle_run(tmp_path, columns))
    output = avism_cli.Output(tmp_path)
    assert avism_cli.select(output) is output
    for results in (output, avism_cli.select(output, "radius > 8")):
        table = avism_cli.export(results)
        assert len(table) and (avism_cli.export(pickle.loads(pickle.dumps(results))) == table).all()
