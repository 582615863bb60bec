"""Placing any table's objects in a run's box, as the converter placed its own."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..formats.listinput import quote
from ..formats.simulation import group_chunks
from ..formats.tables import Column, Table, Tables, each_table
from ..formats.tables.opening import as_sources
from ..formats.tables.quantities import VELOCITIES, position_columns, refuse_row_numbers, unit_of, usual_columns
from ..model.errors import AvismError
from ..model.grid import Array
from .columns import SkyColumns, radial_kind
from .origin import Origin
from .weights import read_weights

log = logging.getLogger("avism")


@dataclass(frozen=True)
class Placed:
    position: Array  # (3, n), in the box's comoving Mpc
    kept: Array  # which objects are within a survey's cuts; the others' positions mean nothing
    names: Array | None = None
    weight: Array | None = None
    velocity: Array | None = None  # (3, n), in km/s


def read_positions(
    tables: Tables,
    origin: Origin,
    columns: str | None,
    name: str | None = None,
    fixed_scale: bool = False,
    in_full: bool = False,
) -> Placed:
    """`columns` are the three coordinates. With `fixed_scale`, the user has given the Mpc per unit of the table.

    `in_full` also reads a survey's weights or a box's velocities, where the table has them.
    """
    sources = as_sources(tables)
    if origin.columns in ("GroupPos", "SubhaloPos") and isinstance(sources[0], Path) and not columns:
        dataset = f"{origin.columns.removesuffix('Pos')}/{origin.columns}"
        if sources[0].is_dir() or re.fullmatch(r"(fof_subhalo_tab|groups)_\d+\.\d+\.hdf5", sources[0].name):
            sources = list(dict.fromkeys(chunk for path in sources for chunk in group_chunks(path, dataset)))

    def read(table: Table, _: Path) -> Placed:
        selection = columns or _converted_columns(table, origin)
        placed = (
            _in_box(table, origin, selection, fixed_scale)
            if origin.kind == "cartesian"
            else _on_sky(table, origin, selection)
        )
        names = table.select(name, 1)[0].texts() if name else None
        if names is not None and len(names) != len(placed.kept):
            raise AvismError("the name and position columns differ in length")
        if in_full and origin.kind != "cartesian":
            weight = origin.weight or ("weight" if table.has("weight") else "none")
            placed = replace(placed, weight=read_weights(table, weight, placed.kept, lenient=True))
        return replace(
            placed, names=names, velocity=_velocity(table, origin) if in_full and origin.kind == "cartesian" else None
        )

    parts = each_table(sources, read)
    joined = zip(*(vars(part).values() for part in parts), strict=True)
    return Placed(*(None if any(one is None for one in each) else np.concatenate(each, axis=-1) for each in joined))  # type: ignore[arg-type]


def _velocity(table: Table, origin: Origin) -> Array | None:
    columns, converted = None, origin.velocity not in (None, "reconstructed")
    with suppress(AvismError):
        columns = table.select(origin.velocity or "", 3) if converted else None
    factor = origin.to_km_s if columns else 1.0
    if (columns := columns or usual_columns(table, VELOCITIES, 3, "a velocity", "")) is None:
        return None
    units = [unit_of(table, column, "velocity", None, "") for column in columns]
    factors = [unit.factor(origin.cosmology.hubble, origin.redshift or 0.0) if unit else factor for unit in units]
    return table.stack(columns, [column.numbers() for column in columns]) * np.array(factors)[:, None]


def _converted_columns(table: Table, origin: Origin) -> str | None:
    """Those that the converter took, if this table has them. A z may be a magnitude here, so it is judged anew."""
    if origin.kind != "cartesian" and origin.columns.lower() == "ra,dec,z" and len(table.like("z|redshift")) > 1:
        return None
    try:
        table.select(origin.columns, 3)
    except AvismError:
        return None
    return origin.columns


def _in_box(table: Table, origin: Origin, selection: str | None, fixed_scale: bool) -> Placed:
    columns = position_columns(table, selection, "--columns")
    values = table.stack(columns, [column.numbers() for column in columns])
    refuse_row_numbers(table, columns, values)
    scales = [_scale(table, column, origin, fixed_scale) for column in columns]
    position = values * np.array(scales)[:, None] + np.array(origin.offset)[:, None]
    return Placed(position, np.ones(values.shape[1], bool))


def _scale(table: Table, column: Column, origin: Origin, fixed: bool) -> float:
    """The column's own unit counts where the run knows its h and redshift. Otherwise it can only be checked."""
    unit = column.stated_unit("length")
    if unit is None:
        return origin.to_mpc
    if (
        unit.kind == "length"
        and not fixed
        and (origin.redshift is not None or not (unit.h or unit.a or origin.columns))
    ):
        return unit.factor(origin.cosmology.hubble, origin.redshift or 0.0)
    stated = f"column {table.describe(column)} is in {quote(unit.text)}"
    if unit.kind == "length" and (unit.h or unit.a) and not (fixed or origin.columns):
        raise AvismError(f"{stated}; give the comoving Mpc per unit with --scale")
    if unit.kind != "length" or not 0.99 <= origin.to_mpc / unit.size <= (3 if unit.h or unit.a else 1.01):
        log.warning("%s, but is scaled by %g to Mpc; --scale overrides that", stated, origin.to_mpc)
    return origin.to_mpc


def _on_sky(table: Table, origin: Origin, selection: str | None) -> Placed:
    wanted = SkyColumns(angle_unit=origin.angle_unit)
    if selection:
        ra, dec, radial = table.select(selection, 3)
        kind = radial_kind(radial) or origin.kind
        stated = any(column.stated_unit("angle") for column in (ra, dec)) and selection != origin.columns
        names = [table.selection_of([column]) for column in (ra, dec, radial)]
        wanted = SkyColumns(names[0], names[1], names[2], kind, None if stated else origin.angle_unit)
    sky = wanted.found_in(table).read(table, origin.redshift_range)
    return Placed(origin.from_sky(sky.ra, sky.dec, sky.redshift * sky.kept), sky.kept)
