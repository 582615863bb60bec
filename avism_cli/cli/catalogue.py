"""The commands that list, match and draw the voids of a finished run."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, SectionedCommand, force_option, heading
from .run_options import (
    TABLE_FORMATS,
    Choice,
    centre_option,
    check_figure,
    check_tables,
    choice_options,
    coordinates_option,
    is_default,
    level_option,
    list_options,
    output_option,
    placing_options,
    run_argument,
    series_option,
    snapshot_option,
    sphere_options,
)


@click.command(cls=SectionedCommand)
@run_argument
@snapshot_option
@output_option("voids.csv")
@heading("Voids")
@choice_options
@heading("Contents")
@click.option("--columns", help="The columns to write, in this order, such as id,ra,dec,redshift,radius. Default: all.")
@centre_option
@coordinates_option
@click.option("--tracers", is_flag=True, help="Add the number, mass, density and velocity of each void's tracers.")
@click.option(
    "--map",
    "map_path",
    type=PATH,
    help="Write the fields and the catalogue to a .vtkhdf file, for ParaView 5.12 or later.",
)
@click.option("--level", type=int, help="Take only this level. Default: all, and the first for --map.")
@series_option("Write one table of these snapshots, such as 1-100 or all, with each void's snapshot and its redshift.")
def export(
    run: Path,
    snapshot: int | None,
    snapshots: list[int] | None,
    path: Path,
    map_path: Path | None,
    choice: Choice,
    overwrite: bool,
    **options: Any,
) -> None:
    """Write the catalogue with units, shapes, flags for voids at an edge, and a survey's sky coordinates.

    \b
    Examples:
      avism export sdss -o voids.fits --where 'mask_share < 0.1'
      avism export sdss --map map.vtkhdf
    """
    options["units"] = choice.units
    choose = partial(choice.apply, coordinates=options["coordinates"])
    target = None if map_path and is_default("path") else path
    if snapshots is None:
        table = api.export(choose(api.Output(run, snapshot)), target, map=map_path, overwrite=overwrite, **options)
    elif snapshot is not None or map_path:
        raise click.UsageError("--snapshot and --map are for one snapshot; leave them or --snapshots out")
    else:
        from ..analysis.mocks import Mocks

        mocks = Mocks.of(run, snapshots, choose)
        check_tables([path], overwrite, api.Output(run, mocks.numbers[0]))
        table = mocks.joined(mocks.measure(partial(api.export, **options)))
        table.meta["nvoids"] = len(table)
        table.write(path, overwrite=overwrite)
    if target:
        click.echo(f"Wrote {len(table)} voids to {path}")
    if map_path:
        click.echo(f"Wrote the map to {map_path}")


@click.command()
@click.argument("run", type=PATH)
@click.argument("table", type=PATH, nargs=-1, required=True)
@snapshot_option
@output_option("members.csv")
@placing_options
@click.option(
    "--name", metavar="COLUMN", multiple=True, help="A column to copy, or all. Give the option once for each column."
)
@choice_options
def members(
    run: Path, table: tuple[Path, ...], snapshot: int | None, path: Path, choice: Choice, **options: Any
) -> None:
    """For each object of TABLE, write its void's ID or 0, its environment, and how deep in the void it lies.

    \b
    Example:
      avism members sdss galaxies.fits --name all -o members.fits
    """
    from ..results.columns import level_suffix

    results = choice.open(run, snapshot)
    rows = api.members_of_table(results, table, path, units=choice.units, **options)
    names = [f"void_{level_suffix(level.number)}" for level in results.levels]
    inside = [str((rows[name] > 0).sum()) for name in names]
    click.echo(f"Wrote {len(rows)} objects to {path}; in a void, level by level: {', '.join(inside)}")


@click.command(cls=SectionedCommand)
@run_argument
@output_option("spheres.csv")
@heading("Spheres")
@click.option(
    "--min-radius", type=float, help="The smallest radius. Default: where Poisson tracers would begin to give spheres."
)
@sphere_options
@click.option("--threshold", default=-0.7, show_default=True, help="The maximum mean density contrast in a sphere.")
@heading("Options")
@coordinates_option
@snapshot_option
@level_option
@choice_options
def spheres(run: Path, snapshot: int | None, path: Path, choice: Choice, **options: Any) -> None:
    """List the largest sphere that has a mean density contrast, then the largest that overlaps none, and so on.

    The spheres depend on the run's tracers and selection, and not on its method, grid or smoothing.

    \b
    Example:
      avism spheres sdss --threshold -0.7 -o spheres.fits
    """
    results = choice.apply(api.Output(run, snapshot), options["coordinates"])
    table = api.spheres(results, path, units=choice.units, **options)
    click.echo(f"Wrote {len(table)} spheres to {path}")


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
    from ..analysis.comparison import have_common_grid, is_list
    from ..results.output import as_run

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


@click.command(cls=SectionedCommand)
@run_argument
@snapshot_option
@output_option("voids.png", ".png or .pdf")
@heading("Figure")
@click.option(
    "--panel",
    type=click.Choice(["all", "slice", "sizes", "profiles", "sky"]),
    default="all",
    show_default=True,
    help="all is the next three. sky shows a survey's voids in RA and Dec.",
)
@click.option(
    "--axis", type=click.Choice(["x", "y", "z"]), default="z", show_default=True, help="The normal of the slice."
)
@click.option("--at", type=float, help="The slice's place on that axis. Default: the middle, or a wedge in a survey.")
@click.option("--dec", type=float, help="The declination of a survey's wedge. Default: where the wedge is largest.")
@click.option("--level", type=int, help="Draw only this level. Default: all.")
@click.option("--void", type=int, metavar="ID", help="Draw one void of that level, with its sub-voids and tracers.")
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
