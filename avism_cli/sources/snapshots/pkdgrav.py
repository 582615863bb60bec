"""PKDGRAV3's snapshots in HDF5. They look like Gadget's, but their box has side 1 and is centred on the origin."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import AvismError, Option, reading
from ...model.grid import Array
from ...runtime import threads
from ..hdf5 import MAX_CHUNKS, attribute, is_hdf5_file, of_type, open_file, refuse_doubled, require_total
from ..metadata import Metadata, is_pkdgrav
from .gadget_files import chunk_path, is_chunk
from .snapshot import BATCH, MPC, Block, OpenSnapshot, kind_name, one_pass


def find(path: Path) -> list[Path]:
    firsts = []
    for each in sorted(path.iterdir()) if path.is_dir() else [path]:
        if is_hdf5_file(each):
            with reading(each), open_file(each) as file:
                if is_pkdgrav(file):
                    firsts.append(chunk_path(each, 0) if _is_shared(each, file) else each)
    return list(dict.fromkeys(firsts))


def read(path: Path, kind: int) -> OpenSnapshot:
    group = f"PartType{kind}"
    with open_file(path) as file:
        if not attribute(file, "Cosmological run"):
            raise AvismError("this PKDGRAV3 run is not cosmological; voids need a comoving box")
        names = ("HubbleParam", "Omega0", "KpcUnit", "MsolUnit", "KmPerSecUnit")
        hubble, omega_matter, to_kpc, to_msun, speed = (attribute(file, name) for name in names)
        if not all((hubble, omega_matter, to_kpc, to_msun, speed)) or speed == 1:
            raise AvismError(
                "this PKDGRAV3 snapshot does not state h and its units; write it with h, dKpcUnit and dMsolUnit set"
            )
        redshift = attribute(file, "Redshift")
        files = _files(path, file)
        total = of_type(file, "NumPart_Total", kind)
    counts = {}
    for each in files:
        with reading(each), open_file(each) as file:
            counts[each] = len(file[group]["Coordinates"]) if group in file else 0
    count = sum(counts.values())
    refuse_doubled(each for each in files if counts[each])
    require_total(total or None, count, "particles")
    if count == 0:
        raise AvismError(f"the snapshot has no {kind_name(kind)}; check {Option('part-type')}")

    def blocks() -> Iterator[Block]:
        for each in files:
            with open_file(each) as file:
                for rows in threads.spans(len(file[group]["Coordinates"]) if group in file else 0, BATCH):
                    position, rate = (file[group][name][rows].astype(float) for name in ("Coordinates", "Velocities"))
                    # The file holds the rate of change of the comoving position.
                    velocity = rate * speed / (1 + redshift)
                    yield Block(len(position), position * to_kpc / 1000, velocity, _masses(file[group], rows) * to_msun)

    metadata = Metadata(hubble, omega_matter, redshift, to_kpc / 1000, MPC)
    return OpenSnapshot("PKDGRAV3", path, path.name, files, metadata, one_pass(path, count, blocks), centred=True)


def kinds(path: Path) -> list[int]:
    with open_file(path) as file:
        return [kind for kind in range(6) if of_type(file, "NumPart_Total", kind) or f"PartType{kind}" in file]


def _is_shared(path: Path, file: Any) -> bool:
    """Say whether the snapshot has more files. Each writer may state that there is one, with the counts of them all."""
    held = [len(file.get(f"PartType{kind}/Coordinates", ())) for kind in range(6)]
    is_short = any(count < (of_type(file, "NumPart_Total", kind) or 0) for kind, count in enumerate(held))
    return is_chunk(path) and (is_short or (attribute(file, "NumFilesPerSnapshot") or 1) > 1)


def _files(path: Path, file: Any) -> list[Path]:
    if not _is_shared(path, file):
        return [path]
    stated = int(attribute(file, "NumFilesPerSnapshot") or 1)
    if stated > 1:
        return [chunk_path(path, index) for index in range(stated)]
    return list(takewhile(Path.exists, (chunk_path(path, index) for index in range(MAX_CHUNKS))))


def _masses(group: Any, rows: slice) -> Array:
    """Read the masses. Particles have masses of their own, or belong to classes of equal mass."""
    if "Masses" in group:
        return group["Masses"][rows].astype(float)
    classes = group["classes"][:]
    if "class" in group:
        return classes["mass"][group["class"][rows]].astype(float)
    if len(np.unique(classes["mass"])) > 1:
        raise AvismError("the particles have several masses, but no dataset Masses; write it with bMemMass = True")
    return np.full(rows.stop - rows.start, float(classes["mass"][0]))
