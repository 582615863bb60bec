"""What a stack is made of: kinds of centre, tables of voids, multipoles, and the facts that a fit needs."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from make_workload import cosmic_web
from scipy import ndimage
from stretch import stretch
from support import BOX, cell_centres, finished, lumpy_particles, poisson, refuses, succeeds, vectors, warnings_in

import avism_cli
from avism_cli import AvismError, correlate, export, radial_profiles, select


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A table in Mpc/h from 0 to L, without masses."""
    position = 0.678 * (lumpy_particles(np.random.default_rng(5))[:3] + BOX / 2)
    options = {"box": 0.678 * BOX, "length_unit": "mpc/h", "method": "isotropic"}
    return finished(
        avism_cli.convert_particles,
        dict(zip("xyz", position, strict=True)),
        tmp_path_factory.mktemp("box"),
        hubble=0.678,
        periodic=True,
        **options,
    )


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    table, folder = poisson(np.random.default_rng(3), 5000), tmp_path_factory.mktemp("survey")
    return finished(avism_cli.convert_survey, table, folder, density_scheme="sph", bias=1.5)


def assert_same_stack(ours, theirs):
    for name in theirs.dtype.names:
        if not name.endswith("_error"):
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("cells", "periodic", "masked"), [(48, True, False), (45, True, False), (48, False, True)])
def test_the_core_is_the_minimum_of_the_smoothed_density(cells, periodic, masked):
    """The void is lopsided, and its lowest cell is a pit far from the bottom of its bowl."""
    offset = (cell_centres(cells) - np.reshape([31 if periodic else 4, -3, 2], (3, 1, 1, 1)) + 40) % BOX - 40
    distance = np.linalg.norm(offset * np.where(offset > 0, 0.7, 1.4), axis=0)
    delta = np.minimum(0.1 + (distance / 26) ** 2, 1.3) - 1
    delta[np.linalg.norm(offset - np.reshape([-8, 0, 0], (3, 1, 1, 1)), axis=0) < 2] = -0.99
    mask = cell_centres(cells)[2] > -14 if masked else None
    found = avism_cli.find_voids_in_fields(delta, box=BOX, periodic=periodic, mask=mask, method="isotropic")
    (void,) = voids = export(found)
    width, mode = 0.45 * void["radius"] * cells / BOX, "wrap" if periodic else "constant"
    smoothed = ndimage.gaussian_filter(delta * mask if masked else delta, width, mode=mode)
    truth = (np.array(ndimage.minimum_position(smoothed, found[0].map.labels > 0)) + 0.5) * BOX / cells - 40
    assert np.abs((vectors(voids, "core_")[0] - truth + 40) % BOX - 40).max() < BOX / cells


def test_every_core_lies_in_its_void(box, survey):
    for output in (box, survey):
        voids = export(output)
        assert np.array_equal(avism_cli.members(output, vectors(voids, "core_"))[:, 0], voids["id"])


@pytest.mark.parametrize("suffix", ["csv", "fits", "hdf5", None])
@pytest.mark.parametrize(("units", "coordinates"), [("mpc", "box"), ("mpc/h", "box"), ("mpc", "table")])
def test_an_exported_subset_gives_the_stack_of_that_subset(box, survey, tmp_path, suffix, units, coordinates):
    for output in (box, survey):
        chosen, path = select(output, "id <= 3 and radius > 0"), suffix and tmp_path / f"voids.{suffix}"
        table = export(chosen, path, units=units, coordinates=coordinates, overwrite=True)
        for centre in ("geometric", "core"):
            options = {"centre": centre, "shells": 4}
            assert_same_stack(correlate(output, voids=path or table, **options), correlate(chosen, **options))
        assert_same_stack(radial_profiles(output, voids=path or table), radial_profiles(chosen))


