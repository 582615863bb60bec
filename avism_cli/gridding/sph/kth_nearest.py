"""The k-th smallest of a list of squared distances, in each lane, found by counting rather than by sorting."""

from typing import NamedTuple

import numpy as np

from ...model.grid import Array
from ...runtime.kernels.calling import WIDTH
from ...runtime.kernels.jit import helper
from ...runtime.kernels.operations import (
    Lanes,
    counted,
    load,
    maximum,
    minimum,
    multiply_add,
    root,
    some,
    spread,
    store,
    tally,
    trailing_zeros,
    where,
)

# A list is filtered a run of entries at a time: first a bit for each entry, and then the moves of the few that pass.
_RUN = 62


class _Bracket(NamedTuple):
    """The k-th distance is above `low` and at most `high`. The counts are of the distances up to each."""

    low: Lanes
    high: Lanes
    low_count: Lanes
    high_count: Lanes


@helper
def narrow(distances: Array, count: int, k: int, high: Lanes, least: np.float32, exact: bool, spare: Array) -> Lanes:
    """Lower `high` towards the k-th distance, but not below `least`; all the way if `exact`.

    A lane with fewer than k distances up to `high` keeps it.
    """
    inside, furthest, nearest = _extent(distances, count, high)
    bracket = _Bracket(spread(-1), furthest, spread(0), inside)
    enough = inside >= k
    for _ in range(3 if exact else 1):
        if some(enough & (bracket.high > least) & (bracket.high_count - bracket.low_count > 6 + k // 32)):
            bracket = _probe(distances, count, k, bracket, nearest, least)
    result = bracket.high
    if exact:
        top = where(enough & (result > least), result, -1)
        remaining = _extract(distances, count, bracket.low, top, spare)
        low = minimum(maximum(bracket.low, nearest), result)
        rest = _Bracket(where(top > 0, low, result), result, spread(0), bracket.high_count - bracket.low_count)
        result = _close_in(spare, remaining, k - bracket.low_count, rest)
    return where(enough, maximum(result, least), high)


@helper
def _extent(distances: Array, count: int, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """How many distances are at most `high`, the greatest of those, and the least of all."""
    inside, furthest, nearest = spread(0), spread(0), spread(np.inf)
    for i in range(count):
        distance2 = load(distances, i * WIDTH)
        inside = tally(inside, distance2 <= high)
        furthest = maximum(where(distance2 <= high, distance2, 0), furthest)
        nearest = minimum(distance2, nearest)
    return counted(inside), furthest, nearest


@helper
def _probe(distances: Array, count: int, k: int, bracket: _Bracket, nearest: Lanes, least: np.float32) -> _Bracket:
    """Count up to three values around the likely place of the k-th distance, and keep the tightest bracket."""
    low, span = maximum(bracket.low, nearest), maximum(bracket.high_count - bracket.low_count, 1)
    share = (k - bracket.low_count) / span
    share = where(bracket.low_count == 0, (share + 2 * root(share)) * (1 / 3), share)  # about share^(2/3), as in a ball
    doubt = 0.06 + 0.5 / root(span)
    a = maximum(multiply_add(maximum(share - doubt, 0.5 * share), bracket.high - low, low), least)
    b = maximum(multiply_add(minimum(share, 0.9), bracket.high - low, low), least)
    c = maximum(multiply_add(minimum(share + doubt, 0.97), bracket.high - low, low), least)
    up_to_a = up_to_b = up_to_c = spread(0)
    for i in range(count):
        distance2 = load(distances, i * WIDTH)
        up_to_a = tally(up_to_a, distance2 <= a)
        up_to_b = tally(up_to_b, distance2 <= b)
        up_to_c = tally(up_to_c, distance2 <= c)
    return _update(_update(_update(bracket, k, a, counted(up_to_a)), k, b, counted(up_to_b)), k, c, counted(up_to_c))


@helper
def _update(bracket: _Bracket, k: int, value: Lanes, count: Lanes) -> _Bracket:
    raises, lowers = (count < k) & (value > bracket.low), (count >= k) & (value < bracket.high)
    return _Bracket(
        where(raises, value, bracket.low),
        where(lowers, value, bracket.high),
        where(raises, count, bracket.low_count),
        where(lowers, count, bracket.high_count),
    )


@helper
def _extract(distances: Array, count: int, low: Lanes, high: Lanes, extracted: Array) -> int:
    """Copy the entries that are inside any lane's bracket, with infinity in the other lanes."""
    kept = 0
    for first in range(0, count, _RUN):
        chosen = 0
        for i in range(min(first + _RUN, count) - 1, first - 1, -1):
            distance2 = load(distances, i * WIDTH)
            chosen += chosen + some((distance2 > low) & (distance2 <= high))
        while chosen:
            distance2 = load(distances, (first + trailing_zeros(chosen)) * WIDTH)
            store(extracted, kept * WIDTH, where((distance2 > low) & (distance2 <= high), distance2, np.inf))
            kept, chosen = kept + 1, chosen & (chosen - 1)
    return kept


@helper
def _close_in(distances: Array, count: int, rank: Lanes, bracket: _Bracket) -> Lanes:
    """Each round moves an end of the bracket onto a distance, so this ends even among ties. Here `low` is inclusive."""
    low, high, low_count, high_count = bracket
    while some(low < high):
        share = minimum(maximum((rank - 0.5 - low_count) / (high_count - low_count), 0.15), 0.85)
        probe = multiply_add(share, high - low, low)
        probe = where(probe < high, probe, low)
        inside, last_inside, first_outside = spread(0), low, high
        for i in range(count):
            distance2 = load(distances, i * WIDTH)
            within = distance2 <= probe
            inside = tally(inside, within)
            last_inside = maximum(where(within, distance2, 0), last_inside)
            first_outside = minimum(where(within, np.inf, distance2), first_outside)
        inside = counted(inside)
        enough = inside >= rank
        high, high_count = where(enough, last_inside, high), where(enough, inside, high_count)
        low, low_count = where(enough, low, first_outside), where(enough, low_count, inside)
        low, high = where(inside == rank, high, low), where(inside == rank - 1, low, high)
    return high
