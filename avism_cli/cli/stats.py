"""`avism stats`."""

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
    check_tables,
    choice_options,
    level_option,
    mocks_option,
    open_mocks,
    run_argument,
    snapshot_option,
    sphere_options,
    stack_options,
)


@click.command(cls=SectionedCommand)
@run_argument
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
    from ..analysis.stacks.covariance import warn_if_singular
    from ..run.targets import require_distinct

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
        summary, sizes = api.summary(results, units=units), api.size_function(results, level, **of_sizes)
        profiles, title, are_averaged = profiles_of(results), f"Snapshot {output.snapshot}", False
    else:
        if not (save_sizes or save_profiles):
            save_sizes, save_profiles = Path("sizes.hdf5"), Path("profiles.hdf5")
        mocks = open_mocks(run, snapshot, snapshots, choice, voids, (save_sizes, save_profiles), overwrite)
        summary_of = partial(api.summary, units=units)
        summary, sizes, profiles = mocks.statistics(summary_of, profiles_of, level=level, **of_sizes)
        output, are_averaged = api.Output(run, mocks.numbers[0]), mocks.epochs is None
        title = f"{'Mean of' if are_averaged else 'Evolution over'} {len(mocks.numbers)} snapshots"

    click.echo(f"{title}; radii in comoving {sizes.units['radius']}")
    print_table(summary)
    own_voids = f"level {output.level(level).number}"
    counted = own_voids if threshold is None else f"the spheres at a contrast of {threshold:g}"
    errors = "one snapshot's error" if are_averaged else "its Poisson error"
    click.echo(f"\nSize function of {counted}; density is dn/dlnR in {sizes.units['density']}, with {errors}")
    print_table(sizes)
    if profiles is None:
        click.echo("\nThere are no profiles, because the run has no map; `avism correlate` gives those of the tracers")
    else:
        source = "" if output.has_velocities else ", from linear theory"
        click.echo(f"\nStacked profiles of {voids or own_voids}; divergence in {profiles.units['divergence']}{source}")
        print_table(profiles)
    for table, path in ((sizes, save_sizes), (profiles, save_profiles)):
        if path and table is not None:
            warn_if_singular(table)
            table.write(path, overwrite=overwrite)
            click.echo(f"Wrote {path}")
