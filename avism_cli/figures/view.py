"""A page that shows the voids in three dimensions. It holds all that it needs, so it opens without a network."""

import base64
import html
import json
import re
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.geometry import ellipticities
from ..finder.frame import group
from ..model.catalogue import Level, geometric_centres
from ..model.errors import AvismError, import_extra
from ..model.grid import Array, bounding_part
from ..model.units import Scale, Units, public
from ..results.output import AnyRun, as_run, require_target
from ..results.run import Run
from ..runtime import threads
from ..runtime.drafts import whole_file
from ..sources.files import StrPath

# A triangle takes 20 bytes of the page, which with 5 MB of plotly and 3 MB of density stays under 25 MB.
_TRIANGLES = 600_000
_SLICE_CELLS = 128
_LOG_RANGE = -1.0, 1.3  # of the density
_MAX_CELLS = 256  # a side, of the map that is traced
_COARSEST = 3.0  # cells per radius; a void's surface needs no finer ones unless there is room


@dataclass(frozen=True)
class Surfaces:
    """The surfaces of the largest voids, largest first. Each void has its own range of vertices and of triangles."""

    voids: Array  # the rows of the catalogue
    vertices: list[Array]  # (n, 3), in Mpc
    triangles: list[Array]  # (n, 3), of its own vertices
    thinned: bool


@dataclass(frozen=True)
class View:
    """The page. In a notebook, it shows itself."""

    html: str = field(repr=False)

    def _repr_html_(self) -> str:
        return f'<iframe srcdoc="{html.escape(self.html)}" width="100%" height="760" style="border: 0"></iframe>'


@public()
def view(
    output: AnyRun,
    path: StrPath | None = None,
    *,
    level: int | None = None,
    units: Units = "mpc",
    overwrite: bool = False,
) -> View:
    """Make a web page with the voids as surfaces in three dimensions, a filter by radius and a slice of the density.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    path : path, optional
        An .html file to write the page to.
    level : int, optional
        The level of the voids. The default is the first.
    units : {"mpc", "mpc/h"}
        The unit of lengths.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    View
        The page, which shows itself in a notebook. Its attribute `html` is the text.

    Examples
    --------
    >>> page = avism_cli.view("demo", "voids.html")
    """
    run = as_run(output)
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise AvismError(f"{path}: end the name in .html")
    require_target(path, overwrite, run)
    library = import_extra("plotly.offline", "view").get_plotlyjs()
    scale, info = run.scale(units), run.level(level)
    epoch = "" if run.redshift is None else f", redshift {run.redshift:.3g}"
    with threads.using_chosen():
        surfaces = trace_surfaces(run, info.number, _TRIANGLES)
    data = {
        "title": f"{run.title}{epoch}: {len(info.voids)} voids on level {info.number}",
        "note": _note(surfaces, info, scale),
        "unit": scale.length,
        "half": info.box / 2 * scale.per_mpc,
        "range": _LOG_RANGE,
        **_mesh(surfaces, run, info.number, scale),
        **_density(run, info, scale),
    }
    # As JSON without "<", the run's name can neither end the script nor become markup.
    parts = {"PLOTLY": library, "DATA": json.dumps(data).replace("<", "\\u003c")}
    template = (files(__package__) / "view.html").read_text()
    page = View(re.sub(r"/\*(PLOTLY|DATA)\*/", lambda mark: parts[mark[1]], template))
    if path is not None:
        with whole_file(Path(path)) as draft:
            draft.write_text(page.html, encoding="utf-8")
    return page


def _note(surfaces: Surfaces, level: Level, scale: Scale) -> str:
    notes = ["the surfaces are coarser than the map"] if surfaces.thinned else []
    if left_out := len(level.voids) - len(surfaces.voids):
        largest = level.voids["radius"][~np.isin(level.voids["id"], surfaces.voids["id"])].max() * scale.per_mpc
        notes.insert(0, f"{left_out} voids with radii up to {largest:.3g} {scale.length} are left out")
    if level.cells > _SLICE_CELLS:
        notes.append(f"the slice shows one cell in {-(-level.cells // _SLICE_CELLS)} along each axis")
    return f"To keep this page small, {'; '.join(notes)}." if notes else ""


def _packed(values: Array, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).data).decode()


