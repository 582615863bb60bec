"""From cubes of density and velocity to a run folder."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ..catalogues.universe import choose_universe, require_plausible_box, require_stated, warn_of_override
from ..config import Config
from ..folder import layout
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.metadata import OF_BOX, Metadata, hold_against_file
from ..formats.tables import Tables, as_sources, files_of, is_given, name_of, open_arrays
from ..formats.tables.opening import metadata_of
from ..formats.units import LengthUnit, Unit, named_unit
from ..model.background import velocity_per_displacement
from ..model.errors import AvismError, Option, quote, reading
from ..model.grid import MAX_CELLS, Array, Grid
from ..model.methods import Method
from ..model.parameters import Cosmology, Scales
from ..readers.floats import require_finite
from ..runtime import memory
from ..selection.selection import Selection
from . import contents as files
from . import resolution
from .contents import Content, require_room, write_folder
from .resolution import Choices
from .series import as_mocks

log = logging.getLogger("avism")

_TWO_MASS_SPACING = 400 / 256  # Mpc/h
_MANTICORE_HUBBLE = 0.681
_POSSIBLE_FLOW = (0.1, 10.0)  # as a share of linear theory's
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
    sources, velocity = as_sources(cubes), as_sources(velocity) if is_given(velocity) else []
    name, metadata = name_of(sources[0]), metadata_of(sources[0])
    given, choices = Metadata(hubble, omega_matter, redshift), Choices(method, scales=scales)
    cosmology, redshift, assumed = _universe(metadata, given, preset == "manticore")
    hubble = cosmology.hubble
    axes = (axes or ("xyz" if preset else "")).lower()
    if axes and sorted(axes) != ["x", "y", "z"]:
        raise AvismError(
            f"say what the array's indices stand for: {Option('axes', 'xyz')} for [x, y, z], or "
            f"{Option('axes', 'zyx')} for [z, y, x]"
        )
    unit_name = length_unit or _PRESET_UNITS.get(preset or "")
    stated_unit = metadata.box_unit if metadata.box_unit and metadata.box_unit.kind == "length" else None
    unit = named_unit(unit_name, "length") if unit_name else stated_unit
    holds_h = any(each and each.h for each in (unit, stated_unit))
    is_missing = {
        "axes": not axes,
        "box": box is None and not metadata.box and preset != "2m++",
        "length-unit": unit is None,
        "hubble": "hubble" in assumed and holds_h and preset is None,  # the distances of 2M++ are from redshifts
        "periodic": periodic is None and radius is None and preset != "2m++",
    }
    with reading(name):
        require_stated(metadata.keys, assumed, [option for option, missing in is_missing.items() if missing])
    assert unit is not None
    scale, periodic = unit.factor(hubble), bool(periodic)
    own_box = metadata.box * (stated_unit or unit).factor(hubble) / scale if metadata.box else None
    if difference := hold_against_file(
        f"the box in {unit.text}", box, own_box, Option("box"), may_differ=True, tolerance=OF_BOX
    ):
        warn_of_override(difference)
    box = own_box if box is None else box

    for source in sources[1:]:
        _require_same_universe(source, metadata, name, each)

    def grid_of(cells: int) -> Grid:
        side = float(f"{scale * (cells * _TWO_MASS_SPACING if box is None else box):.8g}")
        require_plausible_box(side)
        return Grid(cells, side, periodic)

    reader = _CubeReader(preset == "manticore", quantity, axes, periodic, cosmology, grid_of, radius and radius * scale)
    groups = _realisations(sources, velocity) if each else [(sources, velocity)]
    stored, mask = reader.read(groups[0][0], groups[0][1], redshift)
    cells, has_velocity = len(stored[0]), len(stored) > 1
    side = grid_of(cells).box
    config = Config.of(side, periodic, cosmology, assumed)
    config = replace(config, has_velocity=has_velocity, last=len(groups), survey=mask is not None)
    config = resolution.for_grid(config, cells, choices)
    contents: dict[str, Content] = {
        layout.CONFIG: files.config_file(config),
        layout.grid(): files.grid_file(stored, redshift),
    }

    def write_another(cubes: list[Any], velocities: list[Any], file: BinaryIO) -> None:
        stated, own_name = metadata_of(cubes[0]), name_of(cubes[0])
        own_redshift = redshift if given.redshift is not None or stated.redshift is None else stated.redshift
        fields, own_mask = reader.read(cubes, velocities, own_redshift)
        if len(fields[0]) != cells or not (own_mask is mask or np.all(own_mask == mask)):
            raise AvismError(f"{own_name}: its shape is not that of {name}; convert it alone")
        files.grid_file(fields, own_redshift)(file)

    for number, group in enumerate(groups[1:], 2):
        contents[layout.grid(number)] = partial(write_another, *group)
    contents |= files.selection_files(Selection(config.grids[0], mask))
    path = write_folder(Path(folder), contents, overwrite, files_of(sources, velocity))
    log.info(
        "%d cells a side in a box of %.6g Mpc, %s",
        cells,
        side,
        "with velocities" if has_velocity else "for linear theory",
    )
    return path


def _require_same_universe(source: Any, first: Metadata, name: Path, may_evolve: bool) -> None:
    own = metadata_of(source)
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


@dataclass(frozen=True)
class _CubeReader:
    """How the user's arrays become the fields of one snapshot."""

    has_momenta: bool  # as the files of Manticore do
    quantity: str | None
    axes: str
    periodic: bool
    cosmology: Cosmology
    grid_of: Callable[[int], Grid]  # for the cells along a side
    radius: float | None  # in Mpc

    def read(self, sources: list[Any], velocity: list[Any], redshift: float) -> tuple[list[Array], Array | None]:
        """Give delta and any velocities as cubes [z, y, x], and the mask of the cells that count, if not all do."""
        name = name_of(sources[0])
        if len(sources) > 1:
            log.info("the %d cubes are averaged; --each would make each of them a snapshot", len(sources))
        if self.has_momenta:
            field, *momenta = (_mean([_part(each, key) for each in sources]) for key in ("density", "p0", "p1", "p2"))
            _require_alike(name, field, momenta)
            flow = [np.divide(momentum, field, out=np.zeros_like(field), where=field > 0) for momentum in momenta]
        else:
            field, flow = _mean(sources), _velocity(velocity, self.cosmology.hubble, redshift)
            _require_alike(name, field, flow)
            if flow and len(sources) > 1:
                log.info(
                    "the mean of %d densities is mixed with one velocity; it should be their mean too", len(sources)
                )
        if field.shape != (max(field.shape),) * 3 and self.periodic:
            raise AvismError(
                f"{name}: its shape is {field.shape}, and only a cube can wrap, since padding would part opposite "
                f"faces; give {Option('open')}, and the grid is padded and masked"
            )
        fields, mask = _as_cubes([each.transpose([self.axes.index(axis) for axis in "zyx"]) for each in (field, *flow)])
        grid = self.grid_of(len(fields[0]))
        if self.radius is not None:
            mask = _ball(grid, self.radius) if mask is None else mask & _ball(grid, self.radius)
        with reading(name):
            field, *flow = (_finite(each, mask) for each in fields)
            delta = self._as_delta(field, mask)
            if flow:
                _require_plausible_flow(
                    delta, flow, mask, grid, velocity_per_displacement(self.cosmology, max(redshift, 0))
                )
        return [delta, *flow], mask

    def _as_delta(self, field: Array, mask: Array | None) -> Array:
        inside = field if mask is None else field[mask]
        if self.has_momenta or self.quantity == "density":
            if inside.min() < 0 or inside.max() == 0:
                raise AvismError("a density cannot be negative or all zero; is this delta?")
            return field / float(inside.mean(dtype=np.float64)) - 1
        if inside.min() >= 0 and self.quantity is None:
            raise AvismError(
                f"its values are nowhere negative, as those of a density are; give {Option('quantity', 'density')} or "
                f"{Option('quantity', 'delta')}"
            )
        return field


