"""`avism stats` and `avism correlate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, SectionedCommand, force_option, heading, print_table
from .run_options import (
    TABLE_FORMATS,
    Choice,
    CountOrEdges,
    check_figure,
    check_tables,
    choice_options,
    is_default,
    level_option,
    mocks_option,
    open_mocks,
    output_option,
    placing_options,
    run_argument,
    snapshot_option,
    sphere_options,
    stack_options,
)


@click.command(cls=SectionedCommand)
@run_argument
@click.option("--methods", is_flag=True, help="Print only a paragraph for a paper, on how the voids were found.")
@click.option("--save-sizes", type=PATH, help=f"Write the size function to a {TABLE_FORMATS} file.")
@click.option("--save-profiles", type=PATH, help=f"Write the profiles to a {TABLE_FORMATS} file.")
@force_option
@snapshot_option
@mocks_option
@heading("Voids")
@choice_options
@level_option
@heading("Size function")
@click.option(
    "--bins",
    type=CountOrEdges(),
    metavar="COUNT|EDGES",
    default=10,
    show_default=True,
    help="The number of bins of the size function, or their edges in the --units, such as 15,20,30,45.",
)
@click.option("--threshold", type=float, help="Count the spheres that have this mean density contrast, such as -0.7.")
@sphere_options
@heading("Profiles")
@click.option("--shells", default=15, show_default=True, help="The number of shells of the profiles.")
@click.option("--reach", default=3.0, show_default=True, help="The profiles' outer edge, in void radii.")
@stack_options
def stats(
    run: Path,
    snapshot: int | None,
    snapshots: list[int] | None,
    level: int | None,
    bins: int | list[float],
    methods: bool,
    save_sizes: Path | None,
    save_profiles: Path | None,
    choice: Choice,
    min_inside: float,
    weight: str | None,
    threshold: float | None,
    overwrite: bool,
    **of_profiles: Any,
) -> None:
    """Print a summary, the size function and the stacked radial profiles.

    With --snapshots and no --save option, the results go to sizes.hdf5 and profiles.hdf5. Mocks are averaged, and a
    series in time gives rows for each snapshot.

    \b
    Examples:
      avism stats sdss --redshift-range 0.02 0.1 --save-sizes sizes.csv
      avism stats mocks --snapshots all --threshold -0.7
    """
    from ..analysis.covariance import warn_if_singular
    from ..results.output import require_distinct

    if methods:
        if save_sizes or save_profiles or snapshots is not None or threshold is not None or of_profiles["voids"]:
            raise click.UsageError("--methods describes the voids of one snapshot; ask for the statistics separately")
        click.echo(api.methods(choice.open(run, snapshot), units=choice.units))
        return
    require_distinct(save_sizes, save_profiles)
    units = choice.units
    voids = of_profiles["voids"]
    must_have_profiles = bool(save_profiles)
    of_sizes: dict[str, Any] = {
        "bins": bins,
        "units": units,
        "threshold": threshold,
        "min_inside": min_inside,
        "weight": weight,
    }

    def profiles_of(results: Any) -> Any:
        if results.has_map or must_have_profiles:
            return api.radial_profiles(results, level, units=choice.given_units, **of_profiles)
        return None

    if snapshots is None:
        output = api.Output(run, snapshot)
        check_tables((save_sizes, save_profiles), overwrite, output, [voids] if voids else [])
        results = choice.apply(output)
        summary = api.summary(results, units=units)
        sizes = api.size_function(results, level, **of_sizes)
        profiles = profiles_of(results)
        title = f"Snapshot {output.snapshot}"
        are_averaged = False
    else:
        if not (save_sizes or save_profiles):
            save_sizes, save_profiles = Path("sizes.hdf5"), Path("profiles.hdf5")
        mocks = open_mocks(run, snapshot, snapshots, choice, voids, (save_sizes, save_profiles), overwrite)
        summary_of = partial(api.summary, units=units)
        summary, sizes, profiles = mocks.statistics(summary_of, profiles_of, level=level, **of_sizes)
        output, are_averaged = api.Output(run, mocks.numbers[0]), mocks.epochs is None
        title = f"{'Mean of' if are_averaged else 'Evolution over'} {len(mocks.numbers)} snapshots"

    own_voids = f"level {output.level(level).number}"
    click.echo(f"{title}; radii in comoving {sizes.units['radius']}")
    print_table(summary)
    _print_sizes(sizes, own_voids if threshold is None else f"the spheres at a contrast of {threshold:g}", are_averaged)
    _print_profiles(profiles, str(voids or own_voids), output.has_velocities)
    for table, path in ((sizes, save_sizes), (profiles, save_profiles)):
        if path and table is not None:
            warn_if_singular(table)
            table.write(path, overwrite=overwrite)
            click.echo(f"Wrote {path}")


def _print_sizes(sizes: Any, counted: str, are_averaged: bool) -> None:
    errors = "one snapshot's error" if are_averaged else "its Poisson error"
    click.echo(f"\nSize function of {counted}; density is dn/dlnR in {sizes.units['density']}, with {errors}")
    print_table(sizes)


def _print_profiles(profiles: Any, stacked: str, has_velocities: bool) -> None:
    if profiles is None:
        click.echo("\nThere are no profiles, because the run has no map; `avism correlate` gives those of the tracers")
        return
    source = "" if has_velocities else ", from linear theory"
    click.echo(f"\nStacked profiles of {stacked}; divergence in {profiles.units['divergence']}{source}")
    print_table(profiles)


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
    from ..results.output import require_target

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
