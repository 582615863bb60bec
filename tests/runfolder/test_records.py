"""A run folder never mixes the files of different conversions, and no command loses a file of the user's."""

import json
import os
import resource
import shutil
import signal
import sys

import numpy as np
import pytest
from support import DATA, ROOT, avism, finished, refuses, run, smooth_fields, succeeds, warnings_in
from writers.mismatch_files import flow, save_snapshot, sky, xyz

import avism_cli
from avism_cli import AvismError, Output, convert_grid, convert_particles, convert_snapshot, convert_survey
from avism_cli.runfolder import record

RELEASED = ROOT / "tests/released/2ee6a31"
# Runs the real command, and sends itself a signal just before its first file gets its name.
INTERRUPTED = """
import os, sys
from avism_cli.cli import main
def hook(event, arguments):
    if event == "os.rename" and ".draft" in str(arguments[0]) and not sent:
        sent.append(os.kill(os.getpid(), int(sys.argv[1])))
sent = []
sys.addaudithook(hook)
main(sys.argv[2:])
"""


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


@pytest.fixture
def box(tmp_path):
    np.savetxt(tmp_path / "members.csv", flow()[0][::7], delimiter=",", header="x,y,z", comments="")
    return finished(
        convert_particles,
        tmp_path / "members.csv",
        tmp_path / "run",
        box=100,
        cells=16,
        method="isotropic",
        length_unit="mpc",
        periodic=True,
    )


@pytest.mark.parametrize("released", [False, True])
def test_a_run_is_refused_once_its_survey_is_converted_again(released, tmp_path):
    folder, table = tmp_path / "run", RELEASED / "galaxies.csv"
    shutil.copytree(RELEASED / "survey", folder) if released else finished(convert_survey, table, folder, cells=26)
    convert_survey(table, folder, cells=26, max_redshift=0.011, overwrite=True)
    for analysis in (
        avism_cli.export,
        avism_cli.summary,
        lambda run: avism_cli.noise(run, overwrite=True),
        lambda run: avism_cli.members_of_table(run, table),
    ):
        with pytest.raises(AvismError, match=r"converted again|basins has been removed"):
            analysis(Output(folder))
    run(folder)
    clean = finished(convert_survey, table, tmp_path / "clean", cells=26, max_redshift=0.011)
    assert np.array_equal(avism_cli.export(Output(folder)), avism_cli.export(clean))
    assert files_in(folder / "input_data") - {"displacement.npy"} == files_in(tmp_path / "clean/input_data")


@pytest.mark.parametrize("name", ["mask.dat", "displacement.npy", "rands.dat"])
def test_a_file_that_is_replaced_by_hand_is_named_but_a_copy_opens(name, tmp_path):
    table = RELEASED / "galaxies.csv"
    options = {"cells": 26, "bias": 1.5, "density_scheme": "sph"}
    expected = avism_cli.correlate(finished(convert_survey, table, tmp_path / "run", **options), table, multipoles=[0])
    copy = shutil.copytree(tmp_path / "run", tmp_path / "copy", copy_function=shutil.copy)
    assert (
        avism_cli.correlate(Output(copy), table, multipoles=[0]).as_array().tobytes() == expected.as_array().tobytes()
    )
    content = bytearray((copy / "input_data" / name).read_bytes())
    content[-9] ^= 1
    (copy / "input_data" / name).write_bytes(content)
    with pytest.raises(AvismError, match=f"{name}: has changed since the run"):
        avism_cli.correlate(Output(copy), table, multipoles=[0])


def test_an_older_record_is_checked_against_the_mask_and_the_map(tmp_path):
    folder = shutil.copytree(RELEASED / "survey", tmp_path / "run", copy_function=shutil.copy)
    content = (folder / "input_data/mask.dat").read_bytes()
    (folder / "input_data/mask.dat").write_bytes(content[:16] + content[:15:-1])
    with pytest.raises(AvismError, match="has changed since the run"):
        avism_cli.export(Output(folder))


