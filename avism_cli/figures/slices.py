"""A slice of the density with the voids' outlines: a plane through a box, or a wedge of a survey."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array, Grid
from ..model.units import Scale
from ..results.run import Run
from ..runfolder.origin import Origin
from ..sources.tracers import unit_vectors
from .style import COLOURS, length_label

log = logging.getLogger("avism")

Outlining = Callable[[Array], tuple[list[Array], Array]]

_LAYERS = np.linspace(-1, 1, 7)  # in cells above a wedge's cone
_PIXELS = 900  # across a wedge
_MAX_GALAXIES = 15_000
_MAX_DEC = 89.0


@dataclass(frozen=True)
class Wedge:
    """A cone of constant declination, unrolled into a plane without distortion.

    The observer is at the plane's origin, and the right ascension `ra` points up. Angles are in degrees.
    """

    origin: Origin
    dec: float
    ra: float
    half_angle: float  # in right ascension
    distances: tuple[float, float]

    @classmethod
    def through(cls, mask: Array, grid: Grid, origin: Origin, dec: float | None) -> "Wedge":
        """Give the part of the cone that the mask covers.

        By default, the cone is the one on which that part is largest.
        """
        if dec is not None and not abs(dec) <= _MAX_DEC:
            raise AvismError(
                f"the wedge's declination is {dec:g}; give a {Option('dec')} from {-_MAX_DEC:g} to {_MAX_DEC:g}"
            )
        angles = np.arange(0.25, 360, 0.5)
        farthest = np.linalg.norm(np.abs(origin.offset) + grid.box / 2)
        distances = np.linspace(0, farthest, 400)

        def covered(declination: float) -> Array:
            directions = unit_vectors(angles, np.full_like(angles, declination))
            position = directions[:, :, None] * distances + np.reshape(origin.offset, (3, 1, 1))
            return mask[tuple(grid.cell(position))] & grid.contains(position)

        if dec is None:
            step = grid.cells // 100 + 1
            cells = grid.centres[step * np.argwhere(mask[::step, ::step, ::step]).T]
            candidates = np.quantile(origin.to_sky(cells)[1], np.linspace(0.15, 0.85, 15)).clip(-_MAX_DEC, _MAX_DEC)
            dec = float(max(candidates.round(1), key=lambda each: (covered(each) @ distances).sum() * _cos(each)))
        inside = covered(dec)
        if not inside.any():
            raise AvismError(
                f"the survey does not reach a declination of {dec:g}; give another {Option('dec')}, or none"
            )
        seen, depths = angles[inside.any(axis=1)], distances[inside.any(axis=0)]
        gaps = np.diff(seen, append=seen[0] + 360)
        half_angle = (360 - gaps.max()) / 2
        start = seen[(gaps.argmax() + 1) % len(seen)]
        return cls(origin, dec, start + half_angle, half_angle + 0.25, (depths[0], depths[-1] + distances[1]))

    def point(self, offset: Any, distance: Any) -> Array:
        """Give a point in the plane of the figure. The offset in right ascension grows to the left, as on the sky."""
        angle = np.radians(offset) * _cos(self.dec)
        return np.array([-distance * np.sin(angle), distance * np.cos(angle)])

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The plane's lower and upper corners. They hold the observer if it is near."""
        near, far = self.distances
        offsets = np.linspace(-self.half_angle, self.half_angle, 181)
        outline = np.hstack([self.point(offsets, near if near > far / 3 else 0), self.point(offsets, far)])
        margin = 0.03 * np.ptp(outline, axis=1).max()
        return outline.min(axis=1) - margin, outline.max(axis=1) + margin

    def in_box(self, flat: Array) -> tuple[Array, Array]:
        """Give the positions (3, ...) of points (2, ...) of the plane, and which of these lie on the cone."""
        offset = np.degrees(np.arctan2(-flat[0], flat[1])) / _cos(self.dec)
        directions = unit_vectors(self.ra + offset, np.full_like(offset, self.dec))
        return directions * np.hypot(*flat) + np.reshape(self.origin.offset, (3, 1, 1)), np.abs(offset) <= 180

    def upwards(self, position: Array) -> Array:
        """Unit vectors across the cone, towards the north, at positions (3, ...) on it."""
        ra = np.degrees(np.arctan2(position[1] - self.origin.offset[1], position[0] - self.origin.offset[0]))
        return unit_vectors(ra, np.full_like(ra, self.dec + 90))

    def flattened(self, position: Array) -> tuple[Array, Array]:
        """Say where positions (3, n) fall in the plane, and their height above the cone in Mpc."""
        x, y, z = position - np.reshape(self.origin.offset, (3, 1))
        distance = np.sqrt(x * x + y * y + z * z)
        offset = (np.degrees(np.arctan2(y, x)) - self.ra + 180) % 360 - 180
        return self.point(offset, distance), distance * (np.arctan2(z, np.hypot(x, y)) - np.radians(self.dec))

    def draw_grid(self, axes: Any, scale: Scale) -> None:
        """Right ascensions go along the far end. Arcs have their redshift on the right, and distance on the left."""
        from matplotlib.ticker import MaxNLocator

        (near, far), (low, high), half = self.distances, self.bounds, self.half_angle

        def label(text: str, offset: float, distance: float, towards: Array, colour: str) -> None:
            x, y = towards / np.linalg.norm(towards)
            across = "left" if x > 0.4 else "right" if x < -0.4 else "center"
            up = "bottom" if y > 0.4 else "top" if y < -0.4 else "center"
            style = {"textcoords": "offset points", "fontsize": 6.5, "color": colour, "annotation_clip": False}
            axes.annotate(text, scale.per_mpc * self.point(offset, distance), (2 * x, 2 * y), ha=across, va=up, **style)

        for ra in MaxNLocator(6, steps=[1, 2, 3, 6, 10]).tick_values(self.ra - half, self.ra + half):
            offset = ra - self.ra
            if abs(offset) < 0.9 * half:
                axes.plot(*scale.per_mpc * self.point(offset, far * np.array([1, 1.012])), color="0.25", linewidth=0.5)
                label(f"{ra % 360:g}\N{DEGREE SIGN}", offset, 1.012 * far, self.point(offset, 1.0), "0.25")
        first, last = self.origin.redshift_at([max(near, far / 4), far])
        for redshift in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(first, last):
            if first <= redshift <= last:
                distance = float(self.origin.distance(redshift))
                arc = self.point(np.linspace(-half, half, 200), distance)
                axes.plot(*scale.per_mpc * arc, ":", color=COLOURS[1], linewidth=0.5)
                label(f"$z$ = {redshift:g}", -half, distance, arc[:, 0] - arc[:, 1], COLOURS[1])
                if half * _cos(self.dec) < 150:  # or the two ends would meet
                    length = f"{distance * scale.per_mpc:.0f} {length_label(scale.length)}"
                    label(length, half, distance, arc[:, -1] - arc[:, -2], COLOURS[1])
        if (low < 0).all() and (high > 0).all():
            axes.plot(0, 0, "*", color=COLOURS[1], markersize=5, label="observer", zorder=30)
        axes.set(xlim=scale.per_mpc * np.array([low[0], high[0]]), ylim=scale.per_mpc * np.array([low[1], high[1]]))
        axes.set_axis_off()


