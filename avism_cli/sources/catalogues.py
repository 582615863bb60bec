"""The tables behind the names that the user gives. Snapshots and AbacusSummit's CompaSO haloes become tables too."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..model.errors import AvismError, import_extra, library_errors, reading
from ..model.grid import Array
from ..runtime import memory
from . import snapshots
from .chunks import catalogue_chunks
from .hdf5 import attribute, is_hdf5_file, open_file
from .metadata import Metadata
from .snapshots import gadget, yt
from .snapshots.abacus import length_unit, refuse_light_cone, slabs_in
from .snapshots.gadget import as_snapshot, first_file, open_chunk, open_chunks
from .snapshots.gadget_files import DATASETS
from .snapshots.snapshot import DARK_MATTER, GAS, OpenSnapshot, Part
from .tables.arrays import StoredArray, as_columns, stated
from .tables.opening import TableFile, Tables, as_sources, open_arrays, split_part
from .tables.table import Table

log = logging.getLogger("avism")

_PART_TYPE = re.compile(r"PartType(\d+)(/(Int)?Coordinates)?")
_QUANTITIES = ("position", "velocity", "mass")  # of a block
_HALO_FIELDS = ["id", "N", "x_L2com", "v_L2com", "x_com", "v_com"]


@dataclass(frozen=True)
class SnapshotReading:
    """How snapshots are read as tables."""

    columns: str | None = None  # of the positions, as the user gave them
    kind: int = DARK_MATTER
    whole: bool = True  # if not, an HDF5 chunk stands for itself and not for its snapshot
    with_masses: bool = False  # whether a mass that a header states for all becomes a column
    kind_is_given: bool = False  # whether `kind` was asked for, so that no other may stand in


def catalogue_files(tables: Tables, snapshots: SnapshotReading, position: str | None, follow: bool = True) -> list[Any]:
    """List the tables, with all the files of a halo catalogue or a snapshot in its place.

    `position` is the column that will be read, if it is known. Unless `follow`, a catalogue's chunk stands for itself.
    """
    sources: dict[object, Any] = {}
    named = _with_snapshots(as_sources(tables), snapshots)
    for index, source in enumerate(named):
        if not isinstance(source, Path):
            sources[index] = source
        elif source not in sources:
            chunks = catalogue_chunks(source, position, follow or len(named) > 1)
            sources |= {index: source} if chunks == [source] else {chunk: chunk for chunk in chunks}
    return list(sources.values())


def _with_snapshots(sources: list[Any], how: SnapshotReading) -> list[Any]:
    """List the sources, with tables in the place of each snapshot and of each catalogue that a library reads."""
    tables: dict[object, Any] = {}
    parts: dict[object, tuple[OpenSnapshot, Part]] = {}
    for index, source in enumerate(sources):
        if haloes := _compaso_tables(source, bool(how.columns)):
            tables |= {(index, each.path): each for each in haloes}
        elif snapshot := _snapshot_at(source, how):
            parts |= {(part.path.resolve(), part.group, part.kind): (snapshot, part) for part in snapshot.parts}
            tables |= dict.fromkeys((part.path.resolve(), part.group, part.kind) for part in snapshot.parts)
        else:
            tables[index] = source
    groups = sorted({part.group for _, part in parts.values()})
    if parts:
        first = next(iter(parts.values()))[0]
        count = sum(part.particles for _, part in parts.values())
        files = len({part.path for _, part in parts.values()})
        what = f"particles of {' and '.join(groups)} in {files} files"
        log.info("%s: %d %s", first.path, count, what if first.reader else f"dark matter particles of {first.code}")
        total = first.stated_total or 0
        if count < total and len(groups) == 1:
            log.warning("the files hold %d of the snapshot's %d particles; name its folder for all", count, total)
    for key, (snapshot, part) in parts.items():
        tables[key] = TableFile(
            part.path,
            partial(_opened, snapshot, part, len(groups) > 1, how.with_masses),
            snapshot.centred,
            snapshot.metadata.box,
        )
    return list(tables.values())


def _snapshot_at(source: Any, how: SnapshotReading) -> OpenSnapshot | None:
    """Find the snapshot that a source names, or None if it is a plain table."""
    kind = how.kind if how.kind_is_given else DARK_MATTER
    if not isinstance(source, Path):
        return yt.read_data_set(source, kind) if yt.is_data_set(source) else None
    path, group = split_part(source)
    found = snapshots.find(path) if not group or _PART_TYPE.fullmatch(group) else []
    if len(found) > 1:
        raise AvismError(f"{path}: holds {len(found)} snapshots; name one of them, such as {found[0][1]}")
    if not found:
        return None
    code, place = found[0]
    if code is gadget and how.kind_is_given and not group:
        return snapshots.read(code, place, kind)
    if code is gadget:
        return _gadget_snapshot(path, place, group, how)
    if group:
        return None
    snapshot = snapshots.read(code, place, kind)
    if snapshot.base_cells:
        raise AvismError(f"{path}: its gas is on a mesh; convert it, and use the run's own cells")
    return snapshot


def _gadget_snapshot(path: Path, place: Path, group: str, how: SnapshotReading) -> OpenSnapshot | None:
    """Open the particle type that the `group` or the columns name, or else the usual one, or else the other.

    The result is None if the user names anything but a particle type. The file is then read as a plain table.
    """
    columns = None if (how.columns or "").lower() == "coordinates" else how.columns
    named = [_PART_TYPE.fullmatch(text) for text in (group, columns) if text]
    if not all(named):
        return None
    kinds = [int(named[0][1])] if named and named[0] else [how.kind, GAS if how.kind == DARK_MATTER else DARK_MATTER]
    stands_alone = is_hdf5_file(path) and not how.whole
    try:
        file = path if stands_alone else first_file(place)
        firsts = [open_chunk(file, kind, is_needed=kind == kinds[0]) for kind in kinds]
    except AvismError:
        if is_hdf5_file(path):  # with such a header it can still be a plain table
            return None
        raise
    first = next((chunk for chunk in firsts if chunk.count or chunk.total), firsts[0])
    snapshot = as_snapshot(first, [first] if stands_alone else open_chunks(first, first.kind))
    if first.kind == DARK_MATTER:
        snapshot = replace(snapshot, metadata=replace(snapshot.metadata, omega_lacking=_omega_of_baryons(first.path)))
    return snapshot


def _omega_of_baryons(path: Path) -> float | None:
    """Give the Omega that a snapshot has in particles of baryons, or None if its header does not say."""
    gas = open_chunk(path, GAS, is_needed=False)
    if not (gas.count or gas.total):
        return 0.0
    if not is_hdf5_file(path):
        return None
    with reading(path), open_file(path) as file:
        return attribute(file, "OmegaBaryon") or attribute(file, "Omega_b") or None


@contextmanager
def _opened(snapshot: OpenSnapshot, part: Part, mixed: bool, with_masses: bool) -> Iterator[Table]:
    """Open one part of a snapshot as a table.

    One mass in a header of Gadget's family becomes a column if that is wanted, or if the kinds are `mixed`.
    """
    if not snapshot.reader:
        memory.require(250 * part.particles, "this snapshot as a table", "give a table with some of its particles")
    with ExitStack() as stack:
        blocks = list(stack.enter_context(part.open()))
        if not snapshot.reader:
            replace(snapshot, parts=[part]).require_all(sum(block.rows for block in blocks))

        @cache
        def values(quantity: str) -> Array:
            stored = [(getattr(block, quantity), block.rows) for block in blocks]
            pieces = [np.full(rows, each) if isinstance(each, float) else each[0:rows] for each, rows in stored]
            if not pieces:
                return np.empty((0,) if quantity == "mass" else (0, 3))
            whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            is_integer = whole.dtype.kind == "u"
            return whole * ((snapshot.metadata.box or np.nan) / 2.0 ** (8 * whole.itemsize)) if is_integer else whole

        def array(index: int) -> StoredArray:
            quantity, unit = _QUANTITIES[index], snapshot.units[index]
            name = quantity if not part.group else DATASETS[index] if mixed else f"{part.group}/{DATASETS[index]}"
            shape = (part.particles,) if quantity == "mass" else (part.particles, 3)
            return StoredArray(
                name, shape, lambda key: values(quantity)[key], lambda _: unit, part.group, in_table=True
            )

        one_mass = bool(part.group) and any(isinstance(block.mass, float) for block in blocks)
        arrays = [array(0)]
        if part.has_velocity or not blocks:
            arrays.append(array(1))
        if mixed or not one_mass or (with_masses and part.has_mass):
            arrays.append(array(2))
        elif part.has_mass and snapshot.units.mass and snapshot.metadata.hubble:
            mass = cast(float, blocks[0].mass) * snapshot.factor(snapshot.units.mass)
            snapshot = replace(snapshot, metadata=replace(snapshot.metadata, particle_mass=mass))
        if part.group and is_hdf5_file(part.path):
            taken = {f"{part.group}/{name}" for name in DATASETS}
            taken |= {getattr(dataset, "name", "").lstrip("/") for block in blocks for dataset in block}
            others = stack.enter_context(open_arrays(part.path)) or []
            arrays += [each for each in others if each.part == part.group and each.name not in taken]
        yield Table(as_columns(arrays, {}), metadata=snapshot.metadata)


def _compaso_tables(path: Any, named_columns: bool) -> list[TableFile]:
    """Make a table for each slab of the halo catalogue that a source names. There are none if it names no catalogue."""
    if not isinstance(path, Path):
        return _compaso_in_memory(path, named_columns)
    if path.name == "lc_halo_info.asdf" or (path / "lc_halo_info.asdf").exists():
        with reading(path):
            refuse_light_cone({"OutputType": "LightCone"})
    if path.is_file():
        files = [path] if path.match("halo_info/halo_info_*.asdf") else []
    else:
        places = [path] if path.name == "halo_info" else []
        for pattern in ("halo_info", "z*/halo_info", "halos/z*/halo_info"):
            places += sorted(path.glob(pattern))
        if len(places) > 1:
            raise AvismError(f"{path}: holds {len(places)} halo catalogues; name one, such as {places[0].parent}")
        with reading(path):
            files = slabs_in(places[0].parent, ["halo_info"]) if places else []
    if not files:
        return []
    epoch = files[0].absolute().parents[1]  # such as SIMULATION/halos/z0.500
    above = next((folder for folder in epoch.parents[2:] if (folder / "cleaning").is_dir()), None)
    cleaned = bool(above and (above / "cleaning" / epoch.parents[1].relative_to(above) / epoch.name).is_dir())
    how = "cleaned" if cleaned else "not cleaned, since no folder cleaning/ above them has this simulation and redshift"
    log.info("%s: %d slabs of CompaSO haloes, %s", path, len(files), how)
    return [TableFile(file, partial(_halo_slab, file, cleaned), centred=True) for file in files]


def _compaso_in_memory(source: Any, named_columns: bool) -> list[TableFile]:
    """Take a table that abacusutils has loaded, or a CompaSOHaloCatalog. Its header has what the columns lack."""
    table = source.halos if type(source).__name__ == "CompaSOHaloCatalog" else source
    if getattr(source, "halo_lc", False) or "pos_interp" in getattr(table, "colnames", ()):
        refuse_light_cone({"OutputType": "LightCone"})  # whose own header does not say so
    if not hasattr(table, "colnames") or not {"ParticleMassHMsun", "BoxSize", "H0"} <= set(table.meta):
        return []
    return [
        TableFile(Path("the Abacus table"), lambda: nullcontext(_compaso_table(table, not named_columns)), centred=True)
    ]


@contextmanager
def _halo_slab(file: Path, cleaned: bool) -> Iterator[Table]:
    catalogue = import_extra("abacusnbody.data.compaso_halo_catalog", "abacus").CompaSOHaloCatalog
    with library_errors("abacusutils"):
        haloes = catalogue(file, cleaned=cleaned, fields=list(_HALO_FIELDS)).halos
    yield _compaso_table(haloes[haloes["N"] > 0], with_usual_names=True)  # cleaning empties the haloes that it merges


def _compaso_table(table: Any, with_usual_names: bool) -> Table:
    header, length = table.meta, length_unit(table.meta)
    refuse_light_cone(header)
    columns = {name: np.asarray(table[name]) for name in table.colnames}
    if with_usual_names and "x_L2com" in columns:
        columns["position"] = columns["x_L2com"]
        if "v_L2com" in columns:
            columns["velocity"] = columns["v_L2com"]
        if "N" in columns:
            columns.setdefault("mass", columns["N"] * float(header["ParticleMassHMsun"]))

    def unit(name: str) -> str:
        if name in ("pos", "position") or name.startswith("x_") or name.endswith("central_particle"):
            return length.text
        if name in ("vel", "velocity") or name.startswith("v_"):
            return "km/s"
        return (
            "Msun/h" if name == "mass" and name not in table.colnames else str(getattr(table[name], "unit", "") or "")
        )

    arrays = [
        StoredArray(name, values.shape, values.__getitem__, stated(unit(name)), in_table=True)
        for name, values in columns.items()
    ]
    metadata = Metadata(header["H0"] / 100, header["Omega_M"], header["Redshift"], header["BoxSize"], length)
    return Table(as_columns(arrays, {}), metadata=metadata)
