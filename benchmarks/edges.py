"""Score results at the edge of the data. SIMULATION is a folder that make_universe.py has written."""

import logging
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import astropy.units as u
import click
import h5py
import numpy as np
from mocpy import MOC
from scipy.spatial import cKDTree
from validation import FOLDER, Tracers, as_table, finished

import avism_cli
from avism_cli.model.grid import Array
from avism_cli.results.output import as_run
from avism_cli.runfolder.origin import Origin
from avism_cli.sources.tracers import unit_vectors

_SKY = Origin("redshift", "")
_NEAR, _FAR, _SPACING = 100.0, 490.0, 11.0  # of an octant, in Mpc
_seed = click.option("--seed", default=1, show_default=True)


@click.group(help=__doc__)
def main() -> None:
    logging.disable()


def in_octant(position: Array, near: float = _NEAR, far: float = _FAR) -> Array:
    distance = np.linalg.norm(position, axis=1)
    return (distance > near) & (distance < far) & (position > 0).all(axis=1)


def on_sky(position: Array) -> dict[str, Array]:
    return dict(zip(("ra", "dec", "z"), _SKY.to_sky(position.T), strict=True))


def octant_randoms(random: np.random.Generator, per_galaxy: float, far: float = _FAR) -> Array:
    position = random.uniform(0, far, (int(per_galaxy * (far / _SPACING) ** 3), 3))
    return position[in_octant(position, far=far)]


class Holes:
    """Circles at random places in the octant. The radius is in degrees."""

    def __init__(self, random: np.random.Generator, count: int, radius: float) -> None:
        self.ra, self.dec = random.uniform(0, 90, count), np.degrees(np.arcsin(random.random(count)))
        self._tree, self.radius = cKDTree(unit_vectors(self.ra, self.dec).T), radius

    def angle_to(self, position: Array) -> Array:
        """The angle in degrees from the nearest centre."""
        return np.degrees(self._tree.query(position / np.linalg.norm(position, axis=1)[:, None])[0])

    def pierced(self, position: Array) -> Array:
        return position[self.angle_to(position) > self.radius]

    def save(self, path: Path) -> Path:
        cones = MOC.from_cones(self.ra * u.deg, self.dec * u.deg, radius=self.radius * u.deg, max_depth=11)
        cones[0].union(*cones[1:]).save(str(path), "fits")
        return path


def cells_in_mask(output: avism_cli.Output) -> Array:
    """The centres (n, 3) of the searched cells, in the coordinates of the table."""
    return output.level().cell_centres[np.argwhere(output.mask())] - output.origin.of_table.offset


def is_void(output: avism_cli.Output, position: Array) -> Array:
    """Say which positions (n, 3), in the coordinates of the table, lie in a void."""
    return as_run(output).labels_at((position + output.origin.of_table.offset).T) > 0


@main.command()
@click.argument("simulation", type=FOLDER)
@_seed
def holes(simulation: Path, seed: int) -> None:
    """An octant with 300 holes of 0.4 degrees, against the same without them."""
    random = np.random.default_rng(seed)
    tracers = Tracers(simulation, int((500 / _SPACING) ** 3), seed=seed)
    position = (tracers.position + random.uniform(0, tracers.box, 3)) % tracers.box
    galaxies, circles = position[in_octant(position)], Holes(random, 300, 0.4)
    with tempfile.TemporaryDirectory() as scratch:
        veto = circles.save(Path(scratch, "holes.fits"))
        for per_galaxy, vetoed in ((3, False), (10, False), (30, False), (10, True)):
            randoms = octant_randoms(random, per_galaxy)

            def pierced(galaxies: Array, randoms: Array = randoms, vetoed: bool = vetoed) -> Any:
                if vetoed:
                    return finished(avism_cli.convert_survey, on_sky(galaxies), randoms=on_sky(randoms), veto=veto)
                galaxies, randoms = circles.pierced(galaxies), circles.pierced(randoms)
                return finished(avism_cli.convert_survey, on_sky(galaxies), randoms=on_sky(randoms))

            with finished(avism_cli.convert_survey, on_sky(galaxies), randoms=on_sky(randoms)) as whole:
                cells, radii = cells_in_mask(whole), whole.voids()["radius"]
                with pierced(galaxies) as output:
                    own = output.voids()["radius"]
                    shared = is_void(output, cells[is_void(whole, cells)]).mean()
            excesses, spheres = [], 0
            for _ in range(3):
                with pierced(octant_randoms(random, 1)) as output:
                    angle, delta = circles.angle_to(cells_in_mask(output)), output.map().delta[output.mask()]
                    excesses.append(delta[angle < 0.4].mean() - delta[(angle > 0.8) & (angle < 2)].mean())
                    spheres += len(avism_cli.spheres(output))
            click.echo(
                f"{per_galaxy} randoms per galaxy{', --veto' if vetoed else ''}: "
                f"{(own**3).sum() / (radii**3).sum():.3f} of the void volume, {shared:.1%} of the void cells, "
                f"{(own > 35).sum()} of {(radii > 35).sum()} voids above 35 Mpc; "
                f"three Poisson samples have {spheres} spheres, and {np.mean(excesses):+.3f} more delta in the holes"
            )


