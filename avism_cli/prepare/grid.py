"""From cubes of density and velocity to a run folder."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..config import Config
from ..formats.files import StrPath, as_paths
from ..formats.listinput import quote
from ..formats.tables import open_arrays
from ..model.errors import AvismError
from ..model.grid import MAX_CELLS, Array, Grid
from ..model.parameters import Cosmology, Thresholds
from ..readers.columns import as_float32
from ..runtime import memory
from . import folder as files
from .units import LengthUnit, to_mpc

log = logging.getLogger("avism")

_TWO_MASS_SPACING = 400 / 256  # Mpc/h


def convert_grid(
    cubes: StrPath | Sequence[StrPath],
    folder: StrPath,
    *,
    preset: Literal["2m++", "manticore"] | None = None,
    axes: str | None = None,
    velocity: StrPath | Sequence[StrPath] = (),
    quantity: Literal["delta", "density"] = "delta",
    box: float | None = None,
    length_unit: LengthUnit | None = None,
    periodic: bool = False,
    radius: float | None = None,
    hubble: float = Cosmology.hubble,
    omega_matter: float = Cosmology.omega_matter,
    redshift: float = 0.0,
    overwrite: bool = False,
) -> Path:
    """Write a run folder, and return its config's path. The arguments are those of `avism convert grid`.

    A cube is "FILE" or "FILE:NAME", and several are averaged. `axes` says what an array's indices stand for, such as
    "xyz" or "zyx". `velocity`, in km/s, is one array of shape (3, N, N, N) or (N, N, N, 3), or three cubes for vx, vy
    and vz. `box` and `radius` are in the length unit.
    """
    if preset not in (None, "2m++", "manticore"):
        raise AvismError(f"there is no preset {preset!r}; choose 2m++ or manticore")
    axes = (axes or ("xyz" if preset else "")).lower()
    if sorted(axes) != ["x", "y", "z"]:
        raise AvismError(
            "say what the array's indices stand for: --axes xyz for [x, y, z], or --axes zyx for [z, y, x]"
        )
    if box is None and preset != "2m++":
        raise AvismError("give the side of the box with --box")
    scale, paths = to_mpc(length_unit or ("mpc/h" if preset == "2m++" else "mpc"), hubble), as_paths(cubes)

    if preset == "manticore":
        field, *momenta = (_mean([Path(f"{path}:{name}") for path in paths]) for name in ("density", "p0", "p1", "p2"))
        _require_alike(paths[0], field, momenta)
        flow = [np.divide(momentum, field, out=np.zeros_like(field), where=field > 0) for momentum in momenta]
    else:
        field, flow = _mean(paths), _velocity(as_paths(velocity) if velocity else [])
        _require_alike(paths[0], field, flow)
    if preset == "manticore" or quantity == "density":
        if field.min() < 0 or field.max() == 0:
            raise AvismError(f"{paths[0]}: a density cannot be negative or all zero; is this delta?")
        field = field / float(field.mean(dtype=np.float64)) - 1
    elif field.min() >= 0:
        log.warning("%s: delta is nowhere negative; if this is a density, say --quantity density", paths[0])

    side = float(f"{scale * (len(field) * _TWO_MASS_SPACING if box is None else box):.8g}")
    config = replace(
        Config.of(side, periodic, Cosmology(hubble, omega_matter), Thresholds()),
        kind="grid",
        coarse_size=(len(field),) * 3,
        input_size=(len(field),) * 3,
        has_velocity=bool(flow),
        survey=radius is not None,
    )
    stored = [cube.transpose([axes.index(axis) for axis in "zyx"]) for cube in (field, *flow)]
    contents = {
        files.CONFIG: files.config_file(config),
        files.GRID: files.grid_file(stored, redshift),
    }
    if radius is not None:
        contents[files.MASK] = files.mask_file(_ball(config.grids[0], radius * scale), side)
    files.write_folder(Path(folder), contents, overwrite)
    log.info(
        "%d cells a side in a box of %.6g Mpc, %s", len(field), side, "with velocities" if flow else "for linear theory"
    )
    return Path(folder) / files.CONFIG


def _mean(paths: list[Path]) -> Array:
    total = _load(paths[0], 3)
    for path in paths[1:]:
        cube = _load(path, 3)
        _require_alike(path, total, [cube])
        total = np.add(total, cube, dtype=np.float64)
    return (total / len(paths)).astype(np.float32)


def _velocity(paths: list[Path]) -> list[Array]:
    if len(paths) in (0, 3):
        return [_load(path, 3) for path in paths]
    if len(paths) != 1:
        raise AvismError("give --velocity once, for an array of all three components, or three times")
    array = _load(paths[0], 4)
    if 3 not in (array.shape[0], array.shape[3]):
        raise AvismError(f"{paths[0]}: the velocity has the shape {array.shape}, not (3, N, N, N) or (N, N, N, 3)")
    return list(array if len(array) == 3 else np.moveaxis(array, 3, 0))


def _load(place: Path, dimensions: int) -> Array:
    file, _, name = str(place).rpartition(":")
    path, name = (Path(file), name) if file and not place.exists() else (place, "")
    with open_arrays(path) as arrays:
        if arrays is None:
            raise AvismError("this is not npy, npz, HDF5 or FITS; save the cube in one of those")
        array = _pick(arrays, name.strip("/"), dimensions)
        if max(array.shape) > MAX_CELLS:
            raise AvismError(f"the shape {array.shape} is beyond the limit of {MAX_CELLS} cells a side")
        memory.require(40 * sorted(array.shape)[-1] ** 3, "a grid of this size", "coarsen it first")
        return as_float32(array[...], name or "the array")


def _pick(arrays: Mapping[str, Any], name: str, dimensions: int) -> Any:
    fitting = {key: array for key, array in arrays.items() if array.ndim == dimensions and array.dtype.kind in "iuf"}
    chosen = [array for key, array in fitting.items() if name.lower() in ("", key.lower())]
    if len(chosen) != 1:
        present = ", ".join(f"{quote(key)} {array.shape}" for key, array in list(arrays.items())[:20])
        wanted = f"an array {quote(name)}" if name else "one array"
        raise AvismError(f"expected {wanted} with {dimensions} axes, but there are: {present}; name one as FILE:NAME")
    return chosen[0]


def _require_alike(path: Path, field: Array, others: list[Array]) -> None:
    if len(set(field.shape)) > 1 or any(other.shape != field.shape for other in others):
        shapes = ", ".join(str(cube.shape) for cube in (field, *others))
        raise AvismError(f"{path}: the grids must be cubes of one size, but their shapes are {shapes}")


def _ball(grid: Grid, radius: float) -> Array:
    squares = grid.position(np.arange(grid.cells)) ** 2
    mask = np.array([height + squares[:, None] + squares <= radius * abs(radius) for height in squares])
    if not mask.any():
        raise AvismError(f"no cell lies within a radius of {radius:g} Mpc; give a larger --radius")
    return mask
