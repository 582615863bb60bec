"""The particles of AbacusSummit, through abacusutils.

A simulation's folder holds `slices/zZ/` with all particles, and `halos/zZ/` with the haloes and two subsamples of the
particles, A and B. Each set of particles comes in two folders: the particles in haloes, and those in the field.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import AvismError, Option, import_extra, library_errors, reading
from ...model.units import Unit, named_unit
from ...runtime import threads
from ..hdf5 import refuse_doubled
from ..metadata import Metadata
from .snapshot import BATCH, DARK_MATTER, MPC, Block, OpenSnapshot, one_pass

log = logging.getLogger("avism")

_SETS = {"all": ("L0_pack9", "field_pack9"), "A": ("halo_rv_A", "field_rv_A"), "B": ("halo_rv_B", "field_rv_B")}


def find(path: Path) -> list[Path]:
    """Find the snapshots.

    A file or a folder of particles stands for its whole set. Slices are preferred to subsamples.
    """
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


def read(path: Path, kind: int) -> OpenSnapshot:
    if kind != DARK_MATTER:
        raise AvismError(f"an Abacus simulation has no gas; leave {Option('part-type')} out")
    subsample = path.name.removeprefix("field_rv_")
    folder, sets = (path.parent, [subsample]) if subsample in _SETS else (path, _sets_in(path))
    if not sets:
        raise AvismError("this holds Abacus haloes, and no particles; convert it with `avism convert particles`")
    whole = "all" in sets
    files = [file for name in (["all"] if whole else sets) for file in slabs_in(folder, _SETS[name])]
    header = _header(files[0])
    count = total = int(header["NP"])
    if not whole:
        count = sum(map(_subsample_rows, files))
        expected = total * sum(header[f"ParticleSubsample{name}"] for name in sets)
        if abs(count - expected) > 6 * math.sqrt(expected) + 0.005 * expected:
            raise AvismError(f"the subsample has {count} particles, but should have {expected:.0f}; copy all its slabs")
        log.info("%s: subsample %s, with masses that make up the whole box", folder, " and ".join(sets))
    to_mpc = length_unit(header).factor(header["H0"] / 100)
    mass = header["ParticleMassMsun"] * total / count

    def blocks() -> Iterator[Block]:
        read_asdf = import_extra("abacusnbody.data.read_abacus", "abacus").read_asdf
        for file in files:
            with reading(file.relative_to(folder)), library_errors("abacusutils"):
                slab = read_asdf(str(file), load=["pos", "vel"], verbose=False)
            for rows in threads.spans(len(slab), BATCH):
                position, velocity = (np.array(slab[name][rows], float) for name in ("pos", "vel"))
                yield Block(len(position), position * to_mpc, velocity, float(mass))
            del slab  # before the next one is read

    metadata = Metadata(header["H0"] / 100, header["Omega_M"], header["Redshift"], header["BoxSize"] * to_mpc, MPC)
    return OpenSnapshot("Abacus", path, path.name, files, metadata, one_pass(path, count, blocks), centred=True)


def kinds(path: Path) -> list[int]:
    return [DARK_MATTER]


def _sets_in(folder: Path) -> list[str]:
    return [name for name, halves in _SETS.items() if any((folder / half).is_dir() for half in halves)]


def slabs_in(folder: Path, names: Sequence[str]) -> list[Path]:
    """List the files in these subfolders. Each subfolder lists its files in `checksums.crc32`."""
    files = []
    for name in names:
        listing = folder / name / "checksums.crc32"
        own = sorted((folder / name).glob("*.asdf"))
        listed = listing.read_text(errors="replace").split() if listing.is_file() else []
        missing = [each for each in listed if each.endswith(".asdf") and not (folder / name / each).is_file()]
        if missing or not own:
            raise AvismError(f"{Path(name, *missing[:1])} is missing, so a part of the box would be empty; copy it")
        refuse_doubled(own)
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
        refuse_light_cone(opened["header"])
        return dict(opened["header"])


def _subsample_rows(file: Path) -> int:
    with _opened(file) as opened:
        return int(opened["data"]["rvint"].shape[0])


def length_unit(header: Mapping[str, Any]) -> Unit:
    return named_unit("mpc/h" if header.get("hMpc", 1) else "mpc", "length")


def refuse_light_cone(header: Mapping[str, Any]) -> None:
    if header.get("OutputType") == "LightCone":
        raise AvismError("this is an Abacus light cone, not a box; save its positions for `avism convert survey`")
