"""`avism mock`."""

from pathlib import Path

import click

from .common import PATH, force_option, suggest_run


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

    from .. import Output, make_mock, score_mock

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
