"""What a run of a model takes by its rate equations, and how large its counts get."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghostsens.model.network import Network
from ghostsens.solvers.ode.mean_field import Forecast, forecast

_CYCLES = 4  # of an oscillator stand for its relaxation time, which the rate equations do not show

_ABSENT = 1e-9  # of the largest amount; a species that starts with less is taken not to be there
_NEVER_THERE = 1e-3  # particles; hardly any run has a species that peaks below this
_RECOVERY = 1e3  # a count that grows by so much from a trough or its start has depended on that


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """Of one run: up to the horizon or, for a steady state, until it has settled."""

    future: Forecast
    duration: float
    firings: float
    horizon: float
    species: int  # they come first in the state

    @classmethod
    def of(cls, network: Network, horizon: float) -> "Workload":
        future = forecast(network, horizon)
        made = partial(cls, future=future, horizon=horizon, species=len(network.species))
        if math.isfinite(horizon) or future.growing:
            return made(duration=future.duration, firings=future.firings)
        if future.period:
            duration = _CYCLES * future.period
            return made(duration=duration, firings=future.firings * duration / future.duration)
        relaxation = future.relaxation(range(len(network.species)))
        firings = max(future.firings, relaxation * float(future.rates.sum()))
        return made(duration=max(future.duration, relaxation), firings=firings)

    @property
    def grows_for_ever(self) -> bool:
        """Then a run has no particular length, and a count no peak."""
        return math.isinf(self.horizon) and bool(self.future.growing)

    @property
    def peaks(self) -> np.ndarray:
        """[species]"""
        return np.asarray(self.future.path[:, : self.species].max(axis=0))

    @property
    def largest_count(self) -> float:
        return float(self.peaks.max(initial=0))

    @property
    def least_count(self) -> float:
        """The least that matters: the peak of a species, or a start or a trough from which it grows."""
        counts = self.future.path[:, : self.species][:, self.peaks > _NEVER_THERE]
        before = np.maximum.accumulate(counts)
        after = np.maximum.accumulate(counts[::-1])[::-1]
        is_a_trough = (before > _RECOVERY * counts) & (after > _RECOVERY * counts) & (counts > 0)
        is_a_trough[0] = (counts[0] > 0) & (after[0] > _RECOVERY * counts[0])
        return float(min(counts.max(axis=0).min(initial=math.inf), counts[is_a_trough].min(initial=math.inf)))


def traces(network: Network) -> list[int]:
    """The species that are there at the start, but round to nothing."""
    starts = network.declared_state[: len(network.species)]
    return np.flatnonzero((starts > _ABSENT * starts.max(initial=0)) & (starts < 0.5)).tolist()


def peak_by_the_laws(network: Network, species: str, horizon: float) -> float:
    """Of a count, at any size in proportion. It is infinite if the count grows without bound."""
    position = network.species.index(species)
    future = forecast(network.by_the_laws, horizon)
    if math.isinf(horizon) and position in future.growing:
        return math.inf
    return max(float(future.path[:, position].max()), 0.0)
