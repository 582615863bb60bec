"""The functions of AVISM's own `read_voids` module, for scripts that were written against it.

Such a script needs only another import: ``from avism_cli import read_voids``. New code can use `avism_cli.Output`.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .model.errors import AvismError
from .model.grid import Array
from .results.output import Output
from .results.regions import Box, Sphere
from .runfolder.layout import output_name
from .runfolder.listings import read_levels_as_written
from .sources.files import StrPath

__all__ = ["read_cubes", "read_void_catalogue", "read_void_map"]

_VOID_KEYS = "id xc yc zc gxc gyc gzc vol R mean_overdensity ellipticity inv_porosity id_father R_father M"
_CUBE_KEYS = "id uvoid ini_ix end_ix ini_iy end_iy ini_iz end_iz ini_rx end_rx ini_ry end_ry ini_rz end_rz"


class _BadArgument(AvismError, ValueError):
    """Scripts for AVISM's reader expect a ValueError."""


def read_void_catalogue(
    it: int,
    path: StrPath = "",
    output_format: str = "dictionaries",
    read_region: Sequence[Any] | None = None,
    ret_details: bool = True,
    ret_catalogue: bool = True,
) -> Any:
    """Read voidsNNNNN.

    Parameters
    ----------
    it : int
        The snapshot's number.
    path : path
        The output folder.
    output_format : {"dictionaries", "arrays"}
        A list with a dict for each row, or a dict with an array for each column.
    read_region : tuple, optional
        Keep only the voids in ("sphere", x, y, z, R), ("box", x1, x2, y1, y2, z1, z2) or ("box_cw", x, y, z, w), in
        comoving Mpc. The last is a cube of half-width w.
    ret_details : bool
        Return the header.
    ret_catalogue : bool
        Return the levels.

    Returns
    -------
    details : dict
        The levels, the cells and the box.
    levels : list of dict
        For each level, its counts and its "voids", in comoving Mpc. The masses are the file's own, which
        are in Msun unless avism.x wrote it.

    Examples
    --------
    >>> details, levels = read_voids.read_void_catalogue(1, path="output_files", output_format="arrays")
    """
    output, region = _open(it, path), _region(read_region)
    first = output.levels[0]
    details = {"nlev": len(output.levels), "levmin": first.number, "levmax": output.levels[-1].number}
    details |= {"nmax": first.cells, "nmay": first.cells, "nmaz": first.cells}
    if not ret_catalogue:
        return {**details, "L0": first.box} if ret_details else None
    levels = [
        {
            "level": level.number,
            "ncubes": level.cube_count,
            "nvoids": len(level.voids),
            "nparents": level.parent_count,
            "FF": level.filling_fraction,
            "meandens": level.mean_density,
            "voids": _formatted(
                level.voids[np.isin(level.voids["id"], output.voids(level.number, region)["id"])],
                _VOID_KEYS,
                output_format,
            ),
        }
        for level in read_levels_as_written(output.folder / output_name("voids", output.snapshot))
    ]
    return ({**details, "L0": first.box}, levels) if ret_details else levels


def read_cubes(
    it: int, path: StrPath = "", output_format: str = "dictionaries", read_region: Sequence[Any] | None = None
) -> list[dict[str, Any]]:
    """Read cubesNNNNN.

    Parameters
    ----------
    it : int
        The snapshot's number.
    path : path
        The output folder.
    output_format : {"dictionaries", "arrays"}
        A list with a dict for each row, or a dict with an array for each column.
    read_region : tuple, optional
        Keep only the voids in ("sphere", x, y, z, R), ("box", x1, x2, y1, y2, z1, z2) or ("box_cw", x, y, z, w), in
        comoving Mpc. The last is a cube of half-width w.

    Returns
    -------
    list of dict
        For each level, its counts and its "cubes".

    Examples
    --------
    >>> levels = read_voids.read_cubes(1, path="output_files")
    """
    output, region = _open(it, path), _region(read_region)
    return [
        {
            "level": level.number,
            "ncubes": level.cube_count,
            "nmains": len(level.voids),
            "cubes": _formatted(output.cubes(level.number, region), _CUBE_KEYS, output_format),
        }
        for level in output.levels
    ]


def read_void_map(
    it: int, path: StrPath = "", output_marca: bool = True, output_deltaTot: bool = True, output_div: bool = False
) -> list[list[Array]]:
    """Read mapNNNNN.

    Parameters
    ----------
    it : int
        The snapshot's number.
    path : path
        The output folder.
    output_marca : bool
        Return the ID of each cell's void.
    output_deltaTot : bool
        Return the density contrast.
    output_div : bool
        Return the velocity divergence in c/Mpc.

    Returns
    -------
    list of lists of arrays
        For each field that is asked for, its array on each level, indexed [x, y, z].

    Examples
    --------
    >>> labels, delta = read_voids.read_void_map(1, path="output_files")
    """
    output = _open(it, path)
    asked = {"labels": output_marca, "delta": output_deltaTot, "divergence": output_div}
    return [[getattr(output.map(level.number), name) for level in output.levels] for name in asked if asked[name]]


def _open(it: int, path: StrPath) -> Output:
    return Output(Path(path) / output_name("voids", it))


def _region(given: Sequence[Any] | None) -> Box | Sphere | None:
    match None if given is None else list(given):
        case None:
            return None
        case ["sphere", x, y, z, radius]:
            return Sphere((x, y, z), radius)
        case ["box", x1, x2, y1, y2, z1, z2]:
            return Box((x1, y1, z1), (x2, y2, z2))
        case ["box_cw", x, y, z, width]:
            return Box((x - width, y - width, z - width), (x + width, y + width, z + width))
    raise _BadArgument(f"read_region must be a sphere, box or box_cw with its numbers, not {given!r}")


def _formatted(table: Array, keys: str, output_format: str) -> Any:
    if output_format == "dictionaries":
        return [dict(zip(keys.split(), row, strict=True)) for row in table.tolist()]
    if output_format == "arrays":
        return {key: table[name].copy() for key, name in zip(keys.split(), table.dtype.names or (), strict=True)}
    raise _BadArgument(f"output_format must be 'dictionaries' or 'arrays', not {output_format!r}")
