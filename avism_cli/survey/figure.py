"""A figure of what was assumed about a survey's selection."""

from typing import Any

import numpy as np

from ..formats.pictures import COLOURS, new_figure
from ..model.grid import Array
from .origin import Origin
from .selection import Selection
from .sky import unit_vectors


def draw_selection(selection: Selection, place: Origin, kept: Array, every: Array) -> Any:
    """`kept` and `every` are the galaxies' positions (3, n) around the observer, after the cuts and before."""
    figure = new_figure((9, 8))
    sky, depth = figure.subplots(2, height_ratios=(3, 2))
    _draw_sky(sky, selection, every)
    radial, distance = selection.radial, np.linalg.norm(every, axis=0)
    edges = np.linspace(distance.min(), distance.max(), 61)
    inside = distance[selection.angular.at(every / np.maximum(distance, 1e-9)) > 0]
    density = np.histogram(inside, edges)[0] / (selection.angular.area * np.diff(edges**3) / 3)
    depth.stairs(density, place.redshift_at(edges), color="0.3", baseline=None, label="galaxies")
    middles = place.redshift_at((radial.edges[1:] + radial.edges[:-1]) / 2)
    depth.plot(middles, radial.density, color=COLOURS[0], label="model")
    if radial.edges[-1] < edges[-1]:
        depth.axvspan(*place.redshift_at([radial.edges[-1], edges[-1]]), color="0.9", label="left out")
    depth.set(
        xlabel="redshift",
        ylabel="galaxies per Mpc$^3$",
        yscale="log",
        title=f"n(z), with {kept.shape[1]} galaxies kept",
    )
    depth.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    return figure


def _draw_sky(axes: Any, selection: Selection, position: Array) -> None:
    x, y, z = position[:, :: position.shape[1] // 20000 + 1]
    ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    ordered = np.sort(ra)
    start = ordered[(np.diff(ordered, append=ordered[0] + 360).argmax() + 1) % len(ra)]  # after the widest gap
    start = 0 if np.ptp((ra - start) % 360) > 340 else start
    ra = (ra - start) % 360 + start
    bounds = [(values.min() - 0.04 * np.ptp(values), values.max() + 0.04 * np.ptp(values)) for values in (ra, dec)]
    extent = *bounds[0], max(bounds[1][0], -90), min(bounds[1][1], 90)
    grid = np.meshgrid(np.linspace(*extent[:2], 900), np.linspace(*extent[2:], 500))
    values = selection.angular.at(unit_vectors(grid[0].ravel(), grid[1].ravel())).reshape(grid[0].shape)
    image = axes.imshow(values, "Blues", vmin=0, vmax=2, origin="lower", extent=extent, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="completeness", boundaries=np.linspace(0, 1, 11))
    axes.plot(ra, dec, ",", color="black")
    axes.set(xlabel="RA [deg]", ylabel="Dec [deg]", title="Footprint and galaxies", xlim=bounds[0][::-1])
    axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
