"""The lists of other void finders, as those programs write them."""

import numpy as np
import pytest
from astropy.table import Table
from support import finished, refuses, succeeds, vectors, warnings_in
from writers import void_lists as lists
from writers.mismatch_files import SIDE, save_snapshot

import avism_cli
from avism_cli import AvismError, convert_particles, convert_snapshot, convert_survey, correlate


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For each kind of run, its output and its planted spheres."""
    folder, random = tmp_path_factory.mktemp("lists"), np.random.default_rng(2)
    box = lists.planted(*(random.uniform(0, lists.SIDE, (count, 3)) for count in (20000, 500)), random, lists.SIDE)
    sky = lists.planted(lists.cone(random, 20000), lists.cone(random, 900, 90, 240, (125, 235), (-2, 47)), random)
    runs = {}
    for name, factor, unit in [("box", 1, "mpc/h"), ("kpc", 1e3, "kpc/h")]:
        table, side = dict(zip("xyz", factor * box.tracers.T, strict=True)), factor * lists.SIDE
        runs[name] = (
            finished(
                convert_particles,
                table,
                folder / name,
                box=side,
                length_unit=unit,
                cells=24,
                hubble=0.678,
                periodic=True,
            ),
            box,
        )
    small = lists.Planted(*(each * SIDE / lists.SIDE for each in box))
    save_snapshot(folder / "snap_001.hdf5", {1: (small.tracers, small.tracers)})
    runs["snapshot"] = finished(convert_snapshot, folder / "snap_001.hdf5", folder / "snapshot", cells=24), small
    table = dict(zip(("ra", "dec", "z"), lists.on_sky(sky.tracers), strict=True))
    return runs | {"survey": (finished(convert_survey, table, folder / "survey", cells=48), sky)}


def assert_finds_the_spheres(output, voids, count=lists.COUNT, **options):
    stack = correlate(output, voids=voids, shells=[0, 0.95, 1.4], multipoles=[0], each_void=True, **options)
    assert stack["xi0"][0] < -0.98 and abs(stack["xi0"][1]) < 0.25 and stack.meta["nvoids"] == count
    return stack


@pytest.mark.parametrize(
    ("kind", "write"),
    [
        *(("box", each) for each in (lists.vide_centres, lists.revolver_box, lists.quijote, lists.pylians)),
        *(("survey", each) for each in (lists.vide_sky, lists.revolver_sky, lists.voidfinder_fits)),
        *(("survey", each) for each in (lists.with_both_kinds_of_z, lists.with_long_names)),
        *(("snapshot", each) for each in (lists.vide_centres, lists.revolver_box)),
    ],
)
def test_a_list_is_read_as_its_program_wrote_it(runs, tmp_path, kind, write):
    write(tmp_path / "list", runs[kind][1])
    stack = assert_finds_the_spheres(runs[kind][0], tmp_path / "list")
    if write.__name__.startswith(("vide", "revolver")):
        assert np.array_equal(stack.arrays["void_id"], lists.ids())


@pytest.mark.parametrize("write", [lists.vide_centres, lists.revolver_box])
@pytest.mark.parametrize("change", ["commas", "tabs", "upper case", "title"])
def test_a_list_that_is_saved_in_another_way_is_the_same(runs, tmp_path, write, change):
    write(tmp_path / "list", runs["box"][1])
    lines = (tmp_path / "list").read_text().splitlines()
    separator = {"commas": ",", "tabs": "\t"}.get(change, " ")
    text = "\n".join(line if line[0] == "#" else line.replace(" ", separator) for line in lines)
    (tmp_path / "list").write_text({"upper case": text.upper(), "title": f"My voids\n{text}"}.get(change, text))
    assert_finds_the_spheres(runs["box"][0], tmp_path / "list")


@pytest.mark.parametrize("kind", ["survey", "snapshot", "kpc"])
def test_a_list_without_units_is_refused_with_a_remedy_that_works(runs, tmp_path, kind):
    output, voids = runs[kind]
    lists.without_units(tmp_path / "list", voids)
    refuses("give --units mpc or --units mpc/h", "stats", output.folder, "--voids", "list", cwd=tmp_path)
    assert_finds_the_spheres(
        output, tmp_path / "list", coordinates="table" if kind == "survey" else None, units="mpc/h"
    )


def test_the_columns_of_any_other_list_can_be_picked(runs, tmp_path):
    for kind in ("box", "survey"):
        output, voids = runs[kind]
        centres = voids.centres.T if kind == "box" else lists.on_sky(voids.centres)
        np.savetxt(tmp_path / "list", np.c_[(voids.radii, *centres)])
        refuses("--void-columns", "correlate", output.folder, "--voids", "list", cwd=tmp_path)
        assert_finds_the_spheres(output, tmp_path / "list", void_columns="2-4,1", units="mpc/h")
    succeeds("stats", output.folder, "--voids", "list", "--void-columns", "2,3,4,1", "--units", "mpc/h", cwd=tmp_path)


def test_voids_outside_the_survey_are_left_out_and_counted(runs, caplog):
    output, voids = runs["survey"]
    inside = np.c_[(*lists.on_sky(voids.centres), voids.radii)]
    rows = np.vstack([inside, inside[:20] * [1, 1, 0, 1] + [0, 0, 0.11, 0], inside[:20] + np.array([180, 0, 0, 0])])
    rows[:, 0] %= 360
    stack = assert_finds_the_spheres(output, Table(rows, names=["ra", "dec", "z", "radius [Mpc/h]"]))
    assert stack.meta["zeff"] == pytest.approx(inside[:, 2].mean()) and "left out 40 of 70" in warnings_in(caplog)


@pytest.mark.parametrize("radius", [999, 1e5, 1e30])
def test_a_radius_that_marks_a_missing_value_is_named(runs, radius):
    output, voids = runs["box"]
    radii = np.where(np.arange(lists.COUNT) == 6, radius, voids.radii)
    with pytest.raises(AvismError, match="row 7: the radius is too large"):
        correlate(output, voids={"pos": voids.centres, "radius": radii}, units="mpc/h")
    with pytest.raises(AvismError, match="at least one"):
        correlate(output, voids=[])


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_long_ids_keep_every_digit(runs, tmp_path, suffix):
    output, voids = runs["box"]
    ids, path = 2**62 + lists.ids(), tmp_path / f"list.{suffix}"
    Table([*voids.centres.T, voids.radii, ids], names=["x", "y", "z", "radius", "id"]).write(path)
    assert np.array_equal(assert_finds_the_spheres(output, path, units="mpc/h").arrays["void_id"], ids)


def test_centres_in_the_padding_of_a_small_box_are_taken(tmp_path):
    succeeds("init", tmp_path)
    avism_cli.run(tmp_path / "config/voids.dat", method="fortran")
    voids = avism_cli.export(tmp_path, tmp_path / "voids.csv")
    assert np.abs(vectors(voids, "geometric_")).max() > 0.65 * 150
    listed, own = (avism_cli.correlate(tmp_path, voids=each, reach=1) for each in (tmp_path / "voids.csv", None))
    np.testing.assert_allclose(listed["xi0"], own["xi0"], atol=1e-6)