def _against_box(name: str, part: avism_cli.Output, table: dict[str, Array], box: float) -> None:
    """Compare the void cells far from the edge with those of the periodic box, on cells of the same size."""
    config = as_run(part).config
    cells = round(box / config.grids[0].spacing)
    settings = {"smoothing": config.smoothing, "min_radius": config.min_radius}
    with tempfile.TemporaryDirectory() as folder:
        converted = avism_cli.convert_particles(table, folder, box=box, cells=cells, length_unit="mpc", periodic=True)
        avism_cli.run(converted, settings=settings)
        places = cells_in_mask(part)
        depth = as_run(part).selection.distance_from_edge(places + part.origin.of_table.offset)
        places = places[depth > 3 * config.smoothing]
        own, true = is_void(part, places), is_void(avism_cli.Output(folder), places)
    click.echo(
        f"{name}: {true[own].mean():.1%} of its void cells are the box's, and {own[true].mean():.1%} the reverse"
    )


@main.command()
@click.argument("simulation", type=FOLDER)
@_seed
def parts(simulation: Path, seed: int) -> None:
    """A shell and a zoom, both with velocities, against the periodic box that they are cut from."""
    random, tracers = np.random.default_rng(seed), Tracers(simulation, 300_000, seed=seed)
    position = (tracers.position + random.uniform(0, tracers.box, 3)) % tracers.box
    table = as_table(position) | dict(zip(("vx", "vy", "vz"), tracers.velocity.T, strict=True))
    rows = in_octant(position, 250)
    shell = {name: values[rows] for name, values in table.items()}
    with finished(avism_cli.convert_survey, shell, velocity="vx,vy,vz", length_unit="mpc") as cone:
        _against_box("the shell", cone, table, tracers.box)
        angles = {name: values for name, values in shell.items() if name[0] == "v"} | on_sky(position[rows])
        with finished(avism_cli.convert_survey, angles, velocity="vx,vy,vz") as survey:
            same = np.mean(survey.map().labels == cone.map().labels)
            click.echo(
                f"as RA, Dec and redshift: {len(survey.voids())} voids for {len(cone.voids())}, {same:.4%} equal"
            )

    rows = np.linalg.norm(position - tracers.box / 2, axis=1) < 130
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "zoom.hdf5"), "w") as file:
            hubble, counts = 0.678, [0, rows.sum(), 0, 0, 0, 0]
            mass = 27.7537 * 0.31 * (hubble * tracers.box) ** 3 / len(position)  # in 1e10 Msun/h
            header = {"BoxSize": hubble * tracers.box, "HubbleParam": hubble, "Omega0": 0.31, "Redshift": 0.0}
            header |= {"NumPart_ThisFile": counts, "NumPart_Total": counts, "MassTable": [0, mass, 0, 0, 0, 0]}
            file.create_group("Header").attrs.update(header | {"NumFilesPerSnapshot": 1, "Time": 1.0})
            file["PartType1/Coordinates"], file["PartType1/Velocities"] = (
                hubble * position[rows],
                tracers.velocity[rows],
            )
        with finished(
            avism_cli.convert_particles, Path(folder, "zoom.hdf5"), length_unit="mpc/h", periodic=False
        ) as zoom:
            _against_box("the zoom", zoom, table, tracers.box)


