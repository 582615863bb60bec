import sys

import pytest
from support import ROOT, avism


@pytest.mark.slow
def test_kernels_stay_inside_their_arrays():
    names = "gridding", "finder", "stable", "basins", "isotropic", "correlation", "bulk", "spheres", "stacks"
    files = [f"tests/test_{name}.py" for name in names]
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not slow"]
    done = avism(*files, command=pytest, cwd=ROOT, env={"NUMBA_BOUNDSCHECK": 1}, timeout=800)
    assert done.returncode == 0, done.stdout[-3000:]


def test_the_bounds_check_sees_vector_loads():
    script = """
import numpy as np
from avism_cli.runtime.lanes import load, total
from numba import njit
njit(lambda values: total(load(values, 5)))(np.zeros(20, "f4"))
"""
    assert "IndexError" in avism("-c", script, command=[sys.executable], env={"NUMBA_BOUNDSCHECK": 1}).stderr
