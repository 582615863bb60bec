"""A run folder with copies of the snapshots as binary particles or grids, which avism.x can run too."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..config.settings import Config
from ..folder import layout
from ..formats.metadata import Metadata, settled
from ..formats.records import frame_record
from ..model.errors import AvismError, Option, reading
from ..model.parameters import Cosmology
from ..readers.floats import as_float32
from ..runtime import memory
from ..snapshots.snapshot import GAS, MATTER, Batch, OpenSnapshot, kind_name
from . import contents as files
from .contents import Content, write_folder
from .snapshot_check import SnapshotCheck

log = logging.getLogger("avism")

_SPILL = 0.05  # of the box: how far beyond a periodic face a code may leave a particle


def config_for(series: Sequence[OpenSnapshot], kind: int, given: Metadata) -> Config:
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


def write(folder: Path, config: Config, series: dict[int, OpenSnapshot], kind: int, overwrite: bool) -> Path:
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
    from ..gridding.overlap import add_cells  # which loads LLVM, as the conversion of particles does not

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
