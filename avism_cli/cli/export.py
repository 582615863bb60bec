"""`avism export`, `avism members` and `avism spheres`: the tables of voids, of the objects in them, and of spheres."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, SectionedCommand, heading
from .run_options import (
    Choice,
    check_tables,
    choice_options,
    coordinates_option,
    is_default,
    level_option,
    output_option,
    placing_options,
    run_argument,
    series_option,
    snapshot_option,
    sphere_options,
)


@click.command()
@run_argument
@snapshot_option
@output_option("voids.csv")
@choice_options
@coordinates_option
@click.option("--tracers", is_flag=True, help="Add the number, mass, density and velocity of each void's tracers.")
@click.option(
    "--map", "map_path", type=PATH, help="Write the fields and the catalogue to a .vtkhdf file, for ParaView."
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
        from ..analysis.stacks.mocks import Mocks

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
    "--name", metavar="COLUMN", multiple=True, help="A column to copy to the result; give it once for each column."
)
@choice_options
def members(
    run: Path, table: tuple[Path, ...], snapshot: int | None, path: Path, choice: Choice, **options: Any
) -> None:
    """For each object of TABLE, write its void's ID or 0, its environment, and how deep in the void it lies.

    \b
    Example:
      avism members sdss galaxies.fits -o members.csv
    """
    rows = api.members_of_table(choice.open(run, snapshot), table, path, units=choice.units, **options)
    inside = [str((rows[name] > 0).sum()) for name in rows.dtype.names or () if name.startswith("void_level")]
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
