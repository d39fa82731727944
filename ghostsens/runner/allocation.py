"""How to share work among samplers, so that the worst cell is as good as it can be.

An error falls as the root of the work. So from a sampler's work and errors so far, we know what it would
take for that sampler to bring any cell to any target. See "Where the time goes" in docs/pairs.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostsens.core.tolerances import TINY

_BISECTIONS = 30
_FINEST_TARGET = 1e-7  # of the largest slope; below the floor under all errors
_COARSEST_TARGET = 1e3
# A cell in doubt has no error to plan from. Its sampler gets this many times its work so far.
GROWTH_IN_DOUBT = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """Of one sampler. Arrays are [cell], for the cells that count."""

    spent: float  # its work so far, as a share of what is left of the budget
    errors: np.ndarray  # over the largest slope of each cell's observable; NaN where there is no number
    quantities: np.ndarray  # the index of each cell's observable
    is_ok: np.ndarray
    is_hopeless: np.ndarray  # more work would not give it an ok row
    is_young: bool = False  # it has so few samples that its rows may be in doubt for that alone


def growths(standings: Sequence[Standing], precision: float | None) -> np.ndarray:
    """[sampler]: the further work of each, as a multiple of its work so far.

    It reaches the precision at the least cost. If the budget does not last for that, it reaches the
    finest one that the budget allows.
    """
    spent = np.array([standing.spent for standing in standings])
    for_doubts = _for_doubts(standings)
    # Cells in doubt may stay so for ever, and must leave the others at least half.
    if any(standing.is_ok.any() for standing in standings):
        for_doubts *= min(1.0, 0.5 / max(for_doubts @ spent, TINY))

    def needed(target: float) -> np.ndarray:
        return _for_a_target(standings, target, for_doubts)

    fine = precision or _FINEST_TARGET
    if needed(fine) @ spent <= 1:
        return needed(fine)
    coarse = _COARSEST_TARGET
    for _ in range(_BISECTIONS):
        middle = np.sqrt(fine * coarse)
        if needed(middle) @ spent <= 1:
            coarse = middle
        else:
            fine = middle
    return needed(fine)


def _for_doubts(standings: Sequence[Standing]) -> np.ndarray:
    """A cell that no sampler has as ok goes to the one with the best rough number or, without any, to all."""
    in_doubt = ~np.any([standing.is_ok for standing in standings], axis=0)
    can_help = np.array([in_doubt & ~standing.is_hopeless for standing in standings])
    costs = np.array([standing.spent * standing.errors**2 for standing in standings])
    costs = np.where(can_help, np.nan_to_num(costs, nan=np.inf), np.inf)
    is_chosen = can_help & (costs == costs.min(axis=0))
    return GROWTH_IN_DOUBT * is_chosen.any(axis=1)


def _for_a_target(standings: Sequence[Standing], target: float, already: np.ndarray) -> np.ndarray:
    """Greedy: the dearest cell goes to its cheapest sampler, and all cells that this mends too are done."""
    spent = np.array([[max(standing.spent, TINY)] for standing in standings])
    errors = np.array([each.errors for each in standings])
    needed = (errors / target) ** 2 - 1
    is_ok = np.array([each.is_ok for each in standings])
    # A young sampler's rough errors may already show that it is going to beat one that is ok.
    may_catch_up = np.array([each.is_young & ~each.is_hopeless for each in standings]) & is_ok.any(axis=0)
    by_cell = np.select([is_ok, may_catch_up], [needed, np.maximum(needed, GROWTH_IN_DOUBT)], np.inf)
    by_cell[np.isnan(by_cell)] = np.inf
    by_cell = by_cell[:, np.isfinite(by_cell).any(axis=0)]  # [sampler, cell]: the growth that it would take
    growth = already.copy()
    for _ in range(by_cell.shape[1]):  # each turn provides for at least one cell
        further_costs = (by_cell - growth[:, None]) * spent
        cell = np.argmax(further_costs.min(axis=0))
        sampler = np.argmin(further_costs[:, cell])
        if further_costs[sampler, cell] <= 0:
            break
        growth[sampler] = by_cell[sampler, cell]
    return growth
