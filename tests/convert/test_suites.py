"""Suites of cosmologies: the same structure in Mpc/h must give the same voids, whatever h is."""

import numpy as np
import pytest
from make_workload import cosmic_web
from support import finished, poisson, succeeds, warnings_in
from writers import simulation_files as codes
from writers.run_folders import hdf5_run

import avism_cli
from avism_cli import AvismError, Cosmology, Thresholds
from avism_cli.runfolder.config_text import read_config

SIDE = 200.0  # Mpc/h


@pytest.fixture(scope="module")
def position():
    return cosmic_web(32, SIDE / 0.678, np.random.default_rng(1))[0].T.astype(float) * 0.678


def in_memory(position, hubble, **options):
    options = {"periodic": True, "density_scheme": "sph", "neighbours": None, "scales": "mpc/h"} | options
    return avism_cli.find_voids_in_particles(
        position / hubble, box=SIDE / hubble, cosmology=Cosmology(hubble), **options
    )


def assert_same_voids(one, other):
    radii = [avism_cli.export(each, units="mpc/h")["radius"] for each in (one, other)]
    assert len(radii[0]) == pytest.approx(len(radii[1]), rel=0.01) and len(radii[0]) > 20
    assert np.median(radii[0]) == pytest.approx(np.median(radii[1]), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"bias": 1, "line_of_sight": "z"}])
def test_a_table_gives_the_same_voids_for_any_h(position, tmp_path, options):
    table = dict(zip("xyz", position.T, strict=True))
    options = (
        {"periodic": True, "density_scheme": "sph"}
        | options
        | {"box": SIDE, "length_unit": "mpc/h", "method": "isotropic"}
    )
    usual = finished(avism_cli.convert_particles, table, tmp_path / "usual", hubble=0.678, **options)
    for hubble in (0.5, 0.9):
        folder = tmp_path / str(hubble)
        assert_same_voids(
            finished(avism_cli.convert_particles, table, folder, hubble=hubble, scales="mpc/h", **options),
            usual,
        )
    assert len(
        finished(avism_cli.convert_particles, table, tmp_path / "mpc", hubble=0.9, **options).voids()
    ) < 0.8 * len(usual.voids())
    if "bias" not in options:
        assert np.array_equal(in_memory(position, 0.678, scales="mpc")[0].map.labels, usual.map().labels)


def test_the_calls_on_arrays_give_the_same_voids_for_any_h(position, random):
    hubbles, scaled = (0.5, 0.9), {"method": "isotropic", "scales": "mpc/h"}
    assert_same_voids(*(in_memory(position, hubble) for hubble in hubbles))
    assert_same_voids(*(in_memory(position, hubble, cells=40, neighbours=20) for hubble in hubbles))
    delta = in_memory(position, 0.678)[0].map.delta
    find = avism_cli.find_voids_in_fields
    assert_same_voids(*(find(delta, box=SIDE / h, periodic=True, cosmology=Cosmology(h), **scaled) for h in hubbles))
    sky, find = list(poisson(random, 4000).itercols()), avism_cli.find_voids_in_survey
    assert_same_voids(
        *(
            find(
                *sky,
                bias=1,
                density_scheme="sph",
                reconstruction_smoothing="isotropy",
                cosmology=Cosmology(h),
                **scaled,
            )
            for h in hubbles
        )
    )


@pytest.mark.parametrize(
    ("method", "scales", "warnings"), [("avism", "mpc/h", 1), ("avism", "mpc", 0), ("isotropic", "mpc/h", 0)]
)
def test_the_default_method_warns_in_a_suite(position, tmp_path, caplog, method, scales, warnings):
    in_memory(position, 0.5, method=method, scales=scales)
    assert warnings_in(caplog).count("for a suite, use --method isotropic") == warnings
    np.savetxt(tmp_path / "haloes.csv", position, delimiter=",", header="x,y,z")
    options = "--box", SIDE, "--length-unit", "mpc/h", "--hubble", 0.5, "--method", method, "--scales", scales
    done = succeeds("convert", "particles", "haloes.csv", "run", *options, "--periodic", cwd=tmp_path)
    assert (done.stdout + done.stderr).count("for a suite, use --method isotropic") == warnings


def test_a_given_length_stays_in_mpc(position):
    header = avism_cli.summary(in_memory(position, 0.5, smoothing=15, thresholds=Thresholds(min_radius=5))).meta
    assert (header["smooth"], header["rmin"]) == (15, 5) and header["gradient"] == pytest.approx(0.25 * 0.5 / 0.678)
    with pytest.raises(AvismError, match="choose mpc or mpc/h"):
        in_memory(position, 0.5, scales="kpc")


def test_every_converter_scales_the_defaults(tmp_path, columns):
    np.save(tmp_path / "grid.npy", np.zeros((8, 8, 8)))
    hdf5_run(tmp_path / "arepo", columns)
    codes.bigfile(tmp_path / "PART_001", codes.universe())
    codes.nyx(tmp_path / "plt00001", [np.full((8, 8, 8), 0.05 * codes.CRITICAL), *np.zeros((3, 8, 8, 8))])
    grid = "grid grid.npy --axes xyz --box 40 --hubble 0.5 --quantity delta --length-unit mpc --open"
    for number, (hubble, *command) in enumerate(
        [
            (0.5, *grid.split()),
            (0.6, "snapshot", "arepo/simu_arepo", "--hubble", 0.6, "--omega-matter", 0.3),
            (0.7, "snapshot", "PART_001"),
            (0.7, "snapshot", "plt00001", "--part-type", "gas"),
        ]
    ):
        succeeds("convert", *command, number, "--scales", "mpc/h", "--method", "avism", cwd=tmp_path)
        config = read_config(tmp_path / f"{number}/config/voids.dat")
        lengths = config.min_radius, config.min_parent_radius, config.smoothing, 1 / config.gradient_threshold
        np.testing.assert_allclose(lengths, np.array([3, 3, 8, 4]) * 0.678 / hubble, rtol=1e-6)


def test_boxes_of_different_cosmologies_are_averaged_in_mpc_over_h(position, caplog):
    def sizes(units="mpc/h", **options):
        return [
            avism_cli.size_function(in_memory(position, h, **options), bins=[5, 50], units=units) for h in (0.5, 0.9)
        ]

    mean = avism_cli.average(sizes())
    assert not warnings_in(caplog) and mean["error"][0] < 0.01 * mean["density"][0]
    assert mean.meta["hubble"] == pytest.approx(0.7) and list(mean.arrays["each_hubble"]) == [0.5, 0.9]
    avism_cli.average(sizes(scales="mpc"))
    assert "gradient from 0.2778 to 0.5" in warnings_in(caplog) and "--scales mpc/h" in warnings_in(caplog)
    with pytest.raises(AvismError, match=r"hubble = 0\.9.*mpc/h"):
        avism_cli.average(sizes("mpc"))
