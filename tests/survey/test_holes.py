"""Narrow holes in a footprint are searched through, wide ones are edges, and a weight of 0 marks sky as vetoed."""

import numpy as np
import pytest
from edges import Holes, cells_in_mask, octant_randoms, on_sky
from support import finished, load

import avism_cli
from avism_cli import convert_particles, convert_survey
from avism_cli.sources.tracers import unit_vectors
from avism_cli.survey.footprint import NarrowHoles
from avism_cli.survey.sky import SkyMap, centres_of
from avism_cli.survey.sky_model import AngularSelection

DEPTH = 300.0  # Mpc, where tracers 11 Mpc apart are 2.1 degrees apart


def input_bytes(config):
    return {path.name: path.read_bytes() for path in (config.parents[1] / "input_data").glob("*.dat")}


@pytest.mark.parametrize(("radius", "source"), [(0.6, "randoms"), (0.6, "veto"), (2.5, "randoms"), (2.5, "veto")])
def test_only_a_hole_that_is_wider_than_the_spacing_is_an_edge(tmp_path, random, radius, source):
    holes = Holes(random, 100 if radius < 1 else 10, radius)
    galaxies, randoms = octant_randoms(random, 1, DEPTH), octant_randoms(random, 30, DEPTH)
    options = {"method": "isotropic", "cells": 64}
    if source == "veto":
        options["veto"] = holes.save(tmp_path / "holes.fits")
    else:
        galaxies, randoms = holes.pierced(galaxies), holes.pierced(randoms)
    output = finished(convert_survey, on_sky(galaxies), tmp_path / "run", randoms=on_sky(randoms), **options)
    cells = cells_in_mask(output)
    in_holes = np.mean(holes.angle_to(cells) < 0.6 * radius)  # the rim is known to a cell, which is 1 degree
    expected = np.mean(holes.angle_to(octant_randoms(random, 30, DEPTH)) < 0.6 * radius)
    assert in_holes > 0.8 * expected if radius < 1 else in_holes == 0
    placed = load(tmp_path / "run")[1].randoms.position.T - output.origin.offset
    assert holes.angle_to(placed).min() > 0.95 * radius
    assert len(avism_cli.spheres(output)) == 0
    if radius < 1:
        angle, delta = holes.angle_to(cells), output.map().delta[output.mask()]
        assert abs(delta[angle < radius].mean() - delta[angle > 2 * radius].mean()) < 0.07


def test_a_slit_is_searched_through_where_it_is_narrow_and_the_rim_stays():
    x, y, z = centres_of(np.arange(12 * 256**2), 256)
    ra, dec = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))
    pixels = np.flatnonzero((np.abs(ra) < 20) & (np.abs(dec) < 20) & (np.abs(dec) > 0.5) & ((ra < 10) | (dec < 10)))
    footprint = AngularSelection((SkyMap(256, pixels, np.ones(len(pixels))),))
    holes = NarrowHoles.find(footprint.is_searched, footprint.edge_test(), np.radians([0.6, 3]))
    slit = unit_vectors(np.linspace(-15, 15, 50), np.zeros(50))
    assert holes.contain(slit, np.full(50, np.radians(1.6))).all()
    assert not holes.contain(slit, np.full(50, np.radians(0.6))).any()
    ra, dec = np.random.default_rng(0).uniform(-25, 25, (2, 10**5))
    outside = unit_vectors(ra, dec)[:, np.abs(dec) > 1]
    outside = outside[:, ~footprint.is_searched(outside)]
    for width in holes.widths:
        assert not holes.contain(outside, np.full(outside.shape[1], width)).any()


def test_rows_with_a_weight_of_zero_are_as_if_removed(tmp_path, random):
    flagged, removed = [], []
    for per_galaxy in (1, 5):
        table = on_sky(octant_randoms(random, per_galaxy, DEPTH))
        table["VETO"] = 1.0 * ((np.abs(table["ra"] - 40) > 8) | (np.abs(table["dec"] - 30) > 8))
        flagged.append(table)
        removed.append({name: values[table["VETO"] > 0] for name, values in table.items()})
    written = [
        input_bytes(convert_survey(galaxies, tmp_path / name, randoms=randoms, weight="VETO", cells=32))
        for name, (galaxies, randoms) in {"flagged": flagged, "removed": removed}.items()
    ]
    assert len(written[0]) == 2 and written[0] == written[1]


def test_a_part_of_a_box_with_weights_of_zero_is_masked(tmp_path, random):
    x, y, z = random.uniform(0, 200, (3, 20000))
    table = {"x": x, "y": y, "z": z, "seen": 1.0 * (x < 100)}
    convert_particles(table, tmp_path, box=200, weight="seen", cells=32, length_unit="mpc", periodic=False)
    snapshot = load(tmp_path)[1]
    assert snapshot.mask.mean() == pytest.approx(0.5, abs=0.02) and len(snapshot.particles) == (x < 100).sum()
