"""Whether sampled rows can be trusted. See "The weight" and "Errors" in docs/method.md."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.samples import Samples
from ghostsens.core.tolerances import ROUNDING
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, Sums, ratio
from ghostsens.diagnostics.rare_events import count_events
from ghostsens.model.validity import check_states
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# With fewer firings or visits than this, their scatter is no guide to their error.
FEWEST_FIRINGS = 30

# A variance known no better than this rests on too few independent happenings for an error bar to hold.
MOST_VARIANCE_ERROR = 0.2
_MOST_KURTOSIS = 5  # of samples without outliers; a normal law has 3
FEWEST_BLOCKS = 16  # with fewer, the error of an error is over a sixth
_WEIGHT_TEST_LEVEL = 1e-6  # the chance that noise alone fails the check of a weight
_ROUNDING_OF_AN_INTEGRAL = 1e-9  # relative, after up to some billions of firings
_VARIANCE_SLACK = 0.1  # the expected variance of a weight is itself an estimate
# Errors are widened by a number times the square of a variance's relative error. For the mean of those very
# samples, the Edgeworth expansion of Student's t gives 1 (Hall, 1992). Their product with a weight is more
# skewed; its number is set by the coverage of rare events in benchmarks/verify.py.
SKEW_OF_A_MEAN = 1
_SKEW_WITH_A_WEIGHT = 4
# Two expected samples of a kind are missed by one job in seven; ten, five times as many, by one in 20,000.
MISSED_SAMPLES = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """Sampled states as the nodes of an integral over time."""

    states: np.ndarray  # [variable, node]
    times: np.ndarray | float
    propensities: np.ndarray  # [channel, node]
    dwell: np.ndarray  # [node]: the time that one sample of the state stands for
    repeats: np.ndarray  # [node]: how many samples had the state

    @cached_property
    def exposure(self) -> np.ndarray:
        """[node]: the time that all samples of the state stand for."""
        return self.dwell * self.repeats


def checked_propensities(weights: PathWeights, states: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    """[channel, node]. Refuses states that the model must never be in."""
    network = weights.study.network
    propensities = network.propensities(states, times)
    check_states(network, states, propensities)
    return propensities


def score_rates(weights: PathWeights, nodes: Nodes) -> np.ndarray:
    """[term, node]: da/dk for each term of the scores, up to the term's coefficient in `mixing`."""
    scores = weights.scores
    if scores.counted.all():
        return nodes.propensities[scores.channels]
    return scores.rates(nodes.states, nodes.times)


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckSums(Sums):
    firings: np.ndarray  # [channel], as the ghosts count them; NaN where an export has no ghost
    flux: np.ndarray  # [channel]: the firings that the sampled propensities lead one to expect
    flux_squared: np.ndarray  # [channel]: the sum of the squares of what each sample adds to that
    drift: np.ndarray  # [time, parameter]: the sum of the score's increments from row to row
    scatter: np.ndarray  # [time, parameter]: the sum of their squares
    general_variance: np.ndarray  # [parameter]: the scatter to expect from terms that are no plain counts
    alarms: np.ndarray  # [alarm]
    # [event that waits for a count]. Among many particles, few samples are one firing from a trigger.
    event_flux: np.ndarray  # across its trigger
    event_acts: np.ndarray  # as far as the engine counts them

    # The properties are for the replicates of a tally.

    @property
    def known_firings(self) -> np.ndarray:
        """[replicate, channel]: as counted, or else as expected."""
        return np.where(np.isnan(self.firings), self.flux, self.firings)

    @property
    def event_firings(self) -> np.ndarray:
        """[event that waits for a count], in all."""
        return np.asarray(np.maximum(self.event_flux, self.event_acts)[TOTAL])

    @property
    def poorly_sampled(self) -> np.ndarray:
        """[channel]: whether its flux rests on only a few samples."""
        return self.flux[TOTAL] ** 2 <= FEWEST_FIRINGS * self.flux_squared[TOTAL]