@main.command()
@click.argument("simulation", type=FOLDER)
@_seed
def excess(simulation: Path, seed: int) -> None:
    """The spheres of sparse tracers over those of all the particles, from several radii up."""

    def spheres(count: int, **options: Any) -> Any:
        tracers = Tracers(simulation, count, seed=seed)
        found = avism_cli.find_voids_in_particles(tracers.position, box=tracers.box, cells=16, periodic=True)
        return avism_cli.spheres(found, **options)

    matter = spheres(128**3, min_radius=14)["radius"]
    for count in (56_000, 150_000, 500_000):
        table = spheres(count)
        radii = [table.meta["sphmin"], *np.cbrt(np.array([200, 500]) * 500**3 / count * 3 / (4 * np.pi))]
        listed = (
            f"{(table['radius'] > each).sum()} for {(matter > each).sum()} above {each:.1f} Mpc"
            for each in radii
            if each > 14
        )
        click.echo(f"{count} tracers: {', '.join(listed)}")


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--mocks", default=10, show_default=True)
@_seed
def quadrupole(simulation: Path, mocks: int, seed: int) -> None:
    """The mean xi2 from 16 to 40 Mpc in reconstructed octants, less that of the same galaxies in real space."""
    random, far = np.random.default_rng(seed), 460.0
    randoms, differences = on_sky(octant_randoms(random, 10, far)), []

    # The converter takes the growth rate at the galaxies' mean redshift, but the simulation has that of today.
    matter = 0.31 * (1 + randoms["z"].mean()) ** 3
    bias = (matter / (matter + 0.69) / 0.31) ** 0.55
    cuts = "radius > 0", "radius > 20", "radius > 30"  # the second is the default of `correlate`

    def measure(position: Array, **options: Any) -> list[float]:
        galaxies = on_sky(position[in_octant(position, far=far)])
        with finished(avism_cli.convert_survey, galaxies, randoms=randoms, **options) as output:
            chosen = (avism_cli.select(output, cut) for cut in cuts)
            return [
                avism_cli.correlate(each, absolute=True, shells=[*range(16, 41, 4)])["xi2"].mean() for each in chosen
            ]

    for _ in range(mocks):
        tracers = Tracers(simulation, int((500 / _SPACING) ** 3), seed=int(random.integers(2**31)))
        real = (tracers.position + random.uniform(0, tracers.box, 3)) % tracers.box
        sight = real / np.linalg.norm(real, axis=1)[:, None]
        seen = real + sight * (tracers.shifts * sight).sum(axis=1)[:, None]
        differences.append(np.subtract(measure(seen, bias=bias), measure(real)))
    means, errors = np.mean(differences, axis=0), np.std(differences, axis=0, ddof=1) / np.sqrt(mocks)
    for name, mean, error in zip(cuts, means, errors, strict=True):
        click.echo(f"{name}: {mean:+.4f} +- {error:.4f}")


@main.command()
@click.argument("simulation", type=FOLDER)
@click.option("--count", default=200_000, show_default=True, help="The number of tracers in the box.")
@click.option("--octants", default=32, show_default=True)
@click.option("--method", default="isotropic", show_default=True)
@click.option("--velocities", is_flag=True, help="Give the finder the true velocities, and so use SPH.")
@_seed
def members(simulation: Path, count: int, octants: int, method: str, velocities: bool, seed: int) -> None:
    """The share of galaxies in voids in octants, over that in their box, by distance from the edge."""
    random, tracers = np.random.default_rng(seed), Tracers(simulation, count, seed=seed)
    flow = dict(zip(("vx", "vy", "vz"), tracers.velocity.T, strict=True)) if velocities else {}
    with finished(
        avism_cli.convert_particles, as_table(tracers.position) | flow, box=tracers.box, method=method
    ) as box:
        in_box = avism_cli.members(box, tracers.position)[:, 0] > 0
    parts = []
    for _ in range(octants):
        position = (tracers.position + random.uniform(0, tracers.box, 3)) % tracers.box
        rows = in_octant(position, 60, 400)
        galaxies = on_sky(position[rows]) | {name: values[rows] for name, values in flow.items()}
        options = {"velocity": "vx,vy,vz" if velocities else None, "method": method}
        with finished(avism_cli.convert_survey, galaxies, **options) as survey:
            table = avism_cli.members_of_table(survey, galaxies)
            parts.append([table["survey_edge_distance"], table["near_edge"], table["void_level_0"] > 0, in_box[rows]])
    distance, is_marked, own, true = np.hstack(parts)
    click.echo(f"{is_marked.mean():.0%} of the galaxies are marked")
    click.echo(f"of the others, {np.mean(own[is_marked == 0] == true[is_marked == 0]):.1%} have their class in the box")
    for near, far in pairwise([0, 3, 6, 9, 12, 15, 18, 21, 25, 30, 40, 60, 200]):
        for name, chosen in (("marked", is_marked > 0), ("not marked", is_marked == 0)):
            rows = chosen & (distance >= near) & (distance < far)
            if rows.sum() >= 2000:
                click.echo(f"{near} to {far} Mpc, {name}: {own[rows].sum() / true[rows].sum():.2f}")


if __name__ == "__main__":
    main()
