"""Choosing the box, the grid and the mask of a survey, and placing its galaxies, randoms and mocks there.

The mask starts as the footprint times one range of distances. A ball inside that mask was not observed if it holds no
random point although many are expected in it.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..figures.selection import SelectionFigure
from ..finder.sphere_growth import MAX_RADIUS, distances_from
from ..model.catalogue import sphere_radius
from ..model.cosmology import MAX_REDSHIFT
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array, Grid, bounding_part
from ..runfolder import contents as files
from ..runfolder.config import Config
from ..runfolder.origin import Origin, SkyCoverage
from ..runtime import threads
from ..sources.records import as_float32
from ..sources.spec import TableOptions
from ..sources.tables.opening import Tables, is_given, name_of
from ..sources.tracers import Tracers, random_keys
from ..survey.reconstruction import Reconstruction, reconstruct
from ..survey.selection import RANDOMS_PER_TRACER, Selection, require_mask_memory, require_some_cells
from ..survey.sky import LineOfSight
from ..survey.sky_model import RadialSelection, SelectionFunction
from . import resolution
from .galaxies import SkyCuts, fitted, fitted_mock, read_galaxies, read_randoms_on_sky, select, within_selection
from .series import PlacedTable, in_real_space

log = logging.getLogger("avism")


_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face
_SPACINGS = 16  # that are stored
_NOTABLE_HOLES, _NOTABLY_SHALLOW = 0.002, 0.1  # as shares of the mask

_PER_BALL, _MIN_RADIUS = 40, 1.5  # the randoms that a ball should hold, and its minimum radius in cells
_TRIAL_RANDOMS, _TRIAL_CELLS = 2**20, 192  # of a first, coarse search, which finds nothing in most surveys
_NOTABLE = 5e-4  # as a share of the mask


@dataclass(frozen=True)
class Survey:
    """A survey that is ready for a run."""

    config: Config
    first: PlacedTable
    selection: Selection
    # What further mocks need.
    origin: Origin  # before any reconstruction
    model: SelectionFunction
    randoms: Tracers  # around the observer
    options: TableOptions
    cuts: SkyCuts
    reconstruction: Reconstruction | None
    thinning: float | None  # the spacing of the galaxies, if the randoms are to be thinned

    @threads.using_chosen()
    def place_mock(self, mock: Tables, own_randoms: Tables) -> PlacedTable:
        """Place another table in the same box and selection, with its own randoms if it has any."""
        origin = self.origin
        grid, offset = self.selection.grid, np.array(origin.offset)
        galaxies, spec = read_galaxies(mock, self.options, origin)
        randoms, selection = self.randoms, self.selection
        with reading(name_of(mock[0])):
            if spec.weight != origin.weight:
                raise AvismError(
                    f"its weight is {spec.weight!r}, but the first table's is {origin.weight!r}; "
                    f"give {Option('weight')}"
                )
            galaxies = galaxies.where(grid.contains(galaxies.position + offset[:, None]))
            if own_randoms:
                randoms = read_randoms_on_sky(own_randoms, self.cuts.random_weight, self.options, spec)
                randoms = within_selection(randoms, self.model)
                randoms = randoms.where(grid.contains(randoms.position + offset[:, None]))
                randoms = _thinned(randoms, len(galaxies), self.thinning)
                selection = replace(selection, randoms=_shifted(randoms, offset, grid, np.float32))
            galaxies = fitted_mock(galaxies, self.model, randoms, self.cuts, origin)
        placed = _placed(galaxies, origin, selection, self.reconstruction)
        return replace(placed, randoms=selection.randoms if own_randoms else None)


@threads.using_chosen()
def prepare_survey(
    options: TableOptions,
    table: Tables,
    cuts: SkyCuts,
    reconstruction: Reconstruction | None,
    config: Config,
    choices: resolution.Choices,
    *,
    seed: int,
    draw: Callable[[SelectionFigure], None] | None = None,
) -> Survey:
    """Read a survey, and place it in a box that fits it. `draw` is given the figure as soon as that is known."""
    if choices.cells is not None and choices.cells < resolution.COARSEST_GRID:
        raise AvismError(f"{choices.cells} cells leave no room inside the margins; give at least {Option('cells', 8)}")
    replace(config, coarse_size=(choices.cells or resolution.COARSEST_GRID,) * 3).checked()

    before_cuts, spec = read_galaxies(table, options)
    config = replace(config, hubble=float(spec.cosmology.hubble), omega_matter=float(spec.cosmology.omega_matter))
    config = replace(config, survey=True, neighbours=files.TRACER_NEIGHBOURS)
    config = choices.with_method(config, before_cuts.velocity is not None)
    unit = choices.unit(config)
    given = read_randoms_on_sky(cuts.randoms, cuts.random_weight, options, spec) if is_given(cuts.randoms) else None
    may_shorten = not np.isfinite(options.redshift_range[1])
    model, galaxies, given = select(before_cuts, given, cuts, spec, may_shorten, unit)
    if draw:
        draw(SelectionFigure.of(model, spec, len(galaxies), before_cuts.position))
    randoms = given or Tracers(*model.even_points(RANDOMS_PER_TRACER * len(galaxies), seed))
    fitting = threads.meanwhile(partial(fitted, galaxies, randoms, given is not None, cuts, spec))

    box = _fitting_box(model, galaxies, given, config, choices)
    grid, spacing = box.grid, box.per_volume ** (-1 / 3)
    thinning = spacing if _has_notable_holes(model, box) and config.density_scheme == "sph" else None
    randoms = _thinned(fitting(), len(galaxies), thinning)
    config = resolution.suited(replace(config, box=grid.box, coarse_size=grid.shape), box.per_volume, choices)
    if reconstruction:
        reconstruction = replace(reconstruction.for_spacing(spacing, unit), dark_energy=spec.dark_energy)
    config = replace(
        config,
        most_particles=max(len(galaxies), len(randoms)),
        has_velocity=galaxies.velocity is not None or bool(reconstruction and reconstruction.with_velocities),
    ).checked()

    end = min(spec.redshift_range[1], MAX_REDSHIFT)
    if may_shorten and galaxies.distance.max() < before_cuts.distance.max():
        end = float(spec.redshift_at(galaxies.distance.max())) * (1 + 1e-9)
    spec = replace(spec, offset=tuple(box.offset.tolist()), redshift_range=(max(spec.redshift_range[0], 0.0), end))
    origin = Origin(**vars(spec), even_randoms=given is None, footprint=_footprint(model, cuts))
    selection = Selection(grid, box.mask, origin.offset, _shifted(randoms, box.offset, grid, np.float32))
    first = _placed(galaxies, origin, selection, reconstruction)
    log.info(
        "%d galaxies and %d randoms in a box of %.6g Mpc, on %d cells a side, %.1f%% of them inside the mask",
        *(len(galaxies), len(randoms), grid.box, grid.cells, 100 * selection.share),
    )
    of_mocks = replace(options, redshift_range=(options.redshift_range[0], end))
    return Survey(config, first, selection, origin, model, randoms, of_mocks, cuts, reconstruction, thinning)


class _FittingBox(NamedTuple):
    grid: Grid
    mask: Array
    offset: Array  # of the observer
    per_volume: float  # the mean density of the galaxies within the mask


def _fitting_box(
    model: SelectionFunction, galaxies: Tracers, randoms: Tracers | None, config: Config, choices: resolution.Choices
) -> _FittingBox:
    """Choose the grid, and mask it. `randoms` are the user's own."""
    outlines = galaxies.position, randoms.position if randoms else model.outline
    low = np.min([each.min(axis=1) for each in outlines], axis=0)
    high = np.max([each.max(axis=1) for each in outlines], axis=0)
    extent = float((high - low).max())
    offset = -(low + high) / 2
    unit = choices.unit(config)

    def masked_grid(per_volume: float) -> tuple[Grid, Array, float]:
        """Unless the user has given the cells, they are reduced until the galaxies inside the mask support them."""
        wanted: int | None = choices.cells or resolution.cells_for(extent, per_volume, config, unit) + 2 * _MARGIN
        while wanted:
            grid = _grid_around(extent, wanted, unit)
            require_mask_memory(grid)
            mask = model.mask(grid, offset)
            require_some_cells(mask)
            shallow = mask_shallow_parts(mask, grid, offset, randoms, model.radial) if randoms else 0.0
            on_grid = replace(config, box=grid.box, coarse_size=grid.shape)
            filled = np.count_nonzero(mask) / mask.size
            wanted = None if choices.cells else resolution.fewer_cells(on_grid, len(galaxies), filled)
        return grid, mask, shallow

    per_volume = len(galaxies) / model.volume
    grid, mask, shallow = masked_grid(per_volume)
    if shallow:
        log.info("the depth varies over the sky, so %.1f%% of the volume has no randoms and is masked", 100 * shallow)
        per_volume /= 1 - shallow
    if shallow > _NOTABLY_SHALLOW and not choices.cells:
        grid, mask, _ = masked_grid(per_volume)
    return _FittingBox(grid, mask, offset, per_volume)


