"""`avism noise`."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import threads_option
from .run_options import run_argument, snapshot_option


@click.command()
@run_argument
@snapshot_option
@click.option("--trials", default=5, show_default=True, help="The number of Poisson catalogues.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The seed of their random numbers.")
@threads_option
def noise(run: Path, snapshot: int | None, **options: Any) -> None:
    """Run the same settings on Poisson catalogues, to give each void a significance and a false rate.

    \b
    Example:
      avism noise sdss && avism export sdss --max-false-rate 0.05
    """
    rates = api.noise(api.Output(run, snapshot), **options)["false_rate"]
    click.echo(f"{(rates <= 0.05).sum()} of {len(rates)} voids have a false rate of at most 0.05")
    click.echo("The rate is an upper bound. Cut on it with --max-false-rate if you need each void to be real.")
