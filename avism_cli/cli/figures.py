"""`avism plot` and `avism view`."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import SectionedCommand, heading
from .run_options import Choice, choice_options, level_option, output_option, run_argument, snapshot_option


@click.command(cls=SectionedCommand)
@run_argument
@snapshot_option
@output_option("voids.png", ".png or .pdf")
@heading("Figure")
@click.option(
    "--panel",
    type=click.Choice(["all", "slice", "sizes", "profiles"]),
    default="all",
    show_default=True,
    help="A single panel has the width of a journal's column.",
)
@click.option(
    "--axis", type=click.Choice(["x", "y", "z"]), default="z", show_default=True, help="The normal of the slice."
)
@click.option("--at", type=float, help="The slice's place on that axis. Default: the middle, or a wedge in a survey.")
@click.option("--dec", type=float, help="The declination of a survey's wedge. Default: where the wedge is largest.")
@click.option("--level", type=int, help="Draw only this level. Default: all.")
@click.option(
    "--threshold",
    type=float,
    help="Draw the size function of the spheres that have this mean density contrast, such as -0.7.",
)
@heading("Options")
@choice_options
def plot(run: Path, snapshot: int | None, path: Path, choice: Choice, **options: Any) -> None:
    """Draw a slice of the density with the voids' outlines, the size function and the profiles.

    \b
    Example:
      avism plot sdss -o sdss.png
    """
    api.plot(choice.open(run, snapshot), path, units=choice.units, **options)
    click.echo(f"Wrote {path}")


@click.command()
@run_argument
@snapshot_option
@output_option("voids.html", ".html")
@level_option
@choice_options
def view(run: Path, snapshot: int | None, path: Path, choice: Choice, **options: Any) -> None:
    """Write a web page that shows the voids in three dimensions. It needs no server or network.

    \b
    Example:
      avism view sdss -o sdss.html
    """
    api.view(choice.open(run, snapshot), path, units=choice.units, **options)
    click.echo(f"Wrote {path}; open it in a browser")
