"""The figure of a run, and those of the tables that `correlate` and `track` return."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np

from ..analysis.pairs import MULTIPOLES
from ..analysis.profiles import radial_profiles
from ..analysis.statistics import size_function
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.units import Units, public
from ..results.output import AnyRun, as_run
from ..results.run import Run
from ..sources.files import StrPath
from .single_voids import draw_sky, draw_void
from .slices import draw_plane, draw_wedge, level_style
from .style import COLOURS, COLUMN, PAGE, add_legend, drawing, given_axes, length_label

Panel = Literal["all", "slice", "sizes", "profiles", "sky"]


@public(dec="angle", ax="table")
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
    void: int | None = None,
    ax: Any = None,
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
    panel : {"all", "slice", "sizes", "profiles", "sky"}
        "all" is the next three, at the width of a journal's page. "sky" shows a survey's voids in RA and Dec.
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
    void : int, optional
        Draw only a slice through the void of `level` that has this ID, with its sub-voids and its tracers.
    ax : matplotlib Axes or list of them, optional
        Draw into these, and not into a new figure. They take the panels in their order.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = avism_cli.plot("survey", "wedge.pdf", panel="slice", units="mpc/h")
    """
    run = as_run(output)
    if panel not in get_args(Panel) or axis not in ("x", "y", "z"):
        raise AvismError(f"the panel is one of {', '.join(get_args(Panel))}, and the axis is x, y or z")
    scale = run.scale(units)
    if void is not None:
        if panel not in ("all", "slice") or (at, dec, threshold) != (None, None, None):
            raise AvismError(f"{Option('void')} draws a slice through that void, and takes only {Option('axis')}")
        with drawing(path, overwrite, (COLUMN, 3.4), ax) as figure:
            own = figure.subplots() if ax is None else given_axes(ax, ["slice"])["slice"]
            draw_void(own, run, void, level, "xyz".index(axis), scale)
            add_legend(figure, [own], ax, ncols=3, columnspacing=1)
        return figure
    run = run if level is None else run.with_only(level)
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
        "sky": ([["sky"]], (PAGE, 4.2)),
        "sizes": ([["sizes"]], (COLUMN, 2.7)),
        "profiles": ([[name] for name in profiles], (COLUMN, 1 + 1.6 * len(profiles))),
    }[panel]
    with drawing(path, overwrite, size, ax) as figure:
        if ax is None:
            axes = figure.subplot_mosaic(layout, width_ratios=(2, 1) if panel == "all" else None)
        else:
            axes = given_axes(ax, list(dict.fromkeys(name for row in layout for name in row)))
        if "sky" in axes:
            draw_sky(axes["sky"], run)
        if as_wedge:
            height = draw_wedge(axes["slice"], run, dec, scale)
            if ax is None and panel == "slice":
                figure.set_figheight(1.15 + 0.8 * COLUMN * height)
        elif "slice" in axes:
            draw_plane(axes["slice"], run, "xyz".index(axis), at, scale)
        if "sizes" in axes:
            _draw_sizes(axes["sizes"], run, units, threshold)
        if "delta" in axes:
            _draw_profiles({name: axes[name] for name in profiles if name in axes}, run, units)
        add_legend(figure, reversed(axes.values()), ax, ncols=5 if panel == "all" else 3)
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
    for index, level in enumerate(run.levels):
        profile = radial_profiles(run, level.number, units=units)
        style = level_style(run, index)
        for name, axes in panels.items():
            distance, mean, error = profile["r_over_radius"], profile[name], profile[f"{name}_error"]
            band = mean - error, mean + error
            axes.plot(distance, mean, **style)
            axes.fill_between(distance, *band, color=style["color"], alpha=0.25, linewidth=0)
    for name, axes in panels.items():
        axes.set(xlabel="$r / R$", ylabel=labels[name])
        axes.axhline(0, color="grey", linewidth=0.5)


