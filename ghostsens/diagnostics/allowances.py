"""What a run has not seen, and what that could add to an estimate.

An error bar from the scatter of samples knows nothing of states and firings that no sample had. Each kind
gets an allowance that goes into the error. See "Errors" in docs/method.md, and "What keeps it honest" in
docs/control-variate.md. All sums here are the replicates of a tally.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, rows_in_doubt
from ghostsens.core.tolerances import HUGE
from ghostsens.diagnostics.checks import FEWEST_FIRINGS, MISSED_SAMPLES, CheckSums
from ghostsens.diagnostics.jackknife import TOTAL, Noisy
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.study.scores import PathWeights

# States with fewer expected visits than this are missed by most of some merged jobs too.
_HARDLY_ANY_VISITS = 0.2
# The log of the chance p of a departure changes by up to about 2 ln p for each ln k. Those that matter have
# a chance of about one in a job, which is some tens of thousands.
WEIGHT_OF_A_DEPARTURE = 20.0
# A rare state is some firings away from the bulk, and each adds to the weight of the paths that reach it.
_FIRINGS_TO_A_RARE_STATE = 2.0
# A false alarm only adds an allowance of about the noise, so firings are called unaccounted for readily.
_ALLOWANCE_LEVEL = 1e-2
_BOUND_MARGIN = 3  # a control variate is only a fit

# Shares of an observable's largest slope, or of its mean.
_NEGLIGIBLE_REACTION = 0.01  # a fifth of the default precision
_TOLERATED_OUTLIERS = 0.1
_TOLERATED_IN_THE_MEAN = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits:
    """Visits to the tail states of a distribution, and what each adds to the sum of a residual."""

    rates: np.ndarray  # [state]: how many there are in a unit of work, which is a run or a row
    effects: np.ndarray  # [state, time, function]
    flux: np.ndarray  # [channel]: the firings in those states, in a unit of work

    @classmethod
    def during(cls, stretches: Sequence[tuple["Visits", float]], total: float) -> "Visits":
        """The visits of a whole run, with their effects on the mean of the residual.

        Each stretch of the run has its own control variate, and comes with its part of the `total` work.
        """
        return cls(
            rates=np.concatenate([visits.rates * work for visits, work in stretches]),
            effects=np.concatenate([visits.effects for visits, _ in stretches]) / total,
            flux=np.sum([visits.flux * work for visits, work in stretches], axis=0),
        )

    def in_a_job(self, work: float) -> "Visits":
        return Visits.during([(self, work)], work)

    def ledger(self, quantities: Quantities, means: np.ndarray) -> dict[Term, np.ndarray]:
        """What those of a whole job may add to the means of the quantities."""
        effects = quantities.changes(self.effects[..., None], means)
        missed, unseen = missed_effects(self.rates, effects, (MISSED_SAMPLES, _HARDLY_ANY_VISITS))
        with np.errstate(all="ignore"):
            return {
                Term.RARE_STATES: np.sqrt(np.maximum(missed**2 - unseen**2, 0)),
                Term.UNSEEN_STATES: unseen,
            }


def weighted(terms: dict[Term, np.ndarray], weight: np.ndarray | float) -> dict[Term, np.ndarray]:
    """From what some paths add to a mean, and their weight, to what they add to a slope."""
    with np.errstate(all="ignore"):
        return {term: size * weight for term, size in terms.items()}


def with_departures(
    mean: Noisy,
    slope: Noisy,
    departures: Visits | None,
    work: float,
    quantities: Quantities,
    means: np.ndarray,
) -> tuple[Noisy, Noisy]:
    """With room for those that so much work may have missed. `means` are those of the functions."""
    if departures is None:
        return mean, slope
    terms = departures.in_a_job(work).ledger(quantities, means)
    return mean.allowing_for(terms), slope.allowing_for(weighted(terms, WEIGHT_OF_A_DEPARTURE))


def missed_effect(expected: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The sum of the effects of the few most telling visits that a run should have made.

    `expected` is the number of visits to each state, and `effects` has the states on its first axis.
    Where the residual is well sampled, this is far below its noise. Where it sits in states that the run
    is too short to meet, this is all of it.
    """
    return missed_effects(expected, effects, [MISSED_SAMPLES])[0]


def missed_effects(expected: np.ndarray, effects: np.ndarray, visits: Sequence[float]) -> list[np.ndarray]:
    """The same for each of some numbers of visits."""
    sizes = np.abs(np.nan_to_num(effects, nan=0.0, posinf=HUGE, neginf=HUGE))
    largest_first = np.argsort(-sizes, axis=0)
    sizes = np.take_along_axis(sizes, largest_first, axis=0)
    visits_so_far = np.cumsum(expected[largest_first], axis=0)
    return [
        (np.diff(np.minimum(visits_so_far, most), axis=0, prepend=0) * sizes).sum(axis=0) for most in visits
    ]


