"""From a redshift survey to a run folder with particles, a mask and randoms."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config import Config
from ..formats.files import StrPath
from ..formats.tables import Tables
from ..formats.units import AngleUnit
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..model.parameters import Cosmology, Method, Thresholds
from ..survey import origin
from ..survey.columns import MAX_REDSHIFT, SkyColumns
from ..survey.footprint import Footprint
from ..survey.origin import Origin
from . import folder as files
from .galaxies import GalaxyReader
from .sanity import among_randoms, merge_repeats

log = logging.getLogger("avism")

_MOST_OUTSIDE = 0.05  # of the galaxies, that may lie outside the randoms
_MARGIN = 3  # cells around the data, since the finder keeps two cells away from an open face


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
    min_redshift: float | None = None,
    max_redshift: float | None = None,
    hubble: float = Cosmology.hubble,
    omega_matter: float = Cosmology.omega_matter,
    cells: int | None = None,
    seed: int = 0,
    method: Method = "avism",
    overwrite: bool = False,
) -> Path:
    """Write a run folder, and return its config's path. The arguments are those of `avism convert survey`.

    A table is a path, an astropy Table, a DataFrame, a structured array or a dict; a list of them is joined. `ra`,
    `dec`, and `redshift` or `cz` pick columns by name or by number from 1, and `weight` can also be arithmetic on them.
    Without `randoms`, they are drawn from the data's footprint and n(z).
    """
    if redshift and cz:
        raise AvismError("give a redshift column or a cz column, not both")
    config = replace(
        Config.of(1, False, Cosmology(hubble, omega_matter), Thresholds()), coarse_size=(cells or 8,) * 3
    ).checked()
    columns = SkyColumns(ra, dec, redshift or cz, "cz" if cz else "redshift" if redshift else None, angle_unit)
    reader = GalaxyReader(columns, weight, (min_redshift, max_redshift))
    galaxies = reader.galaxies(table)
    place = Origin(
        "cz" if reader.columns.kind == "cz" else "redshift",
        f"{reader.columns.ra},{reader.columns.dec},{reader.columns.radial}",
        cosmology=config.cosmology,
        redshift_range=(max(reader.limits[0], 0.0), min(reader.limits[1], MAX_REDSHIFT)),
        angle_unit=angle_unit,
    )
    position = place.from_sky(galaxies.ra, galaxies.dec, galaxies.redshift)
    position, weights, (redshifts,) = merge_repeats(position, galaxies.weight, galaxies.redshift[None])

    if randoms is None or (isinstance(randoms, list | tuple) and not randoms):
        footprint = Footprint.of(position)
        count = files.RANDOMS_EACH * len(weights)
        random_position = footprint.draw(count, np.linalg.norm(position, axis=0), weights, np.random.default_rng(seed))
        random_weights = np.ones(count)
    else:
        points = reader.randoms(randoms, random_weight)
        random_position, random_weights = place.from_sky(points.ra, points.dec, points.redshift), points.weight
        kept = _covered(position, random_position)
        position, weights, redshifts = position[:, kept], weights[kept], redshifts[kept]
        footprint = Footprint.of(random_position)

    grid, offset = _box_around(
        np.concatenate([position, random_position], axis=1), len(weights) / footprint.volume, cells
    )
    mask = files.mask_of(lambda centres: footprint.contains((centres.T - offset).T), grid)
    config = replace(
        config,
        box=grid.box,
        coarse_size=grid.shape,
        survey=True,
        most_particles=max(len(weights), len(random_weights)),
        has_velocity=False,
        neighbours=files.TRACER_NEIGHBOURS,
        method=method,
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


def _covered(position: Array, randoms: Array) -> Array:
    """Which galaxies to keep. Where randoms have no galaxies, the finder would see one great void."""
    kept = among_randoms(position, randoms)
    if (outside := int((~kept).sum())) > _MOST_OUTSIDE * len(kept):
        which = "no galaxy lies among" if not kept.any() else f"{outside} of {len(kept)} galaxies lie outside"
        raise AvismError(f"{which} the randoms; give the --randoms of every part of the survey, or cut both alike")
    if (idle := 1 - among_randoms(randoms[:, :: randoms.shape[1] // 10**5 + 1], position).mean()) > 0.2:
        raise AvismError(
            f"{idle:.0%} of the randoms are far from any galaxy; give the galaxies of every part, or cut both alike"
        )
    if outside:
        log.warning("left out %d of %d galaxies, which lie outside the randoms", outside, len(kept))
    return kept


def _box_around(position: Array, tracers_per_volume: float, cells: int | None) -> tuple[Grid, Array]:
    low, high = position.min(axis=1), position.max(axis=1)
    extent = float((high - low).max())
    cells = max(cells or files.cells_for(extent, tracers_per_volume) + 2 * _MARGIN, 2 * _MARGIN + 2)
    return Grid(cells, float(f"{extent * cells / (cells - 2 * _MARGIN):.5g}"), False), -(low + high) / 2
