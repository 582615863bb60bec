"""`avism check`, `avism run` and `avism noise`: the commands that prepare and run the finder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import avism_cli as api

from .common import (
    PATH,
    SectionedCommand,
    config_argument,
    describe,
    force_option,
    heading,
    memory_options,
    method_option,
    settings_option,
    snapshots_option,
    stop_on_signals,
    threads_option,
)
from .run_options import run_argument, snapshot_option

if TYPE_CHECKING:
    from ..runfolder.config import Config


def _parse_shard(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal()):
        raise click.BadParameter(f"{text!r} is not I/N, such as 0/8")
    return int(index), int(count)


@click.command(cls=SectionedCommand)
@config_argument
@method_option
@settings_option
@snapshots_option
@click.option("--output-dir", type=PATH, help="The folder to write to. Default: output_files/ beside the inputs.")
@threads_option
@click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
@click.option("--force", "overwrite", is_flag=True, help="Replace other results. Default: move them into a subfolder.")
@heading("Long jobs")
@click.option("--resume", is_flag=True, help="Skip snapshots that were finished with the same settings and inputs.")
@click.option("--keep-going", is_flag=True, help="Go on after a bad snapshot, and list it at the end.")
@click.option(
    "--at-once",
    type=click.IntRange(1),
    help="The number of snapshots that share the threads. Default: one for every four threads, as the memory allows.",
)
@memory_options
@click.option("--no-map", is_flag=True, help="Write no map, but keep what export and the analyses of tracers need.")
@click.option("--map-records", is_flag=True, help="Write the map as Fortran records, as avism.x did before mid-2026.")
@heading("Several jobs or nodes")
@click.option(
    "--shard", metavar="I/N", callback=_parse_shard, help="Take every N-th snapshot; I runs from 0 or from 1."
)
@click.option("--mpi", is_flag=True, help="Distribute the snapshots over the MPI ranks.")
@click.option(
    "--split-snapshot", is_flag=True, help="Let the MPI ranks share each snapshot's particles. Implies --mpi."
)
def run(mpi: bool, split_snapshot: bool, quiet: bool, **options: Any) -> None:
    """Find the voids of every snapshot that CONFIG names.

    CONFIG is a run folder or its config, and is config/voids.dat unless given. Inputs and outputs lie beside the
    config/ folder that holds it, or else in the working folder. A run with other thresholds starts from the fields of
    an earlier one.

    \b
    Example:
      avism run config/voids.dat --snapshots 10:90:20 --resume
    """
    from ..runtime.progress import to_console

    stop_on_signals("; finished snapshots are kept, so go on with --resume")
    if mpi or split_snapshot:
        _run_with_mpi(split_snapshot, quiet, options)
    else:
        to_console(quiet)
        api.run(**options)


def _run_with_mpi(split_snapshot: bool, quiet: bool, options: dict[str, Any]) -> None:
    """Run on all ranks. One rank reports an error that all have seen. Any other error ends the whole job."""
    import traceback

    from ..pipeline.batch import run_batch
    from ..pipeline.plan import make_plan
    from ..runtime.mpi import SharedError, Team
    from ..runtime.progress import to_console

    team = Team()
    to_console(quiet, f"rank {team.rank}: ", silent=split_snapshot and team.rank > 0)
    threads, resume, keep_going, at_once = map(options.pop, ("threads", "resume", "keep_going", "at_once"))
    try:
        with team.agreeing():
            plan = make_plan(**options)
        run_batch(plan, threads, resume, keep_going, team, split_snapshot, at_once)
    except SharedError:
        if team.rank == 0:
            raise
    except Exception as error:
        click.echo(f"error: rank {team.rank}: {describe(error) or traceback.format_exc()}", err=True)
        team.abort()


@click.command()
@run_argument
@snapshot_option
@click.option("--trials", default=5, show_default=True, help="The number of Poisson catalogues.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The seed of their random numbers.")
@threads_option
@force_option
def noise(run: Path, snapshot: int | None, **options: Any) -> None:
    """Run the same settings on Poisson catalogues, to give each void a significance and a false rate.

    \b
    Example:
      avism noise sdss && avism export sdss --where 'false_rate <= 0.05'
    """
    rates = api.noise(api.Output(run, snapshot), **options)["false_rate"]
    click.echo(f"{(rates <= 0.05).sum()} of {len(rates)} voids have a false rate of at most 0.05")
    click.echo("The rate is an upper bound. Cut on it with --where 'false_rate <= 0.05' if each void must be real.")


@click.command()
@config_argument
@snapshots_option
@method_option
@settings_option
@threads_option
@memory_options
def check(threads: int | None, **options: Any) -> None:
    """Check CONFIG and every snapshot's headers, and estimate the memory, without running.

    \b
    Example:
      avism check config/voids.dat
    """
    from ..pipeline.budget import peak_memory, plan_memory
    from ..pipeline.plan import make_plan
    from ..runfolder.config_text import NAMES, as_line
    from ..runtime.memory import describe
    from ..runtime.threads import choose

    plan = make_plan(**options)
    count, reason = choose(threads)
    sources = {number: plan.open(number) for number in plan.snapshots}
    largest = max(sources.values(), key=lambda source: peak_memory(plan.config, source, count))

    rows = _settings(plan.config)
    for number, source in sources.items():
        particles = f", {source.particles} particles" if source.particles else ""
        rows.append((f"snapshot {number}", f"{source.files[0]}, z = {source.redshift:.4g}{particles}"))
    rows += [("output", str(plan.output)), ("method", plan.config.method), ("threads", f"{count} ({reason})")]
    for name, value in rows:
        click.echo(f"{name + ':':<16}{value}")
    use = plan_memory(plan.config, largest, count, plan.budget)
    if use.capacity:
        click.echo(f"{'gridding:':<16}{use}")
    click.echo(f"{'peak memory:':<16}about {describe(use.peak)}")
    click.echo("\nSettings by name, for --set or for lines at the end of the config:")
    for name in NAMES.values():
        click.echo(f"  {as_line(plan.config, name)}")
    plan.advise(sources.values())


def _settings(config: "Config") -> list[tuple[str, str]]:
    schemes, limits = config.schemes, config.thresholds
    kind = {
        "particles": "binary particles",
        "grid": f"binary grid of {config.input_size[0]} cells a side",
        "hdf5": f"{config.hdf5_reader} HDF5, {'gas' if config.part_type == 1 else 'dark matter'}, {config.files} files",
        "masclet": f"MASCLET, density from {config.masclet_density}, divergence from {config.masclet_divergence}",
    }[config.kind]
    rows = [
        ("input", kind + (", survey" if config.survey else "")),
        ("box", f"{config.box:g} comoving Mpc, {'periodic' if config.periodic else 'open'}"),
        ("cosmology", f"h = {config.hubble:g}, Omega_m = {config.omega_matter:g}"),
    ]
    if schemes.density or schemes.velocity:
        velocity = schemes.velocity or ("not used" if config.has_mesh else "from linear theory")
        neighbours = f", {schemes.neighbours} neighbours" if schemes.uses_sph else ""
        listed = f"density {schemes.density or 'not used'}, velocity {velocity}{neighbours}"
        rows.append(("particles", listed.replace("tsc", "gaussian") if config.is_gaussian else listed))
    rows += [
        (
            "thresholds",
            f"centre {limits.centre:g}, edge {limits.edge:g}, gradient {limits.gradient:g}, "
            f"divergence {limits.divergence:g}",
        ),
        ("minimum radius", f"{limits.min_radius:g} Mpc, and {limits.min_parent_radius:g} Mpc for a parent"),
        ("cubes file", "yes" if config.write_cubes else "no"),
    ]
    for number, grid in zip(config.levels, config.grids, strict=True):
        rows.append((f"level {number}", f"{grid.cells}^3 cells of {grid.dx:.4g} Mpc"))
    return rows
