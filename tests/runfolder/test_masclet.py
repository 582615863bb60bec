"""MASCLET's gas, patches and dark matter."""

import numpy as np
import pytest
from support import BOX, LIGHT_SPEED, assert_same_fields, cell_centres, refuses, run, write
from writers.run_folders import configure, particle_run, records

from avism_cli import Output
from avism_cli.model.grid import refine

CELLS, UNIT = 16, 9.1717e18
# Per level: each patch's first cell and its size in x, y, z, in cells of that level.
PATCHES = [[((4, 6, 8), (20, 18, 16)), ((10, 10, 12), (16, 16, 14))], [((20, 22, 24), (16, 12, 14))]]


def flow(position):
    """Central differences are exact for it, and its divergence is `divergence`."""
    x, y, z = position
    return np.array([x**2, 3 * y + x, z * y]) * 1e-6


def divergence(position):
    return (2 * position[0] + 3 + position[1]) * 1e-6


def cells_of(patch):
    return tuple(slice(first, first + size) for first, size in zip(*patch, strict=True))


def masclet_run(folder, columns, each=11, **changes):
    """The gas has delta = the number of its block. Half of the particles are on level 0, and half on level 2."""

    def block(position, delta, count):
        return [
            np.full(position.shape[1:], delta, "f4"),
            *flow(position).astype("f4"),
            *[np.zeros(5, "f4")] * (count - 4),
        ]

    half = columns.shape[1] // 2
    groups = np.split(
        np.array([*columns[:3], *(columns[3:6] / np.float32(LIGHT_SPEED)), columns[6] / UNIT], "f4"), [half] * 2, axis=1
    )
    text = f"1 0.5 2 {2e12 / UNIT:.9E} 0.0\n0.2 more\n0 {half} 0\n"
    gas, dark = [bytes(12), *block(cell_centres(CELLS), 0, each - 1)], [bytes(16), bytes(4), *groups[0][:6], bytes(4)]
    for level, patches in enumerate(PATCHES, 1):
        text += f"{level} {len(patches)} {groups[level].shape[1]} 0\n\n"
        for patch in patches:
            centre = (np.array(patch[0]) + 1) * BOX / (CELLS << level) - BOX / 2
            text += "{} {} {}\n1 1 1\n{} {} {}\n0\n".format(*patch[1], *centre)
            gas += block(cell_centres(CELLS << level)[(slice(None), *cells_of(patch))], len(gas) // each, each)
        dark += [*[bytes(4)] * len(patches), *groups[level], b""]
    for name, content in [("grids", text.encode()), ("clus", records(gas)), ("cldm", records(dark))]:
        write(folder / f"simu_masclet/{name}00001", content)
    settings = {"kind": "masclet", "input_size": (CELLS,) * 3, "masclet_density": "gas", "masclet_divergence": "gas"}
    return configure(folder, **{**settings, "periodic": False, **changes})


def test_level_2_has_the_known_divergence(tmp_path, columns):
    run(masclet_run(tmp_path, columns, min_level=2, max_level=3))
    found, exact = Output(tmp_path).map(2).divergence, divergence(cell_centres(64))
    parent, cells = refine(divergence(cell_centres(32)), 2), cells_of(PATCHES[1][0])
    expected, inner = parent[cells].copy(), (slice(1, -1),) * 3
    expected[inner] = (parent[cells][inner] + exact[cells][inner]) / 2
    expected[inner][inner] = exact[cells][inner][inner]
    clear = np.s_[4:, 2:, 4:]  # of the outer layers of the level-1 patches
    np.testing.assert_allclose(found[cells][clear], expected[clear], atol=3e-9)
    np.testing.assert_allclose(
        found[56:60, 56:60, 4:60], refine(divergence(cell_centres(16)), 4)[56:60, 56:60, 4:60], atol=3e-9
    )
    assert np.array_equal(Output(tmp_path).map(3).divergence, refine(found, 2))


def test_overlapping_patches_are_averaged(tmp_path, columns):
    run(masclet_run(tmp_path, columns, min_level=-1, max_level=2))
    output = Output(tmp_path)
    assert np.abs(output.map(-1).delta).max() < 1e-6
    density = 1 + output.map(2).delta
    samples = [density[cell] / density[0, 0, 0] for cell in [(9, 13, 17), (50, 50, 50), (44, 44, 44), (25, 25, 25)]]
    np.testing.assert_allclose(samples, [2, 3, 2.5, 4], rtol=1e-5)


def test_the_records_per_patch_are_told_from_the_file(tmp_path, columns):
    results = [run(masclet_run(tmp_path, columns, each, max_level=2)) for each in (9, 11, 12, 14)]
    assert all(result == results[0] for result in results)


def test_dark_matter_is_gridded_as_particles_and_all_combines_both(tmp_path, columns):
    columns[6, :4000] = 2e12
    run(particle_run(tmp_path / "binary", columns, coarse_size=(CELLS,) * 3, max_level=1, periodic=False, redshift=0.2))
    for matter in ("dark matter", "gas", "all"):
        run(masclet_run(tmp_path / matter, columns, max_level=1, masclet_density=matter, masclet_divergence=matter))
    dark, gas, both = (Output(tmp_path / matter) for matter in ("dark matter", "gas", "all"))
    assert_same_fields(dark, Output(tmp_path / "binary"))
    assert np.array_equal(both.map(1).divergence, np.minimum(dark.map(1).divergence, gas.map(1).divergence))
    physical = [(1 + output.map(1).delta) * output.level(1).mean_density for output in (dark, gas, both)]
    np.testing.assert_allclose(physical[2], physical[0] + physical[1], rtol=1e-4)


def test_only_what_the_run_needs_is_read(tmp_path, columns):
    clean = run(masclet_run(tmp_path, columns, max_level=1))
    (tmp_path / "simu_masclet/cldm00001").unlink()
    path = tmp_path / "simu_masclet/clus00001"
    path.write_bytes(path.read_bytes().replace(np.full(50, 3, "f4").tobytes(), np.full(50, np.nan, "f4").tobytes()))
    assert run(tmp_path) == clean


@pytest.mark.parametrize("name", ["grids", "clus", "cldm"])
def test_a_cut_off_file(name, tmp_path, columns):
    path = masclet_run(tmp_path, columns, masclet_density="all") / f"simu_masclet/{name}00001"
    path.write_bytes(path.read_bytes()[:-28])
    refuses([path.name, "line" if name == "grids" else "cut off"], cwd=tmp_path)


@pytest.mark.parametrize(("changes", "words"), [({"input_size": (32,) * 3}, "input size"), ({"box": 71.0}, "box size")])
def test_a_config_that_does_not_fit(changes, words, tmp_path, columns):
    refuses(words, cwd=masclet_run(tmp_path, columns, max_level=2, **changes))
