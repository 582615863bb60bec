"""Score the Gaussian density beside SPH, with `isotropic`. SIMULATION is a folder that make_universe.py has written."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import make_survey
import numpy as np
from astropy.table import Table
from edges import cells_in_mask
from isotropy import TURN, rotated
from scipy.spatial import cKDTree
from validation import FOLDER, Tracers, as_table, finished

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.results.output import as_run
from avism_cli.sources.tracers import even_points

_SCHEMES = ("sph", "gaussian")
_BALL = 2 * even_points(400).T - 1
_BALL = _BALL[np.linalg.norm(_BALL, axis=1) < 1]


def _voids(output: avism_cli.Output, centre: str = "core") -> tuple[Array, Array]:
    """The centres (n, 3) in the coordinates of the table, and the radii."""
    table = avism_cli.export(output)
    return np.stack([table[f"{centre}_{axis}"] for axis in "xyz"], axis=1) - output.origin.offset, table["radius"]


def _found_again(own: tuple[Array, Array], other: tuple[Array, Array]) -> float:
    """The share of voids that have another with its centre within 0.3 radii, and a radius within 25%."""
    distance, rows = cKDTree(other[0]).query(own[0])
    return float(np.mean((distance < 0.3 * own[1]) & (np.abs(other[1][rows] / own[1] - 1) < 0.25)))


def _report(title: str, samples: list[tuple[Array, Array]], false_voids: int, truth: Callable[[Array], Array]) -> None:
    cores, radii = samples[0]
    depth = truth((cores[:, None] + radii[:, None, None] / 2 * _BALL).reshape(-1, 3)).mean() - 1
    again = (_found_again(*samples) + _found_again(*samples[::-1])) / 2
    click.echo(
        f"{title}: {len(radii)} voids of {np.median(radii):.1f} Mpc, {again:.1%} found again in another sample, "
        f"a true delta of {depth:.3f} within half a radius, {false_voids} voids in Poisson points"
    )


def _in_box(simulation: Path, seed: int) -> None:
    tracers, matter = Tracers(simulation, 300_000, seed=seed), Tracers(simulation, 128**3)
    box, poisson = tracers.box, np.random.default_rng(seed).uniform(-0.5, 0.5, (150_000, 3))
    counts = np.histogramdd(matter.position, 128, [(-box / 2, box / 2)] * 3)[0]
    for scheme in _SCHEMES:
        found = []
        for position in (*np.split(tracers.position, 2), box * poisson):
            with finished(avism_cli.convert_particles, as_table(position), box=box, density_scheme=scheme) as output:
                found.append(_voids(output))
        _report(
            f"box, {scheme}",
            found[:2],
            len(found[2][1]),
            lambda places: counts[tuple(((places / box + 0.5) % 1 * 128).astype(int).T)],
        )


def _patch_samples(seed: int) -> tuple[list[Any], Array]:
    """Two samples of one field in real space and a Poisson sample, and the true density."""
    caps, limits, count = make_survey.SURVEYS["patch"]
    ra, dec, _, redshift = make_survey.galaxies(np.random.default_rng(seed), caps, limits, 2 * count)
    tables = [Table({"RA": ra[half::2], "DEC": dec[half::2], "Z": redshift[half::2]}) for half in (0, 1)]
    ra, dec, distance = make_survey.draw(np.random.default_rng(seed + 1), caps, limits, int(1.06 * count))
    tables.append(Table({"RA": ra, "DEC": dec, "Z": np.interp(distance, make_survey.DISTANCES, make_survey.REDSHIFTS)}))
    inside = [table[(table["Z"] > limits[0]) & (table["Z"] < limits[1])] for table in tables]
    return inside, make_survey.fields(np.random.default_rng(seed))[0]


def _in_patch(randoms: Table, seed: int) -> None:
    tables, density = _patch_samples(seed)
    for scheme in _SCHEMES:
        found = []
        for table in tables:
            with finished(avism_cli.convert_survey, table, randoms=randoms, density_scheme=scheme) as output:
                found.append(_voids(output))
                if table is tables[0]:
                    unturned = _voids(output, "geometric")
                    depths = np.linalg.norm(cells_in_mask(output)[::20], axis=1)
                    thirds = np.histogram(
                        np.linalg.norm(unturned[0], axis=1), np.quantile(depths, [0, 1 / 3, 2 / 3, 1])
                    )
                if table is tables[2]:
                    cells = cells_in_mask(output)[::20] + output.origin.offset
                    is_at_edge = as_run(output).selection.distance_from_edge(cells) < as_run(output).grid().spacing
                    at_edge = output.map().delta[output.mask()][::20][is_at_edge].mean()
        _report(
            f"patch, {scheme}",
            found[:2],
            len(found[2][1]),
            lambda places: make_survey.sample(density, places.T * make_survey.SIDE / make_survey.PERIOD),
        )
        with finished(
            avism_cli.convert_survey, rotated(tables[0]), randoms=rotated(randoms), density_scheme=scheme
        ) as turned:
            centres, radii = _voids(turned, "geometric")
        click.echo(
            f"  {_found_again(unturned, (centres @ TURN, radii)):.1%} found again after a turn of the sky; "
            f"a mean delta of {at_edge:+.3f} along the edge of the Poisson survey; "
            f"{thirds[0]} voids in thirds of the volume, from near to far"
        )


@click.command(help=f"{__doc__} PATCH is a folder that make_survey.py has written, of which the randoms are used.")
@click.argument("simulation", type=FOLDER)
@click.argument("patch", type=FOLDER)
@click.option("--seed", default=1, show_default=True)
def main(simulation: Path, patch: Path, seed: int) -> None:
    logging.disable()
    _in_box(simulation, seed)
    _in_patch(Table.read(patch / "randoms.fits"), seed)


if __name__ == "__main__":
    main()
