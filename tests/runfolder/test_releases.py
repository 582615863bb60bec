"""What a release stored opens whole. See released/README.md."""

import hashlib
import json
import os
import shutil

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import LIGHT_SPEED, ROOT, load, refuses, run, succeeds, written
from writers.run_folders import records

import avism_cli
from avism_cli import Output, read_voids
from avism_cli.runfolder.origin import read_origin

COMMITS = "63217f6", "2ee6a31", "7c1d1f8", "bffb9e5", "12f8880"
FIRST, SECOND, THIRD, FOURTH, FIFTH = [ROOT / "tests/released" / commit for commit in COMMITS]
DIGESTS = json.loads((ROOT / "tests/released/digests.json").read_text())
FOLDERS = "box", "survey", "levels"
TABLES = {"box": "haloes.csv", "survey": "galaxies.csv", "saved": "galaxies.csv"}
# The changelog gives these: the columns that are gone, and the errors that the jackknife now has right.
REMOVED = ("minimum_", "threshold_", "run_thresh")
CORRECTED = ("xi0_error", "xi2_error", "xi4_error", "xi_mu_error", "enclosed_error", "covariance")
# In a released catalogue, these are the seed's.
OF_SEED = ("x", "y", "z", "ra", "dec", "redshift")
ALL_SIZES = "--where radius>0 --stacking pairs"


def restored(stored, place):
    """A copy whose input files have their times back, which git does not keep."""
    copy = shutil.copytree(stored, place / stored.name)
    for record in copy.glob("output_files/run*.json"):
        for name, facts in json.loads(record.read_text())["inputs"].items():
            os.utime(copy / name, ns=(facts["modified_ns"],) * 2)
    return copy


@pytest.fixture(params=FOLDERS)
def folder(request, tmp_path):
    return restored(FIRST / request.param, tmp_path)


def read_table(path):
    """The columns and their units, by name."""
    if path.suffix == ".hdf5":
        with h5py.File(path) as file:
            return {name: (column[:], column.attrs.get("unit")) for name, column in file.items()}
    titles = ((*column.name.partition(" [")[::2], column) for column in Table.read(path).itercols())
    return {name: (column.data, unit or column.unit) for name, unit, column in titles}


