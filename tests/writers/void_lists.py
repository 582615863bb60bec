"""Runs with planted spheres, and those spheres as other void finders list them. Lengths are in Mpc/h."""

from typing import NamedTuple

import h5py
import numpy as np
from astropy.io import fits
from astropy.table import Table

from avism_cli.runfolder.origin import Origin
from avism_cli.sources.tracers import unit_vectors

H, SIDE, COUNT = 0.678, 200.0, 30


class Planted(NamedTuple):
    tracers: np.ndarray
    centres: np.ndarray
    radii: np.ndarray


def on_sky(points):
    return Origin("redshift", "").to_sky(points.T / H)


def cone(random, count, near=30, far=260, ras=(115, 245), decs=(-10, 55)):
    sines = random.uniform(*np.sin(np.radians(decs)), count)
    directions = unit_vectors(random.uniform(*ras, count), np.degrees(np.arcsin(sines)))
    return (directions * np.cbrt(random.uniform(near**3, far**3, count))).T


def planted(points, candidates, random, side=1e9):
    """Empty spheres that do not overlap."""

    def distances(these, centre):
        return np.linalg.norm((these - centre + side / 2) % side - side / 2, axis=1)

    centres, radii = candidates[:1], random.uniform(12, 18, COUNT)
    for centre in candidates:
        if len(centres) < COUNT and distances(centres, centre).min() > 38:
            centres = np.vstack([centres, centre])
    for centre, radius in zip(centres, radii, strict=True):
        points = points[distances(points, centre) > radius]
    return Planted(points, centres, radii)


def vide_centres(path, voids):
    names = "center x,y,z (Mpc/h), volume (normalized), radius (Mpc/h), redshift, volume (Mpc/h^3), void ID, num part"
    ones = np.ones(COUNT)
    np.savetxt(
        path, np.c_[voids.centres, 40 * ones, voids.radii, 0 * ones, 9e3 * ones, ids(), ones], "%g", header=names
    )


def vide_sky(path, voids):
    rows = np.c_[(*on_sky(voids.centres), voids.radii, ids())]
    np.savetxt(path, rows, "%g", header="RA, dec, redshift, radius (Mpc/h), void ID")


def revolver_box(path, voids):
    names = f"{COUNT} voids from a box\nVoidID XYZ[3](Mpc/h) R_eff(Mpc/h) delta_min"
    np.savetxt(path, np.c_[ids(), voids.centres, voids.radii, -np.ones(COUNT)], "%g", header=names)


def revolver_sky(path, voids):
    names = f"9 voxels, {COUNT} voids\nVoidID RA Dec z R_eff(Mpc/h)"
    np.savetxt(path, np.c_[(ids(), *on_sky(voids.centres), voids.radii)], "%g", header=names)


def quijote(path, voids):
    with h5py.File(path, "w") as file:
        file.update(pos=voids.centres.astype("f4"), radius=voids.radii.astype("f4"), VSF=np.ones(18))


def pylians(path, voids):
    with path.open("wb") as file:
        np.savez(file, void_pos=voids.centres, void_radius=voids.radii)


def voidfinder_fits(path, voids):
    def part(name, rows):
        table = Table(rows, names=["X", "Y", "Z", "RADIUS"], units=["Mpc/h"] * 4)
        return fits.BinTableHDU(table, name=name)

    rows = np.c_[voids.centres, voids.radii]
    fits.HDUList([fits.PrimaryHDU(), part("HOLES", rows[:9] / 2), part("MAXIMALS", rows)]).writeto(path)


def with_both_kinds_of_z(path, voids):
    """As the published voids of SDSS DR7, in which z is the redshift and Z the coordinate."""
    ra, dec, redshift = on_sky(voids.centres)
    names = ["x", "y", "Z", "z", "RAdeg", "DEdeg", "Reff"]
    table = Table([*voids.centres.T, redshift, ra, dec, voids.radii], names=names)
    for name in ("x", "y", "Z", "Reff"):
        table.rename_column(name, f"{name} [Mpc/h]")
    table.write(path, format="csv")


def with_long_names(path, voids):
    names = ["center RA [deg]", "center Dec [deg]", "redshift center", "radius (Mpc/h)"]
    Table([*on_sky(voids.centres), voids.radii], names=names).write(path, format="csv")


def without_units(path, voids):
    np.savetxt(path, np.c_[voids.centres, voids.radii], header="x y z radius")


def ids():
    return 100 + np.arange(COUNT)
