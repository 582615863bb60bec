"""Which voids are the same in two runs, in a run and a list, or throughout an ensemble.

Voids are matched one to one, the largest overlap first. The volume that two runs' voids share is counted in the cells
of the finer grid. The voids of a list are spheres, and their volume is sampled by even points.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array, Computed, Grid, Planes
from ..results.run import Run
from ..runtime import memory, threads
from ..sources.metadata import OF_FINISHED_BOX, contradicts
from ..sources.spec import TableSpec
from ..sources.tracers import even_points_in_box

_BALL_POINTS = 4096  # in the cube around a sphere

MIN_SHARED = 1 / 3  # of the union; two equal voids then have half of their volume in common


@dataclass(frozen=True)
class Voids:
    """One side of a comparison. The centres (n, 3) are in the box of the `run`. A list has the other side's run."""

    run: Run
    level: int
    ids: Array
    centres: Array
    radii: Array
    are_spheres: bool = False

    @classmethod
    def of(cls, run: Run, level: int | None) -> "Voids":
        voids = run.voids(level)
        return cls(run, run.level(level).number, voids["id"], geometric_centres(voids), voids["radius"])

    @property
    def grid(self) -> Grid:
        return self.run.grid(self.level)

    @property
    def volumes(self) -> Array:
        return 4 / 3 * np.pi * self.radii**3


class Pairs(NamedTuple):
    rows_a: Array
    rows_b: Array
    shared: Array  # the common volume over that of the union
    offsets: Array  # (n, 3), from a's centre to b's


def match(a: Voids, b: Voids) -> Pairs:
    """Match the voids. The pairs are in the order of a's rows."""
    shift = shift_between(a.run, b.run)
    if b.are_spheres or (not a.are_spheres and b.grid.spacing < a.grid.spacing):
        rows_b, rows_a, common, shared = _common_volumes(b, a, -shift)
    else:
        rows_a, rows_b, common, shared = _common_volumes(a, b, shift)
    by_rows = np.lexsort((rows_b, rows_a))
    taken = by_rows[one_to_one(rows_a[by_rows], rows_b[by_rows], common[by_rows])]
    taken = taken[np.argsort(rows_a[taken])]
    offsets = b.centres[rows_b[taken]] - shift - a.centres[rows_a[taken]]
    return Pairs(rows_a[taken], rows_b[taken], shared[taken], (a.grid if a.grid.periodic else b.grid).wrapped(offsets))


def one_to_one(first: Array, second: Array, sizes: Array) -> Array:
    """Choose among pairs from the largest size down, so that no member is taken twice. Give their indices."""
    taken, taken_first, taken_second = [], set(), set()
    for index in np.argsort(-sizes, kind="stable"):
        if first[index] not in taken_first and second[index] not in taken_second:
            taken.append(index)
            taken_first.add(first[index])
            taken_second.add(second[index])
    return np.array(taken, int)


def shift_between(a: Run, b: Run) -> Array:
    """Give what must be added to a position in a's box to get the same place in b's."""
    is_same_box = not contradicts(a.box, b.box, OF_FINISHED_BOX)
    origins = [run.origin and run.origin.of_table for run in (a, b)]
    on_sky = [origin is not None and origin.is_on_sky for origin in origins]
    if a.periodic and b.periodic and not is_same_box:
        raise AvismError(f"{a.name} has a box of {a.box:g} Mpc, but {b.name} of {b.box:g}; compare runs of one place")
    one, other = origins
    is_aligned = not (one and other) or (not any(on_sky) and are_aligned(one, other, a.grid()))
    if not any(origins) or (is_same_box and is_aligned):
        return np.zeros(3)
    if a.sky_origin and b.sky_origin:
        one, other = a.sky_origin, b.sky_origin
        if (one.cosmology, one.dark_energy) != (other.cosmology, other.dark_energy):
            raise AvismError(
                f"{a.name} and {b.name} have different cosmologies, and so distances; convert both with one"
            )
        return np.subtract(other.offset, one.offset)
    if any(on_sky):
        raise AvismError(f"only one of {a.name} and {b.name} is a survey; export the other's voids with RA, Dec and z")
    # The coordinates of a snapshot or a grid run from 0 to L.
    first, second = (
        origin.offset if origin else (-run.box / 2,) * 3 for origin, run in zip(origins, (a, b), strict=True)
    )
    return np.subtract(second, first)


def are_aligned(one: TableSpec, other: TableSpec, grid: Grid) -> bool:
    """Say whether two boxes of one size are the same place. A table from 0 to L and a centred one fill the same box."""
    close = partial(np.allclose, rtol=0, atol=0.01 * grid.spacing)
    is_whole_box = [
        not each.is_on_sky and (close(each.offset, 0) or close(each.offset, -grid.box / 2)) for each in (one, other)
    ]
    return close(one.offset, other.offset) or all(is_whole_box)


def on_grid(voids: Voids, grid: Grid, shift: Array) -> Planes:
    """Give the labels at the centres of another grid's cells. `shift` leads from that grid's box to the voids' own."""
    labels, own = voids.run.label_planes(voids.level), voids.grid
    if (own.cells, own.box) == (grid.cells, grid.box) and not shift.any():
        return labels
    places = grid.centres + shift[:, None]
    (x, y, z), inside = own.cell(places), (np.abs(places) <= own.box / 2) | own.periodic

    def resampled(part: slice) -> Array:
        planes = np.array([labels[plane : plane + 1][0][np.ix_(y, x)] for plane in z[part]])
        return planes * (inside[2, part, None, None] & inside[1, :, None] & inside[0])

    return Computed(grid.cells, resampled)