def units_of_profiles(name, values, has_velocities):
    """A released profile has its divergence in the unit of the map. This gives that unit in km/s/Mpc."""
    unit = float(np.float32(LIGHT_SPEED)) if has_velocities else 1098
    if name == "covariance":
        each = np.repeat([1, unit], len(values) // 2)
        return np.outer(each, each)
    return unit if "divergence" in name else 1


def assert_extends(path, released):
    """Columns may be added, but none renamed or redefined without its step in the changelog."""
    new, is_jackknife = read_table(path), "nmocks" not in str(released.read_bytes()).lower()
    for name, (values, unit) in read_table(released).items():
        if name.startswith(REMOVED) and name not in new:
            continue
        now, unit_now = new[f"seed_{name}" if name in OF_SEED and "seed_x" in new else name]
        if "profiles" in released.name and not name.startswith("run_"):
            values = values * units_of_profiles(name, values, Output(released.parent, 1).has_velocities)
        assert unit in (None, unit_now), name
        if name == "run_method" and values[0] == "avism":
            assert now[0] in ("avism", "fortran")
        elif name == "run_cuts" and now[0] == "radius>0":
            assert values[0] == "none"
        elif values.dtype.kind in "US":
            assert name == "run_version" or np.array_equal(now, values), name
        elif is_jackknife and name.lower().startswith(CORRECTED):
            assert now.shape == values.shape and np.array_equal(np.isfinite(now), np.isfinite(values)), name
        else:
            measured = np.ma.filled(values != -99, True)  # where avism.x gives no shape, the true one is given now
            np.testing.assert_allclose(now[measured], values[measured], rtol=1e-9, atol=1e-12, err_msg=name)


def test_a_released_run_opens_whole(folder):
    output, raw = Output(folder), written(folder / "output_files")
    rows = [line.split() for line in raw["voids00001"].decode().splitlines()]
    voids = [list(map(float, row)) for row in rows if len(row) == 15]
    assert [list(void) for level in output.levels for void in level.voids.tolist()] == voids != []
    assert sum(level["nvoids"] for level in read_voids.read_void_catalogue(1, output.folder)[1]) == len(voids)

    maps = [output.map(level.number) for level in output.levels]
    arrays = [field for each in maps for field in (each.labels, each.delta, each.divergence)]
    stream = records(arrays) if folder.name == "box" else b"".join(array.tobytes("F") for array in arrays)
    assert stream == raw["map00001"]
    assert (output.periodic, output.has_velocities) == (folder.name != "survey",) * 2
    if folder.name == "survey":
        assert output.mask().tobytes("F") == (folder / "input_data/mask.dat").read_bytes()[16:]
    if folder.name == "levels":
        cubes = [list(map(float, line.split())) for line in raw["cubes00001"].decode().splitlines()]
        listed = [list(cube) for level in (-1, 0) for cube in output.cubes(level).tolist()]
        assert listed == [row for row in cubes if len(row) == 14]


def test_a_released_run_gives_its_tables_again(folder, tmp_path):
    for name in ("voids.csv", "voids.fits", "voids.hdf5"):
        avism_cli.export(Output(folder), tmp_path / name)
        assert_extends(tmp_path / name, folder / name)
    succeeds("stats", folder, "--save-profiles", "profiles.csv", "--save-sizes", "sizes.csv", cwd=tmp_path)
    assert_extends(tmp_path / "profiles.csv", folder / "profiles.csv")
    assert set(read_table(tmp_path / "sizes.csv")) >= set(read_table(folder / "sizes.csv"))
    if folder.name in TABLES:
        succeeds("members", folder, FIRST / TABLES[folder.name], cwd=tmp_path)
        assert_extends(tmp_path / "members.csv", folder / "members.csv")


@pytest.mark.parametrize(("name", "method"), [("survey", "fortran"), ("levels", "avism")])
def test_a_released_run_is_not_redone_and_would_give_the_same_bytes(name, method, tmp_path):
    folder = restored(FIRST / name, tmp_path)
    assert "skipped" in succeeds("run", "--resume", "--method", method, cwd=folder).stdout
    succeeds("run", "--output-dir", "again", "--method", method, cwd=folder)
    assert written(folder / "again") == written(folder / "output_files")


def test_a_released_run_with_the_errors_of_avism_x_is_kept_beside_the_corrected_one(tmp_path):
    folder = restored(FIFTH / "box", tmp_path)
    assert Output(folder).settings["method"] == "fortran"
    assert run(folder, output_dir=tmp_path / "again", method="fortran") == written(FIFTH / "box/output_files")
    assert run(folder, resume=True) != written(FIFTH / "box/output_files")
    assert written(folder / "output_files/replaced_001") == written(FIFTH / "box/output_files")


@pytest.mark.parametrize("name", ["box", "survey"])
def test_the_gaussian_density_and_pairs_give_their_tables_again(name, tmp_path):
    folder, table = restored(FIFTH / name, tmp_path), THIRD / ("haloes.csv" if name == "box" else "mock_1.csv")
    for command in (
        "export . -o voids.fits",
        f"members . {table} -o members.fits",
        "correlate . --shells 4 --stacking pairs -o xi.csv",
        "compare . . -o pairs.csv",
        "stats . --save-profiles profiles.csv",
    ):
        succeeds(*command.split(), "--force", cwd=folder)
        assert_extends(folder / command.split()[-1], FIFTH / name / command.split()[-1])


@pytest.mark.parametrize("stored", [FIRST / "box", SECOND / "box", THIRD / "box", FIFTH / "box"])
def test_a_released_catalogue_is_a_list_of_the_runs_voids(stored, tmp_path):
    output = Output(restored(stored, tmp_path))
    own, listed = (
        avism_cli.radial_profiles(output, voids=voids, coordinates=voids and "box")
        for voids in (None, stored / "voids.fits")
    )
    np.testing.assert_allclose(listed["delta"], own["delta"], atol=1e-6)


@pytest.mark.slow
def test_a_released_mocks_truth_scores_its_run(tmp_path):
    avism_cli.run(avism_cli.make_mock(tmp_path))
    shutil.copy(FIRST / "mock_truth.json", tmp_path / "input_data")
    assert (avism_cli.score_mock(Output(tmp_path))["id"] > 0).tolist() == [True] * 50


@pytest.mark.parametrize("times", ["kept", "lost"])
@pytest.mark.parametrize("name", TABLES)
def test_noise_reconstructions_and_saved_results_give_their_tables_again(name, times, tmp_path):
    stored = SECOND / name
    folder = restored(stored, tmp_path) if times == "kept" else shutil.copytree(stored, tmp_path / name)
    output, table = Output(folder), SECOND / TABLES[name]
    for suffix in ("csv", "fits"):
        avism_cli.export(output, tmp_path / f"voids.{suffix}")
        options = {"shells": 6, "covariance": suffix == "fits", "stacking": "pairs"}
        avism_cli.correlate(avism_cli.select(output, "radius>0"), table, tmp_path / f"xi.{suffix}", **options)
    avism_cli.members_of_table(output, table, tmp_path / "members.csv")
    succeeds("stats", folder, "--save-profiles", "profiles.csv", "--save-sizes", "sizes.csv", cwd=tmp_path)
    for file in ("voids.csv", "voids.fits", "xi.csv", "xi.fits", "members.csv", "profiles.csv"):
        assert_extends(tmp_path / file, stored / file)
    if name == "box":  # a survey's size function now leaves out the voids at its edge
        assert_extends(tmp_path / "sizes.csv", stored / "sizes.csv")


@pytest.mark.parametrize("name", ["tree.csv", "tree.hdf5"])
def test_a_released_series_gives_its_tree_again(name, tmp_path):
    avism_cli.track(SECOND / "series", tmp_path / name)
    assert_extends(tmp_path / name, SECOND / "series" / name)


@pytest.mark.parametrize("name", ["box", "survey"])
def test_a_config_with_a_removed_method_names_the_one_to_use(name, tmp_path):
    folder = restored(SECOND / name, tmp_path)
    refuses(["basins", "--method isotropic"], "run", folder / "config/voids.dat")
    refuses(["basins", "--method isotropic"], "noise", folder, "--force")
    succeeds("run", "--method", "isotropic", cwd=folder)
    earlier = Output(folder / "output_files/replaced_001")
    assert np.array_equal(earlier.voids(), Output(SECOND / name).voids())
    assert np.array_equal(earlier.noise().false_rate, Output(SECOND / name).noise().false_rate)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("box", "export . -o voids.csv"),
        ("box", "export . -o voids.fits"),
        ("box", f"members . {THIRD / 'haloes.csv'} -o members.csv"),
        ("box", f"correlate . {ALL_SIZES} --shells 6 -o xi.csv"),
        ("box", f"correlate . {ALL_SIZES} --shells 6 --mu-bins 2 --covariance -o xi.hdf5"),
        ("box", "stats . --save-sizes sizes.csv"),
        ("box", "stats . --save-profiles profiles.csv"),
        ("mocks", "export . --snapshot 2 -o voids.csv"),
        ("mocks", f"correlate . {ALL_SIZES} --snapshots all --shells 4 -o xi.fits"),
        ("mocks", "stats . --snapshots all --save-profiles profiles.hdf5"),
        ("bigfile", "export . -o voids.csv"),
    ],
)
def test_mocks_and_converted_snapshots_give_their_tables_again(name, command, tmp_path):
    folder, table = restored(THIRD / name, tmp_path), command.split()[-1]
    (folder / table).unlink()
    succeeds(*command.split(), cwd=folder)
    assert_extends(folder / table, THIRD / name / table)
    if table == "xi.fits":
        for array in ("COVARIANCE", "EACH_XI0", "SNAPSHOTS"):
            np.testing.assert_allclose(*(fits.getdata(place / table, array) for place in (folder, THIRD / name)))


