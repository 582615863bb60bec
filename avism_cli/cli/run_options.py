"""The options of the commands that work on a finished run. RUN is a run folder, an output folder or a voids file."""

from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import click

import avism_cli as api

from .common import PATH, force_option, parse_snapshots, together

TABLE_FORMATS = ".fits, .hdf5, .csv, .ecsv, .vot, .parquet or .mrt"

run_argument = click.argument("run", type=PATH, default=".")
snapshot_option = click.option("--snapshot", type=int, help="The snapshot's number. It is needed if RUN holds several.")
level_option = click.option("--level", type=int, help="The level of the voids. Default: the first.")


def series_option(help_text: str) -> Any:
    """Make --snapshots. Its value is None if it is not given, and empty for all."""
    return click.option(
        "--snapshots",
        metavar="LIST",
        callback=lambda context, option, value: [] if value == "all" else parse_snapshots(context, option, value),
        help=help_text,
    )


mocks_option = series_option(
    "Measure these snapshots, such as 1-100 or all. Mocks are averaged, and a series in time gives rows for each."
)
placing_options = together(
    click.option("--columns", help="The table's three coordinates. Default: those that were converted, or else x,y,z."),
    click.option("--scale", type=float, help="Mpc per unit of the table. Default: as stated or converted, or else 1."),
    click.option(
        "--shift", type=float, help="Mpc to add after scaling, such as -L/2. Default: as converted, or else 0."
    ),
)
coordinates_option = click.option(
    "--coordinates",
    type=click.Choice(["box", "table"]),
    default="box",
    show_default=True,
    help="Give positions in the box, or in the coordinates of the table that was converted.",
)
sphere_options = together(
    click.option(
        "--min-inside",
        default=0.8,
        show_default=True,
        help="The share of a sphere that must lie within a survey or an open box.",
    ),
    click.option(
        "--weight",
        type=click.Choice(["mass", "none"]),
        help="With none, all tracers count alike in a sphere. Default: the masses or weights that the finder used.",
    ),
)
list_options = together(
    click.option(
        "--void-columns",
        metavar="COLUMNS",
        help="A list's three coordinates, its radius, and perhaps its ID. Default: found by their names.",
    ),
    click.option(
        "--coordinates",
        type=click.Choice(["box", "table"]),
        help="A list's positions are those of the box, or of the converted table. Default: whichever fits.",
    ),
)
centre_option = click.option(
    "--centre",
    type=click.Choice(["geometric", "core"]),
    default="geometric",
    show_default=True,
    help="A void's centre is the mean of its cells, or its minimum after smoothing over half its radius. The core "
    "is steadier.",
)
stack_options = together(
    centre_option,
    click.option(
        "--voids",
        type=PATH,
        metavar="TABLE",
        help="Stack a list of voids from any finder. Default: the run's voids.",
    ),
    list_options,
)


def output_option(default: str, formats: str = TABLE_FORMATS) -> Any:
    help_text = f"The file to write. Its name ends in {formats}."
    output = click.option("--output", "-o", "path", type=PATH, default=default, show_default=True, help=help_text)
    return together(output, force_option)


class Choice(NamedTuple):
    """The options that choose voids, and the units in which they are meant."""

    where: tuple[str, ...]
    redshift_range: tuple[float, float] | None
    given_units: Any
    centre: Any

    @property
    def units(self) -> Any:
        return self.given_units or "mpc"

    def apply(self, results: Any, coordinates: Any = "box") -> Any:
        return api.select(
            results,
            self.where,
            redshift_range=self.redshift_range,
            units=self.units,
            coordinates=coordinates,
            centre=self.centre,
        )

    def open(self, run: Path, snapshot: int | None) -> Any:
        return self.apply(api.Output(run, snapshot))


def choice_options(command: Callable[..., None]) -> Any:
    """Add the options that choose voids. The command gets these options together, as `choice`."""
    options = together(
        click.option(
            "--where",
            metavar="CONDITION",
            multiple=True,
            help="Use only the voids that meet a condition on export's columns: 'radius > 20 and mask_share < 0.1'.",
        ),
        click.option(
            "--redshift-range",
            type=(float, float),
            metavar="LOW HIGH",
            help="Use only a survey's voids and volume between these redshifts.",
        ),
        click.option(
            "--units",
            "given_units",
            type=click.Choice(["mpc", "mpc/h"], case_sensitive=False),
            help="The unit of lengths in the options, the results, and a list of voids that states none. Masses follow "
            "it. Default: mpc.",
        ),
    )

    @wraps(command)
    def with_choice(**given: Any) -> None:
        choice = Choice(
            given.pop("where"), given.pop("redshift_range"), given.pop("given_units"), given.get("centre", "geometric")
        )
        command(choice=choice, **given)

    return options(with_choice)


def is_default(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.DEFAULT


def open_mocks(
    run: Path,
    snapshot: int | None,
    snapshots: list[int],
    choice: Choice,
    voids: Path | None,
    paths: Iterable[Path | None],
    overwrite: bool,
) -> Any:
    """Open the snapshots of --snapshots. `paths` are the tables that are going to be written."""
    from ..analysis.mocks import Mocks

    if snapshot is not None:
        raise click.UsageError("give --snapshot or --snapshots, not both")
    if voids is not None:
        raise click.UsageError("--voids lists the voids of one snapshot; give --snapshot, not --snapshots")
    mocks = Mocks.of(run, snapshots, choice.apply)
    check_tables(paths, overwrite, api.Output(run, mocks.numbers[0]), with_arrays=mocks.epochs is None)
    return mocks


def check_tables(
    paths: Iterable[Path | None], overwrite: bool, output: Any, read: Iterable[Path] = (), with_arrays: bool = False
) -> None:
    """Refuse a table that could not be written, before the work."""
    from ..results.output import require_table_target

    for path in paths:
        require_table_target(path, overwrite, output, read, with_arrays)


def check_figure(path: Path | None, overwrite: bool) -> None:
    from ..figures.style import require_figure_target

    if path is not None:
        require_figure_target(path, overwrite)


class CountOrEdges(click.types.IntParamType):
    def convert(self, value: Any, option: click.Parameter | None, context: click.Context | None) -> Any:
        if "," in str(value):
            return [click.FLOAT(edge, option, context) for edge in value.split(",")]
        return super().convert(value, option, context)
