"""`avism check`."""

from typing import TYPE_CHECKING, Any

import click

from .common import config_argument, memory_options, method_option, settings_option, snapshots_option, threads_option

if TYPE_CHECKING:
    from ..config.settings import Config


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
    from ..config.names import NAMES, as_line
    from ..jobs.budget import plan_memory
    from ..jobs.estimate import peak_memory
    from ..jobs.plan import make_plan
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