@public(table="table", ax="table")
def plot_correlation(
    table: Array, path: StrPath | None = None, *, units: Units = "mpc", ax: Any = None, overwrite: bool = False
) -> Any:
    """Draw each multipole on an axis of its own, and the outflow and xi(r, mu) if the table has them.

    A projected table gives the surface density and its excess.

    Parameters
    ----------
    table : ResultTable
        What `correlate` returned, or the `average` of several such tables.
    path : path, optional
        A .png or .pdf file to write the figure to.
    units : {"mpc", "mpc/h"}
        The unit of the table's lengths, if the table does not state it.
    ax : matplotlib Axes or list of them, optional
        Draw into these, and not into a new figure. They take the panels in their order.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = avism_cli.plot_correlation(avism_cli.correlate("survey"), "xi.pdf")
    """
    radial, *names = _columns(table, [*MULTIPOLES, "delta_sigma"], "correlate")
    labels = {name: rf"$\xi_{name[-1]}$" for name in MULTIPOLES if name in names}
    labels |= {"radial_velocity": "$v_r$ [km s$^{-1}$]"} if "radial_velocity" in names else {}
    if "delta_sigma" in names:
        has_h = getattr(table, "units", {}).get("sigma", "").startswith("h")
        unit = (r"$h\,$" if has_h else "") + r"M$_\odot$ pc$^{-2}$"
        labels = {"sigma": rf"$\Sigma$ [{unit}]", "delta_sigma": rf"$\Delta\Sigma$ [{unit}]"}
    epochs = [table]
    if "snapshot" in names:  # a series in time, of which no one image of xi(r, mu) can be drawn
        epochs = [table[table["snapshot"] == number] for number in np.unique(table["snapshot"])]
        names = [name for name in names if name != "xi_mu"]
    count = len(labels) + 1 if "xi_mu" in names else len(labels)
    with drawing(path, overwrite, (COLUMN, 0.5 + 1.15 * count), ax) as figure:
        panels = _stacked_panels(figure, ax, [*labels, "xi_mu"][:count])
        for axes, (name, label) in zip(panels, labels.items(), strict=False):
            if name != "sigma":
                axes.axhline(0, color="grey", linewidth=0.5)
            for index, rows in enumerate(epochs):
                style = {"label": f"z = {rows['redshift'][0]:.3g}"} if len(epochs) > 1 else {}
                colour = COLOURS[(1 + index) % len(COLOURS)]
                axes.errorbar(rows[radial], rows[name], rows[f"{name}_error"], color=colour, marker="o", **style)
            axes.set_ylabel(label)
        if len(panels) > len(labels):
            edges = np.linspace(0, table[radial][0] + table[radial][-1], len(table) + 1)
            edges = np.append(table["low"], table["high"][-1]) if "low" in names else edges
            mu = np.linspace(0, 1, table["xi_mu"].shape[1] + 1)
            image = panels[-1].pcolormesh(edges, mu, table["xi_mu"].T, cmap="RdBu_r", vmin=-1, vmax=1)
            panels[-1].set(ylabel=r"$\mu$", aspect="auto")
            figure.colorbar(image, cax=panels[-1].inset_axes((1.02, 0, 0.03, 1)), label=r"$\xi(r, \mu)$")
        panels[-1].set_xlabel(f"$r$ [{_unit(table, 'r', units)}]" if radial == "r" else "$r / R$")
        figure.align_ylabels(panels)
        add_legend(figure, panels[:1], ax, ncols=3)
    return figure


@public(table="table", ax="table")
def plot_tracks(
    table: Array,
    path: StrPath | None = None,
    *,
    count: int = 10,
    units: Units = "mpc",
    ax: Any = None,
    overwrite: bool = False,
) -> Any:
    """Draw the radius and the mean density of the largest voids along their main branches.

    If the table has flows, those of all voids are drawn below, as shares of the voids' mass.

    Parameters
    ----------
    table : ResultTable
        What `track` returned.
    path : path, optional
        A .png or .pdf file to write the figure to.
    count : int
        The number of voids. They are the largest of the last snapshot.
    units : {"mpc", "mpc/h"}
        The unit of the table's radii, if the table does not state it.
    ax : matplotlib Axes or list of them, optional
        Draw into these, and not into a new figure. They take the panels in their order.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = avism_cli.plot_tracks(avism_cli.track("simulation"), "tracks.pdf", count=5)
    """
    with_flows = "mass_lost" in _columns(table, ["track"], "track")
    last = table[np.isin(table["snapshot"], table["snapshot"][-1:])]
    against = "snapshot" if np.isnan(table["redshift"]).any() else "redshift"
    labels = {"radius": f"radius [comoving {_unit(table, 'radius', units)}]", "density": r"mean density $1 + \delta$"}
    with drawing(path, overwrite, (COLUMN, 5.6 if with_flows else 4.2), ax) as figure:
        panels = _stacked_panels(figure, ax, [*labels, "flows"] if with_flows else list(labels))
        for axes, (name, label) in zip(panels, labels.items(), strict=False):
            for number in last["track"][np.argsort(-last["radius"])[:count]]:
                rows = table[table["track"] == number]
                axes.plot(rows[against], rows[name], marker=".", label=str(number))
            axes.set(ylabel=label)
        if len(panels) > len(labels):
            _draw_flows(panels[-1], table, against)
        panels[-1].set(xlabel=against)
        panels[-1].xaxis.set_inverted(against == "redshift")
        add_legend(figure, panels[:1], ax, title="track", ncols=5, columnspacing=1)
    return figure


def _stacked_panels(figure: Any, ax: Any, names: list[str]) -> list[Any]:
    if ax is None:
        return list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    return list(given_axes(ax, names).values())


def _draw_flows(axes: Any, table: Array, against: str) -> None:
    times, which = np.unique(table[against], return_inverse=True)
    for name, label, colour in [("mass_gained", "gained since the last", 1), ("mass_lost", "lost by the next", 0)]:
        shares = np.bincount(which, table[name]) / np.bincount(which, table["mass"])
        axes.plot(times, shares, color=COLOURS[colour], marker="o", label=f"{label} snapshot")
    axes.set(
        ylabel="share of the mass in voids", ylim=(0, 1.5 * axes.get_ylim()[1])
    )  # which leaves room for the legend
    axes.legend(loc="upper center")


def _columns(table: Array, any_of: Sequence[str], source: str) -> tuple[str, ...]:
    names = getattr(getattr(table, "dtype", None), "names", None) or ()
    if not set(any_of) & set(names):
        raise AvismError(f"the table has no column {any_of[0]}; pass what `{source}` returns")
    return names


def _unit(table: Array, column: str, default: Units) -> str:
    return length_label(getattr(table, "units", {}).get(column, default))
