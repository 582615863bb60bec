"""MASCLET's gas (`clusNNNNN`) and dark matter (`cldmNNNNN`). Only the records that the run needs are read.

The text file `gridsNNNNN` describes a snapshot's patches and counts its particles.
"""

import math
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..model.errors import AvismError, quote, reading
from ..model.inputs import Mesh, Particles, Share, Snapshot, Source
from ..sources.files import decode_lines, leading_numbers
from ..sources.records import ByteOrder, FloatRecord, Record, delta_to_density, record_order, scan
from . import layout
from .checks import check_particles
from .config import Config

MASS_UNIT = 9.1717e18  # Msun

_RECORDS_PER_PATCH = (9, 11, 12, 14)


@dataclass(frozen=True)
class Patch:
    """A patch's cells a side, and the centre in Mpc of the first parent cell that it covers, both as x, y, z."""

    size: tuple[int, ...]
    parent_cell: tuple[float, ...]

    @property
    def cells(self) -> int:
        return math.prod(self.size)


@dataclass(frozen=True)
class Hierarchy:
    redshift: float
    particle_mass: float  # of level 0, in MASCLET's unit
    particles: list[int]  # per level, from 0
    patches: list[list[Patch]]  # per level, from 1


def read_hierarchy(path: Path) -> Hierarchy:
    with reading(path):
        lines = _Lines(decode_lines(path.read_bytes()))
        _, _, levels, particle_mass = lines.numbers(4, "the snapshot, time, levels and particle mass")
        (redshift,) = lines.numbers(1, "the redshift")
        particles, patches = [lines.counts(2, "0 and the particles of level 0")[1]], []
        for level in range(1, int(levels) + 1):
            _, patch_count, particle_count = lines.counts(3, f"level {level} with its patches and particles")
            lines.skip()
            particles.append(particle_count)
            patches.append([_read_patch(lines) for _ in range(patch_count)])
        return Hierarchy(max(redshift, 0.0), particle_mass, particles, patches)


def _read_patch(lines: "_Lines") -> Patch:
    size = lines.counts(3, "a patch's cells in x, y and z")
    lines.numbers(3, "a patch's first cell in its parent")
    parent_cell = lines.numbers(3, "a patch's position")
    lines.counts(1, "a patch's parent")
    return Patch(tuple(size), tuple(parent_cell))


class _Lines:
    def __init__(self, lines: list[str]) -> None:
        self._lines, self._number = lines, 0

    def skip(self) -> None:
        self._number += 1

    def numbers(self, count: int, what: str) -> list[float]:
        self.skip()
        if not any(line.strip() for line in self._lines[self._number - 1 : self._number + 1]):
            raise AvismError(
                f"line {self._number}: expected {what}, but the file is empty or cut off there; copy it again"
            )
        numbers = leading_numbers(self._lines[self._number - 1], count)
        if len(numbers) < count or not all(map(math.isfinite, numbers)):
            raise self._unexpected(what)
        return numbers

    def counts(self, count: int, what: str) -> list[int]:
        numbers = self.numbers(count, what)
        if not all(number >= 0 and number.is_integer() for number in numbers):
            raise self._unexpected(what)
        return [int(number) for number in numbers]

    def _unexpected(self, what: str) -> AvismError:
        return AvismError(f"line {self._number}: expected {what}, but found {quote(self._lines[self._number - 1])}")


def open_masclet(config: Config, folder: Path, number: int) -> Source:
    grids, gas, dark = (folder / layout.masclet(name, number) for name in ("grids", "clus", "cldm"))
    choices = {config.masclet_density, config.masclet_divergence}
    with_gas, with_dark = choices != {"dark matter"}, choices != {"gas"}

    hierarchy, gas_values = read_hierarchy(grids), 0
    if with_gas:
        with reading(gas), gas.open("rb") as file:
            gas_values = sum(c.record.size for block in _gas_columns(file, hierarchy, config) for c in block) // 4
        with reading(grids):
            _corners(hierarchy, config)
    if with_dark:
        with reading(dark), dark.open("rb") as file:
            _dark_columns(file, hierarchy)

    def load(share: Share) -> Snapshot:
        hierarchy = read_hierarchy(grids)  # again, as it is too large to keep for every snapshot of a run
        mesh, patches = _read_gas(gas, hierarchy, config) if with_gas else (None, ())
        return Snapshot(hierarchy.redshift, _read_dark(dark, hierarchy, config) if with_dark else None, mesh, patches)

    files = [*([dark] if with_dark else []), *([gas] if with_gas else []), grids]
    particles = sum(hierarchy.particles) if with_dark else 0
    return Source(files, hierarchy.redshift, load, particles, mesh_values=gas_values)


def _records(file: BinaryIO, limit: int) -> tuple[list[Record], ByteOrder]:
    order = record_order(file, 1024)
    if order is None:
        raise AvismError("the file does not start with a Fortran record; it is cut off, damaged or no MASCLET output")
    return list(islice(scan(file, order), limit + 1)), order


