"""A snapshot of Gadget's family that a run reads where it is: finding its files, and fitting it to the config."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..model.errors import AvismError, reading
from ..model.inputs import Particles, Share, Snapshot, Source
from ..model.parameters import LIGHT_SPEED
from ..model.units import Unit, named_unit
from ..runtime import threads
from ..runtime.progress import track
from ..sources.metadata import OF_BOX, OF_COSMOLOGY, Tolerance, contradicts, hold_against_file
from ..sources.records import as_float32
from ..sources.snapshots.gadget import as_snapshot, open_chunk, open_chunks
from ..sources.snapshots.gadget_files import CATALOGUES, USUAL_LENGTHS, chunk_path, is_chunk, split_chunk
from ..sources.snapshots.snapshot import MPC, Block, OpenSnapshot
from .checks import OVERHANG, check_particles
from .config import Config
from .layout import SIMULATIONS
from .record import read_conversion

_PIECE = 2**16  # particles, at least


def open_linked(config: Config, folder: Path, number: int) -> Source:
    kind = config.part_type - 1
    first = open_chunk(_first_file(config, folder, number), kind)
    chunked = is_chunk(first.path)
    files = (first.files or config.files) if chunked else len(first.behind) or 1
    if config.files not in (0, files, files if chunked else 1):
        raise AvismError(
            f"{first.path}: the snapshot has {files} files, but the config says {config.files}; "
            "correct its files per snapshot"
        )
    chunks = open_chunks(first, kind, max(config.files, 1) if chunked else 1)
    snapshot, notes, warnings = fit_to_config(as_snapshot(first, chunks, config.hdf5_reader == "flamingo"), config)
    for part in snapshot.parts:
        with reading(part.path):
            if config.has_velocity and not part.has_velocity:
                raise AvismError("the file has no Velocities, but the config's velocity flag is 1; set it to 0")
            if not part.has_mass and snapshot.default_mass <= 0:
                raise AvismError(
                    "there are no Masses, and the mass in MassTable is zero; for dark matter, give it in the config"
                )
    redshift = max(snapshot.redshift, 0.0)

    def load(share: Share) -> Snapshot:
        return Snapshot(redshift, _read(snapshot, config, share))

    notes, warnings = ([f"{first.path}: {line}" for line in lines] for lines in (notes, warnings))
    return Source(snapshot.files, redshift, load, snapshot.particles, notes=notes, warnings=warnings)


def fit_to_config(snapshot: OpenSnapshot, config: Config) -> tuple[OpenSnapshot, list[str], list[str]]:
    """Complete the snapshot from the config, and also return the notes and the warnings for the log.

    A header that contradicts the config is refused, unless the config overrides the header.
    """
    header = snapshot.metadata
    length = snapshot.units.length
    notes = []
    remedy_for_box = "correct the config"
    hubble = config.hubble if config.override_header else header.hubble or config.hubble

    def hold(what: str, given: object, stated: object, remedy: str, tolerance: Tolerance = OF_COSMOLOGY) -> str | None:
        with reading(snapshot.path):
            return hold_against_file(
                what, given, stated, "the config", may_differ=config.override_header, remedy=remedy, tolerance=tolerance
            )

    if config.length_unit != "auto" or length is None:
        length = length_in_config(config, header.box, hubble, snapshot.reader == "flamingo")
        hold("the unit of length", length, snapshot.units.length, "remove its length_unit")
    if config.length_unit == "auto" and snapshot.units.length is None:
        reason = ", which fits the config's box" if header.box else ""
        notes.append(f"the header states no unit of length; taking {length.text}{reason}")
        if header.box and snapshot.reader != "flamingo":
            remedy_for_box += (
                f", or, as the header's BoxSize of {header.box:g} has no unit, add a line length_unit = ..."
            )
    box = header.box and header.box * length.factor(hubble)
    warnings = [
        hold("h", config.hubble, header.hubble, "correct the config"),
        hold("the box size in comoving Mpc", config.box, box, remedy_for_box, OF_BOX),
    ]
    # Omega_m matters only where linear theory gives the divergence.
    if header.omega_matter and not config.has_velocity and contradicts(config.omega_matter, header.omega_matter):
        warnings.append(f"Omega_m is {header.omega_matter:g} in the file but {config.omega_matter:g} in the config")
    box = config.box if config.override_header else box or config.box
    completed = replace(
        snapshot.with_length(length),
        metadata=replace(header, hubble=hubble, box=box, box_unit=MPC),
        default_mass=config.dark_matter_mass if config.part_type == 2 else 0.0,
    )
    return completed, notes, [warning for warning in warnings if warning]


def length_in_config(config: Config, stored_box: float | None, hubble: float, is_swift: bool = False) -> Unit:
    """Give the config's unit of length, or else the usual unit in which a header's box fits the config's."""
    if config.length_unit != "auto":
        return named_unit(config.length_unit, "length")
    units = [named_unit(name, "length") for name in (("mpc",) if is_swift else USUAL_LENGTHS)]
    if not stored_box:
        return units[0]
    return min(units, key=lambda unit: abs(math.log(stored_box * unit.factor(hubble) / config.box)))


