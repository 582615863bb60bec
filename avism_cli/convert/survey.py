"""From a redshift survey to a run folder with particles, a mask and randoms."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ..catalogues.galaxies import Galaxies, GalaxyReader
from ..catalogues.sanity import merge_repeats
from ..config import Config
from ..folder import layout
from ..folder.conversion import Content, require_room, write_folder
from ..formats import pictures
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.tables import Tables
from ..formats.tables.opening import as_sources, files_of, is_given, name_of
from ..formats.units import AngleUnit
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array, Grid
from ..model.methods import Method
from ..model.parameters import Cosmology, DarkEnergy, Scales, Thresholds, unit_of_defaults
from ..runtime import threads
from ..runtime.beside import Beside
from ..runtime.drafts import require_writable, whole_file
from ..survey.columns import SkyColumns
from ..survey.figure import SelectionFigure, import_libraries
from ..survey.origin import MAX_REDSHIFT, Origin
from ..survey.points import Points
from ..survey.reconstruction import Aim, Reconstruction, reconstruct
from ..survey.sight import Sight
from . import contents as files
from . import resolution
from .campaign import Series, Tracers, as_mocks
from .sky_cuts import SkyCuts, fitted, fitted_mock, select, within_selection

log = logging.getLogger("avism")


_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face


@dataclass(frozen=True)
class Survey:
    """A survey that is ready for a run. The randoms' columns are x, y, z in the box and the weight."""

    config: Config
    galaxies: Tracers
    randoms: list[Array]
    mask: Array
    place_mock: Callable[[Tables, Tables], Tracers]  # in the same box and selection, with its own randoms if any


