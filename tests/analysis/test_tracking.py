"""Linking the voids of consecutive snapshots."""

import numpy as np
import pytest
from astropy.table import Table
from support import bubbles, refuses, succeeds
from writers.run_folders import grid_run

import avism_cli

APART, JOINED = [((-15, 0, 0), 13), ((14, 0, 0), 10)], [((-2, 0, 0), (28, 14, 14))]


def series(folder, *scenes, numbers=None, method="isotropic", rising=False):
    for index, shapes in enumerate(scenes):
        number = numbers[index] if numbers else index + 1
        grid_run(folder, bubbles(40, *shapes), number, redshift=index if rising else 5 - index, coarse_size=(40,) * 3)
        avism_cli.run(folder / "config/voids.dat", snapshots=[number], method=method)
    return folder


@pytest.mark.parametrize("method", ["avism", "isotropic"])
def test_a_merger_and_a_split(tmp_path, method):
    table = avism_cli.track(series(tmp_path, APART, JOINED, APART, method=method))
    (large, small), (both,), (heir, other) = (
        np.sort(table[table["snapshot"] == n], order="radius")[::-1] for n in (1, 2, 3)
    )
    assert large["descendant"] == small["descendant"] == both["id"] == heir["progenitor"] == other["progenitor"]
    assert (both["progenitor"], both["descendant"]) == (large["id"], heir["id"])
    assert [row["track"] for row in (large, small, both, heir, other)] == [1, 2, 1, 1, 3]
    assert large["progenitor"] == heir["descendant"] == 0
    before, after = (avism_cli.Output(tmp_path, n).map().labels for n in (1, 2))
    assert small["descendant_share"] == pytest.approx(np.mean(after[before == small["id"]] == both["id"]))
    assert both["progenitor_share"] == pytest.approx(np.mean(before[after == both["id"]] == large["id"]))


def test_a_void_keeps_its_track_across_a_face(tmp_path):
    table = avism_cli.track(series(tmp_path, *([((x, 0, 0), 14), ((0, 30, 30), 10)] for x in (24, 34, -36, -26))))
    assert list(table["track"][table["radius"] > 11]) == [1] * 4
    assert list(table["track"][table["radius"] < 11]) == [2] * 4


def test_a_snapshot_without_voids_ends_every_track(tmp_path):
    table = avism_cli.track(series(tmp_path, JOINED, [], JOINED))
    assert table[["snapshot", "track", "descendant", "progenitor"]].as_array().tolist() == [(1, 1, 0, 0), (3, 2, 0, 0)]


def test_the_command_links_across_a_gap_and_says_so(tmp_path):
    series(tmp_path, JOINED, JOINED, JOINED, numbers=[1, 2, 7])
    done = succeeds("track", ".", "-o", "tree.fits", "--plot", "tree.png", cwd=tmp_path)
    assert "snapshot 2 is linked to 7" in done.stderr and (tmp_path / "tree.png").stat().st_size > 10000
    table = Table.read(tmp_path / "tree.fits")
    assert list(table["track"]) == [1, 1, 1] and list(table["redshift"]) == [5, 4, 3] and table["radius"].unit == "Mpc"


def test_time_follows_the_redshifts_also_without_the_records(tmp_path):
    series(tmp_path, JOINED, APART, rising=True)
    with_records = avism_cli.track(tmp_path)
    for record in tmp_path.glob("output_files/*.json"):
        record.unlink()
    assert list(with_records["snapshot"]) == [2, 2, 1]
    assert np.array_equal(avism_cli.track(tmp_path), with_records)


def test_different_grids_are_refused(tmp_path):
    series(tmp_path, JOINED)
    grid_run(tmp_path, bubbles(32, *JOINED), 2, coarse_size=(32,) * 3)
    avism_cli.run(tmp_path / "config/voids.dat", snapshots=[2])
    refuses("different grids", "track", tmp_path, "-o", tmp_path / "tree.csv")
