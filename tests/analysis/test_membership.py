"""Which void an object is in, and how deep."""

import csv

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import BOX, bubbles, cell_centres, refuses, succeeds, vectors, write

import avism_cli
from avism_cli import Output


@pytest.mark.parametrize("periodic", [True, False])
def test_the_distances_of_members_equal_brute_force(random, periodic):
    fields = bubbles(20, ((35, 0, -30), (30, 22, 18)), ((-5, 35, 10), 17))
    found = avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=periodic, cosmology=avism_cli.Cosmology()
    )
    position = random.uniform(-40, 40, (700, 3))
    rows = avism_cli.members_of_table(found, dict(zip("xyz", position.T, strict=True)), units="mpc/h")
    voids, cells = avism_cli.export(found), cell_centres(20).reshape(3, -1).T
    assert (
        np.array_equal(np.isnan(rows["edge_distance_level_0"]), rows["void_level_0"] == 0)
        and rows["void_level_0"].any()
    )

    def apart(a, b):
        return np.abs((a - b + 40) % BOX - 40 if periodic else a - b)

    for point, row in zip(position[rows["void_level_0"] > 0], rows[rows["void_level_0"] > 0], strict=True):
        others, void = (
            cells[found[0].map.labels.ravel() != row["void_level_0"]],
            voids[voids["id"] == row["void_level_0"]],
        )
        edge = np.linalg.norm((apart(others, point) - 2).clip(0), axis=1).min()
        edge = edge if periodic else min(edge, 40 - np.abs(point).max())
        assert row["edge_distance_level_0"] == pytest.approx(0.678 * edge)
        assert row["r_over_radius_level_0"] == pytest.approx(
            np.linalg.norm(apart(vectors(void, "geometric_"), point)) / void["radius"][0]
        )


def test_members_of_a_converted_catalogue(tmp_path, columns):
    names = [f"{index:05d}" for index in range(8000)]
    rows = (f"{name};{x};{y};{z}\n" for name, (x, y, z) in zip(names, (columns[:3].T + 40.0) * 500, strict=True))
    table = write(tmp_path / "t.csv", ("ID;X;Y;Z\n" + "".join(rows)).encode())
    avism_cli.run(
        avism_cli.convert_particles(table, tmp_path, box=40000, length_unit="kpc/h", hubble=0.5, periodic=True)
    )
    succeeds("members", ".", table, "--name", "id", cwd=tmp_path)
    output = Output(tmp_path)
    expected = output.map().labels[tuple(((columns[:3].astype(float) / BOX + 0.5) * output.level().cells).astype(int))]
    with (tmp_path / "members.csv").open() as file:
        assert [(row["ID"], int(row["void_level_0"])) for row in csv.DictReader(file)] == list(
            zip(names, expected, strict=True)
        )
    assert expected.any() and np.array_equal(
        avism_cli.members(output, columns[:3].T.astype(float) - BOX)[:, 0], expected
    )
    refuses("--scale", "members", tmp_path, table, "--scale", 1)


def test_objects_near_an_open_face_are_marked_and_a_wall_object_has_its_nearest_void(random):
    fields = bubbles(40, ((15, 0, -10), 16), ((-18, 12, 10), 12))
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=False, smoothing=2)
    position = random.uniform(-40, 40, (2000, 3))
    rows = avism_cli.members_of_table(found, dict(zip("xyz", position.T, strict=True)))
    from_face = 40 - np.abs(position).max(axis=1)
    np.testing.assert_allclose(rows["survey_edge_distance"], from_face, atol=2)
    assert rows["near_edge"][from_face < 10].all() and not rows["near_edge"][from_face > 16].any()

    voids, labels, in_wall = avism_cli.export(found), found[0].map.labels, rows["environment"] == "wall"
    cells = np.moveaxis(cell_centres(40), 0, -1)
    to_voids = np.array([KDTree(cells[labels == void]).query(position)[0] for void in voids["id"]])
    is_clear = in_wall & (np.ptp(to_voids, axis=0) > 4)
    assert len(voids) == 2 and not rows["nearest_void"][~in_wall].any()
    nearest = voids[to_voids.argmin(axis=0)[is_clear]]
    assert np.array_equal(rows["nearest_void"][is_clear], nearest["id"])
    scaled = np.linalg.norm(position[is_clear] - vectors(nearest), axis=1) / nearest["radius"].value
    np.testing.assert_allclose(rows["nearest_r_over_radius"][is_clear], scaled)