@public(table="table", randoms="table", min_latitude="angle", reconstruction_smoothing="length")
def convert_survey(
    table: Tables,
    folder: StrPath,
    *,
    each: bool = False,
    ra: str | None = None,
    dec: str | None = None,
    redshift: str | None = None,
    cz: str | None = None,
    weight: str | None = None,
    angle_unit: AngleUnit | None = None,
    randoms: Tables = None,
    random_weight: str | None = None,
    mask: StrPath | None = None,
    veto: StrPath | Sequence[StrPath] = (),
    mask_frame: Literal["equatorial", "galactic"] | None = None,
    mask_order: Literal["ring", "nested"] | None = None,
    min_latitude: float | None = None,
    min_redshift: float | None = None,
    max_redshift: float | None = None,
    reconstruct: bool = False,
    bias: float | None = None,
    reconstruction_smoothing: float | Aim | None = None,
    reconstruct_velocities: bool = False,
    hubble: float = Cosmology.hubble,
    omega_matter: float = Cosmology.omega_matter,
    w0: float = -1.0,
    wa: float = 0.0,
    cells: int | None = None,
    seed: int = 0,
    method: Method = "avism",
    figure: StrPath | None = None,
    scales: Scales = "mpc",
    overwrite: bool = False,
    tables_per_mock: int = 1,
    mock_randoms: str | None = None,
) -> Path:
    """Prepare a run folder from a redshift survey, as `avism convert survey` does.

    Parameters
    ----------
    table : table or list of tables
        The galaxies: a path, an astropy Table, a DataFrame, a structured array or a dict. Several tables are joined.
    folder : path
        The run folder to write.
    each : bool
        Make each table a snapshot of its own, as for mocks. The first table sets the box, the mask and the randoms.
    ra, dec : str, optional
        The columns of right ascension and declination, by name or by number from 1. The default is their usual names.
    redshift : str, optional
        The column of the redshift. The default is z or redshift.
    cz : str, optional
        A column of recession velocities in km/s, in place of the redshift.
    weight : str, optional
        A column, arithmetic on columns, or "none". The default is the column weight, if there is one.
    angle_unit : {"deg", "rad", "hours"}, optional
        The unit of the angles, if the table does not state it.
    randoms : table or list of tables, optional
        The survey's random catalogue. Without it, randoms are made from the footprint and a smooth n(z).
    random_weight : str, optional
        The randoms' weight. The default is `weight`, with 1 for each column that the randoms lack.
    mask : path, optional
        The completeness as a HEALPix map, a healsparse map, a MOC or mangle polygons: FILE or FILE:COLUMN.
        Without it, the footprint is estimated.
    veto : path or list of paths
        Masks in the same formats. The sky is left out wherever one of them is positive.
    mask_frame : {"equatorial", "galactic"}, optional
        The coordinates of the mask, if its file does not state them.
    mask_order : {"ring", "nested"}, optional
        The order of a HEALPix map's pixels, if its file does not state it.
    min_latitude : float, optional
        Leave out the sky within so many degrees of the Galactic plane.
    min_redshift, max_redshift : float, optional
        Leave out the objects beyond these redshifts. By default, the survey ends where it becomes too sparse.
    reconstruct : bool
        Move the galaxies to real space by linear theory. This needs `bias`.
    bias : float, optional
        The galaxies' linear bias.
    reconstruction_smoothing : float or {"positions", "isotropy"}, optional
        The smoothing of the reconstruction in Mpc, or its aim. The default, "positions", puts single galaxies nearest
        to their true places. "isotropy" makes the stacked voids isotropic, as a fit of their quadrupole needs.
    reconstruct_velocities : bool
        Reconstruct, and also give the finder the reconstructed velocities.
    hubble : float
        The Hubble constant in units of 100 km/s/Mpc.
    omega_matter : float
        The density of matter today. The universe is flat.
    w0, wa : float
        The equation of state of dark energy, w = w0 + wa (1 - a).
    cells : int, optional
        The number of cells along each side, at least 8. The default follows the galaxies' spacing.
    seed : int
        Selects another set of quasi-random points, if the randoms are made here.
    method : {"avism", "isotropic", "stable", "basins"}
        The method to write into the config.
    figure : path, optional
        A .png or .pdf file in which to draw the footprint and n(z).
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    overwrite : bool
        Replace the inputs of an existing run folder.
    tables_per_mock : int
        With `each`, join so many consecutive tables into one mock, such as its north and its south.
    mock_randoms : str, optional
        With `each`, a pattern such as ``*.ran.fits`` for each mock's own randoms, in the folder of that mock's tables.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> config = avism_cli.convert_survey("galaxies.fits", "survey", randoms="randoms.fits", method="isotropic")
    """
    if redshift and cz:
        raise AvismError("give a redshift column or a cz column, not both")
    require_room(Path(folder), overwrite)
    table, randoms = as_sources(table), as_sources(randoms) if is_given(randoms) else None
    in_folder = figure is not None and Path(figure).absolute() == Path(folder).absolute() / layout.SELECTION_FIGURE
    if figure is not None:
        pictures.require_format(Path(figure))
        require_writable(Path(figure), makes_folders=Path(figure).parent.absolute() == Path(folder).absolute())
    columns = SkyColumns(ra, dec, redshift or cz, "cz" if cz else "redshift" if redshift else None, angle_unit)
    mocks = as_mocks(table, each, tables_per_mock)
    own_randoms = _randoms_of_mocks(mocks, mock_randoms, randoms)
    randoms = own_randoms[0] if own_randoms else randoms
    cuts = SkyCuts(mask, mask_frame, mask_order, min_latitude, randoms, random_weight, as_sources(veto) if veto else ())
    with _Drawing(None if figure is None else Path(figure)) as drawing:
        survey = prepare_survey(
            GalaxyReader(columns, weight, (min_redshift, max_redshift)),
            mocks[0] if mocks else table,
            cuts,
            Reconstruction.of(reconstruct, bias, reconstruction_smoothing, reconstruct_velocities),
            replace(Config.of(1, False, Cosmology(hubble, omega_matter), Thresholds()), method=method),
            cells=cells,
            seed=seed,
            dark_energy=DarkEnergy(w0, wa),
            unit=unit_of_defaults(scales, hubble),
            draw=drawing.start if figure else None,
        )
        contents = _contents(survey, mocks, own_randoms) | (
            {layout.SELECTION_FIGURE: drawing.write} if in_folder else {}
        )
        path = write_folder(Path(folder), contents, overwrite, files_of(table, randoms, mask, veto, *own_randoms[1:]))
        if figure is not None and not in_folder:
            with whole_file(Path(figure)) as draft, draft.open("wb") as file:
                drawing.write(file)
    if figure is not None:
        log.info("the footprint and n(z) are drawn in %s", figure)
    return path


class _Drawing:
    """The figure of the selection, which another process draws while the conversion goes on."""

    def __init__(self, path: Path | None) -> None:
        self._suffix = path.suffix if path else ""
        self._process = Beside(wanted=bool(path) and len(threads.usable_cpus()) > 1)
        self._process.send(import_libraries)

    def __enter__(self) -> "_Drawing":
        return self

    def __exit__(self, *error: object) -> None:
        self._process.close()

    def start(self, figure: SelectionFigure) -> None:
        self._process.send(partial(figure.render, self._suffix), is_last=True)

    def write(self, file: BinaryIO) -> None:
        file.write(self._process.result())


