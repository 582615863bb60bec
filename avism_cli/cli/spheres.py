"""`avism spheres`."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .run_options import (
    Choice,
    choice_options,
    coordinates_option,
    level_option,
    output_option,
    run_argument,
    snapshot_option,
    sphere_options,
)


@click.command()
@run_argument
@snapshot_option
@output_option("spheres.csv")
@choice_options("The maximum mean density contrast in a sphere. Default: -0.7.")
@click.option(
    "--min-radius", type=float, help="The smallest radius. Default: where Poisson tracers would begin to give spheres."
)
@sphere_options
@level_option
@coordinates_option
def spheres(run: Path, snapshot: int | None, path: Path, choice: Choice, **options: Any) -> None:
    """List the largest sphere that has a mean density contrast, then the largest that overlaps none, and so on.

    The spheres depend on the run's tracers and selection, and not on its method, grid or smoothing.

    \b
    Example:
      avism spheres sdss --threshold -0.7 -o spheres.fits
    """
    if choice.threshold is not None:
        options["threshold"] = choice.threshold
    results = choice.apply(api.Output(run, snapshot), options["coordinates"])
    table = api.spheres(results, path, units=choice.units, **options)
    click.echo(f"Wrote {len(table)} spheres to {path}")
