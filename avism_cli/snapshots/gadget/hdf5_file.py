"""A snapshot's file in HDF5."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...formats.completeness import virtual_sources
from ...formats.hdf5 import attribute, of_type, open_file, require_filters, require_written
from ...formats.metadata import code_units, dataset_unit, is_pkdgrav, is_swift, read_metadata
from ...formats.units import Unit
from ...model.errors import AvismError, reading
from ...model.grid import Computed
from .chunk import DATASETS, Chunk

_FIRST_ROWS = 4096


def open_hdf5_chunk(path: Path, kind: int, is_needed: bool) -> Chunk:
    """Read a file's header. `kind` is the number in PartTypeN. Unless it `is_needed`, that group may be stripped."""
    with open_file(path) as file:
        if "Header" not in file:
            raise AvismError("there is no /Header, so this is no snapshot; check the file")
        if "Snapshots" in file:
            raise AvismError("this file only links to the snapshots of a simulation; use `avism convert snapshot`")
        if is_pkdgrav(file):
            raise AvismError("this is a PKDGRAV3 snapshot, not Gadget's; use `avism convert snapshot`")
        group, stated = file.get(f"PartType{kind}", {}), of_type(file, "NumPart_ThisFile", kind)
        datasets = _datasets(group)
        if not (is_needed or datasets):
            stated = None
        if stated and "Coordinates" not in datasets:
            raise AvismError(
                f"the header counts {stated} particles, but there is no PartType{kind}/Coordinates; "
                "this file holds no positions, so name the full snapshot"
            )
        count = (datasets["Coordinates"].shape or (0,))[0] if "Coordinates" in datasets else 0
        if stated is not None and (int(stated) - count) % 2**32:
            raise AvismError(f"the header counts {stated} particles, but Coordinates has {count}; copy the file again")
        for name, dataset in datasets.items():
            shape, kinds = (count,) if name == "Masses" else (count, 3), "u" if "IntCoord" in dataset.name else "f"
            if dataset.shape != shape or dataset.dtype.kind not in kinds:
                found = f"{dataset.dtype} of shape {dataset.shape}"
                raise AvismError(f"{dataset.name} is {found}, not floats of shape {shape}; write the file again")
            require_filters(dataset)
            require_written(dataset)

        files, total = attribute(file, "NumFilesPerSnapshot"), of_type(file, "NumPart_Total", kind)
        behind = virtual_sources(path, datasets.values())
        return Chunk(
            path=path,
            kind=kind,
            metadata=read_metadata(file),
            units=_units(file, datasets),
            is_swift=is_swift(file),
            files=int(files) if files else None,
            count=count,
            total=None if total is None else int(total),
            particle_mass=of_type(file, "MassTable", kind) or 0.0,
            datasets=frozenset(datasets),
            open=partial(_opened, path, kind),
            behind=tuple(behind),
            is_plain_join=bool(behind) and all(map(_is_plain_join, datasets.values())),
        )


@contextmanager
def _opened(path: Path, kind: int) -> Iterator[Mapping[str, Any]]:
    with open_file(path.resolve()) as file:
        group = file[f"PartType{kind}"]
        datasets = _datasets(group)
        masses, weights = datasets.get("Masses"), group.get("Weights")
        if masses is not None and weights is not None and masses[:_FIRST_ROWS].min(initial=0) < 0:
            # SWIFT's delta-f neutrinos have their masses times signed weights. Without those, they are a sample.
            datasets["Masses"] = Computed(len(masses), lambda rows: masses[rows] / weights[rows])
        yield datasets


def linked_snapshots(path: Path) -> list[Path]:
    """List a chunk of each snapshot behind IllustrisTNG's simulation.hdf5, or none for any other file."""
    with reading(path), open_file(path) as file:
        groups = [group for each in file.get("Snapshots", {}).values() for group in each.values()]
        positions = {group.parent.name: group["Coordinates"] for group in groups if "Coordinates" in group}
        return [path.parent / each.virtual_sources()[0].file_name for each in positions.values() if each.is_virtual]


def _datasets(group: Any) -> dict[str, Any]:
    """Gadget-4 can store positions as unsigned integers, whose range is the box."""
    names = {"Coordinates": ("Coordinates", "IntCoordinates"), "Velocities": ("Velocities", "Velocity")}
    found = {
        name: [each for each in names.get(name, (name, "Mass", "DynamicalMasses")) if each in group]
        for name in DATASETS
    }
    return {name: group[stored[0]] for name, stored in found.items() if stored}


def _units(file: Any, datasets: dict[str, Any]) -> dict[str, Unit]:
    """Read the units of the header. Where it has none, as in EAGLE, those of the datasets are taken."""
    units = code_units(file)
    for name, kind in zip(DATASETS, ("length", "velocity", "mass"), strict=True):
        plain = name in datasets and datasets[name].dtype.kind == "f"
        if kind not in units and plain and (unit := dataset_unit(datasets[name], kind)):
            units[kind] = replace(unit, a=0.0)
    return units


def _is_plain_join(dataset: Any) -> bool:
    """Say whether a virtual dataset joins the chunks' datasets of the same name, as SWIFT writes them."""
    return dataset.is_virtual and all(
        source.dset_name.strip("/") == dataset.name[1:] for source in dataset.virtual_sources()
    )