@pytest.mark.parametrize("name", ["box", "mocks", "bigfile"])
def test_an_isotropic_run_is_not_redone_and_would_give_the_same_bytes(name, tmp_path):
    folder, options = restored(THIRD / name, tmp_path), ["--set", "centre_threshold=-0.1"] * (name == "bigfile")
    assert "written to" not in succeeds("run", "--resume", *options, cwd=folder).stdout
    succeeds("run", "--output-dir", "again", *options, cwd=folder)
    assert written(folder / "again") == written(THIRD / name / "output_files")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("box", "particles haloes.csv --box 56 --length-unit mpc --periodic --bias 1.5 --line-of-sight y"),
        ("mocks", "survey --each mock_1.csv mock_2.csv --bias 1.5 --cells 24 --w0 -0.9"),
        ("bigfile", "snapshot PART_003 --cells 16"),
    ],
)
def test_a_converter_writes_the_released_inputs_again(name, command, tmp_path):
    aim = [] if name == "bigfile" else ["--reconstruction-smoothing", "positions"]
    succeeds("convert", *command.split(), tmp_path, "--density-scheme", "sph", *aim, cwd=THIRD)
    listed = json.loads((THIRD / name / "input_data/conversion.json").read_text())["files"]
    for file in listed.keys() - {"input_data/origin.json", "selection.png"}:
        new, old = tmp_path / file, THIRD / name / file
        if file.endswith(".npy"):  # the release's windows smoothed it more, and it was too large beside an edge
            snapshot, places = int(file[-5]) if name == "mocks" else 1, load(THIRD / name)[1].particles.position
            own, released = (
                read_origin(folder / "input_data/origin.json", snapshot).sight.sample(np.load(path), places)
                for folder, path in ((tmp_path, new), (THIRD / name, old))
            )
            assert np.corrcoef(own, released)[0, 1] > (0.999 if name == "box" else 0.85)
            assert own.std() == pytest.approx(released.std(), rel=0.05 if name == "box" else 0.5)
        elif "bin_file_part" in file and name != "bigfile":  # the tracers, which that displacement has moved
            own, released = (np.fromfile(each, "<f4") for each in (new, old))
            np.testing.assert_allclose(own, released, rtol=1e-6, atol=0.1 if name == "box" else 2)
        elif file != "config/voids.dat" and name != "bigfile":
            np.testing.assert_allclose(*(np.fromfile(each, "<f4") for each in (new, old)), rtol=1e-6, atol=1e-3)
        else:
            assert new.read_bytes().partition(b"assumed = ")[0] == old.read_bytes()


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("box", "export . --tracers -o voids.csv"),
        ("box", "spheres . --threshold -0.3 --min-radius 7 -o spheres.csv"),
        ("box", "spheres . --threshold -0.3 --min-radius 7 -o spheres.fits"),
        ("box", "correlate . --stacking pairs --voids spheres.fits --shells 4 --reach 2 -o xi.csv"),
        (
            "box",
            "correlate . --stacking pairs --weight mass --projected --centre core --shells 4 --reach 1 -o lensing.csv",
        ),
        ("mocks", "export . --snapshot 2 --tracers -o voids.csv"),
        ("mocks", f"correlate . {ALL_SIZES} --snapshots all --shells 4 -o xi.fits"),
        ("saved", "export . --tracers -o voids.csv"),
        ("saved", "correlate . --stacking pairs --shells 4 -o xi.csv"),
    ],
)
def test_shapes_own_randoms_saved_tracers_and_spheres_give_their_tables_again(name, command, tmp_path):
    folder, table = restored(FOURTH / name, tmp_path), command.split()[-1]
    (folder / table).unlink()
    succeeds(*command.split(), cwd=folder)
    assert_extends(folder / table, FOURTH / name / table)


