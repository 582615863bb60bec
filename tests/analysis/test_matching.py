"""Pairs of voids, their recurrence in an ensemble, and the map that describes itself."""

import h5py
import matching as truth
import numpy as np
import pytest
from astropy.table import Table
from support import (
    BOX,
    REAL,
    finished,
    needs_real_data,
    poisson,
    refuses,
    smooth_fields,
    succeeds,
    vectors,
    warnings_in,
)
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import avism_cli
from avism_cli import AvismError, compare, convert_grid, export, find_voids_in_fields, select

OPTIONS = {"box": truth.BOX, "periodic": True, "method": "isotropic"}


def read_with_vtk(path):
    """The image, and its arrays [x, y, z]."""
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    arrays = (image.GetCellData().GetArray(index) for index in range(image.GetCellData().GetNumberOfArrays()))
    return image, {each.GetName(): vtk_to_numpy(each).reshape(np.array(image.GetDimensions()) - 1).T for each in arrays}


def test_the_pairs_equal_a_count_of_cells(random):
    delta, *velocity = smooth_fields(random, 32)
    a, b = (find_voids_in_fields(each, velocity, **OPTIONS) for each in (delta, np.roll(delta, 1, 0)))
    pairs, (ours, theirs) = compare(a, b, pairs=True), (each[0].map.labels for each in (a, b))
    assert len(pairs) == len(set(pairs["id_a"])) == len(set(pairs["id_b"])) > 10
    for pair in pairs:
        one, other = ours == pair["id_a"], theirs == pair["id_b"]
        assert pair["shared"] == pytest.approx((one & other).sum() / (one | other).sum())
    assert (pairs["shared"] > 0.5).sum() == compare(a, b)["voids_matched"][0]
    assert np.median(pairs["distance"]) < 2 * truth.BOX / 32


def test_other_grids_and_lists_are_matched_from_either_side(tmp_path, random):
    delta = np.roll(truth.planted(truth.PLACES, random, 0), 14, (0, 1, 2))  # so that the voids cross the faces
    coarse = delta.reshape((30, 2) * 3).mean(axis=(1, 3, 5))
    for name, field in {"fine": delta, "coarse": coarse}.items():
        finished(convert_grid, field, tmp_path / name, axes="xyz", length_unit="mpc", **OPTIONS)
    assert "8 and 8 voids make 8 pairs, of which 8" in succeeds("compare", "coarse", "fine", cwd=tmp_path).stdout
    Table({"pos": truth.PLACES + 56 + truth.BOX / 2, "radius": np.full(8, 30.0), "id": np.arange(8)}).write(
        tmp_path / "list.fits"
    )
    for a, b in (("fine", "list.fits"), ("list.fits", "fine")):
        succeeds(
            "compare", a, b, "-o", "pairs.fits", "--coordinates", "table", "--units", "mpc", "--force", cwd=tmp_path
        )
        pairs = Table.read(tmp_path / "pairs.fits")
        ratios = (np.minimum(pairs["radius_a"], pairs["radius_b"]) / 30) ** 3
        assert len(pairs) == 8 and pairs["distance"].max() < 0.1 and np.allclose(pairs["shared"], ratios, atol=0.03)
    refuses("no box of its own", "compare", "list.fits", "list.fits", cwd=tmp_path)
    with pytest.raises(AvismError, match="compare runs of one place"):
        compare(tmp_path / "fine", find_voids_in_fields(delta, **OPTIONS | {"box": 200}), pairs=True)


def test_two_parts_of_a_survey_are_matched_where_they_meet(tmp_path, random):
    table = poisson(random, 20000)
    whole, part = (
        finished(avism_cli.convert_survey, each, tmp_path / str(len(each)), density_scheme="sph")
        for each in (table, table[table["ra"] < 200])
    )
    inner = select(part, "mask_share < 0.01")
    pairs = compare(inner, whole, pairs=True)
    assert (pairs["shared"] > 0.5).sum() > 0.7 * len(inner.voids()) > 20


