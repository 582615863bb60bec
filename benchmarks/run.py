"""Time `avism run` on the standard workloads, and avism.x too where its builds are given."""

import shutil
import sys
from pathlib import Path

import click
import numpy as np
from make_workload import WORKLOADS, write_workload
from measure import Measured, apart, estimate, folder_option, measure, median, run_avism, warm_up, workload

import avism_cli

_STANDARD = ("sph-128", "sph-dense", "sph-sparse", "tsc-256", "grid-256")
_PAUSE = 2.0  # seconds that avism.x sleeps when it starts
_BUILD = click.Path(exists=True, dir_okay=False, path_type=Path, resolve_path=True)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(WORKLOADS)))
@click.option("--avism-open", type=_BUILD, help="avism.x built for open boxes.")
@click.option("--avism-periodic", type=_BUILD, help="avism.x built for periodic boxes.")
@click.option("--threads", default=2, show_default=True)
@click.option("--repeats", default=5, show_default=True, help="Our time is the median of so many runs.")
@folder_option
def main(
    names: tuple[str, ...],
    avism_open: Path | None,
    avism_periodic: Path | None,
    threads: int,
    repeats: int,
    folder: Path,
) -> None:
    warm_up()
    all_agree = True
    for name in names or _STANDARD:
        side, cells, _, settings = WORKLOADS[name]
        place = workload(name, folder, write_workload)
        ours = median([run_avism(place, "--output-dir", "ours", "--force", threads=threads) for _ in range(repeats)])
        budget = 300e6 + 40 * cells**3 + 56 * side**3
        click.echo(f"{name}\n  avism    {ours.seconds:7.2f} s  {ours.peak / 1e6:5.0f} MB", nl=False)
        expected = estimate(place, "--threads", str(threads))
        click.echo(f"  (estimate {expected}, budget {budget / 1e6:.0f} MB)\n           {ours.stages}")
        if side:
            again = median([_with_other_threshold(place, threads) for _ in range(repeats)])
            click.echo(f"  another threshold {again.seconds:.2f} s, {ours.seconds / again.seconds:.1f} times as fast")
        if build := avism_periodic if settings.get("periodic", 1) else avism_open:
            theirs = _run_fortran(build, place, threads)
            run_avism(place, "--output-dir", "repeated", "--method", "fortran", "--force")
            agree, verdict = apart(_agreement, place, side == 0)
            all_agree &= agree
            seconds = theirs.seconds - _PAUSE
            click.echo(f"  avism.x  {seconds:7.2f} s  {theirs.peak / 1e6:5.0f} MB")
            click.echo(f"  ratio    {seconds / ours.seconds:7.1f} x  {verdict}")
    sys.exit(0 if all_agree else 1)


def _with_other_threshold(place: Path, threads: int) -> Measured:
    measured = run_avism(place, "--output-dir", "other", "--set", "centre_threshold=-0.7", threads=threads)
    shutil.rmtree(place / "other")
    return measured


def _run_fortran(build: Path, place: Path, threads: int) -> Measured:
    shutil.rmtree(place / "output_files", ignore_errors=True)
    command = ["bash", "-c", 'ulimit -s unlimited; exec "$0"', build]
    return measure(command, place, OMP_NUM_THREADS=str(threads), OMP_STACKSIZE="4000m")


def _agreement(place: Path, exact: bool) -> tuple[bool, str]:
    """With `fortran`, a grid must give the same labels, and particles the same void cells and fields to 3e-4.

    The default method must share over 97% of the void cells.
    """
    runs = avism_cli.Output(place / "repeated"), avism_cli.Output(place / "output_files")
    shared = avism_cli.compare(place / "ours", runs[1])["void_cells_shared"][0]
    ours, theirs, (row,) = runs[0].map(), runs[1].map(), avism_cli.compare(*runs)
    off = np.abs(ours.delta - theirs.delta) > 3e-4 * np.maximum(1 + theirs.delta, 1)
    off |= np.abs(ours.divergence - theirs.divergence) > 3e-4 * theirs.divergence.std()
    agree = bool(
        off.mean() <= 2e-3 and row["void_cells_shared"] >= 0.99 and (row["labels_identical"] == 1 or not exact)
    )
    agree &= bool(shared > 0.97)
    return agree, (
        f"{'agree' if agree else 'DISAGREE'}: fields off in {off.mean():.3%} of cells, "
        f"{row['void_cells_shared']:.3%} of void cells shared, {row['labels_identical']:.3%} of labels identical; "
        f"the default method shares {shared:.3%}"
    )


if __name__ == "__main__":
    main()
