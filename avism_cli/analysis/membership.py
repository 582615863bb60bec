"""Which void each object of a catalogue is in."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..formats.files import StrPath
from ..formats.tables import open_table, table_of, write_table
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, as_results
from ..survey.origin import Origin

log = logging.getLogger("avism")


def members(output: AnyResults, positions: ArrayLike) -> Array:
    """The void IDs (objects, levels) at positions (n, 3) in the box's comoving Mpc, and 0 outside voids.

    A periodic box wraps positions. Beyond an open one there are no voids.
    """
    output = as_results(output)
    points, box = np.asarray(positions, float), output.level().box
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise AvismError(f"positions must be finite and of shape (n, 3); these have the shape {points.shape}")
    share = (points / box + 0.5) % 1 if output.periodic else points / box + 0.5
    inside = ((share >= 0) & (share <= 1)).all(axis=1)
    ids = np.zeros((len(points), len(output.levels)), np.int32)
    for index, level in enumerate(output.levels):
        cells = np.minimum((share[inside] * level.cells).astype(int), level.cells - 1)
        ids[inside, index] = output.map(level.number).labels[tuple(cells.T)]
    return ids


def members_of_table(
    output: AnyResults,
    table: StrPath,
    path: StrPath | None = None,
    *,
    columns: str | None = None,
    name: str | None = None,
    scale: float | None = None,
    shift: float | None = None,
) -> Array:
    """For each row of a table, its void at each level, also written to a .csv, .fits or .hdf5 `path`.

    If a converter made the run folder, the table is read as that one's input was. Otherwise, or if `scale` or `shift`
    is given, a position in the box is `scale * (x, y, z) + shift`. The column `name` is copied to the result.
    """
    output = as_results(output)
    origin = output.origin if scale is None and shift is None else None
    origin = origin or Origin("cartesian", "x,y,z", (shift or 0.0,) * 3, 1.0 if scale is None else scale)
    origin = replace(origin, columns=columns or origin.columns)
    with open_table(Path(table)) as objects:
        positions = origin.to_box(objects.numbers(origin.columns, 3)).T
        beyond, half = np.abs(positions).max(axis=1, initial=0), output.level().box / 2
        if output.periodic and (beyond > 1.05 * half).any():
            raise AvismError(
                f"positions reach {beyond.max():.6g} Mpc, but the box runs from {-half:.6g} to {half:.6g}; "
                "set --scale and --shift"
            )
        if not output.periodic and (beyond > half).any():
            log.warning(
                "%s: %d of %d objects lie outside the box, and so in no void", table, (beyond > half).sum(), len(beyond)
            )
        result = {"row": np.arange(1, len(positions) + 1)}
        if name:
            result["name"] = objects.select(name, 1)[0].texts()
            if len(result["name"]) != len(positions):
                raise AvismError("the name and position columns differ in length")
    for level, ids in zip(output.levels, members(output, positions).T, strict=True):
        result[f"void_level_{level.number}".replace("-", "minus_")] = ids
    rows = table_of(result)
    if path is not None:
        write_table(Path(path), rows)
    return rows
