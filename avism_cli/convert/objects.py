"""From a table of haloes or galaxies in a box to a run folder."""

import logging
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from ..catalogues.box import Objects, Request, catalogue_files, read_objects
from ..catalogues.gaps import Gap, find_gaps
from ..catalogues.presets import PresetName, preset_for
from ..catalogues.sanity import Hull, merge_repeats, strays, unfilled_share, warn_of_gaps
from ..catalogues.sources import SnapshotReading
from ..catalogues.universe import warn_of_odd_box
from ..config import Config
from ..folder import layout
from ..folder.conversion import Content, require_room, write_folder
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.tables import Tables
from ..formats.tables.opening import as_sources, files_of, name_of
from ..formats.units import LengthUnit, MassUnit
from ..model.errors import LEAVE_IT_OUT, AvismError, Option, reading
from ..model.grid import Array, Grid
from ..model.inputs import Particles
from ..model.methods import Method
from ..model.parameters import Scales, Thresholds, unit_of_defaults
from ..readers.checks import ROUNDING, check_particles
from ..readers.floats import as_float32
from ..runtime import memory, threads
from ..snapshots.snapshot import OpenSnapshot
from ..survey.lattice import even_points
from ..survey.origin import Origin
from ..survey.reconstruction import Aim, Reconstructed, Reconstruction, reconstruct
from ..survey.sight import Sight
from . import contents as files
from . import resolution
from .campaign import Series, Tracers, as_mocks

log = logging.getLogger("avism")

Centring = Literal["auto", "corner", "none", "data"]

_MOST_SPILLED = 0.05  # as a share of the objects, and of the box


