"""The figure of a run: a slice with the voids' outlines, the size function and the stacked profiles."""

from typing import Any, Literal, get_args

import numpy as np

from ..analysis.catalogue.statistics import size_function
from ..analysis.stacks.profiles import radial_profiles
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.pictures import COLUMN, PAGE, drawing, length_label
from ..formats.units import Units
from ..model.errors import AvismError, Option
from ..model.parameters import LIGHT_SPEED
from ..run.output import AnyRun, as_run
from ..run.run import Run
from .slices import draw_plane, draw_wedge, level_style

Panel = Literal["all", "slice", "sizes", "profiles"]


@public(dec="angle")
def plot(
    output: AnyRun,
    path: StrPath | None = None,
    *,
    panel: Panel = "all",
    axis: Literal["x", "y", "z"] = "z",
    at: float | None = None,
    dec: float | None = None,
    units: Units = "mpc",
    threshold: float | None = None,
    level: int | None = None,
    overwrite: bool = False,
) -> Any:
    """Draw a slice of the density with the voids' outlines, the size function and the stacked profiles.

    A survey is drawn as a wedge of constant declination, with its galaxies, unless `axis` or `at` asks for a plane.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    path : path, optional
        A .png or .pdf file to write the figure to.
    panel : {"all", "slice", "sizes", "profiles"}
        All panels have the width of a journal's page, and one alone has that of a column.
    axis : {"x", "y", "z"}
        The axis that is normal to the plane.
    at : float, optional
        The plane's distance from the centre of the box, in `units`. The default is 0, or where a mask is widest.
    dec : float, optional
        The declination of a survey's wedge, in degrees. The default is where the wedge is largest.
    units : {"mpc", "mpc/h"}
        The unit of lengths.
    threshold : float, optional
        A density contrast between -1 and 0, for the size function of the `spheres` with that contrast.
    level : int, optional
        Draw only the density and the voids of this level. The default is the voids of all levels.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = avism_cli.plot("survey", "wedge.pdf", panel="slice", units="mpc/h")
    """
    run = as_run(output) if level is None else as_run(output).with_only(level)
    if panel not in get_args(Panel) or axis not in ("x", "y", "z"):
        raise AvismError(f"the panel is one of {', '.join(get_args(Panel))}, and the axis is x, y or z")
    scale = run.scale(units)
    as_wedge = axis == "z" and at is None and panel in ("all", "slice") and run.sky_origin is not None
    if dec is not None and not as_wedge:
        raise AvismError(
            f"{Option('dec')} is for the wedge of a converted survey, and does not go with {Option('axis')} or "
            f"{Option('at')}"
        )
    profiles = ["delta", "divergence"] if run.has_velocities else ["delta"]
    layout, size = {
        "all": ([["slice", name] for name in ("sizes", *profiles)], (PAGE, 3.2 + 0.5 * len(profiles))),
        "slice": ([["slice"]], (COLUMN, 3.2)),
        "sizes": ([["sizes"]], (COLUMN, 2.7)),
        "profiles": ([[name] for name in profiles], (COLUMN, 1 + 1.6 * len(profiles))),
    }[panel]
    with drawing(path, overwrite, size) as figure:
        axes = figure.subplot_mosaic(layout, width_ratios=(2, 1) if panel == "all" else None)
        if as_wedge:
            draw_wedge(axes["slice"], run, dec, scale)
        elif "slice" in axes:
            draw_plane(axes["slice"], run, "xyz".index(axis), at, scale)
        if "sizes" in axes:
            _draw_sizes(axes["sizes"], run, units, threshold)
        if "delta" in axes:
            _draw_profiles({name: axes[name] for name in profiles}, run, units)
        entries = {
            label: handle
            for each in reversed(axes.values())
            for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=5 if panel == "all" else 3)
    return figure


def _draw_sizes(axes: Any, run: Run, units: Units, threshold: float | None) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    drawn = 0
    for index, level in enumerate(run.levels if threshold is None else run.levels[:1]):
        sizes = size_function(run, level.number, units=units, threshold=threshold)
        style, drawn = level_style(run, index), drawn + sizes.meta["nvoids"]
        if threshold is not None:
            style["label"] = f"{sizes.meta['nvoids']} spheres"
        if "noise_density" in (sizes.dtype.names or ()) and (sizes["noise_density"] > 0).any():
            noise = sizes[sizes["noise_density"] > 0]
            axes.plot(noise["radius"], noise["noise_density"], ":", color=style["color"], label="Poisson noise")
        density = np.where(sizes["count"] > 0, sizes["density"], np.nan)  # so that the line breaks at an empty bin
        axes.errorbar(sizes["radius"], density, sizes["error"], marker="o", **style)
    per_volume = "$h^3$ Mpc$^{-3}$" if units.lower() == "mpc/h" else "Mpc$^{-3}$"
    radius = "radius $R$" if threshold is None else rf"radius $R$ at $\Delta = {threshold:g}$"
    axes.set(xlabel=f"{radius} [{length_label(units)}]", ylabel=rf"$dn / d\ln R$ [{per_volume}]")
    if drawn:
        axes.set_xscale("log")
        axes.set_yscale("log", nonpositive="clip")
        low, high = axes.get_xlim()
        ticks = MaxNLocator(4) if high < 3 * low else LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,))
        axes.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())


def _draw_profiles(panels: dict[str, Any], run: Run, units: Units) -> None:
    rate = "$h$ km s$^{-1}$ Mpc$^{-1}$" if units.lower() == "mpc/h" else "km s$^{-1}$ Mpc$^{-1}$"
    labels = {"delta": r"density contrast $\delta$", "divergence": f"$\\nabla \\cdot v$\n[{rate}]"}
    factors = {"delta": 1.0, "divergence": float(LIGHT_SPEED)}
    for index, level in enumerate(run.levels):
        profile, style = radial_profiles(run, level.number, units=units), level_style(run, index)
        for name, axes in panels.items():
            distance, mean, error = profile["r_over_radius"], profile[name], profile[f"{name}_error"]
            band = factors[name] * (mean - error), factors[name] * (mean + error)
            axes.plot(distance, factors[name] * mean, **style)
            axes.fill_between(distance, *band, color=style["color"], alpha=0.25, linewidth=0)
    for name, axes in panels.items():
        axes.set(xlabel="$r / R$", ylabel=labels[name])
        axes.axhline(0, color="grey", linewidth=0.5)