def _finite(field: Array, mask: Array | None) -> Array:
    """Refuse values that are not finite, except outside the mask, where they become 0."""
    if mask is not None:
        field = np.where(mask | np.isfinite(field), field, 0)
    require_finite(field, "the grid, counted with x fastest,")
    return field


def _require_plausible_flow(delta: Array, flow: list[Array], mask: Array | None, grid: Grid, rate: float) -> None:
    """Hold the divergence against linear theory, in which it is -`rate` times delta. A sample of cells suffices."""
    places = np.arange(1, grid.cells - 1, max(grid.cells // 48, 1))
    cells = np.array(np.meshgrid(places, places, places)).reshape(3, -1)
    steps = np.eye(3, dtype=int)[::-1, :, None]  # along x, y and z
    if mask is not None:
        cells = cells[:, np.all([mask[tuple(cells + step)] for step in (*steps, *-steps)], axis=0)]
    differences = [
        each[tuple(cells + step)] - each[tuple(cells - step)] for each, step in zip(flow, steps, strict=True)
    ]
    inflow, contrast = -np.sum(differences, axis=0) / (2 * grid.spacing), np.log1p(delta[tuple(cells)].clip(-0.9))
    if len(contrast) < 1000 or not (inflow.std() and contrast.std()) or abs(np.corrcoef(inflow, contrast)[0, 1]) < 0.5:
        return
    ratio = np.polyfit(contrast, inflow, 1)[0] / rate
    if not _POSSIBLE_FLOW[0] < ratio < _POSSIBLE_FLOW[1]:
        raise AvismError(
            f"the velocities are {ratio:.2g} times those of linear theory; save them in km/s, and check "
            f"{Option('box')} and {Option('length-unit')}"
        )


def _universe(stated: Metadata, given: Metadata, is_manticore: bool) -> tuple[Cosmology, float, list[str]]:
    """Give what `choose_universe` does. A given redshift may be negative, as in the files of avism.x."""
    if is_manticore and stated.hubble is None and given.hubble is None:
        stated = replace(stated, hubble=_MANTICORE_HUBBLE)
    not_negative = replace(given, redshift=given.redshift and max(given.redshift, 0))
    cosmology, redshift, assumed = choose_universe(stated, not_negative, Cosmology(), may_override=True)
    return cosmology, redshift if given.redshift is None else given.redshift, assumed


def _part(source: Any, name: str) -> Any:
    return Path(f"{source}:{name}") if isinstance(source, Path) else source[name]


def _mean(sources: list[Any]) -> Array:
    total = _load(sources[0], 3)[0]
    for source in sources[1:]:
        cube = _load(source, 3)[0]
        _require_alike(name_of(source), total, [cube])
        total = np.add(total, cube, dtype=np.float64)
    return (total / len(sources)).astype(np.float32)


def _velocity(sources: list[Any], hubble: float, redshift: float) -> list[Array]:
    if len(sources) not in (0, 1, 3):
        raise AvismError(f"give {Option('velocity')} once, for an array of all three components, or three times")
    arrays = []
    for source in sources:
        array, unit = _load(source, 4 if len(sources) == 1 else 3)
        if unit and unit.kind != "velocity":
            raise AvismError(f"{name_of(source)}: its unit {quote(unit.text)} is no known velocity; write it as km/s")
        arrays.append(unit.convert(array, hubble, redshift) if unit else array)
    if len(arrays) != 1:
        return arrays
    if 3 not in (array.shape[0], array.shape[3]):
        raise AvismError(
            f"{name_of(source)}: the velocity has the shape {array.shape}, not (3, N, N, N) or (N, N, N, 3)"
        )
    return list(arrays[0] if len(array) == 3 else np.moveaxis(arrays[0], 3, 0))


def _load(source: Any, dimensions: int) -> tuple[Array, Unit | None]:
    """Read the array, and its unit as a velocity's."""
    with open_arrays(source) as arrays:
        if arrays is None:
            raise AvismError("this is not npy, npz, HDF5 or FITS; save the cube in one of those")
        fitting = [array for array in arrays if len(array.shape) == dimensions]
        if len(fitting) != 1:
            present = ", ".join(f"{quote(array.name)} {array.shape}" for array in arrays[:20])
            remedy = "name one as FILE:NAME"
            if not fitting:
                remedy = "save one alone, as with numpy.save('cube.npy', numpy.load(FILE)[0]) for a stack of cubes"
            raise AvismError(f"expected one array with {dimensions} axes, but there are: {present}; {remedy}")
        (array,) = fitting
        if max(array.shape) > MAX_CELLS:
            raise AvismError(f"the shape {array.shape} is beyond the limit of {MAX_CELLS} cells a side")
        memory.require(40 * max(array.shape) ** 3, "a grid of this size", "coarsen it first")
        values = np.ma.asanyarray(array.values(...))
        if values.dtype.kind not in "iuf":
            raise AvismError(f"the array holds {values.dtype}, not numbers")
        filled = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values
        with np.errstate(over="ignore"):
            return np.array(filled, np.float32), array.unit("velocity")


def _require_alike(path: Path, field: Array, others: list[Array]) -> None:
    if any(other.shape != field.shape for other in others):
        shapes = ", ".join(str(cube.shape) for cube in (field, *others))
        raise AvismError(f"{path}: the grids must have one shape, but their shapes are {shapes}")


def _as_cubes(fields: list[Array]) -> tuple[list[Array], Array | None]:
    """Pad fields [z, y, x] with unequal sides to cubes. Also give the mask of their own cells, if they are padded."""
    shape = fields[0].shape
    if len(set(shape)) == 1:
        return fields, None
    missing = [max(shape) - cells for cells in shape]
    padding = [(cells // 2, cells - cells // 2) for cells in missing]
    log.info(
        "the %d x %d x %d cells are taken as cubic, and --box as their longest side; "
        "they start at the cell %d, %d, %d of a cube, whose rest is masked",
        *(*shape[::-1], *(before for before, _ in padding[::-1])),
    )
    # The padding repeats the outermost cells, so that no gradient is made up at the edge.
    return [np.pad(field, padding, mode="edge") for field in fields], np.pad(np.ones(shape, bool), padding)


def _ball(grid: Grid, radius: float) -> Array:
    squares = grid.position(np.arange(grid.cells)) ** 2
    mask = np.array([height + squares[:, None] + squares <= radius * abs(radius) for height in squares])
    if not mask.any():
        raise AvismError(f"no cell lies within a radius of {radius:g} Mpc; give a larger {Option('radius')}")
    return mask