def _cos(degrees: float) -> float:
    return float(np.cos(np.radians(degrees)))


def level_style(run: Run, index: int) -> dict[str, str]:
    count, level = len(run.levels[index].voids), run.levels[index].number
    label = (
        f"level {level}: {count} {'sub-' if level > run.uncut.level().number else ''}voids"
        if len(run.uncut.levels) > 1
        else f"{count} voids"
    )
    return {"color": COLOURS[index % len(COLOURS)], "label": label}


def draw_plane(axes: Any, run: Run, axis: int, at: float | None, scale: Scale) -> None:
    finest, half = run.levels[-1], run.box / 2 * scale.per_mpc
    mask = run.shared_mask(finest.number)
    if at is None:
        widest = None if mask is None else np.moveaxis(mask, axis, 0).sum(axis=(1, 2)).argmax()
        at = 0.0 if widest is None else scale.per_mpc * float(finest.cell_centres[widest])
    if not -half <= at <= half:
        raise AvismError(
            f"the slice at {at:g} {scale.length} is outside the box, which runs from {-half:g} to {half:g}"
        )

    def plane(field: Array) -> Array:
        return np.moveaxis(field, axis, 0)[Grid(len(field), 2 * half, False).cell(np.array(at, float))]

    image = _draw_fields(axes, run, plane, (-half, half, -half, half), None)
    draw_colour_bar(image, axes.inset_axes((1.02, 0, 0.03, 1)), "vertical")
    across, up = (name for name in "xyz" if name != "xyz"[axis])
    unit = length_label(scale.length)
    epoch = "" if run.redshift is None else f", redshift {run.redshift:.3g}"
    axes.set(
        xlabel=f"{across} [comoving {unit}]",
        ylabel=f"{up} [comoving {unit}]",
        title=f"{at:.1f} {unit} from the centre{epoch}",
    )


