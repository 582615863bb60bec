"""Copying snapshots into binary particles or grids, which avism.x can run too, and checking each as a whole."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..model.cosmology import CRITICAL_DENSITY, velocity_per_displacement
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import Config
from ..runfolder.contents import Content, write_folder
from ..runtime import memory, threads
from ..sources.metadata import Metadata, settled
from ..sources.records import as_float32, frame_record
from ..sources.snapshots.snapshot import GAS, MATTER, Batch, OpenSnapshot, kind_name
from ..survey.filling import FilledRegion

log = logging.getLogger("avism")

_SAMPLE = 2**16  # particles
_LINEAR = 0.15  # the largest amplitude of a wave for which linear theory is trusted
_USUAL_FLOW, _POSSIBLE_FLOW = (0.7, 1.4), (0.2, 5.0)  # as a share of linear theory's
_POSSIBLE_MASS = (1e-4, 1.2)  # as a share of Omega_m; a subsample has only a part of the mass
_READ_WHOLE, _PIECE = 2**24, 2**20  # particles
_SINGLE_ROWS, _KEPT = 8192, 2**17

_SPILL = 0.05  # of the box: how far beyond a periodic face a code may leave a particle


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
    total = snapshot.particles
    box = snapshot.box / snapshot.factor(snapshot.units.length)
    parts = []
    whole = total <= _READ_WHOLE
    every = total // _KEPT + 1
    random = np.random.default_rng(0)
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


def config_for_copies(series: Sequence[OpenSnapshot], kind: int, given: Metadata) -> Config:
    """Give the box and the universe of the snapshots. `given` holds the user's options, which must agree with them."""
    first = series[0]
    _require_series(series)
    hubble = settled("h", given.hubble, first.cosmology.hubble, "hubble")
    omega_matter = settled("Omega_m", given.omega_matter, first.cosmology.omega_matter, "omega-matter")
    if given.box is not None or given.box_unit is not None:
        raise AvismError(
            f"the data state a box of {first.box:.6g} Mpc; leave {Option('box')} and {Option('length-unit')} out"
        )
    config = replace(
        Config.of(float(f"{first.box:.8g}"), True, Cosmology(hubble, omega_matter)),
        has_velocity=True,
        total_matter=kind == MATTER,
    )
    if not first.base_cells:
        config = replace(config, most_particles=max(each.particles for each in series))
    return config.checked()


def write_copies(folder: Path, config: Config, series: dict[int, OpenSnapshot], kind: int, overwrite: bool) -> Path:
    contents: dict[str, Content] = {}
    for number, snapshot in series.items():
        if snapshot.base_cells:
            cells = config.input_size[0]
            memory.require(44 * cells**3, f"a grid of {cells} cells a side", f"give fewer {Option('cells')}")
            contents[layout.grid(number)] = partial(_write_grid, snapshot, cells)
        else:
            contents[layout.particles(number)] = partial(_write_particles, snapshot, kind)
    contents[layout.CONFIG] = files.config_file(config)
    return write_folder(folder, contents, overwrite, [file for each in series.values() for file in each.files])


def _require_series(series: Sequence[OpenSnapshot]) -> None:
    first = series[0]
    for index, other in enumerate(series[1:], 1):
        for name, own, wanted in [
            ("box in Mpc", other.box, first.box),
            ("h", other.cosmology.hubble, first.cosmology.hubble),
            ("Omega_m", other.cosmology.omega_matter, first.cosmology.omega_matter),
        ]:
            if not math.isclose(own, wanted, rel_tol=1e-4):
                raise AvismError(
                    f"{other.path}: its {name} is {own:.6g}, but that of {first.path} is {wanted:.6g}; "
                    "convert each into a folder of its own"
                )
        earlier = series[index - 1]
        if other.redshift == earlier.redshift:
            raise AvismError(f"{other.path}: has the same redshift as {earlier.path}; name only one of them")


def _checked_batches(snapshot: OpenSnapshot, kind: int) -> Iterator[Batch]:
    """Yield the batches, with positions from -L/2 to L/2. The snapshot as a whole is checked after the last."""
    check, box = SnapshotCheck(snapshot, kind), snapshot.box
    with reading(snapshot.path):
        kinds = dict.fromkeys(part.kind for part in snapshot.parts)
        for own, batch in ((each, batch) for each in kinds for batch in snapshot.batches(each)):
            if len(batch.mass) == 0:
                continue
            for name, values in (("position", batch.position), ("velocity", batch.velocity), ("mass", batch.mass)):
                if not np.isfinite(values).all():
                    raise AvismError(f"a {name} is not finite; copy the snapshot again")
            if batch.mass.min() < 0:
                raise AvismError(f"a mass of the {kind_name(own)} is negative; give {Option('part-type', 'dm')}")
            position = np.subtract(batch.position, 0 if snapshot.centred else box / 2, order="C")
            reach = np.abs(position).max() / box
            if reach > 0.5 + _SPILL:
                raise AvismError(f"positions lie {reach:.3g} box sides from the centre; check the box in the header")
            position[position < -box / 2] += box
            position[position >= box / 2] -= box
            centred = batch._replace(position=position)
            check.add(centred, own)
            yield centred
        check.conclude()


def _write_particles(snapshot: OpenSnapshot, kind: int, file: BinaryIO) -> None:
    """Write a particle file.

    The seven records are laid out first, and each batch is then written into its place in every record.
    """
    count, written = snapshot.particles, 0
    files.particle_header(count, max(snapshot.redshift, 0.0))(file)
    file.flush()
    records = [frame_record(file, file.tell(), 4 * count)]
    while len(records) < 7:
        records.append(frame_record(file, records[-1].end, 4 * count))
    for batch in _checked_batches(snapshot, kind):
        columns = as_float32(np.vstack([batch.position, batch.velocity, batch.mass]), "a particle's value")
        if written + len(batch.mass) <= count:  # the check of the whole snapshot refuses a surplus
            for record, column in zip(records, columns, strict=True):
                record.write_from(file, 4 * written, np.ascontiguousarray(column))
        written += len(batch.mass)


def _write_grid(snapshot: OpenSnapshot, cells: int, file: BinaryIO) -> None:
    """Write a grid file. A cell's velocity is its momentum over its mass."""
    from ..gridding.mesh import add_cells  # which loads LLVM, as the conversion of particles does not

    sums = np.zeros((4, cells, cells, cells))
    for batch in _checked_batches(snapshot, GAS):
        amounts = np.vstack([batch.mass, batch.mass * batch.velocity])
        add_cells(sums, batch.position / snapshot.box + 0.5, np.asarray(batch.width) / snapshot.box, amounts)
    mass, *momenta = sums
    for momentum in momenta:
        np.divide(momentum, mass, out=momentum, where=mass > 0)
    mass /= mass.mean()
    mass -= 1
    files.grid_file(list(sums), max(snapshot.redshift, 0.0))(file)