def test_a_converter_removes_its_predecessors_files_and_no_others(tmp_path, fields):
    folder = tmp_path / "run"
    convert_survey(RELEASED / "galaxies.csv", folder, cells=16, bias=1, figure=folder / "selection.png")
    own = {"input_data/bin_file_part00002", "input_data/mask.dat", "notes.txt"}
    for name in own:
        (folder / name).write_text("the user's")
    for place in (folder, tmp_path / "clean"):
        convert_grid(fields[0], place, axes="xyz", box=80, periodic=True, overwrite=True, length_unit="mpc")
    assert files_in(folder) == files_in(tmp_path / "clean") | own


def test_an_origin_that_an_older_converter_left_behind_is_not_used(box, tmp_path, fields):
    output = finished(convert_grid, fields[0], tmp_path / "grid", axes="xyz", box=100, periodic=True, length_unit="mpc")
    shutil.copy(box.run_folder / "input_data/origin.json", tmp_path / "grid/input_data")
    run(tmp_path / "grid")
    assert Output(output.folder).origin is None and box.origin.offset == (-50, -50, -50)


@pytest.mark.slow
def test_a_mocks_truth_scores_only_its_own_run(tmp_path, box):
    avism_cli.make_mock(box.run_folder, overwrite=True)
    with pytest.raises(AvismError, match="converted again"):
        avism_cli.score_mock(Output(box.run_folder))


def test_a_damaged_record_is_named(box):
    stored = box.folder / "run00001.json"
    assert json.loads(stored.read_text())["version"] == avism_cli.__version__ != "0.1.0"
    os.truncate(stored, 200)
    refuses(["run00001.json", "cut off"], "export", box.run_folder, "-o", box.run_folder / "voids.csv")
    run(box.run_folder, resume=True)
    assert Output(box.folder).settings["method"] == "isotropic"


def test_a_record_does_not_describe_what_avism_x_has_written_over_it(tmp_path, caplog):
    folder = shutil.copytree(DATA / "grid-open", tmp_path / "run")
    run(folder, method="isotropic")
    shutil.copytree(folder / "expected", folder / "output_files", dirs_exist_ok=True)
    assert Output(folder).settings["method"] == "fortran" and "avism.x has replaced" in warnings_in(caplog)


def test_only_a_series_is_tracked(mismatches, tmp_path, caplog):
    avism_cli.run(convert_snapshot(mismatches / "snapshots/realisations", tmp_path / "boxes", cells=16))
    refuses("both at redshift 0", "track", tmp_path / "boxes", "-o", tmp_path / "tree.csv")
    with pytest.raises(AvismError, match="unrelated"):
        avism_cli.track([Output(tmp_path / "boxes", number) for number in (1, 2)])

    for number, redshift in enumerate((0.4, 0.2, 0.0), 1):
        save_snapshot(tmp_path / f"series/snap_{number:03}.hdf5", {1: flow(redshift)[:2]}, redshift)
    config = convert_snapshot(tmp_path / "series", tmp_path / "run", cells=16)
    avism_cli.run(config)
    assert len(avism_cli.track(tmp_path / "run")) > 3 and "unrelated" not in warnings_in(caplog)
    avism_cli.run(config, snapshots=[2], method="avism")
    with pytest.raises(AvismError, match="method = isotropic"):
        avism_cli.track(tmp_path / "run")
    avism_cli.run(convert_snapshot(sorted(tmp_path.glob("series/*"))[:2], tmp_path / "run", cells=16, overwrite=True))
    with pytest.raises(AvismError, match="snapshot 3 is from before"):
        avism_cli.track(tmp_path / "run")