def _contents(survey: Survey, mocks: list[list[Any]], own_randoms: list[list[Path]]) -> dict[str, Content]:
    def place_mock(mock: list[Any]) -> Tracers:
        return survey.place_mock(mock, own_randoms[mocks.index(mock)] if own_randoms else None)

    shared = {
        layout.RANDOMS: files.randoms_file(survey.randoms),
        layout.MASK: files.mask_file(survey.mask, survey.config.box),
    }
    first = replace(survey.galaxies, randoms=survey.randoms) if own_randoms else survey.galaxies
    return Series(survey.config, first, mocks, place_mock).contents(shared)


def _randoms_of_mocks(mocks: list[list[Any]], pattern: str | None, shared: Tables) -> list[list[Path]]:
    if pattern is None:
        return []
    if shared or not mocks or not all(isinstance(mock[0], Path) for mock in mocks) or Path(pattern).is_absolute():
        raise AvismError(
            f"{Option('mock-randoms')} names files relative to each mock's folder; give it with {Option('each')} "
            f"and the mocks' paths, and without {Option('randoms')}"
        )
    found = [sorted(set(mock[0].parent.glob(pattern)) - set(mock)) for mock in mocks]
    for mock, own in zip(mocks, found, strict=True):
        if not own or len(own) != len(found[0]):
            raise AvismError(f"{mock[0].parent}: {len(own)} files match {pattern!r}; give every mock all its randoms")
    if len({own[0].resolve() for own in found}) < len(found):
        raise AvismError(f"several mocks share a folder; give each its own, or give the shared {Option('randoms')}")
    return found


@threads.using_chosen()
def prepare_survey(
    reader: GalaxyReader,
    table: Tables,
    cuts: SkyCuts,
    reconstruction: Reconstruction | None,
    config: Config,
    *,
    cells: int | None,
    seed: int,
    smoothing: float | None = None,
    dark_energy: DarkEnergy = DarkEnergy(),
    unit: float = 1.0,
    draw: Callable[[SelectionFigure], None] | None = None,
) -> Survey:
    """`unit` is the factor for every default length. `draw` is given the figure as soon as that is known."""
    replace(config, coarse_size=(8 if cells is None else cells,) * 3).checked()
    may_shorten = not np.isfinite(reader.limits[1])
    read = reader.galaxies(table)
    place = Origin(
        "cz" if reader.columns.kind == "cz" else "redshift",
        f"{reader.columns.ra},{reader.columns.dec},{reader.columns.radial}",
        cosmology=config.cosmology,
        angle_unit=reader.columns.angle_unit,
        weight=reader.weight,
        w0=dark_energy.w0,
        wa=dark_energy.wa,
    )
    every, given = _round_observer(read, place), None
    del read
    if is_given(cuts.randoms):
        given = _read_randoms(reader, cuts.randoms, cuts, place)
    selection, galaxies, given = select(every, given, cuts, place, may_shorten, unit)
    if draw:
        draw(SelectionFigure.of(selection, place, len(galaxies), every.position))
    randoms = given or Points(*selection.even_points(files.RANDOMS_EACH * len(galaxies), seed))
    fitting = threads.meanwhile(partial(fitted, galaxies, randoms, given is not None, cuts, place))

    per_volume, config = len(galaxies) / selection.volume, replace(config, neighbours=files.TRACER_NEIGHBOURS)
    outline = galaxies.position, given.position if given else selection.outline
    low, high = np.min([each.min(axis=1) for each in outline], 0), np.max([each.max(axis=1) for each in outline], 0)
    extent, offset = float((high - low).max()), -(low + high) / 2
    wanted: int | None = cells or resolution.cells_for(extent, per_volume, config.method, unit) + 2 * _MARGIN
    while wanted:
        grid = _grid_around(extent, wanted, unit)
        files.require_mask_memory(grid)
        mask, config = files.filled(selection.mask(grid, offset)), replace(config, box=grid.box, coarse_size=grid.shape)
        filled = np.count_nonzero(mask) / mask.size
        wanted = None if cells else resolution.fewer_cells(config, len(galaxies), filled)
    randoms = fitting()
    config = resolution.suited(config, per_volume, cells is not None, unit, smoothing)
    redshifts, shortened = place.redshift_at(galaxies.distance), galaxies.distance.max() < every.distance.max()
    end = float(redshifts.max()) * (1 + 1e-9) if shortened and may_shorten else min(reader.limits[1], MAX_REDSHIFT)
    place = replace(
        place,
        offset=tuple(offset.tolist()),
        redshift_range=(max(reader.limits[0], 0.0), end),
        even_randoms=given is None,
    )
    # Only a reconstruction needs more digits than the file keeps.
    expected = _shifted(randoms.position, offset, grid, float if reconstruction else np.float32), randoms.weight
    if reconstruction:
        reconstruction = replace(reconstruction.for_spacing(per_volume ** (-1 / 3), unit), dark_energy=dark_energy)
    config = replace(
        config,
        survey=True,
        most_particles=max(len(galaxies), len(randoms)),
        has_velocity=bool(reconstruction and reconstruction.with_velocities),
    ).checked()

    @threads.using_chosen()
    def place_mock(mock: Tables, own_randoms: Tables) -> Tracers:
        own, around = reader.for_another_table(place.redshift_range), replace(place, offset=(0.0, 0.0, 0.0))
        points = _round_observer(own.galaxies(mock), around)
        with reading(name_of(mock[0])):
            if own.weight != place.weight:
                raise AvismError(
                    f"its weight is {own.weight!r}, but the first table's is {place.weight!r}; give {Option('weight')}"
                )
            points, theirs = points.where(grid.contains(points.position + offset[:, None])), randoms
            if own_randoms:
                theirs = within_selection(_read_randoms(own, own_randoms, cuts, around), selection)
                theirs = theirs.where(grid.contains(theirs.position + offset[:, None]))
            points = fitted_mock(points, selection, theirs, cuts, place)
        if not own_randoms:
            return _placed(points, place, grid, expected, reconstruction)
        in_box = _shifted(theirs.position, offset, grid), theirs.weight
        return replace(_placed(points, place, grid, in_box, reconstruction), randoms=[*in_box[0], in_box[1]])

    first = _placed(galaxies, place, grid, expected, reconstruction)
    log.info(
        "%d galaxies and %d randoms in a box of %.6g Mpc, on %d cells a side, %.1f%% of them inside the mask",
        *(len(galaxies), len(randoms), grid.box, grid.cells, 100 * filled),
    )
    return Survey(config, first, [*expected[0], expected[1]], mask, place_mock)


