"""A `Found` is plain data."""

import pickle

import numpy as np
import pytest

import avism_cli
from avism_cli.model import inputs as kept


@pytest.fixture
def arrays(columns):
    return np.array(columns[:3]).T.astype(float), np.array(columns[3:6]).T.copy()


def find(positions, velocities, **options):
    options = {"box": 80, "cells": 24, "periodic": True, "method": "isotropic"} | options
    return avism_cli.find_voids_in_particles(positions, velocities, **options)


def stack(found):
    table = avism_cli.correlate(found, shells=4, multipoles=[0])
    return table["xi0"].tolist() + table["radial_velocity"].tolist()


def test_it_keeps_its_values_when_the_arrays_are_reused(arrays, random):
    found = find(*arrays)
    expected = stack(found)
    arrays[0][:], arrays[1][:] = random.uniform(-40, 40, arrays[0].shape), 0
    assert stack(found) == expected and expected[0] < -0.3


def test_large_arrays_are_not_copied_and_a_change_is_refused(arrays, monkeypatch, tmp_path, caplog):
    expected = stack(find(*arrays))
    monkeypatch.setattr(kept, "_MAX_COPIED", 1000)
    found = find(*arrays)
    assert found[0].context.tracers.copy is None
    assert stack(found) == stack(pickle.loads(pickle.dumps(found))) == expected
    arrays[0][7, 1] += 0.01
    with pytest.raises(avism_cli.AvismError, match="have changed since"):
        stack(found)
    assert len(avism_cli.save(found, tmp_path).voids()) == len(found[0].level.voids)
    assert "the tracers are not saved" in caplog.text


def test_it_is_measured_after_pickling_and_after_saving(arrays, tmp_path):
    found = find(*arrays)
    avism_cli.save(pickle.loads(pickle.dumps(found)), tmp_path)
    assert stack(tmp_path) == stack(found)
    assert (
        avism_cli.noise(tmp_path, trials=1).as_array().tolist() == avism_cli.noise(found, trials=1).as_array().tolist()
    )


def test_fields_and_surveys_are_pickled_and_saved(fields, random, tmp_path):
    found = avism_cli.find_voids_in_fields(fields[0], box=100, periodic=True)
    assert np.array_equal(pickle.loads(pickle.dumps(found))[0].map.labels, found[0].map.labels)
    ra, dec, depth = random.uniform([[0], [0], [0.1]], [[40], [30], [1]], (3, 3000))
    survey = avism_cli.find_voids_in_survey(ra, dec, 0.05 * np.cbrt(depth), cells=32, method="isotropic")
    avism_cli.save(pickle.loads(pickle.dumps(survey)), tmp_path)
    saved, direct = (avism_cli.correlate(each, shells=3, multipoles=[0])["xi0"] for each in (tmp_path, survey))
    assert saved.tolist() == direct.tolist()


def test_numbers_of_numpy_are_taken_as_pythons(arrays):
    positions = 17 * arrays[0]
    expected = find(positions, None, box=1360, neighbours=8, smoothing=96.0, method="isotropic")[0].level
    narrow = {"box": np.int32(1360), "neighbours": np.uint8(8), "smoothing": np.float16(96), "cells": np.int8(24)}
    found = find(positions, None, method="isotropic", **narrow)[0].level
    assert len(found.voids) and found.voids.tobytes() == expected.voids.tobytes()
