"""Run a small particle-mesh N-body simulation, and write it as a run folder with many snapshots.

    make_universe.py FOLDER [--side 128] [--box 500] [--seed 1]

Snapshots 1 to 10 are at the scale factors 0.28, 0.36, ..., 1. Every file lists the particles in the same order, so a
particle's place in the file is its ID. The matter is the truth against which void tracking, velocity reconstruction and
redshift-space corrections can be scored. The default takes about two minutes. Needs numpy and scipy.
"""

import argparse
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from make_workload import HUBBLE, MEAN_DENSITY, OMEGA_M, config_text, linear_fields, particle_header, write_records
from scipy import fft, integrate

START, STEPS, STEPS_PER_SNAPSHOT = 0.04, 24, 2


def expansion(a):
    """H / H0."""
    return np.sqrt(OMEGA_M / a**3 + 1 - OMEGA_M)


def integral(function, low, high):
    return integrate.quad(function, low, high)[0]


def growth(a):
    """The linear growth factor, which is 1 today."""

    def unscaled(a):
        return expansion(a) * integral(lambda x: (x * expansion(x)) ** -3, 0, a)

    return unscaled(a) / unscaled(1)


def growth_rate(a):
    return (OMEGA_M / a**3 / expansion(a) ** 2) ** 0.55


def clouds(position, cells, box):
    """Cloud in cell: for each of the eight corners, the cells' flat indices and the particles' shares."""
    place = position * np.float32(cells / box)
    low = np.floor(place).astype("i4")
    sides = [(low % cells, 1 - (place - low).astype("f4")), ((low + 1) % cells, (place - low).astype("f4"))]
    for i, j, k in product(sides, repeat=3):
        yield (i[0][0] * cells + j[0][1]) * cells + k[0][2], i[1][0] * j[1][1] * k[1][2]


def pull(position, cells, box):
    """Minus the gradient of the inverse Laplacian of delta at each particle, in Mpc."""
    corners = list(clouds(position, cells, box))
    density = sum(np.bincount(index, share, cells**3) for index, share in corners).astype("f4")
    modes = fft.rfftn((density / density.mean()).reshape((cells,) * 3), workers=-1)
    step = box / cells
    wave = np.meshgrid(
        *[2 * np.pi * f(cells, step).astype("f4") for f in (fft.fftfreq, fft.fftfreq, fft.rfftfreq)],
        indexing="ij",
        sparse=True,
    )
    k2 = sum(k**2 for k in wave)
    k2[0, 0, 0] = np.inf
    modes *= 1j / k2
    slopes = [(8 * np.sin(k * step) - np.sin(2 * k * step)) / (6 * step) for k in wave]
    fields = (fft.irfftn(modes * slope, (cells,) * 3, workers=-1).ravel() for slope in slopes)
    return np.stack([sum(field[index] * share for index, share in corners) for field in fields])


def evolve(side, box, seed):
    """Yield the scale factor, positions (3, n) in Mpc around the origin, and peculiar velocities in km/s."""
    shift = np.stack([axis.ravel() for axis in linear_fields(side, box, 0, np.random.default_rng(seed))[1]])
    lattice = (np.indices((side,) * 3, dtype="f4").reshape(3, -1) + 0.25) * np.float32(box / side)
    position = lattice + np.float32(growth(START)) * shift

    def drive(a):
        """a^2 H/H0 dD/dlna: the momentum of a unit displacement. Steps scaled by it keep linear growth exact."""
        return a**2 * expansion(a) * growth_rate(a) * growth(a)

    momentum, force = np.float32(drive(START)) * shift, pull(position, 2 * side, box)
    times = np.linspace(START, 1, STEPS + 1)
    for number, (early, late) in enumerate(pairwise(times), 1):
        middle = (early + late) / 2
        momentum += np.float32((drive(middle) - drive(early)) / growth(early)) * force
        position += np.float32((growth(late) - growth(early)) / drive(middle)) * momentum
        force = pull(position, 2 * side, box)
        momentum += np.float32((drive(late) - drive(middle)) / growth(late)) * force
        if number % STEPS_PER_SNAPSHOT == 0 and late > 0.25:
            yield late, position % np.float32(box) - np.float32(box / 2), momentum * np.float32(100 * HUBBLE / late)


def write_universe(folder, side=128, box=500.0, seed=1):
    for part in ("config", "input_data"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    mass = np.full(side**3, MEAN_DENSITY * (box / side) ** 3, "f4")
    for number, (a, position, velocity) in enumerate(evolve(side, box, seed), 1):
        records = [particle_header(side**3, 1 / a - 1), *position.astype("f4"), *velocity.astype("f4"), mass]
        write_records(folder / f"input_data/bin_file_part{number:05d}", records)
    (folder / "config/voids.dat").write_text(config_text(side, box, snapshots=f"1,{number},1", max_particles=side**3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=128, help="particles and cells a side")
    parser.add_argument("--box", type=float, default=500.0, help="in comoving Mpc")
    parser.add_argument("--seed", type=int, default=1)
    write_universe(**vars(parser.parse_args()))
