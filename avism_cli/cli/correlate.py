"""`avism correlate`."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, SectionedCommand, heading
from .run_options import (
    TABLE_FORMATS,
    Choice,
    CountOrEdges,
    check_figure,
    choice_options,
    is_default,
    level_option,
    mocks_option,
    open_mocks,
    output_option,
    placing_options,
    snapshot_option,
    stack_options,
)


@click.command(cls=SectionedCommand)
@click.argument("run", type=PATH)
@click.argument("table", type=PATH, nargs=-1)
@output_option("xi.csv", f"{TABLE_FORMATS}. With --snapshots, the default is xi.hdf5")
@click.option("--plot", "figure", type=PATH, help="Draw the result to a .png or .pdf file.")
@click.option("--covariance", is_flag=True, help="Also write the jackknife's covariance. It needs .fits or .hdf5.")
@snapshot_option
@mocks_option
@heading("Bins")
@click.option(
    "--shells",
    type=CountOrEdges(),
    metavar="COUNT|EDGES",
    default=15,
    show_default=True,
    help="The number of equal radial bins, or their edges, such as 0.25,0.5,1,2,4.",
)
@click.option(
    "--reach", type=float, help="The last shell's outer edge, in void radii unless --absolute. Default: 3 radii."
)
@click.option("--absolute", is_flag=True, help="Take the shells in the --units, and not in void radii.")
@click.option("--mu-bins", type=int, help="Also write xi(r, mu), in so many equal bins of mu from 0 to 1.")
@click.option(
    "--multipoles",
    metavar="LIST",
    default="0,2,4",
    show_default=True,
    callback=lambda context, option, value: [click.INT(item, option, context) for item in value.split(",")],
    help="The multipoles of the table and of the covariance.",
)
@click.option(
    "--line-of-sight",
    type=click.Choice(["x", "y", "z"]),
    help="The line of sight. Default: radial in a survey, and z in a box.",
)
@heading("Voids")
@choice_options
@level_option
@stack_options
@click.option(
    "--stacking",
    type=click.Choice(["pairs", "voids"]),
    help="Every pair counts alike, or every void does. Default: voids, but pairs for the multipoles of --absolute.",
)
@click.option("--each-void", is_flag=True, help="Also write each void's own profile. It needs .fits or .hdf5.")
@heading("Tracers")
@click.option("--weight", help="A column, arithmetic on columns, or none. Default: as converted.")
@click.option(
    "--randoms", type=PATH, multiple=True, help="The tracers' randoms; give it once for each table. Default: the run's."
)
@click.option(
    "--as-observed", is_flag=True, help="Leave the tracers in redshift space, although the run's were reconstructed."
)
@placing_options
@click.option(
    "--part-type",
    type=click.Choice(["dm", "gas", "matter"], case_sensitive=False),
    help="The particles of a snapshot; matter takes every type by its mass. Default: the run's, or matter for lensing.",
)
@heading("Lensing")
@click.option("--projected", is_flag=True, help="Write the surface density and its excess, in a periodic box.")
@click.option("--depth", type=float, help="The length that --projected adds up, in the --units. Default: the box.")
def correlate(
    run: Path,
    table: tuple[Path, ...],
    snapshot: int | None,
    snapshots: list[int] | None,
    path: Path,
    choice: Choice,
    figure: Path | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Write the voids' cross-correlation with the tracers of TABLE, or else with the run's own tracers.

    With --snapshots, name one TABLE for each snapshot, or none.

    \b
    Examples:
      avism correlate sdss galaxies.fits -o xi.fits --mu-bins 10 --covariance --plot xi.png
      avism correlate sdss --voids spheres.fits --multipoles 0,2 -o xi.hdf5
      avism correlate mocks --snapshots all -o xi.fits
    """
    from ..run.targets import require_target

    check_figure(figure, overwrite)
    if snapshots is None:
        shells = api.correlate(
            choice.open(run, snapshot), table, path, units=choice.given_units, overwrite=overwrite, **options
        )
        source = f"a jackknife of {shells.meta['nregions']} regions"
    else:
        if is_default("path"):
            path = path.with_suffix(".hdf5")
        if options["each_void"]:
            raise click.UsageError("--each-void lists the voids of one snapshot; give --snapshot, not --snapshots")
        mocks = open_mocks(run, snapshot, snapshots, choice, options["voids"], [path], overwrite)
        require_target(path, overwrite, read=[*table, *options["randoms"]])
        shells = mocks.correlate(table, units=choice.units, **options | {"covariance": False})
        shells.write(path, overwrite=overwrite)
        source = f"{len(mocks.numbers)} snapshots" if mocks.epochs is None else "each snapshot's own jackknife"
    click.echo(f"Wrote {len(shells)} shells to {path}, with errors from {source}")
    if figure:
        api.plot_correlation(shells, figure, overwrite=overwrite)