def draw_wedge(axes: Any, run: Run, dec: float | None, scale: Scale) -> float:
    """Draw the wedge, and give its height as a share of its width."""
    origin, level = cast(Origin, run.origin), run.level()
    wedge = Wedge.through(cast(Array, run.shared_mask()), Grid(level.cells, level.box, False), origin, dec)
    low, high = wedge.bounds
    sides = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    steps = (low[axis] + (np.arange(sides[axis]) + 0.5) * (high - low)[axis] / sides[axis] for axis in (0, 1))
    position, on_cone = wedge.in_box(np.array(np.meshgrid(*steps, indexing="ij")))
    upwards = wedge.upwards(position)
    inside = on_cone & Grid(level.cells, level.box, False).contains(position)

    def sampled(field: Array, height: float = 0.0) -> Array:
        grid = Grid(len(field), level.box, False)
        return field[tuple(grid.cell(position + height * grid.spacing * upwards))] * inside

    def outlined(labels: Array) -> tuple[list[Array], Array]:
        pixels_per_cell = level.box / len(labels) * sides.max() / (high - low).max()
        return _smooth_outlines([sampled(labels, height) for height in _LAYERS], pixels_per_cell)

    extent = tuple(scale.per_mpc * end for axis in (0, 1) for end in (low[axis], high[axis]))
    image = _draw_fields(axes, run, sampled, extent, outlined)
    thickness = _draw_galaxies(axes, run, wedge, scale)
    wedge.draw_grid(axes, scale)
    unit = length_label(scale.length)
    slab = f", galaxies within {thickness / 2 * scale.per_mpc:.0f} {unit}" if thickness else ""
    axes.set_title(f"Dec = {wedge.dec:.3g}\N{DEGREE SIGN}{slab}", pad=10)
    draw_colour_bar(image, axes.inset_axes((0.2, -0.07, 0.6, 0.035)), "horizontal")
    return float(sides[1] / sides[0])


