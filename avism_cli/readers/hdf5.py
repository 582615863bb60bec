"""Snapshots of Arepo, Gadget-4 and SWIFT: finding their chunks and reading the particles."""

from pathlib import Path
from typing import Any

import numpy as np

from ..config import Config
from ..formats.hdf5 import of_type, open_file
from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..model.inputs import Particles, Snapshot
from ..model.parameters import LIGHT_SPEED
from ..runtime import threads
from ..runtime.progress import track
from .checks import ROUNDING, check_particles
from .columns import as_float32
from .hdf5_header import Header, read_header
from .source import Share, Source

_DATASETS = ("Coordinates", "Velocities", "Masses")
_PIECE = 2**18  # particles
# Configs give L and h to a few digits. Up to these shares a difference is taken for rounding.
_BOX_TOLERANCE, _HUBBLE_TOLERANCE = 2e-3, 5e-3


def open_hdf5(config: Config, folder: Path, number: int) -> Source:
    first, chunked = _first_file(config, folder, number)
    kind = config.part_type - 1
    with reading(first), open_file(first) as file:
        header = read_header(file, kind, config.hdf5_reader == "flamingo", config.hubble)
        warnings = [f"{first}: {line}" for line in _compare(header, config)]
        behind = _virtual_sources(file, f"PartType{kind}")
        stands_in = bool(behind) and _is_plain_join(file[f"PartType{kind}"])
        files = header.files or config.files
        if config.files not in ({files} if chunked else {1, len(behind)}):
            raise AvismError(
                f"the snapshot has {files if chunked else len(behind) or 1} files, but the config says {config.files}; "
                "correct its files per snapshot"
            )
    chunks = (first.with_name(first.name.replace(".0.hdf5", f".{k}.hdf5")) for k in range(files))
    counts = {path: _count(path, kind, config, header) for path in (chunks if chunked else [first])}
    if stands_in and not chunked:  # older HDF5 libraries lock a virtual file's chunks, and read zeros where that fails
        direct = {path: _count(path, kind, config, header) for path in behind}
        counts = direct if sum(direct.values()) == counts[first] else counts
    total = sum(counts.values())
    with reading(first):
        if header.total is not None and (header.total - total) % 2**32:  # some writers drop the high word
            raise AvismError(
                f"the header counts {header.total} particles, but the files hold {total}; a chunk is missing or cut off"
            )
        if total == 0:
            raise AvismError(
                f"there is no particle in PartType{kind}; check the config's part type (1 gas, 2 dark matter)"
            )

    def load(share: Share) -> Snapshot:
        return Snapshot(header.redshift, _read(counts, kind, config, header, share))

    return Source(list(dict.fromkeys([first, *counts, *behind])), header.redshift, load, total, warnings=warnings)


def _first_file(config: Config, folder: Path, number: int) -> tuple[Path, bool]:
    """The snapshot's only file, or its chunk 0."""
    if config.hdf5_reader == "flamingo":
        base, stems, inner = folder / "simu_flamingo", [f"flamingo_{number:04d}"], f"flamingo_{number:04d}"
    else:
        base, stems, inner = (
            folder / "simu_arepo",
            [f"snap_{number:03d}", f"snapshot_{number:03d}"],
            f"snapdir_{number:03d}",
        )
    places = [(place, stem) for place in (base, base / inner) for stem in stems]
    single = [(place / f"{stem}.hdf5", False) for place, stem in places if (place / f"{stem}.hdf5").exists()]
    chunks = [(place / f"{stem}.0.hdf5", True) for place, stem in places if any(place.glob(f"{stem}.*.hdf5"))]
    for found in single + chunks if config.files == 1 else chunks + single:
        return found
    raise AvismError(
        f"{base / stems[0]}.hdf5: no such file, nor chunks like {stems[0]}.0.hdf5, there or in {inner}/; "
        "check the snapshot number and the config's HDF5 reader"
    )


def _compare(header: Header, config: Config) -> list[str]:
    """Refuse a file that contradicts the config. Returns the differences that are small enough to pass."""
    small = []
    for name, stored, given, tolerance in [
        ("h", header.hubble, config.hubble, _HUBBLE_TOLERANCE),
        ("the box size in comoving Mpc", header.box, config.box, _BOX_TOLERANCE),
    ]:
        if stored is not None:
            both = f"{name} is {stored:.7g} in the file but {given:.7g} in the config"
            if not abs(stored / given - 1) <= tolerance:
                raise AvismError(f"{both}; correct the config")
            if abs(stored / given - 1) > ROUNDING:
                small.append(both)
    return small


