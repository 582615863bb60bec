"""`avism init` and `avism warmup`."""

from pathlib import Path

import click

from ..runtime.progress import to_console
from .common import PATH, force_option, suggest_run


@click.command()
@click.argument("folder", type=PATH)
@click.option(
    "--example",
    type=click.Choice(["particles", "grid", "arepo", "masclet", "all"]),
    default="particles",
    show_default=True,
    help="The kind of input. With all, each but the first has a config of its own name.",
)
@force_option
def init(folder: Path, example: str, overwrite: bool) -> None:
    """Make a run folder with a config and a small example.

    \b
    Example:
      avism init demo
    """
    from ..prepare.examples import write_example

    suggest_run(write_example(folder, example, overwrite))


@click.command()
def warmup() -> None:
    """Compile the kernels now, so that jobs on this type of CPU start at once.

    \b
    Example:
      srun --partition=compute avism warmup
    """
    from .warmup import warm_up

    to_console(quiet=True)  # the tiny runs' results mean nothing
    click.echo("Compiling whatever is not in the cache yet")
    click.echo(f"The kernels are compiled for this CPU and cached in {warm_up()}")
