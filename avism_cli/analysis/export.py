"""The catalogue as one table with units."""

from pathlib import Path

import numpy as np

from ..formats.files import StrPath
from ..formats.tables import table_of, write_table
from ..model.catalogue import VOID
from ..model.grid import Array
from ..outputs.results import AnyResults, Results, as_results
from .geometry import Geometry, measure_geometry

_LENGTHS = ("x", "y", "z", "geometric_x", "geometric_y", "geometric_z", "radius", "parent_radius")
_UNITS = {**dict.fromkeys(_LENGTHS, "Mpc"), "volume": "Mpc3", "mass": "solMass"}
_FACE_LAYERS = 3  # avism.x keeps its voids out of the outermost two


def export(output: AnyResults, path: StrPath | None = None) -> Array:
    """The voids of all levels as a structured array, which is also written to a .csv, .fits or .hdf5 `path`.

    `touches_mask` and `touches_face` flag the voids that the edge of the data may have cut short. For a survey that
    `convert_survey` prepared, both centres also come as RA, Dec and redshift.
    """
    output = as_results(output)
    voids = np.concatenate([level.voids for level in output.levels])
    columns = {"level": np.concatenate([np.full(len(level.voids), level.number) for level in output.levels])}
    columns |= {name: voids[name] for name in VOID.names or ()}
    geometry = Geometry(
        *map(np.concatenate, zip(*(measure_geometry(output, level.number) for level in output.levels), strict=True))
    )
    columns["touches_mask"] = geometry.touches_mask
    columns["touches_face"] = np.concatenate(
        [np.isin(level.voids["id"], _beside_faces(output, level.number)) for level in output.levels]
    )

    units, origin = dict(_UNITS), output.origin
    if origin and origin.kind != "cartesian" and output.mask() is not None:
        for prefix in ("", "geometric_"):
            sky = origin.to_sky(np.array([voids[prefix + axis] for axis in "xyz"]))
            columns |= {prefix + name: values for name, values in zip(("ra", "dec", "redshift"), sky, strict=True)}
            units |= {f"{prefix}ra": "deg", f"{prefix}dec": "deg"}
    columns["mask_share"] = geometry.mask_share
    noises = [noise for level in output.levels if (noise := output.noise(level.number))]
    for name in ("significance", "false_rate") if len(noises) == len(output.levels) else ():
        columns[name] = np.concatenate([getattr(noise, name) for noise in noises])
    table = table_of(columns)
    if path is not None:
        write_table(Path(path), table, units)
    return table


def _beside_faces(output: Results, level: int) -> Array:
    if output.periodic:
        return np.empty(0)
    sides = (slice(_FACE_LAYERS), slice(-_FACE_LAYERS, None))
    return np.unique([np.moveaxis(output.map(level).labels, axis, 0)[side] for axis in range(3) for side in sides])
