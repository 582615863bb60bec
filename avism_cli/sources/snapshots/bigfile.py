"""Snapshots of MP-Gadget, ASTRID and FastPM. A bigfile is a folder of raw arrays, each under a text header."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...model.units import cgs_unit
from ...runtime import threads
from ..hdf5 import refuse_doubled
from ..metadata import Metadata
from .snapshot import BATCH, MPC, Block, OpenSnapshot, kind_name, one_pass

log = logging.getLogger("avism")

_DEFAULT_UNITS = {"UnitLength_in_cm": 3.085678e21, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}


def find(path: Path) -> list[Path]:
    """Find the snapshots. In a folder of outputs, halo catalogues are passed over."""
    if _is_bigfile(path):
        return [path]
    for inner in (path, *path.parents[:2]) if path.exists() else ():  # a type's folder, a block, or a block's file
        if re.fullmatch(r"\d|Header", inner.name) and _is_bigfile(inner.parent):
            return [inner.parent]
    inside = sorted(path.iterdir()) if path.is_dir() else []
    return [each for each in inside if _is_bigfile(each) and not _holds_haloes(each)]


def read(path: Path, kind: int) -> OpenSnapshot:
    if _holds_haloes(path):
        raise AvismError(
            "this bigfile is a halo catalogue, which avism does not read; name a snapshot, or save the haloes as HDF5"
        )
    header = _attributes(path)
    if (path / f"{kind}/Aemit").is_dir():
        raise AvismError("this is a light cone of FastPM, not a box; save its positions for `avism convert survey`")
    if not (path / f"{kind}/Position/header").is_file():
        raise AvismError(
            f"there is no block {kind}/Position, so it has no {kind_name(kind)}; check {Option('part-type')}"
        )

    def number(*names: str, default: float | None = None) -> float:
        value = next((float(header[name][0]) for name in names if name in header), default)
        if value is None:
            raise AvismError(f"the header states no {names[0]}; copy the snapshot again, with its Header folder")
        return value

    if missing := [name for name in _DEFAULT_UNITS if name not in header]:
        log.info("%s: the header has no %s; taking MP-Gadget's kpc/h, 1e10 Msun/h and km/s", path, ", ".join(missing))
    hubble, scale_factor = number("HubbleParam"), number("Time", "ScalingFactor")
    if not scale_factor > 0:
        raise AvismError(f"the header's scale factor is {scale_factor:g}; name a snapshot of a cosmological run")
    to_mpc, to_msun, to_km_s = (
        cgs_unit(quantity, number(name, default=size), 0 if quantity == "velocity" else -1).factor(hubble)
        for quantity, (name, size) in zip(("length", "mass", "velocity"), _DEFAULT_UNITS.items(), strict=True)
    )
    if not number("UsePeculiarVelocity", default=0):
        # MP-Gadget then stores the velocity times the scale factor, and its initial conditions that over its root.
        is_initial = "Seed" in header and "RSDFactor" not in header
        to_km_s = to_km_s * math.sqrt(scale_factor) if is_initial else to_km_s / scale_factor
    fraction = number("ParticleFraction", default=1)
    if fraction < 1:
        log.info("%s: the masses are scaled up, since the snapshot holds %g of the particles", path, fraction)
        to_msun /= fraction

    position, velocity = _Column(path / f"{kind}/Position", 3), _Column(path / f"{kind}/Velocity", 3)
    masses = _Column(path / f"{kind}/Mass", 1) if (path / f"{kind}/Mass").is_dir() else None
    blocks = [position, velocity, *filter(None, [masses])]
    refuse_doubled(file for file, rows in position.files if rows)
    if len({block.rows for block in blocks}) > 1:
        raise AvismError("the blocks of position, velocity and mass differ in length; copy the snapshot again")
    common_mass = float(header["MassTable"][kind]) if "MassTable" in header else 0.0

    def read_blocks() -> Iterator[Block]:
        for rows in threads.spans(position.rows, BATCH):
            mass = masses[rows][:, 0] if masses else common_mass
            yield Block(rows.stop - rows.start, position[rows] * to_mpc, velocity[rows] * to_km_s, mass * to_msun)

    code = "FastPM" if "LibFastPMVersion" in header else "MP-Gadget"
    files = [file for block in blocks for file, _ in block.files]
    metadata = Metadata(hubble, number("OmegaM", "Omega0"), 1 / scale_factor - 1, number("BoxSize") * to_mpc, MPC)
    return OpenSnapshot(code, path, path.name, files, metadata, one_pass(path, position.rows, read_blocks))


def kinds(path: Path) -> list[int]:
    return [
        kind
        for kind in range(6)
        if (path / f"{kind}/Position/header").is_file() and _Column(path / f"{kind}/Position", 3).rows
    ]


def _is_bigfile(path: Path) -> bool:
    return (path / "Header/header").is_file()


def _holds_haloes(path: Path) -> bool:
    """Say whether a bigfile is a halo catalogue. The particles beside such a catalogue are only those in its haloes."""
    has_groups = any(path.glob("LL-*")) or (path / "RFOF").is_dir()
    return (path / "FOFGroups").is_dir() or (has_groups and not (path / "1/Position").is_dir())


def _attributes(path: Path) -> dict[str, Array]:
    """Read the header. Each line of the header gives a name, a type, a length, and the bytes in hexadecimal."""
    file = path / "Header/attr-v2"
    if not file.is_file():
        raise AvismError("this bigfile has no Header/attr-v2; write it again with a current version of bigfile")
    attributes = {}
    for line in file.read_text(errors="replace").splitlines():
        with suppress(ValueError, TypeError):  # a damaged line counts as missing
            name, dtype, _, digits = line.split()[:4]
            attributes[name] = np.frombuffer(bytes.fromhex(digits), dtype)
    return attributes


class _Column:
    """One array, whose rows are spread over several files."""

    def __init__(self, folder: Path, columns: int) -> None:
        name = f"{folder.parent.name}/{folder.name}"
        text = (folder / "header").read_text(errors="replace") if (folder / "header").is_file() else ""
        stated = re.match(rf"\s*DTYPE: *([<>=]?f[48])\s+NMEMB: *{columns}\s+NFILE: *(\d+)", text)
        self.files = [(folder / file, int(rows)) for file, rows in re.findall(r"^([0-9A-F]{6}): *(\d+)", text, re.M)]
        if not stated or len(self.files) != int(stated[2]):
            raise AvismError(f"the block {name} is missing, or its header is damaged; copy the snapshot again")
        self._row = np.dtype((stated[1], (columns,)))
        self.rows = sum(rows for _, rows in self.files)
        for file, rows in self.files:
            if rows and (not file.is_file() or file.stat().st_size != rows * self._row.itemsize):
                raise AvismError(f"{name}/{file.name} is missing or cut off; copy it again")

    def __getitem__(self, wanted: slice) -> Array:
        parts, before = [], 0
        for file, rows in self.files:
            first, last = max(wanted.start - before, 0), min(wanted.stop - before, rows)
            if first < last:
                parts.append(np.fromfile(file, self._row, last - first, offset=first * self._row.itemsize))
            before += rows
        return np.concatenate(parts).astype(np.float64)