def test_no_command_writes_over_an_input(box, tmp_path):
    table = tmp_path / "members.csv"
    content = table.read_bytes()
    (tmp_path / "link.csv").symlink_to(table)
    shutil.copy(table, tmp_path / "other.csv")
    refuses("is an input", "members", "run", "members.csv", cwd=tmp_path)
    refuses("two results", "stats", "run", "--save-sizes", "a.csv", "--save-profiles", "./a.csv", cwd=tmp_path)
    shutil.copy(table, box.run_folder / "input_data/bin_file_part00001")
    for call in (
        lambda: avism_cli.members_of_table(box, tmp_path / "link.csv", table),
        lambda: avism_cli.correlate(box, table, tmp_path / "other.csv", randoms=tmp_path / "other.csv"),
        lambda: avism_cli.export(box, table),
        lambda: convert_particles(
            box.run_folder / "input_data/bin_file_part00001",
            box.run_folder,
            overwrite=True,
            length_unit="mpc",
            periodic=True,
            box=100,
        ),
    ):
        with pytest.raises(AvismError, match="is an input"):
            call()
    assert table.read_bytes() == (tmp_path / "other.csv").read_bytes() == content


def test_a_bad_place_or_suffix_is_found_before_the_work(box, tmp_path):
    """The tables do not exist, so the error shows what was looked at first."""
    for words, arguments in [
        ("suffix", "members run absent.csv -o m.txt"),
        ("make its folder", "correlate run absent.csv -o nowhere/xi.csv"),
        (".png or .pdf", "correlate run absent.csv --plot xi.jpg"),
        ("a file stands", "convert particles absent.csv members.csv/run"),
        (".png or .pdf", "convert survey absent.csv new --figure sky.jpg"),
    ]:
        refuses(words, *arguments.split(), cwd=tmp_path)


def test_noise_refuses_a_read_only_folder_first(box, monkeypatch, caplog):
    def read_only(**options):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", read_only)  # permissions do not bind the superuser
    with caplog.at_level("INFO", "avism"), pytest.raises(AvismError, match=r"noise00001\.json: cannot be written"):
        avism_cli.noise(box)
    assert "trial" not in caplog.text


@pytest.mark.parametrize("arguments", ["export run -o t.hdf5", "correlate run members.csv -o t.fits"])
def test_a_failed_write_is_one_line_and_leaves_no_file(arguments, box, tmp_path):
    before = files_in(tmp_path)
    done = avism(
        *arguments.split(), cwd=tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048,) * 2)
    )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and "File too large" in done.stderr
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize(
    "arguments",
    ["members run members.csv -o m.csv --force", "convert particles members.csv new --force --length-unit mpc --open"],
)
def test_a_rerun_clears_what_a_kill_has_left(arguments, number, box, tmp_path):
    done = avism(int(number), *arguments.split(), command=[sys.executable, "-c", INTERRUPTED], cwd=tmp_path)
    assert done.returncode != 0 and bool(list(tmp_path.rglob(".*"))) == (number == signal.SIGKILL)
    succeeds(*arguments.split(), cwd=tmp_path)
    assert not list(tmp_path.rglob(".*"))


@pytest.fixture(scope="module")
def conversions(tmp_path_factory):
    """Each is a converter's call, and a table for `members`. Several differ in little but their origin."""
    random, place = np.random.default_rng(3), tmp_path_factory.mktemp("series")
    galaxies, haloes, delta = sky(random, 1500), xyz(flow()[0][::11]), smooth_fields(random, 16)[0]
    centred = {axis: values - 50 for axis, values in haloes.items()}
    for seed in (1, 2):
        for number in range(1, 4 - seed + 1):
            particles = [each[::9] for each in flow(0.2 * (3 - number), seed)[:2]]
            save_snapshot(place / f"{seed}/snap_{number:03}.hdf5", {1: particles}, 0.2 * (3 - number))
    moving = {"reconstruction_smoothing": 30}
    return [
        (convert_survey, galaxies, {"cells": 32}, galaxies),
        (convert_survey, galaxies, {"cells": 32, "max_redshift": 0.06}, galaxies),
        (convert_survey, galaxies, {"cells": 32, "bias": 1, **moving}, galaxies),
        (convert_particles, haloes, {"box": 100, "cells": 16}, haloes),
        (convert_particles, centred, {"box": 100, "cells": 16}, centred),
        (convert_particles, haloes, {"box": 100, "cells": 16, "bias": 1, "line_of_sight": "z", **moving}, haloes),
        (convert_particles, haloes, {"box": 100, "cells": 16, "bias": 2, "line_of_sight": "x", **moving}, haloes),
        (convert_grid, delta, {"box": 100, "axes": "xyz", "periodic": True}, centred),
        (convert_grid, delta, {"box": 100, "axes": "xyz", "radius": 45}, centred),
        (convert_snapshot, place / "1", {"cells": 16}, centred),
        (convert_snapshot, place / "2", {"cells": 16}, centred),
    ]


