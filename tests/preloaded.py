"""What the processes of `forking` start with."""

import gc
import importlib
import logging

import numpy as np

import avism_cli

for name in ("astropy.table", "astropy.io.fits", "astropy.coordinates", "astropy.cosmology", "astropy_healpix"):
    importlib.import_module(name)
for name in ("h5py", "matplotlib.figure", "scipy.ndimage", "scipy.spatial", "avism_cli.cli"):
    importlib.import_module(name)
for name in avism_cli.__all__:
    getattr(avism_cli, name)

logging.disable()
points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
avism_cli.find_voids_in_particles(50 * points, points, box=100, cells=8, periodic=True, threads=1)  # loads kernels
logging.disable(logging.NOTSET)
gc.freeze()
