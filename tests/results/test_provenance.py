"""A result says how it was made, in its header and in the paragraph for a paper."""

from dataclasses import fields

import numpy as np
import pytest
from support import ROOT, run, succeeds

import avism_cli
from avism_cli import Output, export
from avism_cli.runfolder.config import Config

RELEASED = ROOT / "tests/released"
HALOES = RELEASED / "7c1d1f8/haloes.csv"
GALAXIES = RELEASED / "7c1d1f8/mock_1.csv"
BOX = {"box": 56, "length_unit": "mpc", "periodic": True, "cells": 20}

CHANGES = {
    "coarse_size": 24,
    "max_level": 1,
    "hubble": 0.7,
    "omega_matter": 0.25,
    "box": 60,
    "periodic": False,
    "centre_threshold": -0.2,
    "edge_threshold": -0.1,
    "gradient_threshold": 0.05,
    "divergence_threshold": 1e-6,
    "min_radius": 9,
    "min_parent_radius": 12,
    "velocity_scheme": "tsc",
    "density_scheme": "tsc",
    "neighbours": 20,
    "method": "avism",
    "smoothing": 1.5,
    "density_width": 2,
    "total_matter": True,
    "write_cubes": True,
    "map_records": True,
    "most_cubes": 10**6,
    "most_particles": 10**7,
}
# These choose the input, which the header names by its kind, its matter and its number of tracers, or no result.
OTHERS = {"first", "last", "every", "min_level", "kind", "input_size", "files", "part_type", "dark_matter_mass"}
OTHERS |= {"hdf5_reader", "survey", "masclet_sizes", "masclet_divergence", "masclet_density", "no_map", "length_unit"}
OTHERS |= {"override_header", "cosmic_mean", "assumed", "has_velocity"}


def header(folder):
    """Without the keys that the voids themselves give."""
    return {name: value for name, value in export(folder).meta.items() if name not in ("nvoids", "zeff")}


def voids_of(folder):
    return [level.voids.tolist() for level in Output(folder).levels]


@pytest.mark.parametrize("base", [{"density_scheme": "sph"}, {"density_scheme": "gaussian", "max_level": 1}])
def test_the_header_changes_whenever_a_setting_changes_the_voids(base, tmp_path, columns):
    assert CHANGES.keys() | OTHERS == {field.name for field in fields(Config)}
    table = dict(zip(("x", "y", "z", "vx", "vy", "vz"), columns, strict=False))
    avism_cli.convert_particles(table, tmp_path, **BOX | {"box": 80})
    base = base | {"centre_threshold": -0.3}
    run(tmp_path, settings=base, output_dir=tmp_path / "base")
    changed = []
    for name, value in (CHANGES | {"box": 80.5}).items():
        run(tmp_path, settings=base | {name: value}, output_dir=tmp_path / name)
        if voids_of(tmp_path / name) != voids_of(tmp_path / "base"):
            changed.append(name)
            assert header(tmp_path / name) != header(tmp_path / "base"), name
    assert len(changed) >= 12


@pytest.mark.parametrize(
    "option",
    [{"bias": 1.5}, {"max_redshift": 0.01}, {"w0": -0.8}, {"omega_matter": 0.25}, {"cells": 28}, {"min_latitude": 50}],
)
def test_the_header_changes_with_a_surveys_conversion(option, tmp_path):
    for name, options in (("base", {}), ("other", option)):
        avism_cli.run(avism_cli.convert_survey(GALAXIES, tmp_path / name, **{"cells": 24} | options))
    assert header(tmp_path / "base") != header(tmp_path / "other")


@pytest.mark.parametrize("setting", ["masclet_density", "masclet_divergence"])
def test_the_header_names_the_matter(setting, tmp_path):
    for matter in ("gas", "dark matter"):
        avism_cli.run(ROOT / "config/masclet.dat", settings={setting: matter}, output_dir=tmp_path / matter)
    assert header(tmp_path / "gas") != header(tmp_path / "dark matter")


def test_the_paragraph_of_a_survey_has_the_values_of_its_run(tmp_path):
    avism_cli.run(avism_cli.convert_survey(GALAXIES, tmp_path, cells=24, bias=1.5), settings={"edge_threshold": 4})
    text = " ".join(succeeds("stats", tmp_path, "--methods", "--where", "radius > 12").stdout.split())
    voids = export(tmp_path)
    for words in (
        f"{voids.meta['ntracers']:,} galaxies",
        f"{voids.meta['area']:,.0f} square degrees",
        "a bias of 1.5",
        "24^3 cells",
        "delta reaches 4",
        "not part of AVISM",
        f"gives {len(voids)} voids",
        f"keeps {np.sum(voids['radius'] > 12)} voids",
        "doi:10.1051/0004-6361/202554513",
    ):
        assert words in text


def test_the_paragraph_tells_the_published_method_from_ours(tmp_path):
    avism_cli.convert_particles(HALOES, tmp_path, **BOX, density_scheme="sph", method="avism")
    run(tmp_path)
    text = avism_cli.methods(tmp_path)
    assert "the published method of AVISM" in text and "Cubes are grown" in text and "not part of" not in text
    run(tmp_path, method="isotropic")
    text = avism_cli.methods(tmp_path)
    assert "differs from that published method" in text and "watershed" in text and "Cubes are grown" not in text
