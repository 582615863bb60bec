"""The profiles and the size function of known fields."""

import numpy as np
import pytest
from support import BOX, LIGHT_SPEED, cell_centres, write
from writers.run_folders import configure

import avism_cli
from avism_cli import Output


def hand_made(folder, spheres, delta, divergence, periodic):
    """Output files as avism.x leaves them, for spheres given as x, y, z, R."""
    cells, labels = len(delta), np.zeros(delta.shape, "i4")
    text = f"1 0 0 {cells} {cells} {cells} {BOX}\n0 0 {len(spheres)} 0 0.1 4e10\n"
    for number, (x, y, z, radius) in enumerate(spheres, 1):
        text += f"{number} {x} {y} {z} {x} {y} {z} {4 / 3 * np.pi * radius**3} {radius} 0.2 0.1 0.9 0 0 1e14\n"
        labels[distance_from((x, y, z), cells) < radius] = number
    write(folder / "output_files/voids00001", text.encode())
    write(
        folder / "output_files/map00001",
        b"".join(a.tobytes("F") for a in (labels, delta.astype("f4"), divergence.astype("f4"))),
    )
    return Output(configure(folder, coarse_size=(cells,) * 3, periodic=periodic))


def distance_from(centre, cells):
    return np.linalg.norm((cell_centres(cells) - np.reshape(centre, (3, 1, 1, 1)) + 40) % BOX - 40, axis=0)


def test_profiles_of_known_fields_with_a_void_across_a_periodic_face(tmp_path):
    spheres = [(39, -38, 3, 10), (0, 2, -1, 8)]
    scaled = np.min([distance_from(sphere[:3], 96) / sphere[3] for sphere in spheres], axis=0)
    output = hand_made(tmp_path, spheres, scaled - 1, 5 - 2 * scaled, True)
    profile, edges = avism_cli.radial_profiles(output, shells=5, reach=2), np.linspace(0, 2, 6)
    mean_radius = 0.75 * np.diff(edges**4) / np.diff(edges**3)
    np.testing.assert_allclose(profile["delta"], mean_radius - 1, atol=0.01)
    np.testing.assert_allclose(profile["divergence"] / LIGHT_SPEED, 5 - 2 * mean_radius, atol=0.02)
    assert (profile["voids"] == 2).all() and (profile["delta_error"] < 0.01).all()
    assert (avism_cli.radial_profiles(avism_cli.select(output, "radius > 9"))["voids"] == 1).all()


@pytest.mark.parametrize(("periodic", "expected"), [(True, 0.5), (False, 0.0)])
def test_shells_wrap_only_in_a_periodic_box(periodic, expected, tmp_path):
    far_side = 1.0 * (cell_centres(40)[0] < 0)
    output = hand_made(tmp_path, [(40, 0, 0, 8)], far_side, far_side, periodic)
    np.testing.assert_allclose(avism_cli.radial_profiles(output, shells=3)["delta"], expected)


def test_the_size_function_of_known_radii(tmp_path):
    output = hand_made(
        tmp_path, [(0, 0, 0, radius) for radius in (3, 3.5, 3.9, 3.2, 5, 17)], *np.zeros((2, 8, 8, 8)), True
    )
    sizes = avism_cli.size_function(output, bins=[2, 4, 8, 16, 32])
    np.testing.assert_allclose(sizes["density"] * BOX**3 * np.log(2), [4, 1, 0, 1])
    np.testing.assert_allclose(sizes["error"] * BOX**3 * np.log(2), [2, 1, 0, 1])
    assert avism_cli.size_function(output)["count"].sum() == avism_cli.summary(output)["voids"][0] == 6


def test_the_divergence_per_mpc_over_h_is_larger(fields):
    found = avism_cli.find_voids_in_fields(
        fields[0], fields[1:], box=BOX, periodic=True, cosmology=avism_cli.Cosmology()
    )
    plain, in_h = (avism_cli.radial_profiles(found, units=units)["divergence"] for units in ("mpc", "mpc/h"))
    np.testing.assert_allclose(in_h * 0.678, plain)
