"""Check that the converters and every analysis give the same results as an earlier commit, on each kind of run."""

import hashlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from measure import ROOT, earlier_source

import avism_cli as avism

_BOX = 200.0


def _write_inputs(folder: Path) -> None:
    """Write a survey, and the tables and the grid of a box, which both commits then read."""
    subprocess.run([sys.executable, "-m", "avism_cli", "example", "survey", folder], check=True, capture_output=True)
    random, side = np.random.default_rng(1), 32
    waves = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, _BOX / side)] * 3, indexing="ij"))
    squares = np.maximum((waves**2).sum(axis=0), 1e-9)
    modes = np.fft.fftn(random.normal(size=(side,) * 3)) * np.exp(-50 * squares)
    delta, shift = np.fft.ifftn(modes).real, np.fft.ifftn(1j * waves / squares * modes, axes=(1, 2, 3)).real / 0.8
    delta, shift = delta / delta.std(), shift / delta.std()
    np.savez(folder / "grid.npz", delta=np.exp(delta - 0.5) - 1, velocity=50 * shift)
    position = ((np.indices(delta.shape) + random.random(shift.shape)) * _BOX / side + shift).reshape(3, -1) % _BOX
    extras = random.uniform(1e12, 1e13, side**3), random.uniform(0.5, 1.5, side**3)
    rows = np.transpose([*position, *(50 * shift.reshape(3, -1)), *extras])
    for name, kept in {"haloes": rows, "slab": rows[rows[:, 0] < _BOX / 2]}.items():
        np.savetxt(folder / f"{name}.csv", kept, "%.7g", ",", header="x,y,z,vx,vy,vz,mass,w", comments="")


def _runs(inputs: Path) -> Iterator[tuple[str, Any, Path]]:
    """Make each kind of run in the working folder, and give its name, the run, and a table of its tracers."""
    haloes, slab, galaxies = (inputs / name for name in ("haloes.csv", "slab.csv", "galaxies.fits"))
    box = partial(
        avism.convert_particles, box=_BOX, weight="none", length_unit="mpc", periodic=True, hubble=0.678, cells=48
    )
    survey = partial(avism.convert_survey, galaxies, cells=72)
    grid = partial(
        avism.convert_grid, f"{inputs}/grid.npz:delta", axes="xyz", box=_BOX, length_unit="mpc", hubble=0.678
    )
    for name, convert, table, settings in [
        ("box", partial(box, haloes, length_unit="mpc/h"), haloes, {}),
        ("two levels", partial(box, haloes, weight="w", method="avism", cells=24), haloes, {"max_level": 1}),
        ("slab", partial(box, slab, bias=1.5, line_of_sight="x", periodic=False), slab, {}),
        ("survey", partial(survey, randoms=inputs / "randoms.fits", bias=1.2), galaxies, {}),
        ("survey without randoms", partial(survey, weight="1 + z"), galaxies, {}),
        ("grid", partial(grid, velocity=f"{inputs}/grid.npz:velocity", periodic=True), haloes, {}),
        ("masked grid", partial(grid, radius=90), haloes, {}),
        ("box without a map", partial(box, haloes), haloes, {"no_map": True}),
        ("survey without a map", survey, galaxies, {"no_map": True}),
    ]:
        avism.run(convert(name), settings=settings)
        yield name, avism.Output(name), table
    columns = np.loadtxt(haloes, delimiter=",", skiprows=1)
    arrays = columns[:, :3] - _BOX / 2, columns[:, 3:6], columns[:, 6]
    found = avism.find_voids_in_particles(*arrays, box=_BOX, periodic=True, cosmology=avism.Cosmology())
    yield "box in memory", found, haloes
    yield "saved box", avism.save(found, "saved"), haloes
    from astropy.table import Table

    sky = Table.read(galaxies)
    found = avism.find_voids_in_survey(sky["ra"], sky["dec"], sky["z"], cells=72, bias=1.2)
    yield "survey in memory", found, galaxies


