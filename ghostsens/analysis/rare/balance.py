"""Better probabilities for the outskirts of a steady state that has few states.

A straight walk holds the other species still. Where they would give way, as in a switch, it overrates a
state by orders of magnitude. With few states the outskirts leave no gaps, and the flows between them can be
brought into balance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.analysis.rare.occupancy import Occupancy, state_keys
from ghostsens.analysis.study import Study

# Each sweep passes probability on by half a reaction. Where these are too few, the walks' estimate stays.
_SWEEPS = 300
_MOST_FLOWS = 200_000  # they keep the sweeps under a third of a second


@dataclass(frozen=True, eq=False, kw_only=True)
class _Flows:
    """The reactions that lead from one state of a list to another. Arrays are [flow]."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray


def balanced(study: Study, bulk: Occupancy, outskirts: Occupancy, clock: float) -> Occupancy:
    """The outskirts that are not in the `bulk`, with probabilities that make inflow equal to outflow.

    Those of the bulk are taken as known. A reaction that leads to none of these states is taken to come back.
    """
    channels = np.flatnonzero(study.links.relevant_steps.any(axis=1))
    is_in_bulk = np.isin(state_keys(outskirts.states), state_keys(bulk.states))
    outskirts = outskirts.select(~is_in_bulk)
    everything = Occupancy.joined([bulk, outskirts])
    size = len(everything)
    if not 0 < size * len(channels) <= _MOST_FLOWS:
        return outskirts

    flows = _flows_between(study, everything.states, channels, clock)
    exit_rates = np.bincount(flows.sources, flows.rates, size)
    free = (exit_rates > 0) & (np.arange(size) >= len(bulk))
    probabilities = everything.probabilities.copy()
    for _ in range(_SWEEPS):
        inflow = np.bincount(flows.targets, flows.rates * probabilities[flows.sources], size)
        # Half steps, or a chain of period two would swing for ever.
        probabilities[free] = (probabilities[free] + inflow[free] / exit_rates[free]) / 2
    return replace(outskirts, probabilities=probabilities[len(bulk) :])


def _flows_between(study: Study, states: np.ndarray, channels: np.ndarray, clock: float) -> _Flows:
    """By these channels, among some states, [variable, state]."""
    steps = study.links.relevant_steps
    keys = state_keys(states)
    order = np.argsort(keys)
    propensities = np.nan_to_num(study.network.propensities(states, clock), posinf=0)

    sources = []
    targets = []
    rates = []
    for channel in channels:
        wanted = state_keys(states + steps[channel, :, None])
        ranks = np.searchsorted(keys, wanted, sorter=order)
        candidates = order[np.minimum(ranks, len(keys) - 1)]
        is_listed = keys[candidates] == wanted
        own_sources = np.flatnonzero(is_listed & (propensities[channel] > 0))
        sources.append(own_sources)
        targets.append(candidates[own_sources])
        rates.append(propensities[channel, own_sources])
    return _Flows(
        sources=np.concatenate(sources), targets=np.concatenate(targets), rates=np.concatenate(rates)
    )
