"""What the commands share: how errors end the process, and options that several of them take."""

import os
import shlex
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path
from typing import Any

import click

from ..model.errors import AvismError, Unstated, message_of, shown
from ..runfolder.layout import CONFIG

PATH = click.Path(path_type=Path)
_HEADINGS: dict[click.Parameter, str] = {}  # of the section of the help in which an option is listed
_PLACEHOLDERS = {"periodic": "--periodic|--open", "length-unit": "--length-unit UNIT", "hubble": "--hubble H"}
_UPGRADES = {  # the remedies for options that users' scripts may hold
    "--max-false-rate": "use --where 'false_rate <= 0.05'",
    "--min-radius": "use --where 'radius >= 20'",
    "--reconstruct": "--bias alone moves the tracers to real space",
    "--threshold": "`avism spheres` lists the spheres at a density threshold",
}


def heading(title: str) -> Callable[[Any], Any]:
    """Start a section of the help. It holds the options below this decorator, down to the next heading."""

    def decorate(function: Any) -> Any:
        for option in function.__click_params__:
            _HEADINGS.setdefault(option, title)
        return function

    return decorate


class SectionedCommand(click.Command):
    """A command whose help lists its options under their headings."""

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(context):
            if isinstance(option, click.Option) and (row := option.get_help_record(context)):
                sections.setdefault(_HEADINGS.get(option, "Options"), []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


config_argument = click.argument("config", type=PATH, default=CONFIG)
_METHODS = "[avism|isotropic|fortran]"
_MEANINGS = (
    "avism is the method of the AVISM paper. isotropic gives voids that do not show the grid. fortran also repeats the "
    "errors of avism.x."
)
method_option = click.option(
    "--method", metavar=_METHODS, help=f"{_MEANINGS} Default: the config's, which is avism unless it names another."
)
recommended_method_option = click.option("--method", metavar=_METHODS, help=f"{_MEANINGS} Default: isotropic.")
force_option = click.option("--force", "overwrite", is_flag=True, help="Replace files that exist.")
threads_option = click.option(
    "--threads",
    type=int,
    help="The number of threads. Default: NUMBA_NUM_THREADS, OMP_NUM_THREADS, SLURM_CPUS_PER_TASK, or else the CPUs "
    "that the process may use.",
)


def parse_snapshots(context: click.Context, option: click.Parameter, value: str | None) -> list[int] | None:
    if value is None:
        return None
    numbers: list[int] = []
    for item in value.split(","):
        parts = item.strip().replace("-", ":").split(":")
        if len(parts) > 3 or not all(part.isdecimal() and len(part) <= 5 for part in parts):
            raise click.BadParameter(f"{item!r} is neither a snapshot number nor FIRST:LAST[:EVERY]")
        first = int(parts[0])
        last = int(parts[:2][-1])
        every = int(parts[2]) if len(parts) == 3 else 1
        if every == 0 or last < first:
            raise click.BadParameter(f"{item!r} needs a step above 0 and FIRST no greater than LAST")
        numbers += range(first, last + 1, every)
    if len(set(numbers)) < len(numbers):
        raise click.BadParameter(f"{value!r} lists a snapshot twice; a range is written FIRST:LAST:EVERY")
    return numbers


snapshots_option = click.option(
    "--snapshots",
    metavar="LIST",
    callback=parse_snapshots,
    help="The snapshots to use in place of the config's, as numbers and ranges: 7 or 3,5 or 10:90:20.",
)


def _parse_settings(context: click.Context, option: click.Parameter, items: tuple[str, ...]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise click.BadParameter(f"{item!r} is not NAME=VALUE, such as cells=256")
    return dict(item.split("=", 1) for item in items)


settings_option = click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_parse_settings,
    help="Override a setting of the config. `avism check` lists the names.",
)


def describe(error: BaseException) -> str | None:
    """Give the one line that reports an error, or None if the error is a bug."""
    if isinstance(error, MemoryError):
        return f"out of memory ({str(error) or 'no size given'}); ask for more, or use a coarser grid or fewer threads"
    if isinstance(error, click.NoSuchOption) and error.option_name in _UPGRADES:
        return f"this command has no option {error.option_name}; {_UPGRADES[error.option_name]}"
    if isinstance(error, click.ClickException):
        return " ".join(error.format_message().split())
    if isinstance(error, AvismError):
        return shown(message_of(error))
    return " ".join(str(error).splitlines()) if isinstance(error, OSError) else None


@contextmanager
def one_line_errors(arguments: Sequence[str]) -> Iterator[None]:
    """End the process on an error. `arguments` are those of the command line."""
    try:
        yield
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        click.echo("error: interrupted", err=True)
        sys.exit(130)
    except Exception as error:
        message = describe(error)
        if message is None:
            raise
        if isinstance(error, Unstated):
            missing = " ".join(_PLACEHOLDERS.get(option, f"--{option} VALUE") for option in error.options)
            message += f". The whole command is `avism {' '.join(shlex.join(arguments).splitlines())} {missing}`"
        click.echo(f"error: {message}", err=True)
        sys.exit(getattr(error, "exit_code", 1))


def stop_on_signals(advice: str = "") -> None:
    """Tidy up and leave at once: an exception would wait for the threads, and the compiler can swallow one."""
    from ..runtime.drafts import settle_active

    def stop(number: int, frame: Any) -> None:
        with suppress(Exception):
            settle_active()
            os.write(sys.stderr.fileno(), f"error: stopped by {signal.Signals(number).name}{advice}\n".encode())
        os._exit(128 + number)

    for number in (signal.SIGTERM, signal.SIGINT):
        if signal.getsignal(number) != signal.SIG_IGN and threading.current_thread() is threading.main_thread():
            signal.signal(number, stop)


def print_table(table: Any) -> None:
    """Print a result in aligned columns."""
    names = table.dtype.names
    rows = [names]
    for row in table.as_array().tolist():
        rows.append([f"{value:.6g}" if isinstance(value, float) else str(value) for value in row])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def suggest_run(config: Path, with_noise: bool = False) -> None:
    def argument(path: Path) -> str:
        return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))

    click.echo(f"Wrote the run folder. Next: avism run {argument(config.parents[1])}")
    if with_noise:
        click.echo(
            f"Then, to estimate which voids come from sparse sampling: avism noise {argument(config.parents[1])}"
        )


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Join several options into one decorator."""
    return lambda command: reduce(lambda decorated, option: option(decorated), reversed(options), command)


memory_options = together(
    click.option(
        "--memory",
        metavar="SIZE",
        help="The memory that each process may use, such as 600M or 4G. Particles that need more are gridded slab by "
        "slab. Default: the limit of the machine or the job.",
    ),
    click.option("--scratch", type=PATH, help="The folder for the slabs' files. Default: the output folder."),
)
