"""From a redshift survey to a run folder with particles, a mask and randoms."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..config import Config
from ..folder import layout
from ..folder.conversion import Content, require_room, write_folder
from ..formats import figures
from ..formats.arguments import plain_arguments
from ..formats.files import StrPath
from ..formats.tables import Tables
from ..formats.tables.opening import as_sources, files_of, is_given
from ..formats.units import AngleUnit
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.parameters import Cosmology, Method, Thresholds
from ..runtime import threads
from ..runtime.drafts import require_writable
from ..survey.columns import SkyColumns
from ..survey.figure import draw_selection
from ..survey.origin import MAX_REDSHIFT, Origin
from ..survey.points import Points
from ..survey.reconstruction import Reconstruction, reconstruct
from ..survey.sight import Sight
from ..tracers.galaxies import GalaxyReader
from ..tracers.sanity import merge_repeats
from . import contents as files
from . import resolution
from .cuts import SkyCuts, fitted, select

log = logging.getLogger("avism")


_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face


@dataclass(frozen=True)
class Survey:
    """Ready for a run. Columns are x, y, z in the box, then velocities in km/s if there are any, then the weight."""

    config: Config
    galaxies: list[Array]
    randoms: list[Array]
    mask: Array
    redshift: float
    origin: Origin
    shifts: Array | None


@plain_arguments(table="table", randoms="table", min_latitude="angle", reconstruction_smoothing="length")
def convert_survey(
    table: Tables,
    folder: StrPath,
    *,
    ra: str | None = None,
    dec: str | None = None,
    redshift: str | None = None,
    cz: str | None = None,
    weight: str | None = None,
    angle_unit: AngleUnit | None = None,
    randoms: Tables = None,
    random_weight: str | None = None,
    mask: StrPath | None = None,
    mask_frame: Literal["equatorial", "galactic"] | None = None,
    mask_order: Literal["ring", "nested"] | None = None,
    min_latitude: float | None = None,
    min_redshift: float | None = None,
    max_redshift: float | None = None,
    reconstruct: bool = False,
    bias: float | None = None,
    reconstruction_smoothing: float | None = None,
    reconstruct_velocities: bool = False,
    hubble: float = Cosmology.hubble,
    omega_matter: float = Cosmology.omega_matter,
    cells: int | None = None,
    seed: int = 0,
    method: Method = "avism",
    figure: StrPath | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run folder, and return its config's path. The arguments are those of `avism convert survey`.

    A table is a path, an astropy Table, a DataFrame, a structured array or a dict; a list of them is joined. `ra`,
    `dec`, and `redshift` or `cz` pick columns by name or by number from 1, and `weight` can also be arithmetic on them.
    Without `randoms`, even ones are made from the footprint and n(z). `figure` is a .png or .pdf to draw those in.
    """
    if redshift and cz:
        raise AvismError("give a redshift column or a cz column, not both")
    require_room(Path(folder), overwrite)
    table, randoms = as_sources(table), as_sources(randoms) if is_given(randoms) else None
    in_folder = figure is not None and Path(figure).absolute() == Path(folder).absolute() / layout.SELECTION_FIGURE
    if figure is not None:
        figures.require_format(Path(figure))
        require_writable(Path(figure), makes_folders=Path(figure).parent.absolute() == Path(folder).absolute())
    columns = SkyColumns(ra, dec, redshift or cz, "cz" if cz else "redshift" if redshift else None, angle_unit)
    survey, draw = prepare_survey(
        GalaxyReader(columns, weight, (min_redshift, max_redshift)),
        (table, randoms, random_weight),
        SkyCuts(mask, mask_frame, mask_order, min_latitude),
        Reconstruction.of(reconstruct, bias, reconstruction_smoothing, reconstruct_velocities),
        replace(Config.of(1, False, Cosmology(hubble, omega_matter), Thresholds()), method=method),
        cells=cells,
        seed=seed,
    )
    contents: dict[str, Content] = {
        layout.CONFIG: files.config_file(survey.config),
        layout.particles(): files.particle_file(survey.galaxies, survey.redshift),
        layout.RANDOMS: files.randoms_file(survey.randoms),
        layout.MASK: files.mask_file(survey.mask, survey.config.box),
        layout.ORIGIN: files.text(survey.origin.render()),
        **files.displacement_file(survey.shifts),
    }
    if in_folder:
        contents[layout.SELECTION_FIGURE] = lambda file: figures.write_figure(draw(), file, ".png")
    path = write_folder(Path(folder), contents, overwrite, files_of(table, randoms, mask))
    if figure is not None:
        if not in_folder:
            figures.save_figure(draw(), Path(figure))
        log.info("the footprint and n(z) are drawn in %s", figure)
    return path


