"""The converters of tables, surveys and grids, and their presets."""

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from support import BOX, REAL, cell_centres, load, needs_real_data, refuses, run, succeeds
from writers.run_folders import grid_run

import avism_cli
from avism_cli import AvismError, Output

C = 299792.458


def save_csv(path, names, columns):
    np.savetxt(path, np.transpose(columns), delimiter=",", header=names, comments="")
    return path


def assert_particles(folder, expected, redshift=0.0):
    config, snapshot = load(folder)
    assert (config.box, config.periodic, snapshot.redshift) == (pytest.approx(BOX), True, pytest.approx(redshift))
    np.testing.assert_allclose(snapshot.particles.position, expected[:3], atol=2e-5)
    np.testing.assert_allclose(snapshot.particles.velocity * C, expected[3:6], rtol=1e-5)
    np.testing.assert_allclose(snapshot.particles.mass, expected[6], rtol=1e-5)


@pytest.mark.parametrize(("unit", "scale", "shift"), [("mpc", 1, 0), ("Mpc/h", 0.7, 40), ("kpc/h", 700, 40)])
def test_a_table_in_any_unit_gives_the_same_particles(unit, scale, shift, tmp_path, columns):
    table = save_csv(
        tmp_path / "t.csv", "X,Y,Z,VX,VY,VZ,Mass", [*((columns[:3].astype(float) + shift) * scale), *columns[3:]]
    )
    arguments = ["convert", "particles", table, tmp_path, "--length-unit", unit, "--box", BOX * scale, "--hubble", 0.7]
    log = succeeds(*arguments, "--min-mass", 2e12, "--redshift", 1.75, "--periodic").stdout
    assert_particles(tmp_path, columns[:, columns[6] >= 2e12], 1.75)
    assert f"left out {(columns[6] < 2e12).sum()} of 8000" in log
    assert succeeds("run", "--method", "avism", cwd=tmp_path).stderr == ""
    refuses("--force", *arguments)


def test_positions_alone_make_an_open_box_around_them(tmp_path, columns):
    np.save(tmp_path / "t.npy", columns[:3].T + np.array([500, -70, 0]))
    avism_cli.convert_particles(tmp_path / "t.npy", tmp_path, position="1-3", length_unit="mpc", periodic=False)
    config, snapshot = load(tmp_path)
    assert not config.periodic and not config.has_velocity and config.box == pytest.approx(BOX, rel=2e-3)
    np.testing.assert_allclose(snapshot.particles.position, columns[:3], atol=0.05)
    with pytest.raises(AvismError, match="outside the box"):
        avism_cli.convert_particles(
            tmp_path / "t.npy", tmp_path / "other", position="1-3", box=50, length_unit="mpc", periodic=True
        )
    assert not (tmp_path / "other").exists()


def test_the_uchuu_preset(tmp_path, columns):
    stored = [*((columns[:3] + 40.0) * 0.6774), *columns[3:6], columns[6] * 0.6774]
    for index, part in enumerate(np.split(np.array(stored), 2, axis=1)):
        with h5py.File(tmp_path / f"{index}.h5", "w") as file:
            file.update(dict(zip(["x", "y", "z", "vx", "vy", "vz", "Mvir"], part, strict=True)))
    avism_cli.convert_particles([tmp_path / "0.h5", tmp_path / "1.h5"], tmp_path, preset="uchuu", box=BOX * 0.6774)
    assert_particles(tmp_path, columns)