def _analyses(run: Any, table: Path) -> dict[str, Callable[[], Any]]:
    large = partial(avism.select, run, "radius > 9", units="mpc/h")
    near = partial(avism.select, run, redshift_range=(0.04, 0.1))
    return {
        "noise": lambda: avism.noise(run, trials=1),
        "export": lambda: avism.export(run),
        "export with tracers": lambda: avism.export(large(), tracers=True, units="mpc/h"),
        "export as in the table": lambda: avism.export(run, coordinates="table", units="mpc/h"),
        "summary": lambda: avism.summary(large()),
        "sizes": lambda: avism.size_function(large(), units="mpc/h"),
        "sizes in a shell": lambda: avism.size_function(near()),
        "sizes of spheres": lambda: avism.size_function(run, threshold=-0.5, weight="none"),
        "spheres": lambda: avism.spheres(large(), threshold=-0.5),
        "spheres in a shell": lambda: avism.spheres(near(), threshold=-0.5, coordinates="table"),
        "profiles": lambda: avism.radial_profiles(large(), centre="core"),
        "members": lambda: avism.members_of_table(large(), table, name="3"),
        "correlate": lambda: avism.correlate(run, mu_bins=3, covariance=True, each_void=True),
        "correlate a table": lambda: avism.correlate(large(), table, centre="core", stacking="pairs"),
        "correlate as observed": lambda: avism.correlate(run, table, as_observed=True, weight="none", absolute=True),
        "correlate a list": lambda: avism.correlate(run, voids=avism.export(run), units="mpc/h"),
        "lensing": lambda: avism.correlate(run, table, projected=True, weight="none", reach=1.5),
        "compare": lambda: avism.compare(run, large()),
        "track": lambda: avism.track([run, run], flows=True),
        "view": lambda: hashlib.sha256(avism.view(large()).html.encode()).hexdigest(),
    }


def _measure_all(inputs: Path) -> dict[str, Any]:
    """Give every result as plain values, or "refused"."""
    logging.disable()
    results: dict[str, Any] = {}
    for kind, run, table in _runs(inputs):
        for name, analysis in _analyses(run, table).items():
            try:
                result = analysis()
            except avism.AvismError:
                result = "refused"
            if isinstance(result, avism.ResultTable):
                columns = {
                    name: (index, str(result.dtype[name]), result[name].tobytes())
                    for index, name in enumerate(result.dtype.names)
                }
                arrays = {key: values.tobytes() for key, values in result.arrays.items()}
                result = columns, arrays, result.units, {key: repr(value) for key, value in result.meta.items()}
            results[f"{kind}: {name}"] = result
    # A record holds the files' times, and the noise holds a digest of the record.
    files = [path for path in Path().rglob("*") if path.is_file() and not path.name.startswith(("run", "noise", "."))]
    return results | {str(path): path.read_bytes() for path in files if path.suffix != ".npz"}


def _difference(then: Any, now: Any) -> str:
    """Name the earlier columns, arrays, units and keys that have changed. New ones may have been added."""
    if not (isinstance(then, tuple) and isinstance(now, tuple)):
        return "" if then == now else " as a whole"
    parts = zip(then, now, strict=True)
    changed = [key for old, new in parts for key in old if key not in new or old[key] != new[key]]
    return f" in {', '.join(changed[:4])}" if changed else ""


@click.command(help=__doc__)
@click.argument("commit")
@click.option("--inputs", type=Path, hidden=True, help="Measure in the working folder, for the other process.")
def main(commit: str, inputs: Path | None) -> None:
    if inputs:
        Path("results.pickle").write_bytes(pickle.dumps(_measure_all(inputs)))
        return
    with earlier_source(commit) as earlier, tempfile.TemporaryDirectory() as scratch:
        _write_inputs(inputs := Path(scratch, "inputs"))
        sides = []
        for name, source in {"earlier": earlier, "now": str(ROOT)}.items():
            (place := Path(scratch, name)).mkdir()
            command = [sys.executable, __file__, commit, "--inputs", str(inputs)]
            subprocess.run(command, cwd=place, env=os.environ | {"PYTHONPATH": source}, check=True)
            sides.append(pickle.loads((place / "results.pickle").read_bytes()))
    then, now = sides
    differing = [name + what for name in sorted(then | now) if (what := _difference(then.get(name), now.get(name)))]
    tables, refusals = (sum(isinstance(each, kind) for each in then.values()) for kind in (tuple, str))
    files = len(then) - tables - refusals
    click.echo(f"{tables} tables, {refusals} pages or refusals and {files} files, of which {len(differing)} differ")
    if differing:
        raise click.ClickException(f"these differ: {'; '.join(differing)}")


if __name__ == "__main__":
    main()
