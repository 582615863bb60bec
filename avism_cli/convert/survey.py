"""From a redshift survey to a run folder with particles, a mask and randoms."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ..figures.selection import SelectionFigure, import_libraries
from ..figures.style import require_figure_target
from ..model.errors import AvismError, Option
from ..model.parameters import Cosmology, DarkEnergy, DensityScheme, Method, Scales
from ..model.units import AngleUnit, LengthUnit, public
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import Config
from ..runfolder.contents import Content, require_room, write_folder
from ..runtime import threads
from ..runtime.drafts import whole_file
from ..runtime.together import HelperProcess
from ..sources.files import StrPath
from ..sources.formulas import Weighting
from ..sources.sky_columns import SkyColumns
from ..sources.spec import TableOptions
from ..sources.tables.opening import Tables, as_sources, files_of, is_given
from ..survey.reconstruction import Aim, Reconstruction
from .galaxies import SkyCuts, redshift_limits
from .resolution import Choices
from .series import PlacedTable, SeriesWriter, as_mocks
from .survey_box import Survey, prepare_survey

log = logging.getLogger("avism")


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
    bias: float | None = None,
    reconstruction_smoothing: float | Aim | None = None,
    reconstruct_velocities: bool = False,
    hubble: float | None = None,
    omega_matter: float | None = None,
    w0: float = -1.0,
    wa: float = 0.0,
    cells: int | None = None,
    seed: int = 0,
    method: Method | None = None,
    density_scheme: DensityScheme | None = None,
    figure: StrPath | None = None,
    scales: Scales = "mpc",
    levels: int = 1,
    overwrite: bool = False,
    tables_per_mock: int = 1,
    mock_randoms: str | None = None,
    position: str | None = None,
    length_unit: LengthUnit | None = None,
    observer: Sequence[float] | None = None,
    velocity: str | None = None,
) -> Path:
    """Prepare a run folder from a redshift survey or a light cone, as `avism convert survey` does.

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
    bias : float, optional
        The galaxies' linear bias. If it is given, they are moved to real space by linear theory.
    reconstruction_smoothing : float or {"positions", "isotropy"}, optional
        The smoothing of the reconstruction in Mpc, or its aim. The default, "isotropy", makes the stacked voids round,
        as a fit of their quadrupole needs. "positions" puts single objects nearest to their true places.
    reconstruct_velocities : bool
        Reconstruct, and also give the finder the reconstructed velocities.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. The default is a light cone's own, or else 0.678.
    omega_matter : float, optional
        The density of matter today. The universe is flat. The default is a light cone's own, or else 0.31.
    w0, wa : float
        The equation of state of dark energy, w = w0 + wa (1 - a).
    cells : int, optional
        The number of cells along each side, at least 8. The default follows the galaxies' spacing.
    seed : int
        Selects another set of quasi-random points, if the randoms are made here.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    density_scheme : {"sph", "gaussian", "tsc"}, optional
        How the tracers are put on the grid. The default is "sph", but "gaussian" for "isotropic" without velocities.
    figure : path, optional
        A .png or .pdf file in which to draw the footprint and n(z).
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    levels : int
        The number of grids. Each has twice as many cells along a side as the one before, and holds its sub-voids.
    overwrite : bool
        Replace the inputs of an existing run folder.
    tables_per_mock : int
        With `each`, join so many consecutive tables into one mock, such as its north and its south.
    mock_randoms : str, optional
        With `each`, a pattern such as ``*.ran.fits`` for each mock's own randoms, in the folder of that mock's tables.
    position : str, optional
        The three columns of a light cone's comoving positions. A table without RA is taken as a light cone, with the
        columns x,y,z or those of its halo finder. The redshifts then follow from the distances.
    length_unit : {"mpc", "mpc/h", "kpc", "kpc/h"}, optional
        The unit of those positions. It is needed unless the table states it.
    observer : three floats, optional
        The position of a light cone's observer, in the length unit. The default is 0, 0, 0.
    velocity : str, optional
        The three columns of the true peculiar velocity in km/s, along the axes of the positions. Beside sky
        coordinates, x points to RA 0 and z to the north pole. The default is to use linear theory.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> config = avism_cli.convert_survey("galaxies.fits", "survey", randoms="randoms.fits")
    """
    if redshift and cz:
        raise AvismError("give a redshift column or a cz column, not both")
    velocity = None if velocity == "none" else velocity
    if velocity and reconstruct_velocities:
        raise AvismError(f"give {Option('velocity')} or {Option('reconstruct-velocities')}, not both")
    if observer is not None and (np.shape(observer) != (3,) or not np.isfinite(observer).all()):
        raise AvismError(f"{Option('observer')} needs three finite numbers: x, y and z in the table's unit")
    options = TableOptions(
        "cone" if position or length_unit or observer is not None else "either",
        position,
        SkyColumns(ra, dec, redshift or cz, "cz" if cz else "redshift" if redshift else None, angle_unit),
        velocity=velocity or "none",
        mass="none",
        weighting=Weighting(weight),
        length_unit=length_unit,
        observer=observer,
        hubble=hubble,
        omega_matter=omega_matter,
        dark_energy=DarkEnergy(w0, wa),
        redshift_range=redshift_limits(min_redshift, max_redshift),
    )
    choices = Choices(method, density_scheme, cells, scales, levels=levels)
    given = {"hubble": hubble, "omega_matter": omega_matter}
    cosmology = Cosmology(**{name: value for name, value in given.items() if value is not None})
    assumed = [name.replace("_", "-") for name, value in given.items() if value is None]
    require_room(Path(folder), overwrite)
    table = as_sources(table)
    randoms = as_sources(randoms) if is_given(randoms) else None
    in_folder = figure is not None and Path(figure).absolute() == Path(folder).absolute() / layout.SELECTION_FIGURE
    if figure is not None:
        require_figure_target(
            Path(figure), overwrite, makes_folders=Path(figure).parent.absolute() == Path(folder).absolute()
        )
    mocks = as_mocks(table, each, tables_per_mock)
    own_randoms = _randoms_of_mocks(mocks, mock_randoms, randoms)
    randoms = own_randoms[0] if own_randoms else randoms
    cuts = SkyCuts(mask, mask_frame, mask_order, min_latitude, randoms, random_weight, as_sources(veto) if veto else ())
    with _Drawing(None if figure is None else Path(figure)) as drawing:
        survey = prepare_survey(
            options,
            mocks[0] if mocks else table,
            cuts,
            Reconstruction.of(bias, reconstruction_smoothing, reconstruct_velocities),
            Config.of(1, False, cosmology, assumed),
            choices,
            seed=seed,
            draw=drawing.start if figure else None,
        )
        contents = _contents(survey, mocks, own_randoms)
        if in_folder:
            contents[layout.SELECTION_FIGURE] = drawing.write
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
        self._process = HelperProcess(wanted=bool(path) and threads.cpu_count() > 1)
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
    def place_mock(mock: list[Any]) -> PlacedTable:
        return survey.place_mock(mock, own_randoms[mocks.index(mock)] if own_randoms else None)

    first = replace(survey.first, randoms=survey.selection.randoms) if own_randoms else survey.first
    shared = dict(reversed(files.selection_files(survey.selection).items()))  # a survey lists its randoms first
    return SeriesWriter(survey.config, first, mocks, place_mock).contents(shared)


def _randoms_of_mocks(mocks: list[list[Any]], pattern: str | None, shared: Tables) -> list[list[Path]]:
    if pattern is None:
        return []
    if shared or not mocks or not all(isinstance(mock[0], Path) for mock in mocks) or Path(pattern).is_absolute():
        raise AvismError(
            f"{Option('mock-randoms')} names files relative to each mock's folder; give it with {Option('each')} "
            f"and the mocks' paths, and without {Option('randoms')}"
        )
    try:
        found = [sorted(set(filter(Path.is_file, mock[0].parent.glob(pattern))) - set(mock)) for mock in mocks]
    except (ValueError, IndexError, AttributeError):  # which of them, depends on the version of Python
        raise AvismError(
            f"{pattern!r} is no pattern of file names; give {Option('mock-randoms')} one such as 'random*.fits'"
        ) from None
    for mock, own in zip(mocks, found, strict=True):
        if not own or len(own) != len(found[0]):
            raise AvismError(f"{mock[0].parent}: {len(own)} files match {pattern!r}; give every mock all its randoms")
    if len({own[0].resolve() for own in found}) < len(found):
        raise AvismError(f"several mocks share a folder; give each its own, or give the shared {Option('randoms')}")
    return found