def test_another_finders_table_is_placed_as_the_tracers_were(box, survey):
    voids, wanted = export(box), correlate(box, shells=4)
    in_box = dict(zip("xyz", vectors(voids, "geometric_").T, strict=True)) | {"r": voids["radius"]}
    in_table = {axis: 0.678 * ((in_box[axis] + 40) % BOX) for axis in "xyz"} | {"R_eff": 0.678 * voids["radius"].value}
    assert_same_stack(correlate(box, voids=in_box, units="mpc", shells=4), wanted)
    assert_same_stack(listed := correlate(box, voids=in_table, shells=4, coordinates="table"), wanted)
    assert (listed.meta["voids"], listed.meta["centre"], listed.meta["nvoids"]) == ("table", "listed", len(voids))

    voids = export(survey, units="mpc/h")
    sky = {"RA": voids["geometric_ra"], "DEC": voids["geometric_dec"], "Z": voids["geometric_redshift"]}
    near = select(survey, redshift_range=(0, 0.06))
    listed = correlate(near, voids=sky | {"radius [Mpc/h]": voids["radius"]})
    assert_same_stack(listed, own := correlate(select(near, "radius > 0")))
    assert listed.meta["zeff"] == pytest.approx(own.meta["zeff"]) and listed.meta["nvoids"] == own.meta["nvoids"]


def test_random_centres_give_no_correlation_and_spheres_give_their_threshold(box, random):
    centres = dict(zip("xyz", random.uniform(-40, 40, (3, 4000)), strict=True)) | {"radius": np.full(4000, 8)}
    assert np.abs(correlate(box, voids=centres, units="mpc", shells=4)["xi0"]).max() < 0.04
    inside = correlate(box, voids=avism_cli.spheres(box, min_radius=6), shells=1, reach=1)["xi0"][0]
    assert -0.74 < inside <= -0.7


def test_a_table_of_voids_that_is_in_doubt_is_refused(box, survey):
    one = {"x": [10.0], "y": [5.0], "z": [20.0], "radius": [9.0]}
    for output, table, options, words in [
        (box, one, {}, "fit both.*`coordinates`"),
        (box, one | {"x": [300.0]}, {}, "outside the run's volume"),
        (box, one | {"radius": [0.0]}, {"coordinates": "box"}, "row 1: the radius is not positive"),
        (box, one | {"radius": [np.nan]}, {"coordinates": "box"}, "NaN"),
        (box, {axis: one[axis] for axis in "xyz"}, {}, "name it 'radius'"),
        (box, one, {"centre": "core"}, "no column 'core_x'"),
        (box, export(box), {"coordinates": "table"}, "coordinates is box in the file"),
        (box, None, {"coordinates": "box"}, "name that table"),
        (select(box, "id < 3"), export(box), {}, "cut the table itself"),
        (survey, {"ra": [10.0], "dec": [-40.0], "z": [0.05], "radius": [9.0]}, {}, "outside the survey"),
    ]:
        with pytest.raises(AvismError, match=words):
            correlate(output, voids=table, units="mpc", **options)
    with pytest.raises(AvismError, match="states no unit of length; give `units='mpc'` or `units='mpc/h'`"):
        correlate(box, voids=one, coordinates="box")


def test_select_takes_flags_or_ids(box, fields):
    voids = export(box)
    flags = voids["radius"] > np.median(voids["radius"])
    for listed in (flags, list(flags), voids["id"][flags][::-1], Table(voids)["id"][flags].tolist()):
        assert np.array_equal(export(select(box, listed)), voids[flags])
    assert len(select(box, voids["id"][:0]).voids()) == 0 and len(select(box, []).voids()) == len(voids)
    levels = avism_cli.find_voids_in_fields(
        fields[0], box=200, periodic=True, levels=2, thresholds=avism_cli.Thresholds(-0.3)
    )
    both = export(levels, columns="level,id,x,y,z,radius")
    assert np.array_equal(export(select(levels, both["id"] % 2 == 1))[both.colnames], both[both["id"] % 2 == 1])
    assert np.array_equal(
        export(select(levels, both["id"][:1], level=-1))[both.colnames], both[[0, *np.flatnonzero(both["level"] == 0)]]
    )
    for output, listed, words in [
        (box, flags[1:], "flags for"),
        (box, [0, 1], "ID 0"),
        (box, [1.5], "whole"),
        (levels, [1], "which level"),
    ]:
        with pytest.raises(AvismError, match=words):
            select(output, listed)


