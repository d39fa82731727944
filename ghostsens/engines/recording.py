"""A simulator for a network that keeps path observables. See model/paths.py."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.model.algebra import ZERO
from ghostsens.model.network import Network
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Term, Weights


class RecordingSimulator(Simulator):
    """Has another simulator sum the network's `integrals` as further weights, and turns `tallies` into rates.

    Every engine sums a weight exactly, so none has to solve a rate rule for these.
    """

    def __init__(self, network: Network, weights: Weights, inner: Simulator) -> None:
        """`inner` simulates the network without the rules of its integrals, and has no weights yet."""
        super().__init__(network, weights)
        rates = {position: rate for position, rate in network.rate_rules if position in network.integrals}
        self._integrals = list(rates)
        self._tallies = list(network.tallies)
        # A term without a jump is minus the integral of its rate.
        integrals = [{Term(channel=0, jump=ZERO, rate=rate): -1.0} for rate in rates.values()]
        own = [dict(zip(weights.terms, mixing, strict=True)) for mixing in weights.mixing.T]
        self._inner = inner.with_weights(Weights.of(inner.network, own + integrals))
        self.lanes = inner.lanes
        self.row_cost = inner.row_cost
        self.slowed_by_general_weights = inner.slowed_by_general_weights and not rates

    @classmethod
    def of(
        cls, network: Network, weights: Weights, make: Callable[[Network, Weights], Simulator]
    ) -> Simulator:
        inner = _without_integrals(network)
        return cls(network, weights, make(inner, Weights.of(inner, [])))

    @property
    def event_cost(self) -> float:
        return self._inner.event_cost

    def with_weights(self, weights: Weights) -> Simulator:
        return RecordingSimulator(self.network, weights, self._inner)

    def for_pairs(self, twin: Twin) -> Simulator:
        both = twin.side_by_side
        inner = self._inner.for_pairs(twin.rewritten(_without_integrals))
        return RecordingSimulator(both, Weights.of(both, []), inner)

    def begin(self, seed: int, quota: Quota) -> None:
        self._inner.begin(seed, quota)

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        starts = starts.copy()
        starts[:, self._tallies] = 0
        samples = self._inner.sample(starts, start, times)

        weights, integrals = np.split(samples.weights, [len(self.weights)], axis=2)
        samples.states[self._integrals] += np.moveaxis(integrals, 2, 0)
        if self._tallies:
            gains = np.diff(samples.states[self._tallies], axis=2, prepend=0)
            samples.states[self._tallies] = gains / np.diff(times, axis=1, prepend=start)
        return replace(samples, weights=weights)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        raise AssertionError("a path is sampled by time")


def _without_integrals(network: Network) -> Network:
    rules = tuple(rule for rule in network.rate_rules if rule[0] not in network.integrals)
    return replace(network, rate_rules=rules, integrals=(), tallies=())
