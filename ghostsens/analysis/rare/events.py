"""Events that wait for a rare state. Their effect can be large and can last, and no sample shows it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ghostsens.analysis.rare.occupancy import Occupancy
from ghostsens.analysis.study import Study
from ghostsens.core.errors import listed
from ghostsens.model.algebra import Above, AtLeast, Expr, Negation
from ghostsens.model.network import Event
from ghostsens.model.program import Program

# After this many firings, the scatter of the samples shows what an event does.
FEWEST_EVENT_FIRINGS = 20
# A sample reaches some 3 standard deviations. Twice as far out, a normal law has a chance of 1e-9.
_STRETCH = 2.0


class CountEvents:
    """The events that wait for a count, and that set something upstream of an observable."""

    def __init__(self, study: Study) -> None:
        self._study = study
        network = study.network
        self._moving = np.abs(network.stoichiometry).sum(axis=0) > 0
        upstream = [event for event in study.influence.events if study.links.relevant & _targets(event)]
        self.events = [event for event in upstream if self._holds_a_count(event.trigger)]
        self._first_choice = len(self.events)
        # What an event assigns can hang on a rare state too. Each side of such a choice counts as an event.
        self.events += [
            replace(event, trigger=side)
            for event in upstream
            for _, value in event.assignments
            for choice in sorted(value.atoms(Above, AtLeast), key=str)
            if self._holds_a_count(choice)
            for side in (choice, Negation(choice))
        ]
        self._triggers = [network.compile([event.trigger]) for event in self.events]
        self._values = [network.compile([value for _, value in e.assignments]) for e in self.events]

    def _holds_a_count(self, expr: Expr) -> bool:
        return bool(self._moving[list(self._study.network.positions_in(expr))].any())

    def expected_firings(
        self, states: np.ndarray, times: np.ndarray, propensities: np.ndarray, exposure: np.ndarray
    ) -> np.ndarray:
        """[event]: the flux across each trigger, from states that stand for `exposure` of time each."""
        network = self._study.network
        firings = np.zeros(len(self.events))
        for index, (event, trigger) in enumerate(zip(self.events, self._triggers, strict=True)):
            waiting = trigger(states, times)[0] == 0
            if index >= self._first_choice and np.isfinite(self._study.horizon):
                firings[index] = exposure @ ~waiting / self._study.horizon  # runs in which it holds
                continue
            watched = sorted(network.positions_in(event.trigger))
            for channel in np.flatnonzero(network.stoichiometry[:, watched].any(axis=1)):
                after = states + network.stoichiometry[channel, :, None]
                crossing = waiting & self._would_act(index, after, times)
                firings[index] += (propensities[channel] * exposure) @ crossing
            if np.isfinite(self._study.horizon):  # a trigger may also wait for the clock
                firings[index] += (waiting & self._would_act(index, states, times + exposure)).sum()
        return firings

    def within_reach(self, sample: Occupancy, outskirts: Occupancy, clocks: np.ndarray) -> np.ndarray:
        """[event]: whether it would fire in some state that is not far beyond a sample."""
        reach = np.zeros(len(self.events), dtype=bool)
        stretched = self._stretched(sample)
        times = clocks[sample.moments]
        for index, trigger in enumerate(self._triggers):
            waiting = trigger(sample.states, times)[0] == 0
            further = waiting & self._would_act(index, stretched, times)
            beyond = self._would_act(index, outskirts.states, clocks[outskirts.moments])
            mostly_waiting = np.bincount(sample.moments, sample.probabilities * waiting, len(clocks)) > 0.5
            reach[index] = further.any() or (beyond & mostly_waiting[outskirts.moments]).any()
        return reach

    def _stretched(self, sample: Occupancy) -> np.ndarray:
        """Walks hold the other species still, and so fall short where those cause the noise."""
        states = sample.states.copy()
        for position in np.flatnonzero(self._moving):
            counts = sample.states[position]
            means = np.bincount(sample.moments, sample.probabilities * counts)[sample.moments]
            states[position] = np.maximum(np.round(means + _STRETCH * (counts - means)), 0)
        return states

    def _would_act(self, index: int, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Whether the trigger holds in each state, and the event would change something there."""
        targets = [position for position, _ in self.events[index].assignments]
        values: Program = self._values[index]
        changes = (values(states, times) != states[targets]).any(axis=0)
        return changes & (self._triggers[index](states, times)[0] != 0)

    def too_rare(self, firings: np.ndarray, within_reach: np.ndarray | bool) -> tuple[np.ndarray, str]:
        """The functions, as booleans, that hang on an event which can fire but hardly did; and the reason."""
        rare = (firings < FEWEST_EVENT_FIRINGS) & (within_reach | (firings > 0))
        events = [event for event, is_rare in zip(self.events, rare, strict=True) if is_rare]
        targets = set[int]().union(*map(_targets, events))
        functions = np.array([bool(targets & upstream) for upstream in self._study.links.upstream])
        names = listed(event.id for event in events)
        return functions, f"event {names} can fire, but did so too rarely for the run to show its effect"


def _targets(event: Event) -> set[int]:
    return {position for position, _ in event.assignments}


@lru_cache(maxsize=2)
def count_events(study: Study) -> CountEvents:
    """Made once for a study, since it compiles the triggers."""
    return CountEvents(study)
