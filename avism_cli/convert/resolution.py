"""The method, the grid, the smoothing and the minimum radius that suit the tracers.

`unit` is the factor for every default length, as `unit_of_defaults` gives it.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option, Unstated
from ..model.grid import MAX_CELLS
from ..model.parameters import SMOOTHING, WIDTH_PER_SPACING, DensityScheme, Method, Scales, unit_of_defaults
from ..runfolder.config import PER_CELL_AND_NEIGHBOUR, Config, grid_warnings

log = logging.getLogger("avism")

COARSEST_GRID = 8  # cells along a side
_TRACERS_PER_CELL, _MAX_CELLS_FOR_CUBES = 0.17, 512  # for cubes: just enough for 16 neighbours to draw no warning
_CELLS_PER_SPACING, _MAX_CELLS_FOR_SPHERES = 3.6, 1024
_SMOOTHING_PER_SPACING = 0.8
# The Gaussian density has no finer detail than its width, and leaves less for the watershed to smooth.
_GAUSSIAN_CELLS_PER_SPACING, _GAUSSIAN_SMOOTHING_PER_SPACING = 2.7, 0.5


@dataclass(frozen=True)
class Choices:
    """What the user has given for the finder. None leaves the choice to avism."""

    method: Method | None = None
    density_scheme: DensityScheme | None = None
    cells: int | None = None
    scales: Scales = "mpc"
    given: Mapping[str, Any] = field(default_factory=dict)  # thresholds and the smoothing, by the config's names
    levels: int = 1

    def __post_init__(self) -> None:
        if self.levels < 1:
            raise AvismError(f"{Option('levels')} is {self.levels}; give 1, or more for sub-voids")
        config = Config(coarse_size=(COARSEST_GRID if self.cells is None else self.cells,) * 3, **self.given)
        replace(config, method=self.method or "avism", density_scheme=self.density_scheme or "sph").checked()

    def unit(self, config: Config) -> float:
        if self.scales == "mpc/h" and "hubble" in config.assumptions and not config.survey:
            raise Unstated(["hubble"], f", since {Option('scales', 'mpc/h')} uses it")
        return unit_of_defaults(self.scales, config.hubble)

    def with_method(self, config: Config, has_true_velocities: bool) -> Config:
        """Give the config the user's method and density scheme, or else the recommended ones."""
        config = replace(config, method=self.method or "isotropic")
        if not config.has_mesh:
            config = replace(config, max_level=self.levels - 1)
        is_gaussian = config.rules.spheres and not (has_true_velocities or config.has_mesh)
        config = replace(config, density_scheme=self.density_scheme or ("gaussian" if is_gaussian else "sph"))
        density = "" if config.has_mesh else f", with the {config.density_scheme} density"
        advice = "" if self.method else "; this is recommended, and --method avism is the method of the AVISM paper"
        log.info("the method is %s%s%s", config.method, density, advice)
        return config


def _with_scales(config: Config, choices: Choices) -> Config:
    """Take each default length and gradient in the unit of the defaults."""
    unit = choices.unit(config)
    if unit == 1:
        return config
    powers = {"min_radius": 1, "min_parent_radius": 1, "smoothing": 1, "gradient_threshold": -1}
    scaled = {name: getattr(config, name) * unit**power for name, power in powers.items() if name not in choices.given}
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in scaled.items())
    log.info("the defaults are fixed in Mpc/h, which in Mpc gives %s", listed or "no change")
    if not config.rules.spheres:
        log.warning(
            "with the method %s, the same structure in Mpc/h can give about a tenth more or fewer voids for another h; "
            "for a suite, use %s",
            *(config.method, Option("method", "isotropic")),
        )
    return replace(config, **scaled)


