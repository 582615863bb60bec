"""The mock test of Monllor-Berbegal et al. 2025: known ellipsoidal voids in a uniform background."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..model.catalogue import Ellipsoid
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..model.units import public
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import Config
from ..runfolder.contents import require_room, write_folder
from ..sources.files import StrPath

_BOX, _CELLS, _PARTICLES, _VOIDS = 147.5, 128, 1_000_000, 50
_SMALLEST, _LARGEST = 12.0, 50.0  # major semi-axes in Mpc
_INSIDE, _SHELL = 0.1, 1.5  # mean 1 + delta
_OUTER = 1.1  # the shell's outer edge, in units of the void's size
_PER_VOLUME = _PARTICLES / _BOX**3


@public()
def make_mock(folder: StrPath, *, seed: int = 0, overwrite: bool = False) -> Path:
    """Write the run folder of the mock test, which has 50 known voids. They are listed in input_data/mock_truth.json.

    Parameters
    ----------
    folder : path
        The run folder to write.
    seed : int
        The seed of the random numbers.
    overwrite : bool
        Replace the inputs of an existing run folder.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> levels = avism_cli.run(avism_cli.make_mock("test"))
    """
    require_room(Path(folder), overwrite)
    random = np.random.default_rng(seed)
    voids = _place_voids(random)
    parts = [_fill_void(void, random) for void in voids]
    parts.append(_background(voids, _PARTICLES - sum(len(part) for part in parts), random))
    mass = np.full(_PARTICLES, Cosmology().background_density / _PER_VOLUME)

    config = replace(Config.of(_BOX, False, Cosmology()), centre_threshold=-0.8, coarse_size=(_CELLS,) * 3)
    truth = [{name: values.tolist() for name, values in vars(void).items()} for void in voids]
    contents = {
        layout.CONFIG: files.config_file(config),
        layout.particles(): files.particle_file([*np.concatenate(parts).T, mass], 0.0),
        layout.MOCK_TRUTH: files.text(json.dumps({"format": 1, "seed": seed, "voids": truth}, indent=1) + "\n"),
    }
    return write_folder(Path(folder), contents, overwrite)


def _place_voids(random: np.random.Generator) -> list[Ellipsoid]:
    """Largest first, with sizes drawn from a^-4. A void that finds no room shrinks, which favours the small further."""
    while True:
        voids: list[Ellipsoid] = []
        for size in np.sort(random.uniform(_LARGEST**-3, _SMALLEST**-3, _VOIDS)) ** (-1 / 3):
            tries = (_random_void(max(size * 0.995 ** (attempt // 4), _SMALLEST), random) for attempt in range(5000))
            void = next((void for void in tries if _apart(void, voids)), None)
            if void is None:
                break
            voids.append(void)
        else:
            return voids


def _random_void(major: float, random: np.random.Generator) -> Ellipsoid:
    middle = random.uniform(0.75, 1)
    semi_axes = major * np.array([1, middle, random.uniform(0.6, middle)])
    directions = np.linalg.qr(random.normal(size=(3, 3)))[0].T
    room = _BOX / 2 - _OUTER * np.linalg.norm(semi_axes[:, None] * directions, axis=0)
    return Ellipsoid(random.uniform(-room, room), semi_axes, directions)


def _apart(void: Ellipsoid, others: list[Ellipsoid]) -> bool:
    """Two ellipsoids with shells are apart if the contact function of Perram and Wertheim exceeds 1 anywhere."""

    def spread(shape: Ellipsoid) -> Array:
        return shape.directions.T @ np.diag((_OUTER * shape.semi_axes) ** 2) @ shape.directions

    share = np.linspace(0.05, 0.95, 19)
    for other in others:
        offset = other.centre - void.centre
        if offset @ offset < (_OUTER * (void.semi_axes[0] + other.semi_axes[0])) ** 2:
            blend = (1 - share[:, None, None]) * spread(void) + share[:, None, None] * spread(other)
            if (share * (1 - share) * (np.linalg.inv(blend) @ offset @ offset)).max() <= 1:
                return False
    return True


def _fill_void(void: Ellipsoid, random: np.random.Generator) -> Array:
    """Give rows of position and velocity. The particles are drawn in a sphere, which is then squeezed."""
    expected = _PER_VOLUME * 4 / 3 * np.pi * void.semi_axes.prod()
    inside, shell = round(_INSIDE * expected), round(_SHELL * (_OUTER**3 - 1) * expected)
    grid = np.linspace(0, 1, 1001)
    x = np.interp(random.random(inside), grid**3.08 * np.exp(grid**1.29 - 1), grid)
    speed = np.append(800 * x * (2 - 0.75 * x), np.zeros(shell))
    x = np.append(x, np.cbrt(random.uniform(1, _OUTER**3, shell)))
    direction = random.normal(size=(len(x), 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    position = void.centre + (x[:, None] * direction * void.semi_axes) @ void.directions
    return np.hstack([position, (speed[:, None] * direction) @ void.directions])


def _background(voids: list[Ellipsoid], count: int, random: np.random.Generator) -> Array:
    position = np.empty((0, 3))
    while len(position) < count:
        drawn = random.uniform(-_BOX / 2, _BOX / 2, (count // 2, 3))
        free = np.ones(len(drawn), bool)
        for void in voids:
            near = np.flatnonzero(np.abs(drawn[:, 0] - void.centre[0]) < _OUTER * void.semi_axes[0])
            free[near] &= void.depth(drawn[near]) > _OUTER
        position = np.concatenate([position, drawn[free]])
    return np.hstack([position[:count], random.uniform(-50, 50, (count, 3))])
