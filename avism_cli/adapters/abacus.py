"""The particles and the CompaSO haloes of AbacusSummit, through abacusutils.

A simulation's folder holds `slices/zZ/` with all particles, and `halos/zZ/` with the haloes and two subsamples of the
particles, A and B. Each set of particles comes in two folders: the particles in haloes, and those in the field.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.simulation import Facts
from ..formats.tables import Table
from ..formats.tables.arrays import Stored, as_columns, stated
from ..formats.tables.opening import TableFile
from ..formats.units import Unit, named_unit
from ..model.errors import AvismError, import_extra, reading
from ..model.parameters import Cosmology
from ..runtime import threads
from .simulation import BATCH, Batch, PartType, Simulation, library_errors

log = logging.getLogger("avism")

_SETS = {"all": ("L0_pack9", "field_pack9"), "A": ("halo_rv_A", "field_rv_A"), "B": ("halo_rv_B", "field_rv_B")}
_HALO_FIELDS = ["id", "N", "x_L2com", "v_L2com", "x_com", "v_com"]


def find(path: Path) -> list[Path]:
    """A file or a folder of particles stands for its whole set. Slices are preferred to subsamples."""
    folder = path.parent if path.suffix == ".asdf" and path.is_file() else path
    if folder.name == "halo_info" and any(folder.glob("*.asdf")):
        return [folder]
    for name, halves in _SETS.items():
        if folder.name in halves and any(folder.glob("*.asdf")):
            return [folder.parent if name == "all" else folder.with_name(halves[1])]
    for candidates in ([path], path.glob("z*"), path.glob("slices/z*"), path.glob("halos/z*")):
        if found := [each for each in sorted(candidates) if _sets_in(each) or (each / "halo_info").is_dir()]:
            return found
    return []


def read(path: Path, part_type: PartType) -> Simulation:
    if part_type != "dm":
        raise AvismError("an Abacus simulation has no gas; leave --part-type out")
    subsample = path.name.removeprefix("field_rv_")
    folder, sets = (path.parent, [subsample]) if subsample in _SETS else (path, _sets_in(path))
    if not sets:
        raise AvismError("this holds Abacus haloes, and no particles; convert it with `avism convert particles`")
    whole = "all" in sets
    files = [file for name in (["all"] if whole else sets) for file in _slabs(folder, _SETS[name])]
    header = _header(files[0])
    count = total = int(header["NP"])
    if not whole:
        count = sum(map(_subsample_rows, files))
        expected = total * sum(header[f"ParticleSubsample{name}"] for name in sets)
        if abs(count - expected) > 6 * math.sqrt(expected) + 0.005 * expected:
            raise AvismError(f"the subsample has {count} particles, but should have {expected:.0f}; copy all its slabs")
        log.info("%s: subsample %s, with masses that make up the whole box", folder, " and ".join(sets))
    to_mpc, mass = _length_unit(header).factor(header["H0"] / 100), header["ParticleMassMsun"] * total / count

    def batches() -> Iterator[Batch]:
        read_asdf = import_extra("abacusnbody.data.read_abacus", "abacus").read_asdf
        for file in files:
            with reading(file.relative_to(folder)), library_errors("abacusutils"):
                slab = read_asdf(str(file), load=["pos", "vel"], verbose=False)
            for rows in threads.spans(len(slab), BATCH):
                position, velocity = (np.array(slab[name][rows], float).T for name in ("pos", "vel"))
                yield Batch(position * to_mpc, velocity, np.full(position.shape[1], mass))
            del slab  # before the next one is read

    return Simulation(
        code="Abacus",
        path=path,
        files=files,
        cosmology=Cosmology(header["H0"] / 100, header["Omega_M"]),
        redshift=header["Redshift"],
        box=header["BoxSize"] * to_mpc,
        centred=True,
        batches=batches,
        particles=count,
    )


def halo_tables(path: Path) -> list[TableFile]:
    """A table for each slab of the halo catalogue that a path names. There are none if it names no catalogue."""
    if path.is_file():
        files = [path] if path.match("halo_info/halo_info_*.asdf") else []
    else:
        places = [path] if path.name == "halo_info" else []
        for pattern in ("halo_info", "z*/halo_info", "halos/z*/halo_info"):
            places += sorted(path.glob(pattern))
        if len(places) > 1:
            raise AvismError(f"{path}: holds {len(places)} halo catalogues; name one, such as {places[0].parent}")
        with reading(path):
            files = _slabs(places[0].parent, ["halo_info"]) if places else []
    if not files:
        return []
    cleaned = any((folder / "cleaning").is_dir() for folder in files[0].absolute().parents[1:])
    how = "cleaned" if cleaned else "not cleaned, since there is no folder cleaning/ above them"
    log.info("%s: %d slabs of CompaSO haloes, %s", path, len(files), how)
    return [TableFile(file, partial(_halo_slab, file, cleaned), centred=True) for file in files]


def table_in_memory(source: Any, named_columns: bool) -> TableFile | None:
    """For a table that abacusutils has loaded, or a CompaSOHaloCatalog. Its header has what the columns lack."""
    table = source.halos if type(source).__name__ == "CompaSOHaloCatalog" else source
    if not hasattr(table, "colnames") or not {"ParticleMassHMsun", "BoxSize", "H0"} <= set(table.meta):
        return None
    return TableFile(
        Path("the Abacus table"),
        lambda: nullcontext(_as_table(table, with_usual_names=not named_columns)),
        centred=True,
    )


@contextmanager
def _halo_slab(file: Path, cleaned: bool) -> Iterator[Table]:
    catalogue = import_extra("abacusnbody.data.compaso_halo_catalog", "abacus").CompaSOHaloCatalog
    with library_errors("abacusutils"):
        haloes = catalogue(file, cleaned=cleaned, fields=list(_HALO_FIELDS)).halos
    yield _as_table(haloes[haloes["N"] > 0], with_usual_names=True)  # cleaning empties the haloes that it merges


def _as_table(table: Any, with_usual_names: bool) -> Table:
    header, length = table.meta, _length_unit(table.meta)
    _refuse_light_cone(header)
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
        Stored(name, values.shape, values.__getitem__, stated(unit(name)), in_table=True)
        for name, values in columns.items()
    ]
    facts = Facts(header["H0"] / 100, header["Omega_M"], header["Redshift"], header["BoxSize"], length)
    return Table(as_columns(arrays, {}), facts=facts)


def _sets_in(folder: Path) -> list[str]:
    return [name for name, halves in _SETS.items() if any((folder / half).is_dir() for half in halves)]


def _slabs(folder: Path, names: Sequence[str]) -> list[Path]:
    """The files in these subfolders. Each subfolder lists its files in `checksums.crc32`."""
    files = []
    for name in names:
        listing, own = folder / name / "checksums.crc32", sorted((folder / name).glob("*.asdf"))
        listed = listing.read_text(errors="replace").split() if listing.is_file() else []
        missing = [each for each in listed if each.endswith(".asdf") and not (folder / name / each).is_file()]
        if missing or not own:
            raise AvismError(f"{Path(name, *missing[:1])} is missing, so a part of the box would be empty; copy it")
        files += own
    return files


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    import_extra("abacusnbody", "abacus")
    asdf, name = import_extra("asdf", "abacus"), Path(file.parent.name, file.name)
    with reading(name), library_errors("abacusutils"), asdf.open(file, lazy_load=True) as opened:
        yield opened


def _header(file: Path) -> dict[str, Any]:
    with _opened(file) as opened:
        _refuse_light_cone(opened["header"])
        return dict(opened["header"])


def _subsample_rows(file: Path) -> int:
    with _opened(file) as opened:
        return int(opened["data"]["rvint"].shape[0])


def _length_unit(header: Mapping[str, Any]) -> Unit:
    return named_unit("mpc/h" if header.get("hMpc", 1) else "mpc", "length")


def _refuse_light_cone(header: Mapping[str, Any]) -> None:
    if header.get("OutputType") == "LightCone":
        raise AvismError("this is an Abacus light cone, not a box; save RA, Dec and z for `avism convert survey`")
