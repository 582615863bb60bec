"""What particles and masks must satisfy, wherever they come from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.inputs import Particles
from ..runtime import threads
from ..survey.filling import FilledRegion
from .config import Config

OVERHANG = 1e-4  # how far beyond a face a particle may lie, as a share of the box
_HEAVIEST_HALO = 1e16  # Msun
_SAMPLE = 2**18  # particles
_SCRAMBLE = np.uint32(2654435761)  # 2^32 over the golden ratio


def check_particles(
    particles: Particles, box: float, periodic: bool, whole: bool = True, slack: float = OVERHANG, remedy: str = ""
) -> None:
    """Refuse what cannot be gridded, and bring particles that lie just beyond a face inside. All values are finite.

    `whole` is false for a batch, or where other ranks hold the rest of the particles.
    """
    if len(particles) == 0:
        return
    ranges = [_range_of(column) for column in (*particles.position, particles.mass)]
    lightest, heaviest = ranges.pop()
    if lightest < 0:
        raise AvismError(f"a mass is negative ({lightest:g}); masses must be 0 or more")
    if heaviest == 0 and whole:
        raise AvismError("all masses are zero; give each particle a mass, or 1 to count them alike")

    low = min(low for low, _ in ranges)
    high = max(high for _, high in ranges)
    half = np.float32(box) / 2
    if max(-low, high) > box * (0.5 + slack):
        raise AvismError(
            f"positions run from {low:.6g} to {high:.6g}, outside the box of {-box / 2:.6g} to {box / 2:.6g} Mpc; "
            + (remedy or _likely_cause(low, high, box))
        )
    for column, (minimum, maximum) in zip(particles.position, ranges, strict=True):
        if minimum < -half or maximum >= half:
            _bring_inside(column, half, periodic)


def _range_of(column: Array) -> tuple[float, float]:
    """Give the minimum and the maximum. Each piece is still in the cache for its second pass."""
    ranges = threads.each(lambda part: (column[part].min(), column[part].max()), threads.spans(len(column), 2**18))
    return float(np.min(ranges)), float(np.max(ranges))


class BoxSample(NamedTuple):
    """What `require_whole_box` needs of some particles."""

    position: Array
    lightest: float
    heaviest: float

    @classmethod
    def of(cls, particles: Particles, parts: int = 1) -> "BoxSample":
        """Sample the particles, which are one of so many equal parts of a snapshot."""
        stride = -(-len(particles) * parts // _SAMPLE) or 1
        # One row of every `stride` is taken, at a scrambled place, so that the rows of a lattice form no planes.
        starts = np.arange(len(particles) // stride, dtype=np.uint32)
        places = (starts * starts * _SCRAMBLE >> 16).astype(np.int64) * stride >> 16
        rows = starts.astype(np.int64) * stride + places
        lightest, heaviest = _range_of(particles.mass) if len(particles) else (np.inf, 0.0)
        return cls(np.array([axis[rows] for axis in particles.position]), lightest, heaviest)


def require_whole_box(samples: Sequence[BoxSample], config: Config) -> None:
    """Refuse particles that would make a void of the space in which there are no data."""
    if config.survey or config.has_mesh or config.rules.avism_x:
        return
    as_avism_x = f"{Option('method', 'fortran')} runs them as avism.x does"
    require_no_ghosts(min(each.lightest for each in samples), max(each.heaviest for each in samples), f". {as_avism_x}")
    if found := FilledRegion(np.hstack([each.position for each in samples]), config.box).describe_empty_part():
        raise AvismError(
            f"{found}, and would count as void. If the positions are in Mpc/h, give them in Mpc. For a zoom or a "
            f"cut-out, `avism convert particles --open` masks the empty part. {as_avism_x}"
        )


def require_no_ghosts(lightest: float, heaviest: float, more_advice: str = "") -> None:
    if lightest < _HEAVIEST_HALO and heaviest > 100 * _HEAVIEST_HALO:
        raise AvismError(
            f"some particles have {heaviest:.3g} Msun and set the mean density, so all others would count as void; if "
            f"they mark the outside of a survey, leave them out, and use `avism convert survey`{more_advice}"
        )


def _bring_inside(column: Array, half: np.float32, periodic: bool) -> None:
    if periodic:
        column[column < -half] += 2 * half
        column[column >= half] -= 2 * half
    column.clip(-half, half, out=column)


def _likely_cause(low: float, high: float, box: float) -> str:
    if high - low > 100 * box:
        return "they look like kpc: convert them to comoving Mpc, centred on 0"
    if low >= -OVERHANG * box and high <= box * (1 + OVERHANG):
        return "they seem to run from 0 to L: subtract L/2 to centre them"
    if high - low <= box:
        return "centre them on 0"
    return "the box size may be too small, or in Mpc/h where it should be in Mpc"
