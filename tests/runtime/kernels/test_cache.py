"""The compile cache on shared file systems."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from support import ROOT, avism, run, succeeds, written
from writers.run_folders import grid_run, particle_run
from writers.simulation_files import CRITICAL, nyx

from avism_cli.runtime.kernels.cache import writable_folder
from avism_cli.runtime.threads import usable_cpus
from avism_cli.runtime.together import HelperProcess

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
from avism_cli.runtime.kernels.jit import Kernel
from avism_cli.pipeline.warmup import warm_up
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
    nyx(tmp_path / "plt", 0.05 * CRITICAL * np.array([np.ones_like(fields[0]), *fields[1:]]))
    convert = "convert", "snapshot", "plt", "--part-type", "gas"
    succeeds(*convert, "cached", cwd=tmp_path)
    done = succeeds(*convert, "compiled", cwd=tmp_path, env={"NUMBA_CACHE_DIR": tmp_path / "plt/Header/cache"})
    assert "nowhere to cache" in done.stderr
    assert written(tmp_path / "compiled/input_data") == written(tmp_path / "cached/input_data") != {}


@pytest.mark.parametrize("damage", [lambda raw: raw[: len(raw) // 2], lambda raw: raw[:3000] + bytes(500) + raw[3500:]])
def test_a_damaged_cache_is_rebuilt(damage, tmp_path):
    assert compiles(NUMBA_CACHE_DIR=tmp_path)
    (entry,) = tmp_path.rglob("*divergence*.bin")
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles(NUMBA_CACHE_DIR=tmp_path)
    assert not compiles(NUMBA_CACHE_DIR=tmp_path)


def test_each_type_of_cpu_keeps_its_own_entries(tmp_path):
    nodes = [{"NUMBA_CACHE_DIR": tmp_path}, {"NUMBA_CACHE_DIR": tmp_path, "NUMBA_CPU_NAME": "generic"}]
    assert [compiles(**env) for env in nodes * 2] == [True, True, False, False]


def copied_package(folder):
    return shutil.copytree(ROOT / "avism_cli", folder / "avism_cli", ignore=shutil.ignore_patterns("__pycache__"))


def test_only_a_change_in_a_kernels_own_sources_renews_it(tmp_path):
    package = copied_package(tmp_path)
    program = (
        "from avism_cli.analysis.cores import _locate; from avism_cli.runtime.kernels import cache; "
        "from avism_cli.finder.cleanup import _connect_seam as other; "
        "print(*(cache.entry_name(each.__wrapped__, ()) for each in (_locate, other)))"
    )

    def names_after(module, old, new):
        text = (package / module).read_text()
        assert old in text
        (package / module).write_text(text.replace(old, new))
        return succeeds("-B", "-c", program, command=[sys.executable], cwd=tmp_path).stdout.split()

    first = names_after("runtime/progress.py", "= 30", "= 31")
    assert names_after("analysis/cores.py", "import numpy as np", "# a remark\nimport numpy as np") == first
    constant = names_after("analysis/cores.py", "_TAILS = 2.5", "_TAILS = 2.6")
    helper = names_after("runtime/kernels/operations.py", "np.int64(integer)", "np.int32(integer)")
    assert constant[0] != first[0] and constant[1] == first[1]
    assert helper[0] == constant[0] and helper[1] != first[1]
    assert not set(names_after("runtime/kernels/compiler/functions.py", "align=1", "align=2")) & set(helper)


@pytest.mark.parametrize("path", ["", "numba"])
def test_an_update_under_a_running_process_does_not_poison_the_cache(tmp_path, path):
    (tmp_path / "part.py").write_text(
        "from avism_cli.runtime.kernels.jit import helper\n@helper\ndef step():\n    return 1\n"
    )
    (tmp_path / "whole.py").write_text(
        "from avism_cli.runtime.kernels.jit import kernel\nfrom part import step\n"
        "@kernel\ndef add(number):\n    return number + step()\n"
    )
    update = "import pathlib; p = pathlib.Path('part.py'); p.write_text(p.read_text().replace('1', '20')); "
    env = {"NUMBA_CACHE_DIR": tmp_path / "cache", "AVISM_KERNELS": path}
    for between, expected in [(update, "2\n"), ("", "21\n")]:
        program = f"from whole import add; {between}print(add(1))"
        assert succeeds("-B", "-c", program, command=[sys.executable], cwd=tmp_path, env=env).stdout == expected


def test_a_child_that_is_forked_during_a_compilation_runs(tmp_path):
    program = f"""
