"""`avism init`, `avism example`, `avism mock` and `avism warmup`: the commands that need no input."""

from pathlib import Path

import click

from .common import PATH, force_option, suggest_run


@click.command()
@click.argument("folder", type=PATH)
@click.option(
    "--example",
    type=click.Choice(["particles", "grid", "arepo", "masclet", "all"]),
    default="particles",
    show_default=True,
    help="The kind of input. With all, the folder gets every example, each with a config of its own.",
)
@force_option
def init(folder: Path, example: str, overwrite: bool) -> None:
    """Make a run folder with a config and a small example.

    \b
    Example:
      avism init demo
    """
    from ..convert.examples import write_example

    suggest_run(write_example(folder, example, overwrite))


@click.command()
@click.argument("kind", type=click.Choice(["simulation", "survey"]))
@click.argument("folder", type=PATH)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Selects another universe.")
@force_option
def example(kind: str, folder: Path, seed: int, overwrite: bool) -> None:
    """Write synthetic data to practise on: three snapshots of a simulation, or a survey's galaxies and randoms.

    \b
    Example:
      avism example survey data && avism convert survey data/galaxies.fits survey
    """
    from ..convert.examples import write_practice_data

    click.echo(f"Wrote {', '.join(map(str, write_practice_data(kind, folder, seed, overwrite)))}")


@click.command()
def warmup() -> None:
    """Compile the kernels now, so that jobs on this type of CPU start at once.

    \b
    Example:
      srun --partition=compute avism warmup
    """
    from ..pipeline.warmup import warm_up
    from ..runtime.progress import to_console

    to_console(quiet=True)  # the tiny runs' results mean nothing
    click.echo("Compiling whatever is not in the cache yet")
    click.echo(f"The kernels are compiled for this CPU and cached in {warm_up()}")


@click.command()
@click.argument("folder", type=PATH, default=".")
@click.option("--score", is_flag=True, help="Compare the run in FOLDER with the true voids.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Selects another set of voids.")
@force_option
def mock(folder: Path, score: bool, seed: int, overwrite: bool) -> None:
    """Write the mock test of AVISM's paper, with 50 known voids, or score a run on it.

    \b
    Example:
      avism mock test && avism run test/config/voids.dat && avism mock --score test
    """
    import numpy as np

    from avism_cli import Output, make_mock, score_mock

    if not score:
        suggest_run(make_mock(folder, seed=seed, overwrite=overwrite))
        return
    output = Output(folder)
    scores = score_mock(output)
    found = scores[scores["id"] > 0]
    click.echo(f"found {len(found)} of {len(scores)} voids, and {len(output.voids()) - len(found)} others")
    if len(found):
        click.echo(f"mean centre offset      {found['centre_offset'].mean():.3f} R")
        click.echo(f"mean radius error       {found['radius_error'].mean():+.1%}")
        click.echo(f"mean ellipticity error  {np.nanmean(np.abs(found['ellipticity_error'])):.3f}")