def rows_of(ids: Array, listed: Array) -> Array:
    """Give the row of each ID among those that are listed, or -1."""
    rows = np.full(max(ids.max(initial=0), listed.max(initial=0)) + 1, -1)
    rows[listed] = np.arange(len(listed))
    return rows[ids]


def _common_volumes(fine: Voids, other: Voids, shift: Array) -> tuple[Array, Array, Array, Array]:
    """List the rows of the voids that overlap, their common volume, and its share of their union."""
    sizes, other_sizes = fine.volumes, other.volumes
    if fine.are_spheres:
        rows, labels, volumes = _in_spheres(fine, other)
        other_rows = rows_of(labels, other.ids)
    else:
        own, labels, cells = overlaps(fine.run.label_planes(fine.level), on_grid(other, fine.grid, shift))
        rows = rows_of(own, fine.ids)
        other_rows = rows_of(labels, other.ids)
        volumes = cells * fine.grid.spacing**3
        sizes = np.bincount(rows + 1, volumes, len(sizes) + 1)[1:]
        if (other.grid.periodic and fine.grid.periodic) or (other.grid.box == fine.grid.box and not shift.any()):
            other_sizes = np.bincount(other_rows + 1, volumes, len(other_sizes) + 1)[1:]  # since all were counted
    both = (rows >= 0) & (other_rows >= 0)
    rows, other_rows, volumes = rows[both], other_rows[both], volumes[both]
    return rows, other_rows, volumes, (volumes / (sizes[rows] + other_sizes[other_rows] - volumes)).clip(max=1)


def _in_spheres(spheres: Voids, voids: Voids) -> tuple[Array, Array, Array]:
    """List each sphere's row with each label in it, and the volume of that label there."""
    ball = even_points_in_box(_BALL_POINTS, 2.0)
    ball = ball[:, np.linalg.norm(ball, axis=0) < 1]
    keys, counts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for part in threads.spans(len(spheres.radii), 256):
        points = spheres.centres[part].T[:, :, None] + spheres.radii[part, None] * ball[:, None]
        labels = voids.run.labels_at(points.reshape(3, -1), voids.level)
        found = np.unique(np.arange(part.start, part.stop).repeat(ball.shape[1]) << 32 | labels, return_counts=True)
        keys.append(found[0])
        counts.append(found[1])
    rows, labels = np.divmod(np.concatenate(keys), 2**32)
    return rows, labels, np.concatenate(counts) / ball.shape[1] * spheres.volumes[rows]


def overlaps(a: Planes, b: Planes) -> tuple[Array, Array, Array]:
    """List every pair of labels [z, y, x] that share a cell, and how many they share."""

    def count(part: slice) -> tuple[Array, Array]:
        one, other = a[part].ravel(), b[part].ravel()
        starts = np.flatnonzero(np.append(True, (one[1:] != one[:-1]) | (other[1:] != other[:-1])))
        keys, which = np.unique(one[starts].astype(np.int64) << 32 | other[starts], return_inverse=True)
        return keys, np.bincount(which, np.diff(starts, append=len(one)))

    parts = threads.each(count, threads.slabs(len(a)))
    keys, which = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, np.bincount(which, np.concatenate([counts for _, counts in parts]))


class Recurrence:
    """The sums over the realisations so far, for each void of the reference and on request for each of its cells."""

    def __init__(self, reference: Voids, with_cells: bool) -> None:
        self._reference, self.realisations = reference, 0
        self._matches = np.zeros(len(reference.ids), int)
        # Of the differences from the reference in x, y, z and the radius, and of their squares.
        self._sums, self._squares = np.zeros((2, len(reference.ids), 4))
        if with_cells:
            memory.require(4 * reference.grid.cells**3, "the map of the probability", "take a coarser reference")
        self._in_voids = np.zeros(reference.grid.shape, np.uint32) if with_cells else None

    def add(self, other: Voids) -> None:
        reference = self._reference
        pairs = match(self._reference, other)
        in_voids = self._in_voids
        good = pairs.shared > MIN_SHARED
        rows = pairs.rows_a[good]
        differences = np.column_stack([pairs.offsets[good], other.radii[pairs.rows_b[good]] - reference.radii[rows]])
        self.realisations += 1
        self._matches[rows] += 1
        self._sums[rows] += differences
        self._squares[rows] += differences**2
        if in_voids is not None:
            labels = on_grid(other, reference.grid, shift_between(reference.run, other.run))
            threads.each(
                lambda part: np.add(in_voids[part], labels[part] > 0, in_voids[part]), threads.slabs(len(labels))
            )

    def columns(self) -> dict[str, Array]:
        """Give the result for each void, in Mpc. A scatter is NaN with fewer than two matches."""
        count = np.where(self._matches > 1, self._matches, np.nan)[:, None]
        variances = ((self._squares - self._sums**2 / count) / (count - 1)).clip(0)
        return {
            "id": self._reference.ids,
            **dict(zip("xyz", self._reference.grid.wrapped(self._reference.centres).T, strict=True)),
            "radius": self._reference.radii,
            "recurrence": self._matches / self.realisations,
            "centre_scatter": np.sqrt(variances[:, :3].sum(axis=1)),
            "radius_scatter": np.sqrt(variances[:, 3]),
        }

    def probability(self) -> Planes:
        in_voids = self._in_voids
        assert in_voids is not None
        return Computed(len(in_voids), lambda part: (in_voids[part] / self.realisations).astype(np.float32))
