"""`avism stats`."""

from pathlib import Path
from typing import Any

import click

import avism_cli as api

from .common import PATH, print_table
from .run_options import (
    TABLE_FORMATS,
    Choice,
    CountOrEdges,
    choice_options,
    level_option,
    mocks_option,
    open_mocks,
    run_argument,
    snapshot_option,
    sphere_options,
    stack_options,
)


@click.command()
@run_argument
@snapshot_option
@mocks_option
@level_option
@click.option(
    "--bins",
    type=CountOrEdges(),
    metavar="COUNT|EDGES",
    default=10,
    show_default=True,
    help="The number of bins of the size function, or their edges in the --units, such as 15,20,30,45.",
)
@click.option("--shells", default=15, show_default=True, help="The number of shells of the profiles.")
@click.option("--reach", default=3.0, show_default=True, help="The profiles' outer edge, in void radii.")
@click.option("--min-radius", default=0.0, help="Short for --where 'radius >= X', but for the profiles only.")
@stack_options
@click.option("--save-sizes", type=PATH, help=f"Write the size function to a {TABLE_FORMATS} file.")
@click.option("--save-profiles", type=PATH, help=f"Write the profiles to a {TABLE_FORMATS} file.")
@choice_options("Give the size function of the spheres that have this mean density contrast, such as -0.7.")
@sphere_options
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
    **of_profiles: Any,
) -> None:
    """Print a summary, the size function and the stacked radial profiles.

    With --snapshots and no --save option, the results go to sizes.hdf5 and profiles.hdf5. Mocks are averaged, and a
    series in time gives rows for each snapshot.

    \b
    Examples:
      avism stats sdss --where 'mask_share < 0.1' --save-sizes sizes.csv
      avism stats mocks --snapshots all --threshold -0.7
    """
    from ..analysis.catalogue.statistics import Binning, Sizes
    from ..analysis.spheres.finding import Criteria
    from ..outputs.results import has_map
    from ..outputs.targets import require_distinct, require_table_target

    def measure(results: Any) -> tuple[Any, Sizes, Any]:
        return (
            api.summary(results, units=choice.units),
            Sizes.of(results, level, choice.units, criteria, binning),
            api.radial_profiles(results, level, units=choice.units, **of_profiles)
            if has_map(results) or asks_profiles
            else None,
        )

    require_distinct(save_sizes, save_profiles)
    asks_profiles = save_profiles is not None
    binning, criteria, voids = (
        Binning.of(bins),
        Criteria.if_asked(choice.threshold, min_inside, weight),
        of_profiles["voids"],
    )
    if snapshots is None:
        output = api.Output(run, snapshot)
        for path in (save_sizes, save_profiles):
            require_table_target(path, output, [voids] if voids else [])
        summary, radii, profiles = measure(choice.apply(output))
        sizes, title = radii.binned(binning.edges_for([radii])), f"Snapshot {output.snapshot}"
    else:
        if not (save_sizes or save_profiles):
            save_sizes, save_profiles = Path("sizes.hdf5"), Path("profiles.hdf5")
        mocks = open_mocks(run, snapshot, snapshots, choice, voids, save_sizes, save_profiles)
        summaries, all_radii, all_profiles = zip(*mocks.measure(measure), strict=True)
        summary, sizes = mocks.combined(summaries), mocks.size_function(list(all_radii), binning)
        profiles = None if any(each is None for each in all_profiles) else mocks.combined(all_profiles)
        output, title = (
            api.Output(run, mocks.numbers[0]),
            f"{'Evolution over' if mocks.epochs else 'Mean of'} {len(mocks.numbers)} snapshots",
        )

    number, errors = (
        output.level(level).number,
        "its Poisson error" if snapshots is None or mocks.epochs else "one snapshot's error",
    )
    click.echo(f"{title}; radii in comoving {sizes.units['radius']}")
    print_table(summary)
    counted = f"the spheres at a contrast of {criteria.threshold:g}" if criteria else f"level {number}"
    click.echo(f"\nSize function of {counted}; density is dn/dlnR in {sizes.units['density']}, with {errors}")
    print_table(sizes)
    if profiles is None:
        click.echo("\nThere are no profiles, because the run has no map; `avism correlate` gives those of the tracers")
    else:
        source, unit = "" if output.has_velocities else ", from linear theory", profiles.units["divergence"]
        click.echo(f"\nStacked profiles of {voids or f'level {number}'}; divergence in {unit}{source}")
        print_table(profiles)
        if choice.units == "mpc":  # stored tables have always named these columns without their unit
            profiles.units.clear()
    for table, path in ((sizes, save_sizes), (profiles, save_profiles)):
        if path and table is not None:
            table.write(path)
            click.echo(f"Wrote {path}")
