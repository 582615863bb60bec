"""`avism track` and `avism compare`: matching the voids of several snapshots or runs."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, force_option
from .run_options import (
    TABLE_FORMATS,
    Choice,
    check_figure,
    choice_options,
    level_option,
    list_options,
    output_option,
    run_argument,
    series_option,
    snapshot_option,
)


@click.command()
@run_argument
@output_option("tree.csv")
@level_option
@choice_options
@click.option("--flows", is_flag=True, help="Add each void's mass, and what it gains from and loses to the outside.")
@click.option("--plot", "figure", type=PATH, help="Draw the largest voids' radius and density to a .png or .pdf file.")
def track(run: Path, path: Path, choice: Choice, figure: Path | None, overwrite: bool, **options: Any) -> None:
    """Link the voids of consecutive snapshots by the cells that they share.

    \b
    Example:
      avism track run -o tree.fits --plot tree.png
    """
    check_figure(figure, overwrite)
    if choice.redshift_range:
        raise click.UsageError("--redshift-range is for a survey, and track is for a simulation; leave it out")
    table = api.track(run, path, where=choice.where, units=choice.units, overwrite=overwrite, **options)
    click.echo(f"Wrote {len(table)} voids on {table['track'].max(initial=0)} tracks to {path}")
    if figure:
        api.plot_tracks(table, figure, overwrite=overwrite)


@click.command()
@click.argument("a", type=PATH)
@click.argument("b", type=PATH)
@click.option(
    "--output", "-o", "path", type=PATH, help=f"Write the pairs, or the recurrences, to a {TABLE_FORMATS} file."
)
@force_option
@snapshot_option
@series_option("Find the voids of A again in these snapshots of B, such as 1-100 or all. The cuts apply only to A.")
@click.option(
    "--map", "map_path", type=PATH, help="With --snapshots, a .vtkhdf file for each cell's probability of being void."
)
@level_option
@list_options
@choice_options
def compare(
    a: Path,
    b: Path,
    path: Path | None,
    snapshot: int | None,
    snapshots: list[int] | None,
    map_path: Path | None,
    choice: Choice,
    **options: Any,
) -> None:
    """Say which voids are the same in A and B. These are runs of one place, or a run and a list of voids.

    \b
    Examples:
      avism compare output_files fortran/output_files
      avism compare dark_matter haloes -o pairs.fits
      avism compare mean realisations --snapshots all -o robust.fits --map probability.vtkhdf
    """
    from ..analysis.catalogue.comparison import have_common_grid, is_list
    from ..run.output import as_run

    first = a if is_list(a) else choice.open(a, snapshot)
    options |= {"units": choice.given_units, "map": map_path}
    if snapshots is not None:
        table = api.compare(first, b, path, snapshots=snapshots or "all", **options)
        robust, count = (table["recurrence"] > 0.5).sum(), table.meta["nmocks"]
        click.echo(f"{robust} of {len(table)} voids are found again in over half of the {count} realisations")
    else:
        second = b if is_list(b) else choice.open(b, snapshot)
        are_alike = not (is_list(a) or is_list(b)) and have_common_grid(as_run(first), as_run(second))
        if are_alike and path is None and options["level"] is None:
            _print_agreement(api.compare(first, second, **options))
        else:
            table = api.compare(first, second, path, pairs=True, **options)
            click.echo(
                f"{table.meta['nvoids']} and {table.meta['nvoids_b']} voids make {len(table)} pairs, "
                f"of which {(table['shared'] > 0.5).sum()} match by more than half"
            )
    for written in filter(None, (path, map_path)):
        click.echo(f"Wrote {written}")


def _print_agreement(table: Any) -> None:
    for row in table:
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
