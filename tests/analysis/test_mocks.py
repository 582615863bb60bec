"""Many mocks as the snapshots of one folder, and the covariance between them."""

import shutil

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from support import BOX, finished, load, lumpy_particles, poisson, refuses, run, succeeds, written

import avism_cli
from avism_cli import AvismError, Output

OPTIONS = {"density_scheme": "sph", "bias": 2}


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("mocks"), np.random.default_rng(2)
    poisson(random, 30000, depth=0.06).write(folder / "randoms.fits")
    for number in (1, 2, 3):
        poisson(random, 3000 + 50 * number, depth=0.06).write(folder / f"mock{number}.fits")
    tables = [f"mock{number}.fits" for number in (1, 2, 3)]
    options = "--randoms", "randoms.fits", "--density-scheme", "sph", "--bias", "2"
    succeeds("convert", "survey", "--each", *tables, "run", *options, cwd=folder)
    assert succeeds("run", cwd=folder / "run").stdout.count("their grid is used again") == 2
    return folder


def test_each_mock_gives_the_voids_of_running_it_alone(mocks, tmp_path):
    together = written(mocks / "run/output_files")
    for number in (2, 3):
        assert run(mocks / "run", snapshots=[number], output_dir=tmp_path / str(number)).items() < together.items()
    assert together["voids00002"] != together["voids00003"]
    avism_cli.convert_survey(mocks / "mock1.fits", tmp_path, randoms=mocks / "randoms.fits", **OPTIONS)
    assert run(tmp_path).items() < together.items()
    assert succeeds("run", "--resume", cwd=mocks / "run").stdout.count("skipped") == 3


def test_a_later_mock_is_placed_as_it_would_be_as_the_first(mocks, tmp_path):
    tables = [mocks / "mock1.fits", mocks / "mock2.fits", mocks / "mock1.fits"]
    shutil.copy(tables[2], tmp_path / "again.fits")
    avism_cli.convert_survey(
        [*tables[:2], tmp_path / "again.fits"], tmp_path, each=True, randoms=mocks / "randoms.fits", **OPTIONS
    )
    first, second, third = ((tmp_path / f"input_data/bin_file_part0000{number}").read_bytes() for number in (1, 2, 3))
    assert first == third != second
    with pytest.raises(AvismError, match="named twice"):
        avism_cli.convert_survey(tables, tmp_path / "twice", each=True)


def test_correlate_writes_each_result_the_mean_and_the_covariance(mocks, tmp_path):
    options = "--shells", 4, "--mu-bins", 2, "--where", "radius > 12", "--absolute", "--reach", 40
    succeeds("correlate", mocks / "run", "--snapshots", "all", *options, "--plot", "xi.png", cwd=tmp_path)
    each = [
        avism_cli.correlate(
            avism_cli.select(Output(mocks / "run", n), "radius > 12"), shells=4, absolute=True, reach=40
        )
        for n in (1, 2, 3)
    ]
    vectors = np.array([np.concatenate([table[name] for name in ("xi0", "xi2", "xi4")]) for table in each])
    with h5py.File(tmp_path / "xi.hdf5") as file:
        np.testing.assert_allclose(file["each_xi2"], vectors[:, 4:8])
        np.testing.assert_allclose([file["xi0"], file["xi0_error"]], [vectors.mean(0)[:4], vectors.std(0, ddof=1)[:4]])
        np.testing.assert_allclose(file["covariance"], np.cov(vectors.T))
        assert file["covariance_xi_mu"].shape == (8, 8) and list(file["snapshots"]) == [1, 2, 3]
        assert (file.attrs["nmocks"], file.attrs["cuts"], file.attrs["recon"]) == (3, "radius > 12", True)


def test_each_mock_has_its_own_displacement_and_table(mocks, tmp_path):
    second, tables = Output(mocks / "run", 2), [mocks / f"mock{number}.fits" for number in (3, 1, 2)]
    own, moved = avism_cli.correlate(second, shells=4), avism_cli.correlate(second, tables[2], shells=4)
    np.testing.assert_allclose(own["xi0"], moved["xi0"], atol=3e-3)
    command = (
        "correlate",
        mocks / "run",
        "--snapshots",
        "1-2",
        "--shells",
        4,
        "--as-observed",
        "-o",
        tmp_path / "xi.fits",
    )
    succeeds(*command, *tables)
    observed = avism_cli.correlate(second, tables[2], shells=4, as_observed=True)
    np.testing.assert_allclose(fits.getdata(tmp_path / "xi.fits", "EACH_XI0")[1], observed["xi0"])
    assert not fits.getheader(tmp_path / "xi.fits", 1)["recon"]
    refuses("name the table", *command, "--force")
    refuses("not the table of snapshot 1", *command, "--force", tables[2], tables[0])