def test_a_run_without_a_map_is_not_redone_and_would_keep_the_same_shapes(tmp_path):
    folder = restored(FOURTH / "mocks", tmp_path)
    assert "written to" not in succeeds("run", "--resume", "--no-map", cwd=folder).stdout
    assert run(folder, output_dir=folder / "again", no_map=True) == written(folder / "output_files")
    new, old = (np.load(folder / name / "shapes00002.npz") for name in ("again", "output_files"))
    assert set(new) >= set(old)
    for key in old:
        np.testing.assert_allclose(new[key], old[key], rtol=1e-5, atol=1e-6)


def test_a_released_list_of_converted_files_is_used(tmp_path):
    folder = restored(THIRD / "mocks", tmp_path)
    avism_cli.convert_snapshot(THIRD / "PART_003", folder, overwrite=True)
    assert {path.name for path in (folder / "input_data").iterdir()} == {"bin_file_part00003", "conversion.json"}


@pytest.mark.parametrize(("case", "method"), [(case, method) for case in DIGESTS for method in DIGESTS[case]])
def test_each_method_writes_the_released_bytes(case, method, tmp_path):
    if not (ROOT / case).is_dir():
        pytest.skip("this case is not distributed")
    for threads in (1, 2, 7, 64):
        files = run(ROOT / case, output_dir=tmp_path, method=method, threads=threads)
        digest = hashlib.sha256(b"".join(files[name] for name in sorted(files)))
        assert digest.hexdigest() == DIGESTS[case][method]
