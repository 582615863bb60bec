"""What a user of a notebook expects of results, arguments and figures."""

import numpy as np
import pytest
from astropy import cosmology
from astropy.table import Table
from matplotlib.figure import Figure
from support import BOX, ROOT, refuses, succeeds, vectors

import avism_cli
from avism_cli import AvismError, Thresholds, export, find_voids_in_particles, find_voids_in_survey

MOCKS = [Table.read(ROOT / f"tests/released/7c1d1f8/mock_{number}.csv") for number in (1, 2)]
OPTIONS = {"box": BOX, "periodic": True, "cells": 24, "thresholds": Thresholds(-0.3)}


def test_every_result_gives_its_voids_in_the_same_way(columns, tmp_path):
    found = find_voids_in_particles(columns[:3].T, **OPTIONS, levels=2)
    output = avism_cli.save(found, tmp_path)
    for result in (found, found[0], output, avism_cli.select(found, "radius > 0")):
        assert result.voids()["id"].tolist() == found[0].level.voids["id"].tolist() != []
    assert np.array_equal(found.voids(1)["id"], output.voids(1)["id"])


def test_an_astropy_cosmology_is_taken_if_it_is_flat(columns):
    flat = cosmology.FlatLambdaCDM(70, 0.27)
    header = export(find_voids_in_particles(columns[:3].T, **OPTIONS, cosmology=flat)).meta
    assert (header["hubble"], header["omega_m"]) == pytest.approx((0.7, 0.27))
    with pytest.raises(AvismError, match="flat"):
        find_voids_in_particles(columns[:3].T, **OPTIONS, cosmology=cosmology.LambdaCDM(70, 0.3, 0.5))


def test_positions_may_run_from_0_to_the_side(columns):
    centred = columns[:3].T.astype(float)
    found, moved = (find_voids_in_particles(each, **OPTIONS) for each in (centred, centred + BOX / 2))
    assert np.array_equal(found[0].map.labels, moved[0].map.labels)
    np.testing.assert_allclose(vectors(export(moved, coordinates="table")), vectors(export(found)) + BOX / 2)
    ids = avism_cli.members(moved, centred + BOX / 2, coordinates="table")
    assert np.array_equal(ids, avism_cli.members(found, centred))
    with pytest.raises(AvismError, match="coordinates"):
        avism_cli.members(moved, centred + BOX / 2)


def test_mocks_in_memory_share_a_box_and_are_averaged():
    first, second = ([mock[name] for name in ("ra", "dec", "z")] for mock in MOCKS)
    found = find_voids_in_survey(*first, cells=24)
    alike = find_voids_in_survey(*second, like=found)
    apart = find_voids_in_survey(*second[:2], second[2] * 1.001, cells=24)
    assert alike[0].level.box == found[0].level.box != apart[0].level.box
    for other in (alike, apart):
        profiles = [avism_cli.radial_profiles(each, shells=4) for each in (found, other)]
        np.testing.assert_allclose(avism_cli.average(profiles)["delta"], np.mean([p["delta"] for p in profiles], 0))


@pytest.mark.parametrize("options", [{"panel": "slice"}, {"panel": "sizes"}, {"void": 1}])
def test_a_plot_goes_into_the_callers_axes(options, columns):
    found, figure = find_voids_in_particles(columns[:3].T, **OPTIONS), Figure()
    options = {name: int(found.voids()["id"][0]) if name == "void" else value for name, value in options.items()}
    left, right = figure.subplots(1, 2)
    assert avism_cli.plot(found, ax=right, **options) is figure
    assert right.has_data() and right.get_xlabel() and not left.has_data()


def test_voids_in_voids_are_converted_counted_and_drawn(columns, tmp_path):
    Table(columns[:3].T, names=("x", "y", "z")).write(tmp_path / "t.fits")
    options = "--box 80 --length-unit mpc --periodic --cells 20 --levels 2"
    succeeds("convert", "particles", "t.fits", "run", *options.split(), cwd=tmp_path)
    succeeds("run", "run", "--set", "centre_threshold=-0.3", "--set", "min_parent_radius=5", cwd=tmp_path)
    output, voids = avism_cli.Output(tmp_path / "run"), export(tmp_path / "run")
    parents, children = voids[voids["level"] == 0], voids[voids["level"] == 1]
    coarse, fine = np.kron(output.map(0).labels, np.ones((2, 2, 2), int)), output.map(1).labels
    assert len(children)
    for void in parents:
        own = children[children["parent"] == void["id"]]
        assert void["subvoids"] == len(own)
        assert void["subvoid_share"] == pytest.approx(np.isin(fine[coarse == void["id"]], own["id"]).mean())
    drawn = avism_cli.plot(output, void=int(children["parent"][0])).axes[0].get_legend_handles_labels()[1]
    assert drawn[1:] == [f"{np.sum(children['parent'] == children['parent'][0])} sub-voids", "tracers"]
    refuses("no void 9999", "plot", tmp_path / "run", "--void", 9999, "-o", tmp_path / "none.png")


def test_a_survey_is_drawn_on_the_sky_and_a_box_is_not(columns):
    found = find_voids_in_survey(*(MOCKS[0][name] for name in ("ra", "dec", "z")), cells=24)
    (circles,) = avism_cli.plot(found, panel="sky").axes[0].collections
    np.testing.assert_allclose(circles.get_offsets()[:, 1], export(found)["dec"])
    with pytest.raises(AvismError, match="sky"):
        avism_cli.plot(find_voids_in_particles(columns[:3].T, **OPTIONS), panel="sky")


def test_a_redshift_that_is_0_but_for_rounding_is_0(columns):
    found = find_voids_in_particles(columns[:3].T, **OPTIONS, redshift=2.22e-16)
    assert export(found).meta["redshift"] == 0
    assert "e-16" not in avism_cli.plot(found).get_suptitle()
