"""Moving tracers from redshift space to real space by linear theory.

With psi the displacement of matter, b the bias and f the growth rate, a tracer appears f (psi . n) n from its place,
along the line of sight n. Its smoothed density contrast is then -b div psi - f div((psi . n) n). For a fixed n that is
one division of Fourier modes. For a radial n, the second term is taken from the last solution, until that is steady.
"""

import logging
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..model.errors import LEAVE_IT_OUT, AvismError, Option
from ..model.grid import Array
from ..model.parameters import Cosmology, DarkEnergy
from ..runtime import memory
from ..sources.tracers import Tracers
from .sky import LineOfSight

log = logging.getLogger("avism")


Aim = Literal["positions", "isotropy"]

# A smoothing is the sum in quadrature of a length in Mpc, below which linear theory fails, and of a share of the
# tracers' spacing, below which shot noise dominates. The smoothing that puts each tracer nearest to its true place
# removes too little of the outflow from voids. The one that makes stacked voids isotropic adds noise to each tracer's
# place.
_SMOOTHINGS = {"positions": (9.5, 0.84), "isotropy": (4.0, 0.453)}
_FOR_VELOCITIES = 0.63  # of the smoothing; with the whole of it they hardly help the finder
_CELLS_PER_SMOOTHING, _MIN_CELLS = 1.1, 16
_PADDING, _MAX_PADDING = 0.25, 500.0  # of the longest side, and in Mpc


@dataclass(frozen=True)
class Reconstruction:
    """The bias and the smoothing that the user has given for a reconstruction."""

    bias: float
    smoothing: float | None  # in Mpc; None until it follows from the aim and the tracers' spacing
    with_velocities: bool
    dark_energy: DarkEnergy = field(default_factory=DarkEnergy)
    aim: str = "given"
    unit: float = 1.0  # the factor for every default length

    @classmethod
    def of(cls, bias: float | None, smoothing: float | Aim | None, with_velocities: bool) -> "Reconstruction | None":
        """Read the options. A bias implies a reconstruction. The result is None if none is wanted."""
        if not (with_velocities or bias is not None):
            if smoothing is not None:
                raise AvismError(
                    f"{Option('reconstruction-smoothing')} is for a reconstruction; give {Option('bias')}, or "
                    f"{LEAVE_IT_OUT}"
                )
            return None
        if bias is None or not 0.1 <= bias <= 100:
            raise AvismError(f"a reconstruction needs the tracers' linear bias; give {Option('bias')}, such as 1.2")
        if smoothing is None or smoothing in _SMOOTHINGS:
            return cls(bias, None, with_velocities, aim=str(smoothing or "isotropy"))
        if isinstance(smoothing, str) or not 0 < smoothing < 1000:
            raise AvismError(
                f"the reconstruction's smoothing is {smoothing!r}; give positions, isotropy, or some Mpc such as 15"
            )
        return cls(bias, smoothing, with_velocities)

    def for_spacing(self, spacing: float, unit: float = 1.0) -> "Reconstruction":
        """Choose the smoothing for tracers that are so many Mpc apart, unless the user has given one."""
        if self.smoothing is not None:
            return replace(self, unit=unit)
        length, share = _SMOOTHINGS[self.aim]
        smoothing = unit * float(f"{np.hypot(length, share * spacing / unit):.3g}")
        log.info("--reconstruction-smoothing %s is %.3g Mpc for tracers %.3g Mpc apart", self.aim, smoothing, spacing)
        return replace(self, smoothing=smoothing, unit=unit)


@dataclass(frozen=True)
class ReconstructionSettings:
    """The values that a reconstruction has used."""

    bias: float
    growth: float  # the growth rate
    smoothing: float
    aim: str  # of the smoothing, or "given"


@dataclass(frozen=True)
class Reconstructed:
    sight: LineOfSight
    shifts: Array  # [x, y, z]: how far along the line of sight things appear from their places
    velocity: Array | None  # (3, n), in km/s
    applied: ReconstructionSettings


def reconstruct(
    tracers: Tracers,
    randoms: Tracers | None,
    sight: LineOfSight,
    asked: Reconstruction,
    cosmology: Cosmology,
    redshift: float,
) -> Reconstructed:
    """Solve for the displacement of the tracers. A periodic box needs no randoms.

    Beside randoms, the weight of every point is the volume in Mpc^3 that it stands for at the mean density.
    """
    from scipy.fft import next_fast_len

    from .solver import BYTES_PER_CELL, Solver  # which loads LLVM, as most conversions need not

    assert asked.smoothing is not None
    if not sight.periodic:
        positions = [each.position for each in (tracers, randoms) if each is not None]
        reach = np.max([np.maximum(each.max(axis=1), -each.min(axis=1)) for each in positions], axis=0)
        sides = 2 * reach + min(_PADDING * 2 * reach.max(), _MAX_PADDING * asked.unit)
        sight = replace(sight, box=float(sides.max()), sides=tuple(sides.tolist()))
    if randoms is None:
        tracers = tracers.with_total(sight.extent.prod())
    finest = asked.smoothing * (_FOR_VELOCITIES if asked.with_velocities else 1)
    wanted = np.maximum(_CELLS_PER_SMOOTHING * sight.extent / finest, _MIN_CELLS)
    memory.require(
        BYTES_PER_CELL * wanted.prod(), "the reconstruction", f"give a greater {Option('reconstruction-smoothing')}"
    )
    shape = tuple(next_fast_len(int(cells), real=True) for cells in wanted)
    expansion = cosmology.omega_matter * (1 + redshift) ** 3 + 1 - cosmology.omega_matter
    expansion += (1 - cosmology.omega_matter) * (asked.dark_energy.density(redshift) - 1)
    growth = (cosmology.omega_matter * (1 + redshift) ** 3 / expansion) ** asked.dark_energy.growth_index
    log.info(
        "reconstructing on %d x %d x %d cells, with a growth rate of %.3f and a smoothing of %g Mpc",
        *(*shape, growth, asked.smoothing),
    )
    solver = Solver(sight, shape, growth / asked.bias)

    def solution(smoothing: float) -> Array:
        return solver.real_space(solver.smoothed(solver.contrast(tracers, randoms), smoothing))

    shifts = solver.along_sight(solution(asked.smoothing))
    shifts *= np.float32(growth / asked.bias)
    velocity = None
    if asked.with_velocities:
        modes = solution(finest)
        per_mpc = 100 * cosmology.hubble * np.sqrt(expansion) / (1 + redshift) * growth / asked.bias
        moved = sight.moved(tracers.position, shifts)
        velocity = per_mpc * np.array([sight.sample(solver.displacement(modes, axis), moved) for axis in range(3)])
    applied = ReconstructionSettings(float(asked.bias), float(growth), float(asked.smoothing), asked.aim)
    return Reconstructed(sight, shifts, velocity, applied)
