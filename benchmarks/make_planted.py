"""Write Poisson tracers in a periodic box, with spherical voids whose radii at a density threshold are known.

    make_planted.py FOLDER [--seed N]

FOLDER gets tracers.fits (x, y, z in Mpc, from 0 to 1000) and truth.fits (x, y, z, radius). Inside `radius`, a void's
mean density contrast is -0.8. The density rises from the centre as a power of the distance, and a shell around the void
holds the missing tracers. Needs numpy, scipy and astropy.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.spatial import cKDTree

BOX, TRACERS, VOIDS, RADII, THRESHOLD = 1000.0, 500_000, 40, (32.0, 60.0), -0.8
REACH = 1.8  # in radii: the tracers beyond it do not move


def place_voids(random):
    radii, centres = np.sort(random.uniform(*RADII, VOIDS))[::-1], np.empty((0, 3))
    while len(centres) < VOIDS:
        trial = random.uniform(0, BOX, 3)
        apart = np.linalg.norm((centres - trial + BOX / 2) % BOX - BOX / 2, axis=1)
        if (apart > REACH * (radii[: len(centres)] + radii[len(centres)])).all():
            centres = np.vstack([centres, trial])
    return centres, radii


def plant(seed):
    """The tracers, the voids' centres and their radii."""
    random = np.random.default_rng(seed)
    centres, radii = place_voids(random)
    tracers = random.uniform(0, BOX, (TRACERS, 3))
    # The enclosed density is (1 + THRESHOLD) x^power at x radii, and reaches the mean at REACH.
    power = -np.log(1 + THRESHOLD) / np.log(REACH)
    near = cKDTree(tracers, boxsize=BOX).query_ball_point(centres, REACH * radii)
    for centre, radius, rows in zip(centres, radii, near, strict=True):
        offset = (tracers[rows] - centre + BOX / 2) % BOX - BOX / 2
        before = np.linalg.norm(offset, axis=1, keepdims=True) / radius
        after = (before**3 / (1 + THRESHOLD)) ** (1 / (3 + power))
        tracers[rows] = (centre + offset * after / before) % BOX
    return tracers, centres, radii


def write_planted(folder, seed=1):
    tracers, centres, radii = plant(seed)
    folder.mkdir(parents=True, exist_ok=True)
    Table(tracers, names=["x", "y", "z"]).write(folder / "tracers.fits", overwrite=True)
    Table([*centres.T, radii], names=["x", "y", "z", "radius"]).write(folder / "truth.fits", overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    write_planted(**vars(parser.parse_args()))
