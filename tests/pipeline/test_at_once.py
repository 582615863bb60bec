"""Several snapshots, trials or mocks at once."""

import logging
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import AVISM, BOX, avism, lumpy_particles, succeeds, written

import avism_cli
from avism_cli.pipeline import budget
from avism_cli.runtime import together


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """Six boxes, run one at a time."""
    folder = tmp_path_factory.mktemp("series")
    tables = [{"pos": lumpy_particles(np.random.default_rng(seed))[:3].T} for seed in range(6)]
    avism_cli.run(
        avism_cli.convert_particles(
            tables, folder, each=True, box=BOX, method="isotropic", length_unit="mpc", periodic=True
        ),
        at_once=1,
    )
    return folder


@pytest.mark.parametrize(
    ("options", "said"), [(["--threads", 12], "3 of 6 at once, on 4"), (["--at-once", 2], "2 of 6")]
)
def test_snapshots_at_once_give_the_same_bytes_and_name_themselves(series, tmp_path, options, said):
    lines = succeeds("run", *options, "--output-dir", tmp_path, cwd=series).stdout.splitlines()
    assert written(tmp_path) == written(series / "output_files")
    start = next(index for index, line in enumerate(lines) if said in line)
    assert all(re.match(r"\S+ \S+ snapshot \d: ", line) for line in lines[start + 1 :]) and len(lines) > start + 24


def test_the_budget_sets_how_many_run_at_once(series, tmp_path):
    done = succeeds("run", "--at-once", 6, "--memory", "220M", "--threads", 2, "--output-dir", tmp_path, cwd=series)
    assert "allows only 2 at once" in done.stderr
    assert max(map(int, re.findall(r"peak memory so far (\d+)", done.stdout))) <= 220
    assert together.Sharing.of(16, 64, 1e9, 5.5e9) == (4, 16) and together.Sharing.of(16, 2, 1.0) == (1, 2)


def test_a_bad_snapshot_among_others_at_once(series, tmp_path):
    folder = shutil.copytree(series, tmp_path / "run", ignore=shutil.ignore_patterns("output_files"))
    with (folder / "input_data/bin_file_part00002").open("r+b") as file:
        file.seek(104)
        file.write(np.float32("nan").tobytes())
    assert "bin_file_part00002" in avism("run", "--at-once", 2, cwd=folder).stderr
    assert (folder / "output_files/voids00001").exists() and not (folder / "output_files/voids00006").exists()
    done = avism("run", "--at-once", 3, "--keep-going", "--resume", cwd=folder)
    assert done.returncode == 1 and "failed snapshots: 2;" in done.stderr and "1: finished already" in done.stdout
    assert len(list(folder.glob("output_files/voids*"))) == 5


def test_a_kill_leaves_whole_snapshots_alone(series, tmp_path):
    command = [*AVISM, "run", "--at-once", "3", "--set", "cells=96", "--output-dir", tmp_path]
    with subprocess.Popen(command, cwd=series, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("voids*")):
            time.sleep(0.005)
        process.send_signal(signal.SIGTERM)
    finished = [path.name[-5:] for path in tmp_path.glob("voids*")]
    expected = {name.format(each) for each in finished for name in ("voids{}", "map{}", "digits{}.bin", "run{}.json")}
    assert process.returncode == 143 and {path.name for path in tmp_path.iterdir()} == expected != set()


def test_a_terminal_shows_one_bar_with_the_time_left(series, tmp_path):
    program = (
        f"import pty, sys; pty.spawn({[*map(str, AVISM), 'run', '--at-once', '2', '--output-dir', str(tmp_path)]!r})"
    )
    shown = subprocess.run(
        [sys.executable, "-c", program], cwd=series, capture_output=True, stdin=subprocess.DEVNULL
    ).stdout
    assert re.search(rb"in all: +\d+%.* [1-6]/6 \[\d\d:\d\d<\d\d:\d\d", shown) and b"cell neighbours:" not in shown


def test_trials_conversions_and_analyses_at_once_give_the_same(series, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "avism")
    tables, results = [{"pos": lumpy_particles(np.random.default_rng(seed))[:3].T} for seed in range(4)], []
    for threads in ("1", "12"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        avism_cli.convert_particles(tables, tmp_path / threads, each=True, box=BOX, length_unit="mpc", periodic=True)
        succeeds("correlate", series, "--snapshots", "all", "-o", f"{threads}.fits", "--shells", 4, cwd=tmp_path)
        rates = avism_cli.noise(avism_cli.Output(shutil.copytree(series, tmp_path / f"copy{threads}"), 1), trials=3)
        inputs = [path.read_bytes() for path in sorted((tmp_path / threads).glob("input_data/bin*"))]
        results.append((inputs, (tmp_path / f"{threads}.fits").read_bytes(), rates.as_array().tolist()))
    assert results[0] == results[1] and caplog.text.count("3 of 3 at once") == 2


def test_a_noisy_snapshot_waits_until_it_has_the_memory_to_itself(series, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "avism")
    monkeypatch.setattr(budget, "excess_for", lambda *_: 200e6)
    avism_cli.run(series / "config/voids.dat", output_dir=tmp_path, at_once=3, memory="400M", snapshots=[1, 2, 3])
    assert caplog.text.count("runs alone after the others") == 3 and len(list(tmp_path.glob("voids*"))) == 3
