"""A snapshot as a whole: its chunks, its units, whether it fits the config, and reading its particles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...config import Config
from ...formats.hdf5 import is_hdf5
from ...formats.records import file_size
from ...formats.units import Unit, named_unit
from ...model.errors import AvismError, reading
from ...model.grid import Array
from ...model.inputs import Particles, Snapshot
from ...model.parameters import LIGHT_SPEED
from ...runtime import threads
from ...runtime.progress import track
from ..checks import ROUNDING, check_particles
from ..columns import as_float32
from ..source import Share, Source
from .chunk import Chunk
from .gadget import gadget_order, open_gadget_chunk
from .hdf5 import open_hdf5_chunk
from .names import chunk_path, first_file, is_chunk

_PIECE = 2**18  # particles, at least
# Configs give L and h to a few digits. Up to these shares a difference is taken for rounding.
_BOX_TOLERANCE, _HUBBLE_TOLERANCE = 2e-3, 5e-3
_MAX_FILES = 10**5
_MAX_REDSHIFT = 2000

USUAL_LENGTHS = ("kpc/h", "mpc/h")  # of the codes that do not state theirs


@dataclass(frozen=True)
class Scales:
    """The factors from the file's numbers to comoving Mpc, peculiar km/s and Msun."""

    length: float
    velocity: float
    mass: float
    box: float  # in Mpc
    particle_mass: float  # in Msun, where the particles have none of their own


def open_chunk(path: Path, kind: int) -> Chunk:
    with reading(path):
        with path.open("rb") as file:
            file_size(file)
            start = file.read(520)
        if is_hdf5(start) or path.suffix in (".hdf5", ".h5"):
            chunk = open_hdf5_chunk(path, kind)
        elif order := gadget_order(start):
            chunk = open_gadget_chunk(path, kind, order)
        else:
            raise AvismError(
                "this is neither HDF5 nor Gadget's format 1 or 2; if it is compressed, unpack it. The snapshots of "
                "other codes need `avism convert snapshot`, most with the 'yt' extra, and tables need another converter"
            )
        if chunk.facts.redshift is None or not -1 < chunk.facts.redshift < _MAX_REDSHIFT:
            raise AvismError(
                f"the header's redshift is {chunk.facts.redshift}; it must lie between -1 and {_MAX_REDSHIFT}"
            )
        return chunk if is_chunk(path) else replace(chunk, files=1)


def open_chunks(first: Chunk, kind: int, files: int = 1) -> list[Chunk]:
    """All the chunks that hold the snapshot's particles. `files` is their number where the header has none."""
    files = first.files or files
    if files > _MAX_FILES:
        raise AvismError(f"{first.path}: {files} files are beyond the limit of {_MAX_FILES}; check the header")
    chunks = [first, *(open_chunk(chunk_path(first.path, index), kind) for index in range(1, files))]
    if first.is_plain_join and files == 1:  # older HDF5 libraries lock the chunks, and read zeros where that fails
        direct = [open_chunk(path, kind) for path in first.behind]
        chunks = direct if sum(chunk.count for chunk in direct) == first.count else chunks
    total = sum(chunk.count for chunk in chunks)
    with reading(first.path):
        if other := next((chunk for chunk in chunks if chunk.facts.redshift != first.facts.redshift), None):
            raise AvismError(f"{other.path.name} has another redshift, so it is another snapshot's; copy the right one")
        if first.total is not None and (first.total - total) % 2**32:  # the high word is often dropped or unset
            raise AvismError(
                f"the header counts {first.total} particles, but the files hold {total}; a chunk is missing or cut off"
            )
        if total == 0:
            other_type = "dark matter, part type 2" if kind == 0 else "gas, part type 1"
            raise AvismError(f"there is no particle in PartType{kind}; try the {other_type} in the config")
    return chunks


def open_simulation(config: Config, folder: Path, number: int) -> Source:
    kind = config.part_type - 1
    first = open_chunk(first_file(config, folder, number), kind)
    chunked = is_chunk(first.path)
    with reading(first.path):
        scales, notes, warnings = fit_to_config(first, config)
        files = (first.files or config.files) if chunked else len(first.behind) or 1
        if config.files not in (0, files, files if chunked else 1):
            raise AvismError(
                f"the snapshot has {files} files, but the config says {config.files}; correct its files per snapshot"
            )
    chunks = open_chunks(first, kind, max(config.files, 1) if chunked else 1)
    for chunk in chunks:
        with reading(chunk.path):
            if chunk.count and config.has_velocity and "Velocities" not in chunk.datasets:
                raise AvismError("the file has no Velocities, but the config's velocity flag is 1; set it to 0")
            if chunk.count and "Masses" not in chunk.datasets and scales.particle_mass <= 0:
                raise AvismError(
                    "there are no Masses, and the mass in MassTable is zero; for dark matter, give it in the config"
                )
    redshift = max(first.facts.redshift or 0.0, 0.0)

    def load(share: Share) -> Snapshot:
        return Snapshot(redshift, _read(chunks, config, scales, share))

    paths = list(dict.fromkeys([first.path, *(chunk.path for chunk in chunks), *first.behind]))
    notes, warnings = ([f"{first.path}: {line}" for line in lines] for lines in (notes, warnings))
    return Source(paths, redshift, load, sum(chunk.count for chunk in chunks), notes=notes, warnings=warnings)


