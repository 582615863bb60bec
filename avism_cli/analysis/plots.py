"""Figures: a slice with the voids' outlines, the size function and the stacked profiles."""

from typing import Any, Literal

import numpy as np

from ..formats.arguments import plain_arguments
from ..formats.figures import COLOURS, drawing
from ..formats.files import StrPath
from ..model.errors import AvismError
from ..model.grid import Array, Grid
from ..outputs.results import AnyResults, Results, as_results, mask_of
from .profiles import divergence_unit, radial_profiles
from .statistics import size_function
from .units import Scale, Units

Panel = Literal["all", "slice", "sizes", "profiles"]

_LAYOUTS = {
    "all": ([["slice", "sizes"], ["slice", "delta"], ["slice", "divergence"]], (12.5, 7.2), (2.0, 1)),
    "slice": ([["slice"]], (8, 7), None),
    "sizes": ([["sizes"]], (6, 4.5), None),
    "profiles": ([["delta"], ["divergence"]], (6, 6.5), None),
}


@plain_arguments()
def plot(
    output: AnyResults,
    path: StrPath | None = None,
    *,
    panel: Panel = "all",
    axis: Literal["x", "y", "z"] = "z",
    at: float | None = None,
    units: Units = "mpc",
) -> Any:
    """Draw a matplotlib Figure, and write it to a .png or .pdf `path`.

    The slice lies across `axis`, `at` so far from the centre: by default in the middle, or where a survey is widest.
    """
    output = as_results(output)
    if panel not in _LAYOUTS or axis not in ("x", "y", "z"):
        raise AvismError(f"the panel is one of {', '.join(_LAYOUTS)}, and the axis is x, y or z")
    scale = Scale.of(output, units)
    layout, size, widths = _LAYOUTS[panel]
    with drawing(path, size) as figure:
        axes = figure.subplot_mosaic(layout, width_ratios=widths)
        if "slice" in axes:
            _draw_slice(axes["slice"], output, "xyz".index(axis), at, scale)
        if "sizes" in axes:
            _draw_sizes(axes["sizes"], output, units)
        if "delta" in axes:
            _draw_profiles(axes["delta"], axes["divergence"], output, units)
        axes[layout[0][0]].legend(framealpha=0.9, loc="upper right" if "slice" in axes else "best").set_zorder(30)
    return figure


def _style(output: Results, index: int) -> dict[str, str]:
    level = output.levels[index]
    return {
        "color": COLOURS[index % len(COLOURS)],
        "label": f"level {level.number}: {len(level.voids)} {'sub-' * (index > 0)}voids",
    }


def _draw_slice(axes: Any, output: Results, axis: int, at: float | None, scale: Scale) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm, to_rgba

    finest, half = output.levels[-1], output.level().box / 2 * scale.per_mpc
    mask = mask_of(output, finest.number)
    if at is None:
        at = (
            0.0
            if mask is None
            else scale.per_mpc * float(finest.cell_centres[np.moveaxis(mask, axis, 0).sum(axis=(1, 2)).argmax()])
        )
    if not -half <= at <= half:
        raise AvismError(
            f"the slice at {at:g} {scale.length} is outside the box, which runs from {-half:g} to {half:g}"
        )

    def plane(field: Array) -> Array:
        return np.moveaxis(field, axis, 0)[Grid(len(field), 2 * half, False).cell(np.array(at, float))]

    density = np.maximum(1 + plane(output.map(finest.number).delta), 1e-3)
    if mask is not None:
        density = np.where(plane(mask), density, np.nan)
    colours = colormaps["Greys"].with_extremes(bad="#dde6ee")
    placing = {"origin": "lower", "extent": (-half, half) * 2, "interpolation": "nearest"}
    image = axes.imshow(density.T, cmap=colours, norm=LogNorm(0.1, 20), **placing)
    axes.imshow((plane(output.map().labels).T > 0)[..., None] * to_rgba(COLOURS[0], 0.12), **placing)
    axes.figure.colorbar(image, ax=axes, label=r"density $1 + \delta$", shrink=0.8, pad=0.02, extend="both")
    for index, level in enumerate(output.levels):
        edges = _outlines(plane(output.map(level.number).labels)) * (2 * half / level.cells) - half
        style = {
            "linewidths": 1.3 / (1 + index),
            "zorder": 20 - index,
            "capstyle": "projecting",
            **_style(output, index),
        }
        axes.add_collection(LineCollection(edges, **style))
    across, up = (name for name in "xyz" if name != "xyz"[axis])
    epoch = "" if output.redshift is None else f", redshift {output.redshift:.3g}"
    axes.set(
        xlabel=f"{across} [comoving {scale.length}]",
        ylabel=f"{up} [comoving {scale.length}]",
        title=f"Snapshot {output.snapshot}{epoch}: the {across}-{up} plane, "
        f"{at:.1f} {scale.length} from the box's centre",
    )


def _outlines(labels: Array) -> Array:
    """Segments (n, 2 ends, 2), in cells, between neighbours with different labels."""
    upright = np.argwhere(labels[1:] != labels[:-1])[:, None] + [[1, 0], [1, 1]]
    level = np.argwhere(labels[:, 1:] != labels[:, :-1])[:, None] + [[0, 1], [1, 1]]
    return np.concatenate([upright, level])


def _draw_sizes(axes: Any, output: Results, units: Units) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    for index, level in enumerate(output.levels):
        sizes = size_function(output, level.number, units=units)
        if "noise_density" in (sizes.dtype.names or ()) and len(noise := sizes[sizes["noise_density"] > 0]):
            axes.plot(noise["radius"], noise["noise_density"], ":", color=_style(output, index)["color"], label="noise")
            axes.legend(loc="lower center")
        sizes = sizes[sizes["count"] > 0]
        axes.errorbar(
            sizes["radius"], sizes["density"], sizes["error"], marker="o", markersize=4, **_style(output, index)
        )
    length = Scale.of(output, units).length
    per_volume = f"({length})$^{{-3}}$" if "/" in length else f"{length}$^{{-3}}$"
    axes.set(xlabel=f"radius $R$ [comoving {length}]", ylabel=rf"$dn / d\ln R$ [{per_volume}]", title="Size function")
    if any(len(level.voids) for level in output.levels):
        axes.set_xscale("log")
        axes.set_yscale("log", nonpositive="clip")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 3, 5, 7)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )


def _draw_profiles(top: Any, bottom: Any, output: Results, units: Units) -> None:
    for index, level in enumerate(output.levels):
        profile, colour = radial_profiles(output, level.number, units=units), _style(output, index)["color"]
        for axes, name in ((top, "delta"), (bottom, "divergence")):
            mean, error = profile[name], profile[f"{name}_error"]
            axes.plot(profile["r_over_radius"], mean, **_style(output, index))
            axes.fill_between(
                profile["r_over_radius"], mean - error, mean + error, color=colour, alpha=0.25, linewidth=0
            )
    top.set(ylabel=r"density contrast $\delta$", title="Stacked profiles")
    source = "" if output.has_velocities else ", linear theory"
    bottom.set_ylabel(f"divergence{source}\n[{divergence_unit(output, units)}]")
    bottom.ticklabel_format(axis="y", scilimits=(-2, 2), useMathText=True)
    for axes in (top, bottom):
        axes.set_xlabel("distance from the centre $r / R$")
        axes.axhline(0, color="grey", linewidth=0.6)