@threads.using_chosen()
def prepare_survey(
    reader: GalaxyReader,
    tables: tuple[Tables, Tables, str | None],
    cuts: SkyCuts,
    reconstruction: Reconstruction | None,
    config: Config,
    *,
    cells: int | None,
    seed: int,
    smoothing: float | None = None,
) -> tuple[Survey, Callable[[], Any]]:
    """`tables` are the galaxies, any randoms, and the randoms' weight. Also returns a call to draw the selection."""
    replace(config, coarse_size=(8 if cells is None else cells,) * 3).checked()
    (table, random_table, random_weight), may_shorten = tables, not np.isfinite(reader.limits[1])
    read = reader.galaxies(table)
    place = Origin(
        "cz" if reader.columns.kind == "cz" else "redshift",
        f"{reader.columns.ra},{reader.columns.dec},{reader.columns.radial}",
        cosmology=config.cosmology,
        angle_unit=reader.columns.angle_unit,
        weight=reader.weight,
    )
    every = Points(
        *merge_repeats(place.from_sky(read.ra, read.dec, read.redshift), read.weight, np.empty((0, len(read))))[:2]
    )
    given = None
    if is_given(random_table):
        read, counts = reader.randoms(random_table, random_weight)
        table_of_each = np.arange(len(counts), dtype=np.int16).repeat(counts)
        given = Points(place.from_sky(read.ra, read.dec, read.redshift), read.weight, table_of_each)
    del read
    selection, galaxies, given = select(every, given, cuts, place, may_shorten)
    randoms = given or Points(*selection.even_points(files.RANDOMS_EACH * len(galaxies), seed))
    randoms = fitted(galaxies, randoms, given is not None, cuts, place)

    per_volume, config = len(galaxies) / selection.volume, replace(config, neighbours=files.TRACER_NEIGHBOURS)
    outline = galaxies.position, given.position if given else selection.outline
    low, high = np.min([each.min(axis=1) for each in outline], 0), np.max([each.max(axis=1) for each in outline], 0)
    extent, offset = float((high - low).max()), -(low + high) / 2
    wanted: int | None = cells or resolution.cells_for(extent, per_volume, config.method) + 2 * _MARGIN
    while wanted:
        grid = _grid_around(extent, wanted)
        files.require_mask_memory(grid)
        mask, config = files.filled(selection.mask(grid, offset)), replace(config, box=grid.box, coarse_size=grid.shape)
        filled = np.count_nonzero(mask) / mask.size
        wanted = None if cells else resolution.fewer_cells(config, len(galaxies), filled)
    config = resolution.suited(config, per_volume, cells is not None, smoothing)
    redshifts, shortened = place.redshift_at(galaxies.distance), galaxies.distance.max() < every.distance.max()
    end = float(redshifts.max()) * (1 + 1e-9) if shortened and may_shorten else min(reader.limits[1], MAX_REDSHIFT)
    place = replace(
        place,
        offset=tuple(offset.tolist()),
        redshift_range=(max(reader.limits[0], 0.0), end),
        even_randoms=given is None,
    )
    position, random_position = (_in_box(each.position + offset[:, None], grid) for each in (galaxies, randoms))
    velocity, shifts = [], None
    if reconstruction:
        sight, expected = Sight(grid.box, False, None, place.offset), (random_position, randoms.weight)
        found = reconstruct(
            (position, galaxies.weight),
            expected,
            sight,
            reconstruction.for_spacing(per_volume ** (-1 / 3)),
            config.cosmology,
            redshifts.mean(),
        )
        position, shifts = _in_box(found.sight.moved(position, found.shifts), grid), found.shifts
        velocity = [] if found.velocity is None else list(found.velocity)
        place = replace(place, sight=found.sight, velocity="reconstructed" if velocity else None)

    config = replace(
        config,
        survey=True,
        most_particles=max(len(galaxies), len(randoms)),
        has_velocity=bool(velocity),
    ).checked()
    log.info(
        "%d galaxies and %d randoms in a box of %.6g Mpc, on %d cells a side, %.1f%% of them inside the mask",
        *(len(galaxies), len(randoms), grid.box, grid.cells, 100 * filled),
    )
    columns = [*position, *velocity, galaxies.weight], [*random_position, randoms.weight]
    survey = Survey(config, *columns, mask, float(redshifts.mean()), place, shifts)
    return survey, lambda: draw_selection(selection, place, galaxies.position, every.position)


def _in_box(position: Array, grid: Grid) -> Array:
    return position.clip(-grid.box / 2, grid.box / 2, out=position)


def _grid_around(extent: float, cells: int) -> Grid:
    if cells < resolution.FEWEST_CELLS:
        log.warning("%d cells leave no room inside the margins, so the grid has %d", cells, resolution.FEWEST_CELLS)
        cells = resolution.FEWEST_CELLS
    return Grid(cells, float(f"{extent * cells / (cells - 2 * _MARGIN):.5g}"), False)