def _footprint(model: SelectionFunction, cuts: SkyCuts) -> SkyCoverage:
    source = "mask" if cuts.mask is not None else "randoms" if is_given(cuts.randoms) else "galaxies"
    area = model.angular.area * math.degrees(1) ** 2
    latitude = round(math.degrees(math.asin(model.angular.min_height)), 6)
    distances = np.linspace(model.radial.edges[0], model.radial.edges[-1], _SPACINGS)
    spacings = np.maximum(model.radial.density[model.radial.shell_of(distances)], 1e-12) ** (-1 / 3)
    return SkyCoverage(
        area, source, len(cuts.vetoes), latitude, distances.round(2).tolist(), spacings.round(2).tolist()
    )


def _has_notable_holes(model: SelectionFunction, box: _FittingBox) -> bool:
    share = model.share_in_holes(box.mask, box.grid, box.offset)
    if share > _NOTABLE_HOLES:
        log.info(
            "holes that are narrower than the spacing are searched through, and are %.1f%% of the mask", 100 * share
        )
    return share > _NOTABLE_HOLES


def _thinned(randoms: Tracers, galaxies: int, spacing: float | None) -> Tracers:
    """Keep so many randoms that SPH smooths them as much as the galaxies. More would make a hole an overdensity.

    Every small block of the survey keeps the same share, so the thinning adds little noise.
    """
    step = len(randoms) / (RANDOMS_PER_TRACER * galaxies)
    if spacing is None or step < 1.5:
        return randoms
    log.info("kept %d randoms per galaxy, so that SPH smooths the holes of both alike", RANDOMS_PER_TRACER)
    by_block = np.lexsort(
        [random_keys(randoms.position), *np.floor(randoms.position / (0.6 * spacing)).astype(np.int16)]
    )
    return randoms.where(np.sort(by_block[np.arange(0, len(randoms) - 1, step).astype(int)]))


