"""Score results against known truths. SIMULATION is a folder that make_universe.py has written."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import click
import make_planted
import numpy as np
from astropy.table import Table
from make_universe import clouds
from scipy.spatial import cKDTree
from stretch import stretch

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.model.inputs import Share
from avism_cli.model.parameters import LIGHT_SPEED
from avism_cli.runfolder import layout
from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.contents import config_file, grid_file
from avism_cli.runfolder.inputs import open_snapshot
from avism_cli.runfolder.origin import Origin
from avism_cli.sources.tracers import even_points

FOLDER = click.Path(exists=True, path_type=Path)


class Tracers:
    """Random particles of one snapshot. Positions are (n, 3) in Mpc around the origin."""

    def __init__(self, simulation: Path, count: int, snapshot: int = 10, seed: int = 1) -> None:
        config = read_config(simulation / "config/voids.dat")
        loaded = open_snapshot(config, simulation, snapshot).load(Share())
        picked = np.random.default_rng(seed).choice(len(loaded.particles), count, replace=False)
        self.box, self.redshift = config.box, float(loaded.redshift)
        self.position = loaded.particles.position.T[picked].astype(float)
        self.velocity = loaded.particles.velocity.T[picked].astype(float) * LIGHT_SPEED
        omega = config.omega_matter
        rate = 100 * config.hubble * np.sqrt(omega * (1 + self.redshift) ** 3 + 1 - omega) / (1 + self.redshift)
        self.shifts = self.velocity / rate  # into redshift space

    def wrapped(self, position: Array) -> Array:
        return (position + self.box / 2) % self.box - self.box / 2


def as_table(position: Array) -> dict[str, Array]:
    return dict(zip("xyz", position.T, strict=True))


def _vectors(table: Any, prefix: str = "") -> Array:
    return np.stack([table[prefix + axis] for axis in "xyz"], axis=1)


def _nearest(points: Array, others: Array, box: float) -> tuple[Array, Array]:
    return cKDTree(others % box % box, boxsize=box).query(points % box % box)


@contextmanager
def finished(convert: Any, table: Any, **options: Any) -> Iterator[avism_cli.Output]:
    """Convert and run. A table that is given a `box` is in Mpc and periodic, unless the options say otherwise."""
    if "box" in options:
        options = {"length_unit": "mpc", "periodic": True} | options
    with tempfile.TemporaryDirectory() as folder:
        avism_cli.run(convert(table, folder, **options))
        yield avism_cli.Output(folder)


@click.group(help=__doc__)
def main() -> None:
    logging.disable()


@main.command()
@click.option("--seed", "seeds", multiple=True, default=(1, 2, 3, 4, 5))
def planted(seeds: tuple[int, ...]) -> None:
    """The spheres of Poisson tracers with 40 planted voids."""
    box = make_planted.BOX
    for seed in seeds:
        tracers, centres, radii = make_planted.plant(seed)
        found = avism_cli.find_voids_in_particles(tracers - box / 2, box=box, cells=32, periodic=True)
        spheres = avism_cli.spheres(found, threshold=make_planted.THRESHOLD, min_radius=24)
        distance, rows = _nearest(centres, _vectors(spheres) + box / 2, box)
        matched = distance < radii / 2
        click.echo(
            f"seed {seed}: {matched.sum()} of {len(radii)} found, median offset {np.median(distance / radii):.3f} "
            f"radii, median radius {np.median(spheres['radius'][rows] / radii):.3f} of the truth, "
            f"{np.count_nonzero(np.delete(spheres['radius'], rows[matched]) > 28)} others above 28 Mpc"
        )


@main.command()
@click.argument("simulation", type=FOLDER)
def spheres(simulation: Path) -> None:
    """The spheres of 300,000 particles under changes that should not matter, as a survey, and of Poisson tracers."""
    tracers = Tracers(simulation, 300_000)
    position, box = tracers.position, tracers.box

    def find(position: Array, **changes: Any) -> Any:
        options = {"box": box, "cells": 128, "periodic": True, "method": "isotropic"}
        return avism_cli.find_voids_in_particles(position, **options | changes)

    runs = {
        "as it is": find(position),
        "method avism": find(position, method="avism"),
        "64 cells": find(position, cells=64),
        "smoothing of 4 Mpc": find(position, smoothing=4),
        **{f"shifted by {shift} Mpc": find(tracers.wrapped(position + shift)) for shift in (37.3, 111.1, 203.9)},
    }
    for name, found in runs.items():
        radii = avism_cli.spheres(found, min_radius=16)["radius"]
        click.echo(f"{name:<22}{np.count_nonzero(radii > 16)} above 16 Mpc, {np.count_nonzero(radii > 20)} above 20")

    real = avism_cli.spheres(runs["as it is"])
    noise = [
        len(avism_cli.spheres(find(np.random.default_rng(seed).uniform(-box / 2, box / 2, position.shape), cells=32)))
        for seed in range(5)
    ]
    click.echo(f"above the default of {real.meta['sphmin']:.1f} Mpc: {len(real)} spheres, and for Poisson {noise}")

    edges = [18, 21, 25, 30, 36, 50]
    truth = avism_cli.size_function(runs["as it is"], bins=edges, threshold=-0.7)
    randoms = _octant(np.random.default_rng(2).uniform(0, box, (10 * len(position), 3)), box)
    for shift in (0, box / 2):
        galaxies = _octant((position + shift) % box, box)
        for method in ("isotropic", "avism"):
            with finished(avism_cli.convert_survey, galaxies, randoms=randoms, method=method) as survey:
                sizes = avism_cli.size_function(survey, bins=edges, threshold=-0.7)
            ratios = zip(sizes["density"] / truth["density"], sizes["error"] / truth["density"], strict=True)
            listed = ", ".join(f"{ratio:.2f} +- {error:.2f}" for ratio, error in ratios)
            click.echo(f"an octant with {method}, {sizes['count'].sum()} spheres, over the box: {listed}")


def _octant(position: Array, box: float) -> dict[str, Array]:
    """The sky coordinates of positions from 0 to L, seen from the corner."""
    distance = np.linalg.norm(position, axis=1)
    sky = Origin("redshift", "").to_sky(position[(distance > 0.2 * box) & (distance < box)].T)
    return dict(zip(("ra", "dec", "z"), sky, strict=True))


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--seed", "seeds", multiple=True, default=(1, 2, 3))
def centres(simulation: Path, seeds: tuple[int, ...]) -> None:
    """The share of the 200 largest voids whose centre a disjoint sample finds again, within 0.3 radii."""
    for seed in seeds:
        tracers, tables = Tracers(simulation, 300_000, seed=seed), []
        for half in np.split(tracers.position, 2):
            with finished(avism_cli.convert_particles, as_table(half), box=tracers.box, length_unit="mpc") as output:
                tables.append(avism_cli.export(output))
        shares = {}
        for prefix in ("seed_", "geometric_", "core_"):
            again = []
            for own, other in (tables, tables[::-1]):
                largest = own[np.argsort(-own["radius"])[:200]]
                distance = _nearest(_vectors(largest, prefix), _vectors(other, prefix), tracers.box)[0]
                again.append(distance < 0.3 * largest["radius"])
            shares[prefix.rstrip("_")] = np.mean(again)
        click.echo(f"sample {seed}: " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))


def _report_stretch(aim: str | None, tables: dict[str, list[Any]]) -> None:
    listed = ", ".join("{} {:.3f} +- {:.3f}".format(centre, *stretch(each)) for centre, each in tables.items())
    click.echo(f"{aim or 'as observed':<12}{listed}")


@main.command("stretch")
@click.argument("simulation", type=FOLDER)
@click.option("--tracers", "count", default=300_000, show_default=True)
@click.option("--snapshot", default=10, show_default=True)
@click.option("--samples", default=2, show_default=True, help="Each is seen along x, y and z.")
@click.option("--aim", "aims", multiple=True, default=("", "positions", "isotropy"))
def stretch_in_box(simulation: Path, count: int, snapshot: int, samples: int, aims: tuple[str, ...]) -> None:
    """The stretch of the stacked voids along the line of sight, for each aim of the reconstruction."""
    for aim in aims:
        tables: dict[str, list[Any]] = {"geometric": [], "core": []}
        for seed, axis in np.ndindex(samples, 3):
            tracers = Tracers(simulation, count, snapshot, seed + 1)
            seen = tracers.wrapped(tracers.position + tracers.shifts * np.eye(3)[axis])
            options = {"box": tracers.box, "length_unit": "mpc", "redshift": tracers.redshift}
            if aim:
                options |= {"bias": 1, "line_of_sight": "xyz"[axis]}
                options |= {"reconstruction_smoothing": aim}
            with finished(avism_cli.convert_particles, as_table(seen), **options) as output:
                shells = {"absolute": True, "reach": 80, "shells": 20, "line_of_sight": "xyz"[axis]}
                for centre, results in tables.items():
                    results.append(avism_cli.correlate(output, centre=centre, **shells))
        _report_stretch(aim, tables)


@main.command()
@click.argument("simulation", type=FOLDER)
def response(simulation: Path) -> None:
    """The stretch that is measured in real space, if one axis has truly been shortened. The box is cut open."""
    for factor in (1, 0.9):
        tables = []
        for seed, axis in np.ndindex(2, 3):
            tracers = Tracers(simulation, 300_000, seed=seed + 1)
            seen = tracers.position * np.where(np.arange(3) == axis, factor, 1)
            seen = seen[np.abs(seen).max(axis=1) < factor * tracers.box / 2]
            options = {"box": factor * tracers.box, "periodic": False}
            found = avism_cli.find_voids_in_particles(seen, **options)
            tables.append(avism_cli.correlate(found, absolute=True, reach=80, shells=20, line_of_sight="xyz"[axis]))
        _report_stretch(f"true {1 / factor:.3f}", {"geometric": tables})


@main.command()
@click.argument("mocks", type=FOLDER, nargs=-1, required=True)
@click.option("--aim", "aims", multiple=True, default=("", "positions", "isotropy"))
@click.option("--density-scheme")
def survey_stretch(mocks: tuple[Path, ...], aims: tuple[str, ...], density_scheme: Any) -> None:
    """The same for MOCKS, which are folders that make_survey.py has written with different seeds."""
    galaxies = [Table.read(mock / "galaxies.fits")["RA", "DEC", "Z"] for mock in mocks]
    for aim in aims:
        options = {"bias": 2, "reconstruction_smoothing": aim} if aim else {}
        with tempfile.TemporaryDirectory() as folder:
            randoms = mocks[0] / "randoms.fits"
            config = avism_cli.convert_survey(
                galaxies,
                folder,
                each=True,
                randoms=randoms,
                density_scheme=density_scheme,
                **options,
            )
            outputs = [avism_cli.Output(folder, number) for number in avism_cli.run(config)]
            shells = {"absolute": True, "reach": 160, "shells": 20}
            tables = {
                centre: [avism_cli.correlate(output, centre=centre, **shells) for output in outputs]
                for centre in ("geometric", "core")
            }
        _report_stretch(aim, tables)


@main.command()
@click.argument("simulation", type=FOLDER)
def suites(simulation: Path) -> None:
    """The voids of one table in Mpc/h, read with two values of h."""
    tracers = Tracers(simulation, 300_000)
    table, box = as_table(0.678 * tracers.position), 0.678 * tracers.box
    for method, scales in [
        ("isotropic", "mpc"),
        *((each, "mpc/h") for each in ("isotropic", "avism")),
    ]:
        found = []
        for hubble in (0.5, 0.9):
            options = {"box": box, "length_unit": "mpc/h", "hubble": hubble, "method": method, "scales": scales}
            with finished(avism_cli.convert_particles, table, **options) as output:
                radii = hubble * output.voids()["radius"]
            found.append(f"h = {hubble}: {len(radii)} voids of {np.median(radii):.2f} Mpc/h")
        click.echo(f"{method:<10}--scales {scales:<7}{', '.join(found)}")


def top_hat_excess() -> tuple[Array, Array]:
    """Delta Sigma around an empty sphere of 20 Mpc in even matter, and the mean of its formula over the same rings."""
    position = (even_points(2**21).T - 0.5) * 100
    position, edges = position[np.linalg.norm(position, axis=1) > 20], np.array([8.0, 12, 16, 20, 25, 32, 45])
    found = avism_cli.find_voids_in_particles(position[::1001], box=100, cells=8, periodic=True, method="fortran")
    void, density = {"x": [0.0], "y": [0.0], "z": [0.0], "radius": [20.0]}, 4e10
    matter = {"pos": position, "mass": np.full(len(position), density * 100**3 / 2**21)}
    measured = avism_cli.correlate(found, matter, voids=void, units="mpc", shells=edges, absolute=True, projected=True)
    radii = np.sqrt(np.linspace(edges[:-1] ** 2, edges[1:] ** 2, 2001)[1::2])
    chord = np.sqrt((20**2 - radii**2).clip(0))
    excess = density * (2 * chord - 4 / 3 * (20**3 - chord**3) / radii**2) / 1e12
    return measured["delta_sigma"], excess.mean(axis=0)


@main.command()
def lensing() -> None:
    """The excess surface density of a top-hat void, over its formula."""
    click.echo(np.divide(*top_hat_excess()).round(4))


def flow_errors(simulation: Path, tree: Any, run: Path | None = None) -> tuple[Array, Array]:
    """The errors (steps, 2) of the mass gained and lost against the true paths: in all, and of the median void."""
    config, in_all, typical = read_config(simulation / "config/voids.dat"), [], []
    numbers = np.unique(tree["snapshot"]).tolist()
    particles = {number: open_snapshot(config, simulation, number).load(Share()).particles for number in numbers}
    homes = {
        number: avism_cli.members(avism_cli.Output(run or simulation, number), each.position.T)[:, 0]
        for number, each in particles.items()
    }
    for early, late in pairwise(numbers):
        for name, own, other in (("mass_gained", late, early), ("mass_lost", early, late)):
            rows = tree[tree["snapshot"] == own]
            true = np.bincount(homes[own], particles[own].mass * (homes[other] == 0), rows["id"].max() + 1)[rows["id"]]
            in_all.append(rows[name].sum() / true.sum() - 1)
            typical.append(np.median(np.abs(rows[name][true > 0] / true[true > 0] - 1)))
    return np.reshape(in_all, (-1, 2)), np.reshape(typical, (-1, 2))


def as_grids(simulation: Path, numbers: tuple[int, ...], folder: Path) -> Path:
    """The snapshots as cubes of density and velocity, by cloud in cell on the simulation's own grid."""
    config = read_config(simulation / "config/voids.dat")
    cells = config.grids[0].cells
    (folder / "input_data").mkdir(parents=True)
    for number in numbers:
        loaded = open_snapshot(config, simulation, number).load(Share())
        place = loaded.particles.position[::-1] + np.float32(config.box / 2 * (1 - 1 / cells))
        corners = list(clouds(place, cells, config.box))
        mass, *momenta = (
            sum(np.bincount(index, share * values, cells**3) for index, share in corners).reshape((cells,) * 3)
            for values in (1.0, *(LIGHT_SPEED * loaded.particles.velocity))
        )
        with (folder / layout.grid(number)).open("wb") as file:
            grid_file([mass / mass.mean() - 1, *(each / mass.clip(1e-9) for each in momenta)], loaded.redshift)(file)
    (folder / "config").mkdir()
    with (folder / layout.CONFIG).open("wb") as file:
        config_file(replace(config, kind="grid", input_size=(cells,) * 3))(file)
    return folder / layout.CONFIG


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--snapshot", "numbers", multiple=True, default=(6, 8, 9, 10))
def flows(simulation: Path, numbers: tuple[int, ...]) -> None:
    """The mass that voids gain and lose, from particles and from grids, against the particles' true paths."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, config in (
            ("particles", simulation / layout.CONFIG),
            ("grids", as_grids(simulation, numbers, Path(scratch))),
        ):
            avism_cli.run(config, output_dir=(run := Path(scratch, name)), snapshots=numbers, method="isotropic")
            in_all, typical = flow_errors(simulation, avism_cli.track(run, flows=True), run)
            for (early, late), total, median in zip(pairwise(numbers), in_all, typical, strict=True):
                click.echo(
                    f"{name}, {early} to {late}: gained {total[0]:+.1%} and lost {total[1]:+.1%} in all; "
                    f"{median[0]:.1%} and {median[1]:.1%} for the median void"
                )


if __name__ == "__main__":
    main()