@needs_real_data
def test_real_dark_matter_and_its_haloes_compare_on_their_own_grids(tmp_path):
    matter = finished(avism_cli.convert_snapshot, REAL / "arepo/snap_002.hdf5", tmp_path / "dm", method="isotropic")
    haloes = finished(
        avism_cli.convert_particles, REAL / "arepo/fof_subhalo_tab_002.hdf5", tmp_path / "haloes", method="isotropic"
    )
    pair, points = compare(matter, haloes, pairs=True)[0], np.random.default_rng(0).uniform(-40, 40, (10**5, 3))
    points *= matter.level().box / 80
    one, other = (
        avism_cli.members(each, points)[:, 0] == pair[f"id_{side}"] for each, side in ((matter, "a"), (haloes, "b"))
    )
    assert matter.level().cells != haloes.level().cells
    assert pair["shared"] == pytest.approx((one & other).sum() / (one | other).sum(), abs=0.03)


def test_planted_voids_recur_as_often_and_as_scattered_as_they_were_planted(tmp_path, random):
    fields, scatter = truth.realisations(random)
    for number, field in enumerate(fields):
        np.save(tmp_path / f"delta_{number:02}.npy", field)
    options = "--axes", "xyz", "--box", truth.BOX, "--periodic", "--method", "isotropic"
    succeeds(
        "convert",
        "grid",
        "--each",
        *sorted(tmp_path.glob("*.npy")),
        "ensemble",
        *options,
        "--length-unit",
        "mpc",
        cwd=tmp_path,
    )
    avism_cli.run(tmp_path / "ensemble/config/voids.dat")
    finished(
        convert_grid,
        truth.planted(truth.PLACES, random, 0),
        tmp_path / "reference",
        axes="xyz",
        length_unit="mpc",
        **OPTIONS,
    )
    succeeds(
        "compare", "reference", "ensemble", "--snapshots", "all", "-o", "robust.fits", "--map", "p.vtkhdf", cwd=tmp_path
    )
    table = Table.read(tmp_path / "robust.fits")
    table = table[np.lexsort([table[axis] > 0 for axis in "zyx"])]
    np.testing.assert_allclose(table["recurrence"], [1] * 4 + [0.5] * 4, atol=0.1)
    np.testing.assert_allclose(table["centre_scatter"], scatter, rtol=0.25)
    assert 0 < table["radius_scatter"].max() < 0.15 * truth.RADIUS
    in_voids = [avism_cli.Output(tmp_path / "ensemble", number).map().labels > 0 for number in range(1, 21)]
    np.testing.assert_allclose(read_with_vtk(tmp_path / "p.vtkhdf")[1]["probability"], np.mean(in_voids, axis=0), 1e-6)
    succeeds("export", "ensemble", "--snapshots", "1-3", "-o", "all.csv", cwd=tmp_path)
    assert np.bincount(Table.read(tmp_path / "all.csv")["snapshot"]).tolist() == [0, 4, 8, 4]


def test_each_cube_has_its_own_velocities_and_a_mixture_is_named(tmp_path, random, caplog):
    caplog.set_level("INFO", "avism")
    fields, options = (
        [smooth_fields(random, 16) for _ in range(2)],
        {"axes": "xyz", "box": BOX, "length_unit": "mpc", "periodic": False},
    )
    cubes, velocities = [each[0] for each in fields], [each[1:] for each in fields]
    avism_cli.run(convert_grid(cubes, tmp_path / "both", velocity=velocities, each=True, **options))
    alone = finished(convert_grid, cubes[1], tmp_path / "alone", velocity=velocities[1], **options)
    assert np.array_equal(avism_cli.Output(tmp_path / "both", 2).map().divergence, alone.map().divergence)
    convert_grid(cubes, tmp_path / "mixed", velocity=velocities[0], **options)
    assert "mixed with one velocity" in caplog.text
    with pytest.raises(AvismError, match="1 velocities do not go with 2 cubes"):
        convert_grid(cubes, tmp_path / "short", velocity=velocities[0], each=True, **options)
    with pytest.raises(AvismError, match="convert it alone"):
        convert_grid([cubes[0], cubes[1][:8, :8, :8]], tmp_path / "unlike", each=True, **options)


@pytest.fixture(scope="module")
def two_levels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    config = avism_cli.convert_survey(poisson(np.random.default_rng(1), 5000), folder, density_scheme="sph", cells=35)
    avism_cli.run(config, settings={"max_level": 1})
    return avism_cli.Output(folder)