def _column(record: Record, count: int, order: ByteOrder, what: str) -> FloatRecord:
    column = FloatRecord.of(record, count, order)
    if column is None:
        raise AvismError(
            f"{what} has {record.size // 4} values, not {count}; "
            "check the config's input size, and that the grids file belongs to this snapshot"
        )
    return column


def _needed_patches(hierarchy: Hierarchy, config: Config) -> list[list[Patch]]:
    return hierarchy.patches[: max(config.max_level, 0)]


def _gas_columns(file: BinaryIO, hierarchy: Hierarchy, config: Config) -> list[list[FloatRecord]]:
    """Delta and the velocity of the base grid, and of each patch up to the run's highest level."""
    blocks = 1 + sum(map(len, hierarchy.patches))
    records, order = _records(file, max(_RECORDS_PER_PATCH) * blocks)
    each, rest = divmod(len(records), blocks)
    if rest or each not in _RECORDS_PER_PATCH:
        raise AvismError(
            f"{len(records)} records are not 9, 11, 12 or 14 for each of the base grid and {blocks - 1} patches; "
            "the file is cut off, or the grids file is another snapshot's"
        )
    side = config.input_size[0]
    columns = [[_column(record, side**3, order, f"the base grid of {side} cells a side") for record in records[1:5]]]
    for number, patch in enumerate((patch for level in _needed_patches(hierarchy, config) for patch in level), 1):
        columns.append(
            [
                _column(record, patch.cells, order, f"patch {number}")
                for record in records[number * each : number * each + 4]
            ]
        )
    return columns


def _corners(hierarchy: Hierarchy, config: Config) -> list[list[tuple[int, int, int]]]:
    """Give each needed patch's first cell [z, y, x], among the cells of its own level."""
    corners: list[list[tuple[int, int, int]]] = []
    for level, patches in enumerate(_needed_patches(hierarchy, config), 1):
        corners.append([])
        cells = config.input_size[0] << level
        for patch in patches:
            place = (np.array(patch.parent_cell) / config.box + 0.5) * cells - 1
            first = np.rint(place)
            if np.abs(place - first).max() > 0.25 or first.min() < 0 or (first + patch.size).max() > cells:
                raise AvismError(
                    f"the level-{level} patch at {patch.parent_cell} Mpc is not on the grid of a "
                    f"{config.box:g} Mpc box; "
                    "check the config's box size"
                )
            corners[-1].append((int(first[2]), int(first[1]), int(first[0])))
    return corners


def _read_gas(path: Path, hierarchy: Hierarchy, config: Config) -> tuple[Mesh, tuple[list[Mesh], ...]]:
    with reading(path), path.open("rb") as file:
        blocks = iter(_gas_columns(file, hierarchy, config))

        def read_block(size: tuple[int, ...], corner: tuple[int, int, int]) -> Mesh:
            delta, *flow = next(blocks)
            density = velocity = None
            if config.masclet_density != "dark matter":
                density = delta.read(file, "delta", np.empty(size[::-1], np.float32), 0, delta_to_density)
            if config.masclet_divergence != "dark matter":
                velocity = [column.read(file, "the velocity", np.empty(size[::-1], np.float32)) for column in flow]
            return Mesh(density, velocity, corner)

        base = read_block(config.input_size, (0, 0, 0))
        return base, tuple(
            [read_block(patch.size, corner) for patch, corner in zip(patches, corners, strict=True)]
            for patches, corners in zip(hierarchy.patches, _corners(hierarchy, config), strict=False)
        )


def _dark_columns(file: BinaryIO, hierarchy: Hierarchy) -> list[list[FloatRecord]]:
    """Per level x, y, z, vx, vy, vz, and above level 0 the mass."""
    expected = 9 + sum(len(patches) + 8 for patches in hierarchy.patches)
    records, order = _records(file, expected)
    if len(records) < expected:
        raise AvismError(f"the file is cut off: it has {len(records)} records, and the grids file calls for {expected}")
    starts = [2]
    for patches in hierarchy.patches:
        starts.append(starts[-1] + (7 if len(starts) == 1 else 8) + len(patches))
    return [
        [
            _column(record, count, order, f"a particle record of level {level}")
            for record in records[start : start + (7 if level > 0 else 6)]
        ]
        for level, (start, count) in enumerate(zip(starts, hierarchy.particles, strict=True))
    ]


def _read_dark(path: Path, hierarchy: Hierarchy, config: Config) -> Particles:
    moving = config.schemes.velocity is not None
    particles = Particles.empty(sum(hierarchy.particles), moving)
    particles.mass[:] = hierarchy.particle_mass
    names = ["x", "y", "z", *(["vx", "vy", "vz"] if moving else []), "the mass"]
    with reading(path), path.open("rb") as file:
        start = 0
        for columns, count in zip(_dark_columns(file, hierarchy), hierarchy.particles, strict=True):
            for name, column, target in zip(
                names, columns if moving else columns[:3] + columns[6:], particles.columns, strict=False
            ):
                column.read(file, name, target[start : start + count])
            start += count
        particles.mass *= np.float32(MASS_UNIT)
        check_particles(particles, config.box, config.periodic)
    return particles
