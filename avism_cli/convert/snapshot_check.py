"""Checks of a snapshot as a whole: its mass, its velocities, and whether its particles fill the periodic box."""

import logging
import math
from collections import defaultdict

import numpy as np

from ..model.background import CRITICAL_DENSITY, velocity_per_displacement
from ..model.errors import AvismError
from ..model.grid import Array
from ..runtime import threads
from ..selection.filling import FilledRegion
from ..snapshots.snapshot import MATTER, Batch, OpenSnapshot, kind_name

log = logging.getLogger("avism")

_SAMPLE = 2**16  # particles
_LINEAR = 0.15  # the largest amplitude of a wave for which linear theory is trusted
_USUAL_FLOW, _POSSIBLE_FLOW = (0.7, 1.4), (0.2, 5.0)  # as a share of linear theory's
_POSSIBLE_MASS = (1e-4, 1.2)  # as a share of Omega_m; a subsample has only a part of the mass
_READ_WHOLE, _PIECE = 2**24, 2**20  # particles
_SINGLE_ROWS, _KEPT = 8192, 2**17


class SnapshotCheck:
    """The total mass, the part of the box that is filled, and the longest wave along each axis.

    By the continuity equation, a linear wave of density has a known wave of momentum. Their ratio shows a wrong unit of
    length or velocity, or a wrong power of the scale factor.
    """

    def __init__(self, snapshot: OpenSnapshot, kind: int) -> None:
        self._snapshot, self._kind = snapshot, kind
        self._count, self._mass, self._mass_squares, self._volume = 0, 0.0, 0.0, 0.0
        self._density, self._momentum = np.zeros(3, complex), np.zeros(3, complex)
        self._mass_of: dict[int, float] = defaultdict(float)
        self._sample: list[Array] = []
        self._random = np.random.default_rng(0)

    def add(self, batch: Batch, kind: int) -> None:
        """Take note of a batch of one of the joined kinds. Its positions are centred on 0."""
        snapshot = self._snapshot
        self._count += len(batch.mass)
        self._mass += batch.mass.sum()
        self._mass_of[kind] += batch.mass.sum()
        if batch.width is None:
            self._mass_squares += batch.mass @ batch.mass
            chosen = self._random.random(len(batch.mass)) * snapshot.particles < _SAMPLE
            self._sample.append(batch.position[:, chosen] / snapshot.box)
        else:
            self._volume += (batch.width**3).sum()
        for axis in range(3):
            phase = (batch.position[axis] * (2 * np.pi / snapshot.box)).astype(np.float32)
            wave = batch.mass * (np.cos(phase) - 1j * np.sin(phase))
            self._density[axis] += wave.sum()
            self._momentum[axis] += (wave * batch.velocity[axis]).sum()

    def conclude(self) -> None:
        snapshot, what = self._snapshot, kind_name(self._kind)
        self._require_whole_box()
        if not self._mass > 0:
            raise AvismError(f"the {what} has no mass; check the snapshot's masses")
        cosmology = snapshot.cosmology
        omega = self._mass / snapshot.box**3 / (CRITICAL_DENSITY * cosmology.hubble**2)
        found = f"{snapshot.path}: the {what} has Omega = {omega:.3g}"
        if self._kind == MATTER:
            shares = (f"{kind_name(kind)} {omega * mass / self._mass:.4g}" for kind, mass in self._mass_of.items())
            found += f" ({', '.join(shares)})"
        remedy = (
            "so a unit is wrong; correct it in the snapshot's header or its parameter file, or give the values to "
            "`avism convert particles` or `avism convert grid`"
        )
        if not _POSSIBLE_MASS[0] < omega / cosmology.omega_matter < _POSSIBLE_MASS[1]:
            raise AvismError(f"{found}, but Omega_m is {cosmology.omega_matter:.3g}, {remedy}")
        log.info("%s", found)
        flow = self._flow_over_theory()
        if flow is None:
            return
        found = f"{snapshot.path}: the longest waves have {flow:.2f} times the velocity of linear theory"
        if not _POSSIBLE_FLOW[0] < flow < _POSSIBLE_FLOW[1]:
            raise AvismError(f"{found}, {remedy}")
        if _USUAL_FLOW[0] < flow < _USUAL_FLOW[1]:
            log.info("%s", found)
        else:
            log.warning("%s; unless gravity is modified or the box is small, check the unit of velocity", found)

    def _require_whole_box(self) -> None:
        snapshot = self._snapshot
        if snapshot.base_cells:
            share = self._volume / snapshot.box**3
            if not math.isclose(share, 1, rel_tol=1e-4):
                raise AvismError(f"the cells fill {share:.2%} of the box; copy all files, and load the whole domain")
            return
        snapshot.require_all(self._count)
        _require_filled(np.hstack(self._sample), snapshot.box)

    def _flow_over_theory(self) -> float | None:
        """Give the waves' velocity over linear theory's. It is None if they are not linear, or could be shot noise."""
        density, momentum = self._density / self._mass, self._momentum / self._mass
        power = float(np.mean(np.abs(density) ** 2))
        if not 10 * self._mass_squares / self._mass**2 + 1e-10 < power < _LINEAR**2:
            return None
        rate = velocity_per_displacement(self._snapshot.cosmology, self._snapshot.redshift)
        convergence = -2j * np.pi / self._snapshot.box * momentum
        return float(np.mean(convergence * density.conj()).real / power / rate)


def require_whole_box(snapshot: OpenSnapshot) -> None:
    _require_filled(_sample(snapshot), snapshot.box)


def _require_filled(sample: Array, box: float) -> None:
    """Refuse particles that leave a part of the box empty. `sample` has positions (3, n) from -1/2 to 1/2."""
    if empty := FilledRegion(sample * box, box).describe_empty_part():
        raise AvismError(
            f"{empty}, as in a zoom or a cut-out, and that would count as void; "
            "`avism convert particles` takes the same files, and masks the empty part"
        )


def _sample(snapshot: OpenSnapshot) -> Array:
    """Measure positions (3, n) in a box of side 1. Files are sorted by position, so all their rows are sampled."""
    total, box, parts = snapshot.particles, snapshot.box / snapshot.factor(snapshot.units.length), []
    whole, every, random = total <= _READ_WHOLE, total // _KEPT + 1, np.random.default_rng(0)
    for part in snapshot.parts:
        starts = np.unique(random.integers(0, part.particles, _SINGLE_ROWS * part.particles // total + 1)).tolist()
        pieces = threads.spans(part.particles, _PIECE) if whole else [slice(start, start + 1) for start in starts]
        with part.open() as (block,):
            for piece in pieces:
                rows = block.position[piece]
                rows = rows[random.permutation(len(rows))[::every]]
                parts.append(rows / (2.0 ** (8 * rows.itemsize) if rows.dtype.kind == "u" else box))
    position = np.concatenate(parts).T - 0.5
    return position[:, np.isfinite(position).all(axis=0)]
