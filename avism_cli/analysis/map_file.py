"""A level's fields as one file in the VTKHDF layout, which ParaView opens, with a table beside them."""

import zlib
from collections.abc import Mapping, Sequence
from itertools import product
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

_CHUNK = 16, 64, 64  # cells along z, y and x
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
    """Write a field slab by slab. Its chunks are compressed here, since HDF5 would do that on one thread.

    Most of a survey's cube has the value of its corner. That is the fill value, and chunks with no other are left out.
    """
    cells, fill = len(planes), planes[0:1][0, 0, 0]
    depth, height, width = chunk = tuple(min(side, cells) for side in _CHUNK)
    dataset = group.create_dataset(
        name, (cells,) * 3, fill.dtype, chunks=chunk, fillvalue=fill, shuffle=True, compression="gzip"
    )

    def compressed(slab: slice) -> dict[tuple[int, int, int], bytes]:
        values, chunks = planes[slab], {}
        differs = np.logical_or.reduce([plane != fill for plane in values])
        for y, x in product(range(0, cells, height), range(0, cells, width)):
            if differs[y : y + height, x : x + width].any():
                part, whole = values[:, y : y + height, x : x + width], np.full(chunk, fill)
                whole[: part.shape[0], : part.shape[1], : part.shape[2]] = part
                shuffled = whole.view(np.uint8).reshape(-1, whole.itemsize).T.tobytes()
                compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
                chunks[slab.start, y, x] = compressor.compress(shuffled) + compressor.flush()
        return chunks

    for chunks in threads.in_turn(compressed, threads.spans(cells, depth), _LEAD, name):
        for corner, content in chunks.items():
            dataset.id.write_direct_chunk(corner, content)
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
