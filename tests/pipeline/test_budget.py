"""A run within a memory budget, and its scratch files."""

import re
import resource
import shutil
import signal
import subprocess
from collections import namedtuple

import numpy as np
import pytest
from support import (
    AVISM,
    assert_equal_to_rounding,
    refuses,
    run,
    succeeds,
    written,
)
from writers.run_folders import grid_run, particle_run

import avism_cli
from avism_cli.pipeline import budget
from avism_cli.runtime.memory import parse_size


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Two million particles, which need about 230 MB as a whole."""
    random = np.random.default_rng(3)
    columns = [*random.uniform(-40, 40, (6, 2**21)), np.ones(2**21)]
    return particle_run(tmp_path_factory.mktemp("large"), columns, coarse_size=(32,) * 3, neighbours=8)


def test_the_command_keeps_to_its_budget_and_check_gives_the_plan(large, tmp_path):
    options = "--memory", "210M", "--scratch", tmp_path / "scratch"
    assert re.search(r"\d+ slabs, with 76 MB of scratch files", succeeds("check", *options, cwd=large).stdout)
    log = succeeds("run", *options, "--output-dir", tmp_path / "slabs", cwd=large).stdout
    assert int(re.search(r"peak memory so far (\d+) MB", log)[1]) <= 210
    assert re.search(r"\d+% done, about \d+ s left", log)
    assert list((tmp_path / "scratch").iterdir()) == []
    assert "slabs" not in succeeds("run", "--memory", "1G", "--output-dir", tmp_path / "whole", cwd=large).stdout
    assert_equal_to_rounding([avism_cli.Output(tmp_path / name) for name in ("slabs", "whole")])


def test_a_run_that_would_be_refused_takes_slabs_unasked(large, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(budget.memory, "limit", lambda *_: (215e6, "the cgroup's limit"))
    with caplog.at_level("INFO", "avism"):
        assert run(large, output_dir=tmp_path)
    assert re.search(r"the cgroup's limit leaves 215 MB, so it is gridded in \d+ slabs", caplog.text)


def test_the_size_that_a_refusal_names_is_enough(large):
    done = subprocess.run([*AVISM, "check", "--memory", "50M"], cwd=large, capture_output=True, text=True)
    needed = re.search(r"needs about (\d+) MB of memory, but --memory leaves 50 MB", done.stderr)[1]
    assert done.returncode == 1
    assert "slabs" in succeeds("check", "--memory", f"{needed}M", cwd=large).stdout


def test_a_grid_beyond_the_budget_is_refused(tmp_path, fields):
    refuses(["--memory leaves 50 MB", "block means"], "run", "--memory", "50M", cwd=grid_run(tmp_path, fields))


def test_too_little_room_for_the_scratch_files_is_found_first(large, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(5e7))
    with pytest.raises(avism_cli.AvismError, match=r"need 76 MB, but only 50 MB are free.*`scratch`"):
        avism_cli.run(large / "config/voids.dat", memory="210M", output_dir=tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_disk_that_fills_up_is_one_error_and_leaves_nothing(large, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**7,) * 2)

    options = "--memory", "210M", "--output-dir", tmp_path
    refuses(["cannot be written", "--scratch"], "run", *options, cwd=large, preexec_fn=small_disk)
    assert list(tmp_path.iterdir()) == []


def test_a_kill_leaves_no_scratch_file(large, tmp_path):
    command = [*AVISM, "run", "--memory", "210M", "--output-dir", tmp_path]
    with subprocess.Popen(command, cwd=large, stdout=subprocess.PIPE, text=True) as job:
        next(line for line in job.stdout if "particle neighbours:" in line)
        job.send_signal(signal.SIGKILL)
    assert job.returncode == -signal.SIGKILL
    assert list(tmp_path.iterdir()) == []
    subprocess.run(command, cwd=large, check=True, capture_output=True)
    assert sorted(written(tmp_path)) == ["map00001", "voids00001"]


def test_sizes_need_a_unit():
    assert [parse_size(text) for text in ("600M", "4G", "4 gb", "1.5GiB")] == [6e8, 4e9, 4e9, 1.5 * 2**30]
    for text in ("4", "4X", "-1G", "0G", ""):
        with pytest.raises(avism_cli.AvismError, match="such as 600M"):
            parse_size(text)
