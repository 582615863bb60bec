"""The catalogue as one table with units."""

import numpy as np

from ...formats.arguments import public
from ...formats.files import StrPath
from ...formats.tables import table_of
from ...formats.tables.result import ResultTable
from ...outputs.any_run import AnyRun, as_results
from ...outputs.targets import require_table_target
from ..frames import Coordinates
from ..headers import header_of
from ..scale import Scale, Units
from .void_columns import Catalogue


@public()
def export(
    output: AnyRun,
    path: StrPath | None = None,
    *,
    units: Units = "mpc",
    coordinates: Coordinates = "box",
    threshold: float | None = None,
    tracers: bool = False,
) -> ResultTable:
    """Make one table of the voids of all levels, with their shapes, edge flags and a survey's sky coordinates.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    path : path, optional
        A .csv, .fits or .hdf5 file to write the table to.
    units : {"mpc", "mpc/h"}
        The unit of lengths. Masses are in Msun or Msun/h to match.
    coordinates : {"box", "table"}
        With "table", positions have the origin of the table that was converted. Those in a box also have its unit.
    threshold : float, optional
        A density contrast between -1 and 0. It adds the density minimum, `threshold_radius` and `threshold_overlaps`.
    tracers : bool
        Add what the run's own tracers say of each void: their number, mass, density and bulk velocity, and the contrast
        within three radii. A survey's voids also get their distance from its edge.

    Returns
    -------
    ResultTable
        A row for each void.

    Examples
    --------
    >>> voids = avism_cli.export("demo", "voids.fits", units="mpc/h", threshold=-0.7)
    """
    results = as_results(output)
    require_table_target(path, results)
    scale = Scale.of(results, units)
    levels = [Catalogue(results, level.number, scale, coordinates, threshold, tracers) for level in results.levels]
    columns = {name: np.concatenate([level.column(name) for level in levels]) for name in levels[0].names}
    header = header_of(results, scale) | ({} if threshold is None else {"thresh": threshold}) | {"coords": coordinates}
    table = ResultTable.of(table_of(columns), levels[0].units, header)
    if path is not None:
        table.write(path)
    return table
