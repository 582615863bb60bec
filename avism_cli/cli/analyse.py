"""The commands that work on a finished run. RUN is a run folder, an output folder or a voidsNNNNN file."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, print_table, threads_option, together

_run = click.argument("run", type=PATH, default=".")
_snapshot = click.option("--snapshot", type=int, help="Needed if RUN holds several.")


_false_rate = click.option(
    "--max-false-rate", type=float, help="Keep only such voids, such as 0.05. Needs `avism noise`."
)


_units = click.option(
    "--units",
    type=click.Choice(["mpc", "mpc/h"], case_sensitive=False),
    default="mpc",
    show_default=True,
    help="Of lengths, and likewise of masses.",
)
_level = click.option("--level", type=int, help="Default: the first.")
_placing = together(  # how the objects of a table get into the box
    click.option("--columns", help="The three coordinates. Default: those that were converted, or else x,y,z."),
    click.option("--scale", type=float, help="Mpc per unit of the table. Default: as stated or converted, or else 1."),
    click.option(
        "--shift", type=float, help="Mpc to add after scaling, such as -L/2. Default: as converted, or else 0."
    ),
)


def _open(run: Path, snapshot: int | None, max_false_rate: float | None) -> Any:
    output = api.Output(run, snapshot)
    return output if max_false_rate is None else api.significant(output, max_false_rate)


def _check_figure(path: Path | None) -> None:
    from ..outputs.targets import require_figure_target

    require_figure_target(path)


def _output(default: str, formats: str) -> Any:
    return click.option(
        "--output", "-o", "path", type=PATH, default=default, show_default=True, help=f"Ends in {formats}."
    )


@click.command()
@_run
@_snapshot
@_output("voids.csv", ".csv, .fits or .hdf5")
@_false_rate
@_units
@click.option(
    "--coordinates",
    type=click.Choice(["box", "table"]),
    default="box",
    show_default=True,
    help="Or those of the table that was converted.",
)
def export(run: Path, snapshot: int | None, path: Path, max_false_rate: float | None, **options: Any) -> None:
    """Write the catalogue with units, flags for voids at an edge, and a survey's sky coordinates.

    \b
    Example:
      avism export sdss -o voids.fits
    """
    click.echo(f"Wrote {len(api.export(_open(run, snapshot, max_false_rate), path, **options))} voids to {path}")


@click.command()
@_run
@_snapshot
@click.option("--level", type=int, help="For the size function and the profiles. Default: the first.")
@click.option("--bins", default=10, show_default=True, help="Of the size function.")
@click.option("--shells", default=15, show_default=True, help="Of the profiles.")
@click.option("--reach", default=3.0, show_default=True, help="Of the profiles, in void radii.")
@click.option("--min-radius", default=0.0, help="Stack only voids of at least this radius.")
@click.option("--save-sizes", type=PATH, help="Write the size function to a .csv, .fits or .hdf5 file.")
@click.option("--save-profiles", type=PATH, help="Write the profiles likewise.")
@_false_rate
@_units
def stats(
    run: Path,
    snapshot: int | None,
    level: int | None,
    bins: int,
    shells: int,
    reach: float,
    min_radius: float,
    save_sizes: Path | None,
    save_profiles: Path | None,
    max_false_rate: float | None,
    units: Any,
) -> None:
    """Print a summary, the size function and the stacked radial profiles.

    \b
    Example:
      avism stats sdss --min-radius 15 --save-profiles profiles.csv
    """
    from ..analysis.profiles import PROFILE_UNITS, divergence_unit
    from ..analysis.statistics import SIZE_UNITS
    from ..analysis.units import Scale
    from ..formats.tables import write_table
    from ..outputs.targets import require_distinct, require_table_target

    output = _open(run, snapshot, max_false_rate)
    require_distinct(save_sizes, save_profiles)
    for path in (save_sizes, save_profiles):
        require_table_target(path, output)
    number, scale, flow = output.level(level).number, Scale.of(output, units), divergence_unit(output, units)
    source = "" if output.has_velocities else ", from linear theory"
    sizes = api.size_function(output, level, bins, units=units)
    profiles = api.radial_profiles(output, level, bins=shells, reach=reach, min_radius=min_radius, units=units)
    click.echo(f"Snapshot {output.snapshot}; radii in comoving {scale.length}")
    print_table(api.summary(output, units=units))
    click.echo(
        f"\nSize function of level {number}; density is dn/dlnR in {scale.name('Mpc-3')}, with its Poisson error"
    )
    print_table(sizes)
    click.echo(f"\nStacked profiles of level {number}; divergence in {flow}{source}")
    print_table(profiles)
    if save_sizes:
        write_table(save_sizes, sizes, scale.names(SIZE_UNITS))
    if save_profiles:  # in Mpc, the divergence's columns keep their plain names
        write_table(save_profiles, profiles, dict.fromkeys(PROFILE_UNITS, flow) if scale.hubble else None)


@click.command()
@click.argument("run", type=PATH)
@click.argument("table", type=PATH, nargs=-1, required=True)
@_snapshot
@_output("members.csv", ".csv, .fits or .hdf5")
@_placing
@click.option("--name", metavar="COLUMN", help="A column of names or IDs to copy to the result.")
def members(run: Path, table: tuple[Path, ...], snapshot: int | None, path: Path, **options: Any) -> None:
    """For each object of TABLE, write its void's ID at each level, or 0, and its environment.

    \b
    Example:
      avism members sdss galaxies.fits -o members.csv
    """
    rows = api.members_of_table(api.Output(run, snapshot), table, path, **options)
    inside = [str((rows[name] > 0).sum()) for name in rows.dtype.names or () if name.startswith("void")]
    click.echo(f"Wrote {len(rows)} objects to {path}; in a void, level by level: {', '.join(inside)}")


@click.command()
@click.argument("a", type=PATH)
@click.argument("b", type=PATH)
@_snapshot
def compare(a: Path, b: Path, snapshot: int | None) -> None:
    """Say how far two runs agree in their fields, void cells and voids.

    \b
    Example:
      avism compare output_files fortran/output_files
    """
    for row in api.compare(api.Output(a, snapshot), api.Output(b, snapshot)):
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


@click.command()
@_run
@_snapshot
@_output("voids.png", ".png or .pdf")
@click.option("--panel", type=click.Choice(["all", "slice", "sizes", "profiles"]), default="all", show_default=True)
@click.option(
    "--axis", type=click.Choice(["x", "y", "z"]), default="z", show_default=True, help="That the slice lies across."
)
@click.option("--at", type=float, help="The slice's place. Default: the middle, or where a survey is widest.")
@_false_rate
@_units
def plot(run: Path, snapshot: int | None, path: Path, max_false_rate: float | None, **options: Any) -> None:
    """Draw a slice of the density with the voids' outlines, the size function and the profiles.

    \b
    Example:
      avism plot sdss -o sdss.png
    """
    api.plot(_open(run, snapshot, max_false_rate), path, **options)
    click.echo(f"Wrote {path}")


@click.command()
@_run
@_output("tree.csv", ".csv, .fits or .hdf5")
@_level
@_units
@click.option("--plot", "figure", type=PATH, help="Draw the largest voids' radius and density to a .png or .pdf file.")
def track(run: Path, path: Path, level: int | None, units: Any, figure: Path | None) -> None:
    """Link the voids of consecutive snapshots by the cells that they share.

    \b
    Example:
      avism track run -o tree.fits --plot tree.png
    """
    _check_figure(figure)
    table = api.track(run, path, level=level, units=units)
    click.echo(f"Wrote {len(table)} voids on {table['track'].max(initial=0)} tracks to {path}")
    if figure:
        api.plot_tracks(table, figure, units=units)


@click.command()
@_run
@_snapshot
@click.option("--trials", default=5, show_default=True, help="Poisson catalogues to run.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@threads_option
def noise(run: Path, snapshot: int | None, **options: Any) -> None:
    """Run the same settings on Poisson catalogues, to give each void a significance and a false rate.

    \b
    Example:
      avism noise sdss && avism export sdss --max-false-rate 0.05
    """
    rates = api.noise(api.Output(run, snapshot), **options)["false_rate"]
    click.echo(
        f"{(rates <= 0.05).sum()} of {len(rates)} voids have a false rate of at most 0.05; cut with --max-false-rate"
    )


@click.command()
@click.argument("run", type=PATH)
@click.argument("table", type=PATH, nargs=-1, required=True)
@_snapshot
@_output("xi.csv", ".csv, .fits or .hdf5")
@_level
@click.option("--shells", default=15, show_default=True)
@click.option("--reach", type=float, help="In void radii, unless --absolute. Default: 3 radii.")
@click.option("--absolute", is_flag=True, help="Take the shells in Mpc, or the --units, and not in void radii.")
@click.option("--line-of-sight", type=click.Choice(["x", "y", "z"]), help="Default: radial in a survey, and else z.")
@click.option("--min-radius", default=0.0, help="Stack only voids of at least this radius.")
@_false_rate
@_placing
@click.option("--weight", help="A column, arithmetic on columns, or none. Default: as converted.")
@click.option("--randoms", type=PATH, multiple=True, help="Of these tracers, once for each table. Default: the run's.")
@click.option(
    "--as-observed", is_flag=True, help="Leave the tracers in redshift space, though the run's were reconstructed."
)
@click.option("--covariance", is_flag=True, help="Also write that of xi0, xi2 and xi4, to .fits or .hdf5.")
@_units
@click.option("--plot", "figure", type=PATH, help="Draw the result to a .png or .pdf file.")
def correlate(
    run: Path,
    table: tuple[Path, ...],
    snapshot: int | None,
    path: Path,
    max_false_rate: float | None,
    figure: Path | None,
    **options: Any,
) -> None:
    """Write the multipoles of the voids' cross-correlation with the tracers of TABLE.

    \b
    Example:
      avism correlate sdss galaxies.fits -o xi.fits --covariance --plot xi.png
    """
    _check_figure(figure)
    shells = api.correlate(_open(run, snapshot, max_false_rate), table, path, **options)
    click.echo(f"Wrote {len(shells)} shells to {path}")
    if figure:
        api.plot_correlation(shells, figure, units=options["units"])


@click.command()
@_run
@_snapshot
@_output("voids.html", ".html")
@_level
@_false_rate
@_units
def view(run: Path, snapshot: int | None, path: Path, max_false_rate: float | None, **options: Any) -> None:
    """Write a page that shows the voids in three dimensions, and needs no server or network.

    \b
    Example:
      avism view sdss -o sdss.html
    """
    api.view(_open(run, snapshot, max_false_rate), path, **options)
    click.echo(f"Wrote {path}; open it in a browser")
