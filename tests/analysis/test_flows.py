"""The mass that flows into and out of voids, against the particles' true paths."""

import shutil

import h5py
import make_universe
import numpy as np
import pytest
from astropy.table import Table
from support import refuses, succeeds
from validation import as_grids, flow_errors

import avism_cli


@pytest.fixture(scope="module")
def universe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("universe")
    make_universe.write_universe(folder, 32, 125.0, 5)
    avism_cli.run(folder / "config/voids.dat", snapshots=[8, 9, 10], method="isotropic")
    return folder


def test_the_flows_are_those_of_the_true_paths(universe):
    in_all, typical = flow_errors(universe, avism_cli.track(universe, flows=True))
    assert np.abs(in_all).max() < 0.03 and typical.max() < 0.05


def test_the_voids_of_grids_have_their_masses_and_roughly_the_true_flows(universe, tmp_path):
    avism_cli.run(as_grids(universe, (9, 10), tmp_path), snapshots=[9, 10], method="isotropic")
    tree, voids = avism_cli.track(tmp_path, flows=True), avism_cli.Output(tmp_path, 10).voids()
    np.testing.assert_allclose(tree["mass"][tree["snapshot"] == 10], voids["mass"], rtol=0.01)
    assert np.abs(flow_errors(universe, tree, tmp_path)[0]).max() < 0.2  # in a box of only 32^3 cells


def test_the_commands_give_flows_lensing_and_the_evolution(universe, tmp_path):
    succeeds("track", universe, "--flows", "-o", "tree.fits", "--plot", "tree.png", "--units", "mpc/h", cwd=tmp_path)
    tree = Table.read(tmp_path / "tree.fits", unit_parse_strict="silent")
    np.testing.assert_allclose(tree["mass"], 0.678 * avism_cli.track(universe, flows=True)["mass"])
    options = "--snapshot", 10, "--projected", "--each-void", "--shells", "0.2,0.5,1,2"
    succeeds("correlate", universe, *options, "-o", "lens.hdf5", "--plot", "lens.png", cwd=tmp_path)
    with h5py.File(tmp_path / "lens.hdf5") as file:
        assert file["void_delta_sigma"].shape == (len(file["void_id"]), 3) and file["void_delta_sigma"][:, 1].mean() < 0
    refuses("fits", "correlate", universe, *options, "-o", "lens.csv", cwd=tmp_path)
    assert (
        "Evolution over 3"
        in succeeds("stats", universe, "--snapshots", "all", "--bins", "3,10,90", cwd=tmp_path).stdout
    )
    with h5py.File(tmp_path / "sizes.hdf5") as file:
        sizes = {name: column[:] for name, column in file.items()}
    assert sizes["snapshot"].tolist() == [8, 8, 9, 9, 10, 10] and sizes["redshift"][0] > sizes["redshift"][-1] == 0
    assert sizes["count"][-2:].sum() == len(avism_cli.Output(universe, 10).voids())


def test_flows_between_distant_snapshots_are_not_measured(universe, tmp_path, caplog):
    folder = shutil.copytree(universe, tmp_path / "run", ignore=shutil.ignore_patterns("output_files"))
    avism_cli.run(folder / "config/voids.dat", snapshots=[5, 10], method="isotropic")
    table = avism_cli.track(folder, flows=True)
    assert np.isnan(table["mass_gained"]).all() and "add snapshots in between" in caplog.text