def cells_for(box: float, tracers_per_volume: float, config: Config, unit: float) -> int:
    """Choose the cells along a side.

    Cells are never smaller than 1 Mpc. Spheres need a few cells across the smoothing and across the spacing.
    """
    box, tracers_per_volume = box / unit, tracers_per_volume * unit**3
    spacing = 1 / np.cbrt(tracers_per_volume)
    if config.rules.spheres:
        per_spacing = _GAUSSIAN_CELLS_PER_SPACING if config.is_gaussian else _CELLS_PER_SPACING
        cell = max(spacing / per_spacing, min(spacing, min(SMOOTHING, box / 8) / 3))
        cells = min(box / cell, box, _MAX_CELLS_FOR_SPHERES)
    else:
        cells = min(box * np.cbrt(tracers_per_volume / _TRACERS_PER_CELL), box, _MAX_CELLS_FOR_CUBES)
    return max(COARSEST_GRID, int(cells) // 4 * 4)


def for_particles(config: Config, count: int, choices: Choices) -> Config:
    """Make the config for a simulation's particles. By default, the methods with cubes get one cell per particle."""
    per_volume = count / config.box**3
    cells = min(max(round(np.cbrt(count)), COARSEST_GRID), MAX_CELLS)
    if config.rules.spheres:
        cells = cells_for(config.box, per_volume, config, choices.unit(config))
    config = replace(config, coarse_size=(choices.cells or cells,) * 3).checked()
    return suited(config, per_volume, choices)


def for_grid(config: Config, cells: int, choices: Choices) -> Config:
    """Make the config for fields that have so many cells along a side."""
    config = replace(config, kind="grid", coarse_size=(cells,) * 3, input_size=(cells,) * 3)
    config = replace(config, min_level=1 - choices.levels).checked()
    config = _with_scales(choices.with_method(config, config.has_velocity), choices)
    if config.rules.spheres:
        config = _with_smoothing_in_range(config, choices.unit(config))
    return replace(config, **choices.given).checked()


def for_tracers(config: Config, count: int, filled: float, choices: Choices) -> Config:
    """Make the config for haloes or galaxies that fill this share of the box."""
    per_volume = count / config.box**3 / filled
    cells = choices.cells or cells_for(config.box, per_volume, config, choices.unit(config))
    config = replace(config, coarse_size=(cells,) * 3).checked()
    fewer = None if choices.cells else fewer_cells(config, count, 1.02 * filled)
    if fewer:
        config = replace(config, coarse_size=(fewer,) * 3)
    return suited(config, per_volume, choices)


def fewer_cells(config: Config, tracers: int, filled: float) -> int | None:
    """Give the cells that the tracers support, if the config has more than that."""
    if config.grids[0].cells <= COARSEST_GRID or not any(grid_warnings(replace(config, max_level=0), tracers, filled)):
        return None
    supported = np.cbrt(tracers / filled / (PER_CELL_AND_NEIGHBOUR * config.neighbours))
    return max(COARSEST_GRID, min(int(0.98 * supported), config.grids[0].cells - 1))


def suited(config: Config, tracers_per_volume: float, choices: Choices) -> Config:
    """Give the config the scales that its method needs for such tracers, and then those that the user has given."""
    config, unit = _with_scales(config, choices), choices.unit(config)
    spacing = float(1 / np.cbrt(tracers_per_volume))
    if config.is_gaussian:
        config = replace(config, density_width=_rounded(WIDTH_PER_SPACING * spacing, unit))
        log.info("the Gaussian density has a width of %.3g Mpc", config.density_width)
    if config.rules.spheres:
        scale = _rounded(_SMOOTHING_PER_SPACING * spacing, unit)
        smoothing = max(SMOOTHING * unit, scale)
        if config.is_gaussian:
            remaining = np.sqrt(max((SMOOTHING * unit) ** 2 - config.density_width**2, 0))
            smoothing = _rounded(max(_GAUSSIAN_SMOOTHING_PER_SPACING * spacing, remaining), unit)
        config = replace(config, smoothing=smoothing, min_radius=max(config.min_radius, scale))
        config = _with_smoothing_in_range(config, unit)
    config = replace(config, **choices.given).checked()
    if config.rules.spheres:
        log.info(
            "for tracers %.3g Mpc apart: cells of %.3g Mpc, a smoothing of %.3g Mpc, and a minimum radius of %.3g Mpc",
            *(spacing, config.grids[0].spacing, config.smoothing, config.min_radius),
        )
    return config


def _with_smoothing_in_range(config: Config, unit: float) -> Config:
    """Keep the smoothing above a cell, and below an eighth of the box."""
    above_cell = _rounded(1.01 * config.grids[0].spacing, unit)
    return replace(config, smoothing=min(max(config.smoothing, above_cell), config.box / 8))


def _rounded(length: float, unit: float) -> float:
    return unit * float(f"{length / unit:.3g}")