@pytest.mark.parametrize("preset", ["tng-haloes", "tng-galaxies"])
def test_the_tng_presets(preset, tmp_path, columns):
    columns[6, :5] = 0
    for index, part in enumerate(np.split(columns.astype(float), [3000, 3000], axis=1)):
        with h5py.File(tmp_path / f"fof_subhalo_tab_050.{index}.hdf5", "w") as file:
            header = {"BoxSize": BOX * 700, "HubbleParam": 0.7, "Redshift": 1.0, "Omega0": 0.3, "NumFiles": 3}
            file.create_group("Header").attrs.update(
                header, Ngroups_ThisFile=part.shape[1], Nsubgroups_ThisFile=part.shape[1]
            )
            if part.size:
                file["Group/GroupPos"] = file["Subhalo/SubhaloPos"] = (part[:3].T + 40) * 700
                file["Group/GroupVel"], file["Subhalo/SubhaloVel"] = part[3:6].T / 2, part[3:6].T
                file["Group/Group_M_Crit200"] = part[6] * 0.7e-10
                file["Subhalo/SubhaloMassType"] = np.outer(part[6] * 0.7e-10, [9, 9, 9, 9, 1, 9])
    assert (
        "left out 5 of 8000" in succeeds("convert", "particles", tmp_path, tmp_path / "run", "--preset", preset).stdout
    )
    assert_particles(tmp_path / "run", columns[:, 5:], 1.0)
    (tmp_path / "fof_subhalo_tab_050.2.hdf5").unlink()
    refuses("050.2.hdf5: no such file", "convert", "particles", tmp_path, tmp_path / "other", "--preset", preset)


def sky(random, count, decline=0.0):
    """A cap around the north pole without structure, whose density falls with distance by `decline`."""
    redshift = 0.05 * random.random(4 * count) ** (1 / 3)
    redshift = redshift[random.random(4 * count) < np.exp(-decline * redshift / 0.05)][:count]
    return np.array(
        [random.uniform(0, 360, len(redshift)), np.degrees(np.arcsin(random.uniform(0.3, 1, len(redshift)))), redshift]
    )


@pytest.mark.parametrize("decline", [0, 3])
def test_drawn_randoms_follow_the_footprint_and_the_redshifts(decline, tmp_path, random):
    avism_cli.convert_survey(save_csv(tmp_path / "s.csv", "RA,DEC,Z", sky(random, 20000, decline)), tmp_path)
    run(tmp_path)
    output = Output(tmp_path)
    table = avism_cli.export(output)
    assert table["dec"].min() > 14 and table["redshift"].max() < 0.05 and table["touches_mask"].any()
    _, snapshot = load(tmp_path)
    for axis in range(3):
        quantiles = [
            np.percentile(points.position[axis], [5, 25, 50, 75, 95])
            for points in (snapshot.particles, snapshot.randoms)
        ]
        np.testing.assert_allclose(*quantiles, atol=4)
    cap = 2 * np.pi * 0.7 * FlatLambdaCDM(67.8, 0.31).comoving_distance(0.05).value ** 3 / 3
    assert output.mask().mean() * output.level().box ** 3 == pytest.approx(cap, rel=0.08)


def test_poles_cz_weights_and_own_randoms(tmp_path, random):
    data, randoms = sky(random, 2000), sky(random, 9000)
    data[:, :4] = [[0, 360, 77, 77], [30, 30, 90, -90], [0.04] * 4]
    randoms[:, 0] = 77, -90, 0.04
    weights = random.uniform(1, 2, 2000)
    save_csv(tmp_path / "s.csv", "a,d,v,w", [*data[:2], data[2] * C, weights])
    save_csv(tmp_path / "r.csv", "a,d,v", [*randoms[:2], randoms[2] * C])
    succeeds(
        "convert",
        "survey",
        "s.csv",
        ".",
        "--ra",
        "a",
        "--dec",
        2,
        "--cz",
        "v",
        "--weight",
        "w",
        "--randoms",
        "r.csv",
        cwd=tmp_path,
    )
    _, snapshot = load(tmp_path)
    zero, full, north, south = snapshot.particles.position.T[:4]
    np.testing.assert_allclose(zero, full, atol=1e-4)
    np.testing.assert_allclose(
        north - south, [0, 0, 2 * FlatLambdaCDM(67.8, 0.31).comoving_distance(0.04).value], atol=1e-3
    )
    np.testing.assert_allclose(snapshot.particles.mass, weights, rtol=1e-6)
    assert len(snapshot.randoms) == 9000
    refuses("--cz", "convert", "survey", "s.csv", "b", "--ra", "a", "--dec", "d", "--redshift", "v", cwd=tmp_path)
    refuses("Dec is", "convert", "survey", "s.csv", "b", "--ra", "d", "--dec", "a", "--cz", "v", cwd=tmp_path)