def standard_stem(reader: str, number: int) -> str:
    return f"flamingo_{number:04d}" if reader == "flamingo" else f"snap_{number:03d}"


def _first_file(config: Config, folder: Path, number: int) -> Path:
    """Find the snapshot's only file, or its chunk 0.

    The codes' usual names come first, then any that ends in the number.
    """
    base = folder / SIMULATIONS[config.hdf5_reader]
    usual = standard_stem(config.hdf5_reader, number)
    digits = usual.rpartition("_")[2]
    inner = [place for place in sorted(base.glob(f"*_{digits}")) if place.is_dir()]
    files = [path for place in (base, *inner) for path in sorted(place.glob(f"*_{digits}*")) if not path.is_dir()]
    stems = [stem for stem in dict.fromkeys(split_chunk(path)[0] for path in files) if stem.endswith(f"_{digits}")]
    named = [stem for stem in (usual, f"snapshot_{digits}") if stem in stems]
    named = named[:1] or [stem for stem in stems if not stem.startswith((*CATALOGUES, "."))]
    if len(named) > 1:
        raise AvismError(
            f"{base}: snapshot {number} could be {' or '.join(named)}; link one with `avism convert snapshot`"
        )
    own = sorted((path for path in files if split_chunk(path)[0] in named), key=lambda path: not split_chunk(path)[2])
    single = [path for path in own if split_chunk(path)[1] is None]
    chunks = [chunk_path(path, 0) for path in own if path not in single]
    for found in single + chunks if config.files == 1 else chunks + single:
        if found.is_symlink() and not found.exists():
            if moved := _moved_along(folder, found.readlink()):
                return moved
            raise AvismError(f"{found}: it links to {found.readlink()}, which is gone; convert the snapshot again")
        return found
    raise AvismError(
        f"{base / usual}.hdf5: no such file, nor chunks or another name that ends in _{digits}; "
        "check the snapshot number and the config's HDF5 reader, or use `avism convert snapshot`"
    )


def _moved_along(folder: Path, target: Path) -> Path | None:
    """Find the target of a broken link, if it has been moved together with the run folder."""
    conversion = read_conversion(folder)
    for source in map(Path, conversion.sources if conversion else ()):
        way_down = [part for part in source.parts if part != ".."]
        if list(target.parts[-len(way_down) :]) == way_down and (folder / source).exists():
            return Path(os.path.normpath(folder.resolve() / source))
    return None


def _read(snapshot: OpenSnapshot, config: Config, share: Share) -> Particles:
    wanted, before = share.of(snapshot.particles), 0
    particles = share.allocate(wanted.stop - wanted.start, config.has_velocity)

    def read_piece(block: Block, shift: int, rows: slice) -> None:
        position, velocity, mass, _ = snapshot.batch(block, rows, config.has_velocity)
        place = slice(rows.start + shift, rows.stop + shift)
        position -= config.box / 2
        particles.position[:, place] = as_float32(position.T, "Coordinates", 3 * rows.start).T
        if particles.velocity is not None:
            particles.velocity[:, place] = as_float32(velocity.T, "Velocities", 3 * rows.start).T / LIGHT_SPEED
        particles.mass[place] = as_float32(mass, "Masses", rows.start)

    for part in track(snapshot.parts, len(snapshot.parts), "reading"):
        rows = slice(max(wanted.start - before, 0), min(wanted.stop - before, part.particles))
        if rows.start < rows.stop:
            with reading(part.path), part.open() as (block,):
                pieces = _pieces(rows, (block.position.chunks or (1,))[0])
                threads.each(partial(read_piece, block, before - wanted.start), pieces)
        before += part.particles
    with reading(snapshot.path):
        slack = OVERHANG + abs(snapshot.box / config.box - 1)
        remedy = "the file's positions do not run from 0 to the config's box, so check that and its length_unit"
        check_particles(particles, config.box, config.periodic, share.parts == 1, slack, remedy)
    return particles


def _pieces(rows: slice, stored_rows: int) -> list[slice]:
    """Split some rows into pieces.

    A compressed chunk is unpacked whole for every read that touches it, so pieces end where chunks do.
    """
    length = -(-_PIECE // stored_rows) * stored_rows
    pieces = threads.spans(rows.stop, length, rows.start // length * length)
    return [slice(max(piece.start, rows.start), piece.stop) for piece in pieces]
