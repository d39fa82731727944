"""What a run has not seen, and what that could add to an estimate.

An error bar from the scatter of samples knows nothing of states and firings that no sample had. Three kinds
matter, and each gets an allowance that goes into the error. See "What keeps it honest" in
docs/control-variate.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .jackknife import Noisy, Tally
from .study import Study

# With fewer firings or visits than this, their scatter is no guide to their error.
FEWEST_FIRINGS = 30
# Two expected visits are missed by one run in seven; ten, five times as much, by one in 20,000.
_MISSED_VISITS = 2.0
# A rare state is some firings away from the bulk, and each adds to the weight of the paths that reach it.
_FIRINGS_TO_A_RARE_STATE = 2.0
# Noise alone often makes the variance of a weight fall this far short of its known value.
_USUAL_SEEN_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Visits:
    """Visits to the outskirts of a distribution, and what each adds to the sum of a residual."""

    rates: np.ndarray  # [state]: how many there are in a unit of work, which is a run or a unit of time
    effects: np.ndarray  # [state, time, function]
    flux: np.ndarray  # [channel]: the firings in those states, in a unit of work

    @classmethod
    def during(cls, stretches: Sequence[tuple["Visits", float]], total: float) -> "Visits":
        """For a whole run as the unit, and for the mean of the residual over its `total` of work. Each
        stretch of the run has its own control variate, and comes with its part of the work."""
        return cls(
            rates=np.concatenate([visits.rates * work for visits, work in stretches]),
            effects=np.concatenate([visits.effects for visits, _ in stretches]) / total,
            flux=np.sum([visits.flux * work for visits, work in stretches], axis=0),
        )


def missed_effect(expected: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The sum of the effects of the few most telling visits that a run should have made.

    `expected` is the number of visits to each state, and `effects` has the states on its first axis.
    Where the residual is well sampled, this is far below its noise. Where it sits in states that the run
    is too short to meet, this is all of it.
    """
    sizes = np.abs(np.nan_to_num(effects, nan=0.0, posinf=1e100, neginf=1e100))
    order = np.argsort(-sizes, axis=0)
    reached = np.minimum(np.cumsum(expected[order], axis=0), _MISSED_VISITS)
    counted = np.diff(reached, axis=0, prepend=0)
    return (counted * np.take_along_axis(sizes, order, axis=0)).sum(axis=0)


def rare_path_weight(study: Study, tally: Tally, variance: np.ndarray) -> np.ndarray:
    """The size of the weight of a path into a rare state, given the `variance` of all, [..., parameter]."""
    fired = np.maximum(counted_firings(tally)[0] @ study.uses, 1)
    square_per_firing = tally.total("scatter")[-1] / fired
    return np.sqrt(variance + _FIRINGS_TO_A_RARE_STATE**2 * square_per_firing)


def missed_covariance(
    tally: Tally, variance: Noisy, weight_variance: np.ndarray, seen_share: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """What the plain covariance may have missed, [time, function, parameter], in standard errors of the
    function's mean.

    A function that is rarely away from its mean, and a weight that rarely jumps, can each be well sampled
    while both at once are not. Those few coincidences carry all of the covariance. `variance` is that of
    each function, [time, function]. `seen_share` is how much of each weight's known variance was seen.
    """
    scatter = Noisy.of(tally["scatter"])
    with np.errstate(all="ignore"):
        telling_for_function = (variance.value / variance.stderr)[..., None] ** 2
        telling_for_weight = (scatter.value / scatter.stderr)[:, None] ** 2
        coincidences = np.nan_to_num(telling_for_function * telling_for_weight / samples[:, None], nan=np.inf)
        unseen_variance = np.nan_to_num(np.maximum(_USUAL_SEEN_SHARE / seen_share - 1, 0), posinf=0)
        return np.sqrt(weight_variance * (_MISSED_VISITS**2 / np.maximum(coincidences, 1) + unseen_variance))


def counted_firings(tally: Tally) -> np.ndarray:
    """[replicate, channel]; estimated from the propensities where an export has no ghost."""
    firings = tally["firings"]
    return np.where(np.isnan(firings), tally["flux"], firings)


def overdue_firings(tally: Tally, visits: Visits | None) -> np.ndarray:
    """For each channel that hardly fired, by how many firings it is behind its propensity."""
    flux = tally.total("flux")
    if visits is not None:
        flux = np.where(flux > 0, flux, np.minimum(visits.flux, FEWEST_FIRINGS))
    fired = counted_firings(tally)[0]
    return np.where(fired < FEWEST_FIRINGS, np.maximum(flux - fired, 0), 0.0)


def effect_of_firings(firings: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """What so many firings of each channel do to each target. `jumps` is as for `unsampled_flux_bias`."""
    some = np.flatnonzero(firings)
    sizes = np.sqrt(np.mean(np.square(jumps[some], dtype=float), axis=1))
    return firings[some] @ sizes


def unsampled_flux_bias(study: Study, tally: Tally, jumps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What a control variate may be off by, [target, parameter], summed over the whole tally.

    A state that lives too briefly to be sampled can still carry much of the flux. The control variate sees
    nothing of it, and would be wrong with a small error. The ghosts do count those firings, and `jumps`,
    [channel, sample, target], says how much each changes the control variate in a sample of states.
    `weights`, [target, parameter], is the size of the weight of a path into such a state.
    """
    gap = Noisy.of(counted_firings(tally) - tally["flux"])
    glimpsed = tally.total("flux") ** 2 <= FEWEST_FIRINGS * tally.total("flux_squared")
    unseen = np.flatnonzero(glimpsed | gap.differs_from_zero(1e-2))
    effects = gap.value[unseen, None, None] * jumps[unseen]
    # Missing from the residual as a whole, and from the direct term of each parameter.
    exponents = np.zeros(study.uses.shape)
    scores = study.scores
    np.add.at(
        exponents, scores.channels, np.where(scores.counted[:, None], scores.mixing, scores.mixing != 0)
    )
    own = np.zeros((jumps.shape[2], len(study.parameters)))
    for index in np.flatnonzero(exponents[unseen].any(axis=0)):
        used = np.flatnonzero(exponents[unseen, index])
        own[:, index] = np.mean(np.tensordot(exponents[unseen[used], index], effects[used], 1) ** 2, axis=0)
    return np.sqrt(np.mean(effects.sum(axis=0) ** 2, axis=0)[:, None] * np.minimum(weights, 1) ** 2 + own)
