"""The voids' surfaces as triangles, as many as a page can hold."""

from dataclasses import dataclass

import numpy as np

from ..finder.structures.grouping import group
from ..model.catalogue import geometric_centres
from ..model.errors import import_extra
from ..model.grid import Array
from ..outputs.results import FinishedRun

_MOST_CELLS = 256  # a side, of the map that is traced
_COARSEST = 3.0  # cells per radius; a void's surface needs no finer ones unless there is room


@dataclass(frozen=True)
class Surfaces:
    """The surfaces of the largest voids, largest first. Each void has its own range of vertices and of triangles."""

    voids: Array  # the rows of the catalogue
    vertices: list[Array]  # (n, 3), in Mpc
    triangles: list[Array]  # (n, 3), of its own vertices
    thinned: bool


def trace_surfaces(results: FinishedRun, number: int, budget: int) -> Surfaces:
    """The voids' surfaces, with at most `budget` triangles. A void that crosses a periodic face is drawn whole."""
    measure, ndimage = import_extra("skimage.measure", "view"), import_extra("scipy.ndimage", "view")
    level = results.level(number)
    step, dx = -(-level.cells // _MOST_CELLS), level.box / level.cells
    labels = np.array(results.map(number).labels[::step, ::step, ::step], order="F").T.ravel()
    side, ranked = -(-level.cells // step), np.argsort(-level.voids["radius"], kind="stable")
    rows = np.zeros(max(labels.max(), level.voids["id"].max(initial=0)) + 1, np.int32)
    rows[level.voids["id"]] = np.arange(1, len(ranked) + 1)
    groups, radii = group(rows[labels], len(ranked) + 1), level.voids["radius"] / (step * dx)
    # A rough ball of radius r cells has about 60 r^2 triangles.
    finest = next((r for r in (np.inf, 12, 8, 6, 4) if 60 * (np.minimum(radii, r) ** 2).sum() < budget), _COARSEST)

    shown, vertices, triangles = [], [], []
    for row in ranked:
        members = groups.members[groups.starts[row + 1] : groups.starts[row + 2]]
        cells = np.stack(np.unravel_index(members, (side,) * 3)[::-1], axis=1) * float(step)
        if results.periodic:
            centre = (geometric_centres(level.voids[row]) + level.box / 2) / dx - 0.5
            cells -= level.cells * np.rint((cells - centre % level.cells) / level.cells)
        if len(cells) == 0:
            continue
        width = step * max(radii[row] / finest, 1)
        corner = cells.min(axis=0) - 2 * width
        places = np.rint((cells - corner) / width).astype(int)
        block = np.zeros(places.max(axis=0) + 3, np.float32)
        block[tuple(places.T)] = 1
        block = ndimage.gaussian_filter(block, 0.6)
        points, faces = measure.marching_cubes(block, min(0.5 * (1 + 0.3 * (width > step)), 0.7 * block.max()))[:2]
        if (budget := budget - len(faces)) < 0:
            break
        shown.append(row)
        vertices.append((corner + points * width + 0.5) * dx - level.box / 2)
        triangles.append(faces)
    return Surfaces(level.voids[shown], vertices, triangles, thinned=step > 1 or finest < float(radii.max(initial=0)))
