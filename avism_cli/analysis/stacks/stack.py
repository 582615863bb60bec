"""What a stack is made of: the voids of a run or of a table, and the shells around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast, get_args

import numpy as np

from ...formats.tables.opening import Tables
from ...formats.units import Scale, Units
from ...model.catalogue import geometric_centres
from ...model.errors import LEAVE_IT_OUT, AvismError, Option
from ...model.grid import Array
from ...model.parameters import Centre, Coordinates
from ...run.run import Run
from ...run.void_tables import VoidReader
from ..catalogue.cores import cores_of
from ..catalogue.statistics import require_bins
from ..headers import Header, header_of


@dataclass(frozen=True)
class VoidList:
    centres: Array  # (n, 3), in the box's Mpc
    radii: Array
    ids: Array
    centre: str  # the kind of the centres
    header: Header

    @classmethod
    def of(
        cls,
        run: Run,
        level: int | None,
        *,
        centre: Centre,
        units: Units | None,
        table: Tables,
        coordinates: Coordinates | None,
        columns: str | None,
    ) -> "VoidList":
        """Take the voids of the `table` if there is one, or else the run's."""
        if centre not in get_args(Centre):
            raise AvismError(f"there is no centre {centre!r}; choose {' or '.join(get_args(Centre))}")
        scale, number = run.scale(units), run.level(level).number
        if table is not None:
            return _of_table(VoidReader(run, number, centre, units, coordinates, columns), table, scale)
        if coordinates or columns:
            option = Option("coordinates" if coordinates else "void-columns")
            raise AvismError(f"{option} describes the table of {Option('voids')}; name that table, or {LEAVE_IT_OUT}")
        voids, header = run.voids(number), header_of(run, scale, number)
        centres = geometric_centres(voids) if centre == "geometric" else cores_of(run, number)
        return cls(centres, voids["radius"], voids["id"], centre, header)


def _of_table(reader: VoidReader, table: Tables, scale: Scale) -> VoidList:
    run, cuts = reader.run, reader.run.cuts
    if cuts.of_voids:
        raise AvismError(
            f"a condition chooses among the run's voids, and not those of {Option('voids')}; cut the table itself"
        )
    voids = reader.read(table)
    kept = run.selection.within_distances(voids.centres)
    centres = np.ascontiguousarray(run.grid().wrapped(voids.centres[kept]))
    header = header_of(run, scale, reader.level, centres) | {"voids": "table"}
    return VoidList(centres, voids.radii[kept], voids.ids[kept], voids.centre, header)


@dataclass(frozen=True)
class Shells:
    """Edges and middles are in void radii, or in the user's unit."""

    edges: Array
    middles: Array
    reaches: Array  # of each void, in Mpc
    shares: Array  # the edges of the shells that are counted, from 0 to 1; there are none for equal shells
    shown: slice  # of those shells; one is counted inside a first edge above 0, for the enclosed values

    @property
    def count(self) -> int:
        return len(self.shares if len(self.shares) else self.edges) - 1

    @classmethod
    def of(
        cls, run: Run, shells: int | Sequence[float], reach: float | None, radii: Array, unit: Scale | None
    ) -> "Shells":
        """Make the shells.

        `shells` is a number of equal shells, or their edges. Without a `unit`, lengths are in void radii.
        """
        edges = np.asarray(shells, float) if np.ndim(shells) else None
        count = cast(int, shells) if edges is None else len(edges) - 1
        require_bins(count)
        if edges is not None:
            are_rising = edges.ndim == 1 and edges[0] >= 0 and (np.diff(edges) > 0).all()
            if not are_rising or reach not in (None, edges[-1]):
                raise AvismError(
                    f"the edges of {Option('shells')} must rise from 0 or more, and need no {Option('reach')}"
                )
            reach = float(edges[-1])
        if len(radii) == 0:
            raise AvismError(f"{run.name}: there is no void to correlate; loosen the cuts, if there are any")
        if reach is None:
            reach = 3 * float(np.median(radii)) * unit.per_mpc if unit else 3.0
        reaches = np.full(len(radii), reach / unit.per_mpc) if unit else reach * radii
        if not 0 < np.median(reaches) <= 2 * run.box:
            raise AvismError(
                f"a reach of {reach:g} is not within twice the box; it is in void radii unless {Option('absolute')} "
                "is given"
            )
        if edges is None:
            middles = (np.arange(count) + 0.5) * reach / count
            return cls(np.linspace(0, reach, count + 1), middles, reaches, np.empty(0), slice(None))
        shown = slice(1 if edges[0] > 0 else 0, None)
        return cls(edges, (edges[1:] + edges[:-1]) / 2, reaches, np.union1d(0, edges / reach), shown)
