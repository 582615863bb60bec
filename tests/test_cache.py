"""The compile cache on shared file systems."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from llvmlite.binding import get_host_cpu_features
from simulation_files import nyx
from support import ROOT, grid_run, particle_run, run, succeeds, written

from avism_cli.runtime.cache import writable_folder
from avism_cli.runtime.threads import usable_cpus

# The smallest piece of work that needs a kernel.
DIVERGENCE = """
import logging, numpy as np
from avism_cli.gridding.divergence import divergence
from avism_cli.model.grid import Grid
logging.basicConfig(level=logging.INFO)
print(divergence(np.indices((4, 4, 4), "f4")[::-1], Grid(4, 4.0, False)).mean())
"""

EVERY_KERNEL = """
import importlib, pkgutil, avism_cli
from avism_cli.runtime.jit import Kernel
from avism_cli.cli.warmup import warm_up
warm_up()
for module in pkgutil.walk_packages(avism_cli.__path__, "avism_cli."):
    if not module.name.endswith("__main__"):
        for name, value in vars(importlib.import_module(module.name)).items():
            if isinstance(value, Kernel):
                print(name, len(value.entries))
"""


def compiles(**env):
    done = succeeds("-c", DIVERGENCE, command=[sys.executable], env=env)
    assert done.stdout == "3.0\n"
    return "compiling" in done.stderr


def test_four_cold_starts_share_one_cache(tmp_path, fields):
    """All four lack the same few kernels, and write them at the same time."""
    expected, env = run(grid_run(tmp_path, fields)), {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    shutil.copytree(
        writable_folder(), tmp_path / "cache/avism", ignore=shutil.ignore_patterns("*divergence*", "*twins*")
    )

    def start(name):
        return succeeds("run", "--output-dir", name, cwd=tmp_path, env=env, timeout=600).stdout

    assert all("compiling" in log for log in ThreadPoolExecutor(4).map(start, "abcd"))
    assert "compiling" not in start("e")
    assert all(written(tmp_path / name) == expected for name in "abcde")


def test_a_command_with_nowhere_to_write_the_cache(tmp_path, fields):
    nyx(tmp_path / "plt", [1 + fields[0], *fields[1:]])
    convert = "convert", "snapshot", "plt", "--part-type", "gas"
    succeeds(*convert, "cached", cwd=tmp_path)
    done = succeeds(*convert, "compiled", cwd=tmp_path, env={"NUMBA_CACHE_DIR": tmp_path / "plt/Header/cache"})
    assert "nowhere to cache" in done.stderr
    assert written(tmp_path / "compiled/input_data") == written(tmp_path / "cached/input_data") != {}


@pytest.mark.parametrize("damage", [lambda raw: raw[: len(raw) // 2], lambda raw: raw[:3000] + bytes(500) + raw[3500:]])
def test_a_damaged_cache_is_rebuilt(damage, tmp_path):
    assert compiles(NUMBA_CACHE_DIR=tmp_path)
    (entry,) = tmp_path.rglob("*.bin")
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles(NUMBA_CACHE_DIR=tmp_path)
    assert not compiles(NUMBA_CACHE_DIR=tmp_path)


def test_each_type_of_cpu_keeps_its_own_entries(tmp_path):
    nodes = [{"NUMBA_CACHE_DIR": tmp_path}, {"NUMBA_CACHE_DIR": tmp_path, "NUMBA_CPU_NAME": "generic"}]
    assert [compiles(**env) for env in nodes * 2] == [True, True, False, False]


def test_a_change_anywhere_in_a_stage_renews_its_kernels(tmp_path):
    """A kernel can inline a helper from another folder of its stage."""
    package = shutil.copytree(ROOT / "avism_cli", tmp_path / "avism_cli", ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from avism_cli.finder.spheres import _find_deepest; from avism_cli.runtime.cache import entry_name; "
        "print(entry_name(_find_deepest.__wrapped__, ()))"
    )

    def name_after_changing(module):
        (package / module).write_text((package / module).read_text() + "\n")
        return succeeds("-c", program, command=[sys.executable], cwd=tmp_path).stdout

    first, second, third = map(name_after_changing, ["cli/run.py", "cli/run.py", "finder/structures/runs.py"])
    assert first == second != third


def test_a_run_with_cached_kernels_does_not_import_numba(tmp_path, columns):
    expected = run(particle_run(tmp_path, columns))
    imports = succeeds("run", "--output-dir", "again", cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": 1}).stderr
    assert "llvmlite" in imports and "numba" not in imports
    assert written(tmp_path / "again") == expected


def test_warmup_compiles_every_kernel_once():
    counts = dict(map(str.split, succeeds("-c", EVERY_KERNEL, command=[sys.executable]).stdout.splitlines()))
    assert len(counts) > 30
    assert {name for name, signatures in counts.items() if signatures == "0"} == set()


@pytest.mark.skipif("+avx512f" not in get_host_cpu_features().flatten(), reason="this CPU has only the one width")
@pytest.mark.slow
def test_vectors_of_256_bits_give_the_bytes_of_512(tmp_path, columns):
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}
    expected = run(particle_run(tmp_path, columns, velocity_scheme="sph", max_level=1, write_cubes=True))
    clouds = run(tmp_path, settings={"density_scheme": "tsc", "velocity_scheme": "tsc"}, method="stable")
    assert "compiling" in succeeds("run", cwd=tmp_path, env=narrow | {"NUMBA_CACHE_DIR": tmp_path}, timeout=600).stdout
    assert written(tmp_path / "output_files") == expected
    options = "--set", "density_scheme=tsc", "--set", "velocity_scheme=tsc", "--method", "stable"
    succeeds("run", *options, cwd=tmp_path, env=narrow | {"NUMBA_CACHE_DIR": tmp_path}, timeout=600)
    assert written(tmp_path / "output_files") == clouds


@pytest.mark.slow
def test_a_helper_compiles_the_finder_while_the_run_grids(tmp_path, columns):
    if len(usable_cpus()) < 2:
        pytest.skip("this machine has one core")
    expected, env = run(particle_run(tmp_path, columns, density_scheme="tsc")), {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    succeeds("run", cwd=tmp_path, env=env, timeout=600)
    assert written(tmp_path / "output_files") == expected
    stages = [
        path.name.split(".")[1] for path in sorted(tmp_path.rglob("*.bin"), key=lambda path: path.stat().st_mtime)
    ]
    assert "gridding" in stages[stages.index("finder") :]
    assert not list(tmp_path.rglob("*spheres*.bin")) + list(tmp_path.rglob("*deposit*.bin"))