@public(also={"table": "tables"}, tables="table", reconstruction_smoothing="length")
def convert_particles(
    tables: Tables,
    folder: StrPath,
    *,
    each: bool = False,
    preset: PresetName | None = None,
    position: str | None = None,
    velocity: str | None = None,
    mass: str | None = None,
    weight: str | None = None,
    length_unit: LengthUnit | None = None,
    mass_unit: MassUnit | None = None,
    box: float | None = None,
    periodic: bool | None = None,
    centring: Centring = "auto",
    min_mass: float | None = None,
    hubble: float | None = None,
    omega_matter: float | None = None,
    redshift: float | None = None,
    reconstruct: bool = False,
    bias: float | None = None,
    line_of_sight: Literal["x", "y", "z"] | None = None,
    reconstruction_smoothing: float | Aim | None = None,
    reconstruct_velocities: bool = False,
    cells: int | None = None,
    method: Method = "avism",
    scales: Scales = "mpc",
    overwrite: bool = False,
    subhaloes: bool | None = None,
    tables_per_mock: int = 1,
) -> Path:
    """Prepare a run folder from haloes or galaxies in a box, as `avism convert particles` does.

    The catalogues of the common halo finders are recognised. In other tables, columns are chosen by name, or by number
    from 1, as in "x,y,z" or "6-8".

    Parameters
    ----------
    tables : table or list of tables
        A path, an astropy Table, a DataFrame, a structured array or a dict. Several tables are joined.
        This argument can also be named `table`, as in the other functions.
    folder : path
        The run folder to write.
    each : bool
        Make each table a snapshot of its own, as for mocks. The first table sets the box and the grid.
    preset : {"uchuu", "tng-haloes", "tng-galaxies"}, optional
        The columns, units and cosmology of a public catalogue.
    position : str, optional
        The three columns of the position. The default is x,y,z.
    velocity : str, optional
        The three columns of the velocity in km/s, or "none". The default is vx,vy,vz if the table has them.
    mass : str, optional
        The column of the mass, or "none" for equal masses. The default is mass, m or mvir if the table has one.
    weight : str, optional
        A column, or arithmetic on columns, that multiplies the mass.
    length_unit : {"mpc", "mpc/h", "kpc", "kpc/h"}, optional
        The comoving unit of the positions. The default is what the table states, or else Mpc.
    mass_unit : {"msun", "msun/h", "1e10msun", "1e10msun/h"}, optional
        The unit of the masses. The default is what the table states, or else Msun.
    box : float, optional
        The side of the box, in the length unit. The default is what the table states, or else the objects' extent.
    periodic : bool, optional
        By default, the box is periodic if its side is known.
    centring : {"auto", "corner", "none", "data"}
        Positions run from 0 to L, are centred on 0, or are to be centred on their range. "auto" takes what fits.
    min_mass : float, optional
        Leave out lighter objects. It is in the mass unit.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. The default is what the table states, or else 0.678.
    omega_matter : float, optional
        The density of matter today. The default is what the table states, or else 0.31.
    redshift : float, optional
        The redshift of the box. The default is what the table states, or else 0.
    reconstruct : bool
        Move the objects to real space by linear theory. This needs `bias` and `line_of_sight`.
    bias : float, optional
        The objects' linear bias.
    line_of_sight : {"x", "y", "z"}, optional
        The axis along which the objects are in redshift space.
    reconstruction_smoothing : float or {"positions", "isotropy"}, optional
        The smoothing of the reconstruction in Mpc, or its aim. The default, "positions", puts single objects nearest to
        their true places. "isotropy" makes the stacked voids isotropic, as a fit of their quadrupole needs.
    reconstruct_velocities : bool
        Reconstruct, and also give the finder the reconstructed velocities.
    cells : int, optional
        The number of cells along each side. The default follows the objects' spacing.
    method : {"avism", "isotropic", "stable", "basins"}
        The method to write into the config.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    overwrite : bool
        Replace the inputs of an existing run folder.
    subhaloes : bool, optional
        Whether to take a halo finder's subhaloes too. By default all rows are taken, or the FoF groups of a group
        catalogue.
    tables_per_mock : int
        With `each`, join so many consecutive tables into one mock, such as its north and its south.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> config = avism_cli.convert_particles("haloes.csv", "box", box=500, length_unit="mpc/h", method="isotropic")
    """
    reconstruction = Reconstruction.of(reconstruct, bias, reconstruction_smoothing, reconstruct_velocities)
    if (line_of_sight in ("x", "y", "z")) != bool(reconstruction):
        raise AvismError(
            f"{Option('reconstruct')} and {Option('line-of-sight')} x, y or z go together; give both, or neither"
        )
    require_room(Path(folder), overwrite)
    request = Request(
        position=position,
        velocity=velocity,
        mass=mass,
        weight=weight,
        length_unit=length_unit,
        mass_unit=mass_unit,
        min_mass=min_mass,
        hubble=hubble,
        omega_matter=omega_matter,
        redshift=redshift,
        subhaloes=subhaloes,
        knows_box=box is not None or periodic is False,
    )
    snapshots = SnapshotReading(partial(_with_length_unit, length_unit), position, whole=False)

    def read(source: Tables) -> tuple[Objects, list[Any]]:
        sources = catalogue_files(
            source, snapshots, position or preset_for(preset).position or ("Subhalo" if subhaloes else None)
        )
        return read_objects(sources, request, preset_for(preset)), sources

    tables = as_sources(tables)
    mocks = as_mocks(tables, each, tables_per_mock)
    objects, sources = read(mocks[0] if mocks else tables)
    cube = _Cube(objects, name_of(sources[0]), box, periodic, centring, is_public=preset is not None)
    config, count, filled = cube.config, len(cube.first[0]), 1 - cube.unfilled
    unit = unit_of_defaults(scales, config.hubble)
    reconstruction = reconstruction and reconstruction.for_spacing((count / cube.side**3 / filled) ** (-1 / 3), unit)
    as_tracers = partial(cube.tracers, weight, reconstruction, "xyz".index(line_of_sight or "z"))

    def place_mock(table: Tables) -> Tracers:
        mock = read(table)[0]
        with reading(name_of(table[0])):
            return as_tracers(mock, *cube.place_mock(mock))

    first = as_tracers(objects, *cube.first)
    config = replace(
        config,
        most_particles=count * (2 * files.RANDOMS_EACH if cube.unfilled else 1),
        has_velocity=len(first.columns) == 7,
        neighbours=files.TRACER_NEIGHBOURS,
        method=method,
    )
    config = resolution.for_tracers(config, count, filled, cells, unit)
    shared = _masking(cube.hull, config.grids[0], count, filled) if cube.unfilled else {}
    contents = Series(config, first, mocks, place_mock).contents(shared)
    path = write_folder(Path(folder), contents, overwrite, files_of(sources, *mocks[1:]))
    kind = "a periodic" if config.periodic else "an open"
    log.info("%d objects in %s box of %.6g Mpc, on %d cells a side", count, kind, cube.side, config.coarse_size[0])
    return path


