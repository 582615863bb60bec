"""Write a mock of a sparse redshift survey, laid out as BOSS's and DESI's clustering catalogues are.

    make_survey.py NAME FOLDER [--seed N]

FOLDER gets galaxies.fits (RA, DEC, Z, and the truth Z_REAL) and randoms.fits (RA, DEC, Z; ten per galaxy, the same for
every seed). The galaxies sample a log-normal field with a bias of 2, which repeats every 1,400 Mpc, and are moved along
the line of sight by linear theory. The cosmology is h = 0.678, Omega_m = 0.31. Needs numpy, scipy and astropy.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from scipy import fft, ndimage

# name: (caps as ranges of RA and Dec, range of redshift, galaxies)
SURVEYS = {
    "patch": ([(150, 190, 0, 35)], (0.43, 0.65), 100_000),
    "patch-10": ([(100, 280, -19.5, 70)], (0.43, 0.65), 1_000_000),
    "boss": ([(115, 255, -2, 60)], (0.43, 0.70), 650_000),
    "desi": ([(100, 280, -8, 70), (-50, 60, -18, 30)], (0.40, 1.10), 4_500_000),
}
PERIOD, SIDE, BIAS, GROWTH_RATE, RANDOMS_EACH, BATCH = 1400.0, 192, 2.0, 0.78, 10, 2_000_000
REDSHIFTS = np.linspace(0, 1.5, 3000)
DISTANCES = FlatLambdaCDM(67.8, 0.31).comoving_distance(REDSHIFTS).value


def fields(random):
    """The galaxies' density over its mean, and the matter's displacement in Mpc."""
    waves = [2 * np.pi * each(SIDE, PERIOD / SIDE) for each in (fft.fftfreq, fft.fftfreq, fft.rfftfreq)]
    waves = np.meshgrid(*waves, indexing="ij", sparse=True)
    k = np.maximum(np.sqrt(sum(each**2 for each in waves)), 1e-9)
    q = k / 0.121
    transfer = (
        np.log(1 + 2.34 * q) / (2.34 * q) / (1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4) ** 0.25
    )
    modes = fft.rfftn(random.standard_normal((SIDE,) * 3)) * k**0.48 * transfer * np.exp(-18 * k**2) * (k > 1e-9)
    modes *= 0.85 / fft.irfftn(modes).std()
    density = np.exp(fft.irfftn(modes))
    return density / density.mean(), [fft.irfftn(1j * each / k**2 * modes / BIAS) for each in waves]


def draw(random, caps, limits, count):
    """RA, Dec and distance without structure. The density peaks near the survey's front, and falls to a third."""
    caps = np.array(caps, float)
    sines = np.sin(np.radians(caps[:, 2:]))
    areas = (caps[:, 1] - caps[:, 0]) * (sines[:, 1] - sines[:, 0])
    cap = random.choice(len(caps), count, p=areas / areas.sum())
    wider = (limits[0] - 0.01, limits[1] + 0.01)  # so that as many are moved into the range as out of it
    distance, depth = np.linspace(*np.interp(wider, REDSHIFTS, DISTANCES), 500), np.linspace(0, 1, 500)
    below = np.cumsum(distance**2 * np.exp(-0.5 * ((depth - 0.3) / 0.47) ** 2))
    return (
        random.uniform(caps[cap, 0], caps[cap, 1]) % 360,
        np.degrees(np.arcsin(random.uniform(sines[cap, 0], sines[cap, 1]))),
        np.interp(random.uniform(below[0], below[-1], count), below, distance),
    )


def galaxies(random, caps, limits, count):
    density, displacement = fields(random)
    found, ceiling = [], np.quantile(density, 0.999)
    while sum(each.shape[1] for each in found) < count:
        ra, dec, distance = draw(random, caps, limits, BATCH)
        sight = np.array([np.cos(np.radians(ra)), np.sin(np.radians(ra)), np.tan(np.radians(dec))]) * np.cos(
            np.radians(dec)
        )
        places = sight * distance * (SIDE / PERIOD)
        kept = random.random(BATCH) * ceiling < sample(density, places)
        along = sum(
            sample(each, places[:, kept]) * towards for each, towards in zip(displacement, sight[:, kept], strict=True)
        )
        seen, real = np.interp([distance[kept] + GROWTH_RATE * along, distance[kept]], DISTANCES, REDSHIFTS)
        found.append(np.array([ra[kept], dec[kept], seen, real])[:, (seen > limits[0]) & (seen < limits[1])])
    return np.hstack(found)[:, :count]


def sample(field, places):
    return ndimage.map_coordinates(field, places % SIDE, order=1, mode="grid-wrap")


def write_survey(name, folder, seed=1):
    caps, limits, count = SURVEYS[name]
    folder.mkdir(parents=True, exist_ok=True)
    columns = galaxies(np.random.default_rng(seed), caps, limits, count)
    Table(list(columns), names=["RA", "DEC", "Z", "Z_REAL"]).write(folder / "galaxies.fits", overwrite=True)
    random, parts = np.random.default_rng(2**31), []
    while sum(each.shape[1] for each in parts) < RANDOMS_EACH * count:
        ra, dec, distance = draw(random, caps, limits, BATCH)
        redshift = np.interp(distance, DISTANCES, REDSHIFTS)
        parts.append(np.array([ra, dec, redshift], "f4")[:, (redshift > limits[0]) & (redshift < limits[1])])
    columns = np.hstack(parts)[:, : RANDOMS_EACH * count]
    Table(list(columns), names=["RA", "DEC", "Z"]).write(folder / "randoms.fits", overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=SURVEYS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    write_survey(**vars(parser.parse_args()))
