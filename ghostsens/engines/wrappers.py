"""Simulators around others, for networks that keep path observables or the time in their state.

See paths.py and cycles.py in model/rewrites.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.simulator import Quota, Resolution, Simulator
from ghostsens.model.algebra import ZERO
from ghostsens.model.network import Network
from ghostsens.model.rewrites.cycles import ahead_of_time, on_the_clock
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Term, Weights

_Maker = Callable[[Network, Weights], Simulator]


class _Wrapper(Simulator):
    """Leaves the simulation to another simulator, whose network lacks something."""

    def __init__(self, network: Network, weights: Weights, inner: Simulator) -> None:
        super().__init__(network, weights)
        self._inner = inner
        self.lanes = inner.lanes
        self.row_cost = inner.row_cost
        self.exact = inner.exact
        self.slowed_by_general_weights = inner.slowed_by_general_weights
        self.resolution = inner.resolution
        self.usual_work = inner.usual_work

    @property
    def firing_cost(self) -> float:
        return self._inner.firing_cost

    def resolved(self, resolution: Resolution) -> Simulator:
        other = super().resolved(resolution)
        vars(other)["_inner"] = self._inner.resolved(resolution)
        return other

    def compile(self) -> None:
        self._inner.compile()

    def begin(self, seed: int, quota: Quota) -> None:
        self._inner.begin(seed, quota)


class RecordingSimulator(_Wrapper):
    """Has another simulator sum the network's `integrals` as further weights, and turns `tallies` into rates.

    Every engine sums a weight exactly, so none has to solve a rate rule for these.
    """

    def __init__(self, network: Network, weights: Weights, inner: Simulator) -> None:
        """`inner` simulates the network without the rules of its integrals, and has no weights yet."""
        rates = {position: rate for position, rate in network.rate_rules if position in network.integrals}
        self._integrals = list(rates)
        self._tallies = list(network.tallies)
        # A term without a jump is minus the integral of its rate.
        integrals = [{Term(channel=0, jump=ZERO, rate=rate): -1.0} for rate in rates.values()]
        own = [dict(zip(weights.terms, mixing, strict=True)) for mixing in weights.mixing.T]
        super().__init__(network, weights, inner.with_weights(Weights.of(inner.network, own + integrals)))
        self.slowed_by_general_weights &= not rates

    @classmethod
    def of(cls, network: Network, weights: Weights, make: _Maker) -> Simulator:
        inner = _without_integrals(network)
        return cls(network, weights, make(inner, Weights.of(inner, [])))

    def with_weights(self, weights: Weights) -> Simulator:
        return RecordingSimulator(self.network, weights, self._inner)

    def for_pairs(self, twin: Twin) -> Simulator:
        if not self.network.integrals:  # if there are any, the inner simulator follows their rules
            twin = twin.rewritten(lambda network: replace(network, integrals=()))
        both = twin.side_by_side
        inner = self._inner.for_pairs(twin.rewritten(_without_integrals))
        return RecordingSimulator(both, Weights.of(both, []), inner)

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


def _without_integrals(network: Network) -> Network:
    rules = tuple(rule for rule in network.rate_rules if rule[0] not in network.integrals)
    return replace(network, rate_rules=rules, integrals=(), tallies=())


class ClockedSimulator(_Wrapper):
    """Lets another simulator's own time drive the clocks, so that it finds each step in time exactly."""

    def __init__(self, network: Network, weights: Weights, inner: Simulator) -> None:
        """`inner` simulates the network `on_the_clock`."""
        super().__init__(network, weights, inner)
        assert network.cycle is not None
        self._clocks = list(network.cycle.clocks)

    @classmethod
    def of(cls, network: Network, weights: Weights, make: _Maker) -> Simulator:
        inner = on_the_clock(network)
        return cls(network, weights, make(inner, _inner_weights(weights, inner)))

    @property
    def route(self) -> str:
        return self._inner.route

    def with_weights(self, weights: Weights) -> Simulator:
        inner = self._inner.with_weights(_inner_weights(weights, self._inner.network))
        return ClockedSimulator(self.network, weights, inner)

    def for_pairs(self, twin: Twin) -> Simulator:
        both = twin.side_by_side
        inner = self._inner.for_pairs(twin.rewritten(on_the_clock))
        return ClockedSimulator(both, Weights.of(both, []), inner)

    def tuned(
        self, starts: np.ndarray, start: float, duration: float, firings: float, rows: int, quota: Quota
    ) -> Simulator:
        inner = self._inner.tuned(*self._inner_starts(starts), duration, firings, rows, quota)
        return ClockedSimulator(self.network, self.weights, inner)

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        inner_starts, inner_start = self._inner_starts(starts)
        inner_times = inner_start + (times - start)
        samples = self._inner.sample(inner_starts, inner_start, inner_times)
        samples.states[self._clocks] += inner_times
        return replace(samples, times=times)

    def _inner_starts(self, starts: np.ndarray) -> tuple[np.ndarray, float]:
        """The margins around a step are shares of the time, so that must be no smaller than any clock."""
        latest = float(starts[:, self._clocks].max())
        inner_starts = starts.copy()
        inner_starts[:, self._clocks] -= latest
        return inner_starts, latest


def _inner_weights(weights: Weights, inner: Network) -> Weights:
    network = weights.network
    terms = [
        Term(term.channel, ahead_of_time(term.jump, network), ahead_of_time(term.rate, network))
        for term in weights.terms
    ]
    return Weights(inner, tuple(terms), weights.mixing)