def square_per_firing(weights: PathWeights, sums: CheckSums) -> np.ndarray:
    """[parameter]: what one firing of its reactions adds to the variance of its weight."""
    return sums.scatter[TOTAL, -1] / np.maximum(sums.known_firings[TOTAL] @ weights.uses, 1)


def rare_path_weight(weights: PathWeights, sums: CheckSums, variance: np.ndarray) -> np.ndarray:
    """The size of the weight of a path into a rare state, given the `variance` of all, [..., parameter]."""
    return np.sqrt(variance + _FIRINGS_TO_A_RARE_STATE**2 * square_per_firing(weights, sums))


def missed_covariance(
    sums: CheckSums, variance: Noisy, weight_variance: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """What the plain covariance may have missed, in standard errors of the function's mean.

    A function that is rarely away from its mean, and a weight that rarely jumps, can each be well sampled
    while both at once are not. Those few coincidences carry all of the covariance.

    Args:
        variance: Of each function, [time, function].
        weight_variance: Of each weight; it broadcasts to the result.
        samples: [function]: how many independent ones there are.

    Returns:
        [time, function, parameter]
    """
    scatter = Noisy.of(sums.scatter)
    with np.errstate(all="ignore"):
        # A sum of squares with a relative error e rests on about 1/e^2 samples.
        telling_for_function = (variance.value / variance.stderr)[..., None] ** 2
        telling_for_weight = (scatter.value / scatter.stderr)[:, None] ** 2
        coincidences = telling_for_function * telling_for_weight / samples[:, None]
        coincidences = np.maximum(np.nan_to_num(coincidences, nan=np.inf), 1)
        return MISSED_SAMPLES * np.sqrt(weight_variance / coincidences)


def overdue_firings(sums: CheckSums, visits: Visits | None = None) -> np.ndarray:
    """For each channel that hardly fired, by how many firings it is behind its propensity."""
    due = sums.flux[TOTAL]
    if visits is not None:
        due = np.where(due > 0, due, np.minimum(visits.flux, FEWEST_FIRINGS))
    fired = sums.known_firings[TOTAL]
    return np.where(fired < FEWEST_FIRINGS, np.maximum(due - fired, 0), 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Unseen:
    """What a control variate tells of the states and firings that a run has missed."""

    visits: Visits  # to rare states, which its residual may hide in
    mean_allowance: np.ndarray  # [time, function, 1]: for the firings that are overdue
    flux_bias: np.ndarray  # [time, function, parameter]: what its own slopes may be off by
    slope_bound: np.ndarray  # the same axes: on the size of a slope whose reactions hardly fired


def unseen_by_a_run(
    weights: PathWeights,
    sums: CheckSums,
    jumps: np.ndarray,
    fits: Sequence[tuple[Any, float]],
    spread: np.ndarray,
    path_weight: np.ndarray,
    *,
    work: float,
    exposure: float,
) -> Unseen:
    """A target is a function at an output time.

    Args:
        jumps: [channel, sample, target]: how much a firing changes the control variate, in some states.
        fits: Each control variate that was used, or None, with its part of the `work`, in runs or rows.
        spread: [target]: the size of the target's own noise, which a firing may tip to either side.
        path_weight: The `rare_path_weight`; it broadcasts to [time, function, parameter].
        exposure: What a sum is divided by to give a mean: the runs, or the time.
    """
    shape = (len(weights.study.times), *weights.study.cell_shape)
    visits = Visits.during([(fit.visits, part) for fit, part in fits if fit], work)
    overdue = overdue_firings(sums, visits)
    channels = np.flatnonzero(overdue)
    typical_jumps = np.sqrt(np.mean(np.square(jumps[channels], dtype=float), axis=1))
    by_target = np.broadcast_to(path_weight, shape).reshape(len(spread), -1)
    return Unseen(
        visits=visits,
        mean_allowance=(overdue[channels] @ typical_jumps).reshape(*shape[:2], 1) / exposure,
        flux_bias=_unsampled_flux_bias(weights, sums, jumps, by_target).reshape(shape) / exposure,
        slope_bound=_bound_from_firings(weights, sums, jumps, spread).reshape(shape) / exposure,
    )


def _bound_from_firings(
    weights: PathWeights, sums: CheckSums, jumps: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """A bound on each slope, [target, parameter], summed over the whole tally; infinite where there is none.

    A slope per ln k is at most what the parameter's reactions do to the target, times their exponents.
    """
    scores = weights.scores
    firings = np.maximum(sums.flux[TOTAL], sums.known_firings[TOTAL]) + MISSED_SAMPLES
    largest_jumps = np.abs(jumps).max(axis=1).astype(float)[scores.channels]  # [term, target]
    effects = firings[scores.channels, None] * _BOUND_MARGIN * (largest_jumps + spread)
    bound = effects.T @ np.abs(scores.mixing)
    # The control variate says nothing of a firing that does not move it, nor a count of a general weight.
    feeds = np.tile(weights.study.links.feeds[scores.channels], len(spread) // len(weights.study.functions))
    is_unknown = feeds & ((largest_jumps == 0) | ~scores.counted[:, None])
    return np.where(is_unknown.T.astype(float) @ (scores.mixing != 0) > 0, np.inf, bound)


def _unsampled_flux_bias(
    weights: PathWeights, sums: CheckSums, jumps: np.ndarray, path_weight: np.ndarray
) -> np.ndarray:
    """What a control variate may be off by, [target, parameter], summed over the whole tally.

    A state that lives too briefly to be sampled can still carry much of the flux. The control variate sees
    nothing of it, and would be wrong with a small error. The ghosts do count those firings.
    """
    unaccounted = Noisy.of(sums.known_firings - sums.flux)
    channels = np.flatnonzero(sums.poorly_sampled | unaccounted.differs_from_zero(_ALLOWANCE_LEVEL))
    effects = unaccounted.value[channels, None, None] * jumps[channels]

    # The firings are missing from the residual as a whole...
    in_residual = np.mean(effects.sum(axis=0) ** 2, axis=0)[:, None] * np.minimum(path_weight, 1) ** 2

    # ...and from the direct term of each parameter, in proportion to dln a / dln k.
    scores = weights.scores
    exponents = np.zeros(weights.uses.shape)
    by_term = np.where(scores.counted[:, None], scores.mixing, scores.mixing != 0)
    np.add.at(exponents, scores.channels, by_term)
    exponents = exponents[channels]
    in_direct_term = np.zeros((jumps.shape[2], exponents.shape[1]))
    for parameter in np.flatnonzero(exponents.any(axis=0)):
        used = np.flatnonzero(exponents[:, parameter])
        effect = np.tensordot(exponents[used, parameter], effects[used], 1)  # [sample, target]
        in_direct_term[:, parameter] = np.mean(effect**2, axis=0)
    return np.sqrt(in_residual + in_direct_term)


def without_small_reactions(
    doubts: list[Doubt], slope: Noisy, bound: np.ndarray
) -> tuple[list[Doubt], Noisy]:
    """A reaction that hardly fires leaves its row in doubt, unless all it could do is far below the rest.

    Args:
        bound: On the size of a slope; infinite or NaN where there is none.

    Returns:
        The doubts that are left, and the slopes with that allowance.
    """
    in_doubt = rows_in_doubt((doubt for doubt in doubts if doubt.cause is Cause.FEW_FIRINGS), bound.shape)
    is_cleared = in_doubt & (bound < _NEGLIGIBLE_REACTION * _largest_clear_slope(slope, ~in_doubt))
    slope = slope.allowing_for({Term.RARE_FIRINGS: np.where(is_cleared, bound, 0.0)})
    return _cleared(doubts, Cause.FEW_FIRINGS, is_cleared), slope


def without_small_outliers(
    doubts: list[Doubt],
    mean: Noisy,
    slope: Noisy,
    in_the_mean: np.ndarray,
    in_the_slope: np.ndarray,
    together: bool,
) -> tuple[list[Doubt], Noisy, np.ndarray]:
    """A few runs may carry all of a variance, as when an epidemic dies out, yet hardly move the mean.

    Args:
        in_the_mean, in_the_slope: What a few more such runs would add.
        together: The quantities are the bins of a distribution, and are small beside its largest.

    Returns:
        The doubts that are left, the means with that allowance, and where a doubt was cleared.
    """
    shape = slope.value.shape
    in_doubt = rows_in_doubt((doubt for doubt in doubts if doubt.cause is Cause.OUTLIERS), shape)
    sizes = [np.abs(mean.value), _largest_clear_slope(slope, np.ones(shape, dtype=bool))]
    of_the_mean, of_the_slope = (size.max(axis=1, keepdims=True) if together else size for size in sizes)
    with np.errstate(invalid="ignore"):
        mean_is_safe = in_the_mean < _TOLERATED_IN_THE_MEAN * of_the_mean
        slope_is_safe = in_the_slope < _TOLERATED_OUTLIERS * of_the_slope
    is_cleared = in_doubt & mean_is_safe & slope_is_safe
    mean = mean.allowing_for({Term.OUTLIERS: np.where(is_cleared.any(axis=2, keepdims=True), in_the_mean, 0)})
    return _cleared(doubts, Cause.OUTLIERS, is_cleared), mean, is_cleared


def _largest_clear_slope(slope: Noisy, among: np.ndarray) -> np.ndarray:
    """[time, quantity, 1]. Two errors are taken off, or noise would pass for a large slope."""
    sizes = np.nan_to_num(np.abs(slope.value) - 2 * slope.noise, neginf=0, posinf=0)
    return np.max(sizes, axis=2, where=among, initial=0, keepdims=True)


def _cleared(doubts: list[Doubt], cause: Cause, rows: np.ndarray) -> list[Doubt]:
    return [doubt.within(~rows) if doubt.cause is cause else doubt for doubt in doubts]
