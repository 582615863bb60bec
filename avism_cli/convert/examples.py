"""Made-up inputs: a small run folder of each kind, and a simulation and a survey to practise on."""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..model.cosmology import CRITICAL_DENSITY, growth_rate, matter_share, velocity_per_displacement
from ..model.errors import writing
from ..model.grid import Array, Grid
from ..model.parameters import LIGHT_SPEED, Cosmology
from ..results.writing import TableContents, write_table
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import Config
from ..runfolder.contents import Content, require_room, write_folder
from ..runfolder.masclet import MASS_UNIT
from ..runtime.drafts import whole_file
from ..sources.records import write_records
from ..sources.spec import TableSpec

Contents = dict[str, Content]

_BASE = Config(box=80.0, periodic=True, coarse_size=(24, 24, 24), input_size=(24, 24, 24))
_KM_S_PER_MPC = 35.0  # peculiar velocity per unit of displacement: H0 times the growth rate

_COSMOLOGY = Cosmology()
_REDSHIFTS = (0.4, 0.2, 0.0)
_RA, _DEC, _REDSHIFT = (150.0, 210.0), (0.0, 40.0), (0.02, 0.12)
_GALAXIES, _RANDOMS_EACH, _BIAS = 25_000, 10, 1.2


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
        counts = np.array([0, position.shape[1], 0, 0, 0, 0], "u4")
        masses = [0, mass * h / 1e10, 0, 0, 0, 0]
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


def write_practice_data(kind: str, folder: Path, seed: int, overwrite: bool) -> list[Path]:
    """Write the files of a simulation or a survey, and return their paths."""
    snapshots = [f"snap_{number:03d}.hdf5" for number in range(1, len(_REDSHIFTS) + 1)]
    names = snapshots if kind == "simulation" else ["galaxies.fits", "randoms.fits"]
    require_room(folder, overwrite, names)
    paths = [folder / name for name in names]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write = _write_simulation if kind == "simulation" else _write_survey
    write(paths, np.random.default_rng(seed))
    return paths


def _linear_fields(grid: Grid, smoothing: float, spread: float, random: np.random.Generator) -> tuple[Array, Array]:
    """Draw a Gaussian delta [x, y, z] with this standard deviation, and its displacement (3, x, y, z) in Mpc."""
    waves = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(grid.cells, grid.spacing)] * 3, indexing="ij"))
    squares = np.maximum((waves**2).sum(axis=0), 1e-12)
    power = np.sqrt(squares) / (1 + squares / 0.025**2) ** 1.3 * np.exp(-squares * smoothing**2)  # roughly as observed
    modes = np.fft.fftn(random.normal(size=grid.shape)) * np.sqrt(power)
    modes[0, 0, 0] = 0
    delta, displacement = np.fft.ifftn(modes).real, np.fft.ifftn(1j * waves / squares * modes, axes=(1, 2, 3)).real
    return spread * delta / delta.std(), spread * displacement / delta.std()


def _write_simulation(paths: list[Path], random: np.random.Generator) -> None:
    """Write the Zel'dovich approximation, in Gadget's HDF5 layout."""
    import h5py

    grid = Grid(64, 256.0, True)
    hubble = _COSMOLOGY.hubble
    omega = _COSMOLOGY.omega_matter
    lattice = (np.indices(grid.shape).reshape(3, -1) + 0.5) * grid.spacing
    displacement = _linear_fields(grid, 3.5, 1.3, random)[1].reshape(3, -1)
    count = grid.cells**3
    mass = omega * CRITICAL_DENSITY * hubble**2 * grid.spacing**3
    for path, redshift in zip(paths, _REDSHIFTS, strict=True):
        shift = _growth(redshift) / _growth(0) * displacement
        scale_factor = 1 / (1 + redshift)
        velocity = velocity_per_displacement(_COSMOLOGY, redshift) * shift
        with whole_file(path) as draft, h5py.File(draft, "w") as file:
            header = file.create_group("Header").attrs
            header.update(BoxSize=1e3 * hubble * grid.box, HubbleParam=hubble, Omega0=omega, Redshift=redshift)
            header.update(NumPart_ThisFile=[0, count], NumPart_Total=[0, count], MassTable=[0, mass * hubble / 1e10])
            header.update(UnitLength_in_cm=3.085678e21, UnitMass_in_g=1.989e43, UnitVelocity_in_cm_per_s=1e5)
            file["PartType1/Coordinates"] = (1e3 * hubble * ((lattice + shift) % grid.box).T).astype("f4")
            file["PartType1/Velocities"] = (velocity.T / np.sqrt(scale_factor)).astype("f4")


