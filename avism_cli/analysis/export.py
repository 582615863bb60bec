"""The catalogue as one table with units."""

from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np

from ..formats.files import StrPath
from ..formats.tables import table_of, write_table
from ..model.catalogue import VOID
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, Results, as_results, mask_of
from ..outputs.targets import require_table_target
from .geometry import Geometry, measure_geometry
from .units import Scale, Units, facts_of

_LENGTHS = ("x", "y", "z", "geometric_x", "geometric_y", "geometric_z", "radius", "parent_radius", "a", "b", "c")
_UNITS = {**dict.fromkeys(_LENGTHS, "Mpc"), "volume": "Mpc3", "mass": "solMass"}
_FACE_LAYERS = 3  # avism.x keeps its voids out of the outermost two


def export(
    output: AnyResults,
    path: StrPath | None = None,
    *,
    units: Units = "mpc",
    coordinates: Literal["box", "table"] = "box",
) -> Array:
    """The voids of all levels as a structured array, which is also written to a .csv, .fits or .hdf5 `path`.

    `touches_mask` and `touches_face` flag the voids that the edge of the data may have cut short. For a survey that
    `convert_survey` prepared, both centres also come as RA, Dec and redshift. With `coordinates="table"`, positions
    have the origin of the table that was converted, and those of a box its unit too.
    """
    output = as_results(output)
    require_table_target(path, output)
    scale = Scale.of(output, units)
    voids = np.concatenate([level.voids for level in output.levels])
    columns = {"level": np.concatenate([np.full(len(level.voids), level.number) for level in output.levels])}
    columns |= {name: voids[name] for name in VOID.names or ()}
    geometry = Geometry(
        *map(np.concatenate, zip(*(measure_geometry(output, level.number) for level in output.levels), strict=True))
    )
    columns |= {"ellipticity": geometry.ellipticity, "inverse_porosity": geometry.inverse_porosity}
    columns["touches_mask"] = geometry.touches_mask
    columns["touches_face"] = np.concatenate(
        [np.isin(level.voids["id"], _beside_faces(output, level.number)) for level in output.levels]
    )

    names, origin = dict(_UNITS), output.origin
    if origin and origin.kind != "cartesian" and mask_of(output) is not None:
        for prefix in ("", "geometric_"):
            sky = origin.to_sky(np.array([voids[prefix + axis] for axis in "xyz"]))
            columns |= {prefix + name: values for name, values in zip(("ra", "dec", "redshift"), sky, strict=True)}
            names |= {f"{prefix}ra": "deg", f"{prefix}dec": "deg"}
    columns["mask_share"] = geometry.mask_share
    columns |= dict(zip("abc", geometry.semi_axes.T, strict=True))
    columns |= {
        f"{axis}_{part}": geometry.directions[:, i, j] for i, axis in enumerate("abc") for j, part in enumerate("xyz")
    }
    columns["min_density"] = geometry.least_density
    noises = [noise for level in output.levels if (noise := output.noise(level.number))]
    for name in ("significance", "false_rate") if len(noises) == len(output.levels) else ():
        columns[name] = np.concatenate([getattr(noise, name) for noise in noises])
    table, stated = scale.applied(table_of(columns), names), scale.names(names)
    if coordinates != "box":
        stated |= _to_table_coordinates(table, output, scale, coordinates)
    if path is not None:
        write_table(Path(path), table, stated, facts_of(output, scale))
    return table


def _to_table_coordinates(table: Array, output: Results, scale: Scale, coordinates: str) -> dict[str, str]:
    """In place. Returns the positions' unit."""
    if coordinates != "table" or (origin := output.origin) is None:
        raise AvismError(
            f"{output.name}: the coordinates are 'box', or 'table' for a catalogue that a converter has placed"
        )
    own, box, units = origin.kind == "cartesian", output.level().box, {}
    for prefix, (axis, offset) in product(("", "geometric_"), zip("xyz", origin.offset, strict=True)):
        position = table[prefix + axis] / scale.per_mpc
        position = ((position + box / 2) % box - box / 2 if output.periodic else position) - offset
        table[prefix + axis] = position / origin.to_mpc if own else position * scale.per_mpc
        units[prefix + axis] = (origin.length_unit or f"{origin.to_mpc:.9g} Mpc") if own else scale.length
    return {name: unit.replace("mpc", "Mpc") for name, unit in units.items()}


def _beside_faces(output: Results, level: int) -> Array:
    if output.periodic:
        return np.empty(0)
    sides = (slice(_FACE_LAYERS), slice(-_FACE_LAYERS, None))
    return np.unique([np.moveaxis(output.map(level).labels, axis, 0)[side] for axis in range(3) for side in sides])