class _Cube:
    """The box as the first table settles it. `first` has that table's particles, and their velocities in km/s."""

    def __init__(
        self,
        objects: Objects,
        name: Path,
        box: float | None,
        periodic: bool | None,
        centring: Centring,
        is_public: bool,
    ) -> None:
        with reading(name):
            _require_enough(objects)
            side = _stated_side(objects, box, periodic)
            wraps = side is not None or is_public if periodic is None else periodic
            if wraps and side is None:
                raise AvismError(f"a periodic box needs its size; give {Option('box')} in the table's length unit")
        if side is None:
            _refuse_strays(objects)
            side = float(np.ptp(objects.position, axis=1).max() * 1.001)
            centring = "data" if centring == "auto" else centring
        warn_of_odd_box(side)
        self.side, self._objects, self._insists = side, objects, periodic is True
        self._wrapping = Config.of(float(f"{side:.8g}"), wraps, objects.cosmology, Thresholds()).checked()
        self._offset = _offset(objects.position, side, centring, wraps)
        self.first = _in_box(objects, self._offset, side, self._wrapping)
        self.hull = Hull(self.first[0].position)
        self.unfilled = _unfilled(self.hull, len(self.first[0]), self._wrapping, self._insists)
        gaps = _gaps(self.first[0].position, self.hull if self.unfilled else None, self._wrapping.box, self._insists)
        if gaps:
            self.hull.gaps = gaps
            self.unfilled = 1 - float(self.hull.contains((even_points(2**16) - 0.5) * side).mean())
        self.config = replace(self._wrapping, periodic=wraps and not self.unfilled, survey=bool(self.unfilled))

    def place_mock(self, mock: Objects) -> tuple[Particles, Array]:
        """As `first`, for a table that must be like the first."""
        _require_enough(mock)
        _require_like(mock, self._objects)
        particles, velocities = _in_box(mock, self._offset, self.side, self._wrapping)
        share = unfilled_share(Hull(particles.position), len(particles), self.config.box)
        if not (self._insists or self.unfilled or share) and (
            gaps := find_gaps(particles.position, None, self.config.box)
        ):
            raise AvismError(f"{gaps[0]}; add the missing rows or files, or convert this table alone")
        if not self._insists and not self.hull.gaps and abs(share - self.unfilled) > 2 * _MOST_SPILLED:
            raise AvismError(
                f"the objects leave {share:.0%} of the box empty, but those of the first table {self.unfilled:.0%}; "
                "check their unit, or convert this table alone"
            )
        return particles, velocities

    def tracers(
        self,
        weight: str | None,
        reconstruction: Reconstruction | None,
        sight_axis: int,
        objects: Objects,
        particles: Particles,
        velocities: Array,
    ) -> Tracers:
        """Check the placed objects, and move them to real space if that is asked for."""
        box, periodic = self.config.box, self.config.periodic
        check_particles(particles, box, periodic)
        warn_of_gaps(particles.position, self.hull, self.side)
        origin, shifts = _origin(objects, self._offset, weight), None
        if reconstruction:
            sight = Sight(box, periodic, sight_axis)
            found = _reconstruct(particles.position, None if periodic else self.hull, sight, reconstruction, objects)
            moved, shifts = found.sight.moved(particles.position, found.shifts), found.shifts
            particles.position = moved.clip(-box / 2, box / 2)
            origin = replace(origin, sight=found.sight, reconstruction=found.applied)
            if found.velocity is not None:
                velocities, origin = found.velocity, replace(origin, velocity="reconstructed")
        columns = [*particles.position, *as_float32(velocities, "a velocity"), particles.mass]
        return Tracers(columns, objects.redshift, origin, shifts)


def _require_enough(objects: Objects) -> None:
    if (count := objects.position.shape[1]) < files.TRACER_NEIGHBOURS:
        raise AvismError(f"{count} objects are too few; at least {files.TRACER_NEIGHBOURS} are needed")


