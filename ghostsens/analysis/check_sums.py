"""The sums behind the checks of a reweighting run. The steady and the transient estimator both keep them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.analysis.jackknife import TOTAL
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.rare.events import count_events
from ghostsens.analysis.tally import Sums
from ghostsens.model.validity import check_states

# With fewer firings or visits than this, their scatter is no guide to their error.
FEWEST_FIRINGS = 30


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
    event_firings: np.ndarray  # [event that waits for a count], as the flux across its trigger

    # The properties are for the replicates of a tally.

    @property
    def known_firings(self) -> np.ndarray:
        """[replicate, channel]: as counted, or else as expected."""
        return np.where(np.isnan(self.firings), self.flux, self.firings)

    @property
    def poorly_sampled(self) -> np.ndarray:
        """[channel]: whether its flux rests on only a few samples."""
        return self.flux[TOTAL] ** 2 <= FEWEST_FIRINGS * self.flux_squared[TOTAL]


def check_sums(
    weights: PathWeights,
    nodes: Nodes,
    rates: np.ndarray,
    *,
    firings: np.ndarray,
    drift: np.ndarray,
    scatter: np.ndarray,
) -> CheckSums:
    """`rates` are the `score_rates` at the nodes. The keywords are fields that the caller has at hand."""
    scores = weights.scores
    general = np.flatnonzero(~scores.counted)
    # The variance of such a term grows at the rate (da/dk)^2 / a.
    propensities = nodes.propensities[scores.channels[general]]
    growth = np.zeros_like(propensities)
    np.divide(rates[general] ** 2, propensities, out=growth, where=propensities > 0)

    times = np.broadcast_to(nodes.times, len(nodes.exposure))
    events = count_events(weights.study)
    return CheckSums(
        firings=firings,
        flux=nodes.propensities @ nodes.exposure,
        flux_squared=(nodes.propensities * nodes.dwell) ** 2 @ nodes.repeats,
        drift=drift,
        scatter=scatter,
        general_variance=(growth @ nodes.exposure) @ scores.mixing[general] ** 2,
        alarms=weights.alarms.count(nodes.states, nodes.times),
        event_firings=events.expected_firings(nodes.states, times, nodes.propensities, nodes.exposure),
    )