def fit_to_config(chunk: Chunk, config: Config) -> tuple[Scales, list[str], list[str]]:
    """Refuse a file that contradicts the config, unless that overrides it. Also returns notes and warnings."""
    facts, notes, warnings = chunk.facts, [], []
    swift = chunk.is_swift or config.hdf5_reader == "flamingo"
    hubble = config.hubble if config.override_header else facts.hubble or config.hubble
    length = chunk.units.get("length")
    if config.length_unit != "auto":
        given = named_unit(config.length_unit, "length")
        if length and not length.agrees_with(given) and not config.override_header:
            raise AvismError(
                f"lengths are in {length.text} by the file, but in {given.text} by the config; remove its length_unit"
            )
        length = given
    elif length is None:
        length = fitting_length(facts.box, config.box, hubble, ("mpc",) if swift else USUAL_LENGTHS)
        notes.append(
            f"the header states no unit of length; taking {length.text}"
            + (", which fits the config's box" if facts.box else "")
        )

    box = facts.box and facts.box * length.factor(hubble)
    for name, stored, wanted, tolerance in [
        ("h", facts.hubble, config.hubble, _HUBBLE_TOLERANCE),
        ("the box size in comoving Mpc", box, config.box, _BOX_TOLERANCE),
    ]:
        if stored is not None and abs(stored / wanted - 1) > ROUNDING:
            both = f"{name} is {stored:.7g} in the file but {wanted:.7g} in the config"
            if abs(stored / wanted - 1) > tolerance and not config.override_header:
                raise AvismError(
                    f"{both}; correct the config" + _other_reading(chunk, config, stored is box and not swift)
                )
            warnings.append(both)
    if facts.omega_matter and not config.has_velocity and abs(facts.omega_matter / config.omega_matter - 1) > 0.02:
        warnings.append(f"Omega_m is {facts.omega_matter:g} in the file but {config.omega_matter:g} in the config")

    mass = (chunk.units.get("mass") or named_unit("1e10msun" if swift else "1e10msun/h", "mass")).factor(hubble)
    speed = chunk.units.get("velocity", Unit("velocity")).size
    scales = Scales(
        length=length.factor(hubble),
        velocity=speed if swift else speed / math.sqrt(1 + max(facts.redshift or 0.0, 0.0)),
        mass=mass,
        box=config.box if config.override_header else box or config.box,
        particle_mass=chunk.particle_mass * mass or (config.dark_matter_mass if config.part_type == 2 else 0.0),
    )
    return scales, notes, warnings


def fitting_length(stored: float | None, box: float, hubble: float, names: Sequence[str]) -> Unit:
    units = [named_unit(name, "length") for name in names]
    return min(units, key=lambda unit: abs(math.log(stored * unit.factor(hubble) / box))) if stored else units[0]


def _other_reading(chunk: Chunk, config: Config, of_box: bool) -> str:
    guessed = of_box and "length" not in chunk.units and config.length_unit == "auto"
    return (
        f", or, as the header's BoxSize of {chunk.facts.box:g} has no unit, add a line length_unit = ..."
        if guessed
        else ""
    )


def _read(chunks: list[Chunk], config: Config, scales: Scales, share: Share) -> Particles:
    wanted, before = share.of(sum(chunk.count for chunk in chunks)), 0
    particles = share.allocate(wanted.stop - wanted.start, config.has_velocity)
    for chunk in track(chunks, len(chunks), "reading"):
        rows = slice(max(wanted.start - before, 0), min(wanted.stop - before, chunk.count))
        if rows.start < rows.stop:
            with reading(chunk.path), chunk.open() as datasets:
                _read_chunk(datasets, rows, before - wanted.start, config.box, scales, particles)
        before += chunk.count
    with reading(chunks[0].path):
        slack = ROUNDING + abs(scales.box / config.box - 1)
        remedy = "the file's positions do not run from 0 to the config's box, so check that and its length_unit"
        check_particles(particles, config.box, config.periodic, share.parts == 1, slack, remedy)
    return particles


def _read_chunk(
    datasets: Mapping[str, Any], rows: slice, shift: int, box: float, scales: Scales, particles: Particles
) -> None:
    def read(name: str, target: Array, factor: float, offset: float = 0.0) -> None:
        dataset = datasets[name]
        if dataset.dtype.kind == "u":
            factor = scales.box / 2.0 ** (8 * dataset.dtype.itemsize)

        def read_piece(piece: slice) -> None:
            stored = dataset[piece]
            for part in threads.spans(len(stored), _PIECE):
                with np.errstate(over="ignore", invalid="ignore"):
                    scaled = stored[part].astype(np.float64) * factor + offset
                values = as_float32(scaled, name, (piece.start + part.start) * stored[0].size).T
                place = slice(piece.start + part.start + shift, piece.start + part.stop + shift)
                target[..., place] = values / LIGHT_SPEED if name == "Velocities" else values

        threads.each(read_piece, _pieces(rows, (dataset.chunks or (1,))[0]))

    read("Coordinates", particles.position, scales.length, -box / 2)
    if particles.velocity is not None:
        read("Velocities", particles.velocity, scales.velocity)
    if "Masses" in datasets:
        read("Masses", particles.mass, scales.mass)
    else:
        mass = as_float32(np.array(scales.particle_mass), "the mass")
        particles.mass[rows.start + shift : rows.stop + shift] = mass


def _pieces(rows: slice, stored_rows: int) -> list[slice]:
    """A compressed chunk is unpacked whole for every read that touches it, so pieces end where chunks do."""
    length = -(-_PIECE // stored_rows) * stored_rows
    pieces = threads.spans(rows.stop, length, rows.start // length * length)
    return [slice(max(piece.start, rows.start), piece.stop) for piece in pieces]