@pytest.mark.parametrize("level", [0, 1])
def test_vtk_reads_the_map_in_its_place(two_levels, tmp_path, level):
    options = "--level", level, "--where", "id < 5", "--units", "mpc/h", "--coordinates", "table"
    succeeds("export", two_levels.folder, "--map", "map.vtkhdf", *options, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["map.vtkhdf"]
    (image, arrays), chosen = read_with_vtk(tmp_path / "map.vtkhdf"), select(two_levels, "id < 5")
    for name, values in (vars(chosen.map(level)) | {"mask": chosen.mask(level)}).items():
        assert np.array_equal(arrays[name], values)
    voids = export(chosen, level=level, units="mpc/h", coordinates="table")
    for void, core in zip(voids, vectors(voids, "core_"), strict=True):
        cell, within = [0, 0, 0], [0.0, 0.0, 0.0]
        assert image.ComputeStructuredCoordinates(core, cell, within) and arrays["labels"][tuple(cell)] == void["id"]
    with h5py.File(tmp_path / "map.vtkhdf") as file:
        assert np.array_equal(file["voids/radius"], voids["radius"]) and len(voids)
        assert (file.attrs["length_unit"], file.attrs["cells"], file.attrs["level"]) == ("Mpc/h", 35 * 2**level, level)
    assert (tmp_path / "map.vtkhdf").stat().st_size < 6 * arrays["delta"].size


def test_a_finer_level_is_in_the_header_and_can_be_drawn_alone(two_levels, caplog):
    coarse, fine = (avism_cli.size_function(two_levels, level).meta for level in (0, 1))
    assert (fine["level"], fine["cells"], fine["smooth"]) == (1, 70, coarse["smooth"] / 2)
    assert avism_cli.correlate(two_levels, level=1).meta["cells"] == 70
    avism_cli.size_function(select(two_levels, "level == 1"))
    assert "give --level 1" in warnings_in(caplog)
    labels = [text.get_text() for text in avism_cli.plot(two_levels, level=1).legends[0].get_texts()]
    assert [label for label in labels if "level" in label] == [f"level 1: {len(two_levels.voids(1))} sub-voids"]


def test_members_keep_their_types_and_get_delta_and_the_distance_from_a_void(tmp_path, random):
    found = find_voids_in_fields(truth.planted(truth.PLACES, random, 0), **OPTIONS)
    position = random.uniform(-0.5, 0.5, (300, 3)) * truth.BOX
    table = Table([*position.T, 2**62 + np.arange(300), position[:, 0] ** 2], names=["x", "y", "z", "ID", "mass"])
    table["code"] = [f"{row:03}" for row in range(300)]
    table.write(tmp_path / "objects.csv")
    rows = avism_cli.members_of_table(
        found, tmp_path / "objects.csv", tmp_path / "members.csv", name=["ID", "mass", "code"]
    )
    assert np.array_equal(rows["ID"], table["ID"]) and np.array_equal(rows["mass"], table["mass"])
    assert list(rows["code"]) == list(table["code"])
    assert Table.read(tmp_path / "members.csv").colnames[:5] == ["row", "ID", "mass", "code", "void_level_0"]
    assert np.array_equal(rows["delta"], found[0].map.delta[tuple(((position + 120) // 4).astype(int).T)])
    distance = np.linalg.norm(position[:, None] - truth.PLACES, axis=2).min(axis=1) - found[0].level.voids["radius"][0]
    in_wall = rows["environment"] == "wall"
    assert (
        np.abs(rows["void_distance"] - distance)[in_wall].max() < 4.5
        and np.isnan(rows["void_distance"][~in_wall]).all()
    )


def test_a_series_in_time_gives_rows_for_each_redshift(tmp_path):
    succeeds("example", "simulation", "snapshots", cwd=tmp_path)
    avism_cli.run(avism_cli.convert_snapshot(tmp_path / "snapshots", tmp_path, method="isotropic", cells=32))
    succeeds("correlate", ".", "--snapshots", "all", "--shells", 3, "-o", "xi.csv", "--plot", "xi.png", cwd=tmp_path)
    table, last = Table.read(tmp_path / "xi.csv"), avism_cli.Output(tmp_path, 3)
    np.testing.assert_allclose(table["redshift"], np.repeat([0.4, 0.2, 0], 3), atol=1e-6)
    np.testing.assert_allclose(table["xi0"][-3:], avism_cli.correlate(last, shells=3)["xi0"])
    tree = avism_cli.track(tmp_path)
    np.testing.assert_allclose(vectors(tree[tree["snapshot"] == 3], "centre_"), vectors(last.voids(), "geometric_"))
