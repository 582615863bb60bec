"""From a table of haloes or galaxies in a box to a run folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..config import Config
from ..formats.files import StrPath, as_paths
from ..formats.tables import Table, open_table
from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..model.inputs import Particles
from ..model.parameters import Cosmology, Thresholds
from ..readers.checks import ROUNDING, check_particles
from ..readers.columns import as_float32
from ..survey import origin
from . import folder as files
from .presets import Preset, PresetName, preset_for
from .units import LengthUnit, MassUnit, to_mpc, to_msun

log = logging.getLogger("avism")

Centring = Literal["auto", "corner", "none", "data"]


def convert_particles(
    tables: StrPath | Sequence[StrPath],
    folder: StrPath,
    *,
    preset: PresetName | None = None,
    position: str | None = None,
    velocity: str | None = None,
    mass: str | None = None,
    length_unit: LengthUnit | None = None,
    mass_unit: MassUnit | None = None,
    box: float | None = None,
    periodic: bool | None = None,
    centring: Centring = "auto",
    min_mass: float | None = None,
    hubble: float | None = None,
    omega_matter: float | None = None,
    redshift: float | None = None,
    cells: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run folder, and return its config's path. The arguments are those of `avism convert particles`.

    Columns are picked by name or by number from 1; "none" leaves out the velocity or the mass. `box` is in the length
    unit, and `min_mass` in the mass unit. The box is periodic if its size is known, unless `periodic` says otherwise.
    """
    known = preset_for(preset, as_paths(tables))
    known = replace(
        known, position=position or known.position, velocity=velocity or known.velocity, mass=mass or known.mass
    )
    cosmology = Cosmology(
        known.cosmology.hubble if hubble is None else hubble,
        known.cosmology.omega_matter if omega_matter is None else omega_matter,
    )
    scale, box = to_mpc(length_unit or known.length_unit, cosmology.hubble), known.box if box is None else box
    periodic = box is not None or preset is not None if periodic is None else periodic
    if periodic and box is None:
        raise AvismError("a periodic box needs its size; give --box in the table's length unit")

    known, columns = _read(known)
    with reading(known.files[0]):
        if known.mass:
            columns = _cut(columns, min_mass)
        elif min_mass is not None:
            raise AvismError("a mass cut needs a mass column; name it with --mass")
        side = float(np.ptp(columns[:3], axis=1).max() * 1.001 if box is None else box) * scale
        config = Config.of(float(f"{side:.8g}"), periodic, cosmology, Thresholds()).checked()
        place = origin.Origin(
            "cartesian", known.position or "", _offset(columns[:3] * scale, side, centring, periodic, box), scale
        )

        count = columns.shape[1]
        shared_out = np.full(count, cosmology.background_density * side**3 / count)
        masses = columns[-1] * to_msun(mass_unit or known.mass_unit, cosmology.hubble) if known.mass else shared_out
        particles = Particles(as_float32(place.to_box(columns[:3]), "a position"), None, as_float32(masses, "a mass"))
        check_particles(particles, config.box, periodic)
        if count < files.TRACER_NEIGHBOURS:
            raise AvismError(f"{count} objects are too few; at least {files.TRACER_NEIGHBOURS} are needed")
        velocities = list(as_float32(columns[3:6] * known.to_km_s, "a velocity")) if known.velocity else []

    cells = files.cells_for(side, count / side**3) if cells is None else cells
    config = replace(
        config,
        coarse_size=(cells,) * 3,
        most_particles=count,
        has_velocity=bool(velocities),
        neighbours=files.TRACER_NEIGHBOURS,
    )
    data = files.particle_file(
        [*particles.position, *velocities, particles.mass], known.redshift if redshift is None else redshift
    )
    contents = {files.CONFIG: files.config_file(config), files.PARTICLES: data, origin.PATH: files.text(place.render())}
    files.write_folder(Path(folder), contents, overwrite)
    log.info(
        "%d objects in %s box of %.6g Mpc, on %d cells a side",
        count,
        "a periodic" if periodic else "an open",
        side,
        cells,
    )
    return Path(folder) / files.CONFIG


def _read(known: Preset) -> tuple[Preset, Array]:
    """The columns that were used, and their values: position, then velocity and mass if present."""
    parts: list[Array] = []
    for path in known.files:
        with open_table(path) as table:
            known = known if parts else _with_defaults(known, table)
            wanted = [(known.position, 3), (known.velocity, 3), (known.mass, 1)]
            groups = [table.numbers(selection, count) for selection, count in wanted if selection]
            if len({group.shape[1] for group in groups}) > 1:
                raise AvismError("the position, velocity and mass columns differ in length")
            parts.append(np.concatenate(groups))
    if not any(part.size for part in parts):
        raise AvismError(f"{known.files[0]}: the table has no rows")
    return known, np.concatenate(parts, axis=1)


def _with_defaults(known: Preset, table: Table) -> Preset:
    position = known.position or table.first_of("x,y,z", "position", "pos", "coordinates")
    if position is None:
        raise AvismError("no columns are named x, y and z; pick them with --position, by name or by number from 1")
    velocity = known.velocity or table.first_of("vx,vy,vz", "velocity", "vel", "velocities") or "none"
    mass = known.mass or table.first_of("mass", "m", "mvir", "masses") or "none"
    log.info(
        "position from %r, velocity from %s, mass from %s",
        position,
        "linear theory" if velocity == "none" else repr(velocity),
        "equal shares" if mass == "none" else repr(mass),
    )
    return replace(
        known,
        position=position,
        velocity=None if velocity == "none" else velocity,
        mass=None if mass == "none" else mass,
    )


def _cut(columns: Array, min_mass: float | None) -> Array:
    mass = columns[-1]
    if mass.min() < 0:
        raise AvismError(f"row {mass.argmin() + 1}: the mass is negative ({mass.min():g}); masses must be 0 or more")
    kept = (mass > 0) & (mass >= (min_mass or 0))
    if not kept.any():
        raise AvismError(
            f"no object is left, as the greatest mass is {mass.max():g}; the cut is in the table's mass unit"
        )
    if not kept.all():
        reason = f"a mass below {min_mass:g}" if min_mass else "no mass"
        log.log(
            logging.INFO if min_mass else logging.WARNING,
            "left out %d of %d rows, which have %s",
            (~kept).sum(),
            len(kept),
            reason,
        )
    return columns[:, kept]


def _offset(
    position: Array, side: float, centring: Centring, periodic: bool, box: float | None
) -> tuple[float, float, float]:
    low, high, slack = position.min(axis=1), position.max(axis=1), ROUNDING * side
    if centring == "auto":
        from_corner = low.min() >= -slack and (periodic or high.max() <= side + slack)
        centred = periodic or max(-low.min(), high.max()) <= side / 2 + slack
        centring = "data" if box is None else "corner" if from_corner else "none" if centred else "data"
    offsets = {"corner": np.full(3, -side / 2), "none": np.zeros(3), "data": -(low + high) / 2}
    if centring not in offsets:
        raise AvismError(f"there is no centring {centring!r}; choose auto, {', '.join(offsets)}")
    x, y, z = offsets[centring].tolist()
    return x, y, z
