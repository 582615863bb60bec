"""From cubes of density and velocity to a run folder."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ..model.errors import AvismError, Option, reading
from ..model.grid import Grid
from ..model.parameters import Method, Scales
from ..model.units import LengthUnit, named_unit, public
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.binary import checked_mask
from ..runfolder.config import Config
from ..runfolder.contents import Content, require_room, write_folder
from ..runfolder.origin import Origin, render_origins
from ..sources.files import StrPath
from ..sources.metadata import OF_BOX, Metadata, choose_universe, require_plausible_box, require_stated, settled
from ..sources.tables.opening import Tables, as_sources, files_of, is_given, metadata_of, name_of
from ..survey.selection import Selection
from . import resolution
from .cubes import CubeReader
from .resolution import Choices
from .series import as_mocks

log = logging.getLogger("avism")

_TWO_MASS_SPACING = 400 / 256  # Mpc/h
_MANTICORE_HUBBLE = 0.681
_PRESET_UNITS = {"2m++": "mpc/h", "manticore": "mpc"}


@public(cubes="table", velocity="table")
def convert_grid(
    cubes: Tables,
    folder: StrPath,
    *,
    preset: Literal["2m++", "manticore"] | None = None,
    axes: str | None = None,
    velocity: Tables = (),
    quantity: Literal["delta", "density"] | None = None,
    box: float | None = None,
    length_unit: LengthUnit | None = None,
    periodic: bool | None = None,
    radius: float | None = None,
    hubble: float | None = None,
    omega_matter: float | None = None,
    redshift: float | None = None,
    method: Method | None = None,
    scales: Scales = "mpc",
    levels: int = 1,
    overwrite: bool = False,
    each: bool = False,
) -> Path:
    """Prepare a run folder from cubes of density and velocity, as `avism convert grid` does.

    Parameters
    ----------
    cubes : path, array, dict, or a list of them
        The density contrast, as FILE, FILE:NAME or an array of shape (N, N, N). Several cubes are averaged.
        An open grid may have unequal sides, if its cells are cubic. It is then padded to a cube, and masked.
    folder : path
        The run folder to write.
    preset : {"2m++", "manticore"}, optional
        The layout and the units of a public reconstruction.
    axes : str, optional
        What the indices of an array stand for, such as "xyz" or "zyx". It is needed unless there is a preset.
    velocity : path, array, or a list of three
        In km/s: one array of shape (3, N, N, N) or (N, N, N, 3), or the cubes of vx, vy and vz. Without it, the
        divergence comes from linear theory.
    quantity : {"delta", "density"}, optional
        The default is delta. A density is divided by its mean.
    box : float, optional
        The longest side, in the length unit. The default is the file's, or that of the preset "2m++".
    length_unit : {"mpc", "mpc/h", "kpc", "kpc/h"}, optional
        The comoving unit of `box` and `radius`. It is needed unless the file or a preset states it.
    periodic : bool, optional
        Whether the box wraps at its faces. It is needed unless there is a `radius`, or the preset "2m++".
    radius : float, optional
        Mask the cells that are further than this from the centre. It is in the length unit.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. It is needed if the unit holds h, unless the file or a preset
        states it.
    omega_matter : float, optional
        The density of matter today. The default is the file's, or else 0.31.
    redshift : float, optional
        The redshift of the box. The default is the file's, or else 0.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    levels : int
        The number of grids. The last is the input's own, and each one before it has half as many cells along a side.
    overwrite : bool
        Replace the inputs of an existing run folder.
    each : bool
        Make each cube a snapshot, as for realisations. `velocity` then has the arrays of every cube, in the same order.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> config = avism_cli.convert_grid("delta.npy", "grid", axes="xyz", box=500, length_unit="mpc", periodic=True)
    """
    if preset not in (None, "2m++", "manticore"):
        raise AvismError(f"there is no preset {preset!r}; choose 2m++ or manticore")
    if quantity not in (None, "delta", "density"):
        raise AvismError(f"there is no quantity {quantity!r}; choose delta or density")
    require_room(Path(folder), overwrite)
    sources = as_sources(cubes)
    velocity = as_sources(velocity) if is_given(velocity) else []
    headers = [metadata_of(source) for source in sources]
    for source, header in zip(sources[1:], headers[1:], strict=True):
        _require_same_universe(source, header, headers[0], name_of(sources[0]), each)
    given = Metadata(hubble, omega_matter, redshift, box, named_unit(length_unit, "length") if length_unit else None)
    with reading(name_of(sources[0])):
        reader, epoch, assumed = _describe(headers[0], given, preset, axes, quantity, periodic, radius)

    groups = _realisations(sources, velocity) if each else [(sources, velocity)]
    first = reader.read(groups[0][0], groups[0][1], epoch)
    grid, has_velocity = reader.grid_of(len(first.fields[0])), len(first.fields) > 1
    config = Config.of(grid.box, grid.periodic, reader.cosmology, assumed)
    config = replace(config, has_velocity=has_velocity, last=len(groups), survey=first.mask is not None)
    config = resolution.for_grid(config, grid.cells, Choices(method, scales=scales, levels=levels))
    contents: dict[str, Content] = {
        layout.CONFIG: files.config_file(config),
        layout.grid(): files.grid_file(first.fields, epoch),
    }

    def write_another(index: int, file: BinaryIO) -> None:
        stated = headers[index].redshift
        own_epoch = epoch if redshift is not None or stated is None else stated
        own = reader.read(groups[index][0], groups[index][1], own_epoch)
        if len(own.fields[0]) != grid.cells or not (own.mask is first.mask or np.all(own.mask == first.mask)):
            raise AvismError(
                f"{name_of(sources[index])}: its shape is not that of {name_of(sources[0])}; convert it alone"
            )
        files.grid_file(own.fields, own_epoch)(file)

    for index in range(1, len(groups)):
        contents[layout.grid(index + 1)] = partial(write_another, index)
    if first.mask is not None:  # a cell of the first level is searched if all of it lies inside
        blocks = first.mask.reshape((config.grids[0].cells, 2 ** (levels - 1)) * 3)
        contents |= files.selection_files(
            Selection(config.grids[0], checked_mask(np.asarray(blocks.all(axis=(1, 3, 5)))))
        )
    if any(first.padding):
        x, y, z = (cells * grid.spacing - grid.box / 2 for cells in first.padding)
        origin = Origin("cartesian", "", (x, y, z), cosmology=reader.cosmology, redshift=max(epoch, 0.0))
        contents[layout.ORIGIN] = files.text(render_origins([origin]))
    path = write_folder(Path(folder), contents, overwrite, files_of(sources, velocity))
    flow = "with velocities" if has_velocity else "for linear theory"
    log.info("%d cells a side in a box of %.6g Mpc, %s", grid.cells, grid.box, flow)
    return path


def _describe(
    stated: Metadata,
    given: Metadata,
    preset: str | None,
    axes: str | None,
    quantity: str | None,
    periodic: bool | None,
    radius: float | None,
) -> tuple[CubeReader, float, list[str]]:
    """Settle how the cubes are read. Also give their redshift, and the options whose values are assumed."""
    usual = Metadata(_MANTICORE_HUBBLE if preset == "manticore" else None)
    not_negative = replace(given, redshift=given.redshift and max(given.redshift, 0))  # as the files of avism.x allow
    cosmology, redshift, assumed = choose_universe(stated, not_negative, usual)
    axes = (axes or ("xyz" if preset else "")).lower()
    if axes and sorted(axes) != ["x", "y", "z"]:
        raise AvismError(
            f"say what the array's indices stand for: {Option('axes', 'xyz')} for [x, y, z], or "
            f"{Option('axes', 'zyx')} for [z, y, x]"
        )
    stated_unit = stated.box_unit if stated.box_unit and stated.box_unit.kind == "length" else None
    unit = given.box_unit or (named_unit(_PRESET_UNITS[preset], "length") if preset else stated_unit)
    holds_h = any(each and each.h for each in (unit, stated_unit))
    is_missing = {
        "axes": not axes,
        "box": given.box is None and not stated.box and preset != "2m++",
        "length-unit": unit is None,
        "hubble": "hubble" in assumed and holds_h and preset is None,  # the distances of 2M++ are from redshifts
        "periodic": periodic is None and radius is None and preset != "2m++",
    }
    require_stated(stated.keys, assumed, [option for option, missing in is_missing.items() if missing])
    assert unit is not None
    scale = unit.factor(cosmology.hubble)
    own_box = stated.box * (stated_unit or unit).factor(cosmology.hubble) / scale if stated.box else None
    box = settled(f"the box in {unit.text}", given.box, own_box, "box", OF_BOX)

    def grid_of(cells: int) -> Grid:
        side = float(f"{scale * (cells * _TWO_MASS_SPACING if box is None else box):.8g}")
        require_plausible_box(side)
        return Grid(cells, side, bool(periodic))

    has_momenta = preset == "manticore"
    reader = CubeReader(has_momenta, quantity, axes, bool(periodic), cosmology, grid_of, radius and radius * scale)
    return reader, redshift if given.redshift is None else given.redshift, assumed


def _require_same_universe(source: Any, own: Metadata, first: Metadata, name: Path, may_evolve: bool) -> None:
    for what, value, wanted in [
        ("box", own.box, first.box),
        ("h", own.hubble, first.hubble),
        ("Omega_m", own.omega_matter, first.omega_matter),
        ("redshift", first.redshift if may_evolve else own.redshift, first.redshift),
    ]:
        if value != wanted:
            raise AvismError(f"{name_of(source)}: its {what} is not that of {name}; convert it alone")


def _realisations(cubes: list[Any], velocities: list[Any]) -> list[tuple[list[Any], list[Any]]]:
    """Give each cube its own velocities."""
    as_mocks(cubes, True, 1)
    per_cube, rest = divmod(len(velocities), len(cubes))
    if rest or per_cube not in (0, 1, 3):
        raise AvismError(
            f"{len(velocities)} velocities do not go with {len(cubes)} cubes; give {Option('velocity')} once or three "
            "times for every cube, in their order"
        )
    groups = [([cube], velocities[per_cube * index : per_cube * (index + 1)]) for index, cube in enumerate(cubes)]
    for number, (own, flow) in enumerate(groups, 1):
        log.info("snapshot %d: %s", number, ", ".join(str(name_of(source)) for source in (*own, *flow)))
    return groups