def _mesh(surfaces: Surfaces, run: Run, number: int, scale: Scale) -> dict[str, Any]:
    """Pack the surfaces for the page.

    Vertices are 16-bit shares of twice the box. Each void's triangles count from its own first vertex.
    """
    box, noise = run.box, run.noise(number)
    rates = {} if noise is None else dict(zip(noise.ids.tolist(), noise.false_rate.tolist(), strict=True))
    shapes = dict(zip(run.voids(number)["id"], ellipticities(run, number), strict=True))
    labels = []
    for void in surfaces.voids:
        centre = ", ".join(f"{void[f'geometric_{axis}'] * scale.per_mpc:.1f}" for axis in "xyz")
        lines = [
            f"void {void['id']}",
            f"radius {void['radius'] * scale.per_mpc:.1f} {scale.length}",
            f"centre {centre}",
        ]
        lines += [f"mean density {void['density']:.2f}", f"ellipticity {shapes[void['id']]:.2f}"]
        labels.append("<br>".join(lines + ([f"false rate {rates[void['id']]:.2g}"] if rates else [])))
    vertices = np.concatenate([np.empty((0, 3)), *surfaces.vertices])
    return {
        "radii": (surfaces.voids["radius"] * scale.per_mpc).tolist(),
        "labels": labels,
        "vertexCounts": list(map(len, surfaces.vertices)),
        "triangleCounts": list(map(len, surfaces.triangles)),
        "vertices": _packed(np.rint((vertices / box).clip(-1, 1).T * 32767), "<i2"),
        "triangles": _packed(np.concatenate([np.empty((0, 3)), *surfaces.triangles]).T, "<u4"),
    }


def _density(run: Run, level: Level, scale: Scale) -> dict[str, Any]:
    """Make bytes [z, y, x] on a logarithmic scale, with 0 outside a mask."""
    low, high = _LOG_RANGE
    every = (slice(None, None, -(-level.cells // _SLICE_CELLS)),) * 3
    logarithm = np.log10(np.maximum(1 + run.map(level.number).delta[every], 10**low))
    shades = 1 + np.rint(254 * ((logarithm - low) / (high - low)).clip(0, 1))
    mask = run.shared_mask(level.number)
    shades *= 1 if mask is None else mask[every]
    block = (slice(0, level.cells),) * 3 if mask is None else bounding_part(mask.T, 0)[::-1]
    start = len(shades) // 2 if mask is None else int(mask[every].sum(axis=(0, 1)).argmax())
    return {
        "centres": (level.cell_centres[every[0]] * scale.per_mpc).tolist(),
        "density": _packed(shades.T, "u1"),
        "start": start,
        "isWhole": mask is None,
        "bounds": [
            [(end / level.cells - 0.5) * level.box * scale.per_mpc for end in (each.start, each.stop)] for each in block
        ],
    }


def trace_surfaces(run: Run, number: int, budget: int) -> Surfaces:
    """Trace the voids' surfaces, with at most `budget` triangles.

    A void that crosses a periodic face is drawn whole.
    """
    measure, ndimage = import_extra("skimage.measure", "view"), import_extra("scipy.ndimage", "view")
    level = run.level(number)
    step, dx = -(-level.cells // _MAX_CELLS), level.box / level.cells
    labels = np.array(run.map(number).labels[::step, ::step, ::step], order="F").T.ravel()
    side = -(-level.cells // step)
    ranked = np.argsort(-level.voids["radius"], kind="stable")
    rows = np.zeros(max(labels.max(), level.voids["id"].max(initial=0)) + 1, np.int32)
    rows[level.voids["id"]] = np.arange(1, len(ranked) + 1)
    groups = group(rows[labels], len(ranked) + 1)
    radii = level.voids["radius"] / (step * dx)
    # A rough ball of radius r cells has about 60 r^2 triangles.
    finest = next((r for r in (np.inf, 12, 8, 6, 4) if 60 * (np.minimum(radii, r) ** 2).sum() < budget), _COARSEST)

    shown, vertices, triangles = [], [], []
    for row in ranked:
        members = groups.members[groups.starts[row + 1] : groups.starts[row + 2]]
        cells = np.stack(np.unravel_index(members, (side,) * 3)[::-1], axis=1) * float(step)
        if run.periodic:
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
        height = 0.65 if width > step else 0.5  # coarser cells make a void larger, so its surface is drawn further in
        points, faces = measure.marching_cubes(block, min(height, 0.7 * block.max()))[:2]
        budget -= len(faces)
        if budget < 0:
            break
        shown.append(row)
        vertices.append((corner + points * width + 0.5) * dx - level.box / 2)
        triangles.append(faces)
    return Surfaces(level.voids[shown], vertices, triangles, thinned=step > 1 or finest < float(radii.max(initial=0)))
