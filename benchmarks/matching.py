"""Score `compare` against known truths."""

import logging
import tempfile
from pathlib import Path

import click
import numpy as np
from scipy import ndimage
from validation import FOLDER, Tracers

import avism_cli
from avism_cli.model.grid import Array

BOX, CELLS, RADIUS, SCATTER = 240.0, 60, 24.0, 5.0  # in Mpc; the scatter is the rms distance
PLACES = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * BOX / 2  # the first four voids are in every realisation


def planted(centres: Array, random: np.random.Generator, noise: float = 0.15) -> Array:
    """Delta [x, y, z] with a bowl around each centre."""
    cells = (np.indices((CELLS,) * 3).T + 0.5) * BOX / CELLS - BOX / 2
    distance = np.min([np.linalg.norm(cells - centre, axis=-1) for centre in centres], axis=0).T
    ripples = ndimage.gaussian_filter(random.normal(size=distance.shape), 1.5, mode="wrap")
    return np.minimum(0.1 + 0.9 * (distance / RADIUS) ** 2, 1.6) * np.exp(noise * ripples / ripples.std()) - 1


def realisations(random: np.random.Generator, count: int = 20) -> tuple[list[Array], Array]:
    """The fields, and the rms scatter that each void's centres have in them."""
    centres = PLACES + random.normal(0, SCATTER / np.sqrt(3), (count, 8, 3))
    centres[::2, 4:] = np.nan
    fields = [planted(each[np.isfinite(each[:, 0])], random) for each in centres]
    return fields, np.sqrt(np.nanvar(centres, axis=0, ddof=1).sum(axis=1))


@click.command(help=f"{__doc__} SIMULATION is a folder that make_universe.py has written.")
@click.argument("simulation", type=FOLDER)
@click.option("--seed", default=1, show_default=True)
def main(simulation: Path, seed: int) -> None:
    logging.disable()
    tracers, random = Tracers(simulation, 128**3), np.random.default_rng(seed)
    options = {"box": tracers.box, "periodic": True, "method": "isotropic"}
    runs = [
        avism_cli.find_voids_in_particles(tracers.position, tracers.velocity, cells=n, **options) for n in (96, 160)
    ]
    for one, other in (runs, runs[::-1]):
        pairs = avism_cli.compare(avism_cli.select(one, "radius > 20"), other, pairs=True)
        click.echo(f"{one[0].level.cells} cells: {(pairs['shared'] > 0.5).sum()} of {pairs.meta['nvoids']} have a pair")

    (fields, scatter), options = realisations(random), options | {"box": BOX}
    with tempfile.TemporaryDirectory() as folder:
        avism_cli.run(avism_cli.convert_grid(fields, folder, each=True, axes="xyz", length_unit="mpc", **options))
        reference = avism_cli.find_voids_in_fields(planted(PLACES, random, 0), **options)
        table = avism_cli.compare(reference, folder, snapshots="all")
    table = table[np.lexsort([table[axis] > 0 for axis in "zyx"])]
    click.echo(
        f"recurrences {table['recurrence']}; scatter over the true one {(table['centre_scatter'] / scatter).round(2)}"
    )


if __name__ == "__main__":
    main()