def _require_like(mock: Objects, first: Objects) -> None:
    """Snapshots share one config."""
    for what, own, wanted in [
        ("h", mock.cosmology.hubble, first.cosmology.hubble),
        ("Omega_m", mock.cosmology.omega_matter, first.cosmology.omega_matter),
        ("box", f"{mock.box or first.box or 0:.4g} Mpc", f"{first.box or mock.box or 0:.4g} Mpc"),
        ("velocity", mock.velocity_columns and "given", first.velocity_columns and "given"),
        ("mass", None if mock.mass is None else "given", None if first.mass is None else "given"),
    ]:
        if own != wanted:
            raise AvismError(
                f"its {what} is {own or 'missing'}, but that of the first table is {wanted or 'missing'}; "
                "convert this table alone"
            )


def _origin(objects: Objects, offset: tuple[float, float, float], weight: str | None) -> Origin:
    return Origin(
        "cartesian",
        objects.columns,
        offset,
        objects.to_mpc,
        objects.cosmology,
        objects.redshift,
        velocity=objects.velocity_columns,
        to_km_s=objects.to_km_s,
        length_unit=objects.length_unit,
        weight=weight,
        even_randoms=True,
        equal_masses=objects.mass is None,
    )


def _in_box(objects: Objects, offset: tuple[float, ...], side: float, config: Config) -> tuple[Particles, Array]:
    """The objects' positions and masses in the box, and their velocities in km/s."""
    if objects.mass is not None and 7 < objects.mass.min() < objects.mass.max() < 30:
        log.warning(
            "the masses are all from 7 to 30 Msun; if they are logarithms, put [log(Msun)] after the column's name"
        )
    count, masses = objects.position.shape[1], objects.mass
    if masses is None:
        masses = np.full(count, config.cosmology.background_density * side**3 / count)
    masses = masses if objects.weight is None else masses * objects.weight
    centred = _inside(objects, objects.position + np.array(offset)[:, None], config)
    centred, masses, velocities = merge_repeats(centred, masses, objects.velocity)
    if len(masses) < files.TRACER_NEIGHBOURS:
        raise AvismError(f"the objects are at only {len(masses)} places; at least {files.TRACER_NEIGHBOURS} are needed")
    return Particles(as_float32(centred, "a position"), None, as_float32(masses, "a mass")), velocities


def _with_length_unit(given: LengthUnit | None, snapshot: OpenSnapshot) -> OpenSnapshot:
    if snapshot.units.length is None and given is None:
        raise AvismError(
            f"{snapshot.path}: the header states no unit of length; give {Option('length-unit')}, such as kpc/h"
        )
    return snapshot


def _stated_side(objects: Objects, box: float | None, periodic: bool | None) -> float | None:
    """The side of the box in Mpc. Only an open box can be a part of the box that the file states."""
    if box is None:
        return objects.box
    if objects.box and periodic is not False and not math.isclose(box * objects.to_mpc, objects.box, rel_tol=2e-3):
        raise AvismError(
            f"the file states a box of {objects.box / objects.to_mpc:g} where {Option('box')} gives {box:g}; "
            f"{LEAVE_IT_OUT}"
        )
    return box * objects.to_mpc


def _refuse_strays(objects: Objects) -> None:
    for axis, values in zip("xyz", objects.position, strict=True):
        if len(rows := np.append(strays(values), strays(-values))) and len(values) >= 100:
            rest = np.delete(objects.position, rows, axis=1)
            if np.ptp(values) > 1.2 * np.ptp(rest, axis=1).max():
                raise AvismError(
                    f"{objects.describe(int(rows[0]))}: {axis} is {values[rows[0]] / objects.to_mpc:g}, far from the "
                    f"others; {len(rows)} such rows would set the size of the box, so remove them"
                )