def test_multipoles_limit_the_table_and_the_covariance(box, tmp_path):
    options = ["--shells", 5, "--absolute", "--covariance", "--centre", "core", "--plot", "xi.png"]
    succeeds("correlate", box.run_folder, "--multipoles", "0,2", *options, "-o", "xi.hdf5", cwd=tmp_path)
    whole = correlate(box, shells=5, absolute=True, covariance=True, centre="core")
    with h5py.File(tmp_path / "xi.hdf5") as file:
        enclosed = {"enclosed", "enclosed_error", "covariance_enclosed"}
        assert set(file) == {"r", "pairs", "xi0", "xi0_error", "xi2", "xi2_error", "covariance"} | enclosed
        np.testing.assert_allclose(file["xi2"], whole["xi2"])
        np.testing.assert_allclose(file["covariance"], whole.arrays["covariance"][:10, :10])
    assert len(avism_cli.plot_correlation(correlate(box, multipoles=[2])).axes) == 1
    for given in ("1", "2,0", "0,0", "two"):
        refuses("multipoles", "correlate", box.run_folder, "--multipoles", given, cwd=tmp_path)


def test_the_header_has_what_a_fit_needs(box, survey, caplog):
    far = select(survey, "geometric_redshift > 0.06 and radius > 0")
    header = correlate(far, units="mpc/h").meta
    assert (
        header["zeff"] == pytest.approx(export(far)["geometric_redshift"].mean())
        and header["zeff"] > header["redshift"]
    )
    matter = 0.31 * (1 + header["redshift"]) ** 3
    assert header["growth"] == pytest.approx((matter / (matter + 0.69)) ** 0.55, rel=1e-5)
    assert (header["bias"], header["raim"]) == (1.5, "isotropy") and header["rsmooth"] > 5 * 0.678
    assert header["smooth"] == pytest.approx(0.678 * survey.settings["smoothing"])
    assert not warnings_in(caplog) and export(box).meta["weights"] == correlate(box).meta["weights"] == "none"


def test_only_the_default_smoothing_makes_the_stack_isotropic(tmp_path, caplog):
    random = np.random.default_rng(2)
    position, velocity, _ = (each[..., ::7] for each in cosmic_web(100, 800.0, random))
    tables = {"positions": [], "default": []}
    for aim, results in tables.items():
        caplog.clear()
        for axis in range(3):
            seen = (position + velocity / 67.8 * np.eye(3)[:, [axis]]) % 800
            options = {
                "bias": 1,
                "line_of_sight": "xyz"[axis],
                "reconstruction_smoothing": None if aim == "default" else aim,
            }
            table = dict(zip("xyz", seen, strict=True))
            output = finished(
                avism_cli.convert_particles,
                table,
                tmp_path / f"{aim}{axis}",
                box=800,
                cells=128,
                density_scheme="sph",
                length_unit="mpc",
                periodic=True,
                **options,
            )
            results.append(correlate(output, absolute=True, reach=80, shells=20))
        assert ("flattened" in warnings_in(caplog)) == (aim == "positions")
    assert abs(stretch(tables["default"])[0] - 1) < 0.02 < stretch(tables["positions"])[0] - 1
    refuses(
        "positions, isotropy",
        "convert",
        "survey",
        "g.fits",
        "run",
        "--bias",
        1,
        "--reconstruction-smoothing",
        "round",
        cwd=tmp_path,
    )
