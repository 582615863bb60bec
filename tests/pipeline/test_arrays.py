"""The finder on arrays in memory."""

import numpy as np
import pytest
from support import BOX, run
from writers.run_folders import grid_run, particle_run

import avism_cli
from avism_cli import Output


def test_arrays_give_what_files_give_and_are_left_alone(tmp_path, columns, fields):
    before = columns.copy(), fields.copy()
    in_memory = [
        avism_cli.find_voids_in_particles(
            columns[:3].T, columns[3:6].T, columns[6], box=BOX, cells=24, periodic=True, neighbours=16, method="avism"
        ),
        avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="avism"),
    ]
    for (found,), folder in zip(
        in_memory, [particle_run(tmp_path / "a", columns), grid_run(tmp_path / "b", fields)], strict=True
    ):
        run(folder)
        assert np.array_equal(found.map.labels, Output(folder).map().labels)
        np.testing.assert_allclose(found.level.voids.tolist(), Output(folder).voids().tolist(), rtol=1e-9)
    assert np.array_equal(columns, before[0]) and np.array_equal(fields, before[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"positions": np.zeros((3, 50))}, "shape"),
        ({"positions": np.zeros((50, 2))}, "shape"),
        ({"masses": np.full(50, np.nan)}, "NaN"),
        ({"cells": 100000}, "2048"),
        ({"box": -1}, "box size"),
        ({"method": "best"}, "no method"),
        ({"threads": 0}, "whole number"),
    ],
)
def test_bad_arguments_raise_the_packages_error(changes, words):
    with pytest.raises(avism_cli.AvismError, match=words):
        avism_cli.find_voids_in_particles(
            **{"positions": np.zeros((50, 3)), "box": BOX, "cells": 8, "periodic": True, **changes}
        )
