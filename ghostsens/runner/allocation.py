"""How to share work among samplers, so that each observable is nearly as good as it can be.

An error falls as the root of the work. So from a sampler's work and errors so far, we know what it would
take for that sampler to bring any cell to any target. See "Where the time goes" in docs/pairs.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.core.tolerances import TINY

_BISECTIONS = 30
_FINEST_TARGET = 1e-7  # of the largest slope; below the floor under all errors
_GOOD_ERROR = 0.01  # an observable that is better than this leaves the work to those that are worse
_MOST_OVER_THE_BEST = 1e3  # times the error that an observable could have with all of the budget
# A cell in doubt has no error to plan from. Its sampler gets this many times its work so far.
GROWTH_IN_DOUBT = 2.0
_SHARES_FOR_DOUBTS = (0.1, 0.5)  # the least and the most


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """Of one sampler. Arrays are [cell], for the cells that count."""

    spent: float  # its work so far, as a share of what is left of the budget
    errors: np.ndarray  # over the largest slope of each cell's observable; NaN where there is no number
    quantities: np.ndarray  # the index of each cell's observable
    is_ok: np.ndarray
    is_hopeless: np.ndarray  # more work would not give it an ok row
    is_young: bool = False  # it has so few samples that its rows may be in doubt for that alone
    outliers: np.ndarray | float = 0.0  # the part of the errors that falls as the work, and not as its root

    def errors_after(self, growth: float) -> np.ndarray:
        factor = 1 + growth
        return np.sqrt(self._variances / factor + (self.outliers / factor) ** 2)

    @property
    def errors_at_best(self) -> np.ndarray:
        """With all of the budget."""
        return self.errors_after(1 / max(self.spent, TINY))

    def growths_for(self, targets: np.ndarray) -> np.ndarray:
        """The reverse of `errors_after`."""
        by_the_noise = self._variances / targets**2
        return (by_the_noise + np.hypot(by_the_noise, 2 * self.outliers / targets)) / 2 - 1

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.maximum(self.errors**2 - self.outliers**2, 0)


def growths(standings: Sequence[Standing], precision: float | None) -> np.ndarray:
    """[sampler]: the further work of each, as a multiple of its work so far.

    It reaches the precision at the least cost. If the budget does not last for that, every observable misses
    the best that it could get by the same factor. So one that is hopeless does not take all from the others.
    """
    spent = np.array([standing.spent for standing in standings])
    for_doubts = _for_doubts(standings)
    if any(standing.is_ok.any() for standing in standings):
        for_doubts *= min(1.0, _share_for_doubts(standings) / max(for_doubts @ spent, TINY))

    finest = precision or _FINEST_TARGET
    best = np.maximum(_best_errors(standings), finest)
    best = np.maximum(best, min(best.max(initial=0), _GOOD_ERROR))

    def needed(over_the_best: float) -> np.ndarray:
        return _for_targets(standings, np.maximum(over_the_best * best, finest), for_doubts)

    for_the_precision = needed(0)
    if for_the_precision @ spent <= 1:
        return for_the_precision
    fine, coarse = 1 / _MOST_OVER_THE_BEST, _MOST_OVER_THE_BEST
    for _ in range(_BISECTIONS):
        middle = np.sqrt(fine * coarse)
        if needed(middle) @ spent <= 1:
            coarse = middle
        else:
            fine = middle
    return needed(fine)


def _best_errors(standings: Sequence[Standing]) -> np.ndarray:
    """[cell]: the worst among the ok cells of its observable, if each could have all of the budget."""
    by_sampler = [np.where(each.is_ok, each.errors_at_best, np.nan) for each in standings]
    quantities = standings[0].quantities
    by_quantity = np.zeros(quantities.max(initial=0) + 1)
    np.fmax.at(by_quantity, quantities, np.fmin.reduce(by_sampler))
    return by_quantity[quantities]


def _share_for_doubts(standings: Sequence[Standing]) -> float:
    """Of the budget, as that of the observables with a cell in doubt. Those may stay so for ever."""
    quantities = standings[0].quantities
    in_doubt = ~np.any([standing.is_ok for standing in standings], axis=0)
    share = len(np.unique(quantities[in_doubt])) / len(np.unique(quantities))
    return float(np.clip(share, *_SHARES_FOR_DOUBTS))


def _for_doubts(standings: Sequence[Standing]) -> np.ndarray:
    """A cell that no sampler has as ok goes to the one with the best rough number or, without any, to all."""
    in_doubt = ~np.any([standing.is_ok for standing in standings], axis=0)
    can_help = np.array([in_doubt & ~standing.is_hopeless for standing in standings])
    costs = np.array([standing.errors_at_best for standing in standings])
    costs = np.where(can_help, np.nan_to_num(costs, nan=np.inf), np.inf)
    is_chosen = can_help & (costs == costs.min(axis=0))
    return GROWTH_IN_DOUBT * is_chosen.any(axis=1)


def _for_targets(standings: Sequence[Standing], targets: np.ndarray, already: np.ndarray) -> np.ndarray:
    """Greedy: the dearest cell goes to its cheapest sampler, and all cells that this mends too are done."""
    spent = np.array([[max(standing.spent, TINY)] for standing in standings])
    needed = np.array([each.growths_for(targets) for each in standings])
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
