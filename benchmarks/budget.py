"""Run a large particle folder within a memory budget, and compare its cost per particle with a small one in memory."""

from pathlib import Path

import click
from measure import run_avism, warm_up

from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.inputs import open_snapshot

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path, resolve_path=True)


@click.command(help=__doc__)
@click.argument("large", type=_FOLDER)
@click.argument("small", type=_FOLDER)
@click.option("--memory", required=True, help="The budget of the large run, such as 4G.")
def main(large: Path, small: Path, memory: str) -> None:
    warm_up()
    costs = []
    for place, options in [(small, ()), (large, ("--memory", memory))]:
        run = run_avism(place, *options)
        particles = open_snapshot(read_config(place / "config/voids.dat"), place, 1).particles
        costs.append(1e6 * run.cpu_seconds / particles)
        click.echo(run.log)
        click.echo(
            f"{particles:.3g} particles: {run.seconds:.0f} s, {run.peak / 1e9:.2f} GB, "
            f"{costs[-1]:.2f} microseconds of CPU per particle"
        )
    click.echo(f"ratio of the CPU times per particle: {costs[1] / costs[0]:.2f}")


if __name__ == "__main__":
    main()
