"""From a table of haloes or galaxies in a box to a run folder."""

import logging
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..model.parameters import DensityScheme, Method, Scales
from ..model.units import LengthUnit, MassUnit, Unit, public
from ..runfolder import contents as files
from ..runfolder.contents import require_room, write_folder
from ..sources.catalogues import SnapshotReading, catalogue_files
from ..sources.describing import Description
from ..sources.files import StrPath
from ..sources.finders import ROCKSTAR, PresetName, with_preset
from ..sources.formulas import Weighting
from ..sources.metadata import require_stated
from ..sources.reading import TableRows, read_tables
from ..sources.spec import TableOptions, TableSpec
from ..sources.tables.opening import Tables, as_sources, files_of, name_of
from ..sources.tracers import Tracers
from ..survey.reconstruction import Aim, Reconstruction
from ..survey.selection import RANDOMS_PER_TRACER, Selection
from . import resolution
from .resolution import Choices
from .series import PlacedTable, SeriesWriter, as_mocks
from .table_box import Centring, TableBox

log = logging.getLogger("avism")


@public(tables="table", reconstruction_smoothing="length")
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
    bias: float | None = None,
    line_of_sight: Literal["x", "y", "z"] | None = None,
    reconstruction_smoothing: float | Aim | None = None,
    reconstruct_velocities: bool = False,
    cells: int | None = None,
    method: Method | None = None,
    density_scheme: DensityScheme | None = None,
    scales: Scales = "mpc",
    levels: int = 1,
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
        The comoving unit of the positions. It is needed unless the table states it.
    mass_unit : {"msun", "msun/h", "1e10msun", "1e10msun/h"}, optional
        The unit of the masses. The default is what the table states, or else Msun.
    box : float, optional
        The side of the box, in the length unit. The default is what the table states, or else the objects' extent.
    periodic : bool, optional
        Whether the box wraps at its faces. It is needed unless the table states its box.
    centring : {"auto", "corner", "none", "data"}
        Positions run from 0 to L, are centred on 0, or are to be centred on their range. "auto" takes what fits.
    min_mass : float, optional
        Leave out lighter objects. It is in the mass unit.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. It is needed if a unit holds h, unless the table states it.
    omega_matter : float, optional
        The density of matter today. The default is what the table states, or else 0.31.
    redshift : float, optional
        The redshift of the box. The default is what the table states, or else 0.
    bias : float, optional
        The objects' linear bias. If it is given, they are moved to real space by linear theory.
    line_of_sight : {"x", "y", "z"}, optional
        The axis along which the objects are in redshift space.
    reconstruction_smoothing : float or {"positions", "isotropy"}, optional
        The smoothing of the reconstruction in Mpc, or its aim. The default, "isotropy", makes the stacked voids round,
        as a fit of their quadrupole needs. "positions" puts single objects nearest to their true places.
    reconstruct_velocities : bool
        Reconstruct, and also give the finder the reconstructed velocities.
    cells : int, optional
        The number of cells along each side. The default follows the objects' spacing.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    density_scheme : {"sph", "gaussian", "tsc"}, optional
        How the tracers are put on the grid. The default is "sph", but "gaussian" for "isotropic" without velocities.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    levels : int
        The number of grids. Each has twice as many cells along a side as the one before, and holds its sub-voids.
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
    >>> config = avism_cli.convert_particles("haloes.csv", "box", box=500, length_unit="mpc", periodic=True)
    """
    reconstruction = Reconstruction.of(bias, reconstruction_smoothing, reconstruct_velocities)
    if (line_of_sight in ("x", "y", "z")) != bool(reconstruction):
        raise AvismError(f"{Option('bias')} and {Option('line-of-sight')} x, y or z go together; give both, or neither")
    choices = Choices(method, density_scheme, cells, scales, levels=levels)
    require_room(Path(folder), overwrite)
    options = TableOptions(
        position=position,
        velocity=velocity,
        mass=mass,
        weighting=Weighting(weight, finds_column=False),
        length_unit=length_unit,
        mass_unit=mass_unit,
        min_mass=min_mass,
        hubble=hubble,
        omega_matter=omega_matter,
        redshift=redshift,
        subhaloes=subhaloes,
    )
    read = partial(_read_box, options=options, preset=preset, box=box, periodic=periodic)
    tables = as_sources(tables)
    mocks = as_mocks(tables, each, tables_per_mock)
    table, sources = read(mocks[0] if mocks else tables)
    as_survey = partial(_survey_command, tables, Path(folder), table.spec, length_unit, method, each)
    cube = TableBox(table, name_of(sources[0]), box, periodic, centring, as_survey)
    stated = table.described.stated
    has_cosmology = (hubble or stated.hubble) and (omega_matter or stated.omega_matter)
    cosmic_density = cube.cosmic_density(as_stated=bool(has_cosmology) and weight is None and min_mass is None)
    count = len(cube.first)
    filled = 1 - cube.unfilled
    sight_axis = "xyz".index(line_of_sight or "z")
    if reconstruction:
        spacing = (count / cube.side**3 / filled) ** (-1 / 3)
        reconstruction = reconstruction.for_spacing(spacing, choices.unit(cube.config))

    def finish(rows: TableRows, tracers: Tracers) -> PlacedTable:
        placed, spec = cube.finish(rows, tracers, reconstruction, sight_axis), rows.spec
        unit = Unit("mass", spec.to_msun, logarithmic=spec.mass_is_logarithm)
        lightest = float(unit.convert(np.array(min_mass))) if min_mass else None
        return replace(placed, origin=replace(placed.origin, min_mass=lightest, subhaloes=subhaloes))

    def place_mock(source: Tables) -> PlacedTable:
        mock = read(source)[0]
        with reading(name_of(source[0])):
            return finish(mock, cube.place_mock(mock))

    first = finish(table, cube.first)
    config = replace(
        cube.config,
        most_particles=count * (2 * RANDOMS_PER_TRACER if cube.unfilled else 1),
        has_velocity=first.tracers.velocity is not None,
        neighbours=files.TRACER_NEIGHBOURS,
        cosmic_mean=cosmic_density is not None,
    )
    config = choices.with_method(config, table.tracers.velocity is not None)
    config = resolution.for_tracers(config, count, filled, choices)
    grid = config.grids[0]
    selection = (
        Selection.of_region(cube.region, grid, count, filled, cosmic_density) if cube.unfilled else Selection(grid)
    )
    contents = SeriesWriter(config, first, mocks, place_mock).contents(files.selection_files(selection))
    path = write_folder(Path(folder), contents, overwrite, files_of(sources, *mocks[1:]))
    kind = "a periodic" if config.periodic else "an open"
    log.info("%d objects in %s box of %.6g Mpc, on %d cells a side", count, kind, cube.side, grid.cells)
    return path


def _read_box(
    tables: Tables, options: TableOptions, preset: PresetName | None, box: float | None, periodic: bool | None
) -> tuple[TableRows, list[Any]]:
    """Read the tables of one snapshot, and also list their files. They must state all that is needed, and agree."""
    completed, defaults = with_preset(options, preset)
    seen: list[Description] = []

    def check(table: Description) -> None:
        # A halo finder's catalogue comes from a simulation, whose values the user knows.
        is_of_finder = table.finder not in (None, ROCKSTAR) and not options.position
        needed = list(table.assumed) if is_of_finder else table.needed
        if table.stated.box is None:
            if box is None and (periodic or (periodic is None and preset)):
                needed.append("box")
            if periodic is None and not preset:
                needed.append("periodic")
        require_stated(table.stated.keys, () if seen else table.assumed, needed, box is None)
        seen.append(table)
        _require_same_snapshot(table, seen[0])

    position = completed.position or ("Subhalo" if options.subhaloes else None)
    sources = catalogue_files(tables, SnapshotReading(options.position, whole=False), position)
    rows = read_tables(sources, completed, defaults, check)
    if len(rows.tracers) == 0:
        cause = f"all have {' or '.join(rows.left_out)}" if rows.left_out else "it has no rows"
        raise AvismError(f"{name_of(sources[0])}: no object is left, as {cause}")
    if options.mass == "none":
        rows = replace(
            rows, described=replace(rows.described, stated=replace(rows.described.stated, particle_mass=None))
        )
    return rows, sources


def _require_same_snapshot(table: Description, first: Description) -> None:
    for option in ("velocity", "mass"):
        own, wanted = getattr(table.spec, option), getattr(first.spec, option)
        if bool(own) != bool(wanted):
            fault = (
                f"has {own!r}, which the first table lacks" if own else f"has no column {wanted!r}, as the first has"
            )
            raise AvismError(f"{fault}; add it, or give {Option(option, 'none')}")
    if (table.spec.cosmology, table.spec.redshift, table.box) != (first.spec.cosmology, first.spec.redshift, first.box):
        raise AvismError("the files state different boxes, redshifts or cosmologies; convert one snapshot at a time")


def _survey_command(
    tables: list[Any],
    folder: Path,
    read: TableSpec,
    length_unit: str | None,
    method: str | None,
    each: bool,
    observer: Array,
) -> str:
    """Give the command that converts the same tables as a light cone, with the columns and units that were `read`."""
    unit = length_unit or (read.length_unit or "").lower()
    options = {
        "position": read.columns,
        "length-unit": unit if unit in get_args(LengthUnit) else None,
        "observer": ",".join(f"{place:.5g}" for place in observer),
        "velocity": read.velocity,
        "weight": read.weight,
        "hubble": f"{read.cosmology.hubble:g}",
        "omega-matter": f"{read.cosmology.omega_matter:g}",
        "method": method,
    }
    words = [str(table) if isinstance(table, Path) else "TABLE" for table in tables] + [str(folder)]
    words += [word for name, value in options.items() if value for word in (f"--{name}", value)]
    return f"`avism convert survey {shlex.join(words)}{' --each' if each else ''}`"
