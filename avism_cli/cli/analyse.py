"""The commands that work on a finished run. RUN is a run folder, an output folder or a voidsNNNNN file."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, print_table, threads_option

_run = click.argument("run", type=PATH, default=".")
_snapshot = click.option("--snapshot", type=int, help="Needed if RUN holds several.")


_false_rate = click.option(
    "--max-false-rate", type=float, help="Keep only such voids, such as 0.05. Needs `avism noise`."
)


def _open(run: Path, snapshot: int | None, max_false_rate: float | None) -> Any:
    output = api.Output(run, snapshot)
    return output if max_false_rate is None else api.significant(output, max_false_rate)


def _output(default: str, formats: str) -> Any:
    return click.option(
        "--output", "-o", "path", type=PATH, default=default, show_default=True, help=f"Ends in {formats}."
    )


@click.command()
@_run
@_snapshot
@_output("voids.csv", ".csv, .fits or .hdf5")
@_false_rate
def export(run: Path, snapshot: int | None, path: Path, max_false_rate: float | None) -> None:
    """Write the catalogue with units, flags for voids at an edge, and a survey's sky coordinates.

    \b
    Example:
      avism export sdss -o voids.fits
    """
    click.echo(f"Wrote {len(api.export(_open(run, snapshot, max_false_rate), path))} voids to {path}")


@click.command()
@_run
@_snapshot
@click.option("--level", type=int, help="For the size function and the profiles. Default: the first.")
@click.option("--bins", default=10, show_default=True, help="Of the size function.")
@click.option("--shells", default=15, show_default=True, help="Of the profiles.")
@click.option("--reach", default=3.0, show_default=True, help="Of the profiles, in void radii.")
@click.option("--min-radius", default=0.0, help="Stack only voids of at least this many Mpc.")
@click.option("--save-sizes", type=PATH, help="Write the size function to a .csv, .fits or .hdf5 file.")
@click.option("--save-profiles", type=PATH, help="Write the profiles likewise.")
@_false_rate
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
) -> None:
    """Print a summary, the size function and the stacked radial profiles.

    \b
    Example:
      avism stats sdss --min-radius 15 --save-profiles profiles.csv
    """
    from ..analysis.statistics import SIZE_UNITS
    from ..formats.tables import write_table

    output = _open(run, snapshot, max_false_rate)
    number, sizes = output.level(level).number, api.size_function(output, level, bins)
    profiles = api.radial_profiles(output, level, bins=shells, reach=reach, min_radius=min_radius)
    unit = "c/Mpc" if output.has_velocities else "c/(273 Mpc), from linear theory"
    for title, table, path, units in [
        (f"Snapshot {output.snapshot}; radii in comoving Mpc", api.summary(output), None, None),
        (
            f"\nSize function of level {number}; density is dn/dlnR in Mpc^-3, with its Poisson error",
            sizes,
            save_sizes,
            SIZE_UNITS,
        ),
        (f"\nStacked profiles of level {number}; divergence in {unit}", profiles, save_profiles, None),
    ]:
        click.echo(title)
        print_table(table)
        if path:
            write_table(path, table, units)


@click.command()
@click.argument("run", type=PATH)
@click.argument("table", type=PATH, nargs=-1, required=True)
@_snapshot
@_output("members.csv", ".csv, .fits or .hdf5")
@click.option("--columns", help="The three coordinates. Default: those that were converted, or else x,y,z.")
@click.option("--name", metavar="COLUMN", help="A column of names or IDs to copy to the result.")
@click.option("--scale", type=float, help="Mpc per unit of the table. Default: as converted, or else 1.")
@click.option("--shift", type=float, help="Mpc to add after scaling, such as -L/2. Default: as converted, or else 0.")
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
@click.option("--at", type=float, help="The slice's place in Mpc. Default: the middle, or where a survey is widest.")
@_false_rate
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
@click.option("--level", type=int, help="Default: the first.")
@click.option("--plot", "figure", type=PATH, help="Draw the largest voids' radius and density to a .png or .pdf file.")
def track(run: Path, path: Path, level: int | None, figure: Path | None) -> None:
    """Link the voids of consecutive snapshots by the cells that they share.

    \b
    Example:
      avism track run -o tree.fits --plot tree.png
    """
    table = api.track(run, path, level=level)
    click.echo(f"Wrote {len(table)} voids on {table['track'].max(initial=0)} tracks to {path}")
    if figure:
        api.plot_tracks(table, figure)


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