def test_cubes_in_any_format_and_axis_order(tmp_path, fields):
    expected = (grid_run(tmp_path / "clean", fields) / "input_data/bin_file_grid00001").read_bytes()
    np.save(tmp_path / "delta.npy", fields[0])
    np.save(tmp_path / "v.npy", fields[1:])
    for name, field in zip("dxyz", fields, strict=True):
        fits.writeto(tmp_path / f"{name}.fits", field.T)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["a/delta"], file["v"] = fields[0].transpose(1, 2, 0), fields[1:].transpose(2, 3, 1, 0)
    for arguments in [
        "delta.npy . --velocity v.npy --axes xyz",
        "d.fits . --velocity x.fits --velocity y.fits --velocity z.fits --axes zyx",
        "all.h5:a/delta . --velocity all.h5 --axes yzx",
    ]:
        succeeds(
            "convert",
            "grid",
            *arguments.split(),
            "--box",
            BOX,
            "--force",
            "--length-unit",
            "mpc",
            "--open",
            cwd=tmp_path,
        )
        assert (tmp_path / "input_data/bin_file_grid00001").read_bytes() == expected
    refuses("--axes", "convert", "grid", "delta.npy", "b", "--box", BOX, cwd=tmp_path)


def test_the_2mpp_preset_with_a_radius_and_no_velocities(tmp_path, fields):
    np.save(tmp_path / "delta.npy", fields[0, 1:, 1:, 1:])
    avism_cli.convert_grid(tmp_path / "delta.npy", tmp_path, preset="2m++", hubble=0.5, radius=15)
    run(tmp_path)
    output = Output(tmp_path)
    assert output.level().box == 23 * 400 / 256 / 0.5 and not output.has_velocities
    assert np.array_equal(output.mask(), np.linalg.norm(cell_centres(23, output.level().box), axis=0) <= 30)


def test_manticore_realisations_are_averaged(tmp_path, fields):
    for index, factor in enumerate([1, 3]):
        with h5py.File(tmp_path / f"{index}.h5", "w") as file:
            file["density"] = density = (1 + fields[0]) * factor * 1e9
            file.update({f"p{axis}": density * fields[1 + axis] * factor for axis in range(3)})
    avism_cli.convert_grid(
        [tmp_path / "0.h5", tmp_path / "1.h5"], tmp_path, preset="manticore", box=BOX, periodic=False
    )
    mesh = load(tmp_path)[1].mesh
    np.testing.assert_allclose(mesh.density[:].T, 1 + fields[0], rtol=1e-4)
    np.testing.assert_allclose(mesh.velocity[2][:].T * C, 2.5 * fields[3], rtol=1e-4)


@needs_real_data
@pytest.mark.parametrize(
    "arguments",
    [
        "survey sdss-dr7-galaxies.fits",
        "particles pinocchio-L128-z0.txt --position 6-8 --velocity 9-11 --mass 2 --periodic --box 128 --length-unit "
        "mpc/h --hubble 0.7",
    ],
)
@pytest.mark.slow
def test_real_catalogues_reach_a_figure_in_three_commands(arguments, tmp_path):
    kind, name, *options = arguments.split()
    for command in (["convert", kind, REAL / name, ".", *options], ["run"], ["plot"]):
        succeeds(*command, cwd=tmp_path)
    output = Output(tmp_path)
    assert (tmp_path / "voids.png").stat().st_size > 10000 and len(output.voids()) > 10
    for prefix in ("", "geometric_") if kind == "survey" else ():
        cells = ((output.voids()[prefix + axis] / output.level().box + 0.5) * output.level().cells for axis in "xyz")
        assert output.mask()[tuple(index.astype(int) for index in cells)].all()
