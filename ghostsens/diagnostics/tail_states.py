"""The states just beyond a sample, and about how likely they are.

A run sees the bulk of a distribution. What it misses lies a few reactions further out, and the flux that
leads there is known. From sampled states we follow each reaction outward. Across each step the flow out
balances the flow back, so the probability falls by the ratio of the two rates. See "The tail states" in
docs/control-variate.md.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ghostsens.core.tolerances import TINY
from ghostsens.diagnostics.occupancy import LEGS, WELL_SAMPLED, Occupancy, state_keys
from ghostsens.study.study import Study

# Rarer states are not met even by the native engine in a day.
LEAST_PROBABILITY = 1e-12
# Walks times the size of a state and its propensities. It keeps one exploration near 50 ms.
_MOST_WALKING_CELLS = 60_000
# More origins of walks leave fewer gaps in the tail states, and take longer.
_FEWEST_ORIGINS = 8
_MOST_ORIGINS = 600
# Directions times the size of a state and its propensities. Up to about 200 reactions, all are walked.
_MOST_CELLS_AT_AN_ORIGIN = 50_000
_FEWEST_DIRECTIONS = 16
# Strides grow by an eighth, so that this many reach a thousand particles further out.
_MOST_STRIDES = 52
_STRIDE_GROWTH = 1 / 8
# With this share of a sample in states that it has seen repeatedly, the states are few.
_DENSE_SHARE = 0.8

# Each sweep passes probability on by half a reaction. Where these are too few, the walks' estimate stays.
_SWEEPS = 300
_MOST_FLOWS = 200_000  # they keep the sweeps under a third of a second


def explore_steady_state(study: Study, sample: Occupancy, rows: int, clock: float) -> Occupancy:
    """Those of a sample of so many rows. `clock` is a time after all of the model's steps in time."""
    clocks = np.array([clock])
    ages = np.array([np.inf])
    # Species that nothing observed depends on would make every state a new one.
    ignored = [i for i in range(len(sample.states)) if i not in study.links.relevant]
    states = sample.states.copy()
    states[ignored] = states[ignored, :1]
    sample = replace(sample, states=states).without_repeats(np.add)
    bulk = sample.select(sample.probabilities * rows > WELL_SAMPLED)
    if bulk.probabilities.sum() < _DENSE_SHARE:
        return explore(study, sample, clocks, ages)

    # With few states, walks that skip none leave no gaps, and the flows can be balanced.
    found = explore(study, sample, clocks, ages, stride_growth=0)
    seen_or_found = Occupancy.joined([found, sample]).without_repeats(np.maximum)
    tail_states = balanced(study, bulk, seen_or_found, clock)
    return tail_states.select(tail_states.probabilities > LEAST_PROBABILITY)


