"""A level's fields as one file in the VTKHDF layout, which ParaView opens, with a table beside them."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import AvismError
from ..model.grid import Array, Computed, Planes
from ..model.units import Scale
from ..results.output import require_distinct, require_target
from ..results.run import Run
from ..results.table import ResultTable
from ..results.writing import TableContents, fill_group
from ..runtime import threads
from ..runtime.drafts import whole_file
from ..sources.files import StrPath

_LEAD = 4  # slabs that are compressed while one is written


def require_map_name(path: Path) -> None:
    if path.suffix.lower() not in (".vtkhdf", ".hdf"):
        raise AvismError(f"{path}: ParaView knows the format by its suffix; end the name in .vtkhdf")


def write_vtkhdf(
    path: Path,
    fields: Mapping[str, Planes],
    corner: Sequence[float],
    spacing: float,
    units: Mapping[str, str],
    voids: ResultTable,
) -> None:
    """Write fields [z, y, x] as cell data. `units` has those of the fields, and that of `length`."""
    import h5py

    cells = len(next(iter(fields.values())))
    with whole_file(path) as draft, draft.open("w+b") as target, h5py.File(target, "w") as file:
        file.attrs.update(voids.meta | {"length_unit": units["length"]})
        fill_group(file.create_group("voids"), TableContents(voids.columns, voids.units, voids.descriptions, {}, {}))
        image = file.create_group("VTKHDF")
        image.attrs.update(Version=[1, 0], Type=np.bytes_("ImageData"), WholeExtent=[0, cells] * 3)
        image.attrs.update(Origin=np.array(corner, float), Spacing=[float(spacing)] * 3, Direction=np.eye(3).ravel())
        for name, planes in fields.items():
            dataset = _write_field(image.require_group("CellData"), name, planes)
            if name in units:
                dataset.attrs["unit"] = units[name]


def _write_field(group: Any, name: str, planes: Planes) -> Any:
    """Write a field slab by slab. The slabs are compressed here, since HDF5 would do that on one thread."""
    cells, slabs = len(planes), threads.slabs(len(planes))
    chunk = slabs[0].stop, cells, cells
    dataset = group.create_dataset(name, (cells,) * 3, planes[0:1].dtype, chunks=chunk, compression="gzip")

    def compressed(slab: slice) -> bytes:
        missing = chunk[0] - (slab.stop - slab.start)  # the last chunk is as large as the others
        return zlib.compress(np.pad(planes[slab], ((0, missing), (0, 0), (0, 0))).tobytes(), 1)

    for slab, content in zip(slabs, threads.in_turn(compressed, slabs, _LEAD, name), strict=True):
        dataset.id.write_direct_chunk((slab.start, 0, 0), content)
    return dataset


def require_map_target(path: StrPath | None, table: StrPath | None, overwrite: bool, run: Run) -> None:
    """Refuse a map that could not be written beside this table, before the work."""
    if path is not None:
        require_map_name(Path(path))
        require_distinct(path, table)
        require_target(path, overwrite, run)


@threads.using_chosen()
def write_map(
    path: StrPath, run: Run, level: int, fields: dict[str, Planes], voids: ResultTable, scale: Scale, coordinates: str
) -> None:
    """Write some fields [z, y, x] on the grid of a run's level, with its mask."""
    grid = run.grid(level)
    mask = run.shared_mask(level)
    placement = run.placement(coordinates, scale)

    def in_mask(planes: slice) -> Array:
        if mask is None:
            return np.ones((planes.stop - planes.start, grid.cells, grid.cells), np.uint8)
        return mask.T[planes].astype(np.uint8)

    corner = [float(placement.from_box(np.array(-grid.box / 2), axis)) for axis in range(3)]
    units = {"length": placement.unit_name}
    if "divergence" in fields:
        units["divergence"] = "c/Mpc" if run.has_velocities else "c/(273 Mpc)"
    fields = fields | {"mask": Computed(grid.cells, in_mask)}
    write_vtkhdf(Path(path), fields, corner, grid.spacing / placement.to_mpc, units, voids)
