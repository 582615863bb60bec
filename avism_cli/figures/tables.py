"""Figures of the tables that `correlate` and `track` return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.stacks.pairs import MULTIPOLES
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.pictures import COLOURS, COLUMN, drawing, length_label
from ..formats.units import Units
from ..model.errors import AvismError
from ..model.grid import Array


@public(table="table")
def plot_correlation(
    table: Array, path: StrPath | None = None, *, units: Units = "mpc", overwrite: bool = False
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
    with drawing(path, overwrite, (COLUMN, 0.5 + 1.15 * count)) as figure:
        panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
        for axes, (name, label) in zip(panels, labels.items(), strict=False):
            if name != "sigma":
                axes.axhline(0, color="grey", linewidth=0.5)
            for index, rows in enumerate(epochs):
                style = {"label": f"z = {rows['redshift'][0]:.3g}"} if len(epochs) > 1 else {}
                colour = COLOURS[(1 + index) % len(COLOURS)]
                axes.errorbar(rows[radial], rows[name], rows[f"{name}_error"], color=colour, marker="o", **style)
            axes.set_ylabel(label)
        if "xi_mu" in names:
            edges = np.linspace(0, table[radial][0] + table[radial][-1], len(table) + 1)
            edges = np.append(table["low"], table["high"][-1]) if "low" in names else edges
            mu = np.linspace(0, 1, table["xi_mu"].shape[1] + 1)
            image = panels[-1].pcolormesh(edges, mu, table["xi_mu"].T, cmap="RdBu_r", vmin=-1, vmax=1)
            panels[-1].set(ylabel=r"$\mu$", aspect="auto")
            figure.colorbar(image, cax=panels[-1].inset_axes((1.02, 0, 0.03, 1)), label=r"$\xi(r, \mu)$")
        panels[-1].set_xlabel(f"$r$ [{_unit(table, 'r', units)}]" if radial == "r" else "$r / R$")
        figure.align_ylabels(panels)
        if len(epochs) > 1:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


@public(table="table")
def plot_tracks(
    table: Array, path: StrPath | None = None, *, count: int = 10, units: Units = "mpc", overwrite: bool = False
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
    with drawing(path, overwrite, (COLUMN, 5.6 if with_flows else 4.2)) as figure:
        top, middle, *_ = panels = figure.subplots(3 if with_flows else 2, sharex=True)
        for number in last["track"][np.argsort(-last["radius"])[:count]]:
            rows = table[table["track"] == number]
            top.plot(rows[against], rows["radius"], marker=".", label=str(number))
            middle.plot(rows[against], rows["density"], marker=".")
        top.set(ylabel=f"radius [comoving {_unit(table, 'radius', units)}]")
        middle.set(ylabel=r"mean density $1 + \delta$")
        if with_flows:
            _draw_flows(panels[-1], table, against)
        panels[-1].set(xlabel=against)
        panels[-1].xaxis.set_inverted(against == "redshift")
        if len(last):
            figure.legend(handles=top.get_lines(), title="track", loc="outside upper center", ncols=5, columnspacing=1)
    return figure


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
