"""Following voids from snapshot to snapshot by the cells that they share."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.figures import drawing
from ..formats.files import StrPath
from ..formats.tables import write_table
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import Results
from ..outputs.targets import require_table_target
from ..runtime import threads
from .comparison import overlaps
from .series import Series, check_kinship, steps_of
from .units import Scale, Units, length_name

log = logging.getLogger("avism")


TRACK = np.dtype(
    [
        ("snapshot", "i4"),
        ("redshift", "f8"),
        *((name, "i4") for name in ("id", "track", "descendant")),
        ("descendant_share", "f8"),
        ("progenitor", "i4"),
        *((name, "f8") for name in ("progenitor_share", "radius", "density")),
    ]
)


def track(series: Series, path: StrPath | None = None, *, level: int | None = None, units: Units = "mpc") -> Array:
    """A row for each void and snapshot, in the order of time, also written to a .csv, .fits or .hdf5 `path`.

    `series` is a run's folder or one `Output` of it, or a list of results, which are numbered from 1. `descendant` and
    `progenitor` are the voids of the next and the last snapshot that share most cells with this one, or 0; the shares
    are of this one's cells. A void hands its `track` to its descendant if it is that one's progenitor.
    """
    steps, tables, earlier, tracks = steps_of(series), list[Array](), None, 0
    require_table_target(path, steps[0].open())
    with threads.using_chosen():
        for index, step in enumerate(steps):
            later = step.open()
            voids = later.voids(level)
            rows = np.zeros(len(voids), TRACK)
            rows["snapshot"], rows["redshift"] = step.snapshot, step.redshift
            rows["id"], rows["radius"], rows["density"] = voids["id"], voids["radius"], voids["density"]
            if earlier is not None:
                _link(earlier, later, level, tables[-1], rows)
                check_kinship(earlier, later, step.redshift == steps[index - 1].redshift)
            new = np.flatnonzero(rows["track"] == 0)
            new = new[np.argsort(-rows["radius"][new], kind="stable")]
            rows["track"][new] = tracks + 1 + np.arange(len(new))
            earlier, tracks = later, tracks + len(new)
            tables.append(rows)
    scale = Scale.of(later, units)
    table = scale.applied(np.concatenate(tables), {"radius": "Mpc"})
    if path is not None:
        write_table(Path(path), table, {"radius": scale.length})
    return table


def _link(earlier: Results, later: Results, level: int | None, before: Array, after: Array) -> None:
    a, b = earlier.level(level), later.level(level)
    if a.cells != b.cells or not np.isclose(a.box, b.box, rtol=1e-4):
        raise AvismError(f"{earlier.name} and {later.name} have different grids; run them with the same settings")
    first, second, cells = overlaps(earlier.map(level).labels, later.map(level).labels)
    first, second = _rows_of(first, before), _rows_of(second, after)
    _choose(before, "descendant", first, second, cells, after)
    _choose(after, "progenitor", second, first, cells, before)
    progenitor = _rows_of(after["progenitor"], before)
    linked = np.flatnonzero(progenitor >= 0)
    heirs = linked[before["descendant"][progenitor[linked]] == after["id"][linked]]
    after["track"][heirs] = before["track"][progenitor[heirs]]


def _rows_of(ids: Array, table: Array) -> Array:
    """-1 for an ID that the table lacks."""
    rows = np.full(max(ids.max(initial=0), table["id"].max(initial=0)) + 1, -1)
    rows[table["id"]] = np.arange(len(table))
    return rows[ids]


def _choose(table: Array, name: str, own: Array, other: Array, cells: Array, others: Array) -> None:
    """Give each row the other void that shares most cells with it; of equals, the first in its catalogue."""
    sizes, both = np.bincount(own + 1, cells, len(table) + 1)[1:], np.flatnonzero((own >= 0) & (other >= 0))
    ranked = both[np.lexsort((other[both], -cells[both]))]
    rows, best = np.unique(own[ranked], return_index=True)
    table[name][rows], table[f"{name}_share"][rows] = (
        others["id"][other[ranked[best]]],
        cells[ranked[best]] / sizes[rows],
    )


def plot_tracks(table: Array, path: StrPath | None = None, *, count: int = 10, units: Units = "mpc") -> Any:
    """Draw the `count` largest voids of the last snapshot, from what `track` returns in these units."""
    last = table[table["snapshot"] == table["snapshot"][-1:].sum()]
    against = "snapshot" if np.isnan(table["redshift"]).any() else "redshift"
    with drawing(path, (7, 7)) as figure:
        top, bottom = figure.subplots(2, sharex=True)
        for number in last["track"][np.argsort(-last["radius"])[:count]]:
            rows = table[table["track"] == number]
            top.plot(rows[against], rows["radius"], marker=".", label=str(number))
            bottom.plot(rows[against], rows["density"], marker=".")
        top.set(
            ylabel=f"radius [comoving {length_name(units)}]",
            title="The largest voids along their main branches",
        )
        bottom.set(xlabel=against, ylabel=r"mean density $1 + \delta$")
        bottom.xaxis.set_inverted(against == "redshift")
        if len(last):
            figure.legend(title="track", loc="outside right center")
    return figure
