"""What a run of a model takes by its rate equations, and the system size at which that is bearable."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.model.algebra import number
from ghostsens.model.network import Network
from ghostsens.solvers.ode.mean_field import Forecast, forecast
from ghostsens.solvers.ode.rate_equations import RateEquations

_CYCLES = 4  # of an oscillator stand for its relaxation time, which the rate equations do not show

# The choice of a size. With fewer particles runs are cheaper, but more of them are needed.
_ENOUGH_PARTICLES = 20  # of...
_SCARCE_SHARE = 0.3  # ...all but this share of the species
_FEWEST_PARTICLES = 2  # of the median species, however many firings that takes
_FIRINGS = (3e3, 3e4)  # in a run: fewer would save nothing, and more would leave too few runs in a minute
_ABSENT = 1e-9  # of the largest amount; a species that starts with less is taken not to be there
_COMPARED_TIMES = 8
_TOLERATED_SHIFT = 0.15  # of a species' peak, beside one particle


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """Of one run: up to the horizon or, for a steady state, until it has settled."""

    future: Forecast
    duration: float
    firings: float

    @classmethod
    def of(cls, network: Network, horizon: float) -> "Workload":
        future = forecast(network, horizon)
        if math.isfinite(horizon) or future.growing:
            return cls(future=future, duration=future.duration, firings=future.firings)
        if future.period:
            duration = _CYCLES * future.period
            return cls(future=future, duration=duration, firings=future.firings * duration / future.duration)
        relaxation = future.relaxation(range(len(network.species)))
        firings = max(future.firings, relaxation * float(future.rates.sum()))
        return cls(future=future, duration=max(future.duration, relaxation), firings=firings)


def suitable_factor(network: Network, load: Workload) -> float:
    """By how much to multiply all counts, so that there are enough particles and few enough firings."""
    counts = load.future.path[:, : len(network.species)]
    typical = np.sqrt(np.abs(counts.max(axis=0) * counts[-1]))
    typical = typical[typical > _ABSENT * typical.max(initial=0)]
    if not len(typical):
        return 1.0
    wanted = _ENOUGH_PARTICLES / np.quantile(typical, _SCARCE_SHARE)
    if load.firings > 0:
        wanted = np.clip(wanted, *np.array(_FIRINGS) / load.firings)
    return float(max(wanted, _FEWEST_PARTICLES / np.median(typical)))


def traces(network: Network, factor: float) -> list[int]:
    """The species that are there at the start, but would round to nothing with all counts times a factor."""
    starts = network.declared_state[: len(network.species)]
    return np.flatnonzero((starts > _ABSENT * starts.max(initial=0)) & (factor * starts < 0.5)).tolist()


def bears_rounding(network: Network, load: Workload, factor: float) -> bool:
    """Whether the rate equations stay as they are, if counts start whole and each trace as one particle."""
    species = len(network.species)
    counts = np.floor(factor * network.declared_state[:species] + 0.5)
    counts[traces(network, factor)] = 1
    rounded = replace(network, start=(*map(number, counts / factor), *network.start[species:]))
    times = np.linspace(0, load.duration or 1.0, _COMPARED_TIMES + 1)[1:]
    before, after = (
        RateEquations(each).rough_solution(times.tolist()).at(times)[:, :species]
        for each in (network, rounded)
    )
    tolerated = _TOLERATED_SHIFT * np.abs(load.future.path[:, :species]).max(axis=0) + 1 / factor
    return bool((np.abs(after - before) <= tolerated).all())
