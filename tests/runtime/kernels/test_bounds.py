"""The kernels' own tests, with every index checked."""

import sys

import pytest
from support import ROOT, avism


@pytest.mark.slow
def test_kernels_stay_inside_their_arrays():
    files = [
        "tests/gridding/test_kernels.py",
        "tests/gridding/test_widening.py",
        "tests/finder",
        "tests/analysis/test_export.py",
        "tests/analysis/test_correlation.py",
        "tests/analysis/test_spheres.py::"
        "test_each_sphere_is_exact_and_no_trial_centre_has_a_much_larger_one[False--0.7]",
        "tests/analysis/test_stack.py::test_the_core_is_the_minimum_of_the_smoothed_density",
        "tests/analysis/test_single_voids_and_lensing.py::test_the_surface_density_equals_brute_force",
        "tests/analysis/test_single_voids_and_lensing.py::test_single_profiles_in_a_box_equal_brute_force",
        "tests/survey/test_mask_formats.py::test_the_index_finds_the_last_polygon_as_brute_force_does",
    ]
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not slow"]
    checked = {"NUMBA_BOUNDSCHECK": 1, "NUMBA_OPT": 1}  # less optimisation compiles sooner
    done = avism(*files, command=pytest, cwd=ROOT, env=checked, timeout=800)
    assert done.returncode == 0, done.stdout[-3000:]


def test_the_bounds_check_sees_vector_loads():
    script = """
import numpy as np
from avism_cli.runtime.kernels.jit import kernel
from avism_cli.runtime.kernels.operations import load, total
kernel(lambda values: total(load(values, 5)))(np.zeros(20, "f4"))
"""
    assert "IndexError" in avism("-c", script, command=[sys.executable], env={"NUMBA_BOUNDSCHECK": 1}).stderr
