"""Better probabilities for the outskirts of a steady state that has few states.

A straight walk holds the other species still. Where they would give way, as in a switch, it overrates a
state by orders of magnitude. With few states the outskirts leave no gaps, and the flows between them can be
brought into balance.
"""

from dataclasses import replace

import numpy as np

from ghostsens.analysis.rare.occupancy import Occupancy, state_keys
from ghostsens.analysis.study import Study

# Each sweep passes probability on by half a reaction. Where these are too few, the walks' estimate stays.
_SWEEPS = 300
_MOST_FLOWS = 200_000  # they keep the sweeps under a third of a second


def balanced(study: Study, bulk: Occupancy, outskirts: Occupancy, clock: float) -> Occupancy:
    """The outskirts that are not in the `bulk`, whose probabilities are known, with inflow equal to outflow.
    A reaction that leads to none of these states is taken to come back."""
    steps = study.links.relevant_steps
    channels = np.flatnonzero(steps.any(axis=1))
    outskirts = outskirts.select(~np.isin(state_keys(outskirts.states), state_keys(bulk.states)))
    everything = Occupancy.joined([bulk, outskirts])
    if len(everything) * len(channels) > _MOST_FLOWS:
        return outskirts

    keys = state_keys(everything.states)
    order = np.argsort(keys)
    rates = np.nan_to_num(study.network.propensities(everything.states, clock), posinf=0)
    flows = []
    for channel in channels:
        wanted = state_keys(everything.states + steps[channel, :, None])
        targets = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        sources = np.flatnonzero((keys[targets] == wanted) & (rates[channel] > 0))
        flows.append((sources, targets[sources], rates[channel, sources]))
    source, target, rate = map(np.concatenate, zip(*flows, strict=True))

    outflow = np.bincount(source, rate, len(keys))
    free = (outflow > 0) & (np.arange(len(keys)) >= len(bulk))
    probabilities = everything.probabilities.copy()
    for _ in range(_SWEEPS):
        inflow = np.bincount(target, rate * probabilities[source], len(keys))
        # Half steps, or a chain of period two would swing for ever.
        probabilities[free] = (probabilities[free] + inflow[free] / outflow[free]) / 2
    return replace(outskirts, probabilities=probabilities[len(bulk) :])