def _growth(redshift: float) -> float:
    """Give the linear growth factor up to a constant, by the fit of Carroll, Press and Turner 1992."""
    share = matter_share(_COSMOLOGY, redshift)
    return share / (share ** (4 / 7) - (1 - share) + (1 + share / 2) * (1 + (1 - share) / 70)) / (1 + redshift)


def _write_survey(paths: list[Path], random: np.random.Generator) -> None:
    """Write the galaxies and the randoms.

    Galaxies sample a log-normal field, and are moved along the line of sight by linear theory. Like those of SDSS, they
    have IDs, magnitudes and colours, which are redder where the field is denser.
    """
    place = TableSpec("redshift", "ra,dec,z", cosmology=_COSMOLOGY)
    grid = Grid(128, 600.0, True)
    delta, displacement = _linear_fields(grid, 4.0, 0.9, random)
    ra, dec, redshift = _even_sky(200 * _GALAXIES, 0.005, random)
    position = place.from_sky(ra, dec, redshift)
    cells = tuple(np.floor(position / grid.spacing).astype(int) % grid.cells)
    density = np.exp(_BIAS * delta[cells])
    distance = np.linalg.norm(position, axis=0)
    outward = (displacement[(slice(None), *cells)] * position).sum(axis=0) / distance
    redshift = place.redshift_at(distance + growth_rate(_COSMOLOGY, 0.1) * outward)
    density *= (redshift > _REDSHIFT[0]) & (redshift < _REDSHIFT[1])
    chosen = random.random(len(density)) < _GALAXIES * density / density.sum()
    randoms = _even_sky(_RANDOMS_EACH * _GALAXIES, 0.0, np.random.default_rng(0))  # the same for every seed
    names, count = ("ra", "dec", "z"), np.count_nonzero(chosen)
    galaxies = {
        "objid": 1237645879551000000 + np.flatnonzero(chosen),
        **dict(zip(names, (ra[chosen], dec[chosen], redshift[chosen]), strict=True)),
        "Mr": (-20.1 - random.gamma(1.5, 0.4, count)).astype(np.float32),
        "g-r": (0.78 + 0.05 * delta[cells][chosen] + random.normal(0, 0.1, count)).astype(np.float32),
    }
    units = {"ra": "deg", "dec": "deg", "Mr": "mag", "g-r": "mag"}
    for path, columns in zip(paths, [galaxies, dict(zip(names, randoms, strict=True))], strict=True):
        write_table(path, TableContents(columns, units, {}, {}, {}))


def _even_sky(count: int, margin: float, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """Make RA, Dec and redshift of points that fill the survey's volume, with a margin in redshift."""
    redshifts = np.linspace(_REDSHIFT[0] - margin, _REDSHIFT[1] + margin, 200)
    place = TableSpec("redshift", "ra,dec,z", cosmology=_COSMOLOGY)
    volumes = np.linalg.norm(place.from_sky(0 * redshifts, 0 * redshifts, redshifts), axis=0) ** 3
    south, north = np.sin(np.radians(_DEC))
    dec = np.degrees(np.arcsin(random.uniform(south, north, count)))
    redshift = np.interp(random.uniform(volumes[0], volumes[-1], count), volumes, redshifts)
    return random.uniform(*_RA, count), dec, redshift
