"""The inputs of wide.py. Each writer takes a folder and a scale, which multiplies the number of objects and cells."""

from pathlib import Path

import h5py
import numpy as np
from make_survey import write_survey
from make_universe import write_universe
from make_workload import HUBBLE, OMEGA_M, config_text, cosmic_web, lognormal_grid, particle_header, write_records

SEED = 59
_SPACING = 3.9  # Mpc
_MASCLET_MASS, _LIGHT_SPEED = 9.1717e18, 299792.458
_LARGER_SURVEY = {"patch": "patch-10", "boss": "desi"}


def side_of(side: int, scale: int) -> int:
    return 2 * round(side * scale ** (1 / 3) / 2)


def box_of(scale: int) -> float:
    return round(side_of(128, scale) * _SPACING, 1)


def _particles(scale: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return cosmic_web(side_of(128, scale), box_of(scale), np.random.default_rng(SEED))


def _write_config(folder: Path, text: str) -> None:
    (folder / "config").mkdir(parents=True, exist_ok=True)
    (folder / "config/voids.dat").write_text(text)


def survey(name: str, folder: Path, scale: int) -> None:
    write_survey(name if scale == 1 else _LARGER_SURVEY[name], folder, SEED)


def box(folder: Path, scale: int) -> None:
    """Write a simulation. The larger one has eight copies of its last two snapshots, which are quick to make."""
    write_universe(folder, seed=SEED)
    if scale > 1:
        corners = 500 * (np.indices((2, 2, 2), "f4").reshape(3, 8, 1) - 0.5)
        for number in (9, 10):
            path = folder / f"input_data/bin_file_part{number:05d}"
            redshift = np.fromfile(path, "f4", 1, offset=12)[0]
            columns = np.fromfile(path, "f4", offset=20).reshape(7, -1)[:, 1:-1]
            position = (columns[:3, None] + corners).reshape(3, -1).astype("f4")
            write_records(path, [particle_header(position.shape[1], redshift), *position, *np.tile(columns[3:], 8)])
        _write_config(folder, config_text(256, 1000.0, snapshots="9,10,1"))


def text(folder: Path, scale: int) -> None:
    position, velocity, _ = _particles(scale)
    rows = np.vstack([(position + box_of(scale) / 2), velocity]).T
    np.savetxt(folder / "haloes.txt", rows, "%.5f", header="x y z vx vy vz")


def grid(folder: Path, scale: int) -> None:
    delta, *velocity = lognormal_grid(side_of(256, scale), box_of(scale), np.random.default_rng(SEED))
    np.save(folder / "delta.npy", delta)
    np.save(folder / "velocity.npy", velocity)


def arepo(folder: Path, scale: int) -> None:
    """Write a snapshot in 64 chunks."""
    position, velocity, mass = _particles(scale)
    for chunk, rows in enumerate(np.array_split(np.arange(len(mass)), 64)):
        with h5py.File(folder / f"snap_099.{chunk}.hdf5", "w") as file:
            header = file.create_group("Header").attrs
            header.update(
                BoxSize=1e3 * HUBBLE * box_of(scale), HubbleParam=HUBBLE, Omega0=OMEGA_M, Redshift=0.0, Time=1.0
            )
            header.update(NumPart_ThisFile=[0, len(rows), 0, 0, 0, 0], NumPart_Total=[0, len(mass), 0, 0, 0, 0])
            header.update(NumFilesPerSnapshot=64, MassTable=[0, mass[0] * HUBBLE / 1e10, 0, 0, 0, 0])
            file["PartType1/Coordinates"] = 1e3 * HUBBLE * (position[:, rows].T + box_of(scale) / 2)
            file["PartType1/Velocities"] = velocity[:, rows].T


def masclet(folder: Path, scale: int) -> None:
    """Write gas and dark matter on a base grid without patches."""
    side, (position, velocity, mass) = side_of(128, scale), _particles(scale)
    delta, *flow = lognormal_grid(side, box_of(scale), np.random.default_rng(SEED))
    header, files = np.array([1, 0, 0], "i4"), folder / "simu_masclet"
    files.mkdir()
    (files / "grids00001").write_text(f"1 1.0 0 {0.84 * mass[0] / _MASCLET_MASS:.8E}\n0.0\n0 {len(mass)} 0\n")
    gas = [0.16 * (delta + 1) - 1, *(each / _LIGHT_SPEED for each in flow), *[0 * delta] * 6]
    write_records(files / "clus00001", [header, *gas])
    write_records(files / "cldm00001", [header, delta, *position, *velocity / _LIGHT_SPEED, np.zeros(len(mass), "i4")])
    _write_config(folder, config_text(side, box_of(scale), kind=0))


def mocks(folder: Path, scale: int) -> None:
    """Write 100 boxes of 32^3 tracers, or more boxes."""
    random = np.random.default_rng(SEED)
    for number in range(100 * scale):
        np.save(folder / f"mock_{number:04d}.npy", cosmic_web(32, 250.0, random)[0].T)


def slab(folder: Path, scale: int) -> None:
    """Write 100,000 objects in a slab whose thickness is 5% of its width."""
    position = np.random.default_rng(SEED).uniform(0, 1000 * scale ** (1 / 3), (100_000 * scale, 3))
    np.save(folder / "slab.npy", position * [1, 1, 0.05])
