"""Time REVOLVER's voxel finder and VAST's VoidFinder beside avism, from a table to its voids.

SURVEY is a table, or a folder with galaxies.fits and randoms.fits. All programs start from the same FITS files, and
take turns. REVOLVER needs the randoms.
"""

import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from astropy.table import Table
from measure import AVISM, measure, warm_up

import avism_cli
from avism_cli.analysis.pairs import Spheres, count_pairs
from avism_cli.model.catalogue import geometric_centres
from avism_cli.results.output import as_run
from avism_cli.results.samples import own_samples
from avism_cli.runtime.threads import using

_VOIDFINDER = """
import numpy as np
from vast import voidfinder
from vast.voidfinder import multizmask, preprocessing

names = "peer_", "./"
galaxies, limits = preprocessing.file_preprocess(
    "galaxies.fits", names[0], "./", "./", mag_cut=False, min_z={low}, max_z={high}, Omega_M=0.31, redshift_name="z"
)
mask, resolution = multizmask.generate_mask(galaxies, {high}, *names)
walls, field = voidfinder.filter_galaxies(galaxies, *names, dist_limits=limits, mag_cut=False)
voidfinder.find_voids(
    walls, *names, mask=mask, mask_resolution=resolution, dist_limits=limits, num_cpus={threads},
    grid_origin=np.vstack([walls, field]).min(axis=0),
)
"""
_CORRFUNC = """
import time
import numpy as np
from Corrfunc.theory import DDsmu

given = np.load("pairs.npz")
voids, others = given["voids"], [given["galaxies"], given["randoms"]]
start = time.perf_counter()
for points in others:
    DDsmu(0, {threads}, given["edges"], 1, 10, *voids, X2=points[0], Y2=points[1], Z2=points[2], periodic=False)
print(time.perf_counter() - start)
"""
_IN_PYTHON = """
import avism_cli
from astropy.table import Table

table = Table.read("galaxies.fits")
columns = [table[name if name in table.colnames else name.upper()] for name in ("ra", "dec", "z")]
avism_cli.export(avism_cli.find_voids_in_survey(*columns, randoms={randoms}), "voids.fits", overwrite=True)
"""
_REVOLVER = """
output_folder, tracer_file, random_file = "revolver/", "galaxies.fits", "randoms.fits"
do_recon = run_zobov = use_barycentres = False
z_low_cut = z_min = {low}
z_high_cut = z_max = {high}
nthreads = {threads}
"""


def _pairs(place: Path, python: str, threads: int, repeats: int) -> None:
    """Time the counts of the same pairs, in the same shells and bins of mu. Both include the sorting of the points."""
    run = as_run(avism_cli.Output(place / "run"))
    reach, (galaxies, randoms) = 3 * np.median(run.voids()["radius"]), own_samples(run)
    centres = geometric_centres(run.voids())
    points = {"voids": centres.T, "galaxies": galaxies.position, "randoms": randoms.position}
    np.savez(
        place / "pairs",
        edges=np.linspace(1e-3, reach, 16),
        **{name: np.array(each, float, order="C") for name, each in points.items()},
    )
    spheres, times = Spheres(centres, np.full(len(centres), reach), np.tile([0.0, 0.0, 1.0], (len(centres), 1))), []
    for _ in range(repeats):
        start = time.perf_counter()
        with using(threads):
            for sample in (galaxies, randoms):
                count_pairs(sample, spheres, run.grid(), 15, 10)
        ours = time.perf_counter() - start
        theirs = measure([python, "-c", _CORRFUNC.format(threads=threads)], place).log.split()[-1]
        times.append((ours, float(theirs)))
    ours, theirs = np.median(times, axis=0)
    click.echo(f"pairs: avism {ours:.2f} s, Corrfunc {theirs:.2f} s; ratio {theirs / ours:.2f}")


@click.command(help=__doc__)
@click.argument("survey", type=click.Path(exists=True, path_type=Path, resolve_path=True))
@click.option("--python", required=True, help="The interpreter for which the other programs are installed.")
@click.option("--revolver", type=click.Path(exists=True, path_type=Path, resolve_path=True), help="Its revolver.py.")
@click.option("--voidfinder", is_flag=True)
@click.option("--corrfunc", is_flag=True, help="Also time the counting of pairs beside Corrfunc.")
@click.option("--threads", default=2, show_default=True)
@click.option("--repeats", default=3, show_default=True, help="Times are medians of so many.")
def main(
    survey: Path, python: str, revolver: Path | None, voidfinder: bool, corrfunc: bool, threads: int, repeats: int
) -> None:
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        place, randoms = Path(scratch), ["--randoms", "randoms.fits"] if survey.is_dir() else []
        (place / "galaxies.fits").symlink_to(survey / "galaxies.fits" if randoms else survey)
        (place / "randoms.fits").symlink_to(survey / "randoms.fits")
        table = Table.read(place / "galaxies.fits")
        redshift = table["z" if "z" in table.colnames else "Z"]
        values = {"low": float(redshift.min()), "high": float(redshift.max()), "threads": threads}
        (place / "parameters.py").write_text(_REVOLVER.format(**values))
        programs = {
            "avism": [
                [*AVISM, "convert", "survey", "galaxies.fits", "run", *randoms, "--force"],
                [*AVISM, "run", "run/config/voids.dat"],
                [*AVISM, "export", "run", "--force"],
            ]
        }
        code = _IN_PYTHON.format(randoms="'randoms.fits'" if randoms else None)
        programs["avism in one process"] = [[sys.executable, "-c", code]]
        if revolver:
            for name in ("parameters", "bin"):  # it looks for these in the working folder
                (place / name).symlink_to(revolver.parent / name)
            programs["REVOLVER"] = [[python, revolver, "--par", "parameters.py"]]
        if voidfinder:
            programs["VoidFinder"] = [[python, "-c", _VOIDFINDER.format(**values)]]

        def seconds(commands: list[list]) -> tuple[float, float]:
            limits = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
            runs = [measure(command, place, **limits) for command in commands]
            return sum(run.seconds for run in runs), sum(run.cpu_seconds for run in runs)

        times = np.median([[seconds(commands) for commands in programs.values()] for _ in range(repeats)], axis=0)
        if corrfunc:
            _pairs(place, python, threads, repeats)
    for name, (wall, cpu) in zip(programs, times, strict=True):
        ratios = f"{wall / times[0, 0]:.2f} times the commands, and {wall / times[1, 0]:.2f} times one process"
        click.echo(f"{name}: {wall:.2f} s and {cpu:.1f} CPU seconds; {ratios}")


if __name__ == "__main__":
    main()