def _virtual_sources(file: Any, group: str) -> list[Path]:
    """The chunks behind a virtual file. HDF5 would read a missing one as fill values, so each is looked at."""
    found: dict[Path, None] = {}
    for name in _DATASETS:
        dataset = file.get(f"{group}/{name}")
        for source in dataset.virtual_sources() if dataset is not None and dataset.is_virtual else ():
            if source.file_name == "." or source.vspace.get_select_npoints() == 0:
                continue
            path = Path(file.filename).parent / source.file_name
            if not path.exists():
                path = Path(file.filename).with_name(path.name)  # where HDF5 looks after a folder was moved
            if not path.exists():
                raise AvismError(f"its chunk {source.file_name} is missing; copy it beside this virtual file")
            with reading(path), open_file(path) as chunk:
                if source.dset_name not in chunk or chunk[source.dset_name].size < source.vspace.get_select_npoints():
                    raise AvismError(f"{source.dset_name} is missing or cut off; copy the chunk again")
            found[path] = None
    return list(found)


def _is_plain_join(group: Any) -> bool:
    """Whether a virtual file's datasets all come from those of the same name in its chunks, as SWIFT writes them."""
    return all(
        dataset.is_virtual
        and all(source.dset_name.strip("/") == dataset.name[1:] for source in dataset.virtual_sources())
        for dataset in (group[name] for name in _DATASETS if name in group)
    )


def _count(path: Path, kind: int, config: Config, header: Header) -> int:
    """Check one chunk's datasets, and return its number of particles."""
    with reading(path), open_file(path) as file:
        stated, group = of_type(file, "NumPart_ThisFile", kind), file.get(f"PartType{kind}", {})
        if not stated and "Coordinates" not in group:
            return 0
        if "Coordinates" not in group:
            raise AvismError(
                f"the header counts {stated} particles, but PartType{kind}/Coordinates is missing; copy it again"
            )
        count = (group["Coordinates"].shape or (0,))[0]
        if stated is not None and (int(stated) - count) % 2**32:
            raise AvismError(f"the header counts {stated} particles, but Coordinates has {count}; copy the file again")
        if config.has_velocity and "Velocities" not in group:
            raise AvismError("the file has no Velocities, but the config's velocity flag is 1; set it to 0")
        if "Masses" not in group and _common_mass(header, config) <= 0:
            raise AvismError(
                "there are no Masses, and the mass in MassTable is zero; for dark matter, give it in the config"
            )
        for name, shape in [("Coordinates", (count, 3)), ("Velocities", (count, 3)), ("Masses", (count,))]:
            if name in group and (group[name].shape != shape or group[name].dtype.kind != "f"):
                found = f"{group[name].dtype} of shape {group[name].shape}"
                raise AvismError(f"PartType{kind}/{name} is {found}, not floats of shape {shape}; write the file again")
        return count


def _common_mass(header: Header, config: Config) -> float:
    return header.particle_mass or (config.dark_matter_mass if config.part_type == 2 else 0.0)


def _read(counts: dict[Path, int], kind: int, config: Config, header: Header, share: Share) -> Particles:
    wanted, before = share.of(sum(counts.values())), 0
    particles = Particles.empty(wanted.stop - wanted.start, config.has_velocity)
    for path, count in track(counts.items(), len(counts), "reading"):
        pieces = threads.spans(min(wanted.stop - before, count), _PIECE, max(wanted.start - before, 0))
        if pieces:
            with reading(path), open_file(path) as file:
                _read_chunk(file[f"PartType{kind}"], pieces, before - wanted.start, config, header, particles)
        before += count
    with reading(next(iter(counts))):
        slack = ROUNDING + abs((header.box or config.box) / config.box - 1)
        check_particles(particles, config.box, config.periodic, share.parts == 1, slack)
    return particles


def _read_chunk(
    group: Any, pieces: list[slice], shift: int, config: Config, header: Header, particles: Particles
) -> None:
    def convert(name: str, piece: slice, factor: float, offset: float = 0.0) -> Array:
        stored = group[name][piece].astype(np.float64)
        return as_float32(stored * factor + offset, name, piece.start * stored[0].size).T

    def read_piece(piece: slice) -> None:
        place = slice(piece.start + shift, piece.stop + shift)
        particles.position[:, place] = convert("Coordinates", piece, header.to_mpc, -config.box / 2)
        if particles.velocity is not None:
            particles.velocity[:, place] = convert("Velocities", piece, header.to_km_s) / LIGHT_SPEED
        particles.mass[place] = (
            convert("Masses", piece, header.to_msun) if "Masses" in group else _common_mass(header, config)
        )

    threads.each(read_piece, pieces)
