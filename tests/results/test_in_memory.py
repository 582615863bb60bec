"""Results that were never written go to every analysis."""

import numpy as np
import pytest
from support import BOX, bubbles, cell_centres, run, written
from writers.run_folders import grid_run

import avism_cli
from avism_cli import AvismError, Output, Thresholds


def periodic_box(columns, fields):
    return avism_cli.find_voids_in_particles(
        columns[:3].T, columns[3:6].T, box=BOX, cells=16, periodic=True, levels=2, redshift=0.5, neighbours=16
    )


def open_box(columns, fields):
    return avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX / 3, periodic=False, method="isotropic")


def under_a_mask(columns, fields):
    mask = np.linalg.norm(cell_centres(12), axis=0) < 38
    return avism_cli.find_voids_in_fields(
        fields[0], box=200, periodic=False, levels=2, mask=mask, thresholds=Thresholds(-0.2), method="isotropic"
    )


@pytest.mark.parametrize("find", [periodic_box, open_box, under_a_mask])
@pytest.mark.parametrize("part", [slice(None), -1], ids=["list", "last level"])
def test_each_analysis_gives_the_same_table_from_memory_as_from_files(find, part, tmp_path, columns, fields):
    found = find(columns, fields)[part]
    saved, points = avism_cli.save(found, tmp_path / "run"), columns[:3].T / 3
    np.save(tmp_path / "points.npy", points)
    for analysis in [
        avism_cli.summary,
        avism_cli.size_function,
        avism_cli.radial_profiles,
        avism_cli.export,
        lambda results: avism_cli.members(results, points),
        lambda results: avism_cli.members_of_table(results, tmp_path / "points.npy", columns="1-3"),
        lambda results: avism_cli.compare(results, saved),
        lambda results: avism_cli.plot(results).axes[0].images[0].get_array().filled(),
    ]:
        ours, theirs = np.array(analysis(found)), np.array(analysis(Output(tmp_path / "run")))
        assert ours.dtype == theirs.dtype and ours.tobytes() == theirs.tobytes() and ours.size
    table = avism_cli.export(found)
    assert saved.periodic == (find is periodic_box) and table["touches_mask"].any() == (find is under_a_mask)
    assert find is not open_box or table["touches_face"].any()


def test_saved_results_are_the_files_of_a_run_and_replace_none_unasked(tmp_path, fields):
    expected = run(grid_run(tmp_path, fields, min_level=-1, write_cubes=True))
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, levels=2, method="avism")
    assert written(avism_cli.save(found, tmp_path / "saved").folder) == expected
    with pytest.raises(AvismError, match="overwrite=True"):
        avism_cli.save(found[0], tmp_path)
    assert len(avism_cli.save(found[0], tmp_path, overwrite=True).levels) == 1


def test_results_print_as_a_line(tmp_path, columns, fields):
    found = periodic_box(columns, fields)
    for shown in (found, found[0].level, avism_cli.save(found, tmp_path)):
        assert f"{len(found[0].level.voids)} voids" in repr(shown) and len(repr(shown)) < 400
    assert repr(found[0].map) == "<Map of 16 x 16 x 16 cells: labels, delta, divergence>"
    title = avism_cli.plot(found).axes[0].get_title()
    assert "redshift 0.5" in title and "z =" not in title


def test_what_is_no_result_is_named(columns, fields):
    for wrong, words in [
        ("folder", "no voidsNNNNN"),
        ([], "an Output"),
        (periodic_box(columns, fields)[::-1], "order"),
    ]:
        with pytest.raises(AvismError, match=words):
            avism_cli.summary(wrong)


def test_the_size_function_of_one_void_has_bins_of_some_width():
    delta, *velocity = bubbles(32, ((0, 0, 0), 20))
    sizes = avism_cli.size_function(avism_cli.find_voids_in_fields(delta, velocity, box=BOX, periodic=True))
    assert sizes["count"].sum() == 1 and sizes["high"][-1] / sizes["low"][0] == pytest.approx(1.5)
