"""Figures of single voids: one void with all that lies in it, and a survey's voids on the sky."""

import math
from typing import Any

import numpy as np

from ..analysis.cores import cores_of
from ..analysis.exporting import Catalogue
from ..model.catalogue import geometric_centres
from ..model.errors import AvismError, Option
from ..model.grid import Array, Grid
from ..model.units import Scale
from ..results.run import Run
from ..sources.tracers import sampled
from .slices import cell_outlines, draw_colour_bar, tracer_positions
from .style import COLOURS, length_label

_REACH = 1.8  # of the slice, in radii of the void
_MAX_LAYERS = 3  # of circles on the sky, beyond which single voids cannot be made out
_MAX_IN_SLICE, _MAX_ON_SKY = 3000, 30_000  # tracers


def draw_void(axes: Any, run: Run, void_id: int, level: int | None, axis: int, scale: Scale) -> None:
    """Draw a slice through a void's core, with the outlines of the void and of its sub-voids, and with its tracers."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    whole, number = run.uncut, run.level(level).number
    rows = np.flatnonzero(whole.voids(number)["id"] == void_id)
    if len(rows) == 0:
        raise AvismError(f"level {number} has no void {void_id}; take an ID of `export`, with its {Option('level')}")
    void, finest = whole.voids(number)[rows[0]], whole.levels[-1].number
    centre = geometric_centres(void)
    centre[axis] = cores_of(whole, number)[rows[0], axis]  # the geometric centre of a bent void can lie outside it
    grid = whole.grid(finest)
    places = _plane_around(centre, _REACH * void["radius"], axis, grid)
    points, shape = places.reshape(3, -1), places.shape[1:]
    corner = np.delete(places[:, 0, 0], axis) - grid.spacing / 2
    side = shape[0] * grid.spacing
    extent = scale.per_mpc * np.array([corner[0], corner[0] + side, corner[1], corner[1] + side])

    delta = whole.map(finest).delta[tuple(grid.cell(points))]
    density = np.where(whole.selection.contains(points), np.maximum(1 + delta, 1e-3), np.nan).reshape(shape)
    colours = colormaps["Greys"].with_extremes(bad="#e9eff5")
    image = axes.imshow(density.T, cmap=colours, norm=LogNorm(0.1, 40), origin="lower", extent=extent)
    draw_colour_bar(image, axes.inset_axes((1.02, 0, 0.03, 1)), "vertical")

    ids = np.array([void_id])
    for index, each in enumerate(each for each in whole.levels if each.number >= number):
        if index:
            ids = each.voids["id"][np.isin(each.voids["parent"], ids)]
        labels = whole.labels_at(points, each.number).reshape(shape)
        lines = cell_outlines(np.where(np.isin(labels, ids), labels, 0))[0]
        label = f"{len(ids)} {'sub-' * index}voids" if index else f"void {void_id}"
        style = {"color": COLOURS[index % len(COLOURS)], "linewidths": 1.6 / (1 + index), "zorder": 20 + index}
        edges = [scale.per_mpc * (corner + line * grid.spacing) for line in lines]
        axes.add_collection(LineCollection(edges, capstyle="projecting", label=label, **style))

    slab = _draw_tracers(axes, whole, points.mean(axis=1), axis, side, scale)
    unit = length_label(scale.length)
    across, up = (f"{name} [comoving {unit}]" for name in "xyz".replace("xyz"[axis], ""))
    title = f"$R$ = {void['radius'] * scale.per_mpc:.1f} {unit}{slab}"
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=across, ylabel=up, title=title)


def _plane_around(centre: Array, reach: float, axis: int, grid: Grid) -> Array:
    """Give the centres (3, n, n) of the cells of a square that is normal to the axis. They may lie beyond the box."""
    cells = math.ceil(reach / grid.spacing)
    steps = np.arange(-cells, cells + 1)
    indices = np.insert(np.meshgrid(steps, steps, indexing="ij"), axis, 0, axis=0)
    return grid.position(indices + np.rint(grid.index(centre))[:, None, None])


def _draw_tracers(axes: Any, run: Run, centre: Array, axis: int, side: float, scale: Scale) -> str:
    """Draw the tracers of a slab that is about as thick as they are apart. Give the words for the title."""
    position = tracer_positions(run)
    if position is None:
        return ""
    offsets = run.grid().wrapped(position - centre.astype(np.float32)[:, None])
    offsets = offsets[:, (np.abs(offsets) < side / 2).all(axis=0)]
    heights = np.abs(offsets[axis])
    half = max(np.cbrt(run.searched_volume / position.shape[1]), run.grid().spacing) / 2
    if np.count_nonzero(heights <= half) > _MAX_IN_SLICE:
        half = np.sort(heights)[_MAX_IN_SLICE]
    shown = np.delete(offsets[:, heights <= half] + centre[:, None], axis, 0) * scale.per_mpc
    size = float(np.clip(50 / np.sqrt(shown.shape[1] + 1), 0.8, 2.5))
    axes.plot(*shown, "o", color="black", markersize=size, markeredgewidth=0, label="tracers", rasterized=True)
    return f", tracers within {half * scale.per_mpc:.2g} {length_label(scale.length)}"


def draw_sky(axes: Any, run: Run) -> None:
    """Draw the voids of the first level in the colours of their redshifts: as circles, or if crowded as dots."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import EllipseCollection

    origin = run.sky_origin
    if origin is None:
        raise AvismError(f"{run.name}: only a run from `avism convert survey` has a sky; choose another panel")
    voids = Catalogue(run, run.level().number, Scale())
    ra, dec, redshift, radius = map(voids.column, ("ra", "dec", "redshift", "angular_radius"))
    position = tracer_positions(run)
    seen = (ra, dec) if position is None else origin.to_sky(position[:, sampled(position, _MAX_ON_SKY)])[:2]
    # The map is cut open in the widest gap between right ascensions.
    ordered = np.sort(seen[0]) if len(seen[0]) else np.zeros(1)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    start = ordered[gaps.argmax()] + gaps.max() / 2 if gaps.max() > 10 else 0
    if position is not None:
        style = {"color": "0.8", "markersize": 1, "markeredgewidth": 0, "rasterized": True, "zorder": 0}
        axes.plot((seen[0] - start) % 360 + start, seen[1], "o", **style)
    centres = np.column_stack([(ra - start) % 360 + start, dec])
    colours = ScalarMappable(cmap=colormaps["viridis"])
    area = origin.footprint.area if origin.footprint else np.inf
    if np.pi * np.sum(radius**2) <= _MAX_LAYERS * area:
        widths = 2 * radius / np.maximum(np.cos(np.radians(dec)), 0.05)
        marks = EllipseCollection(widths, 2 * radius, 0, units="xy", offsets=centres, offset_transform=axes.transData)
        marks.set(edgecolor=colours.to_rgba(redshift), facecolor="none", linewidth=0.8)
        axes.add_collection(marks, autolim=False)
        axes.update_datalim(centres)
        axes.autoscale_view()
        title = f"{len(ra)} voids with their angular radii"
    else:
        sizes = voids.column("radius")
        axes.scatter(*centres.T, 40 * (sizes / sizes.max()) ** 2, colours.to_rgba(redshift), linewidths=0)
        title = f"{len(ra)} void centres, sized by radius"
    middle = float(np.median(np.abs(seen[1]))) if len(seen[1]) else 0.0
    title += "" if position is None else ", over the galaxies in grey"
    axes.set(xlabel="RA [deg]", ylabel="Dec [deg]", title=title, aspect=1 / np.cos(np.radians(middle)))
    axes.xaxis.set(inverted=True, major_formatter=lambda value, _: f"{value % 360:g}")
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.02, 0, 0.02, 1)), label="redshift")
