"""An option that contradicts its file, for every converter."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import ROOT, avism, lumpy_particles, poisson
from writers.run_folders import hdf5_run

from avism_cli.runfolder.config_text import read_config

COMMANDS = {
    "linked": "snapshot snap/simu_arepo",
    "copied": "snapshot PART_003",
    "table": "particles haloes.fits",
    "snapshot as table": "particles snap/simu_arepo",
    "survey": "survey galaxies.fits",
    "grid": "grid cube.h5 --axes xyz --periodic",
}
# The converter, its options, the words of the message, and what the config gets if the option overrides the file.
CASES = [
    ("linked", "--hubble 0.5", "h is 0.678 in the file but 0.5 in --hubble", {"hubble": 0.5}),
    ("linked", "--box 60000", "in the file but 60000 in --box", {"box": 60 / 0.678}),
    ("linked", "--length-unit kpc", "in the file but 'kpc' in --length-unit", {"box": 54.24}),
    ("copied", "--hubble 0.5", "in the file but 0.5 in --hubble", {}),
    ("copied", "--omega-matter 0.5", "in the file but 0.5 in --omega-matter", {}),
    ("copied", "--box 50", "leave --box and --length-unit out", {}),
    ("table", "--hubble 0.5", "h is 0.7 in the file but 0.5 in --hubble", {}),
    ("table", "--omega-matter 0.5", "Omega_m is 0.3 in the file but 0.5 in --omega-matter", {}),
    ("table", "--redshift 2", "the redshift is 1 in the file but 2 in --redshift", {}),
    ("table", "--box 90", "the box is 80 in the file but 90 in --box", {}),
    ("table", "--length-unit kpc", "'Mpc' in the file but 'kpc' in --length-unit", {}),
    ("snapshot as table", "--hubble 0.5", "h is 0.678 in the file but 0.5 in --hubble", {}),
    ("survey", "--angle-unit rad", "'deg' in the file but 'rad' in --angle-unit", {}),
    ("grid", "--hubble 0.5", "h is 0.7 in the file but 0.5 in --hubble", {}),
    ("grid", "--omega-matter 0.5", "Omega_m is 0.3 in the file but 0.5 in --omega-matter", {}),
    ("grid", "--redshift 2", "the redshift is 1 in the file but 2 in --redshift", {}),
    ("grid", "--box 90", "is 80 in the file but 90 in --box", {}),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("stated"), np.random.default_rng(0)
    columns, header = lumpy_particles(random, 10), {"hubble": 0.7, "omega_m": 0.3, "redshift": 1.0}
    hdf5_run(folder / "snap", columns)
    with h5py.File(folder / "snap/simu_arepo/snap_001.hdf5", "r+") as file:
        file["Header"].attrs["Omega0"] = 0.31
    (folder / "PART_003").symlink_to(ROOT / "tests/released/7c1d1f8/PART_003")
    haloes = Table(list(columns[:3]), names=list("xyz"), units=["Mpc"] * 3, meta=header | {"boxsize": 80.0})
    haloes.write(folder / "haloes.fits")
    Table(poisson(random, 2000), units={"ra": "deg", "dec": "deg"}).write(folder / "galaxies.fits")
    with h5py.File(folder / "cube.h5", "w") as file:
        file["delta"] = random.normal(size=(8, 8, 8))
        file.attrs.update(header | {"boxsize": "80 Mpc"})
    return folder


@pytest.mark.parametrize(("converter", "options", "words", "settings"), CASES)
def test_a_contradiction_is_refused_unless_it_corrects_a_linked_header(
    converter, options, words, settings, files, tmp_path
):
    done = avism("convert", *COMMANDS[converter].split(), tmp_path, *options.split(), cwd=files)
    (line,) = [line for line in done.stderr.splitlines() if words in line]
    if converter != "linked":
        assert done.returncode == 1 and line.startswith("error: ") and not list(tmp_path.iterdir())
    else:
        assert done.returncode == 0 and "warning: " in line and line.endswith("the option overrides the file")
        config = read_config(tmp_path / "config/voids.dat")
        assert {name: getattr(config, name) for name in settings} == pytest.approx(settings, rel=1e-3)


@pytest.mark.parametrize(("converter", "given"), [("linked", 0.68), ("table", 0.703), ("grid", 0.703)])
def test_a_small_difference_is_accepted_with_a_warning(converter, given, files, tmp_path):
    done = avism("convert", *COMMANDS[converter].split(), tmp_path, "--hubble", given, cwd=files)
    assert done.returncode == 0 and f"in the file but {given} in --hubble" in done.stderr
    assert read_config(tmp_path / "config/voids.dat").hubble == given