def _placed(
    galaxies: Tracers, origin: Origin, selection: Selection, reconstruction: Reconstruction | None
) -> PlacedTable:
    """Move the galaxies into the box, and to real space if that is asked for."""
    grid = selection.grid
    tracers = _shifted(galaxies, np.array(origin.offset), grid)
    redshifts = origin.redshift_at(galaxies.distance)
    origin = replace(origin, redshift_extent=(float(redshifts.min()), float(redshifts.max())))
    placed = PlacedTable(tracers, float(redshifts.mean()), origin)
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


def mask_shallow_parts(mask: Array, grid: Grid, observer: Array, randoms: Tracers, radial: RadialSelection) -> float:
    """Remove the cells [z, y, x] that the randoms do not reach, and give their share of the mask.

    The randoms lie around the observer, whose position in the box is `observer`.
    """
    part = bounding_part(mask, 1)
    block = mask[part]
    start = np.array([grid.centres[each.start] for each in part]) - observer[::-1]
    step = -(-round(np.cbrt(block.size)) // _TRIAL_CELLS)
    coarse = block[::step, ::step, ::step]
    unobserved = _unobserved(coarse, start, step * grid.spacing, randoms.sample(_TRIAL_RANDOMS), radial)
    if np.count_nonzero(unobserved) <= _NOTABLE * np.count_nonzero(coarse):
        return 0.0
    unobserved = _unobserved(block, start, grid.spacing, randoms, radial)
    share = np.count_nonzero(unobserved) / np.count_nonzero(block)
    block &= ~unobserved
    return share


def _unobserved(mask: Array, start: Array, spacing: float, randoms: Tracers, radial: RadialSelection) -> Array:
    """Flag the cells in empty balls. The first cell's centre is at `start` (z, y, x) from the observer."""
    is_occupied = np.zeros(mask.shape, bool)

    def mark(rows: slice) -> None:
        cells = np.rint((randoms.position[::-1, rows] - start[:, None]) / spacing).astype(np.intp)
        is_occupied.ravel()[np.ravel_multi_index(tuple(cells), mask.shape, mode="clip")] = True

    threads.each(mark, threads.spans(len(randoms), 2**18))
    z, y, x = (first + spacing * np.arange(cells) for first, cells in zip(start, mask.shape, strict=True))
    volumes = np.diff(radial.edges**3)
    shares = radial.density / (radial.density @ volumes)  # of the randoms, per unit of those volumes
    volume_per_unit = np.count_nonzero(mask) * spacing**3 / volumes.sum()
    radii = sphere_radius(_PER_BALL * volume_per_unit / np.maximum(len(randoms) * shares, 1e-30)) / spacing
    squared_radii = radii.clip(_MIN_RADIUS, MAX_RADIUS - 1) ** 2

    def compare(targets: Array, among: Array, factor: float) -> Array:
        """Flag the cells `among` some, whose squared distance from the targets exceeds a multiple of the ball's."""
        squares = distances_from(targets, False, int(np.sqrt(squared_radii.max())) + 1)
        flags = np.zeros(mask.shape, bool)

        def fill(plane: int) -> None:
            rows, columns = np.nonzero(among[plane] & (squares[plane] > factor * squared_radii.min()))
            shells = radial.shell_of(np.sqrt(z[plane] ** 2 + y[rows] ** 2 + x[columns] ** 2))
            flags[plane, rows, columns] = squares[plane, rows, columns] > factor * squared_radii[shells]

        threads.each(fill, range(len(mask)))
        return flags

    centres = compare(is_occupied, mask, 1.0)
    if centres.any():  # a ball that lies mostly outside the mask is empty by chance
        centres = compare(~mask, centres, 0.25)
    return mask & ~compare(centres, mask, 1.0) if centres.any() else centres
