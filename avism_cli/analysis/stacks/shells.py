"""The radial bins of a stack: equal shells up to a reach, or shells between given edges."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...outputs.results import FinishedRun
from ..catalogue.statistics import require_bins
from ..scale import Scale


@dataclass(frozen=True)
class Shells:
    """Edges and middles are in void radii, or in the user's unit."""

    edges: Array
    middles: Array
    reaches: Array  # of each void, in Mpc
    shares: Array  # the edges of the shells that are counted, from 0 to 1; there are none for equal shells
    shown: slice  # of those shells; one is counted inside a first edge above 0, for the enclosed values

    @property
    def count(self) -> int:
        return len(self.shares if len(self.shares) else self.edges) - 1

    @classmethod
    def of(
        cls, results: FinishedRun, shells: int | Sequence[float], reach: float | None, radii: Array, unit: Scale | None
    ) -> "Shells":
        """Without a `unit`, lengths are in void radii."""
        edges = np.asarray(shells, float) if np.ndim(shells) else None
        require_bins(cast(int, shells) if edges is None else len(edges) - 1)
        if edges is not None:
            if edges.ndim > 1 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()) or reach not in (None, edges[-1]):
                raise AvismError(
                    f"the edges of {Option('shells')} must rise from 0 or more, and need no {Option('reach')}"
                )
            reach = float(edges[-1])
        if len(radii) == 0:
            raise AvismError(f"{results.name}: there is no void to correlate; loosen the cuts, if there are any")
        if reach is None:
            reach = 3 * float(np.median(radii)) * unit.per_mpc if unit else 3.0
        reaches = np.full(len(radii), reach / unit.per_mpc) if unit else reach * radii
        if not 0 < np.median(reaches) <= 2 * results.level().box:
            raise AvismError(
                f"a reach of {reach:g} is not within twice the box; it is in void radii unless {Option('absolute')} "
                "is given"
            )
        if edges is None:
            count = cast(int, shells)
            return cls(
                np.linspace(0, reach, count + 1),
                (np.arange(count) + 0.5) * reach / count,
                reaches,
                np.empty(0),
                slice(None),
            )
        return cls(
            edges, (edges[1:] + edges[:-1]) / 2, reaches, np.union1d(0, edges / reach), slice(int(edges[0] > 0), None)
        )
