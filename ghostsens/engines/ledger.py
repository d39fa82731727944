"""Exact weights from a record of every firing. See "The weight" in docs/method.md."""

import numpy as np

from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights


def term_increments(
    weights: Weights, states: np.ndarray, clocks: np.ndarray, waits: np.ndarray | None, fired: np.ndarray
) -> np.ndarray:
    """What each term of the weights gains in each step: its jump if its channel fired, less rate * wait.

    Args:
        states: The state that is held during each step, [variable, step].
        clocks: The time that the rate laws see, [step].
        waits: How long each state is held, [step]. None replaces each wait by its mean.
        fired: The channel that ends each step, [step]. Negative where none does.

    Returns:
        [term, step]

    Raises:
        GhostsensError: The network cannot go on from one of the states.
    """
    propensities = weights.network.propensities(states, clocks)  # [channel, step]
    check_states(weights.network, states, propensities)
    if waits is None:
        waits = np.divide(1, propensities.sum(axis=0), out=np.zeros(len(fired)), where=fired >= 0)

    # The rate of a counted term is its channel's propensity, which is at hand.
    increments = propensities[weights.channels] if weights.counted.all() else weights.rates(states, clocks)
    increments *= -waits
    _add_counted_jumps(increments, weights, fired)
    for term in np.flatnonzero(~weights.counted):
        steps = np.flatnonzero(fired == weights.channels[term])
        increments[term, steps] += weights.jumps[term](states[:, steps], clocks[steps])[0]
    return increments


def _add_counted_jumps(increments: np.ndarray, weights: Weights, fired: np.ndarray) -> None:
    """Adds 1 for each firing to the counted term of its channel, for all channels in one pass."""
    # -1 stands for no term. The spare entry at the end is where a step without a firing looks.
    term_of_channel = np.full(len(weights.network.channels) + 1, -1)
    term_of_channel[weights.channels[weights.counted]] = np.flatnonzero(weights.counted)
    terms = term_of_channel[np.maximum(fired, -1)]  # [step]
    steps = np.flatnonzero(terms >= 0)
    increments[terms[steps], steps] += 1