def test_any_sequence_of_commands_gives_a_clean_folders_answers_or_a_refusal(conversions, tmp_path):
    """The clean folder holds the conversion of the last run, and nothing else."""

    def convert(index, folder):
        converter, data, options, _ = conversions[index]
        if converter in (convert_particles, convert_grid):
            options = {"length_unit": "mpc", "periodic": "radius" not in options} | options
        converter(data, folder, overwrite=True, **options)

    def answer(step, folder, index):
        try:
            output = Output(folder, 1)
            table = {
                "noise": lambda: avism_cli.noise(output, trials=1, overwrite=True),
                "export": lambda: avism_cli.export(output),
                "members": lambda: avism_cli.members_of_table(output, conversions[index][3]),
                "track": lambda: avism_cli.track(folder),
            }[step]()
        except AvismError:
            return None
        return {name: table[name].tobytes() for name in table.dtype.names}

    steps, clean, answered = ["noise", "export", "members", "track"], {}, 0
    for index in range(len(conversions)):
        convert(index, tmp_path / f"clean{index}")
        run(tmp_path / f"clean{index}")
        clean |= {(step, index): answer(step, tmp_path / f"clean{index}", index) for step in steps}
    for seed in range(6):
        random, folder, converted, ran = np.random.default_rng(seed), tmp_path / str(seed), None, None
        for step in ["convert", "run", *random.choice(["convert", "convert", "run", "run", *steps], 40)]:
            if step == "convert":
                convert(converted := int(random.integers(len(conversions))), folder)
            elif step == "run":
                run(folder)
                ran = converted
            elif (table := answer(step, folder, ran)) is not None:
                assert table.items() <= clean[step, ran].items()
                answered += 1
            else:
                assert converted != ran or clean[step, ran] is None or step in ("track", "noise")
    assert answered > 40


@pytest.mark.parametrize("large", [False, True])
def test_a_result_is_stale_by_its_inputs_content_and_not_by_its_time(large, columns, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(record, "_LARGE", 1000)
        monkeypatch.setattr(record, "_PIECE", 4)
    avism_cli.run(
        avism_cli.convert_particles({"pos": columns[:3].T}, tmp_path / "run", box=80, length_unit="mpc", periodic=True)
    )
    copy = shutil.copytree(tmp_path / "run", tmp_path / "copy", copy_function=shutil.copyfile)
    assert avism_cli.correlate(copy)["xi0"].tolist() == avism_cli.correlate(tmp_path / "run")["xi0"].tolist()
    before = (copy / "output_files/voids00001").stat().st_mtime_ns
    avism_cli.run(copy / "config/voids.dat", resume=True)
    assert (copy / "output_files/voids00001").stat().st_mtime_ns == before
    with (copy / "input_data/bin_file_part00001").open("r+b") as file:
        file.seek(104)
        file.write(np.float32(1.25).tobytes())
    with pytest.raises(AvismError, match="has changed since the run"):
        avism_cli.correlate(copy)
