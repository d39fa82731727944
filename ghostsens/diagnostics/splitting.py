"""Runs in which a species outlasts all those of a pilot, by multilevel splitting (Kahn and Harris, 1951).

A survivor may grow back after a treatment, or be there at a checkpoint. No walk leads to it, since it is a
firing that has not yet happened.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From states [run, variable] at a time, to their runs [variable, run, time]; None if those cannot be had.
Probe = Callable[[np.ndarray, float, np.ndarray], np.ndarray | None]

_RUNS = 16  # in each stage
_FEWEST_SURVIVORS = 2
_MOST_STAGES = 16  # each can make the chance eight times smaller
_LEAST_CHANCE = 1e-10
_LOOKS = 16  # in a stage
_LENGTHENING = 3  # of a stage, over the time that the last one's survivors were followed for


@dataclass(frozen=True, eq=False)
class Survivors:
    states: np.ndarray  # [variable, run]
    clock: float
    chance: float  # that a run is like these

    def cloned(self, runs: int) -> np.ndarray:
        """[run, variable]"""
        return self.states.T[np.arange(runs) % self.states.shape[1]]


def ever_rarer(species: int, first: Survivors, span: float, horizon: float, probe: Probe) -> list[Survivors]:
    """The survivors of each stage. Within about the `span`, the first ones are expected to die."""
    stages = [first]
    for _ in range(_MOST_STAGES):
        last = stages[-1]
        span = min(span, horizon - last.clock)
        if span <= 0 or last.chance < _LEAST_CHANCE:
            break
        times = np.linspace(last.clock, last.clock + span, _LOOKS + 1)[1:]
        if (courses := probe(last.cloned(_RUNS), last.clock, times)) is None:
            break
        is_alive = courses[species] > 0  # [run, look]
        with_enough = np.flatnonzero(is_alive.sum(axis=0) >= _FEWEST_SURVIVORS)
        if not len(with_enough):
            span /= _LOOKS
            continue
        look = with_enough[-1]
        alive = is_alive[:, look]
        stages.append(Survivors(courses[:, alive, look], times[look], last.chance * alive.mean()))
        if courses[species, :, look].min() > last.states[species].max():  # they have grown back
            break
        span = _LENGTHENING * (times[look] - last.clock)
    return stages[1:]
