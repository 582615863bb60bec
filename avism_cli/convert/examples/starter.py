"""Small run folders, one for each kind of input, made from a Zel'dovich web."""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...config.settings import Config
from ...folder import layout
from ...formats.records import write_records
from ...model.grid import Array
from ...model.parameters import LIGHT_SPEED
from ...readers.masclet import MASS_UNIT
from .. import contents as files
from ..contents import Content, write_folder

Contents = dict[str, Content]

_BASE = Config(box=80.0, periodic=True, coarse_size=(24, 24, 24), input_size=(24, 24, 24))
_KM_S_PER_MPC = 35.0  # peculiar velocity per unit of displacement: H0 times the growth rate


def write_example(folder: Path, kind: str, overwrite: bool) -> Path:
    """Write an example, and return its config. "all" writes every example, and names the later configs for them."""
    contents: Contents = {}
    for name in _EXAMPLES if kind == "all" else [kind]:
        config, inputs = _EXAMPLES[name]()
        contents |= {f"{layout.CONFIGS}/{name}.dat" if contents else layout.CONFIG: files.config_file(config), **inputs}
    return write_folder(folder, contents, overwrite)


def _web(side: int, box: float) -> tuple[Array, Array]:
    """Make a linear density contrast, and its displacement (3, z, y, x) in Mpc with the x component first."""
    kz, ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, box / side)] * 3, indexing="ij")
    k2 = np.maximum(kx**2 + ky**2 + kz**2, 1e-9)
    modes = np.fft.fftn(np.random.default_rng(3).normal(size=(side,) * 3)) * k2**-0.25 * np.exp(-k2 * 3.5**2 / 2)
    modes[0, 0, 0] = 0
    delta, *displacement = (np.fft.ifftn(modes * factor).real for factor in (1, *(1j * k / k2 for k in (kx, ky, kz))))
    return 1.4 * delta / delta.std(), 1.4 * np.array(displacement) / delta.std()


def _particles(side: int, config: Config) -> tuple[Array, Array, float]:
    """Make positions from 0 to L, velocities in km/s, and the mass of each."""
    shift = _web(side, config.box)[1].reshape(3, -1)
    position = ((np.indices((side,) * 3)[::-1].reshape(3, -1) + 0.5) * config.box / side + shift) % config.box
    return position, _KM_S_PER_MPC * shift, config.cosmology.background_density * (config.box / side) ** 3


def _gas(config: Config) -> list[Array]:
    delta, displacement = _web(config.input_size[0], config.box)
    return [np.exp(0.8 * delta) / np.exp(0.8 * delta).mean() - 1, *(_KM_S_PER_MPC * displacement)]


def _particle_example() -> tuple[Config, Contents]:
    config = replace(_BASE, box=150.0, coarse_size=(48, 48, 48))
    position, velocity, mass = _particles(36, config)
    columns = [*(position - config.box / 2), *velocity, np.full(position.shape[1], mass)]
    return config, {layout.particles(): files.particle_file(columns, 0.0)}


def _grid_example() -> tuple[Config, Contents]:
    config = replace(_BASE, kind="grid", first=2, last=2)
    return config, {layout.grid(2): files.grid_file(_gas(config), 0.0)}


def _arepo_example() -> tuple[Config, Contents]:
    import h5py

    position, velocity, mass = _particles(18, _BASE)
    h, image = _BASE.hubble, io.BytesIO()
    with h5py.File(image, "w") as file:
        counts, masses = np.array([0, position.shape[1], 0, 0, 0, 0], "u4"), [0, mass * h / 1e10, 0, 0, 0, 0]
        header = file.create_group("Header").attrs
        header.update(BoxSize=1e3 * h * _BASE.box, HubbleParam=h, Redshift=0.0, Time=1.0, NumFilesPerSnapshot=1)
        header.update(NumPart_ThisFile=counts, NumPart_Total=counts, MassTable=masses)
        file["PartType1/Coordinates"] = (1e3 * h * position.T).astype("f4")
        file["PartType1/Velocities"] = velocity.T.astype("f4")
    config = replace(_BASE, kind="hdf5", first=99, last=99, dark_matter_mass=float(f"{mass:.6g}"))
    return config, {f"{layout.SIMULATIONS['arepo']}/snap_099.hdf5": lambda file: file.write(image.getvalue())}


def _masclet_example() -> tuple[Config, Contents]:
    """Make a base grid of 16 cells a side, with no patches."""
    config = replace(_BASE, kind="masclet", first=100, last=100, coarse_size=(16, 16, 16), input_size=(16, 16, 16))
    position, velocity, mass = _particles(16, config)
    count, (delta, *flow) = position.shape[1], _gas(config)
    header = np.concatenate([np.array([100], "i4").view("f4"), np.array([1, 0], "f4")])
    gas = [0.16 * (delta + 1) - 1, *(np.array(flow) / LIGHT_SPEED), *np.zeros((6, count))]
    dark = [delta, *(position - config.box / 2), *(velocity / LIGHT_SPEED), np.arange(count, dtype="i4").view("f4")]

    def records(arrays: list[Array]) -> Content:
        return lambda file: write_records(file, [header, *(array.astype("f4") for array in arrays)])

    return config, {
        layout.masclet("grids", 100): files.text(f"100 1.0 0 {0.84 * mass / MASS_UNIT:.8E}\n0.0\n0 {count} 0\n"),
        layout.masclet("clus", 100): records(gas),
        layout.masclet("cldm", 100): records(dark),
    }


_EXAMPLES: dict[str, Callable[[], tuple[Config, Contents]]] = {
    "particles": _particle_example,
    "grid": _grid_example,
    "arepo": _arepo_example,
    "masclet": _masclet_example,
}
