"""The graph kernel's handling of flowing rates, which vary continuously with time.

The next firing comes when the integral of the total propensity reaches an exponential random number, the
hazard. That integral is taken piece by piece. Throughout, `steady` is the total of the propensities that do
not flow, and an entry is a row of `KernelTables.flowing`.
"""

import numpy as np

from ghostsens.engines.native.graph_arrays import CLOCK, FORMULA, NEXT_STEP, NOW, SLOT, KernelTables, Scratch
from ghostsens.engines.native.graph_rates import compiled, evaluate, inlined, spliced
from ghostsens.model.timing.stepping import JUST_AFTER

_TOLERANCE = 1e-10  # of an integral of propensities, and so in firings
_MOST_NEWTON_STEPS = 100  # enough for bisection alone to use up the digits of a double
# A piece that is much shorter than these shares of the time would be lost in its rounding.
_LEAST_TRIED = 1e-15
_LEAST_HALVED = 1e-14
_LEAST_HALVED_AT_ZERO = 1e-300  # ends the halving where the time is 0

_FIRST = np.int64(0)  # the first entry; for a plain 0, numba would compile `_area` a second time

# The five-point Lobatto rule on [-1, 1], as (node, weight).
_LOBATTO = (
    (-1.0, 0.1),
    (-((3 / 7) ** 0.5), 49 / 90),
    (0.0, 32 / 45),
    ((3 / 7) ** 0.5, 49 / 90),
    (1.0, 0.1),
)


@inlined
def within_stretch(moment: np.ndarray, time: float) -> float:
    """The time, kept between two steps in time, so that no jump is seen early."""
    return max(moment[CLOCK], min(time, moment[NEXT_STEP] * (1 - JUST_AFTER)))


@compiled
def _flowing_rate(tables: KernelTables, work: Scratch, entry: int, time: float) -> float:
    return evaluate(tables, work, tables.flowing[entry, FORMULA], within_stretch(work.moment, time))


@compiled
def total_at(tables: KernelTables, work: Scratch, steady: float, time: float) -> float:
    """The total of all propensities."""
    total = steady
    for entry in range(tables.flowing_channels):
        total += _flowing_rate(tables, work, entry, time)
    return total


@compiled
def _area(tables: KernelTables, work: Scratch, first: int, end: int, low: float, high: float) -> float:
    """The integral from `low` to `high` of the entries from `first` up to `end` together."""
    middle = (low + high) / 2
    half = (high - low) / 2
    total = 0.0
    for node, weight in _LOBATTO:
        for entry in range(first, end):
            total += weight * _flowing_rate(tables, work, entry, middle + half * node)
    return total * half


@spliced
def _accurate_piece(
    tables: KernelTables, work: Scratch, now: float, length: float, stop: float
) -> tuple[float, float]:
    """Halves a piece until the integrals of the flowing propensities over it and over its halves agree.

    Returns the length and the integral, which ends at `stop` if that comes first. NaN ends the halving.
    """
    channels = tables.flowing_channels
    while True:
        end = min(now + length, stop)
        middle = (now + end) / 2
        area = _area(tables, work, _FIRST, channels, now, middle)
        area += _area(tables, work, _FIRST, channels, middle, end)
        error = abs(area - _area(tables, work, _FIRST, channels, now, end))
        if not error > _TOLERANCE or length < _LEAST_HALVED * now + _LEAST_HALVED_AT_ZERO:
            return length, area
        length /= 2


@spliced
def _firing_time(
    tables: KernelTables, work: Scratch, steady: float, hazard: float, now: float, end: float, gained: float
) -> float:
    """The time at which the hazard is reached, in a piece from `now` to `end` whose integral is `gained`.

    This is Newton's method, kept inside a bracket.
    """
    low = now
    high = end
    time = now + (end - now) * hazard / gained
    for _ in range(_MOST_NEWTON_STEPS):
        area = _area(tables, work, _FIRST, tables.flowing_channels, now, time)
        excess = area + steady * (time - now) - hazard
        if abs(excess) < _TOLERANCE:
            break
        if excess > 0:
            high = time
        else:
            low = time
        newton = time - excess / total_at(tables, work, steady, time)
        time = newton if low < newton < high else (low + high) / 2
    return time


@compiled
def flow(
    tables: KernelTables, work: Scratch, steady: float, hazard: float, stop: float, longest_piece: float
) -> tuple[float, bool]:
    """Goes on until the hazard is reached, or to `stop`, and integrates all flowing slots on the way.

    Returns the time, and whether a firing is due. The time is NaN if a propensity was not finite.
    """
    now = work.moment[NOW]
    length = longest_piece
    due = False
    while now < stop and not due:
        # At the present total, twice the time to the firing is likely to be far enough.
        far_enough = 2 * hazard / total_at(tables, work, steady, now) + _LEAST_TRIED * now
        length, gained = _accurate_piece(tables, work, now, min(2 * length, longest_piece, far_enough), stop)
        end = min(now + length, stop)
        gained += steady * (end - now)
        if not gained < np.inf:
            return np.nan, False
        if gained >= hazard:
            due = True
            end = _firing_time(tables, work, steady, hazard, now, end, gained)
        for entry in range(len(tables.flowing)):
            work.integral[tables.flowing[entry, SLOT]] += _area(tables, work, entry, entry + 1, now, end)
        now = end
        hazard -= gained
    return now, due
