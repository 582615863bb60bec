"""`avism track` and `avism compare`: matching the voids of several snapshots or runs."""

from pathlib import Path

import click

import avism_cli as api

from .common import PATH
from .run_options import (
    Choice,
    check_figure,
    choice_options,
    level_option,
    output_option,
    run_argument,
    snapshot_option,
)


@click.command()
@run_argument
@output_option("tree.csv")
@level_option
@choice_options()
@click.option("--flows", is_flag=True, help="Add each void's mass, and what it gains from and loses to the outside.")
@click.option("--plot", "figure", type=PATH, help="Draw the largest voids' radius and density to a .png or .pdf file.")
def track(run: Path, path: Path, level: int | None, choice: Choice, figure: Path | None, flows: bool) -> None:
    """Link the voids of consecutive snapshots by the cells that they share.

    \b
    Example:
      avism track run -o tree.fits --plot tree.png
    """
    check_figure(figure)
    if choice.redshift_range:
        raise click.UsageError("--redshift-range is for a survey, and track is for a simulation; leave it out")
    conditions = [*choice.where, *([] if choice.max_false_rate is None else [f"false_rate <= {choice.max_false_rate}"])]
    table = api.track(
        run, path, level=level, where=conditions, threshold=choice.threshold, units=choice.units, flows=flows
    )
    click.echo(f"Wrote {len(table)} voids on {table['track'].max(initial=0)} tracks to {path}")
    if figure:
        api.plot_tracks(table, figure)


@click.command()
@click.argument("a", type=PATH)
@click.argument("b", type=PATH)
@snapshot_option
@choice_options()
def compare(a: Path, b: Path, snapshot: int | None, choice: Choice) -> None:
    """Say how far two runs agree in their fields, void cells and voids.

    \b
    Example:
      avism compare output_files fortran/output_files
    """
    for row in api.compare(choice.open(a, snapshot), choice.open(b, snapshot)):
        click.echo(
            f"level {row['level']}\n"
            f"  delta differs by       {row['delta_rms']:.2g} rms, {row['delta_max']:.2g} at most, of max(1, "
            "1 + delta)\n"
            f"  divergence differs by  {row['divergence_rms']:.2g} rms, {row['divergence_max']:.2g} at most, "
            "of its spread\n"
            f"  void cells shared      {row['void_cells_shared']:.3%}\n"
            f"  in the matching void   {row['void_cells_kept']:.3%}\n"
            f"  labels identical       {row['labels_identical']:.3%} of all cells\n"
            f"  voids                  {row['voids_a']} and {row['voids_b']}, "
            f"of which {row['voids_matched']} match by more than half"
        )