import os, threading
from avism_cli.runtime.kernels import cache
compiling = threading.Event()
cache._before_compiling.append(compiling.set)
thread = threading.Thread(target=exec, args=({DIVERGENCE!r}, {{}}))
thread.start()
compiling.wait()
if os.fork() == 0:
    exec({DIVERGENCE!r} + "import sys; sys.stdout.flush()")
    os._exit(0)
thread.join()
os.wait()
"""
    done = succeeds("-u", "-c", program, command=[sys.executable], env={"NUMBA_CACHE_DIR": tmp_path})
    assert done.stdout.count("3.0") == 2


def test_a_helper_process_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "struct.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(tmp_path)
    with closing(HelperProcess()) as process:
        process.send(os.getpid, is_last=True)
        assert process.result() != os.getpid()
    assert [path.name for path in tmp_path.iterdir()] == ["struct.py"]


def test_a_disabled_compiler_is_named(tmp_path, fields):
    done = avism("run", cwd=grid_run(tmp_path, fields), env={"NUMBA_CACHE_DIR": tmp_path, "NUMBA_DISABLE_JIT": 1})
    assert done.returncode and "NUMBA_DISABLE_JIT is set" in done.stderr and "Traceback" not in done.stderr


def test_numbas_config_file_gives_the_entries_other_names(tmp_path):
    program = "from avism_cli.runtime.kernels import cache, jit; print(cache.entry_name(jit._self_check, ()))"
    plain = succeeds("-c", program, command=[sys.executable], cwd=tmp_path).stdout
    (tmp_path / ".numba_config.yaml").write_text("cpu_name: generic\n")
    assert succeeds("-c", program, command=[sys.executable], cwd=tmp_path).stdout != plain


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("os.environ['AVISM_KERNELS'] = 'numba'", "AVISM_KERNELS asks"),
        ("choice.numba_version = lambda: (0, 99, 0)", "not been tested with Numba 0.99.0"),
        ("choice._TESTED_PLATFORMS.clear()", "not been tested on"),
        ("calling.Entry.call = lambda *_: (3, 0.0)", "fails its check"),
        ("calling._engine = None", "fails its check, with TypeError"),
    ],
)
def test_the_plain_path_takes_over(change, reason):
    program = f"import os\nfrom avism_cli.runtime.kernels import calling, choice\n{change}\n{DIVERGENCE}"
    done = succeeds("-c", program, command=[sys.executable])
    assert done.stdout == "3.0\n" and reason in done.stderr


def test_a_run_with_cached_kernels_does_not_import_numba(tmp_path, columns):
    expected = run(particle_run(tmp_path, columns))
    imports = succeeds("run", "--output-dir", "again", cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": 1}).stderr
    assert "llvmlite" in imports and "numba" not in imports
    assert written(tmp_path / "again") == expected


def test_warmup_compiles_every_kernel_once():
    done = succeeds("-c", EVERY_KERNEL, command=[sys.executable])
    counts = dict(map(str.split, done.stdout.splitlines()))
    assert len(counts) > 30 and not done.stderr
    assert {name for name, signatures in counts.items() if signatures == "0"} == set()


@pytest.mark.slow
def test_a_cold_start_with_vectors_of_256_bits(tmp_path, columns):
    """A helper compiles the finder while the run grids, and the bytes are those of this CPU's widest vectors."""
    env = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    if "+avx512f" in get_host_cpu_features().flatten():
        env |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}

    def compiles_and_agrees(*options):
        succeeds("run", *options, "--output-dir", "wide", cwd=tmp_path)
        assert "compiling" in succeeds("run", *options, cwd=tmp_path, env=env, timeout=600).stdout
        assert written(tmp_path / "output_files") == written(tmp_path / "wide") != {}

    particle_run(tmp_path, columns, velocity_scheme="sph", max_level=1, write_cubes=True)
    clouds = "--set", "density_scheme=tsc", "--set", "velocity_scheme=tsc"
    compiles_and_agrees("--set", "density_scheme=tsc")
    entries = sorted(tmp_path.rglob("*.bin"), key=lambda path: path.stat().st_mtime)
    stages = [path.name.split(".")[1] for path in entries]
    assert "gridding" in stages[stages.index("finder") :] or len(usable_cpus()) == 1
    assert not [path for path in entries if "sphere_growth" in path.name or "deposit" in path.name]
    compiles_and_agrees()
    compiles_and_agrees(*clouds, "--method", "isotropic")