def check_sums(
    weights: PathWeights,
    nodes: Nodes,
    rates: np.ndarray,
    samples: Samples,
    *,
    drift: np.ndarray,
    scatter: np.ndarray,
) -> CheckSums:
    """`rates` are the `score_rates` at the nodes. The keywords are fields that the caller has at hand.

    If those and the firings have a first axis of blocks, the nodes are dealt to the blocks in equal runs.
    """
    blocks = samples.firings.shape[:-1]

    def summed(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """From [what, node] and [node] to [*blocks, what]."""
        by_block = np.moveaxis(values.reshape(len(values), *blocks, len(shares) // math.prod(blocks)), 0, -2)
        return (by_block @ shares.reshape(*blocks, -1, 1))[..., 0]

    def shared_out(total: np.ndarray) -> np.ndarray:
        """For counts of which only the total is ever used."""
        return np.broadcast_to(total / math.prod(blocks), (*blocks, len(total)))

    scores = weights.scores
    general = np.flatnonzero(~scores.counted)
    # The variance of such a term grows at the rate (da/dk)^2 / a.
    propensities = nodes.propensities[scores.channels[general]]
    growth = np.zeros_like(propensities)
    np.divide(rates[general] ** 2, propensities, out=growth, where=propensities > 0)

    times = np.broadcast_to(nodes.times, len(nodes.exposure))
    events = count_events(weights.study)
    return CheckSums(
        firings=samples.firings,
        flux=summed(nodes.propensities, nodes.exposure),
        flux_squared=summed((nodes.propensities * nodes.dwell) ** 2, nodes.repeats),
        drift=drift,
        scatter=scatter,
        general_variance=summed(growth, nodes.exposure) @ scores.mixing[general] ** 2,
        alarms=shared_out(weights.alarms.count(nodes.states, nodes.times)),
        event_flux=shared_out(
            events.expected_firings(nodes.states, times, nodes.propensities, nodes.exposure)
        ),
        event_acts=shared_out(events.counted(samples.acts)),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightChecks:
    """The two checks that come free: a weight has mean zero, and its variance grows at a known rate.

    Arrays are [parameter], and for the last time.
    """

    firings: np.ndarray  # of the parameter's reactions
    mean_z: np.ndarray  # the weight's mean, in standard errors
    variance_ratio: Noisy  # its variance over the known one
    passed: bool  # False if any weight may be biased
    doubts: list[Doubt]


def check_weights(weights: PathWeights, sums: CheckSums, route_noise: tuple[float, float]) -> WeightChecks:
    """`route_noise` is the least and the most by which the simulator's route multiplies the variance."""
    scores = weights.scores
    drift = Noisy.of(sums.drift)  # [time, parameter]
    scatter = Noisy.of(sums.scatter)
    # Each firing adds the square of its coefficient to the variance of a rate constant's weight.
    per_firing = scores.mixing**2 * scores.counted[:, None]
    expected = sums.general_variance + sums.known_firings[:, scores.channels] @ per_firing
    variance_ratio = Noisy.of(ratio(sums.scatter[:, -1], expected))
    firings = sums.known_firings[TOTAL] @ weights.uses

    with np.errstate(all="ignore"):
        silent = scatter.value <= 0
        rare = (firings < FEWEST_FIRINGS) | (scatter.stderr > MOST_VARIANCE_ERROR * scatter.value)
        wrong_mean = drift.differs_from_zero(_WEIGHT_TEST_LEVEL, ROUNDING * np.sqrt(np.abs(scatter.value)))
        least = (1 - _VARIANCE_SLACK) * route_noise[0]
        most = (1 + _VARIANCE_SLACK) * route_noise[1]
        excess = variance_ratio.value - np.clip(variance_ratio.value, least, most)
        wrong_variance = Noisy(excess, variance_ratio.deviations).differs_from_zero(_WEIGHT_TEST_LEVEL)
        mean_z = drift.value[-1] / drift.stderr[-1]
    broken = (wrong_mean | wrong_variance) & ~(rare | silent)
    too_rare = (rare | wrong_mean) & ~(silent | broken)

    affected = weights.weighted & _after_the_start(weights.study)
    doubts = [
        Doubt(
            cause=Cause.FEW_FIRINGS,
            rows=affected & silent[:, None],
            reason="the parameter's reactions never had a chance to fire",
            withheld=True,
        ),
        Doubt(
            cause=Cause.FEW_FIRINGS,
            rows=affected & too_rare[:, None],
            reason="the parameter's reactions fired too rarely",
        ),
        Doubt(
            cause=Cause.FAILED_CHECK,
            rows=affected & broken[:, None],
            reason="the weight fails its checks of mean and variance, so it may be biased",
        ),
        *weights.alarms.doubts(sums.alarms[TOTAL]),
    ]
    return WeightChecks(
        firings=firings, mean_z=mean_z, variance_ratio=variance_ratio, passed=not broken.any(), doubts=doubts
    )


def check_functions(
    study: Study, means: np.ndarray, variance: Noisy, weighted: np.ndarray, samples: float = math.inf
) -> list[Doubt]:
    """Whether each function was seen to change often enough.

    `means` and `variance` are [time, function]. `weighted`, [function, parameter], marks the slopes that act
    through the state, of which a function that never changed shows nothing. If the number of `samples` is
    given, a variance may be rough for their fewness alone.
    """
    can_change = study.links.varying & (study.times > 0)[:, None]
    # An integral of a constant differs from run to run by its rounding.
    rounding = _ROUNDING_OF_AN_INTEGRAL * means if study.network.paths else 0.0
    constant = can_change & ~(variance.value > rounding**2)
    tolerated = max(MOST_VARIANCE_ERROR, math.sqrt((_MOST_KURTOSIS - 1) / samples))
    rare = can_change & ~constant & ~(variance.stderr <= tolerated * variance.value)
    # In a steady state, an outlier may be the first sign of a slow mode. A distribution always has some.
    may_be_slow = study.question.steady & ~np.isin(np.arange(len(study.functions)), study.functions.bins)
    reason = "too few independent samples saw the observable change"
    return [
        Doubt(
            cause=Cause.RARE,
            rows=constant[..., None] & weighted,
            reason="the observable had the same value in every sample",
            withheld=True,
        ),
        Doubt(cause=Cause.RARE, rows=(rare & may_be_slow)[..., None], reason=reason),
        Doubt(cause=Cause.OUTLIERS, rows=(rare & ~may_be_slow)[..., None], reason=reason),
    ]


def check_sample_size(blocks: float) -> Doubt:
    reason = "there are too few samples for an error bar"
    return Doubt(cause=Cause.RARE, rows=np.array(blocks < FEWEST_BLOCKS), reason=reason)


def missed_outliers(variance: Noisy) -> np.ndarray:
    """[time, function, 1]: what a few more of the runs that carry a variance add to the mean, in errors.

    A variance with a relative error e rests on about 1/e^2 runs, so each is worth e errors of the mean.
    """
    with np.errstate(all="ignore"):
        return MISSED_SAMPLES * np.nan_to_num(variance.stderr / variance.value, posinf=1)[..., None]


def skew_factor(variance: Noisy, widening: float = _SKEW_WITH_A_WEIGHT) -> np.ndarray:
    """What to widen the errors of each function by.

    What is rare is skewed: a run that saw it less often than usual also has too small an error.
    """
    with np.errstate(all="ignore"):
        relative_error = np.nan_to_num(variance.stderr / variance.value)
    return 1 + widening * np.minimum(relative_error, MOST_VARIANCE_ERROR) ** 2


def check_events(study: Study, firings: np.ndarray, within_reach: np.ndarray | bool) -> Doubt:
    """Takes how often each event that waits for a count fired, and which of them could."""
    functions, reason = count_events(study).too_rare(firings, within_reach)
    return Doubt(cause=Cause.UNEXPLORED, rows=functions[:, None] & _after_the_start(study), reason=reason)


def _after_the_start(study: Study) -> np.ndarray:
    """[time, 1, 1]. At time 0 nothing has happened, so nothing is in doubt."""
    return (study.times > 0)[:, None, None]
