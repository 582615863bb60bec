"""How far two runs agree."""

from typing import NamedTuple

import numpy as np

from ..model.catalogue import Map
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import AnyResults, as_results
from ..runtime import threads

_COLUMNS = [
    *((name, int) for name in ("level", "voids_a", "voids_b", "voids_matched")),
    *((name, float) for name in ("void_cells_shared", "void_cells_kept", "labels_identical")),
    *((f"{field}_{measure}", float) for field in ("delta", "divergence") for measure in ("rms", "max")),
]


class Matching(NamedTuple):
    pairs: list[tuple[int, int]]  # the IDs that go together
    matched: int  # of those, the pairs that share more than half of their joint cells
    shared: float  # of the cells that are void in either map, those that are void in both
    kept: float  # of the same cells, those that are in a pair's both voids


def compare(a: AnyResults, b: AnyResults) -> Array:
    """A row for each level of the same size in both. Voids are matched one to one, greatest overlap first.

    Differences in delta are relative to max(1, 1 + delta), and those in divergence to its standard deviation, in `b`.
    """
    a, b = as_results(a), as_results(b)
    common = [(first, second) for first in a.levels for second in b.levels if first.cells == second.cells]
    if not common or not np.isclose(a.level().box, b.level().box, rtol=1e-4):
        grids = (
            f"{out.name} has {[level.cells for level in out.levels]} cells in {out.level().box:g} Mpc" for out in (a, b)
        )
        raise AvismError(f"the runs have no grid in common: {' and '.join(grids)}")
    rows = []
    for first, second in common:
        ours, theirs = a.map(first.number), b.map(second.number)
        matching = match_voids(ours.labels, theirs.labels)
        counts = first.number, len(first.voids), len(second.voids), matching.matched
        rows.append(
            (
                *counts,
                matching.shared,
                matching.kept,
                np.mean(ours.labels == theirs.labels),
                *_differences(ours, theirs),
            )
        )
    return np.array(rows, _COLUMNS)


def match_voids(a: Array, b: Array) -> Matching:
    first, second, cells = _overlaps(a, b)
    sizes = np.bincount(first, cells), np.bincount(second, cells)
    both = (first > 0) & (second > 0)
    pairs: dict[int, int] = {}
    taken, kept, matched = set(), 0, 0
    for index in np.flatnonzero(both)[np.argsort(-cells[both], kind="stable")]:
        one, other = int(first[index]), int(second[index])
        if one not in pairs and other not in taken:
            pairs[one] = other
            taken.add(other)
            kept += cells[index]
            matched += 3 * cells[index] > sizes[0][one] + sizes[1][other]
    either = cells[(first > 0) | (second > 0)].sum()
    shares = (cells[both].sum() / either, kept / either) if either else (1.0, 1.0)
    return Matching(list(pairs.items()), int(matched), *map(float, shares))


def _overlaps(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Every pair of labels that share a cell, and how many they share."""
    parts = [
        np.unique(a.T[part].astype(np.int64) << 32 | b.T[part], return_counts=True) for part in threads.slabs(len(a))
    ]
    keys, which = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, np.bincount(which, np.concatenate([counts for _, counts in parts]))


def _differences(a: Map, b: Map) -> list[float]:
    errors = (
        np.abs(a.delta - b.delta) / np.maximum(1 + b.delta, 1),
        np.abs(a.divergence - b.divergence) / (b.divergence.std() or 1),
    )
    return [
        float(value) for error in errors for value in (np.sqrt(np.square(error).mean(dtype=np.float64)), error.max())
    ]