def _read_randoms(reader: GalaxyReader, tables: Tables, cuts: SkyCuts, place: Origin) -> Points:
    read, counts = reader.randoms(tables, cuts.random_weight)
    table_of_each = np.arange(len(counts), dtype=np.int16).repeat(counts)
    return Points(place.from_sky(read.ra, read.dec, read.redshift), read.weight, table_of_each)


def _round_observer(galaxies: Galaxies, place: Origin) -> Points:
    position = place.from_sky(galaxies.ra, galaxies.dec, galaxies.redshift)
    return Points(*merge_repeats(position, galaxies.weight, np.empty((0, len(galaxies))))[:2])


def _placed(
    galaxies: Points, place: Origin, grid: Grid, randoms: tuple[Array, Array], reconstruction: Reconstruction | None
) -> Tracers:
    """The galaxies in the box, and in real space if that is asked for. `randoms` has box positions and weights."""
    position = _shifted(galaxies.position, np.array(place.offset), grid)
    redshift = float(place.redshift_at(galaxies.distance).mean())
    if reconstruction is None:
        return Tracers([*position, galaxies.weight], redshift, place, None)
    sight = Sight(grid.box, False, None, place.offset)
    found = reconstruct((position, galaxies.weight), randoms, sight, reconstruction, place.cosmology, redshift)
    position, velocity = _in_box(found.sight.moved(position, found.shifts), grid), found.velocity
    place = replace(place, sight=found.sight, reconstruction=found.applied)
    place = replace(place, velocity=None if velocity is None else "reconstructed")
    return Tracers([*position, *(() if velocity is None else velocity), galaxies.weight], redshift, place, found.shifts)


def _shifted(position: Array, offset: Array, grid: Grid, dtype: type = float) -> Array:
    """Positions around the observer as positions in the box."""
    shifted: Array = np.empty(position.shape, dtype)
    return threads.filled(shifted, lambda part: _in_box(position[:, part] + offset[:, None], grid))


def _in_box(position: Array, grid: Grid) -> Array:
    return position.clip(-grid.box / 2, grid.box / 2, out=position)


def _grid_around(extent: float, cells: int, unit: float) -> Grid:
    if cells < resolution.FEWEST_CELLS:
        log.warning("%d cells leave no room inside the margins, so the grid has %d", cells, resolution.FEWEST_CELLS)
        cells = resolution.FEWEST_CELLS
    return Grid(cells, unit * float(f"{extent / unit * cells / (cells - 2 * _MARGIN):.5g}"), False)
