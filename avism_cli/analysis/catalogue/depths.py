"""How deep objects lie inside their voids."""

import numpy as np

from ...model.catalogue import geometric_centres
from ...model.grid import Array
from ...outputs.results import FinishedRun, grid_of, uncut
from ...runtime import threads
from ...runtime.kernels.jit import helper, kernel


def depths(results: FinishedRun, level: int, position: Array, ids: Array) -> tuple[Array, Array]:
    """For objects (3, n) in the voids `ids`: the distance from the geometric centre in radii, and from the edge in Mpc.

    The edge is the surface of the void's cells. An object in no void gets NaN.
    """
    grid, voids, labels = grid_of(results, level), results.voids(level), np.asarray(uncut(results).map(level).labels.T)
    rows = np.full(max(ids.max(initial=0), voids["id"].max(initial=0)) + 1, -1)
    rows[voids["id"]] = np.arange(len(voids))
    inside, from_centre, from_edge = (
        np.flatnonzero(rows[ids] >= 0),
        np.full(len(ids), np.nan),
        np.full(len(ids), np.nan),
    )

    def measure(part: slice) -> None:
        chosen = inside[part]
        own, points = voids[rows[ids[chosen]]], grid.wrapped(position[:, chosen].T.astype(float))
        from_centre[chosen] = np.linalg.norm(grid.wrapped(points - geometric_centres(own)), axis=1) / own["radius"]
        cells = np.empty(len(chosen))
        _edge_distances(labels, grid.periodic, np.ascontiguousarray(grid.index(points)), ids[chosen], cells)
        from_edge[chosen] = cells * grid.spacing

    with threads.using_chosen():
        threads.each(measure, threads.spans(len(inside), 2**12) or [slice(0)], "distances")
    return from_centre, from_edge


@kernel
def _edge_distances(labels: Array, periodic: bool, places: Array, ids: Array, distances: Array) -> None:
    """Places are fractional indices x, y, z. The sphere that is searched doubles until it meets another label."""
    for each in range(len(places)):
        reach, nearest2 = 0.5, np.inf
        while nearest2 >= reach**2 and reach < len(labels):
            reach *= 2
            nearest2 = _nearest_other(labels, periodic, places[each], ids[each], reach)
        distances[each] = np.sqrt(nearest2) if nearest2 < reach**2 else np.inf


@helper
def _nearest_other(labels: Array, periodic: bool, place: Array, own: int, reach: float) -> float:
    """The squared distance to the nearest cell that is not of this void, or that of `reach` if none is nearer."""
    best2, size = reach**2, len(labels)
    for z in _cells_within(place[2], reach):
        for y in _cells_within(place[1], reach):
            across2 = _gap(place[2], z) ** 2 + _gap(place[1], y) ** 2
            if across2 < best2:
                row, beyond = labels[z % size, y % size], not (periodic or (min(z, y) >= 0 and max(z, y) < size))
                for x in _cells_within(place[0], np.sqrt(best2 - across2)):
                    other = row[x] != own if 0 <= x < size else not periodic or row[x % size] != own
                    if other or beyond:
                        best2 = min(best2, across2 + _gap(place[0], x) ** 2)
    return best2


@helper
def _cells_within(place: float, reach: float) -> range:
    return range(int(np.ceil(place - reach - 0.5)), int(np.floor(place + reach + 0.5)) + 1)


@helper
def _gap(place: float, cell: int) -> float:
    return max(abs(place - cell) - 0.5, 0.0)
