"""What a run of a model takes by its rate equations, and the system size at which that is bearable."""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.model.network import Network
from ghostsens.theory.mean_field import Forecast, forecast

_CYCLES = 4  # of an oscillator stand for its relaxation time, which the rate equations do not show

# The choice of a size. With fewer particles runs are cheaper, but more of them are needed.
_ENOUGH_PARTICLES = 20  # of...
_SCARCE_SHARE = 0.3  # ...all but this share of the species
_EVENTS = (3e3, 5e4)  # in a run: fewer would save nothing, and more would leave too few runs in a minute
_ABSENT = 1e-9  # of the largest amount; a species that starts with less is taken not to be there


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """Of one run: up to the horizon or, for a steady state, until it has settled."""

    future: Forecast
    duration: float
    events: float

    @classmethod
    def of(cls, network: Network, horizon: float) -> "Workload":
        future = forecast(network, horizon)
        if math.isfinite(horizon) or future.growing:
            return cls(future=future, duration=future.duration, events=future.events)
        if future.period:
            duration = _CYCLES * future.period
            return cls(future=future, duration=duration, events=future.events * duration / future.duration)
        relaxation = future.relaxation(range(len(network.species)))
        events = max(future.events, relaxation * float(future.rates.sum()))
        return cls(future=future, duration=max(future.duration, relaxation), events=events)


def suitable_factor(network: Network, load: Workload) -> float:
    """By how much to multiply all counts. It leaves a particle of each species that is there at the start."""
    species = len(network.species)
    counts = load.future.path[:, :species]
    typical = np.sqrt(np.abs(counts.max(axis=0) * counts[-1]))
    typical = typical[typical > _ABSENT * typical.max(initial=0)]
    wanted = _ENOUGH_PARTICLES / np.quantile(typical, _SCARCE_SHARE) if len(typical) else 1.0
    fewest, most = np.array(_EVENTS) / load.events if load.events > 0 else (wanted, wanted)
    starts = network.declared_state[:species]
    scarcest = starts[starts > _ABSENT * starts.max(initial=0)].min(initial=math.inf)
    return float(max(np.clip(wanted, fewest, most), 1 / scarcest))
