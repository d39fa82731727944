"""Exact weights from a record of every firing."""

import numpy as np

from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights


def term_increments(
    weights: Weights, states: np.ndarray, clocks: np.ndarray, waits: np.ndarray | None, fired: np.ndarray
) -> np.ndarray:
    """What each term gains, [term, step], as `states`, [variable, step], are held for `waits` and then left
    by the channels `fired` (negative for none). Without waits, each is its mean."""
    propensities = weights.network.propensities(states, clocks)
    check_states(weights.network, states, propensities)
    if waits is None:
        waits = np.divide(1, propensities.sum(axis=0), out=np.zeros(len(fired)), where=fired >= 0)
    increments = propensities[weights.channels] if weights.counted.all() else weights.rates(states, clocks)
    increments *= -waits
    term_of = np.full(len(propensities) + 1, -1)
    term_of[weights.channels[weights.counted]] = np.flatnonzero(weights.counted)
    terms = term_of[np.maximum(fired, -1)]
    steps = np.flatnonzero(terms >= 0)
    increments[terms[steps], steps] += 1
    for term in np.flatnonzero(~weights.counted):
        steps = np.flatnonzero(fired == weights.channels[term])
        increments[term, steps] += weights.jumps[term](states[:, steps], clocks[steps])[0]
    return increments