def explore(
    study: Study,
    sample: Occupancy,
    clocks: np.ndarray,
    ages: np.ndarray,
    stride_growth: float = _STRIDE_GROWTH,
) -> Occupancy:
    """The states that reactions lead to from a sample, as far as they have any probability.

    A state that is reached along several lines keeps the largest estimate, so the total is more than 1.

    Args:
        clocks: [moment]: its time.
        ages: [moment]: how long the process has had to get anywhere by then.
        stride_growth: The length of a stride, as a share of the distance walked. With 0, no state is skipped.
    """
    network = study.network
    steps = _directions(study, sample)
    if not len(steps):
        return sample.select(np.zeros(len(sample), dtype=bool))

    cells_per_origin = len(steps) * (len(network.state) + len(network.channels))
    most_origins = int(np.clip(_MOST_WALKING_CELLS // cells_per_origin, _FEWEST_ORIGINS, _MOST_ORIGINS))
    # Walks from the edge of the sample are the ones that lead beyond it.
    is_relevant = np.isin(np.arange(len(network.state)), list(study.links.relevant))
    importance = sample.probabilities / _tail_probabilities(sample, is_relevant)
    origins = sample.thinned(most_origins, importance)

    walk = _Walk(study, steps, clocks, ages, stride_growth)
    legs = []
    for _ in range(LEGS):
        walkers = origins.select(np.repeat(np.arange(len(origins)), len(steps)))
        directions = np.tile(np.arange(len(steps)), len(origins))
        found = walk.outward(walkers, directions).without_repeats(np.maximum)
        legs.append(found)
        origins = found.thinned(most_origins // 2, np.sqrt(found.probabilities))
    return Occupancy.joined(legs).without_repeats(np.maximum)


def _directions(study: Study, sample: Occupancy) -> np.ndarray:
    """The distinct steps of the reactions, [direction, variable].

    If they are too many to walk, those stay that change what is observed, and then those that change the
    scarcest species, where one particle matters most.
    """
    network = study.network
    all_steps = study.links.relevant_steps
    _, firsts = np.unique(state_keys(all_steps.T), return_index=True)
    steps = all_steps[firsts]
    steps = steps[steps.any(axis=1)]
    most = max(_FEWEST_DIRECTIONS, _MOST_CELLS_AT_AN_ORIGIN // (len(network.state) + len(network.channels)))
    if len(steps) > most:
        counts = np.abs(sample.states) @ sample.probabilities
        counts[list(study.links.observed)] = -1
        scarcest = np.where(steps != 0, counts, np.inf).min(axis=1)
        steps = steps[np.argsort(scarcest, kind="stable")[:most]]
    return np.unique(steps, axis=0)


def _tail_probabilities(sample: Occupancy, is_relevant: np.ndarray) -> np.ndarray:
    """For each state, the least chance over the relevant species of a count as far out as its own."""
    least = np.ones(len(sample))
    for moment in np.unique(sample.moments):
        members = np.flatnonzero(sample.moments == moment)
        for counts in sample.states[np.ix_(is_relevant, members)]:
            _, places = np.unique(counts, return_inverse=True)
            chances = np.bincount(places, sample.probabilities[members])
            at_most = np.cumsum(chances)
            at_least = np.cumsum(chances[::-1])[::-1]
            tails = np.minimum(at_most, at_least)
            least[members] = np.minimum(least[members], tails[places])
    return least


class _Walk:
    """Straight walks through the states, each in the direction of one reaction."""

    def __init__(
        self, study: Study, steps: np.ndarray, clocks: np.ndarray, ages: np.ndarray, stride_growth: float
    ) -> None:
        all_steps = study.links.relevant_steps
        self._network = study.network
        self._stride_growth = stride_growth
        self._clocks = clocks
        self._ages = ages
        self._steps = steps  # [direction, variable]
        self._makes_step = state_keys(steps.T)[:, None] == state_keys(all_steps.T)  # [direction, channel]
        self._raises = csr_array(all_steps.T > 0, dtype=float)  # [variable, channel]
        self._lowers = csr_array(all_steps.T < 0, dtype=float)

    def outward(self, walkers: Occupancy, directions: np.ndarray) -> Occupancy:
        """Every state on the way. `directions` has one entry for each walker."""
        walkers = replace(walkers, legs=walkers.legs + 1)
        visited = []
        distance = 0
        rates = self._rates(walkers.states, walkers.moments)
        # While a walk goes on, the leg before it is being undone.
        escape = np.divide(1, walkers.lifetimes, out=np.zeros(len(walkers)), where=walkers.lifetimes > 0)
        for _ in range(_MOST_STRIDES):
            stride = max(1, round(distance * self._stride_growth))
            distance += stride
            steps = self._steps[directions].T  # [variable, walker]
            states = walkers.states + stride * steps
            outflow = (rates * self._makes_step[directions].T).sum(axis=0)
            rates = self._rates(states, walkers.moments)

            # Early on, a state has had no time to fill, however slowly it empties.
            with np.errstate(divide="ignore"):
                backflow = self._backflow(rates, steps, distance) + distance / self._ages[walkers.moments]
            backflow = np.maximum(backflow, np.maximum(outflow, TINY)) + escape
            probabilities = walkers.probabilities * (outflow / backflow) ** stride
            walkers = replace(walkers, states=states, probabilities=probabilities, lifetimes=1 / backflow)

            possible = (states[: len(self._network.species)] >= 0).all(axis=0)
            going_on = possible & (probabilities > LEAST_PROBABILITY)
            walkers = walkers.select(going_on)
            directions = directions[going_on]
            rates = rates[:, going_on]
            escape = escape[going_on]
            visited.append(walkers)
            if not len(walkers):
                break
        return Occupancy.joined(visited)

    def _rates(self, states: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """The propensities, [channel, walker], with 0 where a law has no finite value."""
        rates = self._network.propensities(states, self._clocks[moments])
        return np.where(np.isfinite(rates), rates, 0.0)

    def _backflow(self, rates: np.ndarray, steps: np.ndarray, distance: int) -> np.ndarray:
        """[walker]: the rate at which its step is undone.

        A first step lasts while any count that it moved stays moved. A further one builds on the last only
        while all of them do.
        """
        undoing = np.where(steps > 0, self._lowers @ rates, self._raises @ rates)
        if distance == 1:
            return np.min(undoing, axis=0, where=steps != 0, initial=np.inf)
        return np.max(undoing, axis=0, where=steps != 0, initial=0.0)


def balanced(study: Study, bulk: Occupancy, tail_states: Occupancy, clock: float) -> Occupancy:
    """The tail states that are not in the `bulk`, with probabilities that make inflow equal to outflow.

    Those of the bulk are taken as known. A reaction that leads to none of these states is taken to come back.
    """
    channels = np.flatnonzero(study.links.relevant_steps.any(axis=1))
    is_in_bulk = np.isin(state_keys(tail_states.states), state_keys(bulk.states))
    tail_states = tail_states.select(~is_in_bulk)
    everything = Occupancy.joined([bulk, tail_states])
    size = len(everything)
    if not 0 < size * len(channels) <= _MOST_FLOWS:
        return tail_states

    sources, targets, rates = _flows_between(study, everything.states, channels, clock)
    exit_rates = np.bincount(sources, rates, size)
    free = (exit_rates > 0) & (np.arange(size) >= len(bulk))
    probabilities = everything.probabilities.copy()
    for _ in range(_SWEEPS):
        inflow = np.bincount(targets, rates * probabilities[sources], size)
        # Half steps, or a chain of period two would swing for ever.
        probabilities[free] = (probabilities[free] + inflow[free] / exit_rates[free]) / 2
    return replace(tail_states, probabilities=probabilities[len(bulk) :])


def _flows_between(
    study: Study, states: np.ndarray, channels: np.ndarray, clock: float
) -> tuple[np.ndarray, ...]:
    """The sources, targets and rates, each [flow], of these channels among some states, [variable, state]."""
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
    return np.concatenate(sources), np.concatenate(targets), np.concatenate(rates)
