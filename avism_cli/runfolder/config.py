"""The settings of a run, what follows from them, and the values that make sense."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np

from ..model.errors import AvismError
from ..model.grid import MAX_CELLS, MIN_CELLS, Grid
from ..model.parameters import (
    MIN_WIDTH_PER_SPACING,
    RULES,
    SMOOTHING,
    WIDTH_PER_SPACING,
    Cosmology,
    DensityScheme,
    Limits,
    Rules,
    Scheme,
    Schemes,
    StoredMethod,
    require_method,
)

Kind = Literal["masclet", "particles", "grid", "hdf5"]
Matter = Literal["all", "dark matter", "gas"]

MAX_SNAPSHOT = 99999
MAX_NEIGHBOURS = 10000
MAX_LEVEL = 30
PER_CELL, PER_CELL_AND_NEIGHBOUR = 0.1, 0.01  # the fewest particles for the methods that grow cubes
_CELLS_PER_SPACING = 8  # spheres need about four; beyond this, more cells only cost time


@dataclass(frozen=True)
class Config:
    """Every value of voids.dat, in its order. The defaults are what a layout that lacks a line stands for."""

    first: int = 1
    last: int = 1
    every: int = 1
    coarse_size: tuple[int, int, int] = (128, 128, 128)
    min_level: int = 0
    max_level: int = 0
    hubble: float = Cosmology.hubble
    omega_matter: float = Cosmology.omega_matter
    box: float = 100.0
    periodic: bool = False
    most_cubes: int = 5_000_000  # this, most_particles and masclet_sizes size avism.x's arrays and are not used
    centre_threshold: float = Limits.centre
    edge_threshold: float = Limits.edge
    gradient_threshold: float = Limits.gradient
    divergence_threshold: float = 0.0
    min_radius: float = Limits.min_radius
    min_parent_radius: float = Limits.min_parent_radius
    kind: Kind = "particles"
    input_size: tuple[int, int, int] = (128, 128, 128)
    files: int = 1
    part_type: int = 2
    dark_matter_mass: float = 0.0
    hdf5_reader: Literal["arepo", "flamingo"] = "arepo"
    survey: bool = False
    most_particles: int = 1_000_000
    has_velocity: bool = True
    velocity_scheme: Scheme = "sph"
    density_scheme: DensityScheme = "sph"
    neighbours: int = Schemes.neighbours
    write_cubes: bool = False
    masclet_sizes: tuple[int, int, int, int, int] = (1000, 10, 64, 64, 64)
    masclet_divergence: Matter = "all"
    masclet_density: Matter = "all"
    # These have no line of their own, and are set by name. Each default is the behaviour from before it existed.
    method: StoredMethod = "avism"
    smoothing: float = SMOOTHING
    map_records: bool = False
    no_map: bool = False
    total_matter: bool = False  # the particles are of several kinds, so the analyses weight them by their masses
    length_unit: Literal["auto", "mpc", "mpc/h", "kpc", "kpc/h"] = "auto"
    override_header: bool = False
    cosmic_mean: bool = False  # the weights of the randoms are masses at the cosmic mean, to which delta is relative
    density_width: float = 0.0  # of the Gaussian density in Mpc; 0 stands for 0.8 spacings
    # The options for which a converter has taken a default, because neither the user nor the file stated a value.
    assumed: str = ""

    @classmethod
    def of(cls, box: float, periodic: bool, cosmology: Cosmology, assumed: Iterable[str] = ()) -> "Config":
        return cls(
            hubble=float(cosmology.hubble),
            omega_matter=float(cosmology.omega_matter),
            box=float(box),
            periodic=bool(periodic),
            assumed=",".join(assumed),
        )

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Config":
        """Make the config from the settings of a run's record. A setting that they lack has its default."""
        values = {field.name: settings[field.name] for field in fields(cls) if field.name in settings}
        sizes: dict[str, Any] = {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values | sizes)

    @property
    def assumptions(self) -> list[str]:
        """The options that are `assumed`, but for an h or an Omega_m that the user has edited since."""
        edited = {"hubble": self.hubble != Config.hubble, "omega-matter": self.omega_matter != Config.omega_matter}
        return [option for option in self.assumed.split(",") if option and not edited.get(option)]

    @property
    def snapshots(self) -> range:
        return range(self.first, self.last + (1 if self.every > 0 else -1), self.every)

    @property
    def levels(self) -> range:
        return range(self.min_level, self.max_level + 1)

    @property
    def has_mesh(self) -> bool:
        return self.kind in ("masclet", "grid")

    @property
    def keeps_fields(self) -> bool:
        """Whether a later run can start from this run's fields. A uniform grid is as quick to read as a map."""
        return not self.no_map and self.kind != "grid"

    @property
    def grids(self) -> list[Grid]:
        """One for each level."""
        cells, at_level = (self.input_size[0], 0) if self.has_mesh else (self.coarse_size[0], self.min_level)
        return [Grid(int(cells * 2.0 ** (level - at_level)), self.box, self.periodic) for level in self.levels]

    @property
    def cosmology(self) -> Cosmology:
        return Cosmology(self.hubble, self.omega_matter)

    @property
    def thresholds(self) -> Limits:
        return Limits(
            self.centre_threshold,
            self.edge_threshold,
            self.gradient_threshold,
            self.divergence_threshold,
            self.min_radius,
            self.min_parent_radius,
        )

    @property
    def rules(self) -> Rules:
        return RULES[self.method]

    @property
    def meets_errors_of_avism_x(self) -> bool:
        """Whether the methods `avism` and `fortran` give different voids for this kind of input."""
        return self.survey or (self.periodic and self.schemes.density == "sph")

    @property
    def schemes(self) -> Schemes:
        """What is taken from particles, and how."""
        density, velocity = self.kind != "grid", self.kind != "grid" and self.has_velocity
        if self.kind == "masclet":
            density, velocity = self.masclet_density != "gas", self.masclet_divergence != "gas"
        if self.density_scheme == "gaussian":
            return Schemes("tsc" if density else None, "tsc" if velocity else None, self.neighbours)
        return Schemes(
            self.density_scheme if density else None, self.velocity_scheme if velocity else None, self.neighbours
        )

    @property
    def is_gaussian(self) -> bool:
        return self.density_scheme == "gaussian" and (self.schemes.density or self.schemes.velocity) is not None

    def spacing_of(self, particles: int, filled: float) -> float:
        """Give the mean spacing in Mpc of so many particles in this share of the box."""
        return float(self.box * np.cbrt(filled / max(particles, 1)))

    def width_for(self, particles: int, filled: float) -> float:
        """Give the width of the Gaussian density in Mpc, or 0 for another scheme."""
        if not self.is_gaussian:
            return 0.0
        return self.density_width or WIDTH_PER_SPACING * self.spacing_of(particles, filled)

    def batches(self, particles: int) -> int:
        """Count the batches in which one process reads so many particles. Only TSC can do with a part at a time."""
        whole = self.schemes.uses_sph or self.has_mesh or (self.survey and not self.is_gaussian)
        return 1 if whole else -(-particles // self.grids[-1].batch)

    def checked(self) -> "Config":
        """Return this config if it is valid. Use this for settings that come from arguments and not from a file."""
        require_method(self.method)
        for name, expected in self.faults():
            raise AvismError(f"expected {expected}, but found {getattr(self, name)}")
        return self

    def faults(self) -> Iterator[tuple[str, str]]:
        """List each setting that cannot work, and what is expected of it. Settings that the input does not use pass."""
        if self.density_scheme not in get_args(DensityScheme):
            raise AvismError(f"there is no density scheme {self.density_scheme!r}; choose sph, gaussian or tsc")
        if self.every == 0:
            yield "every", "a step between snapshots that is not 0"
        elif not (self.snapshots and 0 <= min(self.first, self.last) <= max(self.first, self.last) <= MAX_SNAPSHOT):
            yield "first", f"snapshots from 0 to {MAX_SNAPSHOT}, with a step that leads from the first to the last"
        yield from self._grid_faults()
        if not 0 < self.hubble < 10:
            yield "hubble", "h = H0 / (100 km/s/Mpc), such as 0.678"
        if not 0 < self.omega_matter < 10:
            yield "omega_matter", "a positive Omega_m, such as 0.31"
        if not 1e-3 <= self.box <= 1e7:
            yield "box", "a box size from 0.001 to 1e7 Mpc"
        for name in ("min_radius", "min_parent_radius"):
            if getattr(self, name) < 0:
                yield name, "a radius that is not negative"
        if not 0 < self.smoothing <= 1e7:
            yield "smoothing", "a smoothing above 0, in comoving Mpc"
        if self.is_gaussian and not 0 <= self.density_width <= self.box:
            yield "density_width", "a width from 0 to the side of the box, in comoving Mpc"
        if self.survey and self.periodic:
            yield "survey", "survey 0 in a periodic box: a survey cannot be periodic, and 1 turns the survey on"
        if self.kind == "hdf5" and self.files < 0:
            yield "files", "the files per snapshot, or 0 to go by each header"
        if self.kind == "hdf5" and self.part_type not in (1, 2):
            yield "part_type", "part type 1 (gas) or 2 (dark matter)"
        if self.schemes.uses_sph and not 2 <= self.neighbours <= MAX_NEIGHBOURS:
            yield "neighbours", f"from 2 to {MAX_NEIGHBOURS} neighbours"

    def ignores(self, name: str) -> bool:
        """Say whether a setting can have no effect on this run."""
        used_if = {
            "coarse_size": not self.has_mesh,
            "input_size": self.has_mesh,
            "neighbours": self.schemes.uses_sph,
            "density_scheme": self.schemes.density is not None,
            "velocity_scheme": self.schemes.velocity is not None and not self.is_gaussian,
            "density_width": self.is_gaussian,
            "smoothing": self.rules.splits,
            "min_parent_radius": len(self.levels) > 1,
            **dict.fromkeys(
                ("files", "part_type", "dark_matter_mass", "hdf5_reader", "length_unit", "override_header"),
                self.kind == "hdf5",
            ),
            **dict.fromkeys(("masclet_divergence", "masclet_density"), self.kind == "masclet"),
            **dict.fromkeys(("most_cubes", "most_particles", "masclet_sizes"), False),
        }
        return not used_if.get(name, True)

    def _grid_faults(self) -> Iterator[tuple[str, str]]:
        name, size = ("input_size", self.input_size) if self.has_mesh else ("coarse_size", self.coarse_size)
        largest = 8 * MAX_CELLS if self.has_mesh else MAX_CELLS
        if len(set(size)) > 1:
            yield name, "a cubic grid, with NX, NY and NZ equal"
        elif not MIN_CELLS <= size[0] <= largest:
            yield name, f"a grid of {MIN_CELLS} to {MAX_CELLS} cells a side"
        elif not -MAX_LEVEL <= self.min_level <= self.max_level <= MAX_LEVEL:
            yield "min_level", f"the lowest level and then the highest, within +-{MAX_LEVEL}"
        elif self.kind == "grid" and self.max_level > 0:
            yield "max_level", "levels of 0 or below, since a uniform grid cannot be refined"
        elif self.has_mesh and size[0] % 2 ** max(-self.min_level, 0):
            yield "min_level", f"a lowest level at which the input's {size[0]} cells a side divide evenly"
        elif self.grids[0].cells < MIN_CELLS or self.grids[-1].cells > MAX_CELLS:
            cells = f"{self.grids[0].cells} to {self.grids[-1].cells}"
            yield "max_level", f"levels whose grids have {MIN_CELLS} to {MAX_CELLS} cells a side, not {cells}"


def config_warnings(config: Config, particles: int, filled: float) -> Iterator[str]:
    """Name the settings that can be run, but do not suit the input. `filled` is the mask's share of the box."""
    yield from grid_warnings(config, particles, filled)
    dx, width = float(config.grids[0].dx), config.width_for(particles, filled)
    if 0 < width < dx / 2:
        yield f"the Gaussian of {width:.3g} Mpc is below half a cell, so the density is that of TSC; set more cells"
    if 0 < width < MIN_WIDTH_PER_SPACING * config.spacing_of(particles, filled):
        yield (
            f"the tracers are {config.spacing_of(particles, filled):.3g} Mpc apart, which is too sparse for a "
            f"Gaussian of {width:.3g} Mpc; set a greater density_width, or 0 for {WIDTH_PER_SPACING} spacings"
        )
    if config.total_matter and config.schemes.velocity == "tsc":
        yield (
            "TSC counts the velocity of every particle alike, so light and fast ones such as neutrinos make the "
            "divergence noisy; set velocity_scheme to sph, which weights them by mass"
        )
    if config.no_map and config.has_mesh:
        yield (
            "the cells of a grid are kept only in the map, so `spheres` and `correlate` will need a table of tracers "
            "or be refused; leave out --no-map if you want them"
        )
    if config.rules.splits and config.smoothing < dx:
        yield (
            f"the smoothing of {config.smoothing:g} Mpc is below a cell of {dx:.3g} Mpc, so the voids depend on the "
            "grid; set more cells or a greater smoothing"
        )
    if config.rules.splits and config.smoothing > config.box / 8:
        yield (
            f"the smoothing of {config.smoothing:g} Mpc is over an eighth of the box, which leaves few basins; "
            "set a smaller one"
        )


def grid_warnings(config: Config, particles: int, filled: float) -> Iterator[str]:
    for number, grid in zip(config.levels, config.grids, strict=True) if particles else ():
        per_cell = particles / (filled * grid.cells**3)
        if config.rules.spheres:
            cells = 1 / np.cbrt(per_cell)
            if cells > _CELLS_PER_SPACING:
                yield f"level {number} has {cells:.0f} cells from one particle to the next; about four are enough"
            continue
        if per_cell < PER_CELL:
            yield f"level {number} has {per_cell:.2g} particles per cell, below {PER_CELL}; fewer cells would do"
        if config.schemes.uses_sph and per_cell / config.neighbours < PER_CELL_AND_NEIGHBOUR:
            yield (
                f"level {number} has {per_cell / config.neighbours:.2g} particles per cell and neighbour, below "
                f"{PER_CELL_AND_NEIGHBOUR}; the fields are smoothed over many cells"
            )
