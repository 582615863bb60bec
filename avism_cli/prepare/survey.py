"""From a redshift survey to a run folder with particles, a mask and randoms."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config import Config
from ..formats.files import StrPath
from ..formats.tables import Table, open_table
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.parameters import LIGHT_SPEED, Cosmology, Thresholds
from ..runtime import memory
from ..survey import origin
from ..survey.footprint import Footprint
from . import folder as files

log = logging.getLogger("avism")

_RANDOMS_EACH = 8  # they are gridded with 8 times the neighbours, so this smooths them as much as the galaxies
_FEWEST = 128
_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face


def convert_survey(
    table: StrPath,
    folder: StrPath,
    *,
    ra: str = "ra",
    dec: str = "dec",
    redshift: str | None = None,
    cz: str | None = None,
    weight: str | None = None,
    randoms: StrPath | None = None,
    min_redshift: float | None = None,
    max_redshift: float | None = None,
    hubble: float = Cosmology.hubble,
    omega_matter: float = Cosmology.omega_matter,
    cells: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Path:
    """Write a run folder, and return its config's path. The arguments are those of `avism convert survey`.

    `ra` and `dec` (degrees), `redshift` or `cz` (km/s), and `weight` pick columns by name or by number from 1. The
    table of `randoms` has the same columns; without one, randoms are drawn from the data's footprint and n(z).
    """
    if redshift and cz:
        raise AvismError("give a redshift column or a cz column, not both")
    config = replace(
        Config.of(1, False, Cosmology(hubble, omega_matter), Thresholds()), coarse_size=(cells or 8,) * 3
    ).checked()
    limits = -np.inf if min_redshift is None else min_redshift, np.inf if max_redshift is None else max_redshift
    with open_table(Path(table)) as data:
        redshift = None if cz else redshift or data.first_of("z", "redshift")
        if not (radial := redshift or cz or data.first_of("cz")):
            raise AvismError("no column is named z, redshift or cz; pick one with --redshift or --cz")
        place = origin.Origin("redshift" if redshift else "cz", f"{ra},{dec},{radial}", cosmology=config.cosmology)
        weight = weight or data.first_of("weight") or "none"
        log.info("RA, Dec and %s from %r, weights from %r", place.kind, place.columns, weight)
        position, weights, redshifts = _read(data, place, weight, limits)

    if randoms is None:
        footprint = Footprint.of(position)
        count = _RANDOMS_EACH * len(weights)
        random_position = footprint.draw(count, np.linalg.norm(position, axis=0), weights, np.random.default_rng(seed))
        random_weights = np.ones(count)
    else:
        with open_table(Path(randoms)) as data:
            weighted = data.has(weight) or (weight.isdecimal() and int(weight) <= len(data.columns))
            random_position, random_weights, _ = _read(data, place, weight if weighted else "none", limits)
        footprint = Footprint.of(random_position)

    grid, offset = _box_around(
        np.concatenate([position, random_position], axis=1), len(weights) / footprint.volume, cells
    )
    mask = _mask(footprint, grid, offset)
    if not mask.any():
        raise AvismError(f"{table}: no cell of the grid lies inside the survey; give more --cells")
    config = replace(
        config,
        box=grid.box,
        coarse_size=grid.shape,
        survey=True,
        most_particles=max(len(weights), len(random_weights)),
        has_velocity=False,
        neighbours=files.TRACER_NEIGHBOURS,
    )
    contents = {
        files.CONFIG: files.config_file(config),
        files.PARTICLES: files.particle_file([*(position + offset[:, None]), weights], float(redshifts.mean())),
        files.RANDOMS: files.randoms_file([*(random_position + offset[:, None]), random_weights]),
        files.MASK: files.mask_file(mask, grid.box),
        origin.PATH: files.text(replace(place, offset=tuple(offset.tolist())).render()),
    }
    files.write_folder(Path(folder), contents, overwrite)
    log.info(
        "%d galaxies and %d randoms in a box of %.6g Mpc, on %d cells a side, %.1f%% of them inside the mask",
        *(len(weights), len(random_weights), grid.box, grid.cells, 100 * mask.mean()),
    )
    return Path(folder) / files.CONFIG


def _read(table: Table, place: origin.Origin, weight: str, limits: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Positions (3, n) around the observer, weights and redshifts."""
    columns = table.numbers(place.columns if weight == "none" else f"{place.columns},{weight}", 3 + (weight != "none"))
    weights = columns[3] if weight != "none" else np.ones(columns.shape[1])
    redshifts = columns[2] / (float(LIGHT_SPEED) if place.kind == "cz" else 1)
    kept = (redshifts >= limits[0]) & (redshifts <= limits[1])
    if not kept.all():
        log.info("left out %d of %d rows, which are outside the range of redshifts", (~kept).sum(), len(kept))
    if kept.sum() < _FEWEST or np.ptp(redshifts[kept]) == 0:
        raise AvismError(f"{kept.sum()} objects are too few, or all at one redshift; at least {_FEWEST} are needed")
    if weights.min() < 0 or not 0 < weights[kept].max() < 1e30:
        raise AvismError(
            f"the weights run from {weights.min():g} to {weights.max():g}; they must be 0 or more, and not all zero"
        )
    columns[2, ~kept] = 0  # so that errors name the table's own rows
    return place.to_box(columns[:3])[:, kept], weights[kept], redshifts[kept]


def _box_around(position: Array, tracers_per_volume: float, cells: int | None) -> tuple[Grid, Array]:
    low, high = position.min(axis=1), position.max(axis=1)
    extent = float((high - low).max())
    cells = max(cells or files.cells_for(extent, tracers_per_volume) + 2 * _MARGIN, 2 * _MARGIN + 2)
    return Grid(cells, float(f"{extent * cells / (cells - 2 * _MARGIN):.5g}"), False), -(low + high) / 2


def _mask(footprint: Footprint, grid: Grid, observer: Array) -> Array:
    memory.require(2 * grid.cells**3, "the mask", "give fewer --cells")
    x, y, z = grid.position(np.arange(grid.cells)) - observer[:, None]
    return np.array([footprint.contains(np.array(np.broadcast_arrays(x, y[:, None], height))) for height in z])
