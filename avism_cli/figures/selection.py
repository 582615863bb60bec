"""A figure of what was assumed about a survey's selection. It is plain data, so another process can draw it."""

import io
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.grid import Array
from ..sources.tracers import unit_vectors
from .style import COLOURS, new_figure

if TYPE_CHECKING:
    from ..sources.spec import TableSpec
    from ..survey.sky_model import SelectionFunction


class SelectionFigure(NamedTuple):
    ra: Array  # of a sample of the galaxies, in degrees
    dec: Array
    extent: tuple[float, float, float, float]  # of the image, in RA and Dec
    completeness: Array
    edges: Array  # the redshifts of the shells
    density: Array  # of the galaxies in these shells
    model: tuple[Array, Array]  # redshifts and densities
    end: float  # the redshift at which the survey is cut
    kept: int

    @classmethod
    def of(cls, selection: "SelectionFunction", place: "TableSpec", kept: int, every: Array) -> "SelectionFigure":
        """Collect what the figure shows.

        `every` has the galaxies' positions (3, n) around the observer, before the cuts.
        """
        x, y, z = every[:, :: every.shape[1] // 20000 + 1]
        ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
        ordered = np.sort(ra)
        start = ordered[(np.diff(ordered, append=ordered[0] + 360).argmax() + 1) % len(ra)]  # after the widest gap
        start = 0 if np.ptp((ra - start) % 360) > 340 else start
        ra = (ra - start) % 360 + start
        bounds = [(values.min() - 0.04 * np.ptp(values), values.max() + 0.04 * np.ptp(values)) for values in (ra, dec)]
        extent = *bounds[0], max(bounds[1][0], -90), min(bounds[1][1], 90)
        grid = np.meshgrid(np.linspace(*extent[:2], 900), np.linspace(*extent[2:], 500))
        completeness = selection.angular.at(unit_vectors(grid[0].ravel(), grid[1].ravel())).reshape(grid[0].shape)

        radial, distance = selection.radial, np.linalg.norm(every, axis=0)
        edges = np.linspace(distance.min(), distance.max(), 61)
        step = len(distance) // 200_000 + 1
        inside = distance[::step][selection.angular.at(every[:, ::step] / np.maximum(distance[::step], 1e-9)) > 0]
        density = step * np.histogram(inside, edges)[0] / (selection.angular.area * np.diff(edges**3) / 3)
        model = place.redshift_at((radial.edges[1:] + radial.edges[:-1]) / 2), radial.density
        end = float(place.redshift_at(radial.edges[-1]))
        return cls(
            ra, dec, extent, completeness.astype(np.float32), place.redshift_at(edges), density, model, end, kept
        )

    def render(self, suffix: str) -> bytes:
        figure, file = new_figure((9, 8), laid_out=False), io.BytesIO()
        sky, depth = figure.subplots(2, height_ratios=(3, 2))
        figure.subplots_adjust(0.15, 0.12, 0.97, 0.96, hspace=0.25)
        self._draw_sky(sky)
        depth.stairs(self.density, self.edges, color="0.3", baseline=None, label="galaxies")
        depth.plot(*self.model, color=COLOURS[0], label="model")
        if self.end < self.edges[-1]:
            depth.axvspan(self.end, self.edges[-1], color="0.9", label="left out")
        depth.set(xlabel="redshift", ylabel="galaxies per Mpc$^3$", yscale="log")
        depth.set_title(f"n(z), with {self.kept} galaxies kept")
        depth.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
        figure.savefig(file, format=suffix.lower().lstrip("."), dpi=110)
        return file.getvalue()

    def _draw_sky(self, axes: Any) -> None:
        placing = {"origin": "lower", "extent": self.extent, "aspect": "auto", "interpolation": "nearest"}
        image = axes.imshow(self.completeness, "Blues", vmin=0, vmax=2, **placing)
        axes.figure.colorbar(image, ax=axes, label="completeness", boundaries=np.linspace(0, 1, 11))
        axes.plot(self.ra, self.dec, ",", color="black")
        axes.set(xlabel="RA [deg]", ylabel="Dec [deg]", title="Footprint and galaxies", xlim=self.extent[1::-1])
        axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")


def import_libraries() -> None:
    """Import the libraries that drawing needs."""
    for name in ("matplotlib.figure", "matplotlib.backends.backend_agg"):
        import_module(name)
