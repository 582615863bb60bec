"""Fields from a mesh: block means below level 0, and MASCLET's refined patches above it.

The cells of an adaptive mesh are shared among those of a uniform grid by their common volume. Mass and momentum are
conserved exactly. One thread adds the cells in their order, so the sums are reproducible.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.grid import Array, Grid, Planes, refine
from ..model.inputs import Mesh
from ..runtime import threads
from ..runtime.kernels.jit import helper, kernel
from ..runtime.kernels.operations import fused
from .divergence import divergence

Pair = tuple[Array | None, Array | None]  # density and divergence, where the mesh has what they need


def on_grid(mesh: Mesh, patches: Sequence[list[Mesh]], grid: Grid, mask: Array | None = None) -> Pair:
    """The mesh's fields in new arrays, or in its own where the grid is its own. `mask` is that of `divergence`."""
    cells = len(mesh.density if mesh.density is not None else (mesh.velocity or [])[0])
    base = Grid(cells, grid.box, grid.periodic)
    if grid.cells > cells:
        return _refined(mesh, patches, base, grid)
    density, given = (
        None if each is None else threads.whole(_block_means(each, base, grid), np.float32)
        for each in (mesh.density, mesh.divergence)
    )
    if mesh.velocity is None:
        return density, given
    return density, divergence([_block_means(v, base, grid) for v in mesh.velocity], grid, mask)


def _block_means(field: Planes, fine: Grid, coarse: Grid) -> Planes:
    return field if fine.cells == coarse.cells else _BlockMeans(field, fine, coarse)


@dataclass(frozen=True)
class _BlockMeans:
    field: Planes
    fine: Grid
    coarse: Grid

    def __len__(self) -> int:
        return self.coarse.cells

    def __getitem__(self, planes: slice) -> Array:
        first, end, _ = planes.indices(len(self))
        fine = self.fine.dx
        coarse = self.coarse.dx
        means = np.zeros((end - first, len(self), len(self)), np.float32)
        factor = self.fine.cells // len(self)
        for z in range(first * factor, end * factor):
            _add_blocks(
                self.field[z : z + 1][0], (fine * fine * fine) / (coarse * coarse * coarse), means[z // factor - first]
            )
        return means


@kernel
def _add_blocks(plane: Array, weight: np.float32, means: Array) -> None:
    """The match with avism.x depends on adding in the input's storage order, and rounding each sum but no product."""
    factor = len(plane) // len(means)
    for y in range(len(plane)):
        row, target = plane[y], means[y // factor]
        for within in range(factor):
            for x in range(len(target)):
                target[x] = fused(row[np.uint64(x * factor + within)], weight, target[x])


def _refined(mesh: Mesh, patches: Sequence[list[Mesh]], base: Grid, grid: Grid) -> Pair:
    density, dx = None if mesh.density is None else mesh.density[:], base.dx
    flow = None if mesh.velocity is None else np.pad(_inner_divergence(mesh.velocity, dx), 1, "edge")
    for level in range((grid.cells // base.cells).bit_length() - 1):
        here, dx = patches[level] if level < len(patches) else [], dx / np.float32(2)
        if density is not None:
            density = _overlay(refine(density, 2), [(p.corner, p.density[:]) for p in here if p.density is not None])
        if flow is not None:
            flow = refine(flow, 2)
            flow = _overlay(
                flow, [(p.corner, _patch_divergence(p.velocity, p.corner, dx, flow)) for p in here if p.velocity]
            )
    return density, flow


def _inner_divergence(velocity: Sequence[Planes], dx: np.float32) -> Array:
    """Central differences, for all but a block's outermost cells."""
    vx, vy, vz = (component[:] for component in velocity)
    inner = slice(1, -1)
    along_x = vx[inner, inner, 2:] - vx[inner, inner, :-2]
    along_y = vy[inner, 2:, inner] - vy[inner, :-2, inner]
    along_z = vz[2:, inner, inner] - vz[:-2, inner, inner]
    return (along_x + along_y + along_z) / (2 * dx)


def _patch_divergence(velocity: Sequence[Planes], corner: tuple[int, int, int], dx: np.float32, parent: Array) -> Array:
    """The parent level's value in the outermost layer, the patch's own inside, and their mean in the layer between."""
    result = parent[_cells(corner, velocity[0][:])].copy()
    own, inner = _inner_divergence(velocity, dx), (slice(1, -1),) * 3
    result[inner] = (result[inner] + own) / 2
    result[inner][inner] = own[inner]
    return result


def _overlay(field: Array, blocks: list[tuple[tuple[int, int, int], Array]]) -> Array:
    """Replace, in place, each cell that some blocks cover by their mean."""
    covers = np.zeros(field.shape, np.uint16)
    for corner, values in blocks:
        cells = _cells(corner, values)
        field[cells] = np.where(covers[cells], field[cells] + values, values)
        covers[cells] += 1
    return np.divide(field, covers, out=field, where=covers > 1)


def _cells(corner: tuple[int, int, int], block: Array) -> tuple[slice, ...]:
    return tuple(slice(start, start + size) for start, size in zip(corner, block.shape, strict=True))


def add_cells(sums: Array, centres: Array, widths: Array, amounts: Array) -> None:
    """Add `amounts` (quantities, n) to `sums` [quantity, z, y, x].

    The cubic cells have `centres` (3, n) and `widths` (n,), in a box that runs from 0 to 1.
    """
    cells = sums.shape[1]
    corners = np.ascontiguousarray((centres - widths / 2) * cells)
    _add_cells(sums, corners, np.ascontiguousarray(widths * cells), np.ascontiguousarray(amounts))


@helper
def _share(low: float, width: float, cell: int) -> float:
    return max(min(low + width, cell + 1.0) - max(low, float(cell)), 0.0) / width


@kernel
def _add_cells(sums: Array, corners: Array, widths: Array, amounts: Array) -> None:
    """Corners and widths are in units of the grid's cells."""
    cells = sums.shape[1]
    for index in range(len(widths)):
        x, y, z, width = corners[0, index], corners[1, index], corners[2, index], widths[index]
        for k in range(math.floor(z), math.ceil(z + width)):
            for j in range(math.floor(y), math.ceil(y + width)):
                across = _share(z, width, k) * _share(y, width, j)
                for i in range(math.floor(x), math.ceil(x + width)):
                    share = across * _share(x, width, i)
                    for quantity in range(len(amounts)):
                        sums[quantity, k % cells, j % cells, i % cells] += share * amounts[quantity, index]