def _offset(position: Array, side: float, centring: Centring, periodic: bool) -> tuple[float, float, float]:
    low, high = position.min(axis=1), position.max(axis=1)
    offsets = {"corner": np.full(3, -side / 2), "none": np.zeros(3), "data": -(low + high) / 2}
    if centring == "auto":
        outside = {
            name: int((np.abs(position + offset[:, None]) > side * (0.5 + ROUNDING)).any(axis=0).sum())
            for name, offset in offsets.items()
            if name != "data" or not periodic
        }
        centring = cast(Centring, min(outside, key=outside.__getitem__))
        meaning = {"corner": "to run from 0 to L", "none": "to be centred on 0", "data": "to lie anywhere"}
        log.info("positions are taken %s; --centring overrides that", meaning[centring])
    if centring not in offsets:
        raise AvismError(f"there is no centring {centring!r}; choose auto, {', '.join(offsets)}")
    x, y, z = offsets[centring].tolist()
    return x, y, z


def _inside(objects: Objects, position: Array, config: Config) -> Array:
    """Wrap the few objects that a halo finder or a velocity has put just beyond a periodic face."""
    beyond = np.abs(position).max(axis=0) / config.box - 0.5
    outside = beyond > ROUNDING
    if not outside.any():
        return position
    if config.periodic and outside.mean() < _MOST_SPILLED and beyond.max() < _MOST_SPILLED:
        log.info("wrapped %d objects that lie up to %.3g Mpc beyond a face", outside.sum(), beyond.max() * config.box)
        return np.where(outside, (position + config.box / 2) % config.box - config.box / 2, position)
    row, span = int(beyond.argmax()), np.ptp(position, axis=1).max() / objects.to_mpc
    remedy = (
        "remove such rows"
        if outside.mean() < _MOST_SPILLED
        else f"check {Option('box')}, which is in that unit, and {Option('centring')}"
    )
    raise AvismError(
        f"{objects.describe(row)} and {outside.sum() - 1} more lie outside the box of {config.box / objects.to_mpc:g}; "
        f"the positions span {span:g} in the table's unit, so {remedy}"
    )


def _unfilled(hull: Hull, count: int, config: Config, insists: bool) -> float:
    """The share of the cube to mask."""
    share = unfilled_share(hull, count, config.box)
    if share > 0.999:
        raise AvismError(
            f"the objects fill no volume to speak of; check the columns, and that {Option('box')} is in their unit"
        )
    if share and insists:
        log.warning("%.0f%% of the periodic box is empty, and will count as void; --open would mask it", 100 * share)
    elif share:
        doubt = (
            f", so the box is open; if it should be full, check that {Option('box')} is in the table's unit"
            if config.periodic
            else ""
        )
        log.warning("the objects leave %.0f%% of the cube empty, which is masked%s", 100 * share, doubt)
    return 0.0 if insists else share


def _gaps(position: Array, hull: Hull | None, box: float, insists: bool) -> list[Gap]:
    """The empty blocks to mask."""
    gaps = find_gaps(position, hull, box)
    outcome = (
        "it will count as void unless you leave --periodic out" if insists else "it is masked, and the box is open"
    )
    for gap in gaps:
        log.warning("%s. Some rows or files may be missing; %s", gap, outcome)
    return [] if insists else gaps


def _reconstruct(
    position: Array, hull: Hull | None, sight: Sight, asked: Reconstruction, objects: Objects
) -> Reconstructed:
    """Tracers count alike, whatever their masses. In an open box, they are expected evenly within their hull."""
    expected = None
    if hull is not None:
        count = min(int((sight.box / (asked.smoothing or 1) * 2) ** 3), 2**22) + 2**16
        points = (even_points(count) - 0.5) * sight.box
        points = points[:, hull.contains(points)]
        expected = points, np.ones(points.shape[1])
    with threads.using_chosen():
        tracers = position, np.ones(position.shape[1])
        return reconstruct(tracers, expected, sight, asked, objects.cosmology, objects.redshift)


def _masking(hull: Hull, grid: Grid, count: int, filled: float) -> dict[str, Content]:
    mask = files.mask_of(hull.contains, grid)
    memory.require(60 * files.RANDOMS_EACH * count / filled, "masking this volume", "cut the table down to a cube")
    points = (even_points(int(files.RANDOMS_EACH * count / filled)) - 0.5) * grid.box
    points = points[:, hull.contains(points)]
    return {
        layout.MASK: files.mask_file(mask, grid.box),
        layout.RANDOMS: files.randoms_file([*points, np.ones(points.shape[1])]),
    }