def test_stats_gives_all_mocks_the_same_bins(mocks, tmp_path):
    assert "Mean of 3 snapshots" in succeeds("stats", mocks / "run", "--snapshots", "1-3", cwd=tmp_path).stdout
    with h5py.File(tmp_path / "sizes.hdf5") as file:
        edges = np.append(file["low"], file["high"][-1])
        each = np.array([avism_cli.size_function(Output(mocks / "run", n), bins=edges)["density"] for n in (1, 2, 3)])
        np.testing.assert_allclose(file["covariance"], np.cov(each.T), atol=1e-12 * each.var())
        assert file["each_count"][:].any(axis=1).all()
    with h5py.File(tmp_path / "profiles.hdf5") as file:
        assert file["each_delta"].shape == (3, 15)


def test_what_cannot_be_averaged_or_tracked_is_refused(mocks, tmp_path):
    refuses("snapshot 4 has not been run", "stats", mocks / "run", "--snapshots", "1-4")
    refuses(".hdf5", "correlate", mocks / "run", "--snapshots", "all", "-o", tmp_path / "xi.csv")
    refuses("mocks of a survey", "track", mocks / "run", "-o", tmp_path / "tree.csv")
    with pytest.raises(AvismError, match="other bins"):
        avism_cli.average(avism_cli.size_function(Output(mocks / "run", number)) for number in (1, 2))


def test_a_mock_of_another_selection_is_refused_and_nothing_is_written(mocks, random, tmp_path):
    poisson(random, 3000, ra=(120, 180), depth=0.06).write(tmp_path / "half.fits")
    for randoms in (mocks / "randoms.fits", None):
        with pytest.raises(AvismError, match=r"half\.fits"):
            avism_cli.convert_survey(
                [mocks / "mock1.fits", tmp_path / "half.fits"], tmp_path, each=True, randoms=randoms
            )
        assert not list(tmp_path.glob("*/*"))


def test_the_caps_of_each_mock_are_scaled_to_the_shared_randoms(random, tmp_path):
    def caps(north, south):
        return vstack([poisson(random, north, (150, 210), (10, 50)), poisson(random, south, (0, 60), (-50, -10))])

    avism_cli.convert_survey([caps(2000, 2000), caps(2000, 2400)], tmp_path, each=True, randoms=caps(20000, 20000))
    shutil.copy(tmp_path / "input_data/bin_file_part00002", tmp_path / "input_data/bin_file_part00001")
    snapshot = load(tmp_path)[1]
    shares = [
        each.mass[each.position[2] > 0].sum() / each.mass.sum() for each in (snapshot.particles, snapshot.randoms)
    ]
    assert shares[0] == pytest.approx(shares[1], abs=1e-3)


def test_boxes_become_snapshots_that_equal_their_own_conversions(random, tmp_path):
    tables = [dict(zip(["x", "y", "z", "vx", "vy", "vz"], lumpy_particles(random), strict=False)) for _ in range(2)]
    avism_cli.run(
        avism_cli.convert_particles(
            tables, tmp_path, each=True, box=BOX, method="isotropic", length_unit="mpc", periodic=True
        )
    )
    alone = finished(
        avism_cli.convert_particles,
        tables[1],
        tmp_path / "alone",
        box=BOX,
        method="isotropic",
        length_unit="mpc",
        periodic=True,
    )
    assert np.array_equal(Output(tmp_path, 2).voids(), alone.voids()) and len(alone.voids())
    for words, other in {
        "velocity is missing": {name: tables[1][name] for name in "xyz"},
        "empty": {name: values * 0.678 for name, values in tables[1].items()},
    }.items():
        with pytest.raises(AvismError, match=words):
            avism_cli.convert_particles(
                [tables[0], other], tmp_path / "bad", each=True, box=BOX, length_unit="mpc", periodic=True
            )


def test_tables_of_mocks_are_paired_by_their_sources(tmp_path):
    for seed in (1, 2, 10):
        (tmp_path / f"seed{seed}").mkdir()
        position = lumpy_particles(np.random.default_rng(seed))[:3].T
        for name in ("gal", "other"):
            np.savetxt(tmp_path / f"seed{seed}/{name}.csv", position, delimiter=",", header="x,y,z")
    tables = [tmp_path / f"seed{seed}/gal.csv" for seed in (1, 2, 10)]
    avism_cli.run(
        avism_cli.convert_particles(tables, tmp_path / "run", each=True, box=80, length_unit="mpc", periodic=True)
    )
    for name, given in [("own", []), ("gal", sorted(tables)), ("other", sorted(tmp_path.glob("*/other.csv")))]:
        succeeds("correlate", "run", *given, "--snapshots", "all", "--shells", 4, "-o", f"{name}.fits", cwd=tmp_path)
        xi0 = Table.read(tmp_path / f"{name}.fits", hdu=1)["xi0"]
        np.testing.assert_allclose(xi0, Table.read(tmp_path / "own.fits", hdu=1)["xi0"], atol=1e-3)
    assert xi0[0] < -0.5
