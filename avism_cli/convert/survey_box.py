"""Choosing the box, the grid and the mask of a survey, and placing its galaxies, randoms and mocks there."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..catalogues.galaxies import Galaxies, GalaxyReader
from ..config.settings import Config
from ..formats.tables.opening import Tables, is_given, name_of
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array, Grid
from ..model.parameters import DarkEnergy
from ..readers.floats import as_float32
from ..runtime import threads
from ..selection.figure import SelectionFigure
from ..selection.selection import RANDOMS_PER_TRACER, Selection, require_mask_memory, require_some_cells
from ..survey.line_of_sight import LineOfSight
from ..survey.origin import MAX_REDSHIFT, Origin
from ..survey.reconstruction import Reconstruction, reconstruct
from ..tracers import Tracers, random_keys
from . import contents as files
from . import resolution
from .series import PlacedTable, in_real_space
from .sky_cuts import SkyCuts, fitted, fitted_mock, select, within_selection
from .survey_depth import mask_shallow_parts

log = logging.getLogger("avism")


_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face
_NOTABLE_HOLES, _NOTABLY_SHALLOW = 0.002, 0.1  # as shares of the mask


@dataclass(frozen=True)
class Survey:
    """A survey that is ready for a run."""

    config: Config
    first: PlacedTable
    selection: Selection
    place_mock: Callable[[Tables, Tables], PlacedTable]  # in the same box and selection, with its own randoms if any


@threads.using_chosen()
def prepare_survey(
    reader: GalaxyReader,
    table: Tables,
    cuts: SkyCuts,
    reconstruction: Reconstruction | None,
    config: Config,
    choices: resolution.Choices,
    *,
    seed: int,
    dark_energy: DarkEnergy = DarkEnergy(),
    draw: Callable[[SelectionFigure], None] | None = None,
) -> Survey:
    """Read a survey, and place it in a box that fits it.

    `draw` is given the figure as soon as that is known.
    """
    cells = choices.cells
    if cells is not None and cells < resolution.COARSEST_GRID:
        raise AvismError(f"{cells} cells leave no room inside the margins; give at least {Option('cells', 8)}")
    replace(config, coarse_size=(cells or resolution.COARSEST_GRID,) * 3).checked()
    may_shorten = not np.isfinite(reader.limits[1])
    read = reader.galaxies(table)
    origin = reader.origin(config.cosmology, dark_energy)
    config = replace(config, hubble=float(origin.cosmology.hubble), omega_matter=float(origin.cosmology.omega_matter))
    config = choices.with_method(replace(config, survey=True), read.velocity is not None)
    unit = choices.unit(config)
    before_cuts, given = _round_observer(read, origin, reader), None
    del read
    if is_given(cuts.randoms):
        given = _read_randoms(reader, cuts.randoms, cuts, origin)
    model, galaxies, given = select(before_cuts, given, cuts, origin, may_shorten, unit)
    if draw:
        draw(SelectionFigure.of(model, origin, len(galaxies), before_cuts.position))
    randoms = given or Tracers(*model.even_points(RANDOMS_PER_TRACER * len(galaxies), seed))

    fitting = threads.meanwhile(partial(fitted, galaxies, randoms, given is not None, cuts, origin))
    per_volume, config = len(galaxies) / model.volume, replace(config, neighbours=files.TRACER_NEIGHBOURS)
    outlines = galaxies.position, given.position if given else model.outline
    low = np.min([each.min(axis=1) for each in outlines], axis=0)
    high = np.max([each.max(axis=1) for each in outlines], axis=0)
    extent, offset = float((high - low).max()), -(low + high) / 2

    def masked_grid(per_volume: float) -> tuple[Grid, Array, float]:
        """Unless the user has given the cells, they are reduced until the galaxies inside the mask support them."""
        wanted: int | None = cells or resolution.cells_for(extent, per_volume, config, unit) + 2 * _MARGIN
        while wanted:
            grid = _grid_around(extent, wanted, unit)
            require_mask_memory(grid)
            mask = model.mask(grid, offset)
            require_some_cells(mask)
            shallow = mask_shallow_parts(mask, grid, offset, given, model.radial) if given else 0.0
            on_grid = replace(config, box=grid.box, coarse_size=grid.shape)
            wanted = (
                None if cells else resolution.fewer_cells(on_grid, len(galaxies), np.count_nonzero(mask) / mask.size)
            )
        return grid, mask, shallow

    grid, mask, shallow = masked_grid(per_volume)
    if shallow:
        log.info("the depth varies over the sky, so %.1f%% of the volume has no randoms and is masked", 100 * shallow)
        per_volume /= 1 - shallow
    if shallow > _NOTABLY_SHALLOW and not cells:
        grid, mask, _ = masked_grid(per_volume)
    config, filled = replace(config, box=grid.box, coarse_size=grid.shape), np.count_nonzero(mask) / mask.size
    in_holes = model.share_in_holes(mask, grid, offset)
    if in_holes > _NOTABLE_HOLES:
        log.info(
            "holes that are narrower than the spacing are searched through, and are %.1f%% of the mask", 100 * in_holes
        )
    spacing = per_volume ** (-1 / 3)
    must_thin = in_holes > _NOTABLE_HOLES and config.density_scheme == "sph"
    randoms = _thinned(fitting(), len(galaxies), spacing) if must_thin else fitting()
    config = resolution.suited(config, per_volume, choices)
    end = min(reader.limits[1], MAX_REDSHIFT)
    if may_shorten and galaxies.distance.max() < before_cuts.distance.max():
        end = float(origin.redshift_at(galaxies.distance.max())) * (1 + 1e-9)
    origin = replace(
        origin,
        offset=tuple(offset.tolist()),
        redshift_range=(max(reader.limits[0], 0.0), end),
        even_randoms=given is None,
    )
    selection = Selection(grid, mask, origin.offset, _shifted(randoms, offset, grid, np.float32))
    if reconstruction:
        reconstruction = replace(reconstruction.for_spacing(spacing, unit), dark_energy=dark_energy)
    config = replace(
        config,
        most_particles=max(len(galaxies), len(randoms)),
        has_velocity=galaxies.velocity is not None or bool(reconstruction and reconstruction.with_velocities),
    ).checked()

    @threads.using_chosen()
    def place_mock(mock: Tables, own_randoms: Tables) -> PlacedTable:
        mock_reader, at_observer = (
            reader.for_another_table(origin.redshift_range),
            replace(origin, offset=(0.0, 0.0, 0.0)),
        )
        points = _round_observer(mock_reader.galaxies(mock), at_observer, reader)
        with reading(name_of(mock[0])):
            if mock_reader.weight != origin.weight:
                raise AvismError(
                    f"its weight is {mock_reader.weight!r}, but the first table's is {origin.weight!r}; "
                    f"give {Option('weight')}"
                )
            points, mock_randoms = points.where(grid.contains(points.position + offset[:, None])), randoms
            if own_randoms:
                mock_randoms = within_selection(_read_randoms(mock_reader, own_randoms, cuts, at_observer), model)
                mock_randoms = mock_randoms.where(grid.contains(mock_randoms.position + offset[:, None]))
                mock_randoms = _thinned(mock_randoms, len(points), spacing) if must_thin else mock_randoms
            points = fitted_mock(points, model, mock_randoms, cuts, origin)
        if not own_randoms:
            return _placed(points, origin, selection, reconstruction)
        own = replace(selection, randoms=_shifted(mock_randoms, offset, grid, np.float32))
        return replace(_placed(points, origin, own, reconstruction), randoms=own.randoms)

    first = _placed(galaxies, origin, selection, reconstruction)
    log.info(
        "%d galaxies and %d randoms in a box of %.6g Mpc, on %d cells a side, %.1f%% of them inside the mask",
        *(len(galaxies), len(randoms), grid.box, grid.cells, 100 * filled),
    )
    return Survey(config, first, selection, place_mock)


def _read_randoms(reader: GalaxyReader, tables: Tables, cuts: SkyCuts, origin: Origin) -> Tracers:
    read, counts = reader.randoms(tables, cuts.random_weight)
    table_of_each = np.arange(len(counts), dtype=np.int16).repeat(counts)
    return Tracers(origin.from_sky(read.ra, read.dec, read.redshift), read.weight, table=table_of_each)


def _thinned(randoms: Tracers, galaxies: int, spacing: float) -> Tracers:
    """Keep so many randoms that SPH smooths them as much as the galaxies. More would make a hole an overdensity.

    Every small block of the survey keeps the same share, so the thinning adds little noise.
    """
    step = len(randoms) / (RANDOMS_PER_TRACER * galaxies)
    if step < 1.5:
        return randoms
    log.info("kept %d randoms per galaxy, so that SPH smooths the holes of both alike", RANDOMS_PER_TRACER)
    by_block = np.lexsort(
        [random_keys(randoms.position), *np.floor(randoms.position / (0.6 * spacing)).astype(np.int16)]
    )
    return randoms.where(np.sort(by_block[np.arange(0, len(randoms) - 1, step).astype(int)]))


def _round_observer(galaxies: Galaxies, origin: Origin, reader: GalaxyReader) -> Tracers:
    position = origin.from_sky(galaxies.ra, galaxies.dec, galaxies.redshift)
    return Tracers(position, galaxies.weight, galaxies.velocity).without_repeats(may_merge=reader.has_weight_option)


def _placed(
    galaxies: Tracers, origin: Origin, selection: Selection, reconstruction: Reconstruction | None
) -> PlacedTable:
    """Move the galaxies into the box, and to real space if that is asked for."""
    grid = selection.grid
    tracers = _shifted(galaxies, np.array(origin.offset), grid)
    placed = PlacedTable(tracers, float(origin.redshift_at(galaxies.distance).mean()), origin)
    if reconstruction is None:
        return placed
    sight = LineOfSight(grid.box, False, None, origin.offset)
    assert selection.randoms is not None
    counted, randoms = selection.as_volumes(tracers), selection.as_volumes(selection.randoms)
    found = reconstruct(counted, randoms, sight, reconstruction, origin.cosmology, placed.redshift)
    return in_real_space(placed, found, grid.box)


def _shifted(points: Tracers, offset: Array, grid: Grid, dtype: type = float) -> Tracers:
    """Move points around the observer to their positions in the box."""
    position: Array = np.empty(points.position.shape, dtype)
    half = grid.box / 2
    threads.filled(position, lambda part: (points.position[:, part] + offset[:, None]).clip(-half, half))
    velocity = None if points.velocity is None else as_float32(points.velocity, "a velocity")
    return Tracers(position, points.weight, velocity)


def _grid_around(extent: float, cells: int, unit: float) -> Grid:
    return Grid(cells, unit * float(f"{extent / unit * cells / (cells - 2 * _MARGIN):.5g}"), False)
