"""Score what avism gives without any option. SIMULATION is a folder that make_universe.py has written."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table
from edges import cells_in_mask, in_octant, is_void, on_sky
from make_workload import cosmic_web
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from validation import FOLDER, Tracers, finished

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.sources.tracers import unit_vectors

_seed = click.option("--seed", default=1, show_default=True)


@click.group(help=__doc__)
def main() -> None:
    logging.disable()


def _survey_over_box(
    tracers: Tracers, inside: Callable[[Array], Array], count: int, seed: int, **options: Any
) -> tuple[Array, Array, Array]:
    """The size function of surveys that are cut from a box, over that of the box; its error; and the voids counted."""
    box = avism_cli.find_voids_in_particles(tracers.position, box=tracers.box, periodic=True)
    truth, tables, random = avism_cli.size_function(box, **options), [], np.random.default_rng(seed)
    for _ in range(count):
        position = (tracers.position + random.uniform(0, tracers.box, 3)) % tracers.box
        survey = avism_cli.find_voids_in_survey(*on_sky(position[inside(position)]).values())
        tables.append(avism_cli.size_function(survey, **options))
    density, error, voids = (np.array([table[name] for table in tables]) for name in ("density", "error", "count"))
    return (
        density.mean(axis=0) / truth["density"],
        np.linalg.norm(error, axis=0) / count / truth["density"],
        voids.sum(axis=0),
    )


def _report(name: str, ratios: Array, errors: Array, counts: Array) -> None:
    columns = (
        f"{ratio:.2f} +- {error:.2f} ({count})" for ratio, error, count in zip(ratios, errors, counts, strict=True)
    )
    click.echo(f"{name:<22}" + "  ".join(columns))


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--surveys", default=8, show_default=True)
@_seed
def sizes(simulation: Path, surveys: int, seed: int) -> None:
    """The size functions of octants and of slices, over that of the box from which they are cut."""
    tracers, bins = Tracers(simulation, 200_000, seed=seed), [8, 13, 18, 23, 29, 45]
    shapes = {
        "octants": lambda position: in_octant(position, 60, 400),
        "slices of 30 degrees": lambda position: (
            in_octant(position, 60, 400) & (position[:, 2] < np.linalg.norm(position, axis=1) / 2)
        ),
    }
    click.echo(f"bins with the edges {bins} Mpc")
    for name, inside in shapes.items():
        _report(name, *_survey_over_box(tracers, inside, surveys, seed, bins=bins))


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--surveys", default=60, show_default=True)
@_seed
def spheres(simulation: Path, surveys: int, seed: int) -> None:
    """The same for the spheres, in octants that are about ten and twenty of their radii deep."""
    tracers, bins = Tracers(simulation, 300_000, seed=seed), [17, 20, 24, 30]
    click.echo(f"bins with the edges {bins} Mpc")
    for far, count in ((220, surveys), (440, surveys // 6)):
        found = _survey_over_box(
            tracers, lambda position, far=far: in_octant(position, 20, far), count, seed, bins=bins, threshold=-0.7
        )
        _report(f"{far} Mpc deep", *found)


@main.command()
@_seed
def poisson(seed: int) -> None:
    """The share of a flux-limited survey without structure that voids fill, in thirds of its volume."""
    random = np.random.default_rng(seed)
    position = random.uniform(0, 700, (3_000_000, 3))
    position = position[in_octant(position, 100, 700)]
    density = np.exp(-(np.linalg.norm(position, axis=1) - 100) / 140)
    is_kept = random.random(len(position)) < density
    fkp = {"weight": 1 / (1 + 30 * density[is_kept])}
    for name, weights, options in (
        ("default", {}, {}),
        ("to its end", {}, {"max_redshift": 1}),
        ("FKP weights", fkp, {}),
    ):
        with finished(avism_cli.convert_survey, on_sky(position[is_kept]) | weights, **options) as output:
            cells = cells_in_mask(output)
            thirds = np.array_split(is_void(output, cells[np.argsort(np.linalg.norm(cells, axis=1))]), 3)
        click.echo(f"{name}: from near to far, voids fill " + ", ".join(f"{third.mean():.1%}" for third in thirds))


@main.command()
@click.argument("galaxies", type=click.Path(exists=True))
@_seed
def turn(galaxies: str, seed: int) -> None:
    """The share of a survey's voids that are found again after a turn of the sky, within 0.3 radii and 20% in size."""
    table, rotation = Table.read(galaxies), Rotation.random(random_state=seed)
    x, y, z = rotation.apply(unit_vectors(np.array(table["ra"], float), np.array(table["dec"], float)).T).T
    turned = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))
    catalogues, centres = [], []
    for ra, dec in ((table["ra"], table["dec"]), turned):
        voids = avism_cli.export(avism_cli.find_voids_in_survey(ra, dec, table["z"]), coordinates="table")
        catalogues.append(voids)
        centres.append(np.column_stack([voids[f"geometric_{axis}"] for axis in "xyz"]))
    distance, rows = cKDTree(centres[1]).query(rotation.apply(centres[0]))
    radii = catalogues[0]["radius"]
    is_found = (distance < 0.3 * radii) & (np.abs(catalogues[1]["radius"][rows] / radii - 1) < 0.2)
    click.echo(f"{is_found.mean():.1%} of {len(radii)} voids are found again among {len(catalogues[1])}")


@main.command()
@click.option("--boxes", default=100, show_default=True)
@click.option("--periodic/--open", default=True)
@_seed
def jackknife(boxes: int, periodic: bool, seed: int) -> None:
    """The jackknife's error over the scatter of many boxes of 400 Mpc, for shells up to half as wide as a box."""
    tables = []
    for number in range(boxes):
        random = np.random.default_rng([seed, number])
        position = cosmic_web(64, 400.0, random)[0].T[random.choice(64**3, 60_000, replace=False)]
        found = avism_cli.find_voids_in_particles(position, box=400, periodic=periodic)
        tables.append(avism_cli.correlate(found, absolute=True, reach=200, shells=10))
    mean = avism_cli.average(tables)
    click.echo("r in Mpc " + "".join(f"{value:6.0f}" for value in mean["r"]))
    for name in ("xi0", "xi2", "xi4"):
        ratios = np.sqrt(np.mean([table[f"{name}_error"] ** 2 for table in tables], axis=0)) / mean[f"{name}_error"]
        click.echo(f"{name:<9}" + "".join(f"{ratio:6.2f}" for ratio in ratios))


if __name__ == "__main__":
    main()