def _draw_fields(
    axes: Any,
    run: Run,
    cut: Callable[[Array], Array],
    extent: tuple[float, ...],
    outlined: Outlining | None,
) -> Any:
    """Draw the density and the voids' outlines. `cut` makes an image [across, up] of a field.

    A wedge has its own outlines, and is lighter, to show its galaxies.
    """
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm, to_rgba

    finest, on_sky = run.levels[-1].number, outlined is not None
    density = np.maximum(1 + cut(run.map(finest).delta), 1e-3)
    mask = run.shared_mask(finest)
    if mask is not None:
        density = np.where(cut(mask), density, np.nan)
    colours = colormaps["Greys"].with_extremes(bad="white" if on_sky else "#e9eff5")
    placing = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    image = axes.imshow(density.T, cmap=colours, norm=LogNorm(0.1, 100 if on_sky else 20), **placing)
    for index, level in enumerate(run.levels):
        labels = run.map(level.number).labels
        lines, in_voids = outlined(labels) if outlined else cell_outlines(cut(labels))
        if index == 0:
            axes.imshow(in_voids.T[..., None] * to_rgba(COLOURS[0], 0.15), **placing)
        edges = [extent[::2] + line * np.subtract(extent[1::2], extent[::2]) / in_voids.shape for line in lines]
        style = {
            "linewidths": (0.4 if on_sky else 0.6) / (1 + index),
            "zorder": 20 - index,
            **level_style(run, index),
        }
        axes.add_collection(LineCollection(edges, capstyle="projecting", **style))
    return image


def draw_colour_bar(image: Any, axes: Any, orientation: str) -> None:
    label = r"density $1 + \delta$"
    axes.figure.colorbar(image, cax=axes, orientation=orientation, label=label, extend="both", format="{x:g}")


def cell_outlines(labels: Array) -> tuple[list[Array], Array]:
    """Make lines (points, 2), in pixels, between neighbours with different labels; and the pixels in voids."""
    upright = np.argwhere(labels[1:] != labels[:-1])[:, None] + [[1, 0], [1, 1]]
    level = np.argwhere(labels[:, 1:] != labels[:, :-1])[:, None] + [[0, 1], [1, 1]]
    return [*upright, *level], labels > 0


def _smooth_outlines(layers: list[Array], width: float) -> tuple[list[Array], Array]:
    """Outline the pixels of which a void holds half, over the layers and over a `width` in pixels.

    A cone that grazes a void's surface goes in and out of its cells, so one layer alone would give stripes.
    """
    from contourpy import contour_generator
    from scipy import ndimage

    stack = np.array(layers)
    ids, stack = np.unique(np.append(0, stack), return_inverse=True)
    stack, margin = stack[1:].reshape(len(layers), *layers[0].shape), int(2 * width) + 2
    lines, in_voids = [], np.zeros(layers[0].shape, bool)
    for number, (_, *block) in enumerate(ndimage.find_objects(stack, len(ids) - 1), 1):
        across, up = (slice(max(each.start - margin, 0), each.stop + margin) for each in block)
        share = ndimage.gaussian_filter((stack[:, across, up] == number).mean(axis=0), 0.7 * width, mode="constant")
        in_voids[across, up] |= share > 0.5
        contours: Any = contour_generator(z=share.T).lines(0.5)
        lines += [np.add(line, [across.start + 0.5, up.start + 0.5]) for line in contours]
    return lines, in_voids


def _draw_galaxies(axes: Any, run: Run, wedge: Wedge, scale: Scale) -> float | None:
    """Draw the galaxies of a slab that is about as thick as they are apart. Return its thickness in Mpc."""
    position = tracer_positions(run)
    if position is None:
        return None
    flat, height = wedge.flattened(position)
    spacing = np.cbrt(run.searched_volume / position.shape[1])
    thickness = min(spacing, 2 * np.sort(np.abs(height))[:_MAX_GALAXIES][-1])
    across, up = flat[:, np.abs(height) <= thickness / 2] * scale.per_mpc
    size = float(np.clip(45 / np.sqrt(len(up) + 1), 0.5, 2))
    axes.plot(across, up, "o", color="black", markersize=size, markeredgewidth=0, label="galaxies", rasterized=True)
    return float(thickness)


def tracer_positions(run: Run) -> Array | None:
    """Give the positions (3, n) of the run's own tracers, if it has any and they can still be read."""
    try:
        particles = None if run.config.kind == "grid" else run.read_input().particles
    except AvismError as error:
        log.warning("the %s are not drawn: %s", "galaxies" if run.known_origin and run.sky_origin else "tracers", error)
        return None
    return None if particles is None else particles.position
