"""The cosmology and the epoch that a converter takes from its input."""

import h5py
import numpy as np
import pytest
from support import REAL, load, needs_real_data, refuses, succeeds

import avism_cli
from avism_cli import Output, convert_snapshot, members_of_table


def test_manticore_has_its_makers_h(tmp_path, fields):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.update(dict(zip(("density", "p0", "p1", "p2"), (1 + fields[0], *fields[1:]), strict=True)))
    succeeds("convert", "grid", "m.h5", "run", "--preset", "manticore", "--box", 100, "--open", cwd=tmp_path)
    assert load(tmp_path / "run")[0].hubble == 0.681


def test_an_omega_above_one_is_named(mismatches, tmp_path):
    refuses("at most 1", "convert", "survey", mismatches / "samples/ok.fits", tmp_path, "--omega-matter", 1.01)


def test_the_logged_omega_is_the_headers(mismatches, tmp_path):
    assert "Omega = 0.3\n" in succeeds("convert", "snapshot", mismatches / "snapshots/ok.hdf5", tmp_path).stdout


@needs_real_data
@pytest.mark.parametrize(
    ("name", "count", "side"),
    [("swift", 3, 221.43), ("arepo-binary", 1, 221.43), ("gizmo", 1, 221.43), ("arepo", 3, 73.81)],
)
def test_real_folders_give_the_divergence_of_linear_theory(name, count, side, tmp_path):
    levels = avism_cli.run(convert_snapshot(REAL / name, tmp_path))
    assert len(levels) == count and sum(len(each[0].voids) for each in levels.values()) > 0
    for number in levels:
        output = Output(tmp_path, number)
        box, redshift, settings = output.level().box, output.redshift, output.settings
        assert box == pytest.approx(side, abs=0.01)
        matter = settings["omega_matter"] * (1 + redshift) ** 3
        expansion = matter + 1 - settings["omega_matter"]
        rate = 100 * settings["hubble"] * expansion**0.5 / (1 + redshift) * (matter / expansion) ** 0.55 / 299792.458
        delta, divergence = (np.fft.fftn(field) for field in (output.map().delta, output.map().divergence))
        waves = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(len(delta), 1 / len(delta))] * 3), axis=0)
        longest = (waves > 0) & (waves < 2.1)
        ratio = -(divergence * delta.conj()).real[longest].sum() / (np.abs(delta[longest]) ** 2).sum() / rate
        assert ratio == pytest.approx(1, abs=0.15)
    path = next((tmp_path / ("simu_flamingo" if name == "swift" else "simu_arepo")).glob(f"*{number}*"))
    assert np.mean(members_of_table(output, path)["void_level_0"] > 0) < 0.6 * output.level().filling_fraction
